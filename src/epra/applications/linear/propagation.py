"""Bound propagation that records the reason for each tightening.

Every step is valid for each feasible point, despite rounding errors. No tolerance is applied: pass
a relaxed system for that. A conflict counts only once it is verified.
"""

from dataclasses import dataclass

import numpy as np

from epra.arrays import Indices, Mask, Vector
from epra.linear_system import LinearSystem
from epra.monitor import Monitor
from epra.native import Address, Bools, Checked, Doubles, Handle, Int32s, Int64s, Pointer, kernel
from epra.sparse import Csr

MAX_PASSES = 20  # over the matrix. Most models reach a fixed point after a few
# In the search for a conflict, which a feasible system pays for too. The status alone and the full
# answer use the same number, so that both find the same conflicts.
CONFLICT_PASSES = 6
CHUNK_SIZE = 1_000_000  # entries read between two checks of the time limit
NO_ROW = -1  # the reason of a step that only rounds an integer's own bound


@kernel
def _create_propagation(
    A: Pointer, At: Pointer, bounds: Doubles, is_integer: Bools | None
) -> Address: ...


@kernel
def _advance_propagation(propagation: Pointer, max_work: int, state: Int64s) -> Checked: ...


@kernel
def _get_propagation_steps(
    propagation: Pointer,
    bound_indices: Int32s,
    reasons: Int32s,
    unrounded: Doubles,
    values: Doubles,
) -> None: ...


@kernel
def _trace_propagation(
    A: Pointer,
    steps: int,
    bound_indices: Int32s,
    reasons: Int32s,
    improvements: Doubles,
    budget: float,
    weights: Doubles,
    is_used: Bools,
) -> Checked: ...


@dataclass(frozen=True, eq=False)
class PropagationTrail:
    """The tightening steps in order, with one entry each."""

    tightened: LinearSystem
    crossed: int | None  # the constraint whose bounds have crossed, which ended the steps
    bound_indices: Indices  # of a variable
    reasons: Indices  # the bound index of a row, or NO_ROW
    unrounded: Vector
    values: Vector  # the new bounds
    improvements: Vector  # their distances from the original bounds

    def trace_multipliers(self, multipliers: Vector, budget: float = 0.0) -> tuple[Vector, Indices]:
        """Convert `multipliers` of `tightened` to those of the original bounds.

        Also returns the steps that they use. Unless one of those rounds an integer, the Farkas gap
        falls by at most `budget`, which is spent on cutting chains short at a variable's own bound.
        """
        weights, is_used = np.array(multipliers, float, order="C"), np.empty(len(self.values), bool)
        steps = len(is_used), self.bound_indices, self.reasons, self.improvements
        _trace_propagation(self.tightened.by_row, *steps, budget, weights, is_used)
        return weights, np.flatnonzero(is_used)

    def extract_conflict(self, budget_fraction: float = 0.0) -> Vector | None:
        """Return the multipliers of the original bounds that make two bounds cross, if any do.

        `budget_fraction` of the Farkas gap may be spent on using fewer bounds.
        """
        if self.crossed is None:
            return None
        lower, upper = self.tightened.bounds[self.crossed]
        multipliers = np.zeros_like(self.tightened.bounds)
        multipliers[self.crossed] = 1.0
        budget = budget_fraction * (lower - upper)
        # Scale first: weights that have underflowed would not cancel if they were scaled later.
        multipliers /= self.trace_multipliers(multipliers, budget)[0].max()
        return self.trace_multipliers(multipliers, budget * multipliers.max())[0]


def propagate_bounds(
    system: LinearSystem,
    monitor: Monitor,
    is_integer: Mask | None = None,
    passes: int = MAX_PASSES,
    At: Csr | None = None,
) -> PropagationTrail:
    """Propagate until bounds cross, none changes, or `passes` are used. May raise Termination."""
    A, bounds = system.by_row, np.array(system.bounds, order="C")
    At, state = At or A.transpose(), np.empty(2, np.int64)
    handle = Handle(_create_propagation(A, At, bounds, is_integer), A, At, bounds, is_integer)
    for _ in range(1 + passes * (system.A.nnz + system.row_count) // CHUNK_SIZE):
        monitor.check_limits()
        if not _advance_propagation(handle, CHUNK_SIZE, state):
            break
    step_count, crossed = state.tolist()
    indices, reasons = np.empty((2, step_count), np.int32)
    unrounded, values = np.empty((2, step_count))
    _get_propagation_steps(handle, indices, reasons, unrounded, values)
    steps = indices, reasons, unrounded, values, np.abs(values - system.bounds.flat[indices])
    return PropagationTrail(system.with_bounds(bounds), None if crossed < 0 else crossed, *steps)
