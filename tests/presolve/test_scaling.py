import numpy as np
import pytest
import scipy.sparse as sp

from epra import instances
from epra.matrix import Matrix
from epra.methods.protocol import Candidate
from epra.monitor import Monitor
from epra.presolve.scaling import ScaleFactors, compute_scale_factors, equilibrate
from epra.sparse import SparseMatrix
from epra.validation import as_matrix


def compute_equilibrated_spread(A):
    matrix = as_matrix(A)
    scaling = compute_scale_factors(matrix, Monitor())
    assert all((np.frexp(factors)[0] == 0.5).all() for factors in (scaling.rows, scaling.columns))
    return np.log2(np.abs(matrix.scale(scaling.rows, scaling.columns).to_scipy().data)).std()


def scale_randomly(A):
    rng = np.random.default_rng(0)
    rows, columns = (sp.diags_array(2.0 ** rng.integers(-20, 21, k)) for k in A.shape)
    return rows @ A @ columns


def test_equilibrated_matrix_is_not_scaled():
    assert compute_scale_factors(as_matrix(instances.streets(100).A), Monitor()) is None


def test_diagonal_scaling_is_inverted_exactly_on_large_graph():
    assert compute_equilibrated_spread(scale_randomly(instances.streets(50_000).A)) == 0


def test_equilibration_is_invariant_under_diagonal_scaling():
    A = instances.planted(2000).A
    assert compute_equilibrated_spread(scale_randomly(A)) == pytest.approx(
        compute_equilibrated_spread(A), rel=0.05
    )


def test_scaling_is_exact_for_all_exponents():
    scaled_count = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        exponents = rng.choice([-1070, -1000, -500, 0, 0, 0, 500, 1020], (3, 5))
        A = as_matrix(
            np.ldexp(rng.uniform(1, 2, exponents.shape), exponents) * (rng.random((3, 5)) < 0.6)
        )
        M, scaling = equilibrate(A, Monitor())
        rows, columns = (-np.rint(np.log2(scales)) for scales in (scaling.rows, scaling.columns))
        restored = M.ldexp(rows, columns)
        assert np.array_equal(restored.by_row.data, A.by_row.data), seed
        assert np.array_equal(restored.by_column.data, A.by_column.data), seed
        scaled_count += M is not A
    assert scaled_count > 150


def test_unscaled_candidate_is_multiple_in_range():
    scaling = ScaleFactors(np.array([2.0**-900]), np.array([2.0**900, 2.0**800, 1]))
    x, y, _ = scaling.unscale_candidate(
        Candidate(np.array([2.0**300, 3, 0]), np.array([-(2.0**-400)]), None)
    )
    assert np.isfinite(x).all() and x[0] / x[1] == 2.0**400 / 3 and x[2] == 0 and y[0] < 0


def test_negligible_scaling_does_not_copy_matrix():
    A = as_matrix(np.random.default_rng(0).standard_normal((50, 2000)))
    assert equilibrate(A, Monitor())[0] is A


@pytest.mark.parametrize(
    "summarize",
    [SparseMatrix.summarize_entries, Matrix.summarize_entries],
    ids=["kernel", "default"],
)
def test_row_summaries_match_numpy_for_all_exponents(summarize):
    rng = np.random.default_rng(0)
    pattern = rng.random((30, 200)) < 0.3
    pattern[3] = False
    exponents = rng.choice([-1070, -400, -3, 0, 5, 400, 1020], pattern.shape)
    entries = np.ldexp(rng.uniform(1, 2, pattern.shape), exponents)
    A = as_matrix(entries * pattern * rng.choice([-1, 1], pattern.shape))
    logs = np.log2(entries) * pattern
    for summary, P, L in zip(summarize(A), (pattern, pattern.T), (logs, logs.T), strict=True):
        x = rng.standard_normal(P.shape[1])
        assert np.array_equal(summary.counts, np.maximum(P.sum(axis=1), 1))
        assert np.allclose(summary.log_sums, L.sum(axis=1))
        assert np.allclose(summary.pattern_matvec(x), P @ x)
