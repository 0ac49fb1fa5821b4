"""Results and the table come first, and a plot that fails is a warning."""

import os
import shutil
import subprocess

import matplotlib
import pytest

import qtmjax
from qtmjax.api import output
from qtmjax.cli.main import main
from qtmjax.plots import plots
from tests.support import COMMAND, ROOT

STORED = ROOT / "tests/stored/format-1/results"


def test_latex_is_missing(tmp_path, monkeypatch):
    front = qtmjax.load(STORED)
    (tmp_path / "front.png").write_text("of the results that are overwritten")
    monkeypatch.setenv("PATH", "")
    with (
        matplotlib.rc_context({"text.usetex": True}),
        pytest.warns(UserWarning, match="could not plot front.png, cycles.png, learning.png.*tex"),
    ):
        front.save(tmp_path, overwrite=True)
    assert qtmjax.load(tmp_path).run == front.run
    assert repr(qtmjax.load(tmp_path)) == repr(front)
    assert (tmp_path / "front.csv").exists()
    assert not list(tmp_path.glob("*png*"))


def test_matplotlib_cannot_be_imported(tmp_path):
    copy = shutil.copytree(STORED, tmp_path / "copy", ignore=shutil.ignore_patterns("*.csv"))
    environment = os.environ | {"MPLBACKEND": "nonsense"}
    done = subprocess.run(
        [*COMMAND, "report", copy], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, f"{qtmjax.load(STORED)}\n")
    assert done.stderr.count("\n") == 1
    assert "warning: could not plot" in done.stderr and "'nonsense'" in done.stderr
    assert (copy / "front.csv").exists()


def test_one_plot_that_fails_spares_the_others(tmp_path, monkeypatch):
    monkeypatch.setitem(plots.DRAWINGS, "front", lambda front: 1 / 0)
    with pytest.warns(UserWarning, match=r"could not plot front.png \(ZeroDivisionError"):
        qtmjax.load(STORED).save(tmp_path)
    assert {path.name for path in tmp_path.glob("*png*")} == {"cycles.png", "learning.png"}


def press_ctrl_c(*_):
    raise KeyboardInterrupt


def test_every_machine_of_a_grid_is_saved_before_the_first_plot(tmp_path, monkeypatch):
    def write_two():
        with output.claimed_directory(tmp_path, reuse=False, sizes=""):
            for dt in (1, 2):
                output.written(qtmjax.load(STORED), tmp_path, {"dt": dt}, [{"dt": 1}, {"dt": 2}])

    monkeypatch.setattr(plots, "draw", press_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        write_two()
    assert len(list(tmp_path.glob("*/run.json"))) == 2


def test_a_command_prints_its_table_before_the_first_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(plots, "draw", press_ctrl_c)
    assert main(["baseline", "qubit-fridge", "--c", "1", "--out", str(tmp_path)]) == 130
    assert capsys.readouterr().out.startswith(repr(qtmjax.load(tmp_path)))
    assert qtmjax.load(tmp_path).run["command"] == "baseline"
