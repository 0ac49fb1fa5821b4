"""Search for the best cycles with the model and its gradients: the ceiling for a sweep."""

import argparse

from qtmjax.cli import common, process
from qtmjax.support import defaults


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_front(parser)
    parser.add_argument("--seed", type=int, help=f"of the random starts (default: {defaults.SEED})")
    parser.add_argument("--generations", type=int, metavar="N", help="search longer, or less long")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    common.add_device(parser)


def run(parsed: argparse.Namespace) -> None:
    config = common.read_config(parsed)
    process.reuse_compilations()

    from qtmjax.api.optimize import optimize

    machine, out = common.machine_of(parsed, config), common.out_directory(parsed, "-optimize")
    given = {
        "c": config.table("sweep").get("c"),
        "b": config.table("sweep").get("b"),
        "seed": config.table("sweep").get("seed"),
        "generations": parsed.generations,
        "longest_period": config.table("measuring").get("longest_period"),
    }
    options = {name: value for name, value in given.items() if value is not None}
    options |= {
        "device": parsed.device,
        "overwrite": parsed.overwrite,
        "progress": not parsed.quiet,
    }
    print(optimize(machine, out=out, **options))
    print(f"Results are in {out}")
