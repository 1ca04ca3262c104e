from math import inf

import pytest

from epra import InputError
from epra.io.models import parse_model
from epra.io.source import Source


def parse_text(text):
    return parse_model(Source("model", text.encode())).system


def format_mps(rows=" L r", columns=" x r 1", rest=""):
    return f"NAME test\nROWS\n N cost\n{rows}\nCOLUMNS\n{columns}\n{rest}\nENDATA\n"


def get_bounds(system, name):
    return tuple(system.bounds[system.names.index(name)])


def format_fixed_line(*fields):
    kind, first, second, value, third, other = (*fields, *[""] * (6 - len(fields)))
    return f" {kind:2} {first:8}  {second:8}  {value:>12}   {third:8}  {other:>12}"


def test_rows_columns_and_rhs_are_parsed():
    system = parse_text(
        format_mps(
            " L a\n G b\n E c",
            " x cost 9 a 1\n x b 2\n y c -3.5 a 0",
            "RHS\n rhs a 4 b 5\n rhs cost 7",
        )
    )
    assert system.names == ["a", "b", "c", "x", "y"]
    assert system.A.toarray().tolist() == [[1, 0], [2, 0], [0, -3.5]]
    assert system.A.nnz == 3
    assert system.bounds.tolist() == [[-inf, 4], [5, inf], [0, 0], [0, inf], [0, inf]]
    assert system.notes == ("the objective is ignored",)


@pytest.mark.parametrize(
    ("sense", "width", "expected"),
    [
        ("L", "2", (3, 5)),
        ("L", "-2", (3, 5)),
        ("G", "2", (5, 7)),
        ("G", "-2", (5, 7)),
        ("E", "2", (5, 7)),
        ("E", "-2", (3, 5)),
        ("G", "0", (5, 5)),
        ("E", "1e30", (5, inf)),
        ("E", "-1e30", (-inf, 5)),
    ],
)
def test_range_gives_both_bounds(sense, width, expected):
    system = parse_text(format_mps(f" {sense} r", rest=f"RANGES\n set r {width}\nRHS\n r 5"))
    assert get_bounds(system, "r") == expected


def test_range_is_added_in_decimal():
    assert get_bounds(parse_text(format_mps(" G r", rest="RHS\n r .1\nRANGES\n r .2")), "r") == (
        0.1,
        0.3,
    )


@pytest.mark.parametrize("set_name", ["bnd ", ""])
@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("LO x 2", (2, inf)),
        ("UP x 2", (0, 2)),
        ("UP x 0", (0, 0)),
        ("FX x -2", (-2, -2)),
        ("FR x", (-inf, inf)),
        ("MI x", (-inf, inf)),
        ("UP x 2;MI x", (-inf, 2)),
        ("UP x 2;PL x", (0, inf)),
        ("BV x", (0, 1)),
        ("BV x 1", (0, 1)),
        ("LI x -3", (-3, inf)),
        ("UI x 3", (0, 3)),
        ("SC x 5;LO x 2", (0, 5)),
        ("LO x 2;SC x", (0, inf)),
        ("LO x -5;SI x -2", (-5, 0)),
        ("UP x -2", (-inf, -2)),
        ("UP x -2;LO x 0", (0, -2)),
        ("LO x -1e30;UP x 1e20", (-inf, inf)),
        ("LO x -Infinity;up x 1.5D+03", (-inf, 1500)),
    ],
)
def test_bound_types_are_parsed(lines, expected, set_name):
    section = "\n".join(f" {line[:3]}{set_name}{line[3:]}" for line in lines.split(";"))
    assert get_bounds(parse_text(format_mps(rest="BOUNDS\n" + section)), "x") == expected


@pytest.mark.parametrize("set_name", ["bnd ", ""])
@pytest.mark.parametrize(
    ("line", "expected"),
    [("UP y 4", (0, 4)), ("FR y", (-inf, inf)), ("BV y", (0, 1)), ("BV y 1", (0, 1))],
)
def test_variable_only_in_bounds_is_noted(line, expected, set_name):
    system = parse_text(format_mps(rest=f"BOUNDS\n {line[:3]}{set_name}{line[3:]}"))
    assert system.names == ["r", "x", "y"]
    assert system.A.toarray().tolist() == [[1, 0]]
    assert get_bounds(system, "y") == expected
    assert "variables in BOUNDS alone are unused, or misspelt ('y')" in system.notes


def test_ignored_bound_set_adds_no_variable():
    assert parse_text(format_mps(rest="BOUNDS\n UP one x 1\n UP two y 1")).names == ["r", "x"]


def test_unbounded_integer_is_binary_with_a_note():
    columns = " m 'MARKER' 'INTORG'\n x r 1\n y r 1\n m 'MARKER' 'INTEND'\n z r 1"
    system = parse_text(format_mps(columns=columns, rest="BOUNDS\n LO b y 2"))
    assert system.bounds[1:].tolist() == [[0, 1], [2, inf], [0, inf]]
    assert "integrality is relaxed ('x' and 1 more)" in system.notes
    assert "integer variables with no bound lie in [0, 1] ('x')" in system.notes


def format_fixed_mps(value="2."):
    lines = [
        *(
            "NAME          TWO WORDS",
            "ROWS",
            format_fixed_line("L", "A $ 1"),
            format_fixed_line("G", "ROW  2"),
            "COLUMNS",
        ),
        format_fixed_line("", "MARK", "'MARKER'", "", "'INTORG'"),
        format_fixed_line("", "COL 1", "A $ 1", "1.", "ROW  2", value),
        *("RHS", format_fixed_line("", "", "ROW  2", "3.") + " " * 11 + "00000090", "BOUNDS"),
        format_fixed_line("UP", "BND 1", "COL 1", "4.", "$ why"),
        "ENDATA",
    ]
    return "\n".join(lines)


def test_fixed_format_allows_spaces_in_names():
    system = parse_text(format_fixed_mps())
    assert system.names == ["A $ 1", "ROW  2", "COL 1"]
    assert system.A.toarray().tolist() == [[1], [2]]
    assert system.bounds.tolist() == [[-inf, 0], [3, inf], [0, 4]]


def test_fixed_format_last_number_may_exceed_its_field():
    assert (
        parse_text(format_fixed_mps("-1.2345678901234567e-100")).A[1, 0] == -1.2345678901234567e-100
    )


def test_fixed_format_error_names_the_line():
    with pytest.raises(InputError, match="line 7: 'two' is not a number"):
        parse_text(format_fixed_mps("two"))


@pytest.mark.parametrize("indent", [" ", ""])
def test_names_may_look_like_sections_or_comments(indent):
    columns = "\n".join(f"{indent}{name} r 1 *s* 2 $ note" for name in ("RHS", "NAME", "OBJSENSE"))
    system = parse_text(format_mps(" L r *note\n G *s*", columns, f"RHS\n{indent}RHS *s* 3 * note"))
    assert system.names == ["r", "*s*", "RHS", "NAME", "OBJSENSE"]
    assert system.A.toarray().tolist() == [[1, 1, 1], [2, 2, 2]]
    assert get_bounds(system, "*s*") == (3, inf)


@pytest.mark.parametrize("sense", ["OBJSENSE MAX", "OBJSENSE\n MAX", "OBJSENSE\nMAXIMIZE"])
def test_objsense_variants_are_accepted(sense):
    assert parse_text(format_mps().replace("ROWS", sense + "\nROWS")).names == ["r", "x"]


@pytest.mark.parametrize(
    ("rest", "note"),
    [
        ("RHS\n one r 0\n two r 5", "RHS has several sets, and only 'one' is used"),
        ("SOS\n S1 SOS s 1\n s x 1", "nonlinear constraints are omitted ('s')"),
        ("QUADOBJ\n x x 2", "the objective is ignored"),
        ("ENDATA\nmore", "the text after ENDATA is ignored (line 8)"),
    ],
)
def test_omitted_part_is_noted(rest, note):
    system = parse_text(format_mps(rest=rest))
    assert note in system.notes
    assert system.bounds.tolist() == [[-inf, 0], [0, inf]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (format_mps(" Q r"), "line 4: a row's type is N, L, G or E"),
        (format_mps(" L r\n G r"), "line 5: the row 'r' is declared twice"),
        (
            format_mps(columns=" x R 1"),
            "line 6: the row 'R' is not declared in ROWS; did you mean 'r'",
        ),
        (format_mps(columns=" x r abc"), "line 6: 'abc' is not a number"),
        (format_mps(columns=" x r 1_0"), "line 6: '1_0' is not a number"),
        (format_mps(columns=" x r nan"), "line 6: 'nan' is not a finite number"),
        (format_mps(columns=" x r 1e-999"), "line 6: '1e-999' is too small"),
        (format_mps(columns=" x r 1,5"), "line 6: '1,5' has a comma"),
        (format_mps(columns=" x r 1 cost"), "line 6: expected a column and then pairs"),
        (format_mps(columns=" x r 1\n y r 1\n x r 1"), "line 8: the column 'x' has a second entry"),
        (format_mps(rest="RHS\n b r 1 r 2"), "line 8: the row 'r' has two values in RHS"),
        (format_mps(rest="RHS\n b r"), "line 8: expected pairs"),
        (format_mps(rest="RHS\n b r -inf"), "line 8: an upper bound of -infinity"),
        (format_mps(rest="BONDS\n UP b x 1"), "line 7: 'BONDS' is not a section.*'BOUNDS'"),
        (format_mps(rest="BOUNDS\n XX b x 1"), "line 8: a bound's type is one of"),
        (format_mps(rest="BOUNDS\n LO b x 0\n UP b 1"), "line 9: the column 'b' is not in COLUMNS"),
        (format_mps(rest="BOUNDS\n UP b x"), "line 8: a bound of type UP needs a number"),
        (format_mps(rest="BOUNDS\n UP b x 1\n UP b x 2"), "line 9: the column 'x' has two UP"),
        (format_mps(rest="QCMATRIX q\n x x 1"), "line 7: the row 'q' is not declared"),
        (format_mps(rest="INDICATORS\n IF r x"), "line 8: expected IF, a row"),
        (format_mps(rest="OBJSENSE\n UP"), "line 8: OBJSENSE is MIN or MAX"),
        (format_mps().replace("ENDATA", ""), "no ENDATA line, so it may be cut short"),
        (format_mps().replace("ROWS", ""), "line 1: no ROWS section"),
    ],
)
def test_syntax_error_names_the_line(text, message):
    with pytest.raises(InputError, match=f"^model.*{message}"):
        parse_text(text)
