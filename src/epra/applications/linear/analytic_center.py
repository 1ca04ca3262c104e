"""The analytic centre of a feasible system, and the dimension of its feasible set."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epra.applications.linear.barrier import Barrier, find_center
from epra.applications.linear.homogenization import solve_cone
from epra.applications.linear.large_bounds import LazyBoundSolver
from epra.applications.linear.rays import build_recession_cone
from epra.applications.linear.tolerances import (
    MAX_RELATIVE_ERROR,
    ROUNDOFF,
    estimate_rounding_errors,
)
from epra.applications.linear.verification import FeasibilityResult, verify_feasibility
from epra.arrays import Indices, Mask, Vector, invert_positive
from epra.linear_system import LOWER, UPPER, LinearSystem
from epra.monitor import StallError
from epra.presolve.scaling import equilibrate
from epra.solver.context import Context
from epra.validation import as_matrix
from epra.verification.certificate import MIN_MARGIN_RATIO
from epra.verification.rank import Elimination, EliminationLimitError, NumericalBasis

MAX_RANK_WORK = 2e10  # a dense matrix of order 4,000


class NullSpace(NamedTuple):
    """Of the directions that keep some constraints at their values."""

    nonbasic: Indices  # a variable for each dimension: fixing these leaves no direction
    constant: Indices  # the variables that no direction changes
    dependent_rows: Indices  # the rows that follow from the others


def find_affine_hull(
    system: LinearSystem, context: Context, max_work: float = MAX_RANK_WORK
) -> NullSpace:
    """Return the directions that keep the equations and the fixed variables."""
    is_equation = system.bounds[:, LOWER] == system.bounds[:, UPPER]
    return _find_null_space(system, is_equation, context, max_work)


def find_lines(
    system: LinearSystem, context: Context, max_work: float = MAX_RANK_WORK
) -> NullSpace:
    """Return the directions that keep every constraint that has a bound."""
    return _find_null_space(system, np.isfinite(system.bounds).any(axis=1), context, max_work)


def _find_null_space(
    system: LinearSystem, is_kept: Mask, context: Context, max_work: float
) -> NullSpace:
    """Eliminate the constraints in `is_kept`. Raises Halt or RankTooCostly.

    The elimination is exact. If coefficients can have been rounded and `exact` is not set, a row
    that depends on the others up to that rounding counts as dependent.
    """
    variables = np.flatnonzero(~is_kept[system.row_count :])
    rows = np.flatnonzero(is_kept[: system.row_count])
    A = system.A[rows][:, variables]
    if not A.nnz:
        return NullSpace(variables, variables[:0], rows)
    matrix = as_matrix(A)
    exact = context.make_exact_rank(matrix, max_work)
    basis: Elimination = exact
    if not context.settings.exact and estimate_rounding_errors(A.data).any():
        matrix, ones = equilibrate(matrix, context.monitor)[0], np.ones(len(variables))
        matrix = matrix.scale(invert_positive(matrix.max_abs_terms(ones)), ones)
        numerical = NumericalBasis(matrix, MAX_RELATIVE_ERROR, context.monitor, max_work)
        basis = numerical if numerical.rank <= exact.rank else exact
    constant = variables[~exact.kernel_support & (basis.rank == exact.rank)]
    return NullSpace(np.delete(variables, basis.columns), constant, np.delete(rows, basis.rows))


# Of a free variable's dual residual. Without lines, it can be reduced until even a feasible set
# 1e16 times as long as it is wide shows. Along a line it stops at the rounding of the coefficients.
FREE_TOLERANCE, LINE_TOLERANCE = 1e-24, 1e-13
# For each elimination before Newton's method, which can do without them: a fraction of a second.
PRESOLVE_WORK, PRESOLVE_WORK_PER_NONZERO = 2e8, 200


class Face:
    """The feasible set of `result`. Each method may raise Halt, Stall or RankTooCostly."""

    def __init__(self, result: FeasibilityResult, context: Context) -> None:
        self._result, self._context = result, context
        system = result.system
        system = system if result.relaxation is None else system.with_bounds(result.relaxation[0])
        self._system = system.fix_at_bounds(result.tight)

    def compute_dimension(self) -> int:
        return len(find_affine_hull(self._system, self._context).nonbasic)

    def has_lines(self) -> bool:
        """Whether the point can move with no slack changing."""
        return len(find_lines(self._system, self._context).nonbasic) > 0

    def has_unbounded_slack(self) -> bool:
        directions = build_recession_cone(self._system)
        if not directions.inequalities.any():
            return False
        result = solve_cone(directions, self._context)
        if not result.feasible:
            raise StallError("whether the feasible set is bounded was not decided")
        return bool((directions.inequalities & ~result.tight).any())

    def find_center(self) -> FeasibilityResult:
        """Return the feasibility result with the centre as its point."""
        result = self._result
        assert result.x is not None
        barrier = self._build_barrier(result.x)
        if not len(barrier.bound_indices):
            return result
        x = find_center(barrier, result.x, self._context)
        centered = verify_feasibility(
            result.system, result.multipliers, x, result.tight, relaxation=result.relaxation
        )
        if not centered.feasible:
            raise StallError(centered.certificate.reason)
        certificate = replace(centered.certificate, exact=result.certificate.exact)
        missed = LazyBoundSolver(result.system, self._context).find_violations(x)
        return replace(
            centered, certificate=certificate, violated_bounds=missed, notes=result.notes
        )

    def _build_barrier(self, x: Vector) -> Barrier:
        """Fix at `x` one variable for each line, and those that the equations determine."""
        system, context, free_tolerance = self._system, self._context, LINE_TOLERANCE
        max_work = PRESOLVE_WORK + PRESOLVE_WORK_PER_NONZERO * system.A.nnz
        with suppress(EliminationLimitError):
            lines = find_lines(system, context, max_work)
            system, free_tolerance = _fix_variables(system, lines.nonbasic, x), FREE_TOLERANCE
        try:
            hull = find_affine_hull(self._system, context, max_work)
            if len(hull.constant):
                system = _fix_variables(system, hull.constant, x)
                hull = find_affine_hull(system, context, max_work)
        except EliminationLimitError:
            inconsistency = ROUNDOFF + MIN_MARGIN_RATIO * self._result.certificate.primal_error
            return Barrier(system, np.empty(0, np.int64), inconsistency, free_tolerance)
        return Barrier(system, hull.dependent_rows, 0.0, free_tolerance)


def _fix_variables(system: LinearSystem, variables: Indices, x: Vector) -> LinearSystem:
    bounds = system.bounds.copy()
    bounds[system.row_count + variables] = x[variables, None]
    return system.with_bounds(bounds)
