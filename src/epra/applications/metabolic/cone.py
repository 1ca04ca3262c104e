"""The cone of steady-state fluxes that respect the signs of the bounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices, Mask, Vector
from epra.linear_system import LinearSystem

FORWARD, BACKWARD = 0, 1
SIGNS = np.array([1.0, -1.0])  # by direction


@dataclass(frozen=True, eq=False)
class FluxCone:
    """A v = 0, where `allowed[direction, j]` says whether v_j may have that direction."""

    A: sp.csc_array
    allowed: Mask

    @classmethod
    def from_system(cls, system: LinearSystem) -> "FluxCone":
        """The columns are the variables, then a slack for each row with a nonzero bound."""
        inhomogeneous_rows = np.flatnonzero(system.bounds[: system.row_count].any(axis=1))
        A = sp.hstack(
            [system.A, -make_unit_columns(system.row_count, inhomogeneous_rows)], format="csc"
        )
        lower, upper = np.concatenate(
            [system.bounds[system.row_count :], system.bounds[inhomogeneous_rows]]
        ).T
        return cls(A, np.array([upper > 0, lower < 0]))

    @property
    def column_count(self) -> int:
        return self.A.shape[1]

    @property
    def is_open(self) -> Mask:
        return self.allowed[FORWARD] | self.allowed[BACKWARD]

    @property
    def is_reversible(self) -> Mask:
        return self.allowed[FORWARD] & self.allowed[BACKWARD]

    @cached_property
    def csr(self) -> sp.csr_array:
        return sp.csr_array(self.A)

    def close_columns(self, columns: Indices) -> "FluxCone":
        allowed = self.allowed.copy()
        allowed[:, columns] = False
        return FluxCone(self.A, allowed)

    def append_columns(self, columns: sp.sparray) -> "FluxCone":
        """Return the cone with `columns` appended as irreversible reactions."""
        appended = np.repeat([[True], [False]], columns.shape[1], axis=1)
        return FluxCone(
            sp.hstack([self.A, columns], format="csc"), np.hstack([self.allowed, appended])
        )

    def to_standard_form(self) -> "StandardForm":
        columns = np.flatnonzero(self.is_open)
        signs = np.where(self.allowed[FORWARD, columns], 1.0, -1.0)
        A = self.A[:, columns]
        A.data *= np.repeat(signs, np.diff(A.indptr))
        return StandardForm(A, self.is_reversible[columns], columns, signs, self.column_count)


@dataclass(frozen=True, eq=False)
class StandardForm:
    """A cone as `solve` takes it: without closed columns, and with backward ones negated."""

    A: sp.csc_array
    free: Mask
    columns: Indices
    signs: Vector
    column_count: int

    def to_flux(self, x: Vector) -> Vector:
        v = np.zeros(self.column_count)
        v[self.columns] = self.signs * x + 0.0  # adding 0 turns -0.0 into 0.0
        return v


def make_unit_columns(size: int, rows: Indices) -> sp.csc_array:
    return sp.csc_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (size, len(rows)))
