import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import epra
from epra import instances
from epra.cli import main
from epra.cli.generate import KINDS, MODELS

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def use_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_generate(arguments):
    return main(["generate", *arguments.split()])


def is_same_matrix(A, B):
    return A.shape == B.shape and (A != B).nnz == 0


def test_every_generator_has_cli_kind():
    others = {"Instance", "System", "Regression", "log_delta", "wendel", "logit", "workers"}
    assert {kind.replace("-", "_") for kind in KINDS | MODELS} == set(instances.__all__) - others


@pytest.mark.parametrize("kind", KINDS)
def test_file_comment_reproduces_file(kind, capsys):
    assert run_generate(f"{kind} 1e2 --seed 4 -o A.mtx") == 0
    assert capsys.readouterr().out.startswith("A.mtx: ")
    command = Path("A.mtx").read_text().splitlines()[1].removeprefix("% epra generate")
    assert run_generate(f"{command} -o again.mtx") == 0
    assert Path("again.mtx").read_bytes() == Path("A.mtx").read_bytes()


@pytest.mark.parametrize("name", ["A.mtx", "A.mtx.gz", "A.npz", "A.MTX"])
def test_files_preserve_full_precision(name):
    assert run_generate(f"controlled 30 --rows 7 --small 0.1 --seed 2 -o {name} --known k.npz") == 0
    instance = instances.controlled(7, 30, seed=2, small=0.1)
    assert is_same_matrix(epra.read(name), instance.A)
    with np.load("k.npz") as known:
        assert epra.verify(instance.A, known["x"], known["y"]).ok
        assert known["log_delta"] == instance.log_delta


def test_solve_matches_known_partition(capsys):
    assert run_generate("panel 400 -o A.mtx --free free.txt --known known.npz") == 0
    assert not capsys.readouterr().err
    assert main(["solve", "A.mtx", "--free", "@free.txt", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    with np.load("known.npz") as known:
        assert (answer["B"], answer["N"]) == (known["B"].tolist(), known["N"].tolist())


def test_unsaved_free_columns_give_warning(capsys):
    assert run_generate("panel 400 -o A.mtx") == 0
    assert "--free" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("maze 100 -o A.mtx", "invalid choice"),
        ("web 10.5 -o A.mtx", "an integer"),
        ("web nan -o A.mtx", "an integer"),
        ("web 1e12 -o A.mtx", "at most"),
        ("web 100 --seed -1 -o A.mtx", "seed must be at least 0"),
        ("web 100 --rows 5 -o A.mtx", "--rows does not apply to web"),
        ("controlled 10 --rows 10 -o A.mtx", "fewer rows than columns"),
        ("naive 1e6 -o A.mtx", "use a sparse family"),
        ("web 100 -o A.csv", "must end in"),
        ("web 100 -o A.npz --known A.npz", "already uses"),
        ("web 100 -o A.mtx --free nowhere/free.txt", "directory does not exist"),
    ],
)
def test_invalid_input_is_reported_without_output(arguments, message, capsys):
    assert run_generate(arguments) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().iterdir())


@pytest.mark.parametrize(("kind", "columns"), [("streets", 5000), ("staircase", 1000)])
def test_example_matches_generator(kind, columns):
    path = EXAMPLES / f"{kind}.mtx"
    assert path.read_text().splitlines()[1] == f"% epra generate {kind} {columns} --seed 0"
    assert is_same_matrix(
        scipy.io.mmread(path, spmatrix=False).tocsr(), getattr(instances, kind)(columns).A
    )


def test_staircase_example_needs_projections():
    assert epra.solve(epra.read(EXAMPLES / "staircase.mtx")).stats.projections > 0
