from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from epra import instances
from epra.methods import interior_point


def set_parameters(monkeypatch, **changes):
    monkeypatch.setattr(interior_point, "PARAMETERS", replace(interior_point.PARAMETERS, **changes))


@pytest.mark.parametrize("projector", ["auto", "cg", "lsqr", "dense"])
def test_method_solves_with_every_projector(solve_and_check, projector):
    problem = instances.panel(400)
    result = solve_and_check(problem.A, problem.free, projector=projector, presolve=False)
    assert np.array_equal(result.B, np.flatnonzero(problem.in_b))
    assert result.stats.rounds < 12


def test_method_restarts_after_inexact_projections(solve_and_check, monkeypatch):
    set_parameters(monkeypatch, iterative_error=30.0)
    problem = instances.streets(2000)
    result = solve_and_check(problem.A, preconditioner="jacobi", presolve=False)
    assert np.array_equal(result.B, np.flatnonzero(problem.in_b))
    assert (np.diff([record.gap for record in result.stats.history]) > 0.5).any()


def test_jacobi_solves_matrix_with_dense_column(solve_and_check):
    M = abs(instances.thin(4000).A)
    A = sp.hstack([M, -(M @ np.ones(M.shape[1]))[:, None]])
    assert not len(solve_and_check(A, preconditioner="jacobi", presolve=False).N)


def test_method_resolves_entries_below_initial_rounding_error(solve_and_check):
    chain = sp.diags_array([1.0, -300.0], offsets=[0, 1], shape=(8, 9))
    result = solve_and_check(chain, presolve=False, balance=False)
    assert len(result.B) == 9 and result.x.max() / result.x.min() > 1e19


def test_method_restarts_when_gap_decreases_without_progress(solve_and_check):
    options = {"projector": "cg", "preconditioner": "jacobi", "balance": False}
    assert solve_and_check(instances.controlled(100, 200).A, **options).stats.rounds < 60


def test_full_steps_take_fewer_iterations_than_damped_fallback(solve_and_check, monkeypatch):
    problem = instances.staircase(3000)
    full = solve_and_check(problem.A, presolve=False)
    set_parameters(monkeypatch, min_full_step_gap=2.0)
    damped = solve_and_check(problem.A, presolve=False)
    assert np.array_equal(full.B, damped.B) and full.stats.rounds < damped.stats.rounds
    assert any("damped steps" in note for note in damped.stats.rungs)


def test_stall_in_full_step_restarts_with_damped_steps(solve_and_check, monkeypatch):
    solve_direction = interior_point.InteriorPointMethod._solve_direction

    def fail_in_full_step(self, *arguments):
        if self._is_full_step:
            raise interior_point.StallError("a projection is not finite")
        return solve_direction(self, *arguments)

    monkeypatch.setattr(interior_point.InteriorPointMethod, "_solve_direction", fail_in_full_step)
    problem = instances.panel(400)
    result = solve_and_check(problem.A, problem.free, presolve=False)
    assert np.array_equal(result.B, np.flatnonzero(problem.in_b))
