"""Eliminates bound rows a x + b z + c t = 0, where the slack z is in no other row.

Under weights such a row is (α, β, γ). Let ρ = ‖(α, β)‖. A Givens rotation of x and z gives one
direction orthogonal to the row, in which x is free with weight w |β| / ρ, and one along it, which
follows t. So the projection reduces to one on a core matrix without the row and z, in which t has
shifted entries and the weight w / σ, with σ² = 1 + Σ (γ / ρ)². Norms, and so errors, are preserved.
A column with two bounds is rotated twice.
"""

import numpy as np

from epra.arrays import Vector
from epra.linalg.projector import LinearSolver, Projection
from epra.native import Address, Checked, Doubles, Handle, Int32s, Pointer, kernel
from epra.sparse import Csr, SparseMatrix

MIN_BOUND_FRACTION = 0.02  # of the rows: fewer do not pay for the passes over the vectors


@kernel
def _find_bound_rows(A: Pointer, At: Pointer) -> Address: ...


@kernel
def _count_bound_rows(bounds: Pointer) -> int: ...


@kernel
def _extract_core_matrix(
    bounds: Pointer, A: Pointer, indptr: Int32s, indices: Int32s, data: Doubles
) -> Checked: ...


@kernel
def _compute_bound_rotations(
    bounds: Pointer, w: Doubles, rotations: Doubles, core_w: Doubles, shifts: Doubles
) -> float: ...


@kernel
def _shift_core_column(
    core: Pointer,
    transposed: Pointer,
    unshifted: Doubles,
    shifts: Doubles,
    by_row: Doubles,
    by_column: Doubles,
    cancellation: Doubles,
) -> None: ...


@kernel
def _reduce_to_core(
    bounds: Pointer,
    rotations: Doubles,
    sigma: float,
    z: Doubles,
    y: Doubles | None,
    core_z: Doubles,
    core_y: Doubles | None,
) -> None: ...


@kernel
def _expand_from_core(
    bounds: Pointer,
    transposed: Pointer,
    rotations: Doubles,
    w: Doubles,
    z: Doubles,
    kernel_t: float,
    core_y: Doubles,
    core_image: Doubles,
    y: Doubles,
    image: Doubles,
) -> None: ...


class BoundElimination:
    """The bound rows of `A` and the `core` without them, which is `A` if there are too few."""

    def __init__(self, A: SparseMatrix, is_enabled: bool = True) -> None:
        self.A = self.core = A
        self.handle = Handle(_find_bound_rows(A.by_row, A.by_column))
        self.count = _count_bound_rows(self.handle)
        self._shifts: Vector | None = None
        m, n = A.shape
        if is_enabled and self.count > MIN_BOUND_FRACTION * m:
            capacity = A.nnz + m + 1 - 4 * self.count
            indptr, indices = np.empty(m - self.count + 1, np.int32), np.empty(capacity, np.int32)
            data = np.empty(capacity)
            nnz = _extract_core_matrix(self.handle, A.by_row, indptr, indices, data)
            self.core = SparseMatrix(Csr(indptr, indices[:nnz], data[:nnz], n - self.count))
            self.core.cancellation = np.zeros(m - self.count)
            self._unshifted = self.core.by_column.data[self.core.by_column.indptr[-2] :].copy()

    def shift_last_column(self, shifts: Vector, weight: float) -> None:
        """Set the entries of t for one solver's weights. All solvers share `core`."""
        if shifts is not self._shifts:
            core, self._shifts = self.core, shifts
            assert core.cancellation is not None
            outputs = core.by_row.data, core.by_column.data, core.cancellation
            _shift_core_column(core.by_row, core.by_column, self._unshifted, shifts, *outputs)
            core.cancellation *= weight

    def wrap(self, core_solver: LinearSolver) -> LinearSolver:
        """Return a solver for `A` that calls `core_solver` on `core`."""
        return core_solver if self.core is self.A else _EliminatingSolver(self, core_solver)


class _EliminatingSolver:
    def __init__(self, bounds: BoundElimination, core_solver: LinearSolver) -> None:
        self._bounds, self._core_solver = bounds, core_solver
        self._rotations = np.empty((bounds.count, 4))

    def set_weights(self, w: Vector) -> None:
        bounds, self._w = self._bounds, w
        core_w, shifts = np.empty(bounds.core.shape[1]), np.empty(bounds.core.shape[1])
        self._sigma = _compute_bound_rotations(bounds.handle, w, self._rotations, core_w, shifts)
        self._shift = shifts, core_w[-1]
        bounds.shift_last_column(*self._shift)
        self._core_solver.set_weights(core_w)

    def solve(self, z: Vector, error: float, reduction: float, start: Vector | None) -> Projection:
        bounds, rotations, (m, n) = self._bounds, self._rotations, self._bounds.core.shape
        bounds.shift_last_column(*self._shift)
        core_z, core_start = np.empty(n), None if start is None else np.empty(m)
        _reduce_to_core(bounds.handle, rotations, self._sigma, z, start, core_z, core_start)
        core = self._core_solver.solve(core_z, error, reduction, core_start)
        kernel_t = (core_z[-1] - core.image[-1]) / self._sigma
        y, image = np.empty(bounds.A.shape[0]), np.empty_like(z)
        inputs = bounds.handle, bounds.core.by_column, rotations, self._w, z
        _expand_from_core(*inputs, kernel_t, core.y, core.image, y, image)
        return Projection(y, image, core.converged)
