"""Delimited text as a table. A cell is parsed as a number or a label once its role is known.

pyarrow splits a large text into cells if it is regular, and `iterate_data_rows` splits any other.
"""

import codecs
import csv
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from itertools import islice
from typing import Any

import numpy as np

from epra.arrays import Indices, Mask, Vector
from epra.errors import InputError
from epra.io.delimited import (
    SAMPLE_ROWS,
    WHITESPACE,
    Layout,
    detect_decimal,
    detect_layout,
    find_quoted_fields,
    iterate_data_rows,
)
from epra.io.numbers import is_number
from epra.io.source import Source, enumerate_lines
from epra.io.tables.protocol import Column, Flags, Role, Table, import_arrow
from epra.io.tables.values import BOOLEAN_VALUES, MISSING_TOKEN, TextColumn, format_missing_hint
from epra.validation import is_exact_mode

MIN_ARROW_LENGTH = 1 << 18  # characters: a shorter text is parsed faster than pyarrow is imported
_BATCH_ROWS = 1 << 14  # held as Python strings, which need four times the memory of NumPy's
_NOT_PLAIN = re.compile(r"[^0-9.eE+\n-]|[eE][+-]?[0-9]{3}")  # else float() equals parse_number
_LINE_END = re.compile(r"(\r\r\n|\r\n|\r|\n|\x1a+\Z)")
_MISSING_LABELS = {"NA", "#N/A", "<NA>", "NaN", "nan", "NULL", "\\N"}  # as programs write them
_CODE = re.compile("[A-Z]{2,5}")  # among such labels, NA may be Namibia or North America
_PADDED = re.compile(r"[+-]?0[0-9]|[+-]?[0-9]{16,}$")  # a code that a float would change
_ZERO_FRACTION = re.compile(r"(-?[0-9]+)[.,]0{1,2}")
_LONG = re.compile(r"[+-]?[0-9]{16,}$")  # two such codes may round to one float


class PythonCells:
    def __init__(self, source: Source, text: str, layout: Layout) -> None:
        lines: list[int] = []
        self._batches = []
        rows = iterate_data_rows(source, text, layout)
        while batch := list(islice(rows, _BATCH_ROWS)):
            lines += [line for line, _ in batch]
            self._batches.append(np.array([cells for _, cells in batch], np.dtypes.StringDType()))
        self.lines: Sequence[int] = lines  # where each row begins

    def factorize_column(self, index: int) -> tuple[list[str], Indices]:
        """Return the distinct cells of a column, in order of appearance, and each row's code."""
        indices: dict[str, int] = {}
        codes = [indices.setdefault(cell, len(indices)) for cell in self._get_column(index)]
        return list(indices), np.array(codes, np.intp)

    def take_labels(self, levels: list[str | None], codes: Indices) -> list[str | None]:
        return [levels[code] for code in codes.tolist()]

    def parse_numbers(self, index: int, decimal: str, missing: Sequence[str]) -> Vector | None:
        """Return a column of plain numbers with NaN for `missing`, or None for any other."""
        cells = ["" if cell in missing else cell for cell in self._get_column(index)]
        if is_exact_mode() or decimal != "." or _NOT_PLAIN.search("\n".join(cells)):
            return None
        try:
            return np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            return None

    def _get_column(self, index: int) -> list[str]:
        return [cell for batch in self._batches for cell in batch[:, index].tolist()]


class ArrowCells:
    """The interface of `PythonCells`, for a text with one row per line."""

    def __init__(self, table: Any, layout: Layout) -> None:
        self._arrow, self._compute = import_arrow(), import_arrow("pyarrow.compute")
        self._table = table
        self.lines: Sequence[int] = range(layout.first_line, layout.first_line + len(table))

    def factorize_column(self, index: int) -> tuple[list[str], Indices]:
        encoded = self._get_column(index).dictionary_encode().combine_chunks()
        return encoded.dictionary.to_pylist(), np.asarray(encoded.indices)

    def take_labels(self, levels: list[str | None], codes: Indices) -> Any:
        return self._arrow.array(levels, "string").dictionary_encode().take(codes)

    def parse_numbers(self, index: int, decimal: str, missing: Sequence[str]) -> Vector | None:
        if is_exact_mode():  # only TextColumn detects that a number is rounded
            return None
        compute, cells = self._compute, self._get_column(index)
        is_missing = compute.is_in(cells, self._arrow.array(missing))
        if compute.any(is_missing).as_py():
            cells = compute.if_else(is_missing, None, cells)
        if decimal == ",":
            if compute.any(compute.match_substring(cells, ".")).as_py():
                return None
            cells = compute.replace_substring(cells, ",", ".")
        try:
            numbers = cells.cast("float64")
        except self._arrow.ArrowInvalid:
            return None
        # pyarrow rounds 1e-999 to 0 and 1e999 to infinity, which parse_number rejects.
        extreme = compute.or_(compute.equal(numbers, 0), compute.invert(compute.is_finite(numbers)))
        spellings = cells.filter(extreme).unique().to_pylist()
        return None if _NOT_PLAIN.search("\n".join(spellings)) else numbers.to_numpy()

    def _get_column(self, index: int) -> Any:
        return self._compute.utf8_trim_whitespace(self._table.column(index))


def _read_with_arrow(text: str, layout: Layout) -> ArrowCells | None:
    """Return None if `iterate_data_rows` might split `text` differently."""
    import pyarrow
    import pyarrow.csv

    separator = layout.separator
    if separator == WHITESPACE or not separator.isascii():
        return None
    start = sum(len(line) + 1 for _, line in islice(enumerate_lines(text), layout.first_line - 1))
    end = len(text)
    while text[end - 1] == "\n":
        end -= 1
    escaped = re.escape(separator)
    skipped = re.compile(rf'\n(?:[^\S\n]*[#%]|(?:[^\S\n]|["{escaped}])*$| +")', re.MULTILINE)
    if skipped.search(text, start - 1, end):  # a comment or an empty row
        return None
    if '"' in text:
        spaced_quote = re.compile(f'{escaped} +"').search(text, start)
        if spaced_quote or text.count('"', text.rfind("\n", 0, end)) % 2:
            return None
    names = [str(index) for index in range(layout.width)]
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.py_buffer(text.encode()).slice(len(text[:start].encode())),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.string())),
        )
    except pyarrow.ArrowInvalid:  # PythonCells reports the line, if the text is invalid at all
        return None
    has_one_row_per_line = len(table) == text.count("\n", start, end) + 1
    return ArrowCells(table, layout) if has_one_row_per_line else None


def _detect_exact_codec(source: Source, encoding: str | None) -> str:
    """Return a codec that neither adds a byte-order mark nor changes the byte order."""
    detected = source.detect_encoding()
    if detected in ("utf-16", "utf-32"):
        return detected + ("-le" if source.data.startswith(codecs.BOM_LE) else "-be")
    has_bom = detected.startswith("utf-16") or source.data.startswith(codecs.BOM_UTF8)
    codec = codecs.lookup(detected if has_bom else encoding or detected).name
    return codec.removesuffix("-sig")


def _measure_record(lines: list[str], first: int, separator: str) -> tuple[int, int]:
    """Return the last line and the field count of the record that starts at `lines[first]`."""
    if '"' not in lines[first]:
        return first, lines[first].count(separator) + 1
    # Normalize as `Source.decode_text` does.
    remaining = (lines[k].lstrip("\ufeff").replace("\xa0", " ") for k in range(first, len(lines)))
    reader = csv.reader(remaining, delimiter=separator, skipinitialspace=True)
    count = len(next(reader))
    return first + reader.line_num - 1, count


@dataclass(frozen=True)
class TextOptions:
    encoding: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()  # more spellings of a missing value, for every column
    known_name: str = ""  # a column name, which distinguishes the header from titles and text rows
    sheet: str | None = None  # of a workbook, or the data frame of an R workspace


@dataclass(frozen=True)
class Header:
    line: int
    fields: int  # one less than the rows have if R's column of row names is unnamed
    layout: Layout


class TextTable(Table):
    format = "CSV"
    is_untyped = True

    def __init__(self, source: Source, options: TextOptions, separator: str | None = None) -> None:
        text = source.decode_text(options.encoding)
        self._options = options
        self._header = find_header(source, text, options.known_name, separator)
        self._layout = layout = self._header.layout
        is_large = len(text) >= MIN_ARROW_LENGTH and find_spec("pyarrow")
        arrow_cells = _read_with_arrow(text, layout) if is_large else None
        self._cells = arrow_cells or PythonCells(source, text, layout)
        self._lines = self._cells.lines
        super().__init__(source, list(self._layout.header or ()))
        self._decimal = options.decimal or detect_decimal(text, self._layout)[0]
        if options.encoding is None and (line := source.find_invalid_utf8_line()):
            self.notes.append(
                f"line {line} has a byte that is not UTF-8, unlike the rest of the file, and such "
                "bytes were read as Windows-1252; pass --encoding if the file has another"
            )
        if self._lines:
            self._note_empty_rows(text)

    def format_location(self, row: int) -> str:
        return f"{self.origin}, line {self._lines[row]}"

    def read_column(self, name: str, role: Role) -> Column:
        index = self.names.index(name)
        takes_values = role in (Role.NUMBERS, Role.VARIABLE)
        if takes_values and (numbers := self._parse_numbers(index)) is not None:
            return numbers
        text = self._build_text_column(index)
        if role is Role.NUMBERS or (role is Role.VARIABLE and text.has_mostly_values()):
            return text.parse_values(allow_infinite=role is Role.VARIABLE)  # for a log(0) offset
        is_numeric = all(self._is_number(cell, index) for cell in text.counts)
        if is_numeric and role is not Role.LABELS and not any(map(_LONG.match, text.counts)):
            return text.parse_values()
        if is_numeric:
            text = _merge_integer_spellings(text)
        if role is Role.VARIABLE:
            text.check_labels()
        self._note_spellings(name, set(text.counts), is_numeric)
        has_words = not all(cell == "?" or self._is_number(cell, index) for cell in text.counts)
        if has_words and role is not Role.OUTCOME:
            is_missing = self._mask_missing_labels(index, text)
        else:
            is_missing = _mask_cells(text, set(text.cells) - set(text.counts))
        if "?" in text.counts:
            self._note_label(name, "?")
        levels = [*(cell or None for cell in text.cells), None]
        return self._cells.take_labels(levels, np.where(is_missing, len(text.cells), text.codes))

    def peek_column(self, name: str) -> Column:
        index = self.names.index(name)
        if (numbers := self._parse_numbers(index)) is not None:
            return numbers
        cells, codes = self._factorize_column(index)
        labels = [None if cell in _MISSING_LABELS else cell or None for cell in cells]
        return self._cells.take_labels(labels, codes)

    def encode_with_column(self, name: str, flags: Flags) -> bytes:
        """Append a field to the header and to each row, and leave every other byte unchanged."""
        codec = _detect_exact_codec(self._source, self._options.encoding)
        separator = self._layout.separator
        parts = _LINE_END.split(self._source.data.decode(codec, "surrogateescape"))
        lines, fields = parts[::2], ["" if flag is None else str(int(flag)) for flag in flags]
        if separator in name or '"' in name:
            name = '"' + name.replace('"', '""') + '"'
        for line, field in zip([self._header.line, *self._lines], [name, *fields], strict=True):
            if separator == WHITESPACE:
                lines[line - 1] += separator + (field or "NA")
                continue
            width = self._header.fields if line == self._header.line else self._layout.width
            last, count = _measure_record(lines, line - 1, separator)
            content, *empty = lines[last].rsplit(separator, count - width)  # trailing separators
            lines[last] = separator.join([content, field, *empty])
        parts[::2] = lines
        try:
            return "".join(parts).encode(codec, "surrogateescape")
        except UnicodeEncodeError as error:
            raise InputError(f"the new column's name cannot be written in {codec}") from error

    def to_arrow(self) -> Any:
        columns = [self._convert_to_arrow(index) for index in range(len(self.names))]
        return import_arrow().table(columns, names=self.names)

    def _factorize_column(self, index: int) -> tuple[list[str], Indices]:
        cells, codes = self._cells.factorize_column(index)
        missing = set(self._options.missing)
        return ["" if cell in missing else cell for cell in cells], codes

    def _build_text_column(self, index: int) -> TextColumn:
        cells, codes = self._factorize_column(index)
        if not "".join(cells).isascii():  # é is one label, whether it is one code point or two
            cells = [unicodedata.normalize("NFC", cell) for cell in cells]
        separators = self._get_known_decimal(index), self._layout.default_decimal
        return TextColumn(self, self.names[index], cells, codes, *separators)

    def _get_known_decimal(self, index: int) -> str | None:
        return self._decimal

    def _get_likely_decimal(self, index: int) -> str:
        return self._get_known_decimal(index) or self._layout.default_decimal

    def _is_number(self, cell: str, index: int) -> bool:
        return is_number(cell, self._get_likely_decimal(index)) or cell.lower() in BOOLEAN_VALUES

    def _parse_numbers(self, index: int) -> Vector | None:
        missing = ("", "NA", ".", *self._options.missing)
        return self._cells.parse_numbers(index, self._get_likely_decimal(index), missing)

    def _mask_missing_labels(self, index: int, text: TextColumn) -> Mask:
        """Mark the rows where a token such as NA is a missing value rather than a label."""
        is_missing = np.zeros(len(text.codes), bool)
        for token in sorted(set(text.cells) - set(text.counts) - {""}):
            rows = np.flatnonzero(_mask_cells(text, {token}))
            is_label = self._mask_quoted_labels(index, text, rows)
            if is_label is None:
                is_code = token == "NA" and all(map(_CODE.fullmatch, text.counts))
                is_label = np.full(len(rows), is_code or token not in _MISSING_LABELS)
                if not is_label.any():
                    self.notes.append(f"{token!r} in {text.name} was read as a missing value")
            if is_label.all():
                self._note_label(text.name, token)
            is_missing[rows[~is_label]] = True
        return is_missing

    def _mask_quoted_labels(self, index: int, text: TextColumn, rows: Indices) -> Mask | None:
        """R quotes the label NA but no missing value. Return None if quoting is uninformative."""
        if b'"' not in self._source.data:
            return None
        quoting = [self._get_quoted_fields(row) for row in rows.tolist()]
        if all(map(all, quoting)):  # a program that quotes every field
            return None
        is_quoted = np.array([fields[index] for fields in quoting])
        labeled_rows = np.flatnonzero(_mask_cells(text, set(text.counts)))[:SAMPLE_ROWS].tolist()
        if is_quoted.any() or all(self._get_quoted_fields(row)[index] for row in labeled_rows):
            return is_quoted
        return None

    def _get_quoted_fields(self, row: int) -> list[bool]:
        text, starts = self._text_and_line_starts
        return find_quoted_fields(text, starts[self._lines[row] - 1], self._layout)

    @cached_property
    def _text_and_line_starts(self) -> tuple[str, list[int]]:
        text = self._source.decode_text(self._options.encoding)
        return text, [0, *(end.end() for end in re.finditer("\n", text))]

    def _note_label(self, name: str, token: str) -> None:
        self.notes.append(f"{token!r} in {name} was read as a label; {format_missing_hint(token)}")

    def _note_spellings(self, name: str, labels: set[str], is_numeric: bool) -> None:
        """Add a note if two `labels` may be the same, such as 1.1 and 1.10, or Oslo and OSLO."""
        spellings: dict[str, str] = {}
        for label in sorted(labels):
            key = "".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
            if is_numeric:
                integer_part, _, fraction = key.replace(",", ".").partition(".")
                key = f"{integer_part.lstrip('+0')}.{fraction.rstrip('0')}"
            if (other := spellings.setdefault(key, label)) != label:
                self.notes.append(f"{other!r} and {label!r} in {name} were read as two labels")
                return

    def _note_empty_rows(self, text: str) -> None:
        """Other programs count a row of bare separators, so their later row indices differ."""
        if self._lines[-1] - self._header.line == len(self._lines):
            return
        empty_row = re.compile(rf"\n(?:{re.escape(self._layout.separator)})+(?=\n)")
        line, offset = 1, 0
        for match in empty_row.finditer(text):
            line, offset = line + text.count("\n", offset, match.end()), match.end()
            if self._header.line < line < self._lines[-1]:
                self.notes.append(f"empty rows, such as line {line}, were not counted")
                return

    def _convert_to_arrow(self, index: int) -> Any:
        """Return the column `index` as numbers if that is lossless, and else as text."""
        cells, codes = self._factorize_column(index)
        present = [cell for cell in cells if not MISSING_TOKEN.fullmatch(cell)]
        decimal = self._get_likely_decimal(index)
        if all(is_number(cell, decimal) and not _PADDED.match(cell) for cell in present):
            with suppress(InputError):  # such as for an infinity
                if (numbers := self._parse_numbers(index)) is None:
                    numbers = self._build_text_column(index).parse_values()
                is_integer = all(cell.lstrip("+-").isdigit() for cell in present)
                array = import_arrow().array(numbers, from_pandas=True)
                return array.cast("int64" if is_integer else "double")
        return import_arrow().array([cell or None for cell in cells], "string").take(codes)


def _merge_integer_spellings(text: TextColumn) -> TextColumn:
    """Spell the label 7.0 as 7 if both occur, as they do after joining two exports."""
    integers = {cell: match[1] for cell in text.counts if (match := _ZERO_FRACTION.fullmatch(cell))}
    cells = [integers[cell] if integers.get(cell) in text.counts else cell for cell in text.cells]
    return text if cells == text.cells else replace(text, cells=cells)


def _mask_cells(text: TextColumn, cells: set[str]) -> Mask:
    return np.array([cell in cells for cell in text.cells], bool)[text.codes]


def find_header(source: Source, text: str, known_name: str, separator: str | None) -> Header:
    """Return the row of column names.

    `detect_layout` takes the last row of words. But a data row such as "NA,north" is words too, and
    merged headings may be above the names. `known_name` resolves both cases.
    """
    layout = detect_layout(source, text, header=True, separator=separator)
    end = layout.first_line + 1
    head = "\n".join(line for _, line in islice(enumerate_lines(text), end))
    above = range(layout.first_line - 1, max(layout.first_line - SAMPLE_ROWS, 0), -1)
    rows = [header for line in above if (header := _parse_header(source, head, layout, line))]
    detected = [replace(row, layout=layout) for row in rows if row.layout.header == layout.header]
    if not detected:
        raise source.make_error("there is no row of column names above the data", layout.first_line)
    candidates = [detected[0], *rows]
    merged = "" in (layout.header or [])[1:]
    if merged and (below := _parse_header(source, head, layout, layout.first_line)):
        candidates.append(below)
    for header in candidates:
        if known_name.casefold() in map(str.casefold, filter(None, header.layout.header or ())):
            return header
    return candidates[0]


def _parse_header(source: Source, text: str, layout: Layout, line: int) -> Header | None:
    """Return the row that starts on `line` as a header, if it has the table's width."""
    for width in (layout.width, layout.width - 1):
        rows = iterate_data_rows(source, text, replace(layout, width=width, first_line=line))
        try:
            start, names = next(rows, (0, []))
        except InputError:
            continue
        if start == line:
            names = [""] * (layout.width - width) + names
            return Header(line, width, replace(layout, header=names, first_line=line + 1))
    return None
