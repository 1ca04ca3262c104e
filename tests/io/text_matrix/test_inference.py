import numpy as np
import pytest
import scipy.sparse as sp

from epra.io.matrices import read_matrix
from epra.io.text_matrix import table

HEADER_MATRIX = [[1, -1, 0], [-2, 0, 2]]


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "header",
    [
        "1998 1999 2000",
        "2030 2020 2010",
        "2019.0 2020.0 2021.0",
        "202311 202312 202401",
        "20240101 20240108 20240115",
        "0 1 2",
        "1 2 3",
        "4711 4820 5003",
        '"7" "3" "12"',
        "2024-01 2024-02 2024-03",
        "2020 2021 later",
    ],
)
@pytest.mark.parametrize(
    "labels", [("", "", ""), ("plant ", "Oslo ", "Bergen "), ("id ", "1 ", "2 ")]
)
def test_numeric_header_requires_a_flag(read_dense, get_error, header, labels, separator):
    lines = map(str.__add__, labels, [header, "1 -1 0", "-2 0 2"], strict=True)
    content = "\n".join(lines).replace(" ", separator)
    try:
        assert read_dense(content) == HEADER_MATRIX
    except ValueError:
        assert "--header" in get_error(content)
    assert read_dense(content, header=True) == HEADER_MATRIX


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0,1\n1,-1\n-1,1\n", [[1, -1], [-1, 1]]),
        ("1,2\n1.0,-1.5\n", [[1, -1.5]]),
        ("site,2020\na,1\nb,-1\n", [[1], [-1]]),
        ("region,1,2\nnorth,1,-1\nsouth,-1,1\n", [[1, -1], [-1, 1]]),
        ("pump,10,25\np1,1,-1\np2,-1,1\n", [[1, -1], [-1, 1]]),
        ("from/to,3,7\nx,1,-1\n", [[1, -1]]),
        ("0,0.5,1,1.5,2\n1,-1,0,0,1\n", [[1, -1, 0, 0, 1]]),
        ("2020,2021\n2100,1950\n1990,2050\n", [[2100, 1950], [1990, 2050]]),
        ("   0  1\n0  1 -1\n1 -1  1\n", [[1, -1], [-1, 1]]),
    ],
)
def test_other_numeric_headers_require_a_flag(read_dense, get_error, content, expected):
    assert "--header" in get_error(content)
    assert read_dense(content, header=True) == expected


def test_error_names_the_line_and_the_cells(read_dense, get_error):
    content = "Flows,,\nplant,1998,1999\na,1,-1\n"
    assert get_error(content).startswith("line 2: the row plant, 1998, 1999 may hold column names")
    assert read_dense(content, header=False) == [[1998, 1999], [1, -1]]


def test_second_header_is_rejected(get_error):
    assert "may be a second header" in get_error("in,out\n2020,2021\n1,-1\n")


@pytest.mark.parametrize("header", [",2020,2021,2022", ",1,2,3", '"","5","10","20"'])
@pytest.mark.parametrize("labels", ["ab", "01", "12"])
def test_empty_corner_cell_marks_a_header(read_dense, header, labels):
    assert read_dense(f"{header}\n{labels[0]},1,-1,0\n{labels[1]},-2,0,2\n") == HEADER_MATRIX


@pytest.mark.parametrize(
    "matrix",
    [
        [[1, 2], [3, 4]],
        [[0, 1], [1, 0]],
        [[1, 2], [-1, 1], [0, 3]],
        [[0, 1], [1, 0], [0, 1]],
        [[1, 2, 3]],
        [[2020, 2021]],
        [[1, 2, 3], [4, 5, 6], [7, 8, 9]],
        [[1, 2, 3], [0, 1, 4], [5, 6, 0]],
        [[1, 2, 3, 4], [2, 4, 6, 8]],
        [[0, 1, 2, 3], [4, 5, 6, 7]],
        [[2000, -2000], [1, -1]],
        [[2000, 2000], [1, -1]],
        [[1000, 2000, 3000], [1, -1, 0]],
        [[1950, 2010, 1875], [2100, 1999, 1900]],
        [[1, -1, 0], [2020, 2021, 2022]],
    ],
)
@pytest.mark.parametrize("label", ["", "r{},"])
def test_ordinary_first_rows_are_data(read_dense, matrix, label):
    lines = [label.format(i) + ",".join(map(str, row)) for i, row in enumerate(matrix)]
    if len(matrix) > 1 or not label:
        assert read_dense("\n".join(lines)) == matrix


LABELED_MATRIX = [[1, -1], [-2, 2], [0.5, 3]]


def format_table(name, labels):
    rows = [f"{label},{a},{b}" for label, (a, b) in zip(labels, LABELED_MATRIX, strict=True)]
    return "\n".join([f"{name},a,b"] * (name is not None) + rows)


@pytest.mark.parametrize(
    "name", ["", "Unnamed: 0", "...1", "index", "ID", "row", "row.names", "rowid", "node_id", "#"]
)
@pytest.mark.parametrize("labels", ["012", "123"])
def test_row_index_is_dropped_with_a_note(save_input, name, labels):
    result = read_matrix(save_input(format_table(name, labels)))
    assert (result.matrix.toarray().tolist(), result.column_names) == (LABELED_MATRIX, ["a", "b"])
    assert "read as row labels" in result.notes[0]


@pytest.mark.parametrize(
    "content",
    [
        format_table("Unnamed: 0", [7, 2, 40]),
        format_table(",Unnamed: 0.1,Unnamed: 0", ["0,0,4", "1,1,9", "2,2,5"]),
        format_table("index,name", ["0,p", "1,q", "2,r"]),
        format_table(",", ["p,1", "p,2", "q,1"]),
        '"a" "b"\n"4" 1 -1\n"9" -2 2\n"2" 0.5 3\n',
    ],
)
def test_other_label_columns_are_dropped(read_dense, content):
    assert read_dense(content) == LABELED_MATRIX


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("id", [17, 4, 230]),
        ("year", [2019, 2020, 2021]),
        ("FY", [2021, 2019, 2019]),
        ("Month", [1, 2, 3]),
        ("time", [0, 0.5, 1.5]),
        ("node", [3, 1, 2]),
        ("X", [1, 2, 3]),
        ("k", [0, 1, 2]),
        (None, [0, 1, 2]),
        (None, [1990, 2000, 2010]),
    ],
)
def test_ambiguous_column_requires_a_flag(read_dense, get_error, name, labels):
    content = format_table(name, labels)
    assert "may hold row labels: give --label-columns 1" in get_error(content)
    assert read_dense(content, label_columns=1) == LABELED_MATRIX
    assert [row[0] for row in read_dense(content, label_columns=0)] == labels


def test_labels_that_are_not_all_words_require_a_flag(read_dense, get_error):
    for labels in (["2024-01-01", "2024-01-02", "2024-01-03"], ["p", "2", "q"]):
        assert "--label-columns 1" in get_error(format_table("key", labels))
        assert read_dense(format_table("key", labels), label_columns=1) == LABELED_MATRIX


def test_only_integer_column_requires_a_flag(get_error):
    assert "--label-columns 1" in get_error("0,1.0,-1.0\n1,-1.0,1.0\n")


def test_index_after_other_columns_is_rejected(get_error):
    assert "column 'id' (1, 2, ...)" in get_error("a,b,id\n1,-1,1\n-1,1,2\n")
    assert "--label-columns 2" in get_error("name,year,a,b\np,2020,1,-1\nq,2020,-1,1\n")


def test_title_is_not_a_header_without_a_corner_cell(get_error):
    assert "--label-columns" in get_error("My matrix\n1 -1 0\n-1 0 1\n")


@pytest.mark.parametrize(
    ("header", "matrix"),
    [
        ("a,b", [[0, 1], [1, -1]]),
        ("x,y,z", [[1, -1, 0], [2, 0, -1], [3, 1, 1]]),
        ("X,Y", [[1, -1], [2, 5]]),
        ("id,iq", [[1, -1], [-1, 1]]),
        ("time,cost", [[-2.5, 1], [1, -1]]),
        ("steel,product", [[-1, 1], [2, 0]]),
        ("a,b", [[2000, 1], [-1, 1]]),
        ("a", [[0], [1], [2], [3]]),
    ],
)
def test_ordinary_columns_are_data(read_dense, header, matrix):
    assert read_dense("\n".join([header, *(",".join(map(str, row)) for row in matrix)])) == matrix


def test_short_range_among_single_digits_is_data(read_dense, get_error):
    assert read_dense("0,3,-1\n1,0,2\n2,-2,1\n") == [[0, 3, -1], [1, 0, 2], [2, -2, 1]]
    assert "--label-columns 1" in get_error("0,1,-1\n1,0,1\n2,-1,1\n")
    assert "--label-columns 1" in get_error("0,30,-1\n1,0,2\n2,-2,1\n")


def test_label_columns_must_leave_a_column(get_error):
    assert "leaves none of 2 columns" in get_error("1,2\n", label_columns=2)


TOTALS_MATRIX = [[1, -3], [2, 5]]


@pytest.mark.parametrize("name", ["Total", "Grand Total", "All", "row_sum", "Summe", "Σ", ""])
@pytest.mark.parametrize(
    "template",
    [
        "k,a,b\np,1,-3\nq,2,5\n{0},3,2\n",
        "k,a,b\n{0},3,2\np,1,-3\nq,2,5\n",
        "k,a,b,{0}\np,1,-3,-2\nq,2,5,7\n",
        "k,{0},a,b\np,-2,1,-3\nq,7,2,5\n",
        "k,a,b,{0}\np,1,-3,-2\nq,2,5,7\n{0},3,2,5\n",
    ],
)
def test_totals_require_a_flag(read_dense, get_error, template, name):
    content = template.format(name)
    assert "sums the others: give --totals drop" in get_error(content)
    assert read_dense(content, totals="drop") == TOTALS_MATRIX
    assert sum(map(len, read_dense(content, totals="keep"))) > 4


def test_subtotals_and_means_are_dropped(read_dense):
    content = "k,a,b\np,1,-3\nq,2,5\nSubtotal,3,2\nr,1,0\ns,0,1\nSubtotal,1,1\nTotal,4,3\n"
    assert read_dense(content, totals="drop") == [*TOTALS_MATRIX, [1, 0], [0, 1]]
    assert read_dense("a,b,Sum,Mean\n1,-3,-2,-1\n2,5,7,3.5\n", totals="drop") == TOTALS_MATRIX


def test_total_below_numeric_labels(read_dense, get_error):
    content = "year,a,b\n2020,1,-3\n2021,2,5\nTotal,3,2\n"
    assert "--label-columns 1" in get_error(content)
    assert "--totals" in get_error(content, label_columns=1)
    assert read_dense(content, label_columns=1, totals="drop") == TOTALS_MATRIX


def test_dependent_rows_and_columns_without_a_total_label_are_data(read_dense):
    assert read_dense("k,a,b,c\np,1,-3,-2\nq,2,5,7\nr,3,2,5\n") == [
        [1, -3, -2],
        [2, 5, 7],
        [3, 2, 5],
    ]


TRIPLET_MATRIX = [[2, 0, -1], [0, -1.5, 4]]


def format_triplets(header, base, matrix=TRIPLET_MATRIX, separator=","):
    entries = sp.coo_array(np.array(matrix))
    lines = [
        f"{i + base},{j + base},{v}" for i, j, v in zip(*entries.coords, entries.data, strict=True)
    ]
    return "\n".join([header, *lines]).replace(",", separator)


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("header", ["row,col,value", "Row,Column,Val", "row_idx,col_idx,data"])
def test_declared_triplets_are_read(save_input, header, base):
    result = read_matrix(save_input(format_triplets(header, base)))
    assert (result.matrix.toarray().tolist(), result.column_names) == (TRIPLET_MATRIX, None)
    assert f"with indices from {base}" in result.notes[0]


@pytest.mark.parametrize("separator", [",", " ", "\t"])
@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize(
    "header", ["", "i,j,x", "source,target,weight", "From,To,Cost", "zeile,spalte,wert", ",,v"]
)
def test_other_triplets_require_a_flag(read_dense, get_error, header, base, separator):
    content = format_triplets(
        header if separator == "," else header.strip(",v"), base, separator=separator
    )
    assert "give --layout triplets" in get_error(content)
    assert (
        read_dense(content, layout="triplets")
        == read_dense(content, index_base=base)
        == TRIPLET_MATRIX
    )


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("value,col,row\n5,1,0\n-1,0,1\n", [[0, 5], [-1, 0]]),
        (",row,col,value\n0,0,1,5\n1,1,0,-1\n", [[0, 5], [-1, 0]]),
        ("row,col,value\n0,0,1\n0,0,2\n0,1,-1\n", [[3, -1]]),
        ("row,col,value\np,x,1\nq,y,2\np,y,-1\n", [[1, -1], [0, 2]]),
    ],
)
def test_triplets_allow_any_column_order_duplicates_and_labels(read_dense, content, expected):
    assert read_dense(content) == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("source,target\n0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("1 2\n1 3\n2 3\n3 1\n", [[0, 1, 1], [0, 0, 1], [1, 0, 0]]),
        ("p,0,1\np,1,-1\nq,1,2\n", [[1, -1], [0, 2]]),
        ("p,x,1\np,y,-1\nq,y,2\n", [[1, -1], [0, 2]]),
        ("0,0,1\n0,1,-1\n1,1,2\n", [[1, -1], [0, 2]]),
        ("1,1,2\n0,0,1\n1,0,-3\n0,1,-1\n", [[1, -1], [-3, 2]]),
        ("0.0e0 0.0e0 1\n0.0e0 1.0e0 0\n1.0e0 0.0e0 3\n1.0e0 1.0e0 2\n", [[1, 0], [3, 2]]),
    ],
)
def test_edge_lists_and_other_forms_require_a_flag(read_dense, get_error, content, expected):
    assert "--layout triplets" in get_error(content)
    assert read_dense(content, layout="triplets") == expected


@pytest.mark.parametrize("seed", range(6))
def test_shuffled_triplets_are_detected(read_dense, get_error, monkeypatch, seed):
    monkeypatch.setattr(table, "BATCH_CELLS", 16)
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(6, 9)) * (random.random((6, 9)) < 0.3)
    matrix[-1, -1] = 1
    content = "\n".join(random.permutation(format_triplets("", 1, matrix).split()))
    assert "--layout" in get_error(content)
    assert read_dense(content, index_base=1) == matrix.tolist()


def test_layout_dense_keeps_the_columns(read_dense):
    assert read_dense("source,sink,x\n1,0,1\n0,1,-1\n", layout="dense") == [[1, 0, 1], [0, 1, -1]]


def test_size_line_is_not_an_entry(read_dense, get_error):
    content = "2 3 4\n1 1 2\n1 3 -1\n2 2 -1.5\n2 3 4\n"
    assert "Matrix Market without its banner" in get_error(content)
    assert "Matrix Market without its banner" in get_error(content, layout="triplets")
    assert len(read_dense(content, header=False)) == 5


def test_invalid_triplets_are_rejected(get_error):
    assert "--index-base" in get_error("row,col,value\n2,3,1\n")
    assert get_error("1,1,1\n0,1,1\n", index_base=1).startswith("line 2: the index '0' is not")
    assert get_error("1,1.5,1\n", layout="triplets").startswith("line 1: the index '1.5' is not")
    assert "has 4 columns" in get_error("1,1,1,1\n", layout="triplets")


@pytest.mark.parametrize(
    ("header", "matrix"),
    [
        ("", [[1, 0, 0], [0, 1, 0], [0, 0, 1]]),
        ("i,j,k", [[1, 0, 0], [0, 1, 0], [0, 0, 1]]),
        ("u,v,w", [[1, -1, 0], [0, 1, -1]]),
        ("source,pipe,sink", [[1, -1, 0], [0, 1, -1]]),
        ("", [[1, 0, -1], [0, 1, -1], [1, 1, -2]]),
        ("", [[2, 1, -3], [1, 0, -1], [0, 1, -1], [1, 1, -2]]),
        ("", [[1, 1, 1], [1, 2, 4], [1, 3, 9], [1, 4, 16]]),
        ("", np.arange(30).reshape(10, 3).tolist()),
        ("", np.arange(16).reshape(8, 2).tolist()),
        ("", np.random.default_rng(0).integers(0, 3, (40, 3)).tolist()),
        ("", np.random.default_rng(0).integers(-5, 6, (40, 3)).tolist()),
    ],
)
def test_ordinary_narrow_matrices_are_dense(read_dense, header, matrix):
    assert read_dense("\n".join([header, *(",".join(map(str, row)) for row in matrix)])) == matrix
