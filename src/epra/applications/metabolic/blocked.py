"""Finds the blocked reactions, and the directions in which each reversible reaction can run.

Reversible reactions are free columns, and one solve decides the others. Its x is positive
on B, so the steady states span the kernel on B and the free columns. A reversible reaction is
therefore blocked if and only if it is 0 on that kernel.

No single cone gives the directions, so they are found by group testing: a solve restricts each
reaction of a group to a direction not yet observed, and those in B can run in it. One blocked
direction can invalidate a group, so most are first found by sign propagation and by local trials.
A trial is a subset of the mass balances, with one reaction restricted to one direction. If it is in
N, the direction is blocked in the model too. Many trials form the blocks of one cone.
"""

import heapq
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.applications.linear import Feasibility, Side
from epra.applications.linear.queries import FeasibilityAnalysis, Query
from epra.applications.metabolic.cone import BACKWARD, FORWARD, SIGNS, FluxCone, make_unit_columns
from epra.applications.metabolic.context import AnalysisContext
from epra.arrays import Indices, Mask, Vector
from epra.io.metabolic.network import split_by_indptr
from epra.io.models import Model
from epra.linear_system import LinearSystem
from epra.monitor import Termination
from epra.result import Status
from epra.solver.deletion_filter import resolve_signs
from epra.validation import as_matrix
from epra.verification.certificate import EPSILON, MIN_MARGIN_RATIO, TOLERANCE, divide_by_magnitude

DirectedColumn = tuple[int, int]  # (direction, column)


@dataclass(frozen=True)
class FluxSearchParameters:
    seed: int = 0  # fixed, so that a model always gets the same solves and the same flux
    # A proof must cancel each reversible reaction in its rows, but no irreversible one. So in a
    # neighborhood an irreversible reaction is as long as a row with this many nonzeros.
    irreversible_distance: int = 8
    max_batch_nonzeros: int = 2_000_000  # of the trials in one solve, to bound its memory
    # Each stage: the nonzeros of a neighborhood (a pathway, a subsystem), and the group tests.
    stages: tuple[tuple[int, float], ...] = ((60, 11), (600, np.inf))
    # Relative to the largest flux. Below it, rounding errors along a pathway can balance each other
    # and pass the componentwise test.
    noise_level: float = 1e-7
    zero_flux_scale: float = 1e-3  # the weight of a zero flux, relative to the median flux
    perturbation: float = 0.5  # relative; below 1, so that signs are preserved
    max_projections: int = 4
    projection_reduction: float = 1e-8


PARAMETERS = FluxSearchParameters()


class SignPropagator:
    """Propagates the rule that a metabolite can be produced only if it can be consumed."""

    def __init__(self, cone: FluxCone) -> None:
        self.allowed = cone.allowed.copy()
        self._rows, self._columns = _list_signed_entries(cone.csr), _list_signed_entries(cone.A)
        produces, consumes = (cone.A > 0).astype(int), (cone.A < 0).astype(int)
        forward, backward = self.allowed.astype(int)
        # For each row, the numbers of reactions that may produce and consume its metabolite.
        self._counts = [
            (produces @ forward + consumes @ backward).tolist(),
            (consumes @ forward + produces @ backward).tolist(),
        ]

    def propagate_all_rows(self) -> None:
        self.forbid([item for i in range(len(self._rows)) for item in self._find_excluded(i)])

    def forbid(self, items: list[DirectedColumn]) -> list[DirectedColumn]:
        """Forbid `items` and all directions that follow. Return those that were allowed."""
        forbidden, pending = [], list(items)
        while pending:
            if self.allowed[item := pending.pop()]:
                self._set_allowed(item, -1)
                forbidden.append(item)
                for i, _ in self._columns[item[1]]:
                    pending += self._find_excluded(i)
        return forbidden

    def restore(self, items: list[DirectedColumn]) -> None:
        for item in items:
            self._set_allowed(item, 1)

    def select_closed(self, items: list[DirectedColumn]) -> set[int]:
        """Return the columns of the forbidden `items` whose other direction is forbidden too."""
        return {j for direction, j in items if not self.allowed[1 - direction, j]}

    def _set_allowed(self, item: DirectedColumn, change: int) -> None:
        direction, j = item
        self.allowed[item] = change > 0
        for i, producing in self._columns[j]:
            self._counts[direction ^ producing][i] += change

    def _find_excluded(self, i: int) -> list[DirectedColumn]:
        """Return the directions whose term in row i no other reaction can cancel."""
        return [
            (role ^ producing, j)
            for role in (0, 1)
            if (opposite_count := self._counts[1 - role][i]) <= 1
            for j, producing in self._rows[i]
            if self.allowed[role ^ producing, j]
            and opposite_count == self.allowed[(1 - role) ^ producing, j]
        ]


def _list_signed_entries(matrix: sp.csr_array | sp.csc_array) -> list[list[tuple[int, int]]]:
    """Return (index, direction that produces the metabolite) for the entries of each major axis."""
    directions = np.where(matrix.data > 0, FORWARD, BACKWARD).tolist()
    return split_by_indptr(matrix, list(zip(matrix.indices.tolist(), directions, strict=True)))


class Trial(NamedTuple):
    direction: int
    column: int
    rows: Indices
    bounds: frozenset[int] | None = None  # unless None, the only columns whose bounds apply


class NeighborhoodSearch:
    def __init__(self, cone: FluxCone) -> None:
        self._rows = split_by_indptr(cone.csr, cone.csr.indices.tolist())
        self._columns = split_by_indptr(cone.A, cone.A.indices.tolist())
        self._distances = np.where(cone.is_reversible, 1, PARAMETERS.irreversible_distance).tolist()

    def find_nearest_rows(self, column: int, max_nonzeros: int) -> Indices:
        """Return the rows nearest to `column`, up to `max_nonzeros`. Dense rows are distant."""
        rows, columns = self._rows, self._columns
        queue = sorted((len(rows[i]), i) for i in columns[column])
        reached, crossed, nearest = set(columns[column]), {column}, []
        while queue and (max_nonzeros := max_nonzeros - len(rows[queue[0][1]])) >= 0:
            distance, i = heapq.heappop(queue)
            nearest.append(i)
            for j in rows[i]:
                if j not in crossed:
                    crossed.add(j)
                    for k in columns[j]:
                        if k not in reached:
                            reached.add(k)
                            heapq.heappush(queue, (distance + self._distances[j] + len(rows[k]), k))
        return np.array(nearest, int)


def solve_trials(
    cone: FluxCone, trials: list[Trial], context: AnalysisContext
) -> tuple[Mask, Mask]:
    """Return masks of the `trials` whose direction is blocked, and of those that were decided."""
    lengths = np.diff(cone.csr.indptr)
    offsets = np.cumsum([lengths[trial.rows].sum() for trial in trials])
    batches = offsets // PARAMETERS.max_batch_nonzeros
    is_blocked, is_decided = np.zeros((2, len(trials)), bool)
    for batch in np.unique(batches):
        indices = np.flatnonzero(batches == batch)
        stack, columns = _stack_trials(cone, [trials[k] for k in indices])
        if (flux := context.find_flux(stack)) is not None:
            is_blocked[indices], is_decided[indices] = flux[columns] == 0, True
    return is_blocked, is_decided


def _stack_trials(cone: FluxCone, trials: list[Trial]) -> tuple[FluxCone, Indices]:
    """Return the block-diagonal cone of `trials`, and the column of each tested reaction."""
    directions, columns, rows, bounds = zip(*trials, strict=True)
    S, blocks, n = cone.csr[np.concatenate(rows)], np.arange(len(trials)), cone.column_count
    block_of_entry = np.repeat(np.repeat(blocks, list(map(len, rows))), np.diff(S.indptr))
    keys = np.concatenate([block_of_entry * n + S.indices, blocks * n + columns])
    kept, positions = np.unique(keys, return_inverse=True)
    A = sp.csr_array((S.data, positions[: S.nnz], S.indptr), (S.shape[0], len(kept)))
    block, column = np.divmod(kept, n)
    allowed, trial_columns = cone.allowed[:, column], positions[S.nnz :]
    for k, (start, stop) in enumerate(pairwise(np.searchsorted(block, np.arange(len(trials) + 1)))):
        if bounds[k] is not None:
            allowed[:, start:stop] |= ~np.isin(column[start:stop], list(bounds[k]))
    allowed[:, trial_columns] = np.array(directions) == [[FORWARD], [BACKWARD]]
    return FluxCone(sp.csc_array(A), allowed), trial_columns


class DirectionSearch:
    """`observed` holds the directions seen in a flux, and `allowed` those not proved blocked."""

    def __init__(self, cone: FluxCone, flux: Vector, context: AnalysisContext) -> None:
        """`flux` must be nonzero on every irreversible reaction that is not closed."""
        self._A, self._context = cone.A, context
        self._propagator = SignPropagator(cone)
        self.allowed, self.observed = self._propagator.allowed, cone.allowed & ~cone.is_reversible
        self._is_stalled = np.zeros(cone.column_count, bool)
        self._rng = np.random.default_rng(PARAMETERS.seed)
        self._observe_flux(flux)
        self._propagator.propagate_all_rows()

    def resolve(self, requested: Mask, stop_at_first: bool = False) -> Mask:
        """Decide both directions of the `requested` columns, and return those left undecided."""
        self._requested, self._stop_at_first = requested, stop_at_first
        group_size = self._A.shape[1]
        for max_nonzeros, max_tests in PARAMETERS.stages:
            if len(columns := self.get_pending()):
                self._run_local_trials(np.sort(columns), max_nonzeros)
                group_size = min(group_size, len(self.get_pending()) // 2 + 1)
                group_size = resolve_signs(self, group_size, max_tests)
        if (undecided := self._find_undecided()).any():
            self._context.mark_unproved(f"Stalled: {undecided.sum():,} directions are undecided.")
        return undecided

    def get_pending(self) -> Indices:
        is_running = not self._context.monitor.termination_status
        is_pending = self._find_undecided() & ~self._is_stalled & is_running
        return self._rng.permutation(np.flatnonzero(is_pending))

    def test_group(self, group: Indices) -> Mask | None:
        allowed = self.allowed.copy()
        allowed[1 - self._get_unobserved_direction(group), group] = False
        if (flux := self._context.find_flux(FluxCone(self._A, allowed))) is None:
            self._is_stalled[group] = len(group) == 1
            return None
        self._tested_directions = allowed
        self.observed |= allowed & ~allowed.all(axis=0) & (flux != 0)
        self._observe_flux(flux)
        return flux[group] != 0

    def mark_never_positive(self, column: int) -> None:
        self._propagator.forbid([(int(self._tested_directions[:, column].argmax()), column)])

    def _find_undecided(self) -> Mask:
        is_done = self.observed.any(axis=0) & self._stop_at_first
        return self._requested & ~is_done & (self.allowed & ~self.observed).any(axis=0)

    def _get_unobserved_direction(self, columns: Indices) -> Indices:
        return np.argmax((self.allowed & ~self.observed)[:, columns], axis=0)

    def _run_local_trials(self, columns: Indices, max_nonzeros: int) -> None:
        cone = FluxCone(self._A, self.allowed)
        find_rows = NeighborhoodSearch(cone).find_nearest_rows
        directions = self._get_unobserved_direction(columns)
        items = list(zip(directions.tolist(), columns.tolist(), strict=True))
        trials = [Trial(direction, j, find_rows(j, max_nonzeros)) for direction, j in items]
        self._propagator.forbid(list(compress(items, solve_trials(cone, trials, self._context)[0])))

    def _observe_flux(self, flux: Vector) -> None:
        """Record the signs of the free entries, except in exact mode, whose proof omits them."""
        if not self._context.settings.exact:
            is_significant = find_significant_fluxes(self._A, flux)
            self.observed |= self.allowed & is_significant & (SIGNS[:, None] * flux > 0)


def compute_relative_residual(A: sp.csc_array, flux: Vector) -> float:
    """Return the maximum of |A v| / |A||v| over the rows, for v = `flux`."""
    return float(np.abs(divide_by_magnitude(A @ flux, abs(A) @ np.abs(flux))).max(initial=0.0))


def find_significant_fluxes(A: sp.csc_array, flux: Vector) -> Mask:
    """Return where `flux` is above the noise level, and some term of it well above the residual."""
    error, sizes = compute_relative_residual(A, flux), np.abs(flux)
    columns = np.repeat(np.arange(len(flux)), np.diff(A.indptr))
    fractions = divide_by_magnitude(np.abs(A.data) * sizes[columns], (abs(A) @ sizes)[A.indices])
    is_significant = np.diff(A.indptr) == 0
    is_significant[columns[fractions > MIN_MARGIN_RATIO * max(error, EPSILON)]] = True
    noise = PARAMETERS.noise_level * sizes.max(initial=0.0)
    return is_significant & (sizes > noise) & (error <= TOLERANCE)


class ActiveSet(NamedTuple):
    active: Mask  # the columns that are not blocked
    flux: Vector  # a steady state, in which every active irreversible reaction is nonzero


def find_active(cone: FluxCone, context: AnalysisContext) -> ActiveSet:
    form = cone.to_standard_form()
    result = context.solve(form.A, form.free)
    if result.is_guess:
        # The proof for a column outside the kernel's support may exceed double precision.
        if (on_kernel := context.find_kernel_support(form.A)) is not None:
            cone = cone.close_columns(form.columns[~on_kernel])
        form = cone.to_standard_form()
        result = context.solve_required(form.A, form.free)
    flux, reversible = form.to_flux(result.x), cone.is_reversible
    candidates = reversible.copy()
    candidates[form.columns[result.B]] = True
    is_final = result.is_guess or not reversible.any()
    if is_final or (support := context.find_kernel_support(cone.A[:, candidates])) is None:
        return ActiveSet(candidates, flux)
    active = candidates.copy()
    active[candidates] = support
    if (candidates & ~active & (~reversible | find_significant_fluxes(cone.A, flux))).any():
        # x depends on a sum that vanishes only within rounding, so decide in floating point.
        search = DirectionSearch(FluxCone(cone.A, cone.allowed & candidates), flux, context)
        search.resolve(candidates & ~active, stop_at_first=True)
        active = search.allowed.any(axis=0)
    return ActiveSet(active, flux * active)


def find_max_support_flux(cone: FluxCone, activity: ActiveSet, context: AnalysisContext) -> Vector:
    """Return the flux, perturbed within the kernel so that it is nonzero on every active column."""
    active, flux = activity
    x, A = flux[active], cone.A[:, active]
    if x.all() or not context.is_proved():
        return flux
    typical = np.median(np.abs(x[x != 0])) if x.any() else 1.0
    w = np.where(x == 0, PARAMETERS.zero_flux_scale * typical, np.abs(x))
    step = np.random.default_rng(PARAMETERS.seed).uniform(-1, 1, len(x))
    with suppress(Termination):
        projector = context.make_projector_factory(as_matrix(A)).create_projector()
        projector.set_weights(w)
        for _ in range(PARAMETERS.max_projections):
            step -= projector.project(step, reduction=PARAMETERS.projection_reduction).image
            perturbed = x + PARAMETERS.perturbation * w * step / np.abs(step).max()
            if perturbed.all() and compute_relative_residual(A, perturbed) <= TOLERANCE:
                flux = flux.copy()
                flux[active] = perturbed
                break
    return flux


def find_forced(system: LinearSystem) -> Mask:
    """Return a mask of the rows and variables whose bounds exclude 0."""
    return (system.bounds[:, 0] > 0) | (system.bounds[:, 1] < 0)


def find_blocked_by_bounds(
    system: LinearSystem, active: Mask, implicit_equalities: list[Side], context: AnalysisContext
) -> Mask:
    """Return the `active` columns of the flux cone that are 0 in all solutions of `system`.

    The equalities v_j = bound_j * t, with t = 1, define the affine hull of the solutions. So these
    are the columns outside the support of the kernel in (v, t).
    """
    slack_rows = np.flatnonzero(system.bounds[: system.row_count].any(axis=1))
    items = [*range(system.row_count, len(system.bounds)), *slack_rows]  # in the cone's order
    column_of = {(k < system.row_count, system.names[k]): j for j, k in enumerate(items)}
    lower, upper = system.bounds[items].T
    values = np.where(lower == upper, lower, np.nan)
    for equality in implicit_equalities:
        if (key := (equality.kind == "row", equality.name)) in column_of:
            values[column_of[key]] = equality.bound
    fixed = np.flatnonzero(~np.isnan(values[active]))
    blocked, bounds = active & (values == 0), values[active][fixed]
    if len(fixed) > 1 or blocked.any():  # one nonzero value only sets the scale
        A = FluxCone.from_system(system).A[:, active]
        equalities = [make_unit_columns(A.shape[1], fixed).T, sp.csc_array(-bounds[:, None])]
        support = context.find_kernel_support(sp.block_array([[A, None], equalities], format="csc"))
        if support is not None and support[-1]:
            blocked[active] = ~support[:-1]
    return blocked


def decide_bounds_feasibility(
    system: LinearSystem, blocked: Mask, context: AnalysisContext
) -> Feasibility:
    """Decide `system`, first without the `blocked` variables, which leave it no interior.

    An IIS is computed on the full system, since it may include their bounds.
    """
    kept = np.concatenate([np.ones(system.row_count, bool), ~blocked])
    if blocked.any() and kept[find_forced(system)].all():
        names = list(compress(system.names, kept))
        subsystem = LinearSystem(system.A[:, ~blocked], system.bounds[kept], names)
        if (answer := FeasibilityAnalysis(Model(subsystem), Query(), context).run()).feasible:
            return answer
    answer = FeasibilityAnalysis(Model(system), Query(), context).run()
    if answer.status != Status.SOLVED:
        context.mark_unproved(answer.message, answer.status)
    return answer
