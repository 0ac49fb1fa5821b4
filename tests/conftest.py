import os
import tempfile
from importlib import metadata
from pathlib import Path

import pytest

# Set before JAX starts, and inherited by the workers and by the processes that tests launch.
# Compiling takes most of the time, so they all share one cache.
if "QTMJAX_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="qtmjax-tests-")
    os.environ["QTMJAX_TEST_CACHE"] = _cache.name
os.environ |= {
    "JAX_COMPILATION_CACHE_DIR": os.environ["QTMJAX_TEST_CACHE"],
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
    "JAX_PLATFORMS": "cpu",
    "MPLBACKEND": "agg",
    "OPENBLAS_NUM_THREADS": "1",
    "PJRT_NPROC": "1",
    "PYTHONPATH": str(Path(__file__).parents[1]),
}
# The tests' own small programs compile as the package's do. An unknown flag would end the process.
if metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
# They run once, so optimising them costs more than it saves. The package sets its own level.
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=0"

from hypothesis import settings

from qtmjax.cli.process import collect_rarely

collect_rarely()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def float64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def small_run(tmp_path_factory):
    """The directory of a short sweep of the two-level engine, made by the command."""
    from qtmjax.cli.main import main
    from tests.support import SMALL_SWEEP

    out = tmp_path_factory.mktemp("small") / "run"
    assert main([*SMALL_SWEEP, "--out", str(out)]) == 0
    return out
