import os
import subprocess
import sys

# A command that compiles three functions of one name, and prints how many came from the cache.
COMPILE = """
import jax, numpy as np
from qtmjax.cli import report
from qtmjax.cli.main import main

def run(parsed):
    jax.clear_caches()
    events.clear()
    for size in (1, 2, 3):
        jax.jit(lambda x: x + 1)(np.ones(size))
    print(events.count("/jax/compilation_cache/cache_hits"))

events, report.run = [], run
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
"""
DAMAGE = """
from pathlib import Path
main(["report", "."])
cut, emptied, whole = Path(jax.config.values["jax_compilation_cache_dir"]).glob("*-cache")
cut.write_bytes(cut.read_bytes()[:100])
emptied.write_bytes(b"")
main(["report", "."])
main(["report", "."])
"""


def test_entries_that_were_cut_short_are_written_again(tmp_path):
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "PYTHONWARNINGS": "ignore",
    }
    done = subprocess.run(
        [sys.executable, "-c", COMPILE + DAMAGE], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    first, damaged, repaired = map(int, done.stdout.split())
    assert (first, repaired) == (0, 3)
    assert damaged <= 1
