"""Decides whether an objective is unbounded, and finds a ray with few variables.

d is a recession direction if it satisfies the system with every finite bound set to 0. So the
question is one more linear system, with a row that requires d to lower the cost. If that is
infeasible, its Farkas certificate is a dual solution, which bounds the cost.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.applications.linear.heuristics import decide_status_only
from epra.applications.linear.homogenization import HomogeneousCone
from epra.applications.linear.tolerances import DEFAULT_TOLERANCE
from epra.applications.linear.verification import check_point
from epra.arrays import Vector
from epra.linear_system import LinearSystem
from epra.solver.context import Context
from epra.solver.minimal_support import find_minimal_point
from epra.verification.certificate import is_margin_sufficient


class Ray(NamedTuple):
    exists: bool | None  # None if that was not decided
    direction: Vector | None = None  # its largest entry is ±1
    is_minimal: bool = False  # no ray uses only some of its variables


def build_recession_cone(system: LinearSystem) -> LinearSystem:
    """Return the system of the directions along which `system` is unbounded."""
    return system.with_bounds(np.where(np.isfinite(system.bounds), 0.0, system.bounds))


def find_improving_ray(system: LinearSystem, costs: Vector, context: Context) -> Ray:
    """Return a sparse recession direction of a feasible `system` along which costs·x decreases."""
    A = sp.vstack([sp.csr_array(costs[None]), system.A], format="csr")
    improvement = [-np.inf, -np.abs(costs).max()]
    improving = LinearSystem(A, np.vstack([improvement, build_recession_cone(system).bounds]), ())
    result = decide_status_only(improving, DEFAULT_TOLERANCE, context)
    if result.x is None:
        return Ray(result.feasible)
    cone = HomogeneousCone(improving)
    is_t = np.arange(len(cone.free)) == len(cone.free) - 1
    minimal = find_minimal_point(
        context, cone.A, cone.free, is_t, cone.is_variable_column.astype(float)
    )
    candidates = (
        [] if minimal.vector is None else [(cone.extract_point(minimal.vector), minimal.is_minimal)]
    )
    for direction, is_minimal in [*candidates, (result.x, False)]:
        check = check_point(build_recession_cone(system), direction)
        decrease = -(costs @ direction) / (np.abs(costs) @ np.abs(direction))
        if check.ok and is_margin_sufficient(decrease, check.primal_error):
            return Ray(True, direction / np.abs(direction).max(), is_minimal)
    return Ray(None)
