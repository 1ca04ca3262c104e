"""Sparse families: graphs, and random matrices with a planted x and y.

A graph's B is the arcs on a cycle, from its strong components. The entries of a planted matrix are
short binary fractions, so x and y satisfy their equations without rounding error.
"""

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.sparse.csgraph import connected_components

from epra.arrays import Indices, Mask, Vector
from epra.instances.dense import log_delta
from epra.instances.records import (
    Instance,
    create_rng,
    document_generator,
    require_integer,
    require_small_in_range,
    require_wide_shape,
)

# In `panel`, an observation moves from the worker's own firm by a Cauchy-distributed distance.
OBSERVATIONS_PER_WORKER, OBSERVATIONS_PER_FIRM = 4, 20
MOVE_PROBABILITY, MOVE_SCALE = 0.2, 20
POSITIVE_PROBABILITY = 0.4

ENTRIES_PER_COLUMN = 5  # in a diagonal block, which gives about ten per row
COUPLING_PER_COLUMN = 2
MIN_ROW_LENGTH = 3  # presolve would eliminate the columns of shorter rows
MIN_BLOCK_COLUMNS = 8  # with fewer, all rows may be shorter than MIN_ROW_LENGTH
BANDWIDTH = 16  # rows within which a column of `staircase` lies
MIXED_ROW_FRACTION = 0.3  # of the rows of block N, to which a row of block B is added
GROUP_SIZE = 32  # columns per large entry of x: 97% are small, as in `controlled`


@document_generator
def streets(n: int, seed: int = 0) -> Instance:
    """Generate circulations on a plane grid of one-way arcs, which need multigrid or a factor."""
    return _generate_grid(require_integer(n, "n", 8), seed, dimensions=2)


@document_generator
def lattice(n: int, seed: int = 0) -> Instance:
    """Generate circulations on a cubic grid of one-way arcs, where a complete factor fills in."""
    return _generate_grid(require_integer(n, "n", 24), seed, dimensions=3)


@document_generator
def web(n: int, seed: int = 0) -> Instance:
    """Generate circulations on a random digraph, where factors and multigrid both fill in."""
    n, rng = require_integer(n, "n", 6), create_rng(seed)
    node_count = n // 3
    tail = rng.integers(node_count, size=n)
    head = (tail + rng.integers(1, node_count, size=n)) % node_count
    return _build_network(tail, head, node_count)


@document_generator
def panel(n: int, seed: int = 0) -> Instance:
    """Generate separation in a Poisson model with worker and firm effects.

    Each column is an observation. Those with a positive outcome are free, and N is the separated.
    """
    n, rng = require_integer(n, "n", OBSERVATIONS_PER_FIRM), create_rng(seed)
    workers, firms = n // OBSERVATIONS_PER_WORKER, n // OBSERVATIONS_PER_FIRM
    worker = rng.integers(workers, size=n)
    moves = rng.random(n) < MOVE_PROBABILITY
    hop = np.where(moves, np.round(MOVE_SCALE * rng.standard_cauchy(n)), 0).astype(np.int64)
    firm = workers + (worker * firms // workers + hop) % firms
    free = rng.random(n) < POSITIVE_PROBABILITY
    # A free column is a pair of opposite arcs.
    cyclic = find_cycle_arcs(np.r_[worker, firm[free]], np.r_[firm, worker[free]], workers + firms)
    A = build_incidence_matrix(worker, firm, workers + firms, 1.0)
    return Instance(A, cyclic[:n] & ~free, free)


def _generate_grid(n: int, seed: int, dimensions: int) -> Instance:
    length = round((n / dimensions) ** (1 / dimensions))
    node = np.arange(length**dimensions).reshape((length,) * dimensions)
    axes = range(dimensions)
    low = np.concatenate([node.take(range(length - 1), axis).ravel() for axis in axes])
    high = np.concatenate([node.take(range(1, length), axis).ravel() for axis in axes])
    up = create_rng(seed).random(len(low)) < 0.5
    return _build_network(np.where(up, low, high), np.where(up, high, low), node.size)


def _build_network(tail: Indices, head: Indices, node_count: int) -> Instance:
    A = build_incidence_matrix(tail, head, node_count, -1.0)
    return Instance(A, find_cycle_arcs(tail, head, node_count), np.zeros(len(tail), bool))


def build_incidence_matrix(
    tail: Indices, head: Indices, node_count: int, head_value: float
) -> sp.csr_array:
    coords = np.r_[tail, head], np.tile(np.arange(len(tail)), 2)
    return sp.csr_array((np.repeat([1.0, head_value], len(tail)), coords), (node_count, len(tail)))


def find_cycle_arcs(tail: Indices, head: Indices, node_count: int) -> Mask:
    graph = sp.csr_array((np.ones(len(tail)), (tail, head)), shape=(node_count, node_count))
    _, component = connected_components(graph, connection="strong")
    return component[tail] == component[head]


@document_generator
def thin(n: int, seed: int = 0) -> Instance:
    """Generate a random matrix whose kernel barely intersects the positive orthant."""
    n = require_integer(n, "n", MIN_BLOCK_COLUMNS)
    A, x = _plant_positive_kernel(n, n, create_rng(seed))
    return Instance(A, np.ones(n, bool), np.zeros(n, bool), x, np.zeros(A.shape[0]))


@document_generator
def planted(n: int, seed: int = 0) -> Instance:
    """Generate a random matrix with a hidden partition into halves, whose factor is dense."""
    n = require_integer(n, "n", 2 * MIN_BLOCK_COLUMNS)
    return _plant_partition(n // 2, n // 2, n, create_rng(seed))


@document_generator
def staircase(n: int, seed: int = 0) -> Instance:
    """Generate a permuted banded matrix with a hidden partition into halves and a cheap factor."""
    n = require_integer(n, "n", 2 * MIN_BLOCK_COLUMNS)
    return _plant_partition(n // 2, n // 2, BANDWIDTH, create_rng(seed))


@document_generator
def sparse_partition(n: int, seed: int = 0) -> Instance:
    """Generate a random matrix with a hidden partition, with |B| uniform as in `partition`."""
    n, rng = require_integer(n, "n", 2 * MIN_BLOCK_COLUMNS), create_rng(seed)
    size_b = int(rng.integers(MIN_BLOCK_COLUMNS, n - MIN_BLOCK_COLUMNS, endpoint=True))
    return _plant_partition(size_b, n - size_b, n, rng)


@document_generator
def sparse_controlled(m: int, n: int, seed: int = 0, *, small: float = 1e-3) -> Instance:
    """Generate a sparse matrix whose most interior point x is known, and mostly near `small`.

    The paper's Proposition 1 needs only that u - 1/x be in the row space. Here that dense row is
    the sum of short ones, each over a group of columns in which one entry of x is 1.
    """
    m, n = require_wide_shape(m, n)
    require_small_in_range(small)
    rng = create_rng(seed)
    groups = int(np.clip(n // GROUP_SIZE, 1, m))
    group = rng.permutation(n) % groups
    _, leaders, sizes = np.unique(group, return_index=True, return_counts=True)
    x = 2.0 ** (np.round(np.log2(small)) - rng.integers(3, size=n))
    x[leaders] = 1
    centering = -1 / x
    centering[leaders] += sizes
    A = sp.csr_array((centering, (group, np.arange(n))), shape=(groups, n))
    if m > groups:
        others = _sample_banded_matrix(n, m - groups, 2 * ENTRIES_PER_COLUMN, n, rng).T.tocsr()
        A = sp.vstack([A, _adjust_pivots(others, x, np.zeros(m - groups))], format="csr")
    return Instance(A, np.ones(n, bool), np.zeros(n, bool), x, np.zeros(m), log_delta(x))


def _plant_partition(size_b: int, size_n: int, bandwidth: int, rng: Generator) -> Instance:
    block_b, x_b = _plant_positive_kernel(size_b, bandwidth, rng)
    block_n, y_n = _plant_positive_image(size_n, bandwidth, rng)
    b_row_count = block_b.shape[0]
    coupling = _sample_banded_matrix(b_row_count, size_n, COUPLING_PER_COLUMN, bandwidth, rng)
    blocks = sp.block_array([[block_b, coupling], [None, block_n]], format="csr")
    x, y = np.r_[x_b, np.zeros(size_n)], np.r_[np.zeros(b_row_count), y_n]

    # Adding rows of one block to the other hides the block form and keeps the kernel.
    m, n = blocks.shape
    target = b_row_count + np.flatnonzero(rng.random(m - b_row_count) < MIXED_ROW_FRACTION)
    source = (target - b_row_count) * b_row_count // (m - b_row_count)
    added = sp.csr_array((np.full(len(target), 0.5), (target, source)), shape=(m, m))
    y -= added.T @ y
    columns, rows = rng.permutation(n), rng.permutation(m)
    A = sp.csr_array(((sp.eye_array(m) + added) @ blocks)[rows][:, columns])
    A.sort_indices()
    return Instance(A, columns < size_b, np.zeros(n, bool), x[columns], y[rows])


def _plant_positive_kernel(n: int, bandwidth: int, rng: Generator) -> tuple[sp.csr_array, Vector]:
    A = _sample_banded_matrix(n // 2, n, ENTRIES_PER_COLUMN, bandwidth, rng)
    A = A[np.diff(A.indptr) >= MIN_ROW_LENGTH]
    x = _sample_skewed_vector(n, rng)
    return _adjust_pivots(A, x, np.zeros(A.shape[0])), x


def _plant_positive_image(n: int, bandwidth: int, rng: Generator) -> tuple[sp.csc_array, Vector]:
    transpose = _sample_banded_matrix(n // 2, n, ENTRIES_PER_COLUMN, bandwidth, rng).T.tocsr()
    y = rng.choice([-2.0, -1.0, 1.0, 2.0], n // 2)
    return _adjust_pivots(transpose, y, _sample_skewed_vector(n, rng)).T, y


def _sample_banded_matrix(
    m: int, n: int, per_column: int, bandwidth: int, rng: Generator
) -> sp.csr_array:
    """Return `per_column` multiples of 1/16 in [-2, 2] per column, within `bandwidth` rows."""
    column = np.repeat(np.arange(n), per_column)
    row = (column * m // n + rng.integers(min(bandwidth, m), size=len(column))) % m
    values = rng.integers(1, 33, size=len(column)) * rng.choice([-1, 1], size=len(column)) / 16
    A = sp.csr_array((values, (row, column)), shape=(m, n))
    A.eliminate_zeros()
    return A


def _adjust_pivots(A: sp.csr_array, v: Vector, target: Vector) -> sp.csr_array:
    """Return `A` with one entry per row changed, at the largest |`v`|, so that A v = `target`."""
    magnitudes = np.abs(v)[A.indices]
    is_nonempty = np.diff(A.indptr) > 0
    starts = A.indptr[:-1][is_nonempty]
    row_maxima = np.repeat(np.maximum.reduceat(magnitudes, starts), np.diff(A.indptr)[is_nonempty])
    pivot = np.zeros(A.shape[0], np.intp)
    candidates = np.where(magnitudes == row_maxima, A.indices, len(v))
    pivot[is_nonempty] = np.minimum.reduceat(candidates, starts)
    change = (target - A @ v) / v[pivot]
    return A + sp.csr_array((change, (np.arange(A.shape[0]), pivot)), shape=A.shape)


def _sample_skewed_vector(n: int, rng: Generator) -> Vector:
    """Return `n` powers of two, of which 30% are about 1000 times smaller than the rest."""
    return 2.0 ** -(rng.integers(3, size=n) + 10 * (rng.random(n) < 0.3))
