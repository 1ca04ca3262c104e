"""The host `Matrix`, stored by rows and by columns so that both products are gathers."""

import ctypes
from collections.abc import Callable
from functools import cached_property, partial
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices, Mask, Vector, compute_abs_range
from epra.matrix import ColumnSingletons, Communicator, RowSummary
from epra.native import Bools, Checked, Doubles, Int32s, Pointer, kernel

MAX_INDEX = 2**31 - 2  # of rows, columns and nonzeros: the kernels use 32-bit indices
MAX_CACHED_TRANSPOSE_NONZEROS = 5_000_000  # above it, memory matters more than transposing twice


@kernel
def _matvec(A: Pointer, x: Doubles, out: Doubles) -> None: ...


@kernel
def _abs_matvec(A: Pointer, x: Doubles, out: Doubles) -> None: ...


@kernel
def _pattern_matvec(A: Pointer, x: Doubles, out: Doubles) -> None: ...


@kernel
def _compute_max_abs_terms(A: Pointer, x: Doubles, out: Doubles) -> None: ...


@kernel
def _sum_squared_terms(A: Pointer, x: Doubles, out: Doubles) -> None: ...


@kernel
def _sum_row_logs(A: Pointer, out: Doubles) -> None: ...


@kernel
def _compute_forest_potentials(A: Pointer, At: Pointer, use_logs: int, out: Doubles) -> Checked: ...


@kernel
def _scale_values(A: Pointer, rows: Doubles, columns: Doubles, out: Doubles) -> None: ...


@kernel
def _ldexp_values(A: Pointer, rows: Doubles, columns: Doubles, out: Doubles) -> None: ...


@kernel
def _count_submatrix_entries(
    A: Pointer, count: int, rows: Int32s, column_map: Int32s, lengths: Int32s
) -> None: ...


@kernel
def _extract_rows(
    A: Pointer,
    count: int,
    rows: Int32s,
    column_map: Int32s,
    indptr: Int32s,
    indices: Int32s,
    data: Doubles,
) -> None: ...


@kernel
def _find_singletons(
    A: Pointer, At: Pointer, usable: Bools, rows: Int32s, columns: Int32s
) -> Checked: ...


@kernel
def _substitute_singletons(
    A: Pointer, count: int, rows: Int32s, columns: Int32s, max_change: float, x: Doubles
) -> None: ...


def invert_indices(indices: Indices, size: int) -> Indices:
    """Return `inverse` of length `size`, with inverse[indices[k]] = k and -1 elsewhere."""
    inverse = np.full(size, -1, np.int32)
    inverse[indices] = np.arange(len(indices), dtype=np.int32)
    return inverse


class Csr:
    """Compressed sparse rows, which a kernel receives as the C++ struct of the same name."""

    def __init__(self, indptr: Indices, indices: Indices, data: Vector, column_count: int) -> None:
        self.indptr = np.ascontiguousarray(indptr, np.int32)
        self.indices = np.ascontiguousarray(indices, np.int32)
        self.data = np.ascontiguousarray(data, np.float64)
        self.shape = (len(indptr) - 1, column_count)
        addresses = (array.ctypes.data for array in (self.indptr, self.indices, self.data))
        self._as_parameter_ = (ctypes.c_int64 * 5)(*self.shape, *addresses)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """A copy must hold the addresses of its own arrays."""
        return Csr, (self.indptr, self.indices, self.data, self.shape[1])

    def replace_data(self, data: Vector) -> "Csr":
        return Csr(self.indptr, self.indices, data, self.shape[1])

    def to_scipy(self) -> sp.csr_array:
        return sp.csr_array((self.data, self.indices, self.indptr), shape=self.shape)

    def transpose(self) -> "Csr":
        csc = self.to_scipy().tocsc()
        return Csr(csc.indptr, csc.indices, csc.data, self.shape[0])

    def extract_submatrix(self, rows: Indices, columns: Indices, is_block: bool = False) -> "Csr":
        """Return A[rows][:, columns]. `is_block` means that `rows` have no other entries."""
        rows = np.ascontiguousarray(rows, np.int32)
        column_map = invert_indices(columns, self.shape[1])
        indptr, lengths = np.zeros(len(rows) + 1, np.int32), np.diff(self.indptr)[rows]
        if not is_block:
            _count_submatrix_entries(self, len(rows), rows, column_map, lengths)
        np.cumsum(lengths, out=indptr[1:])
        indices, data = np.empty(indptr[-1], np.int32), np.empty(indptr[-1])
        _extract_rows(self, len(rows), rows, column_map, indptr, indices, data)
        return Csr(indptr, indices, data, len(columns))

    def reduce_rows(self, product: Callable[..., Any], x: Vector) -> Vector:
        """Return the output of the kernel `product(A, x, out)`."""
        if x.shape != self.shape[1:]:
            raise ValueError(f"a matrix of shape {self.shape} cannot multiply {x.shape}")
        out = np.empty(self.shape[0])
        product(self, np.ascontiguousarray(x, np.float64), out)
        return out

    def scale(self, rows: Vector, columns: Vector) -> "Csr":
        _scale_values(self, rows, columns, data := np.empty_like(self.data))
        return self.replace_data(data)

    def ldexp(self, rows: Vector, columns: Vector) -> "Csr":
        _ldexp_values(self, rows, columns, data := np.empty_like(self.data))
        return self.replace_data(data)

    def summarize_rows(self) -> RowSummary:
        _sum_row_logs(self, log_sums := np.empty(self.shape[0]))
        counts = np.maximum(np.diff(self.indptr), 1).astype(float)
        return RowSummary(counts, log_sums, partial(self.reduce_rows, _pattern_matvec))

    @cached_property
    def abs_range(self) -> tuple[float, float]:
        return compute_abs_range(self.data)


class SparseMatrix:
    """The `Matrix` protocol in one process, with all of its optional capabilities."""

    xp: ModuleType = np
    comm = Communicator()
    # For computed entries: per row of A W, the magnitude of the terms that cancelled in them.
    cancellation: Vector | None = None

    def __init__(self, by_row: Csr, by_column: Csr | None = None) -> None:
        self.by_row, self._by_column = by_row, by_column
        self.shape, self.nnz = by_row.shape, len(by_row.data)

    @property
    def by_column(self) -> Csr:
        if self._by_column is None:
            self._by_column = self.by_row.transpose()
        return self._by_column

    def make_temporary_view(self) -> "SparseMatrix":
        """Return a view that, if A is large, frees any transpose that it computes with itself."""
        is_large = self.nnz > MAX_CACHED_TRANSPOSE_NONZEROS
        return SparseMatrix(self.by_row, self._by_column) if is_large else self

    @classmethod
    def from_csr(cls, A: sp.csr_array) -> "SparseMatrix":
        return cls(Csr(A.indptr, A.indices[: A.nnz], A.data[: A.nnz], A.shape[1]))

    def to_scipy(self) -> sp.csr_array:
        return self.by_row.to_scipy()

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.by_column, self.by_row)

    def matvec(self, x: Vector) -> Vector:
        return self.by_row.reduce_rows(_matvec, x)

    def abs_matvec(self, x: Vector) -> Vector:
        return self.by_row.reduce_rows(_abs_matvec, x)

    def max_abs_terms(self, x: Vector) -> Vector:
        return self.by_row.reduce_rows(_compute_max_abs_terms, x)

    def compute_normal_diagonal(self, w: Vector) -> Vector:
        return self.by_row.reduce_rows(_sum_squared_terms, w)

    def scale(self, rows: Vector, columns: Vector) -> "SparseMatrix":
        return SparseMatrix(self.by_row.scale(rows, columns), self.by_column.scale(columns, rows))

    def ldexp(self, rows: Vector, columns: Vector) -> "SparseMatrix":
        return SparseMatrix(self.by_row.ldexp(rows, columns), self.by_column.ldexp(columns, rows))

    def compute_abs_range(self) -> tuple[float, float]:
        return min(self.by_row, self.by_column, key=id).abs_range  # A and A' share one cache

    def map_values(self, function: Callable[[Vector], Vector]) -> "SparseMatrix":
        layouts = self.by_row, self.by_column
        return SparseMatrix(*(csr.replace_data(function(csr.data)) for csr in layouts))

    def summarize_entries(self) -> list[RowSummary]:
        return [self.by_row.summarize_rows(), self.by_column.summarize_rows()]

    def compute_forest_potentials(self, use_logs: bool = False) -> Vector:
        potentials = np.empty(self.shape[0])
        _compute_forest_potentials(self.by_row, self.by_column, use_logs, potentials)
        return potentials

    def find_column_singletons(self, usable: Mask) -> ColumnSingletons | None:
        rows, columns = np.empty((2, self.shape[0]), np.int32)
        count = _find_singletons(self.by_row, self.by_column, usable, rows, columns)

        def substitute(x: Vector, max_change: float) -> Vector:
            _substitute_singletons(self.by_row, count, rows, columns, max_change, x := x.copy())
            return x

        return ColumnSingletons(rows[:count], substitute) if count else None
