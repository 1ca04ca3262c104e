"""Irreducible infeasible subsystems (IIS), and sparse proofs of implicit equalities.

Both are extreme rays of the cone of multipliers. A column is a bound, or both bounds of an equation
as one free column. Each row cancels a variable, and the last sets the Farkas gap τ >= 0. A ray with
τ > 0 is an IIS (Gleeson and Ryan, 1990), and one with τ = 0 proves that its bounds are tight.

Bound propagation finds many conflicts without a solve. The solver's certificate uses every bound of
a bounded model, but the conflicting rows dominate it, so a large system is first cut down to those.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from epra.applications.linear.feasibility import decide_feasibility
from epra.applications.linear.homogenization import merge_multipliers, split_multipliers
from epra.applications.linear.large_bounds import DataScale
from epra.applications.linear.propagation import CONFLICT_PASSES, PropagationTrail, propagate_bounds
from epra.applications.linear.tolerances import Tolerance
from epra.applications.linear.verification import FeasibilityResult, verify_feasibility
from epra.arrays import Indices, Mask, Vector, dot
from epra.linear_system import BOUND_SIGNS, LOWER, UPPER, LinearSystem
from epra.monitor import StallError, Termination
from epra.solver.context import Context
from epra.solver.deletion_filter import generate_growing_sizes, run_deletion_filter
from epra.solver.minimal_support import find_minimal_point
from epra.verification.certificate import EPSILON, TINY


@dataclass(frozen=True)
class IISParameters:
    variable_bound_cost: float = 0.55  # a constraint costs 1, and takes longer to read
    truncation_fraction: float = 0.99  # of a propagated Farkas gap, given up for shorter chains
    max_exact_work: int = 2_000_000  # of the exact deletion filter: about 1,000 small solves
    first_row_count: int = 16  # of the first subsystem that is tried
    max_subsystem_fraction: float = 0.25  # of the nonzeros: more saves too little for the risk


PARAMETERS = IISParameters()


class SparseProof(NamedTuple):
    multipliers: Vector
    is_minimal: bool

    def embed(self, system: LinearSystem, indices: Indices) -> "SparseProof":
        """Map a proof for the constraints `indices` of `system` to all of `system`."""
        multipliers = np.zeros_like(system.bounds)
        multipliers[indices] = self.multipliers
        return SparseProof(multipliers, self.is_minimal)


def find_sparse_proof(
    system: LinearSystem,
    context: Context,
    start: Vector | None = None,
    tight: Mask | None = None,
    target: tuple[int, int] | None = None,
) -> SparseProof | None:
    """Find a sparse conflict or, among the `tight` bounds, a proof that `target` is tight.

    `start` holds the multipliers of any such proof. Returns None if no proof was found.
    """
    is_usable = (system.inequalities if tight is None else tight).copy()
    is_usable[system.equations, LOWER] = True
    indices, sides = np.nonzero(is_usable)
    signs, bounds = BOUND_SIGNS[sides], system.bounds[indices, sides]
    free = system.bounds[indices, LOWER] == system.bounds[indices, UPPER]
    costs = np.where(indices < system.row_count, 1.0, PARAMETERS.variable_bound_cost)
    terms = sp.hstack([system.constraints[indices], sp.csr_array(bounds[:, None])], format="csr")
    terms.data *= np.repeat(signs, np.diff(terms.indptr))
    x = None
    if start is not None:
        x = np.where(free, merge_multipliers(start[indices]), start[indices, sides])
    if target is None:
        gap_term = -sp.eye_array(1, terms.shape[1], k=system.variable_count, format="csr")
        terms = sp.vstack([terms, gap_term], format="csr")
        free, costs = np.append(free, False), np.append(costs, 0.0)
        required = costs == 0
        x = None if x is None else np.append(x, dot(x, signs * bounds))
    else:
        required = (indices == target[0]) & (sides == target[1])

    check_only = start is not None and has_underflow(start)  # no iteration resolves such a chain
    point = find_minimal_point(
        context, terms.T, free, required, costs, start=x, check_only=check_only
    )
    if point.vector is None:
        return None
    values, free = point.vector[: len(indices)], free[: len(indices)]
    multipliers = np.zeros_like(system.bounds)
    multipliers[indices, sides] = values
    multipliers[indices[free]] = split_multipliers(values[free])
    return SparseProof(multipliers / multipliers.max(), point.is_minimal)


def has_underflow(multipliers: Vector) -> bool:
    """Whether some `multipliers` are subnormal, as along a long, geometrically decaying chain."""
    return bool(((multipliers > 0) & (multipliers < TINY)).any())


class IISFinder:
    """Finds conflicts among the bounds of `system` that have not been dropped."""

    def __init__(self, system: LinearSystem, tolerance: Tolerance, context: Context) -> None:
        self._system, self._tolerance, self._context = system, tolerance, context
        self.max_support_certificate: Vector | None = None  # from the last solve
        self.remaining_point: Vector | None = None  # set if `find_iis` finds the system feasible

    def drop_bounds(self, is_dropped: Mask) -> None:
        self._system = self._system.drop_bounds(is_dropped)
        if self.max_support_certificate is not None:
            self.max_support_certificate = self.max_support_certificate * ~is_dropped
        vars(self).pop("_trail", None)

    def check_feasibility(self) -> FeasibilityResult:
        """Call `decide_feasibility`, unless propagation refutes a large system without a solve."""
        system, settings, conflict = self._system, self._context.settings, None
        if settings.presolve and not (system.is_small or settings.exact):
            with suppress(Termination):
                conflict = self.find_conflict_by_propagation()
        if (
            conflict is not None
            and (result := verify_feasibility(system, conflict)).feasible is False
        ):
            return result
        vars(self).pop("_trail", None)  # it is large, and cheap to recompute
        result = decide_feasibility(system, self._tolerance, self._context)
        self.max_support_certificate = result.multipliers if result.feasible is False else None
        return result

    def find_conflict_by_propagation(self, truncation_fraction: float = 0.0) -> Vector | None:
        """Return the multipliers of a propagated conflict that exceeds the tolerance, or None."""
        if (multipliers := self._trail.extract_conflict(truncation_fraction)) is None:
            return None
        multipliers = split_multipliers(merge_multipliers(multipliers))
        if not (np.isfinite(multipliers).all() and multipliers.any()):
            return None
        # The relaxed bounds do not account for rounded coefficients.
        return None if self._tolerance.covers_conflict(self._system, multipliers) else multipliers

    @cached_property
    def _trail(self) -> PropagationTrail:
        relaxed, monitor = self._tolerance.relax_system(self._system), self._context.monitor
        return propagate_bounds(relaxed, monitor, passes=CONFLICT_PASSES)

    def find_iis(self) -> SparseProof | None:
        certificate = self.max_support_certificate  # it covers the other conflicts too
        if certificate is not None and (proof := self._find_iis_in_heaviest_rows(certificate)):
            return proof
        result = self.check_feasibility()
        self.remaining_point = result.x
        return self.reduce_to_iis(result.multipliers) if result.feasible is False else None

    def reduce_to_iis(self, multipliers: Vector, hint: Vector | None = None) -> SparseProof:
        """Return the sparsest verified conflict that is found, at worst `multipliers` itself.

        `hint` is another certificate, with a small support.
        """
        system = self._system
        is_crossed = (system.bounds[:, LOWER] > system.bounds[:, UPPER]) & multipliers.all(axis=1)
        if is_crossed.any():
            index, multipliers = is_crossed.argmax(), np.zeros_like(multipliers)
            multipliers[index] = 1.0
            if index < system.row_count and not system.A[[index]].count_nonzero():
                # The row is 0, which violates one of the two bounds by itself.
                multipliers[index, UPPER if system.bounds[index, LOWER] > 0 else LOWER] = 0.0
            return SparseProof(multipliers, True)
        proofs: list[SparseProof] = []
        with suppress(Termination):
            for proof in filter(None, self._generate_candidates(multipliers, hint)):
                proofs.append(proof)
                if proof.is_minimal and not system.is_small:
                    break
        if proofs:
            return min(proofs, key=self._compute_sort_key)
        if self._context.settings.exact:
            return self._reduce_exactly(multipliers)
        if hint is not None and not self._tolerance.covers_conflict(system, hint):
            return SparseProof(hint, False)
        return SparseProof(multipliers, False)

    def _generate_candidates(
        self, multipliers: Vector, hint: Vector | None
    ) -> Iterator[SparseProof | None]:
        """Yield conflicts, the cheapest to compute first."""
        system = self._system
        conflict = self.find_conflict_by_propagation(PARAMETERS.truncation_fraction)
        if conflict is not None:
            yield (proof := self._reduce_on_support(conflict))
            if proof and has_underflow(conflict):
                return
        if hint is not None and not system.is_small:
            yield self._reduce_on_support(hint)
        yield self._find_iis_in_heaviest_rows(multipliers)
        moderate = system.drop_bounds(DataScale(system).find_large_bounds() & (multipliers == 0))
        proof = find_sparse_proof(moderate, self._context, multipliers)
        if proof and self._proves_infeasibility(system, proof.multipliers):
            yield proof

    def _compute_sort_key(self, proof: SparseProof) -> tuple[bool, float]:
        parts = np.split(proof.multipliers, [self._system.row_count])
        row_count, bound_count = map(np.count_nonzero, parts)
        return not proof.is_minimal, row_count + PARAMETERS.variable_bound_cost * bound_count

    def _reduce_on_support(self, multipliers: Vector) -> SparseProof | None:
        rows = np.flatnonzero(multipliers[: self._system.row_count].any(axis=1))
        subsystem, indices = self._system.extract_subsystem(rows)
        start = multipliers[indices]
        proof = find_sparse_proof(subsystem.drop_bounds(start == 0), self._context, start)
        if proof is None or not self._proves_infeasibility(subsystem, proof.multipliers):
            return None
        return proof.embed(self._system, indices)

    def _proves_infeasibility(self, system: LinearSystem, multipliers: Vector) -> bool:
        """Whether `multipliers` refute `system` by the same standard as the status itself."""
        conflict, tolerance = system.drop_bounds(multipliers == 0), self._tolerance
        if has_underflow(multipliers):
            # Propagated bounds stay in range where multipliers do not, and are rounded outwards.
            trail = propagate_bounds(tolerance.relax_system(conflict), self._context.monitor)
            return trail.crossed is not None
        if verify_feasibility(system, multipliers).feasible is None:
            return False
        if self._context.settings.exact:
            return decide_feasibility(conflict, tolerance, self._context).feasible is False
        return not tolerance.covers_conflict(system, multipliers)

    def _reduce_exactly(self, multipliers: Vector) -> SparseProof:
        """Run a deletion filter with exact solves, for multipliers that are lost in rounding."""
        system, is_kept = self._system, np.isfinite(self._system.bounds)

        def can_drop(bound_indices: list[int]) -> bool | None:
            nonlocal multipliers
            self._context.charge_work(system.A)
            is_dropped = ~is_kept
            is_dropped.flat[bound_indices] = True
            result = decide_feasibility(
                system.drop_bounds(is_dropped), self._tolerance, self._context
            )
            if result.feasible is False:
                is_kept[is_dropped], multipliers = False, result.multipliers
            return None if result.feasible is None else not result.feasible

        is_minimal, order = False, np.argsort(multipliers[is_kept], kind="stable")
        with suppress(Termination, StallError), self._context.limit_work(PARAMETERS.max_exact_work):
            _, is_minimal = run_deletion_filter(np.flatnonzero(is_kept)[order].tolist(), can_drop)
        min_multiplier = EPSILON * multipliers[multipliers > 0].min()
        return SparseProof(np.maximum(multipliers, min_multiplier) * is_kept, is_minimal)

    def _find_iis_in_heaviest_rows(self, multipliers: Vector) -> SparseProof | None:
        weights = compute_row_weights(self._system, multipliers)
        rows = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        for subsystem, indices in _generate_subsystems(self._system, rows, self._context):
            result = decide_feasibility(subsystem, self._tolerance, self._context)
            if result.feasible is False and not result.notes:  # a note marks a borderline conflict
                finder = IISFinder(subsystem, self._tolerance, self._context)
                return finder.reduce_to_iis(result.multipliers).embed(self._system, indices)
        return None


def compute_row_weights(system: LinearSystem, multipliers: Vector) -> Vector:
    """Return the magnitude of each row's terms in a certificate, which is scale invariant."""
    on_rows = multipliers[: system.row_count]
    bounds = np.where(on_rows > 0, np.abs(system.bounds[: system.row_count]), 0.0).max(axis=1)
    return on_rows.max(axis=1) * (abs(system.A) @ np.ones(system.A.shape[1]) + bounds)


def explain_implicit_equality(
    result: FeasibilityResult, index: int, context: Context
) -> SparseProof:
    """Return a sparse proof that a bound of constraint `index` is tight, from nearby rows first."""
    system, tight, side = result.system, result.tight, int(result.tight[index].argmax())
    is_usable = tight.any(axis=1)
    is_usable[system.equations] = True
    A = sp.diags_array(1.0 * is_usable[: system.row_count]) @ abs(system.A)
    graph = sp.block_array([[None, A], [A.T, None]], format="csr")
    order = breadth_first_order(graph, index, return_predecessors=False)
    for subsystem, indices in _generate_subsystems(
        system, order[order < system.row_count], context
    ):
        target = int(np.searchsorted(indices, index)), side
        if proof := find_sparse_proof(subsystem, context, None, tight[indices], target):
            return proof.embed(system, indices)
    proof = find_sparse_proof(system, context, result.multipliers, tight, (index, side))
    return proof or SparseProof(result.multipliers, False)


def _generate_subsystems(
    system: LinearSystem, rows: Indices, context: Context
) -> Iterator[tuple[LinearSystem, Indices]]:
    """Yield the subsystems of growing prefixes of `rows`, while they are far smaller than it."""
    lengths = np.diff(system.A.indptr)
    for count in generate_growing_sizes(PARAMETERS.first_row_count, len(rows)):
        is_too_large = (
            lengths[rows[:count]].sum() > PARAMETERS.max_subsystem_fraction * system.A.nnz
        )
        if system.is_small or is_too_large or not count or context.monitor.termination_status:
            return
        yield system.extract_subsystem(np.sort(rows[:count]))
