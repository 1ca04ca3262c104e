"""A damped primal-dual Newton method for the analytic centre, and its optimality check.

The unknowns are x and the row values v, with A x - v = 0. Each has the weight H^(-1/2), so that a
Newton system is one projection. Two weights are beyond a projector: infinity, for a free variable
or one whose bounds are far wider than its rows allow, and 0, for an equation that has a residual.
They are regularised, and iterative refinement on the true system removes the effect. Where the
refinement does not contract, the regularisation is reduced.

Let v = (A x, x), and let g and H be the gradient and the negated Hessian of Σ log(slack) in v. For
any row multipliers y, the dual residual r = g - (-y, A'y) has g·dv = r·dv on every direction that
keeps the equations. So |H^(-1/2) r| bounds the Newton decrement, and a decrement δ < 1 puts every
slack within δ / (1 - δ) of its value at the centre, relative to itself. Neither a weight nor a
regularisation of the solver enters the bound. A free variable has H = 0, so its r must vanish.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.applications.linear.tolerances import ROUNDOFF, compute_max_terms, evaluate_constraints
from epra.arrays import Indices, Mask, Vector, invert_positive
from epra.linear_system import BOUND_SIGNS, LOWER, LinearSystem
from epra.monitor import StallError
from epra.solver.context import Context
from epra.validation import as_matrix
from epra.verification.certificate import EPSILON, TOLERANCE

DECREMENT_TOLERANCE = 1e-7
VALUE_ROUNDING = 4 * EPSILON  # of a constraint's terms: the effect of rounding x to doubles


class Multipliers(NamedTuple):
    """y = high + low. In one double, its rounding would hide the residual of a free variable."""

    high: Vector
    low: Vector

    def add(self, increment: Vector) -> "Multipliers":
        """Return y + `increment`, with the rounding error of the sum (TwoSum) in `low`."""
        total = self.high + increment
        part = total - self.high
        return Multipliers(total, self.low + ((self.high - (total - part)) + (increment - part)))


@dataclass(frozen=True, eq=False)
class Barrier:
    """For a `system` whose inequalities can all be slack at once."""

    system: LinearSystem
    dependent_rows: Indices  # equations that are known to follow from the others
    inconsistency: float  # by which the other equations may conflict, relative to their terms
    free_tolerance: float  # of a free variable's dual residual, relative to its terms

    @cached_property
    def bound_indices(self) -> Indices:
        """The flat indices of the inequalities in `system.bounds`."""
        return np.flatnonzero(self.system.inequalities)

    @cached_property
    def signs(self) -> Vector:
        return BOUND_SIGNS[self.bound_indices & 1]

    @cached_property
    def is_free(self) -> Mask:
        """The variables that have no bound."""
        return np.isinf(self.system.bounds[self.system.row_count :]).all(axis=1)

    @cached_property
    def equation_rows(self) -> Indices:
        return self.system.equations[self.system.equations < self.system.row_count]

    @cached_property
    def _transpose(self) -> LinearSystem:
        """A', for the compensated sums of `values_at`."""
        return LinearSystem(self.system.A.T.tocsr(), self.system.bounds, ())

    @cached_property
    def _augmented(self) -> LinearSystem:
        """[A, -I], likewise."""
        A = sp.hstack([self.system.A, -sp.eye_array(self.system.row_count)], format="csr")
        return LinearSystem(A, np.empty((sum(A.shape), 0)), ())

    def compute_rounding_errors(self, values: Vector) -> Vector:
        """Return (A x, x) - `values`, where `values` is (A x, x) rounded to doubles."""
        row_values, x = np.split(values, [self.system.row_count])
        errors = evaluate_constraints(self._augmented, np.concatenate([x, row_values]))[0]
        return np.concatenate([errors[: len(row_values)], np.zeros(len(x))])

    def sum_by_constraint(self, by_bound: Vector) -> Vector:
        size = len(self.system.bounds)
        return np.bincount(self.bound_indices >> 1, by_bound, size).astype(float)

    def multiply_transpose(self, y: Vector) -> tuple[Vector, Vector]:
        """Return A'y, correct to its last digit, and |A|'|y|."""
        values, magnitudes = evaluate_constraints(self._transpose, y)
        return values[: self.system.variable_count], magnitudes[: self.system.variable_count]

    def compute_dual_residual(self, gradient: Vector, y: Multipliers) -> Vector:
        """Return gradient - (-y, A'y), which is 0 for equations and fixed variables."""
        residual = gradient.copy()
        for part in y:
            residual -= np.concatenate([-part, self.multiply_transpose(part)[0]])
        residual[self.system.equations] = 0.0
        return residual


class BarrierPoint:
    """The slacks at `x`, the barrier's derivatives, and the errors in its optimality conditions."""

    def __init__(self, barrier: Barrier, x: Vector) -> None:
        self.barrier, self.x = barrier, x
        system, indices, rows = barrier.system, barrier.bound_indices, barrier.equation_rows
        values, self.term_magnitudes = evaluate_constraints(system, x)
        errors = barrier.compute_rounding_errors(values)
        offsets = values[indices >> 1] - system.bounds.flat[indices]
        self.slacks = barrier.signs * (offsets + errors[indices >> 1])
        self.gradient = barrier.sum_by_constraint(barrier.signs / self.slacks)
        # H^(-1/2), or 0 for a constraint with no inequality.
        self.radii = invert_positive(np.sqrt(barrier.sum_by_constraint(self.slacks**-2.0)))
        self.equation_residuals = system.bounds[rows, LOWER] - values[rows] - errors[rows]

    def compute_dual_errors(self, y: Multipliers) -> Vector:
        """Return each constraint's dual residual over its tolerance. Their norm must be <= 1."""
        barrier, row_count = self.barrier, self.barrier.system.row_count
        residual = np.abs(barrier.compute_dual_residual(self.gradient, y))
        rounding = VALUE_ROUNDING * self.term_magnitudes * invert_positive(self.radii)
        errors = np.maximum(residual * self.radii - rounding, 0.0) / DECREMENT_TOLERANCE
        if barrier.is_free.any():
            # A multiplier may be exactly 0, so each counts as at least 1 / (its row's range).
            ranges = compute_max_terms(barrier.system, self.radii[row_count:] + np.abs(self.x))
            ranges = np.maximum(ranges, self.radii[:row_count])
            ranges[ranges == 0] = self.radii.max()
            terms = barrier.multiply_transpose(np.abs(y.high) + 1 / ranges)[1]
            relative = residual[row_count:] * invert_positive(terms) / barrier.free_tolerance
            errors[row_count:][barrier.is_free] = relative[barrier.is_free]
        return errors

    def find_violated_equations(self, fraction: float = 1.0) -> Mask:
        """Return which of `equation_rows` have residuals over `fraction` of their tolerance."""
        barrier = self.barrier
        tolerances = np.full(barrier.system.row_count, ROUNDOFF + barrier.inconsistency)
        tolerances[barrier.dependent_rows] = TOLERANCE
        limits = (tolerances * self.term_magnitudes[: len(tolerances)])[barrier.equation_rows]
        return ~(np.abs(self.equation_residuals) <= fraction * limits)

    def is_feasible(self) -> bool:
        return bool((self.slacks > 0).all() and not self.find_violated_equations().any())

    def is_center(self, y: Multipliers) -> bool:
        """Whether `y` proves that x is the analytic centre, to DECREMENT_TOLERANCE."""
        return self.is_feasible() and bool(np.linalg.norm(self.compute_dual_errors(y)) <= 1)


@dataclass(frozen=True)
class BarrierParameters:
    max_iterations: int = 200
    fraction_to_boundary: float = 0.95
    armijo_fraction: float = 1e-4
    max_backtracks: int = 20
    complementarity_range: float = 1e3  # slack × multiplier is kept within this factor of 1
    # These three are values of the largest relative change of a slack.
    full_step: float = 0.25  # below which no line search is needed
    reuse_step: float = 1e-3  # below which the weights are reused
    check_step: float = 1e-8  # below which the optimality conditions are checked
    weight_cap: float = 1e3  # of a variable's weight, relative to its scale
    cap_growth: float = 100.0  # of a cap that limits the step
    # An equation's weight, relative to its largest weighted term: at first, and after each failure.
    equation_weights: tuple[float, ...] = (1e-7, 1e-9, 1e-11, 1e-13)
    dependent_weight: float = 1e16  # likewise, which leaves a dependent equation out of a step
    projection_reduction: float = 1e-6
    step_accuracy: float = 0.01
    min_contraction: float = 0.03
    max_refinements: int = 30
    negligible_residual: float = 1e-20  # relative to an equation's terms
    max_corrections: int = 4
    zero_fraction: float = 1e-5  # a variable that one correction shrinks to this fraction is 0


PARAMETERS = BarrierParameters()


class NewtonSystem:
    """Solves for a Newton step, and holds the weights and the regularisation between steps."""

    def __init__(self, barrier: Barrier, context: Context) -> None:
        self._barrier, system = barrier, barrier.system
        self._row_count = system.row_count
        self._rows = np.flatnonzero(np.isfinite(system.bounds[: system.row_count]).any(axis=1))
        self._columns = np.concatenate(
            [np.arange(system.row_count, len(system.bounds)), self._rows]
        )
        identity = sp.eye_array(len(self._rows))
        self._matrix = as_matrix(sp.hstack([system.A[self._rows], -identity], format="csr"))
        self._projectors = context.make_projector_factory(self._matrix)
        self._projector = self._projectors.create_projector()
        self._caps = np.zeros(system.variable_count)
        self._is_exhausted = False  # whether refinement has failed at the least regularisation
        self._equation_level = 0
        self.is_stale = True  # whether `set_weights` must precede the next solve

    def set_weights(self, curvatures: Vector, x: Vector) -> None:
        barrier, row_count = self._barrier, self._row_count
        weights = invert_positive(np.sqrt(curvatures))
        radii = np.where(barrier.is_free, np.inf, weights[row_count:])
        self._caps = np.maximum(
            self._caps, PARAMETERS.weight_cap * self._estimate_scales(weights, x)
        )
        self._is_capped = np.concatenate([np.zeros(row_count, bool), self._caps < radii])
        weights[row_count:] = np.minimum(radii, self._caps)
        relative = np.full(row_count, PARAMETERS.equation_weights[self._equation_level])
        relative[barrier.dependent_rows] = PARAMETERS.dependent_weight
        terms = compute_max_terms(
            barrier.system, np.minimum(radii, self._caps / PARAMETERS.weight_cap)
        )
        weights[barrier.equation_rows] = (relative * terms)[barrier.equation_rows]
        self._load_weights(weights)
        self.is_stale = False

    def solve_step(
        self, point: BarrierPoint, curvatures: Vector, y: Multipliers
    ) -> tuple[Vector, Multipliers]:
        """Return the step in (A x, x) and the new multipliers, starting from `y`."""
        barrier, weights, equations = self._barrier, self._weights, self._barrier.equation_rows
        targets = point.equation_residuals
        if self._is_exhausted:
            targets = targets * point.find_violated_equations(0.25)
        step, step_magnitudes = np.zeros((2, len(weights)))
        norms: list[float] = []
        for refinement in range(PARAMETERS.max_refinements):
            gradient, violations = point.gradient - curvatures * step, targets - step[equations]
            residual = weights * barrier.compute_dual_residual(gradient, y)
            residual[equations] = violations * invert_positive(weights[equations])
            residual[barrier.dependent_rows] = 0.0
            if refinement:
                noise = VALUE_ROUNDING * step_magnitudes
                noise += (
                    PARAMETERS.negligible_residual + barrier.inconsistency
                ) * point.term_magnitudes
                errors = np.abs(residual)
                errors[equations] *= np.abs(violations) > noise[equations]
                norms.append(float(np.linalg.norm(errors)))
                length = float(np.linalg.norm(step * np.sqrt(curvatures)))
                if norms[-1] <= PARAMETERS.step_accuracy * max(length, PARAMETERS.check_step):
                    break
                if _is_stagnant(norms):
                    self._reduce_regularisation(errors)
                    break
            dx, dy = self._project(residual)
            correction, magnitudes = evaluate_constraints(barrier.system, dx)
            step, step_magnitudes, y = step + correction, step_magnitudes + magnitudes, y.add(dy)
        return step, y

    def refine_multipliers(self, point: BarrierPoint, y: Multipliers) -> Multipliers:
        """Reduce the dual residuals of the capped variables, which a step leaves too large."""
        norms: list[float] = []
        for _ in range(PARAMETERS.max_refinements):
            errors = point.compute_dual_errors(y)
            if np.linalg.norm(errors[self._is_capped]) <= 0.1:
                break
            residual = self._barrier.compute_dual_residual(point.gradient, y)
            residual *= self._weights * self._is_capped
            norms.append(float(np.linalg.norm(residual)))
            if _is_stagnant(norms):
                self._reduce_regularisation(np.abs(residual))
                break
            y = y.add(self._project(residual)[1])
        return y

    def restore_feasibility(self, point: BarrierPoint) -> BarrierPoint:
        """Satisfy each equation relative to its own terms, even if those are only noise."""
        barrier, row_count, equations = self._barrier, self._row_count, self._barrier.equation_rows
        original_weights, self.is_stale = self._weights, True
        for _ in range(PARAMETERS.max_corrections):
            weights = original_weights.copy()
            weights[row_count:] = np.minimum(weights[row_count:], np.abs(point.x))
            terms = compute_max_terms(barrier.system, weights[row_count:])
            weights[equations] = PARAMETERS.equation_weights[0] * terms[equations]
            self._load_weights(weights)
            residual = np.zeros(len(weights))
            violations = point.equation_residuals * point.find_violated_equations()
            residual[equations] = violations * invert_positive(weights[equations])
            x = point.x + self._project(residual)[0]
            x[np.abs(x) < PARAMETERS.zero_fraction * np.abs(point.x)] = 0.0
            if (point := BarrierPoint(barrier, x)).is_feasible():
                break
        return point

    def _estimate_scales(self, weights: Vector, x: Vector) -> Vector:
        """Return how far each variable can move before it matters in one of its rows."""
        system, equations = self._barrier.system, self._barrier.equation_rows
        ranges, radii = np.split(weights.copy(), [self._row_count])
        magnitudes = np.minimum(radii, np.abs(x))  # 0 for a free variable
        terms = compute_max_terms(system, magnitudes)
        ranges[equations] = np.where(terms > 0, terms, compute_max_terms(system, np.abs(x)))[
            equations
        ]
        inverse_scales = self._matrix.T.max_abs_terms(invert_positive(ranges[self._rows]))[: len(x)]
        scales = np.maximum(invert_positive(inverse_scales), magnitudes)
        scales[scales == 0] = np.median(scales[scales > 0]) if scales.any() else weights.max()
        return scales

    def _load_weights(self, weights: Vector) -> None:
        self._weights = weights
        self._projector.set_weights(weights[self._columns])

    def _project(self, residual: Vector) -> tuple[Vector, Vector]:
        """Return the corrections of x and y for a weighted `residual`."""
        z, dy = residual[self._columns], np.zeros(self._row_count)
        dy[self._rows], image, _ = self._projector.project(
            z, reduction=PARAMETERS.projection_reduction
        )
        return self._weights[self._row_count :] * (z - image)[: len(self._caps)], dy

    def _reduce_regularisation(self, errors: Vector) -> None:
        """Act on the cause of the weighted residuals `errors` that refinement has left."""
        self.is_stale = True
        is_large = errors >= PARAMETERS.step_accuracy * errors.max()
        if (is_limiting := is_large & self._is_capped).any():
            self._caps[is_limiting[self._row_count :]] *= PARAMETERS.cap_growth
        if not self._is_capped[errors.argmax()]:
            if is_large[self._barrier.equation_rows].any():
                self._is_exhausted = self._equation_level == len(PARAMETERS.equation_weights) - 1
                self._equation_level = min(
                    self._equation_level + 1, len(PARAMETERS.equation_weights) - 1
                )
            self._projectors.escalate("a Newton step needs more digits")


def find_center(barrier: Barrier, start: Vector, context: Context) -> Vector:
    """Return the checked centre, from a strictly feasible `start`. Raises Halt or Stall."""
    point, newton = BarrierPoint(barrier, start), NewtonSystem(barrier, context)
    constraints, row_count = barrier.bound_indices >> 1, barrier.system.row_count
    duals, step_size = 1 / point.slacks, np.inf
    y = zero = Multipliers(np.zeros(row_count), np.zeros(row_count))
    for _ in range(PARAMETERS.max_iterations):
        context.monitor.check_limits()
        if not (point.slacks > 0).all():
            raise StallError("a slack is smaller than the rounding error of its terms")
        curvatures = barrier.sum_by_constraint(duals / point.slacks)
        if newton.is_stale or step_size > PARAMETERS.reuse_step:
            newton.set_weights(curvatures, point.x)
        # Far from the centre y is large, and its part along dependent rows would never decay.
        step, y = newton.solve_step(
            point, curvatures, y if step_size < PARAMETERS.full_step else zero
        )
        slack_changes = barrier.signs * step[constraints] / point.slacks
        dual_changes = 1 / (duals * point.slacks) - 1 - slack_changes
        rounding = VALUE_ROUNDING * point.term_magnitudes[constraints] / point.slacks
        excess = np.maximum(np.abs(slack_changes) - rounding, 0.0)
        step_size = float(excess.max())
        if not np.isfinite(step_size):
            raise StallError("a Newton step overflowed")
        context.monitor.end_iteration(
            int(np.count_nonzero(excess > PARAMETERS.check_step)), step_size
        )
        point = BarrierPoint(barrier, point.x + _search_line(slack_changes) * step[row_count:])
        duals = duals * (1 + _limit_step(dual_changes) * dual_changes)
        duals = duals.clip(
            *np.outer(
                [1 / PARAMETERS.complementarity_range, PARAMETERS.complementarity_range],
                1 / point.slacks,
            )
        )
        if step_size <= PARAMETERS.check_step:
            y = newton.refine_multipliers(point, y)
            if not point.is_feasible():
                point = newton.restore_feasibility(point)
            if point.is_center(y):
                return point.x
    raise StallError(
        f"the optimality conditions do not hold after {PARAMETERS.max_iterations} Newton iterations"
    )


def _is_stagnant(norms: list[float]) -> bool:
    """Whether the last two refinements together did not contract the residual."""
    return len(norms) > 2 and not norms[-1] < PARAMETERS.min_contraction * norms[-3]


def _limit_step(relative_changes: Vector) -> float:
    """Return the step length, at most 1, that keeps positive what has these relative changes."""
    return float(
        PARAMETERS.fraction_to_boundary
        / max(-relative_changes.min(), PARAMETERS.fraction_to_boundary)
    )


def _search_line(slack_changes: Vector) -> float:
    """Return a step length that satisfies Armijo's condition on Σ log(slack)."""
    length, slope = _limit_step(slack_changes), slack_changes.sum()
    # A step that is no ascent direction corrects the equations.
    if slope > 0 and np.abs(slack_changes).max() > PARAMETERS.full_step:
        for _ in range(PARAMETERS.max_backtracks):
            if (
                np.log1p(length * slack_changes).sum()
                >= PARAMETERS.armijo_fraction * length * slope
            ):
                break
            length /= 2
    return length
