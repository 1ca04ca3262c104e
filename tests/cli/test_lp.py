import csv
import gzip
import io
import json
from pathlib import Path

import numpy as np
import pytest

from epra.cli import main

TIGHT = """NAME
ROWS
 N cost
 L =most
 G 007
COLUMNS
 m 'MARKER' 'INTORG'
 x =most 1 007 1
 m 'MARKER' 'INTEND'
 y =most 1 007 1
 z =most 1
RHS
 rhs =most 1 007 1
ENDATA
"""
EMPTY = "Subject To\n need: 2 x + 2 y >= 6\nBounds\n x <= 1\n y <= 1\nEnd\n"


@pytest.fixture(autouse=True)
def write_models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tight.mps").write_text(TIGHT)
    Path("empty.lp").write_text(EMPTY)


def read_answer_table():
    return list(csv.DictReader(Path("answer.csv").read_text().splitlines()))


def test_feasible_model_on_compressed_stdin_gives_json(capsys, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TIGHT.encode()))))
    assert main(["lp", "-", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert (document["status"], document["feasible"]) == ("solved", True)
    assert document["implicit_equalities"] == [
        {"name": "=most", "kind": "row", "side": "upper"},
        {"name": "007", "kind": "row", "side": "lower"},
        {"name": "z", "kind": "variable", "side": "lower"},
    ]
    assert document["x"]["x"] + document["x"]["y"] == pytest.approx(1)
    assert "integrality is relaxed ('x')" in document["notes"]


def test_infeasible_model_gives_json_proof(capsys):
    assert main(["lp", "empty.lp", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["feasible"] is False and document["x"] is None
    assert document["implicit_equalities"] == []
    assert {item["name"]: item["bound"] for item in document["proof"]} == {
        "need": 6,
        "x": 1,
        "y": 1,
    }
    weights = [item["multiplier"] for item in document["proof"]]
    assert len(weights) == 3 and weights == sorted(weights, reverse=True)


def test_summary_lists_ignored_and_relaxed_parts(capsys):
    assert main(["lp", "tight.mps"]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("The relaxation is feasible, with 3 implicit equalities;")
    assert "the objective is ignored" in printed and "integrality is relaxed" in printed


def test_table_lists_all_rows_and_escapes_names():
    assert main(["lp", "tight.mps", "-o", "answer.csv"]) == 0
    rows = read_answer_table()
    assert [row["name"] for row in rows] == ["'=most", "'007", "x", "y", "z"]
    assert [row["implicit_equality"] for row in rows] == ["upper", "lower", "", "", "lower"]
    assert (rows[0]["lower"], rows[0]["upper"]) == ("", "1.0")
    assert float(rows[0]["value"]) == pytest.approx(1) and float(rows[0]["upper_multiplier"]) > 0


def test_infeasible_table_has_multipliers_only():
    assert main(["lp", "empty.lp", "-o", "answer.csv"]) == 0
    assert [row["value"] for row in read_answer_table()] == [""] * 3
    assert [float(row["upper_multiplier"]) > 0 for row in read_answer_table()] == [
        False,
        True,
        True,
    ]


def test_plot_is_written():
    pytest.importorskip("matplotlib")
    assert main(["lp", "tight.mps", "--plot", "answer.svg"]) == 0
    assert "N: 3 of 6 columns" in Path("answer.svg").read_text()


def test_undecided_model_exits_1_without_table(capsys):
    A = np.random.default_rng(0).normal(size=(30, 4))
    rows = "\n".join(" ".join(f"{a:+} x{j}" for j, a in enumerate(row)) + " <= 1" for row in A)
    Path("slow.lp").write_text(f"Subject To\n{rows}\nEnd")
    assert main(["lp", "slow.lp", "--json", "--time-limit", "0", "-o", "answer.csv"]) == 1
    document = json.loads(capsys.readouterr().out)
    assert document["status"] == "time_limit"
    assert document["feasible"] is document["implicit_equalities"] is None
    assert not Path("answer.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.mps", "missing.mps: no such file"),
        ("tight.mps -o tight.mps", "already uses that file"),
        ("tight.mps -o answer.npz", "must end in .csv"),
        ("tight.mps --plot answer.doc", "must end in .png"),
    ],
)
def test_bad_input_exits_2(arguments, message, capsys):
    assert main(["lp", *arguments.split()]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out
    assert Path("tight.mps").read_text() == TIGHT
