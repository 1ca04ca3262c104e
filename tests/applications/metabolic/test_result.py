import csv
import json
from pathlib import Path

import pytest

import epra

cobra = pytest.importorskip("cobra")
PATHWAY = Path(__file__).parents[3] / "examples" / "pathway.json"
WRITERS = {
    "json": cobra.io.save_json_model,
    "yml": cobra.io.save_yaml_model,
    "xml": cobra.io.write_sbml_model,
    "mat": cobra.io.save_matlab_model,
}
READERS = {"json": cobra.io.load_json_model, "xml": cobra.io.read_sbml_model}


@pytest.fixture(scope="module")
def model():
    model = cobra.io.load_json_model(PATHWAY)
    model.objective = "EX_acid"
    model.reactions.DYE.lower_bound = 0
    model.reactions.SPLIT.gene_reaction_rule = "(g1 and 2-g.x) or g3"
    model.reactions.SPLIT.name = 'splits <sugar> & "more"'
    model.reactions.SPLIT.annotation["ec-code"] = ["1.1.1.1", "1.1.1.2"]
    model.reactions.FLIP.gene_reaction_rule = "g4"
    model.metabolites.sugar_c.formula = "C6H12O6"
    for metabolite in model.metabolites:
        metabolite.charge = -1  # cobrapy writes none to a .mat file unless all have one
    model.metabolites.sugar_c.annotation["kegg.compound"] = ["C00031"]
    return model


@pytest.mark.parametrize("target", READERS)
@pytest.mark.parametrize("source", [*WRITERS, None])
def test_cobrapy_reads_the_same_growth_genes_and_annotations(model, tmp_path, source, target):
    model_input, path = model, str(tmp_path / f"clean.{target}")
    if source:
        WRITERS[source](model, model_input := str(tmp_path / f"model.{source}"))
    epra.metabolic(model_input, output=path, directions=False, conservation=False)
    clean = READERS[target](path)
    split, sugar = clean.reactions.SPLIT, clean.metabolites.sugar_c
    assert clean.reactions.list_attr("id") == ["EX_sugar", "EX_acid", "IMPORT", "SPLIT", "EXPORT"]
    assert clean.metabolites.list_attr("id") == ["sugar_e", "acid_e", "sugar_c", "acid_c"]
    assert clean.slim_optimize() == pytest.approx(model.slim_optimize()) == 20
    assert sorted(clean.genes.list_attr("id")) == ["2-g.x", "g1", "g3", "g4"]
    assert (split.name, split.gpr) == (model.reactions.SPLIT.name, model.reactions.SPLIT.gpr)
    assert split.annotation["ec-code"] == ["1.1.1.1", "1.1.1.2"]
    assert (sugar.formula, sugar.charge, sugar.compartment) == ("C6H12O6", -1, "c")
    assert sugar.annotation["kegg.compound"] in ("C00031", ["C00031"])


def test_table_has_row_per_reaction(write_model, tmp_path):
    reactions = {"=1+1": ({"a": -2, "b": 1}, 0, 1), "IN": ({"a": 1}, -1, 1), "NIL": ({}, 0, 1)}
    epra.metabolic(write_model(reactions), output=tmp_path / "table.csv", why=True, loops=True)
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert [(row["reaction"], row["blocked"], row["loops"]) for row in rows] == [
        ("'=1+1", "1", "0"),
        ("IN", "1", "0"),
        ("NIL", "0", "0"),
    ]
    assert rows[0]["equation"] == "2 a --> b"
    assert "no other reaction involves b" in rows[1]["why"]


def test_dropped_forced_reaction_adds_note(tmp_path):
    result = epra.metabolic(PATHWAY, output=tmp_path / "clean.json")
    assert len(json.loads((tmp_path / "clean.json").read_text())["reactions"]) == 5
    assert "lacks DYE, whose bounds exclude 0" in result.notes[-1]


def test_unproved_result_is_not_written(tmp_path):
    result = epra.metabolic(PATHWAY, output=tmp_path / "clean.json", time_limit=0, presolve=False)
    assert "was not written" in result.notes[-1]
    assert not list(tmp_path.iterdir())


def test_input_file_is_not_overwritten(write_model):
    path = write_model({"R": ({"a": 1}, 0, 1)})
    with pytest.raises(epra.InputError, match="already uses"):
        epra.metabolic(path, output=path)


def test_sbml_is_valid_with_special_characters(model, tmp_path):
    with model.copy() as unusual:
        unusual.id, unusual.objective_direction = "1 odd model", "min"
        unusual.reactions.SPLIT.notes["a & b"] = "<i>\x01"
        unusual.reactions.SPLIT.subsystem = "sugar & acid"
        unusual.reactions.SPLIT.upper_bound = float("inf")
        unusual.reactions.SPLIT.annotation["sbo"] = "SBO:0000176"
        epra.metabolic(unusual, output=tmp_path / "clean.xml", directions=False)
    clean, errors = cobra.io.validate_sbml_model(str(tmp_path / "clean.xml"))
    split = clean.reactions.SPLIT
    assert errors["SBML_FATAL"] == errors["SBML_ERROR"] == errors["SBML_SCHEMA_ERROR"] == []
    assert (clean.objective_direction, clean.groups[0].name) == ("min", "sugar & acid")
    assert (split.upper_bound, split.annotation["sbo"]) == (float("inf"), "SBO:0000176")
