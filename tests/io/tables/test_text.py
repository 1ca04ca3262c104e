import numpy as np
import pytest

from epra import InputError
from epra.io.tables import TextOptions, read_table
from epra.io.tables import text as text_module
from epra.io.tables.protocol import Role


@pytest.fixture
def read_text(tmp_path):
    def read_text(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, TextOptions(**options))

    return read_text


# Each ¦ marks where the new field goes, with the separator that comes before it.
DIALECTS = {
    "plain": (",", "y,g¦\n0.50,é¦\n2,b¦\n"),
    "no last newline": (",", "y,g¦\n.5,é¦\n2,b¦"),
    "windows": (",", "y,g¦\r\n0.5,é¦\r\n2,b¦\r\n\x1a"),
    "old mac": (",", "y,g¦\r0.5,é¦\r2,b¦\r"),
    "decimal comma": (";", "sep=;\ny;g¦\n0,5;é¦\n2;b¦\n"),
    "tabs": ("\t", "y\tg¦\n5e-1\té¦\n+2\tb¦\n"),
    "spaces": (" ", "y    g¦\n0.5  é¦\n2    b¦\n"),
    "title and gaps": (",", "Trade\n\ny,g¦\n\n0.5, é ¦\n,\n# a remark\n2,b¦\n\n"),
    "trailing separators": (",", "y,g¦\n0.5,é¦,,\n2,b¦,,\n"),
    "quotes": (",", '"y","g","a\nb"¦\n0.5,"é","=1,""\n\n"¦\n2,b,5" nail¦\n'),
    "row labels from R": (",", '"y","g"¦\n"1",0.5,"é"¦\n"2",2,"b"¦\n'),
}


@pytest.mark.parametrize(
    ("bom", "codec"),
    [("", "utf-8"), ("\ufeff", "utf-8"), ("\ufeff", "utf-16-be"), ("", "cp1252")],
)
@pytest.mark.parametrize("dialect", DIALECTS)
def test_table_round_trips_byte_for_byte_in_every_dialect(read_text, dialect, bom, codec):
    separator, text = DIALECTS[dialect]
    table = read_text((bom + text.replace("¦", "")).encode(codec))
    assert table.read_column("y", Role.NUMBERS).tolist() == [0.5, 2]
    assert table.read_column("g", Role.LABELS) == ["é", "b"]
    for field in ("new", "1", "0"):
        text = text.replace("¦", separator + field, 1)
    assert table.encode_with_column("new", [True, False]) == (bom + text).encode(codec)


def test_missing_tokens_and_booleans_are_parsed(read_text):
    cells = ["TRUE", "false", "", "NA", ".", ".b", "#N/A", "NaN", "-99"]
    table = read_text("y,x\n" + "".join(f"1,{cell}\n" for cell in cells), missing=("-99",))
    np.testing.assert_array_equal(table.read_column("x", Role.NUMBERS), [1, 0] + [np.nan] * 7)


def test_na_is_a_label_among_words_and_missing_among_numbers(read_text):
    content = "y,country,firm\n1,DE,7\n0,NA,NA\n"
    table = read_text(content)
    assert table.read_column("firm", Role.LABELS) == ["7", None]
    assert not table.notes
    assert table.read_column("country", Role.LABELS) == ["DE", "NA"]
    assert "--missing NA" in table.notes[0]
    assert read_text(content, missing=("NA",)).read_column("country", Role.LABELS) == ["DE", None]


def test_labels_are_text_even_where_they_look_like_numbers(read_text):
    table = read_text("y,code\n1,1.1\n0,1.10\n")
    assert table.read_column("code", Role.LABELS) == ["1.1", "1.10"]
    assert table.notes == ["'1.1' and '1.10' in code were read as two labels"]


def test_first_row_of_words_is_not_taken_for_the_header(read_text):
    table = read_text("Survey\ny,region\nNA,north\n1,south\n0,south\n", known_name="y")
    assert table.names == ["y", "region"]
    assert table.read_column("region", Role.LABELS) == ["north", "south", "south"]


@pytest.mark.parametrize("cell", ["abc", "1_000", "1.2.3", "inf", "1e-999"])
def test_invalid_number_is_reported_with_its_line(read_text, cell):
    with pytest.raises(InputError, match=f"table.csv, line 4: in 'x', '{cell}'"):
        read_text(f"y,x\n1,2\n\n0,{cell}\n").read_column("x", Role.NUMBERS)


def test_corrupt_workbook_is_reported_as_a_workbook(read_text):
    with pytest.raises(InputError, match="Excel workbook"):
        read_text(b"PK\x03\x04" + bytes(40))


def test_merged_headings_above_the_header_are_skipped(read_text):
    table = read_text("Details,,Values\nfirm,year,y\na,1,0\nb,2,3\n", known_name="y")
    assert table.read_column("y", Role.NUMBERS).tolist() == [0, 3]


def test_similar_labels_are_normalized_or_noted(read_text):
    table = read_text("town,y\nGen\u00e8ve,1\nGene\u0300ve,0\nOslo,1\nOSLO,1\nTotal,3\n")
    assert table.read_column("town", Role.LABELS)[:4] == ["Genève", "Genève", "Oslo", "OSLO"]
    assert table.notes == [
        "'OSLO' and 'Oslo' in town were read as two labels",
    ]


def test_integer_label_is_one_level_with_or_without_a_zero_fraction(read_text):
    table = read_text("firm,y\n7,1\n7.0,0\n8.0,1\n1.1,0\n1.10,2\n")
    assert table.read_column("firm", Role.LABELS) == ["7", "7", "8.0", "1.1", "1.10"]


def test_semicolon_inside_a_cell_is_not_the_separator(read_text):
    assert read_text("y,g\n1,1;2\n0,3;4\n").names == ["y", "g"]


def test_label_that_looks_like_a_comment_keeps_its_row(read_text):
    assert len(read_text("g,y\nb,1\n%a,\nc,2\n").read_column("g", Role.LABELS)) == 3


def test_invalid_utf8_byte_is_decoded_as_cp1252_with_a_note(read_text):
    content = "y,town\n1,Genève\n".encode() + "0,Genève\n".encode("cp1252")
    table = read_text(content)
    assert table.read_column("town", Role.LABELS) == ["Genève", "Genève"]
    assert table.notes[0].startswith("line 3 has a byte that is not UTF-8")
    assert table.encode_with_column("s", [True, True]).replace(b",1\n", b"\n")[9:] == content[7:]


def test_question_mark_error_suggests_the_missing_option(read_text):
    with pytest.raises(InputError, match=r"pass --missing '\?' if"):
        read_text("y,x\n1,2\n0,?\n").read_column("x", Role.NUMBERS)


def test_formula_variable_rejects_a_typo_and_parses_prices(read_text):
    table = read_text("typo,price,town\n1,$5,a\n2o,$7,b\n3,$5,c\n")
    with pytest.raises(InputError, match="line 3: in 'typo'"):
        table.read_column("typo", Role.VARIABLE)
    assert table.read_column("town", Role.VARIABLE) == ["a", "b", "c"] and not table.notes
    assert table.read_column("price", Role.VARIABLE).tolist() == [5, 7, 5]
    assert table.notes == ["price was read as numbers: '$5' as 5"]


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_quoted_na_is_a_label_and_unquoted_na_is_missing(read_text, separator):
    text = '"y","note","land"\n"1",0,"a, ""b""\nc","ZA"\n"2",1,NA,"NA"\n"3",1,"NA",NA\n'
    text = text.replace("\nc", "") if separator == " " else text
    table = read_text(text.replace(",", separator), known_name="y")
    assert table.read_column("land", Role.VARIABLE) == ["ZA", "NA", None]
    assert table.read_column("note", Role.LABELS)[1:] == [None, "NA"]
    table = read_text('"y","land"\n0,"ZA"\n1,NA\n'.replace(",", separator), known_name="y")
    assert (table.read_column("land", Role.LABELS), table.notes) == (["ZA", None], [])


@pytest.mark.parametrize(
    ("row", "label"),
    [("1,NA", None), ("1,#N/A", None), ("1,nan", None), ('"1","NA"', None), ("1,None", "None")],
)
def test_ambiguous_missing_token_adds_a_note(read_text, row, label):
    table = read_text(f"y,sex\n0,female\n{row}\n", known_name="y")
    assert table.read_column("sex", Role.LABELS) == ["female", label]
    assert ("as a label" if label else "as a missing value") in table.notes[0]


def test_decimal_option_resolves_grouped_digits(read_text):
    content = 'y,x\n0,"1,250"\n1,700\n'
    assert read_text(content, decimal=".").read_column("x", Role.NUMBERS).tolist() == [1250, 700]
    assert read_text(content, decimal=",").read_column("x", Role.NUMBERS).tolist() == [1.25, 700]
    assert read_text("y;x\n0,5;1.250\n1;700\n").read_column("x", Role.NUMBERS).tolist() == [
        1250,
        700,
    ]


def summarize_table(path):
    try:
        table = read_table(path, TextOptions(known_name="y"))
        numbers, labels = table.read_column("y", Role.NUMBERS), table.read_column("g", Role.LABELS)
    except InputError as error:
        return str(error)
    labels = labels if isinstance(labels, list) else labels.to_pylist()
    return repr(numbers.tolist()), labels, table.notes, table.format_location(len(labels) - 1)


ROWS = ["1,a", ' 2 ,"b, c"', "NA,NA", ".,", "+.5,é", "TRUE,a", "1e-999,a", "inf,a", "0x10,a", "?,a"]
ROWS += ["", ",", "# note", '3,"x\ny"', '3, "q"', '3,5" nail', '3,"open', "3", "3,a,b", "3,a,"]
ROWS += ["$5,a", "2021-03-01,a", '3,"NA"']


@pytest.mark.parametrize("row", ROWS)
def test_pyarrow_and_python_readers_agree(tmp_path, monkeypatch, row):
    path = tmp_path / "t.csv"
    path.write_text("Títle\ny,g\n" + "0.25,a\n" * 70 + row + "\n4,b\n", "utf-8")
    expected = summarize_table(path)
    monkeypatch.setattr(text_module, "MIN_ARROW_LENGTH", 0)
    assert summarize_table(path) == expected


def test_large_regular_text_is_read_by_pyarrow(tmp_path, monkeypatch):
    monkeypatch.setattr(text_module, "PythonCells", None)
    (tmp_path / "t.csv").write_text("y;g\n" + "0,25;a\n" * 50_000)
    assert read_table(tmp_path / "t.csv").read_column("y", Role.NUMBERS).sum() == 12_500
