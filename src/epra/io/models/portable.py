"""Reformulates a model in the subset of a format that all solvers read identically.

Each reformulation adds a note for the user.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices, Vector
from epra.io.models.model import NO_BOUNDS, Model, Objective, format_note
from epra.io.source import quote_text
from epra.linear_system import LOWER, UPPER

MAX_NAME_BYTES = 100  # CBC's limit. The other solvers' is 255
SUFFIX_BYTES = 15  # reserved in a truncated name for a suffix and a counter
SMALL_COEFFICIENT, LARGE_COEFFICIENT = 1e-9, 1e15  # HiGHS reads the magnitudes between these


@dataclass(frozen=True)
class Dialect:
    """The rules of a file format."""

    sanitize_name: Callable[[str], str]  # the identity on legal names
    supports_range: Callable[[Vector, Vector], np.ndarray]  # from the lower and upper bounds
    comment_prefix: str
    supports_maximize: bool
    requires_row: bool


class PortableModel:
    """A model of rows, bounds and integers with legal, distinct names. Additions come last."""

    def __init__(self, model: Model, dialect: Dialect) -> None:
        system = model.system
        names = list(system.names)
        objective = model.objective or Objective(np.zeros(system.variable_count))
        self.name, self._dialect = model.name, dialect
        self.notes: list[str] = []
        self.renamed: list[tuple[str, str]] = []
        self.A, self.costs, self.maximize = system.A, objective.costs, objective.maximize
        self.row_bounds = system.bounds[: system.row_count]
        self.variable_bounds = system.bounds[system.row_count :].copy()
        self.is_integer = np.isin(np.arange(system.variable_count), model.integers)
        self.row_names = self._sanitize_names(names[: system.row_count])
        self.variable_names = self._sanitize_names(names[system.row_count :])
        self._drop_free_rows()
        self._split_ranges()
        self._reformulate_semicontinuous(model.semicontinuous)
        self._move_bounds_to_rows()
        self._add_constant_variable(objective.constant)
        if self.maximize and not dialect.supports_maximize:
            self.costs, self.maximize = -self.costs, False
            self.notes.append("the objective is negated, as GLPK and CBC minimize any MPS model")
        if dialect.requires_row and not self.row_names:
            self._add_rows(["always"], sp.csr_array((1, len(self.variable_names))), LOWER, 0.0)
            self.notes.append("a row 0 >= 0 is added, as GLPK needs one")
        self._note_extreme_coefficients()
        name = self._sanitize_name(objective.name or "obj")
        self.objective_name = reserve_name(name, set(self.row_names))
        old_names = [old for old, _ in self.renamed]
        self.notes += format_note("names are changed, as listed at the top of the file", old_names)

    def _sanitize_name(self, name: str) -> str:
        name = self._dialect.sanitize_name(replace_unprintable(name).replace(" ", "_") or "_")
        return name if len(name.encode()) <= MAX_NAME_BYTES else _truncate_name(name)

    def _sanitize_names(self, names: list[str]) -> list[str]:
        """Return legal and distinct names. The first occurrence of a legal name is unchanged."""
        sanitized = list(map(self._sanitize_name, names))
        unassigned = {old for old, new in zip(names, sanitized, strict=True) if old == new}
        reserved, counters = set(unassigned), dict[str, int]()
        for k, name in enumerate(names):
            if name in unassigned:
                unassigned.remove(name)
            else:
                sanitized[k] = reserve_name(_truncate_name(sanitized[k]), reserved, counters)
                self.renamed.append((name, sanitized[k]))
        return sanitized

    def _drop_free_rows(self) -> None:
        """Drop rows without bounds: LP cannot express them, and GLPK mishandles a bound of 1e30."""
        if len(free := np.flatnonzero(np.isinf(self.row_bounds).all(axis=1))):
            self.notes += format_note("a row with no bound is omitted", self.row_names, free)
            self._select_rows(np.delete(np.arange(len(self.row_names)), free))

    def _split_ranges(self) -> None:
        lower, upper = self.row_bounds.T
        is_range = np.isfinite(lower) & np.isfinite(upper) & (lower != upper)
        split = is_range & ~self._dialect.supports_range(lower, upper)
        if not split.any():
            return
        text = "a row with two bounds is written as two, NAME_lower and NAME_upper"
        self.notes += format_note(text, self.row_names, np.flatnonzero(split))
        origins = np.repeat(np.arange(len(split)), 1 + split)
        lower_rows = np.flatnonzero(np.diff(origins) == 0)
        reserved = set(self.row_names)
        self._select_rows(origins)
        self.row_bounds[lower_rows, UPPER], self.row_bounds[lower_rows + 1, LOWER] = np.inf, -np.inf
        for row in lower_rows.tolist():
            stem = _truncate_name(self.row_names[row])
            self.row_names[row] = reserve_name(f"{stem}_lower", reserved)
            self.row_names[row + 1] = reserve_name(f"{stem}_upper", reserved)

    def _reformulate_semicontinuous(self, semicontinuous: dict[int, tuple[float, float]]) -> None:
        """Replace "x = 0 or l <= x <= u" by l k <= x <= u k with a binary k.

        GLPK has no semi-continuous variables, and other solvers disagree on their syntax. If u is
        infinite, k is any integer and u is 2 l: the intervals [l k, 2 l k] cover all x >= l.
        """
        gaps = {
            j: (lo, hi) for j, (lo, hi) in semicontinuous.items() if 0 < lo <= hi or lo <= hi < 0
        }
        if not gaps:
            return
        columns, ranges = np.array(list(gaps)), np.array(list(gaps.values()))
        text = "a semi-continuous variable is written with an integer NAME_on and two rows"
        self.notes += format_note(text, self.variable_names, columns)
        bounds = np.where(np.isinf(ranges).any(axis=1)[:, None], [0, np.inf], [0, 1.0])
        ranges = np.where(np.isinf(ranges), 2 * ranges[:, ::-1], ranges)
        self._add_variables(self._derive_names(columns, "on"), bounds, is_integer=True)
        identity = sp.eye_array(len(self.variable_names), format="csr")
        for sense, suffix in ((LOWER, "least"), (UPPER, "most")):
            A = identity[columns] - sp.diags_array(ranges[:, sense]) @ identity[-len(columns) :]
            self._add_rows(self._derive_names(columns, suffix), A, sense, 0.0)

    def _move_bounds_to_rows(self) -> None:
        """Write as rows the bounds that CBC (crossed) or GLPK (fractional, on integers) rejects."""
        bounds, original = self.variable_bounds, self.variable_bounds.copy()
        bounds[self.is_integer, LOWER] = np.floor(bounds[self.is_integer, LOWER])
        bounds[self.is_integer, UPPER] = np.ceil(bounds[self.is_integer, UPPER])
        bounds[bounds[:, LOWER] > bounds[:, UPPER], UPPER] = np.inf
        is_moved = bounds != original
        text = "an integer's fractional bound, or one that crosses the other, is written as a row"
        self.notes += format_note(text, self.variable_names, np.flatnonzero(is_moved.any(axis=1)))
        for sense, suffix in ((LOWER, "lower"), (UPPER, "upper")):
            if len(columns := np.flatnonzero(is_moved[:, sense])):
                A = sp.eye_array(len(bounds), format="csr")[columns]
                self._add_rows(
                    self._derive_names(columns, suffix), A, sense, original[columns, sense]
                )

    def _add_constant_variable(self, constant: float) -> None:
        """Express `constant` as the cost of a variable fixed at 1.

        Solvers drop, reject or misread an LP constant, and GLPK negates one in MPS. A model
        without variables gets this one too, since a row or an objective needs a term.
        """
        if constant or not self.variable_names:
            self._add_variables(["constant"], np.ones((1, 2)), is_integer=False)
            self.costs[-1] = constant
            name = quote_text(self.variable_names[-1])
            self.notes.append(f"the objective's constant is the cost of {name}, fixed at 1")

    def _note_extreme_coefficients(self) -> None:
        magnitudes = np.abs(self.A.data)
        is_extreme = (magnitudes != 0) & (
            (magnitudes <= SMALL_COEFFICIENT) | (magnitudes >= LARGE_COEFFICIENT)
        )
        rows = np.unique(np.searchsorted(self.A.indptr, np.flatnonzero(is_extreme), "right") - 1)
        text = "a solver may drop a coefficient of 1e-9 or less, or reject one of 1e15 or more"
        self.notes += format_note(text, self.row_names, rows)

    def _derive_names(self, columns: Indices, suffix: str) -> list[str]:
        return [f"{_truncate_name(self.variable_names[j])}_{suffix}" for j in columns.tolist()]

    def _select_rows(self, rows: Indices) -> None:
        self.A, self.row_bounds = self.A[rows], self.row_bounds[rows]
        self.row_names = [self.row_names[row] for row in rows.tolist()]

    def _add_rows(self, stems: list[str], A: sp.csr_array, sense: int, rhs: Vector | float) -> None:
        """Append the rows of `A`, with `rhs` as their LOWER or UPPER bound according to `sense`."""
        reserved, bounds = set(self.row_names), np.tile(NO_BOUNDS, (len(stems), 1))
        bounds[:, sense] = rhs
        self.row_names += [reserve_name(stem, reserved) for stem in stems]
        self.A = sp.vstack([self.A, A], format="csr")
        self.row_bounds = np.vstack([self.row_bounds, bounds])

    def _add_variables(self, stems: list[str], bounds: Vector, is_integer: bool) -> None:
        reserved, A = set(self.variable_names), self.A
        self.variable_names += [reserve_name(stem, reserved) for stem in stems]
        self.A = sp.csr_array((A.data, A.indices, A.indptr), (A.shape[0], len(self.variable_names)))
        self.variable_bounds = np.vstack([self.variable_bounds, bounds])
        self.costs = np.r_[self.costs, np.zeros(len(stems))]
        self.is_integer = np.r_[self.is_integer, np.full(len(stems), is_integer)]


def reserve_name(stem: str, reserved: set[str], counters: dict[str, int] | None = None) -> str:
    """Return `stem`, numbered if it is in `reserved`, and add it. `counters` caches the numbers."""
    counters = {} if counters is None else counters
    name = stem
    while name in reserved:
        counters[stem] = counters.get(stem, 1) + 1
        name = f"{stem}_{counters[stem]}"
    reserved.add(name)
    return name


def format_number(value: float) -> str:
    """Return the shortest decimal that parses to `value`."""
    return repr(float(value) + 0.0).removesuffix(".0")


def format_values(
    values: Vector, format_value: Callable[[float], str] = format_number
) -> np.ndarray:
    """Return `values` as an array of strings. Each distinct value is formatted once."""
    distinct, inverse = np.unique(values, return_inverse=True)
    return np.array([format_value(value) for value in distinct.tolist()], object)[inverse]


def replace_unprintable(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else "_" for c in text)


def _truncate_name(name: str) -> str:
    return name.encode()[: MAX_NAME_BYTES - SUFFIX_BYTES].decode(errors="ignore")
