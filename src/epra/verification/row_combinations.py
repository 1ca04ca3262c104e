"""Linear combinations of rows that nearly vanish, formed exactly and appended to A.

They change neither the kernel nor the row space, and so not the partition. But they move
information from the last digits of A to the leading ones, where the solver and the proof see it.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal, localcontext
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices, Mask, Vector
from epra.monitor import Monitor
from epra.settings import ExactMode
from epra.sparse import Csr, SparseMatrix
from epra.verification.certificate import TINY
from epra.verification.enclosures import ExactMatrix, ScaledProblem, make_mask, mask_matrix
from epra.verification.rank import ExactRank, NumericalBasis


@dataclass(frozen=True)
class CombinationParameters:
    min_pivot: float = 1e-6  # a row that elimination reduces to this fraction is nearly dependent
    # Relative to a combination's terms: its accuracy, the weights that are dropped, and the
    # entries that count as the noise of dropping them.
    tolerance: Decimal = Decimal("1e-110")
    min_weight: Decimal = Decimal("1e-95")
    max_noise: Decimal = Decimal("1e-80")
    cancellation: float = 1e-12  # an entry of y that falls to this fraction is the solver's error
    max_refinement_count: int = 40
    max_row_count: int = 2000  # each nearly dependent row costs about ten solves with the basis


PARAMETERS = CombinationParameters()
_EXACT = Context(MAX_PREC, Emin=MIN_EMIN, Emax=MAX_EMAX)  # sums and products are not rounded
_ROUNDED = Context(130, Emin=MIN_EMIN, Emax=MAX_EMAX)
SparseVector = dict[int, Decimal]


class RowCombination(NamedTuple):
    weights: SparseVector  # by row of A
    terms: SparseVector  # by column: the exact weighted sum of the rows
    noise_columns: frozenset[int]  # whose terms would be 0 if the weights were not rounded


@dataclass(frozen=True)
class AugmentedMatrix:
    """`A` with `combinations` of its rows appended."""

    A: SparseMatrix
    mode: ExactMode
    combinations: tuple[RowCombination, ...] = ()
    replaced_rows: tuple[int, ...] = ()  # of A, which the latest combinations make redundant

    @cached_property
    def exact(self) -> ExactMatrix:
        original = ExactMatrix.from_matrix(self.A, self.mode)
        if not self.combinations:
            return original
        rows = [sorted(combination.terms.items()) for combination in self.combinations]
        csr = self._append_rows(rows)
        tails = np.append(original.row_tails, [_compute_tail(t) for row in rows for _, t in row])
        return ExactMatrix(SparseMatrix(csr), tails, csr.replace_data(tails).transpose().data)

    @cached_property
    def denoised(self) -> SparseMatrix:
        """The matrix in double precision, without the noise entries."""
        rows = [
            sorted((j, term) for j, term in terms.items() if j not in noise_columns)
            for _, terms, noise_columns in self.combinations
        ]
        return SparseMatrix(self._append_rows(rows)) if rows else self.A

    def drop_replaced_rows(self) -> SparseMatrix:
        """Empty `replaced_rows`, which would lead the solver to a nearby matrix's partition."""
        m, n = self.denoised.shape
        is_kept = ~make_mask(np.array(self.replaced_rows, int), m)
        return mask_matrix(self.denoised, is_kept, np.ones(n, bool))

    def restore_multipliers(self, y: Vector) -> Vector:
        """Return the rounded multipliers of A's own rows that have the same A'y as `y`."""
        m = self.A.shape[0]
        with localcontext(_EXACT):
            weights = (combination.weights for combination in self.combinations)
            changes = _combine_vectors(zip(map(Decimal, y[m:].tolist()), weights, strict=True))
            restored = y[:m].copy()
            restored[list(changes)] = [float(Decimal(y[i]) + dy) for i, dy in changes.items()]
        return np.where(np.abs(restored) <= PARAMETERS.cancellation * np.abs(y[:m]), 0.0, restored)

    def add_combinations(
        self, free: Mask, x: Vector, monitor: Monitor, max_work: float
    ) -> "AugmentedMatrix":
        """Append the combinations that nearly vanish on `free` and the support of `x`.

        Returns `self` if there are none. Raises EliminationLimitError or Termination.
        """
        A, (m, _) = self.A, self.A.shape
        scaled = ScaledProblem(ExactMatrix.from_matrix(A, "binary"), A, free, x, np.zeros(m))
        basis = NumericalBasis(scaled.M, PARAMETERS.min_pivot, monitor, max_work)
        basis_rows = mask_matrix(A, make_mask(basis.rows, m), scaled.columns)
        span = ExactRank(basis_rows, self.mode, monitor, max_work)
        is_outside = span.find_rows_outside_span(mask_matrix(A, scaled.rows, scaled.columns))
        if not is_outside.any():
            return self
        try:
            search = _CombinationSearch(A, self.mode, scaled, basis, monitor)
        except RuntimeError:  # the basis is singular in double precision
            return self
        with localcontext(_EXACT):
            added, replaced = search.find_combinations(np.flatnonzero(is_outside))
        if not added:
            return self
        return AugmentedMatrix(A, self.mode, (*self.combinations, *added), tuple(replaced))

    def _append_rows(self, rows: list[list[tuple[int, Decimal]]]) -> Csr:
        csr = self.A.by_row
        indptr = np.concatenate([csr.indptr, self.A.nnz + np.cumsum([len(row) for row in rows])])
        indices = np.concatenate([csr.indices, [j for row in rows for j, _ in row]])
        data = np.concatenate([csr.data, [float(term) for row in rows for _, term in row]])
        return Csr(indptr, indices, data, csr.shape[1])


class _CombinationSearch:
    """Eliminates the basis's columns from a row, by iterative refinement with exact residuals."""

    def __init__(
        self,
        A: SparseMatrix,
        mode: ExactMode,
        scaled: ScaledProblem,
        basis: NumericalBasis,
        monitor: Monitor,
    ) -> None:
        from scipy.sparse.linalg import splu

        self._A, self._mode, self._scaled, self._monitor = A, mode, scaled, monitor
        self._basis_rows, self._get_row = basis.rows, cache(self._read_row)
        self._basis_positions = {j: k for k, j in enumerate(basis.columns.tolist())}
        self._factor = splu(sp.csc_array(scaled.M.to_scipy()[basis.rows][:, basis.columns].T))

    def find_combinations(self, rows: Indices) -> tuple[list[RowCombination], list[int]]:
        """Return combinations for the nearly dependent `rows`, and the rows that they replace."""
        combinations, replaced_rows, is_in_m = [], [], self._scaled.columns
        pivots: list[tuple[int, RowCombination]] = []
        for i in rows[: PARAMETERS.max_row_count].tolist():
            if (weights := self._eliminate_basis_columns(i)) is None:
                continue
            # These rows can be nearly dependent among themselves, so earlier ones are eliminated.
            new = self._make_combination(weights)
            for j, earlier in pivots:
                if j in new.terms and j not in new.noise_columns:
                    ratio = _ROUNDED.divide(-new.terms[j], earlier.terms[j])
                    parts = (Decimal(1), new.weights), (ratio, earlier.weights)
                    new = self._make_combination(_combine_vectors(parts))
            if columns := sorted(new.terms.keys() - new.noise_columns):
                j = max(columns, key=lambda j: (is_in_m[j], abs(self._scale_term(j, new.terms[j]))))
                digits = -new.terms[j].adjusted()
                weights, terms = ({k: v.scaleb(digits) for k, v in p.items()} for p in new[:2])
                if not all(TINY < abs(float(term)) < np.inf for term in terms.values()):
                    continue
                combinations.append(RowCombination(weights, terms, new.noise_columns))
                if is_in_m[j]:
                    pivots.append((j, combinations[-1]))
            replaced_rows.append(i)
        return combinations, replaced_rows

    def _eliminate_basis_columns(self, i: int) -> SparseVector | None:
        """Return row weights that cancel row `i` on the basis's columns, or None on divergence."""
        exponents, positions = self._scaled.row_exponents, self._basis_positions
        weights = {i: _compute_power_of_two(exponents[i])}
        terms = _combine_vectors([(weights[i], self._get_row(i))])
        for _ in range(PARAMETERS.max_refinement_count):
            self._monitor.check_limits()
            residual = {
                positions[j]: self._scale_term(j, terms[j]) for j in terms if j in positions
            }
            norm = _ROUNDED.plus(max(map(abs, residual.values()), default=Decimal(0)))
            if norm < PARAMETERS.tolerance:
                return weights
            rhs = np.zeros(len(positions))
            rhs[list(residual)] = [float(t.scaleb(-norm.adjusted())) for t in residual.values()]
            step = self._factor.solve(-rhs)
            if not np.isfinite(step).all():
                break
            used = np.flatnonzero(np.abs(step) > 1e-17 * np.abs(step).max())
            change = {
                k: Decimal(value).scaleb(norm.adjusted()) * _compute_power_of_two(exponents[k])
                for k, value in zip(
                    self._basis_rows[used].tolist(), step[used].tolist(), strict=True
                )
            }
            weights = _combine_vectors([(Decimal(1), weights), (Decimal(1), change)])
            updates = ((weight, self._get_row(k)) for k, weight in change.items())
            terms = _combine_vectors([(Decimal(1), terms), *updates])
        return None

    def _make_combination(self, weights: SparseVector) -> RowCombination:
        exponents = self._scaled.row_exponents
        sizes = {i: abs(w) * _compute_power_of_two(-exponents[i]) for i, w in weights.items()}
        min_weight = PARAMETERS.min_weight * max(sizes.values())
        max_noise = PARAMETERS.max_noise * max(sizes.values())
        weights = {i: _ROUNDED.plus(weights[i]) for i in sizes if sizes[i] > min_weight}
        terms = _combine_vectors((w, self._get_row(i)) for i, w in weights.items())
        noise = frozenset(j for j, t in terms.items() if abs(self._scale_term(j, t)) < max_noise)
        return RowCombination(weights, terms, noise)

    def _scale_term(self, j: int, term: Decimal) -> Decimal:
        return term * _compute_power_of_two(self._scaled.column_exponents[j])

    def _read_row(self, i: int) -> SparseVector:
        csr = self._A.by_row
        entries = slice(csr.indptr[i], csr.indptr[i + 1])
        pairs = zip(csr.indices[entries].tolist(), csr.data[entries].tolist(), strict=True)
        return {j: Decimal(repr(a) if self._mode == "decimal" else a) for j, a in pairs}


def _combine_vectors(parts: Iterable[tuple[Decimal, SparseVector]]) -> SparseVector:
    """Return the sum of weight * vector over `parts`, without zeros."""
    total: SparseVector = defaultdict(Decimal)
    for weight, vector in parts:
        for k, value in vector.items():
            total[k] += weight * value
    return {k: value for k, value in total.items() if value}


@cache
def _compute_power_of_two(exponent: float) -> Decimal:
    return _ROUNDED.power(2, int(exponent))


def _compute_tail(term: Decimal) -> float:
    """Return the relative error of rounding `term` to a double."""
    rounded = Decimal.from_float(float(term))
    return float(_ROUNDED.divide(_EXACT.subtract(term, rounded), rounded))
