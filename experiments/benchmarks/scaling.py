"""How the time and the memory of training grow with the seeds and with the steps."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.common import print_table

SHORT = ["--no-refine", "--set=training.budget=1", "--quiet"]


def measured(seeds: int, updates: int) -> tuple[float, float]:
    """Return the seconds of training and the peak gigabytes of one command."""
    with tempfile.TemporaryDirectory() as out:
        sizes = ["--seeds", str(seeds), "--steps", str(updates), "--out", out]
        command = [sys.executable, "-m", "qtmjax", "sweep", "qubit-fridge", *sizes, *SHORT]
        usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)[2]
        seconds = json.loads(Path(out, "run.json").read_text())["seconds"]
        return seconds["training"] - seconds["compiling"], usage.ru_maxrss / 1e6


if __name__ == "__main__":
    sizes = (2, 2000), (20, 2000), (2, 20_000)  # from two seeds on, both of two cores have work
    for seeds in (2, 20):
        measured(seeds, 500)  # fills the compilation cache
    rows = [[*size, *(f"{value:.2f}" for value in measured(*size))] for size in sizes]
    print_table(["seeds", "updates", "seconds of training", "peak GB"], rows)
