"""The three families of Peña and Soheili's section 3.1, and their two condition measures.

Where the paper leaves a choice open, these follow the authors' MATLAB generators: 90 to 100% of
a controlled point is small, rows are orthonormal, and a partition's sizes and ranks are uniform.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.special import betainc

from epra.arrays import Vector
from epra.errors import InputError
from epra.instances.records import (
    Instance,
    create_rng,
    document_generator,
    require_dense_fits,
    require_integer,
    require_small_in_range,
    require_wide_shape,
)

MIN_SMALL_FRACTION = 0.9


@document_generator
def naive(m: int, n: int, seed: int = 0) -> Instance:
    """Generate a dense matrix of independent standard normal entries.

    B is every column with probability `wendel(m, n)`, and otherwise empty. `in_b` is None.
    """
    m, n = require_integer(m, "m", 1), require_integer(n, "n", 1)
    require_dense_fits(m, n)
    A = create_rng(seed).standard_normal((m, n))
    return Instance(sp.csr_array(A), None, np.zeros(n, bool))


@document_generator
def controlled(m: int, n: int, seed: int = 0, *, small: float = 1e-3) -> Instance:
    """Generate a dense matrix whose most interior point x is known, and mostly below `small`."""
    m, n = require_wide_shape(m, n)
    require_dense_fits(m, n)
    require_small_in_range(small)
    rng = create_rng(seed)
    x = _sample_interior_point(n, small, rng)
    A = np.linalg.qr(_sample_centered_rows(x, m, rng).T).Q.T
    return Instance(
        sp.csr_array(A), np.ones(n, bool), np.zeros(n, bool), x, np.zeros(m), log_delta(x)
    )


@document_generator
def partition(n: int, seed: int = 0) -> Instance:
    """Generate a block triangular matrix with B first and N last, and n/2 rows on average."""
    n = require_integer(n, "n", 4)
    require_dense_fits(n, n)
    rng = create_rng(seed)
    size_b = int(rng.integers(2, n - 1))
    size_n = n - size_b
    rank_b, rank_n = int(rng.integers(1, size_b)), int(rng.integers(1, size_n))

    x_b, s_n = _sample_interior_point(size_b, 1.0, rng), _sample_interior_point(size_n, 1.0, rng)
    block_b = np.linalg.qr(_sample_centered_rows(x_b, rank_b, rng).T).Q.T
    # The rows of block N span a kernel whose most interior point is s.
    complement = _sample_centered_rows(s_n, size_n - rank_n, rng)
    block_n = np.linalg.qr(complement.T, mode="complete").Q[:, -rank_n:].T
    coupling = rng.standard_normal((rank_b, size_n))

    A = np.block([[block_b, coupling], [np.zeros((rank_n, size_b)), block_n]])
    x, y = np.r_[x_b, np.zeros(size_n)], np.r_[np.zeros(rank_b), block_n @ s_n]
    return Instance(sp.csr_array(A), x > 0, np.zeros(n, bool), x, y)


def _sample_interior_point(n: int, small: float, rng: np.random.Generator) -> Vector:
    x = 1 - rng.random(n)
    x[: int(n * rng.uniform(MIN_SMALL_FRACTION, 1))] *= small
    return x / x.max()


def _sample_centered_rows(x: Vector, m: int, rng: np.random.Generator) -> Vector:
    """Return `m` rows whose kernel has `x` as its most interior point (Proposition 1)."""
    first = -1 / x
    first[x.argmax()] += len(x)
    others = rng.standard_normal((m - 1, len(x)))
    return np.vstack([first, others - np.outer(others @ x, x / (x @ x))])


def wendel(m: int, n: int) -> float:
    """Return the probability that a Gaussian matrix has an x > 0 with A x = 0 (Wendel, 1962).

    Parameters
    ----------
    m, n : int
        The numbers of rows and columns.

    Returns
    -------
    float
        2^(1-n) times the sum of C(n-1, k) for m <= k < n. Otherwise some A'y is positive.
    """
    m, n = require_integer(m, "m", 0), require_integer(n, "n", 1)
    if m == 0 or m >= n:
        return float(m == 0)
    return float(betainc(m, n - m, 0.5))


def log_delta(x: ArrayLike) -> float:
    """Return the natural logarithm of the product of x / max(x).

    Parameters
    ----------
    x : array_like, shape (n,)
        A finite real vector.

    Returns
    -------
    float
        -inf unless x > 0. For x in the kernel of A it is a lower bound on log δ, the condition
        measure, which is its maximum. δ itself would underflow at about a hundred columns.
    """
    point = np.asarray(x)
    if point.ndim != 1 or point.dtype.kind not in "iuf" or not len(point):
        raise InputError("x must be a vector of real numbers")
    if not np.isfinite(point).all():
        raise InputError("every entry of x must be finite")
    if point.min() <= 0:
        return -np.inf
    return float(np.sum(np.log(point) - np.log(point.max())))
