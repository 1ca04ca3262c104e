"""Linear inequalities, equations and bounds, with their names."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices, Mask, Vector
from epra.matrix import Communicator, Matrix
from epra.names import SelectedNames
from epra.sparse import Csr
from epra.validation import as_matrix

LOWER, UPPER = 0, 1
BOUND_NAMES = ("lower", "upper")
# Times (a·x - bound), these give the slack of a bound.
BOUND_SIGNS = np.array([1.0, -1.0])
NO_BOUNDS = np.array([-np.inf, np.inf])
MAX_SMALL_NONZEROS = 50_000
VECTOR_COST = 6  # the vectors of a row or a column take the memory of this many nonzeros


class Partition:
    """The position of one process's rows and variables in a system. This serial one has them all.

    On MPI ranks the rows also use ghosts: variables of other ranks. Their columns come first in A,
    and they have no local bounds or names.
    """

    comm = Communicator()
    is_serial = True
    ghost_count = first_row = first_variable = 0

    def gather_ghosts(self, local: Vector) -> Vector:
        """Extend `local`, with a value for each local variable, to all columns of A."""
        return local

    def reduce_ghosts(self, with_ghosts: Vector) -> Vector:
        """Sum a value for each column of A over all ranks, into one for each local variable."""
        return with_ghosts

    def assemble_matrix(self, rows: sp.csr_array, has_column: Mask, has_t: bool = False) -> Matrix:
        """Assemble each rank's `rows`, with a column for each variable that `has_column`.

        Further columns are local, except for a last one, t, that all ranks have if `has_t`.
        """
        return as_matrix(rows)


def compute_balanced_offsets(A: sp.csr_array, rank_count: int) -> list[Indices]:
    """Return the first row and the first column of each rank, so that all use similar memory."""
    lengths = np.diff(A.indptr), np.bincount(A.indices, minlength=A.shape[1])
    totals = (np.r_[0, np.cumsum(entries + VECTOR_COST)] for entries in lengths)
    return [
        np.searchsorted(total, total[-1] * np.arange(rank_count + 1) // rank_count)
        for total in totals
    ]


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """The system lower <= (A x, x) <= upper.

    Rows and variables are indexed together as constraints, rows first. Bounds, slacks and
    multipliers are arrays with the columns LOWER and UPPER. A bound index is a flat index into one
    of them: 2 * constraint + LOWER or UPPER.
    """

    A: sp.csr_array
    bounds: Vector  # infinite where there is none
    names: Sequence[str]
    notes: tuple[str, ...] = ()  # what was ignored, relaxed or assumed in reading a model
    partition: Partition = field(default_factory=Partition)

    @property
    def comm(self) -> Communicator:
        return self.partition.comm

    @property
    def row_count(self) -> int:
        return self.A.shape[0]

    @property
    def variable_count(self) -> int:
        return self.A.shape[1] - self.partition.ghost_count

    @cached_property
    def by_row(self) -> Csr:
        """A, for the kernels."""
        return Csr(self.A.indptr, self.A.indices, self.A.data, self.A.shape[1])

    @cached_property
    def constraints(self) -> sp.csr_array:
        """A above the identity: the coefficients of every constraint."""
        identity = sp.eye_array(
            self.variable_count, self.A.shape[1], k=self.partition.ghost_count, format="csr"
        )
        return sp.vstack([self.A, identity], format="csr")

    @cached_property
    def equations(self) -> Indices:
        """The equality rows and the fixed variables."""
        return np.flatnonzero(self.bounds[:, LOWER] == self.bounds[:, UPPER])

    @cached_property
    def inequalities(self) -> Mask:
        """A mask of the bounds that can be slack: finite, and not part of an equation."""
        mask = np.isfinite(self.bounds)
        mask[self.equations] = False
        return mask

    @property
    def is_small(self) -> bool:
        """Whether an additional solve has negligible cost."""
        return self.comm.allreduce_sum(self.A.nnz) <= MAX_SMALL_NONZEROS

    def with_bounds(self, bounds: Vector) -> "LinearSystem":
        return replace(self, bounds=bounds)

    def drop_bounds(self, is_dropped: Mask) -> "LinearSystem":
        return self.with_bounds(np.where(is_dropped, NO_BOUNDS, self.bounds))

    def fix_at_bounds(self, is_fixed: Mask) -> "LinearSystem":
        """Return the system with each constraint fixed at its bound in the mask `is_fixed`."""
        bounds, indices = self.bounds.copy(), np.flatnonzero(is_fixed.any(axis=1))
        bounds[indices] = bounds[indices, is_fixed[indices].argmax(axis=1), None]
        return self.with_bounds(bounds)

    def extract_subsystem(
        self, rows: Indices, also: Indices | None = None
    ) -> tuple["LinearSystem", Indices]:
        """Return the system of `rows`, their variables and those in `also`, and its indices."""
        A = self.A[rows]
        variables = np.unique(A.indices) if also is None else np.union1d(A.indices, also)
        kept = np.concatenate([rows, self.row_count + variables])
        return LinearSystem(
            A[:, variables], self.bounds[kept], SelectedNames(self.names, kept)
        ), kept
