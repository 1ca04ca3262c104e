"""The presolve rules that need only signs and row sums, in passes over a distributed matrix.

A forcing row, whose entries have one sign, puts its columns in N. A column whose every entry meets
a slack of the opposite sign is unbounded: it is in B with those slacks, and their rows are removed.
"""

from typing import NamedTuple

import numpy as np

from epra.arrays import Mask, Vector, invert_positive
from epra.backends.mpi.matrix import DistributedMatrix
from epra.methods.protocol import Candidate
from epra.monitor import Monitor

MAX_PASSES = 30  # each costs several products, and advances along a chain by only one row


class _Pass(NamedTuple):
    row_signs: Vector  # of the forcing rows
    zero_columns: Mask
    directions: Vector  # the sign in which each column is unbounded, or 0
    slack_rows: Mask
    slacks: Mask


class DistributedPresolve:
    """The attributes `A` and `free` are the reduced problem."""

    def __init__(self, A: DistributedMatrix, free: Mask, monitor: Monitor) -> None:
        self._original, self._free = A, free
        self._passes: list[_Pass] = []
        self._rows, self._columns = np.ones(A.shape[0], bool), np.ones(A.shape[1], bool)
        signs = A.map_values(np.sign)
        for _ in range(MAX_PASSES):
            monitor.check_limits()
            row_signs, zero_columns = self._remove_forcing_rows(signs)
            record = _Pass(row_signs, zero_columns, *self._remove_unbounded_columns(signs))
            if not A.comm.any(record.zero_columns | (record.directions != 0)):
                break
            self._passes.append(record)
        self._rows &= signs.abs_matvec(1.0 * self._columns) > 0
        monitor.stats.presolved_columns = A.comm.count(~self._columns)
        self.is_changed = bool(self._passes)
        is_smaller = self.is_changed or A.comm.any(~self._rows)
        self.A = A.extract_submatrix(self._rows, self._columns) if is_smaller else A
        self.free = free[self._columns]

    def _remove_forcing_rows(self, signs: DistributedMatrix) -> tuple[Vector, Mask]:
        sums = signs.matvec(1.0 * (self._columns & ~self._free))
        is_forcing = self._rows & (np.abs(sums) == signs.abs_matvec(1.0 * self._columns))
        zero_columns = self._columns & (signs.T.abs_matvec(1.0 * is_forcing) > 0)
        self._rows &= ~is_forcing
        self._columns &= ~zero_columns
        return (np.sign(sums) * is_forcing).astype(np.int8), zero_columns

    def _remove_unbounded_columns(self, signs: DistributedMatrix) -> tuple[Vector, Mask, Mask]:
        lengths = signs.T.abs_matvec(1.0 * self._rows)
        is_slack = self._columns & (lengths == 1)
        sums = signs.matvec(1.0 * (is_slack & ~self._free))
        counts = signs.abs_matvec(1.0 * is_slack)
        # 1 where the slacks cancel any positive sum, -1 where any negative one, 0 for both or none.
        senses = self._rows * (1.0 * (counts > sums) - (counts > -sums))
        required = lengths - signs.T.abs_matvec(1.0 * (self._rows & (counts > np.abs(sums))))
        matched = signs.T.matvec(senses)
        is_negative = self._free & (matched == -required)
        directions = np.where(matched == required, 1, -1 * is_negative) * self._columns
        rows = self._rows & (signs.abs_matvec(1.0 * directions) > 0)
        is_slack &= signs.T.abs_matvec(1.0 * rows) > 0
        self._rows &= ~rows
        self._columns &= ~is_slack & (directions == 0)
        return directions.astype(np.int8), rows, is_slack

    def postsolve(self, candidate: Candidate) -> Candidate:
        """Return the candidate for the original matrix."""
        A = self._original
        x, y, in_n = np.zeros(A.shape[1]), np.zeros(A.shape[0]), np.zeros(A.shape[1], bool)
        x[self._columns], y[self._rows], in_n[self._columns] = candidate
        if not self._passes:
            return Candidate(x, y, in_n)
        inverses, signs = A.map_values(np.reciprocal), A.map_values(np.sign)
        margin = 1 / len(self._passes)  # a constant one would compound geometrically
        for record in reversed(self._passes):
            if A.comm.any(record.directions != 0):
                x = self._restore_unbounded_columns(x, record, inverses, signs, margin)
            deficits = np.maximum(-A.T.matvec(y), 0) + margin * A.T.abs_matvec(y)
            steps = inverses.max_abs_terms(deficits * record.zero_columns)
            y += record.row_signs * np.where(steps > 0, steps, 1.0)
            in_n |= record.zero_columns
        return Candidate(x, y, in_n)

    def _restore_unbounded_columns(
        self,
        x: Vector,
        record: _Pass,
        inverses: DistributedMatrix,
        signs: DistributedMatrix,
        margin: float,
    ) -> Vector:
        A, rows, slacks = self._original, record.slack_rows, record.slacks.astype(float)
        steps = inverses.T.max_abs_terms((np.abs(A.matvec(x)) + margin * A.abs_matvec(x)) * rows)
        x = x + record.directions * np.where(steps > 0, steps, 1.0)
        # Each slack gets a fraction of its row's sum. Those of opposite sign then cancel the sum.
        fractions = np.abs(A.matvec(x)) * rows * invert_positive(2 * A.abs_matvec(slacks))
        x += slacks * (record.directions == 0) * signs.T.max_abs_terms(fractions)
        sums = A.matvec(x) * rows
        directions = -np.sign(A.T.matvec(sums)) * slacks
        directions = np.where(self._free, directions, directions.clip(0))
        steps = signs.T.max_abs_terms(sums * invert_positive(A.abs_matvec(directions)))
        return x + directions * steps
