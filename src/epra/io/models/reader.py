"""Reads MPS and LP files: detects the format and its dialect, and runs the native parser.

Where solvers disagree on a convention, the choice made here or in native/parsing adds a note.
"""

import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from itertools import islice

import numpy as np
import scipy.sparse as sp

from epra.arrays import Mask
from epra.errors import format_suggestion
from epra.io.models.model import Model, Objective, build_relaxation, format_note
from epra.io.numbers import parse_number
from epra.io.source import Source, quote_text
from epra.linear_system import LOWER, UPPER, LinearSystem
from epra.native import Address, Bytes, Checked, Handle, Pointer, kernel

CHUNK_BYTES = 1 << 22  # per kernel call: a few hundredths of a second between Ctrl-C checks
MAX_TITLE_LINES = 20  # before the first section, not counting comments
MAX_SUGGESTION_CANDIDATES = 5000  # fuzzy matching against more names would be slow
MAX_SUGGESTION_LENGTH = 255  # and so would that of a longer name

ProgressCallback = Callable[[float], object]  # receives the fraction of the text parsed

LITERAL_NAMES_COMMENT = "Variable names are literal"  # disables `_find_name_error`
_ASCII = bytes(range(128))
_MPS_OPENING = re.compile(r"\s*(ROWS\s*($|[$*])|OBJ(SENSE?|NAME)\b)", re.IGNORECASE)
_MPS_NAME = re.compile(r"\s*NAME(\s|$)", re.IGNORECASE)
_CONSTRAINT = re.compile(r"[<>]=\s*[-+]?[.\d]+\s*;?\s*$")
# Leading comments that identify the program that wrote the file.
_BY_GUROBI = re.compile(r"LP\s+format\W+for\s+model\s+browsing", re.IGNORECASE)
_BY_SCIP = re.compile(r"SCIP\s+STATISTICS", re.IGNORECASE)
_BY_ANY_WRITER = re.compile(
    rf"{_BY_GUROBI.pattern}|{_BY_SCIP.pattern}"
    r"|^\\\s*(ENCODING=|Problem name:)"  # CPLEX, CBC, Xpress
    r"|^\\\*.*\*\\"  # GLPK, PuLP, Pyomo
    r"|(written|generated) by (HiGHS|MOSEK|DOcplex|MPModel)",
    re.IGNORECASE,
)
_MPS_BY_SCIP_PULP_OR_GLPK = re.compile(rf"{_BY_SCIP.pattern}|^\*SENSE:|^\* Non-zeros:")
# HiGHS writes no comment in MPS, but has its own default names for the objective and the RHS set.
_MPS_BY_HIGHS = re.compile(rb"\n(?: N  (?:Obj {5}|NoObj {3})\n|    RHS_V )")
_HAS_LITERAL_NAMES = re.compile(re.escape(LITERAL_NAMES_COMMENT), re.IGNORECASE)
_PULP_MAXIMIZE = re.compile(r"\*SENSE:Maximize", re.IGNORECASE)

# These values, `Field` and `Flag` mirror the enums of the parsers in native/parsing.
_READING, _FINISHED, _FAILED = range(3)
_SECTIONS = {0: None, 1: "objective", 2: "objective", 3: "constraints"}


class Field(IntEnum):
    ROW_NAMES = 0
    ROW_BOUNDS = 1
    COLUMN_NAMES = 2
    COLUMN_BOUNDS = 3
    FLAGS = 4
    COSTS = 5
    ENTRY_ROWS = 6
    ENTRY_COLUMNS = 7
    ENTRY_VALUES = 8
    ENTRY_LINES = 9
    OBJECTIVE_NAME = 10
    OBJECTIVE = 11
    NONLINEAR_ROWS = 12
    OTHER_CONSTRAINTS = 13
    UNSPACED_WORD = 14
    NOTES = 15
    OMITTED = 16
    COLUMN_LINES = 17
    ERROR = 18


class Flag(IntEnum):
    """The attributes that the file gives to a variable."""

    HAS_LOWER = 1
    HAS_UPPER = 2
    INTEGER = 4
    BINARY = 8
    SEMICONTINUOUS = 16
    UNUSED = 32
    LISTED_AS_INTEGER = 64


@kernel
def _create_mps_reader(text: Pointer, size: int, first_line: int, fixed: int) -> Address: ...


@kernel
def _create_lp_reader(
    text: Pointer, size: int, first_line: int, foreign_digits: Pointer, is_spaced: int
) -> Address: ...


@kernel
def _find_lp_section(line: Pointer, size: int) -> int: ...


@kernel
def _advance_parser(parser: Pointer, stop: int) -> Checked: ...


@kernel
def _get_reader_line(parser: Pointer) -> int: ...


@kernel
def _copy_model_field(parser: Pointer, field: int, out: Bytes | None) -> Checked: ...


class ParseError(ValueError):
    """An error with its `cause` in `line`. The parser stopped at `last_line`."""

    def __init__(self, cause: str, line: int, last_line: int) -> None:
        self.cause, self.line, self.last_line = cause, line, last_line


@dataclass(frozen=True)
class ModelText:
    """The text of a model, whose first section starts at `first_line`."""

    data: bytes
    first_line: int
    progress: ProgressCallback | None

    def has_comment(self, comment: re.Pattern[str]) -> bool:
        above = islice(io.BytesIO(self.data), self.first_line - 1)
        return any(comment.search(line.decode()) for line in above)


def parse_model(source: Source, progress: ProgressCallback | None = None) -> Model:
    try:
        return _dispatch_parser(source, _normalize_text(source), progress)
    except ParseError as error:
        raise source.make_error(error.cause, error.line) from None


def classify_lp_section(line: str) -> str | None:
    """Return "objective", "constraints" or "other" if `line` starts a section, else None."""
    text = line.encode()
    return _SECTIONS.get(_find_lp_section(text, len(text)), "other")


def _normalize_text(source: Source) -> bytes:
    """Return UTF-8 without NUL bytes, with LF line endings and only ASCII whitespace."""
    data = source.data
    if data.isascii() and not any(byte in data for byte in b"\0\r\x1a"):
        return data  # the usual case for a large file, which is then not copied
    text = source.decode_text().encode()
    for space in filter(str.isspace, _find_non_ascii(text)):
        text = text.replace(space.encode(), b" ")
    return text


def _find_non_ascii(text: bytes) -> set[str]:
    return set() if text.isascii() else set(text.translate(None, _ASCII).decode())


def _dispatch_parser(source: Source, data: bytes, progress: ProgressCallback | None) -> Model:
    objective = name_line = None  # line numbers of these keywords; either may be a title
    name, unknown = "", list[tuple[int, str]]()
    lines = enumerate((line.decode().removesuffix("\n") for line in io.BytesIO(data)), 1)
    content = (pair for pair in lines if pair[1].lstrip()[:1] not in ("", "*", "\\"))
    for number, line in islice(content, MAX_TITLE_LINES):
        section = classify_lp_section(line)
        if _MPS_OPENING.match(line):
            if unknown:
                cause = f"{quote_text(unknown[0][1])} is not a section that can follow NAME"
                raise source.make_error(cause, unknown[0][0])
            return _read_mps(ModelText(data, number, progress), name)
        if section == "constraints":
            return _read_lp(ModelText(data, objective or number, progress))
        if section == "objective":
            objective = number
        elif opening := _MPS_NAME.match(line):
            name_line, name, unknown = number, line[opening.end() :].strip(), []
        elif not objective and _CONSTRAINT.search(line):
            raise source.make_error("this constraint comes before any 'Subject To' line", number)
        elif name_line and not line[0].isspace():
            unknown.append((number, line.split()[0]))
    if objective:
        return _read_lp(ModelText(data, objective, progress))
    if name_line:
        raise source.make_error("no ROWS section follows this MPS file's NAME", name_line)
    is_matrix = b"%matrixmarket" in data[:100].lower()
    advice = "; 'epra solve' reads Matrix Market files" if is_matrix else ""
    raise source.make_error(
        "neither an MPS file (which starts with NAME or ROWS) nor an LP file (which starts with "
        f"Minimize, Maximize or Subject To){advice}"
    )


class NativeParser:
    """Runs the parser at `address` to the end of `text`, or to its first `error`."""

    def __init__(self, address: Address, text: ModelText, *borrowed: bytes) -> None:
        self._handle = Handle(address, text.data, *borrowed)
        stop = CHUNK_BYTES
        while (state := _advance_parser(self._handle, stop)) == _READING:
            if text.progress:
                text.progress(min(stop / len(text.data), 1.0))
            stop += CHUNK_BYTES
        self.error = (
            self.make_error(self.get_messages(Field.ERROR)[0]) if state == _FAILED else None
        )

    def make_error(self, cause: str, line: int | None = None) -> ParseError:
        last_line = _get_reader_line(self._handle)
        return ParseError(cause, line or last_line, last_line)

    def get_array(self, field: Field, dtype: type = np.float64) -> np.ndarray:
        content = np.empty(_copy_model_field(self._handle, field, None), np.uint8)
        _copy_model_field(self._handle, field, content)
        return content.view(dtype)

    def get_text(self, field: Field) -> str:
        return str(self.get_array(field, np.uint8).data, "utf-8")

    def get_names(self, field: Field) -> list[str]:
        return self.get_text(field).split("\n")[:-1]

    def get_messages(self, field: Field) -> list[str]:
        fields = self.get_text(field).split("\0")[:-1]
        return [_format_message(*fields[start : start + 3]) for start in range(0, len(fields), 3)]


def _format_message(template: str, word: str, candidates: str) -> str:
    """Format a native parser's message: a `template` for `word`, with suggested `candidates`."""
    if template in ("{number}", "{bound}"):
        try:
            parse_number(word, allow_infinite=template == "{bound}")
        except ValueError as error:
            return str(error)
        return f"{quote_text(word)} is not a number"
    is_cheap = (
        candidates.count("\n") <= MAX_SUGGESTION_CANDIDATES and len(word) <= MAX_SUGGESTION_LENGTH
    )
    near = format_suggestion(word, candidates.split("\n")[:-1]) if is_cheap else ""
    return template.format(quote_text(word), near=near)


class ParsedModel:
    """The output of a successful `NativeParser`, to which a format's conventions are applied."""

    def __init__(self, parser: NativeParser) -> None:
        if parser.error:
            raise parser.error
        self._parser = parser
        self.row_names = parser.get_names(Field.ROW_NAMES)
        self.column_names = parser.get_names(Field.COLUMN_NAMES)
        self.column_bounds = parser.get_array(Field.COLUMN_BOUNDS).reshape(-1, 2)
        self._flags = parser.get_array(Field.FLAGS, np.uint8)
        self.notes = parser.get_messages(Field.NOTES)
        coords = [parser.get_array(k, np.int32) for k in (Field.ENTRY_ROWS, Field.ENTRY_COLUMNS)]
        shape = (len(self.row_names), len(self.column_names))
        self.entries = sp.coo_array((parser.get_array(Field.ENTRY_VALUES), coords), shape=shape)
        self.A = self.entries.tocsr()

    def has_flags(self, flags: int, excluded: int = 0) -> Mask:
        """Return the mask of the variables that have any of `flags` and none of `excluded`."""
        return (self._flags & flags != 0) & (self._flags & excluded == 0)

    def add_note(self, variables: Mask, text: str) -> None:
        self.notes += format_note(text, self.column_names, np.flatnonzero(variables))

    def find_negative_upper_bounds(self) -> Mask:
        """Return the mask of the variables whose upper bound is below the default lower bound."""
        return (self.column_bounds[:, UPPER] < 0) & ~self.has_flags(Flag.HAS_LOWER | Flag.BINARY)

    def build_model(self, name: str = "", maximize: bool = False) -> Model:
        """Return the model. `maximize` overrides the sense that the parser has read."""
        parser, binary = self._parser, self.has_flags(Flag.BINARY)
        lower, upper = self.column_bounds.T
        is_wider = (lower < 0) | ((upper > 1) & self.has_flags(Flag.HAS_UPPER))
        self.add_note(binary & is_wider, "a binary's bounds are clipped to [0, 1], as in Gurobi")
        np.maximum(lower, 0.0, out=lower, where=binary)
        np.minimum(upper, 1.0, out=upper, where=binary)

        A, names = self.A, self.row_names
        row_bounds = parser.get_array(Field.ROW_BOUNDS).reshape(-1, 2)
        nonlinear = np.unique(parser.get_array(Field.NONLINEAR_ROWS, np.int32))
        omitted = (*(names[row] for row in nonlinear), *parser.get_names(Field.OTHER_CONSTRAINTS))
        if len(nonlinear):
            kept = np.delete(np.arange(len(names)), nonlinear)
            A, row_bounds, names = A[kept], row_bounds[kept], [names[row] for row in kept.tolist()]
        A.eliminate_zeros()
        objective = None
        if values := parser.get_array(Field.OBJECTIVE).tolist():
            constant, maximize, is_partial = values[0], maximize or bool(values[1]), bool(values[2])
            costs, label = parser.get_array(Field.COSTS), parser.get_text(Field.OBJECTIVE_NAME)
            objective = Objective(costs, constant, maximize, label, is_partial)
        bounds = np.concatenate([row_bounds, self.column_bounds])
        model = Model(
            LinearSystem(A, bounds, names + self.column_names, tuple(self.notes)),
            objective,
            np.flatnonzero(self.has_flags(Flag.INTEGER | Flag.BINARY)),
            name=name,
            omitted_parts=tuple(parser.get_messages(Field.OMITTED)),
            nonlinear_constraints=omitted,
        )
        return build_relaxation(model, np.flatnonzero(self.has_flags(Flag.SEMICONTINUOUS)))


def _read_mps(text: ModelText, name: str) -> Model:
    """Parse free MPS, which includes fixed MPS without spaces in names, or else fixed MPS."""
    errors = []
    for is_fixed in (False, True):
        address = _create_mps_reader(text.data, len(text.data), text.first_line, is_fixed)
        try:
            return _build_mps_model(NativeParser(address, text), text, name)
        except ParseError as error:
            errors.append(error)
    raise max(errors, key=lambda error: error.last_line)


def _build_mps_model(parser: NativeParser, text: ModelText, name: str) -> Model:
    parsed = ParsedModel(parser)
    # SCIP sums duplicate entries. Other solvers keep the first or the last.
    if parsed.A.nnz < parsed.entries.nnz and not text.has_comment(_BY_SCIP):
        raise _make_duplicate_error(parser, parsed)
    unused = parsed.has_flags(Flag.UNUSED)
    parsed.add_note(unused, "variables in BOUNDS alone are unused, or misspelt")
    unbounded = parsed.has_flags(Flag.INTEGER, Flag.HAS_LOWER | Flag.HAS_UPPER | Flag.BINARY)
    parsed.column_bounds[unbounded, UPPER] = 1.0
    parsed.add_note(unbounded, "integer variables with no bound lie in [0, 1]")
    negative = parsed.find_negative_upper_bounds()
    if negative.any() and (
        text.has_comment(_MPS_BY_SCIP_PULP_OR_GLPK) or _MPS_BY_HIGHS.search(text.data)
    ):  # these writers omit a lower bound of 0, and state one of -inf
        parsed.add_note(negative, "a negative upper bound leaves the default lower bound 0")
    else:
        parsed.column_bounds[negative, LOWER] = -np.inf
        parsed.add_note(negative, "a negative upper bound removes the default lower bound 0")
    if maximize := text.has_comment(_PULP_MAXIMIZE):
        parsed.notes.append("the objective is maximized by PuLP's comment, which solvers ignore")
    return parsed.build_model(name.removesuffix(" FREE").rstrip(), maximize)


def _make_duplicate_error(parser: NativeParser, parsed: ParsedModel) -> ParseError:
    rows, columns = parsed.entries.coords
    keys = columns.astype(np.int64) * len(parsed.row_names) + rows
    order = np.argsort(keys, kind="stable")
    first = order[1:][np.diff(keys[order]) == 0].min()
    column, row = parsed.column_names[columns[first]], parsed.row_names[rows[first]]
    cause = f"the column {quote_text(column)} has a second entry in the row {quote_text(row)}"
    return parser.make_error(cause, int(parser.get_array(Field.ENTRY_LINES, np.int64)[first]))


def _read_lp(text: ModelText) -> Model:
    parsed = _parse_lp(text)
    unused, negative = parsed.has_flags(Flag.UNUSED), parsed.find_negative_upper_bounds()
    parsed.add_note(unused, "variables in no linear row are unused, or misspelt")
    parsed.add_note(negative, "a negative upper bound leaves the default lower bound 0")
    parsed.add_note(
        parsed.has_flags(Flag.LISTED_AS_INTEGER, Flag.HAS_LOWER | Flag.HAS_UPPER),
        "variables under 'Integers' get no upper bound, where CPLEX and Xpress give them 1",
    )
    return parsed.build_model()


def _parse_lp(text: ModelText) -> ParsedModel:
    """Parse `text`, in which a-b is one name for Gurobi and SCIP, and else a difference."""
    digits = "".join(filter(str.isdecimal, _find_non_ascii(text.data))).encode()

    def run_parser(is_spaced: bool) -> NativeParser:
        address = _create_lp_reader(text.data, len(text.data), text.first_line, digits, is_spaced)
        parser = NativeParser(address, text, digits)
        if not text.has_comment(_HAS_LITERAL_NAMES):
            parser.error = _find_name_error(parser, text) or parser.error
        return parser

    if text.has_comment(_BY_GUROBI):
        return _accept_spaced_names(run_parser(is_spaced=True))
    # SCIP itself splits names at operators, so an edited SCIP file may rely on that.
    if text.has_comment(_BY_SCIP) and not (spaced := run_parser(is_spaced=True)).error:
        return _accept_spaced_names(spaced)
    split = run_parser(is_spaced=False)
    word = split.get_text(Field.UNSPACED_WORD)
    if not word or (spaced := run_parser(is_spaced=True)).error:
        return ParsedModel(split)
    ambiguity = f"Gurobi would read {quote_text(word)} as one name"
    if not split.error:
        parsed = ParsedModel(split)
        parsed.notes.append(f"+ and - end a name, as in CPLEX and HiGHS, but {ambiguity}")
        return parsed
    if _has_declared_signed_names(parsed := _accept_spaced_names(spaced)):
        return parsed
    cause = f"{split.error.cause}; {ambiguity}, but other solvers do not"
    raise split.make_error(cause, split.error.line)


def _find_name_error(parser: NativeParser, text: ModelText) -> ParseError | None:
    """Return the error for the first variable whose name is probably an expression, such as x/2.

    After a syntax error only names on its line are checked, as later declarations are unknown.
    """
    names = parser.get_text(Field.COLUMN_NAMES)
    if not (ambiguous_names := find_ambiguous_names(names)):
        return None
    lines = parser.get_array(Field.COLUMN_LINES, np.int64)
    flags = parser.get_array(Field.FLAGS, np.uint8)
    is_declared = (flags != 0) & (flags & Flag.UNUSED == 0)
    term_counts = np.bincount(parser.get_array(Field.ENTRY_COLUMNS, np.int32), minlength=len(flags))
    term_counts += parser.get_array(Field.COSTS) != 0
    is_generated = text.has_comment(_BY_ANY_WRITER)
    for column, name, ambiguity in ambiguous_names:
        line = int(lines[column])
        if parser.error and line != parser.error.line:
            continue
        is_repeated = bool(term_counts[column] > 1)
        if not ambiguity.is_resolved(is_generated, bool(is_declared[column]), is_repeated):
            return parser.make_error(
                f"{quote_text(name)} looks like an expression, but the LP format reads it as a "
                "variable name: write each term as a number and a variable, as in '0.5 x + 2 y'. "
                f"If it is a name, begin the file with the comment '\\ {LITERAL_NAMES_COMMENT}'",
                line,
            )
    return None


def _accept_spaced_names(parser: NativeParser) -> ParsedModel:
    parsed = ParsedModel(parser)
    if word := parser.get_text(Field.UNSPACED_WORD):
        parsed.notes.append(f"{quote_text(word)} is one name, as only a space ends one in Gurobi")
    return parsed


def _has_declared_signed_names(parsed: ParsedModel) -> bool:
    """Return whether names such as a-b are confirmed: all in rows, and one with a bound or type."""
    has_sign = np.array(["-" in name or "+" in name for name in parsed.column_names], bool)
    is_described = parsed.has_flags(sum(Flag))
    if (has_sign & parsed.has_flags(Flag.UNUSED)).any():
        return False
    return bool((has_sign & is_described).any() or not has_sign.any())


# LP variable names that may be hand-typed algebra, such as `x/2` or `(x`. The format has no
# parentheses, division or functions, and allows their characters in names.

_FUNCTION = r"(?i:abs|max|min|sum|sqrt|exp|log|log2|log10|ln|pow|sin|cos|tan|floor|ceil|round|mod)"
_POWERS_AND_FRACTIONS = "²³¹⁰-⁹¼-¾⅐-⅞"
_DASHES = "\u2010-\u2015\u2212"
_CURRENCY_AND_PERCENT = "$€£¥%‰"
# Operators that no solver allows in a name, except Gurobi and SCIP. U+2206 is the delta of ∆x.
_STRONG_OPERATORS = "*^<>=±×÷⁄\u2208-\u22ff\u2a7d\u2a7e\uff01-\uff0f\uff1c-\uff1e"
_INVISIBLE = "\xad\u200b-\u200d\u2060\ufeff"

_SUBSCRIPT = r"(?:\((?:[^()]|\([^()]*+\))*+\)|\[[^\[\]]*+\]|\{[^{}]*+\})"
_LETTER = rf"[^\W\d{_POWERS_AND_FRACTIONS}]"
_OPERAND = re.compile(
    rf"(?P<function>{_FUNCTION}(?=\())|{_LETTER}(?:{_LETTER}|[\d.#@']|{_SUBSCRIPT})*+"
)
# Skips ordinary names in one pass over all of them.
_UNUSUAL_NAME = re.compile(
    rf"^(?!(?!{_FUNCTION}\()[A-Za-z_][\w.#]*+(?:\([^()\n]*+\)|\[[^\[\]\n]*+\])?[\w.#]*+$).+",
    re.MULTILINE | re.ASCII,
)

# These match a name's pattern, in which each operand is `v` and each function is `f`.
_STRONG_SYNTAX = re.compile(
    rf"[{_STRONG_OPERATORS}]|f\(.*v|/[\d.(]|[|!/]$"
    rf"|^(?:[\d(){{}}|/…{_DASHES}¼-¾⅐-⅞]|\.\.|[{_CURRENCY_AND_PERCENT}](?!v))"
)
_WEAK_SYNTAX = re.compile(
    rf"[/,;%·•{_DASHES}{_POWERS_AND_FRACTIONS}{_INVISIBLE}]|^[{_CURRENCY_AND_PERCENT}]|~$"
)
_SUM = re.compile(rf"[v\d)][-+{_DASHES}][v\d(]")


class Ambiguity(Enum):
    """How strongly a name suggests an expression."""

    POSSIBLE = auto()  # by its syntax alone (x/2), or by an operand alone (a/b with a variable a)
    SUM_OF_VARIABLES = auto()  # a-b with variables a and b, which may also name an arc
    PROBABLE = auto()  # by both: x/2 with a variable x

    def is_resolved(self, is_generated: bool, is_declared: bool, is_repeated: bool) -> bool:
        """Return whether the file shows that the name is a variable.

        `is_generated`: a comment identifies the program that wrote the file. `is_declared`: the
        name is in a term, and has a bound or a type. `is_repeated`: it is in several terms.
        """
        if self is Ambiguity.POSSIBLE:
            return is_generated or is_declared
        is_confirmed = is_declared or (self is Ambiguity.SUM_OF_VARIABLES and is_repeated)
        return is_generated and is_confirmed


def find_ambiguous_names(names: str) -> list[tuple[int, str, Ambiguity]]:
    """Return (index, name, ambiguity) for each of the newline-separated `names` that has one."""
    if not (candidates := _UNUSUAL_NAME.findall(names)):
        return []
    indices = {name: index for index, name in enumerate(names.split("\n"))}
    return [
        (indices[name], name, ambiguity)
        for name in candidates
        if (ambiguity := _classify_name(name, indices))
    ]


def _classify_name(name: str, indices: dict[str, int]) -> Ambiguity | None:
    """Return None for an unambiguous `name`. The keys of `indices` are all variable names."""
    is_variable: list[bool] = []

    def replace_operand(match: re.Match[str]) -> str:
        if match["function"]:
            return "f"
        is_variable.append(match[0] not in (name, "_") and match[0] in indices)
        return "v"

    pattern = _OPERAND.sub(replace_operand, name)
    has_only_variables = bool(is_variable) and all(is_variable)
    is_unbalanced = any(pattern.count(left) != pattern.count(right) for left, right in ("()", "{}"))
    if is_unbalanced or _STRONG_SYNTAX.search(pattern):
        return Ambiguity.PROBABLE if has_only_variables else Ambiguity.POSSIBLE
    if has_only_variables and _SUM.search(pattern):
        return Ambiguity.SUM_OF_VARIABLES
    return Ambiguity.POSSIBLE if any(is_variable) and _WEAK_SYNTAX.search(pattern) else None
