"""Builds the cone of a regression: a row for each coefficient, a column for each observation."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from epra.applications.separation.model import Model
from epra.applications.separation.trends import TrendCenterer, subtract_median
from epra.applications.separation.variables import encode_cells, iterate_columns
from epra.arrays import Indices, Mask, Vector
from epra.errors import InputError
from epra.io.source import describe_memory_excess
from epra.settings import ExactMode
from epra.sparse import MAX_INDEX

BYTES_PER_ENTRY = 12


@dataclass(frozen=True)
class Effect:
    rows: slice  # the terms that are its levels
    first_rows: Indices  # the first row of the data in each level
    is_slope: bool

    def mask_levels(self, terms: Indices) -> Mask:
        return (self.rows.start <= terms) & (terms < self.rows.stop)


@dataclass(frozen=True)
class Design:
    """The terms are the regressors, any intercept that no effect spans, and each effect's levels.

    A has a row for each term and a column for each observation. A multinomial model has an
    equation, with these rows, for each category but the first, and a column for each observation
    and each of its `alternatives`: the categories that it did not choose.
    """

    A: sp.csr_array
    free: Mask
    sign: Vector  # the factor of each observation in `terms`
    choices: Indices  # the outcome's code in each observation
    terms: sp.csr_array  # A itself, unless the model is multinomial
    effects: dict[str, Effect]
    origins: Vector  # the value that was subtracted from each regressor
    constant: int | None  # the term that is always 1: the intercept, or such a regressor
    alternatives: Indices | None  # has a row for each observation
    basis: sp.csr_array | None  # maps the coefficients of centered trends to those of the raw ones
    # The variable of each term of a trend in which a subgroup has its own power, but not the lower
    # ones. Rounding error then determines how a direction divides among the raw coefficients.
    ill_conditioned: dict[int, str]

    @property
    def term_count(self) -> int:
        return int(self.terms.shape[0])

    @property
    def equation_count(self) -> int:
        return 1 if self.alternatives is None else int(self.alternatives.shape[1])

    @property
    def has_constant(self) -> bool:
        """Whether the intercept or a fixed effect spans the vector of ones."""
        return self.constant is not None or not all(one.is_slope for one in self.effects.values())

    @cached_property
    def is_centered(self) -> Mask:
        """Marks the terms that were combined with others to center a trend."""
        return self._mask_combinations(np.arange(self.term_count))

    @cached_property
    def is_composite(self) -> Mask:
        """Marks the terms that combine several regressors, not counting the constant."""
        regressors = np.arange(len(self.origins))
        return self._mask_combinations(regressors[regressors != self.constant])

    @property
    def is_effect(self) -> Mask:
        return self.mask_terms(np.r_[(slice(0), *(one.rows for one in self.effects.values()))])

    @property
    def is_slope(self) -> Mask:
        rows = (effect.rows for effect in self.effects.values() if effect.is_slope)
        return self.mask_terms(np.r_[(slice(0), *rows)])

    def get_rows(self, terms: Indices) -> Indices:
        """Return the rows of A for `terms`, as an array with a row for each equation."""
        return terms + self.term_count * np.arange(self.equation_count)[:, np.newaxis]

    def mask_terms(self, terms: Indices) -> Mask:
        """Mark the rows of A for `terms`."""
        mask = np.zeros(self.A.shape[0], bool)
        mask[self.get_rows(terms)] = True
        return mask

    def get_observations(self, columns: Indices) -> Indices:
        """Return the observations of the sorted `columns` of A."""
        return columns if self.equation_count == 1 else np.unique(columns // self.equation_count)

    def _mask_combinations(self, terms: Indices) -> Mask:
        indices = terms[:0] if self.basis is None else self.basis[terms].indices
        return np.bincount(indices, minlength=self.term_count) > 1


class _RowBuilder:
    """Writes CSR rows in place, times `sign`. Pages that are never written cost no memory."""

    def __init__(self, capacity: int, sign: Vector) -> None:
        _require_capacity(capacity)
        self._data, self._indices = np.empty(capacity), np.empty(capacity, np.int32)
        self._sign, self._size = sign, 0
        self._indptr: list[Indices] = [np.zeros(1, np.int32)]

    def append_rows(
        self, columns: Indices, values: np.ndarray | float, lengths: Indices | None = None
    ) -> None:
        """Append one row, or several of `lengths`."""
        entries = slice(self._size, self._size + len(columns))
        is_full = lengths is None and len(columns) == len(self._sign)
        self._indices[entries] = columns
        np.multiply(values, self._sign if is_full else self._sign[columns], out=self._data[entries])
        self._indptr.append(self._size + np.cumsum(len(columns) if lengths is None else lengths))
        self._size = entries.stop

    def build_matrix(self) -> sp.csr_array:
        indptr = np.concatenate(self._indptr).astype(np.int32)
        arrays = self._data[: self._size], self._indices[: self._size], indptr
        return sp.csr_array(arrays, shape=(len(indptr) - 1, len(self._sign)))


def build_design(model: Model, exact: ExactMode | None = None) -> Design:
    """With `exact`, stored values are shifted only where that mode has no rounding error."""
    used, size, categories = model.used_rows, len(model.used_rows), model.outcome.categories
    codes, observations = model.outcome.codes[used], np.arange(size, dtype=np.int32)
    sign = np.ones(size) if categories else np.where(codes < 0, -1.0, 1.0)
    capacity = sum(block.values.size for block in model.blocks) + size * (len(model.effects) + 1)
    builder, start, constant = _RowBuilder(capacity, sign), len(model.regressors), None
    # A fixed effect spans the intercept, which would only add a dense and dependent row.
    needs_constant = not model.has_fixed_effect
    for index, (columns, values) in enumerate(_iterate_regressors(model, observations)):
        if needs_constant and len(columns) == size and values[0] == 1 and (values == 1).all():
            constant, needs_constant = index, False
        builder.append_rows(columns, values)
    if model.has_intercept and needs_constant:
        constant, start = start, start + 1
        builder.append_rows(observations, 1.0)
    effects = {}
    for term, factors in model.effects.items():
        levels, slope = encode_cells(factors, used), model.slopes.get(term)
        members = sp.csr_array((np.ones(size, bool), (levels, observations)))
        entries = 1.0 if slope is None else slope.values[used[members.indices]]
        builder.append_rows(members.indices, entries, np.diff(members.indptr))
        first_rows = used[members.indices[members.indptr[:-1]]]
        effects[term] = Effect(slice(start, start + len(first_rows)), first_rows, slope is not None)
        start += len(first_rows)
    terms, origins = builder.build_matrix(), np.zeros(len(model.regressors))
    effect_rows = {term: effect.rows for term, effect in effects.items()}
    centerer = TrendCenterer(model, terms, sign, effect_rows, exact is not None)
    basis = centerer.center_trends()
    if constant is not None or model.has_fixed_effect:
        for index in np.flatnonzero(np.diff(terms.indptr)[: len(origins)] == size).tolist():
            if index != constant:
                values = terms.data[slice(*terms.indptr[index : index + 2])]
                shifted, origins[index] = subtract_median(values * sign, exact)
                np.multiply(shifted, sign, out=values)
    if origins.any() or model.slopes or basis is not None:
        terms.eliminate_zeros()
    A, free, alternatives = terms, codes == 0, None
    if categories:
        A, alternatives = build_multinomial_cone(terms, codes, len(categories))
        free = np.zeros(alternatives.size, bool)
    return Design(
        A,
        free,
        sign,
        codes,
        terms,
        effects,
        origins,
        constant,
        alternatives,
        basis,
        centerer.ill_conditioned,
    )


def _iterate_regressors(model: Model, observations: Indices) -> Iterator[tuple[Indices, Vector]]:
    """Yield the observations in which each regressor is nonzero, and its values there."""
    inverse = np.full(model.row_count, -1, np.int32)
    inverse[model.used_rows] = observations
    for block in model.blocks:
        for rows, values in iterate_columns(block.values):
            if rows is None:
                columns, has_excluded = observations, len(model.excluded_rows) > 0
                values = values[model.used_rows] if has_excluded else np.ascontiguousarray(values)
                mask = values != 0
            else:
                columns = inverse[rows]
                mask = (values != 0) & (columns >= 0)
            yield (columns, values) if mask.all() else (columns[mask], values[mask])


def build_multinomial_cone(
    terms: sp.csr_array, choices: Indices, category_count: int
) -> tuple[sp.csr_array, Indices]:
    """Return A, whose s is each choice's predictor less an alternative's; and the alternatives."""
    offsets = np.arange(category_count - 1)
    _require_capacity(2 * (terms.nnz + len(choices)) * len(offsets))
    alternatives, blocks = offsets + (offsets >= choices[:, np.newaxis]), []
    for category in range(1, category_count):
        signs = (choices[:, np.newaxis] == category) - 1.0 * (alternatives == category)
        columns = np.flatnonzero(signs)
        entries = signs.ravel()[columns], (columns // len(offsets), columns)
        blocks.append(terms @ sp.csr_array(entries, shape=(len(choices), signs.size)))
    A = sp.vstack(blocks, format="csr")
    A.sort_indices()
    return A, alternatives


def _require_capacity(entry_count: int) -> None:
    if entry_count > MAX_INDEX:
        raise InputError(f"the design has {entry_count:,} entries, and the limit is {MAX_INDEX:,}")
    if problem := describe_memory_excess(BYTES_PER_ENTRY * entry_count):
        raise InputError(f"the design {problem}")
