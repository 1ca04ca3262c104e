"""Infers the structure of a text matrix: header, row labels, totals and triplets.

A structure is applied only if it is unambiguous. Otherwise an error names the flag that decides.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import scipy.sparse as sp

from epra.arrays import Vector
from epra.io.delimited import WHITESPACE, is_name
from epra.io.source import enumerate_lines
from epra.io.summary_labels import LabelKind, classify_label
from epra.io.text_matrix.table import Table
from epra.messages import format_inline_list, format_list


@dataclass(frozen=True)
class InferenceParameters:
    """Thresholds below which a pattern is too common in ordinary data to count as evidence."""

    min_header_length: int = 3  # of a row 0, 1, 2 or 1, 2, 3
    min_sequence_length: int = 5  # of a row or a column with any other start
    min_index_lengths: tuple[int, int] = (3, 4)  # of a column that starts at 0, and at 1
    min_identifier: int = 100  # of increasing integers that may name the columns
    min_year: int = 1800
    max_year: int = 2200
    total_tolerance: float = 0.01  # relative: sums are often saved with few digits
    min_triplet_score: int = 3  # of the properties that `_has_triplet_pattern` counts
    min_unsorted_rows: int = 6  # a shorter table has them by chance, unless it is sorted
    row_count_steps: tuple[int, ...] = (8, 50, 500)  # unique keys score a point at each


PARAMETERS = InferenceParameters()

# What pandas, readr and polars call a row index that had no name.
_GENERATED_NAME = re.compile(r"Unnamed: ?0(\.\d+)*|\.\.\.1|level_\d|__index_level_\d__")
# The next two match the result of `normalize_name`.
_INDEX_NAME = re.compile(r"(.+ )?(id|idx|index)|rows?( ?(names?|id|no|nr|num|number))?|rn|nr|no|#")
_DIMENSION_NAME = re.compile(
    r"(.+ )?(name|label|key|code|number|no|node|vertex|junction|bus|constraint|equation|eq"
    r"|metabolite|species|gene|item|product|sector|industry|region|country|state|city|zone|site"
    r"|sample|subject|case|obs|observation|group|category|account|year|yr|quarter|month|week|day"
    r"|date|hour|time|timestamp|period|step|jahr|année|año)s?"
)


def is_label_name(name: str) -> bool:
    """Return whether `name` is typical of a column of row labels, such as "id" or "year"."""
    words = normalize_name(name)
    return bool(
        _GENERATED_NAME.fullmatch(name)
        or _INDEX_NAME.fullmatch(words)
        or _DIMENSION_NAME.fullmatch(words)
    )


def count_label_columns(table: Table) -> int:
    """Return the number of leading columns that unambiguously hold row labels."""
    count = 0
    while count < table.sample_values.shape[1] - 1 and _is_label_column(table, count):
        count += 1
    return count


def reject_ambiguous_labels(table: Table, label_count: int) -> None:
    """Raise InputError if a column after the first `label_count` may hold row labels."""
    for column in range(label_count, table.sample_values.shape[1]):
        is_first = column == label_count
        if table.layout.width > label_count + 1 and _may_be_label_column(table, column, is_first):
            cells = format_list([fields[column] for _, fields in table.sample_rows[:3]])
            fix = f"give --label-columns {column + 1} to drop it" if is_first else "delete it"
            raise table.source.make_error(
                f"{table.describe_column(column)} ({cells}, ...) may hold row labels: {fix}, "
                f"or give --label-columns {label_count} if it holds coefficients",
                table.layout.first_line,
            )


def _is_label_column(table: Table, column: int) -> bool:
    name, values = table.names[column], table.sample_values[:, column]
    # Without a header, a word in a single row may be a mistyped number.
    has_context = bool(table.layout.header) or len(values) > 1
    if table.is_text_column(column) and (has_context if column == 0 else name and len(values) > 1):
        return True
    if not table.layout.header:
        return column == 0 and has_context and not any(row[0] for _, row in table.iterate_rows())
    if column == 0 and table.layout.is_header_short:  # a title may have width - 1 words too
        return is_range(values) or table.text.lstrip().startswith('"')
    if not name:  # pandas leaves one empty cell for each level of its index
        is_level = is_index_array(values) or table.is_text_column(column)
        return column == 0 or (is_level and not any(table.names[:column]))
    if _GENERATED_NAME.fullmatch(name):
        return True
    is_index = bool(_INDEX_NAME.fullmatch(normalize_name(name)))
    return is_index and len(values) > 1 and is_range(values)


def _may_be_label_column(table: Table, column: int, is_first: bool) -> bool:
    name, values = table.names[column], table.sample_values[:, column]
    if column == 0 and table.layout.is_header_short:
        return True
    is_increasing = len(values) > 1 and bool((np.diff(values) > 0).all() and values[0] >= 0)
    if is_label_name(name):
        is_key = is_index_array(values) and (values.max() > 1 or is_first)
        return is_key or (is_first and is_increasing)
    if not is_first or len(values) < 2 or not is_index_array(values):
        return False
    if is_date_array(values):
        return not is_date_array(table.sample_values[:, -1])
    if name == "X":  # R's read.csv gives this name to a row index
        return is_range(values, [1]) and "Y" not in table.names
    if (np.diff(values) != 1).any():
        return False
    cells = [cell for _, fields in table.sample_rows for cell in fields[column + 1 :]]
    if table.sample_rows[0][1][column].isdigit() and all(table.decimal in c for c in cells):
        return is_range(values)  # the only integers in the table
    if not np.diff(table.sample_values[:, column:], 2, axis=0).any():
        return False  # every column is an arithmetic progression
    if len(values) >= PARAMETERS.min_sequence_length:
        return True
    others = np.abs(table.sample_values[:, column + 1 :])
    if not table.layout.header and is_index_array(others) and values[-1] <= others.max() < 10:
        return False  # a short run of the single digits that fill the table
    return is_range(values) and len(values) >= PARAMETERS.min_index_lengths[int(values[0])]


def promote_numeric_header(table: Table) -> Table:
    """Return `table` with its first row as the header, if that has an empty cell above labels."""
    (_, first), *body = table.sample_rows
    if not body or first[0] or not all(first[1:]):
        return table
    labels = table.sample_values[1:, 0]
    is_indexed = is_range(labels, [0]) or (len(body) > 1 and is_range(labels))
    if not (is_indexed or all(is_name(fields[0]) for _, fields in body)):
        return table
    return replace(table, layout=replace(table.layout, header=first, first_line=body[0][0]))


def reject_ambiguous_header(table: Table, label_count: int) -> None:
    """Raise InputError if the first row of data may hold column names."""
    (line, fields), *body = table.sample_rows
    values = table.sample_values[:, label_count:]
    if not body or np.isnan(values).any() or len(np.unique(values[0])) < values.shape[1]:
        return
    cells = format_list(fields, 4)
    if table.layout.header:
        if values.shape[1] > 1 and _is_date_row(values):
            raise table.source.make_error(
                f"the row {cells} may be a second header: keep one header, or give --header if "
                "this row holds coefficients",
                line,
            )
    elif (
        _is_date_row(values)
        or _is_sequence_row(table, values)
        or _has_header_format(table, values[0])
        or (label_count and _has_corner_cell(table, values[0]))
    ):
        raise table.source.make_error(
            f"the row {cells} may hold column names or coefficients: give --header or --no-header",
            line,
        )


def _is_date_row(values: np.ndarray) -> bool:
    """Return whether the first row of `values` holds dates, unlike the other rows."""
    is_regular = is_progression(values[0]) and not is_progression(values[1])
    return is_date_array(values[0]) and (is_regular or not is_date_array(values[1:].ravel()))


def _is_sequence_row(table: Table, values: np.ndarray) -> bool:
    """Return whether the first row of `values` enumerates the columns, unlike the other rows."""
    first, body = values[0], values[1:]
    if len(first) < 2 or first[0] < 0 or (np.diff(first) <= 0).any():
        return False
    is_positive = first[0] > 0 and body[0, 0] > 0
    is_continued = is_range(values[:2].ravel())
    if is_continued or (is_positive and is_progression(body[0]) and (np.diff(body) > 0).all()):
        return False  # a table such as 1 2 3, 4 5 6
    if len(first) < PARAMETERS.min_header_length:  # pandas.DataFrame.to_csv(index=False)
        # A row that recurs is typical of the data. Were it a header, it would not change ker A.
        is_unique = len(body) > 1 and not (body == first).all(axis=1).any()
        return is_range(first, [0]) and is_unique and table.layout.separator != WHITESPACE
    if is_range(first, [1]) and len(first) == PARAMETERS.min_header_length:
        return not (is_index_array(body) and body.max() >= first[-1])
    if is_range(first) or (is_progression(first) and len(first) >= PARAMETERS.min_sequence_length):
        return True
    has_one_length = len({len(f"{value:.0f}") for value in first}) == 1
    is_large = first[0] >= max(PARAMETERS.min_identifier, 10 * np.abs(body).max())
    return is_index_array(first) and has_one_length and bool(is_large) and any(first % 10)


def _has_header_format(table: Table, first: Vector) -> bool:
    """Return whether the first row alone is quoted, or is a range of integers above decimals."""
    (line, fields), (next_line, _), *_ = rows = table.sample_rows
    lines = dict(islice(enumerate_lines(table.text), line - 1, next_line))
    is_quoted = [lines[k].rstrip().endswith('"') for k in (line, next_line)]
    if is_quoted == [True, False] and table.decimal == ".":
        return True
    cells = [cell for _, row in rows[1:] for cell in row[-len(first) :]]
    return is_range(first) and fields[-1].isdigit() and all(table.decimal in c for c in cells)


def _has_corner_cell(table: Table, first: Vector) -> bool:
    """Return whether the first label names the label column, as "node" does above n1, n2."""
    corner, *labels = (fields[0] for _, fields in table.sample_rows)
    prefixes = {re.sub(r"\d+", "0", label) for label in labels}
    if not corner or re.sub(r"\d+", "0", corner) in prefixes:
        return False
    if first.min() >= 0 and is_label_name(corner) and not all(map(is_label_name, labels)):
        return True
    is_numbered = len(labels) > 1 and len(prefixes) == 1
    is_increasing = len(first) > 1 and first[0] >= 0 and bool((np.diff(first) > 0).all())
    has_slash = "\\" in corner or "/" in corner  # as in "from/to"
    return is_increasing and (has_slash or (is_numbered and is_index_array(first)))


def _is_total_name(label: str) -> bool:
    """Return whether `label` is typical of an aggregate, such as "Grand Total" or "netSum"."""
    return classify_label(f"{label} {normalize_name(label)}") in (LabelKind.TOTAL, LabelKind.MEAN)


def find_total_rows(matrix: sp.sparray, labels: list[str]) -> list[int]:
    """Return the rows that have a total's label, or none, and aggregate other rows of `matrix`."""
    is_candidate = np.array([bool(label) and _is_total_name(label) for label in labels])
    is_candidate[[0, -1]] |= [not labels[k] and any(labels) for k in (0, -1)]
    if not is_candidate.any():
        return []
    rows, totals = sp.csr_array(matrix), []
    candidates = np.flatnonzero(is_candidate).tolist()
    bounds = [-1, *candidates, len(labels)]
    for previous, index, following in zip(bounds, candidates, bounds[2:], strict=False):
        groups = [np.arange(previous + 1, index), np.arange(index + 1, following)]
        if index in (candidates[0], candidates[-1]):
            groups += [np.flatnonzero(~is_candidate), np.setdiff1d(range(len(labels)), index)]
        if any(_is_aggregate(rows[[index]], rows[group]) for group in groups if len(group) > 1):
            totals.append(index)
    return totals


def _is_aggregate(row: sp.csr_array, group: sp.csr_array) -> bool:
    """Return whether `row` is the sum or the mean of the rows of `group`."""
    total, values = group.sum(axis=0), row.toarray()[0]
    tolerance = PARAMETERS.total_tolerance * (abs(group).sum(axis=0) + np.abs(values))
    return any((np.abs(total - k * values) <= tolerance).all() for k in (1, group.shape[0]))


# Pairs of names for the row key and the column key. They match the result of `normalize_name`.
_SUFFIX = r"s?( ?(id|idx|ind|index|indices|no|nr|num|number|name|node))?"
_MATRIX_KEYS = (f"i?row{_SUFFIX}", f"[ij]?col(umn)?{_SUFFIX}")
_WORD_KEYS = [
    _MATRIX_KEYS,
    (
        f"(source|src|from|tail|origin|start|parent){_SUFFIX}",
        f"(target|tgt|dst|dest|destination|to|head|sink|end|child){_SUFFIX}",
    ),
    (f"(row|index|constraint|equation|metabolite){_SUFFIX}", f"(variable|var|reaction){_SUFFIX}"),
    ("(node|vertex|id|index) ?(1|a)", "(node|vertex|id|index) ?(2|b)"),
    ("level 0", "level 1"),
]
_LETTER_KEYS = [("i", "j"), ("r", "c"), ("u", "v")]  # also common as names of variables


def is_triplet_table(table: Table, label_count: int) -> bool:
    """Return whether the header or the values of `table` suggest triplets."""
    columns = select_triplet_columns(table, label_count)
    if len(columns) < 2 or max(columns) >= table.sample_values.shape[1]:
        return False
    keys, values = table.sample_values[:, columns[:2]], table.sample_values[:, columns[2:]]
    is_text = [table.is_text_column(column) for column in columns[:2]]
    if not all(text or is_index_array(key) for text, key in zip(is_text, keys.T, strict=True)):
        return False
    if _find_named_keys(table, _WORD_KEYS):
        return True
    if len(columns) > 3:
        return False
    pairs = [(fields[columns[0]], fields[columns[1]]) for _, fields in table.sample_rows]
    has_unique_pairs = len(set(pairs)) >= 0.9 * len(pairs)
    if _find_named_keys(table, _LETTER_KEYS) and has_unique_pairs and values.all():
        return len(pairs) > 1
    if len(columns) == 3 and (is_text[1] or columns[1] < label_count):
        return True
    if columns[0] < label_count:
        has_repeated_labels = len({label for label, _ in pairs}) <= 0.8 * len(pairs)
        return len(columns) == 3 and has_unique_pairs and has_repeated_labels and all(pairs[0])
    return has_unique_pairs and not any(is_text) and _has_triplet_pattern(keys, values.ravel())


def require_declared_triplets(table: Table, label_count: int) -> None:
    """Raise InputError unless the header names a row, a column and a value, and nothing else."""
    columns = select_triplet_columns(table, label_count)
    if len(columns) != 3 or not _find_named_keys(table, [_MATRIX_KEYS]):
        keys = format_inline_list([table.describe_column(k) for k in columns[:2]])
        raise table.source.make_error(
            f"{keys} may hold the row and column "
            "indices of one entry per line: give --layout triplets (an edge list then gives its "
            "adjacency matrix), or --layout dense if they hold coefficients",
            table.layout.first_line,
        )


def is_size_line(table: Table) -> bool:
    """Return whether the first row is "rows columns count" for the triplets below it."""
    sizes = table.sample_values[0]
    if table.layout.header or len(sizes) != 3 or not is_index_array(table.sample_values[:, :2]):
        return False
    keys = table.sample_values[1:, :2]
    if len(keys) < 3 and not (table.layout.separator == WHITESPACE and keys.size and keys.all()):
        return False
    is_in_bounds = (keys + (keys.min() == 0) <= sizes[:2]).all()
    return bool(is_in_bounds and sum(1 for _ in table.iterate_rows()) == sizes[2] + 1)


def _find_named_keys(table: Table, patterns: list[tuple[str, str]]) -> list[int]:
    """Return the row key's and the column key's index if the header matches one of `patterns`."""
    names = list(map(normalize_name, table.names[: table.sample_values.shape[1]]))
    for pair in patterns:
        matches = [[k for k, name in enumerate(names) if re.fullmatch(p, name)] for p in pair]
        if all(matches):
            return [matches[0][-1], matches[1][-1]]
    return []


def select_triplet_columns(table: Table, label_count: int) -> list[int]:
    """Return the indices of the row key, the column key and the other columns, less row labels."""
    width = table.layout.width
    keys = _find_named_keys(table, _WORD_KEYS + _LETTER_KEYS)
    start = min(label_count, max(width - 3, 0))
    return keys + [column for column in range(start, width) if column not in keys]


def _has_triplet_pattern(keys: np.ndarray, values: Vector) -> bool:
    """Return whether the unique integer pairs `keys`, with `values`, resemble triplets."""
    row_count, base = len(keys), min(keys.min(), 1)
    counts = np.array([len(np.unique(key)) for key in keys.T])
    coverage = (counts / (keys.max(axis=0) - base + 1)).min()
    has_repeats = counts.min() < row_count
    orders = (np.lexsort(keys.T), np.lexsort(keys.T[::-1]))
    is_sorted = any((np.diff(order) == 1).all() for order in orders)
    if row_count >= PARAMETERS.min_unsorted_rows:
        is_sorted |= bool((np.diff(keys, axis=0) >= 0).all(axis=0).any())
    if row_count < PARAMETERS.row_count_steps[0]:
        is_full_grid = is_sorted and counts.prod() == row_count
        if row_count < 3 or not (values.all() or is_full_grid):
            return False
    if (counts == 1).any() and keys[0, counts.argmin()] != 0:
        return False  # an intercept column
    if not (has_repeats or coverage == 1 or row_count >= PARAMETERS.row_count_steps[1]):
        return False
    has_other_type = values.size > 0 and (not is_index_array(values) or np.ptp(values) == 0)
    evidence = [is_sorted, coverage >= 0.5, coverage == 1, has_other_type]
    if (values % 1).any() and coverage >= 0.5 and has_repeats:
        return True
    if row_count == 3:
        return all(evidence) and bool(has_repeats and keys[0, 0] == base)
    score = sum(map(bool, evidence)) + sum(row_count >= step for step in PARAMETERS.row_count_steps)
    if row_count < PARAMETERS.min_unsorted_rows and not is_sorted:
        return bool(coverage == 1 and has_other_type and counts.max() < row_count - 1)
    return score >= PARAMETERS.min_triplet_score


def normalize_name(name: str) -> str:
    """Return `name` in lower case, with one space between words: "rowID" gives "row id"."""
    return " ".join(re.findall(r"[^\W_]+|#", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_index_array(values: np.ndarray) -> bool:
    """Return whether all `values` are nonnegative integers."""
    return bool(((values >= 0) & (values == np.floor(values))).all())


def is_range(values: Vector, starts: Sequence[int] = (0, 1)) -> bool:
    """Return whether `values` are consecutive integers from one of `starts`."""
    return bool(values[0] in starts and (np.diff(values) == 1).all())


def is_progression(values: Vector) -> bool:
    """Return whether `values` are an increasing arithmetic progression."""
    steps = np.diff(values)
    return bool(steps.size and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-9, atol=0))


def is_date_array(values: Vector) -> bool:
    """Return whether all `values` are integers of one of the forms YYYY, YYYYMM and YYYYMMDD."""
    if not is_index_array(values):
        return False
    for limits in ((), (12,), (31, 12)):
        years, is_valid = values, True
        for limit in limits:
            years, part = np.divmod(years, 100)
            is_valid &= bool(((part >= 1) & (part <= limit)).all())
        if is_valid and years.min() >= PARAMETERS.min_year and years.max() <= PARAMETERS.max_year:
            return True
    return False
