from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import epra
from epra.monitor import Monitor
from epra.presolve import decomposition
from epra.presolve.reductions import PresolvedProblem
from epra.validation import as_matrix


def make_tall_problem(seed, rows=60, variables=9):
    """Return V v + c z = 0, where some rows have no slack z and some are tight for every v."""
    rng = np.random.default_rng(seed)
    V = rng.integers(-9, 10, (rows, variables)).astype(float)
    V[:, 1:3], V[:, 4:6] = abs(V[:, 1:3]) + 1, -abs(V[:, 4:6]) - 1
    if seed % 3:
        interior_point = rng.integers(1, 4, variables) * (np.arange(variables) > seed % 2)
        V[:, -1] -= V @ interior_point / interior_point[-1] + (np.arange(rows) > 6)
        V[0] = -V[1:4].sum(axis=0) + (interior_point == 0)
    slacks = np.diag(rng.choice([1, 0.5, 3], rows))[:, np.arange(rows) != 5]
    A = np.c_[V, slacks] * rng.choice([-1, 1], (rows, 1))
    return A, np.arange(A.shape[1]) == 3


@pytest.mark.parametrize("seed", range(24))
def test_dual_certificate_maps_to_primal_certificate(
    solve_and_check, find_support_by_lp, monkeypatch, seed
):
    parameters = replace(decomposition.PARAMETERS, min_dual_nonzeros=0)
    monkeypatch.setattr(decomposition, "PARAMETERS", parameters)
    A, free = make_tall_problem(seed)
    (block,) = PresolvedProblem(as_matrix(A), free, Monitor()).blocks
    assert block.A.shape[0] <= 9
    result = solve_and_check(A, np.flatnonzero(free))
    assert result.B.tolist() == find_support_by_lp(A, free)
    assert not any("again" in note for note in result.stats.rungs)


def test_bound_rows_do_not_trigger_dualization():
    rng = np.random.default_rng(0)
    V, identity = rng.normal(size=(30, 1000)), sp.eye_array(1000)
    A = sp.block_array([[V, None, None], [identity, identity, -np.ones((1000, 1))]])
    A = sp.vstack([A, sp.hstack([identity, sp.csr_array((1000, 1000)), -np.full((1000, 1), 0.5)])])
    A = sp.hstack([A, sp.vstack([sp.csr_array((1030, 1000)), -identity])])
    (block,) = PresolvedProblem(as_matrix(A), np.zeros(A.shape[1], bool), Monitor()).blocks
    assert block.A.shape[0] > 1000


def test_dualized_solve_resumes_from_checkpoint(tmp_path):
    A, free = make_tall_problem(1, rows=2500, variables=12)
    options = {"free": np.flatnonzero(free), "checkpoint": tmp_path / "state"}
    assert epra.solve(A, max_rounds=2, **options).status != "solved"
    resumed = epra.solve(A, **options)
    assert resumed.status == "solved"
    assert resumed.stats.resumed_rounds == 2
    assert resumed.B.tolist() == epra.solve(A, options["free"], presolve=False).B.tolist()
