"""The cone of separating directions, and the signs that linear functions take on it.

Every direction is 0 on the unseparated observations, so it lies in their null space. That space
seldom has more than a few relevant dimensions, and all subproblems are posed in those.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from epra.applications.separation.diagnosis import null_space
from epra.applications.separation.diagnosis.null_space import (
    NullSpace,
    mask_nonempty_rows,
    multiply_denoised,
    select_columns,
    solve_or_raise,
)
from epra.applications.separation.diagnosis.parameters import PARAMETERS
from epra.arrays import Indices, Mask, Vector, invert_positive
from epra.monitor import StallError
from epra.solver.context import Context
from epra.solver.deletion_filter import generate_growing_sizes, resolve_signs
from epra.verification.certificate import TOLERANCE

UNRESOLVED = 2  # a sign, besides 1, -1, and 0 for both


class CoefficientSpan:
    """The values of the `named` coefficients (all but the effects') with A'y = 0 on `columns`.

    `basis` has a row for each row of A, and a column for each of `pivots`: the last named rows
    whose values determine all others. `is_constrained` marks the rows with an entry in `columns`.
    The `trial` columns are tested first, since a few usually fix every constrained coefficient.
    """

    def __init__(
        self,
        A: sp.csr_array,
        columns: Mask,
        is_constrained: Mask,
        named: Indices,
        context: Context,
        trial: Mask | None = None,
    ) -> None:
        rows, free_rows = named[is_constrained[named]], named[~is_constrained[named]]
        self._arguments = A, columns, is_constrained, context
        self._named, self.is_constrained = named, is_constrained
        identity = sp.eye_array(A.shape[0], format="csc")
        self.pivots, self.basis, self.noise = free_rows, identity[:, free_rows], TOLERANCE
        self.errors = 0 * self.basis  # estimates the absolute error of each entry of `basis`
        if len(rows) and (trial is None or not _are_fixed(A, columns & trial, rows, context)):
            space = self._null_space
            form = space.compute_echelon_form(rows)
            self.noise, pivots = max(space.noise, TOLERANCE), rows[form.pivots]
            vectors = null_space.remove_noise(space.vectors @ form.transform, space.noise)
            left = identity[:, space.rows] @ sp.diags_array(space.scales)
            right = sp.diags_array(1 / space.scales[np.searchsorted(space.rows, pivots)])
            errors = PARAMETERS.sample_tolerance * abs(vectors).sum(axis=0) * (vectors != 0)
            self.pivots = np.concatenate([free_rows, pivots])
            self.basis = sp.hstack([self.basis, left @ vectors @ right], format="csc")
            self.errors = sp.hstack([self.errors, left @ errors @ right], format="csc")

    @cached_property
    def _null_space(self) -> NullSpace:
        return NullSpace(*self._arguments)

    def compute_effect_basis(self, separated: sp.csr_array) -> sp.csr_array | None:
        """Return rows that span y @ separated over the null vectors y of constrained effects alone.

        Return None if that basis is too large.
        """
        is_constrained = self.is_constrained
        if is_constrained.sum() == is_constrained[self._named].sum() or not separated.shape[1]:
            return sp.csr_array((0, separated.shape[1]))
        space, noise = self._null_space, self._null_space.noise
        scaled = sp.diags_array(space.scales) @ separated[space.rows]
        is_named = np.isin(space.rows, self._named)
        norms = abs(scaled[np.flatnonzero(~is_named)]).sum(axis=0)
        while True:
            complement = space.compute_echelon_form(space.rows[is_named]).complement
            if complement.shape[1] * len(norms) > PARAMETERS.max_direction_entries:
                return None
            images = scaled.T @ (space.vectors @ complement * ~is_named[:, np.newaxis])
            images *= invert_positive(norms)[:, np.newaxis]
            images[np.abs(images) <= noise] = 0.0
            if space.is_complete or null_space.are_dependent(images, noise):
                form = null_space.compute_echelon_form(images, noise)
                basis = null_space.remove_noise(images @ form.transform, noise).T.tocsr()
                basis = sp.diags_array(1 / norms[form.pivots]) @ basis @ sp.diags_array(norms)
                return _round_fractions(sp.csr_array(basis), noise)
            limits = PARAMETERS.max_iterative_directions, PARAMETERS.max_direct_directions
            if complement.shape[1] > limits[space.is_direct]:
                return None
            space.add_samples()


def _round_fractions(rows: sp.csr_array, noise: float) -> sp.csr_array:
    """Scale `rows` by the common denominator, and round the entries within `noise` of integers."""
    values, tolerance = PARAMETERS.denominator * rows.data, PARAMETERS.denominator * noise
    rows.data = np.where(np.abs(values - values.round()) <= tolerance, values.round(), values)
    rows.eliminate_zeros()
    return rows


def _are_fixed(A: sp.csr_array, columns: Mask, rows: Indices, context: Context) -> bool:
    """Return whether A'y = 0 on `columns` implies y[rows] = 0."""
    A = select_columns(A, columns)
    with suppress(StallError):
        if (is_constrained := mask_nonempty_rows(A))[rows].all():
            space = NullSpace(A, np.ones(A.shape[1], bool), is_constrained, context)
            return not len(space.compute_echelon_form(rows).pivots)
    return False


@dataclass(frozen=True, eq=False)
class DirectionCone:
    """The u with A'u >= 0, and A'u = 0 on `free`. The named coefficients are `values` @ u.

    The first coordinates of u are the coefficients of `pivots`, and the others are the effects'.
    The signed columns come first, and are the separated `columns` of the design's cone.
    """

    A: sp.csr_array
    free: Mask
    values: sp.csr_array  # has a row for each row of the design's cone
    pivots: Indices
    columns: Indices

    @classmethod
    def build_reduced(
        cls, span: CoefficientSpan, separated: sp.csr_array, columns: Indices, is_effect: Mask
    ) -> Self | None:
        """Return the cone in coordinates of the null space, or None if that is too large."""
        free, size = np.zeros(len(columns), bool), len(is_effect)
        if not span.is_constrained.any() and not is_effect.any():
            return cls(separated, free, sp.eye_array(size, format="csr"), np.arange(size), columns)
        if (effects := span.compute_effect_basis(separated)) is None:
            return None
        groups = np.flatnonzero(is_effect & ~span.is_constrained & mask_nonempty_rows(separated))
        named = multiply_denoised(span.basis.T, separated, span.noise)
        A = sp.vstack([named, effects, separated[groups]], format="csr")
        values = sp.csr_array(sp.diags_array(1.0 * ~is_effect) @ span.basis)
        values.resize((size, A.shape[0]))
        return cls(A, free, values, span.pivots, columns)

    @classmethod
    def build_full(
        cls, span: CoefficientSpan, A: sp.csr_array, in_b: Mask, columns: Indices, is_effect: Mask
    ) -> Self:
        """Return the cone that has each unseparated column, `in_b`, as an equation."""
        is_variable = ~is_effect & (abs(span.basis).sum(axis=1) > 0)
        rows = np.concatenate([np.flatnonzero(is_variable), np.flatnonzero(is_effect)])
        A = A[rows][:, np.concatenate([columns, np.flatnonzero(in_b)])]
        values = sp.diags_array(1.0 * is_variable, format="csc")[:, rows].tocsr()
        free = np.arange(A.shape[1]) >= len(columns)
        return cls(A, free, values, np.flatnonzero(is_variable), columns)

    def change_basis(self, basis: sp.csr_array, noise: float) -> Self:
        """Return the cone whose named coefficients are `basis` @ these. A changed pivot is -1."""
        is_changed = abs(basis - sp.eye_array(basis.shape[0])).sum(axis=1) > 0
        pivots = np.where(is_changed[self.pivots], -1, self.pivots)
        return replace(self, values=multiply_denoised(basis, self.values, noise), pivots=pivots)

    @cached_property
    def explicit_form(self) -> tuple[Self, Indices]:
        """The cone with a coordinate for every nonzero coefficient, and each one's row or -1."""
        is_dependent = mask_nonempty_rows(self.values)
        is_dependent[self.pivots[self.pivots >= 0]] = False
        dependents = np.flatnonzero(is_dependent)
        rows = np.concatenate([self.pivots, np.full(self.A.shape[0] - len(self.pivots), -1)])
        if not len(dependents):
            return self, rows
        blocks = [[self.A, self.values[dependents].T], [None, -sp.eye_array(len(dependents))]]
        free = np.concatenate([self.free, np.ones(len(dependents), bool)])
        cone = replace(self, A=sp.block_array(blocks, format="csr"), free=free)
        return cone, np.concatenate([rows, dependents])

    def solve_restricted(self, is_allowed: Mask, context: Context) -> tuple[Mask, Vector]:
        """Return a mask of the `columns` that the effects and the allowed rows separate, and y."""
        cone, rows = self.explicit_form
        coordinates = np.flatnonzero((rows < 0) | is_allowed[rows])
        A = cone.A[coordinates]
        is_nonempty = np.bincount(A.indices, minlength=len(cone.free)) > 0
        is_separated, y = np.zeros(len(cone.free), bool), np.zeros(len(is_allowed) + 1)
        if is_nonempty[~cone.free].any():
            result = solve_or_raise(context, select_columns(A, is_nonempty), cone.free[is_nonempty])
            is_separated[np.flatnonzero(is_nonempty)[result.N]] = True
            y[rows[coordinates]] = result.y
        return is_separated[: len(self.columns)], y[:-1]


class ColumnSample:
    """A subset of the columns of `cone`, which grows by those that a direction violates."""

    def __init__(self, cone: DirectionCone, margins: Vector) -> None:
        size = PARAMETERS.initial_columns + PARAMETERS.columns_per_row * cone.A.shape[0]
        self._cone, self._sizes = cone, generate_growing_sizes(size, len(cone.free))
        self.mask = cone.free.copy()
        self.add_columns(np.argsort(margins[cone.columns], kind="stable"))

    def add_columns(self, columns: Indices) -> None:
        """Add a prefix of `columns`, or all columns if the sample then has half of them."""
        self.mask[columns[: next(self._sizes, None)]] = True
        if 2 * np.count_nonzero(self.mask) >= len(self.mask):
            self.mask[:] = True
        self.A, self.free = select_columns(self._cone.A, self.mask), self._cone.free[self.mask]

    def add_violated_columns(self, u: Vector) -> bool:
        """Add columns that the direction `u` violates, and return whether there were any."""
        if self.mask.all():
            return False
        s = u @ self._cone.A
        violated = np.flatnonzero((s < 0) & ~self.mask)
        if len(violated):
            relative = s[violated] / (np.abs(u) @ abs(self._cone.A[:, violated]))
            violated = violated[np.argsort(relative)[: np.count_nonzero(relative < -TOLERANCE)]]
        if len(violated):
            self.add_columns(violated)
        return bool(len(violated))


def find_signs(
    cone: DirectionCone, functions: sp.csr_array, values: Vector, margins: Vector, context: Context
) -> Indices:
    """Return the sign on `cone` of each row of `functions`, none of which vanishes there.

    `values` are their values at an interior direction, whose s is `margins`. A function with one
    sign has it there too, so only the opposite sign is tested: it is possible if a further column
    that demands it is in N. Such columns are tested in groups, which grow while they succeed.
    """
    signs = np.sign(values).astype(np.intp)
    oriented = sp.csr_array(sp.diags_array(1.0 * signs) @ functions)
    oriented.sort_indices()
    signs[abs(functions) @ ~mask_nonempty_rows(cone.A) > 0] = 0
    pending = np.flatnonzero((signs != 0) & ~_mask_implied_by_bounds(cone, oriented))
    if not len(pending):
        return signs
    first_rows: dict[bytes, int] = {}  # positive multiples of a function have its sign
    representatives = [first_rows.setdefault(_hash_row(oriented, k), k) for k in pending.tolist()]
    order = np.array(list(first_rows.values()))
    if len(order) > 2:  # a function that is small for its coordinates likely changes sign
        ranges = invert_positive(np.sqrt(cone.A.power(2).sum(axis=1)))
        relative = np.abs(values[order]) * invert_positive(abs(oriented[order]) @ ranges)
        order = order[np.argsort(relative, kind="stable")]
    queries = _SignQueries(ColumnSample(cone, margins), -oriented, order, context)
    with suppress(StallError):
        resolve_signs(queries, max(int(PARAMETERS.initial_group_fraction * len(order)), 1))
    states = queries.states[representatives]
    signs[pending] = np.where(states == 1, signs[pending], states)
    return signs


def _mask_implied_by_bounds(cone: DirectionCone, functions: sp.csr_array) -> Mask:
    """Mark the `functions` that the singleton columns of `cone` keep nonnegative."""
    is_bound = (np.bincount(cone.A.indices, minlength=cone.A.shape[1]) == 1) & ~cone.free
    bounds = cone.A[:, np.flatnonzero(is_bound)].sign() @ np.ones(np.count_nonzero(is_bound))
    return np.asarray(functions.sign() @ np.sign(bounds) == np.diff(functions.indptr))


def _hash_row(functions: sp.csr_array, row: int) -> bytes:
    entries = slice(*functions.indptr[row : row + 2])
    values = functions.data[entries]
    return functions.indices[entries].tobytes() + (values / abs(values[0])).tobytes()


class _SignQueries:
    """A function's state becomes 0 if some direction makes it positive, and 1 if none does."""

    def __init__(
        self, sample: ColumnSample, functions: sp.csr_array, order: Indices, context: Context
    ) -> None:
        self._sample, self._functions = sample, functions
        self._order, self._context = order, context
        self.states = np.full(functions.shape[0], UNRESOLVED)

    def get_pending(self) -> Indices:
        return self._order[self.states[self._order] == UNRESOLVED]

    def test_group(self, group: Indices) -> Mask:
        sample, is_violated = self._sample, True
        while is_violated:
            A = sp.hstack([sample.A, self._functions[group].T], format="csr")
            result = solve_or_raise(self._context, A, np.pad(sample.free, (0, len(group))))
            is_positive = result.s[len(sample.free) :] > 0
            is_violated = bool(is_positive.any()) and sample.add_violated_columns(result.y)
        self.states[group[is_positive]] = 0
        if is_positive.all():  # the direction is interior, so its other signs are valid too
            pending = self.get_pending()
            self.states[pending[self._functions[pending] @ result.y > 0]] = 0
        return is_positive

    def mark_never_positive(self, index: int) -> None:
        self.states[index] = 1
