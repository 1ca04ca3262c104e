"""Verifies a result against the caller's own constraints, independently of how it was found.

Multipliers λ >= 0 weight the slacks of the bounds. If the variables cancel, the weighted sum of the
slacks is the same at every x. If it is 0, each weighted bound is tight at every feasible x. If it
is negative, no x is feasible. Each sum is measured relative to the magnitudes of its terms.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from epra.applications.linear.propagation import propagate_bounds
from epra.applications.linear.tolerances import (
    ROUNDOFF,
    Tolerance,
    compute_column_sums,
    compute_max_terms,
    compute_slacks,
    estimate_solver_errors,
    evaluate_constraints,
    is_within_tolerance,
    measure_bound_errors,
    relax_bounds,
    scale_to_integers,
)
from epra.arrays import Indices, Mask, Vector, invert_positive
from epra.linear_system import BOUND_SIGNS, LOWER, UPPER, LinearSystem
from epra.monitor import Monitor
from epra.result import Certificate, Status
from epra.verification.certificate import TOLERANCE, divide_by_magnitude, is_margin_sufficient

UNCHECKED = Certificate(False, np.inf, np.inf, 0.0, 0.0, "there is nothing to check")
MIN_UNCHECKED_WEIGHT = 1e-6  # relative: a smaller one is worth a pass over A to see if it matters


RelaxedBounds = tuple[Vector, Tolerance]


def _make_empty_indices() -> Indices:
    return np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class FeasibilityResult:
    """What is known of a system. Only `verify_feasibility` makes one whose status is solved."""

    system: LinearSystem
    status: Status
    certificate: Certificate
    multipliers: Vector
    tight: Mask
    x: Vector | None = None
    relaxation: RelaxedBounds | None = None  # the bounds that x was checked against, if relaxed
    violated_bounds: Indices = field(default_factory=_make_empty_indices)  # beyond roundoff
    notes: tuple[str, ...] = ()
    message: str = ""  # why the status is undecided
    suspect_rows: Indices = field(default_factory=_make_empty_indices)  # after a stall

    @classmethod
    def make_undecided(
        cls,
        system: LinearSystem,
        status: Status,
        message: str,
        certificate: Certificate = UNCHECKED,
    ) -> "FeasibilityResult":
        zeros = np.zeros_like(system.bounds)
        return cls(system, status, certificate, zeros, zeros > 0, message=message)

    @property
    def feasible(self) -> bool | None:
        return self.x is not None if self.status == Status.SOLVED else None

    def verify_on(self, system: LinearSystem) -> "FeasibilityResult":
        """Verify the same point or certificate on `system`, which has other bounds."""
        if self.feasible is None:
            return replace(self, system=system)
        is_exact = self.certificate.exact and not self.feasible  # more bounds keep a conflict
        relaxation = self.relaxation
        if relaxation is not None:
            relaxation = (
                np.where(relaxation[0] == self.system.bounds, system.bounds, relaxation[0]),
                relaxation[1],
            )
        return verify_feasibility(
            system, self.multipliers, self.x, self.tight, relaxation=relaxation, is_exact=is_exact
        )


def verify_feasibility(
    system: LinearSystem,
    multipliers: Vector,
    x: Vector | None = None,
    tight: Mask | None = None,
    *,
    relaxation: RelaxedBounds | None = None,
    is_exact: bool = False,
    is_interior: bool = True,
) -> FeasibilityResult:
    """Verify that `system` is feasible at `x` or, without an `x`, that `multipliers` refute it.

    `x` may be checked against the bounds in `relaxation`, as far as its tolerance allows.
    `is_exact` means that the claim is already proved, whatever the rounding in this check.
    Unless `is_interior`, nothing is claimed about which bounds are tight.
    """
    tight = np.zeros(multipliers.shape, bool) if tight is None else tight
    violated = _make_empty_indices()
    if x is None:
        certificate = check_infeasible(system, multipliers)
    elif not is_interior:
        certificate = check_point(system, x)
    elif relaxation is None:
        certificate = check_feasible(system, x, tight, multipliers)
    else:
        certificate, violated = _check_relaxed_bounds(system, x, tight, multipliers, *relaxation)
    if is_exact and (x is None or np.isfinite(x).all()):
        certificate = replace(certificate, ok=True, reason="", exact=True)
    if not certificate.ok:
        message = f"The answer failed its check on the system itself: {certificate.reason}."
        return FeasibilityResult.make_undecided(system, Status.STALLED, message, certificate)
    return FeasibilityResult(
        system, Status.SOLVED, certificate, multipliers, tight, x, relaxation, violated
    )


def is_inconclusive(result: FeasibilityResult, tolerance: Tolerance) -> bool:
    """Whether `result` is a stall, a conflict within `tolerance`, or a point beyond it."""
    if result.feasible is False:
        return tolerance.covers_conflict(result.system, result.multipliers)
    if result.x is not None and result.certificate.primal_error > ROUNDOFF:
        return not is_within_tolerance(result.system, result.x, result.tight, tolerance)
    return result.status == Status.STALLED


def _check_relaxed_bounds(
    system: LinearSystem,
    x: Vector,
    tight: Mask,
    multipliers: Vector,
    bounds: Vector,
    tolerance: Tolerance,
) -> tuple[Certificate, Indices]:
    """Check `x` against `bounds`, and also return the bounds of `system` that it violates."""
    magnitudes, limits = evaluate_constraints(system, x)[1], tolerance.compute_at_point(system, x)
    widest = relax_bounds(
        system, limits + estimate_solver_errors(system, magnitudes)[:, None]
    ).bounds
    bounds = np.where(BOUND_SIGNS * (bounds - widest) < 0, widest, bounds)
    certificate = check_feasible(system.with_bounds(bounds), x, tight, multipliers)
    slack = compute_slacks(system, x)
    bound_indices = np.flatnonzero(
        (slack < -ROUNDOFF * magnitudes[:, None]) & ((limits > 0) | (system.bounds != 0))
    )
    errors = -slack.flat[bound_indices] / (
        magnitudes[bound_indices >> 1] + np.abs(system.bounds.flat[bound_indices])
    )
    return replace(
        certificate, primal_error=system.comm.max(errors, certificate.primal_error)
    ), bound_indices


@np.errstate(all="ignore")
def check_feasible(
    system: LinearSystem, x: Vector, tight: Mask, multipliers: Vector
) -> Certificate:
    """Check that `x` is slack exactly outside `tight`, and that `multipliers` prove `tight`."""
    errors, margins = measure_bound_errors(system, tight, *evaluate_constraints(system, x))
    comm = system.comm
    primal_error, primal_margin = comm.max(errors, 0.0), comm.min(margins, 1.0)
    aggregate = _Aggregate(system, multipliers)
    dual_error = max(aggregate.error, abs(aggregate.gap))
    dual_margin = _compute_dual_margin(system, np.flatnonzero(tight), aggregate)
    lower, upper = system.bounds[
        aggregate.bound_indices[~tight.ravel()[aggregate.bound_indices]] >> 1
    ].T
    reason = ""
    if comm.any(~np.isfinite(x)):
        reason = "the point is not finite"
    elif not aggregate.is_valid or comm.any(lower != upper):
        reason = "a multiplier is negative, or is on a bound that is slack or infinite"
    elif not primal_error <= TOLERANCE:
        reason = f"the point violates an equality by {primal_error:.1e}"
    elif not is_margin_sufficient(primal_margin, primal_error):
        reason = f"a slack of {primal_margin:.1e} is not clear of its error {primal_error:.1e}"
    elif not dual_error <= TOLERANCE:
        reason = f"the multipliers leave {dual_error:.1e} uncancelled"
    elif not is_margin_sufficient(dual_margin, dual_error):
        reason = f"a multiplier of {dual_margin:.1e} is not clear of its error {dual_error:.1e}"
    return Certificate(not reason, primal_error, dual_error, primal_margin, dual_margin, reason)


@np.errstate(all="ignore")
def check_point(system: LinearSystem, x: Vector) -> Certificate:
    """Check that `x` is feasible, on the boundary or not. No margin is claimed."""
    none_tight = np.zeros(system.bounds.shape, bool)
    errors, margins = measure_bound_errors(system, none_tight, *evaluate_constraints(system, x))
    comm = system.comm
    error, reason = max(comm.max(errors, 0.0), -comm.min(margins, 0.0), 0.0), ""
    if comm.any(~np.isfinite(x)):
        reason = "the point is not finite"
    elif not error <= TOLERANCE:
        reason = f"the point violates a bound by {error:.1e}"
    return Certificate(not reason, error, 0.0, 1.0, 1.0, reason)


@np.errstate(all="ignore")
def check_infeasible(system: LinearSystem, multipliers: Vector) -> Certificate:
    """Check that `multipliers` are a Farkas certificate."""
    aggregate = _Aggregate(system, multipliers)
    error, margin = aggregate.error, aggregate.gap
    reason = ""
    if not aggregate.is_valid:
        reason = "a multiplier is negative, or is on an infinite bound"
    elif not error <= TOLERANCE:
        reason = f"the multipliers leave {error:.1e} uncancelled"
    elif not (
        is_margin_sufficient(margin, error) or _has_crossing_bounds(system, multipliers, aggregate)
    ):
        reason = f"a contradiction of {margin:.1e} is not clear of its error {error:.1e}"
    return Certificate(not reason, 0.0, error, 1.0, margin, reason)


def _has_crossing_bounds(
    system: LinearSystem, multipliers: Vector, aggregate: "_Aggregate"
) -> bool:
    """Whether the bounds with nonzero `multipliers` cross, as they are or after propagation.

    Both are rigorous, so they prove a contradiction that is too small for the weighted sum to show.
    """
    lower, upper = system.bounds.T
    if aggregate.count == 2 and system.comm.any((lower > upper) & multipliers.all(axis=1)):
        return not aggregate.error
    if not (system.partition.is_serial and aggregate.gap > -TOLERANCE):
        return False
    conflict = scale_to_integers(system.drop_bounds(multipliers == 0))[0]
    return propagate_bounds(conflict, Monitor()).crossed is not None


def _compute_dual_margin(
    system: LinearSystem, bound_indices: Indices, aggregate: "_Aggregate"
) -> float:
    """Return the smallest relative weight of a tight bound, except on rows of fixed variables.

    Such a row is constant, so the point proves it tight. Along a chain of forcing rows the
    multipliers grow geometrically, and its own may be negligible beside them.
    """
    fractions = aggregate.compute_relative_weights(bound_indices)
    if system.comm.any(fractions < MIN_UNCHECKED_WEIGHT):
        can_move = system.bounds[:, LOWER] != system.bounds[:, UPPER]
        can_move[bound_indices >> 1] = False
        is_constant = compute_max_terms(system, can_move[system.row_count :].astype(float)) == 0
        rows = np.flatnonzero((bound_indices < 2 * system.row_count) & (fractions > 0))
        fractions[rows[is_constant[bound_indices[rows] >> 1]]] = 1.0
    return system.comm.min(fractions, 1.0)


class _Aggregate:
    """The sum of the bounds' inequalities, each times its multiplier."""

    def __init__(self, system: LinearSystem, multipliers: Vector) -> None:
        self._system, self._multipliers = system, multipliers.ravel()
        self.bound_indices = np.flatnonzero(self._multipliers != 0)
        weights = self._multipliers[self.bound_indices]
        bounds = system.bounds.ravel()[self.bound_indices]
        terms = weights * bounds * BOUND_SIGNS[self.bound_indices & 1]
        comm = system.comm
        self.count = comm.allreduce_sum(len(self.bound_indices))
        self.is_valid = not comm.any(~((weights > 0) & np.isfinite(terms)))
        # The Farkas gap, relative to its terms.
        total, magnitude = np.array([[comm.sum(terms)], [comm.sum(np.abs(terms))]])
        self.gap = float(divide_by_magnitude(total, magnitude)[0])
        totals, self._magnitudes = compute_column_sums(system, multipliers)
        self.error = 0.0
        if self.count:
            lower, upper = multipliers[system.row_count :].T
            self._magnitudes += lower + upper
            self.error = comm.max(
                np.abs(divide_by_magnitude(totals + lower - upper, self._magnitudes)), 0.0
            )

    def compute_relative_weights(self, bound_indices: Indices) -> Vector:
        """Return each bound's largest fraction of a variable's terms, which is tiny for noise."""
        if not self._system.comm.allreduce_sum(len(bound_indices)):
            return np.empty(0)
        inverse_magnitudes = invert_positive(self._magnitudes)
        weights = self._multipliers[bound_indices]
        on_rows = compute_max_terms(self._system, inverse_magnitudes)
        factors = np.concatenate([on_rows, inverse_magnitudes])[bound_indices >> 1]
        # An empty row needs no proof.
        return np.where(factors > 0, weights * factors, weights > 0)
