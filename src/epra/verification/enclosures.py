"""Matrices whose entries are known to 96 bits, products with error bounds, and their scaling."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epra.arrays import Indices, Mask, Vector
from epra.native import Doubles, Pointer, kernel
from epra.settings import ExactMode
from epra.sparse import Csr, SparseMatrix

# Bounds the relative error of a sum of up to 2^32 terms of one sign, and of a few products.
ROUND_UP = 1 + 2.0**-18
_ZERO_EXPONENT = -100_000.0  # scales any entry to 0
_FREE_COLUMN_SWEEP_COUNT = 4  # in which free columns with x = 0 take their scales from their rows


@kernel
def _compute_decimal_tails(count: int, values: Doubles, tails: Doubles) -> None: ...


@kernel
def _enclose_product(
    A: Pointer, tails: Doubles, high: Doubles, low: Doubles, center: Doubles, radius: Doubles
) -> None: ...


@kernel
def _subtract_from_pairs(count: int, high: Doubles, low: Doubles, change: Doubles) -> None: ...


class DoubleDoubleVector:
    """A vector high + low, with |low| <= 2^-53 |high| in each entry."""

    def __init__(self, start: Vector) -> None:
        self.high, self.low = start.copy(), np.zeros(len(start))

    def subtract(self, change: Vector) -> None:
        _subtract_from_pairs(len(self.high), self.high, self.low, change)


class Enclosure(NamedTuple):
    """The exact vector lies within `radius` of `midpoint`."""

    midpoint: Vector
    radius: Vector

    def bound_norm(self, mask: Mask) -> float:
        """Return an upper bound on the 2-norm on `mask`. No radius underflows when squared."""
        sizes = (np.abs(self.midpoint) + self.radius)[mask]
        return float(np.sqrt(np.square(sizes).sum())) * ROUND_UP


@dataclass(frozen=True)
class ExactMatrix:
    """Each exact entry is A's times (1 + tail), to a relative 2^-97, with |tail| <= 2^-53."""

    A: SparseMatrix
    row_tails: Vector
    column_tails: Vector

    @classmethod
    def from_matrix(cls, A: SparseMatrix, mode: ExactMode) -> "ExactMatrix":
        """Interpret the entries of `A` in `mode`. Decimal entries must not be subnormal."""
        row_tails, column_tails = np.zeros((2, A.nnz))
        if mode == "decimal":
            _compute_decimal_tails(A.nnz, A.by_row.data, row_tails)
            if row_tails.any():
                _compute_decimal_tails(A.nnz, A.by_column.data, column_tails)
        return cls(A, row_tails, column_tails)

    @property
    def T(self) -> "ExactMatrix":
        return ExactMatrix(self.A.T, self.column_tails, self.row_tails)

    def ldexp(self, rows: Vector, columns: Vector) -> "ExactMatrix":
        """Scale by powers of two. The absolute terms of the error bounds cover any underflow."""
        return ExactMatrix(self.A.ldexp(rows, columns), self.row_tails, self.column_tails)

    def matvec(self, v: DoubleDoubleVector) -> Enclosure:
        midpoint, radius = np.empty((2, self.A.shape[0]))
        _enclose_product(self.A.by_row, self.row_tails, v.high, v.low, midpoint, radius)
        return Enclosure(midpoint, radius)


def mask_matrix(A: SparseMatrix, rows: Mask, columns: Mask) -> SparseMatrix:
    """Return `A` with all entries outside `rows` and `columns` removed, in the same shape."""
    if rows.all() and columns.all():
        return A
    return SparseMatrix(_mask_csr(A.by_row, rows, columns), _mask_csr(A.by_column, columns, rows))


def _mask_csr(csr: Csr, rows: Mask, columns: Mask) -> Csr:
    kept = np.flatnonzero(np.repeat(rows, np.diff(csr.indptr)) & columns[csr.indices])
    return Csr(kept.searchsorted(csr.indptr), csr.indices[kept], csr.data[kept], len(columns))


def make_mask(indices: Indices, length: int) -> Mask:
    mask = np.zeros(length, bool)
    mask[indices] = True
    return mask


class ScaledProblem:
    """A, x and y scaled by powers of two, so that x is near 1 on B and rows have about unit norm.

    The scaling decides whether a proof is found, never whether it is valid. M is the scaled matrix
    on `rows` and `columns`, which are nonempty in it. `denoised` is A without its noise entries.
    """

    def __init__(
        self, exact: ExactMatrix, denoised: SparseMatrix, free: Mask, x: Vector, y: Vector
    ) -> None:
        self.in_n = ~free & (x == 0)
        self.in_b = ~free & ~self.in_n
        rows, columns = _RowExponents(denoised.by_row), _RowExponents(denoised.by_column)
        self.column_exponents = np.where(x == 0, -np.inf, np.frexp(x)[1])
        if free.any():
            self._scale_free_columns(rows, columns, free)
        exponents = -rows.compute_max(self.column_exponents)
        self.rows = np.isfinite(exponents)
        self.columns = ~self.in_n & columns.is_nonempty
        exponents[~self.rows] = _ZERO_EXPONENT
        self.column_exponents[np.isinf(self.column_exponents)] = _ZERO_EXPONENT
        scaled = denoised.by_row.ldexp(exponents, self.column_exponents)
        squared_norms = SparseMatrix(scaled, scaled).compute_normal_diagonal(np.ones(len(x)))
        exponents -= np.frexp(np.sqrt(squared_norms))[1]

        # y is at most 1. In the other rows it is near 1, as is the largest entry of a column of N.
        y_exponents = np.where(y == 0, _ZERO_EXPONENT, np.frexp(y)[1])
        offsets = (y_exponents - exponents)[self.rows & (y != 0)]
        shift = offsets.max() if len(offsets) else 0.0
        self.row_exponents = np.where(self.rows, exponents, y_exponents - shift)
        if self.in_n.any():
            maxima = columns.compute_max(self.row_exponents)
            self.column_exponents[self.in_n] = np.where(columns.is_nonempty, -maxima, 0)[self.in_n]
        self.x = np.ldexp(x, -self.column_exponents.astype(np.int32))
        self.y = np.ldexp(y, -(self.row_exponents + shift).astype(np.int32))
        self.exact = exact.ldexp(self.row_exponents, self.column_exponents)
        self.M = mask_matrix(self.exact.A, self.rows, self.columns)

    def _scale_free_columns(
        self, rows: "_RowExponents", columns: "_RowExponents", free: Mask
    ) -> None:
        """Scale each free column to the mean size of its rows, since its x may be near 0."""
        initial = self.column_exponents
        for sweep in range(_FREE_COLUMN_SWEEP_COUNT):
            means = columns.compute_mean(-rows.compute_max(self.column_exponents))
            self.column_exponents = np.where(free, np.maximum(initial, -np.rint(means)), initial)
            is_unknown = free & np.isinf(self.column_exponents)
            if not sweep and not (is_unknown & columns.is_nonempty).any():
                return
            self.column_exponents[is_unknown] = 0


class _RowExponents:
    """Row-wise reductions of a matrix's binary exponents, each plus its column's `shifts`."""

    def __init__(self, csr: Csr) -> None:
        self._exponents, self._indices = np.frexp(csr.data)[1], csr.indices
        self.is_nonempty = np.diff(csr.indptr) > 0
        self._starts = csr.indptr[:-1][self.is_nonempty]

    def compute_max(self, shifts: Vector) -> Vector:
        return self._reduce_rows(np.maximum, self._exponents + shifts[self._indices], -np.inf)

    def compute_mean(self, shifts: Vector) -> Vector:
        """Return the mean of each row's finite terms, or infinity if it has none."""
        terms = self._exponents + shifts[self._indices]
        is_known = np.isfinite(terms)
        counts = self._reduce_rows(np.add, is_known.astype(float), 0.0)
        totals = self._reduce_rows(np.add, np.where(is_known, terms, 0.0), 0.0)
        return np.where(counts > 0, totals / np.maximum(counts, 1), np.inf)

    def _reduce_rows(self, operation: np.ufunc, terms: Vector, default: float) -> Vector:
        reduced = np.full(len(self.is_nonempty), default)
        reduced[self.is_nonempty] = operation.reduceat(terms, self._starts)
        return reduced
