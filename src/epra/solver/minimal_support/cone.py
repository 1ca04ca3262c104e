"""A cone with costs on its columns, and the refinement of an approximate point of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices, Mask, Vector, invert_positive, round_to_power_of_two
from epra.linalg.projector import ROUGH_REDUCTION
from epra.solver.context import Context
from epra.sparse import Csr, SparseMatrix
from epra.verification.certificate import (
    TOLERANCE,
    compute_row_errors,
    is_margin_sufficient,
    measure_primal,
)


@dataclass(frozen=True)
class PointRefinementParameters:
    # Relative to a row's terms, and far below TOLERANCE: a nearby matrix must not answer for A.
    tolerance: float = 1e-13
    rough_tolerance: float = 1e-11  # accepted if less would need a more accurate factorization
    zero_fraction: float = 1e-3  # an entry that a projection reduces to this fraction becomes 0
    error_reduction: float = 1e-3  # per projection
    damping_fraction: float = 0.01  # an entry that would turn negative keeps this fraction
    max_damping_count: int = 2  # per entry
    max_projection_count: int = 16


PARAMETERS = PointRefinementParameters()


@dataclass(frozen=True, eq=False)
class WeightedCone:
    """A x = 0 with x >= 0 off `free`. Its points are positive on some `required` column."""

    A: sp.csc_array
    free: Mask
    required: Mask
    costs: Vector

    def __post_init__(self) -> None:
        if (self.free & self.required).any() or not (self.costs >= 0).all():
            raise ValueError("required columns must not be free, and costs must be >= 0")

    @cached_property
    def is_sole_required(self) -> Mask:
        return self.required & (np.count_nonzero(self.required) == 1)

    @cached_property
    def is_counted(self) -> Mask:
        """The columns to which minimality refers."""
        return (self.costs > 0) | self.is_sole_required

    @cached_property
    def column_lengths(self) -> Indices:
        return np.diff(self.A.indptr)

    def extract_columns(self, columns: Indices) -> SparseMatrix:
        """Return `columns` of A, in that order, without the rows that are empty in them."""
        part = self.A[:, columns].astype(float, copy=False)
        part.eliminate_zeros()
        is_used = np.zeros(part.shape[0], bool)
        is_used[part.indices] = True
        new_rows = np.cumsum(is_used, dtype=np.int32) - 1
        by_column = Csr(part.indptr, new_rows[part.indices], part.data, int(is_used.sum()))
        return SparseMatrix(by_column).T

    def drop_isolated_singletons(self, selected: Mask, others: Mask) -> Mask:
        """Return `others` without counted singletons whose row has no entry in either mask."""
        is_singleton = self.is_counted & ~self.required & (self.column_lengths == 1)
        is_used = np.zeros(self.A.shape[0], bool)
        is_used[self.A[:, np.flatnonzero(selected | (others & ~is_singleton))].indices] = True
        is_kept = others.copy()
        is_kept[is_singleton] &= is_used[self.A.indices[self.A.indptr[:-1][is_singleton]]]
        return is_kept

    def scatter(self, columns: Indices, values: Vector) -> Vector:
        x = np.zeros(len(self.free))
        x[columns] = values
        return x

    def is_trivial(self, x: Vector) -> bool:
        """Whether `x` is 0 on the required columns, or on all columns if none is required."""
        return not x[self.required if self.required.any() else slice(None)].any()

    def contains(self, x: Vector) -> bool:
        """Whether `x` passes the certificate's tests of error and margin."""
        if not (np.isfinite(x).all() and (x[~self.free] >= 0).all()) or self.is_trivial(x):
            return False
        support = np.flatnonzero(x)
        A, signs = self.extract_columns(support), np.sign(x[support])
        A = A.scale(np.ones(A.shape[0]), signs)
        error, margin = measure_primal(A, signs * x[support], ~self.free[support])
        return error <= TOLERANCE and is_margin_sufficient(margin, error)

    def require_all_columns(self, start: Vector | None) -> tuple["WeightedCone", Vector | None]:
        """Return the cone with x_j = t + z_j on required columns, t required, and `start` in it."""
        rows = sp.eye_array(len(self.free), format="csr")[np.flatnonzero(self.required)]
        count = rows.shape[0]
        t = sp.csc_array(np.ones((count, 1)))
        A = sp.block_array([[self.A, None, None], [rows, -sp.eye_array(count), -t]], format="csc")
        if start is not None:
            start_t = start[self.required].min() / 2
            start = np.concatenate([start, start[self.required] - start_t, [start_t]])
        free, costs = np.pad(self.free, (0, count + 1)), np.pad(self.costs, (0, count + 1))
        return WeightedCone(A, free, np.arange(A.shape[1]) == A.shape[1] - 1, costs), start


def refine_point(
    cone: WeightedCone, x: Vector, context: Context, may_damp: bool = True
) -> Vector | None:
    """Return a point near `x`, relative to each entry, or None. Entries may be rounding noise.

    An entry that a projection takes to 0 is dropped. With `may_damp`, one that it makes negative is
    damped a few times first, since the next projection may take another direction.
    """
    support = np.flatnonzero(x)
    if not (len(support) and np.isfinite(x).all()):
        return None
    scales = np.sign(x[support]) * round_to_power_of_two(x[support])
    A, is_free = cone.extract_columns(support), cone.free[support]
    A = A.scale(compute_row_scales(A, scales), scales)
    v = np.where(is_free | (scales > 0), x[support] / scales, 0.0)
    projector, error, damping_counts = None, np.inf, np.zeros(len(v), int)
    needs_weights = is_rough = True
    for _ in range(PARAMETERS.max_projection_count):
        previous_error, error = error, compute_row_errors(A, v).max(initial=0.0)
        is_stalled = not needs_weights and error > previous_error / 2
        stall_tolerance = PARAMETERS.rough_tolerance if is_rough else TOLERANCE
        is_converged = error <= (stall_tolerance if is_stalled else PARAMETERS.tolerance)
        if is_converged or cone.is_trivial(cone.scatter(support, v)):
            break
        if projector is None:
            projector = context.make_direct_projector_factory(A).create_projector()
        if needs_weights:
            projector.set_weights(w := np.abs(v))
        # The projector's own test would refine its factor for directions that hardly affect a row.
        is_rough &= not is_stalled
        reduction = ROUGH_REDUCTION if is_rough else PARAMETERS.error_reduction
        projected = v - w * projector.project(v * invert_positive(w), reduction=reduction).image
        is_damped = ~is_free & (projected < -PARAMETERS.zero_fraction * w)
        damping_counts += is_damped
        is_zero = np.abs(projected) < PARAMETERS.zero_fraction * w
        is_zero |= is_damped & (damping_counts > PARAMETERS.max_damping_count * may_damp)
        v = np.where(is_zero, 0.0, np.where(is_damped, PARAMETERS.damping_fraction * v, projected))
        needs_weights = bool(is_zero.any() or is_damped.any())
    x, error = cone.scatter(support, v * scales), compute_row_errors(A, v).max(initial=0.0)
    return x if error <= TOLERANCE and not cone.is_trivial(x) else None


def compute_row_scales(A: SparseMatrix, column_scales: Vector) -> Vector:
    """Return powers of two that bring each row's largest entry near 1 after `column_scales`."""
    return round_to_power_of_two(invert_positive(A.max_abs_terms(column_scales)))
