"""Writes a model as LP or free MPS, according to the suffix of the path."""

import bz2
import gzip
import io
import lzma
import math
import os
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from fractions import Fraction
from itertools import chain, islice, starmap
from typing import IO

import numpy as np

from epra.arrays import Vector
from epra.errors import InputError
from epra.io.models.model import INFINITE_BOUND, Model, format_note
from epra.io.models.portable import (
    Dialect,
    PortableModel,
    format_number,
    format_values,
    replace_unprintable,
    reserve_name,
)
from epra.io.models.reader import LITERAL_NAMES_COMMENT, classify_lp_section, find_ambiguous_names
from epra.io.source import quote_text
from epra.linear_system import LinearSystem
from epra.storage import PathLike, open_atomic

LINES_PER_WRITE = 4096
MAX_COMMENT_BYTES = 250  # per line: readers split a longer one, and parse the rest as data
# Prefixes of `Model.omitted_parts` that change neither the feasible set nor the objective.
INACTIVE_PARTS = ("N rows other than", "the further sets of", "user cuts")

_COMPRESSORS: dict[str, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),
    ".bz2": lambda file: bz2.BZ2File(file, "wb"),
    ".xz": lambda file: lzma.LZMAFile(file, "wb"),  # noqa: SIM115
}


def is_model_path(path: PathLike) -> bool:
    """Return whether `path` ends in .lp or .mps, optionally followed by .gz, .bz2 or .xz."""
    return _split_suffixes(path)[0] in _FORMATS


def write_model(path: PathLike, model: Model, title: str = "") -> list[str]:
    """Write `model` to `path` atomically, with `title` as a leading comment.

    Return notes on how the file differs from the model, which are also written as comments.
    """
    name = os.fspath(path)
    suffix, compression = _split_suffixes(path)
    if suffix not in _FORMATS:
        raise InputError(f"cannot write {name}: a model's name must end in .lp or .mps")
    require_complete_model(model, path)
    _require_bounds_in_range(model.system, name)
    dialect, format_lines = _FORMATS[suffix]
    portable = PortableModel(model, dialect)
    notes = [*(f"nothing is written for {part}" for part in model.omitted_parts), *portable.notes]
    comments = chain(
        title.splitlines(),
        (f"Note: {note}." for note in notes),
        (f"{new} was {old!r}" for old, new in portable.renamed),
    )
    comment_lines = chain.from_iterable(map(_wrap_comment, comments))
    lines = chain(
        (f"{dialect.comment_prefix} {line}" for line in comment_lines), format_lines(portable)
    )
    with open_atomic(path) as file, _COMPRESSORS.get(compression, nullcontext)(file) as stream:
        while batch := list(islice(lines, LINES_PER_WRITE)):
            stream.write("\n".join([*batch, ""]).encode())
    return [f"in {name}, {note}" for note in notes]


def require_complete_model(model: Model, path: PathLike) -> None:
    """Raise InputError if a file at `path` would lack a constraint or objective term of `model`."""
    missing = [
        *format_note("nonlinear constraints", model.nonlinear_constraints),
        *(part for part in model.omitted_parts if not part.startswith(INACTIVE_PARTS)),
    ]
    if missing:
        raise InputError(
            f"cannot write {os.fspath(path)}: epra reads only the linear part of a model, so the "
            f"file would lack {'; '.join(missing)}. Write the answer to a .csv file instead, and "
            "apply its bounds to the original model"
        )


def _wrap_comment(text: str) -> list[str]:
    text = replace_unprintable(text)
    width = MAX_COMMENT_BYTES if text.isascii() else MAX_COMMENT_BYTES // 4
    return [text] if len(text.encode()) <= MAX_COMMENT_BYTES else textwrap.wrap(text, width)


def _split_suffixes(path: PathLike) -> tuple[str, str]:
    stem, suffix = os.path.splitext(os.fspath(path).lower())
    return (os.path.splitext(stem)[1], suffix) if suffix in _COMPRESSORS else (suffix, "")


def _require_bounds_in_range(system: LinearSystem, name: str) -> None:
    too_large = np.isfinite(system.bounds) & (np.abs(system.bounds) >= INFINITE_BOUND)
    for constraint, sense in np.argwhere(too_large)[:1].tolist():
        raise InputError(
            f"cannot write {name}: {quote_text(system.names[constraint])} has the bound "
            f"{system.bounds[constraint, sense]:g}, but 1e+20 or more is read as infinite"
        )


LINE_WIDTH = 100

_BRACKETS = str.maketrans("[]", "()")
_ACCENT = re.compile("[\u0300-\u036f]")
_FORBIDDEN = re.compile(r"""[^A-Za-z0-9!"#$%&(),.?@_'`{}~]""")  # CPLEX's rule, without ';'
# Prefixes that Gurobi forbids, or that CPLEX parses as an exponent or HiGHS as a number.
_BAD_START = re.compile(r"[0-9.,(){}]|e($|e|[^a-z])|inf|nan|obj(sense?|name)\b", re.IGNORECASE)
# In addition to the section keywords: their first words, and the keywords of other readers.
_RESERVED = {
    *("subject", "such", "lazy", "user", "delayed", "partial"),
    *("free", "s1", "s2", "endata", "ranges"),
}


def _sanitize_lp_name(name: str) -> str:
    name = _ACCENT.sub("", unicodedata.normalize("NFD", name.translate(_BRACKETS)))
    name = _FORBIDDEN.sub("_", name) or "_"
    is_reserved = _BAD_START.match(name) or name.lower() in _RESERVED or classify_lp_section(name)
    return f"_{name}" if is_reserved else name


def _supports_lp_range(lower: Vector, upper: Vector) -> np.ndarray:
    return np.zeros(len(lower), bool)  # HiGHS and Gurobi do not read "1 <= x + y <= 2"


LP = Dialect(_sanitize_lp_name, _supports_lp_range, "\\", supports_maximize=True, requires_row=True)


def _format_lp(model: PortableModel) -> Iterator[str]:
    if find_ambiguous_names("\n".join(model.variable_names)):
        yield f"\\ {LITERAL_NAMES_COMMENT}"
    names = np.array(model.variable_names, object)
    yield "Maximize" if model.maximize else "Minimize"
    yield _format_lp_objective(model, names)
    yield "Subject To"
    yield from _format_lp_constraints(model, names)
    yield from _format_lp_variables(model, names)
    yield "End"


def _format_lp_objective(model: PortableModel, names: np.ndarray) -> str:
    """Return the objective, with at least one term for GLPK.

    Readers number variables by first occurrence, so zero costs are listed if the order needs it.
    """
    costs = model.costs
    listed = np.flatnonzero(costs) if costs.any() else np.arange(1)
    first_uses = np.concatenate([listed, model.A.indices, [len(costs)]])
    if (np.diff(np.maximum.accumulate(first_uses), prepend=-1) > 1).any():
        listed = np.arange(len(costs))
    terms = (format_values(costs[listed], _format_coefficient) + names[listed]).tolist()
    return _format_statement(model.objective_name, terms)


def _format_lp_constraints(model: PortableModel, names: np.ndarray) -> Iterator[str]:
    A = model.A
    coefficients, indptr = format_values(A.data, _format_coefficient), A.indptr.tolist()
    zero_term = [f"0 {names[0]}"]
    for row, (lower, upper) in enumerate(model.row_bounds.tolist()):
        entries = slice(indptr[row], indptr[row + 1])
        terms = (coefficients[entries] + names[A.indices[entries]]).tolist() or zero_term
        sense, rhs = (">=", lower) if upper == np.inf else ("=" if lower == upper else "<=", upper)
        yield _format_statement(model.row_names[row], [*terms, f"{sense} {format_number(rhs)}"])


def _format_lp_variables(model: PortableModel, names: np.ndarray) -> Iterator[str]:
    bounds, integer = model.variable_bounds, model.is_integer
    binary = integer & (bounds == (0, 1)).all(axis=1)
    is_nondefault = ~(binary | (bounds == (0, np.inf)).all(axis=1))
    if is_nondefault.any():
        yield "Bounds"
        yield from map(_format_lp_bound, names[is_nondefault], *bounds[is_nondefault].T.tolist())
    for keyword, members in (("Binary", binary), ("General", integer & ~binary)):
        if members.any():
            yield keyword
            yield _wrap_words(names[members].tolist())


def _format_lp_bound(name: str, lower: float, upper: float) -> str:
    if lower == upper:
        return f" {name} = {format_number(lower)}"
    if upper == np.inf:
        return f" {name} free" if lower == -np.inf else f" {name} >= {format_number(lower)}"
    return f" {format_number(lower)} <= {name} <= {format_number(upper)}"


def _format_coefficient(value: float) -> str:
    sign = "- " if value < 0 else "+ "
    return sign if abs(value) == 1 else f"{sign}{format_number(abs(value))} "


def _format_statement(label: str, words: list[str]) -> str:
    return _wrap_words([f"{label}: {words[0].removeprefix('+ ')}", *words[1:]])


def _wrap_words(words: Sequence[str]) -> str:
    lines = [f" {words[0]}"]
    for word in words[1:]:
        if len(lines[-1]) + len(word) < LINE_WIDTH:
            lines[-1] += f" {word}"
        else:
            lines.append(f"   {word}")
    return "\n".join(lines)


_MARKER = "    MARKER    'MARKER'                 '{}'"
# Section headers with arguments: a reader would parse a column of such a name as the header.
_MPS_HEADERS = {"NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION"}


def _sanitize_mps_name(name: str) -> str:
    """Prefix a `name` that is a keyword, a comment or a sign, which CBC joins to a number."""
    is_reserved = (
        name[0] in "$*" or name in ("MARKER", "'MARKER'", "+", "-") or name.upper() in _MPS_HEADERS
    )
    return f"_{name}" if is_reserved else name


def _supports_mps_range(lower: Vector, upper: Vector) -> np.ndarray:
    return (lower < upper) & (upper < lower + INFINITE_BOUND / 2)


MPS = Dialect(
    _sanitize_mps_name, _supports_mps_range, "*", supports_maximize=False, requires_row=False
)


def _format_mps(model: PortableModel) -> Iterator[str]:
    """Yield the lines of free MPS, with fields in the columns of fixed MPS where they fit."""
    rows = dict(
        zip(model.row_names, starmap(_classify_row, model.row_bounds.tolist()), strict=True)
    )
    # HiGHS confuses the name of a set with an equal name of a row or a column.
    reserved = {model.objective_name, *model.row_names, *model.variable_names}
    rhs_set, range_set, bound_set = (reserve_name(stem, reserved) for stem in ("RHS", "RNG", "BND"))

    yield f"NAME          {replace_unprintable(model.name)}".rstrip()
    yield f"ROWS\n N  {model.objective_name}"
    yield from (f" {sense}  {name}" for name, (sense, _, _) in rows.items())
    yield "COLUMNS"
    yield from _format_mps_columns(model)
    for keyword, set_name, k in (("RHS", rhs_set, 1), ("RANGES", range_set, 2)):
        values = [(name, float(row[k])) for name, row in rows.items() if row[k]]
        if values or keyword == "RHS":
            yield keyword
        yield from (f"    {set_name:8}  {name:8}  {format_number(value)}" for name, value in values)
    variables = zip(model.variable_bounds.tolist(), model.is_integer.tolist(), strict=True)
    bounds = (
        f" {bound_type} {bound_set:8}  {name:8}  {value}".rstrip()
        for name, ((lower, upper), is_integer) in zip(model.variable_names, variables, strict=True)
        for bound_type, value in _iterate_bound_types(lower, upper, is_integer)
    )
    if first := next(bounds, None):
        yield from chain(["BOUNDS", first], bounds)
    yield "ENDATA"


def _classify_row(lower: float, upper: float) -> tuple[str, float, float]:
    """Return the row type, the right-hand side and the range, which is 0 for none."""
    if lower == upper:
        return "E", lower, 0.0
    if upper == np.inf:
        return "G", lower, 0.0
    if lower == -np.inf:
        return "L", upper, 0.0
    # A reader computes the other bound by a sum, whose error is smallest if that bound is larger.
    if abs(lower) <= abs(upper):
        return "G", lower, _compute_range(lower, upper)
    return "L", upper, _compute_range(-upper, -lower)


def _compute_range(rhs: float, bound: float) -> float:
    """Return the smallest range whose decimal sum with `rhs` reaches `bound`."""
    start = Fraction(repr(rhs))
    width = float(Fraction(repr(bound)) - start)
    while float(start + Fraction(repr(width))) < bound:
        width = math.nextafter(width, math.inf)
    return width


def _format_mps_columns(model: PortableModel) -> Iterator[str]:
    A = model.A.tocsc()
    rows = np.array([f"{name:8}  " for name in model.row_names], object)
    values, indptr = format_values(A.data), A.indptr.tolist()
    integer, in_integers = model.is_integer.tolist(), False
    for column, cost in enumerate(model.costs.tolist()):
        if in_integers != integer[column]:
            in_integers = not in_integers
            yield _MARKER.format("INTORG" if in_integers else "INTEND")
        entries = slice(indptr[column], indptr[column + 1])
        pairs = (rows[A.indices[entries]] + values[entries]).tolist()
        if cost or not pairs:
            pairs.insert(0, f"{model.objective_name:8}  {format_number(cost)}")
        head = f"    {model.variable_names[column]:8}  "
        yield head + f"\n{head}".join(pairs)
    if in_integers:
        yield _MARKER.format("INTEND")


def _iterate_bound_types(lower: float, upper: float, is_integer: bool) -> Iterator[tuple[str, str]]:
    if lower == upper:
        yield "FX", format_number(lower)
    elif (lower, upper) == (-np.inf, np.inf):
        yield "FR", ""
    else:
        if lower:
            yield ("MI", "") if lower == -np.inf else ("LO", format_number(lower))
        if upper < np.inf:
            yield "UP", format_number(upper)
        elif is_integer:  # an integer without bounds is read as binary
            yield "PL", ""


_FORMATS = {".lp": (LP, _format_lp), ".mps": (MPS, _format_mps)}
