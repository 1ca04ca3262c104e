"""From the separated rows to the infinite coefficients, the causes, and the regressors to drop.

A few passes over the design extract the separated columns and the null space of the others. Each
solve after that is on the separated columns, in the few coordinates that can be nonzero.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from epra.applications.separation.design import Design
from epra.applications.separation.diagnosis import causes, null_space
from epra.applications.separation.diagnosis.causes import Cause, CauseKind
from epra.applications.separation.diagnosis.directions import (
    CoefficientSpan,
    DirectionCone,
    find_signs,
)
from epra.applications.separation.diagnosis.multinomial import find_estimable_rows
from epra.applications.separation.diagnosis.null_space import (
    mask_nonempty_rows,
    multiply_denoised,
    select_columns,
)
from epra.applications.separation.diagnosis.parameters import PARAMETERS
from epra.arrays import Indices, Mask, Vector
from epra.monitor import StallError
from epra.result import Result
from epra.solver.context import Context
from epra.validation import as_matrix
from epra.verification.certificate import TOLERANCE, is_margin_sufficient, measure_dual


@dataclass(frozen=True)
class Diagnosis:
    signs: dict[int, int]  # of each row of A with no finite estimate: 1, -1, 0 or UNRESOLVED
    drop: Indices  # regressors
    causes: list[Cause]
    kept: Mask | None = None  # the estimable observations of a multinomial model


class Analyzer:
    """Analyzes a `result` with a nonempty N. Its methods may raise StallError or Termination."""

    def __init__(self, design: Design, result: Result, context: Context) -> None:
        self._design, self._result, self._context = design, result, context
        self._in_n, self._is_effect = result.s > 0, design.is_effect
        self._separated = select_columns(design.A, self._in_n)
        self._is_constrained = np.diff(self._separated.indptr) < np.diff(design.A.indptr)
        self._singles = causes.SingleTerms(
            design, self._in_n, self._separated, self._is_constrained
        )
        # The constant comes first, since the last term of a collinear set is dropped.
        terms = np.flatnonzero(~self._is_effect[: design.term_count])
        self._terms = terms[np.argsort(terms != design.constant, kind="stable")]
        self._named = design.get_rows(self._terms).T.ravel()
        self._is_regressor = design.mask_terms(terms[terms != design.constant])

    def find_ill_conditioned_variable(self) -> str | None:
        """Return the variable of a trend in `ill_conditioned` that a direction can move."""
        for term, variable in self._design.ill_conditioned.items():
            if self._span.basis[self._design.get_rows(np.array([term])).ravel()].count_nonzero():
                return variable
        return None

    def compute_diagnosis(self) -> Diagnosis:
        design, N, context = self._design, self._result.N, self._context
        groups = list(causes.find_group_causes(design, self._singles, N))
        kept = None
        if design.equation_count > 1:
            kept = find_estimable_rows(design, self._in_n, context)
        columns, drop = N[self._singles.is_remaining], self._find_collinear_regressors(kept)
        if not len(self._span.pivots):
            return Diagnosis({}, drop, groups + causes.list_effect_causes(columns), kept)
        # The reduced cone has rounding errors from the effects, and can stall if it is degenerate.
        size = design.A.nnz * self._span.basis.shape[1]
        prefers_full = bool(design.effects) and size <= PARAMETERS.max_full_cone_size
        analysis, stall_count = None, context.stall_count
        for is_reduced in (not prefers_full, prefers_full):
            with suppress(StallError):
                analysis = self._find_signs_and_causes(columns, is_reduced)
            if context.stall_count == stall_count:
                break
        if analysis is None:
            raise StallError
        return Diagnosis(analysis[0], drop, groups + analysis[1], kept)

    def sparsify_direction(self, diagnosis: Diagnosis | None) -> Result:
        """Return the result with a sparser y, if one passes the same certificate.

        The solver's y is an interior point: it mixes all separating directions, and with dependent
        effects it has terms that cancel.
        """
        design, result, terms = self._design, self._result, self._terms
        if diagnosis is not None:
            needed = [one.terms for one in diagnosis.causes if one.kind is CauseKind.REGRESSORS]
            terms = np.concatenate([terms[terms == design.constant], *needed])
        with self._limit_work():
            for y in self._generate_sparse_directions(design.mask_terms(terms)):
                y = self._singles.add_group_effects(y, y @ self._separated)
                is_sparser = np.count_nonzero(y) < np.count_nonzero(result.y)
                if not (is_sparser and (y @ self._separated > 0).all()):
                    continue
                A = design.A[np.flatnonzero(y)]
                error, margin = measure_dual(as_matrix(A), y[y != 0], self._in_n)
                if error <= TOLERANCE and is_margin_sufficient(margin, error):
                    certificate = replace(result.certificate, dual_error=error, dual_margin=margin)
                    s = np.where(self._in_n, y[y != 0] @ A, 0.0)
                    return replace(result, y=y, s=s, certificate=certificate)
        return result

    def _generate_sparse_directions(self, is_needed: Mask) -> Iterator[Vector]:
        """Yield candidates for y, which need not be valid in the groups that separate alone."""
        design, result, in_n = self._design, self._result, self._in_n
        yield self._singles.sum_named_directions()
        is_active = ~in_n
        is_active[result.N[self._singles.is_remaining]] = True
        sizes = np.abs(result.y) * null_space.compute_row_maxima(design.A) / result.s[in_n].min()
        thresholds = PARAMETERS.sparsify_thresholds if design.effects else ()
        for rows in (is_needed, *(is_needed | self._is_effect & (sizes >= t) for t in thresholds)):
            if np.diff(design.A.indptr)[rows].sum() > PARAMETERS.max_sparsify_entries:
                break
            A = design.A[rows]
            columns = is_active & (np.bincount(A.indices, minlength=len(in_n)) > 0)
            with suppress(StallError):
                if columns[is_active & in_n].all():
                    y, A = np.zeros(len(rows)), select_columns(A, columns)
                    y[rows] = null_space.solve_or_raise(self._context, A, design.free[columns]).y
                    yield y
        yield np.where(sizes > PARAMETERS.sparsify_noise, result.y, 0.0)

    def _find_signs_and_causes(
        self, columns: Indices, is_reduced: bool
    ) -> tuple[dict[int, int], list[Cause]]:
        cone, effect_causes = self._build_cone(columns, is_reduced), []
        if self._design.effects and len(columns):
            # Columns that the effects separate alone constrain no regressor.
            with self._limit_work():
                is_covered = cone.solve_restricted(np.zeros_like(self._is_effect), self._context)[0]
            if effect_causes := causes.list_effect_causes(columns[is_covered]):
                cone = self._build_cone(columns[~is_covered], is_reduced)
        with self._limit_work():
            signs = self._find_signs(cone)
        with self._limit_work():
            return signs, effect_causes + self._find_regressor_causes(cone)

    def _limit_work(self) -> AbstractContextManager[None]:
        work = PARAMETERS.min_work + PARAMETERS.work_per_nonzero * self._design.A.nnz
        return self._context.limit_work(work)

    @cached_property
    def _span(self) -> CoefficientSpan:
        return self._build_span(~self._in_n, self._is_constrained)

    def _build_span(self, columns: Mask, is_constrained: Mask) -> CoefficientSpan:
        """A large design gets a trial subset: the first groups of its finest effect."""
        design, trial = self._design, None
        size = len(design.sign) // PARAMETERS.trial_divisor
        if design.effects and size >= PARAMETERS.min_trial_size:
            rows = max(design.effects.values(), key=lambda effect: len(effect.first_rows)).rows
            start, trial = design.terms.indptr[rows.start], np.zeros(len(design.sign), bool)
            trial[design.terms.indices[start : start + size]] = True
            trial = np.repeat(trial, design.equation_count)
        return CoefficientSpan(design.A, columns, is_constrained, self._named, self._context, trial)

    def _find_collinear_regressors(self, kept: Mask | None) -> Indices:
        design, span = self._design, self._span
        if kept is not None:
            is_constrained = mask_nonempty_rows(select_columns(design.terms, kept))
            span = CoefficientSpan(design.terms, kept, is_constrained, self._terms, self._context)
        return np.sort(span.pivots[span.pivots < len(design.origins)])

    def _build_cone(self, columns: Indices, is_reduced: bool) -> DirectionCone:
        span, is_effect = self._span, self._is_effect
        if is_reduced or not len(columns):
            mask = np.isin(self._result.N, columns, assume_unique=True, kind="table")
            separated = select_columns(self._separated, mask)
            if cone := DirectionCone.build_reduced(span, separated, columns, is_effect):
                return cone
        return DirectionCone.build_full(span, self._design.A, ~self._in_n, columns, is_effect)

    @cached_property
    def _raw_map(self) -> sp.csr_array:
        """The map from a null vector y to the named coefficients before shifting and centering."""
        design = self._design
        block = sp.diags_array(1.0 * ~self._is_effect[: design.term_count], format="csr")
        if design.basis is not None:
            block = block @ design.basis
        if design.constant is not None:
            shifted = np.flatnonzero(design.origins)
            indices = np.full(len(shifted), design.constant), shifted
            block = block - sp.csr_array((design.origins[shifted], indices), shape=block.shape)
        raw_map = sp.block_diag([block] * design.equation_count, format="csr")
        # A raw coefficient can vanish on the null space although its centered summands do not.
        # The coordinates of the full cone do not show that, so its row is removed here.
        values = multiply_denoised(raw_map, self._span.basis, self._span.noise)
        is_variable = (abs(values) > abs(raw_map) @ self._span.errors).sum(axis=1) > 0
        return sp.csr_array(sp.diags_array(1.0 * is_variable) @ raw_map)

    def _find_signs(self, cone: DirectionCone) -> dict[int, int]:
        functions = multiply_denoised(self._raw_map, cone.values, self._span.noise)
        rows = np.flatnonzero(mask_nonempty_rows(functions))
        y = sp.csr_array(self._result.y[:, np.newaxis])
        values = multiply_denoised(self._raw_map[rows], y, TOLERANCE).toarray().ravel()
        signs = find_signs(cone, functions[rows], values, self._result.s, self._context)
        if (np.abs(signs) != 1).any():
            is_kept = self._mask_divergent()[rows] | (np.abs(signs) == 1)
            rows, signs = rows[is_kept], signs[is_kept]
        return dict(zip(rows.tolist(), signs.tolist(), strict=True))

    def _mask_divergent(self) -> Mask:
        """Mark the coefficients that separation moves, unlike those that are merely collinear.

        As in a fit, they are determined without the aliased regressors. A regressor that is
        collinear with a divergent one is then marked too.
        """
        A, basis = self._design.A, sp.csr_array(self._span.basis)
        aliases = self._build_span(np.ones(A.shape[1], bool), mask_nonempty_rows(A))
        noise = max(self._span.noise, aliases.noise)
        weights = sp.vstack([sp.eye_array(basis.shape[1]), -basis[aliases.pivots]])
        unaliased = multiply_denoised(sp.hstack([basis, aliases.basis]), weights, noise)
        is_divergent = mask_nonempty_rows(multiply_denoised(self._raw_map, unaliased, noise))
        dependencies = abs(multiply_denoised(self._raw_map, aliases.basis, noise))
        # Centering a trend also moves its lower-order terms, even those that the effects absorb.
        is_independent = np.ones(len(is_divergent))
        is_independent[aliases.pivots] = 0
        is_divergent[aliases.pivots[is_independent @ dependencies == 0]] = False
        has_divergent = (is_divergent & self._is_regressor) @ dependencies > 0
        return np.asarray(is_divergent | (dependencies @ (1.0 * has_divergent) > 0))

    def _find_regressor_causes(self, cone: DirectionCone) -> list[Cause]:
        design, weights = self._design, 1.0 * self._is_regressor
        if design.basis is not None:  # a cause is minimal among the raw regressors
            basis = sp.diags_array(weights) @ self._raw_map + sp.diags_array(1 - weights)
            cone = cone.change_basis(sp.csr_array(basis), self._span.noise)
        terms = np.unique(np.flatnonzero(mask_nonempty_rows(cone.values)) % design.term_count)
        is_pending = np.zeros_like(self._in_n)
        is_pending[cone.columns] = True
        singles = causes.find_single_causes(design, self._singles, self._in_n, is_pending, terms)
        for cause in singles:
            is_pending[cause.columns] = False
        if not is_pending.any():
            return singles
        search = causes.CombinationSearch(design, cone, self._result.s, self._context)
        return singles + search.cover_columns(is_pending[cone.columns], terms)
