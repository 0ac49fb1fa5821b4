"""The whole commands with an empty compilation cache, in turn in each of some checkouts.

python -m experiments.benchmarks.cold_start [CHECKOUT ...] [--seeds 0 1 2]

After its first sweep, each checkout sweeps a machine with a colder bath, with the cache warm.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import qtmjax
from experiments import common
from qtmjax.machines.base import Machine
from qtmjax.reports.front import Front

COLDER = 1.05  # times the cold bath's inverse temperature


def timed(checkout: Path, cache: str, *arguments: str) -> tuple[str, dict, Front]:
    """Return the command's time, its own account of that, and its results."""
    with tempfile.TemporaryDirectory() as out:
        command = sys.executable, "-m", "qtmjax", *arguments, f"--out={out}"
        environment, start = os.environ | {"XDG_CACHE_HOME": cache}, time.perf_counter()
        subprocess.run(command, cwd=checkout, env=environment, check=True, capture_output=True)
        whole = f"{time.perf_counter() - start:.1f}"
        return whole, json.loads(Path(out, "run.json").read_text())["seconds"], qtmjax.load(out)


def row(checkout: Path, machine: Machine, seed: int) -> list[object]:
    asked = machine.name, f"--seed={seed}"
    colder = f"--set=machine.beta_cold={COLDER * machine.beta_cold}"
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as empty:
        cold, first, swept = timed(checkout, cache, "sweep", *asked)
        warm, second, _ = timed(checkout, cache, "sweep", *asked, colder)
        searching, _, best = timed(checkout, empty, "optimize", *asked)
    waits = (f"{each['until_first_update']:.1f}" for each in (first, second))
    methods = (swept, "sac"), (swept, "refined"), (best, "gradient")
    returns = common.listed(common.summed(*each) for each in methods)
    return [machine.name, seed, checkout, cold, warm, *waits, searching, returns]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkouts", type=Path, nargs="*", default=[Path()])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    asked = parser.parse_args()
    times = "`sweep`, cold", "warm", "First update, cold", "warm", "`optimize`"
    common.print_table(
        ["Machine", "Seed", "Checkout", *times, "Returns: `sac`, `refined`, `gradient`"],
        (row(c, m, s) for s in asked.seeds for m in common.MACHINES for c in asked.checkouts),
    )
