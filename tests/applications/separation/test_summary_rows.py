"""Totals, subtotals and means are rejected, and observations that resemble them are not."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import epra

HEADER = "port,tonnes,closed\n"
BODY = "Bergen,14,0\nCork,0,1\nGdansk,31,0\nHull,0,1\nKiel,8,0\nRiga,0,1\nVigo,5,0\n"


@pytest.fixture
def analyze_csv(tmp_path):
    def analyze_text(text, formula="tonnes ~ closed"):
        (tmp_path / "ports.csv").write_text(text, encoding="utf-8")
        return epra.separation(tmp_path / "ports.csv", formula=formula)

    return analyze_text


@pytest.mark.parametrize(
    "row",
    [
        *(
            f"{label},58,3"
            for label in ("Total", "GRAND TOTAL:", "Sum", "All ports", "World", "Insgesamt")
        ),
        *(f"{label},58,3" for label in ("Итого", "合計", "Iomlán", "EU-27", "", "-")),
        "Total,59,3",
        "Total,58,0",
        "Total,58,0.43",
        "Total,58,1",
        ",58,0",
        "World,950,12",
        "Mean,8.29,0.43",
        "Average,8,0",
        "Moyenne,8.2857142857,0.4285714286",
        "Meán,8.286,0.429",
        "Overall,8.29,0.43",
        ",8.29,0.43",
    ],
)
def test_summary_row_is_rejected_at_either_end(analyze_csv, row):
    with pytest.raises(epra.InputError, match=r"line 9: the row.* (sum|mean) of"):
        analyze_csv(f"{HEADER}{BODY}{row}\n")
    with pytest.raises(epra.InputError, match="line 2: the row"):
        analyze_csv(f"{HEADER}{row}\n{BODY}")


@pytest.mark.parametrize(
    "footer",
    [
        "Total,58,3\n,,\nSource: harbour offices,,\n",
        "\n,,\nTotal,58,3\n\n\n",
        "Total,58,3\nMean,8.3,0.4\n",
        "Total,58,3\nShare of last year,1.2,1\n",
        "Iomlán,58,3\n* provisional,,\n",
        "World,58,3\nZadar,0,0\n",
    ],
)
def test_total_is_rejected_whatever_follows_it(analyze_csv, footer):
    with pytest.raises(epra.InputError, match=r"the row '(Total|Iomlán|World)' is the sum"):
        analyze_csv(HEADER + BODY + footer)


def test_total_is_found_among_formatted_and_rounded_numbers(analyze_csv):
    text = 'id,tonnes,closed\n1,"$1,204.5",0\n2,$0,1\n3,"$3,310.2",0\nTotal,"$4,510",1\n'
    with pytest.raises(epra.InputError, match="line 5: the row 'Total'"):
        analyze_csv(text)


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    levels = [["north", "south"], ["a", "b", "c"], [2020, 2021]]
    frame = pd.MultiIndex.from_product(levels, names=["region", "port", "year"]).to_frame(False)
    closed = (frame.port == "b").astype(int) | (np.arange(12) % 5 == 0)
    return frame.assign(closed=closed, tonnes=rng.integers(5, 60, 12) * (1 - closed))


@pytest.mark.parametrize("keys", [["region"], ["year"], ["region", "year"]])
@pytest.mark.parametrize("label", ["Subtotal", "All", None])
@pytest.mark.parametrize("layout", ["below", "above", "appended"])
def test_subtotals_are_rejected(panel, keys, label, layout):
    sums = panel.groupby(keys, as_index=False)[["tonnes", "closed"]].sum().assign(port=label)
    frame = pd.concat([sums, panel] if layout == "above" else [panel, sums])
    frame = frame if layout == "appended" else frame.sort_values(keys, kind="stable")
    with pytest.raises(epra.InputError, match=r"sum of other rows.*similar row"):
        epra.separation(frame, y="tonnes", x="closed")


def test_subtotals_with_a_label_each_and_a_grand_total_are_rejected(analyze_csv):
    text = "a,4,0\nb,0,1\nc,3,0\nNorth total,7,1\nd,0,1\ne,2,0\nf,9,0\nSouth total,11,1\n"
    for footer in ("", "Grand total,18,2\n"):
        with pytest.raises(epra.InputError, match="total' is the sum"):
            analyze_csv(HEADER + text + footer)


def test_every_kind_of_table_is_checked(tmp_path):
    frame = pd.read_csv(io.StringIO(f"{HEADER}{BODY}Total,58,3\n"))
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_stata(tmp_path / "t.dta")
    tables = [frame, frame.set_index("port"), frame.convert_dtypes(), frame.to_dict("list")]
    tables += [pl.from_pandas(frame), frame.drop(columns="port"), *tmp_path.iterdir()]
    for table in tables:
        with pytest.raises(epra.InputError, match=r"row [79].*sum of other rows in 'tonnes' and"):
            epra.separation(table, formula="I(tonnes * 2) ~ closed")


@pytest.mark.parametrize(
    "row", ["Total,22,0", "Total,400,0", "Total,8,0", "Zadar,58,0", "All Saints,3,0", ",12,0"]
)
def test_observation_that_resembles_a_total_is_kept(analyze_csv, row):
    assert analyze_csv(f"{HEADER}{BODY}{row}\n").separated.tolist() == [1, 3, 5]
    assert analyze_csv(f"{HEADER}{row}\n{BODY}").separated.tolist() == [2, 4, 6]


def test_excluded_total_row_is_accepted(analyze_csv):
    result = analyze_csv(f"{HEADER}{BODY}Total,58,\n")
    assert (result.separated.tolist(), result.missing.tolist()) == ([1, 3, 5], [7])


@pytest.mark.parametrize("seed", range(20))
def test_company_named_total_is_kept_in_a_panel_of_small_counts(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"firm": ["BP", "Shell", "Total"] * 6, "year": np.repeat(range(6), 3)})
    frame = frame.assign(spills=rng.poisson(1, 18), audit=rng.integers(2, size=18))
    assert epra.separation(frame, y="spills", x="audit", explain=False).status == "solved"
