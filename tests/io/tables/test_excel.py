import datetime
import zipfile

import numpy as np
import openpyxl
import pytest

import epra
from epra import InputError
from epra.io.tables import TextOptions, read_table
from epra.io.tables.protocol import Role


def write_workbook(path, merged=(), **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(path)
    return path


def read_cells(tmp_path, cells, **options):
    path = write_workbook(tmp_path / "t.xlsx", data=[["y", "x"], *([1, cell] for cell in cells)])
    return read_table(path, TextOptions(known_name="y", **options)).read_column("x", Role.VARIABLE)


def test_header_is_found_below_a_title_in_the_matching_sheet(tmp_path):
    rows = [["Survey"], [], [None, "y", "g"], [None, 0.1 + 0.2, "é, b"], [None, "NA", 7]]
    rows.append([None, "2", "c"])
    path = write_workbook(tmp_path / "t.xlsx", notes=[["Read me"]], data=rows)
    table = read_table(path, TextOptions(known_name="y"))
    np.testing.assert_allclose(table.read_column("y", Role.NUMBERS), [0.3, np.nan, 2])
    assert table.read_column("g", Role.LABELS) == ["é, b", "7", "c"]
    assert table.format_location(1).endswith("sheet 'data', row 5")


def test_two_matching_sheets_require_the_sheet_option(tmp_path):
    path = write_workbook(tmp_path / "t.xlsx", old=[["y"], [1]], new=[["y"], [2]])
    with pytest.raises(InputError, match="--sheet: there are 'old', 'new'"):
        read_table(path, TextOptions(known_name="y"))
    assert read_table(path, TextOptions(sheet="New")).read_column("y", Role.NUMBERS).tolist() == [2]


def test_merged_cell_fills_all_its_rows(tmp_path):
    rows = [["ward", "y"], ["east", 2], [None, 0], ["west", 0], [None, 0], [None, 0], [None, 1]]
    result = epra.separation(
        write_workbook(tmp_path / "t", ["A2:A3", "A4:A6"], data=rows), y="y", fe="ward"
    )
    assert (result.separated.tolist(), result.missing.tolist()) == ([2, 3, 4], [5])


def test_merged_cell_fills_its_columns_only_in_data_rows(tmp_path):
    rows = [
        [None, "Visits by ward"],
        [None, "y", "Route"],
        [None, None, "from", "to"],
        [None, "yes", "east", "west"],
        [None, "no", "north"],
        [None, "no"],
    ]
    path = write_workbook(tmp_path / "t", ["B1:D1", "B2:B3", "C2:D2", "C5:D6"], data=rows)
    table = read_table(path, TextOptions(known_name="y"))
    assert table.names == ["y", "from", "to"]
    assert table.read_column("to", Role.LABELS) == ["west", "north", "north"]


def test_merged_cells_of_an_ods_file_are_filled(tmp_path):
    def format_cell(text, attributes=""):
        opening = f'<table:table-cell office:value-type="string" {attributes}>'
        return f"{opening}<text:p>{text}</text:p></table:table-cell>"

    empty_cells = '<table:table-cell table:number-columns-repeated="2"/>'
    rows = [
        empty_cells + format_cell("ward") + format_cell("y"),
        empty_cells + format_cell("east", 'table:number-rows-spanned="2"') + format_cell(0),
        empty_cells + "<table:covered-table-cell/>" + format_cell(1),
        empty_cells + format_cell("west") + format_cell(2),
    ]
    body = f'<table:table-row table:number-rows-repeated="2">{empty_cells}</table:table-row>'
    body += "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    namespaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    with zipfile.ZipFile(tmp_path / "t.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {namespaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="data">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    assert read_table(tmp_path / "t.ods").read_column("ward", Role.LABELS) == [
        "east",
        "east",
        "west",
    ]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["2.400,5", "0,25", 3], [2400.5, 0.25, 3]),
        (["$2,400", 1.125, " 7 "], [2400, 1.125, 7]),
        (["5%", "12,5 %"], [0.05, 0.125]),
    ],
)
def test_numbers_stored_as_text_are_parsed(tmp_path, cells, values):
    assert read_cells(tmp_path, cells).tolist() == values


def test_numeric_cell_is_independent_of_the_decimal_separator_of_text_cells(tmp_path):
    with pytest.raises(InputError, match="row 3: in 'x', '2,5' has a comma"):
        read_cells(tmp_path, [1.125, "2,5"])
    assert read_cells(tmp_path, [1.125, "2,5"], decimal=",").tolist() == [1.125, 2.5]
    with pytest.raises(InputError, match="'2,400' may have a decimal mark"):
        read_cells(tmp_path, ["2,400", 3])


def test_dates_times_and_durations_are_parsed(tmp_path):
    days = [datetime.date(2021, 3, 1), datetime.datetime(2021, 3, 2, 6, 30), "2021-03-04"]
    assert list(map(str, read_cells(tmp_path, days).astype("M8[m]"))) == [
        "2021-03-01T00:00",
        "2021-03-02T06:30",
        "2021-03-04T00:00",
    ]
    times = [datetime.time(6, 30), datetime.timedelta(hours=50, minutes=1)]
    assert (read_cells(tmp_path, times) / np.timedelta64(1, "m")).tolist() == [390, 3001]
