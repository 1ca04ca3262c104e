import json
import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import epra
from epra import instances
from epra.solver import checkpoint

A = sp.hstack([instances.planted(200).A] * 2, format="csr")  # presolve merges the duplicate columns


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state"


def read_version(path):
    with np.load(path) as file:
        return json.loads(str(file["epra_checkpoint"]))["version"]


@pytest.mark.parametrize("presolve", [True, False])
def test_resumed_run_matches_uninterrupted_run(path, presolve):
    uninterrupted = epra.solve(A, presolve=presolve, preconditioner="factor")
    options = {"checkpoint": path, "preconditioner": "factor", "presolve": presolve}
    assert epra.solve(A, max_rounds=2, **options).status == "round_limit"
    assert epra.solve(A, max_rounds=1, **options).stats.resumed_rounds == 2
    resumed = epra.solve(A, **options)
    assert (resumed.status, resumed.stats.resumed_rounds) == ("solved", 3)
    assert resumed.stats.rounds == uninterrupted.stats.rounds - 3
    assert np.array_equal(resumed.x, uninterrupted.x)


def test_state_is_saved_in_original_scaling(path):
    scaled = A @ sp.diags_array(2.0 ** np.random.default_rng(0).integers(-6, 6, A.shape[1]))
    rounds = epra.solve(scaled, presolve=False).stats.rounds
    epra.solve(scaled, checkpoint=path, max_rounds=rounds - 2, presolve=False)
    resumed = epra.solve(scaled, checkpoint=path, balance=False)
    assert resumed.status == "solved"
    assert resumed.stats.rounds <= 3


@pytest.mark.parametrize(
    ("method", "problem", "rounds"),
    [("newton", instances.planted(200), 3), ("smooth", instances.streets(60), 1)],
)
def test_format_1_checkpoint_resumes(path, method, problem, rounds):
    shutil.copy(Path(__file__).with_name(f"checkpoint-version-1-{method}.npz"), path)
    resumed = epra.solve(problem.A, method=method, checkpoint=path)
    assert (resumed.status, resumed.stats.resumed_rounds) == ("solved", rounds)
    assert np.array_equal(resumed.B, np.flatnonzero(problem.in_b))


def test_checkpoint_is_written_when_presolve_decides_all_columns(path):
    for _ in range(2):
        result = epra.solve([[1, -1, 0], [0, 0, 1]], checkpoint=path)
        assert (result.status, result.stats.presolved_columns) == ("solved", 3)
    with pytest.raises(epra.InputError, match="another matrix"):
        epra.solve(A, checkpoint=path)


def test_presolved_state_resumes_under_any_settings(path):
    epra.solve(A, checkpoint=path, max_rounds=2)
    assert read_version(path) == 2
    resumed = epra.solve(A, checkpoint=path, presolve=False, balance=False)
    assert (resumed.status, resumed.stats.resumed_rounds) == ("solved", 2)


def test_reordered_state_is_saved_in_format_1(path):
    M = np.random.default_rng(0).standard_normal((110, 220))
    rounds = epra.solve(M).stats.rounds
    epra.solve(M, checkpoint=path, max_rounds=rounds - 1)
    assert read_version(path) == 1
    resumed = epra.solve(M, checkpoint=path)
    assert (resumed.status, resumed.stats.rounds) == ("solved", 1)


def test_completed_blocks_are_not_solved_again(path):
    M = sp.block_diag([instances.thin(8000, seed=seed).A for seed in range(3)], format="csr")
    uninterrupted = epra.solve(M)

    def interrupt(record):
        if record.round == uninterrupted.stats.rounds - 2:
            raise KeyboardInterrupt

    assert epra.solve(M, checkpoint=path, callback=interrupt).status == "interrupted"
    resumed = epra.solve(M, checkpoint=path)
    assert resumed.status == "solved" and resumed.stats.rounds <= 3
    assert np.array_equal(resumed.B, uninterrupted.B)


def test_state_of_different_presolve_is_ignored_with_note(path, monkeypatch):
    epra.solve(A, checkpoint=path, max_rounds=2)
    monkeypatch.setattr(checkpoint, "_hash_blocks", lambda blocks: "other")
    resumed = epra.solve(A, checkpoint=path)
    assert (resumed.status, resumed.stats.resumed_rounds) == ("solved", 0)
    assert "started afresh" in resumed.message


def test_projection_rescaling_resumes(path):
    streets = instances.streets(60)
    options = {"method": "smooth", "checkpoint": path, "presolve": False}
    assert epra.solve(streets.A, max_rounds=1, **options).is_guess
    resumed = epra.solve(streets.A, method="smooth", checkpoint=path)
    assert (resumed.status, resumed.stats.resumed_rounds) == ("solved", 1)
    assert np.array_equal(resumed.B, np.flatnonzero(streets.in_b))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows ends a process on SIGTERM at once")
def test_sigterm_saves_and_stops(path):
    def terminate(record):
        if record.round == 3:
            os.kill(os.getpid(), signal.SIGTERM)

    handler = signal.getsignal(signal.SIGTERM)
    assert epra.solve(A, checkpoint=path, callback=terminate).status == "interrupted"
    assert signal.getsignal(signal.SIGTERM) is handler
    assert epra.solve(A, checkpoint=path).stats.resumed_rounds == 3


def test_exception_preserves_last_save(path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SAVE_INTERVAL_RATIO", 0)
    monkeypatch.setattr(checkpoint, "MIN_SAVE_INTERVAL_SECONDS", 0)
    with pytest.raises(ZeroDivisionError):
        epra.solve(A, checkpoint=path, callback=lambda record: 1 / (record.round - 4))
    assert epra.solve(A, checkpoint=path).stats.resumed_rounds == 3


def test_completed_run_is_repeatable(path):
    path.touch()
    assert [epra.solve(A, checkpoint=path).status for _ in range(4)] == ["solved"] * 4


def perturb_one_entry():
    other = A.copy()
    other.data[7] = np.nextafter(other.data[7], 9)
    return other


@pytest.mark.parametrize(
    ("matrix", "options", "cause"),
    [
        (perturb_one_entry(), {}, "another matrix"),
        (-A, {}, "another matrix"),
        (A[::-1], {}, "another matrix"),
        (A[:, ::-1], {}, "another matrix"),
        (A[:-1], {}, "another matrix"),
        (A, {"free": [0]}, "other free columns"),
        (A, {"method": "smooth"}, "saved by newton"),
    ],
)
def test_checkpoint_of_other_problem_is_rejected_and_kept(path, matrix, options, cause):
    epra.solve(A, checkpoint=path, max_rounds=1)
    saved = path.read_bytes()
    with pytest.raises(epra.InputError, match=cause):
        epra.solve(matrix, checkpoint=path, **options)
    assert path.read_bytes() == saved


@pytest.mark.parametrize("corrupt", [lambda data: data[:-30], lambda _: b"my notes"])
def test_other_file_is_rejected_and_kept(path, corrupt):
    epra.solve(A, checkpoint=path, max_rounds=1)
    path.write_bytes(content := corrupt(path.read_bytes()))
    with pytest.raises(epra.InputError, match="not an epra checkpoint"):
        epra.solve(A, checkpoint=path)
    assert path.read_bytes() == content


def test_write_failure_adds_note(tmp_path, monkeypatch):
    def raise_disk_full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", raise_disk_full)
    result = epra.solve(epra.instances.planted(200).A, checkpoint=tmp_path / "state.npz")
    assert result.status == "solved" and not list(tmp_path.iterdir())
    assert len(result.notes) == 1 and "No space left" in result.summary()
