"""Parses numbers: 2.5, +2.5, .5, Fortran's 1.5D+03, or 2,5 with a decimal comma.

An amount is a number as a spreadsheet displays it: $1,200, 12.5%, 1.200,50 € or (300).
In bulk, a kernel parses the lines in standard syntax and leaves the others to `parse_number`,
so the kernel never changes a result or an error.
"""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise

import numpy as np

from epra.arrays import Indices, Vector
from epra.io.source import Source, map_in_threads, quote_text
from epra.native import Doubles, Int32s, Int64s, Pointer, kernel
from epra.validation import LONG_NUMBER_PATTERN, is_exact_mode, require_unrounded_text

_NUMBER = re.compile(r"[+-]?([0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?")
_INFINITY = re.compile(r"[+-]?(inf|infinity|∞)")
_NOT_A_NUMBER = re.compile(r"[+-]?nan")
_NORMALIZATION = {
    ".": str.maketrans({"d": "e", "−": "-"}),
    ",": str.maketrans({"d": "e", "−": "-", ",": ".", ".": ","}),
}
_FULL_WIDTH_TO_ASCII = str.maketrans(
    "−–－＋．，％＄（）０１２３４５６７８９", "---+.,%$()0123456789"
)
_UNIT = re.compile(
    r"%|[A-Z]{0,2}\$|[¢£¤¥฿₠-⃀￡￥円元]|zł|Kč|Ft|(?:kr|Rs|Fr)\.?"
    r"|USD|EUR|GBP|JPY|CHF|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|KRW|RUB|TRY"
)
_DIGITS = re.compile(r"[.,]?[0-9](?:[0-9.,'’\s]*[0-9])?(?:[eE][+-]?[0-9]+)?")
_LETTER = re.compile("[a-df-z]", re.IGNORECASE)  # rejects most words early
_SIGNS = {"#": "", "+#": "", "-#": "-", "#-": "-", "(#)": "-"}  # "#" stands for the digits
_GROUPED = {  # groups of three digits, or the Indian groups of two before the last three
    decimal: re.compile(
        rf"[1-9][0-9]{{0,2}}([{group}'’\s])(?:(?:[0-9]{{3}}\1)*|(?:[0-9]{{2}}\1)*)[0-9]{{3}}"
        rf"(?=$|[{decimal}][0-9]+$)"
    )
    for decimal, group in (".,", ",.")
}


def parse_number(token: str, decimal: str = ".", *, allow_infinite: bool = False) -> float:
    """Return the value of `token`, or raise a ValueError whose text suits `Source.make_error`.

    nan and nonzero values that round to 0 are rejected, and infinities unless `allow_infinite`.
    """
    normalized = _normalize_token(token, decimal)
    if match := _NUMBER.fullmatch(normalized):
        value = float(normalized)
        if value == 0 and match[1].strip("0."):
            raise ValueError(f"{quote_text(token)} is too small for double precision")
        if math.isinf(value) and not allow_infinite:
            raise ValueError(f"{quote_text(token)} is too large for double precision")
        require_unrounded_text(normalized, value)
        return value
    if allow_infinite and _INFINITY.fullmatch(normalized):
        return -math.inf if normalized[0] == "-" else math.inf
    cause = _describe_invalid_number(token, decimal)
    if cause.endswith("is not a number") and is_amount(token):
        cause += "; write it with no unit or brackets, and any minus sign in front"
    raise ValueError(cause)


def is_number(token: str, decimal: str = ".") -> bool:
    """Return whether `token` has the syntax of a number, including inf and nan."""
    normalized = _normalize_token(token, decimal)
    return any(pattern.fullmatch(normalized) for pattern in (_NUMBER, _INFINITY, _NOT_A_NUMBER))


def parse_amount(token: str, decimal: str) -> tuple[float, str]:
    """Return the value and the unit of `token`: 12% gives (0.12, "%"). Raises as `parse_number`."""
    text, unit = token.translate(_FULL_WIDTH_TO_ASCII), ""
    if match := _UNIT.search(text):
        text, unit = text.replace(match[0], "", 1), match[0]
        if text.strip() == "-":  # zero in the accounting format
            return 0.0, unit
    if match := _DIGITS.search(text):
        digits, affixes = match[0], "".join(text.replace(match[0], "#", 1).split())
        is_rate = unit == "%" and (is_number(digits) or is_number(digits, ","))  # as in 1.125%
        if not is_rate and (grouped := _GROUPED[decimal].match(digits)):
            digits = digits.replace(grouped[1], "")
        if affixes in _SIGNS and is_number(digits, decimal):
            value = parse_number(_SIGNS[affixes] + digits, decimal)
            return float(Decimal(repr(value)).scaleb(-2)) if unit == "%" else value, unit
    raise ValueError(_describe_invalid_number(token, decimal))


def is_amount(token: str) -> bool:
    """Return whether `token` is a number or an amount, with either decimal mark."""
    if is_number(token) or is_number(token, ","):
        return True
    if _LETTER.search(_UNIT.sub("", token, count=1)):
        return False
    for decimal in ".,":
        with suppress(ValueError):
            parse_amount(token, decimal)
            return True
    return False


def _normalize_token(token: str, decimal: str) -> str:
    return token.strip().lower().translate(_NORMALIZATION[decimal])


def _describe_invalid_number(token: str, decimal: str) -> str:
    if not token.strip():
        return "a number is missing"
    if is_number(token, decimal):
        return f"{quote_text(token)} is not a finite number"
    if decimal == "." and is_number(token, ","):
        return f"{quote_text(token)} has a comma, where numbers take a decimal point"
    if decimal == "," and is_number(token, "."):
        return f"{quote_text(token)} has a point, where numbers take a decimal comma"
    if is_number(re.sub("[.,' \u202f]", "", token)):
        return f"{quote_text(token)} is not a number; write it with no thousands separators"
    if token.strip("() ")[-1:] in ("i", "j") and re.search("[0-9]", token):
        return f"{quote_text(token)} is not a real number"
    return f"{quote_text(token)} is not a number"


_LONG_LINE = re.compile(rf"^.*?{LONG_NUMBER_PATTERN}.*".encode(), re.MULTILINE)
CHUNK_BYTES = 1 << 22  # per task: small enough for a prompt response to Ctrl-C


@kernel
def _count_newlines(text: Pointer, start: int, stop: int) -> int: ...


@kernel
def _read_entries(
    text: Pointer,
    start: int,
    stop: int,
    m: int,
    n: int,
    rows: Int32s | None,
    columns: Int32s | None,
    values: Doubles | None,
    next: Int64s,
    capacity: int,
) -> int: ...


@dataclass(frozen=True)
class Entries:
    """Zero-based coordinates and values. An array is empty if the lines lack that field."""

    rows: Indices
    columns: Indices
    values: Vector
    count: int


def read_entries(
    source: Source, start: int, shape: tuple[int, int] | None, has_values: bool
) -> Entries:
    """Parse "row column value" lines from the offset `start` on, skipping blanks and % comments.

    Lines have no indices if `shape` is None, and no value unless `has_values`. The arrays are
    sized from the text, never from the counts in a header.
    """
    data = source.data
    chunks = list(pairwise(_split_at_newlines(data, start)))
    line_counts = map_in_threads(lambda chunk: _count_newlines(data, *chunk), chunks)
    line_counts[-1] += not data.endswith(b"\n")
    # An entry takes at least two bytes per field, which bounds the capacity for blank lines.
    min_line_bytes = 4 * (shape is not None) + 2 * has_values
    capacities = np.minimum(line_counts, (np.diff(chunks).ravel() + 1) // min_line_bytes)
    offsets = [0, *np.cumsum(capacities).tolist()]
    rows, columns = (np.empty(offsets[-1], np.int32) if shape else None for _ in range(2))
    outputs = (rows, columns, np.empty(offsets[-1]) if has_values else None)
    arrays: list[np.ndarray] = [array for array in outputs if array is not None]
    m, n = shape or (0, 0)

    def parse_line(begin: int, end: int) -> list[float]:
        try:
            return _parse_entry(data[begin:end], shape, has_values)
        except ValueError as error:
            raise source.make_error(str(error), find_line_number(data, begin)) from None

    def parse_chunk(k: int) -> int:
        """Store the entries of `chunks[k]` from `offsets[k]` on, and return their end index."""
        (begin, stop), end_index = chunks[k], np.array([offsets[k]], np.int64)
        arguments = (stop, m, n, *outputs, end_index, offsets[k + 1])
        while (begin := _read_entries(data, begin, *arguments)) < stop:
            end = data.find(b"\n", begin, stop) + 1 or stop
            entry = parse_line(begin, end)
            for array, number in zip(arrays, entry, strict=False):
                array[end_index[0]] = number
            end_index += bool(entry)
            begin = end
        return int(end_index[0])

    ends, count = map_in_threads(parse_chunk, range(len(chunks))), 0
    if is_exact_mode():  # the kernel rounds silently, so long numbers are parsed again
        for line in _LONG_LINE.finditer(data, start):
            parse_line(*line.span())
    for first, end in zip(offsets, ends, strict=False):  # close the gaps left by skipped lines
        for array in arrays if first != count else ():
            array[count : count + end - first] = array[first:end]
        count += end - first
    parts: list[np.ndarray] = [np.empty(0) if part is None else part[:count] for part in outputs]
    return Entries(parts[0], parts[1], parts[2], count)


def parse_tokens(
    source: Source, tokens: Sequence[str], get_line_number: Callable[[int], int], decimal: str = "."
) -> Vector:
    """Return the values of `tokens`. `get_line_number` maps a token's index to its line."""
    text = "\n".join(tokens)
    if decimal == ",":
        text = text.translate(str.maketrans(",.", ".,"))
    data, values, count = text.encode(), np.empty(len(tokens)), np.zeros(1, np.int64)
    if _count_newlines(data, 0, len(data)) < len(tokens):
        _read_entries(data, 0, len(data), 0, 0, None, None, values, count, len(tokens))
    if count[0] < len(tokens) or is_exact_mode():
        for index, token in enumerate(tokens):
            try:
                values[index] = parse_number(token, decimal)
            except ValueError as error:
                raise source.make_error(str(error), get_line_number(index)) from None
    return values


def find_line_number(data: bytes, offset: int) -> int:
    return int(_count_newlines(data, 0, offset)) + 1


def _parse_entry(line: bytes, shape: tuple[int, int] | None, has_value: bool) -> list[float]:
    """Return the zero-based indices and the value in `line`, or [] if it is blank or a comment."""
    text = line.decode("utf-8", "replace").partition("%")[0].rstrip("\x1a")
    tokens = text.split(maxsplit=3)
    expected = ["a row", "a column"] * (shape is not None) + ["a value"] * has_value
    if tokens and len(tokens) != len(expected):
        raise ValueError(f"expected {', '.join(expected)}, but found {quote_text(text.strip())}")
    numbers = [parse_number(token) for token in tokens]
    for axis, (index, limit) in enumerate(zip(numbers, shape or (), strict=False)):
        if not (index.is_integer() and 1 <= index <= limit):
            name = ("row", "column")[axis]
            raise ValueError(f"{name} {index:.15g} is not an integer from 1 to {limit}")
        numbers[axis] -= 1
    return numbers


def _split_at_newlines(data: bytes, start: int) -> list[int]:
    """Return offsets that split `data[start:]` at line ends, into chunks of about CHUNK_BYTES."""
    offsets = [start]
    while (offset := data.find(b"\n", offsets[-1] + CHUNK_BYTES) + 1) and offset < len(data):
        offsets.append(offset)
    return [*offsets, len(data)]
