import csv
import json
import os
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import epra.solver
from epra.cli import COMMANDS, main
from epra.settings import Settings

TABLE = "in,=out,stuck\n-1,1,-1\n1,-1,0\n"


@pytest.fixture(autouse=True)
def write_matrix(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(epra.__file__).parent.parent))
    monkeypatch.chdir(tmp_path)
    Path("A.csv").write_text(TABLE)


def solve_json(capsys, *arguments, code=0):
    assert main(["solve", "A.csv", "--json", *arguments]) == code
    return json.loads(capsys.readouterr().out)


def test_json_has_partition_and_stats(capsys):
    answer = solve_json(capsys, "-o", "answer.npz")
    assert (answer["status"], answer["B"], answer["N"]) == ("solved", [0, 1], [2])
    assert max(answer["errors"].values()) <= 1e-9
    assert answer["stats"]["rounds"] == len(answer["stats"]["history"])


def test_summary_uses_column_names(capsys):
    assert main(["solve", "A.csv"]) == 0
    printed = capsys.readouterr()
    assert printed.out.startswith("Solved") and "   in, =out\n" in printed.out
    assert printed.err == ""


def test_output_writes_npz_and_csv():
    assert main(["solve", "A.csv", "--free", "0", "-o", "answer.npz", "-o", "answer.CSV"]) == 0
    with np.load("answer.npz", allow_pickle=False) as answer:
        assert (answer["format_version"], answer["status"]) == (1, "solved")
        assert answer["free"].tolist() == [True, False, False]
        assert epra.verify(epra.read("A.csv"), answer["x"], answer["y"], answer["free"])
        x = answer["x"].tolist()
    rows = list(csv.DictReader(Path("answer.CSV").read_text().splitlines()))
    assert [row["name"] for row in rows] == ["in", "'=out", "stuck"]
    assert [row["set"] for row in rows] == ["free", "B", "N"]
    assert [float(row["x"]) for row in rows] == x


@pytest.mark.parametrize("flags", [["0,2"], ["in, stuck"], ["@list"], ["0-0", "--free", "2"]])
def test_free_accepts_indices_names_and_files(capsys, flags):
    Path("list").write_text("0\r\nstuck\r\n", encoding="utf-16")
    answer = solve_json(capsys, "--free", *flags)
    assert (answer["B"], answer["N"]) == ([1], [])


def test_unproved_result_is_marked_and_exits_1(capsys):
    assert main(["solve", "A.csv", "--no-presolve", "--time-limit", "0", "-o", "guess.csv"]) == 1
    assert "a guess, not proved" in capsys.readouterr().out
    assert Path("guess.csv").read_text().count("time_limit") == 3


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["-o", "A.csv"], "already uses"),
        (["-o", "a.npz", "--checkpoint", "a.npz"], "already uses"),
        (["-o", "no/a.npz"], "directory does not exist"),
        (["-o", "a.json"], "must end in .npz or .csv"),
        (["--plot", "a.bmp"], "must end in .png"),
        (["--free", "3"], "no column 3"),
        (["--free", "2-1"], "backwards"),
        (["--free", "1,0,1"], "looks like a mask"),
        (["--free", "stuk"], "did you mean 'stuck'"),
        (["--variable", "A"], "omit --variable"),
        (["--epsilon", "2"], "between 0 and 1"),
        (["--method", "simplex"], "invalid choice"),
        (["--unknown"], "unrecognized"),
    ],
)
def test_invalid_option_exits_2_without_output(capsys, flags, cause):
    assert main(["solve", "A.csv", "--json", *flags]) == 2
    printed = capsys.readouterr()
    assert cause in printed.err and printed.out == ""
    assert os.listdir() == ["A.csv"] and Path("A.csv").read_text() == TABLE


def test_every_setting_has_documented_flag(capsys):
    assert main(["solve", "--help"]) == 0
    usage = capsys.readouterr().out
    reference = (Path(__file__).parents[2] / "docs/reference/api.md").read_text(encoding="utf-8")
    for field in fields(Settings):
        flag = field.name.replace("_", "-")
        assert f"--{flag}" in usage and flag in reference


def test_sigint_outside_solver_exits_130(capsys, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(epra.solver, "solve", interrupt)
    assert main(["solve", "A.csv"]) == 130
    assert capsys.readouterr().err == "epra: interrupted\n"


def test_help_imports_no_numpy():
    script = f"""
import sys
from epra.cli import main
assert main(["--help"]) == 0 and not any(main([name, "--help"]) for name in {list(COMMANDS)})
assert "numpy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


@pytest.mark.skipif(sys.platform == "win32", reason="a closed pipe is another error there")
def test_broken_pipe_exits_141_silently():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "epra", "solve", "-"]
    process = subprocess.run(command, input=TABLE.encode(), stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (process.returncode, process.stderr) == (141, b"")
