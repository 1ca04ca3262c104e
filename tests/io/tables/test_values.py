"""Amounts, dates and times in text are parsed alike in every table format, or rejected."""

import csv
import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import epra
from epra.applications.separation.model import ModelArguments, read_model

KINDS = [",", ";", "\t", "pandas", "polars", "dta", "parquet", "xlsx"]


@pytest.fixture
def make_table(tmp_path):
    def make_in_format(cells, kind=","):
        columns = {"y": [k % 2 for k in range(len(cells))], "x": cells}
        if kind in ("pandas", "polars"):
            return {"pandas": pd, "polars": pl}[kind].DataFrame(columns)
        path, frame = tmp_path / f"t.{kind if kind.isalpha() else 'csv'}", pd.DataFrame(columns)
        if kind == "dta":
            frame.to_stata(path, version=118)
        elif kind == "parquet":
            frame.to_parquet(path)
        elif kind == "xlsx":
            frame.to_excel(path, index=False)
        else:
            with path.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file, delimiter=kind).writerows([columns, *frame.values])
        return path

    return make_in_format


def read_regressor(data, formula="y ~ x", x=None):
    model = read_model(ModelArguments(data, x and "y", x, None, None if x else formula, "logit"))
    assert len(model.regressors) == 1
    return model.get_regressor_values(0).tolist(), " ".join(model.notes)


AMOUNTS = [
    (["$700", "$1,250", "$12,000"], [700, 1250, 12000]),
    (["£1,250.50", "-£3", "£-4", "7"], [1250.5, -3, -4, 7]),
    (["1.250,50 €", "3 €", "0,5 €"], [1250.5, 3, 0.5]),
    (["USD 5", "USD 1,000,000"], [5, 1e6]),
    (["R$ 2,50", "R$ 1.000,00"], [2.5, 1000]),
    (["CHF 1'250.50", "CHF 12’000"], [1250.5, 12000]),
    (["₹12,34,567", "₹950"], [1234567, 950]),
    (["1\xa0250", "12\u202f000\u202f000", "3"], [1250, 12e6, 3]),
    (["1,250,000", "1,250"], [1.25e6, 1250]),
    (["1.250.000", "1.250"], [1.25e6, 1250]),
    (["7%", "12.3%", "-0.5 %", "0"], [0.07, 0.123, -0.005, 0]),
    (["1.125%", "2.250%"], [0.01125, 0.0225]),
    (["12,3%", "100%"], [0.123, 1]),
    (["($1,250.00)", "$ (3.00)", "$ -", "$4.00"], [-1250, -3, 0, 4]),
    (["(12)", "7", "3-", "–2"], [-12, 7, -3, -2]),
    (["１２", "３．５"], [12, 3.5]),
]
DAYS = [18687, 18717]  # 1 and 31 March 2021
DATETIMES = [
    (["2021-03-01", "2021-03-31"], DAYS),
    (["2021/3/1", "2021.03.31"], DAYS),
    (["01/03/2021", "31/03/2021"], DAYS),
    (["3/1/2021", "3/31/2021"], DAYS),
    (["1.3.2021", "31.03.2021"], DAYS),
    (["01mar2021", "31-MAR-2021"], DAYS),
    (["March 1, 2021", "Wed, 31st Mar 2021"], DAYS),
    (["2021-03", "2021-04"], [18687, 18718]),
    (["Mar 2021", "April 2021"], [18687, 18718]),
    (["1970-01-01T00:00:01.5Z", "1970-01-01 03:00+02:00", "1970-01-02"], [1.5, 3600, 86400]),
    (["1/13/1970 12:30 AM", "1/1/1970 1:00 pm"], [12 * 86400 + 1800, 13 * 3600]),
    (["08:30", "9:00:30", "26:00"], [30600, 32430, 93600]),
]


@pytest.mark.parametrize(("cells", "values"), AMOUNTS + DATETIMES)
def test_amounts_and_dates_are_parsed_in_every_table_format(make_table, cells, values):
    for kind in KINDS:
        if (kind, cells[1]) in ((";", "1,250"), (",", "1.250")):  # the usual decimal mark there
            continue
        actual, notes = read_regressor(make_table(cells, kind))
        assert actual == values, kind
        assert notes.startswith(("x was read as numbers", "x holds")), kind
    assert (
        read_regressor(make_table(cells, "\t"), x="x")[0]
        == read_regressor(make_table(cells, "pandas"), x="x")[0]
        == values
    )


@pytest.mark.parametrize("kind", [",", "pandas"])
@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1,250", "700"], "'1,250' may have a decimal mark"),
        (["1.250 €", "700 €", "1,250 €"], "may have a decimal mark|has a comma"),
        (["$5", "€7"], "'€7' has another unit than '\\$5'"),
        (["5%", "7"], "'7' has another unit"),
        (["$5", "$7", "free"], "'free' is not a number"),
        (["$1,25,0", "$7", "$8"], "'\\$1,25,0' is not a number"),
        (["01/02/2021", "03/04/2021"], "day or the month first"),
        (["13/02/2021", "02/13/2021"], "no day of the calendar"),
        (["31/03/21", "30/04/21"], "no year of four digits"),
        (["Mar-21", "Apr-21"], "no year of four digits"),
        (["2021-03-01", "2021-03-02", "soon"], "'soon' is not a date"),
        (["2021-03-01", "08:30"], "only one has a date"),
        (["12 kg", "13 kg", "15 kg"], "'12 kg' is text"),
        (["1.5M", "2M", "800K"], "'1.5M' is text"),
        (["2021Q1", "2021Q2", "2021Q3"], "'2021Q1' is text"),
        (["5. März 2021", "6. März 2021", "1. Mai 2021"], "is text"),
    ],
)
def test_ambiguous_value_is_rejected_with_its_cell(make_table, cells, kind, message):
    with pytest.raises(epra.InputError, match=f"(line|row) .*in 'x', .*({message})"):
        read_regressor(make_table(cells, kind))
    result = epra.separation(make_table(cells, kind), formula="y ~ C(x)", family="logit")
    assert len(result.coefficients) == len(cells) - 1


@pytest.mark.parametrize("kind", [",", "pandas"])
@pytest.mark.parametrize(
    ("cells", "is_noted"),
    [
        (["18-24", "25-34", "65+"], False),
        (["$0-$10", "$10-$20", "more"], False),
        (["March", "April", "May"], False),
        (["site 1", "site 2", "A3"], False),
        (["below limit", "below limit", "below limit", "0.5", "0.7"], True),
        (["5 mg", "10 mg", "20 mg"], True),
        (["2021Q1", "2021Q2", "2021Q3"], True),
    ],
)
def test_labels_are_not_parsed_as_numbers(make_table, cells, kind, is_noted):
    result = epra.separation(make_table(cells * 2, kind), formula="y ~ x", family="logit")
    assert (len(result.coefficients), bool(result.notes)) == (2, is_noted)


def test_repeated_digit_strings_in_a_frame_are_categories(make_table):
    result = epra.separation(
        make_table(["01", "02", "10"] * 2, "pandas"), formula="y ~ x", family="logit"
    )
    assert list(result.coefficients) == ["x[T.02]", "x[T.10]"]
    assert result.notes == ("x was read as categories, such as '01'",)
    with pytest.raises(epra.InputError, match="most rows have a value of their own"):
        read_regressor(make_table(["900", "1300", "2000"], "pandas"))
    assert read_regressor(make_table(["900", "1300"], "pandas"), "y ~ as.numeric(x)")[0] == [
        900,
        1300,
    ]
    assert read_regressor(make_table([1.5, "2.5", "n/a", 3], "pandas"))[0] == [1.5, 2.5, 3]


def test_declared_factor_of_prices_stays_a_factor_with_a_note():
    frame = pd.DataFrame({"y": [0, 1, 0], "x": pd.Categorical(["$5", "$6", "$7"])})
    (note,) = epra.separation(frame, formula="y ~ x", family="logit").notes
    assert note == "x was read as categories, such as '$5'"


DATES = [datetime.date(1970, 1, 3), None, datetime.date(1970, 2, 1)]
DURATIONS = [datetime.timedelta(2), None, datetime.timedelta(31)]


@pytest.mark.parametrize(
    "column",
    [
        DATES,
        DURATIONS,
        np.array(DATES, "M8[D]"),
        pd.Series(pd.to_datetime(DATES)),
        pd.Series(pd.to_datetime(DATES, utc=True)).dt.tz_convert("Asia/Tokyo"),
        pd.Series(pd.to_datetime(DATES)).dt.to_period("D"),
        pd.Series(DURATIONS),
        pl.Series(DATES),
        pl.Series(DURATIONS),
        pa.array(DATES),
        pd.Series(DATES, dtype=pd.ArrowDtype(pa.date32())),
        [datetime.time(0, 0, 2), None, datetime.time(0, 0, 31)],
        pl.Series([datetime.time(0, 0, 2), None, datetime.time(0, 0, 31)]),
    ],
)
def test_dates_and_times_of_every_library_are_numbers(column):
    data = {"y": [0, 1, 1], "x": column}
    assert read_regressor(data)[0] == read_regressor(data, x="x")[0] == [2, 31]
    assert read_regressor(data)[1].startswith("x holds")


def test_outcomes_and_weights_may_be_formatted_numbers(tmp_path):
    (path := tmp_path / "t.csv").write_text('y,share,n,x\n0,0%,"1,200.0",1\n"1,000,000",40%,5,0\n')
    assert epra.separation(path, y="y", x="x", weights="n").separated.tolist() == [0]
    assert epra.separation(path, y="share", x="x", family="binomial").separated.tolist() == [0]


def test_ambiguous_separator_in_an_unused_column_is_ignored(tmp_path):
    (path := tmp_path / "t.csv").write_text("y;x;price\n0;1;1.250\n2;0;700\n")
    assert epra.separation(path, y="y", x="x").separated.tolist() == [0]
    with pytest.raises(epra.InputError, match=r"line 2: in 'price'.*--decimal"):
        epra.separation(path, y="y", x="price")
