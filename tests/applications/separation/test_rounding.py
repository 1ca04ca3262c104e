"""Linear identities among columns that are stored in single precision."""

import numpy as np
import pytest

import epra


def make_incomes(family, separated_count, group_count):
    """Income is wage plus bonus, except in the first rows, whose outcome is 0."""
    rng = np.random.default_rng(0)
    size = max(200, 12 * group_count)
    x = {name: rng.uniform(0, 40, size).round(1) for name in ("wage", "bonus", "age")}
    excess = (np.arange(size) < separated_count) * rng.uniform(1, 3, size)
    x["income"] = x["wage"] + x["bonus"] + excess
    y = rng.integers(2 if family == "logit" else 4, size=size)
    y[:separated_count] = 0
    fe = np.arange(size) % group_count if group_count else None
    if group_count:
        x["income"] += fe / 7
    return {"y": y, "fe": fe, "family": family}, x


def round_to_single(x):
    return {name: values.astype(np.float32) for name, values in x.items()}


def assert_same_diagnosis(result, expected):
    assert result.status == "solved"
    assert result.separated.tolist() == expected.separated.tolist()
    assert (result.infinite, result.drop) == (expected.infinite, expected.drop)
    assert result.infinite_intercept == expected.infinite_intercept


@pytest.mark.parametrize(
    ("family", "group_count"),
    [(family, count) for family in ("poisson", "logit") for count in (0, 5, 400)]
    + [("multinomial", 0), ("multinomial", 5)],
)
def test_single_precision_gives_the_result_of_double_precision(family, group_count):
    model, x = make_incomes(family, 10, group_count)
    expected, result = (epra.separation(**model, x=values) for values in (x, round_to_single(x)))
    assert expected.separated[:10].tolist() == list(range(10))
    assert_same_diagnosis(result, expected)
    (note,) = result.notes
    assert "wage, bonus and income are stored in single precision" in note
    assert "10 more rows are separated" in note

    model, x = make_incomes(family, 0, group_count)
    assert not epra.separation(**model, x=round_to_single(x)).notes


def test_shifted_regressor_in_an_identity_leaves_the_intercept_finite():
    model, x = make_incomes("poisson", 10, 0)
    increase = 100 + x["wage"].round() - x["wage"]
    x |= {name: x[name] + increase for name in ("wage", "income")}
    x["wage"] = x["wage"].round()
    result = epra.separation(**model, x=round_to_single(x))
    assert_same_diagnosis(result, epra.separation(**model, x=x))
    assert result.infinite_intercept is None


def test_note_names_source_columns_that_were_widened_to_doubles():
    model, x = make_incomes("poisson", 10, 0)
    data = {name: values.astype(float) for name, values in round_to_single(x).items()}
    result = epra.separation(data | {"y": model["y"]}, formula="y ~ I(wage + bonus) + income + age")
    assert "wage, bonus and income are" in result.notes[0]
    assert result.infinite == {"I(wage + bonus)": "+", "income": "-"}


def test_exact_mode_keeps_the_stored_values_and_warns():
    model, x = make_incomes("poisson", 10, 0)
    result = epra.separation(**model, x=round_to_single(x), exact="binary")
    assert result.exact and not len(result.separated)
    assert result.notes[0].startswith("rounding may hide separation")


def test_near_tie_of_two_rows_is_not_taken_for_an_identity():
    x = np.float32([0.3, 0.7, 1.1, 1.1, 1.9, 2.3])
    x[2] = np.nextafter(x[2], np.float32(2))
    result = epra.separation(y=[0, 0, 0, 1, 1, 1], x=x, family="logit")
    assert not len(result.separated)
    assert result.notes[0].startswith("rounding may hide separation")
