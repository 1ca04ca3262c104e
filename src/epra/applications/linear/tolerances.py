"""Evaluates the constraints of a system, and says how far each bound may be violated.

The rounding error of a number is estimated from its decimal digits. Integers and short decimals
are exact. Any other number may have been rounded, when it was printed or when it was computed.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices, Mask, Vector, invert_positive
from epra.linear_system import BOUND_SIGNS, LOWER, UPPER, LinearSystem
from epra.native import Bools, Doubles, Int32s, Pointer, kernel

MAX_RELATIVE_ERROR = 1e-9  # of any number in the data
ROUNDOFF = 1e-14  # relative to a row's terms: a smaller violation is the point's own rounding
MAX_SOLVER_VIOLATION = 1e-4  # absolute
MAX_SCALED_INTEGER = 2.0**50  # up to which round(value * 10**k) is exact


@dataclass(frozen=True)
class ToleranceParameters:
    min_rounded_digits: int = 7  # a number printed with ten digits shows fewer if it ends in zeros
    min_computed_digits: int = 15  # from which a number is taken to be a floating-point result
    # Each estimate is `absolute_error`, clipped to a range. It is thus generous for small numbers,
    # and strict for large ones such as timestamps and amounts of money.
    absolute_error: float = 1e-6
    printed_range: tuple[float, float] = (0.499, 2.0)  # in units of the last digit
    computed_range: tuple[float, float] = (1e-14, 1e-11)  # relative to the number
    small_solver_error: float = 1e-11  # relative to a row's terms, in a small system
    large_solver_error: float = 1e-9  # in a large one, which CG may have refined
    coefficient_safety: float = 100  # a certificate's terms can be this much larger than its bounds


PARAMETERS = ToleranceParameters()


@kernel
def _count_digits(count: int, values: Doubles, digit_counts: Int32s, exponents: Int32s) -> None: ...


def count_digits(values: Vector) -> tuple[Indices, Indices]:
    """Return each value's number of significant digits and the power of ten of its last digit.

    Both are 0 for an integer below 2**53 and for an infinite value.
    """
    digit_counts, exponents = np.empty((2, *values.shape), np.int32)
    _count_digits(values.size, np.ascontiguousarray(values, np.float64), digit_counts, exponents)
    return digit_counts, exponents


def estimate_rounding_errors(values: Vector) -> Vector:
    """Return the largest absolute error that rounding explains, for each of `values`."""
    digit_counts, exponents = count_digits(values)
    is_rounded, errors = digit_counts >= PARAMETERS.min_rounded_digits, np.zeros(values.shape)
    magnitudes = np.abs(values[is_rounded])
    last_digits, absolute = 10.0 ** exponents[is_rounded], PARAMETERS.absolute_error
    printed = np.clip(absolute, *np.outer(PARAMETERS.printed_range, last_digits))
    computed = np.clip(absolute, *np.outer(PARAMETERS.computed_range, magnitudes))
    computed *= digit_counts[is_rounded] >= PARAMETERS.min_computed_digits
    errors[is_rounded] = np.minimum(np.maximum(printed, computed), MAX_RELATIVE_ERROR * magnitudes)
    return errors


def scale_to_integers(system: LinearSystem) -> tuple[LinearSystem, Vector, float]:
    """Multiply the rows and all variables by powers of ten that make every number an integer.

    Returns the scaled system, the factor of each constraint's coefficients, and the common factor
    of the variables. If an integer would be too large to be exact, all factors are 1.
    """
    A, row_scales = system.A, np.ones(len(system.bounds))
    entry_rows = np.repeat(np.arange(system.row_count), np.diff(A.indptr))
    with np.errstate(over="ignore", invalid="ignore"):
        np.maximum.at(row_scales, entry_rows, 10.0 ** -count_digits(A.data)[1])
        variable_scale = float(10.0 ** -count_digits(system.bounds)[1].min(initial=0))
        data = np.round(A.data * row_scales[entry_rows])
        bounds = np.round(system.bounds * row_scales[:, None] * variable_scale)
    scaled = np.concatenate([data, bounds[np.isfinite(system.bounds)]])
    if not (np.abs(scaled) < MAX_SCALED_INTEGER).all():
        return system, np.ones(len(system.bounds)), 1.0
    scaled_matrix = sp.csr_array((data, A.indices, A.indptr), shape=A.shape)
    return replace(system, A=scaled_matrix, bounds=bounds), row_scales, variable_scale


@kernel
def _compute_row_activities(
    A: Pointer, x: Doubles, values: Doubles, magnitudes: Doubles
) -> None: ...


@kernel
def _measure_constraints(
    count: int,
    bounds: Doubles,
    tight: Bools,
    values: Doubles,
    magnitudes: Doubles,
    errors: Doubles,
    margins: Doubles,
) -> None: ...


@kernel
def _combine_rows(
    A: Pointer, multipliers: Doubles, totals: Doubles, magnitudes: Doubles
) -> None: ...


@kernel
def _compute_max_abs_terms(A: Pointer, x: Doubles, out: Doubles) -> None: ...


def evaluate_constraints(system: LinearSystem, x: Vector) -> tuple[Vector, Vector]:
    """Return (A x, x), correct to the last digit, and (|A| |x|, |x|)."""
    values, magnitudes = np.empty(len(system.bounds)), np.empty(len(system.bounds))
    values[system.row_count :] = x
    np.abs(x, out=magnitudes[system.row_count :])
    with_ghosts = system.partition.gather_ghosts(values[system.row_count :])
    _compute_row_activities(system.by_row, with_ghosts, values, magnitudes)
    return values, magnitudes


def measure_bound_errors(
    system: LinearSystem, tight: Mask, values: Vector, magnitudes: Vector
) -> tuple[Vector, Vector]:
    """Return each constraint's relative residual if it is tight, and its smallest other slack."""
    errors, margins = np.empty(len(values)), np.empty(len(values))
    bounds, tight = np.ascontiguousarray(system.bounds), np.ascontiguousarray(tight)
    _measure_constraints(len(values), bounds, tight, values, magnitudes, errors, margins)
    return errors, margins


def compute_column_sums(system: LinearSystem, multipliers: Vector) -> tuple[Vector, Vector]:
    """Return A'y and |A|'|y|, where y holds the signed `multipliers` of the rows."""
    totals, magnitudes = np.zeros((2, system.A.shape[1]))
    _combine_rows(system.by_row, np.ascontiguousarray(multipliers, np.float64), totals, magnitudes)
    return system.partition.reduce_ghosts(totals), system.partition.reduce_ghosts(magnitudes)


def compute_max_terms(system: LinearSystem, x: Vector) -> Vector:
    """Return the largest |a_ij x_j| of each row."""
    return system.by_row.reduce_rows(_compute_max_abs_terms, system.partition.gather_ghosts(x))


def find_violated_bounds(system: LinearSystem, x: Vector) -> tuple[Indices, Vector, Vector]:
    """Return the bounds that `x` violates, the violations, and the magnitudes of their terms."""
    values, magnitudes = evaluate_constraints(system, x)
    lower, upper = system.bounds.T
    indices = np.flatnonzero((values < lower) | (values > upper))
    bound_indices = 2 * indices + (values[indices] > upper[indices])
    bounds = system.bounds.flat[bound_indices]
    return bound_indices, np.abs(values[indices] - bounds), magnitudes[indices] + np.abs(bounds)


class Tolerance(NamedTuple):
    """How far a bound may be violated: by `absolute`, or by what rounding of the data explains.

    If `is_exact`, no number counts as rounded.
    """

    absolute: float = 0.0
    is_exact: bool = False

    def compute_for_bounds(self, bounds: Vector) -> Vector:
        """Return the tolerance of each of `bounds`, without the error of any coefficient."""
        errors = np.zeros(bounds.shape) if self.is_exact else estimate_rounding_errors(bounds)
        return np.maximum(errors, self.absolute)

    def compute_at_point(self, system: LinearSystem, x: Vector) -> Vector:
        """Return the tolerance of each bound, with the error of its row's coefficients at `x`."""
        tolerances = self._replace(absolute=0.0).compute_for_bounds(system.bounds)
        if not self.is_exact:
            errors = system.by_row.to_scipy()
            errors.data = estimate_rounding_errors(errors.data)
            row_errors = errors @ system.partition.gather_ghosts(np.abs(x))
            tolerances[: system.row_count] += row_errors[:, None]
        return np.maximum(tolerances, self.absolute)

    def relax_system(self, system: LinearSystem) -> LinearSystem:
        return relax_bounds(system, self.compute_for_bounds(system.bounds))

    def covers_conflict(self, system: LinearSystem, multipliers: Vector) -> bool:
        """Whether the Farkas certificate `multipliers` may fail once the data moves as allowed.

        The effect of a coefficient depends on the unknown x. It is estimated by giving the largest
        relative error of a coefficient in the certificate to each bound in it.
        """
        comm, bound_indices = system.comm, np.flatnonzero(multipliers)
        weights, bounds = multipliers.flat[bound_indices], system.bounds.flat[bound_indices]
        limit = comm.dot(weights, self.compute_for_bounds(bounds))
        gap, magnitude = compute_farkas_gap(system, multipliers), comm.dot(weights, np.abs(bounds))
        if not (self.is_exact or gap > limit + MAX_RELATIVE_ERROR * magnitude):
            entries = system.A[np.flatnonzero(multipliers[: system.row_count].any(axis=1))].data
            error = comm.max(estimate_rounding_errors(entries) * invert_positive(abs(entries)), 0.0)
            limit += magnitude * min(PARAMETERS.coefficient_safety * error, MAX_RELATIVE_ERROR)
        return limit > 0 and not gap > limit


ZERO_TOLERANCE, DEFAULT_TOLERANCE = Tolerance(is_exact=True), Tolerance()


def relax_bounds(system: LinearSystem, distances: Vector) -> LinearSystem:
    """Return `system` with each bound moved outwards by its entry of `distances`."""
    return system.with_bounds(system.bounds - BOUND_SIGNS * distances)


def find_narrow_ranges(bounds: Vector, tolerances: Vector) -> Mask:
    """Return the constraints whose two `bounds` cross, or differ by at most their `tolerances`."""
    return bounds[:, UPPER] - bounds[:, LOWER] <= tolerances.max(axis=1)


def estimate_solver_errors(system: LinearSystem, magnitudes: Vector) -> Vector:
    """Return the largest violation that is attributed to the solver, for terms of `magnitudes`.

    It is relative to the terms, but capped: beside terms of 1e12, a violation of 1 is the data's.
    """
    error = PARAMETERS.small_solver_error if system.is_small else PARAMETERS.large_solver_error
    return np.clip(MAX_SOLVER_VIOLATION, ROUNDOFF * magnitudes, error * magnitudes)


def is_within_tolerance(system: LinearSystem, x: Vector, tight: Mask, tolerance: Tolerance) -> bool:
    """Whether `tolerance` and the solver's error explain each violation and `tight` slack."""
    (values, magnitudes), (lower, upper) = evaluate_constraints(system, x), system.bounds.T
    indices = np.flatnonzero(np.column_stack([values < lower, values > upper]) | tight)
    bounds = system.bounds.flat[indices]
    distances = np.abs(values[indices >> 1] - bounds)
    excess = distances - estimate_solver_errors(system, magnitudes[indices >> 1] + np.abs(bounds))
    # The terms of a row whose bound is 0 may all be noise, so they are no measure.
    excess[(bounds == 0) & (distances <= MAX_SOLVER_VIOLATION)] = 0.0
    if not system.comm.any(excess > 0):
        return True
    return not system.comm.any(excess > tolerance.compute_at_point(system, x).flat[indices])


def compute_farkas_gap(system: LinearSystem, multipliers: Vector) -> float:
    """Return the weighted sum of the lower bounds minus that of the upper bounds."""
    indices = np.flatnonzero(multipliers)
    terms = multipliers.flat[indices] * system.bounds.flat[indices] * BOUND_SIGNS[indices & 1]
    return system.comm.sum(terms)


def compute_slacks(system: LinearSystem, x: Vector) -> Vector:
    """Return the slack of each bound at `x`, which is negative where it is violated."""
    return (evaluate_constraints(system, x)[0][:, None] - system.bounds) * BOUND_SIGNS
