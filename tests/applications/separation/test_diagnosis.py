"""`infinite`, `drop` and the explanations, against linear programs and dense ranks."""

from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import epra
from epra.applications.separation.diagnosis.parameters import PARAMETERS


def build_dummies(labels):
    return (labels[:, None] == np.unique(labels)).astype(float)


def build_constraints(y, X, family):
    """Return G with G @ direction >= 0, and a mask of the rows that are equations."""
    if family != "multinomial":
        is_interior = (y > 0) & ((y < 1) | (family == "poisson"))
        return np.where(y > 0, 1, -1)[:, None] * X, is_interior
    units = np.eye(y.max() + 1)[:, 1:]
    rows = [
        np.kron(units[choice] - units[alternative], x)
        for choice, x in zip(y, X, strict=True)
        for alternative in range(len(units))
        if alternative != choice
    ]
    return np.array(rows), np.zeros(len(rows), bool)


def mask_separable_rows(G, is_equation):
    """Mark the rows of `G` that some direction makes positive."""
    n, k = G.shape
    best = linprog(
        np.r_[np.zeros(k), -np.ones(n)],
        A_ub=np.c_[-G, np.eye(n)],
        b_ub=np.zeros(n),
        A_eq=np.c_[G, np.zeros((n, n))][is_equation],
        b_eq=np.zeros(is_equation.sum()),
        bounds=[(None, None)] * k + [(0, 1)] * n,
    )
    return best.x[k:] > 0.5


def compute_sign_by_lp(G, is_equation, index):
    """Maximize and minimize the coefficient `index` within the unit box."""
    marks = ""
    for direction, mark in ((1, "+"), (-1, "-")):
        cost = -direction * np.eye(G.shape[1])[index]
        best = linprog(
            cost, -G, np.zeros(len(G)), G[is_equation], np.zeros(is_equation.sum()), bounds=(-1, 1)
        )
        marks += mark * (best.fun < -1e-7)
    return {"": None, "+-": "?"}.get(marks, marks)


def make_random_model(seed, family):
    rng = np.random.default_rng(seed)
    rows, width, effects = rng.integers(14, 45), rng.integers(2, 6), seed % 4
    x = rng.integers(-1, 4, (rows, width)) * (rng.random((rows, width)) < rng.random(width) + 0.1)
    fe = rng.integers(5, size=(rows, effects * (effects < 3 or family != "multinomial")))
    score = x @ rng.normal(size=width) + rng.normal(size=rows) * rng.random()
    cuts = {"poisson": [0.7], "logit": [0.5], "binomial": [0.45, 0.6], "multinomial": [0.3, 0.7]}
    y = np.digitize(score, np.quantile(score, cuts[family]))
    x = x * rng.choice([1, 0.1, 30], width) + rng.choice([0, 0, 0, 20], width)
    return y / 2 if family == "binomial" else y, x, fe


SAMPLED = {"max_svd_rows": -1, "max_dense_svd_rows": -1, "min_trial_size": 0, "trial_divisor": 2}
SAMPLED |= {"initial_columns": 3, "columns_per_row": 0}
ROUTES = {"svd": {}, "sampled": SAMPLED, "full": SAMPLED | {"max_direction_entries": -1}}


def force_route(name, monkeypatch):
    """Force a code path of large designs on small ones."""
    for key, value in (ROUTES[name] | {"max_full_cone_size": 0}).items():
        monkeypatch.setitem(vars(PARAMETERS), key, value)


@pytest.fixture(params=ROUTES)
def route(request, monkeypatch):
    force_route(request.param, monkeypatch)
    return list(ROUTES).index(request.param)


def check_against_linear_programs(seed, family):
    y, x, fe = make_random_model(seed, family)
    names, rank = [f"x{k}" for k in range(x.shape[1])], np.linalg.matrix_rank
    base = np.column_stack([*map(build_dummies, fe.T)] or [np.ones(len(y))])
    X = np.c_[x, base]
    G, is_equation = build_constraints(y, X, family)
    result = epra.separation(y=y, x=x, fe=fe, family=family)

    def find_separated_rows(subset, others=base):
        reached = mask_separable_rows(*build_constraints(y, np.c_[x[:, subset], others], family))
        return set(np.flatnonzero(reached.reshape(len(y), -1).any(axis=1)).tolist())

    assert result.status == "solved" and not result.notes
    assert set(result.separated.tolist()) == find_separated_rows(slice(None))

    if rank(X) == len(names) + rank(base):
        equations = list(result.categories.values())[1:] if result.categories else [result]
        for index, equation in enumerate(equations):
            start = index * X.shape[1]
            signs = {
                name: compute_sign_by_lp(G, is_equation, start + k) for k, name in enumerate(names)
            }
            assert equation.infinite == {name: sign for name, sign in signs.items() if sign}
            if not fe.size:
                assert equation.infinite_intercept == compute_sign_by_lp(
                    G, is_equation, start + len(names)
                )

    if len(result.separated) and result.kept.any():
        left = np.c_[x[:, ~np.isin(names, result.drop)], base][result.kept]
        width = len(names) - len(result.drop)
        assert rank(left) == rank(X[result.kept]) == width + rank(base[result.kept])

    sizes = [len(one.rows) for one in result.explanations]
    assert sizes == sorted(sizes, reverse=True)
    covered = {row for one in result.explanations for row in one.rows.tolist()}
    assert covered == set(result.separated.tolist())
    for one in result.explanations:
        subset, rows = [names.index(name) for name in one.regressors], set(one.rows.tolist())
        constant_terms = base if one.effects or one.intercept else np.zeros((len(y), 1))
        assert one.is_minimal and rows <= find_separated_rows(subset, constant_terms)
        if len(subset) > 1 and family != "multinomial":
            fewer = combinations(subset, len(subset) - 1)
            assert not any(rows <= find_separated_rows(list(smaller)) for smaller in fewer)


@pytest.mark.parametrize("family", ["poisson", "logit", "binomial", "multinomial"])
@pytest.mark.parametrize("seed", range(4))
def test_diagnosis_matches_linear_programs(route, family, seed):
    check_against_linear_programs(4 * route + seed, family)


@pytest.mark.parametrize(("seed", "family"), [(174, "binomial"), (210, "poisson"), (189, "logit")])
def test_degenerate_cones_and_shifted_regressors_match_linear_programs(seed, family, monkeypatch):
    force_route("sampled", monkeypatch)
    check_against_linear_programs(seed, family)


def format_explanations(result):
    return [str(one) for one in result.explanations]


@pytest.fixture
def unseparated_logit():
    """The outcome and the regressors of a logit model without separation."""
    rng = np.random.default_rng(0)
    x = {name: rng.normal(size=200).round(3) for name in ("a", "b", "c")}
    return rng.integers(2, size=200), x


def test_diagnosis_is_empty_without_separation(unseparated_logit):
    y, x = unseparated_logit
    result = epra.separation(y=y, x=x | {"copy": x["a"]}, family="logit")
    assert (result.infinite, result.drop, result.explanations) == ({}, [], [])


def test_causes_are_listed_separately_by_descending_row_count(unseparated_logit):
    y, x = unseparated_logit
    row = np.arange(200)
    x |= {"rare": row < 9, "dose": (row - 8) * (row // 3 == 3), "d": x["a"] + (row >= 180)}
    y[:9], y[9:12], y[180:] = 0, 1, 1
    result = epra.separation(y=y, x=x, family="logit")
    assert format_explanations(result) == [
        "a and d separate together (20 rows)",
        "rare = 1 has only zeros (9 rows)",
        "dose >= 1 has only ones (3 rows)",
    ]
    assert result.infinite == {"a": "-", "rare": "-", "dose": "+", "d": "+"}
    assert (result.drop, result.infinite_intercept) == (["rare", "dose", "d"], None)


def test_single_separating_regressor_is_the_only_cause():
    x = np.random.default_rng(0).normal(size=(300, 12)).round(2)
    result = epra.separation(y=x[:, 2] > 0.5, x=x, family="logit")
    low, high = x[x[:, 2] <= 0.5, 2].max(), x[x[:, 2] > 0.5, 2].min()
    assert format_explanations(result) == [
        f"x2 <= {low} has only zeros, and x2 >= {high} has only ones (300 rows)"
    ]
    assert [name for name, value in result.coefficients.items() if value] == ["x2"]
    assert (result.infinite["x2"], result.infinite_intercept) == ("+", "-")


def test_groups_are_counted_and_their_direction_is_sparse():
    data = {
        "y": [0, 0, 1, 1, 1, 0, 1, 0, 1, 0],
        "firm": list("aabcccdddd"),
        "t": list("uvvuwwwwxx"),
    }
    result = epra.separation(data, y="y", fe=["firm", "t"], family="logit")
    assert format_explanations(result) == [
        "2 groups of firm have only zeros or only ones (3 rows)",
        "1 more group of t has only ones, once the other groups' rows are left out (1 row)",
    ]
    assert {name: list(levels) for name, levels in result.effects.items()} == {
        "firm": ["a", "b"],
        "t": ["u"],
    }


def test_collinear_regressor_is_dropped_but_not_infinite(route, unseparated_logit):
    y, x = unseparated_logit
    group, rare = np.arange(200) % 5, np.arange(200) < 4
    y[rare] = 0
    x |= {"size": group / 3, "sum": x["a"] / 3 + x["b"], "rare": rare}
    result = epra.separation(y=y, x=x, fe=group, family="logit")
    assert (result.infinite, result.drop) == ({"rare": "-"}, ["size", "sum", "rare"])
    twice = epra.separation(y=y, x=x | {"again": 2 * rare}, fe=group, family="logit")
    assert twice.infinite == {"rare": "?", "again": "?"}


def test_column_of_ones_is_the_intercept():
    x = {"year": [2001, 2002, 2004, 2004], "const": [1, 1, 1, 1]}
    result = epra.separation(y=[0, 0, 0, 3], x=x)
    assert (result.infinite, result.drop) == ({"year": "+", "const": "-"}, ["year"])
    z = sum(np.multiply(x[name], value) for name, value in result.coefficients.items())
    np.testing.assert_allclose(z, result.z, atol=1e-9)


def test_sparse_dummies_are_diagnosed_at_scale():
    group = np.arange(8000) // 4
    x = sp.csr_array((np.ones(8000), (np.arange(8000), group)))[:, 1:]
    result = epra.separation(y=(np.arange(8000) % 2) * (group % 100 != 1), x=x)
    assert result.infinite == {f"x{k}": "-" for k in range(0, 1999, 100)}
    assert result.drop == list(result.infinite)


def test_uncomputed_diagnosis_is_none():
    model = {"y": [0, 0, 1, 1], "x": [1, 2, 3, 4], "family": "logit"}
    for options in ({"explain": False}, {"time_limit": 0, "presolve": False}):
        result = epra.separation(**model, **options)
        assert (result.infinite, result.drop, result.explanations) == (None, None, None)


def test_search_at_its_work_limit_adds_a_note(monkeypatch, unseparated_logit):
    monkeypatch.setitem(vars(PARAMETERS), "min_work", 0)
    _, x = unseparated_logit
    result = epra.separation(y=x["a"] > x["b"], x=x, family="logit")
    assert result.complete and set(result.infinite.values()) == {"?"}
    assert "may have one sign, though marked ?" in result.notes[0]
    assert not result.explanations[0].is_minimal and "fewer" in result.explanations[0].text
