from pathlib import Path

import numpy as np
import pytest

import qtmjax
from qtmjax.apparatus import readings

PLAIN = "j_hot,j_cold\nnan,0.25\n-1.5e-3,2\n"


def read(tmp_path, content, steps=2):
    (tmp_path / "run-1.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return readings.of_a_file(tmp_path / "run-1.csv", qtmjax.TwoLevelEngine(), steps).heat_flux


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        PLAIN.replace(",", ";").replace(".", ","),
        "# " + PLAIN.replace(",", " "),
        "Cooldown 7,\n\n" + PLAIN.upper(),
        *(PLAIN.replace("nan", missing) for missing in ("", "NA", "n/a", "#DIV/0!", "#N/A", "-")),
        "j_hot (W) j_cold (W)\nnan 0.25\n-1.5e-3 2\n",
        "# j_hot,j_cold\nnan 0.25\n-1.5e-3 2\n",  # savetxt
        ",j_hot/W,j_cold/W\n0,,0.25\n1,-0.0015,2.0\n",  # pandas
        "t\tj_hot\tj_cold\ns\tµW\tuW\n\tupper sensor\t\n0\t--\t0.25\n1\t-0.0015\t2\n",  # Origin
        '# t\tj_hot\tj_cold\n# "Time"\t"Hot"\t"Cold"\n# 2\n0\tnan\t0.25\n1\t-0.0015\t2\n',  # QCoDeS
        "LabVIEW Measurement\t\nChannels\t2\t\nY_Unit_Label\tWatts\tW\t\n***End_of_Header***\t\n"
        "X_Value\tj_hot\tj_cold\tComment\n\tNaN\t0.25\n\t-0.0015\t2\n",
        "Model,MSO\nLabel,j_hot,j_cold\nTIME,CH1,CH2\n0,nan,0.25\n1,-1.5e-3,2\n",
        "X,j_hot,j_cold,Start,Increment,\nSequence,VOLT,VOLT,0,1\n0,nan,0.25,\n1,-1.5e-3,2,\n",
        "t\tJ cold (W)\tJ hot (W)\n0\t0.25\n1\t2\t-0.0015\n",
        *(PLAIN.replace("cold\n", f"cold\n{units}\n") for units in ("-,-", "W,-", "[-],[W]")),
        "t,j_hot,j_cold\ns,-,-\n0,nan,0.25\n1,-1.5e-3,2\n",
        "t,j_hot,t,j_cold\n1,-1.5e-3,1,2\n0,nan,0,0.25\n",
    ],
)
def test_every_way_of_saving_reads_the_same(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content), [[np.nan, 0.25], [-1.5e-3, 2]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,2\n3,4\n", "no header names a column j_hot or j_cold"),
        ("j_hot,j_clod\n1,2\n3,4\n", "line 1: there is no column j_cold"),
        ("j_hot,j_cold\n1,2\n\n", "1 rows of readings, and a run has 2 steps; empty rows"),
        ("j_hot (mW),j_cold (uW)\n1,2\n3,4\n", "j_hot in mW and j_cold in uW"),
        ("j_hot\tj_cold\nmW\tMW\n1\t2\n3\t4\n", "j_hot in mW and j_cold in MW"),
        ("t,j_hot,j_cold\n1,2\n3,4\n", "line 2: 2 cells under the 3 names"),
        ("j_hot,j_cold,note\n1,2,a\n3,4", "line 3: the last row seems cut short"),
        ("j_hot,j_cold\n1,\n3,\n", "column j_cold holds no reading"),
        (PLAIN + "-,-\n", "3 rows of readings.*line 4 counts, with no reading"),
        ("j_hot,j_cold\n1,2\n3,overload\n", "line 3: j_cold must be a number"),
        ("j_hot j_cold\n1 2\n3\n", "line 3: a cell is lacking"),
        ("j_hot j_cold t\n1 2 0\n3 1\n", "line 3: a cell is lacking"),
        ("j_hot;j_cold\n1,5;2\n3.5;4\n", "use one decimal mark"),
        ("T,j_hot,j_cold\n4.2,1,2\n4.1,3,4\n", "T may be a time or a temperature"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, cause):
    with pytest.raises(qtmjax.InputError, match=f"run-1.csv: .*{cause}"):
        read(tmp_path, content)


def test_a_row_with_no_readings_counts_where_the_steps_add_up(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, "j_hot,j_cold\n,\n1,2\n"), [[np.nan] * 2, [1, 2]])


@pytest.mark.parametrize("lost", [1, 3, 4, 8])
def test_a_last_number_that_is_cut_short_is_refused(tmp_path, lost):
    whole = "j_hot,j_cold\n" + "\n".join(f"{i / 7:.5e},{-i / 900:.5e}" for i in range(1, 13))
    assert read(tmp_path, whole, 12)[-1, 1] == pytest.approx(-12 / 900, 1e-5)
    with pytest.raises(qtmjax.InputError, match="line 13: the last row seems cut short"):
        read(tmp_path, whole[:-lost], 12)


def test_the_name_gives_the_run_unless_it_is_ambiguous():
    for name in ("run-0007.csv", "day3/heat_7.txt", "2026-01-05 RUN 7 (2).csv"):
        assert readings.run_named_by(Path(name)) == 7
    for name in ("heat.csv", "day3_7.csv", "run1-run2.csv"):
        with pytest.raises(qtmjax.InputError, match="give --run"):
            readings.run_named_by(Path(name))


def timed(name, cells, order=range(5)):
    return f"{name},j_hot,j_cold\n" + "".join(f"{cells[i]},{i},0\n" for i in order)


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (4, 3, 2, 1, 0), (2, 0, 1, 4, 3)])
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("time", [0, 0.5, 1, 1.5, 2]),
        ("Elapsed (ms)", [100, 111, 119, 130, 141]),
        ("step", [1, 2, 3, 4, 5]),
        ("timestamp", ["31/1 23:58", "31/1 23:59", "1/2 0:00", "1/2 0:01", "1/2 0:02"]),
        ("time", ["11:59:58 AM", "11:59:59 AM", "12:00:00 PM", "12:00:01 PM", "12:00:02 PM"]),
    ],
)
def test_rows_are_taken_in_the_order_of_their_times(tmp_path, name, cells, order):
    assert read(tmp_path, timed(name, cells, order), 5)[:, 0].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([0, 1, 2, 0, 1], "line 5: time goes back to 0"),
        ([0, 1, 3, 4, 5], "line 4: time moves on by 2, and elsewhere by 1"),
        ([0, 1, 1, 2, 3], "line 4: time moves on by 0"),
        (["2:59:58", "2:59:59", "2:00:00", "2:00:01", "2:00:02"], "line 4: time goes back"),
    ],
)
def test_times_that_do_not_give_each_step_a_row_are_refused(tmp_path, cells, cause):
    with pytest.raises(qtmjax.InputError, match=cause):
        read(tmp_path, timed("time", cells), 5)
