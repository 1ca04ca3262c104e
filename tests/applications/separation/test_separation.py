import numpy as np
import pytest
from scipy.optimize import linprog

import epra


def find_separated_rows(*data, **model):
    result = epra.separation(*data, **model)
    assert result.status == "solved", result.message
    return result.separated.tolist()


def build_dummies(labels):
    return (labels[:, None] == np.unique(labels)).astype(float)


def solve_by_lp(y, X, family):
    """Maximize the sum of min(1, ±Xγ): each separated row reaches 1, and the others 0."""
    signed = np.where(y > 0, 1, -1)[:, None] * X
    n, k = X.shape
    is_equation = (y > 0) & (family == "poisson")
    best = linprog(
        np.r_[np.zeros(k), -np.ones(n)],
        A_ub=np.c_[-signed, np.eye(n)],
        b_ub=np.zeros(n),
        A_eq=np.c_[X, np.zeros((n, n))][is_equation],
        b_eq=np.zeros(is_equation.sum()),
        bounds=[(None, None)] * k + [(0, 1)] * n,
    )
    return np.flatnonzero(best.x[k:] > 0.5).tolist()


def make_random_model(seed, rows=40):
    rng = np.random.default_rng(seed)
    x = rng.integers(-3, 4, (rows, 2)) * (rng.random((rows, 2)) < 0.3)
    fe = rng.integers(7, size=(rows, seed % 4))
    return (rng.random(rows) < 0.25).astype(int), x, fe


def test_group_with_only_zero_outcomes_is_separated():
    result = epra.separation(y=[0, 0, 3, 0, 1, 2], fe={"group": list("aabbcc")})
    assert result.status == "solved"
    assert result.separated.tolist() == [0, 1]
    assert not result.complete
    assert list(result.effects["group"]) == ["a"]
    assert result.effects["group"]["a"] < 0


def test_two_fixed_effects_separate_only_jointly():
    data = {"y": [2, 0, 1, 0], "i": ["a", "a", "b", "b"], "j": ["u", "v", "v", "v"]}
    assert find_separated_rows(data, y="y", fe="i") == []
    assert find_separated_rows(data, y="y", fe="j") == []
    assert find_separated_rows(data, y="y", fe=["i", "j"]) == [1]


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize(("family", "expected"), [("poisson", [0, 1]), ("logit", [0, 1])])
def test_result_is_invariant_to_the_scale_of_a_regressor(unit, family, expected):
    first = np.array([0.1, 0.7, 0.3, 0.9, 0.5, 0.6, 0.2])
    second = first + np.array([0.2, 0.1, 0, 0, 0, 0, 0])
    y = [0, 0, 1, 1, 0, 1, 0]
    assert find_separated_rows(y=y, x=[unit * first, second], family=family) == expected


@pytest.mark.parametrize("origin", [0, 2000, -2000, 1_700_000_000.25, 1_700_000_000_000_000])
def test_result_is_invariant_to_the_origin_of_a_time_variable(origin):
    times = origin + np.array([0, 1, 2, 2, 3, 4])
    assert find_separated_rows(y=[0, 0, 0, 1, 1, 1], x=times, family="logit") == [0, 1, 4, 5]
    assert find_separated_rows(y=[0, 1, 0, 1, 0, 1], x=times, family="logit") == []
    assert find_separated_rows(y=[0, 0, 0, 0, 1, 1], x=times) == []
    assert find_separated_rows(y=[0, 0, 0, 0, 0, 1], x=times, fe=list("aaaaaa")) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("family", ["poisson", "logit"])
@pytest.mark.parametrize("seed", range(12))
def test_rows_match_a_linear_program_and_both_proofs_hold(family, seed):
    y, x, fe = make_random_model(seed)
    X = np.column_stack([np.ones(len(y)), x, *map(build_dummies, fe.T)])
    result = epra.separation(y=y, x=x, fe=fe, family=family)
    assert result.status == "solved"
    assert result.separated.tolist() == solve_by_lp(y, X, family)

    gamma = [result.intercept, *result.coefficients.values()]
    for labels, effect in zip(fe.T, result.effects.values(), strict=True):
        gamma += [effect.get(level, 0.0) for level in np.unique(labels)]
    assert np.all(np.abs(X @ gamma - result.z) <= 1e-9 * (np.abs(X) @ np.abs(gamma)))
    sign = np.where(y > 0, 1, -1)
    is_separated = np.isin(np.arange(len(y)), result.separated)
    assert np.array_equal(np.sign(result.z), sign * is_separated)

    weights, signed = result.weights, (y == 0) | (family == "logit")
    assert np.all(np.abs(weights @ X) <= 1e-9 * (np.abs(weights) @ np.abs(X)))
    assert np.array_equal(np.sign(weights[signed]), (sign * ~is_separated)[signed])


def test_result_is_invariant_to_collinear_regressors():
    y, x, fe = make_random_model(2)
    more = np.c_[x, x[:, 0] - 0.1 * x[:, 1], np.ones(len(y)), np.zeros(len(y)), fe[:, 0] == 1]
    expected = find_separated_rows(y=y, x=x, fe=fe)
    assert expected
    assert find_separated_rows(y=y, x=more, fe=np.c_[fe, fe[:, 0]]) == expected


def test_ties_make_separation_quasi_complete():
    complete = epra.separation(y=[0, 0, 1, 1], x=[1, 2, 3, 4], family="logit")
    assert complete.complete and complete.separated.tolist() == [0, 1, 2, 3]
    tied = epra.separation(y=[0, 0, 1, 1], x=[1, 2, 2, 4], family="logit")
    assert not tied.complete and tied.separated.tolist() == [0, 3]


@pytest.mark.parametrize(
    ("y", "family", "expected"),
    [
        ([0, 0], "poisson", [0, 1]),
        ([1, 2.5], "poisson", []),
        ([0, 0], "logit", [0, 1]),
        ([1, 1], "logit", [0, 1]),
        ([0, 1], "logit", []),
    ],
)
def test_intercept_alone_separates_only_constant_extreme_outcomes(y, family, expected):
    assert find_separated_rows(y=y, family=family) == expected


def test_intercept_can_be_disabled():
    model = {"y": [0, 0, 5], "x": [1, 2, 3]}
    assert find_separated_rows(**model) == [0, 1]
    assert find_separated_rows(**model, intercept=False) == []
    assert find_separated_rows(y=[0, 1], intercept=False) == []


def test_interaction_has_a_level_for_each_pair_of_labels():
    data = {"y": [0, 1, 1, 1, 0], "i": list("aabbb"), "t": [1, 2, 1, 2, 2]}
    assert find_separated_rows(data, y="y", fe=["i", "t"]) == []
    result = epra.separation(data, y="y", fe="i:t")
    assert result.separated.tolist() == [0]
    assert list(result.effects["i:t"]) == [("a", 1)]


def test_labels_with_equal_concatenations_are_distinct_levels():
    assert find_separated_rows(
        {"y": [0, 1], "a": ["1:2", "1"], "b": ["3", "2:3"]}, y="y", fe="a:b"
    ) == [0]


def test_rows_with_missing_values_are_excluded_and_keep_their_indices():
    result = epra.separation(
        y=[np.nan, 4, 0, 1, 0, 0], x=[1, None, 1, 1, 1, 1], fe=["a", "a", None, "b", "a", "b"]
    )
    assert result.missing.tolist() == [0, 1, 2]
    assert result.separated.tolist() == [4]
    assert np.isnan(result.z).tolist() == [True] * 3 + [False] * 3
    assert repr(result) == (
        "<Separation solved: 1 of 3 rows separated, 3 more left out for missing values>"
    )


def test_many_levels_stay_sparse():
    rows = 60_000
    group = np.arange(rows) // 2
    y = (np.arange(rows) % 2) * (group % 3 > 0)
    assert find_separated_rows(y=y, fe=group) == np.flatnonzero(group % 3 == 0).tolist()


def test_time_limit_marks_the_result_as_unproved():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 5))
    result = epra.separation(y=x.sum(axis=1) > 0, x=x, family="logit", time_limit=0)
    assert result.status == "time_limit" and result.is_guess
    assert "guess" in repr(result)


def test_direction_omits_irrelevant_terms():
    rng = np.random.default_rng(0)
    y, fe = 1 + rng.poisson(2, 300), rng.integers(8, size=(300, 2))
    x = {"a": rng.normal(size=300), "idle": rng.normal(size=300), "copy": fe[:, 0] == 1}
    x["b"] = x["a"] + (np.arange(300) < 3)
    y[:3] = 0
    result = epra.separation(y=y, x=x, fe=fe)
    assert result.separated.tolist() == [0, 1, 2]
    assert [name for name, value in result.coefficients.items() if value] == ["a", "b"]
    assert result.effects == {"fe0": {}, "fe1": {}}


@pytest.mark.parametrize(
    "model", [{}, {"fe": [7] * 4}, {"fe": [7] * 4, "intercept": False}], ids=str
)
def test_direction_refers_to_the_unshifted_regressor(model):
    year = np.array([2001, 2002, 2004, 2004])
    result = epra.separation(y=[0, 0, 0, 3], x=year, **model)
    constant = result.intercept + result.effects.get("fe0", {}).get(7, 0)
    assert result.separated.tolist() == [0, 1]
    np.testing.assert_allclose(constant + result.coefficients["x0"] * year, result.z, atol=1e-9)
    assert model.get("intercept", True) or result.intercept == 0


@pytest.mark.parametrize("reading", ["decimal", "binary"])
def test_exact_proof_is_reported(reading):
    model = {"y": [0, 0, 1, 1], "x": [2000.1, 2000.2, 2000.2, 2000.4], "family": "logit"}
    result = epra.separation(**model, exact=reading)
    assert result.exact and "exact" in result.message
    assert (result.separated.tolist(), result.infinite) == ([0, 3], {"x0": "+"})
    assert not epra.separation(**model).exact


def test_exact_decimal_mode_uses_the_decimal_values():
    x = {"a": [0.1, 0.1, 0.2, 0.5, 0.6], "b": [0.1, 0.2, 0.1, 0.1, 0.7]}
    x["sum"] = [0.9, 0.3, 0.3, 0.6, 1.3]
    result = epra.separation(y=[0, 1, 1, 1, 1], x=x, exact="decimal")
    assert result.exact and result.separated.tolist() == [0]
