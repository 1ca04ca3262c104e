import numpy as np
import pytest
import scipy.sparse as sp

from epra.threads import limit_threads
from epra.validation import as_matrix


def assert_csr_equal(actual, expected):
    assert np.array_equal(actual.indptr, expected.indptr)
    assert np.array_equal(actual.indices, expected.indices)
    assert np.array_equal(actual.data, expected.data)


@pytest.mark.parametrize("columns", [4096, 5001])
def test_wide_matrix_transpose_matches_scipy(columns):
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((9, columns)) * (rng.random((9, columns)) < 0.5)
    dense[4], dense[:, 500:1100], dense[:, -1] = 0, 0, 0
    assert_csr_equal(as_matrix(dense).by_column, sp.csc_array(dense))


@pytest.mark.parametrize("fraction", [0.0, 0.3, 1.0])
def test_submatrix_matches_scipy(fraction):
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((400, 700)) * (rng.random((400, 700)) < 0.3)
    rows, columns = rng.permutation(400)[:300], np.flatnonzero(rng.random(700) < fraction)
    with limit_threads(2):
        submatrix = as_matrix(dense).by_row.extract_submatrix(rows, columns)
    assert_csr_equal(submatrix, sp.csr_array(dense[rows][:, columns]))
