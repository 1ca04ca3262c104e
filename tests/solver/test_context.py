"""Invariants of a call, and the attributes that all four result classes share."""

import re
from dataclasses import fields
from pathlib import Path
from typing import get_type_hints

import numpy as np
import pytest
import scipy.sparse as sp

import epra
from epra.cli import main
from epra.settings import Options, Settings
from epra.solver.deletion_filter import generate_growing_sizes, run_deletion_filter

EXAMPLES = Path(__file__).parents[2] / "examples"
RANDOM = np.random.default_rng(0)
A_UB, X = RANDOM.normal(size=(30, 5)), RANDOM.normal(size=(60, 3))
NETWORK = EXAMPLES / "pathway.json"
CALLS = {
    "solve": lambda **options: epra.solve(A_UB.T, **options),
    "feasible": lambda **options: epra.feasible(
        A_UB, -np.ones(30), conflicts=True, repair=True, **options
    ),
    "separation": lambda **options: epra.separation(
        y=X[:, 0] > X[:, 1], x=X, family="logit", **options
    ),
    "metabolic": lambda **options: epra.metabolic(
        NETWORK, why=True, unbalanced=True, loops=True, presolve=False, **options
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_callback_and_stats_record_every_iteration_with_requested_projector(call):
    rounds = []
    answer = call(callback=rounds.append, projector="cg", preconditioner="factor")
    assert [record.round for record in rounds] == list(range(1, answer.stats.rounds + 1))
    assert rounds == answer.stats.history
    assert rounds[0].rung == "cg with factor"
    assert all("cg with factor" in r.rung or "double-double" in r.rung for r in rounds)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_results_share_common_attributes(call):
    answer, timed_out = call(), call(time_limit=0)
    assert (answer.status, answer.is_guess, answer.exact) == ("solved", False, False)
    assert (timed_out.status, timed_out.is_guess, timed_out.exact) == ("time_limit", True, False)
    assert answer.message and answer.stats.seconds > 0 and all(answer.notes)
    assert "time_limit" in timed_out.summary() and answer._repr_html_().startswith("<pre>")


@pytest.mark.parametrize("command", ["solve", "lp", "metabolic", "separation"])
def test_summary_matches_command_output(command, tmp_path, capsys):
    (model := tmp_path / "m.lp").write_text("min\n x\nst\n a: x + y >= 2\n b: x + y <= 1\nend\n")
    matrix, table = EXAMPLES / "streets.mtx", EXAMPLES / "trade.csv"
    answer, arguments = {
        "solve": lambda: (epra.solve(epra.read(matrix)), [matrix]),
        "lp": lambda: (epra.feasible(model), [model]),
        "metabolic": lambda: (epra.metabolic(NETWORK), [NETWORK]),
        "separation": lambda: (
            epra.separation(table, formula="trade ~ embargo"),
            [table, "--formula", "trade ~ embargo"],
        ),
    }[command]()
    main([command, *map(str, arguments)])
    printed, summary = (
        re.sub(r"[\d.]+ s", "", t) for t in (capsys.readouterr().out, answer.summary())
    )
    assert printed == summary + "\n"


def test_options_type_matches_settings_fields():
    assert get_type_hints(Options) == {field.name: field.type for field in fields(Settings)}


def test_graph_preconditioner_does_not_prevent_iis_search():
    steps = sp.eye_array(6, 7) - sp.eye_array(6, 7, k=1)
    answer = epra.feasible(
        A_eq=steps.T, b_eq=np.ones(7), bounds=(0, None), repair=True, preconditioner="approx-chol"
    )
    assert answer.feasible is False and answer.irreducible and answer.repair


def test_name_matching_respects_time_limit():
    answer = epra.feasible(A_UB, -np.ones(30), repair=True, keep="A_ub*", time_limit=0)
    assert (answer.status, answer.keep) == ("time_limit", None)


def test_growing_sizes_end_at_total():
    assert [list(generate_growing_sizes(4, total)) for total in (3, 4, 101)] == [
        [3],
        [4],
        [4, 20, 100, 101],
    ]


@pytest.mark.parametrize("required", [set(), {0}, {3, 4, 17}, set(range(20))])
def test_deletion_filter_keeps_exactly_required_members(required):
    dropped, is_minimal = run_deletion_filter(
        range(20), lambda removed: not required & set(removed)
    )
    assert set(range(20)) - set(dropped) == required and is_minimal
    assert run_deletion_filter(range(20), lambda removed: None) == ([], False)
