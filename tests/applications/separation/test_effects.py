"""Group slopes, in fixest's and Stata's syntax, against the same slopes as regressors."""

import numpy as np
import pandas as pd
import pytest

import epra


def make_frame(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"g": np.repeat(list("abcd"), 10), "h": np.tile(np.repeat([1, 2], 5), 4)})
    frame = frame.assign(t=np.tile(range(1, 6), 8), z=rng.integers(-3, 4, 40))
    return frame.assign(x=rng.integers(3, size=40), y=rng.poisson(0.25, 40))


EQUIVALENTS = {
    "g[t]": "C(g) + C(g):t",
    "g[[t]]": "C(g):t",
    "g + g[[t]]": "C(g) + C(g):t",
    "C(g)[ t , z ]": "C(g) + C(g):t + C(g):z",
    "g[[t, z]] + h": "C(h) + C(g):t + C(g):z",
    "g^h[t]": "C(g):C(h) + C(g):C(h):t",
    "g[log(t)] + h[z]": "C(g) + C(g):log(t) + C(h) + C(h):z",
    "g[poly(t, 2)]": "C(g) + C(g):t + C(g):I(t^2)",
    "g##c.t": "C(g) + C(g):t",
    "g#c.t": "C(g):t",
    "i.g#c.t": "C(g):t",
    "c.t##i.g": "C(g) + C(g):t",
    "g#h##c.t": "C(g):C(h) + C(g):C(h):t",
    "g##c.(t z)": "C(g) + C(g):t + C(g):z",
    "g##c.t##c.t": "C(g) + C(g):t + C(g):I(t^2)",
    "g#c.t#c.z": "C(g):t:z",
}


@pytest.mark.parametrize("effects", EQUIVALENTS)
@pytest.mark.parametrize("family", ["poisson", "logit"])
def test_slopes_separate_the_same_rows_as_regressors(effects, family):
    frame = make_frame(len(effects))
    frame["y"] = frame.y.clip(upper=1)
    expected = epra.separation(
        frame, formula=f"y ~ x + {EQUIVALENTS[effects]}", family=family, explain=False
    )
    result = epra.separation(frame, formula=f"y ~ x | {effects}", family=family)
    assert result.separated.tolist() == expected.separated.tolist()
    assert {row for one in result.explanations for row in one.rows} == set(result.separated)


@pytest.fixture
def plants():
    """Plant p has output only in its first year, and plant q only in its last."""
    y = [3, 0, 0, 0, 0, 6, 1, 0, 2]
    return pd.DataFrame(
        {"y": y, "plant": np.repeat(list("pqr"), 3), "year": [2018, 2019, 2020] * 3}
    )


@pytest.mark.parametrize("effect", ["plant[year]", "plant##c.year"])
def test_direction_has_the_intercept_and_slope_of_each_group(plants, effect):
    result = epra.separation(plants, y="y", fe=effect)
    assert result.separated.tolist() == [1, 2, 3, 4]
    intercepts, slopes = (plants.plant.map(one).fillna(0) for one in result.effects.values())
    assert list(result.effects) == ["plant", "plant[[year]]"]
    assert np.allclose(result.intercept + intercepts + slopes * plants.year, result.z, atol=1e-9)
    assert "slopes plant[[year]]" in result.explanations[0].text


def test_regressor_that_the_slopes_absorb_is_dropped(plants):
    plants["x"] = [0, 0, 0, 0, 0, 0, 0, 1, 0]
    result = epra.separation(plants, formula="y ~ x + year | plant[year]")
    assert (result.infinite, result.drop) == ({"x": "-"}, ["x", "year"])


def test_slopes_alone_keep_the_intercept():
    frame = {"y": [0, 1, 0, 2], "g": list("aabb"), "t": [1, 2, 1, 3]}
    assert epra.separation(frame, formula="y ~ 1 | g[[t]]").infinite_intercept == "-"
    assert not len(epra.separation(frame, formula="y ~ 0 | g[[t]]").separated)


def test_date_slope_excludes_rows_with_a_missing_date(plants):
    plants["day"] = pd.to_datetime(plants.year.astype(str), format="%Y").mask(plants.index == 1)
    result = epra.separation(plants, formula="y ~ 1 | plant[day]")
    assert (result.separated.tolist(), result.missing.tolist()) == ([2, 3, 4], [1])


def test_multinomial_model_accepts_slopes():
    frame = make_frame(3).assign(y=lambda frame: (frame.y + frame.x) % 3)
    result, expected = (
        epra.separation(frame, formula=formula, family="multinomial")
        for formula in ("y ~ z | g^h[t]", "y ~ z + C(g):C(h) + C(g):C(h):t")
    )
    assert result.separated.tolist() == expected.separated.tolist() != []


@pytest.mark.parametrize(
    ("effect", "message"),
    [
        ("year[plant]", "plant"),
        ("plant[C(year)]", "is categorical"),
        ("plant[y]", "is the outcome"),
        ("plant[yaer]", "did you mean 'year'"),
        ("plant[log(year - 2018)]", "must be finite"),
        ("c.year", "has no group"),
    ],
)
def test_invalid_slope_is_rejected(plants, effect, message):
    with pytest.raises(epra.InputError, match=message):
        epra.separation(plants, formula=f"y ~ 1 | {effect}")
