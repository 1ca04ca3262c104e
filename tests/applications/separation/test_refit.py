"""Without the separated rows and the regressors in `drop`, other libraries fit the model."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import epra


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"z": rng.normal(size=300), "a": rng.integers(2, size=300)})
    frame["g"], frame["firm"] = rng.choice(list("pqrs"), 300), rng.integers(8, size=300)
    frame["w"] = frame.z + (np.arange(300) < 6)
    frame["y"] = rng.poisson(1, 300) * (frame.g != "p") * (frame.firm != 3) * (frame.w == frame.z)
    return frame


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("family", "name"), [("poisson", "Poisson"), ("logit", "Logit")])
def test_statsmodels_converges(frame, family, name):
    from statsmodels.discrete import discrete_model

    frame["y"] = frame.y.clip(upper=1 if family == "logit" else None)
    result = epra.separation(frame, formula="y ~ z + w + a*g", family=family)
    y, X = model_matrix("y ~ z + w + a*g", frame)
    assert result.drop == ["w", "g[T.s]", "a:g[T.s]"]
    fit = getattr(discrete_model, name)(y[result.kept], X[result.kept].drop(columns=result.drop))
    fit = fit.fit(disp=0)
    assert fit.mle_retvals["converged"] and fit.params.abs().max() < 3 and fit.bse.max() < 1


def test_pyfixest_drops_no_further_rows_or_regressors(frame):
    import pyfixest

    result = epra.separation(frame, formula="y ~ z + w + a | g + firm")
    assert (result.infinite, result.drop) == ({"z": "+", "w": "-"}, ["w"])
    regressors = [name for name in result.coefficients if name not in result.drop]
    fit = pyfixest.fepois(f"y ~ {' + '.join(regressors)} | g + firm", frame[result.kept])
    assert list(fit.coef().index) == regressors and fit.se().max() < 1
    assert len(fit.resid()) == result.kept.sum()


def fit_multinomial(frame, formula, result):
    """Fit the rows and regressors that `result` keeps, and assert convergence."""
    from statsmodels.discrete.discrete_model import MNLogit

    X = model_matrix(formula.split("~")[1], frame)[result.kept].drop(columns=result.drop)
    codes, categories = pd.factorize(frame.y[result.kept], sort=True)
    assert list(categories) == result.kept_categories
    assert np.linalg.matrix_rank(X) == X.shape[1]
    fit = MNLogit(codes, X.to_numpy(float)).fit(disp=0, maxiter=100)
    assert fit.mle_retvals["converged"] and np.abs(fit.params).max() < 50
    return fit


@pytest.mark.filterwarnings("error")
def test_separated_category_is_dropped_and_the_others_are_estimable():
    length = np.r_[np.linspace(1, 2, 20), np.linspace(3, 5.2, 20), np.linspace(4.4, 7, 20)]
    frame = pd.DataFrame({"y": np.repeat(["dwarf", "medium", "tall"], 20), "length": length})
    result = epra.separation(frame, formula="y ~ length", family="multinomial")
    assert len(result.separated) == 60 and result.kept.tolist() == [False] * 20 + [True] * 40
    advice = "drop the rows with y = dwarf. The categories medium and tall are then estimable."
    assert advice in result.summary()
    assert fit_multinomial(frame, "y ~ length", result).bse.max() < 10


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(8))
def test_multinomial_subset_is_estimable(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"z": rng.integers(-3, 4, 40), "g": rng.choice(list("pqrs"), 40)})
    scores = np.outer(frame.z, rng.normal(size=4)) + rng.gumbel(size=(40, 4))
    frame["y"] = (scores + 2 * pd.get_dummies(frame.g) @ rng.normal(size=(4, 4))).values.argmax(1)
    result = epra.separation(frame, formula="y ~ z + g", family="multinomial")
    assert len(result.separated)
    fit_multinomial(frame, "y ~ z + g", result)
    again = epra.separation(frame[result.kept], formula="y ~ z + g", family="multinomial")
    assert not len(again.separated)


def test_complete_separation_keeps_no_category():
    result = epra.separation(y=list("aabbcc"), x=range(6), family="multinomial")
    assert result.kept_categories == [] and "No observation remains" in result.summary()
