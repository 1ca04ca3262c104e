import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import epra
from epra import instances


def compute_max_support(A, free):
    """Return B by an LP: maximize t in [0, 1] with A (t + r) = 0, and r >= 0 unless `free`."""
    m, n = A.shape
    bounds = [(0, 0 if f else 1) for f in free] + [(None if f else 0, None) for f in free]
    cost = np.r_[-np.ones(n), np.zeros(n)]
    return linprog(cost, A_eq=sp.hstack([A, A]), b_eq=np.zeros(m), bounds=bounds).x[:n] > 0.5


@pytest.mark.parametrize("family", ["streets", "lattice", "web", "panel"])
@pytest.mark.parametrize("seed", range(2))
def test_known_partition_matches_linprog(family, seed):
    instance = getattr(instances, family)(400, seed=seed)
    assert np.array_equal(instance.in_b, compute_max_support(instance.A, instance.free))
    assert instance.in_b.any() and instance.in_n.any()
    assert instance.A.shape[1] == pytest.approx(400, rel=0.3)


def test_free_columns_are_in_neither_set():
    instance = instances.panel(400)
    assert instance.free.any()
    assert (instance.free.astype(int) + instance.in_b + instance.in_n == 1).all()


def assert_planted_exactly(instance):
    s = instance.A.T @ instance.y
    assert not (instance.A @ instance.x).any()
    assert np.array_equal(np.sign(instance.x), instance.in_b)
    assert np.array_equal(np.sign(s), instance.in_n)
    assert epra.verify(instance.A, instance.x, instance.y).ok


@pytest.mark.parametrize("family", ["thin", "planted", "staircase", "sparse_partition"])
@pytest.mark.parametrize("n", [16, 17, 2000])
def test_planted_vectors_hold_without_rounding(family, n):
    for seed in range(3):
        instance = getattr(instances, family)(n, seed=seed)
        assert_planted_exactly(instance)
        assert instance.A.nnz < 10 * n


@pytest.mark.parametrize(("m", "n"), [(1, 2), (1, 500), (499, 500), (1000, 2000)])
@pytest.mark.parametrize("small", [1, 1e-3, 1e-9])
def test_sparse_controlled_holds_without_rounding(m, n, small):
    instance = instances.sparse_controlled(m, n, small=small)
    assert instance.A.shape == (m, n)
    assert_planted_exactly(instance)


def test_sparse_controlled_has_no_long_row():
    assert np.diff(instances.sparse_controlled(5000, 10_000).A.indptr).max() < 64


def test_the_size_of_b_varies_in_sparse_partition():
    sizes = [instances.sparse_partition(200, seed=seed).in_b.sum() for seed in range(20)]
    assert min(sizes) < 50 and max(sizes) > 150
