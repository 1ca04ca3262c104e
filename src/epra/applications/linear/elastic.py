"""Penalties for relaxing bounds, and the elastic program that minimizes their total.

The program is solved in its dual form. Multipliers λ that sum to 0 >= δ, each at most its bound's
penalty weight, prove that every relaxation costs at least δ, and the maximal δ is the minimum cost.
The reduced costs of the limits on λ are the shifts of the bounds, and those of λ itself are the
slacks of a point. So one interior-point run estimates all three.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.applications.linear.homogenization import merge_multipliers, split_multipliers
from epra.applications.linear.tolerances import (
    compute_farkas_gap,
    compute_slacks,
    find_violated_bounds,
)
from epra.arrays import Indices, Mask, Vector, dot, invert_positive
from epra.linear_system import BOUND_SIGNS, LOWER, NO_BOUNDS, UPPER, LinearSystem
from epra.solver.context import Context
from epra.solver.minimal_support import (
    LeastCostIterate,
    estimate_column_scales,
    generate_min_cost_iterates,
    project_onto_cone,
)
from epra.validation import as_matrix
from epra.verification.enclosures import make_mask

INTEGRALITY_TOLERANCE = 1e-6  # a value this close to an integer counts as that integer


@dataclass(frozen=True)
class ElasticParameters:
    tie_tolerance: float = 1e-9  # between costs that differ by less, constraints are relaxed first
    jitter: float = 1e-3  # of the weights, so that a shift is not spread over equivalent bounds
    max_gap: float = 4e-3  # the duality gap from which shifts are considered
    # Relative change of the shifts in one iteration: to be usable, and to be converged.
    max_change: float = 1e-3
    large_system_tolerance: float = 4e-6
    small_system_tolerance: float = 2e-10
    max_stable_change: float = 0.1  # a single shift that changes by more is left out
    error_factor: float = 4  # the error of the shifts, as a multiple of their last change
    min_error: float = 1e-9
    max_cg_steps: int = 10  # per iteration. More show that the factor is losing accuracy
    start_factor: float = 30  # times the certificate: entries shrink far faster than they grow
    certificate_fraction: float = 1e-3  # is added to the multipliers, and lowers δ by no more
    kept_penalty_factor: float = 1e3  # on the cost of violating a bound that may not move


PARAMETERS = ElasticParameters()


@dataclass(frozen=True, eq=False)
class Penalties:
    """The cost of relaxing each bound, and its valid values. Arrays are shaped like the bounds."""

    system: LinearSystem
    weights: Vector  # cost per unit of shift
    limits: Vector  # the loosest valid value: the bound itself, if it is kept
    grid: Vector  # a relaxed bound must be a multiple of this, unless it is 0

    @classmethod
    def from_system(
        cls, system: LinearSystem, integers: Indices, is_kept: Mask, weights: Vector
    ) -> "Penalties":
        """Return penalties of weight * |shift| / max(|bound|, 1). Binaries stay within [0, 1]."""
        bounds, is_integer = system.bounds, make_mask(integers, system.variable_count)
        sizes = np.where(np.isfinite(bounds), np.abs(bounds), 0.0)
        limits = np.where(is_kept[:, None], bounds, NO_BOUNDS)
        is_in_unit_range = ((bounds >= 0) & (bounds <= 1)).all(axis=1)
        limits[np.pad(is_integer, (system.row_count, 0)) & is_in_unit_range & ~is_kept] = 0.0, 1.0
        grid = np.concatenate([compute_row_divisors(system, is_integer), is_integer]).repeat(2)
        return cls(system, weights[:, None] / np.maximum(sizes, 1.0), limits, grid.reshape(-1, 2))

    def find_movable(self, bounds: Vector) -> Mask:
        """Return which of `bounds` can be relaxed further."""
        return np.isfinite(bounds) & (bounds != self.limits)

    @np.errstate(all="ignore")
    def compute_costs(self, bounds: Vector) -> Vector:
        """Return the cost of relaxing each bound of the system to its value in `bounds`."""
        original = self.system.bounds
        return np.where(bounds != original, np.abs(bounds - original), 0.0) * self.weights

    @np.errstate(all="ignore")
    def round_to_grid(self, bound_indices: Indices, old: Vector, new: Vector) -> Vector:
        """Round `new` outwards to the grid, at least one step from `old`, within `limits`."""
        signs, grid = BOUND_SIGNS[bound_indices & 1], self.grid.flat[bound_indices]
        steps = np.floor(signs * new / grid + INTEGRALITY_TOLERANCE)
        steps = np.minimum(steps, np.ceil(signs * old / grid) - 1)
        signed = np.where(grid > 0, grid * steps, signs * new)
        return signs * np.maximum(signed, signs * self.limits.flat[bound_indices]) + 0.0

    @np.errstate(all="ignore")
    def find_cheapest_bound(self, bounds: Vector, multipliers: Vector, gap: float) -> int:
        """Return the bound that closes the Farkas `gap` at minimum cost, a movable one if any."""
        is_movable = (multipliers > 0) & self.find_movable(bounds)
        used = np.flatnonzero(is_movable if is_movable.any() else multipliers > 0)
        old, shifts = bounds.flat[used], gap / multipliers.flat[used]
        on_grid = np.abs(self.round_to_grid(used, old, old - BOUND_SIGNS[used & 1] * shifts) - old)
        shifts = np.where(self.grid.flat[used] > 0, np.maximum(on_grid, shifts), shifts)
        costs = shifts * self.weights.flat[used]
        return int(used[np.argmax(costs <= (1 + PARAMETERS.tie_tolerance) * costs.min())])

    @np.errstate(all="ignore")
    def compute_cost_bound(self, multipliers: Vector, gap: float) -> float:
        """Return a lower bound on the cost of any relaxation, given `multipliers` with this `gap`.

        The shifts times their multipliers must close the gap. Either the continuous bounds do that
        alone, or one on a grid moves at least to its next grid point.
        """
        used = np.flatnonzero((multipliers > 0) & self.find_movable(self.system.bounds))
        weights, grid = self.weights.flat[used], self.grid.flat[used]
        costs = gap * weights / multipliers.flat[used]
        signed = BOUND_SIGNS[used & 1] * self.system.bounds.flat[used]
        step_costs = weights * (signed - grid * (np.ceil(signed / grid) - 1))
        discrete_cost = max(costs.min(initial=np.inf), step_costs[grid > 0].min(initial=np.inf))
        return float(min(costs[grid == 0].min(initial=np.inf), discrete_cost))


def compute_row_divisors(system: LinearSystem, is_integer: Mask) -> Vector:
    """Return the gcd of each row that has only integer variables and coefficients, else 0."""
    A, divisors = system.A, np.zeros(system.row_count)
    if not is_integer.any():
        return divisors
    is_integral = is_integer[A.indices] & (A.data % 1 == 0) & (np.abs(A.data) < 2**53)
    rows = np.flatnonzero(np.diff(A.indptr))
    gcds = np.gcd.reduceat(np.where(is_integral, A.data, 0).astype(np.int64), A.indptr[rows])
    divisors[rows] = np.abs(gcds) * np.logical_and.reduceat(is_integral, A.indptr[rows])
    return divisors


class BoundShifts(NamedTuple):
    bound_indices: Indices
    amounts: Vector
    relative_error: float = 0.0  # of each amount. It is 0 if they follow from a single conflict
    x: Vector | None = None  # an approximate point of the shifted system
    slacks: Vector | None = None  # the approximate slacks of `x`, all positive


class ElasticProgram:
    """Its columns are a multiplier for each bound, a slack for each movable bound, and t."""

    def __init__(self, penalties: Penalties, certificate: Vector, context: Context) -> None:
        """`certificate` must have maximal support, as the solver's has."""
        system = self._system = penalties.system
        self._penalties, self._context = penalties, context
        is_movable, is_used = penalties.find_movable(system.bounds), np.isfinite(system.bounds)
        # A kept equation has a single, free multiplier.
        is_free = (system.bounds[:, LOWER] == system.bounds[:, UPPER]) & ~is_movable.any(axis=1)
        is_used[is_free, UPPER] = False
        used = self._bound_indices = np.flatnonzero(is_used)
        self._free, self._movable = is_free[used >> 1], np.flatnonzero(is_movable.flat[used])
        self._weights = penalties.weights.flat[used[self._movable]]
        max_ratio = (certificate / penalties.weights)[is_movable].max(initial=0.0)
        self._certificate = certificate / (max_ratio or 1.0)  # now just within the weights
        self._start = self._certificate.max(axis=1)[used >> 1]
        columns = self._build_columns(used)
        self._variables = np.flatnonzero(np.diff(columns.indptr))
        self._columns = columns[self._variables]
        # The weighted slacks have the same sum at any point. At this one, no big M cancels in it.
        self._origin = np.clip(0.0, *system.bounds[system.row_count :].T)
        self.best_point: Vector | None = None  # the iterate whose violations have the least cost
        self.best_iterate: LeastCostIterate | None = None  # the last whose duality gap did not grow
        self._best_point_cost = self._duality_gap = math.inf

    def generate_shifts(self) -> Iterator[tuple[BoundShifts, LeastCostIterate]]:
        """Yield converged shifts, each with the iterate at which they first were usable.

        A small system iterates while the shifts gain accuracy, and a large one only while that is
        cheap. The multipliers gain none.
        """
        is_small, stats, p = self._system.is_small, self._context.stats, PARAMETERS
        tolerance = p.small_system_tolerance if is_small else p.large_system_tolerance
        previous, first, best, step_count = np.zeros(len(self._movable)), None, None, math.inf
        for iterate in self._generate_iterates():
            if not is_small and stats.krylov_steps > step_count + p.max_cg_steps:
                tolerance = p.max_change
            step_count = stats.krylov_steps
            self._update_best_iterates(iterate)
            amounts = np.maximum(iterate.predicted_s[len(self._bound_indices) : -1], 0.0)
            changes, previous, change = np.abs(amounts - previous), amounts, math.inf
            # An undecided bound has a tiny shift that differs in each iteration.
            amounts = np.where(changes <= p.max_stable_change * amounts, amounts, 0.0)
            if iterate.gap <= p.max_gap and amounts.any():
                cost_change = dot(self._weights, changes) / dot(self._weights, amounts)
                change = max(float((changes * invert_positive(amounts)).max()), cost_change)
            is_improving = change < (best.relative_error / p.error_factor if best else p.max_change)
            if is_improving:
                error = max(p.error_factor * change, p.min_error)
                first, best = first or iterate, self._make_shifts(iterate, amounts, error)
            if first and best and (change <= tolerance or not is_improving):
                yield best, first
                first = best = None
        if first and best:
            yield best, first

    def extract_multipliers(self, iterate: LeastCostIterate) -> Vector | None:
        """Return multipliers near `iterate` that cancel all variables. May raise Termination."""
        bounds, count = self._system.bounds, len(self._bound_indices)
        is_possible = (self._start > 0) | (iterate.predicted_s[:count] == 0)
        multipliers = self._scatter(iterate.x[:count] * is_possible)
        # A small multiple of a valid certificate dominates the errors of the least entries.
        multipliers += PARAMETERS.certificate_fraction * self._certificate
        # Multipliers on both bounds of a constraint only reduce the gap, unless the bounds cross.
        is_merged = np.isfinite(bounds).all(axis=1) & (bounds[:, LOWER] <= bounds[:, UPPER])
        multipliers[is_merged] = np.outer(merge_multipliers(multipliers[is_merged]), [1.0, 0.0])
        used = np.flatnonzero(multipliers)
        A, free = self._build_columns(used), is_merged[used >> 1]
        if (values := project_onto_cone(self._context, A, free, multipliers.flat[used])) is None:
            return None
        multipliers.flat[used] = values / np.abs(values).max()
        multipliers[is_merged] = split_multipliers(multipliers[is_merged, LOWER])
        return multipliers

    def _scatter(self, values: Vector) -> Vector:
        """Return the leading `values`, which belong to the multipliers, shaped like the bounds."""
        scattered = np.zeros_like(self._system.bounds)
        scattered.flat[self._bound_indices] = values[: len(self._bound_indices)]
        return scattered

    def _compute_point(self, iterate: LeastCostIterate) -> Vector:
        x = self._origin.copy()
        x[self._variables] += iterate.y[: len(self._variables)]
        return x

    def _make_shifts(self, iterate: LeastCostIterate, amounts: Vector, error: float) -> BoundShifts:
        shifted, x = self._bound_indices[self._movable][amounts > 0], self._compute_point(iterate)
        return BoundShifts(shifted, amounts[amounts > 0], error, x, self._scatter(iterate.s))

    def _update_best_iterates(self, iterate: LeastCostIterate) -> None:
        x, multipliers = self._compute_point(iterate), self._scatter(iterate.x)
        violated, violations, _ = find_violated_bounds(self._system, x)
        weights = self._penalties.weights.flat[violated]
        kept_weights = np.maximum(weights, np.abs(multipliers[violated >> 1]).max(axis=1))
        is_kept = self._system.bounds.flat[violated] == self._penalties.limits.flat[violated]
        weights = np.where(is_kept, PARAMETERS.kept_penalty_factor * kept_weights, weights)
        if (cost := dot(violations, weights)) < self._best_point_cost:
            self.best_point, self._best_point_cost = x, cost
        gap = abs(cost - compute_farkas_gap(self._system, multipliers))
        if gap < max(self._duality_gap, 2 * PARAMETERS.jitter * cost):
            self.best_iterate, self._duality_gap = iterate, gap

    def _build_columns(self, bound_indices: Indices) -> sp.csr_array:
        """Return the signed coefficients: a row for each variable, a column for each bound."""
        signs = sp.diags_array(BOUND_SIGNS[bound_indices & 1])
        return sp.csr_array((signs @ self._system.constraints[bound_indices >> 1]).T)

    def _generate_iterates(self) -> Iterator[LeastCostIterate]:
        system, used, movable = self._system, self._bound_indices, self._movable
        # Variable bounds get the larger jitter, so that ties are resolved by relaxing constraints.
        is_variable = used[movable] >= 2 * system.row_count
        jitter = np.random.default_rng(0).random(len(movable)) + is_variable
        limits = self._weights * (1 + PARAMETERS.jitter * jitter / 2)
        selection = sp.eye_array(len(used), format="csr")[movable]
        limit_rows = [selection, sp.eye_array(len(movable)), sp.csr_array(-limits[:, None])]
        A = as_matrix(sp.block_array([[self._columns, None, None], limit_rows], format="csr"))
        # The certificate has the magnitudes that multipliers need in order to cancel.
        start = estimate_column_scales(as_matrix(self._columns), self._start, self._context)
        start *= PARAMETERS.start_factor
        start[movable] = np.minimum(start[movable], limits)
        start, padding = np.concatenate([start, limits, [1.0]]), (0, len(movable) + 1)
        free, is_t = np.pad(self._free, padding), np.arange(len(start)) == len(start) - 1
        costs = np.pad(compute_slacks(system, self._origin).flat[used], padding)
        return generate_min_cost_iterates(self._context, A, free, is_t, costs, start)
