"""The accepted and rejected specifications of a model, zero weights, and label variants."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp

import epra

BIG = 2**60
DATA = {
    "y": [0, 2, 0, 1, None, 0, 0],
    "x": [1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    "firm": [BIG, BIG, BIG + 1, BIG + 2, BIG + 2, None, BIG + 2],
    "sector": ["a"] * 7,
}
FRAMES = {
    "dict": lambda: DATA,
    "pandas": lambda: pd.DataFrame(
        {name: pd.array(values) for name, values in DATA.items()}, index=list("gfedcba")
    ),
    "pandas categories": lambda: FRAMES["pandas"]().astype({"sector": "category"}),
    "pandas on arrow": lambda: pa.table(DATA).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda: pl.DataFrame(DATA),
    "polars categories": lambda: pl.DataFrame(DATA).cast({"sector": pl.Categorical}),
    "pyarrow": lambda: pa.table(DATA),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_frame_libraries_agree_and_keep_long_identifiers_distinct(kind):
    frame = FRAMES[kind]()
    before = repr(frame)
    result = epra.separation(frame, y="y", x="x", fe=["firm", "firm:sector"])
    assert (result.separated.tolist(), result.missing.tolist()) == ([0, 2], [4, 5])
    from_arrays = epra.separation(y=frame["y"], x=frame["x"], fe=[frame["firm"], frame["sector"]])
    assert from_arrays.separated.tolist() == [0, 2]
    assert repr(frame) == before


X = np.array([[1, 0], [0, 0], [0, 1], [0, 1]])


@pytest.mark.parametrize(
    ("x", "names"),
    [
        (X, ["x0", "x1"]),
        (X.tolist(), ["x0", "x1"]),
        (list(X.T), ["x0", "x1"]),
        (X.astype(bool), ["x0", "x1"]),
        ([Decimal(1), 0, 0, 0], ["x0"]),
        ({"a": X[:, 0], "b": X[:, 1]}, ["a", "b"]),
        (pd.DataFrame(X, columns=["a", "y"]), ["a", "y'"]),
        (pd.Series(X[:, 0], name="a"), ["a"]),
    ],
)
def test_regressors_are_accepted_in_every_container(x, names):
    result = epra.separation(y=[0, 1, 0, 1], x=x)
    assert result.separated.tolist() == [0]
    assert list(result.coefficients) == names


def test_masked_entries_and_missing_dates_are_missing():
    days = np.array(["2020-01-01", "2020-01-02", "2020-01-02", "NaT"], "datetime64[ns]")
    result = epra.separation(y=np.ma.array([0, 1, -9, 1], mask=[0, 0, 1, 0]), fe={"day": days})
    assert result.missing.tolist() == [2, 3]
    assert list(result.effects["day"]) == ["2020-01-01"]


def test_labels_of_mixed_types_are_distinct():
    assert epra.separation(y=[0, 1, 1], fe=[1, "1", (1, 2)]).separated.tolist() == [0]


@pytest.mark.parametrize("pair", [(False, True), (1, 2), (-1, 1), ("no", "yes")])
def test_logit_outcome_may_be_any_two_values(pair):
    result = epra.separation(y=[pair[1], pair[0]], x=[1, -1], family="logit")
    assert result.complete and result.coefficients["x0"] > 0
    assert len(result.notes) == (pair != (False, True))


def test_names_match_in_any_case_unless_that_is_ambiguous():
    assert epra.separation({" Trade": [0, 0]}, y="trade").complete
    with pytest.raises(epra.InputError, match="2 columns named 'trade'"):
        epra.separation({"Trade": [0], "TRADE": [1]}, y="trade")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"y": [1, -2]}, r"row 1 .*'y' is -2.*cannot be negative"),
        ({"y": [0, 2, 1, 0, 1], "family": "logit"}, r"row 1 .*'y' is 2.*two values.*has 3"),
        ({"y": [0, 0.5], "family": "logit"}, "0.5, but a logit outcome must be one of two"),
        ({"y": [0, 1], "family": "poison"}, "did you mean 'poisson'"),
        ({"y": [0, 1], "intercept": "no"}, "True or False"),
        ({"y": [0, 1], "x": [1, np.inf]}, "row 1 .*must be finite"),
        ({"y": [0, 1], "x": [1, "b"]}, "row 1 .*'b'.*fixed effects"),
        ({"y": [0, 1], "x": np.array([1j, 2])}, "not a real number"),
        ({"y": [0, 1], "x": pd.Series([1, 2], dtype="category")}, "holds categories"),
        ({"y": [0, 1], "x": [1, 2, 3]}, "'x0' has 3 rows, but 'y' has 2"),
        ({"y": [0, 1], "x": [[1, 2], [3, 4]]}, "rows or columns"),
        ({"y": [0, 1], "x": [None, None]}, "'x0' is missing in 2 of 2"),
        ({"y": np.zeros((2, 2))}, "must be one column"),
        ({"y": pd.get_dummies(["u", "v"])}, "y has 2 columns"),
        ({"y": ["case", "control"]}, "'case'.*--family logit"),
        ({"y": [0, 1], "x": [sp.eye_array(2), np.ones(2)]}, "hstack"),
        ({"y": [0, 1], "explain": np.ones(2)}, "True or False"),
        ({"data": DATA, "y": "y", "x": "x#firm"}, "regressors of a formula"),
        ({"data": DATA, "y": "y", "x": "log(x)"}, "regressors of a formula"),
        ({"data": DATA, "formula": "y ~ x | firm*sector"}, "regressors of a formula"),
        ({"y": []}, "no rows"),
        ({"y": "y"}, "no data"),
        ({"data": DATA, "y": "y", "fe": "firm:sectr"}, "did you mean 'sector'"),
        ({"data": DATA, "y": "count"}, "it has y, x, firm, sector"),
        ({"data": DATA, "y": "y", "x": "y"}, "is the outcome"),
        ({"data": DATA, "y": "y", "x": np.ones(7)}, "names of its columns"),
        ({"data": np.ones(3), "y": "y"}, "must be a frame"),
        ({"data": pl.DataFrame(DATA).lazy(), "y": "y"}, "collect"),
    ],
)
def test_invalid_input_is_rejected_with_its_cause(model, message):
    with pytest.raises(epra.InputError, match=message):
        epra.separation(**model)


# The last row alone keeps the level b from being separated, in every family.
WEIGHTED = pd.DataFrame({"y": [0, 1, 0, 0, 1], "b": [0, 0, 1, 1, 1], "w": [2, 0.5, 1, 3, 0]})
WEIGHTED_MODELS = [
    {"formula": "y ~ b", "weights": "w"},
    {"formula": "y ~ .", "weights": "w"},
    {"formula": "y ~ 1 | b", "weights": WEIGHTED.w.to_numpy()},
    {"y": "y", "x": "b", "weights": "W"},
    {"formula": "y ~ b + offset(log(w))"},
    {"formula": "y ~ b + offset(b) + offset(np.log(w / 12))"},
]


@pytest.mark.parametrize(
    "family", ["poisson", "logit", "probit", "cloglog", "binomial", "multinomial"]
)
@pytest.mark.parametrize("model", WEIGHTED_MODELS)
def test_zero_weight_rows_are_excluded_in_every_family(family, model):
    assert not len(epra.separation(WEIGHTED, formula="y ~ b", family=family).separated)
    result = epra.separation(WEIGHTED, family=family, **model)
    assert result.separated.tolist() == [2, 3]
    assert result.missing.tolist() == result.weightless.tolist() == [4]
    assert result.kept.tolist() == [True, True, False, False, False]
    assert "Excluded: 1 row with no weight, exposure or trials (4)" in result.summary()


def test_zero_weight_rows_are_excluded_from_arrays_with_trials():
    result = epra.separation(y=2 * WEIGHTED.y, x=WEIGHTED.b, trials=2, weights=[1, None, 1, 1, 0])
    assert (result.missing.tolist(), result.weightless.tolist()) == ([1, 4], [4])
    assert "1 row with missing values (1)" in result.summary()


def test_stored_offset_of_minus_infinity_excludes_its_row(tmp_path):
    (tmp_path / "t.csv").write_text("y,b,log_t\n1,0,0.5\n0,1,1\n1,1,-Inf\n")
    result = epra.separation(tmp_path / "t.csv", formula="y ~ b + offset(log_t)")
    assert (result.separated.tolist(), result.weightless.tolist()) == ([1], [2])


@pytest.mark.parametrize(
    ("last", "model"),
    [
        ({"y": -1}, {"formula": "y ~ b"}),
        ({"y": 7}, {"formula": "y ~ b", "family": "logit"}),
        ({"y": 7}, {"formula": "y ~ b", "family": "multinomial"}),
        ({"b": np.inf}, {"y": "y", "x": "b"}),
        ({}, {"formula": "y / w ~ b"}),
        ({}, {"formula": "y ~ I(b / w)"}),
        ({"b": 2}, {"formula": "y ~ C(b)"}),
    ],
)
def test_values_in_a_zero_weight_row_are_ignored(last, model):
    data = WEIGHTED.astype(float)
    for name, value in last.items():
        data.loc[4, name] = value
    result, expected = (epra.separation(one, weights="w", **model) for one in (data, data[:4]))
    assert result.separated.tolist() == expected.separated.tolist() == [2, 3]
    assert (result.infinite, result.drop) == (expected.infinite, expected.drop)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"weights": [1, 1, -1, 1, 1]}, "row 2 .*'weights' is -1, but it cannot be negative"),
        ({"weights": [1, 1, np.inf, 1, 1]}, "row 2 .*infinite"),
        ({"weights": [1, 1]}, "'weights' has 2 rows, but 'y' has 5"),
        ({"weights": [0] * 5}, "no row of the data has a weight"),
        ({"weights": "wt"}, "no column 'wt'"),
        ({"weights": 2}, "must be one column"),
        ({"formula": "y ~ b + offset(-log(w))"}, "row 4 .*is inf, and must be finite"),
    ],
)
def test_invalid_weights_are_rejected(model, message):
    with pytest.raises(epra.InputError, match=message):
        epra.separation(WEIGHTED, **{"formula": "y ~ b", **model})


# Oslo's outcomes are all 0 only if the row OSLO is another town.
TOWNS = pd.DataFrame({"y": [0, 0, 2, 1, 0], "town": ["Oslo", "Oslo", "OSLO", "Bergen", "Bergen"]})
TOWNS = TOWNS.assign(year=[1, 1, 2, 1, 2], w=[1, 1, 0, 1, 1])


@pytest.fixture
def towns(tmp_path):
    TOWNS.to_csv(tmp_path / "towns.csv", index=False)
    return tmp_path / "towns.csv"


@pytest.mark.parametrize(
    "model",
    [
        {"y": "y", "fe": "town"},
        {"formula": "y ~ town"},
        {"formula": "y ~ C(town):year"},
        {"formula": "y ~ 1 | town[year]"},
        {"formula": "y ~ I(town == 'Oslo')"},
        {"formula": "y ~ ifelse(town == 'Oslo', year, 0)"},
        {"formula": "I(town == 'Oslo') ~ year", "family": "logit"},
        {"formula": "town ~ year", "family": "multinomial"},
    ],
)
def test_labels_that_differ_in_case_are_rejected_with_both_lines(towns, model):
    with pytest.raises(epra.InputError, match=r"line 4: 'town' is 'OSLO'.*'Oslo'.*line 2.*I\(town"):
        epra.separation(towns, **model)


@pytest.mark.parametrize("variant", ["oslo", "Os lo", "O\u00a0SLO"])
@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet", "to_stata"])
def test_label_variants_are_rejected_in_every_file_format(tmp_path, writer, variant):
    path = tmp_path / ("towns.xlsx" if writer == "to_excel" else "towns")
    getattr(TOWNS.replace("OSLO", variant), writer)(path)
    with pytest.raises(epra.InputError, match="only in letter case or blanks from 'Oslo'"):
        epra.separation(path, y="y", fe="town")


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ({"y": "y", "fe": "I(town)"}, [0, 1]),
        ({"formula": "y ~ I(town)"}, [0, 1]),
        ({"formula": "y ~ C(I(town))"}, [0, 1]),
        ({"formula": "y ~ 1 | I(town)^w"}, [0, 1]),
        ({"formula": "y ~ 1 | town^year"}, [0, 1, 4]),
        ({"formula": "y ~ town", "weights": "w"}, [0, 1]),
        ({"formula": "y ~ town.str.lower()"}, []),
        ({"formula": "y ~ I(town == 'Bergen')"}, []),
        ({"formula": "y ~ year"}, []),
    ],
)
def test_label_variants_are_accepted_if_verbatim_or_irrelevant(towns, model, expected):
    assert epra.separation(towns, **model).separated.tolist() == expected


def test_labels_in_a_data_frame_are_verbatim():
    assert epra.separation(TOWNS, y="y", fe="town").separated.tolist() == [0, 1]
