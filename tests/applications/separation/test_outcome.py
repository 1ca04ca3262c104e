import numpy as np
import pandas as pd
import pytest

import epra


@pytest.mark.parametrize("family", ["logit", "probit", "cloglog", "binomial"])
def test_link_function_changes_only_the_family_name(family):
    result = epra.separation(y=[0, 0, 1, 1], x=[1, 2, 2, 4], family=family)
    assert (result.family, result.separated.tolist()) == (family, [0, 3])


DOSES = {"dose": [1, 2, 3, 4], "dead": [0, 2, 5, 0], "n": [4, 4, 5, 0], "alive": [4, 2, 0, 0]}


@pytest.mark.parametrize(
    "model",
    [
        {"data": DOSES, "y": "dead", "x": "dose", "trials": "n"},
        {"data": DOSES, "formula": "cbind(dead, alive) ~ dose"},
        {"data": DOSES, "formula": "dead / n ~ dose", "family": "binomial"},
        {"y": [0, 0.5, 1, 0], "x": DOSES["dose"], "trials": DOSES["n"]},
        {"y": [0, 2, 5, None], "x": DOSES["dose"], "trials": 5},
    ],
)
def test_binomial_row_with_both_outcomes_is_never_separated(model):
    result = epra.separation(**model)
    assert result.family == "binomial"
    assert (result.separated.tolist(), result.missing.tolist()) == ([0, 2], [3])


def test_category_that_a_group_never_chooses_is_infinite():
    data = {"mode": ["bus", "car", "walk", "bus", "car", "tram"], "far": [0, 0, 0, 1, 1, None]}
    result = epra.separation(data, formula="mode ~ far", family="multinomial")
    assert result.separated.tolist() == [3, 4] and not result.complete
    assert list(map(str, result.explanations)) == ["far = 1 has no mode = walk (2 rows)"]
    signs = {name: one.infinite for name, one in result.categories.items()}
    assert signs == {"bus": {}, "car": {}, "walk": {"far": "-"}}
    assert (result.infinite, result.drop) == ({"far": "-"}, ["far"])
    assert np.sign(result.z[:5]).tolist() == [[0, 0, 0]] * 3 + [[0, 0, -1]] * 2

    other = epra.separation(data, formula="mode ~ far", family="multinomial", reference="walk")
    assert list(map(str, other.explanations)) == list(map(str, result.explanations))
    assert [one.infinite for one in other.categories.values()] == [{}, {"far": "+"}, {"far": "+"}]


def test_first_level_of_a_factor_is_the_reference():
    y = pd.Series(pd.Categorical(["high", "low", "mid"], ["none", "low", "mid", "high"]))
    assert list(epra.separation(y=y, family="multinomial").categories) == ["low", "mid", "high"]


@pytest.mark.parametrize(("event", "sign"), [(None, "+"), ("case", "+"), ("Control", "-")])
def test_case_is_the_default_event(event, sign):
    y = ["control", "case", "case"]
    result = epra.separation(y=y, x=[0, 0, 1], family="logit", event=event)
    assert result.infinite == {"x0": sign}
    assert result.explanations[0].text == "x0 = 1 has only y = case"


def test_binary_outcome_under_the_default_family_adds_a_note():
    assert "always 0 or 1" in epra.separation(y=[0, 1, 1]).notes[0]
    assert not epra.separation(y=[0, 1, 2]).notes
    assert not epra.separation(y=[0, 1, 1], family="poisson").notes


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"y": [0, 3], "family": "binomial"}, "pass --trials"),
        ({"y": [0, 3], "trials": [2, 2]}, "row 1 .*more than the trials"),
        ({"y": [0, 1], "trials": [2]}, "'trials' has 1 rows"),
        ({"y": [0, 1], "trials": 2, "family": "poisson"}, "trials are for a binomial"),
        ({"y": ["a", "b"], "family": "logit", "event": "c"}, "not one of the values"),
        ({"y": [0, 1], "event": 1}, "two classes"),
        ({"y": [0.5, 1], "family": "multinomial"}, "holds categories"),
        ({"y": [1, 1], "family": "multinomial"}, "needs two"),
    ],
)
def test_outcome_that_is_invalid_for_the_family_is_rejected(model, message):
    with pytest.raises(epra.InputError, match=message):
        epra.separation(**model)


@pytest.mark.parametrize(
    ("other", "event", "order"),
    [
        ("untreated", "treated", None),
        ("inactive", "active", None),
        ("ctrl", "case", None),
        ("no event", "event", None),
        ("well", "ill", ["well", "ill"]),
        ("control", "case", ["case", "control"]),
    ],
)
def test_event_is_inferred_from_its_label_and_then_the_factor_order(other, event, order):
    y = pd.Series([other, event, event], dtype=order and pd.CategoricalDtype(order))
    assert epra.separation(y=y, x=[0, 0, 1], family="logit").infinite == {"x0": "+"}
