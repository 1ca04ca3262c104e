import csv
from dataclasses import replace

import numpy as np
import pytest

import epra
from epra.cli import main

A = np.array([[-1, 1, -1], [1, -1, 0]])


@pytest.mark.parametrize("exact", [None, "decimal"])
def test_save_writes_answer_file_of_command(tmp_path, exact):
    matrix, expected, actual = (str(tmp_path / name) for name in ("A.npy", "cli.npz", "api.npz"))
    np.save(matrix, A)
    flags = ["--exact", exact] if exact else []
    assert main(["solve", matrix, "--free", "0", "-o", expected, *flags]) == 0
    epra.solve(A, [0], exact=exact).save(actual)
    with np.load(expected) as from_command, np.load(actual) as from_library:
        np.testing.assert_equal(dict(from_library), dict(from_command))
        assert from_library["free"].tolist() == [True, False, False]
        assert from_library.get("exact") == exact
    assert main(["verify", matrix, actual, *flags]) == 0


def test_save_writes_table_with_status(tmp_path):
    epra.solve(A).save(tmp_path / "answer.csv")
    rows = list(csv.DictReader((tmp_path / "answer.csv").read_text().splitlines()))
    assert [(row["set"], row["status"]) for row in rows] == [(name, "solved") for name in "BBN"]


def test_save_marks_unverified_result(tmp_path):
    epra.solve(A, [0], time_limit=0).save(tmp_path / "answer.npz")
    with np.load(tmp_path / "answer.npz") as answer:
        assert (answer["status"], answer["free"].tolist()) == ("time_limit", [True, False, False])


@pytest.mark.parametrize(("name", "cause"), [("a.json", "must end in"), ("no/a.npz", "not exist")])
def test_save_rejects_invalid_path(tmp_path, name, cause):
    with pytest.raises(epra.InputError, match=cause):
        epra.solve(A).save(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_save_rejects_local_partition(tmp_path):
    result = epra.solve(A)
    with pytest.raises(epra.InputError, match="one rank's part"):
        replace(result, x=result.x[:2]).save(tmp_path / "answer.npz")
