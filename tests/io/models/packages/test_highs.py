import subprocess
import sys
from math import inf

import highspy
import numpy as np
import pytest

import epra
from epra.io.models import convert_to_model


@pytest.fixture
def highs():
    highs = highspy.Highs()
    highs.silent()
    x, y = highs.addVariable(0, 4, name="x"), highs.addIntegral(-inf, 3, name="y")
    highs.addConstr(x + 2 * y >= 11, name="demand")
    highs.addConstr(-1 <= x - y <= 5, name="gap")
    highs.setObjective(3 * x + 1, highspy.ObjSense.kMaximize)
    return highs


def build_lp(**changes):
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = 1, 2
    lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_ = [1], [1e30], [0, 2], [1, 5]
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = [0, 1, 2], [0, 0], [3, 4]
    for key, value in changes.items():
        setattr(lp if hasattr(lp, key) else lp.a_matrix_, key, value)
    return lp


@pytest.mark.parametrize("part", [lambda h: h, highspy.Highs.getLp, highspy.Highs.getModel])
@pytest.mark.parametrize("is_run", [False, True])
def test_each_form_is_read(highs, describe_model, part, is_run):
    if is_run:
        highs.run()
    assert describe_model(part(highs)) == (
        {"demand": (11, {"x": 1, "y": 2}, inf), "gap": (-1, {"x": 1, "y": -1}, 5)},
        {"x": (0, 4), "y": (-inf, 3)},
    )
    objective = convert_to_model(part(highs)).objective
    assert (objective.costs.tolist(), objective.constant, objective.maximize) == ([3, 0], 1, True)


def test_result_uses_names_and_notes_relaxations(highs, get_iis):
    answer = epra.feasible(highs)
    assert get_iis(answer) == {("demand", "lower"), ("x", "upper"), ("y", "upper")}
    assert answer.notes == ["the objective is ignored", "integrality is relaxed ('y')"]


def test_missing_names_are_filled_in(highs):
    highs.addConstr(highs.addVariable() <= 1)
    assert list(convert_to_model(highs).system.names) == ["demand", "gap", "r2", "x", "y", "c2"]


def test_both_layouts_are_read_and_huge_bound_is_infinite(describe_model):
    by_row = build_lp(format_=highspy.MatrixFormat.kRowwise, start_=[0, 2], index_=[0, 1])
    assert describe_model(by_row) == describe_model(build_lp())
    assert describe_model(by_row)[0] == {"r0": (1, {"c0": 3, "c1": 4}, inf)}
    assert epra.feasible(by_row).notes == ["a bound of size 1e20 or more counts as none ('r0')"]


def test_semicontinuous_bounds_include_zero():
    kinds = highspy.HighsVarType
    model = convert_to_model(build_lp(integrality_=[kinds.kContinuous, kinds.kSemiInteger]))
    assert model.system.bounds[-1].tolist() == [0, 5]
    assert (model.semicontinuous, model.integers.tolist()) == ({1: (2, 5)}, [1])


def test_hessian_is_listed_as_omitted(highs):
    highs.passHessian(2, 2, 1, np.array([0, 1, 2]), np.array([0, 1]), np.array([-1.0, -1.0]))
    assert convert_to_model(highs).omitted_parts == ("the objective's nonlinear part",)
    assert convert_to_model(highs).objective.is_partial


def test_repeated_entries_are_added_in_decimal(describe_model):
    lp = build_lp(start_=[0, 3, 4], index_=[0, 0, 0, 0], value_=[0.1, 0.2, -0.3, 2.0**-60])
    assert describe_model(lp)[0] == {"r0": (1, {"c1": 2.0**-60}, inf)}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"col_upper_": [1]}, "col_upper_ has 1 entries, not 2"),
        ({"index_": [0, 7]}, "a_matrix_ is not a matrix of 1 rows and 2 columns"),
        ({"start_": [0, 2]}, "a_matrix_ is not a matrix"),
        ({"value_": [3, np.nan]}, "constraint 'r0' has the coefficient nan for 'c1'"),
        ({"col_lower_": [0, inf]}, "variable 'c1' must lie between inf and 5"),
    ],
)
def test_invalid_lp_is_rejected(changes, cause):
    with pytest.raises(epra.InputError, match=cause):
        epra.feasible(build_lp(**changes))


def test_empty_model_is_feasible():
    assert epra.feasible(highspy.Highs())


def test_non_model_object_is_rejected(highs):
    with pytest.raises(
        epra.InputError, match="highspy's HighsOptions is not supported: pass a Highs,"
    ):
        epra.feasible(highs.getOptions())
    with pytest.raises(epra.InputError, match="no arrays with it"):
        epra.feasible(highs, bounds=(0, 1))


def test_no_package_is_imported_for_arrays():
    code = (
        "import sys, epra; epra.feasible([[1]], [1]);"
        "assert not {'highspy', 'pulp', 'pyomo', 'linopy', 'cvxpy', 'ortools'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_implicit_integer_is_an_integer():
    highs = highspy.Highs()
    highs.addVariable(0, 3)
    highs.addVariable(0, 3, type=highspy.HighsVarType.kImplicitInteger)
    assert convert_to_model(highs).integers.tolist() == [1]
