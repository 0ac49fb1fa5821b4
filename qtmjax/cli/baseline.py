"""Tune the qubit's trapezoid, the oscillator's Otto cycle or a steady state at each weight."""

import argparse

from qtmjax.cli import common, process

add_arguments = common.add_front


def run(parsed: argparse.Namespace) -> None:
    config = common.read_config(parsed)
    process.reuse_compilations()

    from qtmjax.api.baseline import baseline

    machine, out = common.machine_of(parsed, config), common.out_directory(parsed, "-baseline")
    c, b = map(config.table("sweep").get, ("c", "b"))
    print(baseline(machine, c, b=b, out=out, overwrite=parsed.overwrite))
    print(f"Results are in {out}")
