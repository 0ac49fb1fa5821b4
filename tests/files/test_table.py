import pandas
import pytest

import qtmjax


@pytest.mark.parametrize("row", [0, 1, 2])
def test_a_missing_number_in_a_single_column_does_not_shorten_the_cycle(tmp_path, row):
    table = pandas.DataFrame({"u": [0.8, 0.6, 0.7]})
    table.loc[row, "u"] = None
    table.to_csv(tmp_path / "c.csv", index=False)
    with pytest.raises(qtmjax.InputError, match=f"line {row + 2}: u must be finite"):
        qtmjax.read_cycle(tmp_path / "c.csv")
