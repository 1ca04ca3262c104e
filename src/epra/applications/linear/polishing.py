"""Moves a point onto its equations and tight bounds, and concentrates the residual on few rows.

Each step minimises a weighted 2-norm of the change and the residuals together, so dependent rows
need no special care. Iterative reweighting by the residuals makes them sparse.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from epra.applications.linear.tolerances import (
    DEFAULT_TOLERANCE,
    ROUNDOFF,
    Tolerance,
    compute_slacks,
    evaluate_constraints,
    find_narrow_ranges,
    is_within_tolerance,
)
from epra.applications.linear.verification import FeasibilityResult, verify_feasibility
from epra.arrays import Indices, Mask, Vector, invert_positive
from epra.linear_system import LOWER, UPPER, LinearSystem
from epra.monitor import Termination
from epra.solver.context import Context


@dataclass(frozen=True)
class PolishingParameters:
    # A residual of this fraction of a row's terms costs as much as doubling a variable.
    max_compliance: float = 1e-3
    min_compliance: float = 1e-6  # for rows that should hold: its square must exceed roundoff
    bound_weight: float = 0.3  # so that a row is violated before a variable's bound is
    reweighting_count: int = 5
    pass_count: int = 2
    reduction: float = 1e-8  # of the residual, in one projection
    sample_size: int = 10_000  # of the tolerances whose median is taken
    zero_fraction: float = 1e-5  # a variable that falls to this fraction of itself is set to 0


PARAMETERS = PolishingParameters()


def polish_point(
    system: LinearSystem,
    x: Vector,
    proof: FeasibilityResult,
    context: Context,
    tolerance: Tolerance = DEFAULT_TOLERANCE,
    targets: LinearSystem | None = None,
) -> FeasibilityResult | None:
    """Move `x` onto the equations and the bounds that `proof` proves tight, and verify it.

    The bounds of `targets` are aimed at, if they differ from the system's. Returns None on failure.
    """
    for point in _generate_points(targets or system, x, proof.tight, tolerance, context):
        if (bounds := _relax_to_point(system, point, proof.tight, tolerance)) is not None:
            result = verify_feasibility(
                system, proof.multipliers, point, proof.tight, relaxation=(bounds, tolerance)
            )
            if result.feasible:
                return result
    return None


def _relax_to_point(
    system: LinearSystem, x: Vector, tight: Mask, tolerance: Tolerance
) -> Vector | None:
    """Return the bounds with equations and `tight` ones moved to `x`, if `tolerance` allows it."""
    if not is_within_tolerance(system, x, tight, tolerance):
        return None
    bounds, (values, magnitudes) = system.bounds, evaluate_constraints(system, x)
    slack, limits = compute_slacks(system, x), tolerance.compute_at_point(system, x)
    roundoff = ROUNDOFF * magnitudes[:, None]
    is_inexact = (np.abs(slack) > roundoff) & (limits > 0)
    is_moved = tight & is_inexact & (slack <= limits + roundoff)
    is_range = bounds[:, LOWER] != bounds[:, UPPER]
    is_narrow = find_narrow_ranges(bounds, limits)
    is_moved[is_narrow & ~tight.any(axis=1) & (is_range | is_inexact[:, LOWER])] = True
    return np.where(is_moved, values[:, None], bounds)


def _generate_points(
    system: LinearSystem, x: Vector, tight: Mask, tolerance: Tolerance, context: Context
) -> list[Vector]:
    """Return polished points, in order of an increasing number of violated bounds."""
    comm, first, is_active = system.comm, system.row_count, tight.copy()
    is_active[system.equations, LOWER] = True
    indices = np.flatnonzero(is_active.any(axis=1))
    active = indices, is_active[indices].argmax(axis=1)
    targets, limits = system.bounds[active], tolerance.compute_at_point(system, x)[active]
    magnitudes = evaluate_constraints(system, x)[1]
    max_moves = np.where(is_active, np.inf, np.abs(compute_slacks(system, x)))
    x, is_fixed = x.copy(), (indices >= first) & (limits == 0)
    x[indices[is_fixed] - first] = targets[is_fixed]
    max_moves[system.equations], max_moves[indices[is_fixed]] = np.inf, 0.0
    weights = np.minimum(np.abs(x), max_moves[first:].min(axis=1))
    indices, targets, limits = indices[~is_fixed], targets[~is_fixed], limits[~is_fixed]
    magnitudes, is_bound = magnitudes[indices] + np.abs(targets), indices >= first
    if not comm.any(magnitudes != 0):
        return [x]

    def compute_residuals(x: Vector) -> Vector:
        return targets - evaluate_constraints(system, x)[0][indices]

    relative = limits * invert_positive(magnitudes) * np.where(is_bound, PARAMETERS.bound_weight, 1)
    stride = comm.count(relative > 0) // PARAMETERS.sample_size + 1
    sample = comm.allgather_array(relative[relative > 0][::stride])
    relative = np.minimum(relative / (np.median(sample) if len(sample) else 1.0), 1.0)
    M = sp.hstack([system.constraints[indices], sp.eye_array(len(indices))], format="csr")
    matrix = system.partition.assemble_matrix(M, np.ones(len(x), bool))
    points: list[Vector] = []
    start, reweighting = x, np.ones(len(indices))
    with suppress(Termination):
        projector = context.make_projector_factory(matrix).create_projector()
        for _ in range(PARAMETERS.reweighting_count):
            compliance = PARAMETERS.max_compliance * relative * reweighting
            compliance = magnitudes * np.maximum(compliance, PARAMETERS.min_compliance)
            projector.set_weights(np.concatenate([weights, compliance]))
            for _ in range(PARAMETERS.pass_count):
                z = np.append(np.zeros(len(x)), compute_residuals(x) * invert_positive(compliance))
                image = projector.project(z, reduction=PARAMETERS.reduction).image
                x = x + weights * image[: len(x)]
            point = np.where(np.abs(x) < PARAMETERS.zero_fraction * np.abs(start), 0.0, x)
            points.append(_snap_to_targets(system, point, indices[is_bound], targets[is_bound]))
            reweighting = np.abs(compute_residuals(x)) * invert_positive(limits)
            if not (largest := comm.max(reweighting)) > 0:
                break
            reweighting /= largest
    return points[::-1]


def _snap_to_targets(system: LinearSystem, x: Vector, indices: Indices, targets: Vector) -> Vector:
    """Set the variables that are within roundoff of their `targets` exactly to them."""
    variables = indices - system.row_count
    is_on = np.abs(x[variables] - targets) <= ROUNDOFF * np.abs(targets)
    x[variables[is_on]] = targets[is_on]
    return x
