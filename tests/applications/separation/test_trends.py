"""Raw polynomial trends and group slopes, against exact rational arithmetic."""

from fractions import Fraction

import formulaic
import numpy as np
import pandas as pd
import pytest

import epra

GROUPS = "abc"
TIME_SCALES = {
    "years": lambda step: Fraction(1996 + step),
    "negative years": lambda step: Fraction(-750 + step),
    "tenths": lambda step: 2011 + Fraction(step, 10),
    "months": lambda step: 2011 + Fraction(step, 12),
    "yyyymmdd": lambda step: Fraction(20190301 + step),
    "unix days": lambda step: Fraction(1_600_000_000 + 86_400 * step),
    "unix seconds": lambda step: Fraction(1_600_000_007 + step),
}


def eliminate_column(rows, row, column):
    rows[row] = rows[row] / rows[row, column]
    for other in np.flatnonzero(rows[:, column]):
        if other != row:
            rows[other] = rows[other] - rows[other, column] * rows[row]


def reduce_rows(matrix):
    """Return the reduced row echelon form of `matrix`, and its pivot columns."""
    rows, pivots = matrix * Fraction(1), []
    for column in range(rows.shape[1]):
        for row in np.flatnonzero(rows[len(pivots) :, column])[:1] + len(pivots):
            rows[[len(pivots), row]] = rows[[row, len(pivots)]]
            eliminate_column(rows, len(pivots), column)
            pivots.append(column)
    return rows[: len(pivots)], pivots


def compute_rank(matrix):
    return len(reduce_rows(matrix)[1])


def can_be_positive(function, constraints):
    """Whether function @ w > 0 for a w with constraints @ w >= 0: Farkas, by Bland's simplex."""
    rows = np.c_[constraints.T, -function] * Fraction(1)
    rows[rows[:, -1] < 0] *= -1
    rows = np.vstack([rows, rows.sum(axis=0)])
    basis = list(range(-len(function), 0))
    while len(entering := np.flatnonzero(rows[-1, :-1] > 0)):
        column = entering[0]
        eligible = np.flatnonzero(rows[:-1, column] > 0)
        row = min(eligible, key=lambda k: (rows[k, -1] / rows[k, column], basis[k]))
        eliminate_column(rows, row, column)
        basis[row] = column
    return rows[-1, -1] > 0


def solve_exactly(y, X, family, regressor_count):
    """Return the separated rows, and the signs of the first `regressor_count` coefficients."""
    is_equation = (y > 0) & (family == "poisson")
    echelon, pivots = reduce_rows(X[is_equation])
    free = [k for k in range(X.shape[1]) if k not in pivots]
    kernel = np.eye(X.shape[1], dtype=int).astype(object)[:, free]
    kernel[pivots] = -echelon[:, free]
    if not free:
        return [], [None] * regressor_count
    constraints = (X * np.where(y > 0, 1, -1)[:, None]) @ kernel
    separated = [k for k, row in enumerate(constraints) if can_be_positive(row, constraints)]
    marks = {(True, False): "+", (False, True): "-", (True, True): "?"}
    signs = [
        marks.get((can_be_positive(row, constraints), can_be_positive(-row, constraints)))
        for row in kernel[:regressor_count]
    ]
    return separated, signs


def make_panel(seed, time_scale, family="poisson", length=8):
    """Return a frame, and its columns `t`, `x` and `size` as exact fractions."""
    rng = np.random.default_rng(seed)
    group, step = np.repeat(np.arange(3), length), np.tile(np.arange(length), 3)
    exact = {
        "t": np.array([TIME_SCALES[time_scale](k) for k in step.tolist()]),
        "x": np.array([Fraction(k, 100) for k in rng.integers(1, 300, len(step)).tolist()]),
        "size": np.array([Fraction(k, 10) for k in (13, 7, 29)])[group],
    }
    y = (rng.random(len(step)) < rng.choice([0.15, 0.3, 0.7], 3)[group]).astype(int)
    y *= rng.integers(1, 5, len(y)) if family == "poisson" else 1
    frame = pd.DataFrame({name: values.astype(float) for name, values in exact.items()})
    return frame.assign(y=y, g=np.array(list(GROUPS))[group]), exact


def build_column(name, frame, exact):
    """Evaluate a regressor's name, such as `C(g)[T.b]:I(t^2)`, in fractions."""
    column = np.ones(len(frame), int).astype(object)
    for factor in name.split(":"):
        if factor.startswith("C(g)"):
            column = column * (frame.g == factor[-2]).to_numpy(int)
        elif factor != "1":
            variable, _, power = factor.removeprefix("I(").removesuffix(")").partition("^")
            column = column * exact[variable] ** int(power or 1)
    return column


def list_powers(degree):
    return ["t", *(f"I(t^{k})" for k in range(2, degree + 1))]


def list_by_group(terms):
    return [f"C(g)[{level}]:{term}" for level in GROUPS for term in terms]


# Each formula, with the terms that it has besides its regressors, given the powers.
MODELS = {
    "y ~ {sum}": lambda powers: ["1"],
    "y ~ 0 + {sum}": lambda powers: [],
    "y ~ x + {sum} | g": lambda powers: list_by_group(["1"]),
    "y ~ C(g):({sum}) | g": lambda powers: list_by_group(["1"]),
    "y ~ x + C(g):({sum}) | g": lambda powers: list_by_group(["1"]),
    "y ~ C(g)*({sum})": lambda powers: ["1"],
    "y ~ C(g) + C(g):({sum})": lambda powers: ["1"],
    "y ~ x*({sum})": lambda powers: ["1"],
    "y ~ size:({sum}) | g": lambda powers: list_by_group(["1"]),
    "y ~ C(g):t + {higher} | g": lambda powers: list_by_group(["1"]),
    "y ~ {sum} + C(g):I(t^2) | g": lambda powers: list_by_group(["1"]),
    "y ~ {sum} + C(g):I(t^3) | g": lambda powers: list_by_group(["1"]),
    "y ~ {higher}": lambda powers: ["1"],
    "y ~ {higher} | g[t]": lambda powers: list_by_group(["1", "t"]),
    "y ~ x | g[{list}]": lambda powers: list_by_group(["1", *powers]),
    "y ~ x | g[[t]]": lambda powers: ["1", *list_by_group(["t"])],
}


def check_against_fractions(template, time_scale, degree, seed, family):
    frame, exact = make_panel(seed, time_scale, family, length=degree + 5)
    powers = list_powers(degree)
    formula = template.format(
        sum=" + ".join(powers), higher=" + ".join(powers[1:]), list=", ".join(powers)
    )
    result = epra.separation(frame, formula=formula, family=family)
    names, y = list(result.coefficients), frame.y.to_numpy()
    columns = [build_column(name, frame, exact) for name in names + MODELS[template](powers)]
    X = np.column_stack(columns)
    separated, signs = solve_exactly(y, X, family, len(names))
    assert result.status == "solved" and result.separated.tolist() == separated
    assert not [note for note in result.notes if "search" in note]
    if not separated:
        return
    if compute_rank(X) == X.shape[1]:
        assert result.infinite == {k: sign for k, sign in zip(names, signs, strict=True) if sign}
    kept_columns = np.delete(X, [names.index(name) for name in result.drop], axis=1)[result.kept]
    absorbed = compute_rank(X[result.kept, len(names) :])
    expected_rank = len(names) - len(result.drop) + absorbed
    assert compute_rank(kept_columns) == compute_rank(X[result.kept]) == expected_rank
    assert {row for one in result.explanations for row in one.rows} == set(separated)


@pytest.mark.parametrize("template", MODELS)
@pytest.mark.parametrize(("time_scale", "family"), [("years", "poisson"), ("months", "logit")])
def test_cubic_trends_match_exact_arithmetic(template, time_scale, family):
    check_against_fractions(template, time_scale, 3, 1, family)


@pytest.mark.parametrize("time_scale", TIME_SCALES)
@pytest.mark.parametrize("degree", [1, 2, 4])
def test_group_trends_match_exact_arithmetic(time_scale, degree):
    check_against_fractions("y ~ C(g):({sum}) | g", time_scale, degree, 2, "poisson")


@pytest.fixture
def panel():
    """Group b is positive in one year, so a cubic separates its other rows."""
    y = [2, 1, 4, 3, 1, 2, 5, 0, 0, 0, 3, 0, 0, 0]
    frame = pd.DataFrame({"y": y, "g": np.repeat(["a", "b"], 7), "t": [*range(2003, 2010)] * 2})
    dates = pd.to_datetime("2022-05-01") + pd.to_timedelta(frame.t - 2003, "D")
    return frame.assign(t2=frame.t**2, t3=frame.t**3, single=np.float32(frame.t**3), date=dates)


@pytest.mark.parametrize(
    "trend",
    [
        "t + t2 + t3",
        "t3 + t2 + t",
        "t + t2 + single",
        "t + I(t*t) + np.power(t, 3)",
        "t + I(t^2/100) + I((t/10)^3)",
        "I(t - 1000) + I((t - 1000)^2) + I((t - 1000)^3)",
        "poly(t, 3, raw = TRUE)",
        "poly(t, 3)",
        "date + I(as.numeric(date)^2) + I(as.numeric(date)^3)",
    ],
)
def test_every_spelling_of_a_cubic_drops_one_groups_terms(panel, trend):
    result = epra.separation(panel, formula=f"y ~ C(g):({trend}) | g")
    expected = [name for name in result.coefficients if name.startswith("C(g)[b]")]
    assert result.separated.tolist() == [7, 8, 9, 11, 12, 13]
    assert result.drop == expected and sorted(result.infinite) == sorted(expected)


@pytest.mark.parametrize("exact", [None, "binary"])
def test_model_matrix_is_centered_without_a_formula(panel, exact):
    X = formulaic.model_matrix("0 + g:(t + t2 + t3)", panel)
    result = epra.separation(y=panel.y, x=X, fe=panel.g, exact=exact)
    assert result.drop == ["g[b]:t", "g[b]:t2", "g[b]:t3"] and result.exact == bool(exact)


def test_coefficients_are_those_of_the_raw_terms(panel):
    result = epra.separation(panel, formula="y ~ g*(t + t2)")
    X = formulaic.model_matrix("g*(t + t2)", panel)
    z = result.intercept + sum(X[name] * value for name, value in result.coefficients.items())
    assert np.allclose(z, result.z, atol=1e-6)


def test_explanation_names_the_raw_terms_that_it_needs():
    frame = pd.DataFrame({"y": [0, 0, 0, 4, 0, 0, 0], "t": range(2003, 2010)})
    result = epra.separation(frame, formula="y ~ t + I(t^2)")
    assert [one.regressors for one in result.explanations] == [["t", "I(t^2)"]]
    assert result.infinite == {"t": "+", "I(t^2)": "-"} and result.infinite_intercept == "-"


@pytest.mark.parametrize("formula", ["y ~ C(g):(t + t2 + t3)", "y ~ 1 | g[[t, t2, t3]]"])
def test_cubic_without_group_intercepts_is_rejected(panel, formula):
    with pytest.raises(epra.InputError, match=r"lacks a lower-order term.*origin of 't'"):
        epra.separation(panel, formula=formula)


def test_regressor_that_the_effects_absorb_is_not_infinite(panel):
    result = epra.separation(panel[panel.g == "b"], formula="y ~ t + t2 | g[t]")
    assert (result.infinite, result.drop) == ({"t2": "-"}, ["t", "t2"])


def test_slopes_are_centered_by_a_nested_fixed_effect(panel):
    panel["plant"] = panel.g + "1"
    result = epra.separation(panel, formula="y ~ 1 | g[[t, t2, t3]] + plant")
    assert result.separated.tolist() == [7, 8, 9, 11, 12, 13]


def test_timestamp_with_many_decimals_keeps_its_order():
    times = 1.6e9 + np.array([0, 2, 1, 3]) / 7
    assert not len(epra.separation(y=[0, 0, 1, 1], x=times, family="logit").separated)


def test_linear_group_trends_keep_the_sign_of_a_common_quadratic():
    frame = make_panel(314, "years", length=7)[0]
    result = epra.separation(frame, formula="y ~ C(g)*t + I(t^2)")
    assert result.infinite["I(t^2)"] == "-"


@pytest.mark.parametrize(("seed", "family"), [(2, "logit"), (3, "logit"), (5, "poisson")])
def test_lower_order_term_that_cannot_move_is_not_infinite(seed, family):
    template = "y ~ {sum} + C(g):I(t^2) | g"
    check_against_fractions(template, "years", 3, seed, family)
    formula = template.format(sum=" + ".join(list_powers(3)))
    result = epra.separation(make_panel(seed, "years", family)[0], formula=formula, family=family)
    assert "I(t^2)" in result.infinite and "t" not in result.infinite


@pytest.mark.parametrize(("seed", "family"), [(2, "poisson"), (5, "logit")])
def test_ill_conditioned_group_cubic_leaves_lower_order_terms_finite(seed, family):
    check_against_fractions("y ~ {sum} + C(g):I(t^3) | g", "tenths", 3, seed, family)


@pytest.mark.parametrize("time_scale", ["yyyymmdd", "unix seconds"])
@pytest.mark.parametrize(
    ("power", "seed", "family"), [(3, 2, "poisson"), (2, 5, "logit"), (2, 23, "logit")]
)
def test_partial_interaction_far_from_zero_asserts_no_signs(time_scale, power, seed, family):
    frame, exact = make_panel(seed, time_scale, family)
    formula = f"y ~ t + I(t^2) + I(t^3) + C(g):I(t^{power}) | g"
    result = epra.separation(frame, formula=formula, family=family)
    names = [*result.coefficients, *list_by_group(["1"])]
    X = np.column_stack([build_column(name, frame, exact) for name in names])
    assert result.separated.tolist() == solve_exactly(frame.y.to_numpy(), X, family, 0)[0]
    assert result.infinite is None and "power of 't' without the lower" in result.notes[-1]


def test_partial_interaction_keeps_its_signs_if_the_common_trend_is_fixed(panel):
    panel["t"] += 20188298
    panel.loc[panel.g == "b", "y"] = [5, 0, 0, 0, 0, 0, 0]
    result = epra.separation(panel, formula="y ~ t + I(t^2) + I(t^3) + C(g):I(t^3) | g")
    assert result.infinite == {"C(g)[T.b]:I(t^3)": "-"}


@pytest.mark.parametrize("time_scale", ["yyyymmdd", "unix days", "unix seconds"])
def test_partial_interaction_of_rounded_stored_powers_is_rejected(time_scale):
    frame = make_panel(12, time_scale)[0]
    frame = frame.assign(t2=frame.t**2, t3=frame.t**3)
    with pytest.raises(epra.InputError, match="lacks a lower-order term"):
        epra.separation(frame, formula="y ~ t + t2 + t3 + C(g):(t2 + t3) | g")


def test_stored_power_in_an_interaction_is_not_the_base_of_the_trend():
    frame = make_panel(3, "years", "logit")[0]
    frame = frame.assign(t2=frame.t**2, t3=frame.t**3)
    result = epra.separation(frame, formula="y ~ t + t2 + t3 + C(g):t2 | g", family="logit")
    assert result.infinite == dict.fromkeys(["t2", "C(g)[T.b]:t2", "C(g)[T.c]:t2"], "?")
