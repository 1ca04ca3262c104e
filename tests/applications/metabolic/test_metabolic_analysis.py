from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import epra
from epra.io.metabolic import read_network

PATHWAY = Path(__file__).parents[3] / "examples" / "pathway.json"


def test_pathway_example_gives_documented_result():
    result = epra.metabolic(PATHWAY)
    assert result.status == "solved"
    assert result.blocked == ["EX_salt", "SPLIT2", "DYE", "FLIP", "DM_pigment"]
    assert result.blocked_forward == ["EX_sugar"]
    assert result.blocked_backward == ["IMPORT", "EXPORT"]
    assert result.undecided_directions == []
    assert result.forced == ["DYE"]
    assert result.unconserved == ["spark_c"]
    assert result.not_internal == ["EX_sugar", "EX_salt", "EX_acid", "DM_pigment"]


def test_flux_and_masses_certify_lists():
    result, network = epra.metabolic(PATHWAY), read_network(PATHWAY)
    v, m = np.array(list(result.flux.values())), np.array(list(result.masses.values()))
    internal = [reaction.id not in result.not_internal for reaction in network.reactions]
    assert (abs(network.S @ v) <= 1e-9 * (abs(network.S) @ abs(v))).all()
    assert (abs(m @ network.S) <= 1e-9 * (m @ abs(network.S)))[internal].all()
    assert [name for name, flux in result.flux.items() if flux == 0] == result.blocked
    assert [name for name, mass in result.masses.items() if mass <= 0] == result.unconserved


def test_open_exchanges_unblocks_reactions():
    result = epra.metabolic(PATHWAY, open_exchanges=True)
    assert result.opened == ["EX_sugar", "EX_salt", "EX_acid"]
    assert (result.blocked, result.forced) == (["SPLIT2", "FLIP"], [])


def test_exclude_restores_conservation():
    result = epra.metabolic(PATHWAY, exclude="SPLIT2")
    assert result.unconserved == []
    assert "SPLIT2" in result.not_internal


def test_unknown_excluded_id_gets_suggestion():
    with pytest.raises(epra.InputError, match="did you mean 'EXPORT'"):
        epra.metabolic(PATHWAY, exclude=["exprot"])


def test_disabled_analyses_run_no_solve():
    result = epra.metabolic(PATHWAY, directions=False, conservation=False, feasibility=False)
    assert (len(result.blocked), result.solves) == (5, 1)
    assert result.blocked_forward is result.unconserved is result.undecided_directions is None
    assert result.feasible is result.why is result.loops is result.unproducible is None


@pytest.mark.parametrize(
    ("reactions", "blocked"),
    [
        ({"R": ({"a": -1, "b": 1}, -1, 1)}, ["R"]),
        ({"R": ({"a": -1, "b": 1}, 0, 0)}, ["R"]),
        ({"R": ({"a": -1, "b": 1}, 0, 1)}, ["R"]),
        ({"R": ({}, -1, 1), "Q": ({}, 0, 1)}, []),
        ({"R": ({"a": -1, "b": 1}, -1, 1), "Q": ({"a": -1, "b": 1}, -1, 1)}, []),
        ({"R": ({"a": -1}, -2, -1), "Q": ({"a": -1}, 0, 1)}, []),
        ({"R": ({"a": -1}, -2, -1), "Q": ({"a": 1}, 0, 1)}, ["R", "Q"]),
    ],
)
def test_degenerate_models_are_solved(write_model, reactions, blocked):
    result = epra.metabolic(write_model(reactions))
    assert (result.status, result.blocked, result.undecided_directions) == ("solved", blocked, [])


def test_tiny_flux_is_not_blocked(write_model):
    chain = {f"R{k}": ({f"m{k}": -1, f"m{k + 1}": 1e-6}, -1, 1) for k in range(4)}
    ends = {"IN": ({"m0": 1}, 0, 1), "OUT": ({"m4": -1}, -1, 1)}
    result = epra.metabolic(write_model(chain | ends))
    assert (result.status, result.blocked) == ("solved", [])
    assert result.blocked_backward == [*chain, "OUT"]


def test_stall_affects_only_dependent_analyses(intercept_solves):
    def stall_on_masses(result, A, context):
        is_conservation = list(context.outcomes)[-1] == "unconserved"
        return replace(result, status=epra.Status.STALLED) if is_conservation else result

    intercept_solves(stall_on_masses)
    result = epra.metabolic(PATHWAY, unbalanced=True, why=True)
    unproved = [analysis for analysis, status in result.statuses.items() if status != "solved"]
    assert (result.status, unproved) == ("stalled", ["unconserved", "unbalanced"])
    assert "a guess for unconserved, unbalanced." in repr(result)


def test_rounded_fraction_is_rationalized(write_model):
    reactions = {"R": ({"a": -1, "b": 1 / 3}, -1, 1), "Q": ({"a": 3, "b": -1}, -1, 1)}
    result = epra.metabolic(write_model(reactions))
    assert (result.status, result.blocked, result.unconserved) == ("solved", [], [])
    reactions["R"][0]["b"] = 0.333333
    result = epra.metabolic(write_model(reactions))
    assert (result.status, result.blocked, result.unconserved) == ("solved", ["R", "Q"], ["a", "b"])


def test_cobra_model_is_not_modified():
    cobra = pytest.importorskip("cobra")
    model = cobra.io.load_json_model(PATHWAY)
    before = cobra.io.to_json(model)
    result = epra.metabolic(model, open_exchanges=True)
    assert (result.blocked, result.unconserved) == (["SPLIT2", "FLIP"], ["spark_c"])
    assert cobra.io.to_json(model) == before


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (42, {}, "a path or a cobra.Model"),
        (PATHWAY, {"open_exchange": True}, "unknown option"),
        (PATHWAY, {"checkpoint": "state"}, "takes several"),
        (PATHWAY, {"exclude": [3]}, "reaction ids"),
        (PATHWAY, {"why": 3}, "reaction ids"),
        (PATHWAY, {"why": "DIE"}, "did you mean 'DYE'"),
        (PATHWAY, {"massless": "spark"}, "no metabolite 'spark'"),
        (PATHWAY, {"output": "model.mat"}, "end its name in"),
    ],
)
def test_invalid_argument_raises_input_error(model, options, cause):
    with pytest.raises(epra.InputError, match=cause):
        epra.metabolic(model, **options)


def test_exact_mode_does_not_rationalize(write_model):
    path = write_model({"R": ({"a": -1, "b": 1 / 3}, -1, 1), "Q": ({"a": 3, "b": -1}, -1, 1)})
    result = epra.metabolic(path, exact="decimal", why="R")
    assert (result.exact, result.blocked, result.unconserved) == (True, ["R", "Q"], ["a", "b"])
    assert result.why["R"].metabolites == ["a", "b"]
    assert not epra.metabolic(path).exact


def test_exact_result_matches_floating_point(random_model):
    path = random_model(1, 15, 25).save()
    options = dict.fromkeys(["unbalanced", "why", "loops", "producible"], True)
    inexact, exact = (epra.metabolic(path, exact=e, **options) for e in (None, "decimal"))
    assert (exact.status, exact.exact) == ("solved", True)
    for name in ("blocked", "blocked_forward", "unconserved", "why", "loops", "unproducible"):
        assert getattr(exact, name) == getattr(inexact, name)
    assert not epra.metabolic(path, exact="decimal", time_limit=0, **options).exact


def test_coupling_constraint_appears_in_cause():
    cobra = pytest.importorskip("cobra")
    model = cobra.io.load_json_model(PATHWAY)
    tie = model.reactions.SPLIT.flux_expression - 400 * model.reactions.SPLIT2.flux_expression
    model.add_cons_vars(model.problem.Constraint(tie, ub=0, name="tie"))
    result = epra.metabolic(model, why="SPLIT")
    assert len(result.blocked) == 10
    assert (result.why["SPLIT"].metabolites, result.why["SPLIT"].constraints) == (
        ["spark_c"],
        ["tie"],
    )
