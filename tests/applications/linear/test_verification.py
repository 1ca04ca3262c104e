import numpy as np
import pytest
import scipy.sparse as sp

from epra.applications.linear.verification import check_feasible, check_infeasible
from epra.linear_system import LinearSystem

inf = np.inf
PROOF = [[0, 1], [1, 0], [0, 0], [0, 0]]
TIGHT = np.array(PROOF, bool)


def make_system(least):
    """least <= x + y <= 1 as two rows, and x, y >= 0."""
    bounds = np.array([[-inf, 1], [least, inf], [0, inf], [0, inf]])
    return LinearSystem(sp.csr_array(np.ones((2, 2))), bounds, list("abxy"))


@pytest.mark.parametrize(
    ("x", "multipliers", "reason"),
    [
        ([0.5, 0.5], PROOF, ""),
        ([0.5, np.nan], PROOF, "the point is not finite"),
        ([0.5, 0.5 + 1e-7], PROOF, "the point violates an equality"),
        ([1, 0], PROOF, "a slack of 0.0e+00"),
        ([2, -1], PROOF, "a slack of -1.0e+00"),
        ([0.5, 0.5], [[0, 1], [1.001, 0], [0, 0], [0, 0]], "the multipliers leave"),
        ([0.5, 0.5], np.zeros((4, 2)), "a multiplier of 0.0e+00"),
        ([0.5, 0.5], -np.array(PROOF), "a multiplier is negative"),
        ([0.5, 0.5], [[0, 1], [1, 0], [1e-20, 0], [0, 0]], "a multiplier is negative, or is on"),
    ],
)
def test_a_feasible_answer_passes_only_if_every_part_holds(x, multipliers, reason):
    check = check_feasible(make_system(1), np.array(x, float), TIGHT, np.array(multipliers, float))
    assert check.ok == (not reason) and check.reason.startswith(reason)


def test_negligible_multiplier_is_rejected():
    multipliers = np.array([[0, 1], [1, 0], [1e-20, 0], [0, 0]])
    check = check_feasible(make_system(1), np.array([0.0, 1.0]), multipliers > 0, multipliers)
    assert check.reason.startswith("a multiplier of 5.0e-21")


@pytest.mark.parametrize(
    ("least", "multipliers", "reason"),
    [
        (2, PROOF, ""),
        (1, PROOF, "a contradiction of 0.0e+00"),
        (2, [[0, 1], [2, 0], [0, 0], [0, 0]], "the multipliers leave"),
        (1, [[0, 0], [1, 0], [0, 1], [0, 1]], "a multiplier is negative, or is on"),
    ],
)
def test_a_farkas_certificate_passes_only_if_every_part_holds(least, multipliers, reason):
    check = check_infeasible(make_system(least), np.array(multipliers, float))
    assert check.ok == (not reason) and check.reason.startswith(reason)


@pytest.mark.parametrize(("last", "holds"), [([1, -1, 0], True), ([1, -1, 1], False)])
def test_small_multiplier_is_accepted_on_a_row_of_fixed_variables(last, holds):
    """x + y <= 0 holds x and y at 0, with multipliers that dwarf the last row's. z is fixed too,
    by z <= 0 and z >= 0 as rows, but no bound shows it."""
    A = sp.csr_array(np.array([[1, 1, 0], [0, 0, 1], [0, 0, -1], last], float))
    bounds = np.array([[-inf, 0]] * 4 + [[0, inf]] * 2 + [[-inf, inf]])
    multipliers = np.array([[0, 1]] * 3 + [[0, 1e-30]] + [[1, 0]] * 2 + [[0, 0]])
    check = check_feasible(LinearSystem(A, bounds, []), np.zeros(3), multipliers > 0, multipliers)
    assert check.ok == holds
