"""Projections with error control, for `epra.Projector`.

Let B be A W with rows of unit length. A vector k is within ‖B k‖ ‖B⁺‖ of the kernel of B, so a
small residual means little without ‖B⁺‖. Solving for a random vector estimates that norm, but only
over the singular values that the solver resolves. The others are found by solving B'y = 0 from a
random y: unless y converges to a null vector of A', some direction is invisible to the solver.

The fallback is a row echelon form of A D⁻¹, which has the same kernel and is well conditioned for
every D. Each pivot is the largest entry of its row, as in the method of Peters and Wilkinson. The
elimination runs in multiple precision, so that entries which cancel leave exact zeros.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.arrays import Vector, dot, invert_positive
from epra.linalg.projector import Projection
from epra.linalg.strategies import CpuStrategySelector
from epra.sparse import SparseMatrix
from epra.verification.certificate import EPSILON
from epra.verification.enclosures import DoubleDoubleVector, ExactMatrix


@dataclass(frozen=True)
class AccuracyParameters:
    max_refinements: int = 6
    tightening_factor: float = 1e3  # of the solver's tolerance, in each refinement
    probe_tolerance: float = 1e-9  # of each solve in a randomized estimate
    max_probe_solves: int = 20
    min_probe_reduction: float = 10  # of ‖B'y‖, in each solve
    sample_count: int = 3
    max_sampled_nonzeros: int = 10_000  # a larger or unfactored matrix gets one sample
    failure_probability: float = 1e-6  # that a standard normal component is below this
    support_threshold: float = 1e-13  # relative to a null vector's largest entry
    safety_factor: float = 30  # for the randomized estimate of ‖B⁺‖
    max_inherited_norm: float = 1e6  # a larger bound on ‖B⁺‖ costs more than a new estimate
    max_updates: int = 10_000_000  # in the elimination, at about a microsecond each
    max_updates_per_nonzero: int = 20
    significant_digits: int = 90
    guard_digits: int = 20


PARAMETERS = AccuracyParameters()

# By column: the value, and the largest magnitude among the terms that were summed into it.
Row = dict[int, tuple[Decimal, Decimal]]
_ZERO = Decimal(0), Decimal(0)


class Iterate(NamedTuple):
    kernel_part: Vector  # z - W A'y
    y: Vector
    residual: Vector  # B kernel_part
    change_norm: float  # of the last correction to kernel_part


class CheckedProjector:
    """Projects onto the kernel of A diag(w), with an estimate of the error."""

    # B'⁺ times a standard normal vector, whose norm estimates ‖B⁺‖. None while it is unknown.
    sensitivity: Vector | None = None

    def __init__(self, A: SparseMatrix, selector: CpuStrategySelector, w: Vector) -> None:
        self.selector, self._A = selector, A
        self._entries = ExactMatrix.from_matrix(A, "binary").T
        self._solver = selector.create_projector()
        self.set_weights(w)

    def set_weights(self, w: Vector) -> None:
        self._w, self._row_scales = w, invert_positive(np.sqrt(self._A.compute_normal_diagonal(w)))
        self._solver.set_weights(w)
        self.sensitivity = None

    def estimate_sensitivity(self, reference: "CheckedProjector | None" = None) -> bool:
        """Set `sensitivity`, and return whether the solver resolves every direction.

        `reference` has the same A and a known sensitivity under other weights. Without one, rows
        count as dependent only if they cancel to the rounding error of their entries.
        """
        self.sensitivity = None
        is_null = reference._is_null_to_condition if reference else self._is_null_to_rounding
        scales, largest = (reference or self)._row_scales, np.zeros(self._A.shape[0])
        random = np.random.default_rng(0)
        is_cheap = self.selector.is_direct and self._A.nnz <= PARAMETERS.max_sampled_nonzeros
        # A residual far below every singular value leaves no direction unresolved.
        tolerance = 0.0
        if reference is not None:
            tolerance = 0.01 / max(compute_norm(self._bound_sensitivity(reference)), 1.0)
        if needs_null_test := tolerance < PARAMETERS.safety_factor * EPSILON * len(self._w) ** 0.5:
            tolerance = PARAMETERS.probe_tolerance
        for sample in range(PARAMETERS.sample_count if is_cheap else 1):
            if needs_null_test and (reference is None or sample == 0):
                start = scales * random.standard_normal(len(scales))
                if (growth := self._solve_homogeneous(start, is_null)) is None:
                    return False
                largest = np.maximum(largest, growth)  # covers σ below `probe_tolerance`
            iterates = self._refine(random.standard_normal(len(self._w)), tolerance / 3, None)
            solution = next((i for i in iterates if compute_norm(i.residual) <= tolerance), None)
            if solution is None:
                return False
            largest = np.maximum(largest, np.abs(solution.y))
        self.sensitivity = largest * invert_positive(self._row_scales)
        return True

    def inherit_sensitivity(self, reference: "CheckedProjector", tolerance: float) -> bool:
        """Bound `sensitivity` by that of `reference`, if the bound suffices for `tolerance`."""
        bound = self._bound_sensitivity(reference)
        max_norm = min(PARAMETERS.max_inherited_norm, tolerance / EPSILON)
        if is_sufficient := compute_norm(bound) <= max_norm:
            self.sensitivity = bound
        return is_sufficient

    def project(self, z: Vector, tolerance: float, start: Vector | None) -> Projection | None:
        """Return the projection of z, or None if its error may exceed `tolerance` times ‖z‖."""
        assert self.sensitivity is not None
        max_error = tolerance * compute_norm(z)
        inverse_norm = max(compute_norm(self.sensitivity), 1.0)
        max_residual = max_error / inverse_norm / PARAMETERS.safety_factor
        for iterate in self._refine(z, max_residual / 2, start):
            # The rounding error of B k, by row. No residual is known to be below it.
            terms = self._row_scales * self._A.abs_matvec(self._w * iterate.kernel_part)
            rms = compute_norm(iterate.kernel_part) / len(z) ** 0.5
            rounding = EPSILON * np.maximum(terms, rms)
            residual = np.abs(iterate.residual) + rounding
            is_accurate = compute_norm(residual) <= max_residual
            if compute_norm(residual) <= 4 * compute_norm(rounding) and not is_accurate:
                if shift := self.selector.get_extended_shift():
                    is_contraction = shift * (PARAMETERS.safety_factor * inverse_norm) ** 2 < 1
                else:
                    is_contraction = 8 * compute_norm(residual * self.sensitivity) <= max_error
                is_accurate = is_contraction and 4 * iterate.change_norm <= max_error
            if is_accurate:
                return Projection(iterate.y, z - iterate.kernel_part, True)
        return None

    def _bound_sensitivity(self, reference: "CheckedProjector") -> Vector:
        """Singular values change by at most the spread of the ratios between the weights."""
        assert reference.sensitivity is not None
        ratios = self._w / reference._w
        return reference.sensitivity * float(ratios.max() / ratios.min())

    def _compute_image(self, y: DoubleDoubleVector) -> Vector:
        """Return W A'y, summed in double-double."""
        return self._w * self._entries.matvec(y).midpoint

    def _refine(self, z: Vector, error: float, start: Vector | None) -> Iterator[Iterate]:
        """Iterative refinement. Every correction is in the range of W A' to its last digit."""
        y = np.zeros(self._A.shape[0])
        for _ in range(PARAMETERS.max_refinements):
            projection = self._solver.project(z, error=error, start=start)
            if not (projection.converged or self.selector.is_direct):
                return
            step = DoubleDoubleVector(projection.y)
            change = self._compute_image(step)
            # The y of an eliminated bound row is less accurate than the image.
            if compute_norm(projection.image - change) > error + 4 * EPSILON * compute_norm(z):
                step.subtract(self._solver.project(change - projection.image, error=error).y)
                change = self._compute_image(step)
            if not np.isfinite(change).all():
                return
            z, y, start = z - change, y + step.high, None
            error /= PARAMETERS.tightening_factor
            residual = self._row_scales * self._A.matvec(self._w * z)
            yield Iterate(z, y, residual, compute_norm(change))

    def _solve_homogeneous(
        self, start: Vector, is_null: Callable[[DoubleDoubleVector], bool]
    ) -> Vector | None:
        """Solve B'y = 0 from y = `start`, until `is_null(y)`.

        Return each row's largest correction per unit of ‖B'y‖, or None if the iteration stalls.
        """
        y, growth, previous_norm = DoubleDoubleVector(start), np.zeros_like(start), math.inf
        for _ in range(PARAMETERS.max_probe_solves):
            if is_null(y):
                return growth
            image = self._compute_image(y)
            norm = compute_norm(image)
            if not 0 < norm < previous_norm / PARAMETERS.min_probe_reduction:
                break
            projection = self._solver.project(image / norm, error=PARAMETERS.probe_tolerance)
            if not (projection.converged or self.selector.is_direct):
                break
            y.subtract(norm * projection.y)
            growth, previous_norm = np.maximum(growth, np.abs(projection.y)), norm
        return None

    def _is_null_to_rounding(self, y: DoubleDoubleVector) -> bool:
        """Whether y is 0, or the rows under its support cancel to their entries' precision."""
        sizes = np.abs(y.high) * invert_positive(self._row_scales)
        if (largest := sizes.max(initial=0.0)) <= PARAMETERS.failure_probability:
            return True
        support = sizes > PARAMETERS.support_threshold * largest
        truncated = DoubleDoubleVector(y.high * support)
        truncated.low = y.low * support
        terms = largest * self._A.T.abs_matvec(self._row_scales * support)
        product = self._entries.matvec(truncated).midpoint
        return bool((np.abs(product) <= get_entry_precision(self._A) * terms).all())

    def _is_null_to_condition(self, y: DoubleDoubleVector) -> bool:
        """Whether A'y shows y to be near the null space, given `sensitivity`."""
        assert self.sensitivity is not None
        distance = compute_norm(self._compute_image(y)) * compute_norm(self.sensitivity)
        return distance <= PARAMETERS.failure_probability


def get_entry_precision(A: SparseMatrix) -> float:
    """Return the relative error of A's entries: negligible unless one uses its last 3 bits."""
    return EPSILON if (A.by_row.data.view(np.uint64) & 0b111).any() else 1e-4 * EPSILON


def compute_norm(v: Vector) -> float:
    return math.sqrt(dot(v, v))


class FillLimitError(Exception):
    """The elimination exceeded its budget of entry updates."""


def find_independent_rows(A: SparseMatrix, d: Vector, rank_tolerance: float) -> list[int]:
    """Return a row basis of A D⁻¹, without rows that cancel to a relative `rank_tolerance`."""
    with localcontext(_create_context(A)):
        return sorted(i for i, _ in _eliminate(A, range(A.shape[0]), d, rank_tolerance))


def compute_echelon_form(A: SparseMatrix, rows: Sequence[int], d: Vector) -> SparseMatrix:
    """Return an echelon form of these `rows` of A D⁻¹. Each row's largest entry is its pivot, 1."""
    start, index, value = [0], [], []
    with localcontext(_create_context(A)):
        for _, row in _eliminate(A, rows, d, 0.0):
            index += sorted(row)
            value += [float(row[j][0]) for j in index[start[-1] :]]
            start.append(len(index))
    echelon = sp.csr_array((value, index, start), (len(start) - 1, A.shape[1]), dtype=float)
    echelon.eliminate_zeros()
    return SparseMatrix.from_csr(echelon)


def _create_context(A: SparseMatrix) -> Context:
    smallest, largest = A.compute_abs_range()
    decades = math.ceil(math.log10(largest) - math.log10(smallest)) if largest else 0
    return Context(PARAMETERS.significant_digits + PARAMETERS.guard_digits + 2 * decades)


def _eliminate(
    A: SparseMatrix, indices: Sequence[int], d: Vector, rank_tolerance: float
) -> Iterator[tuple[int, Row]]:
    """Yield each pivot row, divided by its pivot, with its index in A. Short rows come first."""
    cancellation = Decimal(10) ** (PARAMETERS.guard_digits - _create_context(A).prec)
    tolerance = Decimal(rank_tolerance)
    budget = PARAMETERS.max_updates + PARAMETERS.max_updates_per_nonzero * A.nnz
    rows = {i: _read_row(A, i, d) for i in indices}
    rows_by_column = defaultdict(set)
    for i, row in rows.items():
        for j in row:
            rows_by_column[j].add(i)
    queue = sorted((len(row), i) for i, row in rows.items())
    while queue:
        length, i = heapq.heappop(queue)
        if i not in rows or length != len(rows[i]):
            continue
        row = rows.pop(i)
        for j in row:
            rows_by_column[j].remove(i)
        candidates = [j for j, (value, size) in row.items() if abs(value) > tolerance * size]
        if not candidates:
            continue
        _, column = max((abs(row[j][0]), j) for j in candidates)
        pivot = row[column][0]
        row = {j: (value / pivot, size / abs(pivot)) for j, (value, size) in row.items()}
        if (budget := budget - len(row) * len(rows_by_column[column])) < 0:
            raise FillLimitError
        for k in sorted(rows_by_column[column]):
            target = rows[k]
            multiplier, multiplier_size = target[column][0], abs(target[column][0])
            for j, (term, term_size) in row.items():
                value, size = target.get(j, _ZERO)
                value, size = value - multiplier * term, max(size, multiplier_size * term_size)
                if j != column and abs(value) > cancellation * size:
                    target[j] = value, size
                    rows_by_column[j].add(k)
                else:
                    target.pop(j, None)
                    rows_by_column[j].discard(k)
            heapq.heappush(queue, (len(target), k))
        yield i, row


def _read_row(A: SparseMatrix, i: int, d: Vector) -> Row:
    entries = slice(*A.by_row.indptr[i : i + 2])
    columns = A.by_row.indices[entries]
    pairs = zip(A.by_row.data[entries].tolist(), d[columns].tolist(), strict=True)
    values = (Decimal(a) / Decimal(divisor) for a, divisor in pairs)
    return {j: (value, abs(value)) for j, value in zip(columns.tolist(), values, strict=True)}
