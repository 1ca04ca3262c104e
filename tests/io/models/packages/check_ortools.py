from math import inf

import pytest
from ortools.linear_solver import linear_solver_pb2
from ortools.math_opt.python import mathopt
from ortools.sat.python import cp_model

import epra
from epra.io.models import convert_to_model


def build_pywraplp():
    from ortools.linear_solver.python import pywraplp

    model = pywraplp.Solver.CreateSolver("SCIP")
    x, y = model.NumVar(0, 4, "x"), model.IntVar(-inf, 3, "y")
    model.Maximize(3 * x + 1)
    return model, x, y, model.Add


def build_model_builder():
    from ortools.linear_solver.python import model_builder

    model = model_builder.Model()
    x, y = model.new_num_var(0, 4, "x"), model.new_int_var(-inf, 3, "y")
    model.maximize(3 * x + 1)
    return model, x, y, model.add


def build_mathopt():
    model = mathopt.Model()
    model.delete_variable(model.add_variable(name="gone"))
    x, y = model.add_variable(lb=0, ub=4, name="x"), model.add_integer_variable(ub=3, name="y")
    model.delete_linear_constraint(model.add_linear_constraint(x <= 0))
    model.maximize(3 * x + 1)
    return model, x, y, model.add_linear_constraint


each_interface = pytest.mark.parametrize(
    "build", [build_pywraplp, build_model_builder, build_mathopt]
)


@each_interface
def test_rows_bounds_and_objective_are_converted(build, describe_model, get_iis):
    model, x, y, add = build()
    add(x + 2 * y >= 11, name="demand")
    add(x - y == 1, name="tie")
    assert describe_model(model) == (
        {"demand": (11, {"x": 1, "y": 2}, inf), "tie": (1, {"x": 1, "y": -1}, 1)},
        {"x": (0, 4), "y": (-inf, 3)},
    )
    converted = convert_to_model(model)
    objective = converted.objective
    assert (objective.costs.tolist(), objective.constant, objective.maximize) == ([3, 0], 1, True)
    assert converted.integers.tolist() == [1] and not objective.is_partial
    assert ("demand", "lower") in get_iis(epra.feasible(model))


@each_interface
def test_canceling_terms_sum_to_zero(build, get_iis):
    model, _, y, add = build()
    add(0.1 * y + 0.2 * y - 0.3 * y <= -1, name="r")
    assert get_iis(epra.feasible(model)) == {("r", "upper")}


@each_interface
def test_component_is_accepted_as_name(build):
    model, x, y, add = build()
    demand = add(x + 2 * y >= 11, name="demand")
    assert epra.feasible(model, repair=True, keep=[demand, x]).keep == ["demand", "x"]


def test_enforced_constraint_is_omitted():
    model, x, _, add = build_model_builder()
    model.add_enforced(x >= 9, model.new_bool_var("on"), True)
    add(x >= 1)
    converted = convert_to_model(model)
    assert (
        converted.nonlinear_constraints == ("general_constraint[0]",)
        and converted.system.row_count == 1
    )
    assert epra.feasible(model).feasible


def test_mathopt_nonlinear_constraints_are_omitted():
    model, x, y, _ = build_mathopt()
    model.add_quadratic_constraint(x * x <= -1, name="square")
    on = model.add_binary_variable()
    model.add_indicator_constraint(indicator=on, implied_constraint=x >= 9)
    model.minimize(x * x + y)
    converted = convert_to_model(model)
    assert converted.nonlinear_constraints == ("square", "indicator_constraint[0]")
    assert list(converted.system.names) == ["x", "y", "variable[3]"]
    assert (converted.objective.costs.tolist(), converted.objective.is_partial) == ([0, 1, 0], True)


def test_proto_is_accepted_and_validated():
    proto = linear_solver_pb2.MPModelProto()
    assert epra.feasible(proto).feasible and epra.feasible(mathopt.Model()).feasible
    proto.constraint.add(var_index=[2], coefficient=[1])
    with pytest.raises(epra.InputError, match=r"'constraint\[0\]' has a term with no variable"):
        epra.feasible(proto)


def test_unsupported_object_error_gives_advice():
    with pytest.raises(epra.InputError, match=r"CpModel is not supported: .*model_builder\.Model"):
        epra.feasible(cp_model.CpModel())


def test_pywraplp_variable_is_rejected():
    with pytest.raises(
        epra.InputError, match=r"Variable is not supported: pass a pywraplp\.Solver"
    ):
        epra.feasible(build_pywraplp()[1])
