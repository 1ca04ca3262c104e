import io
from decimal import Decimal
from fractions import Fraction
from math import inf

import pyomo.environ as pyo
import pytest
import sympy
from pyomo import dae, gdp, kernel, mpec
from pyomo.common.numeric_types import RegisterNumericType

import epra
from epra.io.models import convert_to_model


@pytest.fixture
def model():
    model = pyo.ConcreteModel("plan")
    model.make = pyo.Var(["a", "b"], [1], domain=pyo.NonNegativeReals, bounds=(-5, 4))
    model.open = pyo.Var(domain=pyo.Binary)
    model.need = pyo.Param(initialize=9, mutable=True)
    model.total = pyo.Expression(expr=sum(model.make.values()))
    model.demand = pyo.Constraint(expr=model.total >= model.need)
    model.site = pyo.Block([7])
    model.site[7].link = pyo.Constraint(
        expr=(-8, (model.make["a", 1] - 4 * model.open) / 2 + 0.1, 0.3)
    )
    model.cost = pyo.Objective(expr=2 * model.open + 1, sense=pyo.maximize)
    return model


def format_model(model):
    model.pprint(text := io.StringIO())
    return text.getvalue()


def test_rows_and_bounds_are_converted(model, describe_model):
    assert describe_model(model) == (
        {
            "demand": (9, {"make[a,1]": 1, "make[b,1]": 1}, inf),
            "site[7].link": (-8.1, {"make[a,1]": 0.5, "open": -2}, 0.2),
        },
        {"make[a,1]": (0, 4), "make[b,1]": (0, 4), "open": (0, 1)},
    )
    objective = convert_to_model(model).objective
    assert (objective.costs.tolist(), objective.constant, objective.maximize) == (
        [0, 0, 2],
        1,
        True,
    )


def test_result_reflects_parameters_and_deactivation(model, get_iis):
    answer = epra.feasible(model)
    assert get_iis(answer) == {("demand", "lower"), ("make[a,1]", "upper"), ("make[b,1]", "upper")}
    assert answer.notes == ["the objective is ignored", "integrality is relaxed ('open')"]
    assert all(model.find_component(side.name) is not None for side in answer.proof)
    model.need = 7
    assert epra.feasible(model).row_names == ["demand", "site[7].link"]
    model.site.deactivate()
    answer = epra.feasible(model)
    assert (answer.feasible, answer.row_names) == (True, ["demand"])


def test_block_includes_referenced_variables(model, describe_model):
    assert describe_model(model.site[7])[1] == {"make[a,1]": (0, 4), "open": (0, 1)}
    model.open.fix(1)
    model.alias = pyo.Reference(model.open)
    assert describe_model(model.site[7])[1] == {"make[a,1]": (0, 4), "open": (1, 1)}
    assert list(describe_model(model)[1]) == ["make[a,1]", "make[b,1]", "open"]


def test_standalone_block_is_accepted(describe_model):
    block = pyo.Block(concrete=True)
    block.x = pyo.Var(bounds=(0, 1))
    assert describe_model(block) == ({}, {"x": (0, 1)})


def test_iis_names_fixed_variable_and_model_is_unchanged(model, get_iis):
    model.need = 6
    model.open.fix(0)
    model.make["b", 1].fix(3)
    before = format_model(model)
    assert get_iis(epra.feasible(model)) == {
        *[("demand", "lower"), ("site[7].link", "upper")],
        *[("open", "upper"), ("make[b,1]", "upper")],
    }
    assert format_model(model) == before


def test_fixed_factor_is_substituted(model, describe_model):
    model.product = pyo.Constraint(expr=model.make["a", 1] * model.make["b", 1] <= 6)
    assert convert_to_model(model).nonlinear_constraints == ("product",)
    assert "product" not in describe_model(model)[0]
    model.make["b", 1].fix(5)
    assert describe_model(model)[0]["product"] == (-inf, {"make[a,1]": 5}, 6)
    assert epra.feasible(model).notes[1:3] == [
        "fixed variables count as numbers where that makes a row linear ('product')",
        "a variable fixed outside its bounds keeps that value ('make[b,1]')",
    ]


def test_relaxed_and_omitted_parts_are_noted(model):
    model.size = pyo.Var(domain=pyo.Set(initialize=[1, 2.5, 7]))
    model.one = pyo.SOSConstraint(var=model.make, sos=1)
    model.cost.expr = pyo.exp(model.size) + model.open
    model.second = pyo.Objective(expr=model.size)
    model.dual = pyo.Suffix()
    converted = convert_to_model(model)
    assert converted.system.bounds[-1].tolist() == [1, 7]
    assert converted.system.notes[1:3] == (
        "the gaps in a variable's domain are filled ('size')",
        "nonlinear constraints are omitted ('one')",
    )
    assert converted.omitted_parts[:2] == (
        "objectives after the first",
        "the objective's nonlinear part",
    )
    assert (converted.objective.costs.tolist(), converted.objective.is_partial) == (
        [0, 0, 1, 0],
        True,
    )


def test_disjunction_is_omitted_until_transformed(model):
    model.need = 1
    x = model.make["a", 1]
    model.either = gdp.Disjunction(expr=[[x <= 1], [x >= 3]])
    assert "either" in convert_to_model(model).nonlinear_constraints
    assert epra.feasible(model).row_names == ["demand", "site[7].link"]
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    assert epra.feasible(model) and not convert_to_model(model).nonlinear_constraints


def test_logic_and_complementarity_are_omitted(model):
    model.flag = pyo.BooleanVar()
    model.logic = pyo.LogicalConstraint(expr=model.flag)
    model.pair = mpec.Complementarity(expr=mpec.complements(model.open >= 0, model.total >= 0))
    assert sorted(convert_to_model(model).nonlinear_constraints) == ["logic", "pair"]


def build_one_row_model(make):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(), pyo.Var()
    model.p = pyo.Param([1, 2, 3], initialize={1: 0.1, 2: 0.2, 3: 0.3}, mutable=True)
    model.r = pyo.Constraint(expr=make(model.x, model.y, model.p))
    return model


@pytest.mark.parametrize(
    "make",
    [
        lambda x, y, p: 0.1 * y + 0.2 * y - 0.3 * y >= 1,
        lambda x, y, p: (p[1] + p[2] - p[3]) * y >= 1,
        lambda x, y, p: 3 * (0.1 * y + x) - 0.3 * y - 3 * x >= 1,
        lambda x, y, p: 3 * (0.1 * y) - 0.3 * y >= 1,
        lambda x, y, p: y / 3 + 2 * y / 3 - y >= 1,
        lambda x, y, p: (0.3 * y + x) / 3 - 0.1 * y - x / 3 >= 1,
    ],
)
def test_canceling_terms_sum_to_zero(make, get_iis):
    assert get_iis(epra.feasible(build_one_row_model(make))) == {("r", "lower")}


@pytest.mark.parametrize(
    ("make", "row"),
    [
        (lambda x, y, p: 0.1 * y + 0.2 * y + 0.1 + 0.2 >= 0.3, (0, {"y": 0.3}, inf)),
        (lambda x, y, p: y >= p[1] + p[2] - p[3], (0, {"y": 1}, inf)),
        (lambda x, y, p: 1e16 * y + y - 1e16 * y <= 2, (-inf, {"y": 1}, 2)),
        (lambda x, y, p: -(x - 2 * y) * 4 == 1, (1, {"x": -4, "y": 8}, 1)),
        (lambda x, y, p: x ** (10 * p[1]) + (p[1] - 0.1) * x * y <= 1, (-inf, {"x": 1}, 1)),
        (lambda x, y, p: pyo.Expr_if(p[1] >= 1, x, y) * abs(-p[2]) <= 1, (-inf, {"y": 0.2}, 1)),
        (lambda x, y, p: x + 1 <= 10**30, (-inf, {"x": 1}, inf)),
    ],
)
def test_arithmetic_is_in_decimal(make, row, describe_model):
    assert describe_model(model := build_one_row_model(make))[0] == {"r": row}
    assert not convert_to_model(model).is_rounded


@pytest.mark.parametrize(
    "number", [Fraction(1, 3), sympy.Rational(1, 3), Decimal("0.1"), 2**53 + 1], ids=repr
)
def test_rounded_number_sets_is_rounded(number):
    RegisterNumericType(type(number))
    assert convert_to_model(build_one_row_model(lambda x, y, p: x * number >= 1)).is_rounded
    assert convert_to_model(build_one_row_model(lambda x, y, p: x >= number)).is_rounded
    model = build_one_row_model(lambda x, y, p: x >= 1)
    model.x.setub(number)
    assert convert_to_model(model).is_rounded


def test_nested_products_are_expanded(describe_model):
    def build_stock_constraint(x, y, p):
        level = x
        for _ in range(100):
            level = (level + 0 * y + 1) * (10 * p[2]) / 2
        return level <= 0

    assert describe_model(build_one_row_model(build_stock_constraint))[0] == {
        "r": (-inf, {"x": 1}, -100)
    }


def test_inexact_quotient_sets_is_rounded():
    assert convert_to_model(build_one_row_model(lambda x, y, p: (x + y) / 3 >= 1)).is_rounded


def test_integer_fixed_at_fraction_is_continuous(model):
    model.open.fix(0.5, skip_validation=True)
    assert convert_to_model(model).integers.tolist() == []


def test_derivative_is_rejected_until_discretized(get_iis):
    model = pyo.ConcreteModel()
    model.t = dae.ContinuousSet(bounds=(0, 2))
    model.x = pyo.Var(model.t, bounds=(0, 1))
    model.speed = dae.DerivativeVar(model.x, bounds=(1, None))
    with pytest.raises(epra.InputError, match=r"DerivativeVar 'speed.*dae\.finite_difference"):
        epra.feasible(model)
    pyo.TransformationFactory("dae.finite_difference").apply_to(model, nfe=2)
    assert ("x[0]", "lower") in get_iis(epra.feasible(model))


def test_piecewise_function_is_read_as_rows(model):
    model.x, model.y = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(5, None))
    model.need = 1
    model.curve = pyo.Piecewise(
        model.y, model.x, pw_pts=[0, 1, 2], f_rule=[0, 3, 1], pw_constr_type="EQ"
    )
    assert epra.feasible(model).feasible is False


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda m: pyo.Constraint(expr=m.unset * m.open <= 1), "'extra' cannot be evaluated"),
        (lambda m: pyo.Constraint(expr=m.open + m.zero / m.zero <= 1), "cannot be evaluated"),
        (lambda m: pyo.Constraint(expr=m.open <= m.make["a", 1] - inf), "'extra' must lie between"),
    ],
)
def test_invalid_component_error_names_it(model, make, cause):
    model.unset, model.zero = pyo.Param(mutable=True), pyo.Param(initialize=0, mutable=True)
    model.extra = make(model)
    with pytest.raises(epra.InputError, match=cause):
        epra.feasible(model)


@pytest.mark.parametrize(
    "make",
    [
        lambda x, y, limit: x <= y + limit,
        lambda x, y, limit: x - limit <= 3,
        lambda x, y, limit: (x + limit) / 2 >= y,
        lambda x, y, limit: (-1, x + 2 * limit, None),
        lambda x, y, limit: x <= limit * y,
        lambda x, y, limit: x <= limit * (y - 1),
    ],
)
def test_infinite_parameter_removes_the_bound(make, describe_model):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(), pyo.Var()
    model.y.fix(2)
    model.limit = pyo.Param(initialize=inf, mutable=True)
    model.row = pyo.Constraint(expr=make(model.x, model.y, model.limit))
    assert describe_model(model)[0]["row"][::2] == (-inf, inf)
    assert epra.feasible(model).feasible


@pytest.mark.parametrize(
    ("make", "error"),
    [
        (lambda m: pyo.Var(bounds=(2, 1)), None),
        (lambda m: pyo.Var(bounds=(None, -1), domain=pyo.NonNegativeReals), None),
        (lambda m: pyo.Var(bounds=(0.2, 0.8), domain=pyo.Integers), None),
        (lambda m: pyo.Var(bounds=(0, m.unset)), "variable 'extra' has no usable bounds"),
    ],
)
@pytest.mark.parametrize("component", ["Constraint", "Objective"])
def test_unusable_bounds_count_only_if_the_variable_is_referenced(make, error, component):
    model = build_one_row_model(lambda x, y, p: x >= 1)
    model.unset = pyo.Param(mutable=True)
    model.extra = make(model)
    expression = model.extra + model.x
    model.user = getattr(pyo, component)(
        expr=expression if component == "Objective" else expression <= 9
    )
    if error:
        with pytest.raises(epra.InputError, match=error):
            epra.feasible(model)
    else:
        assert not epra.feasible(model)
    model.user.deactivate()
    answer = epra.feasible(model)
    assert answer and answer.variable_names == ["x", "y"]
    assert "unreferenced variables" in answer.notes[0] and "'extra'" in answer.notes[0]


def test_bounds_of_a_fixed_variable_need_no_value(describe_model):
    model = build_one_row_model(lambda x, y, p: x >= 1)
    model.unset = pyo.Param(mutable=True)
    model.x.fix(3)
    model.x.setub(model.unset)
    model.y.fixed = True  # with no value, and unreferenced
    assert describe_model(model)[1] == {"x": (3, 3)}


def test_fixed_variable_requires_a_value(model):
    model.open.fixed = True
    with pytest.raises(epra.InputError, match="'open' is fixed, but has no value"):
        epra.feasible(model)


def test_invalid_objective_does_not_block_feasibility(model):
    model.unset = pyo.Param(mutable=True)
    model.cost.expr = model.unset * model.open
    assert epra.feasible(model).feasible is False


def test_abstract_and_kernel_models_are_rejected():
    with pytest.raises(epra.InputError, match="create_instance"):
        epra.feasible(pyo.AbstractModel())
    with pytest.raises(
        epra.InputError, match="pyomo's block is not supported: pass a ConcreteModel"
    ):
        epra.feasible(kernel.block())


def test_component_is_accepted_as_name(model):
    assert epra.feasible(model, repair=True, keep=model.make).keep == ["make[a,1]", "make[b,1]"]
    kept = epra.feasible(model, repair=True, keep=[model.demand, model.make["b", 1]]).keep
    assert kept == ["demand", "make[b,1]"]
    model.need = 8
    assert epra.feasible(model, why=model.demand).why[0].name == "demand"


@pytest.mark.parametrize(
    ("make_constraint", "is_movable"),
    [
        (lambda m: m.price * m.x <= 100, False),
        (lambda m: m.x + pyo.sqrt(m.price) <= 20, False),
        (lambda m: (0, m.x, m.price), False),
        (lambda m: m.x + m.price <= 200, True),
    ],
)
def test_repair_keeps_a_substituted_fixed_variable(make_constraint, is_movable):
    model = pyo.ConcreteModel()
    model.x, model.price = pyo.Var(bounds=(10, None)), pyo.Var()
    model.price.fix(10)
    model.budget = pyo.Constraint(rule=make_constraint)
    model.floor = pyo.Constraint(expr=model.price >= 11)
    answer = epra.feasible(model, repair=True, keep="floor")
    if is_movable:
        assert [move.name for move in answer.repair] == ["price"]
    else:
        assert answer.repairable is False
        assert [move.name for move in epra.feasible(model, repair=True).repair] == ["floor"]
