"""Detects the layout of a text table: its separator, decimal mark, titles and header."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from epra.io.numbers import is_amount
from epra.io.source import Source, enumerate_lines

WHITESPACE = " "  # as a separator: any run of spaces and tabs
SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)  # by priority: rarest inside a field first
SAMPLE_ROWS = 60  # enough to outnumber the title rows
SAMPLE_CHARACTERS = 1 << 18  # limits the sample of a wide table
MIN_SAMPLE_ROWS = 8
SAMPLE_FIELDS = 100  # per row

Row = tuple[int, list[str]]  # a line number and the fields

_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?[ ;,]*(\n|$)', re.IGNORECASE)  # Excel's first line
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_MISSING = {"na", "n/a", "#n/a", "null", "none", "?"}
_MALFORMED_NUMBER = re.compile(r"[-+.,0-9 ]+|\(?[-+]?[0-9.][-+0-9.e]*[ij]\)?")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


@dataclass(frozen=True)
class Layout:
    separator: str  # one of SEPARATORS, or what a "sep=" line names
    width: int  # fields in a row of data
    header: list[str] | None  # `width` names; the one over a column of row labels may be ""
    first_line: int  # where the data begins, from 1
    is_header_short: bool = False  # the file has no cell for header[0]

    @property
    def default_decimal(self) -> str:
        return "," if self.separator == ";" else "."


def detect_layout(
    source: Source, text: str, *, header: bool | None = None, separator: str | None = None
) -> Layout:
    """Return the layout of `text`, the content of `source`. None arguments are inferred."""
    hint = _SEPARATOR_HINT.match(text)
    separator = hint[1] if hint else separator or _detect_separator(source, text, bool(header))
    sample = _sample_rows(source, text, separator, first_line=2 if hint else 1)
    if not sample:
        raise source.make_error("the file holds no data")
    width = _infer_width(sample)
    sample = _drop_titles(sample, width)
    names = None
    if header or (header is None and _is_header_row(sample[0][1], sample[-1][1])):
        names = _align_header(source, sample[0], width)
        if len(sample) == 1:
            raise source.make_error("no rows of data follow the header", sample[0][0])
    first_line = sample[0 if names is None else 1][0]
    is_header_short = names is not None and len(sample[0][1]) < width
    return Layout(separator, width, names, first_line, is_header_short)


def iterate_data_rows(source: Source, text: str, layout: Layout) -> Iterator[Row]:
    """Yield the line number and the `layout.width` stripped fields of each nonempty data row."""
    for line, fields in _split_rows(source, text, layout.separator, layout.first_line):
        if len(fields) < layout.width or any(fields[layout.width :]):
            cause = f"{len(fields)} fields, but other rows have {layout.width}"
            raise source.make_error(cause, line)
        yield line, fields[: layout.width]


def find_quoted_fields(text: str, start: int, layout: Layout) -> list[bool]:
    """Return whether each field is quoted, in the row at the offset `start`."""
    separator = r"\s" if layout.separator == WHITESPACE else re.escape(layout.separator)
    spaces = r"[ \t]*" if layout.separator == WHITESPACE else " *"
    field = re.compile(rf'{spaces}("(?:[^"]|"")*")?[^{separator}\n]*(?:{separator}|\n|$)')
    is_quoted = [bool(match[1]) for match in islice(field.finditer(text, start), layout.width)]
    return is_quoted + [False] * (layout.width - len(is_quoted))


def detect_decimal(text: str, layout: Layout) -> tuple[str | None, re.Match[str] | None]:
    """Return (mark, None) for the first unambiguous number, or else (None, first ambiguous one)."""
    separator = layout.separator
    start = sum(len(line) + 1 for _, line in islice(enumerate_lines(text), layout.first_line - 1))
    boundary = r"\s" if separator == WHITESPACE else rf"\n{re.escape(separator)}"
    has_commas = text.find('"' if separator == "," else ",", start) >= 0
    if not has_commas and (separator != ";" or text.find(".", start) < 0):
        return ("." if separator == "," else None), None
    number = r"[+-]?[0-9]*[.,][0-9]+(?:[eEdD][+-]?[0-9]+)?"
    if separator == ",":  # a comma outside quotation marks separates two numbers
        number = rf'(?<="){number}(?=")|' + number.replace("[.,]", "[.]")
    field = re.compile(rf'(?<![^{boundary}]) ?"?({number})"? *(?![^{boundary}])')
    ambiguous = None
    for match in field.finditer(text, start):
        mark = "," if "," in match[1] else "."
        if not _THOUSANDS.fullmatch(match[1]) or (separator, mark) == (";", ","):
            return mark, None
        if mark != layout.default_decimal:
            ambiguous = ambiguous or match
    return None, ambiguous


def is_name(field: str) -> bool:
    """Return whether `field` is a name. NA, 1.2.3, 5% and 2+1j count as invalid numbers."""
    is_invalid = not field or field.lower() in _MISSING or _MALFORMED_NUMBER.fullmatch(field)
    return not (is_invalid or is_amount(field))


def _split_rows(source: Source, text: str, separator: str, first_line: int) -> Iterator[Row]:
    lines = islice(enumerate_lines(text), first_line - 1, None)
    for number, line in lines:
        if line.lstrip().startswith(("# ", "%")) and not _is_labeled_row(line, separator):
            continue
        if '"' not in line:
            fields = line.split(None if separator == WHITESPACE else separator)
        elif separator == WHITESPACE:
            fields = [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]
        else:
            try:
                record = _iterate_record_lines(line, lines)
                fields = next(csv.reader(record, delimiter=separator, skipinitialspace=True))
            except (csv.Error, ValueError) as error:
                cause = f"a quotation mark is not closed ({error})"
                raise source.make_error(cause, number) from error
        fields = [field.strip() for field in fields]
        if any(fields):
            yield number, fields


def _iterate_record_lines(line: str, lines: Iterator[tuple[int, str]]) -> Iterator[str]:
    """Yield `line`, and then further `lines` for as long as a quoted field continues."""
    yield line + "\n"
    for _, following in lines:
        yield following + "\n"
    raise ValueError("the file ends inside it")


def _is_labeled_row(line: str, separator: str) -> bool:
    """Return whether a `line` with a comment prefix is a row or a header, such as "% share,x"."""
    return separator != WHITESPACE and bool(re.search(re.escape(separator) + r"(\S|$)", line))


def _sample_rows(source: Source, text: str, separator: str, first_line: int = 1) -> list[Row]:
    sample, size = [], 0
    for row in islice(_split_rows(source, text, separator, first_line), SAMPLE_ROWS):
        sample.append(row)
        size += sum(map(len, row[1])) + len(row[1])
        if size > SAMPLE_CHARACTERS and len(sample) >= MIN_SAMPLE_ROWS:
            break
    return sample


def _detect_separator(source: Source, text: str, has_header: bool) -> str:
    """Return the separator that has the highest score, its fraction of numeric fields."""
    scores, is_ragged = {}, {}
    for separator in SEPARATORS:
        if separator != WHITESPACE and separator not in text:
            continue
        try:
            sample = _sample_rows(source, text, separator)
        except ValueError:  # quotation marks that pair up only under another separator
            continue
        is_ragged[separator] = len({len(row) for _, row in sample}) > 1
        if sample and _infer_width(sample) > 1:
            rows = (row[:SAMPLE_FIELDS] for _, row in sample[-MIN_SAMPLE_ROWS:])
            fields = [field for row in rows for field in row if field]
            scores[separator] = sum(map(is_amount, fields)) / max(len(fields), 1)
    if is_ragged.get("\t") and not is_ragged.get(WHITESPACE) and scores.get(WHITESPACE) == 1:
        return WHITESPACE  # tabs and spaces are mixed
    preferred = [separator for separator in scores if separator not in (",", WHITESPACE)]
    if (
        has_header
        and preferred
        and is_ragged[preferred[0]]
        and scores.get(",")
        and not is_ragged[","]
    ):
        return ","  # only commas give rows of equal width
    if preferred and scores[preferred[0]] > 0:
        return preferred[0]
    if scores.get(",", 0) > 0 and scores.get(WHITESPACE, 0) < 1:
        return ","
    return max(scores, key=scores.__getitem__, default=",")


def _infer_width(sample: list[Row]) -> int:
    """Return the most common width of the numeric rows, without trailing empty columns."""
    rows = [fields for _, fields in sample if not _is_text_row(fields)]
    rows = rows or [fields for _, fields in reversed(sample)]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    return min(width, max(_get_nonempty_width(fields) for _, fields in sample))


def _get_nonempty_width(fields: list[str]) -> int:
    return next(end for end in range(len(fields), 0, -1) if fields[end - 1])


def _is_text_row(fields: list[str]) -> bool:
    """Return whether `fields` has no number, or starts with a word and has mostly words."""
    nonempty = [field for field in fields[:SAMPLE_FIELDS] if field]
    number_count = sum(map(is_amount, nonempty))
    return not number_count or (not is_amount(nonempty[0]) and len(nonempty) > 2 * number_count)


def _has_only_names(fields: list[str]) -> bool:
    """Return whether all nonempty `fields` are names. Some may be NA, the symbol of sodium."""
    nonempty = [field for field in fields if field]
    is_plausible = all(is_name(field) or field.lower() in _MISSING for field in nonempty)
    return is_plausible and any(map(is_name, nonempty))


def _is_header_row(fields: list[str], data: list[str]) -> bool:
    """Return whether `fields` has only names, or mostly names above the numbers of `data`."""
    pairs = zip(fields[:SAMPLE_FIELDS], data, strict=False)
    name_count = sum(is_name(above) and is_amount(below) for above, below in pairs)
    return _has_only_names(fields) or (name_count > 1 and _is_text_row(fields))


def _drop_titles(sample: list[Row], width: int) -> list[Row]:
    """Return `sample` from the header on, or from the first data row if there is no header."""
    for start, (_, fields) in enumerate(sample[:-1]):
        below = sample[start + 1][1]
        is_header = _is_header_row(fields, sample[-1][1])
        is_short_header = is_header and len(fields) == width - 1 > 1
        has_full_width = is_short_header or _get_nonempty_width(fields) == width
        is_next_header = _has_only_names(below) and _get_nonempty_width(below) >= width - 1
        has_numbers = not all(_has_only_names(row) for _, row in sample[start + 1 :])
        if has_full_width and not (is_header and is_next_header and has_numbers):
            return sample[start:]
        if not has_full_width and not _is_title(fields, sample[-1][1], width):
            return sample[start:]
    return sample[-1:]


def _is_title(fields: list[str], data: list[str], width: int) -> bool:
    """Return whether `fields`, which do not fill `width`, are a title and not a damaged row."""
    starts_with_word = _has_only_names([next(filter(None, fields))])
    has_gap = len(fields) == width and sum(map(bool, fields)) > 1
    rest = [field for field in fields[1:] if field]
    is_labeled_row = _has_only_names(data[:1]) and bool(rest) and all(map(is_amount, rest))
    return starts_with_word and not (has_gap or is_labeled_row)


def _align_header(source: Source, row: Row, width: int) -> list[str]:
    line, names = row
    if len(names) == width - 1:  # R names no column of row labels
        return ["", *names]
    if len(names) < width or any(names[width:]):
        cause = f"the header has {len(names)} names, but rows have {width} fields"
        raise source.make_error(cause, line)
    return names[:width]
