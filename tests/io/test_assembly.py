import numpy as np
import pytest
import scipy.sparse as sp

from epra.io.assembly import assemble_csr


@pytest.mark.parametrize("shape", [(1, 5000), (511, 7), (512, 900), (70_001, 300)])
@pytest.mark.parametrize("count", [0, 10, 200_000])
def test_assemble_csr_matches_scipy(shape, count):
    generator = np.random.default_rng(0)
    rows, columns = (generator.integers(size, size=count, dtype=np.int32) for size in shape)
    values = generator.integers(-2, 3, count).astype(float)
    expected = sp.csr_array((values, (rows, columns)), shape=shape)
    expected.eliminate_zeros()
    matrix = assemble_csr(shape, rows, columns, values)
    for part in ("indptr", "indices", "data"):
        assert np.array_equal(getattr(matrix, part), getattr(expected, part))
