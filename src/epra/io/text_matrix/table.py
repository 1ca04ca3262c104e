"""A text table, the sample of rows from which its structure is inferred, and its options."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from numbers import Integral

import numpy as np

from epra.errors import InputError
from epra.io.delimited import (
    MIN_SAMPLE_ROWS,
    SAMPLE_FIELDS,
    Layout,
    Row,
    is_name,
    iterate_data_rows,
)
from epra.io.numbers import parse_number, parse_tokens
from epra.io.source import Source, quote_text

_CHOICES = {
    "header": (True, False),
    "decimal": (".", ","),
    "layout": ("dense", "triplets"),
    "index_base": (0, 1),
    "totals": ("drop", "keep"),
}


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """The keyword arguments of `epra.read`. None means that the value is inferred."""

    header: bool | None = None
    decimal: str | None = None
    label_columns: int | None = None
    layout: str | None = None
    index_base: int | None = None
    totals: str | None = None

    def __post_init__(self) -> None:
        for name, (first, second) in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, first, second):
                raise InputError(f"{name} must be {first!r} or {second!r}, not {value!r}")
        count = self.label_columns
        if count is not None and not (isinstance(count, Integral) and count >= 0):
            raise InputError(f"label_columns must be a nonnegative integer, not {count!r}")
        if self.index_base is not None and self.layout == "dense":
            raise InputError("index_base applies to layout 'triplets', not to 'dense'")


SAMPLE_CELLS = 1 << 12
BATCH_CELLS = 1 << 16  # cells that are parsed at a time


@dataclass(frozen=True)
class Table:
    source: Source
    text: str
    layout: Layout
    decimal: str

    def iterate_rows(self) -> Iterator[Row]:
        return iterate_data_rows(self.source, self.text, self.layout)

    def iterate_batches(self) -> Iterator[list[Row]]:
        rows = self.iterate_rows()
        while batch := list(islice(rows, BATCH_CELLS // self.layout.width + 1)):
            yield batch

    @cached_property
    def sample_rows(self) -> list[Row]:
        row_count = max(MIN_SAMPLE_ROWS, SAMPLE_CELLS // self.layout.width)
        return list(islice(self.iterate_rows(), row_count))

    @cached_property
    def sample_values(self) -> np.ndarray:
        """The first SAMPLE_FIELDS columns of `sample_rows`, with nan for a non-number."""
        rows = (fields[:SAMPLE_FIELDS] for _, fields in self.sample_rows)
        return np.array([[self._parse_or_nan(field) for field in fields] for fields in rows])

    @cached_property
    def names(self) -> list[str]:
        """The header, or empty strings if there is none. numpy.savetxt prefixes it with "# "."""
        return [name.removeprefix("# ") for name in self.layout.header or [""] * self.layout.width]

    def is_text_column(self, column: int) -> bool:
        """Return whether `column` holds only names. Below a header, some cells may be empty."""
        cells = [fields[column] for _, fields in self.sample_rows]
        required = filter(None, cells) if self.layout.header else cells
        return any(cells) and all(map(is_name, required))

    def describe_column(self, column: int) -> str:
        return f"column {quote_text(self.names[column]) if self.names[column] else column}"

    def parse_columns(self, rows: list[Row], columns: slice) -> np.ndarray:
        """Return the values of `columns` in `rows` as a dense array."""
        width = len(rows[0][1][columns])
        tokens = [field for _, fields in rows for field in fields[columns]]
        values = parse_tokens(self.source, tokens, lambda k: rows[k // width][0], self.decimal)
        return values.reshape(len(rows), width)

    def _parse_or_nan(self, field: str) -> float:
        try:
            return parse_number(field, self.decimal)
        except ValueError:
            return math.nan
