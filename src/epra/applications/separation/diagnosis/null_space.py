"""The left null space of some columns of A: the y with A'y = 0 on those columns.

Ranks are numerical, since the solver also identifies designs within a relative 1e-9, and a
regressor that was computed from others is collinear with them only up to rounding error.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.applications.separation.diagnosis.parameters import PARAMETERS
from epra.arrays import Indices, Mask, Vector, invert_positive
from epra.monitor import StallError
from epra.result import Result
from epra.solver.context import Context
from epra.validation import as_matrix
from epra.verification.certificate import EPSILON, TOLERANCE


class EchelonForm(NamedTuple):
    pivots: Indices
    transform: np.ndarray  # columns @ transform is a basis that is the identity in the pivot rows
    complement: np.ndarray  # columns @ complement is 0


class NullSpace:
    """`vectors` are a basis of the null space if `is_complete`, and else random samples of it.

    They cover `rows`: those with an entry in `columns`. A vector times `scales` is a y.
    """

    def __init__(self, A: sp.csr_array, columns: Mask, rows: Mask, context: Context) -> None:
        self.rows = np.flatnonzero(rows)
        self._context, self._rng = context, np.random.default_rng(0)
        self.is_complete = is_svd_affordable(A, len(self.rows))
        if self.is_complete:
            sketch = (A @ build_sketch(columns.astype(float), len(self.rows)))[self.rows].toarray()
            self.scales = compute_row_scales(sketch)
            sigma, vectors = compute_left_svd(sketch * self.scales[:, np.newaxis])
            is_null = sigma <= TOLERANCE
            error = (sigma[is_null].max(initial=0.0) + EPSILON) / sigma[~is_null].min(initial=1.0)
            self.vectors = vectors[:, is_null]
            self.noise = float(np.clip(100 * error, *PARAMETERS.svd_noise_range))
            return
        self._A, self.scales = normalize_rows(select_columns(A, columns)[self.rows])
        self._factory = context.make_projector_factory(as_matrix(self._A))
        self._projector = self._factory.create_projector()
        self._projector.set_weights(np.ones(self._A.shape[1]))
        self.vectors, self.noise = self._draw_sample()[:, np.newaxis], PARAMETERS.sample_noise

    @property
    def is_direct(self) -> bool:
        """Whether a factorization exists, which makes further samples cheap."""
        return self.is_complete or self._factory.is_direct

    def add_samples(self) -> None:
        count = self.vectors.shape[1]
        if count > PARAMETERS.max_samples or self.vectors.size > PARAMETERS.max_sampled_entries:
            raise StallError
        samples = [self._draw_sample() for _ in range(1 + count // 5)]
        self.vectors = np.column_stack([self.vectors, *samples])

    def compute_echelon_form(self, rows: Indices) -> EchelonForm:
        """Return the echelon form of the null space restricted to `rows` of A."""
        indices = np.searchsorted(self.rows, rows)
        while not self.is_complete and not are_dependent(self.vectors[indices], self.noise):
            self.add_samples()
        return compute_echelon_form(self.vectors[indices], self.noise)

    def _draw_sample(self) -> Vector:
        y, previous = self._rng.standard_normal(len(self.rows)), np.inf
        tolerance = PARAMETERS.sample_tolerance
        for _ in range(PARAMETERS.max_projections):
            self._context.monitor.check_limits()
            image = y @ self._A
            residual = float(np.linalg.norm(image)) / np.sqrt(len(y))
            is_stalled = not residual < previous / 10
            if residual <= (PARAMETERS.stalled_sample_tolerance if is_stalled else tolerance):
                return y
            if is_stalled and not self._factory.escalate("a direction did not converge"):
                break
            reduction = max(PARAMETERS.min_reduction, tolerance / residual / 2)
            y, previous = y - self._projector.project(image, reduction=reduction).y, residual
        raise StallError


def is_svd_affordable(A: sp.csr_array, row_count: int) -> bool:
    is_dense = A.nnz >= PARAMETERS.min_density * A.shape[0] * A.shape[1]
    return row_count <= (PARAMETERS.max_dense_svd_rows if is_dense else PARAMETERS.max_svd_rows)


def build_sketch(weights: Vector, rank: int) -> sp.csr_array:
    """Return S such that A @ S approximates `rank` singular values of A @ diag(weights).

    S is the sparse embedding of Nelson and Nguyen (OSNAP, 2013), with normal entries.
    """
    support, bucket_count = np.flatnonzero(weights), 2 * rank + PARAMETERS.extra_buckets
    if len(support) <= bucket_count:
        entries = weights[support], (support, np.arange(len(support)))
        return sp.csr_array(entries, shape=(len(weights), len(support)))
    rng, hash_count = np.random.default_rng(0), PARAMETERS.hash_count
    values = rng.standard_normal((len(support), hash_count)) * weights[support, np.newaxis]
    buckets = rng.integers(bucket_count, size=values.size, dtype=np.int32)
    indptr = np.concatenate([[0], np.cumsum(hash_count * (weights != 0))]).astype(np.int32)
    return sp.csr_array((values.ravel(), buckets, indptr), shape=(len(weights), bucket_count))


def compute_row_scales(rows: np.ndarray) -> Vector:
    """Return the reciprocal 2-norms of `rows`, without overflow or underflow."""
    scales = invert_positive(np.abs(rows).max(axis=1, initial=0.0))
    return scales * invert_positive(np.linalg.norm(rows * scales[:, np.newaxis], axis=1))


def normalize_rows(A: sp.csr_array) -> tuple[sp.csr_array, Vector]:
    """Scale the rows of `A` in place to unit 2-norm. Return `A` and the scale factors."""
    lengths, first = np.diff(A.indptr), invert_positive(compute_row_maxima(A))
    A.data *= np.repeat(first, lengths)
    second = invert_positive(np.sqrt(A.power(2).sum(axis=1)))
    A.data *= np.repeat(second, lengths)
    return A, first * second


def compute_left_svd(rows: np.ndarray) -> tuple[Vector, np.ndarray]:
    """Return one singular value per row, in descending order, and the left singular vectors."""
    if not rows.size:
        return np.zeros(len(rows)), np.eye(len(rows))
    _, sigma, vectors = np.linalg.svd(np.linalg.qr(rows.T, mode="r"))
    return np.pad(sigma, (0, len(rows) - len(sigma))), vectors.T


def are_dependent(samples: np.ndarray, noise: float) -> bool:
    """Return whether random `samples` of a space are linearly dependent, and so span it."""
    return bool((compute_left_svd(samples.T)[0] <= noise).any())


def compute_echelon_form(columns: np.ndarray, noise: float) -> EchelonForm:
    """Pivot by Gram-Schmidt on the rows of `columns`, preferring the last rows."""
    sigma, vectors = compute_left_svd(columns.T)
    rank = np.count_nonzero(sigma > noise)
    transform = vectors[:, :rank] / sigma[:rank]
    rows = np.flatnonzero(np.abs(columns).max(axis=1, initial=0.0) > noise / (1 + len(columns)))
    basis = columns[rows] @ transform
    squares, Q, pivots = np.square(basis).sum(axis=1), np.zeros((rank, rank)), np.zeros(rank, int)
    for k in range(rank):
        pivots[k] = np.flatnonzero(squares >= PARAMETERS.pivot_threshold**2 * squares.max())[-1]
        residual = basis[pivots[k]] - Q[:k].T @ (Q[:k] @ basis[pivots[k]])
        Q[k] = residual / np.linalg.norm(residual)
        squares -= np.square(basis @ Q[k])
        squares[pivots[k]] = 0.0
    return EchelonForm(rows[pivots], transform @ np.linalg.inv(basis[pivots]), vectors[:, rank:])


def remove_noise(columns: np.ndarray, noise: float) -> sp.csr_array:
    sizes = np.abs(columns)
    return sp.csr_array(np.where(sizes > noise * sizes.max(axis=0, initial=0.0), columns, 0.0))


def multiply_denoised(left: sp.sparray, right: sp.sparray, noise: float) -> sp.csr_array:
    """Return left @ right without the entries that cancel to within a relative `noise`."""
    product = sp.csr_array(left @ right)
    product = sp.csr_array(product.multiply(abs(product) > noise * (abs(left) @ abs(right))))
    product.eliminate_zeros()
    return product


def select_columns(A: sp.csr_array, mask: Mask) -> sp.csr_array:
    return A if mask.all() else A[:, np.flatnonzero(mask)]


def mask_nonempty_rows(A: sp.csr_array) -> Mask:
    return np.diff(A.indptr) > 0


def compute_row_maxima(A: sp.csr_array) -> Vector:
    """Return the largest magnitude in each row, without copying `A`."""
    maxima, is_nonempty = np.zeros(A.shape[0]), mask_nonempty_rows(A)
    if is_nonempty.any():
        arguments = A.data[: A.nnz], A.indptr[:-1][is_nonempty]
        high, low = np.maximum.reduceat(*arguments), np.minimum.reduceat(*arguments)
        maxima[is_nonempty] = np.maximum(high, -low)
    return maxima


def solve_or_raise(context: Context, A: sp.sparray, free: Mask) -> Result:
    """Solve a subproblem, and raise StallError if it is not decided."""
    if (result := context.solve_subproblem(A, free)).is_guess:
        raise StallError(result.message)
    return result
