"""Integer models whose linear relaxation is feasible: refutation by rounding, and their repair.

The bounds of integer variables are rounded and propagated, and the relaxation is solved with the
new ones. A refutation does not branch, so most integer models stay undecided.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.applications.linear.elastic import INTEGRALITY_TOLERANCE, Penalties, compute_row_divisors
from epra.applications.linear.feasibility import decide_feasibility
from epra.applications.linear.heuristics import decide_status_only
from epra.applications.linear.iis import IISFinder
from epra.applications.linear.propagation import NO_ROW, PropagationTrail, propagate_bounds
from epra.applications.linear.relaxation import Relaxation, RelaxationSearch
from epra.applications.linear.report import (
    MAX_TABLE_LINES,
    Side,
    format_farkas_sum,
    identify_bound,
    list_weighted_sides,
)
from epra.applications.linear.tolerances import Tolerance, compute_farkas_gap, compute_slacks
from epra.arrays import Indices, Mask, Vector
from epra.io.models import Model
from epra.io.models.portable import PortableModel
from epra.io.models.writer import MPS
from epra.linear_system import BOUND_SIGNS, LOWER, NO_BOUNDS, UPPER, LinearSystem
from epra.messages import format_name
from epra.solver.context import Context
from epra.verification.enclosures import make_mask


@dataclass(frozen=True)
class BranchingParameters:
    max_branch_count: int = 24  # nodes that are expanded by branching
    max_rounding_count: int = 8  # nodes that are expanded by fixing all discrete variables
    max_branch_work: int = 2_000_000  # in the units of `Context.work`
    max_branch_iterations: int = 3000  # of all solves, which `Context.work` does not count
    min_fraction: float = 1e-12  # a variable closer to a valid value is not preferred for branching


PARAMETERS = BranchingParameters()


@dataclass(frozen=True, slots=True)
class Step:
    """A `bound`, identified as in `Side`, that every integer solution satisfies.

    `unrounded` is its value before rounding. `reason` names the constraint that implies it, or is
    None if the original bound was rounded.
    """

    name: str
    kind: str
    side: str
    index: int
    bound: float
    unrounded: float
    reason: str | None


class IntegerRefutation(NamedTuple):
    steps: list[Step]
    conflict: list[Side]  # with the bounds after `steps`
    system: LinearSystem  # with those bounds
    gap: float

    def format_lines(self) -> list[str]:
        steps = [f"  {_format_step(step)}" for step in self.steps[:MAX_TABLE_LINES]]
        if len(self.steps) > MAX_TABLE_LINES:
            steps.append(f"  and {len(self.steps) - MAX_TABLE_LINES:,} more: --json lists all")
        table = format_farkas_sum(self.system, self.conflict, self.gap)
        return ["No integer solution exists. Step by step:", *steps, "Then these conflict:", *table]


def refute_by_rounding(
    system: LinearSystem, integers: Indices, x: Vector, tolerance: Tolerance, context: Context
) -> IntegerRefutation | None:
    """Return a refutation or None, given a point `x` of the relaxation. May raise Termination."""
    is_integer, row_count = make_mask(integers, system.variable_count), system.row_count
    relaxed = tolerance.relax_system(system)
    start = _round_row_bounds(relaxed, is_integer)
    trail = propagate_bounds(start, context.monitor, is_integer)
    # Only rounded bounds are kept, since the relaxation implies the other propagated ones.
    is_rounded = np.append((start.bounds != relaxed.bounds)[:row_count].any(axis=1), is_integer)
    is_new = is_rounded[:, None] & ((trail.tightened.bounds - system.bounds) * BOUND_SIGNS > 0)
    rounded = system.with_bounds(np.where(is_new, trail.tightened.bounds, system.bounds))
    if (conflict := trail.extract_conflict()) is not None:
        is_unused = conflict == 0
        is_unused[row_count:] = False
        rounded = rounded.drop_bounds(is_unused)
    elif not (compute_slacks(rounded, x)[is_new] < -INTEGRALITY_TOLERANCE).any():
        return None
    result = decide_status_only(rounded, tolerance, context)
    if result.feasible is not False or result.notes:
        return None
    multipliers, _ = IISFinder(rounded, tolerance, context).reduce_to_iis(result.multipliers)
    steps = _trace_steps(system, trail, multipliers, is_new)
    sides = list_weighted_sides(rounded, multipliers)
    return IntegerRefutation(steps, sides, rounded, compute_farkas_gap(rounded, multipliers))


def _round_row_bounds(system: LinearSystem, is_integer: Mask) -> LinearSystem:
    """Round the bounds of each integer row inwards to a multiple of its coefficients' gcd."""
    divisors, bounds = compute_row_divisors(system, is_integer), system.bounds.copy()
    # For a singleton row, rounding its variable has the same effect.
    rows = np.flatnonzero((divisors > 0) & (np.diff(system.A.indptr) > 1))
    divisors = divisors[rows, None] * BOUND_SIGNS
    ratios = bounds[rows] / divisors
    bounds[rows] = np.ceil(ratios - INTEGRALITY_TOLERANCE * np.abs(ratios).clip(0, 1)) * divisors
    return system.with_bounds(bounds + 0.0)


def _trace_steps(
    system: LinearSystem, trail: PropagationTrail, multipliers: Vector, is_new: Mask
) -> list[Step]:
    """Return the steps that lead to the new bounds with `multipliers`, rounded rows first."""
    weights, used = trail.trace_multipliers(multipliers * is_new)
    rows = np.flatnonzero((is_new & (weights > 0))[: system.row_count]).tolist()
    records = [(k, NO_ROW, trail.tightened.bounds.item(k), 0.0) for k in rows]
    columns = trail.bound_indices, trail.reasons, trail.values, trail.unrounded
    records += zip(*(column[used].tolist() for column in columns), strict=True)
    steps = []
    for k, reason, value, unrounded in records:
        identity, original = identify_bound(system, k), system.bounds.item(k)
        if reason != NO_ROW:
            steps.append(Step(*identity, value, unrounded, system.names[reason >> 1]))
        elif value != original:  # otherwise rounding only undid the tolerance
            steps.append(Step(*identity, value, original, None))
    return steps


def _format_step(step: Step) -> str:
    relation = f"{format_name(step.name)} {'>=' if step.side == 'lower' else '<='}"
    unrounded, rounded = (f"{relation} {value:.7g}" for value in (step.unrounded, step.bound))
    text = unrounded if step.reason is None else f"{format_name(step.reason)} gives {unrounded}"
    return text if unrounded == rounded else f"{text}, so {rounded}"


class Node(NamedTuple):
    relaxation: Relaxation
    branch_bounds: Vector  # one (lower, upper) pair per variable


class IntegerRelaxationSearch:
    """A best-first branch and bound for a relaxation of bounds that rounding does not refute.

    A node adds immovable rows that bound some discrete variables. Once the work budget is spent,
    it fixes all discrete variables instead.
    """

    def __init__(
        self, model: Model, penalties: Penalties, tolerance: Tolerance, context: Context
    ) -> None:
        self._model, self._penalties = model, penalties
        self._tolerance, self._context = tolerance, context
        self._dropped_cost_bounds: list[float] = []  # of nodes that are neither open nor infeasible

    def extend_relaxation(self, root: Relaxation) -> Relaxation | None:
        """Return `root` unless it is refuted, or else a costlier one or None.

        May raise Termination.
        """
        context, nodes = self._context, [Node(root, np.tile(NO_BOUNDS, (len(root.x), 1)))]
        max_work = context.work + PARAMETERS.max_branch_work
        max_iterations = context.stats.rounds + PARAMETERS.max_branch_iterations
        branch_count = rounding_count = 0
        while nodes:
            nodes.sort(key=lambda node: node.relaxation.cost)
            cost_bound = min(node.relaxation.cost_bound for node in nodes)
            best, branch_bounds = nodes.pop(0)
            relaxed, x = self._model.replace_bounds(best.bounds), best.x
            if (is_involved := self._find_refuted_variables(relaxed, x)) is None:
                return best._replace(cost_bound=min([cost_bound, *self._dropped_cost_bounds]))
            neighbors = _find_valid_neighbors(relaxed, x)
            has_budget = context.work < max_work and context.stats.rounds < max_iterations
            if has_budget and branch_count < PARAMETERS.max_branch_count:
                branch_count += 1
                branches = _generate_branches(branch_bounds, x, neighbors, is_involved)
                nodes += filter(None, (self._solve_node(bounds, best) for bounds in branches))
            elif (rounding_count := rounding_count + 1) <= PARAMETERS.max_rounding_count:
                self._dropped_cost_bounds.append(cost_bound)
                roundings = _generate_roundings(relaxed, x, neighbors)
                nodes = [*filter(None, (self._solve_node(b, best) for b in roundings))] or nodes
            else:
                break
        return None

    def _find_refuted_variables(self, model: Model, x: Vector) -> Mask | None:
        """Return the mask of the variables in a refutation of `model`, or None if none is found."""
        system, integers, point = model.system, model.integers, x
        if model.semicontinuous:  # a written file states each with an integer and two rows
            written = PortableModel(model, MPS)
            bounds = np.vstack([written.row_bounds, written.variable_bounds])
            system = LinearSystem(written.A, bounds, written.row_names + written.variable_names)
            integers = np.flatnonzero(written.is_integer)
            point = np.pad(x, (0, system.variable_count - len(x)), constant_values=0.5)
        refutation = refute_by_rounding(system, integers, point, self._tolerance, self._context)
        self._context.monitor.check_limits()
        if refutation is None:
            return None
        is_involved = np.zeros(system.variable_count, bool)
        items: list[Step | Side] = [*refutation.steps, *refutation.conflict]
        for item in items:
            is_involved[system.A[[item.index]].indices if item.kind == "row" else item.index] = True
        return is_involved[: len(x)]

    def _solve_node(self, branch_bounds: Vector, parent: Relaxation) -> Node | None:
        """Return the node for `branch_bounds`, or None if no relaxation was found within them."""
        tolerance, context = self._tolerance, self._context
        penalties = _add_fixed_rows(self._penalties, branch_bounds)
        system = penalties.system
        loosest = decide_feasibility(system.with_bounds(penalties.limits), tolerance, context)
        if loosest.feasible is False:
            return None
        finder = IISFinder(system, tolerance, context)
        result = finder.check_feasibility()
        child = None if result.x is None else Relaxation(system.bounds, 0.0, 0.0, result.x)
        if result.feasible is False:
            search = RelaxationSearch(penalties, result.multipliers, tolerance, context)
            child = search.find_relaxation(finder, loosest.x)
        context.monitor.check_limits()
        if child is None:
            self._dropped_cost_bounds.append(parent.cost_bound)
            return None
        bounds = np.delete(child.bounds, slice(self._model.system.row_count, system.row_count), 0)
        cost_bound = max(child.cost_bound, parent.cost_bound)
        return Node(child._replace(bounds=bounds, cost_bound=cost_bound), branch_bounds)


def _add_fixed_rows(penalties: Penalties, branch_bounds: Vector) -> Penalties:
    """Return `penalties` with an immovable row for each variable with finite `branch_bounds`."""
    system = penalties.system
    variables = np.flatnonzero(np.isfinite(branch_bounds).any(axis=1))
    row_bounds = branch_bounds[variables]

    def insert_rows(array: Vector, values: Vector) -> Vector:
        return np.insert(array, system.row_count, values, axis=0)

    A = sp.vstack([system.A, system.constraints[system.row_count + variables]], format="csr")
    return Penalties(
        LinearSystem(A, insert_rows(system.bounds, row_bounds), [""] * sum(A.shape)),
        insert_rows(penalties.weights, np.ones_like(row_bounds)),
        insert_rows(penalties.limits, row_bounds),
        insert_rows(penalties.grid, np.zeros_like(row_bounds)),
    )


def _find_valid_neighbors(model: Model, x: Vector) -> Vector:
    """Return, for each entry of `x`, the nearest values below and above that its domain allows."""
    neighbors = np.column_stack([x, x])
    for index, (lower, upper) in model.semicontinuous.items():
        gap = (0.0, lower) if lower > 0 else (upper, 0.0)
        if gap[LOWER] < x[index] < gap[UPPER]:
            neighbors[index] = gap
    neighbors[model.integers, LOWER] = np.floor(neighbors[model.integers, LOWER])
    neighbors[model.integers, UPPER] = np.ceil(neighbors[model.integers, UPPER])
    return neighbors


def _generate_branches(
    branch_bounds: Vector, x: Vector, neighbors: Vector, is_involved: Mask
) -> Iterator[Vector]:
    """Split `branch_bounds` at the most fractional variable, first among `is_involved`."""
    below, above = neighbors.T
    fractions = np.minimum(x - below, above - x) / np.maximum(above - below, 1.0)
    index = np.argmax(fractions + (is_involved & (fractions > PARAMETERS.min_fraction)))
    for side, value in ((UPPER, below[index]), (LOWER, above[index])):
        bounds = branch_bounds.copy()
        bounds[index, side] = value
        yield bounds


def _generate_roundings(model: Model, x: Vector, neighbors: Vector) -> Iterator[Vector]:
    """Yield bounds that exclude all invalid values, by rounding `x` to nearest, up and down."""
    below, above = neighbors.T
    nearest = np.where(x - below < above - x, below, above)
    is_valid = np.isclose(x, nearest, rtol=0, atol=PARAMETERS.min_fraction)
    for values in np.unique(np.where(is_valid, nearest, [nearest, above, below]), axis=0):
        bounds = np.tile(NO_BOUNDS, (len(x), 1))
        for index, (lower, upper) in model.semicontinuous.items():
            active = (lower, np.inf) if lower > 0 else (-np.inf, upper)
            if not lower <= 0 <= upper:
                bounds[index] = active if abs(values[index]) > PARAMETERS.min_fraction else 0.0
        bounds[model.integers] = values[model.integers, None]
        yield bounds
