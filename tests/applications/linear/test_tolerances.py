"""Tolerances forgive rounded data and nothing else, on every route to a verdict."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

import epra

INF = np.inf


@pytest.fixture(params=[False, True], ids=["full", "verdict_only"])
def verdict_only(request):
    return request.param


def solve_system(A, row_lower, row_upper, lower=-INF, upper=INF, **options):
    rows = LinearConstraint(sp.csr_array(A), row_lower, row_upper)
    return epra.feasible(rows, Bounds(lower, upper), **options)


def add_large_block(A, row_lower, row_upper, size=18_000):
    """Append independent feasible rows, so that the system takes the route of a large one."""
    block = sp.eye_array(size) - sp.eye_array(size, k=1) + sp.eye_array(size, k=5)
    stacked = sp.block_diag([sp.csr_array(A), block])
    return stacked, np.r_[row_lower, np.ones(size)], np.r_[row_upper, np.full(size, INF)]


def make_schedule(release, duration, deadline):
    return [[1, 0], [-1, 1], [0, 1]], [release, duration, -INF], [INF, INF, deadline]


def make_chain(depth, width, unit):
    """Each stage is complete if all tasks of the previous one are. The first stage is complete."""
    previous = sp.kron(sp.eye_array(depth, k=-1), np.ones((width, width)))
    A = sp.eye_array(depth * width) - previous
    row_lower = np.repeat([unit, round((1 - width) * unit, 6)], [width, (depth - 1) * width])
    return A, row_lower, np.repeat([unit, INF], [width, (depth - 1) * width])


@pytest.mark.parametrize("release", [1.7e9, 1.7e9 + 0.25, 1.7e9 + np.pi, 1.7e12, 1.7e15])
@pytest.mark.parametrize(("window", "expected"), [(88, False), (90, True), (92, True)])
def test_timestamps_do_not_move(release, window, expected, verdict_only):
    answer = solve_system(*make_schedule(release, 90, release + window), verdict_only=verdict_only)
    assert answer.feasible is expected
    if expected and not verdict_only:
        assert len(answer.implicit_equalities) == (3 if window == 90 else 0)


@pytest.mark.parametrize(
    ("needs", "budget", "expected"),
    [
        ((4e9 + 1, 3e9), 7e9, False),
        ((4e12 + 2, 3e12 - 1), 7e12, False),
        ((4_000_000_000.01, 3e9), 7e9, False),
        ((4_000_000_000.25, 2_999_999_999.75), 7e9, True),
        ((3 * [333_333_333.4]), 1e9, False),
        ((3 * [666_666_666.7]), 2e9, True),
        ((3 * [0.6666666667]), 2, True),
        ((3 * [0.66666667]), 2, False),
        ((0.1, 0.2), 0.3, True),
        ((0.1 + 0.2, 0.7), 1, True),
    ],
)
def test_a_budget_is_exceeded_only_by_rounding(needs, budget, expected, verdict_only):
    row = np.ones((1, len(needs)))
    assert solve_system(row, -INF, budget, needs, verdict_only=verdict_only).feasible is expected


@pytest.mark.parametrize(
    ("third", "expected"), [(1 / 3, True), (0.3333333333, True), (0.3333, False)]
)
def test_rounded_coefficients_are_forgiven(third, expected, verdict_only):
    A = np.block([[np.eye(3), np.full((3, 1), -third)], [np.ones((1, 3)), 0], [np.zeros(3), 1]])
    b = [0, 0, 0, 600, 600]
    assert solve_system(A, b, b, 0, verdict_only=verdict_only).feasible is expected


@pytest.mark.parametrize("offset", [1e9, 1e12])
@pytest.mark.parametrize(("total", "expected"), [(5, False), (6, True), (7, True)])
@pytest.mark.parametrize("is_large", [False, True], ids=["small", "large"])
def test_offsets_hide_no_conflict_that_propagation_misses(offset, total, expected, is_large):
    """Each pair of three free variables sums to at least 4 beyond its offset, so all to 6."""
    A = [[1, 1, 0], [0, 1, 1], [1, 0, 1], [1, 1, 1]]
    system = A, [*3 * [2 * offset + 4], -INF], [INF, INF, INF, 3 * offset + total]
    answer = solve_system(*(add_large_block(*system) if is_large else system))
    assert answer.feasible is expected
    if expected:
        assert len(answer.implicit_equalities) == (4 if total == 6 else 0)


@pytest.mark.parametrize("unit", [1, 0.1, 2.5])
@pytest.mark.parametrize(("depth", "width"), [(12, 6), (30, 5)])
def test_a_chain_does_not_amplify_the_tolerance(depth, width, unit, verdict_only):
    upper = np.r_[np.full(depth * width - 1, unit), unit / 2]
    answer = solve_system(*make_chain(depth, width, unit), 0, upper, verdict_only=verdict_only)
    assert answer.feasible is False


def test_a_chain_in_a_large_system_is_refuted(verdict_only):
    A, row_lower, row_upper = add_large_block(*make_chain(30, 5, 1))
    upper = np.r_[np.ones(149), 0.5, np.full(A.shape[1] - 150, INF)]
    answer = solve_system(A, row_lower, row_upper, 0, upper, verdict_only=verdict_only)
    assert answer.feasible is False


@pytest.mark.parametrize("unit", [1, 0.1])
@pytest.mark.parametrize(("depth", "width"), [(8, 6), (20, 6), (40, 3)])
def test_a_chain_forces_a_single_point(depth, width, unit):
    answer = solve_system(*make_chain(depth, width, unit), 0, unit)
    assert answer.x == pytest.approx(np.full(depth * width, unit), rel=1e-12)
    assert len(answer.implicit_equalities) == (2 * depth - 1) * width


@pytest.mark.parametrize("size", [3e5, 3e6, 3e7, 3e9])
def test_nearly_dependent_rows_are_not_a_conflict(size, verdict_only):
    A, b = [[size, -size - 1], [1 - size, size]], [1, 0]
    answer = solve_system(A, b, b, 0, verdict_only=verdict_only)
    assert answer.x == pytest.approx([size, size - 1], rel=1e-2)


@pytest.mark.parametrize("size", [3e5, 3e6, 3e7])
def test_nearly_parallel_rows_bound_the_objective(size):
    A = [[size, -size - 1], [1 - size, size]]
    assert solve_system(A, -INF, 2, 0, c=[-1, 0], unbounded=True).unbounded is False


def test_an_exact_answer_keeps_the_implicit_equalities_of_a_narrow_range():
    lower, upper = np.full(2, 3e14), np.full(2, 3e14 + 1)
    answer = solve_system([[1, 1]], -INF, 6e14, lower, upper, exact="decimal")
    assert len(answer.implicit_equalities) == 3
