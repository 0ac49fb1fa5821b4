import ast
import subprocess
import sys

import pytest

import qtmjax
from tests.support import ROOT

NEUTRAL = {"checks", "options", "pytrees", "periodic"}  # these know no physics


def imported_by(package):
    for path in (ROOT / "qtmjax" / package).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"relative import in {path}"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = (f"{prefix}{alias.name}.".split(".") for alias in node.names)
                yield from (name[1] for name in names if name[0] == "qtmjax")


@pytest.mark.parametrize("package", ["agent", "periodic"])
def test_the_black_box_imports_no_physics(package):
    found = set(imported_by(package))
    assert found
    assert found <= NEUTRAL | {package}


def test_training_never_meets_a_baseline_or_the_gradient_search():
    assert not set(imported_by("training")) & {"cycles", "results", "api"}


def test_importing_and_asking_for_help_leave_jax_alone():
    script = """
import contextlib, sys
from qtmjax.cli.main import main
for arguments in (["--help"], ["--version"], ["sweep", "--help"]):
    with contextlib.suppress(SystemExit):
        main(arguments)
assert "jax" not in sys.modules
import jax, qtmjax
options = dict(jax.config.values)
for name in qtmjax.__all__:
    getattr(qtmjax, name)
assert {name: jax.config.values[name] for name in options} == options
assert not jax.live_arrays() and "matplotlib.pyplot" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"qtmjax {qtmjax.__version__}" in done.stdout
