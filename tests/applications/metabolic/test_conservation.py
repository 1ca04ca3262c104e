import numpy as np
import pytest

import epra


def is_conservative(model, excluded, massless=()):
    T = np.delete(np.delete(model.S, excluded, axis=1), list(massless), axis=0).T
    return model.solve_lp(T, [(1, None)] * T.shape[1]) is not None


@pytest.mark.parametrize("seed", range(12))
def test_unbalanced_reactions_agree_with_linear_programs(random_model, seed):
    model = random_model(seed, *[(6, 9), (15, 18), (30, 40)][seed % 3])
    massless = [0] * (seed % 2)
    result = epra.metabolic(
        model.save(), unbalanced=True, massless=["m0"] * len(massless), directions=False
    )
    not_internal = model.get_indices(result.not_internal)
    faulty = model.get_indices(result.unbalanced)
    assert result.status == "solved"
    assert is_conservative(model, not_internal + faulty, massless)
    for j in faulty:
        assert not is_conservative(model, not_internal + [k for k in faulty if k != j], massless)

    T = np.delete(model.S, not_internal, axis=1).T
    bounds = np.array([(0, i not in massless) for i in range(len(model.S))], float)
    unconserved = set(range(len(model.S))) - model.find_active(T, bounds) - set(massless)
    assert set(model.get_indices(result.unconserved)) == unconserved


def build_polymer_reactions(count):
    """Return all ligations of two chains, so that the mass balances are highly redundant."""
    return {
        f"J{a}_{b}": ({f"p{a}": -1, f"p{b}": -1, f"p{a + b}": 1}, -1, 1)
        for a in range(1, count)
        for b in range(a + 1, count - a + 1)
    }


def test_unbalanced_lists_planted_faults(write_model):
    reactions = build_polymer_reactions(14)
    assert epra.metabolic(write_model(reactions), unbalanced=True).unbalanced == []
    reactions["J2_5"][0]["p7"] = 2
    reactions["J4_6"][0]["p3"] = 1
    result = epra.metabolic(write_model(reactions), unbalanced=True, directions=False)
    assert (len(result.unconserved), result.unbalanced) == (14, ["J2_5", "J4_6"])


def test_massless_metabolite_is_exempt(write_model):
    path = write_model(
        {"EXCITE": ({"a": -1, "hv": -1, "b": 1}, 0, 1), "RELAX": ({"b": -1, "a": 1}, 0, 1)}
    )
    assert epra.metabolic(path).unconserved == ["hv"]
    result = epra.metabolic(path, massless="hv", unbalanced=True)
    assert (result.massless, result.unconserved, result.unbalanced) == (["hv"], [], [])


def test_leak_behind_small_coefficients_is_decided(write_model):
    """Its multipliers span 1e-30, as with the enzymes of an enzyme-constrained model."""
    chain = {f"R{k}": ({f"m{k}": -1, f"m{k + 1}": 1e-5}, 0, 1) for k in range(6)}
    others = {"BACK": ({"m6": -1, "m0": 1}, 0, 1), "FINE": ({"a": -1, "b": 1}, 0, 1)}
    result = epra.metabolic(write_model(chain | others), directions=False)
    assert (result.statuses["unconserved"], len(result.unconserved)) == ("solved", 7)


@pytest.mark.parametrize(("formula", "faulty"), [("C2H4", "TWO"), ("CH2", "ONE")])
def test_formulas_select_among_inconsistent_reactions(write_model, formula, faulty):
    reactions = {"ONE": ({"a": -1, "b": 1}, 0, 1), "TWO": ({"a": -1, "b": 2}, 0, 1)}
    path = write_model(reactions, formulas={"a": "C2H4", "b": formula})
    assert epra.metabolic(path, unbalanced=True).unbalanced == [faulty]


def test_tiny_enzyme_coefficients_do_not_hide_faults(write_model):
    reactions = build_polymer_reactions(10)
    for k, (terms, _, _) in enumerate(list(reactions.values())[:3]):
        terms[f"enzyme{k}"] = -(10.0 ** -(7 + k))
    path = write_model(reactions)
    result = epra.metabolic(path, unbalanced=True, directions=False)
    assert (result.status, len(result.unbalanced) <= 3) == ("solved", True)
    assert epra.metabolic(path, exclude=result.unbalanced, exact="decimal").unconserved == []
    assert epra.metabolic(path, massless="enzyme*", directions=False).unconserved == []
