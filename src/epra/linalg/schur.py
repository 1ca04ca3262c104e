"""A factorization of the block rows A₁, and a Krylov method on the linking rows A₂.

Let Q project onto the kernel of A₁ W. The range of W A' is the orthogonal sum of the ranges of
W A₁' and Q W A₂'. The normal matrix of the latter is the Schur complement of the blocks, which is
dense and is never formed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from epra.arrays import Mask, Vector, dot, invert_positive
from epra.linalg import structure
from epra.linalg.cholesky import PRECISIONS, CholeskyFactor, SymbolicAnalysis
from epra.linalg.krylov import TiledOperator
from epra.linalg.projector import IterationCallback, LinearSolver, Projection
from epra.linalg.selection import estimate_iteration_cost
from epra.monitor import Monitor
from epra.sparse import SparseMatrix


@dataclass(frozen=True)
class SchurParameters:
    max_block_cost: float = 10  # in CG iterations on A, for one block's ordering and its factor
    min_diagonal_fraction: float = 1e-4  # that is added to the preconditioner
    max_underestimate: float = 2.0  # the factor by which the probe may find M too small
    refinement_count: int = 3  # for y on the block rows, at negligible cost


PARAMETERS = SchurParameters()


class RowSubset:
    """A copy `A` of the `rows` of `parent`."""

    def __init__(self, parent: SparseMatrix, rows: Mask) -> None:
        self._parent, self.rows = parent, rows
        self.A = SparseMatrix.from_csr(parent.to_scipy()[rows])

    def copy_last_column(self) -> None:
        """Copy the parent's last column again, if bound elimination shifts it."""
        parent, A = self._parent, self.A
        if parent.cancellation is not None:
            source, target = parent.by_column.indptr[-2], A.by_column.indptr[-2]
            values = parent.by_column.data[source:][self.rows[parent.by_column.indices[source:]]]
            A.by_column.data[target:] = values
            A.by_row.data[A.by_row.indptr[A.by_column.indices[target:] + 1] - 1] = values
            A.cancellation = parent.cancellation[self.rows]


class BlockPartition:
    """The block rows and linking rows of `A`, shared by all its solvers."""

    def __init__(self, A: SparseMatrix, is_linking: Mask, monitor: Monitor) -> None:
        self.A, self.blocks = A, RowSubset(A, ~is_linking)
        self.symbolic = SymbolicAnalysis(self.blocks.A, monitor)

    @cached_property
    def links(self) -> RowSubset:
        return RowSubset(self.A, ~self.blocks.rows)

    @cached_property
    def representative(self) -> "RepresentativeBlock":
        return RepresentativeBlock(self)


class RepresentativeBlock:
    """The pattern of the largest block over the linking rows, each with one private column."""

    def __init__(self, partition: BlockPartition) -> None:
        A, blocks, self.links = partition.A, partition.blocks.A, partition.links.A
        is_sparse = ~structure.find_dense_columns(A)
        self.is_private = (structure.get_column_lengths(blocks) == 0) & is_sparse
        self.is_shared = ~self.is_private & is_sparse
        max_cost = PARAMETERS.max_block_cost * estimate_iteration_cost(A)
        largest = structure.find_largest_block(blocks, structure.compute_dense_threshold(A))
        for rows, limit in (largest, max_cost), (np.zeros_like(largest), math.inf):
            block, identity = blocks.to_scipy()[rows], sp.eye_array(self.links.shape[0])
            columns = np.unique(block.indices)
            self.columns = columns[is_sparse[columns]]
            coupling = self.links.to_scipy()[:, self.columns]
            self.coupling = SparseMatrix.from_csr(coupling)
            B = sp.block_array([[block[:, self.columns], None], [coupling, identity]], format="csr")
            self.symbolic = SymbolicAnalysis(SparseMatrix.from_csr(B), partition.symbolic.monitor)
            if self.symbolic.advance(limit, limit, reuse_count=0):
                break


class RepresentativeBlockPreconditioner:
    """Approximates the Schur complement by that of one block with the weight of all blocks.

    The slow modes are sums of linking rows that every block holds fixed, such as the flow across a
    cut, and similar blocks have the same ones. A random probe measures how much the blocks differ,
    and a corresponding fraction of the diagonal is added.
    """

    inverse_diagonal = None

    def __init__(self, block: RepresentativeBlock, operator: TiledOperator) -> None:
        self._block, self._operator = block, operator
        self._factor = CholeskyFactor(block.symbolic.A, block.symbolic, PRECISIONS[0])
        self._padded = np.zeros(block.symbolic.A.shape[0])

    def update(self, w: Vector, diagonal: Vector) -> None:
        block, self._is_active = self._block, diagonal > 0
        private = block.links.compute_normal_diagonal(w * block.is_private)
        shared = block.links.compute_normal_diagonal(w * block.is_shared)
        total = np.where(private + shared > 0, private + shared, diagonal)
        weights = self._compute_weights(w[block.columns], shared)
        fraction = PARAMETERS.min_diagonal_fraction
        private += np.where(block.coupling.compute_normal_diagonal(weights) > 0, 0.0, shared)
        self._factor.set_weights(np.r_[weights, np.sqrt(private + fraction * total)])

        r = np.sqrt(total) * np.random.default_rng(0).standard_normal(len(total))
        probe = self.apply(r)
        excess = self._operator.apply_normal(probe) - PARAMETERS.max_underestimate * dot(probe, r)
        if excess > 0:
            fraction = min(fraction + excess / dot(probe, total * probe), 1.0)
            self._factor.set_weights(np.r_[weights, np.sqrt(private + fraction * total)])

    def apply(self, r: Vector) -> Vector:
        offset = len(self._padded) - len(r)
        self._padded[offset:] = r * self._is_active
        return self._factor.apply(self._padded)[offset:] * self._is_active

    def _compute_weights(self, w: Vector, shared: Vector) -> Vector:
        """Return the largest weights under which no linking row's diagonal exceeds `shared`."""
        coupling = self._block.coupling
        ratios = coupling.compute_normal_diagonal(np.ones(len(w))) * invert_positive(shared)
        inverse_weights = coupling.T.map_values(np.sign).max_abs_terms(np.sqrt(ratios))
        trace = coupling.compute_normal_diagonal(w).sum(keepdims=True)
        growth = np.sqrt(shared.sum() * invert_positive(trace))
        return np.where(inverse_weights > 0, invert_positive(inverse_weights), growth * w)


class _ProjectedOperator(TiledOperator):
    """The products with A₂ W Q."""

    def __init__(self, links: SparseMatrix, blocks: SparseMatrix, factor: CholeskyFactor) -> None:
        super().__init__(links)
        self._blocks, self._factor = TiledOperator(blocks), factor
        self._scratch = np.empty(links.shape[1])

    def set_weights(self, w: Vector) -> None:
        self._factor.set_weights(w)
        super().set_weights(w)
        self._blocks.set_weights(w)

    def matvec(self, z: Vector) -> Vector:
        self._scratch[:] = z
        self.project_in_place(self._scratch)
        return super().matvec(self._scratch)

    def rmatvec(self, y: Vector) -> Vector:
        image = super().rmatvec(y)
        self.project_in_place(image)
        return image

    def apply_normal(self, p: Vector) -> float:
        self._scratch[:] = 0
        self.project_in_place(self.add_rmatvec(p, self._scratch))
        return dot(p, super().matvec(self._scratch))

    def project_in_place(self, z: Vector) -> Vector:
        """Replace `z` by Q z = z - W A₁'y, and return y."""
        y = self._factor.apply(self._blocks.matvec(z))
        self._blocks.add_rmatvec(-y, z)
        return y


class SchurComplementSolver:
    def __init__(
        self,
        partition: BlockPartition,
        krylov_class: Callable[..., LinearSolver],
        on_iteration: IterationCallback,
    ) -> None:
        self._blocks, self._links = blocks, links = partition.blocks, partition.links
        factor = CholeskyFactor(blocks.A, partition.symbolic, PRECISIONS[0])
        self._operator = _ProjectedOperator(links.A, blocks.A, factor)
        M = RepresentativeBlockPreconditioner(partition.representative, self._operator)
        self._krylov = krylov_class(links.A, M, on_iteration, self._operator)

    def set_weights(self, w: Vector) -> None:
        self._copy_last_column()
        self._krylov.set_weights(w)

    def solve(self, z: Vector, error: float, reduction: float, start: Vector | None) -> Projection:
        self._copy_last_column()
        if reduction and start is None:  # the component that Q removes counts towards `reduction`
            remainder = z.copy()
            self._operator.project_in_place(remainder)
            remainder -= z
            error = max(error, reduction * math.sqrt(dot(remainder, remainder)))
        start = None if start is None else start[self._links.rows]
        link_y, _, converged = self._krylov.solve(z, error, reduction, start)
        remainder = self._operator.add_rmatvec(-link_y, z.copy())
        y = np.zeros(len(self._links.rows))
        y[self._links.rows] = link_y
        for _ in range(PARAMETERS.refinement_count):
            y[self._blocks.rows] += self._operator.project_in_place(remainder)
        return Projection(y, np.subtract(z, remainder, out=remainder), converged)

    def _copy_last_column(self) -> None:
        self._blocks.copy_last_column()
        self._links.copy_last_column()
