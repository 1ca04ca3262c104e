"""Replaces raw polynomial trends in a design by centered ones with the same span.

The columns g, g*t, ..., g*t^k are nearly collinear if t is far from 0 relative to its range, and
in doubles their high-order differences are rounding error. The columns g, g*u, ..., g*u^k with
u = t - c have the same span, so they are computed from g and u directly.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import comb, prod

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from epra.applications.separation.model import Model
from epra.applications.separation.variables import (
    MAX_DECIMALS,
    convert_times,
    find_decimal_scale,
    select_sample,
)
from epra.arrays import Indices, Mask, Vector
from epra.errors import InputError
from epra.io.tables.protocol import Column
from epra.settings import ExactMode

Combination = dict[int, float]  # the coefficient of each term

CONSTANT = -1  # a term index that stands for the vector of ones


@dataclass(frozen=True)
class TrendParameters:
    # A trend's condition number is estimated as its variable's offset ratio ** its degree.
    min_condition: float = 30  # from which a trend is centered
    max_condition: float = 1e7  # from which a trend that cannot be centered is rejected
    max_partial_condition: float = 1e8  # with degree - 1, if a subgroup lacks a lower power
    min_offset_ratio: float = 2
    max_offset_ratio: float = 1e12  # a smaller range may be the rounding error of a constant
    min_inexact_shift_ratio: float = 1e6
    max_degree: int = 30
    power_tolerance: float = 2e-14  # relative: covers a power with 15 significant digits
    signature_tolerance: float = 1e-11
    max_failures: int = 20  # least-squares solves without a solution, per enclosing term
    max_iterations: int = 2000
    residual_tolerance: float = 1e-10


PARAMETERS = TrendParameters()


@dataclass(frozen=True)
class PowerSeries:
    """columns[members[i]] = factors[i] * lowest * base**degrees[i], where degrees[0] is 0."""

    members: list[int]
    degrees: list[int]
    factors: list[float]
    lowest: Vector
    lowest_degree: int | None  # k if `lowest` is a constant times base**k
    is_exact: bool  # whether the identity holds in integers below 2**53, with no degree skipped


@dataclass(frozen=True)
class ShiftedVariable:
    """t = origins[group] + offsets / scale. `offsets` are integers if t has few decimals."""

    offsets: Vector
    origins: Vector
    scale: float


def compute_offset_ratio(values: Vector) -> float:
    """Return |midpoint| / half-range of `values`, or 0 if they are constant or reach 0."""
    low, high = float(values.min()), float(values.max())
    if not (low < high and (low > 0 or high < 0)):
        return 0.0
    ratio = abs(low / 2 + high / 2) / (high - low) * 2
    is_integer = ratio > PARAMETERS.max_offset_ratio and find_decimal_scale(values, 0) is not None
    return ratio if ratio <= PARAMETERS.max_offset_ratio or is_integer else 0.0


def subtract_median(values: Vector, exact: ExactMode | None) -> tuple[Vector, float]:
    """Return `values` less their median if they are far from 0, and the amount subtracted.

    A second in 1.7e9 then exceeds the certificate's relative tolerance. Short decimals are shifted
    exactly, as integers. In other values the shift magnifies the rounding error and can break an
    intended collinearity, so it requires `min_inexact_shift_ratio`.
    """
    minimum, maximum = float(values.min()), float(values.max())
    low, high = sorted((abs(minimum), abs(maximum)))
    if high / 2 >= low or minimum < 0 < maximum:
        return values, 0.0
    # A shift preserves the decimals of a value, but the binary value only of an integer.
    if scale := find_decimal_scale(values, 0 if exact == "binary" else MAX_DECIMALS):
        integers = np.round(values * scale)
        median = np.quantile(integers, 0.5, method="lower")
        return (integers - median) / scale, float(median / scale)
    if exact != "decimal" and compute_offset_ratio(values) >= PARAMETERS.min_inexact_shift_ratio:
        median = np.quantile(values, 0.5, method="lower")
        return values - median, float(median)
    return values, 0.0


def shift_variable(values: Vector, left: Vector, right: Vector, group: Indices) -> ShiftedVariable:
    """Move the origin of each group to the midpoint of its values `left` and `right`."""
    origins, scale = (left + right) / 2, find_decimal_scale(values)
    if scale:
        values, left, right = (np.round(part * scale) for part in (values, left, right))
    offsets = (values - left[group]) + (values - right[group])
    return ShiftedVariable(offsets, origins, 2 * (scale or 1))


class PowerDetector:
    """Groups `columns`, which have equal lengths, by their ratios to powers of a base."""

    def __init__(self, columns: Sequence[Vector], sign: Vector) -> None:
        """`sign` is a factor of 1 or -1 per observation, which every column includes."""
        self._columns, self._sign = columns, sign
        self._sample = select_sample(len(sign))
        self._samples = np.array([column[self._sample] for column in columns])

    def find_series(self, base: Vector, singles: Sequence[int] = ()) -> Iterator[PowerSeries]:
        """Yield each series of two or more degrees, of pure powers, or with one of `singles`."""
        sample, samples, columns = self._sample, self._samples, list(self._columns)
        if np.ptp(base[sample]) < np.ptp(base) / 4:
            sample = np.append(sample, [base.argmin(), base.argmax()])
            samples = np.array([column[sample] for column in columns])
        logs, base_logs = _compute_log_ratios(samples), _compute_log_ratios(base[sample])
        degrees = np.round(logs @ base_logs / (base_logs @ base_logs))
        max_degree = PARAMETERS.max_degree
        # Stata stores a generated power in single precision, which rounds away its high order.
        for index in np.flatnonzero((degrees > 1) & (degrees <= max_degree)):
            if np.array_equal(samples[index].astype(np.float32), samples[index]):
                power = self._sign * base ** degrees[index]
                if np.array_equal(power.astype(np.float32), columns[index]):
                    columns[index], logs[index] = power, degrees[index] * base_logs
        # Columns of one series have equal residuals, so they are adjacent when sorted by a hash.
        signatures = (logs - np.outer(degrees, base_logs)) @ np.cos(np.arange(len(sample)))
        order = np.argsort(signatures)[: np.count_nonzero(np.isfinite(signatures))]
        is_start = np.diff(signatures[order], prepend=-np.inf) > PARAMETERS.signature_tolerance
        cluster = np.cumsum(is_start) - 1
        is_pure = np.abs(signatures[order]) <= PARAMETERS.signature_tolerance
        is_candidate = (np.bincount(cluster)[cluster] > 1) | is_pure | np.isin(order, singles)
        for label in np.unique(cluster[is_candidate]):
            members = np.sort(order[cluster == label])
            if is_pure[cluster == label].any():
                members = members[(degrees[members] >= 0) & (degrees[members] <= max_degree)]
            members = members[np.argsort(degrees[members], kind="stable")]
            if len(members):
                series = self._verify_series(columns, base, members, degrees[members])
                if series.degrees[-1] or series.lowest_degree or np.isin(members, singles).any():
                    yield series

    def _verify_series(
        self, columns: list[Vector], base: Vector, members: Indices, degrees: Vector
    ) -> PowerSeries:
        """Keep those of `members` that have the estimated `degrees` in every observation."""
        lowest, start = columns[members[0]], int(degrees[0])
        kept, is_exact = [(int(members[0]), 0, 1.0)], True
        for member, degree in zip(members[1:].tolist(), degrees[1:] - start, strict=True):
            stored = self._columns[member]
            if factor := _find_factor(columns[member], lowest, base, int(degree)):
                kept.append((member, int(degree), factor))
                is_exact &= find_decimal_scale(stored, 0) is not None
                is_exact &= np.array_equal(stored, lowest * base**degree)
        indices, relative, factors = map(list, zip(*kept, strict=True))
        is_exact &= len(set(relative)) == relative[-1] + 1
        is_exact &= None not in (find_decimal_scale(base, 0), find_decimal_scale(lowest, 0))
        is_exact &= np.array_equal(lowest, self._columns[members[0]])
        is_pure = bool(_find_factor(lowest, self._sign, base, start))
        return PowerSeries(indices, relative, factors, lowest, start if is_pure else None, is_exact)


def _compute_log_ratios(samples: Vector) -> Vector:
    """Return log |entry / first entry| along the last axis, with nan where an entry is 0."""
    with np.errstate(all="ignore"):
        ratios: Vector = samples / samples[..., :1]  # nested in one line, it takes mypy minutes
        logs = np.log(np.abs(ratios))
    return np.where(np.isfinite(logs), logs, np.nan)


def _find_factor(column: Vector, lowest: Vector, base: Vector, degree: int) -> float:
    """Return the `factor` with column = factor * lowest * base**degree, or 0 if there is none."""
    if not 0 <= degree <= PARAMETERS.max_degree:
        return 0.0
    with np.errstate(all="ignore"):
        expected = lowest * base**degree
        index = np.abs(expected).argmax()
        factor = float(column[index] / expected[index])
        errors = np.abs(column - factor * expected)
        if not (errors <= PARAMETERS.power_tolerance * np.abs(column)).all():
            return 0.0
    # Over a tiny relative range, a power equals a linear function within rounding error. Only a
    # factor with few digits, or its reciprocal, then shows that the power was intended.
    is_ambiguous = degree > 1 and (np.ptp(base) / base[0]) ** 2 < 100 * PARAMETERS.power_tolerance
    is_short = any(abs(float(f"{one:.9g}") / one - 1) < 1e-14 for one in (factor, 1 / factor))
    return factor if is_short or not is_ambiguous else 0.0


def compute_shifted_power(
    degrees: Sequence[int], variable: ShiftedVariable, group: Indices
) -> tuple[Vector, list[Vector]]:
    """Return the combination of t**k, k in `degrees`, with a root of maximal order at the origin.

    The result is its value in each observation, and each degree's coefficient in each group. For
    the degrees 0 to k, the value is offsets**k. The weights are divided differences in k.
    """
    top, order = degrees[-1], len(degrees) - 1
    weights = [Fraction(1, prod(k - j for j in degrees if j != k)) for k in degrees]
    weights = [weight / weights[-1] for weight in weights]
    origins, values = variable.origins * variable.scale, np.zeros(len(group))
    for power in range(order, top + 1):
        taylor = sum(weight * comb(k, power) for k, weight in zip(degrees, weights, strict=True))
        values += float(taylor) * (origins ** (top - power))[group] * variable.offsets**power
    coefficients = [
        float(weight) * origins ** (top - k) * variable.scale**k
        for k, weight in zip(degrees, weights, strict=True)
    ]
    return values, coefficients


class TermSpan:
    """The span of the rows of `terms`, whose columns were multiplied by `sign`."""

    def __init__(self, terms: sp.csr_array, sign: Vector, effect_starts: list[int]) -> None:
        """`effect_starts` has the first row of each absorbed effect."""
        self._terms, self._sign, self._effect_starts = terms, sign, effect_starts
        self._lengths = np.diff(terms.indptr)
        self._failures = Counter[int]()

    @cached_property
    def _by_observation(self) -> sp.csc_array:
        return self._terms.tocsc()

    def get_term(self, term: int) -> tuple[Indices, Vector]:
        """Return the support and the values of `term`, which may be CONSTANT."""
        if term == CONSTANT:
            return np.arange(len(self._sign)), self._sign
        entries = slice(*self._terms.indptr[term : term + 2])
        return self._terms.indices[entries], self._terms.data[entries]

    def find_combination(
        self, support: Indices, values: Vector, has_constant: bool
    ) -> tuple[Combination | None, list[int]]:
        """Return the combination that equals `values` on `support` and 0 elsewhere, or None.

        With None come the enclosing terms: those that are a multiple of `values` on `support`, and
        are also nonzero elsewhere. CONSTANT counts as a term if `has_constant`.
        """
        terms, counts, ratios = self._find_multiples(support, values)
        is_inside = counts == self._lengths[terms]
        blocks = np.searchsorted(self._effect_starts, terms, side="right")
        subsets = [np.flatnonzero(is_inside & (counts == len(support)))[:1]]
        subsets += [np.flatnonzero(is_inside & (blocks == block)) for block in np.unique(blocks)]
        for subset in subsets:  # the usual case: disjoint terms that partition the support
            has_size = counts[subset].sum() == len(support)
            if has_size and len(np.unique(self._terms[terms[subset]].indices)) == len(support):
                return dict(zip(terms[subset].tolist(), 1 / ratios[subset], strict=True)), []
        enclosing = terms[~is_inside & (counts == len(support))]
        enclosing = enclosing[np.argsort(self._lengths[enclosing])].tolist()
        if has_constant and not np.ptp(values * self._sign[support]):
            enclosing.append(CONSTANT)
        if enclosing and self._failures[enclosing[-1]] < PARAMETERS.max_failures:
            if combination := self._solve_within(enclosing[-1], support, values):
                return combination, []
            self._failures[enclosing[-1]] += 1
        return None, enclosing

    def has_partial_interaction(self, members: list[int], support: Indices) -> bool:
        """Whether a subset of `support` has its own multiple of a member, but not of an earlier."""
        has_earlier = np.ones(len(self._sign), bool)
        for member in members:
            terms, counts, _ = self._find_multiples(support, self.get_term(member)[1])
            has_multiple = np.zeros_like(has_earlier)
            has_multiple[self._terms[terms[counts < len(support)]].indices] = True
            if (has_multiple & ~has_earlier).any():
                return True
            has_earlier = has_multiple
        return False

    def _find_multiples(self, support: Indices, values: Vector) -> tuple[Indices, Indices, Vector]:
        """Return the terms whose entries in `support` have one ratio to `values`.

        With them come their numbers of such entries, and the ratios.
        """
        part = self._by_observation[:, support]
        ratios = part.data / np.repeat(values, np.diff(part.indptr))
        terms, first, inverse, counts = np.unique_all(part.indices)
        differs = abs(ratios - ratios[first][inverse]) >= PARAMETERS.power_tolerance * abs(ratios)
        is_multiple = np.bincount(inverse, differs, len(terms)) == 0
        return terms[is_multiple], counts[is_multiple], ratios[first][is_multiple]

    def _solve_within(self, term: int, support: Indices, values: Vector) -> Combination | None:
        """Solve for a combination that cancels, such as the intercept less the other levels."""
        outer, reference = self.get_term(term)
        terms, counts, ratios = self._find_multiples(outer, reference)
        is_inside = counts == self._lengths[terms]
        terms, norms, ratios = terms[is_inside], np.sqrt(counts[is_inside]), ratios[is_inside]
        indicators = (sp.diags_array(1 / norms) @ (self._terms[terms][:, outer] != 0)).T
        target = np.isin(outer, support).astype(float)
        limit = PARAMETERS.max_iterations
        solution = lsqr(indicators, target, atol=1e-15, btol=1e-15, iter_lim=limit)[0]
        if np.abs(indicators @ solution - target).max() > PARAMETERS.residual_tolerance:
            return None
        solution /= norms
        is_integer = np.abs(solution - solution.round()) <= PARAMETERS.residual_tolerance
        solution[is_integer] = solution[is_integer].round()
        solution *= values[0] / reference[np.searchsorted(outer, support[0])] / ratios
        return dict(zip(terms[solution != 0].tolist(), solution[solution != 0], strict=True))


class TrendCenterer:
    """Centers the rows of `terms`, whose columns were multiplied by `sign`.

    `effects` has the rows of each absorbed effect. If `is_exact`, stored columns change only
    without rounding. New values are collected first, while `terms` keeps the original ones.
    """

    def __init__(
        self,
        model: Model,
        terms: sp.csr_array,
        sign: Vector,
        effects: dict[str, slice],
        is_exact: bool,
    ) -> None:
        self._model, self._terms, self._sign = model, terms, sign
        self._effects, self._is_exact = effects, is_exact
        self._span = TermSpan(terms, sign, [rows.start for rows in effects.values()])
        self._has_constant = model.has_intercept or model.has_fixed_effect
        self._variables: dict[str, Vector | None] = {}
        self._values: dict[int, Vector] = {}  # by the first row that they overwrite
        self._combinations: dict[int, Combination] = {}  # of each changed regressor
        self._slope_entries: list[tuple[Indices, Indices, Vector]] = []  # of the basis
        self.ill_conditioned: dict[int, str] = {}  # see `Design`
        # For each enclosing term, the observations of trends that lack a lower-order term.
        self._incomplete: dict[int, Mask] = defaultdict(lambda: np.zeros(len(sign), bool))

    @cached_property
    def _is_interior(self) -> Mask:
        """Observations that are never separated. Ranks are taken there, so origins go there."""
        return np.asarray(self._model.outcome.codes[self._model.used_rows] == 0)

    def center_trends(self) -> sp.csr_array | None:
        """Overwrite `terms`. Return `basis` with new terms = basis.T @ old terms, or None."""
        regressors, slopes = defaultdict(list), defaultdict(list)  # by support, and by groups
        end = min((rows.start for rows in self._effects.values()), default=self._terms.shape[0])
        for term in range(end):
            support = self._span.get_term(term)[0]
            key = b"all" if len(support) == len(self._sign) else support.tobytes()
            regressors[key].append(term)
        for members in regressors.values():
            support = self._span.get_term(members[0])[0]
            if len(support) > 1 and any(np.ptp(np.abs(self._get_values(k))) for k in members):
                self._center_group(members, support)
        for name in self._model.slopes:
            slopes[tuple(map(id, self._model.effects[name]))].append(name)
        for names in slopes.values():
            self._center_slope_group(names)
        if not self._values:
            return None
        for row, values in self._values.items():
            self._terms.data[self._terms.indptr[row] :][: len(values)] = values
        entries = self._slope_entries + [
            (np.array(list(parts)), np.full(len(parts), term), np.array(list(parts.values())))
            for term, parts in self._combinations.items()
        ]
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        is_unchanged = np.bincount(columns, minlength=self._terms.shape[0]) == 0
        basis = sp.csr_array((values, (rows, columns)), shape=(len(is_unchanged),) * 2)
        return sp.csr_array(basis + sp.diags_array(1.0 * is_unchanged))

    def _get_values(self, term: int) -> Vector:
        return self._values[term] if term in self._values else self._span.get_term(term)[1]

    def _get_sources(self, term: int) -> dict[str, Column]:
        regressors = self._model.regressors
        return regressors[term].sources if term < len(regressors) else {}

    def _is_computed(self, term: int) -> bool:
        sources = self._get_sources(term)
        return bool(sources) and self._model.regressors[term].name not in sources

    def _select_numeric(self, sources: dict[str, Column]) -> Iterator[tuple[str, Vector]]:
        """Yield the numeric columns among `sources`, in the observations."""
        for name, column in sources.items():
            if name not in self._variables:
                numbers = None
                if column.dtype.kind in "mM":
                    numbers = convert_times(np.asarray(column))[0][self._model.used_rows]
                elif column.dtype.kind in "iuf":
                    numbers = np.asarray(column, float)[self._model.used_rows]
                self._variables[name] = numbers
            if (numbers := self._variables[name]) is not None:
                yield name, numbers

    def _list_bases(
        self, members: list[int], support: Indices
    ) -> Iterator[tuple[str, Vector, list[int]]]:
        """Yield the formula's variables that are far from 0, then such `members`, farthest first.

        Each has its name, its values on `support`, and the indices of the members that use it.
        """
        # A stored power such as t2 is its own source, and must not be tried before t.
        computed = filter(self._is_computed, members)
        sources = {name: one for k in computed for name, one in self._get_sources(k).items()}
        for name, values in self._select_numeric(sources):
            if compute_offset_ratio(values[support]) >= PARAMETERS.min_offset_ratio:
                users = [index for index, k in enumerate(members) if name in self._get_sources(k)]
                yield name, values[support], users
        sign = self._sign[support]
        ratios = {k: compute_offset_ratio(self._get_values(k) * sign) for k in members}
        for term in sorted(members, key=lambda k: -ratios[k]):
            if ratios[term] >= PARAMETERS.min_offset_ratio and term not in self._values:
                yield self._model.regressors[term].name, self._get_values(term) * sign, []

    def _center_group(self, members: list[int], support: Indices) -> None:
        sign, detector = self._sign[support], None
        for name, base, singles in self._list_bases(members, support):
            detector = detector or PowerDetector([self._get_values(k) for k in members], sign)
            for series in list(detector.find_series(base, singles)):
                if self._center_series(series, members, support, name, base):
                    detector = None

    def _center_series(
        self, series: PowerSeries, members: list[int], support: Indices, name: str, base: Vector
    ) -> bool:
        """Center `series` on a median of `base`. Return whether any term changed."""
        terms, ratio = [members[index] for index in series.members], compute_offset_ratio(base)
        top = series.degrees[-1] + (1 if series.lowest_degree is None else series.lowest_degree)
        is_linear = series.lowest_degree is not None and top == 1
        if np.log(ratio) * top < np.log(PARAMETERS.min_condition):
            return False
        if is_linear and len(support) == len(self._sign) and self._has_constant:
            return False  # `build_design` subtracts the median
        is_computed = all(map(self._is_computed, terms[1:] or terms))
        is_rounded = not (series.is_exact or is_computed)
        if self._is_exact and is_rounded:
            return False
        carrier, start, powers, originals = self._collect_powers(series, terms, support, name, base)
        limit = PARAMETERS.max_condition if is_rounded else PARAMETERS.max_partial_condition
        is_far = len(terms) > 1 and np.log(ratio) * (top - 1) > np.log(limit)
        if is_far and self._span.has_partial_interaction(terms, support):
            if is_rounded:
                raise _make_incomplete_error(self._model.regressors[terms[-1]].name, name)
            self.ill_conditioned.update(dict.fromkeys(terms, name))
        interior = base[self._is_interior[support]]
        left = np.quantile(interior if len(interior) else base, 0.5, method="lower")
        right = base[np.where(base == left, np.inf, np.abs(base - left)).argmin()]
        group = np.zeros(len(support), np.intp)
        variable = shift_variable(base, np.array([left]), np.array([right]), group)
        for term, degree, original in zip(terms, series.degrees, originals, strict=True):
            if lower := sorted(k for k in powers if k < degree):
                degrees = [k - start for k in (*lower, degree)]
                values, coefficients = compute_shifted_power(degrees, variable, group)
                combination: Combination = defaultdict(float)
                parts = [*(powers[k] for k in lower), original]
                for part, coefficient in zip(parts, coefficients, strict=True):
                    for other, weight in part.items():
                        combination[other] += weight * coefficient[0]
                self._values[term], self._combinations[term] = carrier * values, combination
        return len(powers) > 1

    def _collect_powers(
        self, series: PowerSeries, terms: list[int], support: Indices, name: str, base: Vector
    ) -> tuple[Vector, int, dict[int, Combination], list[Combination]]:
        """Find the degrees k for which the design spans carrier * base**(k - start).

        Return `carrier`, `start`, each such degree's combination, and that of each of `terms`.
        """
        depth, sign = series.lowest_degree, self._sign[support]
        scale = 1.0 if depth is None else series.lowest[0] * sign[0] / base[0] ** depth

        def compute_power(degree: int) -> Vector:
            carrier = series.lowest if depth is None else sign
            return carrier * base ** ((depth or 0) + degree)

        originals = [
            {k: w / (factor * scale) for k, w in self._combinations.get(term, {term: 1.0}).items()}
            for term, factor in zip(terms, series.factors, strict=True)
        ]
        powers = dict(zip(reversed(series.degrees), reversed(originals), strict=True))
        incomplete, min_degree = [], -(PARAMETERS.max_degree if depth is None else depth)
        for degree in range(series.degrees[-1], min_degree - 1, -1):
            if degree in powers:
                continue
            arguments = support, compute_power(degree), self._has_constant
            combination, enclosing = self._span.find_combination(*arguments)
            incomplete += enclosing
            if combination is not None:
                powers[degree] = combination
            elif depth is None and degree < 0:
                break
        if np.log(compute_offset_ratio(base)) * len(powers) > np.log(PARAMETERS.max_condition):
            for term in incomplete:
                self._incomplete[term][support] = True
                if self._incomplete[term][self._span.get_term(term)[0]].all():
                    raise _make_incomplete_error(self._model.regressors[terms[-1]].name, name)
        return compute_power(min(powers)), min(powers), powers, originals

    def _get_levels(self, rows: slice) -> tuple[Indices, Indices]:
        """Return each observation's level in the effect at `rows`, and the stored entry order."""
        starts = self._terms.indptr[rows.start : rows.stop + 1]
        order, levels = self._terms.indices[starts[0] : starts[-1]], np.empty(len(self._sign), int)
        levels[order] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return levels, order

    def _find_nested_effect(self, levels: Indices) -> tuple[Indices, Indices] | None:
        """Return the rows of a fixed effect that is nested in `levels`, and each row's level."""
        for name, rows in self._effects.items():
            if name not in self._model.slopes:
                inner = self._get_levels(rows)[0]
                outer = np.empty(rows.stop - rows.start, int)
                outer[inner] = levels
                if np.array_equal(outer[inner], levels):
                    return np.arange(rows.start, rows.stop), outer
        return None

    def _center_slope_group(self, names: list[str]) -> None:
        slopes, effects = [self._model.slopes[k] for k in names], [self._effects[k] for k in names]
        levels, order = self._get_levels(effects[0])
        level_range, ones = np.arange(levels.max() + 1), np.ones(len(levels))
        columns = [slope.values[self._model.used_rows] for slope in slopes]
        # For each column: the rows of `terms` that sum to it, and the level of each row.
        parts: list[tuple[Indices, Indices]]
        parts = [(rows.start + level_range, level_range) for rows in effects]
        if (nested := self._find_nested_effect(levels)) is not None:
            columns, parts = [ones, *columns], [nested, *parts]
        anchors = np.empty(len(level_range), int)
        anchors[levels] = np.arange(len(levels))
        anchors[levels[self._is_interior]] = np.flatnonzero(self._is_interior)
        sources = {name: column for slope in slopes for name, column in slope.sources.items()}
        bases = list(self._select_numeric(sources))
        bases += zip((slope.name for slope in slopes), columns[-len(slopes) :], strict=True)
        detector = PowerDetector(columns, ones)
        for name, base in sorted(bases, key=lambda pair: -compute_offset_ratio(pair[1])):
            if not (ratio := compute_offset_ratio(base)):
                continue
            variable = shift_variable(base, base[anchors], base[anchors], levels)
            for series in detector.find_series(base):
                rows = [parts[index] for index in series.members]
                is_changed = any(int(part[0][0]) in self._values for part in rows)
                if is_changed or (self._is_exact and not series.is_exact):
                    continue
                condition = np.log(ratio) * len(set(series.degrees))
                lacks_intercepts = series.lowest_degree and self._has_constant and nested is None
                if lacks_intercepts and condition > np.log(PARAMETERS.max_condition):
                    raise _make_incomplete_error(names[series.members[-1]], name)
                for index, degree in enumerate(series.degrees):
                    lower = sorted({k for k in series.degrees if k < degree})
                    if not lower:
                        continue
                    values, coefficients = compute_shifted_power([*lower, degree], variable, levels)
                    start = int(rows[index][0][0])
                    self._values[start] = (values * series.lowest * self._sign)[order]
                    others = [*map(series.degrees.index, lower), index]
                    for other, coefficient in zip(others, coefficients, strict=True):
                        term_rows, outer = rows[other]
                        weights = coefficient[outer] / series.factors[other]
                        self._slope_entries.append((term_rows, start + outer, weights))


def _make_incomplete_error(term: str, variable: str) -> InputError:
    return InputError(
        f"the trend {term!r} lacks a lower-order term, such as its groups' own intercepts, so the "
        f"model depends on the origin of {variable!r}, and that far from 0 it is collinear within "
        "rounding error; add the lower-order terms, or subtract an origin in the data"
    )
