import pytest

from epra.io.metabolic.sbml_writer import parse_rule


@pytest.mark.parametrize(
    ("text", "rule"),
    [
        (" ((orf1)) ", "orf1"),
        ("a or b and c", ("or", ["a", ("and", ["b", "c"])])),
        ("(a OR b)and(rand.1)", ("and", [("or", ["a", "b"]), "rand.1"])),
        ("a && b | c", ("or", [("and", ["a", "b"]), "c"])),
    ],
)
def test_parse_rule_builds_tree(text, rule):
    assert parse_rule(text) == rule


@pytest.mark.parametrize("text", ["a or", "(a and b", "a) or b", "()", "(" * 500])
def test_parse_rule_rejects_malformed_text(text):
    with pytest.raises(ValueError):
        parse_rule(text)
