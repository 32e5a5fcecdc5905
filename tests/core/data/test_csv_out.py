import csv

import numpy as np
import pytest

from tagma_core.data.csv_out import write_csv
from tagma_core.errors import UsageError


def read(path, delimiter=","):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.reader(stream, delimiter=delimiter))


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("text", ["=1+1", " @SUM(A1)", "-2+3", "+A1", "\t=A1", "a;=A1", "a\r=A1", "a,=A1"])
def test_no_cell_starts_a_formula_whichever_delimiter_a_spreadsheet_assumes(tmp_path, text, delimiter):
    write_csv(path := tmp_path / "out.csv", ["n", text], [[1, text]])
    assert not [
        cell for row in read(path, delimiter) for cell in row if cell.strip().startswith(tuple("=+-@"))
    ]


def test_numbers_and_ordinary_text_are_unchanged(tmp_path):
    write_csv(
        path := tmp_path / "new" / "out.csv",
        list("abcde"),
        [[np.float64(-0.1), np.int64(-3), "-1", "é, x", None]],
    )
    assert read(path) == [list("abcde"), ["-0.1", "-3", "-1", "é, x", ""]]


def test_a_failed_write_keeps_the_earlier_file(tmp_path):
    write_csv(path := tmp_path / "out.csv", ["a"], [[1]])
    with pytest.raises(ZeroDivisionError):
        write_csv(path, ["a"], ([1 / n] for n in (1, 0)))
    assert read(path) == [["a"], ["1"]]
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(UsageError, match="cannot be written"):
        write_csv(path / "inside.csv", ["a"], [])
