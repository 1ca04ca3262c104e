import numpy as np
import pytest
import scipy.sparse as sp

import epra
from epra import instances
from epra.monitor import Monitor
from epra.presolve.reductions import PresolvedProblem
from epra.sparse import Csr, SparseMatrix
from epra.validation import as_matrix

# No rule applies to this matrix: each row has two entries of each sign.
CORE = np.array([[1, 2, -1, -3, 1], [2, -1, 3, -2, -5]])


def compute_blocks(A, free=()):
    mask = np.isin(np.arange(np.shape(A)[1]), free)
    return PresolvedProblem(as_matrix(A), mask, Monitor()).blocks


def solve_by_presolve(proved, A, free=None):
    result = proved(A, free)
    assert result.stats.rounds == result.stats.projections == 0
    return result


def append_rows(*rows, columns=0):
    return np.vstack([np.pad(CORE, [(0, 0), (0, columns)]), *rows])


@pytest.mark.parametrize(
    ("A", "free"),
    [
        pytest.param(append_rows([0] * 6, columns=1), [], id="zero row and column"),
        pytest.param(append_rows(-0.1 * CORE[0]), [], id="duplicate row"),
        pytest.param(np.c_[CORE, 0.3 * CORE[:, 2]], [], id="duplicate column"),
        pytest.param(np.c_[append_rows([0] * 5), [1, 7, 2]], [], id="singleton row"),
        pytest.param(np.c_[append_rows([0] * 5), [1, 7, 2]], [5], id="free singleton row"),
        pytest.param(np.c_[append_rows([0] * 5), [1, 7, -2], [-4, 1, -1]], [], id="one sign"),
        pytest.param(append_rows([0, 2, 0, 0, 0, -3], columns=1), [], id="doubleton row"),
        pytest.param(append_rows([1, 2, 0, 1, 0, -3], columns=1), [], id="singleton column"),
        pytest.param(append_rows([1, -2, 1, -1, 0, 3], columns=1), [5], id="free column"),
    ],
)
def test_each_rule_leaves_core_and_postsolves_certificate(
    solve_and_check, find_support_by_lp, A, free
):
    assert [block.A.shape for block in compute_blocks(A, free)] == [CORE.shape]
    result = solve_and_check(A, free)
    assert result.B.tolist() == find_support_by_lp(A, np.isin(np.arange(A.shape[1]), free))
    assert not any("again" in note for note in result.stats.rungs)


def test_opposite_columns_are_both_in_b(solve_and_check):
    result = solve_by_presolve(solve_and_check, [[1, -2, 1, -1], [3, -6, 2, -2]])
    assert result.B.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("link", [-1.0, -0.5, 3.0])
def test_long_forced_chain_keeps_dual_margin(solve_and_check, link):
    n = 100_000
    result = solve_by_presolve(
        solve_and_check, sp.diags_array([1.0, link], offsets=[0, -1], shape=(n, n))
    )
    assert len(result.N) == n
    assert result.certificate.dual_margin > 1e-7 and np.abs(result.y).max() < 1e12


def test_duplicate_columns_split_x_evenly(solve_and_check):
    result = solve_by_presolve(solve_and_check, np.r_[np.ones(50_000), -1][None])
    assert result.certificate.primal_margin > 1e-6


def test_growing_chain_stays_in_double_range(solve_and_check):
    result = solve_and_check(sp.diags_array([1.0, -10.0], offsets=[0, -1], shape=(400, 400)))
    assert len(result.N) == 400


def test_inexact_cancellation_is_left_to_method(solve_and_check):
    assert len(solve_and_check([[1, -1], [1, -1 - 1e-6]]).N) == 2


def test_decimal_cancellation_is_detected(solve_and_check):
    assert len(solve_by_presolve(solve_and_check, [[0.1, -0.3], [0.7, -2.1]]).B) == 2


def test_independent_blocks_are_solved_separately(solve_and_check):
    parts = [instances.staircase(6000, seed=seed) for seed in range(2)]
    A = sp.block_diag([part.A for part in parts], format="csr")
    assert len(compute_blocks(A)) >= 2
    in_b = np.concatenate([part.in_b for part in parts])
    assert np.array_equal(solve_and_check(A).B, np.flatnonzero(in_b))


def test_presolve_can_be_disabled():
    stats = epra.solve([[1, 1]], presolve=False).stats
    assert stats.presolved_columns == 0 and stats.rounds > 0


def test_irreducible_matrix_is_not_copied():
    A = as_matrix(np.random.default_rng(0).standard_normal((20, 2000)))
    (block,) = PresolvedProblem(A, np.zeros(2000, bool), Monitor()).blocks
    assert block.A is A


@pytest.mark.parametrize("seed", range(20))
def test_reduced_rows_and_columns_are_consistent(solve_and_check, find_support_by_lp, seed):
    rng = np.random.default_rng(seed)
    A = rng.choice([-2, -1, 1, 3], (40, 70)) * (rng.random((40, 70)) < 0.05)
    A[0], A[:, 0] = rng.choice([-1, 1], 70), rng.choice([-1, 1], 40)
    for block in compute_blocks(A, [1, 2]):
        assert (block.A.to_scipy() != block.A.T.to_scipy().T).nnz == 0
    assert solve_and_check(A, [1, 2]).B.tolist() == find_support_by_lp(
        A, np.isin(np.arange(70), [1, 2])
    )


def test_long_row_is_eliminated_after_losing_most_entries(solve_and_check):
    A = np.zeros((4, 206))
    A[:2, :5], A[2, 6:] = CORE, 1
    A[3, [0, 5]], A[3, 6:] = [1, -1], np.arange(200) - 99.5
    assert [block.A.shape for block in compute_blocks(A)] == [CORE.shape]
    assert set(solve_and_check(A).N) >= set(range(6, 206))


def test_unsorted_indices_give_same_reduction():
    A = as_matrix(instances.web(3000).A)
    csr = A.to_scipy()
    order = np.lexsort((-csr.indices, csr.tocoo().row))
    rows = Csr(csr.indptr, csr.indices[order], csr.data[order], A.shape[1])
    free = np.zeros(A.shape[1], bool)
    reduced = [PresolvedProblem(M, free, Monitor()).blocks[0].A for M in (A, SparseMatrix(rows))]
    assert (reduced[0].to_scipy() != reduced[1].to_scipy()).nnz == 0


def build_box_cone(A, b, upper):
    """Return the cone A x = b t and x + z = upper t, with the columns x, z and t."""
    A, identity = np.asarray(A, float), np.eye(len(upper))
    return np.block([[A, 0 * A, -np.c_[b]], [identity, identity, -np.c_[upper]]])


def count_presolved_rows(A):
    blocks = PresolvedProblem(as_matrix(A), np.zeros(A.shape[1], bool), Monitor()).blocks
    return sum(block.A.shape[0] for block in blocks)


ROWS = np.array([[1, 1, 1, 1, 1, 1], [1, -2, 3, -4, 5, -7], [3, 5, -1, -7, -2, 4]])


@pytest.mark.parametrize(("upper", "row_count"), [(1, 2), (2.5, 2), (0.9, 9)])
def test_convexity_row_implies_upper_bounds_of_at_least_one(solve_and_check, upper, row_count):
    A = build_box_cone(ROWS, [1, 0, 0], np.full(6, upper))
    assert count_presolved_rows(A) == row_count
    assert not len(solve_and_check(A).N)


def test_implied_bounds_tolerate_decimal_rounding():
    assert (
        count_presolved_rows(build_box_cone(ROWS * [[0.1], [1], [1]], [0.3, 0, 0], np.full(6, 3)))
        == 2
    )


def test_minority_of_implied_bounds_is_kept():
    assert count_presolved_rows(build_box_cone(ROWS, [1, 0, 0], [1, 1, 1, 0.9, 0.9, 0.9])) == 9


@pytest.mark.parametrize("seed", range(90))
def test_implied_bounds_postsolve_interior_vertex_and_infeasible_cases(
    solve_and_check, find_support_by_lp, seed
):
    rng = np.random.default_rng(seed)
    groups, size = rng.integers(2, 5), rng.integers(3, 6)
    n = groups * size
    choices = np.kron(np.eye(groups), np.ones(size))
    links = rng.choice([-1, 1, 1, 2], (2, n)) * (rng.random((2, n)) < 0.3)
    rows = np.vstack([choices, links, rng.integers(-4, 5, (groups + 1, n))])
    vertex = np.eye(size)[rng.integers(size, size=groups)].ravel()
    b = rows @ (np.full(n, 1 / size) if seed % 3 == 0 else vertex)
    b[-1] += 7 * (seed % 3 == 2)
    A = build_box_cone(rows, b, rng.choice([1, 1, 1, 2], n))
    A = A * rng.choice([-1, 1, 3, 0.1], (len(A), 1)) * rng.choice([1, 0.7, 5], A.shape[1])
    assert count_presolved_rows(A) < len(A) - size
    result = solve_and_check(A)
    assert result.B.tolist() == find_support_by_lp(A, np.zeros(A.shape[1], bool))
    assert not any("again" in note for note in result.stats.rungs)


def build_production_cone(seed, spare=0.0, unit=0.125, count=6, items=12):
    """Return a multi-period production cone, whose two capacities are saturated up to `spare`."""
    rng = np.random.default_rng(seed)
    uses = (
        np.triu(rng.integers(1, 4, (items, items)) * (rng.random((items, items)) < 0.4), 1) * unit
    )
    times = rng.integers(1, 5, items) * (np.arange(items) % 2 == np.c_[0:2])
    period_identity, identity = np.eye(count), np.eye(items)
    production = np.vstack(
        [np.kron(period_identity, identity - uses), np.kron(period_identity, times)]
    )
    inventory = np.kron(np.eye(count, k=-1) - period_identity, identity)
    others = np.block(
        [
            [inventory, np.zeros((count * items, 2 * count))],
            [np.zeros((2 * count, count * items)), np.eye(2 * count)],
        ]
    )
    b = production @ rng.integers(0, 5, count * items)
    b[count * items :] += spare
    return np.c_[production, others, -b]


def count_presolved_columns(A):
    blocks = PresolvedProblem(as_matrix(A), np.zeros(A.shape[1], bool), Monitor()).blocks
    return sum(block.A.shape[1] for block in blocks)


@pytest.mark.parametrize("seed", range(10))
def test_saturated_capacities_force_zero_inventory(solve_and_check, seed):
    A = build_production_cone(seed, count=40)
    assert count_presolved_columns(A) < A.shape[1] / 10
    assert set(range(40 * 12, 2 * 40 * 12)) <= set(solve_and_check(A).N)


def test_tiny_spare_capacity_is_not_rounded_to_zero(solve_and_check, find_support_by_lp):
    expected = find_support_by_lp(build_production_cone(0, spare=1), np.zeros(157, bool))
    assert solve_and_check(build_production_cone(0, spare=2.0**-20)).B.tolist() == expected


@pytest.mark.parametrize("seed", range(60))
def test_lower_bound_rule_agrees_with_lp(solve_and_check, find_support_by_lp, seed):
    rng = np.random.default_rng(seed)
    spare = rng.choice([0, 0, 0, 2, -(seed % 4 == 0)], 12)
    A = build_production_cone(seed, spare, unit=(0.125, 0.1, 1)[seed % 3], items=7)
    A = A * rng.choice([-1, 1, 3], (len(A), 1)) * rng.choice([1, 0.5, 5], A.shape[1])
    result = solve_and_check(A)
    assert result.B.tolist() == find_support_by_lp(A, np.zeros(A.shape[1], bool))
    assert not any("again" in note for note in result.stats.rungs)


LIMITED = np.array([[3, -1, 4, -1, 5], [-9, 2, 6, -5, 3], [5, 8, -9, -7, 9]])


def compute_block_shapes(A, is_last_free=False):
    free = (np.arange(A.shape[1]) == A.shape[1] - 1) & is_last_free
    return [block.A.shape for block in PresolvedProblem(as_matrix(A), free, Monitor()).blocks]


def build_with_last_column(column):
    return np.block([[CORE, np.zeros((2, 4))], [LIMITED, np.eye(3), np.c_[column]]])


@pytest.mark.parametrize(("column", "is_free"), [([-1, -2, -7], False), ([1, 2, 7], True)])
def test_dual_fixing_removes_column_with_its_rows(solve_and_check, column, is_free):
    A = build_with_last_column(column)
    assert compute_block_shapes(A, is_free) == [CORE.shape]
    assert not len(solve_and_check(A, [8] if is_free else None).N)


@pytest.mark.parametrize("column", [[-1, 2, -7], [1, 2, 7]])
def test_dual_fixing_keeps_locked_column(column):
    assert compute_block_shapes(build_with_last_column(column)) == [(5, 9)]


def test_dual_fixing_chain_keeps_margins(solve_and_check):
    n = 50_000
    means = [[0.5, 0.25, 0.25, -1], [0.25, 0.125, 0.625, -1], [0.75, 0.125, 0.125, -1]]
    stencils = [sp.diags_array(mean, offsets=range(4), shape=(n, n + 3)) for mean in means]
    result = solve_and_check(sp.hstack([sp.vstack(stencils), sp.eye_array(3 * n)]))
    assert not len(result.N)
    assert result.stats.rounds == 0


@pytest.mark.parametrize("seed", range(60))
def test_dual_fixing_agrees_with_lp(solve_and_check, find_support_by_lp, seed):
    rng = np.random.default_rng(seed)
    V = rng.integers(-4, 5, (14, 10)) * (rng.random((14, 10)) < 0.45)
    V[:3, :2], V[3:, :2] = 0, -abs(V[3:, :2]) * (rng.random((11, 2)) < 0.6)
    A = np.c_[V, np.eye(14)[:, 3:]] * rng.choice([-1, 1, 0.1, 3], (14, 1))
    free = np.isin(np.arange(A.shape[1]), rng.integers(10, size=seed % 3))
    result = solve_and_check(A, np.flatnonzero(free))
    assert result.B.tolist() == find_support_by_lp(A, free)
    assert not any("again" in note for note in result.stats.rungs)
