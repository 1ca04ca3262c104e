"""File readers and writers. A reader detects the format from the content, never the file name."""

from __future__ import annotations

from typing import TYPE_CHECKING

from epra.resources import guard_imports

if TYPE_CHECKING:
    import os

    from scipy.sparse import csr_array


@guard_imports()
def read(
    path: str | os.PathLike[str],
    variable: str | None = None,
    *,
    header: bool | None = None,
    decimal: str | None = None,
    label_columns: int | None = None,
    layout: str | None = None,
    index_base: int | None = None,
    totals: str | None = None,
) -> csr_array:
    """Read a real matrix from a file.

    The file may be Matrix Market, .npz, .npy, MATLAB, Harwell-Boeing, Rutherford-Boeing, PETSc
    binary or a text table, and may be compressed with gzip, bzip2 or xz. The keyword arguments
    are needed only if a text table is ambiguous: None infers the value.

    Parameters
    ----------
    path : str or path-like
        The file, or "-" for standard input.
    variable : str, optional
        The name of the matrix, if a MATLAB or .npz file has several.
    header : bool, optional
        Whether the first row holds column names.
    decimal : {".", ","}, optional
        The decimal mark.
    label_columns : int, optional
        The number of leading columns that hold row labels, which are dropped.
    layout : {"dense", "triplets"}, optional
        Whether a line holds a row of the matrix or one (row, column, value) entry.
    index_base : {0, 1}, optional
        The first index of triplets. It implies layout="triplets".
    totals : {"drop", "keep"}, optional
        What to do with rows and columns that sum the others.

    Returns
    -------
    scipy.sparse.csr_array
        The matrix in double precision, with duplicate entries summed and zeros dropped.

    Raises
    ------
    InputError
        If the file is invalid or ambiguous. The message gives the file, the line and the cause.
    """
    from epra.io.matrices import read_matrix
    from epra.io.text_matrix.table import TableOptions

    options = TableOptions(
        header=header,
        decimal=decimal,
        label_columns=label_columns,
        layout=layout,
        index_base=index_base,
        totals=totals,
    )
    return read_matrix(path, variable, options).matrix
