from math import inf

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

import epra
from epra.io.models import convert_to_model


def build_problem(*constraints, objective=None):
    return cp.Problem(objective or cp.Minimize(0), list(constraints))


def build_plan():
    make = cp.Variable(2, name="make", bounds=[0, np.array([4, 3])])
    on, need = cp.Variable(name="on", boolean=True), cp.Parameter(value=9.0)
    rows = [(cp.sum(make) >= need).set_label("demand"), make <= 5 * on + 1]
    return build_problem(*rows, objective=cp.Maximize(2 * make[1] - on + 7)), make, need


def test_rows_and_bounds_are_converted(describe_model):
    model, _, _ = build_plan()
    assert describe_model(model) == (
        {
            "demand": (9, {"make[0]": 1, "make[1]": 1}, inf),
            "constraints[1][0]": (-inf, {"make[0]": 1, "on": -5}, 1),
            "constraints[1][1]": (-inf, {"make[1]": 1, "on": -5}, 1),
        },
        {"make[0]": (0, 4), "make[1]": (0, 3), "on": (0, 1)},
    )
    converted = convert_to_model(model)
    objective = converted.objective
    assert (objective.costs.tolist(), objective.constant, objective.maximize) == (
        [0, 2, -1],
        7,
        True,
    )
    assert converted.integers.tolist() == [2]
    assert not (objective.is_partial or converted.is_rounded or converted.nonlinear_constraints)


def test_result_uses_names_and_problem_is_unchanged(get_iis):
    model, make, need = build_plan()
    expected = {("demand", "lower"), ("make[0]", "upper"), ("make[1]", "upper")}
    assert get_iis(epra.feasible(model)) == expected
    assert make.value is None and model.status is None
    need.value = 6
    assert epra.feasible(model).feasible


def test_component_is_accepted_as_name():
    model, make, _ = build_plan()
    assert epra.feasible(model, repair=True, keep=make).keep == ["make[0]", "make[1]"]
    kept = epra.feasible(model, repair=True, keep=[model.constraints[0], make[1]]).keep
    assert kept == ["demand", "make[1]"]


@pytest.mark.parametrize(
    "make",
    [
        lambda X, y: X.T @ np.array([1.0, 2]) - y,
        lambda X, y: cp.multiply(np.arange(6).reshape(2, 3), X) + y + 1,
        lambda X, y: sp.csr_array([[0.0, 3], [1, 1]]) @ (X - 2) / 4 - y[0],
        lambda X, y: cp.vstack([X[::-1], cp.reshape(y, (1, 3), order="C")]),
        lambda X, y: cp.diff(X, axis=1) - cp.trace(X[:, 1:]),
        lambda X, y: cp.exp(cp.Parameter(value=0.0)) * cp.Parameter(value=2.0) * cp.sum(X, axis=0),
    ],
)
def test_rows_evaluate_to_the_expression(make):
    X, y = cp.Variable((2, 3), name="X"), cp.Variable(3, name="y")
    system = convert_to_model(build_problem((expression := make(X, y)) == 0)).system
    rng = np.random.default_rng(0)
    X.value, y.value = rng.normal(size=(2, 3)), rng.normal(size=3)
    values = {f"X[{i}, {j}]": X.value[i, j] for i, j in np.ndindex(2, 3)}
    values |= {f"y[{j}]": y.value[j] for j in range(3)}
    point = [values[name] for name in system.names[system.row_count :]]
    actual = system.A @ point - system.bounds[: system.row_count, 0]
    np.testing.assert_allclose(actual, expression.value.ravel(), atol=1e-12)


@pytest.mark.parametrize(("limit_value", "is_feasible"), [(3, True), (2.5, False)])
def test_atom_may_add_auxiliary_variables(limit_value, is_feasible):
    x = cp.Variable((3, 2), name="x")
    assert epra.feasible(build_problem(cp.cumsum(x) <= limit_value, x >= 1)).feasible is is_feasible


@pytest.mark.parametrize(
    ("attributes", "bounds", "integers"),
    [
        ({"nonneg": True}, [(0, inf)] * 4, []),
        ({"nonpos": True, "integer": True}, [(-inf, 0)] * 4, [0, 1, 2, 3]),
        ({"boolean": [(0, 1)]}, [(-inf, inf), (0, 1), (-inf, inf), (-inf, inf)], [1]),
        ({"boolean": ((0,), (1,))}, [(-inf, inf), (0, 1), (-inf, inf), (-inf, inf)], [1]),
        ({"integer": [(0, 0), (1, 0)]}, [(-inf, inf)] * 4, [0, 2]),
        ({"integer": [(0, 1), (1, 0), (1, 1)]}, [(-inf, inf)] * 4, [1, 2, 3]),
        ({"diag": True}, [(-inf, inf), (0, 0), (0, 0), (-inf, inf)], []),
        ({"sparsity": [(0,), (1,)]}, [(0, 0), (-inf, inf), (0, 0), (0, 0)], []),
        ({"bounds": [cp.Parameter(value=2.0), None]}, [(2, inf)] * 4, []),
    ],
)
def test_attributes_become_bounds(attributes, bounds, integers, describe_model):
    model = build_problem(cp.sum(cp.Variable((2, 2), **attributes)) <= 1)
    assert list(describe_model(model)[1].values()) == bounds
    assert convert_to_model(model).integers.tolist() == integers


def test_index_list_of_a_vector_has_one_tuple_per_entry():
    assert convert_to_model(
        build_problem(cp.Variable(3, boolean=[(0,), (2,)]) >= 0)
    ).integers.tolist() == [0, 2]
    with pytest.raises(epra.InputError, match="variable 'x' has invalid indices in boolean"):
        convert_to_model(build_problem(cp.Variable(3, name="x", boolean=[0, 2]) >= 0))


@pytest.mark.parametrize("shape", [(), (1,), (1, 1)])
def test_parameter_of_size_one_bounds_every_entry(shape, describe_model):
    limit = cp.Parameter(shape, name="limit")
    model = build_problem(cp.Variable(3, bounds=[None, 2 * limit]) >= 0)
    with pytest.raises(epra.InputError, match="no value"):
        convert_to_model(model)
    limit.value = np.full(shape, 4.0)
    assert list(describe_model(model)[1].values()) == [(-inf, 8)] * 3


def test_semidefinite_variable_stays_symmetric(get_iis):
    X = cp.Variable((2, 2), name="X", PSD=True)
    model = build_problem(X[0, 1] >= 1, X[1, 0] <= 0)
    assert ("symmetry[X][0]", "upper") in get_iis(epra.feasible(model))
    assert convert_to_model(model).nonlinear_constraints == ("PSD[X]",)


def test_nonlinear_parts_are_omitted():
    x = cp.Variable(2, name="x")
    rows = [cp.norm(x) <= 1, x[0] >= 2, cp.SOC(x[0], x), (x[0] * x[1] == 1).set_label("product")]
    model = convert_to_model(
        build_problem(*rows, objective=cp.Minimize(cp.sum_squares(x) - 3 * x[1]))
    )
    assert model.nonlinear_constraints == ("constraints[0]", "constraints[2]", "product")
    assert list(model.system.names) == ["constraints[1]", "x[0]", "x[1]"]
    assert (model.objective.costs.tolist(), model.objective.is_partial) == ([0, -3], True)


def test_canceling_terms_sum_to_zero(describe_model):
    y = cp.Variable(name="y")
    zero_sum = 0.1 * y + 0.2 * y - 0.3 * y
    rows, _ = describe_model(build_problem(zero_sum + 0.1 >= 0.3, 2 * zero_sum >= 1, y <= inf))
    assert list(rows.values()) == [(0.2, {}, inf), (1, {}, inf), (-inf, {"y": 1}, inf)]
    assert not convert_to_model(build_problem(zero_sum >= 1)).is_rounded
    assert describe_model(build_problem(2.0**-60 * y >= 1))[0]["constraints[0]"] == (
        1,
        {"y": 2.0**-60},
        inf,
    )


def test_rounded_number_sets_is_rounded():
    y = cp.Variable()
    assert convert_to_model(build_problem(y / 3 >= 1)).is_rounded
    assert convert_to_model(build_problem(y >= cp.Parameter(value=2**53 + 1))).is_rounded
    assert convert_to_model(build_problem(cp.Variable(bounds=[0, 2**53 + 1]) >= 1)).is_rounded


def test_problem_may_lack_rows_or_variables():
    assert epra.feasible(build_problem()).feasible
    assert epra.feasible(build_problem(objective=cp.Minimize(cp.Variable()))).feasible
    assert epra.feasible(build_problem(cp.Constant(2) <= 1)).feasible is False


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        (build_problem(cp.Variable() >= cp.Parameter(name="p")), "parameter 'p' has no value"),
        (build_problem(cp.Variable(complex=True) == 1), "complex numbers"),
        (build_problem(cp.Variable() <= np.nan), r"'constraints\[0\]' must lie between"),
        (cp.Variable(2), "cvxpy's Variable is not supported: pass a cvxpy.Problem"),
        (
            [cp.Variable() >= 1],
            "a list of cvxpy's Inequality is not supported: pass a cvxpy.Problem",
        ),
    ],
)
def test_invalid_component_error_names_it(argument, cause):
    with pytest.raises(epra.InputError, match=cause):
        epra.feasible(argument)


def build_partial_problem(x):
    t = cp.Variable()
    return partial_optimize(cp.Problem(cp.Minimize(t), [t >= cp.sum(x)]), opt_vars=[t])


@pytest.mark.parametrize("atom", [cp.norm1, cp.norm2, cp.sum_squares, cp.max, cp.log_sum_exp])
@pytest.mark.parametrize("weight", [0, cp.Parameter(value=0.0)], ids=["constant", "parameter"])
def test_atom_of_weight_zero_adds_nothing(atom, weight, describe_model):
    x = cp.Variable(2, name="x", bounds=[1, 2])
    term = weight * atom(x)
    problem = cp.Problem(cp.Minimize(term + x[1]), [2 * (term + x[0]) == 3])
    assert describe_model(problem) == (
        {"constraints[0]": (3, {"x[0]": 2}, 3)},
        {"x[0]": (1, 2), "x[1]": (1, 2)},
    )
    objective = convert_to_model(problem).objective
    assert (objective.costs.tolist(), objective.is_partial) == ([0, 1], False)


@pytest.mark.parametrize(
    ("atom", "minimum"),
    [
        (cp.norm1, 5),
        (cp.norm_inf, 3),
        (cp.max, 3),
        (lambda x: cp.abs(x - 1), 2),
        (lambda x: cp.cummax(x)[0], 2),
        (lambda x: cp.Parameter(value=2.0) * cp.sum(cp.pos(x)), 10),
        (lambda x: cp.sum_largest(cp.cumsum(x), 1), 5),
        (build_partial_problem, 5),
    ],
)
def test_piecewise_linear_constraint_is_enforced(atom, minimum):
    x = cp.Variable(2)
    for slack, expected in [(0.5, True), (-0.5, False)]:
        constraints = [x >= np.array([2, 3]), atom(x) <= minimum + slack]
        answer = epra.feasible(cp.Problem(cp.Minimize(0), constraints))
        assert (answer.feasible, answer.left_out) == (expected, [])


def test_repair_keeps_the_auxiliary_rows():
    x = cp.Variable(name="x")
    problem = cp.Problem(cp.Minimize(0), [x >= 2, 10 * cp.abs(x) <= 10])
    answer = epra.feasible(problem, repair=True, keep="constraints[0]")
    assert [move.name for move in answer.repair] == ["constraints[1]"]
    assert answer.repair_cost == pytest.approx(1)
    assert epra.feasible(problem, repair=True, keep="constraints[?]").repairable is False


def test_repair_keeps_an_atom_domain_but_relaxes_an_indicator():
    x = cp.Variable(name="x")
    for objective, expected in [
        (-cp.log(x), "constraints[0]"),
        (cp.transforms.indicator([x >= 0]), "objective[domain_0]"),
    ]:
        answer = epra.feasible(cp.Problem(cp.Minimize(objective), [10 * x <= -1]), repair=True)
        assert [move.name for move in answer.repair] == [expected]


def test_non_dcp_constraint_is_omitted():
    x = cp.Variable()
    constraints = [cp.abs(x) >= 1, cp.Parameter(value=-1.0) * cp.abs(x) <= -1, x == 2]
    model = convert_to_model(cp.Problem(cp.Minimize(0), constraints))
    assert model.nonlinear_constraints == ("constraints[0]", "constraints[1]")


def test_logic_atom_keeps_its_inequalities():
    a, b = cp.Variable(boolean=True), cp.Variable(boolean=True)
    constraints = [cp.logic.Or(a, b) == 1, a == 0]
    assert epra.feasible(cp.Problem(cp.Minimize(0), constraints)).feasible
    assert epra.feasible(cp.Problem(cp.Minimize(0), [*constraints, b == 0])).feasible is False


@pytest.mark.parametrize(
    "build_term",
    [
        lambda x: indicator([x >= 0]),
        lambda x: 0 * indicator([x >= cp.Parameter(value=0.0)]),
        lambda x: cp.pos(indicator([cp.abs(x - 5) <= 5])),
        lambda x: -cp.log(x),
        lambda x: 0 * cp.sqrt(x),
        lambda x: cp.power(x, 1.5),
    ],
)
def test_domain_of_the_objective_is_enforced(build_term):
    x = cp.Variable()
    for upper, expected in [(1, True), (-1, False)]:
        for objective in (cp.Minimize(x + build_term(x)), cp.Maximize(-build_term(x))):
            assert epra.feasible(cp.Problem(objective, [x <= upper])).feasible is expected


def test_indicator_adds_named_rows_and_leaves_the_objective_complete(describe_model):
    x = cp.Variable(name="x")
    cap = (x <= cp.Parameter(value=4.0)).set_label("cap")
    problem = cp.Problem(cp.Minimize(3 * x + indicator([x >= 1, cap])))
    expected = {"objective[domain_0]": (1, {"x": 1}, inf), "cap": (-inf, {"x": 1}, 4)}
    assert describe_model(problem)[0] == expected
    objective = convert_to_model(problem).objective
    assert (objective.costs.tolist(), objective.is_partial) == ([3], False)


def test_domain_that_a_sign_guarantees_adds_no_row():
    x = cp.Variable(2, nonneg=True)
    objective = cp.Maximize(cp.sum(cp.entr(x)) - cp.sum_squares(x))
    assert convert_to_model(cp.Problem(objective)).system.row_count == 0
