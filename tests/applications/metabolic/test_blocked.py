from dataclasses import replace

import numpy as np
import pytest

import epra
from epra.applications.metabolic import blocked


def assert_matches_lp(result, model):
    forward, backward = model.find_directions(model.S, model.bounds)
    reversible = set(np.flatnonzero(model.bounds.all(axis=1)))
    decided = reversible - set(model.get_indices(result.undecided_directions))
    assert (
        set(model.get_indices(result.blocked)) == set(range(len(model.bounds))) - forward - backward
    )
    assert set(model.get_indices(result.blocked_forward)) == decided & backward - forward
    assert set(model.get_indices(result.blocked_backward)) == decided & forward - backward


@pytest.mark.parametrize("seed", range(16))
def test_random_networks_agree_with_linear_programs(random_model, seed):
    model = random_model(seed, *[(6, 10), (15, 25), (30, 48), (70, 110)][seed % 4])
    result = epra.metabolic(model.save())
    assert (result.status, result.undecided_directions) == ("solved", [])
    assert_matches_lp(result, model)


def test_group_testing_alone_decides_all_directions(random_model, monkeypatch):
    monkeypatch.setattr(
        blocked, "PARAMETERS", replace(blocked.PARAMETERS, stages=[(0, float("inf"))])
    )
    model = random_model(3, 70, 110)
    result = epra.metabolic(model.save())
    assert (result.status, result.undecided_directions) == ("solved", [])
    assert_matches_lp(result, model)


def test_undecided_directions_give_stalled_status(random_model, intercept_solves):
    def stall_after_one(result, A, context):
        return replace(result, status=epra.Status.STALLED) if context.solve_count > 1 else result

    intercept_solves(stall_after_one)
    model = random_model(2, 30, 48)
    result = epra.metabolic(model.save(), conservation=False)
    assert result.undecided_directions
    assert result.status == result.statuses["directions"] == "stalled"
    assert result.statuses["blocked"] == "solved"
    assert_matches_lp(result, model)


def test_trials_are_batched_into_few_solves(write_model):
    """In each cell only a sum of two balances shows that OUT runs one way."""
    reactions = {}
    for k in range(100):
        a, b = f"a{k}", f"b{k}"
        reactions |= {
            f"A{k}": ({a: 1}, 0, 1),
            f"B{k}": ({b: 1}, 0, 1),
            f"SWAP{k}": ({a: -1, b: 1}, -1, 1),
            f"OUT{k}": ({a: -1, b: -1}, -1, 1),
        }
    result = epra.metabolic(write_model(reactions))
    assert result.blocked_backward == [f"OUT{k}" for k in range(100)]
    assert result.blocked == result.blocked_forward == result.undecided_directions == []
    assert result.solves < 10


def test_timeout_sets_statuses(random_model):
    options = dict.fromkeys(["unbalanced", "why", "loops", "producible"], True)
    result = epra.metabolic(random_model(3, 70, 110).save(), time_limit=0, **options)
    assert result.status == result.statuses["why"] == result.statuses["loops"] == "time_limit"
    assert "a guess" in repr(result)


def test_stalled_solve_is_retried_on_kernel_support(random_model, intercept_solves):
    column_counts = []

    def stall_once(result, A, context):
        column_counts.append(A.shape[1])
        return result if column_counts[1:] else replace(result, status=epra.Status.STALLED)

    intercept_solves(stall_once)
    model = random_model(2, 30, 36)
    result = epra.metabolic(model.save())
    assert (result.status, column_counts[1] < column_counts[0]) == ("solved", True)
    assert_matches_lp(result, model)
