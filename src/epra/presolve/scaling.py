"""Equilibration by powers of two that minimizes the squared log-magnitudes (Curtis and Reid, 1972).

Powers of two are exact, so the scaled problem is equivalent to the caller's. Unlike the source, CG
starts from a spanning forest's potentials where they are better than 0, which inverts any diagonal
scaling at once, whatever the diameter of A's graph. And the scaling is limited where an entry, x or
y would leave the range of doubles.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epra.arrays import MAX_SAFE_EXPONENT, Vector, compute_abs_range, compute_max_exponent
from epra.matrix import Communicator, Matrix, RowSummary
from epra.methods.protocol import Candidate
from epra.monitor import Monitor


@dataclass(frozen=True)
class EquilibrationParameters:
    """Exponents are to base 2."""

    max_iterations: int = 100
    tolerance: float = 0.02  # of the gradient's root mean square; exponents are rounded anyway
    negligible_exponent: int = 3  # a scaling that changes no entry by more is not worth a copy
    max_forest_drift: int = 128  # beyond the entries' exponents: more would overflow x or y
    max_exponent: int = 900  # of a scale factor: the remaining range is for the scaled x and y
    max_normal_exponent: int = 1021  # an entry within it keeps all its digits
    sweep_count: int = 4  # in which rows and columns absorb each other's clipped exponents
    fractions: tuple[float, ...] = (1, 0.75, 0.5, 0.25)  # of the scaling, tried until it is exact


PARAMETERS = EquilibrationParameters()


class ScaleFactors(NamedTuple):
    """The scaled matrix is diag(rows) A diag(columns), so x is `columns` times the scaled x."""

    rows: Vector
    columns: Vector
    comm: Communicator = Communicator()

    @classmethod
    def make_identity(cls, A: Matrix) -> "ScaleFactors":
        return cls(A.xp.ones(A.shape[0]), A.xp.ones(A.shape[1]), A.comm)

    def scale_matrix[M: Matrix](self, A: M) -> M:
        if not (A.comm.count(self.rows != 1) or A.comm.count(self.columns != 1)):
            return A
        exponents = np.log2(self.rows), np.log2(self.columns)
        if _is_scaling_safe(A, *exponents):
            return A.scale(self.rows, self.columns)
        return A.ldexp(*map(np.rint, exponents))  # two successive products could leave the range

    def unscale_candidate(self, candidate: Candidate) -> Candidate:
        x, y, in_n = candidate
        return Candidate(self._unscale(x, self.columns), self._unscale(y, self.rows), in_n)

    def _unscale(self, v: Vector, factors: Vector) -> Vector:
        """Return a positive multiple of `v` * `factors` that is in range. Any is a certificate."""
        comm = self.comm
        ranges = [comm.allreduce_range(*compute_abs_range(u)) for u in (v, factors)]
        if sum(compute_max_exponent(*each) for each in ranges) <= MAX_SAFE_EXPONENT:
            return v * factors
        mantissas, exponents = np.frexp(v)
        exponents += np.frexp(factors)[1] - 1
        if not comm.count(is_regular := (v != 0) & np.isfinite(v)):
            return v
        high = comm.max(sizes := exponents[is_regular].astype(float))
        middle = (high + comm.min(sizes)) // 2
        slack = max(MAX_SAFE_EXPONENT - (high - middle), 0)
        shift = middle - np.clip(middle, -slack, slack)  # the smallest that suffices
        return np.ldexp(mantissas, exponents - int(shift))


def equilibrate[M: Matrix](
    A: M, monitor: Monitor, is_enabled: bool = True
) -> tuple[M, ScaleFactors]:
    if not is_enabled:
        return A, ScaleFactors.make_identity(A)
    with monitor.phase("equilibration"):
        factors = compute_scale_factors(A, monitor) or ScaleFactors.make_identity(A)
        return factors.scale_matrix(A), factors


def compute_scale_factors(A: Matrix, monitor: Monitor) -> ScaleFactors | None:
    """Return the factors that equilibrate A, or None if it needs no scaling."""
    if compute_max_exponent(*A.compute_abs_range()) <= 1:
        return None
    comm, limit = A.comm, PARAMETERS.max_exponent
    by_row, by_column = A.summarize_entries()
    inverse_counts = 1 / by_column.counts

    def fit_columns(rows: Vector) -> Vector:
        return np.rint(-inverse_counts * (by_column.log_sums + by_column.pattern_matvec(rows)))

    rows = np.rint(_solve_row_exponents(A, by_row, by_column, monitor))
    columns = fit_columns(rows)
    if _bound_exponent_change(A, rows, columns) <= PARAMETERS.negligible_exponent:
        return None
    if _is_scaling_safe(A, rows, columns):
        return ScaleFactors(np.exp2(rows), np.exp2(columns), comm)
    # Moving a constant from all row exponents to all column exponents leaves the matrix unchanged.
    both = np.concatenate([rows, -columns])
    rows -= (comm.max(both) + comm.min(both)) // 2
    for _ in range(PARAMETERS.sweep_count):
        columns = fit_columns(rows).clip(-limit, limit)
        rows = np.rint(-(by_row.log_sums + by_row.pattern_matvec(columns)) / by_row.counts)
        rows = rows.clip(-limit, limit)
    # Take the largest fraction of the scaling that keeps all entries normal. Roots stay in range.
    roots = A.map_values(lambda entries: np.sqrt(np.sqrt(np.abs(entries))))
    for fraction in PARAMETERS.fractions:
        r, c = np.rint(fraction * rows), np.rint(fraction * columns)
        root_range = roots.scale(np.exp2(r / 4), np.exp2(c / 4)).compute_abs_range()
        if 4 * compute_max_exponent(*root_range) <= PARAMETERS.max_normal_exponent:
            return ScaleFactors(np.exp2(r), np.exp2(c), comm)
    return None


def _solve_row_exponents(
    A: Matrix, by_row: RowSummary, by_column: RowSummary, monitor: Monitor
) -> Vector:
    """Run Jacobi-preconditioned CG on the Laplacian system left by eliminating the columns."""
    dot, counts, inverse_counts = A.comm.dot, by_row.counts, 1 / by_column.counts

    def apply_laplacian(v: Vector) -> Vector:
        return counts * v - by_row.pattern_matvec(inverse_counts * by_column.pattern_matvec(v))

    rows = np.zeros_like(counts)
    residual = by_row.pattern_matvec(inverse_counts * by_column.log_sums) - by_row.log_sums
    if (forest := A.compute_forest_potentials(use_logs=True)) is not None:
        product = apply_laplacian(forest)
        limit = PARAMETERS.max_forest_drift + compute_max_exponent(*A.compute_abs_range())
        if np.abs(forest).max() <= limit and dot(forest, product) < 2 * dot(forest, residual):
            rows, residual = forest, residual - product

    tolerance = PARAMETERS.tolerance**2 * A.comm.sum(counts)
    direction = residual / counts
    rho = dot(residual, direction)
    for _ in range(PARAMETERS.max_iterations):
        monitor.check_limits()
        if rho <= tolerance:
            break
        product = apply_laplacian(direction)
        length = rho / dot(direction, product)
        rows += length * direction
        residual -= length * product
        gradient = residual / counts
        previous_rho, rho = rho, dot(residual, gradient)
        direction = gradient + rho / previous_rho * direction
    return rows


def _is_scaling_safe(A: Matrix, rows: Vector, columns: Vector) -> bool:
    """Test that scaling by these exponents is exact, even if the extremes meet in one entry."""
    entry_exponent = compute_max_exponent(*A.compute_abs_range())
    return entry_exponent + _bound_exponent_change(A, rows, columns) <= PARAMETERS.max_exponent


def _bound_exponent_change(A: Matrix, rows: Vector, columns: Vector) -> float:
    return A.comm.max(np.abs(rows), 0.0) + A.comm.max(np.abs(columns), 0.0)
