"""Explains a blocked reaction by an irreducible set of mass balances and bounds that block it.

Multipliers y of the balances give s = A'y, and s·v = 0 in every steady state. If each s_k is 0 or
has the sign that its bounds give v_k, every reaction with s_k != 0 is blocked. A minimal (y, s) is
the cause for one direction. A reversible reaction needs two, whose union is then filtered.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.applications.metabolic.blocked import (
    NeighborhoodSearch,
    SignPropagator,
    Trial,
    solve_trials,
)
from epra.applications.metabolic.cone import BACKWARD, FORWARD, SIGNS, FluxCone, make_unit_columns
from epra.applications.metabolic.context import AnalysisContext
from epra.arrays import Indices, Mask
from epra.solver.deletion_filter import generate_growing_sizes, run_deletion_filter

_REDUCIBLE_MESSAGE = "Stalled: some of the causes may be reducible."

Member = tuple[str, int]  # of a cause: ("row" or "bound", index)


@dataclass(frozen=True)
class CauseParameters:
    initial_nonzeros: int = 24  # of the first neighborhood that is searched
    max_unfiltered_size: int = 60  # the deletion filter takes a solve per member
    reuse_cost: float = 0.1  # of a member of the proof for the other direction


PARAMETERS = CauseParameters()


class Cause(NamedTuple):
    column: int
    rows: frozenset[int]  # the balances
    bounds: frozenset[int]  # the columns whose bounds it needs, perhaps its own among them
    is_irreducible: bool = True  # False if it may have redundant members

    def contains(self, other: "Cause") -> bool:
        return other.rows <= self.rows and other.bounds <= self.bounds

    @property
    def members(self) -> list[Member]:
        return [("row", i) for i in sorted(self.rows)] + [("bound", j) for j in sorted(self.bounds)]

    @property
    def size(self) -> int:
        return len(self.rows) + len(self.bounds)


def find_causes(
    cone: FluxCone,
    active: Mask,
    columns: list[int],
    context: AnalysisContext,
    is_requested: Callable[[int], bool] = lambda _: True,
) -> Iterator[Cause]:
    """Yield a cause for each blocked column while `is_requested(column)`, the nearest first."""
    pending = dict.fromkeys(columns)
    for j in columns:
        if is_requested(j) and (cause := _find_simple_cause(cone, j)):
            del pending[j]
            yield cause
    if not any(map(is_requested, pending)):
        return
    restricted = _restrict_to_usable_rows(cone, active, context)
    find_rows = NeighborhoodSearch(restricted).find_nearest_rows
    for max_nonzeros in generate_growing_sizes(PARAMETERS.initial_nonzeros, restricted.A.nnz):
        rows = {j: find_rows(j, max_nonzeros) for j in filter(is_requested, pending)}
        trials = [trial for j in rows for trial in _make_trials(restricted, j, rows[j])]
        is_blocked, _ = solve_trials(restricted, trials, context)
        unblocked = {trial.column for trial in compress(trials, ~is_blocked)}
        for j in rows:
            if j not in unblocked and is_requested(j):
                cause = _find_cause_in_rows(restricted, j, rows[j], context)
                if cause := cause or _make_unfiltered_cause(restricted, j, rows[j]):
                    del pending[j]
                    yield cause
    for j in filter(is_requested, pending):  # their proofs hold only within rounding
        if cause := _find_cause_in_rows(cone, j, np.arange(cone.A.shape[0]), context):
            yield cause
        else:
            context.mark_unproved("Stalled: no cause was found for some of the reactions.")


def _restrict_to_usable_rows(cone: FluxCone, active: Mask, context: AnalysisContext) -> FluxCone:
    """Return the cone with only the rows and bounds that a proof with s = 0 on `active` can use."""
    usable = context.find_kernel_support(cone.A[:, active], transposed=True)
    A = cone.A.copy()
    if usable is not None:
        A.data *= usable[A.indices]
        A.eliminate_zeros()
    return FluxCone(A, cone.allowed | active)


def find_dead_end(cone: FluxCone, row: int, column: int) -> Cause | None:
    """Return the cause if `row` alone blocks `column`, which must not be closed."""
    A = cone.csr
    span = slice(A.indptr[row], A.indptr[row + 1])
    columns, producing = A.indices[span], np.where(A.data[span] > 0, FORWARD, BACKWARD)
    roles = np.array([cone.allowed[producing, columns], cone.allowed[1 - producing, columns]])
    is_own = columns == column
    own, others = roles @ is_own, roles @ ~is_own  # may produce, may consume
    if (own & others[::-1]).any():
        return None
    bounds = columns if others.any() else columns[~is_own]
    return Cause(column, frozenset([row]), frozenset(bounds.tolist()))


def _find_simple_cause(cone: FluxCone, j: int) -> Cause | None:
    """Return a cause that is the bounds of column j or a single row, if there is one."""
    if not cone.allowed[:, j].any():
        return Cause(j, frozenset(), frozenset([j]))
    rows = cone.A.indices[cone.A.indptr[j] : cone.A.indptr[j + 1]].tolist()
    causes = filter(None, (find_dead_end(cone, i, j) for i in rows))
    return min(causes, key=lambda cause: cause.size, default=None)


def _make_trials(cone: FluxCone, j: int, rows: Indices) -> list[Trial]:
    return [Trial(direction, j, rows) for direction in np.flatnonzero(cone.allowed[:, j]).tolist()]


def _find_cause_in_rows(
    cone: FluxCone, j: int, rows: Indices, context: AnalysisContext
) -> Cause | None:
    proofs: list[Cause] = []
    for trial in _make_trials(cone, j, rows):
        if (proof := _find_directed_cause(cone, trial, proofs, context)) is None:
            return None
        if not cone.allowed[
            :, list(proof.bounds)
        ].any():  # then -y is a proof for the other direction
            return proof
        proofs.append(proof)
    if len(proofs) == 1:
        return proofs[0]._replace(bounds=proofs[0].bounds | {j})
    first, second = proofs
    union = Cause(j, first.rows | second.rows, first.bounds | second.bounds)
    return union if union in proofs else union._replace(is_irreducible=False)


def _find_directed_cause(
    cone: FluxCone, trial: Trial, previous_proofs: list[Cause], context: AnalysisContext
) -> Cause | None:
    """Return the support of a minimal (y, s) for `trial`, without the reaction's own bounds."""
    direction, j, rows, _ = trial
    submatrix = cone.csr[rows]
    columns = np.union1d(submatrix.indices, [j])
    allowed, is_own = cone.allowed[:, columns], columns == j
    bounded = np.flatnonzero(~allowed.all(axis=0) | is_own)
    signs = np.where(is_own, SIGNS[direction], np.where(allowed[FORWARD], 1.0, -1.0))
    slacks = make_unit_columns(len(columns), bounded) @ sp.diags_array(signs[bounded])
    A = sp.hstack([submatrix[:, columns].T, -slacks], format="csc")
    free = np.concatenate([np.ones(len(rows), bool), ~allowed[:, bounded].any(axis=0)])
    required = np.concatenate([np.zeros(len(rows), bool), is_own[bounded]])
    costs = np.ones(len(free))
    for proof in previous_proofs:
        is_known = np.isin(rows, list(proof.rows)), np.isin(columns[bounded], list(proof.bounds))
        costs[np.concatenate(is_known)] = PARAMETERS.reuse_cost
    point = context.find_minimal_support(A, free, required, costs)
    if point.vector is None:
        return None
    if not point.is_minimal:
        context.mark_unproved(_REDUCIBLE_MESSAGE)
    y, s = np.split(point.vector != 0, [len(rows)])
    return Cause(j, frozenset(rows[y].tolist()), frozenset(columns[bounded[s]].tolist()) - {j})


def _make_unfiltered_cause(cone: FluxCone, j: int, rows: Indices) -> Cause | None:
    """Return all `rows` as the cause, if they block j by terms too small for the support search."""
    columns = np.union1d(cone.csr[rows].indices, [j])
    bounds = columns[~cone.is_reversible[columns]]
    cause = Cause(j, frozenset(rows.tolist()), frozenset(bounds.tolist()), is_irreducible=False)
    return cause if cause.size <= PARAMETERS.max_unfiltered_size else None


def reduce_cause(cone: FluxCone, cause: Cause, context: AnalysisContext) -> Cause:
    """Return an irreducible subset of `cause`."""
    if cause.is_irreducible:
        return cause

    def remove_members(members: list[Member]) -> Cause:
        rows = {k for kind, k in members if kind == "row"}
        bounds = {k for kind, k in members if kind == "bound"}
        return Cause(cause.column, cause.rows - rows, cause.bounds - bounds)

    def test_removals(removals: list[list[Member]]) -> Mask:
        """Return whether the cause still blocks the column after each removal."""
        j, directions = cause.column, (FORWARD, BACKWARD)
        trials = [
            Trial(direction, j, np.array(sorted(rest.rows), int), rest.bounds)
            for rest in map(remove_members, removals)
            for direction in directions
        ]
        is_blocked, is_decided = solve_trials(cone, trials, context)
        is_blocked |= [j in (t.bounds or ()) and not cone.allowed[t.direction, j] for t in trials]
        if not is_decided.all():
            context.mark_unproved(_REDUCIBLE_MESSAGE)
        return is_blocked[::2] & is_blocked[1::2]

    def can_remove(members: list[Member]) -> bool:
        return len(members) == 1 or bool(test_removals([members])[0])

    members = cause.members  # one solve finds those that are redundant individually
    redundant = list(compress(members, test_removals([[member] for member in members])))
    return remove_members(run_deletion_filter(redundant[::-1], can_remove)[0])


def find_root_causes(
    cone: FluxCone, active: Mask, blocked: Mask, context: AnalysisContext
) -> dict[Cause, set[int]]:
    """Map each root cause to the `blocked` columns that it helps to block, largest set first."""
    reopened = FluxCone(cone.A, cone.allowed | ~cone.is_open)  # bounds of 0 are a cause too
    isolated, cumulative = SignPropagator(reopened), SignPropagator(reopened)
    effects: dict[Cause, set[int]] = {}
    unexplained = set(columns := np.flatnonzero(blocked).tolist())

    def record_effects(cause: Cause) -> None:
        """Propagate `cause` through single rows, both alone and with the earlier causes."""
        items = [(d, j) for j in {cause.column} | cause.bounds for d in (FORWARD, BACKWARD)]
        forbidden = isolated.forbid(items)
        effects[cause] = isolated.select_closed(forbidden)
        effects[cause] |= cumulative.select_closed(cumulative.forbid(items))
        isolated.restore(forbidden)
        unexplained.difference_update(effects[cause])

    for j in np.flatnonzero(blocked & ~cone.is_open).tolist():
        record_effects(Cause(j, frozenset(), frozenset([j])))
    for cause in _find_dead_ends(cone, blocked):
        record_effects(cause)
    for cause in find_causes(cone, active, columns, context, unexplained.__contains__):
        is_root = not any(other.size < cause.size and cause.contains(other) for other in effects)
        record_effects(reduce_cause(cone, cause, context) if is_root else cause)
    reported = set(columns)
    roots = {cause: blocks & reported for cause, blocks in _merge_causes(effects).items()}
    return dict(sorted(roots.items(), key=lambda item: -len(item[1])))


def _find_dead_ends(cone: FluxCone, blocked: Mask) -> list[Cause]:
    """Return all dead ends, also on a pathway that another one blocks, since each needs a fix."""
    A, is_open, causes = cone.csr, cone.is_open, dict[int, Cause]()
    for i in np.flatnonzero(abs(A) @ ~blocked == 0).tolist():
        columns = A.indices[A.indptr[i] : A.indptr[i + 1]]
        if not is_open[columns].all():
            continue  # it follows from the closed reaction
        for j in sorted(columns.tolist(), key=causes.__contains__)[:1]:
            if cause := find_dead_end(cone, i, j):
                causes.setdefault(j, cause)
    return list(causes.values())


def _merge_causes(blocks: dict[Cause, set[int]]) -> dict[Cause, set[int]]:
    """Return the inclusion-minimal causes, each with the columns of the causes that contain it."""
    roots: dict[Cause, set[int]] = {}
    by_first_member: dict[Member, list[Cause]] = defaultdict(list)
    for cause in sorted(blocks, key=lambda cause: cause.size):
        overlapping = (root for member in cause.members for root in by_first_member[member])
        contained = list(filter(cause.contains, overlapping))
        for root in contained:
            roots[root] |= blocks[cause]
        if not contained:
            roots[cause] = set(blocks[cause])
            by_first_member[cause.members[0]].append(cause)
    return roots
