"""Reads one small model in every format, and corrupted variants of it."""

import gzip
import io
import json

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import savemat

from epra import InputError
from epra.io.metabolic import read_network

S = [[1, -2, 0], [0, 1.5, -1]]
IDS, LOWER, UPPER = ["take", "turn", "drop"], [0, -np.inf, 1], [10, np.inf, 1]

SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="urn:core" xmlns:fbc="urn:fbc"><model id="café">
<listOfSpecies>
  <species id="a" compartment="c"/><species id="b" compartment="e" boundaryCondition="false"/>
  <species id="pool" compartment="e" boundaryCondition="true"/>
</listOfSpecies>{0}
<listOfReactions>
  <reaction id="take" reversible="false"{1}
    <listOfReactants><speciesReference species="pool"/></listOfReactants>
    <listOfProducts><speciesReference species="a"/></listOfProducts>
  </reaction>
  <reaction id="turn" sboTerm="SBO:0000176">
    <annotation><listOfProducts><speciesReference species="a"/></listOfProducts></annotation>
    <listOfReactants><speciesReference species="a" stoichiometry="2.3"/></listOfReactants>
    <listOfProducts>
      <speciesReference species="b" stoichiometry="1.5"/>
      <speciesReference species="a" stoichiometry="0.3"/>
    </listOfProducts>
  </reaction>
  <reaction id="drop"{2}
    <listOfReactants><speciesReference species="b"/></listOfReactants>
  </reaction>
</listOfReactions></model></sbml>
"""
FBC2 = SBML.format(
    '<listOfParameters><parameter id="ten" value="10"/><parameter id="one" value="1"/>'
    "</listOfParameters>",
    ' fbc:upperFluxBound="ten">',
    ' fbc:lowerFluxBound="one" fbc:upperFluxBound="one">',
)
FBC1 = SBML.format(
    "<fbc:listOfFluxBounds>"
    '<fbc:fluxBound fbc:reaction="take" fbc:operation="lessEqual" fbc:value="10"/>'
    '<fbc:fluxBound fbc:reaction="take" fbc:operation="lessEqual" fbc:value="INF"/>'
    '<fbc:fluxBound fbc:reaction="drop" fbc:operation="equal" fbc:value="1"/>'
    "</fbc:listOfFluxBounds>",
    ">",
    ">",
)
LAW = (
    '><kineticLaw><listOfParameters><parameter id="LOWER_BOUND" value="{}"/>'
    '<parameter id="UPPER_BOUND" value="{}"/></listOfParameters></kineticLaw>'
)
KINETIC = SBML.format("", LAW.format(0, 10), LAW.format(1, 1))
LEVEL1 = KINETIC.replace(" id=", " name=").replace("species=", "specie=")
JSON = json.dumps(
    {
        "metabolites": [{"id": "a"}, {"id": "b"}],
        "reactions": [
            {"id": name, "metabolites": {"a": a, "b": b}, "lower_bound": low, "upper_bound": high}
            for name, a, b, low, high in zip(IDS, *S, LOWER, UPPER, strict=True)
        ],
    }
)
COBRAPY_YAML = """!!omap
- metabolites:
  - !!omap
    - id: a
  - !!omap
    - id: b
- reactions:
  - !!omap
    - id: take
    - metabolites: !!omap
      - a: 1
    - lower_bound: 0
    - upper_bound: 10.0
  - !!omap
    - id: turn
    - name: NO
    - metabolites: !!omap
      - a: -2
      - b: 1.5
    - lower_bound: -.inf
    - upper_bound: .inf
  - !!omap
    - id: drop
    - metabolites: !!omap
      - b: -1
    - lower_bound: &one 1e0
    - upper_bound: *one
"""
RAVEN_YAML = COBRAPY_YAML.replace("!!omap", '---\n!!omap\n- metaData:\n    id: "m"', 1).replace(
    "NO", r'"a "quoted" C/C=C\O"'
)


def build_matlab_file(names=("model",), **changes):
    cells = {"rxns": np.array(IDS, object), "mets": np.array(["a", "b"], object)}
    model = {"S": sp.csc_array(S), "lb": LOWER, "ub": UPPER, **cells, **changes}
    model = {key: value for key, value in model.items() if value is not None}
    file = io.BytesIO()
    savemat(file, dict.fromkeys(names, model) or model)
    return file.getvalue()


@pytest.fixture
def read_content(tmp_path):
    def read_content(content):
        path = tmp_path / "model"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_network(path)

    return read_content


VALID_FILES = {
    "fbc 2": FBC2,
    "fbc 1": FBC1,
    "kinetic laws": KINETIC,
    "local parameters": KINETIC.replace("<parameter", "<localParameter"),
    "level 1": LEVEL1,
    "blank lines first": "\n\n" + FBC2,
    "utf-16": FBC2.encode("utf-16"),
    "wrongly declared": FBC2.encode("cp1252"),
    "gzip": gzip.compress(FBC2.encode()),
    "json": JSON,
    "json with a mark": JSON.encode("utf-8-sig"),
    "json with quoted numbers": JSON.replace("-Infinity", '"-inf"'),
    "yaml": COBRAPY_YAML,
    "yaml of RAVEN": RAVEN_YAML,
    "yaml without tags": COBRAPY_YAML.replace("!!omap", ""),
    "yaml from Windows": COBRAPY_YAML.replace("\n", "\r\n").encode("utf-8-sig"),
    "mat": build_matlab_file(),
    "mat, dense": build_matlab_file(S=np.array(S)),
    "mat, with S as A too": build_matlab_file(A=S),
    "mat, with padded names": build_matlab_file(rxns=np.array(IDS), mets=np.array(["a  ", "b  "])),
    "mat, in other types": build_matlab_file(
        lb=sp.csc_array([LOWER]), ub=np.float32(UPPER), b=[[0, 0]] * 2
    ),
    "mat, unpacked": build_matlab_file(names=()),
}


@pytest.mark.parametrize("form", VALID_FILES)
def test_every_format_gives_same_network(read_content, form):
    network = read_content(VALID_FILES[form])
    assert network.S.toarray().tolist() == S
    assert (network.lower.tolist(), network.upper.tolist()) == (LOWER, UPPER)
    assert [reaction.id for reaction in network.reactions] == IDS
    assert [metabolite.id for metabolite in network.metabolites] == ["a", "b"]


def test_raven_fields_are_read(read_content):
    comps = np.array(["c", "e"], object)
    network = read_content(build_matlab_file(unconstrained=[1, 0], comps=comps, metComps=[1, 2]))
    assert [(item.id, item.compartment) for item in network.metabolites] == [("b", "e")]


def test_yaml_boolean_word_stays_text(read_content):
    assert read_content(COBRAPY_YAML).reactions[1].name == "NO"


CONSTRAINT = """<fbc:listOfUserDefinedConstraints>
<fbc:userDefinedConstraint fbc:id="tie" fbc:lowerBound="one">
<fbc:listOfUserDefinedConstraintComponents>
<fbc:userDefinedConstraintComponent fbc:coefficient="ten" fbc:variable="take"/>
<fbc:userDefinedConstraintComponent fbc:coefficient="one" fbc:variable="drop"{}/>
</fbc:listOfUserDefinedConstraintComponents></fbc:userDefinedConstraint>
</fbc:listOfUserDefinedConstraints></model>"""
COUPLED = {"C": sp.csc_array([[10.0, 0, 1]]), "d": [1], "dsense": "G"}


@pytest.mark.parametrize(
    "content",
    [FBC2.replace("</model>", CONSTRAINT.format("")), build_matlab_file(**COUPLED)],
    ids=type,
)
def test_coupling_constraint_adds_row(read_content, content):
    system = read_content(content).system
    assert system.A.toarray().tolist() == [*S, [10, 0, 1]]
    assert system.bounds[2].tolist() == [1, np.inf]


IGNORED = {
    "Quadratic": FBC2.replace("</model>", CONSTRAINT.format(' fbc:variableType="quadratic"')),
    "events": FBC2.replace("</model>", "<listOfEvents><event/></listOfEvents></model>"),
    '"constraints"': JSON.replace("{", '{"constraints": [1], ', 1),
    "constraints in A": build_matlab_file(A=np.ones((3, 3))),
    "in A were": build_matlab_file(A=np.ones((2, 3))),
}


@pytest.mark.parametrize("words", IGNORED)
def test_ignored_content_adds_note(read_content, words):
    network = read_content(IGNORED[words])
    assert network.system.row_count == 2
    assert [words in note and "ignored" in note for note in network.extras.notes] == [True]
    assert bool(network.extras.unsupported_constraints) == (words != "events")


def test_suffix_marks_boundary_species_in_old_sbml(read_content):
    network = read_content(FBC2.replace(' boundaryCondition="true"', "").replace("pool", "pool_b"))
    assert (network.S.toarray().tolist(), network.boundary) == (S, {"pool_b"})
    assert "end in _b" in network.extras.notes[0]


@pytest.mark.parametrize(
    ("level", "name", "is_boundary"),
    [(2, "a_b", True), (2, "heme_b", False), (3, "a_b", False), (3, "heme_b", False)],
)
def test_suffix_does_not_override_explicit_attribute(read_content, level, name, is_boundary):
    """Old writers said "false" of the outer twin of a species too."""
    text = FBC2.replace('"true"', '"false"').replace("pool", name).replace('"a"', '"a_c"')
    network = read_content(text.replace("<sbml ", f'<sbml level="{level}" '))
    assert network.boundary == ({name} if is_boundary else set())


def test_matlab_named_compartments_and_extra_objective_are_read(read_content):
    extra_fields = {"evarlb": [0], "evarub": [5], "evarc": [2], "E": [[1], [0]]}
    network = read_content(build_matlab_file(metComps=np.array(["c", "e"], object), **extra_fields))
    assert [item.compartment for item in network.metabolites] == ["c", "e"]
    assert [item.objective for item in network.extras.variables] == [2]


RULE = '<listOfRules><assignmentRule variable="ten"/></listOfRules><listOfReactions>'
INVALID_FILES = {
    "line 14: speciesReference's stoichiometry: '2,3' has a comma": FBC2.replace("2.3", "2,3"),
    "line 8: reaction 'take' uses the undeclared metabolite 'pool'": FBC2.replace(
        'id="po', 'id="p'
    ),
    "line 8: .* undeclared parameter 'tem'; did you": FBC2.replace('d="ten">', 'd="tem">'),
    "line 20: two reactions have the id 'take'": FBC2.replace('"drop"', '"take"'),
    "lower bound 0 and upper bound -10": FBC2.replace('"10"', '"-10"'),
    "reversible is 'no'": FBC2.replace('reversible="false"', 'reversible="no"'),
    "set by a formula": FBC2.replace("<listOfReactions>", RULE),
    "unknown operation": FBC1.replace('"equal"', '"same"'),
    "undeclared reaction": FBC1.replace('reaction="drop"', 'reaction="drip"'),
    "XML is malformed or cut short": FBC2[:-30],
    "entity declarations": '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml/>',
    "not SBML": "<html/>",
    "no reactions": "<sbml><model/></sbml>",
    "line 1: the JSON is malformed": JSON[:-3],
    "line 1: the JSON is malformed or cut": "// a comment\n" + JSON,
    "not a COBRA model: it has no list": '{"reactions": []}',
    "'turn', 'b': 'NaN' is not a finite": JSON.replace("1.5", "NaN"),
    "'lower_bound': a number is missing": JSON.replace("lower_bound", "lb"),
    "gives 'a' twice": JSON.replace('"b": 1.5', '"a": 1.5'),
    "line 15: reaction 'turn', 'b': '1,5' has a comma": COBRAPY_YAML.replace("1.5", "1,5"),
    "line 20: the YAML is malformed": COBRAPY_YAML.replace("-.inf", "-.inf: 2"),
    "second YAML document": COBRAPY_YAML + RAVEN_YAML,
    "the alias 'two' has no anchor": COBRAPY_YAML.replace("*one", "*two"),
    "dsense must hold": build_matlab_file(**COUPLED | {"dsense": "X"}),
    "C must have 1 rows and 3 columns": build_matlab_file(**COUPLED | {"C": np.ones((1, 2))}),
    "it has no lb": build_matlab_file(lb=None),
    "ub must hold 3 real numbers": build_matlab_file(ub=[1, 2]),
    "lower bound nan": build_matlab_file(lb=[np.nan, 0, 0]),
    "mets must be a cell array of 2": build_matlab_file(mets=[1, 2]),
    "objective's coefficient for 'turn' is nan": build_matlab_file(c=[0, np.nan, 0]),
    "XML is nested too deeply": "<sbml>" + "<a>" * 300,
    "line 14: 'Stoichiometry' must be written": FBC2.replace(
        'stoichiometry="2', 'Stoichiometry="2'
    ),
    "b is not zero": build_matlab_file(b=[0, 1]),
    "csense holds 'L'": build_matlab_file(csense="EL"),
    "several models": build_matlab_file(names=("one", "two")),
    "not a model in SBML": "a,b\n1,2\n",
}


@pytest.mark.parametrize("cause", INVALID_FILES)
def test_invalid_file_reports_cause(read_content, cause):
    with pytest.raises(InputError, match=f"model[,:] .*{cause}"):
        read_content(INVALID_FILES[cause])
