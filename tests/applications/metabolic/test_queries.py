import json

import numpy as np
import pytest

import epra
from epra.cli import main

SHAPES = [(6, 10), (14, 24), (25, 42)]
QUICK = {"directions": False, "conservation": False}


@pytest.mark.parametrize("seed", range(9))
def test_loops_agree_with_linear_programs(random_model, seed):
    model = random_model(seed, *SHAPES[seed % 3])
    result = epra.metabolic(model.save(), loops=True, **QUICK)
    model.bounds[model.get_indices(result.not_internal)] = 0
    assert result.status == "solved"
    assert set(model.get_indices(result.loops)) == model.find_active(model.S, model.bounds)


@pytest.mark.parametrize("seed", range(9))
def test_production_agrees_with_linear_programs(random_model, seed):
    model = random_model(seed, *SHAPES[seed % 3])
    result = epra.metabolic(model.save(), producible=True, **QUICK)
    rows, columns = model.S.shape
    bounds = np.vstack([model.bounds, np.tile((0, 1), (rows, 1))])
    assert result.status == "solved"
    for sign, names in ((-1, result.unproducible), (1, result.unconsumable)):
        S, extra = np.hstack([model.S, sign * np.eye(rows)]), range(columns, columns + rows)
        inactive = set(extra) - model.find_active(S, bounds, extra)
        assert {columns + i for i in model.get_indices(names)} == inactive


def test_biomass_precursors_come_first(write_model):
    reactions = {"R": ({"a": -1, "z": 1}, 0, 1), "GROW": ({"z": -1, "b": 1}, 0, 1)}
    result = epra.metabolic(write_model(reactions, objective="GROW"), producible=True)
    assert (result.precursors, result.unproducible) == (["z"], ["z", "a", "b"])
    assert result.notes == ["The objective, GROW, was taken for biomass."]


@pytest.mark.parametrize("seed", range(12))
def test_conflicts_agree_with_linear_programs(random_model, seed):
    model = random_model(seed, *SHAPES[seed % 3])
    forward = sorted(model.find_directions(model.S, model.bounds)[0]) or [0]
    model.bounds[forward[0]] = [0.01, 30][seed % 2], 100
    result = epra.metabolic(model.save(), **QUICK)
    assert result.status == "solved"
    assert result.feasible == (model.solve_lp(model.S, model.bounds) is not None)
    assert (result.conflict is None) == result.feasible == ("infeasible" not in result.message)
    if not result.feasible:
        members = (
            model.get_indices(result.conflict.metabolites),
            model.get_indices(result.conflict.reactions),
        )
        assert model.solve_lp(*model.extract_submodel(*members, (-np.inf, np.inf))) is None
        for subset in model.generate_single_deletions(*members):
            assert model.solve_lp(*model.extract_submodel(*subset, (-np.inf, np.inf))) is not None


def test_bound_values_give_iis(write_model):
    reactions = {"EX_a": ({"a": -1}, -1, 9), "KEEP": ({"a": -1}, 8, 9)}
    result = epra.metabolic(write_model(reactions))
    assert (result.blocked, result.feasible) == ([], False)
    assert result.conflict.bounds == ["EX_a >= -1", "KEEP >= 8"]


def test_bound_values_block_reaction(write_model):
    reactions = {"EX_a": ({"a": -1}, -8, 9), "KEEP": ({"a": -1}, 8, 9), "MORE": ({"a": -1}, 0, 9)}
    result = epra.metabolic(write_model(reactions))
    assert (result.blocked, result.feasible) == ([], True)
    assert result.blocked_by_bounds == ["MORE"]
    assert "also blocked by the values of the bounds (1): MORE" in result.summary()


@pytest.mark.parametrize(("supply", "expected"), [(8, ["MOVE", "OUT"]), (8.5, [])])
def test_fixed_fluxes_can_block_reversible_reactions(write_model, supply, expected):
    reactions = {
        "IN": ({"a": 1}, supply, supply),
        "KEEP": ({"a": -2}, 4, 4),
        "MOVE": ({"a": -1, "b": 1}, -9, 9),
        "OUT": ({"b": -1}, -9, 9),
    }
    result = epra.metabolic(write_model(reactions))
    assert (result.status, result.blocked, result.blocked_by_bounds) == ("solved", [], expected)


def test_unsupported_constraints_require_an_option(write_model):
    path = write_model({"IN": ({"a": 1}, 0, 1), "OUT": ({"a": -1}, 0, 1)})
    path.write_text(path.read_text().replace("{", '{"constraints": [{"ub": 0}], ', 1))
    with pytest.raises(epra.InputError, match=r"unsupported constraints.*ignore_constraints=True"):
        epra.metabolic(path)
    assert "ignored" in epra.metabolic(path, ignore_constraints=True).notes[0]


@pytest.mark.parametrize(("demand", "feasible"), [(400, True), (500, True), (501, False)])
def test_largest_bound_is_enforced(write_model, demand, feasible):
    reactions = {"IN": ({"a": 1}, 0, 1000), "KEEP": ({"a": -2}, demand, 600), "X": ({"x": 1}, 0, 1)}
    result = epra.metabolic(write_model(reactions), **QUICK)
    assert (result.status, result.feasible) == ("solved", feasible)
    assert feasible or result.conflict.bounds == ["IN <= 1000", "KEEP >= 501"]


PRECURSORS = {"sugar": -1, "ammonia": -0.2}


def build_reactions(name="BIOMASS", ammonia_uptake=0, lower=0):
    return {
        "EX_sugar": ({"sugar": -1}, -10, 100),
        "EX_ammonia": ({"ammonia": -1}, -ammonia_uptake, 100),
        "BURN": ({"sugar": -1, "acid": 2}, 0, 100),
        "EX_acid": ({"acid": -1}, 0, 100),
        name: (PRECURSORS, lower, 100),
    }


@pytest.mark.parametrize("lower", [0, -100])  # with -100 the reaction can run backward
@pytest.mark.parametrize("ammonia_uptake", [0, 5])
@pytest.mark.parametrize(
    ("name", "objective"),
    [
        ("BIOMASS", "BIOMASS"),
        ("BIOMASS", None),
        ("BIOMASS", "EX_acid"),
        ("Growth", None),
        ("v9", "v9"),
    ],
)
def test_growth_requires_a_nitrogen_source(write_model, name, objective, ammonia_uptake, lower):
    path = write_model(build_reactions(name, ammonia_uptake, lower), objective)
    result = epra.metabolic(path, directions=False)
    assert (result.status, result.growth_reactions) == ("solved", [name])
    assert result.can_grow is (ammonia_uptake > 0)
    assert ("cannot grow" in result.summary().splitlines()[1]) == (not result.can_grow)
    assert ("cannot grow" in repr(result)) == (not result.can_grow)


def test_objective_takes_precedence_over_other_biomass_reactions(write_model):
    reactions = build_reactions() | {"BIOMASS_lipid": ({"sugar": -1}, 0, 100)}
    assert epra.metabolic(write_model(reactions, "BIOMASS")).can_grow is False
    assert epra.metabolic(write_model(reactions)).can_grow is True
    assert epra.metabolic(write_model(reactions, "BIOMASS"), open_exchanges=True).can_grow is True


def test_open_biomass_reaction_overrides_closed_objective(write_model):
    reactions = build_reactions(ammonia_uptake=5) | {"BIOMASS_old": (PRECURSORS, 0, 0)}
    result = epra.metabolic(write_model(reactions, "BIOMASS_old"))
    assert (result.can_grow, result.blocked_objective) == (True, ["BIOMASS_old"])
    del reactions["BIOMASS"]
    assert epra.metabolic(write_model(reactions, "BIOMASS_old")).can_grow is False


@pytest.mark.parametrize(("maintenance", "expected"), [(9, True), (10, False), (11, False)])
def test_maintenance_can_consume_all_the_substrate(write_model, maintenance, expected):
    reactions = build_reactions(ammonia_uptake=5)
    reactions["BURN"] = (reactions["BURN"][0], maintenance, 100)
    assert epra.metabolic(write_model(reactions, "BIOMASS")).can_grow is expected


def test_blocked_objective_is_reported_without_a_growth_reaction(write_model):
    result = epra.metabolic(write_model({"EX_acid": ({"acid": -1}, 0, 1)}, "EX_acid"))
    assert (result.can_grow, result.blocked_objective) == (None, ["EX_acid"])
    assert result.summary().splitlines()[1] == "Blocked in the objective: EX_acid."


def test_knocked_out_objective_of_a_cobra_model_is_blocked(write_model):
    path = write_model(build_reactions("v9", ammonia_uptake=5), "v9")
    model = pytest.importorskip("cobra").io.load_json_model(path)
    model.reactions.v9.knock_out()
    result = epra.metabolic(model)
    assert (result.can_grow, result.blocked_objective) == (False, ["v9"])


def test_growth_is_undecided_after_a_timeout(write_model):
    path = write_model(build_reactions(), "BIOMASS")
    result = epra.metabolic(path, time_limit=0, presolve=False)
    assert (result.can_grow, result.statuses["can_grow"]) == (None, "time_limit")


def test_json_reports_growth(write_model, capsys):
    assert main(["metabolic", str(write_model(build_reactions(), "BIOMASS")), "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert (document["can_grow"], document["blocked_objective"]) == (False, ["BIOMASS"])
