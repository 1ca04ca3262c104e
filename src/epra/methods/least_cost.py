"""An interior-point method that minimizes cost·x subject to A x = 0 and normal·x = 1.

It takes the full steps of `interior_point.py` on the homogeneous self-dual form (Xu, Hung and Ye,
1996), which needs neither a feasible start nor an estimate of the solution's norm:

    A x = 0,    normal·x = τ,    s = τ cost + A'y - θ normal,    κ = θ - cost·x.

Unlike the source, it keeps the normalization out of the matrix, so that each solve is a projection
onto the kernel of A W. And τ moves s along s + residual instead of the cost. The two differ only
by y and θ, so the large terms of the cost enter no projection.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epra.arrays import Mask, Vector
from epra.linalg.projector import ProjectorFactory
from epra.matrix import Matrix
from epra.methods.interior_point import Direction, PrimalDualIterate


@dataclass(frozen=True)
class LeastCostParameters:
    decided_ratio: float = 0.25  # the predictor decides a column by scaling x or s below this
    floor: float = 0.12  # the minimum ratio of an entry to its value before a step
    centering: float = 0.05
    max_curvature: float = 2.0  # of dx ds / (x s): larger entries reach the floor
    error: float = 0.06  # a projection's tolerance, over √μ, per undecided column
    normal_reduction: float = 1e-3  # of the error in projecting `normal`, whose norm is unknown
    rough_gap: float = 1e-5  # above it, a factor need only reach rough_reduction
    rough_reduction: float = 0.009  # a smaller one costs six times as much
    zero_cost: float = 1e-14  # an optimum below it is 0, for costs near 1


PARAMETERS = LeastCostParameters()


class LeastCostIterate(NamedTuple):
    """An unverified iterate, which satisfies the equations only as μ tends to 0."""

    x: Vector  # positive on the signed columns, as is s
    y: Vector
    s: Vector
    predicted_x: Vector  # the predictor's estimates at the optimum, with exact zeros
    predicted_s: Vector
    undecided_count: int
    gap: float  # relative to the cost. Infinite while τ decreases, when the rest is meaningless


class _Step(NamedTuple):
    direction: Direction
    d_tau: float  # dτ / τ
    d_kappa: float  # dκ / κ
    d_theta: float


class LeastCostSolver:
    """Converges to the relative interior of the optimal face, with x >= 0 outside `free`."""

    def __init__(
        self, A: Matrix, free: Mask, cost: Vector, normal: Vector, factory: ProjectorFactory
    ) -> None:
        self._comm, self._normal, self._factory = A.comm, normal, factory
        self._projector = factory.create_projector()
        self._pair_count = self._undecided_count = A.comm.count(~free) + 1
        self._point = PrimalDualIterate(A, free)
        self._point.residual = cost - self._point.s
        self._tau = self._kappa = self.mu = 1.0
        self._theta, self._min_gap = 0.0, math.inf

    def iterate(self) -> LeastCostIterate:
        """Take one predictor-corrector step. May raise StallError."""
        point, p = self._point, PARAMETERS
        self._update_weights()
        predictor = self._solve_step(-point.v, -1.0, 1.0)
        dx, ds = predictor.direction[:2]
        count = self._comm.count(np.minimum(np.abs(dx), np.abs(1 + dx)) >= p.decided_ratio)
        has_point = predictor.d_tau > -p.decided_ratio
        tau = self._tau * (1 + predictor.d_tau) if has_point else math.inf
        predicted_x = np.where(dx < -0.5, 0.0, point.predict(predictor.direction)[0] / tau)
        predicted_s = np.where(dx < -0.5, point.s * (1 + ds) / tau, 0.0)

        target, limits = p.centering * self.mu, (-p.max_curvature, p.max_curvature)
        centering = point.compute_centering(target, (dx * ds).clip(*limits))
        tau_curvature = np.clip(predictor.d_tau * predictor.d_kappa, *limits)
        pair_change = target / (self._tau * self._kappa) - 1 - tau_curvature
        self._move(self._solve_step(centering, pair_change, 1 - p.centering))

        tau = self._tau
        gap = self._pair_count * self.mu / tau / (abs(self._theta) + p.zero_cost * tau)
        # The residuals decrease with μ, and until then a large cost does not imply a small gap.
        gap = float(max(gap, self.mu)) if has_point else math.inf
        self._min_gap, self._undecided_count = min(self._min_gap, gap), count
        x, y, s = point.x / tau, point.y / tau, point.s / tau
        return LeastCostIterate(x, y, s, predicted_x, predicted_s, count, gap)

    def _update_weights(self) -> None:
        """Set the weights, and project the two vectors that predictor and corrector share."""
        point, project, p = self._point, self._projector.project, PARAMETERS
        self._projector.set_weights(w := point.update_weights(self.mu))
        is_rough = self._factory.is_direct and self._min_gap > p.rough_gap
        self._reduction = reduction = p.rough_reduction if is_rough else 0.0
        self._error = p.error * math.sqrt(self.mu * max(self._undecided_count, 1))
        slack, normal = w * (point.s + point.residual), w * self._normal
        self._slack_y, image, _ = project(slack, error=self._error, reduction=reduction)
        self._projected_slack = slack - image
        self._normal_y, image, _ = project(normal, reduction=max(p.normal_reduction, reduction))
        self._projected_normal = normal - image

    def _solve_step(self, centering: Vector, pair_change: float, eta: float) -> _Step:
        """Return the step that scales τ κ by 1 + `pair_change`, and the residuals by 1 - `eta`."""
        point, tau, dot = self._point, self._tau, self._comm.dot
        z, product = point.compute_rhs(centering, eta), self._tau * self._kappa
        dy, image, _ = self._projector.project(z, error=self._error, reduction=self._reduction)
        a, b, h = z - image, self._projected_slack, self._projected_normal

        # (dx + eta x)/w = a - rho b + shift h, where rho = dτ/τ. Solve the 2×2 system for both.
        hb, hh, bb = dot(h, b), dot(h, h), dot(b, b) + product
        first, second = eta * tau - dot(h, a), (pair_change + eta) * product + dot(b, a)
        determinant = np.float64(hh * bb + (tau + hb) * (tau - hb))
        shift = (first * bb + (tau + hb) * second) / determinant
        rho = (hh * second - (tau - hb) * first) / determinant

        dy = dy + rho * (point.y - self._slack_y) + shift * self._normal_y
        direction = point.build_direction(centering, eta, dy, image + rho * b - shift * h)
        return _Step(direction, rho, pair_change - rho, rho * self._theta + shift)

    def _move(self, step: _Step) -> None:
        """τ normalizes all other variables, so the step is shortened instead of clipping τ."""
        point, floor = self._point, PARAMETERS.floor
        length = (1 - floor) / max(-step.d_tau, 1 - floor)
        point.move(step.direction, length, length, 1 - PARAMETERS.centering, floor)
        self._tau *= 1 + length * step.d_tau
        self._kappa *= max(1 + length * step.d_kappa, floor)
        self._theta += length * step.d_theta
        self.mu = (self._comm.dot(point.x, point.s) + self._tau * self._kappa) / self._pair_count
