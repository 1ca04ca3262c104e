"""Algebraic multigrid, built one level at a time so that excessive fill is detected early.

Ruge-Stüben coarsening suits graphs, and aggregation suits meshes and structures. pyamg selects the
coarse rows or the aggregates. The Galerkin products and the V-cycle are compiled.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from epra.arrays import Vector, invert_positive
from epra.linalg.preconditioners import DenseColumnDamping, scale_diagonal
from epra.linalg.structure import get_column_lengths
from epra.monitor import Monitor
from epra.native import Address, Checked, Doubles, Handle, Int32s, Pointer, kernel
from epra.resources import fits_in_memory
from epra.sparse import MAX_INDEX, Csr, SparseMatrix

BYTES_PER_ENTRY = 60  # including the copies made while a level is built
CANDIDATE_COUNT = 6  # near-kernel vectors per aggregate, as in the kernel


@dataclass(frozen=True)
class MultigridParameters:
    shift: float = 1e-10  # times diag(K): with less, the coarse levels are mostly rounding error
    strength_threshold: float = 0.25
    max_weight_spread: float = 2.0  # relative to the last build, before the hierarchy is rebuilt
    max_complexity: int = 8  # operator complexity, beyond which the last level is only smoothed
    max_coarsening_ratio: float = 0.9  # a level that keeps more of its rows is the last
    max_coarse_rows: int = 200  # solved by a factorization
    max_column_length: int = 100  # a longer column contributes only to the diagonal
    max_entry_growth: int = 3  # per aggregated level: more indicates that A is not a mesh
    candidate_sweeps: int = 20
    dependence_tolerance: float = 1e-3  # relative, for dropping a candidate from an aggregate


PARAMETERS = MultigridParameters()


@kernel
def _create_hierarchy(
    A: Pointer, At: Pointer, scale: Doubles, w: Doubles, diagonal: Doubles
) -> Address: ...


@kernel
def _count_coarsest_nonzeros(hierarchy: Pointer) -> int: ...


@kernel
def _find_strong_connections(
    hierarchy: Pointer, theta: float, Sp: Int32s, Sj: Int32s, Tp: Int32s, Tj: Int32s
) -> Checked: ...


@kernel
def _add_classical_level(hierarchy: Pointer, is_coarse: Int32s, max_entries: int) -> Checked: ...


@kernel
def _add_aggregation_level(hierarchy: Pointer, P: Pointer, max_entries: int) -> Checked: ...


@kernel
def _relax_candidates(hierarchy: Pointer, sweeps: int, B: Doubles, diagonal: Doubles) -> None: ...


@kernel
def _get_coarsest_pattern(hierarchy: Pointer, indptr: Int32s, indices: Int32s) -> None: ...


@kernel
def _finalize_hierarchy(hierarchy: Pointer, is_factored: int) -> Checked: ...


@kernel
def _apply_v_cycle(
    hierarchy: Pointer, scale: Doubles, gain: float, r: Doubles, x: Doubles
) -> None: ...


class Multigrid(ABC):
    inverse_diagonal = None

    def __init__(self, A: SparseMatrix, monitor: Monitor, row_scale: Vector | None = None) -> None:
        self._A, self._monitor, lengths = A, monitor, get_column_lengths(A).astype(float)
        self._damping = DenseColumnDamping(A, lengths)
        self._is_short = lengths <= PARAMETERS.max_column_length
        if not fits_in_memory(BYTES_PER_ENTRY * (lengths[self._is_short] ** 2).sum()):
            self._is_short = lengths <= 2
        self._row_scale = np.ones(A.shape[0]) if row_scale is None else row_scale
        self._w: Vector | None = None
        self._hierarchy: Handle | None = None
        self.entry_counts: list[int] = []  # by level

    def update(self, w: Vector, diagonal: Vector) -> None:
        if self._w is not None and w.any() and ((w > 0) == (self._w > 0)).all():
            ratios = w[w > 0] / self._w[w > 0]
            if ratios.max() <= PARAMETERS.max_weight_spread * ratios.min():
                self._gain = 1 / float(ratios.min() * ratios.max())
                return
            del ratios
        self._w = self._hierarchy = None  # free the old hierarchy first
        diagonal = self._damping.damp_diagonal(w, diagonal)
        self._scale, diagonal = scale_diagonal(diagonal, self._row_scale)
        diagonal *= 1 + PARAMETERS.shift
        self._hierarchy = self._build_hierarchy(w * self._is_short, diagonal)
        self._w, self._gain = w.copy(), 1.0

    def apply(self, r: Vector) -> Vector:
        x = np.empty(len(self._scale))
        _apply_v_cycle(self._hierarchy, self._scale, self._gain, r, x)
        return x

    def _build_hierarchy(self, w: Vector, diagonal: Vector) -> Handle:
        A, row_count = self._A, len(diagonal)
        hierarchy = Handle(_create_hierarchy(A.by_row, A.by_column, self._scale, w, diagonal))
        self.entry_counts = [_count_coarsest_nonzeros(hierarchy)]
        entry_budget = PARAMETERS.max_complexity * self.entry_counts[0]
        while row_count > PARAMETERS.max_coarse_rows and sum(self.entry_counts[1:]) < entry_budget:
            self._monitor.check_limits()
            max_entries = min(entry_budget, MAX_INDEX - row_count)
            while max_entries and not fits_in_memory(BYTES_PER_ENTRY * max_entries):
                max_entries //= 2
            if not (coarse_count := self._add_level(hierarchy, row_count, max_entries)):
                break
            row_count = coarse_count
            self.entry_counts.append(_count_coarsest_nonzeros(hierarchy))
        _finalize_hierarchy(hierarchy, row_count <= PARAMETERS.max_coarse_rows)
        return hierarchy

    @abstractmethod
    def _add_level(self, hierarchy: Handle, row_count: int, max_entries: int) -> int:
        """Add a coarser level and return its row count, or 0 if none can be added."""


class RugeStuben(Multigrid):
    """Two-pass splitting with direct interpolation. `row_scale` should make K a Laplacian."""

    def _add_level(self, hierarchy: Handle, row_count: int, max_entries: int) -> int:
        from pyamg.amg_core import rs_cf_splitting, rs_cf_splitting_pass2

        # indptr and indices of the strength matrix S and of its transpose T
        patterns = [np.empty(size, np.int32) for size in (row_count + 1, self.entry_counts[-1]) * 2]
        _find_strong_connections(hierarchy, PARAMETERS.strength_threshold, *patterns)
        influence, is_coarse = np.zeros((2, row_count), np.int32)
        rs_cf_splitting(row_count, *patterns, influence, is_coarse)
        rs_cf_splitting_pass2(row_count, *patterns[:2], is_coarse)
        del patterns
        count = int(np.count_nonzero(is_coarse))
        is_coarser = 0 < count < PARAMETERS.max_coarsening_ratio * row_count
        is_added = is_coarser and _add_classical_level(hierarchy, is_coarse, max_entries)
        return count if is_added else 0


class Aggregation(Multigrid):
    """Unsmoothed aggregation, with relaxed random vectors as near-kernel candidates.

    The vectors y with small A'y do not depend on the weights, so the prolongators are reused.
    Smoothing them would save a quarter of the iterations and double the cost of each.
    """

    def __init__(self, A: SparseMatrix, monitor: Monitor) -> None:
        super().__init__(A, monitor)
        self._prolongators: list[Csr] = []
        self._candidates: Vector | None = None  # on the coarse side of the last prolongator

    def _add_level(self, hierarchy: Handle, row_count: int, max_entries: int) -> int:
        level = len(self.entry_counts) - 1
        if level == len(self._prolongators):
            self._prolongators.append(self._build_prolongator(hierarchy, row_count))
        P = self._prolongators[level]
        max_entries = min(max_entries, PARAMETERS.max_entry_growth * self.entry_counts[-1])
        is_coarser = 0 < P.shape[1] < PARAMETERS.max_coarsening_ratio * row_count
        return P.shape[1] if is_coarser and _add_aggregation_level(hierarchy, P, max_entries) else 0

    def _build_prolongator(self, hierarchy: Handle, m: int) -> Csr:
        """Return a basis of the candidates on each aggregate, orthonormal under diag(K)."""
        from pyamg.aggregation import fit_candidates
        from pyamg.amg_core import standard_aggregation

        B, diagonal = self._candidates, np.empty(m)
        if B is None:
            B = np.random.default_rng(0).standard_normal((m, CANDIDATE_COUNT))
        _relax_candidates(hierarchy, PARAMETERS.candidate_sweeps, B, diagonal)
        indptr, indices = np.empty(m + 1, np.int32), np.empty(self.entry_counts[-1] + 1, np.int32)
        _get_coarsest_pattern(hierarchy, indptr, indices)
        aggregate, roots = np.empty((2, m), np.int32)
        count = standard_aggregation(m, indptr, indices, aggregate, roots)
        members = np.flatnonzero(aggregate >= 0).astype(np.int32)
        if not len(members):
            return Csr(np.zeros(m + 1, np.int32), members, np.empty(0), 0)
        grouping = sp.csr_array((np.ones(len(members)), (members, aggregate[members])), (m, count))
        norms = np.sqrt(np.maximum(diagonal, 0.0))
        bases, coarse = fit_candidates(
            grouping, norms[:, None] * B, PARAMETERS.dependence_tolerance
        )
        is_used = coarse.any(axis=1)
        P, self._candidates = sp.csr_array(bases)[:, is_used], coarse[is_used]
        unscaled = Csr(P.indptr, P.indices, P.data, P.shape[1])
        return unscaled.scale(invert_positive(norms), np.ones(P.shape[1]))
