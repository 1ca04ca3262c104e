import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from formulaic import model_matrix

import epra


def make_frame():
    rng = np.random.default_rng(0)
    size = 240
    frame = pd.DataFrame({name: rng.integers(2, size=size) for name in ("a", "b")})
    frame["g"], frame["year"] = rng.choice(list("pqr"), size), rng.integers(2001, 2004, size)
    frame["z"], frame["y"] = rng.uniform(1, 9, size).round(2), rng.poisson(2, size)
    return frame.set_axis(rng.permutation(size))


def make_separated_frame(condition):
    frame = make_frame()
    rows = frame.eval(condition).to_numpy()
    frame.loc[rows, "y"] = 0
    return frame, np.flatnonzero(rows).tolist()


@pytest.mark.parametrize(
    ("condition", "formula", "cause", "infinite"),
    [
        ("g == 'q'", "y ~ a*b + C(g) + log(z)", "g = q", {"C(g)[T.q]": "-"}),
        ("g == 'p'", "y ~ z + g", "g = p", {"g[T.q]": "+", "g[T.r]": "+"}),
        ("a == 1 and b == 1", "y ~ a*b | g^year", "a = 1 with b = 1", {"a:b": "-"}),
        ("a == 1 and b == 0", "y ~ a##b | g#year", "a = 1 with b = 0", {"a": "-", "a:b": "+"}),
        ("a == 1 and b == 1", "y ~ a^b + z | C(g) + year", "a = 1 with b = 1", {"a:b": "-"}),
        ("a == 0", "y ~ .", "a = 0", {"a": "+"}),
        ("year == 2003", "y ~ factor(year)", "year = 2003", {"factor(year)[T.2003]": "-"}),
        ("year == 2002", "y ~ i.year + c.z", "year = 2002", {"C(year)[T.2002]": "-"}),
        ("a == 1", "y ~ as.factor(a) + offset(log(z))", "a = 1", {"factor(a)[T.1]": "-"}),
        ("z > 8", "y ~ I(z > 8)", "I(z > 8) = 1", {"I(z > 8)": "-"}),
        ("g == 'q'", "y ~ 0 + g", "g = q", {"g[q]": "-"}),
    ],
)
def test_cause_is_described_by_the_formula_variables(condition, formula, cause, infinite):
    frame, rows = make_separated_frame(condition)
    result = epra.separation(frame, formula=formula)
    assert result.separated.tolist() == rows
    assert [one.text for one in result.explanations] == [f"{cause} has only zeros"]
    assert result.infinite == infinite


@pytest.mark.parametrize("formula", ["y ~ g + z", "y ~ g + z | year"])
def test_reference_level_gets_its_own_explanation(formula):
    frame, _ = make_separated_frame("g != 'r'")
    frame.loc[frame.a == 1, "g"] = frame.g.replace("r", "s")
    result = epra.separation(frame, formula=formula)
    assert {one.text for one in result.explanations} == {f"g = {g} has only zeros" for g in "pq"}


@pytest.mark.parametrize("kind", ["polars", "pyarrow", "dict", "csv", "parquet", "dta"])
def test_every_table_gives_the_same_names_and_rows(kind, tmp_path):
    frame, rows = make_separated_frame("year == 2002")
    frame = frame.reset_index(drop=True)
    frame.loc[rows[0], "g"], frame.loc[rows[1], "z"] = None, np.nan
    makers = {"polars": pl.from_pandas, "pyarrow": pa.table, "dict": lambda f: f.to_dict("list")}
    if kind in makers:
        data = makers[kind](frame)
    else:
        getattr(frame, "to_stata" if kind == "dta" else f"to_{kind}")(data := tmp_path / "table")
    result = epra.separation(data, formula="y ~ a*g + C(year) + log(z)")
    assert (result.missing.tolist(), result.separated.tolist()) == (rows[:2], rows[2:])
    assert list(result.coefficients) == list(model_matrix("a*g + C(year) + log(z)", frame))[1:]
    assert result.drop == ["C(year)[T.2002]"]


@pytest.mark.parametrize("output", ["pandas", "numpy", "sparse"])
def test_formulaic_matrices_keep_their_column_names(output):
    frame, rows = make_separated_frame("g == 'q'")
    y, X = model_matrix("y ~ z + g", frame, output=output)
    result = epra.separation(y=y, x=X)
    assert list(result.coefficients) == ["Intercept", "z", "g[T.q]", "g[T.r]"]
    assert (result.separated.tolist(), result.infinite) == (rows, {"g[T.q]": "-"})


@pytest.mark.parametrize("form", [sp.coo_array, sp.csr_matrix, sp.csc_array])
def test_sparse_regressors_are_accepted_and_not_modified(form):
    values = np.array([[1, 0], [0, 0], [0, 1], [0, 1], [np.nan, 0]])
    x = form(values)
    result = epra.separation(y=[0, 1, 0, 1, 1], x=x)
    assert (result.separated.tolist(), result.missing.tolist(), result.drop) == ([0], [4], ["x0"])
    np.testing.assert_array_equal(x.toarray(), values)


def test_outcome_expression_accepts_names_with_dots_and_spaces():
    data = {"n.cases": [0, 3, 0, 2, None], "the dose": [1, 5, 2, 4, 3]}
    result = epra.separation(data, formula="I(n.cases > 0) ~ `the dose`", family="logit")
    assert result.complete and result.missing.tolist() == [4]
    assert result.infinite == {"the dose": "+"}


def test_rows_with_an_undefined_term_are_excluded_with_a_note():
    result = epra.separation({"y": [0, 1, 0, 2], "z": [-1, 1, 2, 3]}, formula="y ~ sqrt(z)")
    assert result.missing.tolist() == [0] and "no value in 1 of the rows" in result.notes[0]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y + a", "must have the form"),
        ("y ~ a | g | b ~ z", "instruments"),
        ("y ~ a |", "empty term"),
        ("y ~ log(z", "brackets"),
        ("y ~ yaer", "did you mean 'year'"),
        ("y ~ lgo(z)", "unknown function 'lgo'"),
        ("y ~ log(a)", "is -inf, and must be finite"),
        ("y ~ log(g)", "cannot be evaluated"),
        ("y ~ z^2", r"write I\(z\^2\)"),
        ("y ~ z + log(z)**2", r"write I\(log\(z\)\*\*2\)"),
        ("y ~ a | g[]", "empty slope"),
        ("y ~ a + y", "is the outcome"),
        ("y + b ~ a", "several terms"),
    ],
)
def test_invalid_formula_is_rejected_with_its_cause(formula, message):
    with pytest.raises(epra.InputError, match=message):
        epra.separation(make_frame(), formula=formula)


def test_model_requires_exactly_one_specification():
    with pytest.raises(epra.InputError, match="leave out y, x and fe"):
        epra.separation(make_frame(), formula="y ~ a", fe="g")
    with pytest.raises(epra.InputError, match="or give a formula"):
        epra.separation(make_frame())


@pytest.mark.parametrize(
    "term", ["class", "C(class)", "C(`class`)", "i.class", "log(yield) + class"]
)
def test_column_name_may_be_a_python_keyword(term):
    frame, rows = make_separated_frame("g == 'q'")
    frame = frame.rename(columns={"g": "class", "z": "yield", "y": "return"})
    result = epra.separation(frame, formula=f"I(return > 0) ~ {term}")
    assert result.separated.tolist() == rows
    assert result.explanations[0].text == "class = q has only zeros"


def test_long_threshold_is_replaced_by_the_value_of_the_other_rows():
    result = epra.separation(y=[0, 0, 1, 2], x=[1 / 3, 1.0, 0.0, 0.0])
    assert result.explanations[0].text == "x0 > 0 has only zeros"


def test_explanation_inherits_the_rows_of_one_that_it_subsumes():
    columns = {
        "a": "0000000100000100000000000",
        "g": "rqqqrrpqqpqpqprrpqqqrpqpp",
        "f": "1020203130110233321322322",
        "h": "1122010122201220101211010",
        "y": "0000000100000010010001000",
    }
    frame = pd.DataFrame({name: list(cells) for name, cells in columns.items()})
    frame = frame.astype({"a": int, "y": int})
    result = epra.separation(frame, formula="y ~ g*a | f + h", family="logit")
    covered = np.unique(np.concatenate([one.rows for one in result.explanations]))
    assert covered.tolist() == result.separated.tolist() == [0, 1, 3, 5, 7, 9, 10, 11, 12, 13, 18]


def test_factor_keeps_its_order_of_levels_in_every_table(tmp_path):
    frame, _ = make_separated_frame("g == 'p'")
    order = ["r", "unused", "q", "p"]
    in_polars = pl.DataFrame(frame.to_dict("list")).cast({"g": pl.Enum(order)})
    frame["g"] = pd.Categorical(frame["g"], order)
    frame.to_parquet(tmp_path / "t.parquet")
    for data in (frame, in_polars, pa.Table.from_pandas(frame), tmp_path / "t.parquet"):
        assert epra.separation(data, formula="y ~ g").drop == ["g[T.p]"]
        result = epra.separation(data, formula="g ~ a", family="multinomial")
        assert list(result.categories) == ["r", "q", "p"]


def test_stata_value_labels_add_a_note(tmp_path):
    frame, rows = make_separated_frame("g == 'q'")
    frame.astype({"g": "category"}).to_stata(tmp_path / "t.dta")
    (note,) = epra.separation(tmp_path / "t.dta", formula="y ~ g + a + year").notes
    assert "write C(g)" in note
    result = epra.separation(tmp_path / "t.dta", formula="y ~ C(g)")
    assert (result.separated.tolist(), result.notes) == (rows, ())
