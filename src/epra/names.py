"""Sequences of names that are formatted on demand: a million strings take longer than a solve."""

from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple, overload

import numpy as np

from epra.arrays import Indices


class LazyNames(Sequence[str]):
    """A subclass defines `__len__` and `_format_name`."""

    @abstractmethod
    def _format_name(self, index: int) -> str: ...

    @overload
    def __getitem__(self, key: int) -> str: ...

    @overload
    def __getitem__(self, key: slice) -> list[str]: ...

    def __getitem__(self, key: int | slice) -> str | list[str]:
        indices = range(len(self))[key]
        return (
            list(map(self._format_name, indices))
            if isinstance(indices, range)
            else self._format_name(indices)
        )


class SubscriptNames(LazyNames):
    """The names prefix[0], prefix[1], ... for each (prefix, count) in `counts`."""

    def __init__(self, counts: list[tuple[str, int]]) -> None:
        self._counts = counts
        self._offsets = [0, *accumulate(count for _, count in counts)]

    def __len__(self) -> int:
        return self._offsets[-1]

    def __iter__(self) -> Iterator[str]:
        return (f"{prefix}[{i}]" for prefix, count in self._counts for i in range(count))

    def _format_name(self, index: int) -> str:
        block = bisect_right(self._offsets, index) - 1
        return f"{self._counts[block][0]}[{index - self._offsets[block]}]"


class SelectedNames(LazyNames):
    """The elements of `names` at `indices`."""

    def __init__(self, names: Sequence[str], indices: Indices) -> None:
        self._names, self._indices = names, indices

    def __len__(self) -> int:
        return len(self._indices)

    def __iter__(self) -> Iterator[str]:
        return (self._names[position] for position in self._indices.tolist())

    def _format_name(self, index: int) -> str:
        return self._names[int(self._indices[index])]


class Grid(NamedTuple):
    """The cells at `flat_indices`, in C order, of an array whose axes have labels."""

    prefix: str
    axes: list[Sequence[object]]
    flat_indices: Indices


class CoordinateNames(LazyNames):
    """The name prefix[a, b] for each cell of each grid, or prefix alone for a grid without axes."""

    def __init__(self, grids: list[Grid]) -> None:
        self._grids = grids
        self._offsets = [0, *accumulate(len(grid.flat_indices) for grid in grids)]

    def __len__(self) -> int:
        return self._offsets[-1]

    def __iter__(self) -> Iterator[str]:
        for prefix, axes, indices in self._grids:
            if not axes or not len(indices):
                yield from [prefix] * len(indices)
                continue
            texts = [np.array([_format_label(label) for label in axis], object) for axis in axes]
            cells = np.unravel_index(indices, [len(axis) for axis in axes])
            labels = (text[cell] for text, cell in zip(texts, cells, strict=True))
            yield from (f"{prefix}[{', '.join(cell)}]" for cell in zip(*labels, strict=True))

    def _format_name(self, index: int) -> str:
        block = bisect_right(self._offsets, index) - 1
        prefix, axes, indices = self._grids[block]
        cell = np.unravel_index(indices[index - self._offsets[block]], [len(axis) for axis in axes])
        labels = [_format_label(axis[position]) for axis, position in zip(axes, cell, strict=True)]
        return f"{prefix}[{', '.join(labels)}]" if axes else prefix


def _format_label(value: object) -> str:
    return f"({', '.join(map(str, value))})" if isinstance(value, tuple) else str(value)
