import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from epra.io import numbers

BANNER = "%%MatrixMarket matrix coordinate real general\n"
CLEAN = BANNER + "% a comment\n2 3 3\n1 1 2.5\n2 3 -1500\n1 2 4\n"
MATRIX = [[2.5, 4, 0], [0, 0, -1500]]


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("dtype", [float, int])
@pytest.mark.parametrize("container", [np.array, sp.coo_array])
def test_scipy_output_round_trips(read_dense, symmetry, dtype, container):
    A = (np.random.default_rng(0).normal(size=(5, 5)) * 3).astype(dtype)
    A = {"general": A[:3], "symmetric": A + A.T, "skew-symmetric": A - A.T}[symmetry]
    file = io.BytesIO()
    scipy.io.mmwrite(file, container(A), symmetry=symmetry)
    assert read_dense(file.getvalue()) == A.tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip() + " ",
        CLEAN.upper(),
        CLEAN[1:],
        CLEAN.replace("\n", " \t\r\n\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("2.5", "+2.5").replace("-1500", "-1.5D+03"),
        CLEAN.replace("-", "−").replace("1 2 4", "% more\n+1 2.0 4 % last"),
        CLEAN.replace("a comment", "größe").encode("cp1252"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN + "\x1a",
        "A title\n\n" + CLEAN,
    ],
)
def test_text_variants_give_the_same_matrix(read_dense, content):
    assert read_dense(content) == MATRIX


def test_patterns_duplicates_and_empty_matrices_are_read(read_dense):
    pattern = "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 2\n1 1\n2 1\n"
    assert read_dense(pattern) == [[1, 1], [1, 0]]
    assert read_dense(BANNER + "1 2 3\n1 1 1\n1 1 2\n1 2 0") == [[3, 0]]
    assert read_dense(BANNER + "1 2 0") == [[0, 0]]
    assert read_dense(BANNER + "0 0 0\n") == []


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.5", "2,5", "line 4: '2,5' has a comma"),
        ("2.5", "nan", "line 4: 'nan' is not a finite number"),
        ("2.5", "2.5x", "line 4: '2.5x' is not a number"),
        ("2.5", "1e-999", "line 4: '1e-999' is too small"),
        ("2.5", "2.5 1", "line 4: expected a row, a column, a value"),
        (" 2.5", "", "line 4: expected a row, a column, a value"),
        ("real", "integer", "line 4: 2.5 is not an integer"),
        ("real", "pattern", "line 4: expected a row, a column, but"),
        ("real", "complex", "line 1: the matrix is complex"),
        ("real", "rational", "line 1: the field 'rational'"),
        ("matrix", "vector", "line 1: the file holds a vector"),
        ("general", "symmetric", "line 3: a symmetric matrix must be square"),
        ("2 3 -", "3 3 -", "line 5: row 3 is not an integer from 1 to 2"),
        ("2 3 -", "2 0 -", "line 5: column 0 is not"),
        ("2 3 -", "4294967297 3 -", "line 5: row 4294967297 is not"),
        ("2 3 3", "2 3 4", "line 6: the file is truncated"),
        ("2 3 3", "2 3 2", "line 6: the header's count of entries is 2, but more follow"),
        ("2 3 3", "2 3 1", "line 5: the header's count of entries is 1, but more follow"),
        ("2 3 3", "2 3", "line 3: expected the numbers of rows, columns and entries"),
        ("2 3 3", "2 3 2000000000", "line 6: the file is truncated"),
        ("2 3 3", "2 3 1000000000000", "line 3: 1,000,000,000,000 entries exceed the limit"),
        ("2 3 3", "2 1000000000000 3", "line 3: a 2 x 1,000,000,000,000 matrix exceeds the limit"),
        ("MatrixMarket", "Matrix", "this looks like Matrix Market, but its banner"),
        (BANNER, "", "line 2: this looks like Matrix Market without its banner"),
    ],
)
def test_invalid_file_error_names_the_line(get_error, old, new, message):
    assert get_error(CLEAN.replace(old, new)).startswith(message)


def test_entries_inconsistent_with_symmetry_are_rejected(get_error):
    both = BANNER.replace("general", "symmetric") + "2 2 2\n1 2 5\n2 1 5\n"
    assert get_error(both).startswith("both (2, 1) and (1, 2) are given")
    assert "diagonal" in get_error(BANNER.replace("general", "skew-symmetric") + "2 2 1\n1 1 5\n")


def test_overflowing_duplicates_are_rejected(get_error):
    assert "must be finite" in get_error(BANNER + "1 1 2\n1 1 1e308\n1 1 1e308\n")


def test_chunked_parsing_preserves_entries_and_line_numbers(read_dense, get_error, monkeypatch):
    monkeypatch.setattr(numbers, "CHUNK_BYTES", 50)
    generator = np.random.default_rng(1)
    A, lines = np.zeros((7, 30)), []
    for i, j, value in generator.integers([0, 0, -3], [7, 30, 4], (300, 3)):
        A[i, j] += value
        lines.append(f"{i + 1} {j + 1} {value}" + generator.choice(["\n", "\n\n", "\n%\n"]))
    text = BANNER + "7 30 300\n" + "".join(lines)
    assert read_dense(text) == A.tolist()
    assert get_error(text + "?\n" * 99).startswith(f"line {text.count(chr(10)) + 1}: expected")
