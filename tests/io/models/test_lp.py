from math import inf

import pytest

from epra import InputError
from epra.io.models import parse_model
from epra.io.source import Source


def parse_text(text):
    return parse_model(Source("model", text.encode())).system


def format_lp(constraints="x + y <= 1", rest=""):
    return f"Minimize\n cost: x + y\nSubject To\n {constraints}\n{rest}\nEnd\n"


@pytest.mark.parametrize(
    ("constraint", "row", "bounds"),
    [
        ("2 x - 3 y <= 4", [2, -3], [-inf, 4]),
        ("r:2x-3y>=-4", [2, -3], [-4, inf]),
        ("r : - x + - 2 * y = + 4", [-1, -2], [4, 4]),
        ("x\n + .5\n y\n =<\n 1e1", [1, 0.5], [-inf, 10]),
        ("x => 1 \\ a comment <= 2", [1, 0], [1, inf]),
        ("x \\* a\nblock *\\ < 1", [1, 0], [-inf, 1]),
        ("-2 <= x - y <= 5", [1, -1], [-2, 5]),
        ("5 >= -x >= -inf", [-1, 0], [-inf, 5]),
        ("3 <= y", [0, 1], [3, inf]),
        ("x + 0.1 <= 0.3", [1, 0], [-inf, 0.2]),
        ("0.1 x + 0.2 x - 0.3 x + y == 0", [0, 1], [0, 0]),
        ("1.5D+03 x + 1d2 y <= 2.5d1", [1500, 100], [-inf, 25]),
        ("−x ≥ −1", [-1, 0], [-1, inf]),
        ("empty: >= 3", [0, 0], [3, inf]),
        ("0 x = 3", [0, 0], [3, 3]),
    ],
)
def test_constraint_syntax_is_parsed(constraint, row, bounds):
    system = parse_text(format_lp(constraint))
    assert system.A.toarray().tolist() == [row]
    assert system.bounds.tolist() == [bounds, [0, inf], [0, inf]]


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("Bounds\n x <= 2", [0, 2]),
        ("Bounds\n x <= -2", [0, -2]),
        ("Bounds\n -1 <= x", [-1, inf]),
        ("Bounds\n y <= 1\n -INF <= x <= 2", [-inf, 2]),
        ("Bounds\n 1 <= y\n -infinity <= x <= +Inf", [-inf, inf]),
        ("Bounds\n x >= -1e30", [-inf, inf]),
        ("Bounds\n 3 >= x >= 1", [1, 3]),
        ("bound\n x = 2", [2, 2]),
        ("BOUNDS\n x Free\n x <= 2", [-inf, 2]),
        ("Generals\n x y", [0, inf]),
        ("Binary\n x", [0, 1]),
        ("Bounds\n x = 1\nBin x", [1, 1]),
        ("Bounds\n 2 <= x <= 5\nSemi-Continuous\n x", [0, 5]),
        ("SOS\n s1: S1:: x:1 y:2", [0, inf]),
    ],
)
def test_bound_syntax_is_parsed(rest, expected):
    system = parse_text(format_lp(rest=rest))
    assert system.names == ["c1", "x", "y"]
    assert system.bounds[1].tolist() == expected


@pytest.mark.parametrize(
    "head",
    [
        "max\n 2 x\nst",
        "MAXIMISE obj: x + 3\nsuch that",
        "Minimize\n obj:\ns.t.",
        "Subject To:",
        "Minimize\n [ x^2 + 2 x * x ]/2\nSubject To",
        "Minimize\n [ x ^ 2 ] / 2\nSubject To",
        "Minimize multi-objectives\n a: Priority=2 Weight=1 AbsTol=0 RelTol=0\n x\nSubject To",
    ],
)
def test_objective_variants_are_accepted(head):
    assert parse_text(f"{head}\n x >= 1\nend").names == ["c1", "x"]


def test_names_may_be_keywords_or_contain_brackets():
    rows = "end: x[1,2] + größe(a,b) <= 1\n bin + e1 >= 0\n c2: max <= 3\n st >= 1"
    system = parse_text(f"Subject To\n {rows}\nBounds\n st free\nEnd")
    assert system.names[:4] == ["end", "c2_", "c2", "c4"]
    assert system.names[4:] == ["x[1,2]", "größe(a,b)", "bin", "e1", "max", "st"]
    assert system.bounds[-1].tolist() == [-inf, inf]


def test_lazy_constraints_are_kept_and_user_cuts_ignored():
    system = parse_text(
        format_lp(rest="Lazy Constraints\n l: x <= 1\nUser Cuts\n u: y <= 1\nGeneral\n y")
    )
    assert system.names == ["c1", "l", "x", "y"]
    assert system.notes[1:] == ("user cuts are ignored", "integrality is relaxed ('y')")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (format_lp("x y <= 1"), "line 4: expected .* but found 'y'"),
        (format_lp("x + <= 1"), "line 4: expected a variable"),
        (format_lp("x <= y"), "line 4: expected a number, but found 'y'"),
        (format_lp("x <= 2 y\n - x >= 0"), "line 4: expected the line to end"),
        (format_lp("x + y"), "line 4: expected .* but the section ends"),
        (format_lp("x <= 1,5\n - x >= 0"), "line 4: '1,5' has a comma"),
        (format_lp("1.2.3 x <= 1"), "line 4: '1.2.3' is not a number"),
        (format_lp("1 <= x >= 2"), "line 4: a range reads"),
        (format_lp("x >= inf"), "line 4: a lower bound of .infinity"),
        (format_lp("nan x >= 1"), "line 4: 'nan' is neither"),
        (format_lp("r: x <= 1\n r: y <= 1"), "line 5: two constraints are named 'r'"),
        (format_lp("3d1 + 4d2 <= 1"), "line 4: '3d1' could be one number"),
        (format_lp("3d+2 y <= 1\n d <= 1"), "line 4: '3d.2' could be one number"),
        (format_lp("x + [ y^2 <= 1"), "line 4: expected a closing bracket"),
        (format_lp("x * 2 <= 1"), "line 4: expected a variable, but found '2'"),
        (format_lp("x = 1 -> y"), "line 4: expected .* but the section ends"),
        (format_lp(rest="SOS\n s: S1:: x:1\n y <= 1"), "line 7: expected a set, or a member"),
        (format_lp(rest="Bounds\n 2 x <= 1"), "line 6: a bound is on one variable"),
        (format_lp(rest="Bounds\n x fre"), "line 6: expected <=, >=, = or 'free'"),
        ("Minimize\n x\nMaximize\n y >= 1\nSubject To\nEnd", "line 4: a comparison in the"),
        (format_lp().replace("Subject To", ""), "line 4: a comparison in the objective"),
        (format_lp().replace("End", ""), "no End line, so it may be cut short"),
        ("max: 3x + 2y;\nc1: x + y <= 4;", "line 1: .* lp_solve's format"),
        ("x + y <= 1\nSubject To\nEnd", "line 1: this constraint comes before"),
    ],
)
def test_syntax_error_names_the_line(text, message):
    with pytest.raises(InputError, match=f"^model.*{message}"):
        parse_text(text)
