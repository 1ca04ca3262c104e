import random

import pytest

from epra import InputError
from epra.io.numbers import parse_number, parse_tokens
from epra.io.source import Source


@pytest.mark.parametrize(
    ("token", "value"),
    [("+2.5", 2.5), ("1.5D+03", 1500), ("1d-1", 0.1), (".5", 0.5), ("5.", 5), ("−2", -2)],
)
def test_number_syntax_variants_are_parsed(token, value):
    assert parse_number(token) == value
    assert parse_number(token.replace(".", ","), ",") == value


@pytest.mark.parametrize(
    ("token", "cause"),
    [
        ("nan", "not a finite number"),
        ("-Inf", "not a finite number"),
        ("1e400", "too large"),
        ("1e-400", "too small"),
        ("1,5", "has a comma"),
        ("1,234.5", "thousands"),
        ("1+2j", "not a real number"),
        ("1_000", "not a number"),
        ("0x10", "not a number"),
        ("", "missing"),
    ],
)
def test_invalid_number_error_names_the_cause(token, cause):
    with pytest.raises(ValueError, match=cause):
        parse_number(token)


def test_allow_infinite_accepts_infinity():
    assert parse_number("-Infinity", allow_infinite=True) == -float("inf")


def test_kernel_matches_parse_number():
    generator = random.Random(0)
    parts = [*"0019..eEdD+-+-x,", "308", "324", "inf", "nan", "1" * 70]
    tokens = ["".join(generator.choices(parts, k=generator.randint(1, 6))) for _ in range(8000)]
    tokens += [repr(generator.random() * 10.0 ** generator.randint(-320, 308)) for _ in range(500)]
    for token in tokens:
        try:
            expected = parse_number(token)
        except ValueError:
            with pytest.raises(InputError):
                parse_tokens(Source("f", b""), [token], int)
        else:
            assert parse_tokens(Source("f", b""), [token], int)[0] == expected, token
