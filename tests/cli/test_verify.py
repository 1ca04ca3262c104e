import json
import signal
from pathlib import Path

import numpy as np
import pytest

from epra.cli import main
from epra.io import answer as answer_format
from epra.solver import exact

# Written by release 0.1.0. Never write it again: it stands for the files that users keep.
VERSION_1 = Path(__file__).with_name("answer-version-1.npz")


@pytest.fixture(autouse=True)
def write_matrix(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("A.txt").write_text("-1 1 -1\n1 -1 0\n")


def verify_changed(**changes):
    with np.load(VERSION_1) as answer:
        arrays = {**answer, **changes}
    np.savez("changed.npz", **{name: value for name, value in arrays.items() if value is not None})
    return main(["verify", "A.txt", "changed.npz"])


def test_version_1_file_is_verified(capsys):
    assert main(["verify", "A.txt", str(VERSION_1), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["ok"], report["free"]) == (True, [0])


def test_saved_answer_is_verified(capsys):
    assert main(["solve", "A.txt", "-o", "answer.npz"]) == 0
    assert main(["verify", "A.txt", "answer.npz"]) == 0
    assert "Verified: x and y prove that B has 2 columns and N has 1." in capsys.readouterr().out
    assert main(["verify", "A.txt", "answer.npz", "--free", "2"]) == 1


def test_vectors_may_be_columns_or_rows():
    np.savez("plain.npz", x=[[1], [1], [0]], y=[[-1, -1]])
    assert main(["verify", "A.txt", "plain.npz"]) == 0


def test_x_and_y_are_sufficient():
    np.savez("plain.npz", x=[1, 1, 0], y=[-1, -1])
    assert main(["verify", "A.txt", "plain.npz"]) == 0


@pytest.mark.parametrize(
    "changes",
    [
        {"x": [1, 2, 0]},
        {"x": [np.nan] * 3},
        {"y": [1, 1]},
        {"B": [1, 2]},
        {"N": []},
        {"s": [1] * 3},
    ],
)
def test_false_answer_exits_1(capsys, changes):
    assert verify_changed(**changes) == 1
    assert capsys.readouterr().out.startswith("Not verified")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 2}, "upgrade epra"),
        ({"x": [1, 1]}, "for another matrix"),
        ({"x": ["a"] * 3}, "x is damaged"),
        ({"y": None}, "lacks x or y"),
        ({"free": [True]}, "changed.npz: the mask free"),
        ({"x": np.array([{}] * 3)}, "pickled"),
    ],
)
def test_invalid_answer_file_exits_2(capsys, changes, cause):
    assert verify_changed(**changes) == 2
    assert cause in capsys.readouterr().err


def test_swapped_arguments_are_reported(capsys):
    assert main(["verify", str(VERSION_1), "A.txt"]) == 2
    assert "an answer file, not a matrix" in capsys.readouterr().err


def test_exact_answer_is_saved_and_reverified(capsys):
    Path("A.txt").write_text("1 0 -1\n0 1 -1\n0.1 0.2 -0.3\n")
    assert main(["solve", "A.txt", "--exact", "decimal", "-o", "answer.npz"]) == 0
    assert "Proved exactly" in capsys.readouterr().out
    with np.load("answer.npz") as answer:
        assert (answer["format_version"], answer["exact"]) == (1, "decimal")
    assert main(["verify", "A.txt", "answer.npz"]) == 0
    assert "only --exact decimal checks" in capsys.readouterr().out
    assert main(["verify", "A.txt", "answer.npz", "--exact", "decimal", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["exact"] is True
    assert main(["verify", "A.txt", "answer.npz", "--exact", "binary"]) == 1
    assert "A itself has another partition" in capsys.readouterr().out


def test_version_1_file_is_proved_exactly(capsys):
    assert main(["verify", "A.txt", str(VERSION_1), "--exact", "binary"]) == 0
    assert "Proved exactly" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["build_answer_metadata", "prove_partition"])
def test_ctrl_c_during_the_proof_or_the_save_keeps_the_answer(monkeypatch, name):
    module = answer_format if name == "build_answer_metadata" else exact
    original = getattr(module, name)

    def interrupt_and_call(*arguments):
        signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(module, name, interrupt_and_call)
    exit_code = main(["solve", "A.txt", "--exact", "binary", "-o", "answer.npz"])
    assert exit_code == (name == "prove_partition")
    assert main(["verify", "A.txt", "answer.npz"]) == 0


def test_an_exact_answer_that_differs_from_the_default_one_verifies(capsys):
    Path("A.txt").write_text("1 0 -1\n0 1 -1\n0.1 0.2 -0.3\n")
    assert main(["solve", "A.txt", "--exact", "binary", "-o", "answer.npz"]) == 0
    assert "differs in 3 columns" in capsys.readouterr().out
    assert main(["verify", "A.txt", "answer.npz", "--exact", "binary"]) == 0
    with np.load("answer.npz") as answer:
        arrays = dict(answer)
    for change in ({"s": np.full(3, 1e30)}, {"N": [0, 1]}, {"x": np.ones(3)}, {"y": np.ones(3)}):
        np.savez("tampered.npz", **arrays | change)
        assert main(["verify", "A.txt", "tampered.npz", "--exact", "binary"]) == 1
