from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from epra.monitor import Monitor, Termination
from epra.validation import as_matrix
from epra.verification import rank
from epra.verification.rank import PRIME, EliminationLimitError, ExactRank


def compute_rational_rank(A):
    rows, pivot_count = [[Fraction(float(v)) for v in row] for row in A], 0
    while rows:
        pivot_row = rows.pop()
        if (j := next((j for j, v in enumerate(pivot_row) if v), None)) is not None:
            pivot_count += 1
            rows = [
                [v - row[j] / pivot_row[j] * p for v, p in zip(row, pivot_row, strict=True)]
                for row in rows
            ]
    return pivot_count


@pytest.mark.parametrize("seed", range(40))
def test_rank_pivots_and_kernel_match_rational_arithmetic(seed):
    random = np.random.default_rng(seed)
    m, k, n = random.integers(1, 13, 3)
    left, right = (
        random.integers(-3, 4, shape) * (random.random(shape) < 0.35) for shape in ((m, k), (k, n))
    )
    A = left @ right / 8
    elimination = ExactRank(as_matrix(A))
    assert (
        elimination.rank
        == compute_rational_rank(A)
        == compute_rational_rank(A[np.ix_(elimination.rows, elimination.columns)])
    )
    is_redundant = [
        compute_rational_rank(np.delete(A, j, axis=1)) == elimination.rank for j in range(n)
    ]
    assert elimination.kernel_support.tolist() == is_redundant


def test_kernel_vector_is_exact_despite_fill():
    random = np.random.default_rng(0)
    A = sp.random_array((600, 700), density=0.01, rng=random).ceil().tocsr()
    A = sp.vstack([A, A[:50] + 3 * A[50:100]])
    elimination = ExactRank(as_matrix(A))
    assert elimination.rank == np.linalg.matrix_rank(A.toarray())
    products = A.toarray().astype(int).astype(object) @ elimination.sample_kernel_vector(3).astype(
        object
    )
    assert not (products % PRIME).any()
    assert np.array_equal(elimination.columns, ExactRank(as_matrix(A)).columns)


@pytest.mark.parametrize("power", ["e0", "e-300", "e23", "e300"])
def test_decimal_mode_uses_shortest_representation(power):
    row = [float(digits + power) for digits in ("0.1", "0.25", "0.35")]
    A = as_matrix([[1, 0, 1], [0, 1, 1], row])
    assert ExactRank(A, "decimal").rank == 2
    assert ExactRank(A, "binary").rank == compute_rational_rank(A.to_scipy().toarray())


def test_large_power_of_two_keeps_full_rank():
    assert ExactRank(as_matrix([[1, 1], [1, 2.0**61]])).rank == 2


def test_dense_row_and_column_cost_linear_work():
    n = 20_000
    chain = sp.eye_array(n, n + 1) - sp.eye_array(n, n + 1, k=1)
    A = sp.block_array([[chain, np.ones((n, 1))], [np.ones((1, n + 1)), None]])
    elimination = ExactRank(as_matrix(A))
    assert elimination.rank == n + 1
    assert elimination.work < 100 * n


def test_empty_matrices_have_rank_zero():
    for shape in ((0, 3), (3, 0), (2, 2)):
        elimination = ExactRank(as_matrix(sp.csr_array(shape)))
        assert (elimination.rank, elimination.nullity) == (0, shape[1])
        assert elimination.kernel_support.all()


def test_elimination_stops_at_time_work_and_memory_limits(monkeypatch):
    A = as_matrix(np.random.default_rng(0).random((60, 60)))
    monkeypatch.setattr(rank, "MAX_WORK_PER_CALL", 1000)
    assert ExactRank(A).rank == 60
    with pytest.raises(Termination):
        ExactRank(A, monitor=Monitor(0))
    with pytest.raises(EliminationLimitError, match="work"):
        ExactRank(A, max_work=5000)
    monkeypatch.setattr(rank, "fits_in_memory", lambda size: False)
    with pytest.raises(EliminationLimitError, match="memory"):
        ExactRank(A)


def test_random_primes_are_prime_and_distinct():
    primes = {rank.draw_random_prime() for _ in range(20)}
    assert len(primes) == 20
    assert all(2**60 < p < 2**61 and pow(101, p - 1, p) == 1 for p in primes)
    sieved = [k for k in range(25, 3000, 2) if all(k % d for d in range(3, k))]
    assert [k for k in range(25, 3000, 2) if rank._is_prime(k)] == sieved
    assert not rank._is_prime(341550071728321)  # it passes for every witness up to 19


@pytest.mark.parametrize("density", [0.03, 1])
def test_basis_is_well_conditioned_without_nearly_dependent_rows(density):
    random = np.random.default_rng(0)
    A = sp.random_array((80, 200), density=density, rng=random).toarray() + np.eye(80, 200)
    A = np.c_[A / np.linalg.norm(A, axis=1, keepdims=True), 1e-9 * np.eye(80)]
    A = np.r_[A, A[:5] - A[5:10] + 1e-10 * np.eye(5, 280)]
    basis = rank.NumericalBasis(as_matrix(A), 1e-6, Monitor())
    assert basis.rank == 80
    assert np.linalg.cond(A[np.ix_(basis.rows, basis.columns)]) < 1e5
    assert ExactRank(as_matrix(A[basis.rows])).find_rows_outside_span(as_matrix(A)).sum() == 5
