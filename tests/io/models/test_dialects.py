"""MPS and LP files in the layouts that each solver writes."""

from math import inf

import pytest

import epra
from epra import InputError
from epra.io.models import parse_model
from epra.io.source import Source

GUROBI = "\\ Model plan\n\\ LP format - for model browsing. Use MPS format.\n"
SCIP = "\\ SCIP STATISTICS\n\\   Problem name     : plan\n"


def parse_text(text):
    return parse_model(Source("model", text.encode()))


def format_lp(rows=" r: x + y >= 1", rest="", head="", objective=" x"):
    return f"{head}Minimize\n{objective}\nSubject To\n{rows}\n{rest}\nEnd\n"


def format_mps(rest="", rows="", columns="", head=""):
    return (
        f"{head}NAME plan\nROWS\n N cost\n G r\n L q\n{rows}\nCOLUMNS\n"
        f" x r 1 q 1\n y r 1 cost 1\n{columns}\nRHS\n b r 1\n{rest}\nENDATA\n"
    )


def get_variable_bounds(model):
    system = model.system
    bounds = map(tuple, system.bounds[system.row_count :].tolist())
    return dict(zip(system.names[system.row_count :], bounds, strict=True))


def get_row_names(model):
    return model.system.names[: model.system.row_count]


def has_note(model, words):
    return any(words in note for note in model.system.notes)


@pytest.mark.parametrize(
    "head", [GUROBI, GUROBI.upper(), GUROBI.replace("-", "–"), f"A title\n{GUROBI}", SCIP]
)
@pytest.mark.parametrize("name", ["Bonn-Ulm", "day-1", "a+b", "a*b", "k^2", "i<3", "2nd", "[0]"])
def test_gurobi_and_scip_names_end_only_at_spaces(head, name):
    model = parse_text(
        format_lp(f" low-1: {name} - 2 y >= +3\n high: -y <= -1e-3", head=head, objective="")
    )
    assert model.system.names == ["low-1", "high", name, "y"]
    assert model.system.A.toarray().tolist() == [[1, -2], [0, -1]]
    assert model.system.bounds[:2].tolist() == [[3, inf], [-inf, -0.001]]
    assert has_note(model, "'low-1' is one name")


def test_hyphenated_name_changes_feasibility(tmp_path):
    (path := tmp_path / "plan.lp").write_text(
        format_lp(" a: day-1 >= 5\n b: day-2 <= 2", head=GUROBI)
    )
    assert epra.feasible(path).feasible
    path.write_text(format_lp(" a: day-1 >= 5\n b: day-2 <= 2"))
    answer = epra.feasible(path)
    assert answer.feasible is False
    assert any("Gurobi would read 'day-1' as one name" in note for note in answer.notes)


@pytest.mark.parametrize("row", [" r: x-y>=1", " r: x - y >= 1", " r: 1e-0 x - y >= 1"])
@pytest.mark.parametrize("head", ["", SCIP])
def test_unambiguous_file_has_no_note_on_names(row, head):
    model = parse_text(format_lp(row, head=head))
    assert model.system.A.toarray().tolist() == [[1, -1]]
    assert not has_note(model, "Gurobi")


@pytest.mark.parametrize("rest", ["Bounds\n a-b <= 4", "Generals\n a-b"])
def test_bound_or_type_confirms_hyphenated_name(rest):
    model = parse_text(format_lp(" r: a-b + x >= 1", rest))
    assert list(get_variable_bounds(model)) == ["x", "a-b"]
    assert has_note(model, "'a-b' is one name")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (format_lp(rest="Bounds\n x+y <= 0"), r"line 6: expected <=, .* but found '\+'"),
        (format_lp(" r-1: x-y >= 1"), "line 4: .*Gurobi would read 'r-1' as one name"),
        (format_lp(" r: x + 7 >= 9", head=GUROBI), "line 6: '7' stands alone"),
        (format_lp(" r: x + 2 7 >= 9", head=GUROBI), "line 6: '2' stands alone"),
    ],
)
def test_ambiguous_syntax_is_rejected(text, message):
    with pytest.raises(InputError, match=message):
        parse_text(text)


def test_gurobi_duplicate_names_are_noted():
    model = parse_text(format_lp(" r: x >= 1\n r: x <= 3", "Bounds\n x <= 4\n x <= 5", GUROBI))
    assert get_row_names(model) == ["r", "r"]
    assert has_note(model, "two constraints are named 'r'") and has_note(model, "share a name")


def test_objective_attributes_are_not_variables():
    objectives = " a: Priority=1 Weight=1 AbsTol=1e-06 RelTol=0\n  x\n b: Priority=0 Weight=2\n  y"
    text = format_lp(head=GUROBI, objective=objectives).replace(
        "Minimize", "Minimize multi-objectives"
    )
    model = parse_text(text)
    assert list(get_variable_bounds(model)) == ["x", "y"]
    assert (model.objective.costs.tolist(), model.objective.is_partial) == ([1, 0], True)


@pytest.mark.parametrize("name", ["gen", "bin", "end", "st", "bounds", "sos", "int", "Scenario"])
def test_indented_variable_is_not_a_keyword(name):
    objective = "  x" if name in ("st", "bounds") else f"  {name}"
    model = parse_text(
        format_lp(f" r: x + {name} + y >= 1", f"Binaries\n {name} y", GUROBI, objective)
    )
    assert get_variable_bounds(model) == {name: (0, 1), "x": (0, inf), "y": (0, 1)}
    assert model.objective.costs.tolist() == [1, 0, 0]


def test_variable_parsed_as_keyword_is_noted():
    model = parse_text(format_lp("r: x + gen + y >= 1", "Binaries\nx\ngen\ny"))
    assert has_note(model, "'gen' in line 7 is read as a keyword")


SCENARIO = "Maximize\n x 4\nSubject To\n r: >= 50\nBounds\n x <= 0\nScenario two\nBounds\n y = 3"


@pytest.mark.parametrize(
    "text",
    [
        *(
            format_lp(rest=f"{before}Scenario {name}\n{SCENARIO}", head=GUROBI)
            for before in ("", "Bounds\n", "Generals\n y\n")
            for name in ("", "dry", "-10%", "free")
        ),
        format_lp(rest=f"Scenario dry\n{SCENARIO}"),
        format_mps(
            "SCENARIOS 2\n NAME dry\n COLUMNS\n  x cost 4\n RHS\n  b r 50\n BOUNDS\n  UP b x 0"
        ),
    ],
)
def test_scenarios_are_ignored(text):
    model = parse_text(text)
    assert get_variable_bounds(model) == {"x": (0, inf), "y": (0, inf)}
    assert model.system.bounds[0].tolist() == [1, inf]
    assert model.objective.costs.sum() == 1 and not model.objective.maximize
    assert has_note(model, "scenarios that vary the base model are ignored")


@pytest.mark.parametrize(
    "text",
    [
        format_lp(rest="Lazy Constraints 2\n late: x <= 3"),
        format_lp(rest="Lazy Constraints 3\n x <= 3"),
        format_lp(rest="Delayed rows\nlate: x <= 3\nModel cuts\ncut: x <= 0"),
        format_mps("RHS\n b late 3", "LAZYCONS 2\n L late", " x late 1"),
        format_mps("RHS\n b late 3", " LAZYCONS 1\n L late", " x late 1"),
        format_mps("RHS\n b late 3", "DELAYEDROWS\n L late\nMODELCUTS\n L cut", " x late 1 cut 1"),
    ],
)
def test_lazy_constraint_is_kept_at_any_level(text):
    system = parse_text(text).system
    assert system.A.toarray()[-1].tolist() == [1, 0]
    assert system.bounds[system.row_count - 1].tolist() == [-inf, 3]


@pytest.mark.parametrize(
    ("text", "bounds", "is_integer", "note"),
    [
        (format_mps("BOUNDS\n SC b x 0"), (0, 0), False, "SC bound of 0 is an upper bound"),
        (format_mps("BOUNDS\n LO b x -3\n SC b x 0"), (-3, 0), False, "SC bound of 0"),
        (format_mps("BOUNDS\n SC b x"), (0, inf), False, "SC bound with no number"),
        (format_mps("BOUNDS\n UP b x 9\n SC b x 2"), (0, 9), False, "the larger is used"),
        (format_mps("BOUNDS\n SI b x 5\n LO b x 2"), (0, 5), True, "include 0"),
        (format_mps("BOUNDS\n UP b x 0\n BV b x"), (0, 0), True, "integrality"),
        (format_mps("BOUNDS\n PI b x 3\n UP b x 8"), (0, 8), False, "partial integers"),
        (format_lp(rest="Bounds\nx <= -1\n x Free"), (-inf, -1), False, "leaves an earlier upper"),
        (format_lp(rest="Integers\nx"), (0, inf), True, "CPLEX and Xpress give them 1"),
        (
            format_lp(rest="Bounds\n -1 <= x <= 5\nBinaries\n x"),
            (0, 1),
            True,
            "are clipped to [0, 1]",
        ),
        (format_lp(rest="Bounds\nx <= 9\nSemi Continuous\nx > 2"), (0, 9), False, "include 0"),
        (format_lp(rest="Bounds\n-4 <= x <= 9\ns.c.\nx >= 2"), (-4, 9), False, "include 0"),
        (format_lp(rest="Bounds\nx <= 9\nSemi Integers\nx > 2"), (0, 9), True, "include 0"),
        (format_lp(rest="Partial Integers\nx > 3"), (0, inf), False, "partial integers"),
        (format_lp(rest="Bounds\n X <= 3"), (0, inf), False, "unused, or misspelt ('X')"),
    ],
)
def test_solver_dependent_bound_is_noted(text, bounds, is_integer, note):
    model = parse_text(text)
    assert (get_variable_bounds(model)["x"], 0 in model.integers) == (bounds, is_integer)
    assert has_note(model, note)


@pytest.mark.parametrize("head", ["* SCIP STATISTICS\n", "*SENSE:Minimize\n", "* Non-zeros:  3\n"])
def test_negative_upper_bound_keeps_the_lower_bound_that_the_writer_omitted(head):
    assert get_variable_bounds(parse_text(format_mps("BOUNDS\n UP b x -2", head=head)))["x"] == (
        0,
        -2,
    )
    assert get_variable_bounds(parse_text(format_mps("BOUNDS\n MI b x\n UP b x -2", head=head)))[
        "x"
    ] == (-inf, -2)


@pytest.mark.parametrize("cost", [0, 1])
def test_crossed_bounds_from_highs_are_preserved(cost, tmp_path):
    highs = pytest.importorskip("highspy").Highs()
    highs.silent()
    highs.addCol(cost, 0, -2, 0, [], [])
    highs.writeModel(str(path := tmp_path / "crossed.mps"))
    assert epra.feasible(path).feasible is False


def test_xpress_threshold_is_semicontinuous_lower_bound():
    assert parse_text(format_lp(rest="Bounds\nx <= 9\nSemi Continuous\nx > 2")).semicontinuous == {
        0: (2, 9)
    }


def test_pulp_comment_sets_objective_sense():
    assert parse_text(format_mps(head="*SENSE:Maximize\n")).objective.maximize
    assert not parse_text(format_mps(head="*SENSE:Minimize\n")).objective.maximize


def test_scip_duplicate_entries_are_summed():
    assert parse_text(format_mps(columns=" y r 2", head="* SCIP STATISTICS\n")).system.A[0, 1] == 3


@pytest.mark.parametrize(
    "text",
    [
        format_lp(rest="Nonlinear Objective\n( EXP , -1 , -1 ) ( VARIABLE , x , 0 )"),
        format_lp(rest="PWLObj\n x: (0, 0) (1, 2)"),
        format_mps("NLOBJ\n EXP -1 -1\n VARIABLE x 0"),
        format_mps("QSECTION cost\n x x 2"),
        format_mps("PWLOBJ\n x 0 0\n x 1 2"),
        format_mps("RHS\n b cost inf"),
        format_mps(rows=" N second 0 1 0 0"),
        format_mps().replace("ROWS", "OBJNAME\n profit\nROWS"),
    ],
)
def test_incomplete_objective_is_marked_partial(text):
    model = parse_text(text)
    assert model.objective.is_partial and model.omitted_parts and not model.nonlinear_constraints


def test_extra_free_row_keeps_objective_complete():
    assert not parse_text(format_mps(rows=" N spare")).objective.is_partial


@pytest.mark.parametrize("head", ["", GUROBI])
@pytest.mark.parametrize(
    "row",
    [
        "q: y + [ x ^2 + 2 x * y ] <= -3",
        "q:\n+ [\n+1 y ^ 2\n]\n<= -3",
        "q: -5 <= 2 [ x ^ 2 ] / 2 <= -3",
        "q: x * y + y ^ 2 <= -3",
        "q: y + { EXP ( x ) } <= -3",
        "q: y = 1 -> x <= -3",
        "q: y = 0 <-> x =< -3",
        "q: y = 1 <- - x + y >= 3",
        "q: x + 2 y = S1",
    ],
)
def test_nonlinear_row_is_omitted(row, head):
    model = parse_text(format_lp(f" r: x + y >= 1\n {row}\n x - y <= 2", head=head))
    assert (model.nonlinear_constraints, model.system.names) == (("q",), ["r", "c3", "x", "y"])
    assert model.system.A.toarray().tolist() == [[1, 1], [1, -1]]
    assert model.system.bounds[:2].tolist() == [[1, inf], [-inf, 2]]
    assert has_note(model, "nonlinear constraints are omitted ('q')")


GENERAL = " MAX a\n  x\n  y\n  2\n NORM 2 b\n  x\n  y\n NL c\n  x\n  EXP -1 -1\n  VARIABLE y 0"


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (format_lp(rest="SOS\n a: S1 :: x : 1 y : 2\n b: S2::\n x:-1\n y:2"), ("a", "b")),
        (format_lp(rest="SOS\nS1::\n x: 1\n y: 2"), ("line 6",)),
        (format_lp(rest="Model cuts\nc: x <= 1\na: x + 2 y = S2"), ("a",)),
        (format_lp(rest="Pwl\n a: y = x 0.5 (0, 1) 2"), ("a",)),
        (
            format_lp(
                rest="General Constraints\n a: y = PWL ( x\n ) : (0, 1) (1, 3)\n x = ABS ( y )"
            ),
            ("a", "line 8"),
        ),
        (
            format_lp(
                rest="Nonlinear Constraints\n a: ( EXP , -1 , -1 )\n ( VARIABLE , x , 0 ) = 3"
            ),
            ("a",),
        ),
        (format_mps("QCMATRIX q\n x x 1"), ("q",)),
        (format_mps("QUADOBJ\n x x 1\n QCMATRIX q\n x x 1"), ("q",)),
        (format_mps("QSECTION q\n x x 1"), ("q",)),
        (format_mps("INDICATORS\n IF q y 1"), ("q",)),
        (format_mps(columns=" = q = EXP ( x )"), ("q",)),
        (format_mps("CSECTION a 0.0 QUAD\n x\n y"), ("a",)),
        (format_mps("SOS\n S1 a\n  x 1\n  y 2\n S2 b\n  x 1"), ("a", "b")),
        (format_mps("SETS\n S1 a\n  a x 1\n  a y 2"), ("a",)),
        (format_mps(columns=" S1 a 'MARKER' 'SOSORG'\n z r 1\n e 'MARKER' 'SOSEND'"), ("a",)),
        (format_mps(f"GENCONS\n{GENERAL}"), ("a", "b", "c")),
        (format_mps("NLCONS\n a L 3\n  EXP -1 -1\n  VARIABLE x 0"), ("a",)),
        (format_mps("PWLNAM\n a y x 0.5 2\nPWLCON\n a 0 1"), ("a",)),
    ],
)
def test_nonlinear_section_is_omitted_by_name(text, names):
    model = parse_text(text)
    assert model.nonlinear_constraints == names
    assert "r" in get_row_names(model) and not set(names) & set(get_row_names(model))


def test_linear_part_can_prove_infeasibility(tmp_path):
    text = format_lp(" r: x >= 2\n i: y = 1 -> x <= 9", "Bounds\n x <= 1\nBinaries\n y")
    (path := tmp_path / "plan.lp").write_text(text)
    assert epra.feasible(path).feasible is False


@pytest.mark.parametrize(
    "text",
    [
        format_lp(rest="Forecast\n - x >= 1"),
        format_lp(rest="Binaries\n x\nForecast\n y"),
        format_lp(rest="Binaries\nx\nForecast of May\ny"),
        format_lp(rest="User Cuts\n x <= 1\nForecast\n y <= 1"),
        format_lp(rest="SOS\n a: S1:: x:1\nForecast\n y:1"),
        format_lp(rest="General Constraints\n a: x = ABS ( y )\nForecast\n y <= 1"),
        format_lp(objective=" x\nForecast\n y"),
        format_mps("QUADOBJ\n x x 1\nForecast 2\n y y 1"),
        format_mps("SOS\n S1 a\n x 1\nForecast of May\n UP b y 1"),
        format_mps().replace("ROWS", "Forecast\n MAX\nROWS"),
    ],
)
def test_unknown_section_is_rejected(text):
    line = text[: text.index("Forecast")].count("\n") + 1
    with pytest.raises(InputError, match=f"line {line}: 'Forecast' is not a section"):
        parse_text(text)
