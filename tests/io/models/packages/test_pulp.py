from math import inf

import pulp
import pytest

import epra
from epra.io.models import convert_to_model, read_model, write_model

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning:epra")


@pytest.fixture
def problem():
    problem = pulp.LpProblem("plan", pulp.LpMaximize)
    a, b = problem.add_variable("a", 0, 4), problem.add_variable("b", cat="Binary")
    c = problem.add_variable("c")
    problem += 3 * a - c + 7, "profit"
    problem += a + 2 * b + 1 >= 8, "demand"
    problem += c == a + a
    problem += c - b <= 9, "room"
    return problem


def test_rows_and_bounds_are_converted(problem, describe_model):
    assert describe_model(problem) == (
        {
            "demand": (7, {"a": 1, "b": 2}, inf),
            "_C1": (0, {"a": -2, "c": 1}, 0),
            "room": (-inf, {"b": -1, "c": 1}, 9),
        },
        {"a": (0, 4), "b": (0, 1), "c": (-inf, inf)},
    )


def test_result_uses_names_and_problem_is_unchanged(problem, get_iis):
    before = str(problem)
    answer = epra.feasible(problem)
    assert get_iis(answer) == {("demand", "lower"), ("a", "upper"), ("b", "upper")}
    assert answer.notes == ["the objective is ignored", "integrality is relaxed ('b')"]
    assert answer.variable_names == [each.name for each in problem.variables()]
    assert str(problem) == before


def test_objective_and_integrality_are_written(problem, tmp_path):
    write_model(tmp_path / "plan.lp", convert_to_model(problem))
    model = read_model(tmp_path / "plan.lp")
    assert model.objective.costs.tolist() == [3, 0, -1, 7]
    assert model.objective.maximize
    assert model.integers.tolist() == [1]


def test_ordered_sets_are_omitted(problem):
    members = {each: weight for weight, each in enumerate(problem.variables(), 1)}
    problem.add_sos_group(pulp._rustcore.SosKind.Sos1, "one", members)
    assert convert_to_model(problem).nonlinear_constraints == ("special ordered sets",)


def test_cancellation_residue_is_dropped():
    problem = pulp.LpProblem()
    y = problem.add_variable("y")
    problem += 0.1 * y + 0.2 * y - 0.3 * y >= 1, "r"
    answer = epra.feasible(problem)
    assert answer.feasible is False and "terms that cancel counts as 0 ('r')" in answer.notes[0]
    assert convert_to_model(problem).is_rounded


@pytest.mark.parametrize("small", [1e-20, 2.0**-40, 3e-15])
def test_small_coefficient_is_kept(describe_model, small):
    problem = pulp.LpProblem()
    problem += small * problem.add_variable("y") >= 1, "r"
    assert describe_model(problem)[0] == {"r": (1, {"y": small}, inf)}


def test_variables_with_equal_names_stay_distinct():
    problem = pulp.LpProblem()
    problem += problem.add_variable("x") - problem.add_variable("x") == 1
    answer = epra.feasible(problem)
    assert answer.feasible
    assert answer.notes == ["variables with the same name remain distinct ('x')"]


def test_empty_row_is_kept(get_iis):
    problem = pulp.LpProblem()
    problem += 0 * problem.add_variable("x") >= 5, "demand"
    assert get_iis(epra.feasible(problem)) == {("demand", "lower")}


def test_subclass_is_accepted_and_variable_is_rejected():
    class Plan(pulp.LpProblem):
        pass

    problem = Plan()
    assert epra.feasible(problem)
    with pytest.raises(
        epra.InputError, match="pulp's LpVariable is not supported: pass an LpProblem"
    ):
        epra.feasible(problem.add_variable("x"))
