import pytest

from epra.io.matrices import read_matrix
from epra.io.text_matrix import table

MATRIX = [[1.5, -2, 0], [0, 2.5, 1500]]


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-2,0\n0,2.5,1500\n",
        "1.5, -2, 0 \r\n\r\n0, +2.5, 1.5D+03",
        "1.5,-2,0,\n,,,\n0,2.5,1500,\n",
        ",1.5,-2,0\n,0,2.5,1500\n",
        "  1.5  -2\t0\n0 2.5 1500\n",
        "1.5\t-2\t0\n0\t2.5\t1500\n",
        "1,5;-2;0\n0;2,5;1,5E3\n",
        "1,5 -2 0\n0 2,5 1500\n",
        '"1,5",-2,0\n0,"2,5",1500\n',
        "sep=;\n1.5;-2;0\n0;2.5;1500\n",
        "# made by hand\n1.5 -2 0\n# more\n0 2.5 1500\n",
        "Flows in 2024\n1.5,-2,0\n0,2.5,1500\n",
        "Flows in 2024\n1.5 -2 0\n0 2.5 1500\n",
        "Flows, by arc\n\n1,5;-2;0\n0;2,5;1500\n",
        ",0,1,2\n0,1.5,-2,0\n1,0,2.5,1500\n",
        "p,1.5,-2,0\nq,0,2.5,1500\n",
    ],
)
def test_text_variants_give_the_same_matrix(read_dense, content):
    assert read_dense(content) == MATRIX


@pytest.mark.parametrize(
    "content",
    [
        "a,b c,ü\n1.5,-2,0\n0,2.5,1500\n",
        "Flows;;\n;;\na;b c;ü\n1,5;-2;0\n0;2,5;1500\n".encode("cp1252"),
        "Flows\na\tb c\tü\n1.5\t-2\t0\n0\t2.5\t1500\n".encode("utf-16"),
        "# a,b c,ü\n1.5,-2,0\n0,2.5,1500\n",
        ",a,b c,ü\n1,1.5,-2,0\n2,0,2.5,1500\n",
        "row,a,b c,ü\np,1.5,-2,0\nq,0,2.5,1500\n",
        '"a" "b c" "ü"\n"1" 1.5 -2 0\n"2" 0 2.5 1500\n',
    ],
)
def test_header_gives_column_names(save_input, content):
    result = read_matrix(save_input(content))
    assert result.matrix.toarray().tolist() == MATRIX
    assert result.column_names == ["a", "b c", "ü"]


def test_single_row_or_column_is_read(read_dense):
    assert read_dense("1,-1e-9") == [[1, -1e-9]]
    assert read_dense("1\n2\n") == read_dense("a\n1\n2\n") == [[1], [2]]


def test_options_resolve_ambiguities(read_dense, get_error):
    assert "--decimal" in get_error("1,500\t2\n")
    assert read_dense("1,500\t2\n", decimal=",") == [[1.5, 2]]
    assert "--decimal" in get_error("1.500;2\n")
    assert read_dense("1.500;2\n", decimal=".") == [[1.5, 2]]
    assert "--header" in get_error("0,1,2\n5,6,7\n")
    assert read_dense("0,1,2\n5,6,7\n", header=True) == [[5, 6, 7]]
    assert read_dense("0,1,2\n5,6,7\n", header=False) == [[0, 1, 2], [5, 6, 7]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n4,5\n6,7,8\n", "line 2: 2 fields, but other rows have 3"),
        ("4,5\n1,2,3\n6,7,8\n", "line 1: 2 fields"),
        ("p,5\nq,1,2\nr,7,8\n", "line 1: 2 fields"),
        ("1,2,3\n4,,6\n", "line 2: a number is missing"),
        (",2,3\n4,5,6\n", "line 1: a number is missing"),
        ("1,x,3\n4,5,6\n", "line 1: 'x' is not a number"),
        ("x,2,3\n4,5,6\n", "line 1: 'x' is not a number"),
        ("NA,NA\n4,5\n", "line 1: 'NA' is not a number"),
        ("1,2\n\n3,inf\n", "line 3: 'inf' is not a finite number"),
        ("1+2j,3j\n4,5\n", "line 1: '1+2j' is not a real number"),
        ("1,5;2\n1.5;2\n", "line 2: '1.5' has a point"),
        ("a,b\n", "line 1: no rows of data follow the header"),
        ("NAME x\nROWS\n N cost\nCOLUMNS\nENDATA\n", "this looks like an MPS model: use 'epra lp'"),
        ("Minimize\n x\nSubject To\n x >= 1\nEnd\n", "this looks like an LP model: use 'epra lp'"),
    ],
)
def test_invalid_table_error_names_the_line(get_error, content, message):
    assert get_error(content).startswith(message)


def test_batched_parsing_preserves_values_and_line_numbers(read_dense, get_error, monkeypatch):
    monkeypatch.setattr(table, "BATCH_CELLS", 4)
    text = "".join(f"{k},{-k}\n" for k in range(10))
    assert read_dense(text) == [[k, -k] for k in range(10)]
    assert get_error(text + "1,?\n").startswith("line 11")


def test_column_of_amounts_is_not_dropped_as_labels(get_error):
    assert get_error("5%,1,2\n7%,3,4\n").startswith(
        "line 1: '5%' is not a number; write it with no"
    )
    assert get_error("a,b\n$5,1\n$7,3\n").startswith("line 2: '$5' is not a number")


def test_total_label_is_rejected_only_with_matching_sum(read_dense, get_error):
    assert get_error("row,a,b\np,1,2\nq,3.3,4\nTotal,4.3,6\n").startswith("line 4: the row 'Total'")
    assert get_error("a,b,Sum\n1,2,3\n3,-4,-1\n").startswith("the column 'Sum' sums the others")
    assert read_dense("row,a,total\np,1,2\nq,3,4\ntotal,1,-1\n") == [[1, 2], [3, 4], [1, -1]]
