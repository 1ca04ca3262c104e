"""Rejects a table in which a total, a subtotal or a mean would be read as an observation.

Such a row is a combination of other rows with a positive outcome, so it hides their separation.
Neither a label nor an equal sum proves one. So each agreement is scored in bits, as log2 of the
odds against a coincidence, and the label and the position set the score that is required.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from epra.applications.separation import variables
from epra.applications.separation.variables import Labels, encode_labels, format_label
from epra.arrays import Indices, Mask, Vector
from epra.errors import InputError
from epra.io.numbers import is_amount
from epra.io.summary_labels import LabelKind, classify_label
from epra.io.tables.protocol import Columns
from epra.messages import format_count, format_inline_list
from epra.validation import use_exact_mode


@dataclass(frozen=True)
class SummaryRowParameters:
    max_columns: int = 16  # examined among the table's first, and again among the model's
    max_labels: int = 10_000  # of a column; with more, only the first and last are classified
    max_candidate_labels: int = 8  # per column, whose rows are tested on their own
    max_keys: int = 6  # grouping columns for subtotals
    max_key_size: int = 3  # of them in one combination
    min_match_fraction: float = 0.9  # of the rows with a label, which must agree in the outcome
    max_bits: float = 20  # of one agreement
    mean_bits: float = 4  # required in addition, of a mean that is not labeled as one
    mismatch_bits: float = 2  # the penalty per column that disagrees
    max_mismatches: int = 2
    rounding_tolerance: float = 0.03  # the relative error of a sum of rounded values
    display_tolerance: float = 0.005  # a labeled total may have only 3 digits


PARAMETERS = SummaryRowParameters()
# The required score, for rows that include the table's first or last, and for others.
REQUIRED_BITS = {LabelKind.TOTAL: (2, 6), LabelKind.MEAN: (0, 6), LabelKind.EMPTY: (3, 8)}
REQUIRED_BITS[LabelKind.OTHER] = (6, 12)


@dataclass(frozen=True)
class _Candidate:
    rows: Indices  # the suspected summary rows
    is_data: Mask  # the rows that they may summarize
    kind: LabelKind
    labels: Labels | None


@dataclass(frozen=True)
class _Comparison:
    """One column of a candidate's rows against their groups. A score of 0 means no agreement."""

    sum_bits: float
    mean_bits: float
    is_consistent: bool  # whether the values are sums, means or missing, if only trivially
    is_zero: bool
    exceeds_sum: bool


def require_no_summary_rows(columns: Columns, names: list[str], is_used: Mask) -> None:
    """Raise InputError if a row in `is_used` summarizes others.

    `names` are the model's columns, with the outcome first.
    """
    with use_exact_mode(None):
        table = _Table(columns, names, len(is_used))
    if len(table.rows) < 3:
        return
    for candidate in table.list_candidates():
        if len(used := candidate.rows[is_used[candidate.rows]]) and candidate.is_data.any():
            for groups in table.list_groupings(candidate):
                if relation := table.find_relation(candidate, groups):
                    raise _make_error(columns, candidate, used, relation)
    for row, label in table.find_edge_totals():
        if is_used[row]:
            columns.notes.append(
                f"{columns.format_location(row)} is labeled {label!r}, but is not the sum of the "
                "other rows, and was read as an observation"
            )


def _make_error(columns: Columns, candidate: _Candidate, rows: Indices, claim: str) -> InputError:
    row, labels = rows[-1], candidate.labels
    has_label = labels is not None and candidate.kind is not LabelKind.EMPTY
    label = f" {format_label(labels.get_labels(rows[-1:])[0])!r}" if labels and has_label else ""
    others = f" and {format_count(len(rows) - 1, 'similar row')}" if len(rows) > 1 else ""
    return InputError(
        f"{columns.format_location(row)}: the row{label} is {claim}, and a total or mean row hides "
        f"separation; delete it{others}. If it is an observation, give it another label, and a "
        "position other than the first or the last"
    )


def _read_column(columns: Columns, name: str) -> Vector | Labels:
    """Return the column `name` as numbers if it holds only numbers. This adds no note."""
    column = columns.peek_column(name)
    if variables.is_numeric_column(column):
        return np.asarray(variables.read_numbers(columns, name, column), float)
    labels, note_count = encode_labels(column, name), len(columns.notes)
    sample = labels.levels[variables.select_sample(len(labels.levels))].tolist()
    if 2 * sum(is_amount(str(level)) or isinstance(level, bool) for level in sample) > len(sample):
        try:
            with suppress(InputError):
                return np.asarray(variables.read_numbers(columns, name), float)
        finally:
            del columns.notes[note_count:]
    return labels


def _find_unit(values: Vector, is_sampled: bool = True) -> float:
    """Return the last decimal place of `values`, or their rounding error if they have many."""
    values = values[variables.select_sample(len(values))] if is_sampled else values
    values = np.append(values[np.isfinite(values)], 0.0)
    scale = variables.find_decimal_scale(values)
    return 1 / scale if scale else 1e-7 * float(np.abs(values).max())


class _Table:
    def __init__(self, columns: Columns, names: list[str], row_count: int) -> None:
        self._numbers: dict[str, Vector] = {}
        self._labels: list[Labels] = []
        self._outcome, self._row_count = names[0], row_count
        limit = PARAMETERS.max_columns
        for name in dict.fromkeys(names[:limit] + columns.names[:limit]):
            with suppress(InputError):  # an unreadable column that the model does not use
                column = _read_column(columns, name)
                if isinstance(column, Labels):
                    self._labels.append(column)
                elif len(column) == row_count:
                    self._numbers[name] = column
        for column in columns.get_index_levels():
            with suppress(InputError):
                self._labels.append(encode_labels(column, "the index"))
        self._labels = [labels for labels in self._labels if len(labels.codes) == row_count]
        outcome = self._numbers.get(self._outcome, np.full(row_count, np.nan))
        self._has_outcome = np.isfinite(outcome)
        self.rows = np.flatnonzero(self._has_outcome)

    @cached_property
    def _kinds(self) -> list[Indices]:
        """For each column of labels, the value of each row's LabelKind."""
        kinds = []
        for labels in self._labels:
            level_count = len(labels.levels)
            values = np.append(np.full(level_count, LabelKind.OTHER.value), LabelKind.EMPTY.value)
            edges = [code for code in labels.codes[self.rows[[0, -1]]] if code >= 0]
            for code in range(level_count) if level_count <= PARAMETERS.max_labels else edges:
                values[code] = classify_label(format_label(labels.levels[code])).value
            kinds.append(values[labels.codes])
        return kinds

    def find_edge_totals(self) -> Iterator[tuple[int, str]]:
        """Yield the first or last row, with its label, if it alone has the label of a total."""
        for labels, kinds in zip(self._labels, self._kinds, strict=True):
            rows = np.flatnonzero(kinds == LabelKind.TOTAL.value)
            if len(rows) == 1 and rows[0] in self.rows[[0, -1]]:
                yield int(rows[0]), format_label(labels.get_labels(rows)[0])

    def list_candidates(self) -> Iterator[_Candidate]:
        edges = self.rows[[-1, 0]]
        for labels, kinds in zip(self._labels, self._kinds, strict=True):
            is_ordinary = kinds == LabelKind.OTHER.value
            for kind in LabelKind:
                rows = np.flatnonzero((kinds == kind.value) & self._has_outcome)
                kind_edges = edges[kinds[edges] == kind.value]
                subsets = [np.array([row]) for row in kind_edges]
                codes = labels.codes[kind_edges]
                if kind is not LabelKind.OTHER:
                    subsets.insert(0, rows)
                    codes = np.unique(labels.codes[rows])[-PARAMETERS.max_candidate_labels :]
                subsets += [rows[labels.codes[rows] == code] for code in codes]
                for subset in {one.tobytes(): one for one in subsets}.values():
                    if 0 < 2 * len(subset) <= len(self.rows):
                        is_data = self._exclude_rows(subset)
                        yield _Candidate(subset, is_data, kind, labels)
                        if not is_ordinary[is_data].all():  # other summary rows are no summands
                            yield _Candidate(subset, is_data & is_ordinary, kind, labels)
        for row in edges:  # a numeric identifier is empty in a total row
            masks = (np.isnan(one) for one in self._numbers.values() if np.isnan(one[row]))
            is_empty = any(np.count_nonzero(mask & self._has_outcome) == 1 for mask in masks)
            if is_empty or not self._labels:
                kind, subset = LabelKind.EMPTY if is_empty else LabelKind.OTHER, np.array([row])
                yield _Candidate(subset, self._exclude_rows(subset), kind, None)

    def _exclude_rows(self, rows: Indices) -> Mask:
        is_other = np.ones(self._row_count, bool)
        is_other[rows] = False
        return is_other

    def list_groupings(self, candidate: _Candidate) -> Iterator[Indices]:
        """Yield group numbers for all rows: one group, the blocks between `rows`, or by keys."""
        rows, is_unlabeled = candidate.rows, candidate.kind is LabelKind.OTHER
        tolerance = PARAMETERS.rounding_tolerance
        if is_unlabeled and len(rows) > 1 and not self._has_equal_total(candidate, tolerance):
            return
        yield np.zeros(self._row_count, np.intp)
        if is_unlabeled and len(rows) == 1:
            return
        # A block's subtotal is below it or above it, so a block has at least one more row.
        is_summary = ~self._exclude_rows(rows)
        if np.count_nonzero(np.diff(rows) == 1) <= 1:
            yield np.cumsum(is_summary) - is_summary
            yield np.cumsum(is_summary)
        is_mean = candidate.kind is LabelKind.MEAN
        if len(rows) == 1 or not (is_mean or self._has_equal_total(candidate, 0.5)):
            return
        keys = [key for key in self._keys if _is_group_key(key, candidate)][: PARAMETERS.max_keys]
        for size in range(1, 2 if is_unlabeled or is_mean else PARAMETERS.max_key_size + 1):
            for first, *others in combinations(keys, size):
                for codes in others:
                    pairs = first.astype(np.int64) * (codes.max() + 1) + codes
                    first = variables.factorize_values(pairs)[1]
                yield first

    @cached_property
    def _keys(self) -> list[Indices]:
        """The codes of the columns that may define groups: labels, and integers such as years."""
        keys = [labels.codes + 1 for labels in self._labels]
        for name, values in self._numbers.items():
            if name != self._outcome and _find_unit(values) == 1:
                keys.append(variables.factorize_values(np.nan_to_num(values))[1])
        return keys

    def find_relation(self, candidate: _Candidate, groups: Indices) -> str | None:
        """Return how the candidate's rows summarize their `groups`, or None if they do not."""
        outcome = _compare_column(self._numbers[self._outcome], candidate, groups)
        kind, is_edge = candidate.kind, np.isin(self.rows[[0, -1]], candidate.rows).any()
        is_grand_total = kind is LabelKind.TOTAL and is_edge and len(candidate.rows) == 1
        if not (outcome.sum_bits or outcome.mean_bits or (is_grand_total and not groups.any())):
            return None
        columns = {
            name: _compare_column(values, candidate, groups)
            for name, values in self._numbers.items()
        }
        # A labeled total may have 0 in a column that has no meaningful sum.
        mismatch_count = sum(
            not (one.is_consistent or (one.is_zero and kind is not LabelKind.OTHER))
            for one in columns.values()
        )
        required = REQUIRED_BITS[kind][not is_edge] + np.log2(len(candidate.rows))
        required += min(mismatch_count, PARAMETERS.max_mismatches) * PARAMETERS.mismatch_bits
        sums = {repr(name): one.sum_bits for name, one in columns.items() if one.sum_bits}
        means = {repr(name): one.mean_bits for name, one in columns.items() if one.mean_bits}
        min_columns = 2 if kind is LabelKind.OTHER else 1
        # The outcome may be a rate, whose total is a weighted mean.
        rate_bits = PARAMETERS.max_bits if is_grand_total else np.inf
        sum_bits = required if outcome.sum_bits else rate_bits
        if len(sums) >= min_columns and sum(sums.values()) >= sum_bits:
            return f"the sum of other rows in {format_inline_list(list(sums))}"
        required += (kind is not LabelKind.MEAN) * PARAMETERS.mean_bits
        if outcome.mean_bits and len(means) >= min_columns and sum(means.values()) >= required:
            return f"the mean of other rows in {format_inline_list(list(means))}"
        # A world total includes countries that the table does not list.
        larger = [repr(name) for name, one in columns.items() if one.exceeds_sum]
        is_bound = all(one.exceeds_sum or one.is_consistent for one in columns.values())
        if is_grand_total and outcome.exceeds_sum and len(larger) > 1 and is_bound:
            return f"at least the sum of other rows in {format_inline_list(larger)}"
        return None

    def _has_equal_total(self, candidate: _Candidate, tolerance: float) -> bool:
        """Whether the candidate's outcomes add up to the others', as a full set of totals does."""
        outcome = self._numbers[self._outcome]
        expected = outcome.sum(where=candidate.is_data & self._has_outcome)
        return bool(abs(outcome[candidate.rows].sum() - expected) <= tolerance * abs(expected))


def _is_majority(is_true: Mask) -> bool:
    return bool(np.count_nonzero(is_true) >= PARAMETERS.min_match_fraction * len(is_true))


def _is_group_key(codes: Indices, candidate: _Candidate) -> bool:
    """Whether the candidate's rows have codes that the data rows have too, but not all alike."""
    codes_in_rows = codes[candidate.rows]
    sizes = np.bincount(codes[candidate.is_data], minlength=codes_in_rows.max() + 1)
    return bool(np.ptp(codes_in_rows)) and _is_majority(sizes[codes_in_rows] > 0)


@np.errstate(all="ignore")
def _compare_column(column: Vector, candidate: _Candidate, groups: Indices) -> _Comparison:
    is_data = candidate.is_data & np.isfinite(column)
    data, members, values = column[is_data], groups[is_data], column[candidate.rows]
    candidate_groups = groups[candidate.rows]
    sums, squares, nonzeros, sizes = (
        np.bincount(members, weights, candidate_groups.max() + 1)[candidate_groups]
        for weights in (data, data**2, data != 0, None)
    )
    unit, value_unit = _find_unit(data), _find_unit(values, is_sampled=False)
    # The summands may have been rounded after the sum was taken, or the sum alone was.
    tolerance = np.minimum(PARAMETERS.rounding_tolerance * np.abs(sums), unit * sizes / 2)
    tolerance += value_unit / 2 * (value_unit > unit) * (values != 0) + 1e-7 * np.abs(sums)
    if candidate.kind is LabelKind.TOTAL:
        tolerance = np.maximum(tolerance, PARAMETERS.display_tolerance * np.abs(sums))
    errors, means = np.abs(values - sums), sums / sizes
    is_sum, is_mean = errors <= tolerance, np.abs(values - means) <= value_unit * 0.501
    has_sums = _is_majority(is_sum[(values != 0) | (sums != 0)])  # 0 = 0 is no evidence
    odds = np.maximum(np.abs(sums) / np.maximum(unit, 2 * errors), 2)
    odds = np.where(nonzeros > 1, odds, 1 + (nonzeros * sizes > 1))
    sum_bits = np.minimum(np.log2(odds[is_sum]), PARAMETERS.max_bits).sum() if has_sums else 0.0
    has_means, mean_bits = _is_majority(is_mean), 0.0
    if has_means:
        variances = np.where(is_mean, squares / sizes - means**2, 0)
        deviation = np.sqrt(np.where(variances > 1e-14 * means**2, variances, 0)).mean()
        mean_bits = min(np.log2(1 + deviation / value_unit), PARAMETERS.max_bits)
        # An ordinary value is often the rounded mean, so that counts only under a mean's label.
        is_weak = value_unit >= unit and mean_bits < 2 * PARAMETERS.mean_bits
        if is_weak and candidate.kind is not LabelKind.MEAN:
            mean_bits = 0.0
    return _Comparison(
        sum_bits=float(sum_bits),
        mean_bits=float(mean_bits),
        is_consistent=has_sums or has_means or bool(np.isnan(values).all()),
        is_zero=not values.any(),
        exceeds_sum=bool(((values >= sums) & (sums > 0) & (nonzeros > 1)).all()),
    )
