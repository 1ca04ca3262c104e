"""The minimum-cost feasibility relaxation of a system's bounds, with a proved lower bound.

A relaxation is accepted once the relaxed system has a verified point, and a lower bound on the cost
once its multipliers are verified on the original system.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from epra.applications.linear.elastic import BoundShifts, ElasticProgram, Penalties
from epra.applications.linear.feasibility import decide_feasibility
from epra.applications.linear.homogenization import HomogeneousCone
from epra.applications.linear.iis import IISFinder, has_underflow
from epra.applications.linear.large_bounds import DataScale
from epra.applications.linear.tolerances import (
    ROUNDOFF,
    Tolerance,
    compute_farkas_gap,
    compute_slacks,
    find_violated_bounds,
    is_within_tolerance,
)
from epra.applications.linear.verification import FeasibilityResult, check_point, verify_feasibility
from epra.arrays import Vector, dot
from epra.io.models.model import INFINITE_BOUND
from epra.linear_system import BOUND_SIGNS, LinearSystem
from epra.monitor import StallError, Termination
from epra.solver.context import Context
from epra.solver.deletion_filter import run_deletion_filter
from epra.solver.minimal_support import project_onto_cone


@dataclass(frozen=True)
class RelaxationParameters:
    optimality_gap: float = 0.01
    # Shifts grow by these fractions until the relaxed system is feasible. A large system starts
    # with a margin, because both accurate shifts and a solve with no interior are costly. Only the
    # first attempt may use round numbers, so its margin is repeated.
    small_system_margins: tuple[float, ...] = (0.0, 1e-4, 3e-3)
    large_system_margins: tuple[float, ...] = (3e-5, 3e-5, 3e-3)
    point_margin: float = 3e-3  # for shifts that are the violations at a point
    min_solve_margin: float = 1e-3  # with less, a large system's solve takes many times as long
    loose_factor: float = 100  # times the shifts, which gives the system a wide interior
    # Of the cost of all violations at a point. A smaller violation is probably the point's error.
    min_cost_fractions: tuple[float, ...] = (1e-7, 1e-9, 1e-11)
    max_attempt_count: int = 5  # of the elastic program's shifts that are tested
    cost_tolerance: float = 1e-3  # shifts whose cost has changed by less are not tested again
    shift_digits: int = 6
    bound_roundoff: float = 1e-11  # the relative error of a computed bound
    max_shift_roundoff: float = 1e-4  # of a shift: limits that error if a large bound moves little
    round_number_ratio: float = 100  # a number is round if its last digit exceeds its error so much
    underflow_fraction: float = 1e-100  # of a certificate: in range, but negligible otherwise
    max_greedy_conflict_count: int = 30
    max_greedy_shift_count: int = 300  # the greedy search will not beat an incumbent with more
    max_undo_count: int = 64  # of the costliest shifts, which are tested for redundancy
    max_undo_work: int = 20_000_000


PARAMETERS = RelaxationParameters()


class Relaxation(NamedTuple):
    bounds: Vector  # of the relaxed system
    cost: float
    cost_bound: float  # proved: no relaxation costs less
    x: Vector  # a point of the relaxed system, or the estimate from which one was found

    @property
    def is_optimal(self) -> bool:
        return self.cost <= (1 + PARAMETERS.optimality_gap) * self.cost_bound


class RelaxationSearch:
    """An anytime search: `_best` has verified bounds, unless its cost is infinite."""

    def __init__(
        self, penalties: Penalties, certificate: Vector, tolerance: Tolerance, context: Context
    ) -> None:
        self._system, self._penalties, self._certificate = penalties.system, penalties, certificate
        self._tolerance, self._context = tolerance, context
        self._best = Relaxation(self._system.bounds, math.inf, 0.0, np.empty(0))
        self._has_violations = True  # unless the point of `_best` needs no tolerance
        self.multipliers: Vector | None = None  # that prove the cost bound
        self._max_support_certificate: Vector | None = None  # of this system or a looser one

    def find_relaxation(self, finder: IISFinder, kept_point: Vector | None) -> Relaxation | None:
        """`finder` has refuted the system, and `kept_point` satisfies all immovable bounds."""
        bounds, self._max_support_certificate = self._system.bounds, finder.max_support_certificate
        with suppress(Termination, StallError):
            if (conflict := finder.find_conflict_by_propagation()) is not None:
                self._relax_greedily(bounds, conflict, 1)
            if not self._best.is_optimal:
                self._solve_elastic_program()
            shift_count = np.count_nonzero(self._best.bounds != bounds)
            if not self._best.is_optimal and shift_count <= PARAMETERS.max_greedy_shift_count:
                conflict = self._reduce_to_iis(bounds, self._certificate)
                self._relax_greedily(bounds, conflict, PARAMETERS.max_greedy_conflict_count)
            if self._has_incumbent and not self._best.is_optimal:
                self._undo_redundant_shifts()
        if not self._has_incumbent and kept_point is not None:
            self._relax_to_point(kept_point, satisfies_kept=True)
        return self._best if self._has_incumbent else None

    @property
    def _has_incumbent(self) -> bool:
        return self._best.cost < math.inf

    def _solve_elastic_program(self) -> None:
        system, context, certificate = self._system, self._context, self._max_support_certificate
        if certificate is None:
            certificate = decide_feasibility(system, self._tolerance, context).multipliers
        elastic = ElasticProgram(self._penalties, certificate, context)
        try:
            self._test_elastic_iterates(elastic)
        finally:  # on a large system, the time limit may come before any shifts are verified
            if not self._has_incumbent and elastic.best_point is not None:
                self._relax_to_point(elastic.best_point)

    def _test_elastic_iterates(self, elastic: ElasticProgram) -> None:
        """Iterate until the shifts are feasible and the multipliers prove their cost optimal."""
        tested_cost, tested_count = math.inf, 0
        for shifts, iterate in islice(elastic.generate_shifts(), PARAMETERS.max_attempt_count):
            cost = dot(shifts.amounts, self._penalties.weights.flat[shifts.bound_indices])
            is_close = math.isclose(cost, tested_cost, rel_tol=PARAMETERS.cost_tolerance)
            if not is_close or len(shifts.amounts) != tested_count:
                tested_cost, tested_count = cost, len(shifts.amounts)
                self._try_shifts(self._system.bounds, shifts)
            self._update_cost_bound(elastic.extract_multipliers(iterate))
            is_converged = cost <= (1 + PARAMETERS.cost_tolerance) * self._best.cost_bound
            if self._best.is_optimal or (self._has_incumbent and is_converged):
                return
        if self._has_violations and (x := elastic.best_point) is not None:
            # Shifts on many scales never all converge, though the point and its cost do.
            for fraction in PARAMETERS.min_cost_fractions:
                if self._test_bounds(self._compute_point_bounds(x, fraction)).feasible is not False:
                    break
        if not self._best.is_optimal and elastic.best_iterate is not None:
            self._update_cost_bound(elastic.extract_multipliers(elastic.best_iterate))

    def _relax_greedily(self, bounds: Vector, conflict: Vector, max_conflict_count: int) -> None:
        """Relax the cheapest bound of `conflict` just enough, then that of the next, and so on."""
        penalties = self._penalties
        for remaining in reversed(range(max_conflict_count)):
            self._update_cost_bound(conflict)
            gap = compute_farkas_gap(self._system.with_bounds(bounds), conflict)
            k = np.array([penalties.find_cheapest_bound(bounds, conflict, gap)])
            # An exact conflict's gap may be lost in rounding. Then any shift is likely to suffice.
            amount = np.maximum(gap / conflict.flat[k], np.spacing(np.abs(bounds.flat[k])))
            if not (penalties.find_movable(bounds).flat[k] and amount < INFINITE_BOUND):
                return
            bounds, refutation = self._try_shifts(bounds, BoundShifts(k, amount))
            cost = penalties.compute_costs(bounds).sum()
            if refutation is None or not remaining or cost >= self._best.cost:
                return
            conflict = self._reduce_to_iis(bounds, refutation)

    def _relax_to_point(self, x: Vector, satisfies_kept: bool = False) -> None:
        """Relax every bound that `x` violates, so that `x` proves feasibility without a solve."""
        bounds = self._compute_point_bounds(x)
        if not (np.abs(bounds[bounds != self._system.bounds]) < INFINITE_BOUND).all():
            return
        _, violations, sizes = find_violated_bounds(self._system.with_bounds(bounds), x)
        if self._context.settings.exact:
            with suppress(Termination):
                self._test_bounds(bounds)
        elif satisfies_kept or (violations <= ROUNDOFF * sizes).all():
            self._update_incumbent(bounds, x)

    def _undo_redundant_shifts(self) -> None:
        """Run a deletion filter, costliest first, on shifts that may be redundant."""
        bounds, cost, cost_bound, _ = self._best
        costs = self._penalties.compute_costs(bounds).ravel()
        min_cost = cost_bound / (1 + PARAMETERS.optimality_gap)
        shifted = np.flatnonzero((costs > 0) & (cost - costs >= min_cost))
        shifted = shifted[np.argsort(-costs[shifted], kind="stable")[: PARAMETERS.max_undo_count]]

        def can_undo(bound_indices: list[int]) -> bool | None:
            self._context.charge_work(self._system.A)
            tighter = bounds.copy()
            tighter.flat[bound_indices] = self._system.bounds.flat[bound_indices]
            is_undecided = self._test_bounds(tighter).feasible is None
            return None if is_undecided else self._best.bounds is tighter

        with self._context.limit_work(PARAMETERS.max_undo_work):
            run_deletion_filter(shifted.tolist(), can_undo)

    def _try_shifts(self, start: Vector, shifts: BoundShifts) -> tuple[Vector, Vector | None]:
        """Apply `shifts` with growing margins. Return the last bounds, and a refutation of them."""
        system, tested, refutation, p = self._system, start, None, PARAMETERS
        may_skip_solve = not (system.is_small or self._context.settings.exact)
        finder = RelaxedPointFinder(system, shifts, self._tolerance, self._context)
        margins = p.small_system_margins if system.is_small else p.large_system_margins
        for attempt, margin in enumerate(margins):
            bounds = self._shift_bounds(start, shifts, margin, may_round=attempt == 0)
            relaxed = system.with_bounds(bounds)
            is_refuted = refutation is not None and compute_farkas_gap(relaxed, refutation) > 0
            if is_refuted or (bounds == tested).all():
                continue
            tested = bounds
            if may_skip_solve and shifts.x is not None and finder.is_applicable(bounds):
                if finder.has_point(relaxed):
                    self._update_incumbent(bounds, shifts.x)
                    return bounds, None
                if margin < p.min_solve_margin:
                    continue
            result = self._test_bounds(bounds)
            refutation = result.multipliers if result.feasible is False else None
            is_another_conflict = refutation is not None and not shifts.relative_error
            if is_another_conflict or (result.feasible and not len(result.violated_bounds)):
                break
        return tested, refutation

    def _compute_point_bounds(self, x: Vector, min_cost_fraction: float = 0.0) -> Vector:
        """Return bounds relaxed past `x`, without shifts under `min_cost_fraction` of the cost."""
        bounds, penalties = self._system.bounds, self._penalties
        violated, violations, sizes = find_violated_bounds(self._system, x)
        costs = violations * penalties.weights.flat[violated]
        is_shifted = penalties.find_movable(bounds).flat[violated] & (violations > ROUNDOFF * sizes)
        is_shifted &= costs >= min_cost_fraction * costs.sum()
        shifts = BoundShifts(violated[is_shifted], violations[is_shifted])
        return self._shift_bounds(bounds, shifts, PARAMETERS.point_margin, may_round=False)

    def _shift_bounds(
        self, start: Vector, shifts: BoundShifts, margin: float, may_round: bool
    ) -> Vector:
        (shifted, amounts, error, _, _), bounds = shifts, start.copy()
        if margin >= PARAMETERS.min_solve_margin and len(shifted):
            # The margin of a tiny shift leaves no interior, so each gets that of the mean cost.
            weights = self._penalties.weights.flat[shifted]
            mean_amounts = np.minimum((amounts * weights).mean() / weights, amounts.max())
            amounts = np.maximum(amounts, margin * mean_amounts)
        old = start.flat[shifted]
        pairs = zip(old.tolist(), (old - BOUND_SIGNS[shifted & 1] * amounts).tolist(), strict=True)
        new = np.array([_round_bound(*pair, error, margin, may_round) for pair in pairs])
        bounds.flat[shifted] = self._penalties.round_to_grid(shifted, old, new)
        return bounds

    def _reduce_to_iis(self, bounds: Vector, certificate: Vector) -> Vector:
        finder = IISFinder(self._system.with_bounds(bounds), self._tolerance, self._context)
        return finder.reduce_to_iis(certificate).multipliers

    def _test_bounds(self, bounds: Vector) -> FeasibilityResult:
        """Decide the system with `bounds`, and update the incumbent if it is feasible."""
        finder = IISFinder(self._system.with_bounds(bounds), self._tolerance, self._context)
        if (result := finder.check_feasibility()).x is not None:
            self._update_incumbent(bounds, result.x, len(result.violated_bounds) > 0)
        if self._max_support_certificate is None:
            self._max_support_certificate = finder.max_support_certificate
        self._context.monitor.check_limits()
        return result

    def _update_incumbent(self, bounds: Vector, x: Vector, has_violations: bool = False) -> None:
        cost = float(self._penalties.compute_costs(bounds).sum())
        if (has_violations, cost) < (self._has_violations, self._best.cost):
            self._best = Relaxation(bounds, cost, self._best.cost_bound, x)
            self._has_violations = has_violations

    def _update_cost_bound(self, multipliers: Vector | None) -> None:
        if multipliers is None:
            return
        if has_underflow(multipliers):  # a tiny multiple of the certificate dominates subnormals
            multipliers = multipliers + PARAMETERS.underflow_fraction * self._certificate
        if not (check := verify_feasibility(self._system, multipliers).certificate).ok:
            return
        # The gap is assumed to be as uncertain as the cancellation of the variables.
        gap = compute_farkas_gap(self._system, multipliers)
        gap *= 1 - check.dual_error / check.dual_margin
        cost_bound = self._penalties.compute_cost_bound(multipliers, gap)
        if self._best.cost_bound < cost_bound < math.inf:
            self._best, self.multipliers = self._best._replace(cost_bound=cost_bound), multipliers


@dataclass(eq=False)
class RelaxedPointFinder:
    """Verifies a relaxed system without solving it, which is slow since its interior is tiny.

    The elastic program gives an approximate point. A step towards an interior point of a much
    looser system takes it inside the inequalities, where a projection corrects it.
    """

    system: LinearSystem
    shifts: BoundShifts
    tolerance: Tolerance
    context: Context

    def is_applicable(self, bounds: Vector) -> bool:
        """Whether the margins of `bounds` cover the error of the shifts."""
        errors = self.shifts.amounts * self.shifts.relative_error
        return bool((self._compute_margins(bounds) > errors / 2).all())

    def has_point(self, relaxed: LinearSystem) -> bool:
        shifts, loose = self.shifts, self._loose_result
        if loose.x is None or shifts.x is None or shifts.slacks is None:
            return False
        margins, cone = self._compute_margins(relaxed.bounds), HomogeneousCone(relaxed)
        step = (margins / shifts.amounts).min() / (2 * PARAMETERS.loose_factor)
        slacks = shifts.slacks + step * compute_slacks(loose.system, loose.x).clip(0)
        slacks[loose.tight] = 0.0
        slacks.flat[shifts.bound_indices] += margins / 2
        estimate = cone.embed_point(shifts.x + step * (loose.x - shifts.x), slacks)
        point = project_onto_cone(self.context, cone.A, cone.free, estimate)
        if point is None or not point[-1] > 0:
            return False
        x = cone.extract_point(point)
        return bool(
            DataScale(relaxed).is_small_violation(*find_violated_bounds(relaxed, x)).all()
            and check_point(relaxed, x).ok
            and is_within_tolerance(relaxed, x, np.zeros_like(loose.tight), self.tolerance)
        )

    def _compute_margins(self, bounds: Vector) -> Vector:
        shifted = self.shifts.bound_indices
        return np.abs(bounds.flat[shifted] - self.system.bounds.flat[shifted]) - self.shifts.amounts

    @cached_property
    def _loose_result(self) -> FeasibilityResult:
        bounds, (shifted, amounts, *_) = self.system.bounds.copy(), self.shifts
        bounds.flat[shifted] -= BOUND_SIGNS[shifted & 1] * PARAMETERS.loose_factor * amounts
        return decide_feasibility(self.system.with_bounds(bounds), self.tolerance, self.context)


def _round_bound(old: float, new: float, error: float, margin: float, may_round: bool) -> float:
    """Return a round number within the error of `new`, or else a short one beyond its `margin`."""
    shift, size, p = abs(new - old), max(abs(old), abs(new)), PARAMETERS
    roundoff = min(p.bound_roundoff * size, p.max_shift_roundoff * shift)
    roundoff = max(roundoff, 4 * math.ulp(size), error * shift, 1e-300)
    rounded = round(new, -math.ceil(math.log10(p.round_number_ratio * roundoff)))
    if may_round and abs(rounded - new) <= roundoff and rounded != old:
        return rounded
    if may_round and not error and 0 < shift == float(f"{shift:.{p.shift_digits}g}"):
        return new
    new += math.copysign(max(margin * shift, roundoff), new - old)
    resolution = max(shift / 10 ** (p.shift_digits - 1), shift * margin / 3, roundoff)
    exponent = math.floor(math.log10(resolution))
    round_outwards = math.ceil if new > old else math.floor
    return float(f"{round_outwards(new / 10.0**exponent)}e{exponent}")
