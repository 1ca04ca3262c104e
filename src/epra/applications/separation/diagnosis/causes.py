"""Minimal sets of terms that separate: groups, single regressors, and then combinations."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
import scipy.sparse as sp

from epra.applications.separation.design import Design
from epra.applications.separation.diagnosis import null_space
from epra.applications.separation.diagnosis.directions import ColumnSample, DirectionCone
from epra.applications.separation.diagnosis.parameters import PARAMETERS
from epra.arrays import Indices, Mask, Vector, invert_positive
from epra.monitor import StallError
from epra.solver.context import Context
from epra.solver.deletion_filter import run_deletion_filter
from epra.solver.minimal_support import find_minimal_multipliers


class CauseKind(Enum):
    GROUPS = auto()  # of one effect
    LATER_GROUPS = auto()  # which are separated once other groups are removed
    EFFECTS = auto()
    REGRESSORS = auto()


@dataclass(frozen=True, eq=False)
class Cause:
    kind: CauseKind
    terms: Indices  # the groups, or the regressors
    columns: Indices  # the columns of the design's cone that they separate
    needs_constant: bool = False  # whether the effects, or else the intercept, take part
    is_partial: bool = False  # whether it holds only without the rows that the effects separate
    is_minimal: bool = True
    new_columns: Indices | None = None  # those of `columns` that no earlier cause has


class SingleTerms:
    """The candidates for separating alone: coefficients with entries only in separated columns.

    `entries` has a row for each, over the separated columns. The reference category of a
    multinomial model has candidates too: the negated sum of the other categories' coefficients.
    """

    def __init__(
        self, design: Design, in_n: Mask, separated: sp.csr_array, is_constrained: Mask
    ) -> None:
        term_count, is_slope = design.term_count, design.is_slope  # a slope is never a candidate
        rows = np.flatnonzero(~is_constrained & ~is_slope & (np.diff(separated.indptr) > 0))
        self.terms = rows % max(term_count, 1)
        self._directions = sp.eye_array(len(is_constrained), format="csr")[rows]
        self.entries = separated if len(rows) == len(is_constrained) else separated[rows]
        if design.equation_count > 1:
            reference = -sp.hstack([sp.eye_array(term_count)] * design.equation_count, format="csr")
            image = reference @ design.A
            entries, lengths = null_space.select_columns(image, in_n), np.diff(image.indptr)
            is_candidate = (np.diff(entries.indptr) == lengths) & (lengths > 0)
            terms = np.flatnonzero(is_candidate & ~is_slope[:term_count])
            self.terms = np.concatenate([self.terms, terms])
            self._directions = sp.vstack([self._directions, reference[terms]], format="csr")
            self.entries = sp.vstack([self.entries, entries[terms]], format="csr")
        is_group = design.is_effect[self.terms]
        self.named = np.flatnonzero(~is_group)
        # Removing the rows of one layer of groups may leave other groups with constant outcomes.
        self.layers: list[tuple[Indices, Vector]] = []
        self.is_remaining = np.ones(separated.shape[1], bool)
        while len(self.layers) < PARAMETERS.max_layers and is_group.any():
            groups, signs = self.select_one_signed(np.flatnonzero(is_group), self.is_remaining)
            if not len(groups):
                break
            self.layers.append((groups, signs))
            self.is_remaining &= ~self.mask_support(groups)
            is_group[groups] = False

    def select_one_signed(self, candidates: Indices, columns: Mask) -> tuple[Indices, Vector]:
        """Return the `candidates` whose entries in `columns` have exactly one sign, and that."""
        if not len(candidates):
            return candidates, np.zeros(0)
        entries = self._get_entries(candidates)
        is_selected, starts = columns[entries.indices], entries.indptr[:-1]
        has_positive = np.logical_or.reduceat(is_selected & (entries.data > 0), starts)
        has_one = has_positive != np.logical_or.reduceat(is_selected & (entries.data < 0), starts)
        return candidates[has_one], np.where(has_positive, 1.0, -1.0)[has_one]

    def mask_support(self, candidates: Indices) -> Mask:
        mask = np.zeros(len(self.is_remaining), bool)
        mask[self._get_entries(candidates).indices] = True
        return mask

    def sum_named_directions(self) -> Vector:
        """Return the y that combines each named term that separates remaining columns alone."""
        candidates, signs = self.select_one_signed(self.named, self.is_remaining)
        maxima = null_space.compute_row_maxima(self._get_entries(candidates))
        return (signs * invert_positive(maxima)) @ self._directions[candidates]

    def add_group_effects(self, y: Vector, s: Vector) -> Vector:
        """Extend `y`, whose `s` is positive on the remaining columns, to all separated columns."""
        for groups, signs in reversed(self.layers):
            entries = self._get_entries(groups)
            minima = np.minimum.reduceat(s[entries.indices], entries.indptr[:-1])
            steps = signs * (np.ceil(-2 * np.minimum(minima, 0.0)) + (minima < 1))
            y, s = y + steps @ self._directions[groups], s + steps @ entries
        return y

    def _get_entries(self, candidates: Indices) -> sp.csr_array:
        return self.entries if len(candidates) == len(self.terms) else self.entries[candidates]


def find_group_causes(design: Design, singles: SingleTerms, N: Indices) -> Iterator[Cause]:
    if not singles.layers:
        return
    first, *later = (groups for groups, _ in singles.layers)
    for effect in design.effects.values():
        if len(groups := first[effect.mask_levels(singles.terms[first])]):
            columns = N[singles.mask_support(groups)]
            yield Cause(CauseKind.GROUPS, np.unique(singles.terms[groups]), columns)
    if later:
        terms = np.unique(singles.terms[np.concatenate(later)])
        columns = N[~singles.is_remaining & ~singles.mask_support(first)]
        yield Cause(CauseKind.LATER_GROUPS, terms, columns)


def list_effect_causes(columns: Indices) -> list[Cause]:
    return [Cause(CauseKind.EFFECTS, columns[:0], columns)] if len(columns) else []


def find_single_causes(
    design: Design, singles: SingleTerms, in_n: Mask, is_pending: Mask, terms: Indices
) -> list[Cause]:
    """Return the terms that separate pending columns alone, or, among `terms`, by a threshold."""
    N, causes = np.flatnonzero(in_n), dict[int, Cause]()
    one_signed = set(singles.select_one_signed(singles.named, np.ones(len(N), bool))[0].tolist())
    for index in singles.select_one_signed(singles.named, is_pending[N])[0].tolist():
        term, is_partial = int(singles.terms[index]), index not in one_signed
        if design.is_composite[term]:
            continue
        columns = N[singles.entries.indices[slice(*singles.entries.indptr[index : index + 2])]]
        columns = columns[is_pending[columns]] if is_partial else np.sort(columns)
        if term in causes:  # for another category
            columns = np.union1d(causes[term].columns, columns)
            is_partial |= causes[term].is_partial
        causes[term] = Cause(CauseKind.REGRESSORS, np.array([term]), columns, False, is_partial)
    if design.constant in causes:
        return [causes[design.constant]]
    if design.has_constant and design.equation_count == 1:
        # A nonzero threshold is the value of the term in every unseparated observation.
        is_dense = np.diff(design.A.indptr) >= max(np.count_nonzero(~in_n), 1)
        is_candidate = (is_dense & ~design.is_composite)[terms] & (terms != design.constant)
        for term in terms[is_candidate].tolist():
            cause = _find_threshold(design, term, in_n, is_pending)
            if cause and (term not in causes or len(cause.columns) > len(causes[term].columns)):
                causes[term] = cause
    return list(causes.values())


def _find_threshold(design: Design, term: int, in_n: Mask, is_pending: Mask) -> Cause | None:
    values = design.A[[term]].toarray().ravel() * design.sign
    if not in_n.all() and np.ptp(values[~in_n][:1000]):
        return None
    for is_partial in (False, True) if (in_n & ~is_pending).any() else (False,):
        is_active = is_pending | ~in_n if is_partial else np.ones_like(in_n)
        low, high = (is_active & (design.free | (design.sign == sign)) for sign in (-1, 1))
        for x in (values, -values):
            max_low, min_high = x[low].max(initial=-np.inf), x[high].min(initial=np.inf)
            is_outside = is_active & ((x < min_high) | (x > max_low))
            if max_low <= min_high and (is_outside & is_pending).any() and low.any() and high.any():
                columns = np.flatnonzero(is_outside)
                return Cause(CauseKind.REGRESSORS, np.array([term]), columns, True, is_partial)
    return None


@dataclass(frozen=True)
class CombinationSearch:
    """Finds minimal sets of regressors on `cone`. `s` is that of the design's solution."""

    design: Design
    cone: DirectionCone
    s: Vector
    context: Context

    def cover_columns(self, is_pending: Mask, terms: Indices) -> list[Cause]:
        """Return causes of the pending columns. At the work limit, the last has all `terms`."""
        causes, columns = list[Cause](), self.cone.columns
        regressors = terms[terms != self.design.constant]
        needs_constant = bool(self.design.effects) or len(regressors) < len(terms)
        fallback = Cause(CauseKind.REGRESSORS, regressors, columns, needs_constant)
        if len(regressors) == 1:
            return [fallback]
        sample = ColumnSample(self.cone.explicit_form[0], self.s)
        with suppress(StallError):
            while is_pending.any() and len(causes) <= PARAMETERS.max_combinations:
                require_all = len(causes) == PARAMETERS.max_combinations
                cause, is_covered = self._find_combination(sample, is_pending, require_all)
                # A cause inherits the new columns of those that it subsumes.
                subsumed = [old for old in causes if np.isin(old.columns, cause.columns).all()]
                inherited = [old.new_columns for old in subsumed if old.new_columns is not None]
                new_columns = np.concatenate([columns[is_pending & is_covered], *inherited])
                causes = [old for old in causes if old not in subsumed]
                causes.append(replace(cause, new_columns=new_columns))
                is_pending = is_pending & ~is_covered
        fallback = replace(fallback, columns=columns[is_pending], is_minimal=False)
        return [*causes, fallback] if is_pending.any() else causes

    def _find_combination(
        self, sample: ColumnSample, is_pending: Mask, require_all: bool
    ) -> tuple[Cause, Mask]:
        design, rows = self.design, self.cone.explicit_form[1]
        is_regressor = (rows >= 0) & (rows % design.term_count != design.constant)
        is_required = np.pad(is_pending, (0, len(sample.mask) - len(is_pending)))
        if not is_required[sample.mask].any():
            sample.add_columns(np.flatnonzero(is_required))
        while True:
            costs = 1.0 * is_regressor, np.zeros(len(sample.free))
            problem = sample.A, sample.free, is_required[sample.mask], *costs
            result = find_minimal_multipliers(self.context, *problem, require_all=require_all)
            self.context.monitor.check_limits()
            if result.vector is None:
                raise StallError
            terms = np.unique(rows[is_regressor & (result.vector != 0)] % design.term_count)
            is_covered, y = self._solve_with_terms(terms)
            if (is_covered & is_pending).any():
                break
            if not sample.add_violated_columns(result.vector):
                raise StallError
        # The search counts coefficients, of which a multinomial regressor has several.
        if not (result.is_minimal and design.equation_count == 1):

            def can_drop(dropped: list[int]) -> bool:
                is_separated = self._solve_with_terms(np.setdiff1d(terms, dropped))[0]
                return bool(is_separated[is_covered].all())

            terms = np.setdiff1d(terms, run_deletion_filter(terms.tolist(), can_drop)[0])
            y = self._solve_with_terms(terms)[1]
        columns = self.cone.columns[is_covered]
        needs_constant = self._needs_constant(terms, y, columns)
        return Cause(CauseKind.REGRESSORS, terms, columns, needs_constant), is_covered

    def _solve_with_terms(self, terms: Indices) -> tuple[Mask, Vector]:
        if self.design.constant is not None:
            terms = np.append(terms, self.design.constant)
        return self.cone.solve_restricted(self.design.mask_terms(terms), self.context)

    def _needs_constant(self, terms: Indices, y: Vector, columns: Indices) -> bool:
        """Return whether the restriction of `y` to `terms` fails to separate `columns`."""
        design = self.design
        if design.constant is None and not design.effects:
            return False
        if design.is_centered[terms].any():  # y refers to the raw trend, and A to the centered one
            return True
        rows = design.get_rows(terms).ravel()
        A = design.A[rows]
        s, noise = y[rows] @ A, PARAMETERS.cancellation_tolerance * (np.abs(y[rows]) @ abs(A))
        is_valid = (s >= -noise) & ((self.s > 0) | (s <= noise))
        return not (is_valid.all() and (s > noise)[columns].all())
