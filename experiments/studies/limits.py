"""The paper's machines under limits that bind, against the gradient search under the same.

python -m experiments.studies.limits [--seeds 0 1] [NAME ...]
"""

import qtmjax
from experiments import common

MACHINES = {
    "qubit-slew": qtmjax.QubitFridge(u_slew=0.08),
    "oscillator-slew": qtmjax.OscillatorEngine(u_slew=0.05),
    "oscillator-dwell": qtmjax.OscillatorEngine(bath_dwell=8),
    "oscillator-both": qtmjax.OscillatorEngine(u_slew=0.1, bath_dwell=6),
}


def row(name: str, seeds: list[int]) -> list[object]:
    machine = MACHINES[name]
    best = common.optimized(name, machine)
    free = common.optimized("seed0", machine.replace(u_slew=None, bath_dwell=None))
    fronts = [common.swept(f"{name}{seed}", machine, seed=seed) for seed in seeds]
    cycles = (point.cycle for front in (best, *fronts) for point in front.points if point.cycle)
    return [
        name,
        common.share(best, "gradient", free),
        *(
            ", ".join(common.share(f, method, best) for f in fronts)
            for method in ("sac", "refined")
        ),
        sum(bool(cycle.broken_limits(machine)) for cycle in cycles),
        common.of_each(fronts, lambda run: len(run["warnings"])),
    ]


if __name__ == "__main__":
    names, seeds = common.names_and_seeds(__doc__, MACHINES)
    common.set_up()
    header = "Limit", "`optimize`, of that with none", "`sac`", "`refined`", "Broken", "Warnings"
    common.print_table(header, (row(name, seeds) for name in names))
