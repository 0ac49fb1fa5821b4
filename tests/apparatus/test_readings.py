from pathlib import Path

import numpy as np
import pytest

import qtmjax
from qtmjax.apparatus import readings

PLAIN = "j_hot,j_cold\nnan,0.25\n-1.5e-3,2\n"


def read(tmp_path, content):
    (tmp_path / "run-1.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return readings.of_a_file(tmp_path / "run-1.csv", qtmjax.TwoLevelEngine(), 2)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        PLAIN.replace(",", ";").replace(".", ","),
        "# " + PLAIN.replace(",", " "),
        "Cooldown 7,\n\n" + PLAIN.upper(),
        *(PLAIN.replace("nan", missing) for missing in ("", "NA", "n/a", "#DIV/0!", "#N/A", "-")),
        "t\tJ cold (W)\tJ hot (W)\n0\t0.25\n1\t2\t-0.0015\n",
    ],
)
def test_every_way_of_saving_reads_the_same(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content), [[np.nan, 0.25], [-1.5e-3, 2]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,2\n3,4\n", "no header names a column j_hot or j_cold"),
        ("j_hot,j_clod\n1,2\n3,4\n", "line 1: there is no column j_cold"),
        ("j_hot,j_cold\n1,2\n,\n", "1 rows of readings, and a run has 2 steps; empty rows"),
        (PLAIN + "-,-\n", "3 rows of readings.*line 4 counts, with no reading"),
        ("j_hot,j_cold\n1,2\n3,overload\n", "line 3: j_cold must be a number"),
        ("j_hot j_cold\n1 2\n3\n", "line 3: a cell is lacking"),
        ("j_hot j_cold t\n1 2 0\n3 1\n", "line 3: a cell is lacking"),
        ("j_hot;j_cold\n1,5;2\n3.5;4\n", "use one decimal mark"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, cause):
    with pytest.raises(qtmjax.InputError, match=f"run-1.csv: .*{cause}"):
        read(tmp_path, content)


def test_the_name_gives_the_run_unless_it_is_ambiguous():
    for name in ("run-0007.csv", "day3/heat_7.txt", "2026-01-05 RUN 7 (2).csv"):
        assert readings.run_named_by(Path(name)) == 7
    for name in ("heat.csv", "day3_7.csv", "run1-run2.csv"):
        with pytest.raises(qtmjax.InputError, match="give --run"):
            readings.run_named_by(Path(name))
