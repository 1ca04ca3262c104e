"""The interface through which equilibration, the methods and the certificate use a matrix.

On MPI ranks each rank holds a partition of every vector, so all reductions go through `A.comm`.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from epra.arrays import Indices, Mask, Vector, dot

Value = TypeVar("Value")


class Communicator:
    """Reductions and collective operations. This base class is the single-process case."""

    is_root = True  # only the root writes files
    is_last = True

    def allreduce_sum(self, value: float) -> float:
        return value

    def allreduce_max(self, value: float) -> float:
        return value

    def allreduce_range(self, low: float, high: float) -> tuple[float, float]:
        return -self.allreduce_max(-low), self.allreduce_max(high)

    def sum(self, v: Vector) -> float:
        return self.allreduce_sum(float(v.sum()))

    def dot(self, u: Vector, v: Vector) -> float:
        return self.allreduce_sum(dot(u, v))

    def count(self, mask: Mask) -> int:
        return int(self.allreduce_sum(int(np.count_nonzero(mask))))

    def any(self, mask: Mask | bool) -> bool:
        return bool(self.allreduce_max(mask if isinstance(mask, bool) else bool(mask.any())))

    # Device arrays lack the keyword `initial`. A nan in `v` propagates, as the first argument.
    def max(self, v: Vector, initial: float = -np.inf) -> float:
        return self.allreduce_max(float(max(float(v.max()), initial) if v.size else initial))

    def min(self, v: Vector, initial: float = np.inf) -> float:
        return -self.allreduce_max(-float(min(float(v.min()), initial) if v.size else initial))

    def synchronize_errors(self) -> AbstractContextManager[None]:
        """Raise any rank's exception in the block on all ranks. The block must not communicate."""
        return nullcontext()

    def allgather_array(self, local: np.ndarray) -> np.ndarray:
        return local

    def allgather_list(self, local: list[Value]) -> list[Value]:
        return local

    def broadcast(self, value: Value) -> Value:
        return value

    def compute_offset(self, length: int) -> int:
        """Return the global index at which this rank's partition of `length` entries starts."""
        return 0

    def gather_chunks(self, local: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the global vector in chunks on the root. Every rank must exhaust the iterator."""
        yield local

    def scatter_chunks(self, read: Callable[[int], Vector], length: int) -> Vector:
        """Return this rank's `length` entries of a vector that the root reads by `read(count)`."""
        return read(length)


class RowSummary(NamedTuple):
    """The per-row statistics from which scale factors are computed."""

    counts: Vector  # of nonzeros, but at least 1
    log_sums: Vector  # of log2 |a_ij|
    pattern_matvec: Callable[[Vector], Vector]  # the product with 1 in place of each nonzero


class ColumnSingletons(NamedTuple):
    """Rows that each have a column with no entry in any other row but the preceding ones."""

    rows: Indices
    # From x and max_change to a copy of x that satisfies each of these rows in which the singleton
    # need change by at most that fraction of its value.
    substitute: Callable[[Vector, float], Vector]


class Matrix(Protocol):
    """A sparse matrix A without explicit zeros. Subclasses inherit the last three methods."""

    shape: tuple[int, int]  # the local lengths of y and of x
    nnz: int  # in the local rows
    xp: ModuleType = np  # the array namespace of its vectors

    @property
    def comm(self) -> Communicator: ...

    @property
    def T(self) -> Self:
        """A', which shares the storage of A."""

    def matvec(self, x: Vector) -> Vector:
        """Return A x."""

    def abs_matvec(self, x: Vector) -> Vector:
        """Return |A| |x|."""

    def max_abs_terms(self, x: Vector) -> Vector:
        """Return max_j |a_ij x_j| for each row i, or 0 if the row is empty."""

    def compute_normal_diagonal(self, w: Vector) -> Vector:
        """Return the diagonal of A diag(w)² A'."""

    def scale(self, rows: Vector, columns: Vector) -> Self:
        """Return diag(rows) A diag(columns)."""

    def ldexp(self, rows: Vector, columns: Vector) -> Self:
        """Return diag(2^rows) A diag(2^columns), for integers of any size, with one rounding."""

    def compute_abs_range(self) -> tuple[float, float]:
        """Return the global minimum and maximum |a_ij|, or (inf, 0) if A has no nonzeros."""

    def map_values(self, function: Callable[[Vector], Vector]) -> Self:
        """Return the matrix of the same pattern, with `function` applied to the nonzeros."""

    def summarize_entries(self) -> list[RowSummary]:
        """Return the summaries of A and of A'."""
        pattern, logs = self.map_values(np.ones_like), self.map_values(lambda a: np.log2(abs(a)))
        return [
            RowSummary(np.maximum(P.matvec(ones), 1), L.matvec(ones), P.matvec)
            for P, L in ((pattern, logs), (pattern.T, logs.T))
            for ones in [self.xp.ones(P.shape[1])]
        ]

    # Optional capabilities. They traverse the graph of A, which MPI ranks and devices cannot do.

    def compute_forest_potentials(self, use_logs: bool = False) -> Vector | None:
        """Return r with r_i + c_j = -a_ij, or -log2 |a_ij|, on a spanning forest of A."""
        return None

    def find_column_singletons(self, usable: Mask) -> ColumnSingletons | None:
        """Peel off rows with a singleton among the `usable` columns. Return None for no rows."""
        return None
