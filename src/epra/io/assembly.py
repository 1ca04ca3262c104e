"""Validates the arrays of a file, and assembles sparse matrices from them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices, Vector
from epra.errors import format_suggestion
from epra.io.source import Source, describe_memory_excess, quote_text
from epra.messages import format_list
from epra.native import Checked, Doubles, Int32s, kernel
from epra.sparse import MAX_INDEX
from epra.threads import limit_threads
from epra.validation import is_exact_mode, require_unrounded, require_unrounded_sums

BYTES_PER_DIMENSION = 64  # any solve holds at least eight vectors of each length

StoredMatrix: TypeAlias = np.ndarray | sp.sparray  # before conversion to CSR


@kernel
def _compress_rows(
    m: int,
    count: int,
    rows: Int32s,
    columns: Int32s,
    values: Doubles,
    start: Int32s,
    scratch: Doubles,
) -> Checked: ...


@dataclass(frozen=True)
class NamedMatrix:
    matrix: StoredMatrix
    column_names: list[str] | None = None
    notes: tuple[str, ...] = ()  # how the reader interpreted the file


def check_shape(
    source: Source, shape: tuple[int, ...], entry_count: int = 0, line: int | None = None
) -> None:
    """Raise InputError, before any allocation, if `shape` or `entry_count` exceeds a limit."""
    size = " x ".join(f"{length:,}" for length in shape)
    if min(*shape, entry_count) < 0:
        raise source.make_error("the size of the matrix is negative", line)
    if max(shape) > MAX_INDEX:
        raise source.make_error(f"a {size} matrix exceeds the limit {MAX_INDEX:,} per axis", line)
    if entry_count > MAX_INDEX:
        raise source.make_error(f"{entry_count:,} entries exceed the limit of {MAX_INDEX:,}", line)
    if excess := describe_memory_excess(BYTES_PER_DIMENSION * sum(shape)):
        raise source.make_error(f"a {size} matrix {excess}", line)


def assemble_csc(
    source: Source, shape: tuple[int, int], indptr: np.ndarray, rows: np.ndarray, values: np.ndarray
) -> sp.csc_array:
    """Return the matrix with zero-based `indptr` and `rows`, after checking their structure."""
    check_shape(source, shape)
    if indptr.dtype.kind not in "iu" or (rows.size and rows.dtype.kind not in "iu"):
        raise source.make_error("the indices of the sparse matrix are not integers")
    indptr = indptr.astype(np.int64)
    if indptr.shape != (shape[1] + 1,) or indptr[0] != 0 or (indptr[1:] < indptr[:-1]).any():
        raise source.make_error("the pointers of the sparse matrix are damaged")
    nnz = int(indptr[-1])
    if rows.ndim != 1 or values.ndim != 1 or nnz > min(len(rows), len(values)):
        raise source.make_error(f"the sparse matrix has fewer than its {nnz:,} declared entries")
    rows = rows[:nnz]
    if nnz and not 0 <= rows.min() <= rows.max() < shape[0]:
        raise source.make_error("the sparse matrix has an index outside its shape")
    require_unrounded(values[:nnz], "the matrix")
    values = values[:nnz].astype(complex if values.dtype.kind == "c" else float, copy=False)
    pointers = indptr.astype(np.int32 if nnz <= MAX_INDEX else np.int64)
    return sp.csc_array((values, rows.astype(np.int32, copy=False), pointers), shape=shape)


def assemble_csr(
    shape: tuple[int, int], rows: Indices, columns: Indices, values: Vector
) -> sp.csr_array:
    """Return a canonical matrix from entries that lie within `shape`. Overwrites the arrays.

    SciPy's conversion runs on one core, and can take longer than parsing the entries.
    """
    indptr, scratch = np.empty(shape[0] + 1, np.int32), np.empty(2 * len(values))
    with limit_threads(None):
        _compress_rows(shape[0], len(values), rows, columns, values, indptr, scratch)
    matrix = sp.csr_array((values, columns, indptr), shape=shape)
    matrix.has_sorted_indices = True
    entries = matrix.copy() if is_exact_mode() else matrix
    matrix.sum_duplicates()
    require_unrounded_sums(entries, matrix, "A")
    matrix.eliminate_zeros()
    return matrix


def expand_symmetric(source: Source, triangle: sp.coo_array, sign: int) -> sp.csr_array:
    """Return the symmetric (`sign` 1) or skew-symmetric (`sign` -1) matrix with one `triangle`."""
    (rows, columns), values = triangle.coords, triangle.data
    if sign < 0 and (diagonal := rows[(rows == columns) & (values != 0)]).size:
        raise source.make_error(
            f"the matrix is declared skew-symmetric, but row {diagonal[0] + 1} has a diagonal entry"
        )
    below, above = rows > columns, rows < columns
    if below.any() and above.any():
        n = np.int64(triangle.shape[0])
        keys = rows[below] * n + columns[below], columns[above] * n + rows[above]
        for key in np.intersect1d(*keys):
            i, j = key // n + 1, key % n + 1
            raise source.make_error(
                f"both ({i}, {j}) and ({j}, {i}) are given, but the declared symmetry takes only "
                "one of them; if the file holds the full matrix, declare it without symmetry"
            )
    off_diagonal = below | above
    check_shape(source, triangle.shape, len(values) + int(np.count_nonzero(off_diagonal)))
    coords = (np.append(rows, columns[off_diagonal]), np.append(columns, rows[off_diagonal]))
    rows, columns = (indices.astype(np.int32, copy=False) for indices in coords)
    values = np.append(values, sign * values[off_diagonal])
    return assemble_csr(triangle.shape, rows, columns, values)


def select_variable(
    source: Source, variables: Mapping[str, object], name: str | None
) -> StoredMatrix:
    """Return the variable `name`, or else the only matrix. Struct fields have dotted names."""
    arrays = dict(_iterate_arrays(variables))
    if name is None and "Problem.A" in arrays:  # the SuiteSparse collection
        name = "Problem"
    matrices = [key for key, value in arrays.items() if value.ndim == 2]
    matrices = [key for key in matrices if arrays[key].shape != (1, 1)] or matrices
    matrices = [key for key in matrices if min(arrays[key].shape) > 0] or matrices
    listed = format_list(list(map(quote_text, matrices)))
    if name is not None:
        for key in (name, name + ".A"):
            if key in arrays:
                return arrays[key]
        hint = format_suggestion(name, arrays) or (f"; the file holds {listed}" if listed else "")
        raise source.make_error(f"no matrix is named {quote_text(name)}{hint}")
    if len(matrices) > 1:
        cause = f"the file holds several matrices ({listed}): choose with --variable"
        raise source.make_error(cause)
    if not matrices and len(arrays) != 1:
        raise source.make_error("the file holds no matrix of numbers")
    return arrays[(matrices or list(arrays))[0]]


def _iterate_arrays(
    variables: Mapping[str, object], prefix: str = ""
) -> Iterator[tuple[str, StoredMatrix]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _iterate_arrays(value, f"{prefix}{name}.")
        elif hasattr(value, "dtype") and value.dtype.kind in "biufc":
            yield prefix + name, value
