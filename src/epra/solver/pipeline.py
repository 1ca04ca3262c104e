"""The stages of every solve: equilibrate, presolve, run a method per block, postsolve, verify."""

import signal
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from epra import interrupts
from epra.arrays import Mask
from epra.backends.cpu import CPU
from epra.backends.protocol import Backend, Presolved
from epra.linalg.projector import ProjectorFactory
from epra.matrix import Matrix
from epra.messages import format_exact_message, format_limit_message, format_stall_advice
from epra.methods.protocol import Candidate, MethodResult
from epra.methods.refinement import refine_candidate
from epra.monitor import Monitor, Termination
from epra.presolve.decomposition import Block
from epra.presolve.scaling import ScaleFactors, equilibrate
from epra.result import Certificate, Result, Status
from epra.settings import Settings
from epra.solver.checkpoint import Checkpoint
from epra.solver.iteration import make_default_candidate, run_method
from epra.verification.certificate import certify, has_representable_terms

MakeProjectorFactory = Callable[[Any], ProjectorFactory]  # from a matrix of the back end


class Pipeline:
    """One solve of the host matrix `A` of `backend`."""

    def __init__(
        self,
        A: Matrix,
        free: Mask,
        make_factory: MakeProjectorFactory,
        settings: Settings,
        monitor: Monitor,
        backend: Backend[Any] = CPU,
    ) -> None:
        self._A, self._free, self._make_factory = A, free, make_factory
        self._settings, self._monitor, self._backend = settings, monitor, backend
        self._checkpoint: Checkpoint | None = None
        self._postsolved: Candidate | None = None
        self._certificate: Certificate | None = None  # of the result, if it is computed already

    def run(self) -> Result:
        A, free, settings, monitor = self._A, self._free, self._settings, self._monitor
        with ExitStack() as stack:
            try:
                if settings.checkpoint is not None:
                    handler = interrupts.record_interrupt
                    stack.enter_context(interrupts.use_signal_handler(signal.SIGTERM, handler))
                    self._checkpoint = Checkpoint(A, free, settings, monitor, self._backend)
                monitor.check_limits()
                if self._checkpoint:
                    self._settings = self._checkpoint.adapt_settings(settings)
                result = self._solve_presolved() if self._settings.presolve else None
                result = result or self._solve_scaled(A, free, self._settings.balance)
                if self._checkpoint:
                    self._checkpoint.close()
            except Termination as termination:
                candidate = self._postsolved or make_default_candidate(A, free)
                result, self._certificate = MethodResult(termination.status, candidate), None
        return build_result(A, free, result, settings, monitor, self._certificate)

    def _solve_presolved(self) -> MethodResult | None:
        """Return None if presolve has lost too much accuracy, and A must be solved without it."""
        monitor = self._monitor
        presolved, factors = self._backend.presolve(self._A, self._free, self._settings, monitor)
        status, scaled, reason = self._solve_blocks(presolved, factors)
        is_changed = presolved.is_changed
        del presolved  # frees the blocks before verification
        self._postsolved = candidate = factors.unscale_candidate(scaled)
        is_default_limit = status == Status.ROUND_LIMIT and self._settings.max_rounds is None
        if not (is_changed and (is_default_limit or status in (Status.SOLVED, Status.STALLED))):
            return MethodResult(status, candidate, reason)
        if status == Status.SOLVED:
            if not (certificate := self._certify(candidate)):
                reason = certificate.reason
                monitor.record_event(f"refining again, since after presolve {reason}")
                if refined := self._refine(factors.scale_matrix(self._A), scaled):
                    certificate = self._certify(candidate := factors.unscale_candidate(refined))
            if certificate:
                self._certificate = certificate
                return MethodResult(status, candidate)
        reason = reason or "the iteration limit was reached"
        monitor.record_event(f"starting again without presolve, since {reason}")
        monitor.stats.presolved_columns = 0
        if self._checkpoint:
            self._checkpoint.discard_blocks()
        return None

    def _solve_blocks(self, presolved: Presolved, factors: ScaleFactors) -> MethodResult:
        saved = self._checkpoint.begin_blocks(presolved.blocks) if self._checkpoint else []
        status, reason = Status.SOLVED, ""
        for index, block in enumerate(presolved.blocks):
            if index < len(saved):
                candidate = saved[index]
            elif status == Status.SOLVED:
                status, candidate, reason = self._solve_block(block, factors, presolved.is_changed)
            else:
                candidate = make_default_candidate(block.A, block.free)
            if self._checkpoint and status == Status.SOLVED:
                self._checkpoint.block_solutions.append(candidate)
            presolved.set_block_solution(index, candidate)
        return MethodResult(status, presolved.postsolve(), reason)

    def _solve_block(
        self, block: Block[Any], factors: ScaleFactors, is_changed: bool
    ) -> MethodResult:
        if result := self._backend.delegate_block(block, self._settings):
            return result
        if is_changed:
            should_scale = self._settings.balance and self._backend.equilibrates_blocks
            return self._solve_scaled(block.A, block.free, should_scale, block)
        if self._checkpoint:  # only the order has changed, so the state is saved as one of A
            rows, columns = factors.rows[block.rows], factors.columns[block.columns]
            self._checkpoint.begin_method(ScaleFactors(rows, columns), block)
        return self._run_method(block.A, block.free)

    def _solve_scaled(
        self, A: Matrix, free: Mask, should_scale: bool, block: Block[Any] | None = None
    ) -> MethodResult:
        A, factors = equilibrate(A, self._monitor, should_scale)
        if self._checkpoint:
            self._checkpoint.begin_method(factors, block)
        status, candidate, reason = self._run_method(A, free)
        return MethodResult(status, factors.unscale_candidate(candidate), reason)

    def _run_method(self, A: Matrix, free: Mask) -> MethodResult:
        A = self._backend.to_device(A)
        free, factory = A.xp.asarray(free), self._make_factory(A)
        with self._monitor.phase("iterations"):
            result = run_method(A, free, factory, self._settings, self._monitor, self._checkpoint)
        return result._replace(candidate=Candidate(*map(self._backend.to_host, result.candidate)))

    def _refine(self, A: Matrix, candidate: Candidate) -> Candidate | None:
        A = self._backend.to_device(A)
        free, candidate = A.xp.asarray(self._free), Candidate(*map(A.xp.asarray, candidate))
        with self._monitor.phase("refinement"):
            refined = refine_candidate(A, free, candidate, self._make_factory(A))
        return refined and Candidate(*map(self._backend.to_host, refined))

    def _certify(self, candidate: Candidate) -> Certificate:
        with self._monitor.phase("verification"):
            return certify(self._A, candidate.x, candidate.y, self._free)


def build_result(
    A: Matrix,
    free: Mask,
    method_result: MethodResult,
    settings: Settings,
    monitor: Monitor,
    certificate: Certificate | None = None,
) -> Result:
    """Verify `method_result` on the caller's A. No other function reports a cone as solved.

    `certificate` is that of the candidate on A, if the caller has computed it.
    """
    status, (x, y, in_n), reason = method_result
    if certificate is None:
        with monitor.phase("verification"):
            certificate = certify(A, x, y, free)
    if status == Status.SOLVED:
        if not certificate.ok:
            status, reason = Status.STALLED, f"on the unscaled A, {certificate.reason}"
        elif not has_representable_terms(A, x, y):
            status, reason = Status.STALLED, "the terms of A x or A'y leave the range of doubles"
        elif settings.exact and not certificate.exact:
            status, reason = Status.STALLED, "the partition is proved only for a matrix near A"
    if status == Status.SOLVED:
        in_n, message = ~free & (x == 0), "x and y prove the partition."
        message = format_exact_message(settings.exact) if settings.exact else message
    else:
        advice = format_stall_advice(settings)
        message = format_limit_message(status) or f"Stalled: {reason}. {advice}"
    row_count, column_count, nnz = (int(A.comm.allreduce_sum(size)) for size in (*A.shape, A.nnz))
    result = Result(
        status=status,
        message=" ".join([message, *monitor.stats.notes]),
        B=np.flatnonzero(~in_n & ~free),
        N=np.flatnonzero(in_n),
        x=x,
        y=y,
        s=np.where(in_n, A.T.matvec(y), 0.0),
        certificate=certificate,
        stats=monitor.stats,
        _size=(row_count, column_count, nnz),
        _exact_mode=settings.exact,
    )
    monitor.stats.seconds = monitor.elapsed_seconds
    return result
