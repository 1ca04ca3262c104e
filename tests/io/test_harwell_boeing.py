import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

CLEAN = """\
A small matrix                                                          KEY
             4             1             1             2
RRA                        2             3             3             0
(4I1)           (3I1)           (1P,2D10.3)
1234
121
-2.500D+00-1.500D+03
 4.000-100
"""
MATRIX = [[-2.5, 0, 4e-100], [0, -1500, 0]]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.lower().rstrip(),
        CLEAN.replace("\n", "  \r\n\r\n").encode("utf-16"),
        CLEAN[CLEAN.index("\n") :],
        CLEAN.replace("1234\n", "F      1      0\n1234\n") + " 1.000D+00 2.000D+00\n",
        CLEAN.replace("-2.500D+00", "   -25.000"),
        CLEAN.replace("D+03", "D 03"),
    ],
)
def test_fortran_field_variants_are_parsed(read_dense, content):
    assert read_dense(content) == MATRIX


def test_scipy_output_round_trips(read_dense):
    A = sp.random_array((9, 9), density=0.4, rng=0, format="csc")
    A.data -= 0.5
    file = io.StringIO()
    scipy.io.hb_write(file, A)
    assert np.array_equal(read_dense(file.getvalue()), A.toarray())


@pytest.mark.parametrize(
    ("kind", "matrix"), [("psa", [[0, 1], [1, 0]]), ("iza", [[0, -7], [7, 0]])]
)
def test_symmetric_storage_is_expanded(read_dense, kind, matrix):
    assert (
        read_dense(f"title\n3 1 1 1\n{kind} 2 2 1 0\n(3I2) (1I2) (1I2)\n 1 2 2\n 2\n 7\n") == matrix
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("RRA", "CRA", "line 3: the matrix is complex"),
        ("RRA", "RRE", "line 3: the matrix is elemental"),
        ("RRA", "RSA", "line 3: a matrix of type RSA must be square"),
        ("3             0", "1000000000000 0", "line 3: 1,000,000,000,000 entries exceed"),
        ("(3I1)", "(3Q1)", "line 4: expected 3 Fortran formats"),
        ("1234", "1233", "line 3: the header declares 3 entries, but the pointers count 2"),
        ("1234", "1324", "the pointers of the sparse matrix are damaged"),
        ("121", "131", "line 6: the row number 3 is not"),
        ("-1.500D+03", "-1.5x0D+03", "line 7: '-1.5x0D+03' is not a number"),
        ("-1.500D+03", "-1.5", "line 7: expected 2 values"),
        (" 4.000-100", "      4000", "line 8: '4000' has no decimal point"),
        (" 4.000-100\n", "", "line 7: the file is truncated"),
    ],
)
def test_invalid_file_error_names_the_line(get_error, old, new, message):
    assert get_error(CLEAN.replace(old, new)).startswith(message)
