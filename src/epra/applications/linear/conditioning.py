"""Detects and corrects results that hold within the backward error, but not for the system itself.

A point or a Farkas certificate solves linear equations in its active constraints. If their
numerical rank equals their exact rank, an exact solution lies close to the computed one. If not,
they are nearly but not exactly dependent, and a small residual proves nothing.

A chain of rows can also amplify a rounding error without limit. Bound propagation, which is exact
on integer data, follows such a chain to a conflict or to the values that it forces.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from epra import threads
from epra.applications.linear.homogenization import normalize_multipliers
from epra.applications.linear.propagation import PropagationTrail, propagate_bounds
from epra.applications.linear.tolerances import (
    Tolerance,
    compute_slacks,
    estimate_rounding_errors,
    evaluate_constraints,
    scale_to_integers,
)
from epra.applications.linear.verification import (
    FeasibilityResult,
    is_inconclusive,
    verify_feasibility,
)
from epra.arrays import Mask, Vector, invert_positive
from epra.linear_system import BOUND_SIGNS, LOWER, UPPER, LinearSystem
from epra.monitor import Monitor, Termination
from epra.validation import as_matrix
from epra.verification.certificate import TOLERANCE
from epra.verification.rank import ExactRank


@dataclass(frozen=True)
class ConditioningParameters:
    min_singular_value: float = 1e-8  # after equilibration, to count in the numerical rank
    max_dense_work: float = 2e7  # rows times columns times the smaller of the two, for the SVD
    max_unchecked_error: float = 1e-13  # backward error, where the SVD costs too much
    max_exact_nonzeros: int = 1000  # in the active rows: with a few thousand, a proof takes minutes
    max_deviation: float = 1e-6  # of a variable from an implied bound, relative to the bound


PARAMETERS = ConditioningParameters()


def needs_exact_arithmetic(result: FeasibilityResult) -> bool:
    """Whether floating point cannot decide a small system that exact arithmetic can."""
    system = result.system
    if not system.is_small:
        return False
    is_active = _find_active_bounds(result)[: system.row_count].any(axis=1)
    if np.diff(system.A.indptr)[
        is_active
    ].sum() > PARAMETERS.max_exact_nonzeros or not _has_exact_data(result):
        return False
    return result.feasible is None or is_ill_conditioned(result)


def is_ill_conditioned(result: FeasibilityResult) -> bool:
    """Whether the active constraints of a feasible or infeasible result are nearly dependent."""
    system, certificate = result.system, result.certificate
    if result.feasible is None or not system.is_small:
        return False
    active = _find_active_bounds(result)
    indices = np.flatnonzero(active.any(axis=1))
    # A variable at one of its bounds adds exactly 1 to either rank, so the SVD leaves it out.
    rows, is_fixed = indices[indices < system.row_count], active[system.row_count :].any(axis=1)
    block = system.A[rows]
    block = block[:, np.setdiff1d(block.indices, np.flatnonzero(is_fixed))]
    if np.prod(block.shape) * min(block.shape) > PARAMETERS.max_dense_work:
        return (
            max(certificate.primal_error, certificate.dual_error) > PARAMETERS.max_unchecked_error
        )
    rank = _compute_numerical_rank(block.toarray()) + np.count_nonzero(is_fixed)
    if rank == len(indices):  # any right-hand side has a solution, and no multipliers cancel
        return result.x is None
    constraints = system.constraints[indices]
    if result.x is not None and _has_exact_data(result):  # the equations must be consistent too
        bounds = system.bounds[indices, active[indices].argmax(axis=1)]
        constraints = sp.hstack([constraints, sp.csr_array(bounds[:, None])], format="csr")
    return bool(ExactRank(as_matrix(constraints), "decimal").rank != rank)


def _compute_numerical_rank(matrix: Vector) -> int:
    """Equilibrate the dense `matrix` in place, and count its singular values that are not tiny."""
    if not matrix.size:
        return 0
    for axis in (0, 1):
        matrix *= invert_positive(np.abs(matrix).max(axis=axis, keepdims=True))
    with threads.limit_blas_threads(1):
        return int(np.linalg.matrix_rank(matrix, PARAMETERS.min_singular_value))


def _has_exact_data(result: FeasibilityResult) -> bool:
    """Whether no coefficient or bound of an active constraint can have been rounded."""
    system, active = result.system, _find_active_bounds(result)
    coefficients = system.A[np.flatnonzero(active[: system.row_count].any(axis=1))].data
    return not estimate_rounding_errors(np.append(coefficients, system.bounds[active])).any()


def _find_active_bounds(result: FeasibilityResult) -> Mask:
    """Return the bounds that the point meets within the tolerance, or that the certificate uses.

    Without a verdict, any finite bound may be active.
    """
    if result.feasible is None:
        return np.isfinite(result.system.bounds)
    if result.x is None:
        return result.multipliers > 0
    system = result.system
    magnitudes = evaluate_constraints(system, result.x)[1][:, None]
    return result.tight | (compute_slacks(system, result.x) <= TOLERANCE * magnitudes)


def correct_by_propagation(
    result: FeasibilityResult,
    tolerance: Tolerance,
    monitor: Monitor,
    solve: Callable[[LinearSystem], FeasibilityResult],
) -> FeasibilityResult:
    """Return `result`, unless propagation contradicts it. Then `solve` gets the implied bounds.

    A large system is propagated only if its point has a slack below the tolerance of the check.
    """
    system = result.system
    has_margin = result.certificate.primal_margin > TOLERANCE
    if result.feasible is False or (has_margin and not system.is_small):
        return result
    try:
        implied = _ImpliedBounds(tolerance.relax_system(system), monitor)
    except Termination:
        return result
    if (conflict := implied.find_conflict()) is not None:
        refuted = verify_feasibility(system, conflict)
        return result if is_inconclusive(refuted, tolerance) else refuted
    forcing = implied.prove_fixed_variables()
    is_used = np.zeros(system.bounds.shape, bool)
    if result.x is not None:
        bounds = implied.bounds[system.row_count :]
        violations = (bounds - result.x[:, None]) * BOUND_SIGNS
        magnitudes = np.maximum(np.abs(bounds), TOLERANCE * np.abs(result.x).max(initial=0.0))
        is_used[system.row_count :] = violations > PARAMETERS.max_deviation * magnitudes
    if not (is_used.any() or ((forcing > 0) & system.inequalities & ~result.tight).any()):
        return result
    is_used[implied.is_fixed] = True
    result = solve(system.with_bounds(np.where(is_used, implied.bounds, system.bounds)))
    if result.feasible is None:
        return result.verify_on(system)
    multipliers = implied.trace_multipliers(result.multipliers * is_used)
    multipliers += result.multipliers * ~is_used
    if result.x is None:
        return verify_feasibility(system, normalize_multipliers(system, multipliers))
    multipliers = normalize_multipliers(system, multipliers + forcing)
    tight = (multipliers > 0) & system.inequalities
    return verify_feasibility(system, multipliers, result.x, tight)


class _ImpliedBounds:
    """The bounds that propagation derives for a system, with their proofs, in its own units."""

    def __init__(self, system: LinearSystem, monitor: Monitor) -> None:
        scaled, row_scales, variable_scale = scale_to_integers(system)
        self._scales = row_scales[:, None]
        self._trail: PropagationTrail = propagate_bounds(scaled, monitor)
        self.bounds = self._trail.tightened.bounds / (self._scales * variable_scale)
        self.is_fixed = self.bounds[:, LOWER] == self.bounds[:, UPPER]
        self.is_fixed[system.equations] = False

    def find_conflict(self) -> Vector | None:
        """Return a Farkas certificate if the implied bounds cross."""
        if (conflict := self._trail.extract_conflict()) is None:
            return None
        return normalize_multipliers(self._trail.tightened, conflict * self._scales)

    def trace_multipliers(self, multipliers: Vector) -> Vector:
        """Convert `multipliers` of implied bounds of variables to those of the original bounds."""
        return self._trail.trace_multipliers(multipliers)[0] * self._scales

    def prove_fixed_variables(self) -> Vector:
        """Return multipliers that prove tight every bound that takes part in fixing a variable."""
        weights = np.column_stack(2 * [self.is_fixed.astype(float)])
        # Multipliers grow along a chain. Reweighting keeps each one comparable with its neighbours.
        on_rows = self.trace_multipliers(weights)[: self._trail.tightened.row_count].sum(axis=1)
        system = self._trail.tightened
        weights[system.row_count :] *= np.maximum(abs(system.A).T @ on_rows, 1.0)[:, None]
        return self.trace_multipliers(weights)
