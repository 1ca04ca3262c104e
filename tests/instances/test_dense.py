from math import comb, inf, log, nan

import numpy as np
import pytest
from scipy.optimize import linprog

import epra
from epra import InputError, instances
from epra.instances import log_delta, wendel


@pytest.mark.parametrize(("m", "n"), [(1, 2), (3, 30), (29, 30), (100, 200)])
def test_controlled_has_orthonormal_rows_and_a_proof(m, n):
    instance = instances.controlled(m, n, seed=3)
    A = instance.A.toarray()
    np.testing.assert_allclose(A @ A.T, np.eye(m), atol=1e-13)
    assert instance.in_b.all()
    assert epra.verify(A, instance.x, instance.y).ok


@pytest.mark.parametrize("make", [instances.controlled, instances.sparse_controlled])
@pytest.mark.parametrize("m", [1, 40])
def test_the_controlled_point_is_the_most_interior(make, m):
    """log δ is concave, so x is its maximum if no feasible point lies up its gradient, 1/x."""
    instance = make(m, 100, seed=1, small=0.01)
    ascent = linprog(-1 / instance.x, A_eq=instance.A, b_eq=np.zeros(m), bounds=(0, 1))
    assert -ascent.fun == pytest.approx(100, rel=1e-6)
    assert instance.x.max() == 1
    assert instance.log_delta == pytest.approx(np.log(instance.x).sum())


def test_at_least_nine_tenths_of_a_controlled_point_are_small():
    for seed in range(10):
        x = instances.controlled(5, 1000, seed=seed, small=1e-6).x
        assert np.mean(x < 1e-4) >= 0.9


@pytest.mark.parametrize("n", [4, 5, 60])
@pytest.mark.parametrize("seed", range(5))
def test_partition_is_nontrivial_with_full_rank_and_a_proof(n, seed):
    instance = instances.partition(n, seed=seed)
    assert 2 <= instance.in_b.sum() <= n - 2
    assert np.linalg.matrix_rank(instance.A.toarray()) == instance.A.shape[0]
    assert np.array_equal(instance.x > 0, instance.in_b)
    assert epra.verify(instance.A, instance.x, instance.y).ok


def test_partition_has_half_as_many_rows_as_columns_on_average():
    rows = [instances.partition(20, seed=seed).A.shape[0] for seed in range(200)]
    assert np.mean(rows) == pytest.approx(10, abs=1)


def test_naive_feasibility_rate_matches_wendel():
    def is_feasible(seed):
        A = instances.naive(3, 8, seed=seed).A
        return linprog(np.zeros(8), A_eq=A, b_eq=np.zeros(3), bounds=(1, None)).success

    trials, probability = 200, instances.wendel(3, 8)
    fraction = np.mean([is_feasible(seed) for seed in range(trials)])
    assert abs(fraction - probability) < 3 * np.sqrt(probability * (1 - probability) / trials)


@pytest.mark.parametrize(("m", "n"), [(0, 3), (1, 1), (1, 2), (3, 8), (9, 4), (900, 2000)])
def test_wendel_is_the_binomial_sum(m, n):
    exact = sum(comb(n - 1, k) for k in range(m, n)) / 2 ** (n - 1)
    assert wendel(m, n) == pytest.approx(exact, rel=1e-12, abs=0)


def test_log_delta_ignores_scale_and_does_not_underflow():
    assert log_delta([8, 4, 2]) == pytest.approx(log(1 / 8))
    assert log_delta([1] + [1e-3] * 1000) == pytest.approx(1000 * log(1e-3))


@pytest.mark.parametrize("x", [[1, 0], [1, -1]])
def test_log_delta_is_minus_infinity_off_the_open_orthant(x):
    assert log_delta(x) == -inf


@pytest.mark.parametrize("x", [[], [[1]], [1, nan], [1j], "1"])
def test_log_delta_rejects_invalid_vector(x):
    with pytest.raises(InputError):
        log_delta(x)
