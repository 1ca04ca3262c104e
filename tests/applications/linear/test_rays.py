import numpy as np
import pytest
from scipy.optimize import linprog

import epra


def is_unbounded(c, A, bounds):
    """By the best direction within a box."""
    box = np.where(np.isfinite(bounds), 0.0, np.sign(bounds))
    return linprog(c, A, np.zeros(len(A)), bounds=box).fun < -1e-9


@pytest.mark.parametrize("seed", range(20))
def test_unboundedness_matches_the_oracle_and_the_ray_is_minimal(seed):
    random = np.random.default_rng(seed)
    A, c = random.integers(-3, 5, (7, 8)), random.integers(-4, 5, 8)
    kinds = np.array([(0, np.inf), (0, np.inf), (-np.inf, 2), (-np.inf, np.inf), (-1, 1)])
    bounds = kinds[random.integers(5, size=8)]
    answer = epra.feasible(A, random.integers(1, 9, 7), bounds=bounds, c=c, unbounded=True)
    assert answer.unbounded == is_unbounded(c, A, bounds) and not answer.notes
    if not answer.unbounded:
        return
    ray = np.array([answer.ray.get(name, 0) for name in answer.variable_names])
    assert c @ ray < 0 and (A @ ray <= 1e-12).all() and np.abs(ray).max() == 1
    assert not (np.isfinite(bounds) & (ray[:, None] * [1, -1] < 0)).any()
    for spared in np.flatnonzero(ray):
        is_used = (ray != 0) & (np.arange(8) != spared)
        assert not is_unbounded(c, A, np.where(is_used[:, None], bounds, 0))


def test_small_improvement_beside_large_costs_is_unbounded_but_a_tie_is_not():
    rows = {"A_eq": [[1, -1]], "b_eq": [5], "bounds": (0, None), "unbounded": True}
    assert epra.feasible(**rows, c=[1e6, -1e6 - 1]).ray == pytest.approx({"x[0]": 1, "x[1]": 1})
    assert epra.feasible(**rows, c=[1e6, -1e6]).unbounded is False
