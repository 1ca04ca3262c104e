"""Homogenizes a linear system into a cone, and maps the cone's solution back.

A new variable t >= 0 multiplies every bound, and every inequality gets a slack:

    a·x - lower t - slack = 0,    upper t - a·x - slack = 0,    a·x - b t = 0.

The system is feasible if and only if t is in B, and a bound is always tight if and only if its
slack is in N. A ranged row is written once, as a·x - activity = 0, and its activity is bounded like
a variable. A bound of 0 is the sign of a column and needs no row. A variable fixed at 0 is omitted.

Every entry is one of the caller's numbers or ±1: shifting x by its bounds, or taking the width of a
range, would round, and the rounded system can have another answer.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from epra.applications.linear.tolerances import (
    ROUNDOFF,
    ZERO_TOLERANCE,
    compute_column_sums,
    compute_max_terms,
    evaluate_constraints,
)
from epra.applications.linear.verification import FeasibilityResult, verify_feasibility
from epra.arrays import Indices, Mask, Vector
from epra.errors import InputError
from epra.linear_system import BOUND_SIGNS, LOWER, NO_BOUNDS, UPPER, LinearSystem
from epra.native import Bools, Checked, Doubles, Int32s, Int64s, Pointer, kernel
from epra.result import Result, Status
from epra.solver.context import Context
from epra.sparse import MAX_INDEX
from epra.verification.certificate import EPSILON

MAX_SUSPECT_COUNT = 20  # rows
MIN_SUSPECT_WEIGHT = 1e-3  # relative to the largest


@kernel
def _compute_cone_sizes(A: Pointer, bounds: Doubles, sizes: Int64s) -> None: ...


@kernel
def _write_cone(
    A: Pointer,
    bounds: Doubles,
    t: int,
    start: Int32s,
    index: Int32s,
    value: Doubles,
    row_bounds: Int32s,
    column_bounds: Int32s,
    free: Bools,
) -> Checked: ...


class HomogeneousCone:
    """The cone's columns are variables, activities, slacks and t. Its rows follow the constraints.

    On MPI ranks, `A` holds the local rows, and starts with the columns of the ghosts.
    """

    def __init__(self, system: LinearSystem) -> None:
        self.system = system
        bounds, sizes = _insert_ghost_bounds(system), np.empty(4, np.int64)
        _compute_cone_sizes(system.by_row, bounds, sizes)
        row_count, self._value_count, slack_count, capacity = sizes.tolist()
        t = self._value_count + slack_count
        if max(capacity, bounds.size) > MAX_INDEX:
            raise InputError(f"with its bounds, the system has more than {MAX_INDEX} nonzeros")
        indptr, indices = np.empty(row_count + 1, np.int32), np.empty(capacity, np.int32)
        data, self.free = np.empty(capacity), np.zeros(t + 1, bool)
        # The bound index that each row and each column of the cone stands for.
        self._row_bounds, self._column_bounds = np.empty(row_count, np.int32), np.empty(t, np.int32)
        outputs = indptr, indices, data, self._row_bounds, self._column_bounds, self.free
        nnz = _write_cone(system.by_row, bounds, t, *outputs)
        # The constructor would copy views that are much shorter than their base arrays.
        self.A = sp.csr_array((row_count, t + 1))
        self.A.data, self.A.indices, self.A.indptr = data[:nnz], indices[:nnz], indptr
        if system.partition.ghost_count:
            self._drop_ghost_columns()

    def _drop_ghost_columns(self) -> None:
        first, count = 2 * self.system.row_count, 2 * self.system.partition.ghost_count
        columns = np.count_nonzero(
            (self._column_bounds >= first) & (self._column_bounds < first + count)
        )
        self._column_bounds, self.free = self._column_bounds[columns:], self.free[columns:]
        self._value_count -= int(columns)
        for bound_indices in (self._row_bounds, self._column_bounds):
            bound_indices[bound_indices >= first] -= count

    def solve(self, context: Context) -> Result:
        """Solve the cone. The result's x ends with t on every rank."""
        system, comm = self.system, self.system.comm
        has_column = np.logical_or(*system.bounds[system.row_count :].T)
        A = system.partition.assemble_matrix(self.A, has_column, has_t=True)
        result = context.solve(A, self.free[: A.shape[1]])
        t = comm.allreduce_sum(result.x[-1] if comm.is_last else 0.0)
        return result if comm.is_last else replace(result, x=np.append(result.x, t))

    @property
    def is_variable_column(self) -> Mask:
        """The columns that are the values of variables."""
        is_value = np.arange(len(self.free)) < self._value_count
        return is_value & np.append(self._column_bounds >= 2 * self.system.row_count, False)

    def split_t_column(self, is_selected: Mask) -> sp.csc_array:
        """Return A with a new column before t, which multiplies the selected bounds instead."""
        A = sp.csc_array(self.A)
        is_moved = (self._row_bounds >= 0) & is_selected.flat[self._row_bounds]
        both = np.where(np.column_stack([is_moved, ~is_moved]), A[:, [-1]].toarray(), 0.0)
        return sp.hstack([A[:, :-1], sp.csc_array(both)], format="csc")

    def extract_point(self, x: Vector) -> Vector:
        """Return the point of the system for a point `x` of the cone with t > 0."""
        indices = self._column_bounds[: self._value_count]
        values = np.zeros(len(self.system.bounds))
        with np.errstate(over="ignore"):
            values[indices >> 1] = x[: self._value_count] / x[-1] * BOUND_SIGNS[indices & 1]
        return values[self.system.row_count :] + 0.0  # no negative zero

    def embed_point(self, x: Vector, slacks: Vector) -> Vector:
        """Return an approximate point of the cone, from one of the system and its `slacks`."""
        indices = self._column_bounds
        values = evaluate_constraints(self.system, x)[0][indices >> 1] * BOUND_SIGNS[indices & 1]
        is_slack = self.system.bounds.flat[indices] == 0
        is_slack[self._value_count :] = True
        return np.append(np.where(is_slack, slacks.flat[indices], values), 1.0)

    def extract_tight_bounds(self, result: Result) -> Mask:
        """Return a mask of the bounds whose slack is in N."""
        bounds, columns = self.system.bounds, np.flatnonzero(result.x[:-1] == 0)
        bound_indices = self._column_bounds[columns]
        tight = np.zeros(bounds.size, bool)
        tight[bound_indices] = (columns >= self._value_count) | (bounds.ravel()[bound_indices] == 0)
        return tight.reshape(-1, 2)

    def extract_multipliers(self, result: Result) -> Vector:
        """Return a multiplier >= 0 for each bound. An equation's goes to the bound of its sign."""
        system, flat = self.system, np.zeros(self.system.bounds.size)
        rows = np.flatnonzero((result.y != 0) & (self._row_bounds >= 0))
        flat[self._row_bounds[rows] ^ (result.y[rows] > 0)] = np.abs(result.y[rows])
        # x >= 0 follows from x >= lower > 0, so that bound can take the multiplier of the sign.
        columns = np.flatnonzero(result.s[: self._value_count] != 0)
        flat[self._column_bounds[columns]] += result.s[columns]
        multipliers, bounds = flat.reshape(-1, 2), system.bounds[system.row_count :]
        omitted = np.flatnonzero((bounds[:, LOWER] == 0) & (bounds[:, UPPER] == 0))
        if system.comm.any(len(omitted) > 0) and system.comm.any(len(rows) + len(columns) > 0):
            signed = compute_bound_multipliers(system, multipliers)[omitted]
            multipliers[system.row_count + omitted] = split_multipliers(signed)
        return multipliers


def _insert_ghost_bounds(system: LinearSystem) -> Vector:
    """Return the bounds, with the sign constraints of the ghosts before the local variables'."""
    partition = system.partition
    if partition.is_serial:
        return np.ascontiguousarray(system.bounds)
    on_rows, local = np.split(system.bounds, [system.row_count])
    ghosts = np.column_stack([partition.gather_ghosts(v)[: partition.ghost_count] for v in local.T])
    return np.concatenate([on_rows, np.where(ghosts * BOUND_SIGNS >= 0, 0.0, NO_BOUNDS), local])


def merge_multipliers(multipliers: Vector) -> Vector:
    """Return one signed multiplier for each constraint."""
    return multipliers[:, LOWER] - multipliers[:, UPPER]


def split_multipliers(signed: Vector) -> Vector:
    """Assign positive multipliers to the lower bounds, and negative ones to the upper."""
    return np.column_stack([np.maximum(signed, 0.0), np.maximum(-signed, 0.0)]) + 0.0


def compute_bound_multipliers(system: LinearSystem, multipliers: Vector) -> Vector:
    """Return the signed multipliers of the variables' bounds that cancel those of the rows."""
    totals, magnitudes = compute_column_sums(system, multipliers)
    return np.where(np.abs(totals) > EPSILON * magnitudes, -totals, 0.0)


def solve_cone(system: LinearSystem, context: Context) -> FeasibilityResult:
    """Decide `system` by one solve of its cone, and verify the result."""
    comm, crossed = system.comm, np.flatnonzero(system.bounds[:, LOWER] > system.bounds[:, UPPER])
    if comm.allreduce_sum(len(crossed)):
        lower, upper = system.bounds[crossed].T / 2
        gaps = (lower - upper) / (np.abs(lower) + np.abs(upper))
        widest = crossed[gaps == comm.max(gaps)][:1]
        multipliers = np.zeros_like(system.bounds)
        multipliers[widest] = comm.compute_offset(len(widest)) == 0
        return verify_feasibility(system, multipliers, is_exact=context.settings.exact is not None)
    cone = HomogeneousCone(system)
    solution = cone.solve(context)
    has_point, status = solution.x[-1] > 0, solution.status
    if solution.is_guess:
        estimate = "feasible" if has_point else "infeasible"
        message = f"The best guess, not proved, is that the system is {estimate}."
        # The message of a stall describes the cone, which the caller has not seen.
        if status != Status.STALLED or context.settings.exact:
            message = f"{solution.message} {message}"
        result = FeasibilityResult.make_undecided(system, status, message, solution.certificate)
    elif has_point:
        result = _verify_point(cone, solution)
    else:
        multipliers = _cancel_opposite_multipliers(system, cone.extract_multipliers(solution))
        multipliers = normalize_multipliers(system, multipliers)
        result = verify_feasibility(system, multipliers, is_exact=solution.exact)
    if result.feasible is None:
        return replace(result, suspect_rows=_find_suspect_rows(cone, solution))
    return result


def _verify_point(cone: HomogeneousCone, solution: Result) -> FeasibilityResult:
    """Verify the point snapped to its tight bounds.

    If that fails, a range that is narrower than the roundoff of its terms becomes an equation.
    """
    system, x = cone.system, cone.extract_point(solution.x)
    tight = cone.extract_tight_bounds(solution)
    multipliers = normalize_multipliers(system, cone.extract_multipliers(solution))
    verify = partial(verify_feasibility, system, multipliers, is_exact=solution.exact)
    snapped, is_narrow = _snap_to_bounds(system, x, tight), tight[:, LOWER] & tight[:, UPPER]
    if not system.comm.any(is_narrow) and (result := verify(snapped, tight)).feasible:
        return result
    bounds, magnitudes = system.bounds.copy(), evaluate_constraints(system, x)[1]
    is_narrow |= bounds[:, UPPER] - bounds[:, LOWER] <= 2 * ROUNDOFF * magnitudes
    bounds[is_narrow] = bounds[is_narrow].mean(axis=1, keepdims=True)
    return verify(snapped, tight & ~is_narrow[:, None], relaxation=(bounds, ZERO_TOLERANCE))


def _find_suspect_rows(cone: HomogeneousCone, solution: Result) -> Indices:
    """Return the rows with the largest terms in the unproved multipliers of `solution`.

    Rows that only hold variables at 0 have no terms at the point, and so do not count.
    """
    system = cone.system
    if solution.x[-1] > 0:
        magnitudes = evaluate_constraints(system, cone.extract_point(solution.x))[1]
    else:
        magnitudes = compute_max_terms(system, np.ones(system.variable_count))
    multipliers = cone.extract_multipliers(solution)[: system.row_count].max(axis=1)
    weights = np.nan_to_num(multipliers * magnitudes[: system.row_count])
    rows = np.flatnonzero(weights > MIN_SUSPECT_WEIGHT * system.comm.max(weights, 0.0))
    return rows[np.argsort(-weights[rows], kind="stable")[:MAX_SUSPECT_COUNT]]


def _snap_to_bounds(system: LinearSystem, x: Vector, tight: Mask) -> Vector:
    lower, upper = system.bounds[system.row_count :].T
    at_lower, at_upper = tight[system.row_count :].T
    return np.where(at_upper, upper, np.where(at_lower | (lower == upper), lower, x))


def _cancel_opposite_multipliers(system: LinearSystem, multipliers: Vector) -> Vector:
    """Keep the difference of a constraint's two multipliers, which widens the Farkas gap."""
    merged, first = split_multipliers(merge_multipliers(multipliers)), system.row_count
    # The subtraction magnifies errors, so the variables' multipliers are recomputed from the rows.
    is_used = multipliers[first:].any(axis=1, keepdims=True) & np.isfinite(system.bounds[first:])
    merged[first:] = split_multipliers(compute_bound_multipliers(system, merged)) * is_used
    return merged


def normalize_multipliers(system: LinearSystem, multipliers: Vector) -> Vector:
    """Scale `multipliers` so that the largest is 1."""
    largest = system.comm.max(multipliers, 0.0)
    return multipliers / largest if 0 < largest < np.inf else multipliers
