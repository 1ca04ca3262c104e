"""The state shared by all work of one call: settings, back end, monitor and work counter.

Applications obtain every solve, projector and rank computation from the context, so that limits and
options apply throughout. After the time limit or an interrupt, `monitor.check_limits` raises
Termination, and `monitor.termination_status` stays set.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from epra.arrays import Mask
from epra.backends.cpu import CPU
from epra.backends.protocol import Backend
from epra.errors import InputError
from epra.linalg.dense_qr import require_dense_memory
from epra.linalg.projector import ProjectorFactory
from epra.matrix import Matrix
from epra.monitor import Monitor, StallError, call_user_function
from epra.result import Callback, Result, Status
from epra.settings import Settings
from epra.solver.exact import solve_exactly
from epra.solver.pipeline import Pipeline
from epra.sparse import SparseMatrix
from epra.threads import limit_threads, load_blas, reserve_blas_buffers
from epra.verification.rank import ExactRank

# Work is counted, not timed, so that results are deterministic. Its unit is one nonzero of a solved
# sparse cone: about a microsecond.
SOLVE_OVERHEAD = 2000
LONG_COLUMN_NONZEROS = 300  # above it, forming the normal matrix dominates the cost


class Context:
    def __init__(
        self, settings: Settings, callback: Callback | None = None, backend: Backend[Any] = CPU
    ) -> None:
        if not (callback is None or callable(callback)):
            raise InputError(f"callback must be a function, not {callback!r}")
        backend.check_settings(settings)
        self.settings, self.backend = settings, backend
        callback = None if callback is None else partial(call_user_function, callback)
        self.monitor = Monitor(settings.time_limit, callback, backend.comm, settings.progress)
        self.stats = self.monitor.stats
        self.stats.method = settings.method_name
        self.solve_count = self.stall_count = 0
        self.work, self._max_work = 0.0, math.inf
        self._is_checkpoint_enabled = self._has_result = False

    @contextmanager
    def activate(self) -> Iterator[None]:
        """Apply the thread limit and ignore floating-point errors, and record the elapsed time."""
        if self.settings.projector != "auto" or self.settings.preconditioner == "amg":
            load_blas()
        reserve_blas_buffers()
        threads = self.settings.threads
        with limit_threads(threads), np.errstate(all="ignore"), self.monitor.phase("solving"):
            yield
        self.stats.seconds = self.monitor.elapsed_seconds

    @contextmanager
    def use_exact_arithmetic(self) -> Iterator[None]:
        """Within the block, every solve is proved for the decimal values of its matrix."""
        settings, self.settings = self.settings, replace(self.settings, exact="decimal")
        try:
            yield
        finally:
            self.settings = settings

    def enable_next_checkpoint(self) -> None:
        """Use the checkpoint for the next call of `solve`, since it can hold only one cone."""
        self._is_checkpoint_enabled = True

    def solve(self, A: sp.sparray | Matrix, free: Mask | None = None) -> Result:
        """Solve with the caller's settings. At a limit, the result is an unverified candidate."""
        checkpoint = self.settings.checkpoint if self._is_checkpoint_enabled else None
        self._is_checkpoint_enabled = False
        return self._solve(A, free, replace(self.settings, checkpoint=checkpoint))

    def solve_subproblem(self, A: sp.sparray | SparseMatrix, free: Mask) -> Result:
        """Solve by the default method, never exactly. May raise Termination or StallError."""
        self.charge_work(A)
        projector, preconditioner = self.settings.projector, self.settings.preconditioner
        result = self._solve(A, free, Settings(projector=projector, preconditioner=preconditioner))
        self.monitor.check_limits()
        return result

    def make_projector_factory(self, A: Matrix) -> ProjectorFactory:
        """Fall back to `auto` where the caller's choice does not apply to a derived matrix."""
        try:
            return self.backend.make_projector_factory(A, self.settings, self.monitor)
        except InputError as error:
            if not self._has_result:
                raise
            self.monitor.add_note(f"Some further solves chose their own projector, since {error}.")
            return self.backend.make_projector_factory(A, Settings(), self.monitor)

    def make_direct_projector_factory(self, A: Matrix) -> ProjectorFactory:
        """Prefer a factorization, for a search whose weights are too ill-conditioned for CG."""
        factory = self.make_projector_factory(A)
        if not factory.is_direct:
            factory.escalate("a search needs more digits than a solve")
        return factory

    def make_exact_rank(self, A: SparseMatrix, max_work: float = math.inf) -> ExactRank:
        """May raise Termination, or an error if the elimination exceeds `max_work`."""
        self.monitor.check_limits()
        exact = self.settings.exact
        return ExactRank(A, exact or "decimal", self.monitor, max_work, exact is not None)

    @contextmanager
    def limit_work(self, work: float) -> Iterator[None]:
        """Within the block, `charge_work` raises StallError after `work` more units."""
        previous, self._max_work = self._max_work, min(self._max_work, self.work + work)
        try:
            yield
        finally:
            self._max_work = previous

    def charge_work(self, A: sp.sparray | SparseMatrix) -> None:
        """Add the estimated work of a solve on `A`, before it starts."""
        self.monitor.check_limits()
        work = SOLVE_OVERHEAD + A.nnz * (1 + A.nnz / max(A.shape[1], 1) / LONG_COLUMN_NONZEROS)
        if self.work + work > self._max_work:
            raise StallError("the search reached its work limit")
        self.work += work

    def _solve(self, A: sp.sparray | Matrix, free: Mask | None, settings: Settings) -> Result:
        matrix, make_factory = self.backend.make_matrix(A), self.make_projector_factory
        free = np.zeros(matrix.shape[1], bool) if free is None else free
        if settings.projector == "dense" and not self._has_result:
            require_dense_memory(matrix)
        self.solve_count += 1
        presolved_count = self.stats.presolved_columns
        if settings.exact:
            result = solve_exactly(matrix, free, make_factory, settings, self.monitor)
        else:
            pipeline = Pipeline(matrix, free, make_factory, settings, self.monitor, self.backend)
            result = pipeline.run()
        self.stats.presolved_columns = presolved_count or self.stats.presolved_columns
        self._has_result = True
        self.stall_count += result.status in (Status.STALLED, Status.ROUND_LIMIT)
        return result
