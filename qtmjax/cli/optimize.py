"""Search for the best cycles with the model and its gradients: the ceiling for a sweep."""

import argparse

from qtmjax.cli import common, process
from qtmjax.files import paths
from qtmjax.support import defaults


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_front(parser)
    common.add_efficiency(parser)
    parser.add_argument(
        "--start", type=paths.single, metavar="CYCLE.csv", help="only polish this cycle"
    )
    parser.add_argument("--seed", type=int, help=f"of the random starts (default: {defaults.SEED})")
    parser.add_argument("--generations", type=int, metavar="N", help="default: until it converges")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    common.add_device(parser)


def run(parsed: argparse.Namespace) -> None:
    config = common.read_config(parsed)
    process.reuse_compilations()

    from qtmjax.api.optimize import optimized
    from qtmjax.api.scan import Scan
    from qtmjax.cycles.cycle_csv import read_cycle
    from qtmjax.machines.family import Grid

    family, out = common.family_of(parsed, config), common.out_directory(parsed, "-optimize")
    with config.locating():
        grid = Grid.of(family, config.table("grid"))
    given = {name: config.table("sweep").get(name) for name in ("c", "b", "efficiency", "seed")}
    given |= {
        "start": parsed.start and read_cycle(parsed.start, grid.members[0].machine),
        "generations": parsed.generations,
        "longest_period": config.table("measuring").get("longest_period"),
        "device": parsed.device,
    }
    options = {name: value for name, value in given.items() if value is not None}
    fronts = optimized(
        grid, out=out, overwrite=parsed.overwrite, progress=not parsed.quiet, **options
    )
    print(Scan(grid.values, tuple(fronts)) if grid.values else fronts[0])
    print(f"Results are in {out}")
