"""Sparse LDL' of the augmented system, in double or double-double, and its symbolic analysis.

A column is either eliminated first, which multiplies it out into A W² A', or is late: ordered
with the rows. No single choice or ordering always wins, so the most likely one is analyzed first.
Another is tried only if its expected savings exceed its cost. The analysis can be resumed.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epra.arrays import Mask, Vector, dot
from epra.linalg.projector import ROUGH_REDUCTION, Projection
from epra.linalg.structure import compute_length_threshold, get_column_lengths
from epra.monitor import Monitor
from epra.native import Address, Bools, Checked, Doubles, Handle, Pointer, kernel
from epra.resources import fits_in_memory
from epra.sparse import SparseMatrix

NATURAL, MINIMUM_DEGREE, DISSECTION = range(3)  # the ordering methods of the kernel


@dataclass(frozen=True)
class CholeskyParameters:
    """Costs are in nominal nanoseconds. Only their ratios matter."""

    max_unordered_rows: int = 60  # their dense factor is cheaper than any ordering
    long_length: int = 40  # a column is always late if it is longer than this,
    long_ratio: int = 4  # and than this multiple of the mean
    flop_cost: float = 0.016
    entry_cost: float = 14.0
    product_cost: float = 0.7
    ordering_work_cost: float = 4.0
    dissection_row_cost: float = 1500.0
    dissection_nonzero_cost: float = 500.0
    reuse_count: int = 7  # outer iterations that an ordering is expected to serve
    flop_savings: float = 0.5  # the fraction that another ordering typically saves
    entry_savings: float = 0.15
    max_ordering_gain: int = 10  # the factor by which another ordering can be cheaper
    work_per_check: int = 20_000_000  # between calls of `Monitor.check_limits`
    flops_per_check: float = 8e9
    extended_cost_ratio: int = 12
    max_iterations: int = 12  # of CG around the factor: more indicate that δ is too large
    loose_reduction: float = 1e-3  # is reached by more iterations at less cost than double-double
    max_loose_iterations: int = 60


PARAMETERS = CholeskyParameters()


class Precision(NamedTuple):
    """A smaller shift δ resolves thinner cones, but amplifies the rounding of A's entries in y."""

    is_extended: bool
    delta: float  # times a row's diagonal entry
    late_delta: float = 0.0  # times the part of it from columns eliminated after the row


PRECISIONS = (
    Precision(False, 3e-14, 1e-11),
    *(Precision(True, delta) for delta in (1e-18, 1e-22, 1e-26)),
)


@kernel
def _mark_late_columns(A: Pointer, At: Pointer, max_length: int, is_late: Bools) -> None: ...


@kernel
def _create_ordering(A: Pointer, At: Pointer, is_late: Bools, method: int) -> Address: ...


@kernel
def _advance_ordering(ordering: Pointer, work: int, flops: float, counts: Doubles) -> Checked: ...


@kernel
def _create_layout(ordering: Pointer) -> Address: ...


@kernel
def _create_factor(A: Pointer, At: Pointer, layout: Pointer, is_extended: int) -> Address: ...


@kernel
def _start_factorization(
    factor: Pointer, w: Doubles, cancellation: Doubles | None, delta: float, late_delta: float
) -> Checked: ...


@kernel
def _advance_factorization(factor: Pointer, flops: float) -> Checked: ...


@kernel
def _solve_with_factor(factor: Pointer, r: Doubles, out: Doubles) -> None: ...


@kernel
def _project_with_factor(
    factor: Pointer,
    z: Doubles,
    start: Doubles | None,
    error: float,
    reduction: float,
    max_iterations: int,
    y: Doubles,
    image: Doubles,
) -> Checked: ...


class FactorCounts(NamedTuple):
    """Until the ordering is complete, `flops` is a lower bound and the other counts are 0."""

    flops: float = 0.0
    entries: float = 0.0
    products: float = 0.0  # in multiplying out the rows and columns that are eliminated first
    pivots: float = 0.0

    @property
    def cost(self) -> float:
        cost = PARAMETERS.flop_cost * self.flops + PARAMETERS.entry_cost * self.entries
        return cost + PARAMETERS.product_cost * self.products


class _Ordering:
    def __init__(self, A: SparseMatrix, is_late: Mask, method: int, monitor: Monitor) -> None:
        self._A, self._is_late, self._method, self._monitor = A, is_late, method, monitor
        self.handle: Handle | None = None
        self.is_complete, self.effort, self.counts = False, 0.0, FactorCounts()

    def advance(self, max_effort: float, max_cost: float) -> bool:
        """Continue until `effort` or `counts.cost` exceeds its limit. Return `is_complete`."""
        A, work_cost, counts = self._A, PARAMETERS.ordering_work_cost, np.zeros(5)
        max_flops = max_cost / PARAMETERS.flop_cost
        if self.handle is None and not self.is_complete:
            lengths = get_column_lengths(A).astype(float)
            edge_count = dot(np.where(self._is_late, 2, lengths), lengths)
            edge_count = min(edge_count, 2 * A.nnz + A.shape[0] ** 2)
            if work_cost * edge_count > max_effort or not fits_in_memory(12 * edge_count):
                return False
            address = _create_ordering(A.by_row, A.by_column, self._is_late, self._method)
            self.handle = Handle(address, A)
        while not self.is_complete and self.effort < max_effort and self.counts.flops <= max_flops:
            self._monitor.check_limits()
            # This flop count implies a clique, or equivalent fill, of (3 flops)^(2/3) / 2 entries.
            if not fits_in_memory(4 * (3 * self.counts.flops) ** (2 / 3)):
                break
            work = self.effort / work_cost + PARAMETERS.work_per_check
            work = min(work, max_effort / work_cost + 1)
            self.is_complete = bool(_advance_ordering(self.handle, int(work), max_flops, counts))
            self.effort, self.counts = work_cost * counts[0], FactorCounts(*counts[1:].tolist())
        return self.is_complete


class SymbolicAnalysis:
    """The cheapest elimination order found so far for `A`."""

    def __init__(self, A: SparseMatrix, monitor: Monitor) -> None:
        self.A, self.monitor, self._first_effort = A, monitor, 0.0
        self._alternatives: dict[int, Mask] = {}  # the late columns, by ordering method
        is_late, method = np.zeros(A.shape[1], bool), NATURAL
        if A.shape[0] > PARAMETERS.max_unordered_rows:
            # The long columns are late, and so are those that have a shorter row.
            max_length = compute_length_threshold(A, PARAMETERS.long_length, PARAMETERS.long_ratio)
            _mark_late_columns(A.by_row, A.by_column, int(max_length), is_late)
            self._alternatives[DISSECTION], method = is_late, MINIMUM_DEGREE
            if ((is_non_edge := get_column_lengths(A) > 2) & ~is_late).any():
                self._alternatives[MINIMUM_DEGREE] = is_non_edge | is_late
        self.ordering = _Ordering(A, is_late, method, monitor)

    @property
    def counts(self) -> FactorCounts:
        return self.ordering.counts

    def advance(
        self,
        max_effort: float = math.inf,
        max_cost: float = math.inf,
        reuse_count: int = PARAMETERS.reuse_count,
    ) -> bool:
        """Return whether a total of `max_effort` finds an order of factor cost <= `max_cost`."""
        max_first_cost = PARAMETERS.max_ordering_gain * max_cost
        if not self.ordering.advance(max_effort, max_first_cost):
            return False
        self._first_effort = self._first_effort or self.ordering.effort
        for method in list(self._alternatives):
            effort, cost = self._estimate_effort(method), self.counts.cost
            savings = PARAMETERS.flop_savings * PARAMETERS.flop_cost * self.counts.flops
            savings += PARAMETERS.entry_savings * PARAMETERS.entry_cost * self.counts.entries
            is_promising = cost <= max_first_cost and self._first_effort + effort <= max_effort
            if (cost <= max_cost or is_promising) and effort <= reuse_count * savings:
                other = _Ordering(self.A, self._alternatives.pop(method), method, self.monitor)
                if other.advance(PARAMETERS.reuse_count * cost, cost) and other.counts.cost < cost:
                    self.ordering = other
                del other  # free it before the next one is computed
        return self.counts.cost <= max_cost

    def can_store_factors(self, precision: Precision, copies: int) -> bool:
        order, nnz = sum(self.A.shape), self.A.nnz
        value_count = 1.15 * self.counts.entries + 4 * self.counts.pivots + 4 * order
        factor_bytes = (16 if precision.is_extended else 8) * value_count + nnz
        return fits_in_memory(24 * nnz + 20 * order + copies * factor_bytes)

    @cached_property
    def layout(self) -> Handle:
        """The supernodal structure. Computing it makes the current order final."""
        layout = Handle(_create_layout(self.ordering.handle))
        self.ordering.handle, self._alternatives = None, {}
        return layout

    def _estimate_effort(self, method: int) -> float:
        if method == MINIMUM_DEGREE:
            return 2 * self._first_effort
        effort = self._first_effort + PARAMETERS.dissection_row_cost * self.A.shape[0]
        return effort + PARAMETERS.dissection_nonzero_cost * self.A.nnz


class CholeskyFactor:
    """Both a `LinearSolver`, with its own CG, and a `Preconditioner`."""

    inverse_diagonal = None

    def __init__(self, A: SparseMatrix, symbolic: SymbolicAnalysis, precision: Precision) -> None:
        self._row_count, self._precision, self._monitor = A.shape[0], precision, symbolic.monitor
        self._cancellation, layout = A.cancellation, symbolic.layout
        address = _create_factor(A.by_row, A.by_column, layout, precision.is_extended)
        self._handle = Handle(address, A, layout)

    def set_weights(self, w: Vector) -> None:
        is_extended, delta, late_delta = self._precision
        _start_factorization(self._handle, w, self._cancellation, delta, late_delta)
        flops = PARAMETERS.flops_per_check / (PARAMETERS.extended_cost_ratio if is_extended else 1)
        while not _advance_factorization(self._handle, flops):
            self._monitor.check_limits()

    def update(self, w: Vector, diagonal: Vector) -> None:
        self.set_weights(w)

    def apply(self, r: Vector) -> Vector:
        out = np.empty_like(r)
        _solve_with_factor(self._handle, r, out)
        return out

    def solve(self, z: Vector, error: float, reduction: float, start: Vector | None) -> Projection:
        self._monitor.check_limits()
        error = math.inf if reduction >= ROUGH_REDUCTION else error
        y, image = np.empty(self._row_count), np.empty_like(z)
        is_loose = reduction >= PARAMETERS.loose_reduction and not self._precision.is_extended
        limit = PARAMETERS.max_loose_iterations if is_loose else PARAMETERS.max_iterations
        code = _project_with_factor(self._handle, z, start, error, reduction, limit, y, image)
        iteration_count, converged = divmod(code, 2)
        self._monitor.stats.krylov_steps += iteration_count
        return Projection(y, image, bool(converged))
