"""The whole command with an empty compilation cache, in turn with another checkout's.

python -m experiments.benchmarks.cold_start OTHER_CHECKOUT [--seeds 0 1 2]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments import common


def timed(checkout: Path, machine: str, seed: int) -> tuple[float, dict]:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "run")
        command = [
            sys.executable,
            "-m",
            "qtmjax",
            "sweep",
            machine,
            f"--seed={seed}",
            f"--out={out}",
        ]
        environment, start = os.environ | {"XDG_CACHE_HOME": scratch}, time.perf_counter()
        subprocess.run(command, cwd=checkout, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start, json.loads((out / "run.json").read_text())


def row(other: Path, machine: str, seed: int) -> list[object]:
    (before, _), (now, run) = timed(other, machine, seed), timed(Path.cwd(), machine, seed)
    seconds = before, now, run["seconds"]["until_first_update"], run["seconds"]["training"]
    enlarged = len(run["sizing"]["enlarged"])
    return [machine, seed, *(f"{each:.0f} s" for each in seconds), enlarged, f"{now / before:.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    asked = parser.parse_args()
    common.print_table(
        [
            "Machine",
            "Seed",
            "Other",
            "This",
            "To its first update",
            "Training",
            "Enlarged",
            "Ratio",
        ],
        (row(asked.other, m.name, seed) for seed in asked.seeds for m in common.MACHINES),
    )
