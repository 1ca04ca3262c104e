from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from epra.applications.linear.propagation import NO_ROW, propagate_bounds
from epra.applications.linear.verification import verify_feasibility
from epra.linear_system import LinearSystem
from epra.monitor import Monitor, Termination

INF = np.inf


def make_system(A, rows, variables):
    bounds = np.array([*rows, *variables], float)
    return LinearSystem(sp.csr_array(A, dtype=float), bounds, list(map(str, range(len(bounds)))))


def make_storage_system(hours, order, last):
    """x[t+1] <= 0.9 x[t] + 1 from x[0] = 0, which never reaches 10."""
    A = sp.eye_array(hours, hours + 1, k=1) - 0.9 * sp.eye_array(hours, hours + 1)
    variables = [(0, 0), *[(-INF, INF)] * (hours - 1), (last, INF)]
    return make_system(sp.csr_array(A)[order], [(-INF, 1)] * hours, variables)


@pytest.mark.parametrize("order", ["forward", "backward", "shuffled"])
def test_a_chain_is_followed_in_any_order_and_its_reasons_are_a_certificate(order):
    rows = np.arange(400)
    rows = {"forward": rows, "backward": rows[::-1]}.get(
        order, np.random.default_rng(0).permutation(400)
    )
    system = make_storage_system(400, rows, 11)
    trail = propagate_bounds(system, Monitor())
    assert len(trail.bound_indices) <= 800
    assert np.count_nonzero(trail.extract_conflict()) == 402
    assert verify_feasibility(system, trail.extract_conflict()).feasible is False
    assert propagate_bounds(make_storage_system(400, rows, 9), Monitor()).extract_conflict() is None


@pytest.mark.parametrize("seed", range(40))
def test_propagation_keeps_feasible_points_and_gives_valid_conflicts(seed):
    random = np.random.default_rng(seed)
    A = random.integers(-9, 10, (12, 8)) * (random.random((12, 8)) < 0.3) / 8
    x = random.integers(-5, 6, 8) * 1.0
    values = np.concatenate([A @ x, x])
    bounds = values[:, None] + random.choice([0, 0.5, 3, INF], (20, 2)) * [-1, 1]
    system = make_system(A, bounds[:12], bounds[12:])
    for is_integer in (None, np.ones(8, bool)):
        lower, upper = propagate_bounds(system, Monitor(), is_integer).tightened.bounds.T
        assert (lower <= values).all() and (values <= upper).all()
    bounds[:12] += 4 * A.any(axis=1, keepdims=True)
    broken = system.with_bounds(bounds)
    if (multipliers := propagate_bounds(broken, Monitor()).extract_conflict()) is not None:
        assert verify_feasibility(broken, multipliers).feasible is False


def test_bounds_are_rounded_outwards_and_large_bounds_cost_no_digits():
    system = make_system([[3, -1]], [(-INF, 0.1)], [(-1e15, 1e15), (0, 0.7)])
    upper = propagate_bounds(system, Monitor()).tightened.bounds[1, 1]
    assert 0 <= Fraction(upper) - (Fraction(0.1) + Fraction(0.7)) / 3 < 1e-14


def test_integer_rounding_keeps_nearly_integer_values():
    system = make_system([[0.3333333, 0]], [(1, 1)], [(0, 9), (0.5, 2.5)])
    trail = propagate_bounds(system, Monitor(), np.ones(2, bool))
    assert trail.tightened.bounds[1:].tolist() == [[3, 3], [1, 2]]
    assert trail.unrounded[trail.reasons == NO_ROW].tolist() == [0.5, 2.5]


def test_only_the_steps_behind_a_bound_are_traced():
    A = [[1, -2, 0, 0], [0, 1, -1, 0], [0, 0, -1, 1]]
    system = make_system(A, [(-INF, 0)] * 3, [(0, INF), (0, INF), (0, 5), (0, INF)])
    trail, asked = propagate_bounds(system, Monitor()), np.zeros((7, 2))
    asked[3, 1] = 1
    multipliers, steps = trail.trace_multipliers(asked)
    assert multipliers[:, 1].tolist() == [1, 2, 0, 0, 0, 2, 0] and not multipliers[:, 0].any()
    assert trail.values[steps] == pytest.approx([5, 10])


def test_a_long_row_that_fixes_all_its_variables_is_traced():
    A = np.ones((2, 500))
    A[1, ::2] = 2
    system = make_system(A, [(-INF, 0), (1, INF)], [(0, 1)] * 500)
    assert (
        verify_feasibility(system, propagate_bounds(system, Monitor()).extract_conflict()).feasible
        is False
    )


def test_converging_bounds_terminate_and_the_time_limit_applies():
    system = make_system([[1, -1], [-1, 1]], [(-INF, -1)] * 2, [(0, 1e9)] * 2)
    assert len(propagate_bounds(system, Monitor()).bound_indices) < 1000
    with pytest.raises(Termination):
        propagate_bounds(system, Monitor(time_limit=0))
