import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import epra
from epra.settings import Settings
from epra.solver.context import Context
from epra.solver.minimal_support import (
    find_min_cost_point,
    find_minimal_multipliers,
    find_minimal_point,
    search,
)
from epra.solver.minimal_support.cone import WeightedCone
from epra.solver.minimal_support.search import purify_to_vertex
from epra.validation import as_matrix


def make_context(**options):
    return Context(Settings(**options))


def make_random_cone(seed, m=12, n=40):
    """Return a degenerate matrix, a badly scaled copy, and its free and required columns."""
    random = np.random.default_rng(seed)
    A = random.integers(-2, 3, (m, n)) * (random.random((m, n)) < 0.25)
    A[:, -1] = -A[:, :-1] @ random.integers(0, 2, n - 1)
    free = (random.random(n) < 0.15) & (np.arange(n) < n - 3)
    scales = 10.0 ** random.integers(-3, 4, m)[:, None] * 2.0 ** random.integers(-6, 7, n)
    return A, sp.csr_array(A * scales), free, np.arange(n) == n - 1


def has_point(A, free, required, allowed):
    lower = np.where(required, 1.0, np.where(free & allowed, -np.inf, 0.0))
    bounds = np.c_[lower, np.where(allowed | required, np.inf, 0.0)]
    return linprog(np.zeros(len(free)), A_eq=A, b_eq=np.zeros(len(A)), bounds=bounds).status == 0


def assert_minimal(A, free, required, costs, x):
    allowed = (x != 0) | (costs == 0)
    assert has_point(A, free, required, allowed)
    for j in np.flatnonzero((x != 0) & (costs > 0) & ~required):
        assert not has_point(A, free, required, allowed & (np.arange(len(x)) != j))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("uncounted", ["none", "free", "signed"])
def test_minimal_point_has_no_redundant_column(seed, uncounted):
    unscaled, A, free, required = make_random_cone(seed)
    is_uncounted = {"none": required, "free": free, "signed": np.arange(len(free)) % 4 == 0}[
        uncounted
    ]
    costs = 1.0 * ~is_uncounted
    result = find_minimal_point(make_context(), A, free, required, costs)
    x = result.vector
    assert result.status == "solved" and result.is_minimal
    assert x[-1] > 0 and (x[~free] >= 0).all()
    assert (np.abs(A @ x) <= 1e-9 * (abs(A) @ np.abs(x))).all()
    assert_minimal(unscaled, free, required, costs, x)
    assert np.array_equal(x, find_minimal_point(make_context(), A, free, required, costs).vector)


@pytest.mark.parametrize("seed", range(4))
def test_require_all_makes_required_columns_positive(seed):
    unscaled, A, free, _ = make_random_cone(seed)
    required = np.isin(np.arange(len(free)), epra.solve(A, free).B[-3:])
    result = find_minimal_point(
        make_context(), A, free, required, 1.0 * ~required, require_all=True
    )
    assert result.is_minimal and (result.vector[required] > 0).all()
    assert_minimal(unscaled, free, required, 1.0 * ~required, result.vector)


def test_shortest_cycle_is_found_among_largest_terms(monkeypatch):
    monkeypatch.setattr(search, "PARAMETERS", search.SupportSearchParameters(max_small_nonzeros=0))
    n = 300
    tails, heads = np.r_[0:n, 2], np.r_[1:n, 0, 0]  # a ring, and a chord that closes a triangle
    A = sp.eye_array(n, format="csc")[:, heads] - sp.eye_array(n, format="csc")[:, tails]
    result = find_minimal_point(
        make_context(), A, np.zeros(n + 1, bool), np.arange(n + 1) == 0, np.ones(n + 1)
    )
    assert np.flatnonzero(result.vector).tolist() == [0, 1, n] and result.is_minimal


def test_empty_cone_returns_no_vector():
    A, free, required = sp.csr_array([[1.0, 1.0]]), np.zeros(2, bool), np.array([True, False])
    for find in (find_minimal_point, find_min_cost_point):
        result = find(make_context(), A, free, required, np.ones(2))
        assert (result.status, result.vector) == ("solved", None)


def test_time_limit_returns_start():
    _, A, free, required = make_random_cone(0)
    start = epra.solve(A, free).x
    result = find_minimal_point(
        make_context(time_limit=0), A, free, required, np.ones(len(free)), start=start
    )
    assert (result.status, result.is_minimal) == ("time_limit", False)
    assert np.array_equal(result.vector, start)


def test_minimal_multipliers_use_only_forcing_rows():
    # x0 = x1 = x2 = -x3 forces x0 to 0, and the last two rows are unrelated.
    rows = [[1, -1, 0, 0, 0, 0], [0, 1, -1, 0, 0, 0], [0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 1, 1]]
    A = sp.csr_array(np.array([*rows, [0, 0, 0, 0, 1, 2]], float))
    free, required = np.isin(np.arange(6), [1, 2]), np.arange(6) == 0
    result = epra.solve(A, free)
    for start in (None, (result.y, result.s)):
        result = find_minimal_multipliers(
            make_context(), A, free, required, np.ones(5), np.ones(6), start=start
        )
        assert result.is_minimal
        assert np.flatnonzero(result.vector).tolist() == [0, 1, 2]
        assert np.flatnonzero(result.s).tolist() == [0, 3]
        assert np.allclose(result.vector @ A, result.s)


@pytest.mark.parametrize("seed", range(12))
def test_min_cost_matches_linprog(seed):
    _, A, free, required = make_random_cone(seed)
    costs = np.random.default_rng(seed).integers(0, 3, len(free)) * ~free * 1.0
    result = find_min_cost_point(make_context(), A, free, required, costs)
    bounds = np.c_[np.where(free, -np.inf, required), np.where(required, 1, np.inf)]
    min_cost = linprog(costs, A_eq=A, b_eq=np.zeros(A.shape[0]), bounds=bounds).fun
    assert result.status == "solved"
    assert costs @ result.vector / result.vector[-1] == pytest.approx(min_cost, rel=1e-7, abs=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_purification_ends_at_extreme_ray(seed):
    _, A, free, required = make_random_cone(seed, m=30, n=120)
    cone = WeightedCone(sp.csc_array(A), free, required, 1.0 * ~required)
    start = epra.solve(A, free).x
    x = purify_to_vertex(cone, start, cone.costs, make_context())
    used = x != 0
    assert cone.contains(x) and not used[start == 0].any()
    terms = A.toarray()[:, used] * x[used]
    sizes = np.abs(terms).max(axis=1, keepdims=True)
    assert np.linalg.matrix_rank(terms / np.where(sizes, sizes, 1), 1e-10) == used.sum() - 1


def test_dense_column_causes_no_fill_in_purification(monkeypatch):
    rows, copy_count = 2000, 16
    ring = sp.eye_array(rows) + sp.eye_array(rows, k=1)
    parts = sp.hstack([ring] * copy_count, format="csc")
    x = np.random.default_rng(0).uniform(1, 2, parts.shape[1])
    A = sp.hstack([parts, sp.csc_array(-(parts @ x)[:, None])], format="csc")
    required = np.arange(A.shape[1]) == A.shape[1] - 1
    cone = WeightedCone(A, np.zeros_like(required), required, 1.0 * ~required)
    parameters = search.SupportSearchParameters(max_purification_work=60 * A.nnz)
    monkeypatch.setattr(search, "PARAMETERS", parameters)
    ray = purify_to_vertex(cone, np.append(x, 1.0), cone.costs, Context(Settings()))
    assert cone.contains(ray) and np.count_nonzero(ray) <= rows + 1


def test_small_entries_are_residue_only_beside_rounding_error():
    A = as_matrix([[1.0, -1.0, 1.0, -1.0]])
    assert not search._find_rounding_residue(A, np.array([1, 1, 1e-12, 1e-12])).any()
    assert search._find_rounding_residue(A, np.array([1, 1, 1e-12, 1e-17])).tolist() == [0, 0, 1, 1]


def test_entry_below_row_error_is_residue():
    A = as_matrix([[1.0, -1.0, 1.0]])
    assert search._find_rounding_residue(A, np.array([1, 1, 1e-10])).tolist() == [0, 0, 1]
