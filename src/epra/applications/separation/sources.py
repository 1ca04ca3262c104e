"""Presents data frames, files and separate arrays alike, as named columns."""

import os
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from epra.errors import InputError, format_suggestion
from epra.io.tables import TextOptions, read_table
from epra.io.tables.protocol import Column, Columns, Role
from epra.validation import require_unrounded_column

_TERM = re.compile(r"([\w.]+)\s*[:#^*].+|\w+\(([\w.]+).*\)")  # a*b or log(a), capturing a


class FrameColumns(Columns):
    """Columns in memory: any `frame` that returns a column for each of `keys`."""

    def __init__(self, frame: Any, keys: Iterable[Hashable]) -> None:
        self._frame, self._keys = frame, list(keys)
        super().__init__("the data", [str(key) for key in self._keys])

    def read_column(self, name: str, role: Role) -> Column:
        column = self._frame[self._keys[self.names.index(name)]]
        if role not in (Role.LABELS, Role.CATEGORIES):
            require_unrounded_column(column, name)
        return column

    def get_index_levels(self) -> list[Column]:
        index: Any = getattr(self._frame, "index", None)
        levels = [index.get_level_values(k) for k in range(getattr(index, "nlevels", 0))]
        return [level.to_series() for level in levels if level.dtype.kind == "O"]


class DerivedColumn(FrameColumns):
    """One column that shares the row locations and the notes of `table`."""

    def __init__(self, table: Columns, name: str, values: Column) -> None:
        super().__init__({name: values}, [name])
        self._table, self.notes = table, table.notes

    def format_location(self, row: int) -> str:
        return self._table.format_location(row)


def open_columns(data: object, known_name: str, sheet: str | None) -> Columns:
    if isinstance(data, str | os.PathLike):
        return read_table(data, TextOptions(known_name=known_name, sheet=sheet))
    if sheet is not None:
        raise InputError("sheet is for the path of a workbook or an R workspace")
    if isinstance(data, Columns):
        return data
    data = _unwrap_model_matrix(data)
    if hasattr(type(data), "collect_schema") and hasattr(data, "collect"):
        raise InputError("data is a lazy frame: collect() it first")
    if (keys := _get_keys(data)) is None:
        raise InputError(
            f"data must be a frame, a dict of columns or a path, not {type(data).__name__}; "
            "pass arrays as y=, x= and fe=, without data"
        )
    return FrameColumns(data, keys)


def list_names(value: object, argument: str) -> list[str]:
    """Return one name or several as a list without duplicates."""
    if value is None:
        return []
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(name, str | int | np.integer) for name in names):
        raise InputError(f"with data, {argument} takes the names of its columns, not values")
    return list(dict.fromkeys(map(str, names)))


def find_column(columns: Columns, name: str) -> str:
    """Return `name`, or else the only column name that differs just in case or outer spaces."""
    matches = [other for other in columns.names if other == name] or match_name(columns, name)
    if len(matches) > 1:
        raise InputError(f"{columns.origin} has {len(matches)} columns named {name!r}")
    if not matches:
        names = ", ".join(columns.names[:12]) + (", ..." if len(columns.names) > 12 else "")
        hint = format_suggestion(name, columns.names) or f"; it has {names}"
        if (term := _TERM.fullmatch(name)) and has_column(columns, term[1] or term[2]):
            hint = "; only the regressors of a formula may be such terms"
        raise InputError(f"{columns.origin} has no column {name!r}{hint}")
    return matches[0]


def has_column(columns: Columns, name: str) -> bool:
    return bool(match_name(columns, name))


def parse_column_name(columns: Columns, text: str) -> str | None:
    """Return the column that `text` names, or None if `text` is an expression."""
    is_name = has_column(columns, text) or re.fullmatch(r"[\w. ]*|`[^`]*`", text)
    return find_column(columns, text.strip("`")) if is_name else None


def match_name(columns: Columns, name: str) -> list[str]:
    key = name.strip().casefold()
    return [other for other in columns.names if other.strip().casefold() == key]


def extract_outcome(y: Any) -> Column:
    """Return `y`, or its only column if it is a frame or a sparse matrix."""
    y = _unwrap_model_matrix(y)
    if sp.issparse(y) and y.shape[1:] in ((), (1,)):
        return y.toarray().ravel()
    if (keys := _get_keys(y)) and len(keys) > 1:
        raise InputError(
            f"y has {len(keys)} columns: pass one, of the categories themselves or of the "
            "successes, with trials"
        )
    return y[keys[0]] if keys else y


def split_columns(value: Any, argument: str, row_count: int) -> list[tuple[str, Column]]:
    """Return the named columns of a frame, a dict, a matrix, a list of columns, or one column."""
    if value is None:
        return []
    if (keys := _get_keys(_unwrap_model_matrix(value))) is not None:
        return [(str(key), value[key]) for key in keys]
    if sp.issparse(value):
        raise InputError(f"{argument} is sparse: pass a column of labels for each effect instead")
    columns = [value]
    if isinstance(value, list | tuple):
        columns = _split_list(value, argument, row_count)
    elif np.ndim(value) == 2:
        columns = list((value if np.ma.isMaskedArray(value) else np.asarray(value)).T)
    names = [getattr(column, "name", None) for column in columns]
    return [
        (name if isinstance(name, str) and name else f"{argument}{index}", columns[index])
        for index, name in enumerate(names)
    ]


def extract_matrix(x: Any) -> tuple[list[str], np.ndarray | sp.sparray] | None:
    """Return the names and values of `x` if it is a sparse or real matrix, which is not split."""
    matrix = _unwrap_model_matrix(x)
    if sp.issparse(matrix):
        matrix = matrix.reshape((-1, 1)) if matrix.ndim == 1 else matrix
        if matrix.dtype.kind not in "biuf":
            raise InputError(f"x must hold real numbers, not {matrix.dtype}")
    elif not (type(matrix) is np.ndarray and matrix.ndim == 2 and matrix.dtype.kind in "biuf"):
        return None
    if _is_model_matrix(x) and len(x.model_spec.column_names) == matrix.shape[1]:
        return list(x.model_spec.column_names), matrix
    return [f"x{k}" for k in range(matrix.shape[1])], matrix


def _is_model_matrix(value: object) -> bool:
    return "model_spec" in dir(type(value)) and hasattr(value, "__wrapped__")  # formulaic's


def _unwrap_model_matrix(value: Any) -> Any:
    return value.__wrapped__ if _is_model_matrix(value) else value


def _split_list(items: Sequence[Column], argument: str, row_count: int) -> list[Column]:
    if any(map(sp.issparse, items)):
        raise InputError(f"{argument} is a list with a sparse part: join it by scipy.sparse.hstack")
    if not all(hasattr(item, "__len__") and not isinstance(item, str | bytes) for item in items):
        return [items]
    lengths, are_lists = set(map(len, items)), all(isinstance(one, list | tuple) for one in items)
    if are_lists and len(items) == row_count and len(lengths) == 1:
        if lengths == {row_count} and row_count > 1:
            raise InputError(f"{argument} could be rows or columns: pass an array or a dict")
        return list(zip(*items, strict=True))
    return list(items)


def _get_keys(frame: Any) -> list[Hashable] | None:
    """Return the column names of a mapping, a data frame or a structured array, or else None."""
    if isinstance(frame, Mapping):
        return list(frame)
    if isinstance(frame, np.ndarray):
        return list(frame.dtype.names) if frame.dtype.names else None
    attributes = [name for name in ("column_names", "columns") if name in dir(type(frame))]
    return list(getattr(frame, attributes[0])) if attributes else None
