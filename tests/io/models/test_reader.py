"""The native parsers: chunking, numbers, and the data that they keep for a writer."""

import random
from fractions import Fraction

import numpy as np
import pytest

from epra import InputError
from epra.io.models import parse_model, reader
from epra.io.numbers import parse_number
from epra.io.source import Source

SIZE = 3000
LONG = {
    "lp": "st\n" + "".join(f" row{k}: {k + 1} x{k} >= {k}\n" for k in range(SIZE)) + "end",
    "mps": "".join(
        [
            *["ROWS\n", *(f" G row{k}\n" for k in range(SIZE))],
            *["COLUMNS\n", *(f" x{k} row{k} {k + 1}\n" for k in range(SIZE))],
            *["RHS\n", *(f" b row{k} {k}\n" for k in range(SIZE)), "ENDATA"],
        ]
    ),
}


def parse_text(text, progress=None):
    return parse_model(Source("model", text.encode()), progress)


@pytest.mark.parametrize("kind", LONG)
def test_chunked_parsing_reports_progress(kind, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK_BYTES", 1000)
    fractions = []
    system = parse_text(LONG[kind], fractions.append).system
    assert fractions == sorted(fractions) and fractions[0] < 0.02 and 0.98 < fractions[-1] <= 1
    assert system.names == [f"{stem}{k}" for stem in ("row", "x") for k in range(SIZE)]
    assert system.A.nnz == SIZE
    assert system.A.diagonal().tolist() == list(range(1, SIZE + 1))
    assert system.bounds[:SIZE, 0].tolist() == list(range(SIZE))


def test_native_numbers_match_parse_number():
    rng = random.Random(0)
    fragments = [*"0159.+-−eEdD", "00", "308", "324", "123456789012345678901", "inf", "nan", "0x1"]
    for _ in range(2000):
        word = "".join(rng.choices(fragments, k=rng.randint(1, 5)))
        text = f"ROWS\n L r\nCOLUMNS\n x r {word}\nENDATA"
        try:
            expected = parse_number(word)
        except ValueError as cause:
            with pytest.raises(InputError) as error:
                parse_text(text)
            assert str(error.value) == f"model, line 4: {cause}"
        else:
            assert parse_text(text).system.A[0, 0] == expected


def test_decimal_sums_are_rounded_once():
    rng = np.random.default_rng(0)
    pairs = rng.normal(size=(500, 2)) * 10.0 ** rng.integers(-20, 20, size=(500, 2))
    pairs[:200] = rng.integers(-999, 999, size=(200, 2)) / 100
    pairs[-3:] = [[1e300, 1e-300], [5e-324, 5e-324], [0.1, -0.1]]
    rows = "".join(f"{a!r} x + {b!r} x <= 1\n" for a, b in pairs.tolist())
    expected = [float(Fraction(repr(a)) + Fraction(repr(b))) for a, b in pairs.tolist()]
    assert parse_text(f"st\n{rows}end").system.A.toarray().ravel().tolist() == expected
    with pytest.raises(InputError, match="line 2: a sum is too large"):
        parse_text("st\n1e308 x + 1e308 x <= 1\nend")


def test_doubles_convert_to_shortest_decimal():
    """The difference of adjacent doubles exposes the last digits of their decimals."""
    bits = np.random.default_rng(0).integers(1, 0x7FE << 52, 2000)
    sizes = np.r_[bits.view(float), 2.0 ** np.arange(-1000, 1000), 10.0 ** np.arange(-300, 300)]
    sizes = sizes[sizes > 1e-305]
    pairs = np.c_[sizes, np.nextafter(sizes, np.inf)].tolist()
    rows = "".join(f"{b!r} x - {a!r} x <= 1\n" for a, b in pairs)
    expected = [float(Fraction(repr(b)) - Fraction(repr(a))) for a, b in pairs]
    assert parse_text(f"st\n{rows}end").system.A.toarray().ravel().tolist() == expected


def test_unicode_spaces_and_digits_are_recognized():
    assert parse_text("st\n2\u3000x\u2009<= 1\nend").system.names == ["c1", "x"]
    with pytest.raises(InputError, match="line 2: '３' is not a number"):
        parse_text("st\n３x <= 1\nend")


@pytest.mark.parametrize(
    ("objective", "costs", "constant", "omitted"),
    [
        ("2 x - y", [2, -1], 0, ""),
        ("3 - - 2 * x + 0.1 y + 0.2 y - 1", [2, 0.3], 2, ""),
        ("", [0, 0], 0, ""),
        ("x - [ x^2 + 2 x * y ]/2 + 4 y", [1, 4], 0, "nonlinear part"),
        ("x + [ y ^ 2 ] / 2 - 5", [1, 0], -5, "nonlinear part"),
        ("Priority=2 Weight=-1\n x\n second: Priority=1\n y", [1, 0], 0, "after the first"),
        ("Priority=1 Weight=-1\n x", [1, 0], 0, "their weights"),
        ("x + __pwl(y)", [1, 0], 0, "nonlinear part"),
        ("x + { EXP ( y ) } - 2", [1, 0], -2, "nonlinear part"),
        ("x * y + 1", [0, 0], 1, "nonlinear part"),
        ("3 x^2 - 2 y", [0, -2], 0, "nonlinear part"),
    ],
)
def test_lp_objective_keeps_linear_part(objective, costs, constant, omitted):
    model = parse_text(f"Maximize\n gain: {objective}\nst\n x + y <= 1\nend")
    kept = model.objective
    assert (kept.costs.tolist(), kept.constant) == (costs, constant)
    assert (kept.name, kept.maximize) == ("gain", True)
    assert kept.is_partial == bool(omitted)
    assert [omitted in part for part in model.omitted_parts] == [True] * bool(omitted)


@pytest.mark.parametrize(
    ("head", "expected"),
    [
        ("", ("a", [1], -7, False)),
        ("OBJSENSE MAX\n", ("a", [1], -7, True)),
        ("OBJSENSE\n    maximize\n", ("a", [1], -7, True)),
        ("OBJNAME\n b\nOBJSENSE\n MIN\n", ("b", [2], 0, False)),
    ],
)
def test_mps_objective_is_kept(head, expected):
    body = "ROWS\n N a\n N b\nCOLUMNS\n x a 1 b 2\nRHS\n a 7\nQUADOBJ\n x x 1\nENDATA"
    model = parse_text(f"NAME  the plan\n{head}{body}")
    kept = model.objective
    assert (kept.name, kept.costs.tolist(), kept.constant, kept.maximize) == expected
    assert model.name == "the plan"
    assert model.omitted_parts == (
        "N rows other than the objective",
        "the objective's nonlinear part",
    )


def test_integers_and_semicontinuous_bounds_are_kept():
    model = parse_text("st\n x + y + z <= 9\nbounds\n 2 <= y <= 5\ngen\n z\nbin\n x\nsemi\n y\nend")
    assert model.objective is None
    assert model.integers.tolist() == [0, 2]
    assert model.semicontinuous == {1: (2, 5)}
    assert model.system.bounds[2].tolist() == [0, 5]
