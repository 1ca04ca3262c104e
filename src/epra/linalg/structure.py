"""Structure detection in a few passes over a matrix: dense columns, blocks, meshes and graphs."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices, Mask, Vector
from epra.matrix import Matrix
from epra.native import Bools, Checked, Int32s, Pointer, kernel
from epra.sparse import SparseMatrix


@dataclass(frozen=True)
class StructureParameters:
    dense_length: int = 200  # a dense column is longer than this,
    dense_ratio: int = 30  # and than this multiple of the mean
    max_non_edge_columns: int = 8  # in a graph's matrix: each costs about one CG iteration
    edge_tolerance: float = 1e-9  # relative, for the sum of the two entries of an edge


PARAMETERS = StructureParameters()
MAX_DIAGONAL = 1e150  # of an entry and its inverse: elimination multiplies two of them


@kernel
def _compute_level_width(A: Pointer, At: Pointer, max_length: int) -> Checked: ...


@kernel
def _mark_linking_rows(
    A: Pointer, At: Pointer, max_length: int, order: Int32s, mask: Bools
) -> Checked: ...


@kernel
def _mark_largest_block(At: Pointer, max_length: int, mask: Bools) -> Checked: ...


def get_column_lengths(A: SparseMatrix) -> Indices:
    return np.diff(A.by_column.indptr)


def compute_length_threshold(A: Matrix, length: int, ratio: float) -> float:
    """Return the larger of `length` and `ratio` times the mean length of a column."""
    nonzero_count, column_count = map(A.comm.allreduce_sum, (A.nnz, A.shape[1]))
    return max(length, ratio * nonzero_count / max(column_count, 1))


def compute_dense_threshold(A: Matrix) -> int:
    return int(compute_length_threshold(A, PARAMETERS.dense_length, PARAMETERS.dense_ratio))


def find_dense_columns(A: SparseMatrix) -> Mask:
    return get_column_lengths(A) > compute_dense_threshold(A)


def estimate_separator_size(A: SparseMatrix) -> int:
    """Return the row count of a breadth-first separator. An ordering may find a smaller one."""
    max_length = max(compute_dense_threshold(A), compute_dense_threshold(A.T))
    return _compute_level_width(A.by_row, A.by_column, max_length)


def find_linking_rows(A: SparseMatrix) -> Mask:
    """Return the long rows whose removal makes `A` block diagonal, apart from dense columns."""
    order = np.argsort(np.diff(A.by_row.indptr), kind="stable").astype(np.int32)
    is_linking = np.empty(A.shape[0], bool)
    _mark_linking_rows(A.by_row, A.by_column, compute_dense_threshold(A), order, is_linking)
    return is_linking


def find_largest_block(A: SparseMatrix, max_length: int) -> Mask:
    """Return the rows of the largest block, ignoring columns longer than `max_length`."""
    is_in_block = np.empty(A.shape[0], bool)
    _mark_largest_block(A.by_column, max_length, is_in_block)
    return is_in_block


def has_graph_pattern(A: SparseMatrix) -> bool:
    """Return whether nearly all columns have at most two entries."""
    return bool(np.count_nonzero(get_column_lengths(A) > 2) <= PARAMETERS.max_non_edge_columns)


def find_laplacian_scaling(A: SparseMatrix) -> Vector | None:
    """Return row factors that make nearly every column an edge (a, -a) or a singleton, or None."""
    if not has_graph_pattern(A):
        return None
    lengths, columns = get_column_lengths(A), A.by_column
    entries = columns.indptr[:-1][lengths == 2, None] + np.arange(2, dtype=np.int32)
    # Bound elimination may store zeros in the last column, which no scaling makes an edge.
    entries = entries[(columns.data[entries] != 0).all(axis=1)]
    endpoints, values = columns.indices[entries], columns.data[entries]
    if (values[:, 0] == -values[:, 1]).all():
        return np.ones(A.shape[0])

    def compute_potentials(offsets: Vector) -> Vector:
        arrays = offsets.ravel(), endpoints.ravel(), np.arange(0, endpoints.size + 1, 2)
        edges = SparseMatrix.from_csr(sp.csr_array(arrays, (len(endpoints), A.shape[0])))
        return edges.T.compute_forest_potentials()

    flips = compute_potentials(1.0 * ((values < 0) ^ np.array([False, True])))
    scale = np.exp2(compute_potentials(np.log2(np.abs(values)))) * (1 - 2 * (flips % 2))
    scaled = values * scale[endpoints]
    is_edge = np.abs(scaled.sum(axis=1)) <= PARAMETERS.edge_tolerance * np.abs(scaled[:, 0])
    non_edge_count = np.count_nonzero(lengths > 2) + np.count_nonzero(~is_edge)
    is_in_range = ((scale**2 > 1 / MAX_DIAGONAL) & (scale**2 < MAX_DIAGONAL)).all()
    return scale if is_in_range and non_edge_count <= PARAMETERS.max_non_edge_columns else None
