import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

import epra
from epra.cli import main
from epra.messages import use_flag_syntax
from epra.result import Status

inf = np.inf
TWINS = [[1, -1], [1, -1]]


@pytest.fixture
def solved(intercept_solves):
    """The cones that were solved."""
    cones = []

    def record_cone(result, A, context):
        cones.append(A)
        return result

    intercept_solves(record_cone)
    return cones


def decide_system(A, low, high, lower=0, upper=inf, **options):
    return epra.feasible(LinearConstraint(A, low, high), Bounds(lower, upper), **options)


def list_bound_names(sides):
    return [(side.name, side.side) for side in sides]


def make_network(seed, violation):
    """A ring with chords, whose supplies add up to `violation`."""
    rng = np.random.default_rng(seed)
    tail = np.r_[np.arange(12), rng.integers(12, size=20)]
    head = (tail + np.r_[np.ones(12, int), rng.integers(1, 12, 20)]) % 12
    C = np.eye(12)[:, head] - np.eye(12)[:, tail]
    return C, C @ rng.integers(0, 9, 32) + violation * np.eye(12)[0]


def make_capacitated_network(form, C, b, M):
    """The network, with each flow held under M in one of the ways that people write."""
    one, zero, n = np.eye(32), 0 * C, 32
    if form == "bound":
        return C, b, b, 0, M
    if form == "two_sided":
        return C, b, b, -M, M
    if form == "row":
        return np.r_[C, np.ones((1, n))], np.r_[b, -inf], np.r_[b, M], 0, inf
    if form == "equation":
        A, both = np.block([[C, zero, zero], [one, -M * one, one]]), np.r_[b, np.zeros(n)]
        return A, both, both, 0, np.repeat([inf, 1, inf], n)
    flow, switch, limit = {"open": (1, -M, 0), "shut": (1, M, M), "divided": (1 / M, -1, 0)}[form]
    A = np.block([[C, zero], [flow * one, switch * one]])
    return A, np.r_[b, [-inf] * n], np.r_[b, [limit] * n], 0, np.repeat([inf, 1], n)


FORMS = ["bound", "two_sided", "row", "open", "shut", "divided", "equation"]


@pytest.mark.parametrize("M", [1e9, 1e13, 1e18])
@pytest.mark.parametrize("form", FORMS)
def test_large_bound_hides_no_violation(form, M):
    answer = decide_system(*make_capacitated_network(form, *make_network(0, 1e-4), M))
    assert answer.feasible is False and answer.irreducible
    assert answer.shortfall.amount == pytest.approx(1e-4)


@pytest.mark.parametrize("M", [1e9, 1e13, 1e18])
@pytest.mark.parametrize("form", FORMS)
def test_large_bound_keeps_the_point_at_the_data_scale(form, M, solved):
    C, b = make_network(1, 0)
    answer = decide_system(*make_capacitated_network(form, C, b, M))
    assert answer.feasible and answer.implicit_equalities == answer.misses == answer.notes == []
    assert np.abs(answer.x[:32]).max() < 1e7 and C @ answer.x[:32] == pytest.approx(b, abs=1e-8)
    assert len(solved) == 1 or form in ("divided", "equation")


def test_binding_large_bound_is_restored():
    answer = decide_system([[1, -1e5, 0], [0, 1, -1e5]], 0, inf, [0, 0, 1], [1e10, inf, inf])
    assert ("x[0]", "upper") in list_bound_names(answer.implicit_equalities)
    assert (
        decide_system([[1, -1e5, 0], [0, 1, -1e5]], 0, inf, [0, 0, 1], [9e9, inf, inf]).feasible
        is False
    )


def test_big_m_row_with_a_fixed_indicator_is_restored():
    answer = decide_system([[1, -1e12], [0, 1]], -inf, 0, 0, [inf, 1])
    assert answer.x.tolist() == [0, 0] and len(answer.implicit_equalities) == 4


@pytest.mark.parametrize("least", [1e9, 1e12, 1e15])
def test_necessarily_large_point_hides_no_violation(least):
    assert decide_system(TWINS, [1, 1.0001], [1, 1.0001], least).feasible is False
    assert decide_system(TWINS, 1, 1, least).feasible


def test_a_bound_of_1e20_or_more_is_infinite():
    answer = epra.feasible(A_eq=TWINS, b_eq=[1, 2], bounds=(0, 1e30))
    assert answer.feasible is False and answer.notes == [
        "2 bounds of 1e20 or more taken as infinite"
    ]
    assert decide_system([[1, -1e12]], 0, 0, [0, 1e12], 1e20).x[0] >= 1e24
    with pytest.raises(epra.InputError, match=r"x\[0\] must lie between 1e\+25"):
        epra.feasible(bounds=(1e25, None))


def decide_thirds(third, **options):
    b = [1000, third, third, third]
    return decide_system(np.r_[np.ones((1, 3)), np.eye(3)], b, b, **options)


def test_rounded_system_is_feasible_and_lists_violations():
    answer = decide_thirds(333.333333333)
    assert {violation.bound for violation in answer.misses} == {333.333333333}
    assert sum(violation.amount for violation in answer.misses) == pytest.approx(1e-9, rel=1e-2)
    assert "is violated by" in answer.notes[0]


def test_infeasible_system_reports_the_minimum_violation():
    answer = decide_thirds(333.333)
    assert answer.feasible is False and answer.misses == []
    assert "constraints[0] is violated by at least 0.001" in answer.message
    assert answer.shortfall.amount == pytest.approx(1e-3)


@pytest.mark.parametrize("digits", range(11, 16))
def test_rounding_keeps_the_implicit_equalities(digits):
    """Supply just meets demand, so no plant has anything to spare for the last variable."""
    A = np.r_[np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))]
    b = A @ np.random.default_rng(digits).random(12) * np.repeat([1, 1 + 10.0**-digits], [3, 4])
    is_plant = np.arange(7) < 3
    answer = decide_system(
        np.c_[A, np.eye(7)[0]], np.where(is_plant, -inf, b), np.where(is_plant, b, inf)
    )
    assert len(answer.implicit_equalities) == 8 and answer.x[-1] == 0
    assert A @ answer.x[:12] == pytest.approx(b, rel=1e-9)


@pytest.mark.parametrize("width", [1e-10, 1e-13, 1e-15])
def test_a_thin_range_is_met(width):
    answer = decide_system([[1, 2, 3]], 100, 100 * (1 + width), 0, 100)
    assert answer.feasible and answer.implicit_equalities == answer.misses == []


def test_bounds_that_are_crossed_by_rounding_are_one():
    assert epra.feasible(bounds=(0.1 + 0.2, 0.3)).x == pytest.approx([0.3])
    answer = epra.feasible(bounds=[(0.1 + 0.2, 0.3), (2, 1)])
    assert list_bound_names(answer.proof) == [("x[1]", "lower"), ("x[1]", "upper")]


@pytest.mark.parametrize("seed", range(6))
def test_badly_scaled_rows_with_computed_bounds_do_not_stall(seed):
    rng = np.random.default_rng(seed)
    A = sp.random_array((80, 90), density=0.03, format="csr", rng=rng)
    A.data = 10 ** rng.uniform(-7, 1, A.nnz) * rng.choice([-1, 1], A.nnz)
    upper = 10 ** rng.uniform(2, 7, 90)
    b = A @ (upper * rng.random(90) * (rng.random(90) < 0.7))
    x = decide_system(A, b, b, 0, upper).x
    assert (np.abs(A @ x - b) <= 2e-9 * (abs(A) @ x)).all() and x.min() >= 0


def test_conflict_excludes_rounding_level_contradictions():
    A = sp.block_diag([sp.csr_array([[1], [1]]), [[1, 1, 0], [0, 1, 1], [1, 2, 1]]])
    b = [1, 1 + 1e-12, 1, 1, 2.5]
    answer = decide_system(A, b, b, -inf, conflicts=True)
    assert [sorted(side.index for side in sides) for sides in answer.conflicts] == [[2, 3, 4]]
    assert answer.rest_feasible


@pytest.mark.parametrize(
    ("tolerance", "expected"), [(0, False), (4e-5, False), (6e-5, True), (1e-3, True), (10, True)]
)
def test_tolerance_allows_only_the_necessary_violation(tolerance, expected):
    answer = decide_system(TWINS, [1, 1.0001], [1, 1.0001], 0, 1e12, tolerance=tolerance)
    assert answer.feasible == expected
    if expected:
        amounts = [violation.amount for violation in answer.misses]
        assert max(amounts) <= tolerance and sum(amounts) == pytest.approx(1e-4)


def test_a_tolerance_holds_for_bounds_of_0():
    system = {"A_ub": [[1, 1]], "b_ub": [-1e-7], "bounds": (0, None)}
    assert epra.feasible(**system).feasible is False
    answer = epra.feasible(**system, tolerance=1e-6)
    assert sum(violation.amount for violation in answer.misses) == pytest.approx(1e-7)
    assert len(answer.implicit_equalities) == 3


def test_a_tolerance_changes_nothing_in_a_system_that_holds(solved):
    answer = decide_system([[1, 1]], -inf, 0, tolerance=0.5)
    assert len(answer.implicit_equalities) == 3 and answer.notes == [] and len(solved) == 1


def test_a_conflict_outweighs_the_tolerance():
    A = sp.block_diag([sp.csr_array([[1], [1]]), [[1, 1, 0], [0, 1, 1], [1, 2, 1]]])
    b = [1, 1.001, 1, 1, 2.5]
    assert sorted(side.index for side in decide_system(A, b, b, -inf, tolerance=0.01).proof) == [
        2,
        3,
        4,
    ]


@pytest.mark.parametrize("tolerance", [-1, inf, np.nan, "1e-6", True])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(epra.InputError, match="tolerance must be"):
        decide_thirds(1, tolerance=tolerance)


def test_exact_moves_no_bound():
    answer = decide_thirds(333.333333333, exact="decimal")
    assert answer.feasible is False and answer.certificate.exact
    assert answer.shortfall.amount == pytest.approx(1e-9, rel=1e-2)
    assert epra.feasible(bounds=(0.1 + 0.2, 0.3), exact="binary").feasible is False
    assert not decide_thirds(333.333).certificate.exact
    with pytest.raises(epra.InputError, match="exclude each other"):
        decide_thirds(1, exact="decimal", tolerance=1e-6)


@pytest.mark.parametrize(("reading", "expected"), [("decimal", True), ("binary", False)])
def test_exact_uses_the_requested_interpretation(reading, expected):
    b = [0.1, 0.2, 0.3]
    answer = decide_system([[1, 0], [0, 1], [1, 1]], b, b, exact=reading)
    assert (answer.feasible, answer.certificate.exact) == (expected, True)


@pytest.mark.parametrize("violation", [0, 1e-4])
def test_exact_handles_large_bounds(violation):
    answer = decide_system(
        *make_capacitated_network("bound", *make_network(2, violation), 1e12), exact="binary"
    )
    assert (answer.feasible, answer.certificate.exact) == (not violation, True)
    assert violation or answer.x.max() < 1e4


def test_stall_lists_suspect_rows_and_suggests_unset_options(intercept_solves):
    def force_stall(result, A, context):
        return replace(result, status=Status.STALLED)

    intercept_solves(force_stall)
    system = [[1, 1, 0], [0, 0, 1], [1, 1, 0]], [1, -inf, -inf], [inf, inf, 1]
    answer = decide_system(*system)
    assert answer.feasible is None and sorted(answer.in_doubt) == [
        "constraints[0]",
        "constraints[2]",
    ]
    assert "to a conflict: constraints[" in answer.message and "tolerance=1e-06" in answer.message
    with use_flag_syntax():
        assert "--tolerance 1e-06" in decide_system(*system).message
    message = decide_system(*system, tolerance=1e-6, presolve=False).message
    assert "tolerance" not in message and "presolve" not in message


def test_the_solves_share_the_callback_and_their_counts(solved):
    rounds = []
    answer = decide_thirds(333.333333333, callback=rounds.append, presolve=False)
    assert len(solved) > 1 and answer.stats.rounds == len(rounds) == len(answer.stats.history) > 0


def test_command_takes_a_tolerance_and_reports_violations(tmp_path, capsys):
    path = tmp_path / "near.lp"
    path.write_text("Minimize\n obj: x\nSubject To\n a: x >= 1.0000001\n b: x <= 1\nEnd\n")

    def run_json(*flags):
        assert main(["lp", str(path), "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    strict, loose = run_json("--exact", "decimal"), run_json("--tolerance", "1e-6")
    assert (strict["feasible"], strict["exact"], strict["shortfall"]["name"]) == (False, True, "a")
    assert (loose["feasible"], loose["exact"], loose["shortfall"]) == (True, False, None)
    assert sum(violation["amount"] for violation in loose["misses"]) == pytest.approx(1e-7)


def test_a_range_narrower_than_the_rounding_of_its_terms_is_met():
    answer = decide_system([[-1, 2e8]], 2, 2 + 1e-12, [-inf, 0.3], [inf, 0.7])
    assert answer.x @ [-1, 2e8] == pytest.approx(2, abs=1e-7)


def test_a_range_of_variables_that_are_fixed_at_0_is_tight(solved):
    answer = decide_system([[-1]], 0, 1, 0, 0)
    assert (
        list_bound_names(answer.implicit_equalities) == [("constraints[0]", "lower")]
        and len(solved) == 1
    )


def test_violating_point_is_undecided_if_the_second_solve_stalls(intercept_solves):
    def stall_small_points(result, A, context):
        return result if abs(A.to_scipy()).max() > 1e9 else replace(result, status=Status.STALLED)

    intercept_solves(stall_small_points)
    assert decide_system(TWINS, [1, 1.0001], [1, 1.0001], 1e15).feasible is not True


@pytest.mark.parametrize("last", range(1, 4))
def test_timeout_between_solves_gives_no_wrong_status(last, intercept_solves):
    def force_timeout(result, A, context):
        if context.solve_count >= last:
            context.monitor.termination_status = Status.TIME_LIMIT
        return result

    intercept_solves(force_timeout)
    answer = decide_system([[1, 1], [1, 1]], [1 + 1e-10, -inf], [inf, 1])
    assert (answer.status, answer.feasible) in [("time_limit", None), ("solved", True)]


def test_thin_system_is_decided_from_a_vertex(intercept_solves):
    def stall_on_lower_bound(result, A, context):
        has_floor = np.isclose(abs(A.to_scipy().data), 4.99999).any()
        return replace(result, status=Status.STALLED) if has_floor else result

    intercept_solves(stall_on_lower_bound)
    A = np.array([[1, -2, -1, 0], [0, 0, 0, 1]])
    answer = decide_system(A, [0, -inf], 0, [0, 4.99999, 0, 0], [10, inf, inf, inf])
    assert list_bound_names(answer.implicit_equalities) == [
        ("constraints[1]", "upper"),
        ("x[3]", "lower"),
    ]
    assert answer.x[0] < 10 and answer.x[1] > 4.99999 and answer.x[2] > 0
