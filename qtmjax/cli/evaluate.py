"""Score a cycle file in its limit cycle."""

import argparse
import json

from qtmjax.cli import common, inside, process
from qtmjax.files import paths
from qtmjax.support import checks, defaults
from qtmjax.support.checks import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_machine(parser)
    parser.add_argument(
        "cycle",
        type=paths.single,
        metavar="CYCLE.csv",
        help="a column u, and optionally bath, and dt or time",
    )
    parser.add_argument(
        "--c",
        dest="weight",
        type=float,
        default=defaults.WEIGHT,
        metavar="C",
        help="the weight in the return (default: %(default)g)",
    )
    parser.add_argument(
        "--b",
        dest="price",
        type=float,
        default=0.0,
        metavar="B",
        help="the price of fluctuations in the return (default: %(default)g)",
    )
    parser.add_argument(
        "--no-variance",
        dest="variance",
        action="store_false",
        help="leave out the power's fluctuations, which are slow to count for many levels",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    inside.add_arguments(parser)


def run(parsed: argparse.Namespace) -> None:
    b = checks.fluctuation_price(parsed.price)
    if b and not parsed.variance:
        raise InputError("--b puts a price on the variance, so leave out --no-variance")
    inside.check(parsed)
    config = common.read_config(parsed)
    process.reuse_compilations()

    from qtmjax.cycles.cycle_csv import read_cycle
    from qtmjax.cycles.scoring import FLUCTUATIONS, evaluate
    from qtmjax.machines.scales import with_scales

    family = common.family_of(parsed, config)
    with config.locating():
        machine = family.member({}).machine
    cycle = read_cycle(parsed.cycle, machine)
    machine = with_scales(machine, counted=b > 0)
    score = evaluate(machine, cycle, parsed.weight, b)
    scores = score.as_dict() | {"c": parsed.weight, "p0": machine.p0, "sigma0": machine.sigma0}
    if b:
        scores |= {"b": b, "variance0": machine.variance0}
    why_none = {"efficiency": f"this cycle makes no {machine.mode}"}
    if score.power > 0:
        why_none["efficiency"] = "nothing is supplied"
    if parsed.variance:
        scores |= {name: score[name] for name in FLUCTUATIONS}
        why_none["power_variance"] = score.variance_note
        why_none["uncertainty_ratio"] = "it needs a positive variance and entropy production"
    if parsed.trajectory or parsed.figure:
        from qtmjax.cycles.trajectory import trajectory

        period = trajectory(machine, cycle, samples=parsed.samples)
        inside.write(period, parsed.trajectory, parsed.figure)
    changed = None
    if parsed.sensitivity is not None:
        from qtmjax.cycles.sensitivity import sensitivity

        changed = sensitivity(family, cycle, parsed.sensitivity or defaults.CHANGES)
    if parsed.json:
        if changed is not None:
            scores["sensitivity"] = inside.sensitivity_as_dict(changed)
        note = why_none.get("power_variance")
        print(json.dumps(scores | ({"variance_note": note} if note else {})))
        return
    for name, value in scores.items():
        shown = f"none: {why_none[name]}" if value is None else f"{value:.8g}"
        print(f"{name:19} {shown}")
    if changed is not None:
        print(f"\n{inside.sensitivity_table(changed)}")
