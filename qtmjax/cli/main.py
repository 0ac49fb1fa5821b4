"""Parsing the command line, and turning errors into one line and an exit code."""

import argparse
import difflib
import os
import re
import signal
import sys
import time
import warnings
from collections.abc import Sequence
from typing import NoReturn

from qtmjax.cli import baseline, bench, cache, evaluate, learn, optimize, process, report, sweep
from qtmjax.plots import plot_files
from qtmjax.support import memory, signals
from qtmjax.support.checks import InputError
from qtmjax.support.version import __version__

COMMANDS = {
    module.__name__.rpartition(".")[2]: module
    for module in (sweep, learn, evaluate, baseline, optimize, report, bench)
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def command_line() -> Parser:
    parser = Parser(
        prog="qtmjax", description="Pareto-optimal cycles for quantum thermal machines."
    )
    parser.add_argument("--version", action="version", version=f"qtmjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        summary = module.__doc__
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.set_defaults(parser=own)  # to suggest its own flags for an unknown one
        module.add_arguments(own)
    return parser


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = command_line()
    parsed, unknown = parser.parse_known_args(arguments)
    if unknown:
        command = parsed.parser
        flags = re.findall(r"--[\w-]+", command.format_usage())
        nearest = difflib.get_close_matches(unknown[0].split("=")[0], flags, n=1)
        command.error(
            f"unknown argument {unknown[0]!r}"
            + (f"; did you mean {nearest[0]}?" if nearest else "")
        )
    return parsed


def _tell(kind: str, message: object) -> None:
    print(f"qtmjax: {kind}{' '.join(str(message).splitlines())}", file=sys.stderr, flush=True)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.repair(str(message)):
        _tell("warning: ", message)


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 on success, 2 for bad input, 1 if the system fails us, and 128 + a signal."""
    started = time.perf_counter()
    process.collect_rarely()
    process.tolerate_any_console()
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.filterwarnings("always", cache.UNREADABLE)
        try:
            with signals.ending_at_once("qtmjax: stopped"):  # an import may swallow a Ctrl-C
                parsed = parse(arguments)
                parsed.started = started
                # A command without --device works on the CPU.
                parsed.device = process.choose_platforms(getattr(parsed, "device", "cpu"))
            with (
                signals.never_lost(),
                plot_files.postponed(),
                memory.explained("the sizes of this job, such as the machine's levels"),
            ):
                COMMANDS[parsed.command].run(parsed)
                sys.stdout.flush()
        except InputError as error:
            _tell("error: ", error)
            return 2
        except BrokenPipeError:  # whoever read our output has left
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except OSError as error:
            _tell("error: ", error)
            return 1
        except KeyboardInterrupt as stop:
            _tell("", str(stop) or "stopped")
            return 128 + getattr(stop, "number", signal.SIGINT)
    return 0
