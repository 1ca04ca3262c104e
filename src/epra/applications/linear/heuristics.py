"""Heuristics for the feasibility status alone, which needs no implicit equalities.

Candidates come cheapest first: dense least squares for a tiny system, or else bound propagation, a
local search, and a solve after dual fixing. Each is verified on the original system.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from epra.applications.linear.conditioning import is_ill_conditioned
from epra.applications.linear.feasibility import decide_feasibility
from epra.applications.linear.homogenization import (
    compute_bound_multipliers,
    normalize_multipliers,
    split_multipliers,
)
from epra.applications.linear.large_bounds import LazyBoundSolver
from epra.applications.linear.propagation import CONFLICT_PASSES, PropagationTrail, propagate_bounds
from epra.applications.linear.tolerances import ROUNDOFF, Tolerance
from epra.applications.linear.verification import (
    FeasibilityResult,
    is_inconclusive,
    verify_feasibility,
)
from epra.arrays import Vector, invert_positive
from epra.linear_system import BOUND_SIGNS, LinearSystem
from epra.monitor import Monitor
from epra.names import SelectedNames
from epra.native import Address, Bools, Checked, Doubles, Handle, Pointer, kernel
from epra.result import Status
from epra.solver.context import Context
from epra.sparse import Csr


@dataclass(frozen=True)
class HeuristicParameters:
    propagation_passes: int = 2  # before the search for a point
    max_remaining_fraction: float = 0.9  # of the nonzeros, for a solve after dual fixing to pay
    search_passes: int = 3  # over the matrix in one chunk of local search. A solve costs hundreds
    min_search_work: int = 20_000  # of one chunk
    stall_window: int = 2  # chunks, in which the violated rows must fall to `min_reduction`
    min_reduction: float = 0.7
    restart_threshold: int = 3  # violated rows: a search that came this close is restarted
    max_restarts: int = 5
    max_dense_work: int = 200_000  # bounds times variables squared
    max_dense_iterations: int = 20  # of least squares, which usually ends within five
    zero_fraction: float = 1e-12  # of the largest entry: a smaller one is noise of least squares


PARAMETERS = HeuristicParameters()


@kernel
def _apply_dual_fixing(
    A: Pointer, At: Pointer, bounds: Doubles, is_eliminated: Bools
) -> Address: ...


@kernel
def _undo_dual_fixing(dual_fixing: Pointer, x: Doubles) -> Checked: ...


class DualFixing:
    """A smaller system with the same feasibility status, but not the same implicit equalities.

    A variable is eliminated if it is a column singleton, or if all its rows favour one direction.
    The bounds of its rows are relaxed by its range, and a redundant one is dropped, which may free
    other variables. The new bounds are rounded, so a result must be restored and verified.
    """

    def __init__(self, system: LinearSystem, At: Csr) -> None:
        A, bounds = system.by_row, np.array(system.bounds, order="C")
        is_eliminated = np.zeros(system.variable_count, bool)
        address = _apply_dual_fixing(A, At, bounds, is_eliminated)
        self._handle = Handle(address, A, At, bounds, is_eliminated)
        self._system, self._is_eliminated = system, is_eliminated
        lower, upper = bounds[: system.row_count].T
        has_bound = np.isfinite(lower) | np.isfinite(upper)
        self._kept, reduced = np.flatnonzero(np.concatenate([has_bound, ~is_eliminated])), system.A
        if len(self._kept) < len(bounds):
            rows, columns = np.flatnonzero(has_bound), np.flatnonzero(~is_eliminated)
            reduced = A.extract_submatrix(rows, columns).to_scipy()
        names = SelectedNames(system.names, self._kept)
        self.reduced_system = LinearSystem(reduced, bounds[self._kept], names)

    def restore_point(self, reduced: Vector) -> Vector:
        x = np.zeros(self._system.variable_count)
        x[~self._is_eliminated] = reduced
        _undo_dual_fixing(self._handle, x)
        return x + 0.0

    def restore_multipliers(self, reduced: Vector) -> Vector:
        """Cancel each eliminated variable with the bound that its rows assumed."""
        system, multipliers = self._system, np.zeros_like(self._system.bounds)
        multipliers[self._kept] = reduced
        eliminated = np.flatnonzero(self._is_eliminated)
        multipliers[system.row_count + eliminated] = split_multipliers(
            compute_bound_multipliers(system, multipliers)[eliminated]
        )
        return multipliers


@kernel
def _run_local_search(
    A: Pointer, At: Pointer, bounds: Doubles, x: Doubles, weights: Doubles, seed: int, max_work: int
) -> Checked: ...


def search_locally(system: LinearSystem, monitor: Monitor) -> Vector | None:
    """Return a point that seems to violate no row, or None. May raise Termination.

    Each move satisfies one violated row with the variable that least harms the others. A row that
    cannot be satisfied without harm gains weight. This suits models in which a point at the bounds
    is nearly feasible, and not those with many equations.
    """
    A, bounds, window = system.by_row, np.ascontiguousarray(system.bounds), PARAMETERS.stall_window
    work = int(max(PARAMETERS.search_passes * system.A.nnz, PARAMETERS.min_search_work))
    At, seeds = A.transpose(), itertools.count()
    for _ in range(PARAMETERS.max_restarts):
        x, weights = np.clip(0.0, *bounds[system.row_count :].T), np.ones(system.row_count)
        counts = [np.inf] * window  # the smallest number of violated rows so far, after each chunk
        while len(counts) == window or counts[-1] <= PARAMETERS.min_reduction * counts[-1 - window]:
            monitor.check_limits()
            if not (count := _run_local_search(A, At, bounds, x, weights, next(seeds), work)):
                return x
            counts.append(min(count, counts[-1]))
        if counts[-1] > PARAMETERS.restart_threshold:
            break
    return None


def is_tiny(system: LinearSystem) -> bool:
    """Whether dense least squares cost less than setting up a solve."""
    return system.bounds.size * system.variable_count**2 <= PARAMETERS.max_dense_work


def solve_least_squares(system: LinearSystem) -> tuple[Vector, Vector]:
    """Return the point with the least sum of squared violations, and those as multipliers.

    Each iteration projects onto all violated bounds at once (Han, 1980). At the optimum the
    violations cancel the variables, so unless they are 0 they are a Farkas certificate.
    """
    bound_indices = np.flatnonzero(np.isfinite(system.bounds))
    A = system.A.toarray()
    column_scales = np.abs(A).max(axis=0, initial=0.0)
    column_scales = 1 / np.where(column_scales > 0, column_scales, 1.0)
    G = np.vstack([A, np.eye(system.variable_count)])[bound_indices >> 1] * column_scales
    scales = BOUND_SIGNS[bound_indices & 1] * invert_positive(np.abs(G).sum(axis=1))
    G, h = G * scales[:, None], system.bounds.flat[bound_indices] * scales
    x = np.zeros(system.variable_count)
    violations = h - G @ x
    max_violation = h.max(initial=0.0)
    noise = PARAMETERS.zero_fraction * max_violation
    for _ in range(PARAMETERS.max_dense_iterations):
        if not np.isfinite(violations).all():
            break
        is_violated = violations > -noise
        x = x + np.linalg.lstsq(G[is_violated], violations[is_violated], rcond=None)[0]
        violations = h - G @ x
        noise = PARAMETERS.zero_fraction * np.abs(x).max(initial=max_violation)
        if not np.where(is_violated, violations < -noise, violations > noise).any():
            break
    multipliers = np.zeros_like(system.bounds)
    multipliers.flat[bound_indices] = np.where(violations > noise, violations * np.abs(scales), 0.0)
    x[np.abs(x) <= noise] = 0.0
    return np.clip(x * column_scales, *system.bounds[system.row_count :].T), multipliers


def decide_status_only(
    system: LinearSystem, tolerance: Tolerance, context: Context
) -> FeasibilityResult:
    """Return the first conclusive candidate, or else the full result. May raise Termination."""
    if not context.settings.presolve or context.settings.exact:
        return decide_feasibility(system, tolerance, context)
    context.monitor.check_limits()
    result = None
    for candidate in _generate_candidates(system, context):
        if not (is_inconclusive(candidate, tolerance) or is_ill_conditioned(candidate)):
            result = candidate
            break
    # A chain of rows can amplify any residual, and hide a conflict that propagation shows.
    if not system.is_small and (result is None or result.certificate.primal_error > 0):
        trail = propagate_bounds(system, context.monitor, passes=CONFLICT_PASSES)
        if (conflict := trail.extract_conflict()) is not None:
            refuted = _verify_conflict(system, conflict)
            result = result if is_inconclusive(refuted, tolerance) else refuted
    return result or decide_feasibility(system, tolerance, context)


def _generate_candidates(system: LinearSystem, context: Context) -> Iterator[FeasibilityResult]:
    if is_tiny(system):
        x, multipliers = solve_least_squares(system)
        if multipliers.any():
            yield _verify_conflict(system, multipliers)
        else:
            yield _verify_point(system, x, context)
        return
    At = system.by_row.transpose()
    trail = propagate_bounds(system, context.monitor, passes=PARAMETERS.propagation_passes, At=At)
    if (conflict := trail.extract_conflict()) is not None:
        yield _verify_conflict(system, conflict)
        return
    dual_fixing = DualFixing(_fix_forced_variables(system, trail), At)
    reduced = dual_fixing.reduced_system
    if (point := search_locally(reduced, context.monitor)) is not None:
        yield _verify_point(system, dual_fixing.restore_point(point), context)
    if reduced.A.nnz > PARAMETERS.max_remaining_fraction * system.A.nnz or system.is_small:
        return
    result = LazyBoundSolver(reduced, context).decide()
    if result.x is not None:
        yield _verify_point(system, dual_fixing.restore_point(result.x), context)
    elif result.feasible is False:
        multipliers = dual_fixing.restore_multipliers(result.multipliers)
        yield _verify_conflict(system, trail.trace_multipliers(multipliers)[0])
    else:
        yield FeasibilityResult.make_undecided(system, result.status, result.message)


def _fix_forced_variables(system: LinearSystem, trail: PropagationTrail) -> LinearSystem:
    """Fix each variable that propagation holds at one of its own bounds."""
    bounds, opposite = system.bounds.copy(), system.bounds.flat[trail.bound_indices ^ 1]
    is_forced = np.abs(trail.values - opposite) <= ROUNDOFF * np.abs(trail.values)
    bounds.flat[trail.bound_indices[is_forced]] = opposite[is_forced]
    return system.with_bounds(bounds)


def _verify_conflict(system: LinearSystem, multipliers: Vector) -> FeasibilityResult:
    return verify_feasibility(system, normalize_multipliers(system, multipliers))


def _verify_point(system: LinearSystem, x: Vector, context: Context) -> FeasibilityResult:
    """Verify `x`, and reject it if a violation is large beside the scale of the data."""
    result = verify_feasibility(system, np.zeros_like(system.bounds), x, is_interior=False)
    if not result.feasible or not result.certificate.primal_error:
        return result
    solver = LazyBoundSolver(system, context)
    result = replace(result, violated_bounds=solver.find_violations(x))
    if solver.has_large_violation(result):
        return FeasibilityResult.make_undecided(
            system, Status.STALLED, "The point is too large for its data."
        )
    return result
