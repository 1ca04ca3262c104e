"""Hand-typed algebra in an LP file is read correctly or rejected, and legal names are kept."""

import re

import pytest

from epra import InputError
from epra.io.models import parse_model
from epra.io.source import Source

GUROBI = "\\ LP format - for model browsing."
HEADERS = [
    "\\ENCODING=ISO-8859-1",
    "\\Problem name: plan",
    "\\* Problem: plan *\\",
    "\\ File written by HiGHS .lp file handler",
    "\\ SCIP STATISTICS",
    GUROBI,
]
# Each expression, with the token that its error names.
EXPRESSIONS = {
    "3(u + v)": "(u",
    "3*(u+v)": "(u",
    "-(u - v)": "(u",
    "(u+v)/4": "(u",
    "(u + v) * 4": "(u",
    "3(u)": "(u)",
    "(1/4)u": "(1/4)u",
    "u/4": "u/4",
    "w/4": "w/4",
    "u/v": "u/v",
    "u/rate": "u/rate",
    "u / 4": "/",
    "1/4 u": "/4",
    "u + 1/4": "/4",
    "u*4": "4",
    "abs(u)": "abs(u)",
    "SQRT(w)": "SQRT(w)",
    "min(u,v)": "min(u,v)",
    "max(u, v)": "max(u,",
    "|u|": "|u|",
    "|u - v|": "|u",
    "w(t-1)": "w(t",
    "w(1)/4": "w(1)/4",
    "u²": "u²",
    "¼u": "¼u",
    "3×u": "×u",
    "3·u": "·u",
    "–u": "–u",
    "u–v": "u–v",
    "3%u": "%u",
    "u + 3%": "%",
    "$3u": "$3u",
    "u + 3€": "€",
    "2,500 u": "2,500",
    "2_500u": "2_500",
    "2 500 u": "500",
    "u v": "v",
    "u,v": "u,v",
    "u + ... + v": "...",
    "3[u + v]": "[",
    "3 { u + v }": "{",
    "{u + v}": "{u",
    "2e+3u + e": "2e+3",
    "2d1 + d1": "2d1",
}


def parse_lp(objective="u + v", row="u + v >= 1", bounds="", header=""):
    text = f"{header}\nMinimize\n {objective}\nSubject To\n {row}\nBounds\n {bounds}\nEnd\n"
    return parse_model(Source("model", text.encode()))


def expect_error(line, token):
    return pytest.raises(InputError, match=f"^model, line {line}: .*{re.escape(repr(token))}")


@pytest.mark.parametrize(("expression", "token"), EXPRESSIONS.items())
def test_unsupported_algebra_is_rejected(expression, token):
    with expect_error(3, token):
        parse_lp(objective=expression)
    with expect_error(5, token):
        parse_lp(row=f"{expression} >= 1")


@pytest.mark.parametrize(
    ("statement", "token"),
    [
        ("u/4 <= 1", "u/4"),
        ("abs(u) <= 1", "abs(u)"),
        ("0 <= u,v <= 1", "u,v"),
        ("u!=1", "u!"),
        ("u≠1", "≠"),
        ("u <= v", "v"),
        ("u <= 2 v", "v"),
        ("u <= 2v <= 3", "v"),
        ("u <= 1/4", "/4"),
        ("u <= 3%", "%"),
    ],
)
def test_unsupported_comparison_is_rejected(statement, token):
    with expect_error(5, token):
        parse_lp(row=statement)
    with expect_error(7, token):
        parse_lp(bounds=statement)


@pytest.mark.parametrize("name", ["u/4", "abs(u)", "u-v"])
def test_bound_does_not_turn_an_expression_of_variables_into_a_name(name):
    with pytest.raises(InputError):
        parse_lp(row=f"{name} >= 1", bounds=f"{name} <= 2")


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize("expression", ["3(u + v)", "u/4", "abs(u)"])
def test_algebra_added_to_a_generated_file_is_rejected(header, expression):
    with pytest.raises(InputError, match=r"line 5: .* looks like an expression"):
        parse_lp(row=f"{expression} >= 1\n {expression} <= 2", header=header)


def test_two_unnamed_rows_are_not_merged_into_a_range():
    with expect_error(6, "-"):
        parse_lp(row="3 >= u\n - v >= -1")
    for row in ("3 >= u\n   - v >= -1", "r: 3 >= u\n - v >= -1"):
        assert parse_lp(row=row).system.bounds[0].tolist() == [-1, 3]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [("3*u", [3, 0]), ("3u-v", [3, -1]), ("−u + -2 * v", [-1, -2]), ("1e-3u+v", [0.001, 1])],
)
def test_supported_algebra_is_read(expression, expected):
    assert parse_lp(row=f"{expression} ≥ 1").system.A.toarray().tolist() == [expected]
    assert parse_lp(objective=expression).objective.costs.tolist() == expected


@pytest.mark.parametrize("header", ["", *HEADERS])
@pytest.mark.parametrize(
    "name",
    [
        *["u(1,2)", "u(v)", "u((1,2))", "flow(a_b)", "u(a/2)", "u[1]", "u[v/2]", "u{1}", "u#1"],
        *["a/b", "u.1", "u'", "u&v", "~r_1", "$cost", "Route_('u',_'v')", "max(1)", "u(a,b)#3"],
        *["∆u", "u₁", "area_m²", "Köln–Ulm"],
    ],
)
def test_legal_name_is_kept(header, name):
    assert parse_lp(row=f"2 {name} >= 1", header=header).system.names[-1] == name


@pytest.mark.parametrize("name", ["plant/2", "max(coal)", "w(truncated", "u/v", "(a,b)", "$1"])
def test_ambiguous_name_is_kept_with_a_header_or_a_bound(name):
    row = f"2 {name} >= 1"
    for header in HEADERS:
        assert parse_lp(row=row, header=header).system.names[-1] == name
    assert parse_lp(row=row, bounds=f"{name} <= 4").system.bounds[-1].tolist() == [0, 4]


def test_expression_of_variables_is_a_name_with_enough_evidence():
    arguments = {"row": "u/4 >= 1", "bounds": "u/4 <= 2", "header": HEADERS[0]}
    assert parse_lp(**arguments).system.names[-1] == "u/4"
    assert (
        parse_lp(row="u/4 >= 1", header="\\ Variable names are literal").system.variable_count == 3
    )
    assert parse_lp(row="u-v >= 1\n u-v <= 2", header=GUROBI).system.names[-1] == "u-v"


def test_bounds_may_share_a_line():
    assert parse_lp(bounds="u <= 2 v <= 3").system.bounds[1:, 1].tolist() == [2, 3]
