import csv

import pytest

from epra.io.spreadsheet import escape_cell, write_csv


@pytest.mark.parametrize(
    "name", ["=1+1", "+a", "-a", "@a", " =a", "\ta", "007", "1E5", "3-4", "MARCH1", "TRUE", "'a"]
)
def test_convertible_name_is_escaped(name):
    assert escape_cell(name) == "'" + name


@pytest.mark.parametrize("name", ["x1", "R_09", "market", "2pg_c", "a=b", ""])
def test_ordinary_name_is_unchanged(name):
    assert escape_cell(name) == name


def test_csv_preserves_text_and_precision(tmp_path):
    write_csv(tmp_path / "t.csv", ["name", "x"], [['ü, "a"\nb', -0.1 - 0.2]])
    with open(tmp_path / "t.csv", encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [["name", "x"], ['ü, "a"\nb', repr(-0.1 - 0.2)]]
