"""Solves a system at the scale of its data, by treating large bounds as lazy constraints.

The solver's point is central, so a bound of 1e12 moves it to 5e11, where a violation of 1e-4 is
lost in rounding. The scale of the data is set by the bounds that x = 0 violates. The distance of a
bound is its value over the 1-norm of its row: the size of the smallest point that reaches it.

If the system without the lazy bounds is infeasible, so is the full one. If a point of its relative
interior satisfies them strictly, both have the same implicit equalities.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epra.applications.linear.homogenization import solve_cone
from epra.applications.linear.polishing import polish_point
from epra.applications.linear.tolerances import (
    MAX_RELATIVE_ERROR,
    MAX_SOLVER_VIOLATION,
    ROUNDOFF,
    evaluate_constraints,
    find_violated_bounds,
)
from epra.applications.linear.verification import FeasibilityResult, verify_feasibility
from epra.arrays import Indices, Mask, Vector
from epra.linear_system import BOUND_SIGNS, LOWER, UPPER, LinearSystem
from epra.result import Status
from epra.solver.context import Context


@dataclass(frozen=True)
class LazyBoundParameters:
    gap_bits: int = 13  # about 1e4: distances with such a gap between them are of different scales
    max_distance: float = 1e6  # times the data's scale: such a bound is large even without a gap
    big_m: float = 1e6  # a coefficient this large, and this many times another of its row
    sample_size: int = 10_000  # of the distances whose median is taken
    large_system_factor: float = 100  # on a violation that no point of this size could avoid
    min_margin: float = 1e-6  # relative to its terms: a lazy bound with less slack is added
    selective_iterations: int = 2  # in which only the bounds that lack that margin are added
    max_iterations: int = 8  # after which all are
    box_radius: float = 100  # times the data's scale, for a point far outside
    # Relative to a row's terms. A large system may be refined iteratively, to fewer digits.
    small_noise: float = 1e-13
    large_noise: float = 1e-10


PARAMETERS = LazyBoundParameters()
GAP = 2.0**PARAMETERS.gap_bits


class DataScale:
    def __init__(self, system: LinearSystem) -> None:
        self._system, self._bounds = system, system.bounds.ravel()
        self._norms = evaluate_constraints(system, np.ones(system.variable_count))[1]
        self._norms[self._norms == 0] = 1.0
        self._nonzero = np.flatnonzero(np.isfinite(self._bounds) & (self._bounds != 0))
        signed = self._bounds[self._nonzero] * BOUND_SIGNS[self._nonzero & 1]
        self._excludes_zero = signed > 0
        self._distances = np.abs(signed) / self._norms[self._nonzero >> 1]
        required = self._distances[self._excludes_zero]
        comm = self._comm = system.comm
        if count := int(comm.allreduce_sum(len(required))):
            sample = np.sort(comm.allgather_array(required[:: count // PARAMETERS.sample_size + 1]))
            self._median = float(sample[(len(sample) - 1) // 2])
        else:
            self._median = comm.min(self._distances, 1.0)
        self.size = comm.max(required, 1.0)  # the scale of the data

    def find_large_bounds(self) -> Mask:
        """Return a mask of the bounds that a point at the data's scale should satisfy strictly."""
        is_large = np.zeros(self._system.bounds.shape, bool)
        is_distant = ~self._excludes_zero & (self._distances > self._find_cutoff())
        is_large.flat[self._nonzero[is_distant]] = True
        rows, smallest = self._big_m_rows
        if self._comm.allreduce_sum(len(rows)):
            bounds = self._system.bounds[rows]
            values = evaluate_constraints(self._system, self.compute_nominal_point())[0][rows]
            slack = (values[:, None] - bounds) * BOUND_SIGNS / smallest[:, None]
            is_inequality = bounds[:, [LOWER]] < bounds[:, [UPPER]]
            is_large[rows] |= (slack > GAP * self._median) & np.isfinite(bounds) & is_inequality
        return is_large

    def find_deferrable_bounds(self) -> Mask:
        """Return a mask of all nonzero bounds but the nearest ones that x = 0 violates."""
        system, is_deferrable = self._system, np.zeros(self._system.bounds.shape, bool)
        is_distant = self._distances > GAP * self._comm.min(self._distances[self._excludes_zero])
        is_deferrable.flat[self._nonzero[~self._excludes_zero | is_distant]] = True
        is_deferrable[system.equations] = False
        is_deferrable[self._nonzero[self._excludes_zero & is_distant] >> 1] = True
        is_deferrable[: system.row_count][self._entry_ratios > GAP] = True
        return is_deferrable & np.isfinite(system.bounds)

    def compute_distances(self, bound_indices: Indices) -> Vector:
        """Return the size of a point that each of these bounds allows or requires."""
        indices = bound_indices >> 1
        ratios = np.append(self._entry_ratios, np.ones(self._system.variable_count))[indices]
        distances = np.abs(self._bounds[bound_indices]) / self._norms[indices]
        return np.where(ratios > GAP, np.maximum(distances, self._median) * ratios, distances)

    def is_small_violation(self, bound_indices: Indices, violations: Vector, terms: Vector) -> Mask:
        """Whether each violation is small beside its bound, and not only beside its `terms`.

        A bound of 0, or one that is itself noise, is taken to have the scale of the data.
        """
        bounds, row_scales = np.abs(self._bounds[bound_indices]), self._norms.copy()
        rows, smallest = self._big_m_rows
        row_scales[rows] = smallest
        scales = row_scales[bound_indices >> 1] * np.where(
            bounds > 0, min(self._median, 1.0), self._median
        )
        limits = MAX_RELATIVE_ERROR * np.maximum(bounds, scales)
        if not self._system.is_small:
            limits = np.clip(ROUNDOFF * terms, limits, PARAMETERS.large_system_factor * limits)
        return violations <= limits

    def _find_cutoff(self) -> float:
        """Return the distance up to which the bounds follow the median one without a gap."""
        start = int(np.frexp(self._median)[1])
        counts = np.bincount(np.maximum(np.frexp(self._distances)[1] - start, 0), minlength=1)
        counts[0] = 1
        bits = np.unique(self._comm.allgather_array(np.flatnonzero(counts)))
        last = bits[
            np.argmax(
                np.diff(bits, append=bits[-1] + 2 * PARAMETERS.gap_bits) > PARAMETERS.gap_bits
            )
        ]
        return min(float(np.ldexp(1.0, start + last)), PARAMETERS.max_distance * self.size)

    def compute_nominal_point(self) -> Vector:
        """Return the midpoint of the variables' bounds, clipped to the scale of the data."""
        lower, upper = self._system.bounds[self._system.row_count :].T
        nearest, size = np.clip(0.0, lower, upper), max(self._median, 1.0)
        return (np.maximum(lower, nearest - size) + np.minimum(upper, nearest + size)) / 2

    @cached_property
    def _big_m_rows(self) -> tuple[Indices, Vector]:
        """The rows that have a big M, and the smallest coefficient of each."""
        rows = np.flatnonzero(self._norms[: self._system.row_count] >= PARAMETERS.big_m)
        smallest, largest = self._compute_coefficient_ranges(rows)
        has_big_m = largest / PARAMETERS.big_m >= np.maximum(smallest, 1.0)
        return rows[has_big_m], smallest[has_big_m]

    @cached_property
    def _entry_ratios(self) -> Vector:
        """The largest coefficient of each row over its smallest."""
        smallest, largest = self._compute_coefficient_ranges(np.arange(self._system.row_count))
        return largest / smallest

    def _compute_coefficient_ranges(self, rows: Indices) -> tuple[Vector, Vector]:
        """Return the smallest and largest |coefficient| of each of `rows`, or 1 if it is empty."""
        if not len(rows):
            return np.empty(0), np.empty(0)
        magnitudes = abs(self._system.A[rows])
        magnitudes.eliminate_zeros()
        is_filled, (smallest, largest) = np.diff(magnitudes.indptr) > 0, np.ones((2, len(rows)))
        smallest[is_filled] = np.minimum.reduceat(
            magnitudes.data, magnitudes.indptr[:-1][is_filled]
        )
        largest[is_filled] = np.maximum.reduceat(magnitudes.data, magnitudes.indptr[:-1][is_filled])
        return smallest, largest


class LazyBoundSolver:
    """Decides a system with a point that is no larger than necessary. No bound is relaxed."""

    def __init__(self, system: LinearSystem, context: Context) -> None:
        self.system, self.scale, self._context = system, DataScale(system), context
        self._comm = system.comm

    def try_midpoint(self) -> FeasibilityResult | None:
        """Return the result for the nominal point, if that satisfies every bound strictly.

        A small system is solved anyway, which costs little and gives a more central point.
        """
        system, equations = self.system, self._comm.allreduce_sum(len(self.system.equations))
        if system.is_small or equations or not self._context.settings.presolve:
            return None
        result = verify_feasibility(
            system, np.zeros_like(system.bounds), self.scale.compute_nominal_point()
        )
        return (
            result
            if result.feasible and result.certificate.primal_margin > PARAMETERS.min_margin
            else None
        )

    def decide(self) -> FeasibilityResult:
        """Solve, and repeat with a smaller point if a violation is large beside the data."""
        scale = self.scale
        result = final = self.polish_result(self.solve_lazily(scale.find_large_bounds()))
        if self.has_large_violation(result) and self._comm.any(
            is_deferrable := scale.find_deferrable_bounds()
        ):
            # If this stalls, a conflict may be hidden, and only a smaller point can rule it out.
            final = self.polish_result(self.solve_lazily(is_deferrable))
            result = result if final.status == Status.STALLED else final
        if result.x is None:
            return result
        size = self._comm.max(np.abs(result.x), 0.0) / scale.size
        is_too_large = self.system.is_small and size > PARAMETERS.max_distance
        if (
            self.has_large_violation(result) or is_too_large
        ) and size > GAP * PARAMETERS.box_radius:
            boxed = self._solve_in_box(PARAMETERS.box_radius * scale.size)
            if boxed.feasible and not self.has_large_violation(boxed):
                return boxed
        return final

    def solve_lazily(self, is_lazy: Mask, system: LinearSystem | None = None) -> FeasibilityResult:
        """Solve without the bounds `is_lazy`, and add the violated ones, nearest first."""
        system = system or self.system
        for iteration in range(PARAMETERS.max_iterations):
            if not self._comm.allreduce_sum(len(bound_indices := np.flatnonzero(is_lazy))):
                break
            result = solve_cone(system.drop_bounds(is_lazy), self._context)
            if result.x is None:
                return result.verify_on(system)
            values, magnitudes = (
                part[bound_indices >> 1] for part in evaluate_constraints(system, result.x)
            )
            bounds = system.bounds.flat[bound_indices]
            margins = (
                (values - bounds) * BOUND_SIGNS[bound_indices & 1] / (magnitudes + np.abs(bounds))
            )
            if not self._comm.any(is_blocking := ~(margins > PARAMETERS.min_margin)):
                return result.verify_on(system)
            distances = self.scale.compute_distances(bound_indices)
            is_near = distances <= GAP * self._comm.min(distances[is_blocking])
            is_lazy = is_lazy.copy()
            is_lazy.flat[
                bound_indices[
                    is_near & (is_blocking | (iteration >= PARAMETERS.selective_iterations))
                ]
            ] = False
            is_lazy[system.equations] = is_lazy[system.equations].all(axis=1, keepdims=True)
        return solve_cone(system, self._context)

    def polish_result(self, result: FeasibilityResult) -> FeasibilityResult:
        """Polish the point of `result` if it violates bounds, and record those that remain."""
        if result.x is None or not self._comm.allreduce_sum(len(self.find_violations(result.x))):
            return result
        result = polish_point(self.system, result.x, result, self._context) or result
        assert result.x is not None
        return replace(result, violated_bounds=self.find_violations(result.x))

    def has_large_violation(self, result: FeasibilityResult) -> bool:
        if result.x is None or not self._comm.allreduce_sum(len(result.violated_bounds)):
            return False
        return self._comm.any(
            ~self.scale.is_small_violation(*find_violated_bounds(self.system, result.x))
        )

    def _solve_in_box(self, radius: float) -> FeasibilityResult:
        """Solve with every variable within `radius` of 0, and verify on the original system."""
        system, bounds = self.system, self.system.bounds.copy()
        bounds[system.row_count :] = bounds[system.row_count :].clip(-radius, radius)
        is_large = self.scale.find_large_bounds() & (bounds == system.bounds)
        return self.polish_result(
            self.solve_lazily(is_large, system.with_bounds(bounds)).verify_on(system)
        )

    def find_violations(self, x: Vector) -> Indices:
        """Return the bounds that `x` violates by more than rounding of their terms or the data."""
        bound_indices, violations, terms = find_violated_bounds(self.system, x)
        noise = PARAMETERS.small_noise if self.system.is_small else PARAMETERS.large_noise
        is_significant = (violations > noise * terms) & (
            self.system.bounds.flat[bound_indices] != 0
        )
        is_significant |= violations > np.maximum(MAX_SOLVER_VIOLATION, ROUNDOFF * terms)
        return bound_indices[
            is_significant | ~self.scale.is_small_violation(bound_indices, violations, terms)
        ]
