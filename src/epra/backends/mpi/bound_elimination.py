"""The algebra of `epra.linalg.bound_elimination` in array code, with t as a separate vector.

t is the longest column. Stored separately it costs one reduction per product; within the matrix,
one rank would gather all of y. A bound is eliminated if its row and both its columns are on one
rank, as those of a linear system are.
"""

import math
from typing import NamedTuple

import numpy as np

from epra.arrays import Indices, Mask, Vector, invert_positive
from epra.backends.mpi.matrix import DistributedMatrix

MIN_T_LENGTH = 40  # a shorter column stays in the matrix
RELATIVE_ROUNDING = 4e-16
MIN_BETA_FRACTION = 1e-12  # of γ: a row with no other weight fixes t at 0
SHIFT_ROUNDING_RATIO = 3  # the rounding error of a shift, relative to that of an entry of A


class BoundRows(NamedTuple):
    """Rows a x + b z + c t = 0 with b > 0."""

    rows: Indices
    x: Indices
    z: Indices
    a: Vector
    b: Vector
    c: Vector


class Rotations(NamedTuple):
    """The same rows under weights, where (α, β) = ρ (cosine, sine)."""

    x_weight: Vector  # before the rotation
    cosine: Vector
    sine: Vector
    inverse_rho: Vector
    slope: Vector  # γ / ρ


class BoundElimination:
    """`core` is `A` without t, the bound rows and their slacks."""

    def __init__(self, A: DistributedMatrix) -> None:
        comm, lengths = A.comm, A.columns.lengths
        max_length = max(comm.allreduce_max(int(lengths.max(initial=0))), MIN_T_LENGTH)
        longest = np.flatnonzero(lengths == max_length)[:1]
        self.t = longest[: int(comm.compute_offset(len(longest)) == 0)]  # on at most one rank
        is_t = np.isin(np.arange(A.shape[1]), self.t)
        bounds, self.signs = _find_bound_rows(A, is_t)
        self.rows, self.columns = np.ones(A.shape[0], bool), ~is_t
        self.layers: list[BoundRows] = []  # the first and second bound of each x; a third stays
        for _ in range(2):
            remaining = np.flatnonzero(self.rows[bounds.rows])
            first = remaining[np.unique(bounds.x[remaining], return_index=True)[1]]
            self.layers.append(BoundRows._make(field[first] for field in bounds))
            self.rows[bounds.rows[first]] = self.columns[bounds.z[first]] = False
        self.has_t = comm.any(is_t)
        self.core = A.extract_submatrix(self.rows, self.columns) if self.has_t else A
        self.t_entries = A.matvec(is_t.astype(float))[self.rows]


class WeightedCore:
    """Up to rotations, the projection under `w` is that of [core diag(self.w), self.t]."""

    def __init__(self, bounds: BoundElimination, w: Vector) -> None:
        self._bounds, core, comm = bounds, bounds.core, bounds.core.comm
        self._rotations: list[Rotations] = []
        t_weight, w = comm.sum(w[bounds.t]), w.copy()
        # x follows t by anchor + offset, stored separately so that a second bound stays accurate.
        anchor, offset = np.zeros((2, len(w)))
        for _, x, z, a, b, c in bounds.layers:
            c = _flush_rounding(c + a * anchor[x], np.abs(c)) + a * offset[x]
            alpha, beta, gamma = a * w[x], b * w[z], c * t_weight
            beta = np.where((alpha == 0) & (beta == 0), MIN_BETA_FRACTION * np.abs(gamma), beta)
            inverse_rho = invert_positive(np.hypot(alpha, beta))
            cosine, sine = alpha * inverse_rho, np.where(inverse_rho > 0, beta * inverse_rho, 1.0)
            self._rotations.append(Rotations(w[x], cosine, sine, inverse_rho, gamma * inverse_rho))
            is_at_bound = np.abs(cosine) > sine
            anchor[x] -= is_at_bound * c / a
            offset[x] += np.where(is_at_bound, sine**2, -(cosine**2)) * c / a
            w[x] *= sine
        self._sigma = math.sqrt(1 + sum(comm.dot(r.slope, r.slope) for r in self._rotations))
        self.w, self.t = w[bounds.columns], bounds.t_entries
        self.cancellation = np.zeros_like(self.t)
        if bounds.has_t:
            shifts = (anchor + offset)[bounds.columns]
            magnitudes = np.abs(self.t) + core.abs_matvec(shifts)
            entries = _flush_rounding(self.t + core.matvec(shifts), magnitudes)
            self.t = entries * t_weight / self._sigma
            cancelled = (magnitudes - np.abs(entries)).clip(0)
            self.cancellation = SHIFT_ROUNDING_RATIO * cancelled * t_weight / self._sigma

    def reduce_vector(self, z: Vector) -> tuple[Vector, float, list[Vector]]:
        """Return the core's z, its entry for t, and the components of `z` along the bound rows."""
        bounds, z, components = self._bounds, z.copy(), []
        z_t = z[bounds.t].sum()
        for layer, (_, cosine, sine, _, slope) in zip(bounds.layers, self._rotations, strict=True):
            x, slack = z[layer.x], z[layer.z]
            components.append(cosine * x + sine * slack)
            z[layer.x] = sine * x - cosine * slack
            z_t -= (slope * components[-1]).sum()
        return z[bounds.columns], bounds.core.comm.allreduce_sum(z_t) / self._sigma, components

    def expand_solution(
        self, z: Vector, core_y: Vector, kernel_t: float, components: list[Vector]
    ) -> tuple[Vector, Vector]:
        """Return y and the image for A. `kernel_t` is the entry for t of the core's z - image."""
        bounds, kernel_t = self._bounds, kernel_t / self._sigma
        y, sums, image = np.zeros(len(bounds.rows)), np.zeros(len(z)), np.zeros(len(z))
        y[bounds.rows], sums[bounds.columns] = core_y, bounds.core.T.matvec(core_y)
        image[bounds.columns] = self.w * sums[bounds.columns]
        for k, layer in reversed(list(enumerate(bounds.layers))):
            x_weight, cosine, sine, inverse_rho, slope = self._rotations[k]
            along, across = (components[k] + slope * kernel_t) * (inverse_rho > 0), image[layer.x]
            y[layer.rows] = (along - cosine * x_weight * sums[layer.x]) * inverse_rho
            sums[layer.x] += layer.a * y[layer.rows]
            image[layer.x] = sine * across + cosine * along
            image[layer.z] = sine * along - cosine * across
        image[bounds.t] = z[bounds.t] - kernel_t
        return y * bounds.signs, image


def _flush_rounding(sums: Vector, magnitudes: Vector) -> Vector:
    """Set `sums` within rounding error to 0: at active bounds they would imply infeasibility."""
    return np.where(np.abs(sums) > RELATIVE_ROUNDING * magnitudes, sums, 0.0)


def _find_bound_rows(A: DistributedMatrix, is_t: Mask) -> tuple[BoundRows, Vector]:
    """Return the bound rows, and the signs for the rows of `A` that make b positive."""
    local, halo = A.rows.local, A.rows.halo
    local_columns = halo.indices - A.comm.compute_offset(A.shape[1])
    # Sort each row's entries by kind: -1 for another rank's column, 0 for x, 1 for z, 2 for t.
    kinds = halo.gather(np.where(is_t, 2, A.columns.lengths == 1))
    kinds[((local_columns < 0) | (local_columns >= A.shape[1])) & (kinds < 2)] = -1
    rows = np.flatnonzero(A.rows.lengths == 3)
    entries = local.indptr[rows, None] + np.arange(3)
    entries = np.take_along_axis(entries, kinds[local.indices[entries]].argsort(axis=1), axis=1)
    x_kind, z_kind, t_kind = kinds[local.indices[entries]].T
    is_bound = (x_kind >= 0) & (z_kind == 1) & (t_kind == 2)
    rows, entries, signs = rows[is_bound], entries[is_bound].T, np.ones(A.shape[0])
    signs[rows] = np.sign(local.data[entries[1]])
    x, z, _ = local_columns[local.indices[entries]]
    return BoundRows(rows, x, z, *(local.data[entries] * signs[rows])), signs
