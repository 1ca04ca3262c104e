import numpy as np
import pytest
import scipy.sparse as sp

from epra import instances
from epra.linear_system import compute_balanced_offsets


def test_dense_rows_are_spread_over_ranks():
    A = instances.pagerank(4000).A
    rows, _ = compute_balanced_offsets(A, 4)
    assert A[:1000].nnz > 0.5 * A.nnz
    assert np.diff(A.indptr[rows]).max() < 0.4 * A.nnz


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (1, 1), (2, 9), (50, 7)])
def test_partitions_cover_every_row_and_column_once(shape):
    for starts, length in zip(
        compute_balanced_offsets(sp.csr_array(np.ones(shape)), 3), shape, strict=True
    ):
        assert (len(starts), starts[0], starts[-1]) == (4, 0, length)
        assert (np.diff(starts) >= 0).all()
