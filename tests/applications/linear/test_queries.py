"""The options conflicts, repair and why, with HiGHS (through linprog) as the oracle."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, linprog

import epra
from epra import linear_system
from epra.applications.linear import iis
from epra.applications.linear.elastic import ElasticProgram
from epra.applications.linear.names import get_stem, match_any_pattern
from epra.applications.linear.output import get_relaxed_bounds
from epra.monitor import Monitor
from epra.result import Status
from epra.solver.context import Context

NO_BOUNDS = np.array([-np.inf, np.inf])


def make_random_system(seed, rows=14, variables=8):
    """Return rows stacked on the identity, and their bounds. Most have several conflicts."""
    rng = np.random.default_rng(seed)
    A = rng.integers(-3, 4, (rows, variables)) * (rng.random((rows, variables)) < 0.35)
    lower = rng.integers(-6, 5, rows + variables).astype(float)
    bounds = np.column_stack([lower, lower + rng.choice([0, 2, 5, 9], len(lower))])
    return np.vstack([A, np.eye(variables)]), np.where(
        rng.random(bounds.shape) < 0.3, NO_BOUNDS, bounds
    )


def solve_system(M, bounds, **options):
    rows = M.shape[0] - M.shape[1]
    constraints = LinearConstraint(M[:rows], *bounds[:rows].T)
    return epra.feasible(constraints, Bounds(*bounds[rows:].T), **options)


def locate_side(M, side):
    rows = M.shape[0] - M.shape[1]
    return side.index + rows * (side.kind == "variable"), int(side.side == "upper")


def make_bound_mask(M, sides):
    is_selected = np.zeros((M.shape[0], 2), bool)
    for side in sides:
        is_selected[locate_side(M, side)] = True
    return is_selected


def convert_to_inequalities(M, bounds):
    indices, sides = np.nonzero(np.isfinite(bounds))
    signs = 2.0 * sides - 1
    return signs[:, None] * M[indices], signs * bounds[indices, sides], indices


def solve_with_highs(M, bounds, costs=None):
    A, b, _ = convert_to_inequalities(M, bounds)
    costs = np.zeros(M.shape[1]) if costs is None else costs
    return linprog(costs, A, b, bounds=(None, None), options={"presolve": False})


def is_feasible(M, bounds):
    return solve_with_highs(M, bounds).status == 0


def assert_irreducible(M, bounds, conflict):
    assert not is_feasible(M, np.where(make_bound_mask(M, conflict), bounds, NO_BOUNDS))
    for dropped in conflict:
        rest = [side for side in conflict if side is not dropped]
        assert is_feasible(M, np.where(make_bound_mask(M, rest), bounds, NO_BOUNDS))


def compute_min_cost(M, bounds, kept=()):
    A, b, indices = convert_to_inequalities(M, bounds)
    moves = [(0, 0 if index in kept else None) for index in indices]
    costs = np.concatenate([np.zeros(M.shape[1]), 1 / np.maximum(np.abs(b), 1)])
    elastic = np.hstack([A, -np.eye(len(b))])
    return linprog(costs, elastic, b, bounds=[(None, None)] * M.shape[1] + moves).fun


@pytest.mark.parametrize("max_small_nonzeros", [linear_system.MAX_SMALL_NONZEROS, 0])
@pytest.mark.parametrize("seed", range(6))
def test_conflicts_are_irreducible_and_disjoint(seed, max_small_nonzeros, monkeypatch):
    monkeypatch.setattr(linear_system, "MAX_SMALL_NONZEROS", max_small_nonzeros)
    monkeypatch.setattr(iis, "PARAMETERS", iis.IISParameters(first_row_count=2))
    M, bounds = make_random_system(seed)
    result = solve_system(M, bounds, conflicts=True)
    assert result.feasible is False and result.irreducible and result.rest_feasible
    assert result.conflicts[0] == result.proof
    for conflict in result.conflicts:
        assert_irreducible(M, bounds, conflict)
    use_counts = sum(make_bound_mask(M, conflict).astype(int) for conflict in result.conflicts)
    assert use_counts.max() == 1 and is_feasible(M, np.where(use_counts, NO_BOUNDS, bounds))


@pytest.mark.parametrize("max_small_nonzeros", [linear_system.MAX_SMALL_NONZEROS, 0])
@pytest.mark.parametrize("seed", range(9))
def test_repair_is_feasible_optimal_and_respects_keep(seed, max_small_nonzeros, monkeypatch):
    monkeypatch.setattr(linear_system, "MAX_SMALL_NONZEROS", max_small_nonzeros)
    M, bounds = make_random_system(seed)
    kept = range(14, 22) if seed % 3 == 0 else range(seed % 3 * 4 - 4)
    keep = "x*" if seed % 3 == 0 else [f"constraints[{i}]" for i in kept]
    result, min_cost = (
        solve_system(M, bounds, repair=True, keep=keep),
        compute_min_cost(M, bounds, kept),
    )
    assert result.repairable is (min_cost is not None)
    if min_cost is None:
        assert result.repair is None and {side.name for side in result.proof} <= set(result.keep)
        return
    repaired = bounds.copy()
    for move in result.repair:
        assert move.old == bounds[locate_side(M, move)] and locate_side(M, move)[0] not in kept
        assert (move.new > move.old) == (move.side == "upper")
        repaired[locate_side(M, move)] = move.new
    assert is_feasible(M, repaired) and result.repair_is_least
    cost = sum(abs(move.new - move.old) / max(abs(move.old), 1) for move in result.repair)
    assert cost == pytest.approx(min_cost, rel=1e-4)
    assert (
        cost == pytest.approx(result.repair_cost) and result.repair_cost_bound <= min_cost + 1e-12
    )


@pytest.mark.parametrize("seed", range(3))
def test_greedy_repair_is_irredundant_with_valid_cost_bound(seed, monkeypatch):
    monkeypatch.setattr(ElasticProgram, "generate_shifts", lambda _: iter(()))
    M, bounds = make_random_system(seed)
    result, min_cost = solve_system(M, bounds, repair=True), compute_min_cost(M, bounds)
    assert 0 < result.repair_cost_bound <= min_cost <= result.repair_cost + 1e-9
    assert not result.repair_is_least and "no repair costs less than" in result.summary()
    for undone in [None, *result.repair]:
        repaired = bounds.copy()
        for move in result.repair:
            repaired[locate_side(M, move)] = move.old if move is undone else move.new
        assert is_feasible(M, repaired) == (undone is None)


def test_repair_tie_moves_single_bound():
    result = epra.feasible(
        -np.ones((1, 20)), [-20.5], bounds=(0, 1), repair=True, keep="A_ub[0]", why="x[0]"
    )
    assert [(move.old, move.new) for move in result.repair] == [(1, 1.5)]
    assert result.why is None and "no implicit equality to explain" in result.notes[0]


@pytest.mark.parametrize("max_small_nonzeros", [linear_system.MAX_SMALL_NONZEROS, -1])
def test_crossed_bounds_conflict_and_are_repaired(max_small_nonzeros, monkeypatch):
    monkeypatch.setattr(linear_system, "MAX_SMALL_NONZEROS", max_small_nonzeros)
    result = epra.feasible(bounds=[(0, 1), (8, 2), (3, 1)], repair=True, conflicts=True)
    assert [len(conflict) for conflict in result.conflicts] == [2, 2]
    assert [(move.name, move.new) for move in result.repair] == [("x[1]", 2), ("x[2]", 1)]
    result = epra.feasible(bounds=[(8, 2), (3, 1)], repair=True, keep="x[1]")
    assert result.repairable is False and {side.name for side in result.proof} == {"x[1]"}
    assert result.certificate.ok


def test_large_bounds_do_not_affect_repair():
    result = epra.feasible([[1, -1], [-1, 1]], [2, -3], bounds=(0, 1e12), repair=True)
    assert [(move.name, move.new) for move in result.repair] == [("A_ub[1]", -2)]


def test_feasible_system_has_no_conflicts_or_moves():
    result = epra.feasible([[1]], [1], conflicts=True, repair=True)
    assert result.conflicts == result.repair == [] and result.repairable and result.rest_feasible
    default = epra.feasible([[1]], [1])
    assert default.conflicts is default.repair is default.why is default.irreducible is None


@pytest.mark.parametrize("max_small_nonzeros", [linear_system.MAX_SMALL_NONZEROS, 0])
@pytest.mark.parametrize("seed", range(2))
def test_why_returns_irreducible_forcing_set(seed, max_small_nonzeros, monkeypatch):
    monkeypatch.setattr(linear_system, "MAX_SMALL_NONZEROS", max_small_nonzeros)
    monkeypatch.setattr(iis, "PARAMETERS", iis.IISParameters(first_row_count=2))
    M, bounds = make_random_system(seed)
    point = np.random.default_rng(seed).integers(-2, 3, M.shape[1])
    values = (M @ point)[:, None]
    bounds = np.column_stack([np.minimum(bounds, values)[:, 0], np.maximum(bounds, values)[:, 1]])

    def is_forced(target, sides):
        index, side = locate_side(M, target)
        sign = 1 if side else -1
        solution = solve_with_highs(
            M, np.where(make_bound_mask(M, sides), bounds, NO_BOUNDS), sign * M[index]
        )
        return solution.status == 0 and sign * solution.fun == pytest.approx(target.bound, abs=1e-9)

    tight = solve_system(M, bounds).implicit_equalities
    assert tight
    for side in tight[:3]:
        result = solve_system(M, bounds, why=side.name)
        target, *others = result.why
        assert (target.name, target.side) == (side.name, side.side) and result.irreducible
        assert is_forced(target, others)
        assert not any(
            is_forced(target, [o for o in others if o is not dropped]) for dropped in others
        )


@pytest.mark.parametrize(
    ("name", "note"), [("x[0]", "can be slack"), ("x[1]", "no bound"), ("A_eq[0]", "fixed")]
)
def test_why_notes_bound_that_is_not_implicit_equality(name, note):
    result = epra.feasible(A_eq=[[1, 1]], b_eq=[1], bounds=[(0, 1), (None, None)], why=name)
    assert result.why == [] and note in result.notes[0]


@pytest.mark.parametrize("search_count", range(1, 5))
def test_time_limit_keeps_status_and_incumbents(search_count, monkeypatch):
    calls, charge_work = [], Context.charge_work

    def charge_until_time_limit(context, A):
        calls.append(A)
        if len(calls) >= search_count:
            context.monitor.termination_status = Status.TIME_LIMIT
        charge_work(context, A)

    monkeypatch.setattr(Context, "charge_work", charge_until_time_limit)
    M, bounds = make_random_system(1, rows=30)
    result = solve_system(M, bounds, conflicts=True, repair=search_count == 1)
    assert (result.status, result.feasible, result.certificate.ok) == ("solved", False, True)
    assert result.rest_feasible is None and bool(result.repair) == (search_count == 1)
    if result.repair:
        assert is_feasible(M, get_relaxed_bounds(result)) and not result.repair_is_least
    assert "there may be further conflicts: the time limit was reached" in result.notes
    for conflict in result.conflicts:
        assert not is_feasible(M, np.where(make_bound_mask(M, conflict), bounds, NO_BOUNDS))
        if result.irreducible:
            assert_irreducible(M, bounds, conflict)


def test_long_chain_is_single_conflict():
    steps = sp.eye_array(300, 301) - sp.eye_array(300, 301, k=1)
    result = epra.feasible(steps, -np.ones(300), bounds=(0, 299.5), repair=True, keep="A_ub")
    assert result.irreducible and len(result.proof) == 302
    assert [(move.name, move.new) for move in result.repair] == [("x[300]", 300)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "x[0]"}, "add repair=True"),
        ({"repair": True, "keep": ["x[0]", "A_ib[0]"]}, "did you mean 'A_ub"),
        ({"repair": True, "keep": [0]}, "a name or a pattern"),
        ({"only": "x[0]"}, "add repair=True"),
        ({"weights": {"x[0]": 2}}, "add repair=True"),
        ({"repair": True, "only": "y*"}, "no constraint or variable matches"),
        ({"repair": True, "weights": [2]}, "must be a dict"),
        ({"repair": True, "weights": {0: 2}}, "a name or a pattern"),
        *(({"repair": True, "weights": {"x": w}}, "a number from") for w in (0, np.nan, "2")),
        ({"on_verdict": 3}, "must be a function"),
        ({"repair": "yes"}, "True or False"),
        ({"why": "y"}, "no constraint or variable is named 'y'"),
        ({"why": ["x[0]"]}, "one constraint or variable"),
        ({"output": "answer.txt"}, r"\.csv, \.lp or \.mps"),
        ({"output": 3}, "name of a file"),
    ],
)
def test_invalid_queries_raise_input_error(options, message):
    with pytest.raises(epra.InputError, match=message):
        epra.feasible([[1]], [1], **options)


NAMES = ["flow[1,2]", "flow[1,3]", "flow1", "a*", "ab", "cap_3_4", "cap_9", "capital"]


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("flow[1,2]", [0]),
        ("flow[1,?]", [0, 1]),
        ("flow[…]", [0, 1]),
        ("flow", [0, 1, 2]),
        ("a*", [3]),
        ("cap", [5, 6]),
        ("cap*", [5, 6, 7]),
        ("ab, flow1", [2, 4]),
    ],
)
def test_pattern_matches_expected_names(pattern, expected):
    assert np.flatnonzero(match_any_pattern(NAMES, [pattern], Monitor())).tolist() == expected


def test_stem_omits_indices():
    names = ["balance(7,2)#387", "x2[0]", "R0012", "flow_3_4", "total", "12", "(a)"]
    assert [*map(get_stem, names)] == ["balance(…)", "x2[…]", "R…", "flow_…", "total", "12", "(a)"]


@pytest.mark.parametrize("variables", [2, 3, 20])
def test_repair_does_not_split_shift_among_equivalent_bounds(variables):
    A = np.vstack([-np.ones(variables), np.zeros(variables)])
    result = epra.feasible(A, [-variables - 1, -1], bounds=(0, 1), repair=True, keep="A_ub[0]")
    assert [move.new for move in result.repair] == [0, 2]


@pytest.mark.parametrize(
    "copy_result", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))]
)
def test_result_survives_copy_and_pickle(copy_result):
    result = solve_system(*make_random_system(0), conflicts=True, repair=True)
    clone = copy_result(result)
    assert (clone.proof, clone.repair) == (result.proof, result.repair)
    rows = clone._result.system.by_row
    assert rows._as_parameter_[4] == rows.data.ctypes.data


@pytest.mark.parametrize(("bounds", "side"), [((2, -1), "lower"), ((0, -1), "upper")])
def test_empty_row_with_crossed_bounds_has_single_bound_conflict(bounds, side):
    result = solve_system(np.array([[0.0], [1.0]]), np.array([bounds, NO_BOUNDS]))
    assert [item.side for item in result.proof] == [side]
    assert result.irreducible and result.certificate.ok


def test_why_omits_unrelated_bounds_when_tight_within_rounding():
    A = [[2, 2, 0], [0, 10, 0], [0, 0, 0.2], [-20, 30, 20], [0, 0, -0.1]]
    lower = [-13, -np.inf, -np.inf, -np.inf, -np.inf, -3, -3, -3]
    upper = [np.inf, -30, np.inf, -80, 3 * 0.1, -2, np.inf, -3]
    result = solve_system(
        np.vstack([A, np.eye(3)]), np.column_stack([lower, upper]), why="constraints[4]"
    )
    assert [side.name for side in result.why] == ["constraints[4]", "x[2]"]
    assert result.irreducible
