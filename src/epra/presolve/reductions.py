"""Presolve by sign rules and elimination without fill-in, followed by block decomposition.

The rules are in native/presolve/rules.hpp, and their inverses in native/presolve/postsolve.hpp.
"""

import numpy as np

from epra.arrays import Indices, Mask
from epra.methods.protocol import Candidate
from epra.monitor import Monitor
from epra.native import Address, Bools, Checked, Doubles, Handle, Int32s, Int64s, Pointer, kernel
from epra.presolve.decomposition import Block, dualize_if_smaller, split_blocks
from epra.sparse import Csr, SparseMatrix, invert_indices
from epra.verification.certificate import TOLERANCE, compute_row_errors

VISITS_PER_CHECK = 300_000  # of the time limit and of interrupts
# In postsolve, a sum is 0 if it cancels to this multiple of the blocks' error, or to MIN_NOISE.
NOISE_PER_ERROR, MIN_NOISE = 30, 1e-13


@kernel
def _create_presolve(A: Pointer, At: Pointer, free: Bools) -> Address: ...


@kernel
def _advance_presolve(presolve: Pointer, visit_count: int, sizes: Int64s) -> Checked: ...


@kernel
def _get_presolved_indices(
    presolve: Pointer, rows: Int32s, columns: Int32s, free: Bools
) -> None: ...


@kernel
def _extract_presolved_matrix(
    presolve: Pointer,
    axis: int,
    count: int,
    kept: Int32s,
    major_map: Int32s,
    minor_map: Int32s,
    indptr: Int32s,
    indices: Int32s,
    data: Doubles,
) -> None: ...


@kernel
def _release_presolve_matrix(presolve: Pointer) -> None: ...


@kernel
def _run_postsolve(
    presolve: Pointer, column_count: int, x: Doubles, y: Doubles, s: Doubles, noise: float
) -> Checked: ...


class PresolvedProblem:
    """The `Presolved` protocol in one process."""

    def __init__(self, A: SparseMatrix, free: Mask, monitor: Monitor) -> None:
        if not all(csr.to_scipy().has_sorted_indices for csr in (A.by_row, A.by_column)):
            A = SparseMatrix(A.by_column.transpose())  # the rules search sorted indices
        self._handle = Handle(_create_presolve(A.by_row, A.by_column, free))
        sizes = np.zeros(3, np.int64)
        while not _advance_presolve(self._handle, VISITS_PER_CHECK, sizes):
            monitor.check_limits()
        m, n, nnz = sizes.tolist()
        rows, columns, is_free = np.empty(m, np.int32), np.empty(n, np.int32), np.empty(n, bool)
        _get_presolved_indices(self._handle, rows, columns, is_free)
        reduced = A if (m, n) == A.shape else self._extract_matrix((rows, columns), A.shape, nnz)
        _release_presolve_matrix(self._handle)
        blocks = split_blocks(Block(reduced, is_free, rows, columns))
        self._parts = [(block, dualize_if_smaller(block)) for block in blocks]
        self.blocks = [dual.block if dual else block for block, dual in self._parts]
        self.is_changed = n < len(free) or any(dual for _, dual in self._parts)
        self._free, self._max_error = free, 0.0
        self._x, self._s, self._y = np.zeros(len(free)), np.zeros(len(free)), np.zeros(A.shape[0])
        monitor.stats.presolved_columns = len(free) - n

    def _extract_matrix(
        self, kept: tuple[Indices, Indices], shape: tuple[int, int], nnz: int
    ) -> SparseMatrix:
        maps, layouts = list(map(invert_indices, kept, shape)), []
        for axis, major in enumerate(kept):
            csr = np.empty(len(major) + 1, np.int32), np.empty(nnz, np.int32), np.empty(nnz)
            major_map, minor_map = maps[axis], maps[1 - axis]
            _extract_presolved_matrix(
                self._handle, axis, len(major), major, major_map, minor_map, *csr
            )
            layouts.append(Csr(*csr, len(kept[1 - axis])))
        return SparseMatrix(*layouts)

    def set_block_solution(self, index: int, candidate: Candidate) -> None:
        block, dual = self._parts[index]
        x, y, in_n = dual.recover_primal(candidate) if dual else candidate
        self._x[block.columns], self._y[block.rows] = x, y
        self._s[block.columns] = block.A.T.matvec(y) * in_n
        for errors in compute_row_errors(block.A, x), compute_row_errors(block.A.T, y) * ~in_n:
            self._max_error = max(self._max_error, errors.max(initial=0))

    def postsolve(self) -> Candidate:
        noise = min(max(MIN_NOISE, NOISE_PER_ERROR * self._max_error), TOLERANCE / 4)
        _run_postsolve(self._handle, len(self._x), self._x, self._y, self._s, noise)
        return Candidate(self._x, self._y, ~self._free & ~(self._x > 0))
