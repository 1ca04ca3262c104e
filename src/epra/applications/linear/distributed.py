"""`epra.feasible` on MPI ranks. The status comes from `decide_feasibility`, as in one process.

Reducing a certificate to an IIS needs sequential elimination, so the rows with the largest weights
in the certificate are gathered on the root rank.
"""

import math
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.applications.linear.arguments import (
    build_local_bounds,
    normalize_infinite_bounds,
    validate_tolerance,
)
from epra.applications.linear.elastic import Penalties
from epra.applications.linear.feasibility import decide_feasibility
from epra.applications.linear.iis import IISFinder, SparseProof, compute_row_weights
from epra.applications.linear.queries import (
    REDUCIBLE_NOTE,
    FeasibilityAnalysis,
    Query,
    qualify_feasible_message,
)
from epra.applications.linear.report import (
    MAX_TABLE_LINES,
    Miss,
    format_implicit_equalities,
    make_sides,
)
from epra.applications.linear.result import Feasibility, list_violations
from epra.applications.linear.tolerances import Tolerance
from epra.applications.linear.verification import FeasibilityResult, verify_feasibility
from epra.arrays import Mask, Vector
from epra.backends.mpi.communicator import MpiCommunicator, open_communicator
from epra.backends.mpi.linear_system import assemble_system, gather_subsystem, scatter_system
from epra.backends.mpi.matrix import extract_local_rows
from epra.errors import InputError
from epra.interrupts import interruptible
from epra.io.models import Model, read_model
from epra.linear_system import LinearSystem
from epra.messages import format_option
from epra.monitor import call_user_function
from epra.names import SelectedNames, SubscriptNames
from epra.result import Callback
from epra.settings import Options, Settings
from epra.solver.context import Context
from epra.solver.distributed import DistributedContext, parse_distributed_settings
from epra.validation import require_bool

MAX_GATHERED_NONZEROS = 1_000_000  # in which an IIS is sought
BISECTION_COUNT = 12  # of the range of the rows' weights, in bits
UNREDUCED_CERTIFICATE_NOTE = (
    "the certificate is not reduced to an IIS, since no conflict was found among as many of its "
    "heaviest rows as fit on one rank"
)


@dataclass(frozen=True, eq=False, repr=False)
class DistributedFeasibility(Feasibility):
    """A result whose vectors and lists are the rank's local part. No access is collective."""

    _global_shape: tuple[int, int] = (0, 0)
    _violations: list[Miss] = field(default_factory=list)
    _shortfall: Miss | None = None
    _detail_lines: list[str] = field(default_factory=list)  # of the summary, after the status

    @property
    def pinned(self) -> None:
        """None: the two bounds of a pair may be on different ranks, and are not matched."""

    @property
    def misses(self) -> list[Miss]:
        return self._violations

    @property
    def shortfall(self) -> Miss | None:
        return self._shortfall

    @property
    def _shape(self) -> tuple[int, int]:
        return self._global_shape

    def _format_tight_bounds(self) -> list[str]:
        return self._detail_lines

    def _format_conflicts(self) -> list[str]:
        return self._detail_lines


def reject_serial_arguments(arguments: dict[str, Any]) -> None:
    """Raise InputError if any of these `arguments`, which need one process, is set."""
    for name, value in arguments.items():
        if value is not None and value is not False:
            raise InputError(
                f"{format_option(name)} needs the system in one process: it cannot run distributed"
            )


def decide_distributed_system(
    constraints: tuple[Any, Any, Any],
    bounds: object,
    arguments: dict[str, Any],
    callback: Callback | None,
    options: Options,
) -> Feasibility:
    """Decide `constraints` = (A, lower, upper). `arguments` has the others of `feasible`."""
    A, lower, upper = constraints
    with open_communicator(A.comm.tompi4py()) as comm:
        context = DistributedContext(parse_distributed_settings(options, comm), callback, comm)
        rows, (m, n), (M, N) = extract_local_rows(A, comm), A.getLocalSize(), A.getSize()
        with comm.synchronize_errors():
            tolerance = validate_tolerance(arguments.pop("tolerance"), None)
            query = Query(tolerance, on_verdict=arguments.pop("on_verdict"))
            is_verdict_only = arguments.pop("verdict_only")
            require_bool("verdict_only", is_verdict_only)
            reject_serial_arguments(arguments)
            local_bounds = build_local_bounds(lower, upper, bounds, (m, n))
        if len(set(comm.allgather_list([(tolerance, is_verdict_only)]))) > 1:
            raise InputError("every rank must pass the same options")
        first_row, first_variable = comm.compute_offset(m), M + comm.compute_offset(n)
        indices = np.r_[first_row + np.arange(m), first_variable + np.arange(n)]
        names = SelectedNames(SubscriptNames([("constraints", M), ("x", N)]), indices)
        system = assemble_system(rows, local_bounds, names, comm)
        del rows
        return _analyze_system(system, query, is_verdict_only, context)


@interruptible(max_deferred=math.inf, feasible=None, x=None)
def decide_distributed_file(
    path: str,
    tolerance: float | None,
    is_verdict_only: bool,
    settings: Settings,
    callback: Callback | None,
    comm: MpiCommunicator,
) -> Feasibility:
    """Read the model on the root rank, scatter it, and decide it."""
    global_system, metadata = None, None
    with comm.synchronize_errors():
        query = Query(validate_tolerance(tolerance, None))
        if comm.is_root:
            model = read_model(path)
            empty = LinearSystem(sp.csr_array((0, 0)), np.empty((0, 2)), [], model.system.notes)
            global_system, metadata = model.system, replace(model, system=empty, objective=None)
            del model
    system, metadata = scatter_system(global_system, comm), comm.broadcast(metadata)
    del global_system
    assert metadata is not None
    system = replace(system, notes=metadata.system.notes)
    answer = _analyze_system(
        system, query, is_verdict_only, DistributedContext(settings, callback, comm)
    )
    answer, has_integers = replace(answer, _model=metadata), len(metadata.integers) > 0
    if answer.feasible:
        answer.notes.extend(["on ranks the bounds of integers are not rounded"] * has_integers)
        return replace(answer, message=qualify_feasible_message(metadata, answer.message))
    is_refuted = has_integers and answer.feasible is False
    return replace(answer, integer_feasible=False) if is_refuted else answer


def _analyze_system(
    system: LinearSystem, query: Query, is_verdict_only: bool, context: DistributedContext
) -> Feasibility:
    with context.activate():
        answer = _DistributedAnalysis(normalize_infinite_bounds(system), query, context).run(
            is_verdict_only
        )
    answer.notes.extend(note.rstrip(".") for note in context.stats.notes)
    return answer


class _Conflict(NamedTuple):
    proof: SparseProof
    lines: list[str]


class _DistributedAnalysis(FeasibilityAnalysis):
    _context: DistributedContext

    def __init__(self, system: LinearSystem, query: Query, context: DistributedContext) -> None:
        super().__init__(Model(system), query, context)
        self._detail_lines: list[str] = []

    def run(self, is_verdict_only: bool = False) -> Feasibility:
        local, system = super().run(is_verdict_only), self._system
        parts = {each.name: getattr(local, each.name) for each in fields(local)}
        parts["_is_verdict_only"] = is_verdict_only
        if local.feasible and is_verdict_only:
            parts["message"] = "feasible"
        elif local.feasible:
            self._detail_lines = _format_global_equalities(local._result)
        rows, variables = (int(system.comm.allreduce_sum(count)) for count in local._shape)
        return DistributedFeasibility(
            **parts,
            _global_shape=(rows, variables),
            _violations=list_violations(local._result),
            _shortfall=local.shortfall,
            _detail_lines=self._detail_lines,
        )

    def _analyze(self, is_verdict_only: bool) -> FeasibilityResult:
        system, on_verdict = self._system, self._query.on_verdict
        self._context.enable_next_checkpoint()
        result = decide_feasibility(system, self._tolerance, self._context)
        with system.comm.synchronize_errors():
            if result.feasible is not None and on_verdict is not None:
                call_user_function(on_verdict, result.feasible)
        if result.feasible is not False:
            return result
        self._fields["_penalties"] = _make_default_penalties(system)
        return result if is_verdict_only else self._reduce_on_root(result)

    def _reduce_on_root(self, result: FeasibilityResult) -> FeasibilityResult:
        system, self._fields["irreducible"] = self._system, False
        comm, rows = system.comm, _select_heaviest_rows(system, result.multipliers)
        is_complete = not comm.any(~rows & result.multipliers[: system.row_count].any(axis=1))
        lower, upper = system.bounds[system.row_count :].T
        subsystem, local, gathered = gather_subsystem(system, rows, lower > upper)
        start = np.zeros((int(comm.allreduce_sum(len(local))), 2))
        start[comm.allgather_array(gathered)] = comm.allgather_array(result.multipliers[local])
        certificate = start if is_complete else None
        search = partial(_find_iis_on_root, subsystem, certificate, self._tolerance)
        if (conflict := self._context.run_on_root(search)) is not None:
            multipliers = np.zeros_like(system.bounds)
            multipliers[local] = conflict.proof.multipliers[gathered]
            if (verified := verify_feasibility(system, multipliers)).feasible is False:
                self._detail_lines = conflict.lines
                self._fields["irreducible"] = conflict.proof.is_minimal
                if not conflict.proof.is_minimal:
                    self._add_incomplete_note(REDUCIBLE_NOTE)
                return replace(verified, notes=result.notes)
        self._add_incomplete_note(UNREDUCED_CERTIFICATE_NOTE)
        return result


def _make_default_penalties(system: LinearSystem) -> Penalties:
    count = len(system.bounds)
    return Penalties.from_system(system, np.empty(0, int), np.zeros(count, bool), np.ones(count))


def _select_heaviest_rows(system: LinearSystem, multipliers: Vector) -> Mask:
    """Return a mask of the rows of largest weight, with at most MAX_GATHERED_NONZEROS in all."""
    comm, lengths = system.comm, np.diff(system.A.indptr) + 1
    is_used = multipliers[: system.row_count].max(axis=1) > 0
    if comm.sum(lengths * is_used) <= MAX_GATHERED_NONZEROS:
        return is_used
    log_weights = np.log2(compute_row_weights(system, multipliers))
    low, high = comm.min(log_weights[np.isfinite(log_weights)]), comm.max(log_weights)
    for _ in range(BISECTION_COUNT):
        middle = (low + high) / 2
        is_feasible = comm.sum(lengths * (log_weights > middle)) <= MAX_GATHERED_NONZEROS
        low, high = (low, middle) if is_feasible else (middle, high)
    return log_weights > high


def _find_iis_on_root(
    subsystem: LinearSystem | None,
    certificate: Vector | None,
    tolerance: Tolerance,
    context: Context,
) -> _Conflict | None:
    assert subsystem is not None
    search = IISFinder(subsystem, tolerance, context)
    proof = search.find_iis() if certificate is None else search.reduce_to_iis(certificate)
    if proof is None:
        return None
    result = verify_feasibility(subsystem, proof.multipliers)
    verdict = result.status, "", False, None, result.certificate, context.stats, result
    report = Feasibility(
        *verdict, irreducible=proof.is_minimal, _penalties=_make_default_penalties(subsystem)
    )
    return _Conflict(proof, report._format_conflicts()) if result.feasible is False else None


def _format_global_equalities(result: FeasibilityResult) -> list[str]:
    comm, tight = result.system.comm, np.flatnonzero(result.tight)
    first = comm.allgather_list(
        make_sides(result.system, tight[:MAX_TABLE_LINES], result.multipliers)
    )
    first.sort(key=lambda side: (side.kind, side.index))
    more = comm.count(result.tight) - MAX_TABLE_LINES
    return format_implicit_equalities(first[:MAX_TABLE_LINES]) + [
        f"  and {more:,} more: --json lists all"
    ] * (more > 0)
