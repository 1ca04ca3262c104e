"""Preconditioners M for K = A W² A': diagonal, user-defined, outlier and approximate Cholesky."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices, Vector, invert_positive
from epra.errors import InputError
from epra.linalg.cholesky import CholeskyFactor, Precision, SymbolicAnalysis
from epra.linalg.selection import estimate_iteration_cost
from epra.linalg.structure import MAX_DIAGONAL, compute_dense_threshold, get_column_lengths
from epra.matrix import Matrix
from epra.monitor import Monitor, call_user_function
from epra.resources import fits_in_memory, get_available_address_space
from epra.settings import PreconditionerFactory
from epra.sparse import SparseMatrix
from epra.threads import limit_blas_threads


@dataclass(frozen=True)
class OutlierParameters:
    min_heavy_norm: float = 8.0  # an ordinary column has about 1, or less if the rows are long
    max_light_norm: float = 0.01
    max_heavy_count: int = 400  # their dense factor then costs at most one iteration
    max_light_fraction: float = 0.1  # of the columns: more are not outliers
    max_factored_fraction: float = 0.02  # of the rows
    max_factor_cost: float = 5  # in CG iterations, for the ordering and for the factor
    shift: float = 1e-10  # CG cannot distinguish thinner directions from rounding error
    woodbury_shift: float = 1e-9  # keeps M⁻¹ positive definite where the formula cancels


OUTLIER_PARAMETERS = OutlierParameters()
LAPLACIAN_SHIFT = 1e-13  # relative: it keeps K diagonally dominant despite rounding


class Preconditioner(Protocol):
    @property
    def inverse_diagonal(self) -> Vector | None:
        """M⁻¹, if it is diagonal."""

    def update(self, w: Vector, diagonal: Vector) -> None:
        """Rebuild M for the weights `w`, under which K has this `diagonal`."""

    def apply(self, r: Vector) -> Vector:
        """Return M⁻¹ r as a new array."""


class DenseColumnDamping:
    """A dense column adds one large eigenvalue to K. On the diagonal it would hide all others."""

    def __init__(self, A: Matrix, lengths: Indices | Vector) -> None:
        is_dense = lengths > compute_dense_threshold(A)
        self._A, self._has_dense = A, A.comm.any(is_dense)
        self._divisors = A.xp.sqrt(A.xp.where(is_dense, lengths, 1.0)) if self._has_dense else 1.0

    def damp_weights(self, w: Vector) -> Vector:
        return w / self._divisors

    def damp_diagonal(self, w: Vector, diagonal: Vector) -> Vector:
        return self._A.compute_normal_diagonal(w / self._divisors) if self._has_dense else diagonal


class JacobiPreconditioner:
    """For any `Matrix`. The `column_lengths` are counted if they are not passed."""

    inverse_diagonal: Vector

    def __init__(self, A: Matrix, column_lengths: Indices | Vector | None = None) -> None:
        if column_lengths is None:
            column_lengths = A.T.map_values(A.xp.ones_like).matvec(A.xp.ones(A.shape[0]))
        self._xp, self._damping = A.xp, DenseColumnDamping(A, column_lengths)

    def update(self, w: Vector, diagonal: Vector) -> None:
        diagonal = self._damping.damp_diagonal(w, diagonal)
        self.inverse_diagonal = 1 / self._xp.where(diagonal > 0, diagonal, math.inf)

    def apply(self, r: Vector) -> Vector:
        return self.inverse_diagonal * r


class IdentityPreconditioner:
    """No preconditioning, scaled so that r'M⁻¹r overestimates the error."""

    inverse_diagonal: Vector

    def update(self, w: Vector, diagonal: Vector) -> None:
        self.inverse_diagonal = (diagonal > 0) / diagonal[diagonal > 0].min(initial=np.inf)

    def apply(self, r: Vector) -> Vector:
        return self.inverse_diagonal * r


class UserPreconditioner:
    """`factory` maps the matrix A W to the argument `M` of scipy's cg."""

    inverse_diagonal = None

    def __init__(self, A: SparseMatrix, factory: PreconditionerFactory) -> None:
        self._A, self._factory = A, factory

    def update(self, w: Vector, diagonal: Vector) -> None:
        from scipy.sparse.linalg import aslinearoperator

        m = self._A.shape[0]
        B = self._A.by_row.scale(np.ones(m), w).to_scipy().copy()  # `factory` may modify it
        B.eliminate_zeros()
        B.sort_indices()
        M = call_user_function(self._factory, B)
        try:
            self._M = aslinearoperator(sp.eye_array(m) if M is None else M)
        except (TypeError, ValueError):
            raise InputError(
                "the preconditioner function must return a matrix or a LinearOperator, "
                f"not {type(M).__name__}"
            ) from None
        if self._M.shape != (m, m):
            raise InputError(
                f"the preconditioner function returned shape {self._M.shape}, not {(m, m)}"
            )
        # CG accepts any multiple of M⁻¹, but the stopping rule needs one close to K⁻¹.
        self._is_active, self._gain = diagonal > 0, 1.0
        probe = self._A.matvec(w * np.random.default_rng(0).standard_normal(len(w)))
        solution = self.apply(probe)
        image = w * self._A.T.matvec(solution)
        rho, curvature = float(probe @ solution), float(image @ image)
        if probe.any() and not 0 < rho < np.inf:
            raise InputError("the preconditioner function's M is not positive definite")
        self._gain = rho / curvature if curvature > 0 else 1.0

    def apply(self, r: Vector) -> Vector:
        solution = np.asarray(call_user_function(self._M.matvec, r.copy()), np.float64)
        return np.where(self._is_active, self._gain * solution, 0.0)


class OutlierPreconditioner:
    """Jacobi, with the few columns of extreme squared norm in row-normalized A W treated exactly.

    A heavy column adds a large eigenvalue, which CG must find repeatedly because of rounding.
    Around a light one, rows can become nearly dependent, which adds small eigenvalues. So M has a
    factor on the rows of the light columns, and the heavy ones are added by Woodbury's formula.
    """

    inverse_diagonal = None

    def __init__(self, A: SparseMatrix, monitor: Monitor) -> None:
        self._A, self._monitor, self._lengths = A, monitor, get_column_lengths(A)
        self._damping = DenseColumnDamping(A, self._lengths)

    def update(self, w: Vector, diagonal: Vector) -> None:
        A, damped = self._A, self._damping.damp_weights(w)
        row_scales = np.sqrt(invert_positive(A.compute_normal_diagonal(damped)))
        norms = w**2 * A.T.compute_normal_diagonal(row_scales)
        heavy = np.flatnonzero(norms > OUTLIER_PARAMETERS.min_heavy_norm)
        order = np.argsort(-norms[heavy], kind="stable")
        heavy = heavy[order[: OUTLIER_PARAMETERS.max_heavy_count]]
        # Heavy columns stay in the diagonal, damped, because a row may have no other entry.
        damped[heavy] = w[heavy] / np.sqrt(self._lengths[heavy])
        self._inverse = invert_positive(A.compute_normal_diagonal(damped))
        self._factorize_rows(self._find_light_rows(norms), damped)
        self._add_columns(sp.diags_array(w[heavy]) @ A.T.to_scipy()[heavy])

    def apply(self, r: Vector) -> Vector:
        solution = self._inverse * r
        if self._factor is not None:
            solution[self._rows] = self._factor.apply(r[self._rows])
        if len(self._inverse_root):
            coefficients = np.einsum("ij,j", self._inverse_root, self._Vt.matvec(r))
            solution -= self._Vt.T.matvec(np.einsum("ij,i", self._inverse_root, coefficients))
        return solution

    def _find_light_rows(self, norms: Vector) -> Indices:
        (m, n), light = self._A.shape, np.flatnonzero(norms < OUTLIER_PARAMETERS.max_light_norm)
        if len(light) > OUTLIER_PARAMETERS.max_light_fraction * n:
            return light[:0]
        light = light[np.argsort(norms[light], kind="stable")]
        is_kept = np.cumsum(self._lengths[light]) <= OUTLIER_PARAMETERS.max_factored_fraction * m
        return np.unique(self._A.T.to_scipy()[light[is_kept]].indices)

    def _factorize_rows(self, rows: Indices, w: Vector) -> None:
        self._rows, self._factor = rows, None
        if not len(rows):
            return
        block = self._A.to_scipy()[rows]
        columns, indices = np.unique(block.indices, return_inverse=True)
        compact = sp.csr_array((block.data, indices, block.indptr), (len(rows), len(columns)))
        symbolic = SymbolicAnalysis(SparseMatrix.from_csr(compact), self._monitor)
        max_cost = OUTLIER_PARAMETERS.max_factor_cost * estimate_iteration_cost(self._A)
        if symbolic.advance(max_cost, max_cost, reuse_count=0):
            shift = OUTLIER_PARAMETERS.shift
            self._factor = CholeskyFactor(symbolic.A, symbolic, Precision(False, shift, shift))
            self._factor.set_weights(w[columns])

    def _add_columns(self, Ut: sp.csr_array) -> None:
        """Add U U' to M, which subtracts V (I + U'V)⁻¹ V' from M⁻¹, where V = M⁻¹ U."""
        inverse = self._inverse.copy()
        if self._factor is not None:
            inverse[self._rows] = 0
        Vt = Ut @ sp.diags_array(inverse)
        if self._factor is not None and Ut.shape[0]:
            block = sp.csr_array([self._factor.apply(u) for u in Ut[:, self._rows].toarray()])
            Vt += sp.csr_array((block.data, self._rows[block.indices], block.indptr), Vt.shape)
        C = (Vt @ Ut.T).toarray()
        C[np.diag_indices_from(C)] += 1 + OUTLIER_PARAMETERS.woodbury_shift * C.diagonal()
        self._Vt = SparseMatrix.from_csr(Vt)
        with limit_blas_threads(1):  # idle BLAS threads would spin during the CG iterations
            self._inverse_root = np.linalg.inv(np.linalg.cholesky(C))


def scale_diagonal(diagonal: Vector, scale: Vector) -> tuple[Vector, Vector]:
    """Return `scale` and `diagonal` * `scale`², with 0 and 1 in empty or out-of-range rows."""
    scaled = diagonal * scale**2
    is_active = (scaled > 1 / MAX_DIAGONAL) & (scaled < MAX_DIAGONAL)
    return np.where(is_active, scale, 0.0), np.where(is_active, scaled, 1.0)


def can_store_approximate_cholesky(A: SparseMatrix, copies: int = 1) -> bool:
    """Return whether `copies` factors fit. approx-chol aborts the process if allocation fails."""
    node_count, typical_bytes = A.shape[0], 130  # per entry of the Laplacian
    entry_count = copies * (node_count + 2 * int(np.count_nonzero(get_column_lengths(A) == 2)))
    # On a random graph an entry takes about 8 log2(node_count) bytes.
    max_bytes = max(16 * math.log2(node_count + 1), 2 * typical_bytes) * entry_count + (8 << 20)
    is_addressable = max_bytes <= get_available_address_space()
    return is_addressable and fits_in_memory(typical_bytes * entry_count)


class ApproximateCholesky:
    """Kyng and Sachdeva's sampled elimination. The row factors `scale` make K a Laplacian."""

    inverse_diagonal = None

    def __init__(self, A: SparseMatrix, scale: Vector) -> None:
        self._A, self._scale, columns = A, scale, A.by_column
        self._edges = np.flatnonzero(get_column_lengths(A) == 2)
        first = columns.indptr[self._edges]
        self._tails, self._heads = tails, heads = columns.indices[first], columns.indices[first + 1]
        at_tail = np.abs(columns.data[first] * scale[tails])
        self._magnitudes = np.minimum(at_tail, np.abs(columns.data[first + 1] * scale[heads]))
        nodes = np.arange(A.shape[0], dtype=np.int32)
        self._coordinates = np.r_[tails, heads, nodes], np.r_[heads, tails, nodes]

    def update(self, w: Vector, diagonal: Vector) -> None:
        import approx_chol

        self._factor = None  # free the old factor first
        self._active_scale, diagonal = scale_diagonal(diagonal, self._scale)
        off_diagonal = -((self._magnitudes * w[self._edges]) ** 2)
        if not (is_active := self._active_scale != 0).all():
            off_diagonal[~(is_active[self._tails] & is_active[self._heads])] = 0
        values = np.r_[off_diagonal, off_diagonal, (1 + LAPLACIAN_SHIFT) * diagonal]
        K = sp.csr_array((values, self._coordinates), shape=(len(diagonal),) * 2)
        del values
        K.eliminate_zeros()
        if not can_store_approximate_cholesky(self._A):
            raise MemoryError("the approximate Cholesky factor does not fit in memory")
        self._factor = approx_chol.factorize(K) if len(diagonal) else None

    def apply(self, r: Vector) -> Vector:
        if self._factor is None:
            return r.copy()
        return self._active_scale * self._factor.solve(self._active_scale * r)
