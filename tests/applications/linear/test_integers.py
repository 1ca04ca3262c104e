import itertools

import numpy as np
import pytest
import scipy.sparse as sp

import epra
from epra.io.models import Model
from epra.linear_system import LinearSystem

INF = np.inf


def solve_integer_model(A, rows, variables, integers, **options):
    names = [f"r{i}" for i in range(len(rows))] + [f"x{j}" for j in range(len(variables))]
    bounds = np.array([*rows, *variables], float)
    system = LinearSystem(sp.csr_array(A, dtype=float), bounds, names)
    return epra.feasible(Model(system, integers=np.array(integers)), **options)


def test_rounding_refutes_only_infeasible_integer_models():
    points, refuted = np.array([*itertools.product(range(4), repeat=4)]), 0
    for seed in range(60):
        random = np.random.default_rng(seed)
        A = random.integers(-6, 7, (3, 4)) * (random.random((3, 4)) < 0.7) / (1 + seed % 2)
        center = A @ random.uniform(0, 3, 4)
        rows = center[:, None] + random.uniform(0, 2, (3, 2)) * [-1, 1]
        values = points @ A.T
        has_point = ((rows[:, 0] <= values) & (values <= rows[:, 1])).all(axis=1).any()
        result = solve_integer_model(A, rows, [(0, 3)] * 4, range(4))
        assert result.feasible and not (has_point and result.integer_feasible is False)
        refuted += result.integer_feasible is False
    assert refuted >= 10


def test_range_without_integer_is_refuted():
    result = solve_integer_model([[1]], [(0, INF)], [(2.2, 2.7)], [0])
    (step,) = result.integer_steps
    assert (step.name, step.unrounded, step.bound, step.reason) == ("x0", 2.2, 3, None)
    assert "x0 >= 2.2, so x0 >= 3" in result.summary()


def test_row_bounds_are_rounded_to_gcd():
    result = solve_integer_model([[2, -4]], [(7, 7)], [(-INF, INF)] * 2, [0, 1])
    assert [(step.name, step.bound) for step in result.integer_steps] == [("r0", 8), ("r0", 6)]


def test_relaxation_is_solved_with_rounded_bounds():
    """Rounding gives x0 >= 1, and only the sum of two rows of free variables refutes that."""
    A = [[2, 0, 0], [1, 1, -1], [1, -1, 1]]
    rows, variables = [(1, INF), (-INF, 0.7), (-INF, 0.7)], [(0, 5), *[(-INF, INF)] * 2]
    result = solve_integer_model(A, rows, variables, [0])
    assert result.feasible and result.integer_feasible is False
    assert {side.name for side in result.integer_conflict} == {"r1", "r2", "x0"}


@pytest.mark.parametrize("exact", [None, "decimal"])
def test_big_m_model_is_refuted(exact):
    rows, variables = [(-INF, 0), (0, INF)], [(20, 20), (0, 1)]
    result = solve_integer_model([[1, -1e9], [1, -40]], rows, variables, [1], exact=exact)
    assert result.integer_feasible is False


def test_rounded_data_and_tolerance_prevent_refutation():
    assert solve_integer_model([[0.3333333]], [(1, 1)], [(0, 9)], [0]).integer_feasible is None
    arguments = [[1]], [(2.99, 2.995)], [(0, 9)], [0]
    assert solve_integer_model(*arguments).integer_feasible is False
    assert solve_integer_model(*arguments, tolerance=0.01).integer_feasible is None
