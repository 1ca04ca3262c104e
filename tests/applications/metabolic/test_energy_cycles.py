import json

import numpy as np
import pytest
import scipy.sparse as sp

import epra
from epra.applications.metabolic.energy_cycles import Carriers
from epra.cli import main
from epra.io.metabolic.network import Metabolite

NAMES = {"atp": "ATP", "adp": "ADP", "pi": "Phosphate", "h": "H+", "h2o": "Water", "x": "", "y": ""}
CHARGING = {"adp": -1, "pi": -1, "h": -1, "atp": 1, "h2o": 1}
# How tools tell members apart: each gives a compound's id, name and compartment.
STYLES = {
    "prefix": lambda member, c: (f"Bug{member}_{c}[c]", "", ""),
    "prefix in SBML": lambda member, c: (f"M_E_coli_{member}_{c}__91__c__93__", "", "c"),
    "suffix": lambda member, c: (f"{c}_c__bug{member}", "", f"c__bug{member}"),
    "suffix, one compartment": lambda member, c: (f"{c}_c_bug{member}", "", "c"),
    "numbered compartments": lambda member, c: (f"{c}_c{member}", "", f"c{member}"),
    "names alone": lambda member, c: (f"s{list(NAMES).index(c)}{member}", NAMES[c], "c"),
}


def list_dissipations(metabolites):
    return Carriers(metabolites, sp.csc_array((len(metabolites), 0))).list_dissipations()


def write_community(path, style, faulty):
    """Write three members that charge ATP with x. Those in `faulty` regenerate x at no cost."""
    metabolites, reactions = [], []
    for member in (1, 2, 3):
        ids = {compound: STYLES[style](member, compound)[0] for compound in NAMES}
        keys = ("id", "name", "compartment")
        metabolites += [dict(zip(keys, STYLES[style](member, c), strict=True)) for c in NAMES]
        steps = {f"KIN{member}": CHARGING | {"x": -1, "y": 1}}
        if member in faulty:
            steps[f"BACK{member}"] = {"y": -1, "x": 1}
        for name, terms in steps.items():
            amounts = {ids[compound]: amount for compound, amount in terms.items()}
            reactions.append(
                {"id": name, "metabolites": amounts, "lower_bound": 0, "upper_bound": 9}
            )
    path.write_text(json.dumps({"metabolites": metabolites, "reactions": reactions}))
    return path


@pytest.mark.parametrize("faulty", [(), (2,), (3,), (1, 3)])
@pytest.mark.parametrize("style", STYLES)
def test_cycle_search_covers_every_community_member(tmp_path, style, faulty):
    result = epra.metabolic(write_community(tmp_path / "m.json", style, faulty), loops=True)
    atps = [STYLES[style](member, "atp")[0] for member in (1, 2, 3)]
    assert result.carriers == {"ATP": atps}
    actual = [sorted(cycle) for cycle in result.energy_cycles.values()]
    assert actual == [[f"BACK{member}", f"KIN{member}"] for member in faulty]
    assert list(result.energy_cycles) == ["ATP", f"ATP ({atps[2]})"][: len(faulty)]


def test_command_lists_carriers(tmp_path, capsys):
    path = str(write_community(tmp_path / "m.json", "prefix", ()))
    main(["metabolic", path, "--loops"])
    assert "carriers tried (1): ATP\n" in capsys.readouterr().out
    main(["metabolic", path, "--loops", "--json"])
    assert json.loads(capsys.readouterr().out)["carriers"]["ATP"][1] == "Bug2_atp[c]"


@pytest.mark.parametrize(
    "spelling",
    [
        ("M_nadh_c", "M_nad_c", "M_h_c"),
        ("nadh[c]", "nad[c]", "h[c]"),
        ("cpd00004_c0", "cpd00003_c0", "cpd00067_c0"),
        ("C00004", "C00003", "C00080"),
        ("NADH", "NAD+", "H+"),
        ("NADH(2-)", "NAD(1-)", "hydron"),
        ("NADH C21H27N7O14P2", "Nicotinamide adenine dinucleotide", "H(+) [cytosol]"),
    ],
)
def test_carriers_are_matched_by_id_or_name(spelling):
    by_id = [Metabolite(text, "c") for text in spelling]
    by_name = [Metabolite(f"s{k}", "c", name=text) for k, text in enumerate(spelling)]
    assert list_dissipations(by_name if spelling[0].startswith("NADH") else by_id) == [
        ("NADH", {0: -1, 1: 1, 2: 1})
    ]


def test_compounds_of_other_members_and_false_matches_are_ignored():
    ids = ["A_nadh[c]", "B_nadh[c]", "B_nad[c]", "B_glc_h[c]", "bound_nadh_c"]
    metabolites = [Metabolite(text, "c", name="NAD" if "_nad[" in text else "") for text in ids]
    assert list_dissipations(metabolites) == [("NADH", {1: -1, 2: 1})]


def test_proton_gradient_is_per_periplasm_and_excludes_peroxisome():
    ids = ["A_h[p]", "B_h[c]", "A_h[c]", "B_h[p]", "Host_h[p]", "Host_h[c]", "Host_h[m]"]
    pumps = [(0, 2), (1, 3), (4, 5), (5, 6)]
    S = sp.csc_array([[float(i in pump) for pump in pumps] for i in range(len(ids))])
    actual = Carriers([Metabolite(text) for text in ids], S).list_dissipations()
    assert [terms for _, terms in actual] == [{0: -1, 2: 1}, {3: -1, 1: 1}]


def test_incomplete_carrier_adds_note(write_model):
    reactions = {"R": ({"atp_c": -1, "nad_c": -1, "unknown_c": 1, "nadh_c": 1}, 0, 1)}
    result = epra.metabolic(write_model(reactions), loops=True)
    assert list(result.carriers) == ["NADH"]
    assert "No cycle was sought for ATP" in result.notes[0]


HYDROLYSIS = {"atp_c": -1, "h2o_c": -1, "adp_c": 1, "pi_c": 1, "h_c": 1}
ATP_SYNTHESIS = {name: -amount for name, amount in HYDROLYSIS.items()}


@pytest.mark.parametrize("seed", range(10))
def test_energy_cycles_agree_with_linear_programs(random_model, write_model, seed):
    """Three reactions of a random network also charge ATP."""
    model = random_model(seed, 10, 17)
    charges = 1.0 * (np.arange(17) < 3)
    reactions = {
        str(j): (
            {f"m{i}": column[i] for i in np.flatnonzero(column)} | (ATP_SYNTHESIS if j < 3 else {}),
            *model.bounds[j],
        )
        for j, column in enumerate(model.S.T)
    }
    result = epra.metabolic(write_model(reactions), loops=True, directions=False)
    S = np.block([[model.S, np.zeros((len(model.S), 1))], [charges, -1]])
    bounds = np.vstack([model.bounds, (0, 1)])
    bounds[model.get_indices(result.not_internal)] = 0
    assert result.status == "solved"
    assert list(result.energy_cycles) == ["ATP"] * len(model.find_active(S, bounds, [17]))
    for cycle in result.energy_cycles.values():
        v = np.array([*(cycle.get(str(j), 0) for j in range(17)), 1])
        assert S @ v == pytest.approx(0, abs=1e-9)
        assert ((v <= 0) | (bounds[:, 1] > 0)).all() and ((v >= 0) | (bounds[:, 0] < 0)).all()
        assert np.linalg.matrix_rank(S[:, v != 0]) == len(cycle)  # so the support is minimal


def test_reversible_atpase_is_energy_cycle(write_model):
    reactions = {"ATPASE": (HYDROLYSIS, -1, 1), "KINASE": ({"atp_c": -1, "adp_c": 1, "x": 1}, 0, 1)}
    cycles = epra.metabolic(write_model(reactions), loops=True).energy_cycles
    assert cycles == {"ATP": {"ATPASE": pytest.approx(-1)}}


def test_model_without_carriers_adds_note(write_model):
    result = epra.metabolic(write_model({"R": ({"a": -1, "b": 1}, 0, 1)}), loops=True)
    assert result.energy_cycles == {}
    assert "No carrier" in result.notes[0]
