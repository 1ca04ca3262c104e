"""One model in both formats, in text variants and with random mutations."""

import bz2
import gzip
import lzma
import random
import re
from math import inf

import numpy as np
import pytest

from epra import InputError
from epra.io.models import parse_model, read_model
from epra.io.source import Source

MPS = """NAME sample
ROWS
 N cost
 L café
 G r
COLUMNS
 m 'MARKER' 'INTORG'
 x cost 1 café 2.5
 m 'MARKER' 'INTEND'
 y café 1 r -1
RHS
 rhs café 1500 r -4
RANGES
 rng r 3
BOUNDS
 UP bnd x 8
 FR bnd y
ENDATA
"""
LP = """Minimize
 cost: x
Subject To
 café: 2.5 x + y <= 1500
 r: -4 <= - y <= -1
Bounds
 x <= 8
 y free
General
 x
End
"""
ENCODERS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
    "blank lines": lambda text: text.replace("\n", "\n\n").encode(),
    "indented": lambda text: text.replace("\n", "\n  ").encode(),
    "not indented": lambda text: text.replace("\n ", "\n").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "lower case": lambda text: text.lower().encode(),
    "upper case": lambda text: text.upper().encode(),
    "numbers": lambda text: text.replace("2.5", "+2.5").replace("1500", "1.5D+03").encode(),
    "title": lambda text: ("Production plan, 2nd draft\n\n" + text).encode(),
    "title like a keyword": lambda text: ("Max flow of March\n\n" + text).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}
FRAGMENTS = [
    *"\n \t*$\\:;,.+-<>=[]^'0dex",
    *("1e999", "1e308", "-1e30", "nan", "inf", "٣", "²", "\x0c", "\u2028", "ſt", "free", "End"),
    *("RHS", "ROWS", "BOUNDS", "ENDATA", "NAME", "OBJSENSE", "'MARKER'", "SC", "min", " " * 9),
    *(
        "->",
        "<->",
        "{",
        "}",
        "S1",
        "::",
        "a-b",
        "\nSOS\n",
        "\nScenario\n",
        "\nGENCONS\n",
        "\nPWL\n",
    ),
]
both_formats = pytest.mark.parametrize("text", [MPS, LP], ids=["mps", "lp"])


@both_formats
@pytest.mark.parametrize("variant", ENCODERS)
def test_text_variants_give_the_same_model(text, variant, tmp_path):
    path = tmp_path / "model.txt"
    path.write_bytes(ENCODERS[variant](text))
    system = read_model(path).system
    assert [name.lower() for name in system.names] == ["café", "r", "x", "y"]
    assert system.A.toarray().tolist() == [[2.5, 1], [0, -1]]
    assert system.bounds.tolist() == [[-inf, 1500], [-4, -1], [0, 8], [-inf, inf]]


@both_formats
def test_truncated_file_is_rejected(text):
    for length in range(len(text.rstrip())):
        with pytest.raises(InputError):
            parse_model(Source("model", text[:length].encode()))


def test_matrix_file_error_suggests_solve():
    with pytest.raises(InputError, match="'epra solve' reads Matrix Market"):
        parse_model(Source("A", b"%%MatrixMarket matrix array real general\n1 1\n1\n"))


def mutate_text(text, rng):
    parts = re.split(r"(\s+)", text)
    for _ in range(rng.randint(1, 4)):
        index, fragment = rng.randrange(len(parts)), rng.choice(rng.choice([FRAGMENTS, parts]))
        parts[index] = rng.choice(["", fragment, parts[index] + fragment, fragment + parts[index]])
    return "".join(parts)


@both_formats
def test_mutated_file_is_read_or_rejected(text):
    rng = random.Random(0)
    for _ in range(1500):
        assert_valid_or_rejected(mutate_text(text, rng))


def assert_valid_or_rejected(text):
    try:
        system = parse_model(Source("model", text.encode())).system
    except InputError as error:
        assert re.match(r"model(, line \d+: |: neither)", str(error))
        return
    assert np.isfinite(system.A.data).all()
    assert (system.bounds[:, 0] < inf).all() and (system.bounds[:, 1] > -inf).all()
    assert len(system.names) == len(system.bounds) == sum(system.A.shape)
