"""Converts columns of NumPy, pandas, polars or pyarrow to numbers, labels and regressor blocks."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices, Mask, Vector
from epra.errors import InputError
from epra.io.tables.protocol import CATEGORIES_HINT, Column, Columns, Role
from epra.io.tables.values import TextColumn
from epra.validation import require_unrounded, require_unrounded_sums

MISSING = -1  # the code of a missing label
MAX_RANGE_PER_VALUE = 8  # up to which a lookup table of integers is faster than a sort
MAX_DECIMALS = 6  # of a variable that is shifted in integer arithmetic: clocks count microseconds
SAMPLE_SIZE = 32
CHUNK_SIZE = 1 << 16  # entries of a dense matrix per step, so that they stay in cache
PRECISION_SAMPLE_SIZE = 1000
MAX_UNROUNDED_BITS = 16  # a value with a significand this short, such as 0.75, was not rounded
MICROSECONDS_PER_DAY = 86_400_000_000
_ARROW_LABEL_TYPES = ("dictionary", "string", "large_string")


@dataclass(frozen=True)
class Labels:
    """Row i has the label levels[codes[i]], unless its code is MISSING."""

    codes: Indices
    levels: np.ndarray

    def get_labels(self, rows: Indices) -> list[Hashable]:
        levels = self.levels[self.codes[rows]]
        if levels.dtype.kind == "M":
            levels = np.datetime_as_string(levels, unit="auto")
        return list(levels.tolist())


@dataclass(frozen=True)
class Regressor:
    name: str
    sources: dict[str, Column]  # the columns from which a formula computed it
    rounded_sources: tuple[str, ...]  # the single-precision columns that it depends on


@dataclass(frozen=True)
class RegressorBlock:
    """`values` is a NumPy array or a CSC array, with a row per row of the data. It is no copy."""

    regressors: list[Regressor]
    values: Any

    def find_missing(self, columns: Columns, is_used: Mask, outcome: str) -> list[tuple[str, Mask]]:
        """Return the name with most NaNs and all rows with one. Reject infinity in a used row."""
        if not self.regressors:
            return []
        require_equal_lengths(self.regressors[0].name, self.values.shape[0], outcome, len(is_used))
        is_missing, counts = np.zeros_like(is_used), np.zeros(len(self.regressors))
        for rows, indices, values in self._iterate_nonfinite():
            for k in np.flatnonzero(np.isinf(values) & is_used[rows])[:1]:
                name = self.regressors[indices[k]].name
                raise _make_infinity_error(columns, rows[k], name, values[k])
            is_missing[rows] = True
            counts += np.bincount(indices, minlength=len(counts))
        return [(self.regressors[counts.argmax()].name, is_missing)] if counts.any() else []

    def _iterate_nonfinite(self) -> Iterator[tuple[Indices, Indices, np.ndarray]]:
        matrix, step = self.values, max(CHUNK_SIZE // len(self.regressors), 1)
        if sp.issparse(matrix):
            if len(entries := np.flatnonzero(~np.isfinite(matrix.data))):
                indices = np.searchsorted(matrix.indptr, entries, side="right") - 1
                yield matrix.indices[entries], indices, matrix.data[entries]
            return
        for start in range(0, len(matrix), step):
            if not (is_finite := np.isfinite(matrix[start : start + step])).all():
                rows, indices = np.nonzero(~is_finite)
                yield rows + start, indices, matrix[rows + start, indices]


def iterate_columns(matrix: Any) -> Iterator[tuple[Indices | None, np.ndarray]]:
    """Yield the rows and the stored values of each column. The rows of a dense one are None."""
    if not sp.issparse(matrix):
        return ((None, values) for values in matrix.T)
    ranges = pairwise(matrix.indptr.tolist())
    return ((matrix.indices[start:end], matrix.data[start:end]) for start, end in ranges)


def read_column_block(columns: Columns, name: str) -> RegressorBlock:
    column = columns.read_column(name, Role.NUMBERS)
    if is_categorical(column):
        raise InputError(f"{name!r} holds categories: make it a fixed effect, or use a formula")
    return build_block([name], read_numbers(columns, name, column)[:, np.newaxis])


def build_block(names: list[str], matrix: Any) -> RegressorBlock:
    require_unrounded(matrix, "x")
    if sp.issparse(matrix):
        # Convert first: the sum of duplicates could overflow a small integer type.
        entries, matrix = matrix, sp.csc_array(matrix.astype(np.float64, copy=False))
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        require_unrounded_sums(entries, matrix, "x")
    regressors = [
        Regressor(name, {}, (name,) if is_single_precision(values) else ())
        for name, (_, values) in zip(names, iterate_columns(matrix), strict=True)
    ]
    return RegressorBlock(regressors, matrix)


def is_single_precision(column: Column) -> bool:
    """Return whether `column` was rounded to single precision, even if it now holds doubles."""
    if column.dtype.kind != "f":
        return False
    values = np.asarray(column)
    sample = values[:: len(values) // PRECISION_SAMPLE_SIZE + 1]
    if 2 * np.count_nonzero(sample) < len(sample):
        sample = values[values != 0][:PRECISION_SAMPLE_SIZE]
    sample = sample[np.isfinite(sample)].astype(float)
    significands = np.frexp(sample)[0]
    if not np.array_equal(significands.astype(np.float32), significands):
        return False
    is_small_integer = (sample == np.round(sample)) & (np.abs(sample) < 2**24)
    return bool((np.ldexp(significands, MAX_UNROUNDED_BITS) % 1)[~is_small_integer].any())


def find_decimal_scale(values: Vector, max_decimals: int = MAX_DECIMALS) -> float | None:
    """Return the smallest power of 10 that makes `values` exact integers, or None."""
    magnitude = max(-float(values.min()), float(values.max()))
    for scale in 10.0 ** np.arange(max_decimals + 1):
        if magnitude * scale < 2**53 and np.array_equal(np.round(values * scale) / scale, values):
            return float(scale)
    return None


def select_sample(size: int) -> Indices:
    """Return at most SAMPLE_SIZE indices below `size`, with no period that a panel could share."""
    if size <= SAMPLE_SIZE:
        return np.arange(size)
    return (np.arange(SAMPLE_SIZE) * np.euler_gamma % 1 * size).astype(np.intp)


def read_numbers(columns: Columns, name: str, column: Column = None) -> np.ndarray:
    """Return the column `name` with NaN where it is missing. Text and dates are converted.

    Pass `column` if it has been read already. An array of any real type is not copied.
    """
    column = columns.read_column(name, Role.NUMBERS) if column is None else column
    if (array := _get_real_array(column)) is not None:
        return array
    labels = None if is_numeric_column(column) else encode_labels(column, name)
    if labels and not has_only_numbers(labels.levels):
        values = parse_measurements(columns, name, labels, Role.NUMBERS, is_factor=False)
        if values is not None:
            return convert_times(values)[0] if values.dtype.kind in "mM" else values
    is_present, values = _drop_missing(column, name)
    rows, numbers = np.flatnonzero(is_present), np.full(len(is_present), np.nan)
    for index in _find_non_numbers(values)[:1]:
        location = columns.format_location(int(rows[index]))
        raise InputError(
            f"{location}: {name!r} is {values.item(index)!r}, which is "
            f"not a real number; {CATEGORIES_HINT}"
        )
    try:
        numbers[rows] = values
    except OverflowError as error:
        raise InputError(f"{name!r} holds a number too large for double precision") from error
    return numbers


def parse_measurements(
    columns: Columns, name: str, labels: Labels, role: Role, is_factor: bool
) -> np.ndarray | None:
    """Return the numbers, dates or times that `labels` spell, or None if they are categories."""
    levels = _convert_time_objects(labels.levels)
    if levels.dtype.kind in "mM" and not is_factor:
        values = np.append(levels, np.array(None, levels.dtype))[labels.codes]
    elif columns.is_untyped or levels.dtype.kind not in "OUT":  # a TextTable has parsed its cells
        return None
    else:
        cells = [*(format_label(level).strip() for level in levels.tolist()), ""]
        codes = np.where(labels.codes == MISSING, len(levels), labels.codes)
        text = TextColumn(columns, name, cells, codes)
        if is_factor or not (role is Role.NUMBERS or text.has_mostly_values()):
            text.check_labels(is_declared=is_factor)
            return None
        values = text.parse_values(allow_infinite=True)
    if values.dtype.kind in "mM":
        kind = "dates" if values.dtype.kind == "M" else "times"
        columns.notes.append(f"{name} holds {kind}, which count as {convert_times(values)[1]}")
    return values


def convert_times(values: np.ndarray) -> tuple[Vector, str]:
    """Return `values` in whole days if possible and else in seconds, as R does; and the unit."""
    is_missing = np.isnat(values)
    ticks = np.where(is_missing, 0, values.astype(f"{values.dtype.kind}8[us]").view(np.int64))
    has_seconds = (ticks % MICROSECONDS_PER_DAY).any()
    unit, size = ("seconds", 1e6) if has_seconds else ("days", MICROSECONDS_PER_DAY)
    origin = " since 1970" if values.dtype.kind == "M" else ""
    return np.where(is_missing, np.nan, ticks / size), unit + origin


def require_equal_lengths(name: str, length: int, other_name: str, other_length: int) -> None:
    if length != other_length:
        raise InputError(f"{name!r} has {length} rows, but {other_name!r} has {other_length}")


def require_finite(columns: Columns, name: str, values: np.ndarray, is_used: Mask | bool) -> None:
    for row in np.flatnonzero(np.isinf(values) & is_used)[:1]:
        raise _make_infinity_error(columns, row, name, values[row])


def reject_rows(columns: Columns, name: str, values: np.ndarray, mask: Mask, reason: str) -> None:
    """Raise InputError for the first row in `mask`, if there is one."""
    for row in np.flatnonzero(mask)[:1]:
        location = columns.format_location(int(row))
        raise InputError(f"{location}: {name!r} is {values[row]:g}, but {reason}")


def _make_infinity_error(columns: Columns, row: np.intp, name: str, value: float) -> InputError:
    location = columns.format_location(int(row))
    return InputError(f"{location}: {name!r} is {value}, and must be finite or missing")


def encode_labels(column: Column, name: str) -> Labels:
    """Use the encoder of the column's library if possible, which avoids an object per row."""
    if hasattr(column, "dictionary_encode") and str(column.type).startswith(_ARROW_LABEL_TYPES):
        encoded = column.dictionary_encode()
        encoded = encoded.combine_chunks() if hasattr(encoded, "combine_chunks") else encoded
        dictionary = encode_labels(encoded.dictionary.to_numpy(zero_copy_only=False), name)
        codes = np.asarray(encoded.indices.cast("int64").fill_null(MISSING))
        return Labels(np.append(dictionary.codes, MISSING)[codes], dictionary.levels)
    try:
        if hasattr(column, "factorize") and column.dtype.kind == "O":  # pandas
            return Labels(*map(np.asarray, column.factorize()))
        is_present, values = _drop_missing(column, name)
        codes = np.full(len(is_present), MISSING)
        if values.dtype != object:
            levels, codes[is_present] = factorize_values(values)
            return Labels(codes, levels)
        indices: dict[Hashable, int] = {}
        codes[is_present] = [indices.setdefault(value, len(indices)) for value in values]
        return Labels(codes, np.fromiter(indices, object, len(indices)))
    except TypeError as error:  # an unhashable value, such as a list
        raise InputError(f"{name!r} holds a value that cannot be a label ({error})") from error


def factorize_values(values: np.ndarray) -> tuple[np.ndarray, Indices]:
    """Return np.unique(values, return_inverse=True), by counting if they are close integers."""
    if len(values) and values.dtype.kind in "biuf":
        low, high = values.min().item(), values.max().item()
        if high - low < MAX_RANGE_PER_VALUE * len(values) and max(high, -low) < 2**53:
            integers = values.astype(np.int64)
            if values.dtype.kind != "f" or np.array_equal(integers, values):
                integers -= int(low)
                occurs = np.zeros(int(high - low) + 1, bool)
                occurs[integers] = True
                levels = (np.flatnonzero(occurs) + int(low)).astype(values.dtype)
                return levels, (np.cumsum(occurs, dtype=np.int32) - 1)[integers]
    return np.unique(values, return_inverse=True)


def encode_cells(factors: list[Labels], rows: Indices) -> Indices:
    """Number the combinations of labels that occur in `rows`."""
    cells: Indices = np.zeros(len(rows), np.int32)
    for factor in factors:
        # Renumbering after each factor keeps the product below the square of the row count.
        size = len(factor.levels) + 1  # with the code MISSING
        cells = factorize_values(cells.astype(np.int64) * size + factor.codes[rows])[1]
    return cells


def format_label(label: object) -> str:
    """Omit a fraction ".0": Stata and pandas store integers as floats if any is missing."""
    return str(label).removesuffix(".0") if isinstance(label, float) else str(label)


def has_only_numbers(values: np.ndarray) -> bool:
    return not len(_find_non_numbers(values))


def is_categorical(column: Column) -> bool:
    return _get_type_name(column).startswith(("categor", "enum", "dictionary"))


def is_numeric_column(column: Column) -> bool:
    """Return whether `column` holds floats, or other reals none of which can be missing."""
    is_float = _get_type_name(column).startswith(("float", "double"))
    return is_float or _get_real_array(column) is not None


def get_declared_levels(columns: Columns, column: Column) -> list[Hashable]:
    """Return the levels of a factor in its declared order, and [] for any other `column`."""
    if columns.is_untyped or not is_categorical(column):
        return []
    if hasattr(column, "dictionary_encode"):  # pyarrow
        return list(encode_labels(column, "").levels)
    is_ordered = hasattr(column, "factorize") or _get_type_name(column).startswith("enum")
    return list(column.dtype.categories) if is_ordered else []


def _get_type_name(column: Column) -> str:
    return str(getattr(column, "dtype", getattr(column, "type", ""))).lower()


def _get_real_array(column: Column) -> np.ndarray | None:
    """Return the NumPy array of real numbers that `column` is or wraps, or None."""
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and not np.ma.isMaskedArray(column):
        return np.asarray(column) if np.ndim(column) == 1 else None
    is_double = _get_type_name(column) in ("double", "float64")  # of pyarrow or polars
    return np.asarray(column) if is_double and not hasattr(column, "ndim") else None


def _convert_time_objects(levels: np.ndarray) -> np.ndarray:
    """Return `levels` as datetime64 or timedelta64 if they are date or time objects."""
    if levels.dtype != object or not len(levels):
        return levels
    values: list[Any] = [getattr(level, "start_time", level) for level in levels]  # of a Period
    if all(isinstance(value, time) for value in values):
        values = [datetime.combine(date.min, value, None) - datetime.min for value in values]
    if all(isinstance(value, timedelta) for value in values):
        return np.array(values, "m8[us]")
    if all(isinstance(value, date) for value in values):
        for index, value in enumerate(values):
            if getattr(value, "tzinfo", None):
                values[index] = value.astimezone(UTC).replace(tzinfo=None)
        return np.array(values, "M8[us]")
    return levels


def _find_non_numbers(values: np.ndarray) -> list[int] | range:
    if values.dtype != object:
        return range(0 if values.dtype.kind in "biuf" else len(values))
    return [k for k, value in enumerate(values) if not isinstance(value, (Real, Decimal, np.bool_))]


def _drop_missing(column: Column, name: str) -> tuple[Mask, np.ndarray]:
    """Return where `column` is not missing, and its values there.

    Each library drops its own nulls first: NumPy would convert an integer column with a null to
    floats, and so merge identifiers above 2**53.
    """
    if hasattr(column, "notna") and column.ndim == 1:  # pandas
        is_present, values = np.array(column.notna()), np.asarray(column.dropna())
    elif hasattr(column, "is_not_null"):  # polars
        is_present, values = np.array(column.is_not_null()), column.drop_nulls().to_numpy()
    elif hasattr(column, "drop_null"):  # pyarrow
        is_present, values = np.array(column.is_valid(), bool), np.asarray(column.drop_null())
    else:
        if isinstance(column, list | tuple):  # NumPy would convert [1, "1", nan] to text
            column = np.fromiter(column, object, len(column))
        array = column if np.ma.isMaskedArray(column) else np.asarray(column)
        if not array.ndim or array.shape[1:] not in ((), (1,)):
            raise InputError(f"{name!r} must be one column, but its shape is {array.shape}")
        is_present = ~np.ma.getmaskarray(array).ravel()
        values = np.asarray(np.ma.getdata(array)).ravel()[is_present]
    if values.ndim != 1:
        raise InputError(f"{name!r} must hold one value in each row")
    if values.dtype == object:
        is_kept = np.fromiter(map(_is_present, values), bool, len(values))
    else:
        is_kept = values == values  # false for NaN and NaT
    is_present[is_present] = is_kept
    return is_present, values[is_kept]


def _is_present(value: object) -> bool:
    try:
        return value is not None and bool(value == value)
    except TypeError:  # pandas.NA is neither equal nor unequal to itself
        return False
    except ValueError:  # an array in a cell, which is rejected later with its location
        return True
