"""Each kernel against the plain NumPy expression, at a size that is split among threads."""

import os
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from epra import instances
from epra.linalg import krylov
from epra.linalg.cholesky import PRECISIONS, CholeskyFactor, SymbolicAnalysis
from epra.monitor import Monitor
from epra.presolve.decomposition import Block, split_blocks
from epra.threads import limit_threads
from epra.validation import as_matrix

S = instances.planted(20_000).A
A = as_matrix(S)
x, w = np.random.default_rng(0).standard_normal((2, S.shape[1]))
y, p, r, d = np.random.default_rng(1).standard_normal((4, S.shape[0]))


@pytest.fixture(autouse=True)
def use_all_cores():
    with limit_threads(None):
        yield


def test_sparse_products_match_scipy():
    assert np.allclose(A.matvec(x), S @ x)
    assert np.allclose(A.T.matvec(y), S.T @ y)
    assert np.allclose(A.abs_matvec(x), abs(S) @ abs(x))
    assert np.allclose(A.compute_normal_diagonal(w), (S * S) @ w**2)
    assert np.allclose(A.max_abs_terms(x), abs(S * x).max(axis=1).toarray().ravel())
    assert np.allclose(A.scale(y, x).T.matvec(p), x * (S.T @ (y * p)))


def test_matvec_rejects_wrong_length():
    with pytest.raises(ValueError, match="cannot multiply"):
        A.matvec(y)


@pytest.mark.parametrize("partition_count", [1, 2, 5])
def test_cg_updates_match_numpy(partition_count):
    z, new_y, new_r, new_p = np.empty_like(y), y.copy(), r.copy(), p.copy()
    sums = np.random.default_rng(0).random((partition_count, len(p)))
    Kp = sums.sum(axis=0)
    r_dot_z = krylov._update_cg_solution(
        len(p), partition_count, sums, d, p, 0.5, new_y, new_r, d, z
    )
    assert np.allclose(new_y, y + 0.5 * p) and np.allclose(new_r, r - 0.5 * (Kp + d * p))
    assert np.allclose(z, d * new_r) and np.isclose(r_dot_z, new_r @ z)
    assert np.isclose(krylov._update_cg_direction(len(p), z, 2.0, d, new_p), d @ (z + 2 * p) ** 2)
    assert np.allclose(new_p, z + 2 * p)


@pytest.mark.parametrize("precision", [0, 1])
def test_factor_solves_with_wide_panels_and_dense_columns(precision):
    rng = np.random.default_rng(2)
    M = instances.thin(1600).A
    M = sp.hstack([M, rng.random((M.shape[0], 3)), sp.eye_array(M.shape[0])])
    analysis, weights = SymbolicAnalysis(as_matrix(M), Monitor()), rng.uniform(0.5, 2, M.shape[1])
    assert analysis.advance()
    factor = CholeskyFactor(analysis.A, analysis, PRECISIONS[precision])
    expected = rng.standard_normal(M.shape[0])
    factor.set_weights(weights)
    assert np.allclose(factor.apply(M @ (weights**2 * (M.T @ expected))), expected, atol=1e-5)


def test_double_double_factor_solves_nearly_singular_system():
    gap = 2.0**-33
    analysis = SymbolicAnalysis(as_matrix([[1, 1], [1, 1 + gap]]), Monitor())
    analysis.advance()
    factor = CholeskyFactor(analysis.A, analysis, PRECISIONS[-1])
    factor.set_weights(np.ones(2))
    exact = float((1 + (1 + Fraction(gap)) ** 2) / Fraction(gap) ** 2)
    assert factor.apply(np.array([1.0, 0.0]))[0] == pytest.approx(exact, rel=1e-4)


def test_split_blocks_preserves_all_entries():
    M = sp.block_diag([instances.thin(8000, seed=seed).A for seed in range(3)], format="csr")
    M = M[:, np.unique(M.indices)]
    original = Block(as_matrix(M), np.zeros(M.shape[1], bool), *map(np.arange, M.shape))
    blocks = split_blocks(original)
    assert len(blocks) == 3 and sum(block.A.nnz for block in blocks) == M.nnz
    for block in blocks:
        submatrix = M[block.rows][:, block.columns]
        assert (
            abs(block.A.to_scipy() - submatrix).sum()
            == abs(block.A.T.to_scipy() - submatrix.T).sum()
            == 0
        )


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_thread_pool_works_after_fork():
    expected = A.matvec(x)
    if not (child := os.fork()):
        os._exit(not np.array_equal(A.matvec(x), expected))
    assert os.waitpid(child, 0)[1] == 0
