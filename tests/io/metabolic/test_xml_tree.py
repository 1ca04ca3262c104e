"""Pruning SBML removes only the blocked parts: here R_dead, and M_waste with it."""

import re

import pytest

import epra

libsbml = pytest.importorskip("libsbml")

LEVEL3 = "http://www.sbml.org/sbml/level3/version1"
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
BOX = (
    '<layout:boundingBox><layout:position layout:x="0" layout:y="0"/>'
    '<layout:dimensions layout:width="1" layout:height="1"/></layout:boundingBox>'
)
SPECIES = 'compartment="c" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"'
STEP = 'reversible="false" fast="false" fbc:lowerFluxBound="none" fbc:upperFluxBound="most"'


def format_list(tag, species, extra=""):
    reference = f'<speciesReference {extra}species="{species}" stoichiometry="2" constant="true"/>'
    return f"<listOf{tag}>{reference}</listOf{tag}>"


def format_objective(name, *reactions):
    terms = "".join(
        f'{"«" if r == "R_dead" else ""}<fbc:fluxObjective fbc:reaction="{r}" fbc:coefficient="1" '
        f'fbc:variableType="linear"/>{"»" if r == "R_dead" else ""}'
        for r in reactions
    )
    return (
        f'<fbc:objective fbc:id="{name}" fbc:type="maximize">'
        f"<fbc:listOfFluxObjectives>{terms}</fbc:listOfFluxObjectives></fbc:objective>"
    )


def format_component(reaction):
    return (
        f'<fbc:userDefinedConstraintComponent fbc:coefficient="most" fbc:variable="{reaction}" '
        'fbc:variableType="linear"/>'
    )


def format_constraint(name, components):
    return (
        f'<fbc:userDefinedConstraint fbc:id="{name}" fbc:lowerBound="none" fbc:upperBound="most">'
        f"<fbc:listOfUserDefinedConstraintComponents>{components}"
        "</fbc:listOfUserDefinedConstraintComponents></fbc:userDefinedConstraint>"
    )


# The text to be removed is between « and ».
MARKED = f"""<?xml version="1.0" encoding="UTF-8"?>
<!-- Free to copy, with this line -->
<sbml xmlns="{LEVEL3}/core" xmlns:fbc="{LEVEL3}/fbc/version3"
 xmlns:groups="{LEVEL3}/groups/version1"
 xmlns:layout="{LEVEL3}/layout/version1" level="3" version="1" fbc:required="false"
 groups:required="false" layout:required="false">
<model id="m" fbc:strict="false">
<notes><p xmlns="http://www.w3.org/1999/xhtml" id="R_dead">©\xa0A &amp; <b>B</b></p></notes>
<listOfCompartments><compartment id="c" size="1" constant="true"/></listOfCompartments>
<listOfSpecies>
  <species id="M_a" {SPECIES}/>«
  <species id="M_waste" metaid="waste" name="a > b/>" {SPECIES}/>»
  <species id="M_helper" {SPECIES}/>
  <species id="M_counted" {SPECIES}/>
  <species id="M_idle" {SPECIES}/>
</listOfSpecies>
<listOfParameters>
  <parameter id="none" value="0" constant="true"/><parameter id="most" value="9" constant="true"/>
  <parameter id="total" constant="false"/>
</listOfParameters>
<listOfRules><assignmentRule variable="total">
{MATH.format("<apply><plus/><ci>R_dead</ci><ci>share</ci><ci>M_counted</ci></apply>")}
</assignmentRule></listOfRules>
<listOfReactions>
  <reaction id="R_in" {STEP}>{format_list("Products", "M_a")}
    <listOfModifiers><modifierSpeciesReference species="M_helper"/></listOfModifiers>
  </reaction>«
  <reaction id="R_dead" metaid="dead" {STEP}>{format_list("Reactants", "M_a", 'id="share" ')}
    <listOfProducts>
      <speciesReference species="M_waste" stoichiometry="1" constant="true"/>
      <speciesReference species="M_helper" stoichiometry="1" constant="true"/>
      <speciesReference species="M_counted" stoichiometry="1" constant="true"/>
    </listOfProducts>
  </reaction >»
  <reaction id="R_out" {STEP}>{format_list("Reactants", "M_a")}</reaction>
</listOfReactions>
<fbc:listOfObjectives fbc:activeObjective="both">{format_objective("both", "R_out", "R_dead")}«
{format_objective("lone", "R_dead").replace("«", "").replace("»", "")}»</fbc:listOfObjectives>
<fbc:listOfUserDefinedConstraints>
{format_constraint("shared", format_component("R_in") + "«" + format_component("R_dead") + "»")}«
{format_constraint("own", format_component("R_dead"))}»
</fbc:listOfUserDefinedConstraints>
<groups:listOfGroups>
  <groups:group groups:id="mixed" groups:kind="collection"><groups:listOfMembers>
    <groups:member groups:idRef="R_in"/>«<groups:member groups:metaIdRef="waste"/>»«
    <groups:member groups:idRef="inner"/>»«<groups:member groups:idRef="lone"/>»
  </groups:listOfMembers></groups:group>
  <groups:group groups:id="emptied" groups:kind="partonomy">«
    <groups:listOfMembers groups:id="inner">
    <groups:member groups:idRef="R_dead"/></groups:listOfMembers>»</groups:group>
</groups:listOfGroups>
<layout:listOfLayouts><layout:layout layout:id="map">
  <layout:dimensions layout:width="9" layout:height="9"/>
  <layout:listOfSpeciesGlyphs>
    <layout:speciesGlyph layout:id="a" layout:species="M_a">{BOX}</layout:speciesGlyph>«
    <layout:speciesGlyph layout:id="w" layout:species="M_waste">{BOX}</layout:speciesGlyph>»
  </layout:listOfSpeciesGlyphs>«
  <layout:listOfReactionGlyphs>
    <layout:reactionGlyph layout:id="d" layout:reaction="R_dead">{BOX}
      <layout:listOfSpeciesReferenceGlyphs>
        <layout:speciesReferenceGlyph layout:id="e" layout:speciesGlyph="a">{BOX}
        </layout:speciesReferenceGlyph>
      </layout:listOfSpeciesReferenceGlyphs>
    </layout:reactionGlyph>
  </layout:listOfReactionGlyphs>»
  <layout:listOfTextGlyphs>«
    <layout:textGlyph layout:id="t1" layout:graphicalObject="d">{BOX}</layout:textGlyph>»«
    <layout:textGlyph layout:id="t2" layout:originOfText="M_waste">{BOX}</layout:textGlyph>»
    <layout:textGlyph layout:id="t3" layout:graphicalObject="a">{BOX}</layout:textGlyph>
  </layout:listOfTextGlyphs>
</layout:layout></layout:listOfLayouts>
</model></sbml>
"""
SOURCE = re.sub("[«»]", "", MARKED)
PRUNED = re.sub("«[^»]*»", "", MARKED).replace(
    "<ci>R_dead</ci><ci>share</ci>", "<cn>0</cn><cn>2</cn>"
)

LAW = (
    f"<kineticLaw>{MATH.format('<ci>R_dead</ci>')}<listOfParameters>"
    '<parameter id="R_dead" value="1"/><parameter id="UPPER_BOUND" value="9"/>'
    "</listOfParameters></kineticLaw>"
)
LEVEL2 = f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model id="m">
<listOfCompartments><compartment id="c"/></listOfCompartments><listOfSpecies>
<species id="M_a" compartment="c"/>«<species id="M_waste" compartment="c"/>»
<species id="M_pool" compartment="c" boundaryCondition="true"/></listOfSpecies><listOfReactions>
<reaction id="R_in">{format_list("Reactants", "M_pool")}
{format_list("Products", "M_a")}{LAW}</reaction>«
<reaction id="R_dead">{format_list("Products", "M_waste")}{LAW}</reaction>»
<reaction id="R_out">{format_list("Reactants", "M_a")}</reaction>
</listOfReactions></model></sbml>""".replace(' constant="true"', "")


def list_sbml_errors(content):
    document = libsbml.readSBMLFromString(content.decode())
    document.checkConsistency()
    errors = map(document.getError, range(document.getNumErrors()))
    return [error.getMessage() for error in errors if error.getSeverity() >= 2]


@pytest.fixture
def prune_document(tmp_path):
    def prune_document(content):
        (tmp_path / "in.xml").write_bytes(content)
        result = epra.metabolic(tmp_path / "in.xml", output=tmp_path / "out.xml", directions=False)
        return (tmp_path / "out.xml").read_bytes(), " ".join(result.notes)

    return prune_document


def test_pruning_preserves_other_bytes_and_references(prune_document):
    content, notes = prune_document(SOURCE.encode())
    assert content.decode() == PRUNED
    assert list_sbml_errors(SOURCE.encode()) == list_sbml_errors(content) == []
    assert "lacks the objective lone" in notes and "lacks the constraint own" in notes


def test_unblocked_model_is_copied(prune_document):
    content = PRUNED.replace("\n", "\r\n").encode("utf-8-sig")
    assert prune_document(content)[0] == content


def test_inactive_objective_does_not_replace_blocked_one(prune_document):
    content, notes = prune_document(SOURCE.replace('Objective="both"', 'Objective="lone"').encode())
    assert b"bjective" not in content and list_sbml_errors(content) == []
    assert "lacks the objective both" in notes


def test_local_parameter_shadows_reaction_id(prune_document):
    content, _ = prune_document(re.sub("[«»]", "", LEVEL2).encode())
    assert content.decode() == re.sub("«[^»]*»", "", LEVEL2)
    assert list_sbml_errors(content) == []


@pytest.mark.parametrize("encoding", ["UTF-16", "ISO-8859-1"])
def test_other_encodings_are_converted_to_utf8(prune_document, encoding):
    content, _ = prune_document(("\n" + SOURCE.replace("UTF-8", encoding)).encode(encoding))
    assert content.decode() == PRUNED.replace("\xa0", " ")
