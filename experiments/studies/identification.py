"""How well `identify` knows each machine, where that matters: in the power of good cycles.

python -m experiments.studies.identification [--seeds 0 1] [NAME ...]

The cycles are those that `optimize` finds on the model, scored on the model and on the machine.
The seconds are those of `identify`, with whatever it has to compile.
"""

import time
import warnings

import qtmjax
from experiments import common
from experiments.machines import reservoirs, unlike

WEIGHTS = [0.6, 0.8, 1.0]
MACHINES = {m.name: type(m) for m in common.MACHINES} | unlike.MACHINES | reservoirs.MACHINES


def row(name: str, seed: int) -> list[object]:
    machine, start = MACHINES[name](), time.perf_counter()
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as warned:
        model = qtmjax.identify(machine, seed)
        seconds = time.perf_counter() - start
        front = qtmjax.optimize(model, WEIGHTS, seed=seed, progress=False)

    def error(cycle: qtmjax.Cycle) -> str:
        try:
            predicted, true = (qtmjax.evaluate(each, cycle).power for each in (model, machine))
        except qtmjax.NoLimitCycleError:
            return "no limit cycle"
        return f"{abs(predicted / true - 1):.1e}" if true else "no power"

    errors = (error(p.cycle) if p.status == "ok" else p.status for p in front.select("gradient"))
    return [name, seed, model.order, f"{seconds:.1f}", *errors, len(warned)]


if __name__ == "__main__":
    names, seeds = common.names_and_seeds(__doc__, MACHINES)
    common.set_up()
    errors = (f"Error in the power, c = {c:g}" for c in WEIGHTS)
    header = "Machine", "Seed", "Order", "Seconds", *errors, "Warnings"
    common.print_table(header, (row(name, seed) for name in names for seed in seeds))
