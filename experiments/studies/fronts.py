"""Every seed of `quick` and `standard`, as a share of the gradient search."""

from collections.abc import Iterator

from experiments import common

RUNS = ("quick", "quick-seeds", 3), ("standard", "standard", 5)  # preset, folder, seeds


def rows() -> Iterator[list[object]]:
    for machine in common.MACHINES:
        best = common.returns(common.ceiling(machine), "gradient")
        for preset, label, seeds in RUNS:
            front = common.swept(label, machine, preset=preset, seeds=seeds)
            sac, refined = (common.returns(front, method) for method in ("sac", "refined"))
            shares = sac.sum(0) / best.sum(), refined.sum(0) / best.sum(), (refined / best).min(0)
            failed = sum(point.status == "failed" for point in front.points)
            yield [machine.name, f"`{preset}`", *map(common.listed, shares), failed]


if __name__ == "__main__":
    common.set_up(5)
    header = "machine", "preset", "`sac`", "`refined`", "`refined` at its worst weight", "failed"
    common.print_table(header, rows())
