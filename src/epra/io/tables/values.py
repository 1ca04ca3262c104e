"""Parses numbers, dates and times in a column of text.

A measurement that is read as a factor gives each row its own level, and so separates every row.
Text that resembles a measurement is therefore parsed as one or rejected, in every kind of table.
"""

import re
import shlex
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property, partial

import numpy as np

from epra.arrays import Indices
from epra.errors import InputError
from epra.io.numbers import is_amount, is_number, parse_amount, parse_number
from epra.io.tables.protocol import CATEGORIES_HINT, Columns

# How R, Stata, SAS, pandas, Excel and databases spell a missing value.
MISSING_TOKEN = re.compile(r"|na|n/a|#n/a|<na>|[+-]?nan|null|none|\\n|\.[a-z]?", re.IGNORECASE)
BOOLEAN_VALUES = {"true": 1.0, "false": 0.0}

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_DAY, _YEAR, _SEPARATOR = r"\d\d?(?:st|nd|rd|th)?", r"(?:[12]\d\d\d)", r"(?:[-/.]|[.,]? )"
_DATES = (
    rf"{_YEAR}[-/.]\d\d?[-/.]\d\d?",
    rf"\d\d?[-/.] ?\d\d?[-/.] ?(?:{_YEAR}|\d\d)",
    rf"\d\d?/\d\d?/\d\d?|{_YEAR}[-/](?:0[1-9]|1[0-2])|(?:0?[1-9]|1[0-2])/{_YEAR}",
    rf"(?:(?:{_DAY}|{_YEAR}){_SEPARATOR}?)?{_MONTH}(?:{_SEPARATOR}?(?:{_YEAR}|{_DAY})){{1,2}}",
    rf"(?:{_DAY}|{_YEAR}){_SEPARATOR}{_MONTH}",
)
_TIME = r"""(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?
    (?:\ ?(?P<half>[ap])\.?m\.?)?(?:\ ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?))?"""
_DATETIME = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?(?P<date>(?-x:{'|'.join(_DATES)}))?"
    rf"(?:(?(date)(?:t|,?\ +)){_TIME})?",
    re.IGNORECASE | re.VERBOSE,
)
# 12 kg, 3.5M, <0.01, 3+, 1/2, 2021Q1, 5. März 2021: each may be a measurement or a label.
_NUMBER_LIKE = re.compile(
    r"(?:\W{0,3}|[A-Z]{3} )\d[\d.,'/ ]*[^\W\d]{0,12}\W{0,3}[^\W\d]{0,3}[23²³]?"
    r"|\d{4}\W?[qmwh]\d\d?|q[1-4]\W?\d{4}|\d\d?\W+[^\W\d][^\d]{2,15}\d{4}|\d+ days?,? [\d:.]+",
    re.IGNORECASE,
)
_DOLLARS = re.compile(r"[-(]?[$£] ?[-(]?[1-9]\d{0,2},\d{3}\)?")  # whose comma is no decimal mark
_DIGIT = re.compile(r"\d")
_ISO_HINT = "write dates as in 2021-03-31"


def format_missing_hint(cell: str) -> str:
    return f"pass --missing {shlex.quote(cell)} if it marks a missing value"


class _CellError(Exception):
    """The arguments are the cell and the cause."""


@dataclass(frozen=True)
class TextColumn:
    """Row i of the column `name` is cells[codes[i]]. `decimal` is None unless it is known.

    Plain numbers with the `default_decimal` separator are unambiguous: 1.250 is then 1.25.
    """

    table: Columns
    name: str
    cells: list[str]
    codes: Indices
    decimal: str | None = None
    default_decimal: str = "."

    @cached_property
    def counts(self) -> Counter[str]:
        """The row count of each cell that is not a missing value."""
        counts = Counter[str]()
        rows = np.bincount(self.codes, minlength=len(self.cells)).tolist()
        for cell, count in zip(self.cells, rows, strict=True):
            if count and not MISSING_TOKEN.fullmatch(cell):
                counts[cell] += count
        return counts

    def has_mostly_values(self) -> bool:
        """Return whether at least half of the rows parse, so that a typo makes no factor."""
        values = list(filter(_is_value, self.counts))
        # A typed table stores integers as text only if they are identifiers.
        if not self.table.is_untyped and all(map(str.isdecimal, values)):
            return False
        return 2 * sum(self.counts[cell] for cell in values) >= self.counts.total()

    def check_labels(self, is_declared: bool = False) -> None:
        """Note labels that may be measurements, and reject them if few of them repeat."""
        values = list(filter(_is_value, self.counts))
        candidates = list(dict.fromkeys([*values, *filter(_NUMBER_LIKE.fullmatch, self.counts)]))
        is_majority = 2 * sum(self.counts[cell] for cell in candidates) > self.counts.total()
        has_repeats = 2 * len(self.counts) <= self.counts.total() + 1
        example = candidates[0] if candidates else ""
        if is_majority and not (has_repeats or is_declared):
            advice = f"store plain numbers, or write C({self.name}) for categories"
            cause = f"{example!r} is text, and most rows have a value of their own; {advice}"
            raise self._make_error(example, cause)
        if (is_majority or len(values) > 1) and not (has_repeats and is_declared):
            self.table.notes.append(f"{self.name} was read as categories, such as {example!r}")

    def parse_values(self, allow_infinite: bool = False) -> np.ndarray:
        """Return a double, a datetime64 or a timedelta64 for each row."""
        cells = list(self.counts)
        try:
            if 2 * sum(bool(_match_time(cell)) for cell in cells) > len(cells):
                values = _parse_times(cells)
            else:
                values = self._parse_numbers(cells, allow_infinite)
        except _CellError as error:
            cell, cause = error.args
            if not any(map(_is_value, cells)):
                cause += f"; {CATEGORIES_HINT}"
            elif self.table.is_untyped and (cell.startswith("#") or not _DIGIT.search(cell)):
                cause += f"; {format_missing_hint(cell)}"
            else:
                cause += f"; categories belong among the fixed effects, or in C({self.name})"
            raise self._make_error(cell, cause) from None
        indices = {cell: index for index, cell in enumerate(cells)}
        values = np.append(values, np.array(None, values.dtype))  # NaN or NaT, at the index -1
        return values[[indices.get(cell, -1) for cell in self.cells]][self.codes]

    def _parse_numbers(self, cells: list[str], allow_infinite: bool) -> np.ndarray:
        separators = self.decimal or self._list_decimal_separators(cells)
        parsers = [partial(_parse_amount, allow_infinite, decimal) for decimal in separators]
        is_text_file = self.table.is_untyped
        advice = "say which is decimal with --decimal" if is_text_file else "store plain numbers"
        ambiguity = f"may have a decimal mark or a thousands separator; {advice}"
        amounts = _parse_unambiguously(cells, parsers, ambiguity)
        units = {unit: cell for cell, (value, unit) in zip(cells, amounts, strict=True) if value}
        if "%" not in units:  # a bare number among prices is a price, but 12 may be 12% or 1200%
            units.pop("", None)
        if len(units) > 1:
            first, second, *_ = units.values()
            raise _CellError(second, f"{second!r} has another unit than {first!r}")
        for cell, (value, _) in zip(cells, amounts, strict=True):
            is_plain = cell.lower() in BOOLEAN_VALUES or any(is_number(cell, k) for k in separators)
            if not (is_text_file and is_plain):
                note = f"{self.name} was read as numbers: {cell!r} as {value:.15g}"
                self.table.notes.append(note)
                break
        return np.array([value for value, _ in amounts], float)

    def _list_decimal_separators(self, cells: list[str]) -> str:
        if all(is_number(cell, self.default_decimal) for cell in cells):
            return self.default_decimal
        return "." if any(map(_DOLLARS.fullmatch, cells)) else ".,"

    def _make_error(self, cell: str, cause: str) -> InputError:
        row = int(np.argmax(np.array([one == cell for one in self.cells])[self.codes]))
        return InputError(f"{self.table.format_location(row)}: in {self.name!r}, {cause}")


def _is_value(cell: str) -> bool:
    if not _DIGIT.search(cell):
        return cell.lower() in BOOLEAN_VALUES or is_number(cell)
    return is_amount(cell) or bool(_match_time(cell))


def _match_time(cell: str) -> re.Match[str] | None:
    match = _DATETIME.fullmatch(cell.lower())
    return match if match and (match["date"] or match["hours"]) else None


def _parse_unambiguously[T](
    cells: list[str], parsers: Sequence[Callable[[str], T]], ambiguity: str
) -> list[T]:
    """Return the values of `cells`, on which all `parsers` that accept every cell must agree."""
    results: list[list[T]] = []
    failures: list[tuple[int, str]] = []
    for parse in parsers:
        values: list[T] = []
        try:
            values.extend(map(parse, cells))
            results.append(values)
        except (ValueError, OverflowError) as error:
            failures.append((len(values), str(error)))
    if not results:
        index, cause = max(failures, key=lambda failure: failure[0])  # the parser that got furthest
        raise _CellError(cells[index], cause)
    for cell, *values in zip(cells, *results, strict=True):
        if len(set(values)) > 1:
            raise _CellError(cell, f"{cell!r} {ambiguity}")
    return results[0]


def _parse_amount(allow_infinite: bool, decimal: str, cell: str) -> tuple[float, str]:
    if cell.lower() in BOOLEAN_VALUES:
        return BOOLEAN_VALUES[cell.lower()], ""
    if is_number(cell, decimal):
        return parse_number(cell, decimal, allow_infinite=allow_infinite), ""
    return parse_amount(cell, decimal)


def _parse_times(cells: list[str]) -> np.ndarray:
    parsers = [partial(_parse_time, day_first=day_first) for day_first in (True, False)]
    ambiguity = f"may have the day or the month first; {_ISO_HINT}"
    times = _parse_unambiguously(cells, parsers, ambiguity)
    for cell, value in zip(cells, times, strict=True):
        if type(value) is not type(times[0]):
            raise _CellError(cell, f"of {cells[0]!r} and {cell!r}, only one has a date")
    return np.array(times, "M8[us]" if isinstance(times[0], datetime) else "m8[us]")


def _parse_time(cell: str, day_first: bool) -> datetime | timedelta:
    """Return a datetime, in UTC if `cell` has a zone, or else the time since midnight."""
    if not (match := _match_time(cell)):
        raise ValueError(f"{cell!r} is not a date or a time")
    hours, minutes = int(match["hours"] or 0), int(match["minutes"] or 0)
    if match["half"]:
        hours = hours % 12 + (12 if match["half"] == "p" else 0)
    seconds = float((match["seconds"] or "0").replace(",", "."))
    time = timedelta(hours=hours, minutes=minutes, seconds=seconds)
    if (zone := (match["zone"] or "z").replace(":", ""))[0] in "+-":
        time -= timedelta(hours=int(zone[:3]), minutes=int(zone[0] + (zone[3:] or "0")))
    return _parse_date(match["date"], day_first, cell) + time if match["date"] else time


def _parse_date(text: str, day_first: bool, cell: str) -> datetime:
    """The day defaults to 1."""
    digits = re.findall(r"\d+", text)
    years = [int(part) for part in digits if len(part) == 4]
    numbers = [int(part) for part in digits if len(part) != 4]
    if len(years) != 1:
        raise ValueError(f"{cell!r} has no year of four digits; {_ISO_HINT}")
    if month_name := re.search("|".join(_MONTHS), text):
        numbers.insert(0, _MONTHS.index(month_name[0]) + 1)
    elif day_first and len(digits[0]) != 4:
        numbers.reverse()
    month, day, *_ = *numbers, 1
    try:
        return datetime(years[0], month, day)
    except ValueError:
        raise ValueError(f"{cell!r} is no day of the calendar, as the others are read") from None
