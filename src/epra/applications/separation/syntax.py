"""Parses formulas: outcome ~ regressors | fixed effects, as in fixest.

Operator precedence is that of R's `?Syntax`. Python's methods, lists, slices and keyword arguments
are accepted too, and each Python operator has the precedence of its R counterpart.
"""

import ast
import keyword
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

from epra.errors import InputError

_QUOTED_OR_CHARACTER = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|.""", re.DOTALL)
_NAME = re.compile(r"`([^`]*)`|([^\W\d][\w.]*)(?![\w.]*\s*\()")  # a name that is not called
_PAIR = re.compile(r"cbind\s*\((.*)\)", re.DOTALL)


@dataclass(frozen=True)
class Formula:
    outcome: str
    failures: str | None  # of cbind(successes, failures)
    regressors: str
    effects: list[str]

    @property
    def known_name(self) -> str:
        """The name of a column that the table must have."""
        match = _NAME.search(self.outcome)
        return match[1] or match[2] if match else self.outcome.strip("`")


def split_formula(formula: object) -> Formula:
    if not isinstance(formula, str):
        raise InputError(f"formula must be text such as 'y ~ x | group', not {formula!r}")
    halves = split_top_level(formula, "~")
    if len(halves) < 2 or not all(halves):
        raise InputError(f"the formula {formula!r} must have the form 'y ~ x' or 'y ~ x | group'")
    parts = split_top_level(halves[1], "|")
    if len(halves) > 2 or len(parts) > 2:
        raise InputError(f"the formula {formula!r} has too many parts: instruments are not handled")
    effects = split_top_level(parts[1], "+") if len(parts) == 2 else []
    if not all([*parts, *effects]):
        raise InputError(f"the formula {formula!r} has an empty term; write 1 for no regressors")
    outcome, failures = halves[0], None
    if (pair := _PAIR.fullmatch(outcome)) and len(counts := split_top_level(pair[1], ",")) == 2:
        outcome, failures = counts
    elif len(split_top_level(outcome, "+")) > 1:
        raise InputError(
            f"the outcome {outcome!r} has several terms: write I(a + b) for their sum, or "
            "cbind(successes, failures)"
        )
    effects = [effect for effect in effects if effect not in ("0", "1")]
    return Formula(outcome, failures, parts[0], effects)


def split_top_level(text: str, delimiter: str) -> list[str]:
    """Split `text` at each `delimiter` outside all brackets and quotation marks."""
    parts, depth = [""], 0
    for token in _QUOTED_OR_CHARACTER.findall(text):
        depth += (token in "([{") - (token in ")]}")
        if token == delimiter and not depth:
            parts.append("")
        else:
            parts[-1] += token
    if depth:
        raise InputError(f"the brackets in {text!r} do not match")
    return [part.strip() for part in parts]


COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_OPERATOR_LEVELS = (
    ("|",),
    ("&",),
    ("not",),
    COMPARISONS,
    ("+", "-"),
    ("*", "/", "//", "%", "##"),
    ("%%", "%/%", "%in%"),
    (":", "#"),
    ("sign",),
    ("^",),
)
_PRECEDENCE = {symbol: index for index, level in enumerate(_OPERATOR_LEVELS) for symbol in level}
_SYNONYMS = {"**": "^", "&&": "&", "and": "&", "||": "|", "or": "|"}
_PREFIXES = {"!": "not", "not": "not", "-": "sign", "+": "sign", "~": "sign"}  # their precedences
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    | (?P<number>(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?(?![\w.]))
    | (?:\w+::)?(?P<word>[\w.]+) | `(?P<quoted>[^`]*)`
    | %(?:in|/)?% | \*\* | // | \#\# | && | \|\| | [<>=!]= | \S""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Node:
    """`kind` is an operator, or one of the following, with its `value` and `parts`.

    name, column, constant: a value. call: the function, then its arguments. keyword, attribute: a
    name, and one part. index: the container and the key. list, tuple, dict, slice: the items.
    """

    kind: str
    parts: tuple["Node", ...] = ()
    value: object = None
    source: str = field(default="", compare=False, repr=False)
    span: tuple[int, int] = field(default=(0, 0), compare=False)
    is_bracketed: bool = field(default=False, compare=False)

    @property
    def text(self) -> str:
        return self.source[slice(*self.span)]

    @property
    def function(self) -> str:
        """The name of the called function, or "" unless this is a call by name."""
        is_named = self.kind == "call" and self.parts[0].kind == "name"
        return str(self.parts[0].value) if is_named else ""

    def iterate_nodes(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            yield from part.iterate_nodes()


def parse_expression(text: str) -> Node:
    try:
        return _Parser(text).parse_all()
    except RecursionError:
        raise InputError("the formula's brackets are nested too deeply") from None


def format_term(node: Node, columns: list[str]) -> str:
    """Return formulaic's name for `node`, with Python's spacing. R's own syntax is unchanged."""
    placeholders: dict[str, str] = {}

    def make_placeholder(token: re.Match[str]) -> str:
        word = token["quoted"] or token["word"] or ""
        if keyword.iskeyword(word) and word in columns:
            spelling = f"Q({word!r})"
        elif token["quoted"] or ("." in word and word in columns):
            spelling = f"`{word}`"
        else:
            return "factor" if word == "as.factor" else token[0]
        return placeholders.setdefault(spelling, f"_{len(placeholders)}_name_")

    text = _TOKEN.sub(make_placeholder, node.text)
    with suppress(SyntaxError, InputError):
        normalized = ast.unparse(ast.parse(text, mode="eval"))
        # Python may drop brackets that R needs.
        if "^" not in text and parse_expression(normalized) == parse_expression(text):
            text = normalized
    spellings = {placeholder: spelling for spelling, placeholder in placeholders.items()}
    return re.sub(r"_\d+_name_", lambda match: spellings.get(match[0], match[0]), text)


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = list(_TOKEN.finditer(text))
        self._position = 0
        self._open_brackets = ["("]  # a colon is the range operator only directly inside ()

    def parse_all(self) -> Node:
        node = self._parse_expression()
        if self._peek_token():
            raise self._make_syntax_error()
        return node

    def _parse_expression(self, min_precedence: int = 0) -> Node:
        start = self._position
        left = self._parse_operand()
        while (operator := self._peek_operator()) and _PRECEDENCE[operator] >= min_precedence:
            if operator in COMPARISONS and left.kind in COMPARISONS and not left.is_bracketed:
                raise InputError(
                    f"in {self._text!r}, join the comparisons with &, as in (1 < x) & (x < 5)"
                )
            self._position += 1
            # Powers are right-associative, and all other operators left-associative.
            right = self._parse_expression(_PRECEDENCE[operator] + (0 if operator == "^" else 1))
            left = self._make_node(start, operator, left, right)
        return left

    def _peek_operator(self) -> str | None:
        operator = _SYNONYMS.get(self._peek_token(), self._peek_token())
        if operator in ("not", "sign") or (operator == ":" and self._open_brackets[-1] != "("):
            return None
        return operator if operator in _PRECEDENCE else None

    def _parse_operand(self) -> Node:
        start, token = self._position, self._peek_token()
        is_column = token == "not" and not re.match(r"[\w(`]", self._peek_token(1))
        if token in _PREFIXES and not is_column:
            self._position += 1
            part = self._parse_expression(_PRECEDENCE[_PREFIXES[token]])
            return self._make_node(start, token if token in "+-" else "not", part)
        node = self._parse_atom()
        while True:
            if self._peek_token() == "(":
                node = self._make_node(start, "call", node, *self._parse_items())
            elif self._peek_token() == "[":
                items = self._parse_items()
                index = items[0] if len(items) == 1 else Node("tuple", tuple(items))
                node = self._make_node(start, "index", node, index)
            elif re.fullmatch(r"\.[^\W\d][\w.]*", dotted := self._peek_token()):
                self._position += 1
                node = self._make_node(start, "attribute", node, value=dotted[1:])
            else:
                return node

    def _parse_atom(self) -> Node:
        start = self._position
        if self._peek_token() in _CLOSING:
            return self._parse_brackets()
        if not self._peek_token() or not (token := self._tokens[start]).lastgroup:
            raise self._make_syntax_error()
        self._position += 1
        if token.lastgroup == "string":
            text = re.sub(r"""\\([\\'"])""", r"\1", token[0][1:-1])
            return self._make_node(start, "constant", value=text)
        if token.lastgroup == "number":
            digits = token[0].removesuffix("L").replace("_", "")
            number = int(digits) if digits.isdecimal() else float(digits)
            return self._make_node(start, "constant", value=number)
        return self._make_node(start, "name", value=token[token.lastgroup])

    def _parse_brackets(self) -> Node:
        start, opening = self._position, self._peek_token()
        items = self._parse_items()
        if opening == "{" and all(item.kind == "slice" for item in items):
            return self._make_node(start, "dict", *items)
        if opening == "[" or len(items) != 1 or self._peek_token(-2) == ",":
            return self._make_node(start, "tuple" if opening == "(" else "list", *items)
        if opening == "{":  # formulaic's I()
            return self._make_node(start, "braces", items[0])
        return replace(items[0], is_bracketed=True)

    def _parse_items(self) -> list[Node]:
        """Parse the comma-separated items between a pair of brackets."""
        self._open_brackets.append(self._peek_token())
        closing, items = _CLOSING[self._peek_token()], []
        self._position += 1
        while self._peek_token() != closing:
            items.append(self._parse_item())
            if self._peek_token() == ",":
                self._position += 1
            elif self._peek_token() != closing:
                raise self._make_syntax_error()
        self._position += 1
        self._open_brackets.pop()
        return items

    def _parse_item(self) -> Node:
        start = self._position
        if self._peek_token(1) == "=":
            name = self._peek_token()
            self._position += 2
            return self._make_node(start, "keyword", self._parse_expression(), value=name)
        if self._open_brackets[-1] == "(":
            return self._parse_expression()
        bounds = [self._parse_slice_bound()]
        while self._peek_token() == ":":
            self._position += 1
            bounds.append(self._parse_slice_bound())
        return bounds[0] if len(bounds) == 1 else self._make_node(start, "slice", *bounds)

    def _parse_slice_bound(self) -> Node:
        is_omitted = self._peek_token() in (":", ",", "]")
        return Node("constant") if is_omitted else self._parse_expression()

    def _peek_token(self, offset: int = 0) -> str:
        index = self._position + offset
        return self._tokens[index][0] if index < len(self._tokens) else ""

    def _make_node(self, start: int, kind: str, *parts: Node, value: object = None) -> Node:
        span = self._tokens[start].start(), self._tokens[self._position - 1].end()
        return Node(kind, parts, value, self._text, span)

    def _make_syntax_error(self) -> InputError:
        if not self._peek_token():
            return InputError(f"the formula's {self._text!r} ends too early")
        token, hint = self._tokens[self._position], ""
        if token["word"] and self._tokens[self._position - 1]["word"]:
            hint = "; put a name with spaces in backticks"
        elif token[0] == "$":
            hint = "; name a column without its table"
        rest = self._text[token.start() :]
        return InputError(f"the formula's {self._text!r} cannot be read at {rest!r}{hint}")
