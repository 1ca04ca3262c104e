import json
from pathlib import Path

import pandas as pd
import pytest

from epra.cli import main

TRADE = Path(__file__).parents[2] / "examples" / "trade.csv"
MODEL = ["--y", "trade", "--x", "embargo", "dist", "--fe", "importer", "exporter:year"]


@pytest.fixture
def run_separation(capsys):
    def run_separation(*arguments):
        code = main(["separation", *map(str, arguments)])
        return code, *capsys.readouterr()

    return run_separation


def test_json_has_rows_and_separating_direction(run_separation):
    code, out, _ = run_separation(TRADE, *MODEL, "--json")
    answer = json.loads(out)
    assert (code, answer["status"], answer["complete"]) == (0, "solved", False)
    assert (answer["rows"], answer["separated"], answer["missing"]) == (12, [2, 8, 10], [11])
    frame = pd.read_csv(TRADE).dropna()
    z = answer["intercept"] + sum(frame[name] * c for name, c in answer["coefficients"].items())
    for term, levels in answer["effects"].items():
        labels = frame[term.split(":")].astype(str)
        for level in levels:
            z += level["coefficient"] * (labels == level["level"]).all(axis=1)
    assert z.index[z.abs() > 1e-8].tolist() == z.index[z < -1e-8].tolist() == [2, 8, 10]


@pytest.mark.parametrize(
    ("name", "write", "read"),
    [
        ("t.csv", "to_csv", pd.read_csv),
        ("t.parquet", "to_parquet", pd.read_parquet),
        ("t.dta", "to_stata", pd.read_stata),
    ],
)
def test_each_format_is_written_with_flag_column(run_separation, tmp_path, name, write, read):
    source, target = tmp_path / name, tmp_path / f"flagged-{name}"
    getattr(pd.read_csv(TRADE), write)(source)
    before = source.read_bytes()
    assert run_separation(source, *MODEL, "-o", target)[0] == 0
    written = read(target)
    assert written.pop("separated").fillna(9).tolist() == [0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 1, 9]
    pd.testing.assert_frame_equal(written, read(source))
    assert source.read_bytes() == before


def test_logit_accepts_text_outcome(run_separation, tmp_path):
    path = tmp_path / "doses.csv"
    path.write_text("dose;cured\n0,5;no\n1,5;no\n2,5;yes\n3;NA\n")
    code, out, _ = run_separation(path, "--y", "cured", "--x", "dose", "--family", "logit")
    assert code == 0
    assert "Complete separation: 3 of 3 observations separated" in out
    assert "cured counts as 1 where it is 'yes'" in out
    _, out, _ = run_separation(
        path, "--y", "cured", "--x", "dose", "--family", "logit", "--no-intercept"
    )
    assert "No separation in 3 observations" in out


def test_unproved_result_is_marked_and_not_written(run_separation, tmp_path):
    code, out, _ = run_separation(
        TRADE, *MODEL, "--time-limit", "0", "--no-presolve", "-o", tmp_path / "t"
    )
    assert code == 1
    assert out.startswith("Not decided (time_limit)") and "A guess, not proved" in out
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--y", "change"], "t.csv, line 3: 'change' is -1, but a Poisson outcome"),
        (["--y", "count", "--family", "logit"], "t.csv, line 4: 'count' is 2, but a logit"),
        (["--y", "count", "--fe", "regoin"], "no column 'regoin'; did you mean 'region'?"),
        (["--y", "count", "--x", "region"], "line 2: in 'region', 'north' is not a number"),
        (["--y", "count", "-o", "t.csv"], "already uses that file"),
        (["--y", "count", "-o", "u.csv", "--column", "region"], "already has a column"),
    ],
)
def test_invalid_input_is_reported(run_separation, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    Path("t.csv").write_text("count,change,region\n0,1,north\n1,-1,south\n2,0,south\n")
    code, out, err = run_separation("t.csv", *arguments)
    assert (code, out) == (2, "")
    assert message in err


def test_existing_separated_column_is_preserved(run_separation, tmp_path):
    (tmp_path / "t.csv").write_text("y,separated\n0,maybe\n,\n0,no\n")
    code, out, _ = run_separation(tmp_path / "t.csv", "--y", "y", "-o", tmp_path / "u.csv")
    assert (tmp_path / "u.csv").read_text() == "y,separated,separated_2\n0,maybe,1\n,\n0,no,1\n"
    assert code == 0 and "empty rows, such as line 3, were not counted" in out


def test_formula_matches_column_flags(run_separation):
    formula = "trade ~ embargo + dist | importer + exporter^year"
    answers = [
        json.loads(run_separation(TRADE, *item, "--json")[1])
        for item in (MODEL, ["--formula", formula])
    ]
    for answer in answers:
        assert (answer["infinite"], answer["drop"]) == ({"embargo": "-"}, ["embargo", "dist"])
        assert [item["rows"] for item in answer["explanations"]] == [[8, 10], [2]]
        assert answer["exact"] is False
    assert run_separation(TRADE, *MODEL, "--formula", formula)[0] == run_separation(TRADE)[0] == 2


def test_multinomial_summary_names_categories(run_separation, tmp_path):
    (tmp_path / "t.csv").write_text("y,far\n1,0\n2,0\n3,0\n1,1\n3,1\n")
    model = tmp_path / "t.csv", "--formula", "y ~ far", "--family", "multinomial", "--reference", 3
    out = run_separation(*model)[1]
    assert "Family: multinomial, base category 3." in out and "far for 2 (-)" in out
    assert json.loads(run_separation(*model, "--json")[1])["categories"]["2"]["infinite"] == {
        "far": "-"
    }


def test_model_without_regressors_gives_warning(run_separation):
    assert "no regressor: name them" in run_separation(TRADE, "--y", "trade")[1]
    assert "no regressor: name them" not in run_separation(TRADE, *MODEL)[1]


def test_zero_weight_rows_are_excluded(run_separation, tmp_path):
    (tmp_path / "t.csv").write_text("y,dose,count\n1,low,4\n0,low,2\n1,high,3\n0,high,0\n")
    model = "--formula", "y ~ dose", "--family", "logit", "--weights", "count"
    answer = json.loads(
        run_separation(tmp_path / "t.csv", *model, "--json", "-o", tmp_path / "u.csv")[1]
    )
    assert (answer["separated"], answer["missing"], answer["weightless"]) == ([2], [3], [3])
    assert (tmp_path / "u.csv").read_text().endswith("1,high,3,1\n0,high,0,\n")


def test_multinomial_json_lists_kept_rows_and_categories(run_separation, tmp_path):
    (tmp_path / "t.csv").write_text("y,x\n1,0\n2,5\n3,6\n2,7\n3,8\n")
    model = "--formula", "y ~ x", "--family", "multinomial", "--json"
    answer = json.loads(run_separation(tmp_path / "t.csv", *model)[1])
    assert (answer["kept"], answer["kept_categories"]) == ([1, 2, 3, 4], ["2", "3"])


def test_rows_that_group_slopes_separate_are_written(run_separation, tmp_path):
    source, target = tmp_path / "plants.csv", tmp_path / "flagged.csv"
    source.write_text("y,plant,year\n3,p,2018\n0,p,2019\n1,q,2018\n0,q,2019\n2,q,2020\n")
    code, out, _ = run_separation(
        source, "--y", "y", "--fe", "plant##c.year", "-o", target, "--json"
    )
    assert code == 0 and list(json.loads(out)["effects"]) == ["plant", "plant[[year]]"]
    assert pd.read_csv(target).separated.tolist() == [0, 1, 0, 0, 0]
