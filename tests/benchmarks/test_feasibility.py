import json
import subprocess
import sys
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from epra import instances
from epra.result import Stats

COMPARE = Path(__file__).parents[2] / "benchmarks" / "compare"
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the scripts need `resource`")


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(COMPARE)
    return import_module("feasibility")


def test_results_are_saved_and_reused(tmp_path):
    (tmp_path / "conflict.lp").write_text("Subject To\n a: x + y >= 2\n b: x + y <= 1\nEnd\n")
    results = tmp_path / "results.json"
    command = [sys.executable, COMPARE / "feasibility.py", tmp_path, "--peers", "simplex"]
    first, second = (
        subprocess.run([*command, "--results", results], capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert "| conflict | infeasible | 4 |" in first.stdout
    for answer in ("Full answer", "Verdict alone"):
        assert f"| Real | {answer} | 1 of 1 |" in first.stdout
    assert (second.stdout, second.stderr) == (first.stdout, "")
    (saved,) = json.loads(results.read_text())["systems"]
    assert all(outcome["peak_mb"] > 10 for outcome in saved["outcomes"].values())


@pytest.mark.parametrize(
    ("required_seconds", "fastest_peer"),
    [((60, 50, 40, 500), "hipo"), ((9, 2, 3, 1.5), "simplex"), ((590, 700, 595, 900), "clp")],
)
def test_fastest_peer_always_finishes(script, required_seconds, fastest_peer):
    required_seconds = dict(zip(script.PEERS, required_seconds, strict=True))
    entry = script.SystemResults("a", False, [1, 1, 1], 0, {"epra": script.Outcome("right", 0.1)})

    def run_peer(peer, limit):
        verdict = "right" if required_seconds[peer] <= limit else "timeout"
        entry.outcomes[peer] = script.Outcome(verdict, min(required_seconds[peer], limit))
        return entry.outcomes[peer]

    script.find_fastest_peer(list(required_seconds), run_peer, 0.4, 600)
    assert entry.is_decided_by_peer and entry.fastest_peer == fastest_peer
    assert all(
        entry.outcomes[peer].seconds >= required_seconds[fastest_peer] for peer in required_seconds
    )


def test_verify_rejects_incorrect_answers(script):
    system = instances.heat(27)
    trial = script.FeasibilityTrial("epra", system, None, None)
    feasible_answer = SimpleNamespace(
        feasible=True, x=system.x, implicit_equalities=[], stats=Stats()
    )
    assert trial.verify(feasible_answer).is_correct
    assert replace(trial, expected=False).verify(feasible_answer).verdict == "wrong"
    feasible_answer.x = system.x + 1
    assert trial.verify(feasible_answer).detail == "the point violates a constraint"
    ones = np.ones((27, 2))
    infeasible_answer = SimpleNamespace(
        feasible=False, row_multipliers=ones, variable_multipliers=ones
    )
    assert trial.verify(infeasible_answer).detail == "the multipliers show no contradiction"
