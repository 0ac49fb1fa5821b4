"""Learn on an apparatus, by exchanging files of waveforms and of readings."""

import argparse
import contextlib
import dataclasses
import inspect
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from qtmjax.cli import common, process
from qtmjax.files import paths
from qtmjax.support import checks, defaults
from qtmjax.support.checks import InputError

if TYPE_CHECKING:
    from qtmjax.api.learner import Learner

ACTIONS = {
    "start": "make a learner in DIR",
    "ask": "write the waveforms that wait and print their paths; if none waits, first learn",
    "tell": "take files of readings, with a column j_NAME for each bath",
    "lose": "go on without some runs",
    "extend": "give a learner that is done more steps",
    "status": "print how far it has come, its warnings, and at the end its scores",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    start, ask, tell, lose, extend, _ = parsers = [
        actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for name, summary in ACTIONS.items()
    ]
    for each in parsers:
        each.add_argument("directory", type=paths.single, metavar="DIR")
        each.set_defaults(parser=each)  # to suggest its own flags for an unknown one
    start.add_argument(
        "--config",
        type=paths.single,
        metavar="FILE.toml",
        help="the problem in [machine], and settings",
    )
    start.add_argument(
        "--set", action="append", default=[], metavar="TABLE.NAME=VALUE",
        help="one entry of the config file, such as machine.dt=0.5; may be repeated",
    )  # fmt: skip
    start.add_argument("--c", type=float, nargs="+", help="weights (default: those of sweep)")
    start.add_argument("--seed", type=int, help=f"default: {defaults.SEED}")
    start.add_argument("--preset", help=f"quick or standard (default: {defaults.PRESET})")
    start.add_argument("--noisy", action="store_true", help="explore for longer")
    start.add_argument("--max-steps", type=int, metavar="N", help="size itself, within N steps")
    common.add_device(ask)
    ask.add_argument("--quiet", action="store_true", help="show no progress")
    tell.add_argument(
        "files",
        type=paths.expanded,
        nargs="+",
        metavar="FILE",
        help="named by its run, as in run-0007.csv",
    )
    tell.add_argument("--run", type=int, metavar="N", help="of one file, whatever its name")
    tell.add_argument(
        "--force", action="store_true", help="replace readings, or take doubtful ones"
    )
    lose.add_argument("runs", type=int, nargs="+", metavar="N")
    extend.add_argument("steps", type=int, metavar="STEPS", help="rounded down to whole runs")


def _new_learner(parsed: argparse.Namespace) -> "Learner":
    config = common.read_config(parsed)

    from qtmjax.api.learner import Learner
    from qtmjax.baths import SHORTHAND
    from qtmjax.problem import Problem

    arguments = inspect.signature(Learner).parameters
    given = {name.lower(): value for name, value in config.table("machine").items()}
    given |= {"mode": given["mode"].lower()} if isinstance(given.get("mode"), str) else {}
    fields = [field for field in dataclasses.fields(Problem) if field.name in arguments]
    given.setdefault("switchable", False)
    with config.locating():
        for name in {*config.tables, *config.table("sweep")} & {
            "noise",
            "grid",
            "seeds",
            "efficiency",
        }:
            raise InputError(f"{name!r} is for a simulated machine, and not for an apparatus")
        for name in given:
            checks.one_of("term in [machine]:", name, (*(f.name for f in fields), *SHORTHAND))
    needed = [field.name for field in fields if field.default is dataclasses.MISSING]
    if "baths" not in given:
        needed[needed.index("baths") : needed.index("baths") + 1] = SHORTHAND
    if lacking := [name for name in needed if name not in given]:
        other = ", or the baths as in [machine.baths.left]" * (SHORTHAND[0] in lacking)
        raise InputError(
            f"[machine] lacks {', '.join(lacking)}; give them by --config or --set{other}"
        )
    with config.locating():
        settings = common.learning_tables(config)
        return Learner(
            **given,
            **config.table("sweep"),
            noisy=parsed.noisy,
            max_steps=parsed.max_steps,
            settings=settings,
        )


def _files(parsed: argparse.Namespace) -> list[Path]:
    files = [path for pattern in parsed.files for path in paths.matching(pattern)]
    if parsed.run is not None and len(files) > 1:
        raise InputError(f"--run is for one file, got {len(files)}")
    return files


def _status(learner: "Learner") -> str:
    from qtmjax.training.estimates import duration

    told, planned = learner._campaign.runs
    parts = [f"{told} of {planned} runs of {learner.run_steps} steps are told"]
    if waiting := learner.waiting_runs:
        parts.append(f"{len(waiting)} waiting, from run {waiting[0].number}")
    if pause := learner.next_pause:
        when = "then" if waiting else "next"
        parts.append(f"{when} ask learns for about {duration(pause.seconds)}")
    if learner.wiring:
        parts.append(f"the readings show {learner.wiring}")
    return "; ".join(parts + ["done"] * learner.done)


def _could_claim(stack: contextlib.ExitStack, directory: Path) -> bool:
    from qtmjax.files.directory import claimed

    with contextlib.suppress(InputError):
        stack.enter_context(claimed(directory, reuse=True))
        return True
    return False


def run(parsed: argparse.Namespace) -> None:
    process.reuse_compilations()

    from qtmjax.cli import exchange
    from qtmjax.results.table import aligned

    if parsed.action == "start":
        exchange.start(parsed.directory, _new_learner(parsed))
    reading = parsed.action == "status"  # and so it may run beside another command
    with exchange.opened(parsed.directory, parsed.device, hold=not reading) as folder:
        if parsed.action == "ask":
            folder.learner.progress = not parsed.quiet
            for path in folder.ask():
                print(path)
        elif parsed.action == "tell":
            folder.tell(_files(parsed), parsed.run, force=parsed.force)
        elif parsed.action == "lose":
            folder.lose(parsed.runs)
        elif parsed.action == "extend":
            folder.learner.extend(parsed.steps)
            folder.save()
        results = []
        if folder.learner.done:
            with contextlib.ExitStack() as stack:
                writing = not reading or _could_claim(stack, parsed.directory)
                results = aligned(folder.results(write=writing))
        warned = folder.learner.warnings() if parsed.action == "status" else []
        # The output of `ask` is for other programs, which take an empty one to mean the end.
        out = sys.stderr if parsed.action == "ask" else sys.stdout
        for line in (_status(folder.learner), *results, *(f"warning: {d}" for d in warned)):
            print(line, file=out)
