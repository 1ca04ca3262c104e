import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy.io import mmwrite

import epra
from epra.cli import main
from epra.cli.distributed import split_options

SOLVE = ("-m", "epra", "solve", "A.mtx", "--distributed")
NOT_GATHERED = ("--preconditioner", "jacobi")
FAIL_ON_NONROOT_RANKS = """
import sys
from mpi4py import MPI
from epra import cli
from epra.solver import iteration

def raise_memory_error(*_):
    raise MemoryError

if MPI.COMM_WORLD.rank:
    iteration.refine_candidate = raise_memory_error
sys.exit(cli.main())
"""
# The delay after a signal simulates a long CG step or a slow file system.
PAUSE_IN_ITERATION_3 = """
import time
import epra
from epra.interrupts import is_pending
from petsc4py import PETSc

def wait_for_signal(record):
    if record.round == 3:
        A.comm.barrier()
        PETSc.Sys.Print("waiting")
        deadline = time.monotonic() + 60
        while not is_pending() and time.monotonic() < deadline:
            time.sleep(0.01)
        time.sleep(1.5)

matrix = epra.instances.planted(200).A
A = PETSc.Mat().createAIJ(matrix.shape)
A.setUp()
for row in range(*A.getOwnershipRange()):
    entries = matrix[[row]]
    A.setValues(row, entries.indices.astype(PETSc.IntType), entries.data)
A.assemble()
PETSc.Sys.Print(str(epra.solve(A, checkpoint="state", callback=wait_for_signal).status))
"""


@pytest.fixture
def A(tmp_path):
    matrix = epra.instances.streets(500).A
    mmwrite(tmp_path / "A.mtx", matrix)
    return matrix


def get_messages(job):
    return [line for line in job.stderr.splitlines() if line.startswith("epra")]


@pytest.mark.parametrize("rank_count", [1, 2, 3])
def test_result_matches_the_serial_result(mpiexec, tmp_path, A, rank_count):
    job = mpiexec(rank_count, *SOLVE, "--json", "--free", "3,200-260", "-o", "answer.npz")
    assert (job.returncode, job.stderr) == (0, "")
    report, serial = json.loads(job.stdout), epra.solve(A, [3, *range(200, 261)])
    assert (report["B"], report["N"]) == (serial.B.tolist(), serial.N.tolist())
    assert (report["shape"], report["nonzeros"]) == (list(A.shape), A.nnz)
    assert main(["verify", str(tmp_path / "A.mtx"), str(tmp_path / "answer.npz")]) == 0
    with np.load(tmp_path / "answer.npz") as answer:
        assert answer["status"] == "solved"


def test_checkpoint_resumes_on_another_rank_count(mpiexec, A):
    assert mpiexec(3, *SOLVE, "--checkpoint", "state", "--max-rounds", "2").returncode == 1
    job = mpiexec(2, *SOLVE, "--checkpoint", "state", "-pc_type", "gamg", "-ksp_view", "--progress")
    assert job.returncode == 0
    assert job.stdout.count("It went on from a checkpoint of 2 rounds.") == 1
    assert f"N: {len(epra.solve(A).N)} columns" in job.stdout
    assert "type: gamg" in job.stdout
    assert job.stderr.count("round 1 ") == 1


def test_sigusr1_to_mpiexec_saves_the_last_iteration(start_mpi_job, tmp_path):
    with start_mpi_job(2, "-c", PAUSE_IN_ITERATION_3) as job:
        assert job.stdout.readline() == "waiting\n"
        job.send_signal(signal.SIGUSR1)
        output, errors = job.communicate(timeout=120)
    assert (job.returncode, output) == (0, "interrupted\n"), errors
    resumed = epra.solve(epra.instances.planted(200).A, checkpoint=tmp_path / "state")
    assert (resumed.status, resumed.stats.resumed_rounds) == ("solved", 3)


def test_invalid_line_on_the_last_rank_is_reported_once(mpiexec, tmp_path, A):
    lines = (tmp_path / "A.mtx").read_text().splitlines()
    (tmp_path / "A.mtx").write_text("\n".join([*lines[:-1], "1 1 abc"]))
    job = mpiexec(3, *SOLVE, "-o", "answer.npz")
    assert (job.returncode, job.stdout) == (2, "")
    assert get_messages(job) == [f"epra: A.mtx, line {len(lines)}: 'abc' is not a number"]
    assert [path.name for path in tmp_path.iterdir()] == ["A.mtx"]


@pytest.mark.parametrize("flags", [["--metod"], ["-pc_type", "nonsense"]])
def test_invalid_flag_is_reported_once(mpiexec, A, flags):
    job = mpiexec(2, *SOLVE, *flags)
    assert job.returncode == 2
    assert [flags[-1] in message for message in get_messages(job)] == [True]


def test_error_on_some_ranks_aborts_the_job(mpiexec, tmp_path, A):
    job = mpiexec(3, "-c", FAIL_ON_NONROOT_RANKS, *SOLVE[2:], *NOT_GATHERED, "-o", "answer.npz")
    assert (job.returncode, job.stdout) == (1, "")
    assert get_messages(job) == ["epra: rank 1: out of memory"]
    assert not (tmp_path / "answer.npz").exists()


MODEL = """Minimize
 obj: x
Subject To
 cap: x + y + z <= 2
 need: x + y >= {}
 spare: x - z <= 7
General
 z
End
"""


@pytest.mark.parametrize("need", [2, 3])
def test_model_file_result_matches_the_serial_result(mpiexec, tmp_path, capsys, need):
    (tmp_path / "a.lp").write_text(MODEL.format(need))
    job = mpiexec(3, "-m", "epra", "lp", "a.lp", "--distributed", "--json")
    assert (job.returncode, job.stderr, main(["lp", str(tmp_path / "a.lp"), "--json"])) == (
        0,
        "",
        0,
    )
    distributed, serial = json.loads(job.stdout), json.loads(capsys.readouterr().out)
    assert distributed.keys() == serial.keys()
    for key in ("feasible", "message", "implicit_equalities", "irreducible", "integer_feasible"):
        assert distributed[key] == serial[key]
    assert list(distributed["x"] or []) == list(serial["x"] or [])
    text = mpiexec(2, "-m", "epra", "lp", "a.lp", "--distributed").stdout
    assert text.count("The model has 3 constraints, 3 variables.") == 1
    assert "need" in text


@pytest.mark.parametrize(
    ("arguments", "cause"), [(["a.lp", "--repair"], "--repair needs"), (["b.lp"], "b.lp")]
)
def test_lp_input_error_is_reported_once(mpiexec, tmp_path, arguments, cause):
    (tmp_path / "a.lp").write_text(MODEL.format(2))
    job = mpiexec(2, "-m", "epra", "lp", *arguments, "--distributed")
    assert job.returncode == 2
    assert [cause in message for message in get_messages(job)] == [True]


def test_petsc_options_are_separated_from_epra_options():
    words = "solve -ksp_view -o a_b.npz -options_file f A.mtx -mat_mumps_cntl_1 -1e-3 --json"
    assert tuple(map(" ".join, split_options(words.split()))) == (
        "solve -o a_b.npz A.mtx --json",
        "-ksp_view -options_file f -mat_mumps_cntl_1 -1e-3",
    )


def test_serial_solve_imports_neither_mpi_nor_petsc(tmp_path):
    program = (
        "import epra, sys; epra.solve([[1, -1]], checkpoint='state');"
        "sys.exit(any(name.startswith(('mpi4py', 'petsc4py')) for name in sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == 0


def test_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    assert main(["solve", "A.mtx", "--distributed"]) == 2
    assert "'mpi' extra" in capsys.readouterr().err
