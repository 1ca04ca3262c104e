"""The paper's projector, a pivoted QR of W A'. It is the baseline, and the only dense code."""

import numpy as np

from epra.arrays import Vector, invert_positive
from epra.errors import InputError
from epra.linalg.projector import Projection
from epra.resources import fits_in_memory
from epra.sparse import SparseMatrix

COPY_COUNT = 6  # of W A': Q and R for the two subproblems and for the refinement


def require_dense_memory(A: SparseMatrix) -> None:
    m, n = A.shape
    if not fits_in_memory(byte_count := 8 * COPY_COUNT * m * n):
        raise InputError(
            f"projector='dense' needs about {byte_count / 2**30:.1f} GiB for a {m} x {n} matrix, "
            "which will not fit in memory: use projector='auto'"
        )


class DenseQRSolver:
    def __init__(self, A: SparseMatrix) -> None:
        self._A = A

    def set_weights(self, w: Vector) -> None:
        from scipy.linalg import qr

        row_scales = invert_positive(np.sqrt(self._A.compute_normal_diagonal(w)))
        columns = self._A.by_row.scale(row_scales, w).to_scipy().toarray().T
        Q, R, order = qr(columns, True, mode="economic", pivoting=True, check_finite=False)
        rank = np.count_nonzero(np.abs(R.diagonal()) > 4 * max(Q.shape) * np.finfo(float).eps)
        self._Q, self._R = Q[:, :rank], np.asfortranarray(R[:rank, :rank])
        self._rows, self._row_scales = order[:rank], row_scales[order[:rank]]

    def solve(self, z: Vector, error: float, reduction: float, start: Vector | None) -> Projection:
        from scipy.linalg.blas import dgemv, dtrsv

        y = np.zeros(self._A.shape[0])
        if not len(self._rows):
            return Projection(y, np.zeros_like(z), True)
        coordinates = dgemv(1.0, self._Q, z, trans=1)
        y[self._rows] = dtrsv(self._R, coordinates) * self._row_scales
        return Projection(y, dgemv(1.0, self._Q, coordinates), True)
