from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, linprog

import epra

inf = np.inf


def list_names(sides):
    return [(side.name, side.side) for side in sides]


def test_opposite_rows_are_implicit_equalities():
    result = epra.feasible(A_ub=[[1, 1], [-1, -1]], b_ub=[1, -1], bounds=(0, None))
    assert result.status == "solved" and result.feasible is True and result
    assert list_names(result.implicit_equalities) == [("A_ub[0]", "upper"), ("A_ub[1]", "upper")]
    assert [side.multiplier for side in result.implicit_equalities] == pytest.approx([1, 1])
    assert result.x.sum() == pytest.approx(1) and result.x.min() > 0.1


def test_empty_equation_with_nonzero_bound_is_infeasible():
    result = epra.feasible(A_eq=[[0]], b_eq=[3])
    assert result.feasible is False and not result and result.x is None
    assert list_names(result.proof) == [("A_eq[0]", "lower")]


def test_variables_are_free_by_default():
    result = epra.feasible(A_ub=[[1, 0], [0, 1], [-1, 0], [0, -1]], b_ub=[-1, -1, 2, 2])
    assert result.feasible and result.implicit_equalities == result.proof == []
    assert ((result.x > -2) & (result.x < -1)).all()


@pytest.mark.parametrize(
    "system",
    [
        {"A_ub": [[-1], [1]], "b_ub": [-1, 1 - 1e-6]},
        {"A_ub": [[1]], "b_ub": [1 - 1e-6], "bounds": (1, None)},
        {"bounds": (1, 1 - 1e-6)},
    ],
)
def test_small_violation_is_infeasible(system):
    result = epra.feasible(**system)
    assert result.feasible is False
    assert [side.multiplier for side in result.proof] == pytest.approx([1, 1])


def test_recession_direction_does_not_imply_feasibility():
    result = epra.feasible(A_ub=[[-1, 1], [1, -1]], b_ub=[-1, -1], bounds=(0, None))
    assert result.feasible is False
    assert sorted(list_names(result.proof)) == [("A_ub[0]", "upper"), ("A_ub[1]", "upper")]


@pytest.mark.parametrize(("system", "size"), [({}, 0), ({"bounds": [(None, None)] * 2}, 2)])
def test_unconstrained_system_is_feasible(system, size):
    result = epra.feasible(**system)
    assert result.feasible and result.implicit_equalities == [] and len(result.x) == size


def test_point_lies_on_tight_bounds_and_equations_are_not_listed():
    bounds = [(0.1, 5), (None, 0), (0.7, 0.7), (0, 0), (0, None)]
    result = epra.feasible(A_eq=[[1, -1, 1, 1, 0]], b_eq=[0.8], bounds=bounds)
    assert list_names(result.implicit_equalities) == [("x[0]", "lower"), ("x[1]", "upper")]
    assert result.x[:4].tolist() == [0.1, 0, 0.7, 0] and result.x[4] > 0


def test_empty_row_can_be_implicit_equality():
    result = epra.feasible(A_ub=[[0], [0]], b_ub=[1, 0])
    assert list_names(result.implicit_equalities) == [("A_ub[1]", "upper")]


def test_small_conflict_in_large_system_has_sparse_certificate():
    rng = np.random.default_rng(0)
    padding = sp.random_array((300, 100), density=0.05, rng=rng)
    conflict = np.zeros((2, 100))
    conflict[:, :2] = [[-1, -1], [2, 2]]
    result = epra.feasible(
        sp.vstack([padding, conflict]), [*np.full(300, 50), -3, 5], bounds=(0, 9)
    )
    assert [side.name for side in result.proof if side.kind == "row"] == ["A_ub[300]", "A_ub[301]"]
    weights = [side.multiplier for side in result.proof]
    assert weights == sorted(weights, reverse=True) and weights[0] == 1


def make_random_system(rng):
    """Return small integer rows, with bounds at or near a common point, so that many are tight."""
    rows, variables = rng.integers(1, 7), rng.integers(1, 6)
    A = rng.integers(-2, 3, (rows, variables)) * (rng.random((rows, variables)) < 0.6)
    G = np.vstack([A, np.eye(variables)])
    values = G @ rng.integers(-1, 2, variables) + (rng.random(len(G)) < 0.1)
    lower, upper = rng.choice([0, 0, 1, 2, inf, inf], (2, len(G)))
    return G, values - lower, values + upper, rows


def find_tight_bounds_with_linprog(G, lower, upper):
    """Return the implicit equalities, by maximizing each slack, or None if there is no point."""
    sides = [(k, "lower", -G[k], -lower[k]) for k in range(len(G)) if lower[k] > -inf]
    sides += [(k, "upper", G[k], upper[k]) for k in range(len(G)) if upper[k] < inf]
    A = [np.zeros(G.shape[1]), *(side[2] for side in sides)]
    b = [0, *(side[3] for side in sides)]
    if linprog(A[0], A, b, bounds=(None, None)).status == 2:
        return None
    minima = [linprog(a, [*A, -a], [*b, 1 - c], bounds=(None, None)) for _, _, a, c in sides]
    return {
        (k, side)
        for (k, side, _, c), solution in zip(sides, minima, strict=True)
        if lower[k] < upper[k] and solution.status == 0 and solution.fun > c - 1e-7
    }


def check_against_linear_programs(seed):
    G, lower, upper, rows = make_random_system(np.random.default_rng(seed))
    result = epra.feasible(
        LinearConstraint(G[:rows], lower[:rows], upper[:rows]), Bounds(lower[rows:], upper[rows:])
    )
    expected = find_tight_bounds_with_linprog(G, lower, upper)
    assert result.feasible == (expected is not None), result.message
    on_lower, on_upper = np.vstack([result.row_multipliers, result.variable_multipliers]).T
    assert min(on_lower.min(), on_upper.min()) >= 0
    assert np.abs(G.T @ (on_lower - on_upper)).max() < 1e-8
    gap = sum(
        side.multiplier * side.bound * (-1) ** (side.side == "upper") for side in result.proof
    )
    if expected is None:
        assert gap > 1e-6
        return
    actual = {(s.index + rows * (s.kind == "variable"), s.side) for s in result.implicit_equalities}
    assert actual == expected and abs(gap) < 1e-8
    assert (G @ result.x > lower - 1e-8).all() and (G @ result.x < upper + 1e-8).all()


@pytest.mark.parametrize("seed", range(60))
def test_implicit_equalities_match_linprog(seed):
    check_against_linear_programs(seed)


def test_undecided_result_has_no_truth_value():
    A = np.random.default_rng(0).normal(size=(40, 20))
    result = epra.feasible(A, np.full(40, -1.0), time_limit=0, presolve=False)
    assert (result.status, result.feasible, result.x) == ("time_limit", None, None)
    assert "not proved" in result.message
    with pytest.raises(ValueError, match="not decided"):
        bool(result)


def test_invalid_solver_result_is_rejected(intercept_solves):
    def corrupt_result(result, A, context):
        return replace(result, x=result.x * np.arange(1, len(result.x) + 1))

    intercept_solves(corrupt_result)
    result = epra.feasible(A_eq=[[1, 1]], b_eq=[1], bounds=(0, None))
    assert (result.status, result.feasible) == ("stalled", None)
    assert "violates an equality" in result.message


def test_certificate_has_no_redundant_rows():
    A = [[1, 1, 0], [0, 1, 1], [1, -1, 0], [-1, 0, 1], [0, 1, -1], [1, 1, 1]]
    result = epra.feasible(A, [9, 9, -1, 0, 0, 20], bounds=(0, 5))
    assert np.flatnonzero(result.row_multipliers.any(axis=1)).tolist() == [2, 3, 4]
