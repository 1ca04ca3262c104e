"""The search from any point of a cone to one of provably minimal support.

An interior-point method minimizes a weighted 1-norm, and purification takes its iterate to an
extreme ray. Reweighting by the inverse of that ray makes it sparser (Candès, Wakin and Boyd, 2008).
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from epra.arrays import Indices, Mask, Vector, dot, invert_positive, round_to_power_of_two
from epra.linalg.structure import find_dense_columns
from epra.methods.least_cost import LeastCostIterate, LeastCostSolver
from epra.monitor import StallError
from epra.native import Address, Bools, Doubles, Handle, Pointer, kernel
from epra.presolve.scaling import equilibrate
from epra.result import Status
from epra.solver.context import Context
from epra.solver.deletion_filter import generate_growing_sizes, run_deletion_filter
from epra.solver.minimal_support.cone import WeightedCone, compute_row_scales, refine_point
from epra.sparse import SparseMatrix
from epra.verification.certificate import (
    MIN_MARGIN_RATIO,
    TOLERANCE,
    compute_row_errors,
    is_margin_sufficient,
)
from epra.verification.enclosures import make_mask
from epra.verification.rank import Elimination, EliminationLimitError


@dataclass(frozen=True)
class SupportSearchParameters:
    max_small_nonzeros: int = 100_000  # up to which all columns enter the first minimization
    first_column_count: int = 16  # of those with the largest terms, in a larger cone
    jitter: float = 0.2  # of the weights: ties between rays are broken within a few digits of μ
    max_reweighting_count: int = 3  # more seldom make a ray sparser
    max_reweighted_support: int = 5000  # a longer ray is unreadable anyway, and costly to improve
    extra_candidate_factor: int = 4  # columns that stay candidates, per column in the support
    weight_offset: float = 0.02  # added to each |x| before it is inverted, relative to the median
    small_gap: float = 1e-3  # duality gap at which purification starts, in a small cone
    large_gap: float = 1e-2
    optimal_gap: float = 1e-8  # for `minimize_cost`
    final_gap: float = 1e-12  # below it, the iterates follow the rounding errors of the costs
    min_mu: float = 1e-50  # ends the iteration in a cone that has no point
    max_iterations: int = 100
    max_attempt_count: int = 4  # iterates of one minimization that are purified
    max_filter_work: int = 5_000_000  # of the deletion filter: a few thousand small solves
    max_rank_work: float = 2e10  # a dense matrix of order 4,000
    max_purification_work: float = 4e9
    min_pivot: float = 1e-13  # relative to its row's largest term
    min_singleton_pivot: float = 1e-4  # likewise, for a singleton column to be preferred
    dense_row_fraction: float = 0.01  # a dense column in this fraction of the rows is scaled down
    dense_column_scale: float = 2.0**-14
    max_residue: float = 1e-11  # relative to the terms of each row that the entry is in


PARAMETERS = SupportSearchParameters()


@kernel
def _create_crossover(
    A: Pointer, min_pivot: float, x: Doubles, costs: Doubles, normal: Doubles, is_free: Bools
) -> Address: ...


class SupportSearch:
    """An anytime search: once `best` is set, it is always a point of the cone."""

    def __init__(self, cone: WeightedCone, context: Context) -> None:
        self._cone, self._context = cone, context
        self._random = np.random.default_rng(0)
        self._candidates = np.ones(len(cone.free), bool)
        self.best: Vector | None = None
        self.is_minimal = False

    def minimize_support(self, start: Vector | None) -> Status:
        cone = self._cone
        if start is not None and cone.contains(start):
            self.best = start
        elif (status := self._solve_on(self._candidates)) != Status.SOLVED or self.best is None:
            return status
        else:  # the solver's point has maximal support
            self._candidates = cone.free | (self._x != 0)
        if cone.column_lengths[self._candidates].sum() > PARAMETERS.max_small_nonzeros:
            self._restrict_to_largest_terms()
        if not self._prove_minimal_by_rank(self._candidates):
            self._minimize_reweighted_l1()
            self._drop_redundant_columns()
        return Status.SOLVED

    def check_minimality(self, start: Vector) -> Status:
        self.best = start
        self._prove_minimal_by_rank(start != 0)
        return Status.SOLVED

    def minimize_cost(self) -> Status:
        cone, (columns, scales) = self._cone, self._equilibrate_candidates()
        self.best, _ = self._find_optimal_ray(columns, cone.costs, scales, PARAMETERS.optimal_gap)
        if self.best is not None:
            return Status.SOLVED
        if (status := self._solve_on(self._candidates)) != Status.SOLVED or self.best is None:
            return status
        self._accept_if_sparser(purify_to_vertex(cone, self._x, cone.costs, self._context))
        return Status.STALLED

    @property
    def _x(self) -> Vector:
        assert self.best is not None
        return self.best

    @property
    def _face(self) -> Mask:
        """The support of `best`, and the candidates that are not counted."""
        return (self._x != 0) | (self._candidates & ~self._cone.is_counted)

    def _accept_if_sparser(self, x: Vector | None) -> bool:
        costs = self._cone.costs
        if x is None or costs[x != 0].sum() >= costs[self._x != 0].sum():
            return False
        self.best = x
        return True

    def _solve_on(self, selected: Mask) -> Status:
        """Set `best` to the solver's point on the `selected` columns, if they have one."""
        cone, columns = self._cone, np.flatnonzero(selected)
        result = self._context.solve_subproblem(cone.extract_columns(columns), cone.free[columns])
        if cone.contains(x := cone.scatter(columns, result.x)):
            self.best = x
            return Status.SOLVED
        return Status.STALLED if x[cone.required].any() else result.status

    def _compute_term_sizes(self) -> Vector:
        """Return each column's largest term at `best`, with the rows equilibrated."""
        columns = np.flatnonzero(self._x)
        A, scales = equilibrate(self._cone.extract_columns(columns), self._context.monitor)
        sizes = A.T.max_abs_terms(np.ones(A.shape[0])) * np.abs(self._x[columns]) / scales.columns
        return self._cone.scatter(columns, sizes)

    def _restrict_to_largest_terms(self) -> None:
        """Restrict the candidates to those with the largest terms, if far fewer contain a point."""
        cone, previous = self._cone, self.best
        # A singleton column absorbs the residual of its row, however small its term is.
        is_kept = self._candidates & (~cone.is_counted | cone.required | (cone.column_lengths == 1))
        others = np.flatnonzero(self._candidates & ~is_kept)
        others = others[np.argsort(-self._compute_term_sizes()[others], kind="stable")]
        for count in generate_growing_sizes(PARAMETERS.first_column_count, len(others)):
            if count >= len(others) / 2:
                return
            selected = make_mask(others[:count], len(is_kept))
            self._solve_on(selected | cone.drop_isolated_singletons(selected, is_kept))
            if self.best is not previous:
                self._candidates &= self._face | (cone.free & selected)
                return

    def _equilibrate_candidates(self) -> tuple[Indices, Vector]:
        """Return the candidate columns, and the scale factors of all columns."""
        columns = np.flatnonzero(self._candidates)
        _, scales = equilibrate(self._cone.extract_columns(columns), self._context.monitor)
        return columns, self._cone.scatter(columns, scales.columns)

    def _draw_weights(self, sizes: Vector) -> Vector:
        """Return jittered 1-norm weights with which an entry of `sizes` has its column's cost."""
        jitter = self._random.uniform(1, 1 + PARAMETERS.jitter, len(sizes))
        return self._cone.costs * jitter * invert_positive(sizes)

    def _minimize_reweighted_l1(self) -> None:
        cone, (columns, scales) = self._cone, self._equilibrate_candidates()
        weights = self._draw_weights(scales)
        for _ in range(1 + PARAMETERS.max_reweighting_count):
            is_large = cone.column_lengths[columns].sum() > PARAMETERS.max_small_nonzeros
            gap = PARAMETERS.large_gap if is_large else PARAMETERS.small_gap
            x, scores = self._find_optimal_ray(columns, weights, scales, gap)
            if not self._accept_if_sparser(x):
                return
            is_used = (self._x != 0) & (cone.costs > 0)
            if not 0 < np.count_nonzero(is_used) <= PARAMETERS.max_reweighted_support:
                return
            sizes = np.abs(self._x) * invert_positive(scales)
            sizes += PARAMETERS.weight_offset * np.median(sizes[is_used])
            weights, selected = self._draw_weights(scales * sizes), self._face
            count = (1 + PARAMETERS.extra_candidate_factor) * np.count_nonzero(selected)
            order = np.argsort(-scores[columns], kind="stable")
            selected[columns[order[: PARAMETERS.first_column_count + count]]] = True
            columns = np.flatnonzero(selected)
            if self._prove_minimal_by_rank(selected):
                return

    def _find_optimal_ray(
        self, columns: Indices, weights: Vector, scales: Vector, gap: float
    ) -> tuple[Vector | None, Vector]:
        """Return an extreme ray within `gap` of the minimal weights·|x|, and each column's x/s."""
        cone, context = self._cone, self._context
        # A free column with a weight is split into its positive and negative parts.
        is_split = cone.free & (weights > 0)
        split = np.concatenate([columns, columns[is_split[columns]]])
        signs = np.where(np.arange(len(split)) < len(columns), 1.0, -1.0)
        A, free = cone.extract_columns(split), (cone.free & ~is_split)[split]
        A, costs, scales = A.scale(np.ones(A.shape[0]), signs), weights[split], scales[split]

        def merge_parts(values: Vector) -> Vector:
            return np.bincount(split, values, len(weights)).astype(float, copy=False)

        def generate_points(iterate: LeastCostIterate, is_due: bool) -> Iterator[Vector | None]:
            # The predictor's zeros save most of the purification, but one of them may be wrong.
            yield refine_point(cone, merge_parts(signs * iterate.predicted_x), context, False)
            if is_due:
                x = merge_parts(signs * iterate.x)
                if self.best is not None and (best_cost := dot(weights, np.abs(self.best))):
                    # A small multiple of a valid point dominates the errors of the least entries.
                    x += gap * dot(weights, np.abs(x)) / best_cost * self.best
                yield refine_point(cone, x, context)

        attempt_count, previous_count, required = 0, len(split), cone.required[split]
        for iterate in generate_min_cost_iterates(context, A, free, required, costs, scales):
            # An optimal cost of 0 has no relative gap, but a point of zero cost proves it.
            has_zero_cost = not (iterate.undecided_count or dot(costs, iterate.predicted_x))
            # While iterations halve the undecided columns, they cost less than purification.
            is_halving = 0 < iterate.undecided_count < previous_count / 2
            is_due = iterate.gap <= gap and not (
                is_halving and A.nnz > PARAMETERS.max_small_nonzeros
            )
            attempt_count, previous_count = attempt_count + is_due, iterate.undecided_count
            if iterate.gap > gap and not has_zero_cost:
                continue
            for x in generate_points(iterate, is_due):
                ray = None if x is None else purify_to_vertex(cone, x, weights, context)
                if ray is not None:
                    scores = iterate.x * invert_positive(iterate.s * scales**2)
                    return ray, merge_parts(np.where(free, np.inf, scores))
            if attempt_count == PARAMETERS.max_attempt_count:
                break
        return None, np.zeros(len(weights))

    def _prove_face_minimal(self) -> bool:
        """Apply the rank test to the face of `best`, after purification if it fails at first."""
        if self._prove_minimal_by_rank(self._face):
            return True
        weights = self._draw_weights(np.abs(self._x))
        ray = purify_to_vertex(self._cone, self._x, weights, self._context)
        return self._accept_if_sparser(ray) and self._prove_minimal_by_rank(self._face)

    def _prove_minimal_by_rank(self, selected: Mask) -> bool:
        """Set and return `is_minimal` if the `selected` columns contain only multiples of `best`.

        Entries in free columns that are not counted may differ.
        """
        cone, columns, max_work = self._cone, np.flatnonzero(selected), PARAMETERS.max_rank_work
        A, is_ignored = cone.extract_columns(columns), (cone.free & ~cone.is_counted)[columns]
        if self.is_minimal or np.count_nonzero(~is_ignored) > A.shape[0] + 1:
            return self.is_minimal
        try:
            elimination = self._context.make_exact_rank(A, max_work)
            ray_count = elimination.nullity
            if ray_count and is_ignored.any():
                ignored = cone.extract_columns(columns[is_ignored])
                ray_count -= self._context.make_exact_rank(ignored, max_work).nullity
        except EliminationLimitError:
            return False
        if ray_count == 1:
            is_kept = make_mask(columns[elimination.kernel_support | is_ignored], len(selected))
            if not is_kept[cone.required].any():  # `best` is inexact, and the exact ray is trivial
                return False
            if self._x[~is_kept].any():
                x = refine_point(cone, self._x * is_kept, self._context)
                if x is None or not cone.contains(x):
                    return False
                self.best = x
        # With no exact ray, `best` holds within rounding, and no subset of it holds exactly.
        self.is_minimal = ray_count <= 1
        return self.is_minimal

    def _drop_redundant_columns(self) -> None:
        """Run the deletion filter until a rank, or a solve for each column, proves minimality."""
        cone = self._cone
        if self._prove_face_minimal():
            return
        columns = np.flatnonzero((self._x != 0) & (cone.costs > 0) & ~cone.is_sole_required)
        order = np.argsort(self._compute_term_sizes()[columns] / cone.costs[columns], kind="stable")
        with self._context.limit_work(PARAMETERS.max_filter_work):
            _, is_proved = run_deletion_filter(columns[order].tolist(), self._try_drop_columns)
        self.is_minimal |= is_proved

    def _try_drop_columns(self, columns: list[int]) -> bool | None:
        previous, remaining = self._x, self._face
        if self.is_minimal or not previous[columns].any():
            return not previous[columns].any()
        remaining[columns] = False
        status = self._solve_on(remaining)
        if self.best is previous:
            return False if status == Status.SOLVED else None
        self._prove_face_minimal()
        return True


def generate_min_cost_iterates(
    context: Context, A: SparseMatrix, free: Mask, required: Mask, costs: Vector, start: Vector
) -> Iterator[LeastCostIterate]:
    """Yield iterates for min costs·x with A x = 0, x >= 0 off `free`, and sum 1 on `required`.

    `costs` may have either sign. `start` is positive, and sets the column scales.
    """
    scales = round_to_power_of_two(start)
    row_scales = compute_row_scales(A, scales)
    A, costs, normal = A.scale(row_scales, scales), costs * scales, required * scales
    cost_scale, normal_scale = float(np.abs(costs).mean()) or 1.0, normal.sum()
    context.charge_work(A)
    projectors = context.make_direct_projector_factory(A)
    method = LeastCostSolver(A, free, costs / cost_scale, normal / normal_scale, projectors)
    with suppress(StallError):
        for _ in range(PARAMETERS.max_iterations):
            iterate = method.iterate()
            context.monitor.end_iteration(iterate.undecided_count, method.mu)
            context.monitor.check_limits()
            if iterate.gap < math.inf:
                yield iterate._replace(
                    x=iterate.x * scales / normal_scale,
                    y=iterate.y * row_scales * cost_scale,
                    s=iterate.s / scales * cost_scale,
                    predicted_x=iterate.predicted_x * scales / normal_scale,
                    predicted_s=iterate.predicted_s / scales * cost_scale,
                )
            if iterate.gap <= PARAMETERS.final_gap or not method.mu > PARAMETERS.min_mu:
                return


def estimate_column_scales(A: SparseMatrix, x: Vector, context: Context) -> Vector:
    """Return |x|, with zeros replaced by equilibration factors at the level of the others."""
    sizes, is_known = np.abs(x), x != 0
    if is_known.all():
        return sizes
    scales = equilibrate(A, context.monitor)[1].columns
    level = np.exp(np.log(sizes[is_known] / scales[is_known]).mean()) if is_known.any() else 1.0
    return np.where(is_known, sizes, level * scales)


def purify_to_vertex(
    cone: WeightedCone, x: Vector, weights: Vector, context: Context
) -> Vector | None:
    """Return a numerically extreme ray within the support of `x`, by elimination, or None.

    Its weights·|x|, relative to its sum on the required columns, is no greater than that of `x`.
    """
    remaining_work, previous_size = PARAMETERS.max_purification_work, len(x) + 1
    while len(support := np.flatnonzero(x)) < previous_size:
        context.monitor.check_limits()
        A, required = cone.extract_columns(support), cone.required[support]
        scales = _compute_pivot_scales(A, x[support], required)
        A, v = A.scale(compute_row_scales(A, scales), scales), x[support] / scales
        is_ignored = (cone.free & ~cone.is_counted)[support]
        terms = weights[support] * np.abs(scales), required * scales, is_ignored
        handle = Handle(_create_crossover(A.by_row, PARAMETERS.min_pivot, v, *terms), v, terms)
        try:
            remaining_work -= Elimination(handle, context.monitor, remaining_work).work
        except EliminationLimitError:
            return None
        v[_find_rounding_residue(A, v) & ~required] = 0.0
        x, previous_size = cone.scatter(support, v * scales), len(support)
    # Refinement takes a point that holds only within the tolerance to 0.
    rays = refine_point(cone, x, context), x
    return next((ray for ray in rays if ray is not None and cone.contains(ray)), None)


def _find_rounding_residue(A: SparseMatrix, v: Vector) -> Mask:
    """Return the entries of `v` that are left over from steps that should have zeroed several.

    Small entries may be valid, so none counts as residue unless one is comparable to the error.
    """
    sizes = A.T.max_abs_terms(invert_positive(A.abs_matvec(v))) * np.abs(v)
    error = compute_row_errors(A, v).max(initial=0.0)
    threshold = max(PARAMETERS.max_residue, MIN_MARGIN_RATIO * min(error, TOLERANCE))
    is_small = (sizes > 0) & (sizes < threshold)
    return is_small & (not is_margin_sufficient(sizes[is_small].min(initial=1.0), error))


def _compute_pivot_scales(A: SparseMatrix, x: Vector, required: Mask) -> Vector:
    """Return column scales near `x`, so that large terms become pivots.

    A singleton pivots without fill, so it is scaled up, unless its term is so small that it is
    likely to vanish. A dense pivot column would fill every step, so it is scaled down.
    """
    scales, lengths = np.sign(x) * round_to_power_of_two(x), np.diff(A.by_column.indptr)
    is_dense = find_dense_columns(A) & (lengths > PARAMETERS.dense_row_fraction * A.shape[0])
    scales[is_dense] *= PARAMETERS.dense_column_scale
    singletons = np.flatnonzero(lengths == 1)
    entries = A.by_column.indptr[singletons]
    terms = np.abs(A.by_column.data[entries] * scales[singletons])
    ratios = terms / A.max_abs_terms(scales)[A.by_column.indices[entries]]
    is_preferred = (ratios >= PARAMETERS.min_singleton_pivot) | required[singletons]
    scales[singletons[is_preferred]] *= round_to_power_of_two(1 / ratios[is_preferred])
    return scales
