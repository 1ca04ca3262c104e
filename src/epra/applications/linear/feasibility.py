"""Decides whether a linear system is feasible. That usually takes one solve of its cone.

A borderline system holds only once its bounds move by rounding or a tolerance. Relaxing the bounds
gives it an interior, but hides its implicit equalities. A bound is one of those if its slack grows
with the relaxation, which a second, much wider relaxation shows. With those bounds set to 0 they
form a cone that no rounding affects, and its multipliers prove them tight.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import inf

import numpy as np

from epra.applications.linear.conditioning import correct_by_propagation, needs_exact_arithmetic
from epra.applications.linear.homogenization import HomogeneousCone, solve_cone
from epra.applications.linear.large_bounds import LazyBoundSolver
from epra.applications.linear.polishing import polish_point
from epra.applications.linear.tolerances import (
    MAX_RELATIVE_ERROR,
    ROUNDOFF,
    Tolerance,
    compute_farkas_gap,
    compute_slacks,
    evaluate_constraints,
    find_narrow_ranges,
    relax_bounds,
)
from epra.applications.linear.verification import (
    FeasibilityResult,
    is_inconclusive,
    verify_feasibility,
)
from epra.arrays import Vector
from epra.linear_system import BOUND_SIGNS, LOWER, NO_BOUNDS, UPPER, LinearSystem
from epra.result import Status
from epra.solver.context import Context
from epra.solver.minimal_support import find_min_cost_point

BORDERLINE_NOTE = (
    "the system lies on the edge between feasible and infeasible, so its implicit equalities are "
    "those that hold within rounding or the tolerance"
)
RELAXED_EQUALITIES_NOTE = (
    "the system lies on the edge between feasible and infeasible, and may have more implicit "
    "equalities than are listed, which are those of the system with its bounds widened"
)
BORDERLINE_INFEASIBLE_NOTE = (
    "the contradiction found is small enough to be rounding, or within the tolerance, and whether "
    "the system holds once its bounds move by that much was not decided"
)
BEYOND_TOLERANCE = "The best point violates a bound by more than rounding of the data explains."


@dataclass(frozen=True)
class BorderlineParameters:
    # Relative to a bound. A small system tries these first, for a point with smaller violations.
    small_relaxations: tuple[float, ...] = (1e-12, 3e-11)
    safety_factor: float = 4  # on the smallest absolute relaxation that could suffice
    growth_factor: float = 16  # on the last one that did not
    wide_factor: float = 1e4  # of the second relaxation over the first
    tight_fraction: float = 1e-2  # of its slack under the second: a bound with less is tight
    large_offset: float = 1e6  # a point this far from 0 may hide differences between coordinates


PARAMETERS = BorderlineParameters()


def decide_feasibility(
    system: LinearSystem, tolerance: Tolerance, context: Context
) -> FeasibilityResult:
    """Decide `system` in floating point, then correct what rounding errors can have got wrong."""
    if context.settings.exact:
        return _decide_exactly(system, context)
    solve = partial(_decide_numerically, tolerance=tolerance, context=context)
    result = solve(system)
    if not system.partition.is_serial or result.status not in (Status.SOLVED, Status.STALLED):
        return result
    result = correct_by_propagation(result, tolerance, context.monitor, solve)
    if needs_exact_arithmetic(result):
        with context.use_exact_arithmetic():
            proved = _decide_exactly(system, context)
        is_same = proved.feasible == result.feasible and (proved.tight == result.tight).all()
        if not (proved.feasible is None or is_same or is_inconclusive(proved, tolerance)):
            return proved
    return result


def _decide_exactly(system: LinearSystem, context: Context) -> FeasibilityResult:
    """Prove the result. A point that satisfies lazy bounds is no proof, so they are added."""
    solver = LazyBoundSolver(system, context)
    is_lazy = solver.scale.find_large_bounds()
    lazy = solver.solve_lazily(is_lazy)
    if lazy.certificate.exact or lazy.status not in (Status.SOLVED, Status.STALLED):
        return lazy
    full = solve_cone(system, context) if is_lazy.any() else lazy
    if full.feasible and lazy.feasible and (full.tight == lazy.tight).all():
        return replace(lazy, certificate=replace(lazy.certificate, exact=True))
    return full


def _decide_numerically(
    system: LinearSystem, tolerance: Tolerance, context: Context
) -> FeasibilityResult:
    """Return the first conclusive result, or else the last conflict, with a note."""
    solver = LazyBoundSolver(system, context)
    first = solver.try_midpoint() or solver.decide()
    if not is_inconclusive(first, tolerance):
        return first
    conflict = first if first.feasible is False else None
    for result in _generate_retries(first, solver, tolerance, context):
        if not is_inconclusive(result, tolerance):
            return result
        conflict = result if result.feasible is False else conflict
    if conflict is not None:
        return replace(conflict, notes=(BORDERLINE_INFEASIBLE_NOTE,))
    if first.feasible:
        return first.make_undecided(system, Status.STALLED, BEYOND_TOLERANCE, first.certificate)
    return first


def _generate_retries(
    first: FeasibilityResult, solver: LazyBoundSolver, tolerance: Tolerance, context: Context
) -> Iterator[FeasibilityResult]:
    """Yield results for a borderline system, then for a thin one, then for a badly scaled one."""
    yield _decide_borderline(first, tolerance, context)
    thin = _decide_from_vertex(solver.system, context)
    if thin is not None and not solver.has_large_violation(thin := solver.polish_result(thin)):
        yield thin
    lazy = solver.polish_result(solver.solve_lazily(solver.scale.find_deferrable_bounds()))
    if not solver.has_large_violation(lazy):
        yield lazy


def _decide_borderline(
    first: FeasibilityResult, tolerance: Tolerance, context: Context
) -> FeasibilityResult:
    """Decide a system that `first` left undecided, or refuted or satisfied too narrowly.

    A relaxation of all bounds finds an approximate point, which counts only if it can be moved to
    within `tolerance`. Otherwise that point becomes the origin, where the violations that remain
    are no longer small beside the data, and the bounds are relaxed by `tolerance` alone.
    """
    system, x, absolute = first.system, first.x, 0.0
    if x is None:
        relaxed, distances, absolute = _relax_until_feasible(first, tolerance, context)
        if (x := relaxed.x) is None:
            return relaxed
        result = _restore_bounds(system, relaxed, distances, Tolerance(absolute), context)
        if not is_inconclusive(result, tolerance):
            return result
    if system.comm.max(np.abs(x)) > PARAMETERS.large_offset:
        # An integer origin shifts integer data exactly, so that no bound needs to be relaxed.
        result = _solve_near_point(system, np.round(x), context).verify_on(system)
        if not is_inconclusive(result, tolerance):
            return result
    roundoff = ROUNDOFF * evaluate_constraints(system, x)[1][:, None]
    for used in dict.fromkeys([Tolerance(absolute), tolerance]):
        distances = used.compute_at_point(system, x) + roundoff
        relaxed = _solve_near_point(relax_bounds(system, distances), x, context)
        if relaxed.feasible:
            return _restore_bounds(system, relaxed, distances, used, context)
    return relaxed.verify_on(system)


def _relax_until_feasible(
    first: FeasibilityResult, tolerance: Tolerance, context: Context
) -> tuple[FeasibilityResult, Vector, float]:
    """Relax all bounds in steps, each the smallest that the last certificate does not rule out.

    Returns the last result, the distance that each bound moved, and the absolute part of that.
    """
    system, comm, result, absolute = first.system, first.system.comm, first, 0.0
    magnitudes = np.where(np.isfinite(system.bounds), np.abs(system.bounds), 0.0)
    fractions = [*(PARAMETERS.small_relaxations if system.is_small else ()), MAX_RELATIVE_ERROR]
    while True:
        gap = compute_farkas_gap(system, result.multipliers)
        magnitude = comm.sum(result.multipliers * magnitudes)
        if fractions := [each for each in fractions if not gap > each * magnitude]:
            fraction = fractions.pop(0)
        else:
            fraction = MAX_RELATIVE_ERROR
            minimum = PARAMETERS.safety_factor * gap / comm.sum(result.multipliers) if gap else inf
            absolute = min(max(minimum, PARAMETERS.growth_factor * absolute), tolerance.absolute)
        distances = np.maximum(fraction * magnitudes, absolute)
        result = LazyBoundSolver(relax_bounds(system, distances), context).decide()
        if result.feasible:
            return result, distances, absolute
        result = result.verify_on(system)
        is_last = (fraction, absolute) == (MAX_RELATIVE_ERROR, tolerance.absolute)
        if is_last or context.monitor.termination_status or not is_inconclusive(result, tolerance):
            return result, distances, absolute


def _solve_near_point(system: LinearSystem, origin: Vector, context: Context) -> FeasibilityResult:
    """Decide `system` in coordinates relative to `origin`. The result is not yet verified."""
    shifted = system.with_bounds(-BOUND_SIGNS * compute_slacks(system, origin))
    result = LazyBoundSolver(shifted, context).decide()
    x = None if result.x is None else origin + result.x
    return replace(result, system=system, x=x, relaxation=None)


def _restore_bounds(
    system: LinearSystem,
    relaxed: FeasibilityResult,
    distances: Vector,
    tolerance: Tolerance,
    context: Context,
) -> FeasibilityResult:
    """Move the point of a system relaxed by `distances` into `system`, and find what is tight."""
    x = relaxed.x
    assert x is not None
    bounds, limits = system.bounds.copy(), tolerance.compute_at_point(system, x)
    is_narrow = find_narrow_ranges(bounds, limits)
    widest = relax_bounds(system, limits).bounds[is_narrow]
    bounds[is_narrow] = np.clip(bounds[is_narrow].mean(axis=1), *widest.T)[:, None]
    closed = system.with_bounds(bounds)
    for proof in _prove_tight_bounds(closed, relaxed, distances, context):
        if result := polish_point(system, x, proof, context, tolerance, closed):
            return replace(result, notes=(BORDERLINE_NOTE,) if system.comm.any(proof.tight) else ())
    outer = relaxed.relaxation[0] if relaxed.relaxation else relaxed.system.bounds, tolerance
    result = verify_feasibility(system, relaxed.multipliers, x, relaxed.tight, relaxation=outer)
    return replace(
        result, tight=result.tight & system.inequalities, notes=(RELAXED_EQUALITIES_NOTE,)
    )


def _prove_tight_bounds(
    system: LinearSystem, relaxed: FeasibilityResult, distances: Vector, context: Context
) -> Iterator[FeasibilityResult]:
    """Yield candidate sets of tight bounds with their multipliers, the most likely first."""
    assert relaxed.x is not None
    slacks = compute_slacks(relaxed.system, relaxed.x)
    is_close = system.inequalities & ((slacks <= 2 * distances) | relaxed.tight)
    candidates = [is_close]
    if system.comm.any(system.inequalities):
        wide = relax_bounds(system, PARAMETERS.wide_factor * distances)
        if (x := LazyBoundSolver(wide, context).decide().x) is not None:
            has_grown = slacks < PARAMETERS.tight_fraction * compute_slacks(wide, x)
            if system.comm.any(is_added := system.inequalities & ~is_close & has_grown):
                candidates.insert(0, is_close | is_added)
    for is_tight in candidates:
        bounds = np.where(is_tight, 0.0, NO_BOUNDS)
        bounds[system.equations] = 0.0
        cone = system.with_bounds(bounds)
        if system.comm.any(is_tight):
            proof = solve_cone(cone, context)
        else:
            proof = verify_feasibility(cone, np.zeros_like(bounds), np.zeros(system.variable_count))
        if proof.feasible:
            yield proof


def _decide_from_vertex(system: LinearSystem, context: Context) -> FeasibilityResult | None:
    """Decide a system whose relative interior is too thin, as under a nearly optimal growth rate.

    Take the bounds that x = 0 violates. The vertex that exceeds them most is easy to find, and so
    is an interior point once they are 0. A small step towards that takes the vertex inside.
    """
    if not system.partition.is_serial:  # the vertex is found by sequential elimination
        return None
    excludes_zero = system.inequalities & (system.bounds * BOUND_SIGNS > 0)
    if not excludes_zero.any() or (system.bounds[:, LOWER] > system.bounds[:, UPPER]).any():
        return None
    cone = HomogeneousCone(system)
    A, free = cone.split_t_column(excludes_zero), np.append(cone.free, False)
    columns = np.arange(-len(free), 0)
    ray = find_min_cost_point(context, A, free, columns == -2, (columns == -1).astype(float)).vector
    if ray is None or not ray[-2] > ray[-1] > 0:
        return None
    solver = LazyBoundSolver(system.with_bounds(np.where(excludes_zero, 0, system.bounds)), context)
    interior = solver.solve_lazily(solver.scale.find_deferrable_bounds())
    interior = solver.decide() if interior.status == Status.STALLED else interior
    if interior.x is None:
        return None
    vertex = cone.extract_point(ray)
    surplus, slacks = (compute_slacks(system, x)[excludes_zero] for x in (vertex, interior.x))
    x = vertex + (surplus / (surplus + np.maximum(-slacks, 0.0))).min() / 2 * (interior.x - vertex)
    polished = polish_point(system, x, interior, context)
    return polished or verify_feasibility(system, interior.multipliers, x, interior.tight)
