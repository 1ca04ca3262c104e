import pytest

import epra
from epra.applications.metabolic import causes

SHAPES = [(6, 9), (12, 17), (16, 22)]


def assert_irreducible_cause(model, name, why):
    def is_blocked(rows, columns):
        return not model.find_active(*model.extract_submodel(rows, columns, (-1, 1)), [int(name)])

    members = model.get_indices(why.metabolites), model.get_indices(why.reactions)
    assert is_blocked(*members)
    assert not any(is_blocked(*subset) for subset in model.generate_single_deletions(*members))
    assert why.sentence.startswith(f"{name} is ")


@pytest.mark.parametrize("seed", range(11))
def test_each_cause_agrees_with_linear_programs(random_model, monkeypatch, seed):
    if seed >= 9:
        monkeypatch.setattr(
            causes, "_find_directed_cause", lambda *_: None
        )  # forces the deletion filter
    elif seed >= 6:
        monkeypatch.setattr(causes, "PARAMETERS", causes.CauseParameters(initial_nonzeros=10**9))
    model = random_model(seed, *SHAPES[seed % 3])
    result = epra.metabolic(model.save(), why="*", directions=False)
    assert (result.status, list(result.why)) == ("solved", list(result.flux))
    for name, why in result.why.items():
        if name in result.blocked:
            assert_irreducible_cause(model, name, why)
        else:
            assert why.sentence == f"{name} is not blocked."
            assert why.metabolites == why.reactions == []


@pytest.mark.parametrize("seed", range(9))
def test_root_causes_account_for_every_blocked_reaction(random_model, seed):
    model = random_model(seed, *SHAPES[seed % 3])
    result = epra.metabolic(model.save(), why=True, directions=False)
    counts = [len(why.blocks) for why in result.why.values()]
    assert (result.status, counts) == ("solved", sorted(counts, reverse=True))
    assert {name for why in result.why.values() for name in why.blocks} == set(result.blocked)
    for name, why in result.why.items():
        assert_irreducible_cause(model, name, why)


def test_gap_is_root_cause_of_downstream_pathway(write_model):
    chain = {f"R{k}": ({f"m{k}": -1, f"m{k + 1}": 1}, 0, 1) for k in range(5)}
    others = {"OUT": ({"m5": -1}, 0, 1), "SHUT": ({"x": 1}, 0, 0), "USE": ({"x": -1}, -1, 1)}
    explanations = epra.metabolic(write_model(others | chain), why=True).why
    assert [(why.sentence, why.blocks) for why in explanations.values()] == [
        ("R0 is blocked because no other reaction involves m0.", ["OUT", *chain]),
        ("SHUT is closed by its own bounds.", ["SHUT", "USE"]),
    ]
