"""Validates the data extracted from a package's model, and builds a `Model` from it."""

import math
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from numbers import Rational
from typing import SupportsFloat

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from epra.arrays import Indices, Mask, Vector
from epra.errors import InputError
from epra.io.models.model import (
    INFINITE_BOUND,
    NO_BOUNDS,
    Model,
    Objective,
    build_relaxation,
    format_note,
)
from epra.io.source import quote_text
from epra.linear_system import BOUND_SIGNS, LOWER, UPPER, LinearSystem
from epra.validation import as_csr

NONLINEAR_OBJECTIVE = "the objective's nonlinear part"
EXTRA_OBJECTIVES = "objectives after the first"
NAME_WIDTH = 200  # of a name in an error message, which should include its subscripts
# Cancellation in doubles leaves a residue with few significant bits: 0.1 + 0.2 - 0.3 is 2^-54.
# Unit conversions have that form too, but none is below 2^-40, from bytes to tebibytes.
MAX_RESIDUE, RESIDUE_BITS = 2.0**-41, 8

BoundPair = tuple[SupportsFloat | None, SupportsFloat | None]  # None means no bound


class ModelBuilder:
    """Collects the parts of a model, and computes with its numbers in decimal."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.nonlinear_constraints: list[str] = []
        self.omitted_parts: list[str] = []
        self.omitted_from_objective: list[str] = []
        self.is_rounded = False
        self._canceled_rows: list[str] = []  # in which a rounding residue was set to 0
        self._row_names, self._row_bounds = list[str](), list[BoundPair]()
        self._indptr, self._columns, self._values = [0], list[int](), list[float]()

    def add_note(self, text: str, names: Sequence[str], indices: Indices | None = None) -> None:
        self.notes += format_note(text, names, indices)

    def add_row(
        self, name: str, columns: Iterable[int], values: Iterable[float], bounds: BoundPair
    ) -> None:
        self._row_names.append(name)
        self._row_bounds.append(bounds)
        self._columns += columns
        self._values += values
        self._indptr.append(len(self._columns))

    def assemble_rows(self, names: list[str], pairs: list[BoundPair]) -> LinearSystem:
        """Return the rows from `add_row`, over the variables with `names` and the bound `pairs`."""
        arrays = np.array(self._values, float), np.array(self._columns, int), self._indptr
        A = sp.csr_array(arrays, shape=(len(self._row_names), len(names)))
        bounds = [
            default if bound is None else self.to_double(bound, INFINITE_BOUND)
            for pair in self._row_bounds + pairs
            for bound, default in zip(pair, (-math.inf, math.inf), strict=True)
        ]
        return LinearSystem(A, np.array(bounds, float).reshape(-1, 2), self._row_names + names)

    def build_model(
        self,
        system: LinearSystem,
        objective: Objective | None,
        is_integer: ArrayLike,
        is_semicontinuous: ArrayLike = (),
        may_be_sums: Mask | bool = False,
        name: str = "",
    ) -> Model:
        """Validate `system`, whose matrix may have duplicates, and return the model.

        `may_be_sums` marks the entries that the package may have summed in double precision.
        """
        bounds, names = system.bounds, system.names
        A = self.sum_duplicates(self._drop_residues(system.A, may_be_sums, names), names)
        _require_valid_numbers(A, bounds, names)
        # Every solver that these packages call treats such a bound as infinite.
        is_huge = np.isfinite(bounds) & (bounds * BOUND_SIGNS <= -INFINITE_BOUND)
        np.copyto(bounds, NO_BOUNDS, where=is_huge)
        if self.omitted_from_objective:
            objective = replace(objective or Objective(np.zeros(A.shape[1])), is_partial=True)
        canceled, huge = list(dict.fromkeys(self._canceled_rows)), np.flatnonzero(is_huge.any(1))
        self.add_note("the apparent rounding error of terms that cancel counts as 0", canceled)
        self.add_note("a bound of size 1e20 or more counts as none", names, huge)
        model = Model(
            LinearSystem(as_csr(A, "the model's matrix"), bounds, names, tuple(self.notes)),
            objective,
            np.flatnonzero(is_integer),
            name=name,
            omitted_parts=tuple(dict.fromkeys(self.omitted_from_objective + self.omitted_parts)),
            nonlinear_constraints=tuple(self.nonlinear_constraints),
            is_rounded=self.is_rounded or bool(canceled),
        )
        return build_relaxation(model, np.flatnonzero(is_semicontinuous))

    def to_double(self, value: SupportsFloat, infinite: float = math.inf) -> float:
        """Return `value` as a double. Rounding is recorded if its magnitude is below `infinite`."""
        if isinstance(value, float):
            return float(value)
        rounded = _round_to_double(value)
        if not abs(rounded) < infinite or (isinstance(value, int) and abs(value) < 2**53):
            return rounded
        if isinstance(value, Rational):
            exact = Fraction(int(value.numerator), int(value.denominator))
            self.is_rounded |= not exact == rounded == _to_decimal_fraction(rounded)
        else:
            self.is_rounded |= bool(value != rounded)
        return rounded

    def sum_terms(self, terms: Sequence[float], name: str) -> float:
        """Return the decimal sum of `terms`, as in an LP file: 0.1 + 0.2 - 0.3 is 0.

        A sum within the rounding error of computed terms, such as 1/3, is also 0.
        """
        terms = [term for term in terms if term]
        if len(terms) < 2 or not all(map(math.isfinite, terms)):
            return float(sum(terms))
        exact = sum(map(_to_decimal_fraction, terms), Fraction())
        error_bound = sum(
            abs(term) * sys.float_info.epsilon for term in terms if is_computed_value(term)
        )
        if 0 < abs(exact) <= error_bound:
            self._canceled_rows.append(name)
            return 0.0
        return self._round_fraction(exact)

    def multiply(self, first: float, second: float) -> float:
        if 1 in (abs(first), abs(second)) or not math.isfinite(first * second):
            return first * second
        return self._round_fraction(_to_decimal_fraction(first) * _to_decimal_fraction(second))

    def divide(self, first: float, second: float) -> float:
        if not math.isfinite(first / second * second):
            return first / second
        return self._round_fraction(_to_decimal_fraction(first) / _to_decimal_fraction(second))

    def shift_bound(self, bound: float, constants: Sequence[float], name: str) -> float:
        """Return `bound` minus `constants`: x + 0.1 <= 0.3 gives x <= 0.2."""
        if abs(bound) >= INFINITE_BOUND:
            return bound
        return self.sum_terms([bound, *(-constant for constant in constants)], name)

    def sum_duplicates(self, A: sp.csr_array, names: Sequence[str]) -> sp.csr_array:
        """Return `A` with its duplicate entries summed in decimal."""
        if A.has_canonical_format:
            return A
        A = A.sorted_indices()
        rows = A.tocoo().row
        is_new = (np.diff(rows, prepend=-1) != 0) | (np.diff(A.indices, prepend=-1) != 0)
        starts = np.flatnonzero(np.r_[is_new, True])
        for group in np.flatnonzero(np.diff(starts) > 1).tolist():
            first, stop = starts[group : group + 2]
            terms = A.data[first:stop].tolist()
            A.data[first:stop] = 0
            A.data[first] = self.sum_terms(terms, names[int(rows[first])])
        A.sum_duplicates()
        return A

    def _drop_residues(
        self, A: sp.csr_array, may_be_sums: Mask | bool, names: Sequence[str]
    ) -> sp.csr_array:
        tiny = np.flatnonzero(may_be_sums & (A.data != 0) & (np.abs(A.data) <= MAX_RESIDUE))
        if len(residues := tiny[np.frexp(A.data[tiny])[0] * 2**RESIDUE_BITS % 1 == 0]):
            self._canceled_rows += [names[row] for row in A.tocoo().row[residues].tolist()]
            A = A.copy()
            A.data[residues] = 0
        return A

    def _round_fraction(self, exact: Fraction) -> float:
        rounded = _round_to_double(exact)
        self.is_rounded |= math.isinf(rounded) or _to_decimal_fraction(rounded) != exact
        return rounded


def make_component_error(kind: str, name: str, cause: str) -> InputError:
    return InputError(f"the {kind} {quote_text(name, NAME_WIDTH)} {cause}")


def sum_costs(columns: Indices, values: Vector, variable_count: int) -> Vector:
    """Return the costs of an objective's terms. Their rounding affects no row, and is ignored."""
    row = sp.csr_array((values, columns, [0, len(values)]), (1, variable_count), dtype=float)
    return ModelBuilder().sum_duplicates(row, [""]).toarray().ravel()


def is_computed_value(value: float) -> bool:
    """Return whether `value` has over 15 significant digits, and so was not typed."""
    return float(f"{value:.15g}") != value


@lru_cache(maxsize=4096)  # a model has few distinct numbers
def _to_decimal_fraction(value: float) -> Fraction:
    return Fraction(repr(float(value)))


def _round_to_double(value: SupportsFloat) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf  # type: ignore[operator]


def _require_valid_numbers(A: sp.csr_array, bounds: Vector, names: Sequence[str]) -> None:
    for entry in np.flatnonzero(~np.isfinite(A.data)):
        variable = quote_text(names[A.shape[0] + int(A.indices[entry])], NAME_WIDTH)
        cause = f"has the coefficient {A.data[entry]} for {variable}: each must be finite"
        raise make_component_error("constraint", names[int(A.tocoo().row[entry])], cause)
    for k in np.flatnonzero(~((bounds[:, LOWER] < np.inf) & (bounds[:, UPPER] > -np.inf))):
        cause = (
            f"must lie between {bounds[k, LOWER]} and {bounds[k, UPPER]}: a lower bound must be "
            "finite or -inf, and an upper bound finite or inf"
        )
        kind = "constraint" if k < A.shape[0] else "variable"
        raise make_component_error(kind, names[int(k)], cause)
