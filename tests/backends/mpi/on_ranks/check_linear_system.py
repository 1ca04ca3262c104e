import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds

import epra
from epra.applications.linear import distributed

INF = np.inf


@pytest.fixture
def solve_distributed(make_mat):
    def solve_system(A, row_lower, row_upper, lower, upper, is_on_last_rank=False, **options):
        mat = make_mat(A, is_on_last_rank)
        rows, columns = slice(*mat.getOwnershipRange()), slice(*mat.getOwnershipRangeColumn())
        constraints = mat, np.array(row_lower, float)[rows], np.array(row_upper, float)[rows]
        bounds = np.column_stack([lower, upper])[columns]
        return epra.feasible(constraints=constraints, bounds=bounds, **options)

    return solve_system


def solve_serial(A, row_lower, row_upper, lower, upper, **options):
    return epra.feasible(
        constraints=(A, row_lower, row_upper), bounds=Bounds(lower, upper), **options
    )


def get_bound_keys(bounds):
    return sorted((bound.kind, bound.index, bound.side, bound.name) for bound in bounds)


def make_random_system(seed, rows=14, variables=11):
    """Return bounds of every kind, many of them active. Every third seed perturbs the rows."""
    rng = np.random.default_rng(seed)
    A = rng.integers(-3, 4, (rows, variables)) * (rng.random((rows, variables)) < 0.3)
    x = rng.integers(-2, 3, variables)
    values = np.r_[A @ x + (seed % 3 == 0) * rng.integers(-4, 5, rows), x]
    lower, upper = (values + sign * rng.choice([0, 1, 1e12, INF], len(values)) for sign in (-1, 1))
    return A, lower[:rows], upper[:rows], lower[rows:], upper[rows:]


@pytest.mark.parametrize("seed", range(36))
def test_result_matches_the_serial_result(solve_distributed, comm, allgather, seed):
    A, *bounds = system = make_random_system(seed)
    answer = solve_distributed(*system, is_on_last_rank=seed % 7 == 0)
    serial = solve_serial(*system)
    assert answer.feasible is serial.feasible is not None
    assert len(set(comm.allgather_list([answer.message]))) == 1
    if answer.feasible:
        assert answer.message == serial.message
        assert get_bound_keys(comm.allgather_list(answer.implicit_equalities)) == get_bound_keys(
            serial.implicit_equalities
        )
        x = allgather(answer.x)
        assert (np.r_[A @ x, x] >= np.r_[bounds[0], bounds[2]] - 1e-8).all()
        assert (np.r_[A @ x, x] <= np.r_[bounds[1], bounds[3]] + 1e-8).all()
        return
    row_multipliers = allgather(answer.row_multipliers)
    variable_multipliers = allgather(answer.variable_multipliers)
    assert np.allclose((A.T @ row_multipliers + variable_multipliers) @ [1, -1], 0)
    assert answer.irreducible
    assert "The conflict is irreducible (an IIS)." in answer.summary()


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (([[1, 1]], [0], [1], [0, 3], [1, 2]), {}),
        (([[1, 1], [1, 1]], [0.3, -INF], [INF, 0.3 - 2e-11], [0, 0], [1, 1]), {}),
        (([[1, 1], [1, 1]], [1, -INF], [INF, 1 - 1e-7], [0, 0], [1, 1]), {"tolerance": 1e-6}),
        (([[1, 1], [1, 1]], [1, -INF], [INF, 1 - 1e-7], [0, 0], [1, 1]), {}),
        (([[1, -1e9], [1, 0]], [-INF, 2], [0, INF], [0, 0], [INF, 1]), {}),
        ((np.zeros((0, 2)), [], [], [0, 1], [INF, 1e30]), {}),
        (([[0, 0]], [1], [2], [0, 0], [1, 1]), {}),
    ],
    ids=["crossed", "rounding", "tolerance", "narrow miss", "big M", "no rows", "empty row"],
)
def test_borderline_statuses_match_the_serial_result(solve_distributed, comm, system, options):
    answer, serial = solve_distributed(*system, **options), solve_serial(*system, **options)
    assert answer.feasible is serial.feasible is not None
    assert len(answer.notes) == len(serial.notes)
    assert len(comm.allgather_list(answer.misses)) == len(serial.misses)
    assert answer.summary().splitlines()[0][:30] == serial.summary().splitlines()[0][:30]


@pytest.mark.parametrize("variable_count", [1, 2, 5])
@pytest.mark.parametrize("is_on_last_rank", [False, True])
def test_documented_example_with_empty_ranks(make_mat, allgather, variable_count, is_on_last_rank):
    page = (Path(__file__).parents[4] / "docs/distributed.md").read_text(encoding="utf-8")
    example = re.search(r"## Linear systems.*?```python\n(.*?)```", page, re.S)[1]
    A = make_mat(np.ones((1, variable_count)), is_on_last_rank)
    row_count, column_count = A.getLocalSize()
    namespace = {
        "epra": epra,
        "A": A,
        "row_lower": np.full(row_count, -INF),
        "row_upper": np.full(row_count, -2.0 * variable_count),
        "lower": np.full(column_count, -2.0),
        "upper": np.full(column_count, 3.0),
    }
    exec(example, namespace)
    assert allgather(namespace["answer"].x) == pytest.approx([-2] * variable_count)


def make_chain_system(length):
    """x[k + 1] >= x[k] + 1 within 0 and length - 2, beside rows that are far from tight."""
    steps = sp.eye_array(length - 1, length, k=1) - sp.eye_array(length - 1, length)
    A = sp.block_diag([steps, np.ones((100, 3))])
    lower = np.r_[np.ones(length - 1), np.zeros(100)]
    return A, lower, lower + INF, np.zeros(length + 3), np.full(length + 3, length - 2.0)


def test_iis_search_gathers_only_rows_of_large_weight(solve_distributed, comm, monkeypatch):
    monkeypatch.setattr(distributed, "MAX_GATHERED_NONZEROS", 100)
    answer = solve_distributed(*make_chain_system(20))
    assert answer.irreducible
    assert len(comm.allgather_list(answer.proof)) == 21


def test_oversized_certificate_is_returned_unreduced(solve_distributed, monkeypatch):
    monkeypatch.setattr(distributed, "MAX_GATHERED_NONZEROS", 20)
    answer = solve_distributed(*make_chain_system(20))
    assert (answer.feasible, answer.irreducible) == (False, False)
    assert distributed.UNREDUCED_CERTIFICATE_NOTE in answer.notes


def test_verdict_only_and_time_limit_are_honored(solve_distributed):
    verdicts = []
    answer = solve_distributed(
        *make_chain_system(20), verdict_only=True, on_verdict=verdicts.append
    )
    assert (answer.feasible, answer.implicit_equalities, verdicts) == (False, None, [False])
    assert solve_distributed(*make_chain_system(20), time_limit=0).status == "time_limit"


@pytest.mark.parametrize(
    "options",
    [{"repair": True}, {"conflicts": True}, {"why": "x[0]"}, {"centre": True}, {"output": "a.lp"}],
)
def test_serial_only_options_are_rejected_by_name(solve_distributed, options):
    with pytest.raises(epra.InputError, match=f"{next(iter(options))} needs the system"):
        solve_distributed(*make_chain_system(5), **options)


def test_invalid_bounds_on_one_rank_raise_on_all_ranks(solve_distributed, make_mat, comm):
    with pytest.raises(epra.InputError, match=r"constraints\[2\] must lie between inf"):
        solve_distributed(np.eye(3), [0, 0, INF], [1, 1, INF], [0] * 3, [1] * 3)
    with pytest.raises(epra.InputError, match="9 pairs of bounds on a rank that owns"):
        epra.feasible(constraints=(make_mat(np.eye(3)), np.zeros(9 if comm.is_last else 1), 1))
