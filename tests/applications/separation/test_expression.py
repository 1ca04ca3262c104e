"""The values of a formula's terms. The expected ones are those of R 4.5's model.matrix."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import epra
from epra.applications.separation.model import ModelArguments, read_model

NA = None
DATA = {
    "y": [0, 1, 2, 0],
    "a": [1, 1, 0, 2],
    "x": [-3, 2, 5, 8],
    "m": [1, NA, 0, 3],
    "g": ["p", "q", "r", NA],
    "h": ["p", "p", "r", "s"],
}


def read_terms(terms, data=DATA):
    return read_model(ModelArguments(data, formula=f"y ~ {terms}", family="poisson"))


def evaluate_expression(expression, data=DATA):
    model = read_terms(f"I({expression})", data)
    values = model.get_regressor_values(0).tolist()
    by_row = dict(zip(model.used_rows.tolist(), values, strict=True))
    return [by_row.get(row) for row in range(model.row_count)]


AS_IN_R = [
    ("a & x > 1", [0, 1, 0, 1]),
    ("a && x > 1", [0, 1, 0, 1]),
    ("x > 4 | x < 0 & a", [1, 0, 1, 1]),
    ("a == 1 & x == 2", [0, 1, 0, 0]),
    ("a & x", [1, 1, 0, 1]),
    ("!a", [0, 0, 1, 0]),
    ("!x > 2", [1, 1, 0, 0]),
    ("!a + 1", [0, 0, 0, 0]),
    ("x * !a & TRUE", [0, 0, 1, 0]),
    ("!x %in% c(2, 5)", [1, 0, 0, 1]),
    ("x^2", [9, 4, 25, 64]),
    ("-x^2", [-9, -4, -25, -64]),
    ("x^2 + 1", [10, 5, 26, 65]),
    ("2^-a * 4", [2, 2, 4, 1]),
    ("2^a^3", [2, 2, 1, 256]),
    ("a**-1 > 0.7", [1, 1, 1, 0]),
    ("2 * x %% 3", [0, 4, 4, 4]),
    ("-x %% 3", [0, 1, 1, 1]),
    ("2 * x %/% 3", [-2, 0, 2, 4]),
    ("x + a %in% 1", [-2, 3, 5, 8]),
    ("x %in% -3:2", [1, 1, 0, 0]),
    ("(x > 0) + (a > 0)", [1, 2, 1, 2]),
    ("(x > 0) - (a > 0)", [-1, 0, 1, 0]),
    ("-(x > 0)", [0, -1, -1, -1]),
    ("xor(a, x > 0)", [1, 0, 1, 0]),
    ("m > 0", [1, NA, 0, 1]),
    ("m > 0 | a == 1", [1, 1, 0, 1]),
    ("m > 0 & x > 4", [0, 0, 0, 1]),
    ("m %in% 1:3", [1, 0, 0, 1]),
    ("log(x) > 1", [NA, 0, 1, 1]),
    ("ifelse(is.na(m), 9, m)", [1, 9, 0, 3]),
    ("ifelse(m, 1L, x)", [1, NA, 5, 1]),
    ("m - mean(m * 3, na.rm = TRUE)", [-3, NA, -4, -1]),
    ("m * (x > median(x))", [0, NA, 0, 3]),
    ("x > quantile(x, 0.25)", [0, 1, 1, 1]),
    ("x - max(x, 10)", [-13, -8, -5, -2]),
    ("pmax(x, 0)", [0, 2, 5, 8]),
    ("log(x^3, 2) %in% c(3, 9)", [0, 1, 0, 1]),
    ("as.integer(x / 2)", [-1, 1, 2, 4]),
    ("as.numeric(factor(h))", [1, 1, 2, 3]),
    ("g == h", [1, 0, 1, NA]),
    ("g != 'q'", [1, 0, 1, NA]),
    ('g %in% c("p", "r")', [1, 0, 1, 0]),
    ("factor(a) == 1", [1, 1, 0, 0]),
    ("a == '1'", [1, 1, 0, 0]),
    ("as.numeric(cut(x, c(-3, 2, Inf)))", [NA, 1, 2, 2]),
    ("as.numeric(cut(x, c(-3, 2, 8), right = FALSE, include.lowest = TRUE))", [1, 2, 2, 2]),
]
AS_IN_PYTHON = [
    ("2 * x % 3", [0, 1, 1, 1]),
    ("2 * x // 3", [-2, 1, 3, 5]),
    ("~(x > 2) & (a > 0)", [1, 1, 0, 0]),
    ("not a or x<-1", [1, 0, 1, 0]),
    ("np.where(m > 0, 1, 2)", [1, NA, 2, 1]),
    ("x.clip(lower=0) - x[a > 1].mean()", [-8, -6, -3, 0]),
    ("h.isin(['p', 's'])", [1, 1, 0, 1]),
    ("h.map({'p': 1, 'r': -1 - 1, 's': 0})", [1, 1, -2, 0]),
    ("x.astype(str).str[-1:] == '3'", [1, 0, 0, 0]),
    ("x.shift(-1) + lag(x)", [NA, 2, 10, NA]),
]


@pytest.mark.parametrize(("expression", "values"), AS_IN_R + AS_IN_PYTHON)
def test_expression_evaluates_to_the_expected_values(expression, values):
    assert evaluate_expression(expression) == values


def test_file_gives_the_same_values(tmp_path):
    pd.DataFrame(DATA).to_csv(tmp_path / "t.csv")
    for expression, values in AS_IN_R:
        assert evaluate_expression(expression, tmp_path / "t.csv") == values, expression


def test_dates_are_compared_and_subtracted():
    days = ["2021-03-01", "2021-03-31", "", "2022-03-01"]
    data = {"y": DATA["y"], "day": days, "start": pd.to_datetime(["2021-03-01"] * 4)}
    assert evaluate_expression("day > '2021-03-15'", data) == [0, 1, NA, 1]
    assert evaluate_expression("day >= as.Date('2021-03-31')", data) == [0, 1, NA, 1]
    assert evaluate_expression("day - start", data) == [0, 30, NA, 365]
    assert evaluate_expression("day - start > 100", data) == [0, 0, NA, 1]
    assert evaluate_expression("day.dt.year", data) == [2021, 2021, NA, 2022]


TYPES = ["int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"]


@pytest.mark.parametrize("dtype", [*TYPES, "float16", "float32"])
def test_arithmetic_is_in_doubles_whatever_the_type(dtype):
    maximum = (np.iinfo if dtype in TYPES else np.finfo)(dtype).max
    x = np.array([1, maximum // 4, maximum // 2, maximum], dtype)
    doubles = x.astype(float)
    frames = [{"y": DATA["y"], "x": x, "z": x}]
    if dtype != "float16":
        nullable = pd.DataFrame(frames[0]).astype({"x": dtype.title().replace("Ui", "UI")})
        frames += [nullable, pl.DataFrame(frames[0]), pa.table(frames[0])]
    cases = {
        "x:z": doubles**2,
        "I(x^2)": doubles**2,
        "I(x * z)": doubles**2,
        "np.square(x)": doubles**2,
    }
    cases |= {
        "I(x + z)": 2 * doubles,
        "I(-x)": -doubles,
        "I(1 - x)": 1 - doubles,
        "x.pow(2)": doubles**2,
    }
    cases |= {"I(x * 10^20)": doubles * 1e20, "log(x)": np.log(doubles)}
    for data in frames:
        for term, values in cases.items():
            assert read_terms(term, data).get_regressor_values(0).tolist() == values.tolist(), term


@pytest.mark.parametrize("term", ["I(size**2)", "size:same", "poly(size, 2, raw = TRUE)"])
def test_large_integers_in_a_file_do_not_overflow(tmp_path, term):
    rows = "".join(f"{int(k > 3)},{k}500000000,{k}500000000\n" for k in range(1, 8))
    (tmp_path / "t.csv").write_text("y,size,same\n" + rows)
    assert epra.separation(tmp_path / "t.csv", formula=f"y ~ {term}", family="logit").complete


def test_sums_in_the_outcome_do_not_overflow():
    data = {"won": np.int8([100, 100, 0]), "lost": np.int8([100, 0, 100]), "x": [0, 1, -1]}
    assert epra.separation(data, formula="cbind(won, lost) ~ x").separated.tolist() == [1, 2]
    assert not len(epra.separation(data, formula="I(won + lost) ~ x").separated)


def test_long_identifiers_are_compared_exactly():
    assert evaluate_expression(f"id == {2**60 + 1}", {"y": [0, 1], "id": [2**60, 2**60 + 1]}) == [
        0,
        1,
    ]


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("a * x - a:x", ["a", "x"]),
        ("(a + x + m)^2 - x:a", ["a", "x", "m", "a:m", "x:m"]),
        ("x %in% a", ["x:a"]),
        ("(a + m) / x", ["a", "m", "a:m:x"]),
        ("(. - g - h - m)^2", ["a", "x", "a:x"]),
        ("a + (x > 2)", ["a", "x > 2"]),
        ("(x < 0 | x > 6)", ["x < 0 | x > 6"]),
        ("x %% 2", ["x %% 2"]),
        ("a:I(x > 2)", ["a:I(x > 2)[False]", "a:I(x > 2)[True]"]),
        ("a * I(x > 2)", ["a", "I(x > 2)", "a:I(x > 2)"]),
        ("I((a & m) > 0) + I(a & m > 0)", ["I((a & m) > 0)", "I(a & m > 0)"]),
        ("I(x**2) + I(x^3) + {x+1}", ["I(x ** 2)", "I(x^3)", "x + 1"]),
        ("C(x // 5)", ["C(x // 5)[T.0]", "C(x // 5)[T.1]"]),
        ("relevel(h, 'r')", ["relevel(h, 'r')[T.p]", "relevel(h, 'r')[T.s]"]),
        ("stats::poly(m, 2)", ["stats::poly(m, 2)[1]", "stats::poly(m, 2)[2]"]),
    ],
)
def test_terms_expand_as_in_r(terms, names):
    assert [regressor.name for regressor in read_terms(terms).regressors] == names


@pytest.mark.parametrize(
    ("terms", "has_intercept"),
    [("-1 + x", False), ("a + (x - 1)", False), ("0 + x + 1", True), ("x - 0", True)],
)
def test_last_intercept_term_takes_precedence(terms, has_intercept):
    assert read_terms(terms).has_intercept == has_intercept


def test_sum_may_exceed_the_recursion_limit():
    data = {"y": [0, 1]} | {f"x{k}": np.ones(2) for k in range(1500)}
    assert len(read_terms(" + ".join(list(data)[1:]), data).regressors) == 1500


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("a + x > 2", r"put each condition inside I\(\)"),
        ("a & m", r"put each condition inside I\(\)"),
        ("x / 100", r"'100' is no term"),
        ("I(0 < x < 3)", r"\(1 < x\) & \(x < 5\)"),
        ("I(x - x[1])", "R would count from 1 and Python from 0"),
        ("I(g & a)", "neither true nor false"),
        ("I(g = 'p')", "cannot be evaluated"),
        ("I(x %o% a)", "no column 'o'"),
        ("d$x", "without its table"),
        ("body mass", "in backticks"),
        ("x +", "ends too early"),
        ("I(2)", "uses no column"),
        ("mean(x)", "one value for each row"),
        ("I(10^(100 * x))", "is inf, and must be finite"),
        ("(" * 2000 + "x" + ")" * 2000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_invalid_or_ambiguous_term_is_rejected(terms, message):
    with pytest.raises(epra.InputError, match=message):
        read_terms(terms)


@pytest.mark.parametrize(
    "random", ["(1|ward)", "(1 + x | ward)", "(x || ward)", "(0 + x | ward/bed)", "(1|k|ward:bed)"]
)
def test_random_term_is_excluded_with_a_note(random):
    data = {"y": [0, 0, 1, 0, 1, 1], "top": [0, 0, 0, 0, 1, 1], "x": range(6), "bed": [1] * 6}
    data["ward"] = ["a", "a", "b", "b", "b", None]
    result = epra.separation(data, formula=f"y ~ {random} + top", family="logit")
    assert (result.separated.tolist(), result.missing.tolist()) == ([4], [5])
    assert result.notes[0].startswith(f"the random term {random} was left out")
    with pytest.raises(epra.InputError, match="did you mean 'ward'"):
        epra.separation(data, formula=f"y ~ {random.replace('ward', 'wrad')}")
