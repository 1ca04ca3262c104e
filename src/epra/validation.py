"""Converts a caller's arguments to validated arrays, without modifying them.

An exact proof is about doubles, so it rejects numbers that change on conversion. Each conversion
calls a `require_unrounded` function, which does nothing outside `use_exact_mode`, so a reader needs
no argument that says whether a proof follows.
"""

import math
import re
import sys
from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Rational
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from epra.arrays import Mask, Vector
from epra.errors import InputError
from epra.messages import format_option
from epra.settings import ExactMode
from epra.sparse import MAX_INDEX, SparseMatrix

MIN_ROUNDED_INTEGER = 2**53
SAFE_DIGITS = 15  # a decimal of at most this many digits survives a round trip
MAX_DENOMINATOR = 100  # of the fractions that are recognized from their doubles
LONG_NUMBER_PATTERN = rf"[0-9.,]{{{SAFE_DIGITS + 1},}}"  # text without this holds no rounded number


class RoundedInputError(InputError):
    """A number changes on conversion to a double. A reader adds the file name to the message."""


@dataclass(frozen=True)
class _ExactScope:
    mode: ExactMode
    notes: list[str] = field(default_factory=list)


_scope: ContextVar[_ExactScope | None] = ContextVar("exact_reading", default=None)


@contextmanager
def use_exact_mode(mode: ExactMode | None) -> Iterator[list[str]]:
    """Enable the rounding checks within the block, unless `mode` is None. Yield their notes."""
    scope = _ExactScope(mode) if mode else None
    token = _scope.set(scope)
    try:
        yield scope.notes if scope else []
    finally:
        _scope.reset(token)


def is_exact_mode() -> bool:
    return _scope.get() is not None


def add_rounding_note(note: str) -> None:
    """Record `note` about numbers that may have been rounded but are accepted."""
    if (scope := _scope.get()) and note not in scope.notes:
        scope.notes.append(note)


def require_unrounded(values: object, name: str, infinite: float = math.inf) -> None:
    """Check a number, array, data frame or nested list. Magnitudes from `infinite` up pass."""
    if scope := _scope.get():
        for value in _iterate_inexact_candidates(values):
            if not _is_preserved(value, scope.mode, infinite):
                raise _make_rounding_error(f"{name} holds {_abbreviate(value)}", scope.mode)


def require_unrounded_column(column: object, name: str) -> None:
    """Check a table's column. Text and categories pass, since they are labels."""
    kind = str(getattr(column, "dtype", getattr(column, "type", ""))).lower()
    if is_exact_mode() and not kind.startswith(("categor", "enum", "dictionary")):
        numbers = [
            value
            for value in _iterate_inexact_candidates(column)
            if not isinstance(value, str | bytes)
        ]
        require_unrounded(numbers, repr(name))


def require_unrounded_sum(terms: Iterable[float], total: float, name: str) -> None:
    """Check that `total` is the exact sum of `terms`."""
    if (scope := _scope.get()) and math.isfinite(total):
        exact = sum(_as_exact_fraction(term, scope.mode) for term in terms)
        if exact != _as_exact_fraction(total, scope.mode):
            raise _make_rounding_error(f"the repeated entries of {name} have a sum", scope.mode)


def require_unrounded_sums(entries: sp.sparray, summed: sp.sparray, name: str) -> None:
    """Check that `summed` holds the exact sums of the duplicate entries of `entries`."""
    if not is_exact_mode() or entries.nnz == summed.nnz:
        return
    entries = sp.coo_array(entries)
    flat_indices = entries.row.astype(np.int64) * entries.shape[1] + entries.col
    order = np.argsort(flat_indices)
    _, starts, counts = np.unique(flat_indices[order], return_index=True, return_counts=True)
    starts, counts = starts[counts > 1], counts[counts > 1]
    if not len(starts):
        return
    rows, columns = entries.row[order[starts]], entries.col[order[starts]]
    terms, totals = entries.data[order].astype(float), sp.csr_array(summed)[rows, columns]
    for i, j, start, count, total in zip(rows, columns, starts, counts, totals, strict=True):
        require_unrounded_sum(terms[start : start + count], total, f"{name}[{i}, {j}]")


def require_unrounded_text(text: str, value: float) -> None:
    """Check that `value`, parsed from `text`, has lost no digits.

    A double printed with 17 or more digits, such as 0.10000000000000001, loses none.
    """
    scope = _scope.get()
    if not scope or not math.isfinite(value) or not re.search(LONG_NUMBER_PATTERN, text):
        return
    written, shortest = Decimal(text), Decimal(repr(value))
    if written == (shortest if scope.mode == "decimal" else Decimal(value)):
        return
    printed = Decimal(f"{value:.{len(written.as_tuple().digits) - 1}e}")
    if text.lstrip("+-").isdecimal() or written not in (shortest, printed):
        raise _make_rounding_error(f"the file holds {_abbreviate(text)}", scope.mode)
    if scope.mode == "decimal":
        add_rounding_note(
            f"Numbers of over {SAFE_DIGITS} digits were taken for printed doubles, and read as "
            "the shortest decimals of those, such as 0.1 for 0.10000000000000001."
        )


def require_unrounded_by_scipy(values: object, name: str, infinite: float = math.inf) -> None:
    """Check an array of scipy's LinearConstraint or Bounds, which keep only the rounded doubles."""
    if not (is_exact_mode() and isinstance(values, np.ndarray) and values.dtype == float):
        return
    sizes = np.unique(np.abs(values[np.abs(values) < infinite]))
    fractional = sizes[sizes % 1 != 0]
    for value in [
        *sizes[sizes >= MIN_ROUNDED_INTEGER][:1],
        *_find_rounded_fractions(fractional)[:1],
    ]:
        raise InputError(
            f"{name} holds a number of size {value}, which scipy may have rounded as it stored it, "
            "so no exact proof can rest on it. Pass A_ub, b_ub, A_eq, b_eq and pairs of bounds"
        )
    if len(fractional):
        add_rounding_note(
            "The proof is about the doubles that scipy's constraints and bounds hold."
        )


def _find_rounded_fractions(values: Vector) -> list[float]:
    """Return the `values` that round a simple fraction, such as 0.3333333333333333."""
    is_near = np.zeros(len(values), bool)
    for denominator in range(3, MAX_DENOMINATOR + 1):
        is_near |= np.round(values * denominator) / denominator == values
    return [x for x in values[is_near].tolist() if float(f"{x:.{SAFE_DIGITS}g}") != x]


def _iterate_inexact_candidates(values: Any) -> Iterator[object]:
    """Yield each number in `values` that is neither a float nor a small integer."""
    if values is None or isinstance(values, float):
        return
    if isinstance(values, Integral):
        if abs(int(values)) >= MIN_ROUNDED_INTEGER:
            yield int(values)
    elif isinstance(values, str | bytes | np.longdouble):
        yield values
    elif sp.issparse(values):
        has_data_array = values.format in ("csr", "csc", "coo")
        yield from _iterate_inexact_candidates(
            values.data if has_data_array else values.tocoo().data
        )
    elif (parts := _split_container(values)) is not None:
        for part in parts:
            yield from _iterate_inexact_candidates(part)
    elif hasattr(values, "__array__"):
        array = np.asarray(values).ravel()
        if array.dtype.kind in "iu":
            yield from array[np.abs(array.astype(float)) >= MIN_ROUNDED_INTEGER].tolist()
        elif array.dtype == object or array.itemsize > 8:
            yield from _iterate_inexact_candidates(list(array))
    else:
        yield values


def _split_container(values: Any) -> Iterable[object] | None:
    """Return the parts of a container that numpy would round to a common dtype, or else None."""
    if isinstance(values, Sequence):
        return values
    if hasattr(values, "iloc") and values.ndim == 2:  # pandas
        return [column for _, column in values.items()]
    if hasattr(values, "get_columns"):  # polars
        return list(values.get_columns())
    if hasattr(values, "num_columns"):  # pyarrow
        return list(values.columns)
    kind = getattr(values, "dtype", getattr(values, "type", None))
    if isinstance(kind, np.dtype) or str(kind).lower().startswith(("float", "double")):
        return None
    for method in ("to_pylist", "to_list", "tolist"):
        if hasattr(values, method):
            return [getattr(values, method)()]
    return None


def _is_preserved(value: Any, mode: ExactMode, infinite: float) -> bool:
    try:
        rounded = float(value)
    except (TypeError, ValueError, OverflowError):
        return True  # a missing value, or one that a later check rejects
    if not math.isfinite(rounded) or abs(rounded) > infinite:
        return True
    if isinstance(value, str | bytes | Decimal):
        exact: Decimal | Fraction = Decimal(value.decode() if isinstance(value, bytes) else value)
    elif isinstance(value, Rational):
        exact = Fraction(int(value.numerator), int(value.denominator))
    else:
        return _equals_double(value, rounded)
    return exact == _as_exact_fraction(rounded, mode) or not -infinite < exact < infinite


def _equals_double(value: Any, double: float) -> bool:
    """Return whether `value`, a binary float of any precision, equals `double` exactly."""
    if double == 0 or hasattr(value, "as_integer_ratio"):
        return bool(value == double or value == 0)
    # The == of sympy compares precisions too. A callable mpf is a constant, such as pi.
    if hasattr(value, "_mpf_") and not callable(value):
        _, mantissa, exponent, _ = value._mpf_
        return bool(int(mantissa) * Fraction(2) ** int(exponent) == abs(double))
    return False  # such as a square root


def _as_exact_fraction(value: float, mode: ExactMode) -> Fraction:
    return Fraction(repr(float(value)) if mode == "decimal" else value)


def _abbreviate(value: object) -> str:
    text = str(value)
    return text if len(text) <= 60 else f"{text[:60]}..."


def _make_rounding_error(subject: str, mode: ExactMode) -> RoundedInputError:
    return RoundedInputError(
        f"{subject}, which an exact proof would read as another number: with "
        f"{format_option('exact', mode)} it takes each entry as a double. Scale the data, or "
        "round it yourself"
    )


def is_petsc_matrix(A: object) -> bool:
    petsc = sys.modules.get("petsc4py.PETSc")  # whoever holds a Mat has imported it
    return petsc is not None and isinstance(A, petsc.Mat)


def as_csr(A: object, name: str = "A") -> sp.csr_array:
    """Return A as a canonical float64 CSR array without stored zeros. It may share A's memory."""
    if is_petsc_matrix(A):
        raise InputError(
            f"{name} cannot be a PETSc Mat: feasible takes one as constraints=(A, lower, upper)"
        )
    source: sp.sparray = A if sp.issparse(A) else as_doubles(A, name)  # or dense
    if source.ndim != 2:
        raise InputError(f"{name} must have two dimensions, but its shape is {source.shape}")
    _require_real(source.dtype, name)
    if max(source.shape) > MAX_INDEX or getattr(source, "nnz", 0) > MAX_INDEX:
        raise InputError(f"{name} has more than {MAX_INDEX} rows, columns or nonzeros")
    require_unrounded(A, name)
    if sp.issparse(A) and source.dtype.itemsize > 8:
        _require_no_underflow(source.tocoo().data, name)
    # Convert the values first: duplicates of a small integer type could overflow as they add up.
    csr = sp.csr_array(source.astype(np.float64, copy=False))
    if csr.nnz and not 0 <= csr.indices.min() <= csr.indices.max() < csr.shape[1]:
        raise InputError(f"{name} stores a column index outside its shape {csr.shape}")
    if not (csr.has_canonical_format and csr.data.all()):
        csr = csr.copy()
        csr.sum_duplicates()
        csr.eliminate_zeros()
    if not np.isfinite(csr.data).all():
        first = np.flatnonzero(~np.isfinite(csr.data))[0]
        row = np.searchsorted(csr.indptr, first, side="right") - 1
        location = f"{name}[{row}, {csr.indices[first]}]"
        raise InputError(f"{location} is {csr.data[first]}: every entry must be finite")
    if sp.issparse(A):
        require_unrounded_sums(A, csr, name)
    return csr


def as_matrix(A: object) -> SparseMatrix:
    return SparseMatrix.from_csr(as_csr(A))


def as_vector(values: object, name: str, length: int) -> Vector:
    vector = as_doubles(values, name)
    if vector.shape != (length,):
        raise InputError(f"{name} must have {length} entries, but its shape is {vector.shape}")
    return np.ascontiguousarray(vector)


def require_bool(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")


def as_free_mask(free: object, columns: int) -> Mask:
    """Return a new mask from `free`, which is a mask or column indices."""
    selection, mask = as_mask_or_indices(free, columns, columns), np.zeros(columns, bool)
    if selection.dtype == bool and len(selection) != columns:
        raise InputError(f"the mask free has {len(selection)} entries, but A has {columns} columns")
    mask[selection] = True
    return mask


def as_mask_or_indices(free: object, columns: int, local_count: int) -> np.ndarray:
    """Return `free` as an array. On MPI a mask may cover only the `local_count` local columns."""
    try:
        if isinstance(free, Set):
            free = sorted(free)
        selection = np.asarray([] if free is None else free)
    except (TypeError, ValueError) as error:
        raise InputError(f"free must be a boolean mask or column indices: {error}") from error
    if selection.ndim != 1 or (selection.size and selection.dtype.kind not in "biu"):
        raise InputError("free must be a boolean mask or a list of integer column indices")
    if selection.dtype == bool:
        return selection
    for index in selection[(selection < 0) | (selection >= columns)]:
        raise InputError(f"free names column {index}, but A's {columns} columns count from 0")
    if len(selection) in (columns, local_count) and len(selection) > 2 and selection.max() <= 1:
        raise InputError("free looks like a mask of 0s and 1s: pass booleans, or column indices")
    return selection.astype(np.int64)


def as_doubles(values: object, name: str, missing: ArrayLike = np.nan) -> Vector:
    """Return `values` as a float64 array with `missing` for None. No entry may underflow to 0."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries: fill them first")
    try:
        array = np.asarray(values)
        doubles = array
        if array.dtype == object:
            doubles = np.where(array == np.array(None), missing, array).astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is not a rectangular array of real numbers: {error}") from error
    _require_real(doubles.dtype, name)
    if array.dtype == object or array.itemsize > 8:
        _require_no_underflow(array, name)
    return doubles.astype(np.float64, copy=False)


def _require_no_underflow(array: np.ndarray, name: str) -> None:
    for value in array[array != 0]:
        if value is not None and float(value) == 0:
            text = value.decode() if isinstance(value, bytes) else value
            if not isinstance(text, str) or Decimal(text):
                raise InputError(f"{name} holds a number that is too small for double precision")


def _require_real(dtype: np.dtype, name: str) -> None:
    if dtype.kind == "c":
        raise InputError(f"{name} is complex: it must be real")
    if dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {dtype}")
