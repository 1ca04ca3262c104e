"""A verified lower bound on the k largest singular values of a sparse matrix M.

It follows Rump, "Verification of positive definiteness" (2006), but counts the positive pivots of
K = [[-C, M], [M', -I]] instead of requiring a Cholesky factorization. So dependent rows need not
be found first, and long columns need not be multiplied out.

The computed factor has L D L' = K + E with |E_ij| <= γ_i (|L||D||L'|)_ij, where γ_i counts the
roundings along row i of L (Higham, "Accuracy and stability of numerical algorithms", lemma 8.4).
With e_i = Σ_j |E_ij| w_j / w_i, for any w > 0, diag(e) - E is positive semidefinite. If e is at
most half of diag(C, I), then [[-C/2, M], [M', -I/2]] has no fewer positive eigenvalues than D.
So has its Schur complement 2 M M' - C/2, and that many singular values exceed sqrt(min C) / 2.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epra.arrays import Mask, Vector
from epra.monitor import Monitor
from epra.native import Address, Bools, Checked, Doubles, Handle, Int32s, Pointer, kernel
from epra.resources import fits_in_memory
from epra.verification.enclosures import ROUND_UP, ExactMatrix, mask_matrix

MAX_WORK_PER_CALL = 30_000_000  # a unit is about one product of doubles
PIVOT_RANGE = 2.0**150  # within it, underflow adds less than UNDERFLOW to a row's error
UNDERFLOW = 2.0**-200
_MINIMUM_DEGREE = 1  # the method's number in the ordering kernel


@dataclass(frozen=True)
class FactorizationParameters:
    flops_per_ordering_work: int = 10
    max_short_column_length: int = 40  # a longer column becomes a pivot, and stays out of M M'
    shift_factor: float = 4  # the ratio of a shift to the expected error in its row
    max_attempt_count: int = 3  # with larger shifts each time


PARAMETERS = FactorizationParameters()


class Precision(NamedTuple):
    unit_roundoff: float  # bounds the relative error of an entry and of an operation
    bytes_per_entry: int
    cost: int  # of a product, relative to double precision


DOUBLE = Precision(2.0**-53, 12, 1)
# Twice the unit roundoff of the kernels' double-double type, since a sum perturbs both terms.
DOUBLE_DOUBLE = Precision(2.0**-95, 20, 10)


@kernel
def _create_ordering(A: Pointer, At: Pointer, is_long: Bools, method: int) -> Address: ...


@kernel
def _advance_ordering(ordering: Pointer, work: int, flops: float, cost: Doubles) -> Checked: ...


@kernel
def _get_pivot_positions(ordering: Pointer, positions: Int32s) -> None: ...


@kernel
def _create_ldl_pattern(A: Pointer, At: Pointer, order: Int32s, count: int) -> Address: ...


@kernel
def _get_ldl_row_counts(pattern: Pointer, terms: Doubles) -> None: ...


@kernel
def _create_ldl(
    pattern: Pointer, row_tails: Doubles, column_tails: Doubles, shifts: Doubles, in_pairs: int
) -> Address: ...


@kernel
def _advance_ldl(ldl: Pointer, work: int) -> int: ...


@kernel
def _measure_ldl(ldl: Pointer, weights: Doubles, pivots: Doubles, sums: Doubles) -> None: ...


@kernel
def _solve_ldl(ldl: Pointer, v: Doubles) -> Checked: ...


class FactorizationLimitError(Exception):
    """The factorization exceeds the available memory or `max_flops`."""


class SingularValueBound(NamedTuple):
    """At least `rank` singular values exceed `lower_bound`."""

    rank: int
    lower_bound: float
    factor: Handle

    def solve(self, row_rhs: Vector, column_rhs: Vector) -> tuple[Vector, Vector]:
        """Apply K's approximate inverse. No proof depends on its accuracy."""
        v = np.concatenate([row_rhs, column_rhs])
        _solve_ldl(self.factor, v)
        return v[: len(row_rhs)], v[len(row_rhs) :]


class SymbolicFactorization:
    """The ordering and the factor's pattern for M, which is `exact` on `rows` and `columns`."""

    def __init__(
        self, exact: ExactMatrix, rows: Mask, columns: Mask, monitor: Monitor, max_flops: float
    ) -> None:
        self._exact, self._monitor, self._max_flops = exact, monitor, max_flops
        self._rows, self._is_active = rows, np.concatenate([rows, columns])
        A = exact.A
        self._M = mask_matrix(A, rows, columns)
        order, self._flops = self._compute_ordering()
        self._pattern = Handle(_create_ldl_pattern(A.by_row, A.by_column, order, len(order)), A)
        self._term_counts = np.zeros(len(self._is_active))
        _get_ldl_row_counts(self._pattern, self._term_counts)

    def bound_singular_values(self, precision: Precision) -> SingularValueBound | None:
        """Return the bound in `precision`, or None if no shift covers the rounding errors."""
        self._check_limits(self._flops, precision.bytes_per_entry * self._term_counts.sum())
        M, is_active, m, safety = self._M, self._is_active, len(self._rows), PARAMETERS.shift_factor
        # Rounding errors of the sum, and of the entry, a quotient and a product.
        gamma = (self._term_counts + 5) * precision.unit_roundoff * ROUND_UP
        overlaps = M.abs_matvec(M.T.abs_matvec(np.ones(m)))
        shifts = np.ones(len(is_active))
        shifts[:m] = safety * gamma[:m] * (overlaps + np.sqrt(self._term_counts[:m]) + 1)
        for _ in range(PARAMETERS.max_attempt_count):
            factor, pivots, sums = self._factorize(shifts, precision)
            errors = np.where(is_active, gamma * sums * ROUND_UP + UNDERFLOW, 0.0)
            sizes = np.concatenate([np.abs(pivots[is_active]), shifts[is_active]])
            is_in_range = ((sizes > 1 / PIVOT_RANGE) & (sizes < PIVOT_RANGE)).all()
            if is_in_range and (errors <= shifts / 2).all():
                lower_bound = math.sqrt(self._get_min_shift(shifts)) / 2 / ROUND_UP
                return SingularValueBound(int(np.count_nonzero(pivots > 0)), lower_bound, factor)
            del factor
            # The errors of the long columns fall as the shifts of the rows rise.
            errors[~np.isfinite(errors)] = 0
            growth = max(safety * errors[m:].max(initial=0.0), 1.5)
            shifts[:m] = np.maximum(growth * shifts[:m], safety * errors[:m])
        return None

    def _get_min_shift(self, shifts: Vector) -> float:
        return shifts[: len(self._rows)][self._rows].min(initial=1.0)

    def _factorize(self, shifts: Vector, precision: Precision) -> tuple[Handle, Vector, Vector]:
        tails = self._exact.row_tails, self._exact.column_tails
        address = _create_ldl(self._pattern, *tails, shifts, precision == DOUBLE_DOUBLE)
        factor = Handle(address, self._pattern, tails)
        while not _advance_ldl(factor, MAX_WORK_PER_CALL // precision.cost):
            self._monitor.check_limits()
        pivots, sums = np.zeros((2, len(shifts)))
        weights = np.ones(len(shifts))
        weights[len(self._rows) :] = math.sqrt(self._get_min_shift(shifts))
        _measure_ldl(factor, weights, pivots, sums)
        return factor, pivots, sums / weights

    def _compute_ordering(self) -> tuple[Int32s, float]:
        """Return a minimum-degree ordering with the short columns first, and the factor's flops."""
        M, m = self._M, len(self._rows)
        lengths = np.concatenate([np.diff(M.by_row.indptr), np.diff(M.by_column.indptr)])
        is_long = lengths[m:] > PARAMETERS.max_short_column_length
        if np.count_nonzero(is_long) > m:  # they would fill more as pivots than they do in M M'
            is_long = lengths[m:] > np.sort(lengths[m:])[-m - 1]
        ordering = Handle(_create_ordering(M.by_row, M.by_column, is_long, _MINIMUM_DEGREE), M)
        cost = np.zeros(5)  # the work so far, a lower bound on the flops, and finally the entries
        max_work = self._max_flops / PARAMETERS.flops_per_ordering_work
        while True:
            stop = math.ceil(min(cost[0] + MAX_WORK_PER_CALL, max_work))
            if _advance_ordering(ordering, stop, self._max_flops, cost):
                break
            self._monitor.check_limits()
            self._check_limits(math.inf if cost[0] >= max_work else cost[1], 0)
        positions = np.empty(len(self._is_active), np.int32)
        _get_pivot_positions(ordering, positions)
        is_first = positions < 0
        flops = cost[1] + np.square(lengths[is_first], dtype=float).sum()
        self._check_limits(flops, DOUBLE.bytes_per_entry * (cost[2] + M.nnz))
        first = np.flatnonzero(is_first & self._is_active)[::-1]  # columns before rows
        later = np.flatnonzero(~is_first & self._is_active)
        return np.concatenate([first, later[np.argsort(positions[later])]], dtype=np.int32), flops

    def _check_limits(self, flops: float, byte_count: float) -> None:
        if flops > self._max_flops:
            raise FactorizationLimitError("its factor takes too much work")
        if not fits_in_memory(byte_count):
            raise FactorizationLimitError("its factor will not fit in memory")
