"""The whole commands, each in a new process with an empty compilation cache.

python -m experiments.benchmarks.cold_start [CHECKOUT] [--machines NAME ...] [--commands NAME ...]
    [--seeds 0 1 2] [--warm]

Another checkout takes turns with this one, and the ratios are to its figures. It is not asked for
`--no-agent`, so that command is compared with its whole sweep.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import qtmjax
from experiments import common
from qtmjax.machines.base import Machine

HERE = Path(__file__).parents[2]
MACHINES = {machine.name: machine for machine in common.MACHINES}
COMMANDS = {"sweep": ["sweep"], "no-agent": ["sweep", "--no-agent"], "optimize": ["optimize"]}
METHODS = "sac", "refined", "gradient"
COLDER = 1.05  # times the cold bath's inverse temperature


class Timed(NamedTuple):
    seconds: float
    gigabytes: float
    shares: str


def run(checkout: Path, cache: str, *arguments: str) -> tuple[float, float]:
    """Return the seconds and the peak gigabytes of a command."""
    environment = os.environ | {"XDG_CACHE_HOME": cache, "PYTHONPATH": str(checkout.resolve())}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command, start = [sys.executable, "-m", "qtmjax", *arguments], time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, cwd=checkout, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{' '.join(command)} failed in {checkout}:\n{log.read()}")
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def timed(checkout: Path, command: str, machine: Machine, seed: int, *, warm: bool) -> Timed:
    arguments = *COMMANDS[command], machine.name, f"--seed={seed}"
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as out:
        if warm:
            colder = f"--set=machine.beta_cold={COLDER * machine.beta_cold}"
            run(checkout, cache, *arguments, colder, f"--out={out}/colder")
        costs = run(checkout, cache, *arguments, f"--out={out}/timed")
        front, best = qtmjax.load(f"{out}/timed"), common.BEST_KNOWN[machine.name]
    found = (method for method in METHODS if method in front.methods)
    return Timed(*costs, ", ".join(f"`{m}` {common.summed(front, m) / best:.4f}" for m in found))


def rows(machine: Machine, seed: int, asked: argparse.Namespace) -> Iterator[list[object]]:
    theirs: dict[str, Timed] = {}

    def row(command: str, checkout: object, found: Timed, *ratios: str) -> list[object]:
        costs = f"{found.seconds:.1f}", f"{found.gigabytes:.2f}"
        return [machine.name, seed, command, checkout, *costs, found.shares, *ratios]

    for command in asked.commands:
        alike = COMMANDS[command][0]
        if asked.checkout and alike not in theirs:
            theirs[alike] = timed(asked.checkout, alike, machine, seed, warm=asked.warm)
            yield row(alike, asked.checkout, theirs[alike], "", "", "")
        ours, ratios = timed(HERE, command, machine, seed, warm=asked.warm), []
        if asked.checkout:
            ratios = [
                f"{ours.seconds / theirs[alike].seconds:.2f}",
                f"{ours.seconds / theirs['sweep'].seconds:.2f}" if "sweep" in theirs else "",
                f"{ours.gigabytes / theirs[alike].gigabytes:.2f}",
            ]
        yield row(command, "this", ours, *ratios)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, nargs="?")
    parser.add_argument("--machines", nargs="+", choices=MACHINES, default=list(MACHINES))
    parser.add_argument("--commands", nargs="+", choices=COMMANDS, default=list(COMMANDS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument(
        "--warm", action="store_true", help="first fill the cache, on a machine with a colder bath"
    )
    asked = parser.parse_args()
    if asked.checkout and not (asked.checkout / "qtmjax").is_dir():
        parser.error(f"{asked.checkout} is no checkout of qtmjax")
    header = ["Machine", "Seed", "Command", "Checkout", "Seconds", "Peak GB", "Of the best known"]
    header += ["Time / theirs", "Time / their sweep", "Memory / theirs"] * bool(asked.checkout)
    common.print_table(
        header,
        (r for s in asked.seeds for m in asked.machines for r in rows(MACHINES[m], s, asked)),
    )
