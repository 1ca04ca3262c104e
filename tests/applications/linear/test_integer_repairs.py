import json

import pytest

import epra
from epra.applications.linear import integers
from epra.cli import main


@pytest.fixture
def write_units(tmp_path):
    """Return a function that writes units that are off or make 40 to 90, with a load of 30 each."""

    def write_file(unit_count=1, extra_rows=""):
        rows = "".join(
            f" load{k}: p{k} = 30\n high{k}: p{k} - 90 u{k} <= 0\n low{k}: p{k} - 40 u{k} >= 0\n"
            for k in range(unit_count)
        )
        binaries = " ".join(f"u{k}" for k in range(unit_count))
        path = tmp_path / "units.lp"
        path.write_text(f"Subject To\n{rows}{extra_rows}Binary\n {binaries}\nEnd\n")
        return path

    return write_file


def list_moves(result):
    return [(move.name, move.side, move.new) for move in result.repair]


def test_refuted_integer_model_is_falsy_and_repaired(write_units, tmp_path):
    assert not epra.feasible(write_units())
    result = epra.feasible(write_units(), repair=True, output=tmp_path / "repaired.lp")
    assert result.feasible and result.integer_feasible is False and not result
    assert list_moves(result) == [("load0", "upper", 40)] and result.repair_is_least
    assert epra.feasible(tmp_path / "repaired.lp")


def test_refuted_repair_is_extended(write_units):
    result = epra.feasible(write_units(extra_rows=" fuel: p0 <= 28\n"), repair=True)
    assert list_moves(result) == [("load0", "upper", 40), ("fuel", "upper", 40)]
    assert result.repair_is_least and result.repair_cost == pytest.approx(10 / 30 + 12 / 28)


def test_integers_are_fixed_after_branch_budget(write_units, tmp_path, monkeypatch):
    monkeypatch.setattr(integers, "PARAMETERS", integers.BranchingParameters(max_branch_count=2))
    result = epra.feasible(write_units(6), repair=True, output=tmp_path / "repaired.mps")
    assert result.repair_cost == pytest.approx(2) and result.repair_cost_bound <= 2
    assert epra.feasible(tmp_path / "repaired.mps")


def test_kept_rows_without_integer_solution_give_no_repair(write_units, tmp_path, capsys):
    options = ["--repair", "--keep", "*0", "--json", "-o", str(tmp_path / "repaired.lp")]
    assert main(["lp", str(write_units()), *options]) == 1
    document = json.loads(capsys.readouterr().out)
    assert document["repairable"] is document["repair"] is document["output"] is None
    assert document["integer_feasible"] is False and not (tmp_path / "repaired.lp").exists()


def test_repair_avoids_semicontinuous_gap(tmp_path):
    path = tmp_path / "batch.lp"
    rows = " order: x >= 7\n oven: x <= 6\n"
    path.write_text(f"Subject To\n{rows}Bounds\n 8 <= x <= 20\nSemi-continuous\n x\nEnd\n")
    result = epra.feasible(path, repair=True, output=tmp_path / "repaired.lp")
    assert list_moves(result) == [("oven", "upper", 8)]
    assert epra.feasible(tmp_path / "repaired.lp")


def test_interrupted_search_claims_no_integer_repair(write_units):
    def interrupt(_):
        raise KeyboardInterrupt

    path = write_units(extra_rows=" fuel: p0 <= 28\n")
    result = epra.feasible(path, repair=True, on_verdict=interrupt)
    assert result.feasible is False and result.repair and result.repairable is None
    result = epra.feasible(write_units(), repair=True, on_verdict=interrupt)
    assert result.feasible and result.repair is result.repairable is None
