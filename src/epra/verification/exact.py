"""A rigorous proof that A itself has the partition of x and y.

Let M be A on B and the free columns, with rank k and k-th singular value above σ. Then a point
of M's kernel lies within |M x| / σ of x, and one of the kernel of M' within |M'y| / σ of y. The
partition is proved if x on B and A'y on N stay positive over those distances.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epra.arrays import Mask, Vector, use_ieee_arithmetic
from epra.monitor import Monitor
from epra.verification.certificate import TINY
from epra.verification.enclosures import (
    ROUND_UP,
    DoubleDoubleVector,
    ScaledProblem,
    make_mask,
    mask_matrix,
)
from epra.verification.rank import EliminationLimitError, ExactRank, NumericalBasis
from epra.verification.row_combinations import AugmentedMatrix
from epra.verification.singular_values import (
    DOUBLE,
    DOUBLE_DOUBLE,
    FactorizationLimitError,
    SingularValueBound,
    SymbolicFactorization,
)


@dataclass(frozen=True)
class ProofParameters:
    # M and a basis of M are factorized in turn, under a flop budget that grows geometrically.
    initial_flops: float = 3e7
    initial_flops_per_entry: float = 500
    flop_growth_factor: float = 8
    max_flops: float = 2e12  # of one factorization: on the order of a quarter of an hour
    max_elimination_work: float = 3e11  # takes about as long
    min_basis_pivot: float = 1e-11
    max_refinement_count: int = 12


PARAMETERS = ProofParameters()


class ProofError(Exception):
    """No proof was found. The partition may still be that of A."""


class ProofLimitError(ProofError):
    """No proof can be found from any x and y, within the limits of work, memory and range."""


@use_ieee_arithmetic()
def prove_partition(
    matrix: AugmentedMatrix, free: Mask, x: Vector, y: Vector, monitor: Monitor
) -> None:
    """Prove the partition B = {x > 0}, N = {x == 0}, or raise ProofError or Termination."""
    if matrix.mode == "decimal" and matrix.A.compute_abs_range()[0] < TINY:
        raise ProofLimitError(f"an entry under {TINY:.1e} has too few digits for a decimal number")
    if not (np.isfinite(x).all() and np.isfinite(y).all()) or (x[~free] < 0).any():
        raise ProofError("x or y is not finite, or x has a negative entry")
    try:
        with np.errstate(all="ignore"):
            scaled = ScaledProblem(matrix.exact, matrix.denoised, free, x, y)
            _PartitionProof(matrix, scaled, monitor).verify()
    except EliminationLimitError as error:
        raise ProofLimitError(str(error)) from None


class _PartitionProof:
    def __init__(self, matrix: AugmentedMatrix, scaled: ScaledProblem, monitor: Monitor) -> None:
        self._matrix, self._scaled, self._monitor = matrix, scaled, monitor
        self._basis: NumericalBasis | None = None

    def verify(self) -> None:
        scaled, A = self._scaled, self._matrix.exact.A
        # Equations whose terms are all 0 hold exactly, and need no correction.
        needs_x = (scaled.in_b & (np.diff(A.by_column.indptr) > 0)).any()
        y_columns = A.by_row.indices[np.repeat(scaled.y != 0, np.diff(A.by_row.indptr))]
        needs_y = scaled.in_n.any() and not scaled.in_n[y_columns].all()
        if not needs_y and not self._is_positive_on_n(DoubleDoubleVector(scaled.y), 0.0):
            raise ProofError("A'y is not positive on N")
        if not (needs_x or needs_y):
            return
        reason = "rows of A are nearly dependent on B, but not exactly"
        for bound in self._generate_bounds():
            if bound is None or not self._has_rank(bound.rank):
                continue
            if needs_x and not self._verify_vector(bound, is_dual=False):
                reason = "x on B does not exceed the correction that makes A x exactly 0"
            elif needs_y and not self._verify_vector(bound, is_dual=True):
                reason = "A'y on N does not exceed the correction that makes it exactly 0 elsewhere"
            else:
                return
        raise ProofError(reason)

    def _generate_bounds(self) -> Iterator[SingularValueBound | None]:
        """Yield bounds, cheapest first. A submatrix's singular values are at most those of M."""
        scaled, monitor, reason = self._scaled, self._monitor, None
        selectors = [lambda _: (scaled.rows, scaled.columns), self._select_basis]
        flops = PARAMETERS.initial_flops + PARAMETERS.initial_flops_per_entry * scaled.M.nnz
        while selectors and flops < PARAMETERS.flop_growth_factor * PARAMETERS.max_flops:
            budget = min(flops, PARAMETERS.max_flops)
            for select in tuple(selectors):
                try:
                    symbolic = SymbolicFactorization(scaled.exact, *select(budget), monitor, budget)
                    yield symbolic.bound_singular_values(DOUBLE)
                    yield symbolic.bound_singular_values(DOUBLE_DOUBLE)
                    selectors.remove(select)
                except (FactorizationLimitError, EliminationLimitError) as error:
                    reason = str(error)
            flops *= PARAMETERS.flop_growth_factor
        if len(selectors) == 2:
            raise ProofLimitError(reason)

    def _select_basis(self, max_work: float) -> tuple[Mask, Mask]:
        """Return the rows and columns of a basis of M, whose factor is often far sparser."""
        M, max_work = self._scaled.M, min(max_work, PARAMETERS.max_elimination_work)
        if self._basis is None:
            self._basis = NumericalBasis(M, PARAMETERS.min_basis_pivot, self._monitor, max_work)
        return make_mask(self._basis.rows, M.shape[0]), make_mask(self._basis.columns, M.shape[1])

    def _has_rank(self, rank: int) -> bool:
        """Whether `rank`, a lower bound on the rank of M, is also an upper bound."""
        row_count = np.count_nonzero(self._scaled.rows[: self._matrix.A.shape[0]])
        return rank == min(row_count, np.count_nonzero(self._scaled.columns)) or rank == self._rank

    @cached_property
    def _rank(self) -> int:
        A, max_work = self._matrix.A, PARAMETERS.max_elimination_work
        M = mask_matrix(A, np.ones(A.shape[0], bool), ~self._scaled.in_n)
        return ExactRank(M, self._matrix.mode, self._monitor, max_work, is_random=True).rank

    def _verify_vector(self, bound: SingularValueBound, is_dual: bool) -> bool:
        """Refine x, or y if `is_dual`, until its margins exceed its distance to the kernel."""
        scaled, previous_distance = self._scaled, np.inf
        A, equations = (scaled.exact.T, scaled.columns) if is_dual else (scaled.exact, scaled.rows)
        v = DoubleDoubleVector(scaled.y if is_dual else scaled.x)
        for _ in range(PARAMETERS.max_refinement_count):
            residual = A.matvec(v)
            distance = residual.bound_norm(equations) / bound.lower_bound * ROUND_UP
            if (
                self._is_positive_on_n(v, distance)
                if is_dual
                else (v.high[scaled.in_b] > distance).all()
            ):
                return True
            if not distance < previous_distance:
                break
            previous_distance, rhs = distance, (residual.midpoint, np.zeros_like(v.high))
            self._monitor.check_limits()
            v.subtract(bound.solve(*rhs[::-1])[0] if is_dual else bound.solve(*rhs)[1])
        return False

    def _is_positive_on_n(self, y: DoubleDoubleVector, distance: float) -> bool:
        """Whether A'y stays positive on N if `y` moves by `distance` in the rows of M."""
        scaled = self._scaled
        if not scaled.in_n.any():
            return True
        midpoint, radius = scaled.exact.T.matvec(y)
        max_change = (scaled.exact.A.T.abs_matvec(scaled.rows.astype(float)) + TINY) * distance
        return bool((midpoint > (radius + max_change) * ROUND_UP)[scaled.in_n].all())
