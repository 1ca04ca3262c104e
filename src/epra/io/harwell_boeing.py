"""Reads assembled Harwell-Boeing and Rutherford-Boeing files. Right-hand sides are skipped."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import scipy.sparse as sp

from epra.arrays import Vector
from epra.io.assembly import assemble_csc, check_shape, expand_symmetric
from epra.io.numbers import parse_tokens
from epra.io.source import Source, quote_text

Lines = Iterator[tuple[int, str]]

_TYPE = re.compile(r" *([rcpiq][suhzr][ae])((?:\s+[0-9]{1,30}){3,4})\s*", re.IGNORECASE)
_FORMAT = re.compile(
    r"\((?:(?P<scale>[-+]?\d{1,3})p,?)?(?P<repeat>[1-9]\d{0,5})?\(?(?:(?P<inner>[-+]?\d{1,3})p,?)?"
    r"(?P<kind>e[sn]?|[idfg])(?P<width>[1-9]\d{0,3})(?:\.(?P<decimals>\d{1,3})(?:e\d)?)?\)?\)"
)
_BARE_EXPONENT = re.compile(r"(?<=[0-9.])(?=[-+][0-9]+$)")  # Fortran writes 1e-100 as 1.0-100
_BLANK_SIGN = re.compile("[dDeE] ")  # and old compilers write 1e+03 as 1.0E 03
_MIRROR_SIGNS = {"u": 0, "r": 0, "s": 1, "h": 1, "z": -1}
HEADER_LINES = 12  # the type is on the third line, unless a title or blank lines come first


@dataclass(frozen=True)
class _FortranFormat:
    """A Fortran format, such as (1P,4D20.12)."""

    per_line: int
    width: int
    decimals: int
    scale: int
    is_real: bool


def is_harwell_boeing(head: str) -> bool:
    lines = [line for line in head.split("\n") if line.strip()][:HEADER_LINES]
    pairs = zip(lines[1:], [*lines[2:], "("], strict=False)
    return any(_TYPE.fullmatch(line) and below.lstrip().startswith("(") for line, below in pairs)


def read_harwell_boeing(source: Source) -> sp.sparray:
    lines = source.iterate_lines()
    matrix_type, (m, n), nnz, line = _read_type(source, lines)
    formats = _read_formats(source, lines, 2 if matrix_type[0] == "p" else 3)
    first = _read_line(source, lines, "column pointers")
    if not first[1].lstrip()[0].isalpha():  # else it describes the right-hand sides
        lines = chain([first], lines)
    indptr = _read_indices(source, lines, formats[0], n + 1, nnz + 1, "column pointer")
    if indptr[-1] != nnz:
        cause = f"the header declares {nnz:,} entries, but the pointers count {indptr[-1]:,}"
        raise source.make_error(cause, line)
    rows = _read_indices(source, lines, formats[1], nnz, m, "row number")
    values = np.ones(nnz)
    if matrix_type[0] != "p":
        values, _ = _read_section(source, lines, formats[2], nnz, "value")
    matrix = assemble_csc(source, (m, n), indptr, rows, values)
    sign = _MIRROR_SIGNS[matrix_type[1]]
    return expand_symmetric(source, matrix.tocoo(), sign) if sign else matrix


def _read_type(source: Source, lines: Lines) -> tuple[str, tuple[int, int], int, int]:
    """Return the three-letter matrix type, the shape, the entry count and their line number."""
    match = None
    while not match:
        line, text = _read_line(source, lines, "header")
        match = _TYPE.fullmatch(text)
    matrix_type, (m, n, entry_count, *_) = match[1].lower(), map(int, match[2].split())
    if matrix_type[0] == "c":
        raise source.make_error("the matrix is complex: it must be real", line)
    if matrix_type[2] == "e":
        raise source.make_error("the matrix is elemental: assemble it first", line)
    if matrix_type[0] == "q":
        raise source.make_error("the file holds a pattern whose values are in another file", line)
    if _MIRROR_SIGNS[matrix_type[1]] and m != n:
        raise source.make_error(f"a matrix of type {match[1]} must be square, not {m} x {n}", line)
    check_shape(source, (m, n), entry_count, line)
    return matrix_type, (m, n), entry_count, line


def _read_formats(source: Source, lines: Lines, count: int) -> list[_FortranFormat]:
    line, text = _read_line(source, lines, "header")
    rest, formats = "".join(text.lower().split()), []
    for _ in range(count):
        if not (match := _FORMAT.match(rest)):
            cause = f"expected {count} Fortran formats such as (16I5), not {quote_text(text, 72)}"
            raise source.make_error(cause, line)
        scale = int(match["scale"] or match["inner"] or 0)
        sizes = int(match["repeat"] or 1), int(match["width"]), int(match["decimals"] or 0)
        formats.append(_FortranFormat(*sizes, scale, is_real=match["kind"] != "i"))
        rest = rest[match.end() :]
    return formats


def _read_indices(
    source: Source, lines: Lines, fortran: _FortranFormat, count: int, limit: int, label: str
) -> np.ndarray:
    """Read `count` integers from 1 to `limit`, and return them as zero-based indices."""
    numbers, line_numbers = _read_section(source, lines, fortran, count, label)
    for index in np.flatnonzero((numbers < 1) | (numbers > limit) | (numbers % 1 != 0)):
        cause = f"the {label} {numbers[index]:.15g} is not an integer from 1 to {limit}"
        raise source.make_error(cause, line_numbers[index // fortran.per_line])
    return numbers.astype(np.int64) - 1


def _read_section(
    source: Source, lines: Lines, fortran: _FortranFormat, count: int, label: str
) -> tuple[Vector, list[int]]:
    """Return the next `count` values, and the numbers of the lines that hold them."""
    tokens, line_numbers = list[str](), list[int]()
    while len(tokens) < count:
        line, text = _read_line(source, lines, label + "s")
        line_numbers.append(line)
        try:
            fields = _split_fields(text, fortran, min(fortran.per_line, count - len(tokens)), label)
            tokens += [_normalize_real(f, fortran) for f in fields] if fortran.is_real else fields
        except ValueError as error:
            raise source.make_error(str(error), line) from None
    return parse_tokens(source, tokens, lambda k: line_numbers[k // fortran.per_line]), line_numbers


def _split_fields(text: str, fortran: _FortranFormat, count: int, label: str) -> list[str]:
    """Split `text` at spaces if that gives `count` fields, as some writers ignore their widths."""
    words = text.split()
    if len(words) == count and not _BLANK_SIGN.search(text):
        return words
    if len(text) != count * fortran.width:
        raise ValueError(f"expected {count} {label}s, {fortran.width} characters each")
    starts = range(0, len(text), fortran.width)
    return [text[start : start + fortran.width].replace(" ", "") for start in starts]


def _normalize_real(field: str, fortran: _FortranFormat) -> str:
    """Return the Fortran real `field` in a syntax that `parse_number` accepts."""
    if "." not in field and fortran.decimals and re.fullmatch("[-+]?0*[1-9][0-9]*", field):
        raise ValueError(
            f"{quote_text(field)} has no decimal point, so Fortran would imply "
            f"{fortran.decimals} decimals where other readers see none; write the point"
        )
    if "E" in field or "e" in field or "D" in field or "d" in field:
        return field
    normalized, has_exponent = _BARE_EXPONENT.subn("e", field)
    is_scaled = fortran.scale and field and not has_exponent
    return f"{field}e{-fortran.scale}" if is_scaled else normalized


def _read_line(source: Source, lines: Lines, label: str) -> tuple[int, str]:
    for line in lines:
        return line
    last_line = source.decode_text().rstrip().count("\n") + 1
    raise source.make_error(f"the file is truncated: it ends within the {label}", last_line)
