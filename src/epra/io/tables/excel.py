"""Excel and OpenDocument workbooks, read by python-calamine.

A sheet is converted to CSV text, so that titles, empty rows, missing values and numbers stored as
text have the same meaning as in a CSV file.
"""

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from typing import Any
from xml.etree import ElementTree

from epra.errors import import_extra
from epra.io.delimited import SAMPLE_ROWS
from epra.io.source import Source, describe_decompression_excess, describe_memory_excess
from epra.io.tables.protocol import select_table
from epra.io.tables.text import TextOptions, TextTable, find_header

_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_EXTENT = re.compile(rb'<dimension ref="[A-Z0-9]+:([A-Z]{1,3})([0-9]{1,9})"')
_EXTENT_SEARCH_BYTES = 4096  # bytes from the start of a sheet
_BYTES_PER_CELL = 40  # calamine and Python hold every cell of a sheet's rectangle, empty or not
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"

Rows = list[list[object]]
CellRange = tuple[tuple[int, int], tuple[int, int]]  # the first and the last cell: row, column


def is_workbook(source: Source) -> bool:
    return source.data.startswith((_ZIP, _COMPOUND))


class ExcelTable(TextTable):
    format = "Excel"

    def __init__(self, source: Source, options: TextOptions) -> None:
        if source.data.startswith(_ZIP):
            _check_archive(source)
        calamine = import_extra("python_calamine", "separation", "an Excel workbook")
        with source.wrap_errors("Excel workbook"):
            book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(source.data))
            worksheet = calamine.SheetTypeEnum.WorkSheet
            names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == worksheet]
            candidates = names
            if options.sheet is None and len(names) > 1:
                candidates = _list_candidate_sheets(book, names, options.known_name)
            name = select_table(source, candidates, options.sheet, "sheet")
            merged = _read_ods_merged_ranges(source, name)
            sheet = book.get_sheet_by_name(name, load_merged_cells=merged is None)
            rows = sheet.to_python(skip_empty_area=False)
            merged = sheet.merged_cell_ranges if merged is None else merged
        origin = f"{source.name}, sheet {name!r}"
        left = _find_first_column(rows)
        _fill_merged_cells(rows, merged, origin, options.known_name)
        rows = [row[left:] for row in rows]
        self._has_fractions = [any(map(_is_fraction, column)) for column in zip(*rows, strict=True)]
        text = _format_csv(rows, options.decimal or ".")
        super().__init__(Source(origin, text.encode()), replace(options, encoding="utf-8"), ",")
        if options.sheet is None and len(names) > 1:
            self.notes.append(f"the sheet {name!r} was read; pass --sheet for another")

    def format_location(self, row: int) -> str:
        return f"{self.origin}, row {self._lines[row]}"

    def _get_known_decimal(self, index: int) -> str | None:
        """Numbers stored as text may have either separator, unless the column has numeric ones."""
        return self._options.decimal or ("." if self._has_fractions[index] else None)


def _check_archive(source: Source) -> None:
    with source.wrap_errors("Excel workbook"), zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        if _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
            raise source.make_error("this is a zip archive, not a workbook: unpack it first")
        size = sum(member.file_size for member in archive.infolist())
        if problem := describe_decompression_excess(len(source.data), size):
            raise source.make_error(f"the workbook {problem}")
        for name in archive.namelist():
            with archive.open(name) as member:
                extent = _EXTENT.search(member.read(_EXTENT_SEARCH_BYTES))
            if extent:
                width = sum((letter - 64) * 26**k for k, letter in enumerate(extent[1][::-1]))
                if problem := describe_memory_excess(_BYTES_PER_CELL * width * int(extent[2])):
                    last = (extent[1] + extent[2]).decode()
                    raise source.make_error(f"a sheet that reaches to {last} {problem}")


def _list_candidate_sheets(book: Any, names: list[str], known_name: str) -> list[str]:
    """Return the sheets with `known_name` in their first rows, or else all nonempty ones."""
    nonempty, matches = [], []
    for name in names:
        rows = book.get_sheet_by_name(name, load_merged_cells=False).to_python(nrows=SAMPLE_ROWS)
        cells = {str(cell).strip().casefold() for row in rows for cell in row} - {""}
        nonempty += [name] if cells else []
        matches += [name] if known_name.casefold() in cells else []
    return matches or nonempty


def _read_ods_merged_ranges(source: Source, name: str) -> list[CellRange] | None:
    """Return None unless `source` is an .ods file, whose merged cells calamine does not list."""
    if not source.data.startswith(_ZIP):
        return None
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        if "content.xml" not in archive.namelist():
            return None
        content = archive.read("content.xml")
    if not re.search(rb"-spanned=.(?!1\D)", content):
        return []
    tables = ElementTree.fromstring(content).iter(_ODS + "table")
    return list(_iterate_spans(next(table for table in tables if table.get(_ODS + "name") == name)))


def _iterate_spans(table: ElementTree.Element) -> Iterator[CellRange]:
    def get_count(element: ElementTree.Element, attribute: str) -> int:
        return int(element.get(f"{_ODS}number-{attribute}", 1))

    top = 0
    for row in table.iter(_ODS + "table-row"):
        left = 0
        for cell in row:
            height, width = get_count(cell, "rows-spanned"), get_count(cell, "columns-spanned")
            if height * width > 1:
                yield (top, left), (top + height - 1, left + width - 1)
            left += get_count(cell, "columns-repeated")
        top += get_count(row, "rows-repeated")


def _fill_merged_cells(rows: Rows, merged: list[CellRange], origin: str, known_name: str) -> None:
    """Copy each merged cell to all its rows, and in a data row to all its columns too.

    A title, a heading or a footnote that was copied across would be read as a data row.
    """
    width = len(rows[0]) if rows else 0
    merged = [(first, last) for first, last in merged if first[0] < len(rows) and first[1] < width]
    for (top, left), (bottom, _) in merged:
        for row in rows[top : bottom + 1]:
            row[left] = rows[top][left]
    heading = _find_cell(rows, known_name)
    for (top, left), (bottom, _) in merged:
        if (top, left) == heading:  # the last row of a multi-row header has the names
            rows[top:bottom] = [[""] * width for _ in rows[top:bottom]]
    if wide := [(first, last) for first, last in merged if last[1] > first[1]]:
        margin = _find_first_column(rows)
        head = _format_csv([row[margin:] for row in rows[: 2 * SAMPLE_ROWS]], ".")
        header = find_header(Source(origin, b""), head, known_name, ",").line
        for (top, left), (bottom, right) in wide:
            for row in rows[max(top, header) : bottom + 1]:
                if any(cell != "" for cell in row[:left] + row[right + 1 :]):
                    row[left : right + 1] = [row[left]] * len(row[left : right + 1])


def _find_cell(rows: Rows, name: str) -> tuple[int, int] | None:
    for top, row in enumerate(rows[:SAMPLE_ROWS]):
        for left, cell in enumerate(row):
            if name and str(cell).strip().casefold() == name.casefold():
                return top, left
    return None


def _find_first_column(rows: Rows) -> int:
    """Return the index of the first nonempty column."""
    width = max(map(len, rows), default=0)
    return next((k for k in range(width) if any(row[k] != "" for row in rows)), 0)


def _is_fraction(cell: object) -> bool:
    return isinstance(cell, float) and not cell.is_integer()


def _format_csv(rows: Rows, decimal: str) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([_format_cell(cell, decimal) for cell in row] for row in rows)
    return text.getvalue()


def _format_cell(cell: object, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    if isinstance(cell, timedelta) and cell.days > 0:  # as a sheet displays it: 26:30:00
        hours, minutes = str(cell - timedelta(cell.days)).split(":", 1)
        return f"{24 * cell.days + int(hours)}:{minutes}"
    return re.sub(r"[\r\n]+", " ", str(cell))
