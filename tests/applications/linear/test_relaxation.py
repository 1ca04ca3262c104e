"""Repairs of typical modeling errors, over a wide range of scales."""

import io

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, linprog

import epra
from epra import linear_system
from epra.applications.linear import elastic, relaxation
from epra.applications.linear.iis import IISFinder
from epra.applications.linear.tolerances import Tolerance
from epra.linear_system import LinearSystem
from epra.monitor import Monitor
from epra.result import Status
from epra.settings import Settings
from epra.solver.context import Context


def list_moves(result):
    return [(move.name, move.new) for move in result.repair]


def repair_lp_text(tmp_path, text, **options):
    (tmp_path / "model.lp").write_text(text)
    return epra.feasible(tmp_path / "model.lp", repair=True, **options)


@pytest.mark.parametrize("max_small_nonzeros", [linear_system.MAX_SMALL_NONZEROS, 0])
@pytest.mark.parametrize("unit", [1.0, 1e3, 1e9])
def test_low_cap_is_relaxed_and_listed_first(unit, max_small_nonzeros, monkeypatch):
    monkeypatch.setattr(linear_system, "MAX_SMALL_NONZEROS", max_small_nonzeros)
    rng = np.random.default_rng(0)
    A = rng.integers(1, 9, (12, 30)) * (rng.random((12, 30)) < 0.3)
    demands, costs = unit * rng.integers(1, 9, 12), 1e4 * rng.integers(1, 9, 30)
    min_cost = linprog(costs, -A, -demands / unit).fun * unit
    rows, limits = np.vstack([-A, costs]), np.append(-demands, 0.99 * min_cost)
    result = epra.feasible(rows, limits, bounds=(0, None), repair=True)
    assert list_moves(result) == [
        ("A_ub[12]", pytest.approx(min_cost, rel=1e-7 if max_small_nonzeros else 1e-4))
    ]
    assert result.repair_is_least and result.irreducible
    assert result.shortfall.name == "A_ub[12]" and "A_ub[12]: " in result.summary().split("\n")[2]


def make_storage_system(hours, retention, demands, size=np.inf, factor=1.0):
    """Return a storage balance with an inflow of at most 1 per hour."""
    identity, withdrawals = sp.eye_array(hours), np.zeros(hours)
    withdrawals[list(demands)] = list(demands.values())
    A = factor * sp.hstack([identity - retention * sp.eye_array(hours, k=-1), -identity])
    upper = np.repeat([size, 1.0], hours)
    return LinearConstraint(A, -factor * withdrawals, -factor * withdrawals), Bounds(0, upper)


@pytest.mark.parametrize(("retention", "factor"), [(0.75, 1.0), (0.5, 3.0)])
def test_chain_with_underflowing_multipliers_is_single_conflict(retention, factor):
    result = epra.feasible(
        *make_storage_system(2600, retention, {2550: 8}, factor=factor), repair=True
    )
    assert result.irreducible and len(result.proof) == 2 * 2551 + 1
    assert list_moves(result) == [
        ("constraints[2550]", pytest.approx(-factor / (1 - retention), rel=1e-3))
    ]
    assert result.repair_is_least and "underflow" in result.notes[0]


def test_bounded_storage_conflict_is_local():
    result = epra.feasible(*make_storage_system(700, 0.9, {650: 12}, size=100))
    # From full, 100 k^n + 10 (1 - k^n) falls under 12 after 37 hours.
    assert result.irreducible and len(result.proof) <= 2 * 38 + 2


def test_two_conflicts_on_one_chain_get_optimal_repair():
    result = epra.feasible(*make_storage_system(600, 0.75, {250: 8, 500: 16}), repair=True)
    expected = pytest.approx(-4, rel=1e-3)
    assert list_moves(result) == [("constraints[250]", expected), ("constraints[500]", expected)]
    assert result.repair_is_least


@pytest.mark.parametrize("big", [1e3, 1e6, 1e9])
def test_big_m_precedence_cycle_is_repaired(big):
    rows = LinearConstraint([[1, -1, -big, 0], [-1, 1, 0, -big]], lb=50 - big)
    result = epra.feasible(rows, Bounds([0, 0, 1, 1], [np.inf, np.inf, 1, 1]), repair=True)
    assert result.irreducible and len(result.proof) == 4 and len(result.repair) == 1
    assert result.repair_is_least and result.repair_cost == pytest.approx(100 / big, rel=0.01)


def test_exact_iis_includes_bound_with_negligible_multiplier():
    A, bounds = [[-1, -0.7], [1, 0.7000000000000001]], [(None, None), (0, 5)]
    result = epra.feasible(A, [-3, 2], bounds=bounds, exact="decimal")
    assert {side.name for side in result.proof} == {"A_ub[0]", "A_ub[1]", "x[1]"}
    assert result.exact and result.irreducible


def test_repair_survives_time_limit_in_iis_search(monkeypatch):
    reduce_to_iis = IISFinder.reduce_to_iis

    def reduce_after_time_limit(search, *arguments):
        search._context.monitor.termination_status = Status.TIME_LIMIT
        return reduce_to_iis(search, *arguments)

    monkeypatch.setattr(IISFinder, "reduce_to_iis", reduce_after_time_limit)
    verdicts = []
    result = epra.feasible(
        *make_storage_system(30, 0.5, {20: 8, 9: 8}), repair=True, on_verdict=verdicts.append
    )
    assert verdicts == [False] and result.repair_is_least and len(result.repair) == 2
    assert result.certificate.ok and not result.irreducible


def test_propagation_refutes_large_system_without_iterations(monkeypatch):
    monkeypatch.setattr(linear_system, "MAX_SMALL_NONZEROS", 0)
    monkeypatch.setattr(Monitor, "end_iteration", None)
    assert epra.feasible(*make_storage_system(30, 0.5, {20: 8})).irreducible


def test_only_and_weights_select_relaxed_bounds():
    def list_repair_moves(**options):
        return list_moves(
            epra.feasible([[-1, -1]], [-10], bounds=[(0, 2), (0, 5)], repair=True, **options)
        )

    assert list_repair_moves() == [("A_ub[0]", -7)]
    assert list_repair_moves(only="x") == list_repair_moves(weights={"A_ub": 3}) == [("x[1]", 8)]
    assert (
        list_repair_moves(only="x", keep="x[1]")
        == list_repair_moves(weights={"*": 9, "x[0]": 1})
        == [("x[0]", 5)]
    )
    assert epra.feasible([[1]], [-1], bounds=(0, 1), repair=True, only=[]).repairable is False


def test_integer_row_is_relaxed_to_multiple_of_gcd(tmp_path):
    text = "Subject To\n crew: 4 a + 6 b <= 7\n work: a + b >= 2.1\nGeneral\n a b\nEnd\n"
    result = repair_lp_text(tmp_path, text, only="crew")
    assert list_moves(result) == [("crew", 12)] and "integral" in result.notes[-1]
    assert result.repair_cost_bound <= result.repair_cost == pytest.approx(5 / 7)


def test_binary_bounds_stay_within_unit_range(tmp_path):
    text = "Subject To\n need: y >= 90\n link: y - 80 on <= 0\nBounds\n{}Binary\n on\nEnd\n"
    assert list_moves(repair_lp_text(tmp_path, text.format(""), keep="need")) == [("link", 10)]
    assert repair_lp_text(tmp_path, text.format(""), only="on").repairable is False
    fixed_text = "Subject To\n need: 80 on >= 20\nBounds\n on = 0\nGeneral\n on\nEnd\n"
    assert list_moves(repair_lp_text(tmp_path, fixed_text, keep="need")) == [("on", 1)]


@pytest.mark.parametrize("big_m", [1e2, 1e7, 1e12])
@pytest.mark.parametrize("demand", [1e-3, 0.25, 8])
def test_big_m_repair_exists_at_any_scale(tmp_path, big_m, demand):
    rows = f" cap: flow - {big_m} on <= 0\n need: flow >= {demand}\n off: on <= 0\n"
    text = f"Subject To\n{rows}Binary\n on\nEnd\n"
    result = repair_lp_text(tmp_path, text)
    assert len(result.repair) == 1 and result.repair_is_least
    assert result.repair_cost == pytest.approx(min(demand, 1))
    assert list_moves(repair_lp_text(tmp_path, text, only="off")) == [("off", 1)]


@pytest.mark.parametrize("is_kept", [False, True])
def test_elastic_point_gives_repair_if_shifts_do_not_converge(monkeypatch, is_kept):
    monkeypatch.setattr(elastic, "PARAMETERS", elastic.ElasticParameters(max_change=0.0))
    count = 2 * relaxation.PARAMETERS.max_greedy_conflict_count
    demands = 5 + np.logspace(-4, 0, count).round(6)
    rows = LinearConstraint(sp.eye_array(count), demands, demands)
    keep = "constraints" if is_kept else None
    result = epra.feasible(rows, Bounds(0, 5), repair=True, keep=keep)
    min_cost = ((demands - 5) / (5 if is_kept else demands)).sum()
    assert len(result.repair) == count and result.repair_is_least
    assert min_cost <= result.repair_cost <= 1.01 * min_cost


@pytest.mark.parametrize("option", ["repair", "reduce"])
def test_nonlinear_model_output_is_rejected_before_solve(tmp_path, option):
    path, verdicts = tmp_path / "model.lp", []
    path.write_text("Subject To\n need: x >= 9\n ball: [ x^2 ] <= 4\nBounds\n x <= 5\nEnd\n")
    with pytest.raises(epra.InputError, match=r"'ball'.*\.csv"):
        epra.feasible(path, output=tmp_path / "a.mps", on_verdict=verdicts.append, **{option: True})
    assert not verdicts and not (tmp_path / "a.mps").exists()
    assert epra.feasible(path, repair=True, output=tmp_path / "moves.csv").output
    assert epra.feasible(path, output=tmp_path / "conflict.lp").output


@pytest.mark.parametrize(("start", "excess"), [(1.7e9, 4), (1.7e12, 0.25), (1.7e15, 2)])
def test_large_bound_moves_by_exact_violation(start, excess):
    rows, limits = [[-1, 0], [1, -1], [0, 1]], [-start, -45, start + 45 - excess]
    result = epra.feasible(rows, limits, repair=True)
    assert [move.new - move.old for move in result.repair] == [excess] and result.repair_is_least


@pytest.mark.parametrize(("violation", "expected"), [(0.0, True), (0.5, False)])
def test_relaxed_point_must_be_within_tolerance(violation, expected, monkeypatch):
    """Beside terms of 1e12, a violation of 0.5 passes every relative test."""
    bounds = np.array([[0, 0], [1e12, np.inf], [-np.inf, 1e12 - 8]])
    system = LinearSystem(sp.csr_array([[1.0, -1.0]]), bounds, ["same", "x", "y"])
    x = np.array([1e12 + 1, 1e12 + 1 + violation])
    shifts = elastic.BoundShifts(np.array([5]), np.array([8.0]), 1e-9, x, np.ones((3, 2)))
    finder = relaxation.RelaxedPointFinder(system, shifts, Tolerance(), Context(Settings()))
    assert finder._loose_result.feasible  # cached before the projection is patched
    monkeypatch.setattr(relaxation, "project_onto_cone", lambda *_: np.ones(1))
    monkeypatch.setattr(relaxation.HomogeneousCone, "extract_point", lambda *_: x)
    assert finder.has_point(system.with_bounds(bounds + np.c_[[0, 0, 0], [0, 0, 12]])) is expected


@pytest.mark.parametrize(("encoding", "arrow"), [("utf-8", "→"), ("ascii", "->"), ("cp1252", "->")])
def test_summary_lists_moves_by_name_in_stdout_encoding(encoding, arrow, tmp_path, monkeypatch):
    rows = "".join(f" c{k}: x{k} <= {10 * k}\n f{k}: x{k} >= {15 * k}\n" for k in (1, 2, 3))
    result = repair_lp_text(tmp_path, f"Subject To\n{rows}End\n", keep="f*")
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    summary = result.summary().encode(encoding).decode(encoding)
    assert all(f"c{k}: {10 * k} {arrow} {15 * k}" in summary for k in (1, 2, 3))
