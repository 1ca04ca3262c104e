"""Reads Matrix Market files: coordinate or array, of every real field and every symmetry."""

import re
from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices
from epra.io.assembly import assemble_csr, check_shape, expand_symmetric
from epra.io.numbers import Entries, find_line_number, read_entries
from epra.io.source import Source, quote_text

_BANNER = r"%+[ \t]*matrix[ \t]?market[ \t]+(?=matrix\b|vector\b|[a-z]+ (?:coordinate|array)\b)"
_BANNER_LINE = rf"(?im)^[ \t]*(?:{_BANNER}|%%matrixmarket)([^\n]*)"
CONTENT_LINE = re.compile(rb"(?m)^[ \t\r\f\v]*[^%\s][^\n]*")  # neither blank nor a comment
INTEGER_FIELDS = ("integer", "unsigned-integer")
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_BANNER_KEYWORDS = {
    "object": ("matrix",),
    "format": ("coordinate", "array"),
    "field": ("real", "double", "pattern", *INTEGER_FIELDS),
    "symmetry": tuple(_MIRROR_SIGNS),
}


@dataclass(frozen=True)
class Header:
    is_dense: bool
    field: str
    mirror_sign: int
    shape: tuple[int, int]
    entry_count: int
    line: int  # the number of the size line
    data_offset: int  # in bytes, of the line after the size line


def is_matrix_market(head: str) -> bool:
    return bool(re.search(_BANNER_LINE, head))


def read_matrix_market(source: Source) -> sp.csr_array:
    source = source.to_ascii_compatible()
    header = _read_header(source)
    index_shape, has_values = None if header.is_dense else header.shape, header.field != "pattern"
    entries = read_entries(source, header.data_offset, index_shape, has_values)
    _check_entries(source, header, entries)
    values = entries.values if has_values else np.ones(entries.count)
    shape, sign, coords = header.shape, header.mirror_sign, (entries.rows, entries.columns)
    if header.is_dense:
        coords = compute_array_coordinates(header, np.arange(entries.count, dtype=np.int32))
    if sign:
        return expand_symmetric(source, sp.coo_array((values, coords), shape=shape), sign)
    return assemble_csr(shape, *coords, values)


def compute_array_coordinates(header: Header, indices: Indices) -> tuple[Indices, Indices]:
    """Return the coordinates of the values at `indices` in an array file, which is column-major.

    A symmetric file stores the lower triangle only.
    """
    m, n = header.shape
    if not header.mirror_sign:
        return indices % max(m, 1), indices // max(m, 1)
    first_rows = np.arange(n) + (header.mirror_sign < 0)
    starts = np.r_[0, np.cumsum(m - first_rows)]
    columns = np.searchsorted(starts, indices, side="right") - 1
    return first_rows[columns] + indices - starts[columns], columns


def _read_header(source: Source) -> Header:
    data = source.data
    banner = re.search(_BANNER_LINE.encode(), data)
    if banner is None:
        raise source.make_error("the %%MatrixMarket banner is damaged", 1)
    words = parse_banner(source, banner[1], find_line_number(data, banner.start()))
    sizes = CONTENT_LINE.search(data, banner.end())
    if sizes is None:
        raise source.make_error("the file ends before the line with the size of the matrix")
    text = sizes[0].decode("utf-8", "replace").partition("%")[0].strip()
    line, end = find_line_number(data, sizes.start()), min(sizes.end() + 1, len(data))
    header = parse_size_line(source, words, text, line, end)
    check_shape(source, header.shape, header.entry_count, line)
    return header


def parse_size_line(
    source: Source, words: list[str], text: str, line: int, data_offset: int
) -> Header:
    """Return the header for the banner's `words` and the size line `text`."""
    layout, field, symmetry = words
    is_dense, sign = layout == "array", _MIRROR_SIGNS[symmetry]
    if not re.fullmatch(rf"(\+?[0-9]{{1,30}}(\s+|$)){{{3 - is_dense}}}", text):
        expected = "rows and columns" if is_dense else "rows, columns and entries"
        cause = f"expected the numbers of {expected}, but found {quote_text(text)}"
        raise source.make_error(cause, line)
    m, n, *declared = map(int, text.split())
    if sign and m != n:
        raise source.make_error(f"a {symmetry} matrix must be square, not {m} x {n}", line)
    entry_count = declared[0] if declared else n * (n + sign) // 2 if sign else m * n
    return Header(is_dense, field, sign, (m, n), entry_count, line, data_offset)


def parse_banner(source: Source, banner: bytes, line: int) -> list[str]:
    """Return the format, the field and the symmetry in `banner`."""
    words = banner.decode("utf-8", "replace").lower().split()
    if words[:1] == ["vector"]:
        raise source.make_error("the file holds a vector, not a matrix", line)
    if "complex" in words:
        raise source.make_error("the matrix is complex: it must be real", line)
    if len(words) != len(_BANNER_KEYWORDS):
        raise source.make_error("the banner must read like 'matrix coordinate real general'", line)
    for word, (role, choices) in zip(words, _BANNER_KEYWORDS.items(), strict=True):
        if word not in choices:
            cause = f"the {role} {quote_text(word)} is not one of {', '.join(choices)}"
            raise source.make_error(cause, line)
    if words[1:3] == ["array", "pattern"]:
        raise source.make_error("an array cannot be a pattern", line)
    return words[1:]


def _check_entries(source: Source, header: Header, entries: Entries) -> None:
    declared = f"the header's count of entries is {header.entry_count:,}"
    if entries.count < header.entry_count:
        last_line = find_line_number(source.data, len(source.data) - 1)
        cause = f"the file is truncated: {declared}, but it ends after {entries.count:,}"
        raise source.make_error(cause, last_line)
    if entries.count > header.entry_count:
        line = _find_entry_line(source, header, header.entry_count)
        raise source.make_error(f"{declared}, but more follow", line)
    if header.field in INTEGER_FIELDS:
        for index in np.flatnonzero(entries.values != np.trunc(entries.values)):
            cause = f"{entries.values[index]} is not an integer, but the field is integer"
            raise source.make_error(cause, _find_entry_line(source, header, int(index)))


def _find_entry_line(source: Source, header: Header, index: int) -> int | None:
    match = next(islice(CONTENT_LINE.finditer(source.data, header.data_offset), index, None), None)
    return find_line_number(source.data, match.start()) if match else None
