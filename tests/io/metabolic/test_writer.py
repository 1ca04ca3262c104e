"""Conversion between formats preserves the growth rate, and reports what it cannot preserve."""

import json

import numpy as np
import pytest
from scipy.io import savemat

import epra

cobra = pytest.importorskip("cobra")
libsbml = pytest.importorskip("libsbml")

STEPS = {"IN": {"a": 1}, "TURN": {"a": -1, "b": 1}, "OUT": {"b": -1}, "DEAD": {"b": -1, "z": 1}}


def make_cell_array(*items):
    column = np.empty(len(items), object)
    for index, item in enumerate(items):
        column[index] = item
    return column


@pytest.fixture
def convert_model(tmp_path):
    """Return a function that gives the written model, as cobrapy reads it, and the notes."""

    def convert_model(source, form, **options):
        path = str(tmp_path / f"clean.{form}")
        notes = " ".join(epra.metabolic(source, output=path, directions=False, **options).notes)
        if form == "json":
            return cobra.io.load_json_model(path), notes
        document = libsbml.readSBML(path)
        document.checkConsistency()
        assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
        return cobra.io.read_sbml_model(path), notes

    return convert_model


@pytest.fixture
def write_json(tmp_path):
    def write_json(a=None, turn=None, **extra_fields):
        reactions = [
            {"id": name, "metabolites": terms, "lower_bound": 0, "upper_bound": 8}
            for name, terms in STEPS.items()
        ]
        reactions[1] |= turn or {}
        reactions[2]["objective_coefficient"] = 1
        metabolites = [{"id": name, "compartment": "c"} for name in "abz"]
        metabolites[0] |= a or {}
        model = {"id": "c_model", "metabolites": metabolites, "reactions": reactions, "genes": []}
        (tmp_path / "model.json").write_text(json.dumps(model | extra_fields))
        return tmp_path / "model.json"

    return write_json


@pytest.fixture
def write_matlab(tmp_path):
    def write_matlab(**extra_fields):
        S = [[terms.get(name, 0.0) for terms in STEPS.values()] for name in "abz"]
        model = {
            "S": S,
            "rxns": make_cell_array(*STEPS),
            "mets": make_cell_array(*"abz"),
            "c": [0, 0, 1, 0],
        }
        savemat(
            tmp_path / "model.mat", {"model": model | {"lb": [0] * 4, "ub": [8] * 4} | extra_fields}
        )
        return tmp_path / "model.mat"

    return write_matlab


@pytest.fixture
def model(write_json):
    return cobra.io.load_json_model(write_json())


def test_multiple_subsystems_are_preserved(convert_model, write_json, write_matlab):
    both = ["Sugars; simple", "Transport"]
    for source in (
        write_json(turn={"subsystem": both}),
        write_matlab(subSystems=make_cell_array("", make_cell_array(*both), "", "")),
    ):
        clean, _ = convert_model(source, "xml")
        assert [(group.name, len(group)) for group in clean.groups] == [(n, 1) for n in both]
        assert convert_model(source, "json")[0].reactions.TURN.subsystem == both


def test_invalid_sbml_values_move_to_notes(convert_model, write_json):
    invalid = {"charge": -0.5, "formula": "C1.5H2", "annotation": {"tree": [[1, 2]]}}
    clean, notes = convert_model(write_json(invalid, {"gene_reaction_rule": "g1 and"}), "xml")
    assert clean.metabolites.a.notes == {"CHARGE": "-0.5", "FORMULA": "C1.5H2", "tree": "[[1, 2]]"}
    assert clean.reactions.TURN.notes == {"GENE_ASSOCIATION": "g1 and"}
    assert all(word in notes for word in ("charges", "formulas", "annotations", "gene rules"))


def test_json_preserves_numbers_and_reports_dropped_keys(convert_model, write_json):
    a = {"charge": -0.5, "notes": {"score": 3, "mass": 1.5, "code": "007"}}
    clean, notes = convert_model(write_json(a, licence="CC0", maps=[{"x": 1}]), "json")
    assert (clean.metabolites.a.charge, clean.metabolites.a.notes) == (-0.5, a["notes"])
    assert clean.notes == {"licence": "CC0"}
    assert 'lacks the model\'s "maps"' in notes


def test_colliding_sbml_ids_are_made_unique(convert_model, write_json):
    _, notes = convert_model(write_json({"compartment": "c_model"}), "xml")
    assert "has the id _c_model for the model c_model" in notes


def test_empty_and_nested_cells_are_accepted(convert_model, write_matlab):
    nested = {"name": make_cell_array(make_cell_array("a", "b"), "c"), "value": 1}
    source = write_matlab(
        genes=make_cell_array("", "g"),
        metMiriams=make_cell_array(nested, "", ""),
        metCharges=[1e30] * 3,
    )
    assert convert_model(source, "xml")[0].genes.list_attr("id") == ["g"]


def test_empty_reaction_gives_valid_sbml(convert_model, write_json):
    assert "TURN" in convert_model(write_json(turn={"metabolites": {}}), "xml")[0].reactions


@pytest.mark.parametrize("form", ["xml", "json"])
def test_matlab_fields_are_converted_or_reported(convert_model, write_matlab, form):
    source = write_matlab(
        metCHEBIID=make_cell_array("CHEBI:1, CHEBI:2", "CHEBI:3;CHEBI:4", ""),
        metInChIString=make_cell_array("InChI=1S/ClH.Na/h1H;/q;+1/t1,2", "", ""),
        rxnReferences=make_cell_array("PMID:12;10.1000/a.b", "Smith, page 12", "", ""),
        rxnMiriams=make_cell_array(
            {"name": make_cell_array("rhea", "rhea"), "value": make_cell_array("1", "2")},
            "",
            "",
            "",
        ),
        rxnCurator=make_cell_array("", "Ann", "", ""),
        annotation={"licence": "CC0"},
        enzymes=make_cell_array("P1", "P2"),
    )
    clean, notes = convert_model(source, form)
    a, first, second = clean.metabolites.a, *clean.reactions[:2]
    assert a.annotation["chebi"] == ["CHEBI:1", "CHEBI:2"]
    assert clean.metabolites.b.annotation["chebi"] == ["CHEBI:3", "CHEBI:4"]
    assert np.ravel(a.annotation["inchi"]).tolist() == ["InChI=1S/ClH.Na/h1H;/q;+1/t1,2"]
    links = {key: np.ravel(value).tolist() for key, value in first.annotation.items()}
    assert links == {"pubmed": ["12"], "doi": ["10.1000/a.b"], "rhea": ["1", "2"]}
    assert second.notes == {"References": "Smith, page 12", "Curator": "Ann"}
    assert clean.notes == {"licence": "CC0"}
    assert "lacks the fields enzymes" in notes


@pytest.mark.parametrize("form", ["xml", "json"])
@pytest.mark.parametrize(
    ("fields", "growth", "word"),
    [
        ({"C": [[0, 2.0, 0, 1]], "d": [6], "dsense": "L"}, 3, "coupling"),
        ({"unconstrained": [0, 1, 0], "ub": [1, 1, 8, 0]}, 8, "boundary"),
        (
            {"c": [0] * 4, "C": [[0, 0, 1.0, 0]], "D": [[-2.0]], "d": [0], "dsense": "E"}
            | {"evarlb": [0], "evarub": [9], "evarc": [1]},
            4,
            "coupling",
        ),
    ],
)
def test_matlab_growth_rate_is_preserved(convert_model, write_matlab, form, fields, growth, word):
    clean, notes = convert_model(write_matlab(**fields), form)
    assert clean.slim_optimize() == pytest.approx(growth)
    assert word in notes


def tie_objective_to_variable(model):
    growth = model.problem.Variable("growth", lb=0)
    tie = model.problem.Constraint(2 * growth - model.reactions.OUT.flux_expression, lb=0, ub=0)
    model.add_cons_vars([growth, tie])
    model.objective = model.problem.Objective(growth)


def remove_balance(model):
    model.remove_cons_vars([model.constraints.z])
    model.objective = "DEAD"


def relax_balance(model):
    model.constraints.z.ub = 3
    model.objective = "DEAD"


def edit_balance(model):
    out = model.reactions.OUT
    model.constraints.a.set_linear_coefficients({out.forward_variable: -1})


def close_forward_variable(model):
    model.reactions.TURN.forward_variable.ub = 0


def constrain_split_variables(model):
    turn = model.reactions.TURN
    turn.lower_bound = -8
    model.add_cons_vars(
        model.problem.Constraint(2 * turn.forward_variable + turn.reverse_variable, ub=5)
    )


EDITS = {
    tie_objective_to_variable: (4, ["DEAD"]),
    remove_balance: (8, []),
    relax_balance: (3, []),
    edit_balance: (4, ["DEAD"]),
    close_forward_variable: (0, list(STEPS)),
    constrain_split_variables: (2.5, ["DEAD"]),
}


@pytest.mark.parametrize("solver", ["glpk", "hybrid"])
@pytest.mark.parametrize("edit", EDITS)
def test_cobra_solver_edits_are_read(convert_model, model, edit, solver):
    if solver not in cobra.util.solvers:
        pytest.skip(f"this cobrapy has no {solver} solver")
    model.solver = solver
    edit(model)
    growth, blocked = EDITS[edit]
    assert epra.metabolic(model).blocked == blocked
    for form in ("xml", "json"):
        assert convert_model(model, form)[0].slim_optimize() == pytest.approx(growth)
    if solver == "glpk":
        assert model.slim_optimize() == pytest.approx(growth)


def test_copied_model_is_not_reported_as_edited(model):
    model.reactions.TURN.add_metabolites({"b": 1 / 3})
    model.reactions.TURN.upper_bound = 2 / 3
    assert epra.metabolic(model.copy()).notes == []


def test_integer_constraint_is_reported(convert_model, model):
    switch = model.problem.Variable("switch", type="binary")
    gate = model.problem.Constraint(model.reactions.IN.flux_expression - switch, ub=0, name="gate")
    model.add_cons_vars([switch, gate])
    _, notes = convert_model(model, "xml", ignore_constraints=True)
    assert "ignored: gate" in notes and "lacks 1 nonlinear or integer constraint" in notes


def test_groups_lose_only_blocked_members(convert_model, model):
    members = [model.reactions.IN, model.reactions.DEAD, model.metabolites.a, model.metabolites.z]
    model.add_groups([cobra.core.Group("g", "Mixed", members, "collection")])
    group = convert_model(model, "xml")[0].groups.g
    assert (group.kind, sorted(item.id for item in group.members)) == ("collection", ["IN", "a"])
    clean, notes = convert_model(model, "json")
    assert clean.reactions.IN.subsystem == "Mixed" and "such as Mixed" in notes


OLD_SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model id="m">
<notes><body xmlns="http://www.w3.org/1999/xhtml"><p>Share <b>alike</b>.</p></body></notes>
<listOfCompartments><compartment id="c" name="cell"/></listOfCompartments><listOfSpecies>
<species id="M_a__45__x" compartment="c" charge="-2" initialAmount="1"><notes>
<p xmlns="http://www.w3.org/1999/xhtml">FORMULA: CO3</p></notes></species>
<species id="M_pool" compartment="c" boundaryCondition="true"/></listOfSpecies><listOfReactions>
<reaction id="R_in" metaid="i"><notes><body xmlns="http://www.w3.org/1999/xhtml">
<p>GENE_ASSOCIATION: g1 or g2</p><p>SUBSYSTEM: Uptake</p></body></notes>
<annotation><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"
 xmlns:bqbiol="http://biomodels.net/biology-qualifiers/"><rdf:Description rdf:about="#i">
<bqbiol:hasPart><rdf:Bag><rdf:li rdf:resource="urn:miriam:obo.go:GO%3A1"/></rdf:Bag>
</bqbiol:hasPart></rdf:Description></rdf:RDF></annotation>
<listOfReactants><speciesReference species="M_pool"/></listOfReactants>
<listOfProducts><speciesReference species="M_a__45__x"/></listOfProducts>{0}</reaction>
<reaction id="R_out"><listOfReactants><speciesReference species="M_a__45__x"/></listOfReactants>
{0}</reaction></listOfReactions></model></sbml>""".format(
    '<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><cn>0</cn></math>'
    '<listOfParameters><parameter id="LOWER_BOUND" value="0"/>'
    '<parameter id="UPPER_BOUND" value="INF"/><parameter id="OBJECTIVE_COEFFICIENT" value="1"/>'
    "</listOfParameters></kineticLaw>"
)


@pytest.mark.parametrize("form", ["xml", "json"])
def test_boundary_species_preserve_growth_rate(convert_model, tmp_path, form):
    (path := tmp_path / "old.xml").write_text(OLD_SBML)
    growth = cobra.io.read_sbml_model(str(path)).slim_optimize()
    assert convert_model(path, form)[0].slim_optimize() == growth == 2000


def test_sbml_to_json_reports_unpreserved_content(convert_model, tmp_path):
    (path := tmp_path / "old.xml").write_text(OLD_SBML.replace("LOWER_BOUND", "other"))
    clean, notes = convert_model(path, "json")
    a, uptake = clean.metabolites[0], clean.reactions[0]
    assert (a.id, a.formula, a.charge, clean.compartments) == ("a-x", "CO3", -2, {"c": "cell"})
    assert (uptake.gene_reaction_rule, uptake.subsystem) == ("g1 or g2", "Uptake")
    assert (uptake.annotation, clean.notes) == ({"obo.go": "GO:1"}, {"text": "Share alike."})
    lost = "markup", "initialAmount", "hasPart", "bound nothing", "SBML gives none", "an exchange"
    assert [word for word in lost if word not in notes] == []


def test_minimized_objective_is_negated_with_note(convert_model, model):
    model.objective_direction, model.reactions.OUT.lower_bound = "min", 2
    clean, notes = convert_model(model, "json")
    assert clean.slim_optimize() == -2 and "negated" in notes
