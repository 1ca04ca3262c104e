"""The verdict alone is the verdict of the full answer, and comes with less work."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

import epra
from epra.applications.linear.heuristics import DualFixing
from epra.applications.linear.verification import check_point
from epra.linear_system import LinearSystem

INF = np.inf


def decide_system(A, bounds, **options):
    m = A.shape[0]
    rows, variables = LinearConstraint(A, *bounds[:m].T), Bounds(*bounds[m:].T)
    return epra.feasible(rows, variables, **{"verdict_only": True, **options})


def make_random_system(seed, m, n, density):
    """Around a point on its boundary. With an odd seed, some rows are then moved."""
    random = np.random.default_rng(seed)
    A = random.integers(-4, 5, (m, n)) * (random.random((m, n)) < density) / 10
    x = random.integers(-3, 4, n)
    widths = random.choice([0, 1, 1e12, INF, INF], (m + n, 2))
    bounds = np.r_[A @ x, x][:, None] + widths * [-1, 1]
    bounds[: m // 4] += seed % 2 * random.choice([-2, 2], (m // 4, 1))
    return A, bounds


def assert_valid_proof(answer, A, bounds):
    M = sp.vstack([sp.csr_array(A), sp.eye_array(A.shape[1])])
    if answer.feasible:
        values, noise = M @ answer.x, 1e-9 * (abs(M) @ abs(answer.x))
        assert (bounds[:, 0] <= values + noise).all() and (values - noise <= bounds[:, 1]).all()
        return
    weights = np.r_[answer.row_multipliers, answer.variable_multipliers]
    assert (weights >= 0).all() and (weights * np.where(weights, bounds, 0) * [1, -1]).sum() > 0
    assert (abs(M.T @ (weights @ [1, -1])) <= 1e-9 * (abs(M.T) @ weights.sum(axis=1))).all()


@pytest.mark.parametrize("shape", [(12, 4, 0.6), (70, 60, 0.04)], ids=["tiny", "sparse"])
def test_status_matches_the_full_answer_and_mostly_needs_no_iteration(shape):
    answers = []
    for seed in range(24):
        A, bounds = make_random_system(seed, *shape)
        answers.append(answer := decide_system(A, bounds))
        assert answer.feasible is decide_system(A, bounds, verdict_only=False).feasible
        assert_valid_proof(answer, A, bounds)
    assert {answer.feasible for answer in answers} == {True, False}
    assert sum(answer.stats.rounds == 0 for answer in answers) >= 16


@pytest.mark.parametrize("unused_count", [0, 60], ids=["tiny", "sparse"])
@pytest.mark.parametrize(
    ("totals", "limits", "options", "expected"),
    [
        ((1, 1.0001), (0, 1e12), {}, False),
        ((1, 1.0001), (1e12, INF), {"tolerance": 1e-3}, True),
        ((1, 1.0001), (0, 9), {"tolerance": 1e-3}, True),
        ((1000, 1000 + 1e-8), (0, 1001), {}, True),
        ((1000, 1000 + 1e-8), (0, 1001), {"exact": "decimal"}, False),
    ],
)
def test_large_bounds_and_tolerances_match_the_full_answer(
    unused_count, totals, limits, options, expected
):
    A = np.pad([[1.0, -1], [1, -1]], [(0, 0), (0, unused_count)])
    bounds = np.array([*zip(totals, totals, strict=True), *[limits] * (2 + unused_count)])
    answer = decide_system(A, bounds, **options)
    assert answer.feasible is expected and answer.exact == ("exact" in options)


@pytest.mark.parametrize("gap", [0, 1], ids=["feasible", "infeasible"])
def test_system_after_dual_fixing_is_solved_and_restored(gap):
    """Dense equations, which local search cannot satisfy, beside rows that dual fixing removes."""
    random = np.random.default_rng(0)
    core = random.integers(-5, 6, (10, 30))
    core[-1] = core[:-1].sum(axis=0)
    slack = np.eye(10, 1, k=-9)
    covers = random.integers(1, 4, (2000, 30))
    A = np.block([[core, slack, np.zeros((10, 1))], [covers, np.zeros((2000, 1)), covers[:, :1]]])
    totals = core @ random.integers(1, 9, 30) + slack[:, 0] * (1 + gap)
    variables = [*[(-INF, INF)] * 30, (0, 1.5), (0, INF)]
    bounds = np.array([*zip(totals, totals, strict=True), *[(500, INF)] * 2000, *variables])
    answer = decide_system(A, bounds)
    assert answer.feasible is (gap == 0) and answer.stats.rounds > 0
    assert_valid_proof(answer, A, bounds)
    assert decide_system(A, bounds, time_limit=0).status == "time_limit"


def test_eliminated_variables_are_restored_with_minimal_values():
    """Once x2 has served both its rows, x1 is in one row only, and then so is x0."""
    A = sp.csr_array([[1.0, -1, 0], [0, -2, 1], [-1, 0, 1]])
    bounds = np.array([(-3, -3), (0, INF), (1, INF), (1, 5), (0, 9), (0, 1e15)])
    system = LinearSystem(A, bounds, list("abcxyz"))
    absorption = DualFixing(system, system.by_row.transpose())
    assert absorption.reduced_system.A.shape == (0, 0)
    x = absorption.restore_point(np.empty(0))
    assert x.tolist() == [1, 4, 8] and check_point(system, x).ok


def test_heuristics_are_off_without_presolve():
    answer = decide_system(*make_random_system(0, 12, 4, 0.6), presolve=False)
    assert answer.feasible and answer.stats.rounds > 0 and answer.implicit_equalities is None


def test_point_is_checked_against_every_bound():
    system = LinearSystem(
        sp.csr_array([[1.0, 1]]), np.array([(2, 2), (0, 1), (0, 5)], float), "axy"
    )
    passes = [check_point(system, np.array(x, float)).ok for x in ([1, 1], [0, 2], [1, 2], [2, 0])]
    assert passes == [True, True, False, False]
    assert not check_point(system, np.array([np.nan, 1])).ok
