import csv

import numpy as np
import pytest
from scipy.io import savemat

import epra
from epra.applications.metabolic.roles import find_roles, parse_formula
from epra.io.metabolic.network import Metabolite, Reaction, assemble_network

METABOLITES = [
    Metabolite("a", "c", formula="H2O"),
    Metabolite("b", "e", formula="H2O"),
    Metabolite("pool", is_boundary=True),
]
TRANSPORT = [("a", -1.0), ("b", 1.0)]


def build_network(*reactions):
    return assemble_network(METABOLITES, [*reactions, Reaction("R_out", terms=[("b", -1.0)])], None)


@pytest.mark.parametrize(
    ("reaction", "is_not_internal", "is_exchange"),
    [
        (Reaction("R_EXPORT", "growth factor export", terms=TRANSPORT), False, False),
        (Reaction("r1", terms=[("b", -1.0)]), True, True),
        (Reaction("r1", terms=[("a", -1.0)]), True, False),
        (Reaction("r1", terms=[("a", -1.0), ("b", -1.0)]), True, False),
        (Reaction("r1", terms=[("b", -1.0), ("pool", 1.0)]), True, True),
        (Reaction("r1", terms=[("a", -1.0)], sbo=627), True, True),
        (Reaction("r1", terms=TRANSPORT, sbo=629), True, False),
        (Reaction("r1", "Biomass assembly", terms=TRANSPORT), True, False),
        (Reaction("R_DM_b", terms=[("b", -1.0)]), True, False),
        (Reaction("EX_a", terms=[("a", -1.0)]), True, False),
        (Reaction("EX_b", terms=[("b", -1.0)]), True, True),
        (Reaction("Growth", terms=TRANSPORT, objective=1), True, False),
        (Reaction("pump", terms=TRANSPORT, objective=1), False, False),
        (Reaction("r1", terms=[("a", -2.0), ("b", 1.0)], objective=1), True, False),
        (Reaction("r1"), True, False),
    ],
)
def test_find_roles_classifies_reaction(reaction, is_not_internal, is_exchange):
    roles = find_roles(build_network(reaction))
    assert (roles.not_internal[0], roles.exchanges[0]) == (is_not_internal, is_exchange)


def test_exclude_takes_an_id_without_the_sbml_prefix():
    assert find_roles(build_network(Reaction("R_move", terms=TRANSPORT)), ["move"]).not_internal[0]


def test_exclude_takes_a_pattern():
    network = build_network(*(Reaction(name, terms=TRANSPORT) for name in ("t[1]", "t[2]", "t1")))
    assert find_roles(network, ["t[*"]).not_internal.tolist() == [True, True, False, True]


REACTIONS = {
    "EX_sugar": ({"sugar": -1}, -1, 1),
    "SPLIT": ({"sugar": -1, "acid": 2}, 0, 1),
    "DYE": ({"acid": -1, "dye": 1}, 0, 1),
    "DM_dye": ({"dye": -1}, 0, 1),
    "BIOMASS": ({"acid": -2.5, "sugar": 0.1}, 0, 1),
}
FORMULAS = {"sugar": "C6H12O6", "acid": "C3H5O3"}
EXPECTED = {"SPLIT": {"H": -2}}


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("CH3COOH", {"C": 2, "H": 4, "O": 2}),
        ("CoCO", {"Co": 1, "C": 1, "O": 1}),
        ("Ca3(PO4)2", {"Ca": 3, "P": 2, "O": 8}),
        ("K4[Fe(CN)6]", {"K": 4, "Fe": 1, "C": 6, "N": 6}),
        ("CH1.8O.5", {"C": 1, "H": 1.8, "O": 0.5}),
        ("ZnR2", {"Zn": 1, "R": 2}),
        *((text, {}) for text in ["", "None", "NA", "(C6H10O5)n", "CnH2n", "SO42-", "C(H", "C)H("]),
    ],
)
def test_parse_formula_counts_elements(formula, expected):
    assert parse_formula(formula) == expected


def test_wrong_formula_is_reported(write_model, tmp_path):
    path, table = write_model(REACTIONS, formulas=FORMULAS), tmp_path / "table.csv"
    result = epra.metabolic(path, unbalanced=True, output=table)
    assert (result.unbalanced, result.element_imbalances) == ([], EXPECTED)
    assert (result.elements_checked, result.elements_unchecked) == (["SPLIT"], ["DYE"])
    assert "do not balance (1): SPLIT (H -2)" in result.summary()
    assert "for lack of formulas (1): DYE" in result.summary()
    cells = [row["element_imbalance"] for row in csv.DictReader(table.read_text().splitlines())]
    assert cells == ["", "H -2", "not checked", "", ""]
    assert epra.metabolic(path).element_imbalances is None
    assert epra.metabolic(path, unbalanced=True, exclude="SPLIT").element_imbalances == {}


def test_element_check_skips_massless_metabolites(write_model):
    path = write_model(REACTIONS, formulas=FORMULAS | {"acid": "C3H6O3"})
    assert "none of the 1 that were checked" in epra.metabolic(path, unbalanced=True).summary()
    result = epra.metabolic(path, unbalanced=True, massless="dye")
    assert result.element_imbalances == {"DYE": {"C": -3, "H": -6, "O": -3}}


def test_missing_formulas_are_reported_as_unchecked(write_model):
    summary = epra.metabolic(write_model(REACTIONS), unbalanced=True).summary()
    assert "do not balance" not in summary and "for lack of formulas (2)" in summary


def test_objective_with_a_wrong_formula_is_reported(write_model):
    path = write_model(REACTIONS, "SPLIT", FORMULAS)
    assert epra.metabolic(path, unbalanced=True).element_imbalances == EXPECTED


SBML = """<sbml level="2"><model><listOfSpecies>{}</listOfSpecies><listOfReactions>
<reaction id="SPLIT"><listOfReactants><speciesReference species="sugar"/></listOfReactants>
<listOfProducts><speciesReference species="acid" stoichiometry="2"/></listOfProducts></reaction>
</listOfReactions></model></sbml>"""
YAML = """metabolites:\n{}reactions:
- {{id: SPLIT, metabolites: {{sugar: -1, acid: 2}}, lower_bound: 0, upper_bound: 1}}"""


@pytest.mark.parametrize(
    ("template", "item"),
    [
        (SBML, '<species id="{}" chemicalFormula="{}"/>'),
        (SBML, '<species id="{}"><notes><body><p>FORMULA: {}</p></body></notes></species>'),
        (SBML, '<species id="{}"><notes><p>Charge: 0</p><p>Formula:{}</p></notes></species>'),
        (YAML, "- {{id: {}, formula: {}}}\n"),
    ],
)
def test_formulas_are_read_from_text_formats(tmp_path, template, item):
    path = tmp_path / "model"
    path.write_text(template.format("".join(item.format(*pair) for pair in FORMULAS.items())))
    assert epra.metabolic(path, unbalanced=True).element_imbalances == EXPECTED


@pytest.mark.parametrize("dtype", [object, str])
def test_formulas_are_read_from_matlab(tmp_path, dtype):
    model = {"S": [[-1.0], [2.0]], "lb": [0.0], "ub": [1.0], "rxns": np.array(["SPLIT"], object)}
    model["mets"] = np.array(list(FORMULAS), object)
    model["metFormulas"] = np.array(list(FORMULAS.values()), dtype)
    savemat(tmp_path / "model.mat", {"model": model})
    assert epra.metabolic(tmp_path / "model.mat", unbalanced=True).element_imbalances == EXPECTED


def test_formulas_are_read_from_cobra_model(write_model):
    model = pytest.importorskip("cobra").io.load_json_model(write_model(REACTIONS, None, FORMULAS))
    assert epra.metabolic(model, unbalanced=True).element_imbalances == EXPECTED
