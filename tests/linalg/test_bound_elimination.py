import numpy as np
import pytest

import epra


@pytest.mark.parametrize("preconditioner", ["auto", "jacobi"])
@pytest.mark.parametrize("bound", [3, 30, 1e3, 1e5])
@pytest.mark.parametrize("seed", range(10))
def test_rounding_amplified_by_bounds_does_not_imply_infeasibility(seed, bound, preconditioner):
    """Most variables are at an upper bound, so that the rows' entries of t nearly cancel."""
    rng, active_count, interior_count = np.random.default_rng(seed), 4, 2
    x = np.r_[np.full(active_count, bound), np.ones(interior_count)]
    n = active_count + interior_count
    rows = np.vstack(
        [rng.integers(1, 5, (5, n)), np.r_[np.ones(active_count), np.zeros(interior_count)]]
    )
    V = np.vstack([rows, np.eye(active_count, n)])
    A = np.c_[V, np.eye(len(V))[:, -active_count:], -V @ x]
    A = A * rng.choice([0.1, -0.3, 7], (len(A), 1)) * rng.choice([0.7, 1.1, 3], A.shape[1])
    result = epra.solve(A, presolve=False, preconditioner=preconditioner)
    assert result.status == "solved"
    assert result.N.tolist() == list(range(n, n + active_count))
