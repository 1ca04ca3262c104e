"""The MPI back end and its context, and `epra.solve` and `epra.verify` on a PETSc matrix."""

import math
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from types import ModuleType
from typing import Any, cast

import numpy as np
from petsc4py import PETSc

from epra.arrays import Mask
from epra.backends.mpi.communicator import MpiCommunicator, open_communicator
from epra.backends.mpi.matrix import (
    DistributedMatrix,
    as_local_free_mask,
    as_local_vector,
    convert_petsc_matrix,
)
from epra.backends.mpi.presolve import DistributedPresolve
from epra.backends.mpi.selection import PetscStrategySelector, get_requested_configurations
from epra.backends.protocol import Backend, Presolved
from epra.errors import InputError
from epra.interrupts import interruptible, is_pending, record_interrupt, use_signal_handler
from epra.linalg.projector import ProjectorFactory
from epra.matrix import Matrix
from epra.methods.protocol import Candidate, MethodResult
from epra.monitor import Monitor
from epra.presolve.decomposition import Block
from epra.presolve.scaling import ScaleFactors, equilibrate
from epra.result import Callback, Certificate, Result, Round, Status
from epra.settings import Options, Settings
from epra.solver.context import Context
from epra.solver.pipeline import Pipeline
from epra.threads import limit_threads
from epra.verification.certificate import certify

MAX_GATHERED_NONZEROS = 200_000  # one process solves this in less memory than an idle rank uses


class MpiBackend(Backend[DistributedMatrix]):
    """Each rank holds a partition of the rows and columns, in NumPy arrays."""

    xp: ModuleType = np
    comm: MpiCommunicator
    equilibrates_blocks = resumes_blocks = False

    def __init__(self, context: "DistributedContext") -> None:
        self.comm, self._context = context.comm, context

    def check_settings(self, settings: Settings) -> None:
        require_distributable(settings, self.comm.size)

    def make_matrix(self, A: Any) -> DistributedMatrix:
        return convert_petsc_matrix(A, self.comm) if isinstance(A, PETSc.Mat) else A

    def presolve(
        self, A: DistributedMatrix, free: Mask, settings: Settings, monitor: Monitor
    ) -> tuple[Presolved, ScaleFactors]:
        scaled, factors = equilibrate(A, monitor, settings.balance)
        with monitor.phase("presolve"):
            return _SingleBlock(DistributedPresolve(scaled, free, monitor)), factors

    def make_projector_factory(
        self, A: DistributedMatrix, settings: Settings, monitor: Monitor
    ) -> ProjectorFactory:
        return PetscStrategySelector(A, settings, monitor)

    def delegate_block(
        self, block: Block[DistributedMatrix], settings: Settings
    ) -> MethodResult | None:
        """Solve a small block on the root, unless the caller chose a PETSc preconditioner."""
        comm, A = self.comm, block.A
        is_requested = bool(get_requested_configurations(settings.preconditioner, comm.size))
        if comm.allreduce_sum(A.nnz) > MAX_GATHERED_NONZEROS or is_requested:
            return None
        matrix, free = A.gather_to_root(), comm.allgather_array(block.free)
        self._context.monitor.record_event("gathered on rank 0: the presolved matrix is small")
        result = self._context.run_on_root(lambda context: context.solve(matrix, free))
        rows, columns = (comm.get_local_slice(comm.gather_offsets(size)) for size in A.shape)
        x, y = result.x[columns], result.y[rows]
        reason = result.message.removeprefix("Stalled: ").partition(". ")[0]
        reason = reason if result.status == Status.STALLED else ""
        return MethodResult(result.status, Candidate(x, y, (x == 0) & ~block.free), reason)


class _SingleBlock:
    """The `Presolved` protocol for a distributed presolve, which does not decompose its result."""

    def __init__(self, presolve: DistributedPresolve) -> None:
        self._presolve, self.is_changed = presolve, presolve.is_changed
        self.blocks = [Block(presolve.A, presolve.free, *map(np.arange, presolve.A.shape))]

    def set_block_solution(self, index: int, candidate: Candidate) -> None:
        self._candidate = candidate

    def postsolve(self) -> Candidate:
        return self._presolve.postsolve(self._candidate)


class DistributedContext(Context):
    def __init__(
        self, settings: Settings, callback: Callback | None, comm: MpiCommunicator
    ) -> None:
        def call_synchronized(record: Round) -> None:
            with comm.synchronize_errors():
                if callback is not None:
                    callback(record)

        self.comm = comm
        super().__init__(settings, call_synchronized, MpiBackend(self))

    @contextmanager
    def activate(self) -> Iterator[None]:
        threads = self.settings.threads or 1
        with limit_threads(threads), np.errstate(all="ignore"), self.monitor.phase("solving"):
            yield
        self.stats.seconds = self.monitor.elapsed_seconds
        if self.comm.allreduce_max(is_pending()):  # some ranks got a signal after the last check
            record_interrupt()

    def run_on_root[T](self, function: Callable[[Context], T]) -> T:
        """Call `function` in a serial context on the root. Broadcast its result and statistics."""
        time_limit, threads = self.monitor.remaining_seconds, self.settings.threads or 1
        settings = replace(self.settings, preconditioner="auto", checkpoint=None)
        context, result = Context(replace(settings, time_limit=time_limit, threads=threads)), None
        with self.comm.synchronize_errors():
            if self.comm.is_root:
                with context.activate():
                    result = function(context)
        status = context.monitor.termination_status
        result, stats, status = self.comm.broadcast((result, context.stats, status))
        self.monitor.merge_stats(stats)
        self.monitor.termination_status = status
        return cast(T, result)

    def _solve(self, A: Matrix, free: Mask | None, settings: Settings) -> Result:
        assert free is not None
        matrix, make_factory = self.backend.make_matrix(A), self.make_projector_factory
        with self.comm.scope_resources(), ExitStack() as stack:
            if settings.checkpoint is not None:
                # The state must be one of the full matrix, for any number of ranks to resume it.
                settings = replace(settings, presolve=False)
                # mpiexec forwards SIGUSR1. After SIGTERM it kills the ranks before they can save.
                if hasattr(signal, "SIGUSR1"):
                    stack.enter_context(use_signal_handler(signal.SIGUSR1, record_interrupt))
            return Pipeline(matrix, free, make_factory, settings, self.monitor, self.backend).run()


def parse_distributed_settings(options: Options, comm: MpiCommunicator) -> Settings:
    with comm.synchronize_errors():
        settings = Settings.from_options(options)
        require_distributable(settings, comm.size)
    if len(set(comm.allgather_list([settings]))) > 1:
        raise InputError("every rank must pass the same options")
    return settings


def solve_petsc(A: PETSc.Mat, free: object, callback: Callback | None, options: Options) -> Result:
    with open_communicator(A.comm.tompi4py()) as comm:
        settings, matrix = parse_distributed_settings(options, comm), convert_petsc_matrix(A, comm)
        return solve_distributed(matrix, as_local_free_mask(free, matrix), settings, callback)


def verify_petsc(A: PETSc.Mat, x: object, y: object, free: object) -> Certificate:
    with open_communicator(A.comm.tompi4py()) as comm:
        matrix = convert_petsc_matrix(A, comm)
        m, n = matrix.shape
        with comm.synchronize_errors():
            x, y = as_local_vector(x, "x", n), as_local_vector(y, "y", m)
        return certify(matrix, x, y, as_local_free_mask(free, matrix))


@interruptible(max_deferred=math.inf)  # Ctrl-C must not stop each rank at a different statement
def solve_distributed(
    A: DistributedMatrix, free: Mask, settings: Settings, callback: Callback | None
) -> Result:
    """Return local partitions of the vectors, and the global indices of local columns in B, N."""
    context = DistributedContext(settings, callback, A.comm)
    with context.activate():
        context.enable_next_checkpoint()
        result = context.solve(A, free)
        offset = A.comm.compute_offset(A.shape[1])
    return replace(result, B=result.B + offset, N=result.N + offset)


def require_distributable(settings: Settings, rank_count: int) -> None:
    if settings.exact:
        raise InputError("an exact proof needs all of A in one process: it cannot run distributed")
    if settings.preconditioner != "auto":
        get_requested_configurations(settings.preconditioner, rank_count)
    if (name := settings.projector) not in ("auto", "cg"):
        raise InputError(f"the {name} projector cannot run distributed: use auto or cg")
