"""The outer loop: iterates a method until its candidate is certified or it cannot continue."""

import math
from dataclasses import dataclass

import numpy as np

from epra.arrays import Mask
from epra.linalg.projector import ProjectorFactory
from epra.matrix import Matrix
from epra.methods.interior_point import InteriorPointMethod
from epra.methods.protocol import Candidate, Method, MethodResult, WeightedProjector
from epra.methods.refinement import refine_candidate
from epra.monitor import Monitor, StallError, Termination
from epra.result import Status
from epra.settings import BASIC_PROCEDURES, Settings
from epra.solver.checkpoint import Checkpoint
from epra.verification.certificate import certify


@dataclass(frozen=True)
class IterationParameters:
    # A factor that leaves a larger error has probably solved a nearby matrix instead of A.
    suspect_error: float = 1e-12
    suspect_columns: int = 200  # above it, rounding error grows with the count's square root
    max_error_growth: float = 30
    max_rechecks: int = 4  # further refinements before a certified, suspect candidate is accepted
    max_failures: int = 6  # refined candidates that are not accepted, with one strategy


PARAMETERS = IterationParameters()


def make_default_candidate(A: Matrix, free: Mask) -> Candidate:
    return Candidate((~free).astype(float), A.xp.zeros(A.shape[0]), np.zeros_like(free))


def run_method(
    A: Matrix,
    free: Mask,
    factory: ProjectorFactory,
    settings: Settings,
    monitor: Monitor,
    checkpoint: Checkpoint | None,
) -> MethodResult:
    """Solve an equilibrated problem. At a limit or an interrupt, return the best candidate."""
    if not A.comm.count(~free):
        return MethodResult(Status.SOLVED, make_default_candidate(A, free))
    loop = _OuterLoop(A, free, factory, settings, monitor)
    method, status, reason = loop.method, Status.ROUND_LIMIT, ""
    if checkpoint:
        checkpoint.restore_method(method, A.xp)
    try:
        for _ in range(settings.max_rounds or method.max_iterations):
            monitor.check_limits()
            if loop.iterate():
                break
            if checkpoint:
                checkpoint.save_if_due(method)
    except StallError as error:
        status, reason = Status.STALLED, str(error)
    except Termination as termination:
        status = termination.status
    if loop.certified is not None:
        result = MethodResult(Status.SOLVED, loop.certified)
    else:
        x, y, in_n = method.get_candidate()
        result = MethodResult(status, Candidate(np.where(in_n, 0.0, x), y, in_n), reason)
    if checkpoint:
        checkpoint.save_final(method, result.status)
    return result


class _OuterLoop:
    def __init__(
        self, A: Matrix, free: Mask, factory: ProjectorFactory, settings: Settings, monitor: Monitor
    ) -> None:
        method_class: type = InteriorPointMethod
        if settings.method in BASIC_PROCEDURES:
            from epra.methods.projection_rescaling import ProjectionRescalingMethod

            method_class = ProjectionRescalingMethod
        self.method: Method = method_class(A, free, factory, settings, monitor)
        self._A, self._free, self._factory, self._monitor = A, free, factory, monitor
        self.certified: Candidate | None = None
        self._recheck_count = self._failure_count = 0

    def iterate(self) -> bool:
        """Run one iteration, and refine if the method is ready. Return whether to stop."""
        try:
            result = self.method.iterate()
            is_accepted = result.is_ready and self._refine_and_certify(result.weighted)
            self._monitor.end_iteration(result.undecided_count, result.gap)
            return is_accepted
        except StallError as error:
            self._failure_count = 0
            if not self._factory.escalate(str(error)):
                raise
            return False

    def _refine_and_certify(self, weighted: WeightedProjector | None) -> bool:
        A, free, estimate = self._A, self._free, self.method.get_candidate()
        with self._monitor.phase("refinement"):
            candidate = refine_candidate(A, free, estimate, self._factory, weighted)
        if candidate is not None:
            certificate = certify(A, candidate.x, candidate.y, free)
            if certificate.ok:
                self.certified = candidate
                if not self._is_suspect(max(certificate.primal_error, certificate.dual_error)):
                    return True
            self._failure_count += 1
        self._recheck_count += self.certified is not None
        if self._recheck_count > PARAMETERS.max_rechecks:
            return True
        self.method.reject_candidate()
        if candidate is not None and self._failure_count >= PARAMETERS.max_failures:
            raise StallError(f"the last candidate could not be certified: {certificate.reason}")
        return False

    def _is_suspect(self, error: float) -> bool:
        p = PARAMETERS
        growth = math.sqrt(self._A.comm.allreduce_sum(len(self._free)) / p.suspect_columns)
        max_error = p.suspect_error * min(max(growth, 1), p.max_error_growth)
        return self._factory.is_direct and error > max_error
