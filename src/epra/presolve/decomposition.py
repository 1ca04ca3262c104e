"""Decomposition into independent blocks, ordered for fast products, and dualization of blocks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices, Mask
from epra.matrix import Matrix
from epra.methods.protocol import Candidate
from epra.native import Checked, Int32s, Pointer, kernel
from epra.sparse import SparseMatrix


@dataclass(frozen=True)
class DecompositionParameters:
    min_block_nonzeros: int = 20_000  # smaller blocks are merged: each solve has a fixed overhead
    max_blocks: int = 8
    dense_fraction: float = 0.1  # a single block of this density gains nothing from reordering
    min_dual_nonzeros: int = 20_000  # below it, a factor is cheap in either form
    max_dual_row_ratio: float = 0.5


PARAMETERS = DecompositionParameters()


@kernel
def _order_blocks(
    A: Pointer, At: Pointer, min_nonzeros: int, rows: Int32s, columns: Int32s, ends: Int32s
) -> Checked: ...


class Block[M: Matrix](NamedTuple):
    """An independent subproblem, with the indices of its rows and columns in its parent."""

    A: M
    free: Mask
    rows: Indices
    columns: Indices


def split_blocks(problem: Block[SparseMatrix]) -> list[Block[SparseMatrix]]:
    """Return the blocks of `problem`, which must have no empty row or column."""
    A, p = problem.A, PARAMETERS
    if A.nnz < p.min_block_nonzeros:
        return [problem] if A.nnz else []
    rows, columns = (np.empty(size, np.int32) for size in A.shape)
    ends = np.empty((p.max_blocks + 1, 2), np.int32)
    min_nonzeros = max(p.min_block_nonzeros, A.nnz // p.max_blocks + 1)
    count = _order_blocks(A.by_row, A.by_column, min_nonzeros, rows, columns, ends)
    if count == 1 and A.nnz >= p.dense_fraction * len(rows) * len(columns):
        return [problem]
    blocks, (row_cuts, column_cuts) = [], ends[: count - 1].T
    for i, j in zip(np.split(rows, row_cuts), np.split(columns, column_cuts), strict=True):
        by_row = A.by_row.extract_submatrix(i, j, is_block=True)
        M = SparseMatrix(by_row, A.by_column.extract_submatrix(j, i, is_block=True))
        blocks.append(Block(M, problem.free[j], problem.rows[i], problem.columns[j]))
    return blocks


class DualBlock:
    """The dual of a tall block, whose y and s become the x of a block with far fewer rows.

    If A = [V Z], where each column of Z is the slack of one row, then A'y = s is equivalent to

        V'y - s = 0,    with y signed in the rows that have a slack, and free in the others.

    That problem has a row per column of V, and B and N swapped. Its entries are those of A, or -1,
    so nothing is rounded.
    """

    def __init__(self, primal: Block[SparseMatrix], slacks: Indices) -> None:
        (m, n), columns = primal.A.shape, primal.A.by_column
        self._slacks, self._slack_rows = slacks, columns.indices[columns.indptr[slacks]]
        self._slack_entries = columns.data[columns.indptr[slacks]]
        self._signs, is_free = np.ones(m), np.ones(m, bool)
        self._signs[self._slack_rows] = np.sign(self._slack_entries)
        is_free[self._slack_rows] = False

        self._structural = np.delete(np.arange(n), slacks)
        self._signed = np.flatnonzero(~primal.free[self._structural])
        Vt = columns.to_scipy()[self._structural]
        Vt.data *= self._signs[Vt.indices]
        surplus = -sp.eye_array(Vt.shape[0], format="csr")[:, self._signed]
        D = SparseMatrix.from_csr(sp.hstack([Vt, surplus], format="csr"))
        i, j = (np.arange(size, dtype=np.int32) for size in D.shape)
        self.block = Block(D, np.r_[is_free, np.zeros(len(self._signed), bool)], i, j)

    def recover_primal(self, dual: Candidate) -> Candidate:
        m, n = len(self._signs), len(self._slacks) + len(self._structural)
        s = self.block.A.T.matvec(dual.y)
        x, in_n = np.empty(n), np.zeros(n, bool)
        x[self._structural] = -dual.y
        x[self._slacks] = s[self._slack_rows] / np.abs(self._slack_entries)
        in_n[self._slacks] = ~dual.in_n[self._slack_rows]
        in_n[self._structural[self._signed]] = ~dual.in_n[m:]
        x[in_n] = 0
        return Candidate(x, self._signs * dual.x[:m], in_n)


def dualize_if_smaller(block: Block[SparseMatrix]) -> DualBlock | None:
    A, (m, n), max_ratio = block.A, block.A.shape, PARAMETERS.max_dual_row_ratio
    if A.nnz < PARAMETERS.min_dual_nonzeros or n - m > max_ratio * m:
        return None
    singletons = np.flatnonzero((np.diff(A.by_column.indptr) == 1) & ~block.free)
    rows, firsts = np.unique(A.by_column.indices[A.by_column.indptr[singletons]], return_index=True)
    bound_count = np.count_nonzero(np.diff(A.by_row.indptr)[rows] == 3)  # projectors eliminate them
    is_smaller = n - len(rows) <= max_ratio * (m - bound_count)
    return DualBlock(block, singletons[firsts]) if is_smaller else None
