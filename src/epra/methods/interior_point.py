"""A primal-dual interior-point method for A x = 0, s = A'y, x s = 0, from x = s = 1.

This is `method="newton"`: the paper's rescaling with D̂ = D⁻¹, on all coordinates at once. With
w = √(x/s) and v = √(x s), the scaled steps dx/w and w ds are the two components of one projection.
A free column has no s. It gets a large weight, like a column of B.

A cone has no right-hand side, so any positive x and s are a valid next iterate. The method
therefore takes full steps, and clips each entry that would decrease too much. Full steps have no
convergence proof, so on failure it restarts with Mehrotra's damped steps.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epra.arrays import Mask, Vector
from epra.linalg.projector import ROUGH_REDUCTION, ProjectorFactory
from epra.matrix import Matrix
from epra.methods.protocol import Candidate, IterationResult, MethodState, WeightedProjector
from epra.monitor import Monitor, StallError
from epra.settings import Settings
from epra.verification.certificate import EPSILON


@dataclass(frozen=True)
class InteriorPointParameters:
    """A floor is the minimum ratio of an entry of x or s to its value before a full step."""

    free_weight: float = 3.0  # relative to a column of B with the same x
    decided_ratio: float = 0.25  # the predictor decides a column by scaling x or s below this
    one_sided_ratio: float = 0.02  # a predictor that keeps this of all x, or all s, is a solution
    predictor_floor: float = 0.15
    # The corrector's floor rises below early_gap, or the weights of B and N would diverge beyond
    # the range of a double-precision factor.
    early_floor: float = 0.07
    late_floor: float = 0.2
    early_gap: float = 5e-3
    final_floor: float = 0.01  # once all are decided, to leave a rejected candidate quickly
    corrector_gap: float = 1e-2  # above it, an iterative corrector costs more than it saves
    centering: float = 0.05  # of a full step
    max_curvature: float = 2.0  # of dx ds / (x s) in a full step: larger entries reach the floor
    min_full_step_gap: float = 1e-15  # below it, the clipped entries are rounding errors
    stall_window: int = 8  # iterations in which undecided_count, or μ, must decrease
    stall_gap_ratio: float = 0.9  # the decrease of μ that damped steps must reach in that window
    rough_iterations: int = 4  # in which a factor's solves are unchecked regardless of progress
    rough_progress: float = 0.9  # the decrease of undecided_count that keeps them unchecked
    error_per_column: float = 0.2  # a full step's tolerance grows by this per undecided column
    boundary_fraction: float = 0.95  # of the step to the boundary
    final_boundary_fraction: float = 0.99  # once the predictor's step length is near 1
    iterative_error: float = 0.3  # a projection's tolerance over √μ; a rejection tightens it
    fixed_error_ratio: float = 0.1  # for a user's preconditioner, which cannot be escalated
    direct_error: float = 1e-3  # tight enough to detect that a factor has lost its precision
    drift_gap: float = 1e-10  # below it, rounding from the first iterations affects the small s
    min_gap: float = 1e-60  # far below that of any certified cone
    max_rejections: int = 5  # of one partition, by when μ has decreased by ten more digits
    idle_gap_ratio: float = 1e-5  # of μ without progress: inexact projections are shrinking x
    restart_gap: float = 1e-4  # a factor is reliable above it, so a restart can begin there


PARAMETERS = InteriorPointParameters()


class Direction(NamedTuple):
    dx: Vector  # dx / x on signed columns, and 0 on free ones
    ds: Vector  # ds / s, likewise
    dy: Vector
    free_dx: Vector
    free_ds: Vector


class PrimalDualIterate:
    """x and s, positive on the signed columns, and y. `move` replaces the arrays."""

    def __init__(self, A: Matrix, free: Mask) -> None:
        self._comm, self.free = A.comm, np.flatnonzero(free)
        self.x = self.s = (~free).astype(float)
        self.y = A.xp.zeros(A.shape[0])
        # A'y - s is updated, not recomputed: the rounding error of A'y would dominate a small s.
        self.residual = -self.s

    def update_weights(self, mu: float) -> Vector:
        """Return the weights w under which the next directions are projected."""
        free, x = self.free, self.x
        self.v = np.sqrt(x * self.s)
        self.v[free] = np.inf
        self._inverse_v = 1 / self.v
        self.w = x * self._inverse_v
        magnitudes: Vector = np.abs(x[free])
        self.w[free] = PARAMETERS.free_weight * np.maximum(magnitudes, 1) / np.sqrt(mu)
        self.v[free] = x[free] / self.w[free]
        self._scaled_residual = self.w * self.residual
        return self.w

    def compute_centering(self, target: float, curvature: Vector) -> Vector:
        """Return the dx/w + w ds that makes x s = `target`, if dx ds / (x s) = `curvature`."""
        return target * self._inverse_v - self.v * (1 + curvature)

    def compute_rhs(self, centering: Vector, eta: float) -> Vector:
        """Return the vector to project for dx/w + w ds = `centering` and residuals × (1 - eta)."""
        centering[self.free] = 0
        return centering + eta * (self.v - self._scaled_residual)

    def build_direction(
        self, centering: Vector, eta: float, dy: Vector, image: Vector
    ) -> Direction:
        """Return the direction for the projection (`dy`, `image`) of `compute_rhs`."""
        free = self.free
        ds = image + eta * self._scaled_residual
        free_dx, free_ds = -ds[free] * self.w[free], image[free] / self.w[free]
        dx = centering - ds
        dx *= self._inverse_v
        ds *= self._inverse_v
        if not math.isfinite(self._comm.sum(ds)):
            raise StallError("a projection is not finite")
        return Direction(dx, ds, dy, free_dx, free_ds)

    def predict(self, direction: Direction) -> tuple[Vector, Vector]:
        """Return x and y after a full step without clipping."""
        x = self.x * (1 + direction.dx)
        x[self.free] += direction.free_dx
        return x, self.y + direction.dy

    def compute_step_lengths(self, direction: Direction, fraction: float = 1.0) -> list[float]:
        """Return, for x and for s, `fraction` of the step to the boundary, but at most 1."""
        return [fraction / max(-self._comm.min(step), fraction) for step in direction[:2]]

    def move(
        self, direction: Direction, x_step: float, s_step: float, eta: float, floor: float
    ) -> None:
        """Take the step, and clip each entry of x and s at `floor` times its current value."""
        free = self.free
        x = self.x * np.maximum(1 + x_step * direction.dx, floor)
        x[free] += x_step * direction.free_dx
        ratio = 1 + s_step * direction.ds
        clipped = np.maximum(ratio, floor)
        residual = self.residual * (1 - s_step * eta) - self.s * (clipped - ratio)
        residual[free] = self.residual[free] + s_step * direction.free_ds
        s, y = self.s * clipped, self.y + s_step * direction.dy
        self.x, self.s, self.y, self.residual = x, s, y, residual


class InteriorPointMethod:
    """Tries full steps, then damped steps, then damped steps with accurate projections."""

    max_iterations = 300

    def __init__(
        self, A: Matrix, free: Mask, factory: ProjectorFactory, settings: Settings, monitor: Monitor
    ) -> None:
        self._A, self._comm, self._factory, self._monitor = A, A.comm, factory, monitor
        self._projector = factory.create_projector()
        self._point, self._is_signed = PrimalDualIterate(A, free), ~free
        self._signed_count = max(A.comm.count(~free), 1)
        self._iterative_error = PARAMETERS.iterative_error
        if settings.preconditioner != "auto":
            self._iterative_error *= PARAMETERS.fixed_error_ratio
        self._is_full_step, self._is_accurate = True, False
        self._rejection_count = self._rejected_size = 0
        self._gaps: list[float] = []
        self._undecided_counts: list[int] = []
        self._best = (np.inf, 1.0)  # the minimum undecided count, and μ at that iteration
        self._restart_state: MethodState | None = None
        self.restore_state(self._make_initial_state())

    def iterate(self) -> IterationResult:
        while True:
            mu = self._comm.dot(self._point.x, self._point.s) / self._signed_count
            if not (reason := self._detect_stall(mu)):
                try:
                    return self._take_step(mu)
                except StallError as error:
                    if not self._is_full_step:
                        raise
                    reason = str(error)
            self._restart(reason)

    def get_candidate(self) -> Candidate:
        return self._candidate

    def reject_candidate(self) -> None:
        size = self._comm.count(self._candidate.in_n)
        self._rejection_count = self._rejection_count + 1 if size == self._rejected_size else 1
        self._rejected_size = size
        self._iterative_error = max(self._iterative_error / 10, PARAMETERS.direct_error)

    def save_state(self) -> MethodState:
        point = self._point
        like_s = {"s": point.s, "residual": point.residual}
        return MethodState({"x": point.x}, like_s, {"y": point.y})

    def restore_state(self, state: MethodState) -> None:
        point = self._point
        point.x, point.y = state.like_x["x"], state.like_y["y"]
        point.s, point.residual = state.like_s["s"], state.like_s["residual"]
        self._candidate = Candidate(point.x, point.y, point.s > np.abs(point.x))

    def _take_step(self, mu: float) -> IterationResult:
        point, p = self._point, PARAMETERS
        if mu < p.drift_gap:
            self._correct_residual()
        self._projector.set_weights(point.update_weights(mu))
        predictor = self._solve_direction(mu, -point.v, 1.0, None)
        undecided_count = self._update_candidate(predictor)
        self._undecided_counts.append(undecided_count)
        self._best = min(self._best, (undecided_count, mu))

        def solve_corrector(gamma: float, curvature: Vector) -> Direction:
            centering = point.compute_centering(gamma * mu, curvature)
            return self._solve_direction(mu, centering, 1 - gamma, (1 - gamma) * predictor.dy)

        if not self._is_full_step:
            alpha = sum(point.compute_step_lengths(predictor)) / 2
            gamma = min(max((1 - alpha) ** 3, 1e-4), 0.9)
            corrector = solve_corrector(gamma, predictor.dx * predictor.ds)
            fraction = p.final_boundary_fraction if alpha > 0.9 else p.boundary_fraction
            x_step, s_step = point.compute_step_lengths(corrector, fraction)
            point.move(corrector, x_step, s_step, 1 - gamma, 0.0)
        elif undecided_count and (self._factory.is_direct or mu < p.corrector_gap):
            curvature = (predictor.dx * predictor.ds).clip(-p.max_curvature, p.max_curvature)
            floor = p.early_floor if mu > p.early_gap else p.late_floor
            point.move(solve_corrector(p.centering, curvature), 1.0, 1.0, 1 - p.centering, floor)
        else:
            floor = p.predictor_floor if undecided_count else p.final_floor
            point.move(predictor, 1.0, 1.0, 1.0, floor)
        weighted = WeightedProjector(self._projector, point.w)
        return IterationResult(undecided_count == 0, undecided_count, mu, weighted)

    def _detect_stall(self, mu: float) -> str:
        """Record `mu`, and return the reason to restart, or "" to continue."""
        p, window = PARAMETERS, PARAMETERS.stall_window
        self._gaps.append(mu)
        if mu >= p.restart_gap and self._factory.is_direct and not self._is_full_step:
            self._restart_state = self.save_state()
        if not mu > (p.min_full_step_gap if self._is_full_step else p.min_gap):
            return f"the gap {mu:.0e} is at the limit of precision"
        if self._rejection_count >= p.max_rejections:
            return f"refinement rejected the same partition {p.max_rejections} times"
        if self._is_full_step:
            earlier, recent = self._undecided_counts[:-window], self._undecided_counts[-window:]
            if len(earlier) > 1 and min(recent) >= max(earlier[-2:]):
                return f"{min(recent)} or more columns stayed undecided for {window} full steps"
            return ""
        is_inexact = not (self._factory.is_direct or self._is_accurate)
        if is_inexact and mu < p.idle_gap_ratio * self._best[1]:
            return f"the gap decreased to {mu:.0e} without deciding more columns"
        if len(self._gaps) > window and mu > p.stall_gap_ratio * self._gaps[-1 - window]:
            return f"the gap stagnated at {mu:.0e} for {window} iterations"
        return ""

    def _restart(self, reason: str) -> None:
        """Return to an iterate without accumulated projection errors, in the next safer mode."""
        candidate = self._candidate
        self.restore_state(self._restart_state or self._make_initial_state())
        self._candidate, self._gaps, self._rejection_count = candidate, [], 0
        if self._is_full_step:
            self._is_full_step, self._best = False, (np.inf, 1.0)
            self._monitor.record_event(f"starting again with damped steps, since {reason}")
        elif self._factory.is_direct or self._is_accurate:
            raise StallError(reason)
        else:
            self._is_accurate, self._iterative_error = True, PARAMETERS.direct_error

    def _make_initial_state(self) -> MethodState:
        ones, y = self._is_signed.astype(float), self._A.xp.zeros(self._A.shape[0])
        return MethodState({"x": ones}, {"s": ones, "residual": -ones}, {"y": y})

    def _correct_residual(self) -> None:
        """Recompute A'y - s where the updated residual differs by more than rounding error."""
        point = self._point
        actual = self._A.T.matvec(point.y) - point.s
        rounding = 4 * EPSILON * (self._A.T.abs_matvec(point.y) + point.s)
        has_drifted = np.abs(actual - point.residual) > rounding
        point.residual = np.where(has_drifted, actual, point.residual)

    def _solve_direction(
        self, mu: float, centering: Vector, eta: float, start: Vector | None
    ) -> Direction:
        z = self._point.compute_rhs(centering, eta)
        error = self._compute_tolerance() * math.sqrt(mu)
        reduction = ROUGH_REDUCTION if self._can_skip_check() else 0.0
        dy, image, _ = self._projector.project(z, error=error, reduction=reduction, start=start)
        return self._point.build_direction(centering, eta, dy, image)

    def _compute_tolerance(self) -> float:
        """Return the tolerance of a projection, relative to √μ."""
        if not self._is_full_step:
            return PARAMETERS.direct_error if self._factory.is_direct else self._iterative_error
        count = self._undecided_counts[-1] if self._undecided_counts else self._signed_count
        return self._iterative_error * max(PARAMETERS.error_per_column * math.sqrt(count), 1)

    def _can_skip_check(self) -> bool:
        """A factor's residual is not checked for as long as its full steps decide columns."""
        if not (self._is_full_step and self._factory.is_direct) or self._rejection_count:
            return False
        *earlier, last = self._undecided_counts or [0]
        is_early = len(earlier) < PARAMETERS.rough_iterations
        return is_early or 0 < last < PARAMETERS.rough_progress * min(earlier[-2:])

    def _update_candidate(self, predictor: Direction) -> int:
        """Classify columns by the predictor, where dx/x + ds/s = -1. Return the undecided count."""
        comm, ratio, p = self._comm, 1 + predictor.dx, PARAMETERS
        x, y = self._point.predict(predictor)
        is_all_b, is_all_n = (comm.min(step) > p.one_sided_ratio - 1 for step in predictor[:2])
        if is_all_b or is_all_n:
            self._candidate = Candidate(x, y, self._is_signed & (not is_all_b))
            return 0
        self._candidate = Candidate(x, y, ratio < 0.5)
        return comm.count(np.minimum(np.abs(ratio), np.abs(predictor.dx)) >= p.decided_ratio)
