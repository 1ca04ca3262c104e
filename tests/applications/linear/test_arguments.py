import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import epra

inf = np.inf
A = np.array([[1.0, 1.0], [-1.0, -1.0]])
ROW = LinearConstraint([1, 1], -inf, 0)


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        (([[1, 1]], [0], None, None, (0, None)), {}),
        ((sp.csc_matrix([[1, 1]]), 0), {"bounds": [(0, None)], "c": [3, 4]}),
        ((), {"A_eq": [[1, 1]], "b_eq": [[0]], "bounds": np.array([[0, inf], [0, 1]])}),
        (([], [], [[1, 1]], [0]), {"bounds": Bounds(0, inf)}),
        (([[1, 1], [1, 0]], [0, inf]), {"bounds": Bounds([0, 0], [1, 2])}),
        ((ROW, Bounds(0)), {}),
        (([ROW],), {"bounds": (0, 1)}),
        ((), {"constraints": ROW, "bounds": Bounds(0)}),
        ((), {"constraints": (sp.csr_array([[1, 1]]), -inf, [0]), "bounds": Bounds(0)}),
    ],
)
def test_argument_forms_are_equivalent(arguments, options):
    result = epra.feasible(*arguments, **options)
    tight = [side.name for side in result.implicit_equalities if side.kind == "variable"]
    assert tight == ["x[0]", "x[1]"]


def test_rows_are_named_after_arguments():
    result = epra.feasible(A, [1, 1], [[1, 0]], [0], constraints=[ROW, ROW])
    expected = ["A_ub[0]", "A_ub[1]", "A_eq[0]", "constraints[0][0]", "constraints[1][0]"]
    assert result.row_names == expected


def test_arguments_are_not_mutated():
    matrix, b = sp.csr_array(A), np.array([1.0, -1.0])
    assert epra.feasible(matrix, b, bounds=(None, 0)).feasible is False
    assert (matrix.toarray() == A).all() and b.tolist() == [1, -1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"A_ub": A}, "A_ub is given without b_ub"),
        ({"b_eq": [1]}, "b_eq is given without A_eq"),
        ({"A_ub": A, "b_ub": [1, 2, 3]}, "A_ub has 2 rows, but the shape of b_ub is"),
        ({"A_ub": [1, 2], "b_ub": [1]}, "A_ub must have two dimensions"),
        ({"A_ub": [[np.nan]], "b_ub": [1]}, r"A_ub\[0, 0\] is nan"),
        ({"A_ub": A, "b_ub": [1, np.nan]}, r"A_ub\[1\] must lie between -inf and nan"),
        ({"A_ub": A, "b_ub": [1, 1j]}, "b_ub is complex"),
        ({"A_eq": A, "b_eq": [1, inf]}, r"A_eq\[1\] must lie between inf and inf"),
        ({"A_ub": A, "b_ub": [1, 1], "bounds": [(0, 1)] * 3}, "2 in A_ub, 3 in bounds"),
        ({"bounds": [(0, 1), (0, 1, 2)]}, "bounds is not a rectangular array"),
        ({"bounds": (0, 1, 2)}, "bounds must be one .* pair"),
        ({"bounds": (0, np.nan)}, r"x\[0\] must lie between 0.0 and nan"),
        ({"constraints": NonlinearConstraint(sum, 0, 1)}, "not NonlinearConstraint"),
        ({"A_ub": "model.mps", "bounds": (0, 1)}, "a model file is a whole system"),
        ({"bound": (0, 1)}, "unknown option 'bound'"),
    ],
)
def test_invalid_arguments_are_named_in_error(options, message):
    with pytest.raises(epra.InputError, match=message):
        epra.feasible(**options)
