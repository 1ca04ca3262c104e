import csv
import json
from pathlib import Path

import pytest

from epra import linear_system
from epra.cli import main

TWO_ERRORS = """Maximize
 gain: 3 x + y + 2 n
Subject To
 a: x + y >= 10
 b: x + y <= 4
 c: 2 n - 0.5 z >= 30
 spare: x + n <= 100
Bounds
 n <= 5
General
 n
End
"""
TIGHT = "Subject To\n most: x + y + z <= 1\n least: x + y >= 1\n other: w <= 0\nEnd\n"


@pytest.fixture(autouse=True)
def write_models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("two.lp").write_text(TWO_ERRORS)
    Path("tight.lp").write_text(TIGHT)


@pytest.fixture
def run_lp(capsys):
    def run_lp(arguments, code=0):
        assert main(["lp", *arguments.split()]) == code
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in arguments else printed.out + printed.err

    return run_lp


def solve_with_highs(path):
    highspy = pytest.importorskip("highspy")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(path) == highspy.HighsStatus.kOk
    highs.run()
    return highs, highs.modelStatusToString(highs.getModelStatus())


def list_names(items):
    return sorted(item["name"] for item in items)


def test_summary_shows_terms_of_iis_rows_only(run_lp):
    printed = run_lp("two.lp --conflicts")
    assert "a: x + y >= 10\n" in printed and "c: 2 n - 0.5 z >= 30\n" in printed
    assert "has 2 constraints:" in printed and "0 >= 6." in printed and "spare" not in printed


def test_each_query_has_json_key(run_lp):
    document = run_lp("two.lp --conflicts --repair --keep a --keep c z --json")
    assert sorted(map(list_names, document["conflicts"])) == [["a", "b"], ["c", "n", "z"]]
    assert document["irreducible"] is document["rest_feasible"] is document["repairable"] is True
    assert document["repair"] == [
        {"name": "b", "kind": "row", "side": "upper", "old": 4, "new": 10},
        {"name": "n", "kind": "variable", "side": "upper", "old": 5, "new": 15},
    ]
    assert document["keep"] == ["a", "c", "z"] and document["why"] is document["output"] is None


@pytest.mark.parametrize("path", ["out.lp", "out.mps"])
def test_highs_reads_iis_and_relaxed_model(run_lp, path):
    assert run_lp(f"two.lp --conflicts -o {path} --json")["output"] == path
    highs, status = solve_with_highs(path)
    assert (highs.getLp().row_names_, status) == (["a", "b", "c"], "Infeasible")
    assert f"Saved {path}." in run_lp(f"two.lp --repair --keep a c z -o {path}")
    highs, status = solve_with_highs(path)
    optimum = -60 if path.endswith(".mps") else 60  # not all solvers read a sense in MPS
    assert (status, highs.getObjectiveValue()) == ("Optimal", pytest.approx(optimum))
    assert sum(int(kind) for kind in highs.getLp().integrality_) == 1


def test_table_has_iis_and_relaxation_columns(run_lp):
    run_lp("two.lp --conflicts --repair --keep a -o out.csv")
    a, b, _, spare, *_ = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert a["lower_conflict"] == b["upper_conflict"] != spare["upper_conflict"] == ""
    assert (b["upper"], b["repaired_upper"], b["repaired_lower"]) == ("4.0", "10.0", "")


def test_impossible_relaxation_writes_no_file(run_lp):
    printed = run_lp("two.lp --repair --keep c n z -o out.lp")
    assert "There is no repair" in printed and "n <= 5" in printed
    assert "out.lp is not written" in printed and not Path("out.lp").exists()


def test_why_explains_tight_bound(run_lp):
    document = run_lp("tight.lp --why z --json -o out.lp")
    assert document["why"][0]["name"] == "z" and list_names(document["why"]) == [
        "least",
        "most",
        "z",
    ]
    assert "other:" not in Path("out.lp").read_text()
    assert "z is forced to its lower bound by 2 constraints:" in run_lp("tight.lp --why z")
    assert "'x' is no implicit equality: it can be slack" in run_lp("tight.lp --why x")


def test_feasible_model_writes_no_iis(run_lp):
    assert "there is no conflict" in run_lp("tight.lp -o out.lp") and not Path("out.lp").exists()
    assert "nothing to repair" in run_lp("tight.lp --repair -o out.lp") and Path("out.lp").exists()


def test_summary_groups_rows_by_prefix(run_lp):
    hours = [f" balance({t}): s({t}) - s({t + 1}) + g({t}) = 1" for t in range(24)]
    limits = [f" g({t}) <= 1" for t in range(24)]
    lines = ["Subject To", *hours, " cycle: s(24) - s(0) >= 1", "Bounds", *limits, "End"]
    Path("day.lp").write_text("\n".join(lines))
    printed = run_lp("day.lp")
    assert "balance(…): 23 constraints" in printed and "g(…): 24 bounds" in printed
    assert "balance(0): " in printed.splitlines()[2]  # the cheapest to move
    assert "cycle: " in printed and len(printed.splitlines()) < 25


def test_summary_truncates_long_lists(run_lp):
    words = [a + b for a in "pqrstu" for b in "abcd"]
    Path("many.lp").write_text(
        "\n".join(["Subject To", *(f"{w}: x{w} <= -1" for w in words), "End"])
    )
    printed = run_lp("many.lp --conflicts")
    assert "Conflict 20 of 24" in printed and "4 more conflicts" in printed
    Path("many.lp").write_text(
        "\n".join(["Subject To", *(f"{w}: x{w} + y{w} <= 0" for w in words), "End"])
    )
    assert "and 52 more" in run_lp("many.lp")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("--keep a", "add --repair"), ("--why spar", "did you mean 'spare'"), ("-o two.lp", "uses")],
)
def test_invalid_query_exits_2(run_lp, arguments, message):
    assert message in run_lp(f"two.lp {arguments}", 2)
    assert Path("two.lp").read_text() == TWO_ERRORS


@pytest.mark.parametrize("name", ["conflict.lp", "conflict.mps"])
def test_iis_of_empty_row_is_written_with_variable(run_lp, name):
    Path("empty.lp").write_text("Subject To\n never: 0 x >= 1\n other: x + y <= 1\nEnd\n")
    run_lp(f"empty.lp -o {name}")
    assert solve_with_highs(name)[1] == "Infeasible"


def test_integer_bound_is_relaxed_to_integer(run_lp):
    Path("odd.lp").write_text(TWO_ERRORS.replace(">= 30", ">= 31"))
    moves = run_lp("odd.lp --repair --only b n --json")["repair"]
    assert [(move["name"], move["new"]) for move in moves] == [("b", 10), ("n", 16)]


def test_last_matching_weight_sets_relaxation_cost(run_lp):
    document = run_lp("two.lp --repair --only a b c --weight a=1 *=9 --weight b=0.1 a=5 --json")
    assert [(move["name"], move["new"]) for move in document["repair"]] == [("b", 10), ("c", 10)]
    assert document["only"] == ["a", "b", "c"]
    assert document["repair_cost"] == pytest.approx(0.1 * 6 / 4 + 9 * 20 / 30)
    assert document["repair_cost_bound"] == pytest.approx(document["repair_cost"], rel=0.01)


def test_summary_groups_relaxed_bounds_by_index(run_lp):
    needs = [f" need({k},{t}): flow({k},{t}) >= {t + 11}" for k in "ab" for t in range(24)]
    limits = [
        f" flow({k},{t}) <= {10 if k == 'a' or not t else 99}" for k in "ab" for t in range(24)
    ]
    Path("lines.lp").write_text("\n".join(["Subject To", *needs, "Bounds", *limits, "End"]))
    printed = run_lp("lines.lp --repair --only flow")
    assert "flow(a,…): 24 upper bounds rise by 1 to 24 each, and by 300 in total" in printed
    assert "flow(b,0): 10 → 11" in printed


def test_large_model_prints_status_first(run_lp, monkeypatch):
    monkeypatch.setattr(linear_system, "MAX_SMALL_NONZEROS", 0)
    assert run_lp("two.lp --repair").startswith("Infeasible. Looking for a repair and a short")
    assert run_lp("two.lp --json")["feasible"] is False
