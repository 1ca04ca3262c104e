"""The CPU's preconditioner strategies, with their applicability tests and cost models."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epra.arrays import Vector
from epra.errors import InputError
from epra.linalg import cholesky, multigrid, preconditioners, structure
from epra.linalg.bound_elimination import BoundElimination
from epra.linalg.cholesky import PRECISIONS, CholeskyFactor, Precision, SymbolicAnalysis
from epra.linalg.dense_qr import DenseQRSolver, require_dense_memory
from epra.linalg.krylov import LSQR, FusedConjugateGradient, ScipyConjugateGradient
from epra.linalg.preconditioners import Preconditioner
from epra.linalg.projector import IterationCallback, LinearSolver
from epra.linalg.schur import BlockPartition, SchurComplementSolver
from epra.linalg.selection import CostEstimate, Strategy, StrategySelector, estimate_iteration_cost
from epra.monitor import Monitor
from epra.resources import fits_in_memory
from epra.settings import Settings
from epra.sparse import SparseMatrix


@dataclass(frozen=True)
class StrategyParameters:
    """Costs are per outer iteration, in Jacobi CG iterations."""

    max_small_nonzeros: int = 200_000  # up to which the symbolic analysis precedes CG
    slow_jacobi_cost: int = 900  # in later outer iterations, if CG is slow in the first
    outlier_cost: int = 40
    approximate_cholesky_cost: int = 160
    schur_cost: int = 120  # without the factorization
    multigrid_cost: int = 1200
    max_linking_fraction: float = 0.25  # of the rows
    max_block_fill: float = 3  # factor entries per nonzero: every iteration reads them
    max_mesh_width: float = 0.15  # separator size, as a fraction of the rows
    max_mesh_products: float = 10  # per nonzero, in forming A W² A'
    max_narrow_products: float = 20  # per row: aggregates would be too small for their candidates
    factor_copies: int = 3  # one for each subproblem of the paper's method, one for refinement
    # A wide separator implies fill in meshes and random graphs, but real models often have much
    # narrower ones. So it only limits a long ordering to a fraction of the cost of CG.
    short_ordering_nanoseconds: float = 5e8
    doubtful_ordering_fraction: float = 0.25


PARAMETERS = StrategyParameters()
_KRYLOV: dict[str, Callable[..., LinearSolver]] = {"cg": ScipyConjugateGradient, "lsqr": LSQR}


class MatrixAnalysis:
    """The properties of `A` that the strategies share, each computed on first use."""

    def __init__(
        self, A: SparseMatrix, settings: Settings, monitor: Monitor, eliminate_bounds: bool = True
    ) -> None:
        self.A, self.settings, self.monitor = A, settings, monitor
        self.krylov_class = _KRYLOV.get(settings.projector, FusedConjugateGradient)
        self._eliminate_bounds = eliminate_bounds

    @cached_property
    def bounds(self) -> BoundElimination:
        return BoundElimination(self.A, self._eliminate_bounds)

    @property
    def core(self) -> SparseMatrix:
        return self.bounds.core

    @cached_property
    def laplacian_scaling(self) -> Vector | None:
        return structure.find_laplacian_scaling(self.core)

    @cached_property
    def symbolic(self) -> SymbolicAnalysis:
        return SymbolicAnalysis(self.core, self.monitor)

    @cached_property
    def separator_size(self) -> int:
        return structure.estimate_separator_size(self.core)


class CpuStrategy(Strategy):
    """By default, a Krylov method on the matrix that remains after bound elimination."""

    label: str

    def __init__(self, analysis: MatrixAnalysis) -> None:
        super().__init__(analysis.A)
        self.analysis, projector = analysis, analysis.settings.projector
        self.name = f"{projector} with {self.label}" if projector in _KRYLOV else self.label

    def estimate_cg_cost(self, iteration_count: float) -> float:
        return iteration_count * estimate_iteration_cost(self.analysis.core)

    def create_solver(self, on_iteration: IterationCallback) -> LinearSolver:
        analysis, preconditioner = self.analysis, self.create_preconditioner()
        solver = analysis.krylov_class(analysis.core, preconditioner, on_iteration)
        return analysis.bounds.wrap(solver)

    def create_preconditioner(self) -> Preconditioner:
        raise NotImplementedError


class UnpreconditionedStrategy(CpuStrategy):
    label = "none"

    def create_preconditioner(self) -> Preconditioner:
        return preconditioners.IdentityPreconditioner()


class JacobiStrategy(CpuStrategy):
    label = "jacobi"

    def create_preconditioner(self) -> Preconditioner:
        core = self.analysis.core
        return preconditioners.JacobiPreconditioner(core, structure.get_column_lengths(core))

    def extrapolate_cost(self, iteration_count: float, outer_iteration: int) -> CostEstimate:
        cost, analysis = self.estimate_cg_cost(iteration_count), self.analysis
        is_early = iteration_count < PARAMETERS.approximate_cholesky_cost
        if is_early and structure.has_graph_pattern(analysis.core):
            return CostEstimate(cost, 0.0, 0.0)
        if analysis.laplacian_scaling is not None:  # a factor must beat approximate Cholesky too
            return CostEstimate(cost, cost / 2, cost / 4)
        # The earlier CG is slow, the slower it becomes.
        later = max(self.estimate_cg_cost(PARAMETERS.slow_jacobi_cost / outer_iteration**2), cost)
        return CostEstimate(cost, later, 2 * later)


class OutlierStrategy(JacobiStrategy):
    label = "jacobi, with outliers factored"

    def estimate_cost(self, max_cost: float, current: CostEstimate) -> float:
        is_graph = structure.has_graph_pattern(self.analysis.core)  # approximate Cholesky is better
        return math.inf if is_graph else self.estimate_cg_cost(PARAMETERS.outlier_cost)

    def create_preconditioner(self) -> Preconditioner:
        return preconditioners.OutlierPreconditioner(self.analysis.core, self.analysis.monitor)


class ApproximateCholeskyStrategy(CpuStrategy):
    label = "approx-chol"
    relative_iteration_cost = 5.0

    def estimate_cost(self, max_cost: float, current: CostEstimate) -> float:
        cost = self.estimate_cg_cost(PARAMETERS.approximate_cholesky_cost)
        if cost > max_cost or self.analysis.laplacian_scaling is None:
            return math.inf
        # The method and the refinement each hold a factor.
        fits = preconditioners.can_store_approximate_cholesky(self.analysis.core, copies=2)
        return cost if fits else math.inf

    def create_preconditioner(self) -> Preconditioner:
        scaling = self.analysis.laplacian_scaling
        assert scaling is not None
        return preconditioners.ApproximateCholesky(self.analysis.core, scaling)


class SchurStrategy(CpuStrategy):
    label = "blocks factored"
    allows_iterative_successor = False  # it would discard the factor of the blocks

    def estimate_cost(self, max_cost: float, current: CostEstimate) -> float:
        cost, analysis = self.estimate_cg_cost(PARAMETERS.schur_cost), self.analysis
        if cost > max_cost or analysis.laplacian_scaling is not None or self._partition is None:
            return math.inf
        symbolic = self._partition.symbolic
        if not symbolic.advance(max(current.analysis, max_cost), max_cost - cost, reuse_count=0):
            return math.inf
        fill = symbolic.counts.entries / analysis.core.nnz
        fits = symbolic.can_store_factors(PRECISIONS[0], PARAMETERS.factor_copies)
        if fill > PARAMETERS.max_block_fill or not fits:
            return math.inf
        self.relative_iteration_cost = 1.5 + fill
        return cost + symbolic.counts.cost

    def create_solver(self, on_iteration: IterationCallback) -> LinearSolver:
        assert self._partition is not None
        vars(self.analysis).pop("symbolic", None)  # an abandoned ordering is as large as ours
        solver = SchurComplementSolver(self._partition, self.analysis.krylov_class, on_iteration)
        return self.analysis.bounds.wrap(solver)

    @cached_property
    def _partition(self) -> BlockPartition | None:
        is_linking = structure.find_linking_rows(self.analysis.core)
        if not 0 < is_linking.sum() <= PARAMETERS.max_linking_fraction * len(is_linking):
            return None
        return BlockPartition(self.analysis.core, is_linking, self.analysis.monitor)


class MultigridStrategy(CpuStrategy):
    label = "amg"
    relative_iteration_cost = 6.0

    def estimate_cost(self, max_cost: float, current: CostEstimate) -> float:
        cost, analysis = self.estimate_cg_cost(PARAMETERS.multigrid_cost), self.analysis
        is_suitable = (
            cost <= max_cost
            and analysis.laplacian_scaling is None
            and self._product_count <= PARAMETERS.max_mesh_products * analysis.core.nnz
            and analysis.separator_size <= PARAMETERS.max_mesh_width * analysis.core.shape[0]
            and fits_in_memory(multigrid.BYTES_PER_ENTRY * self._product_count)
        )
        return cost if is_suitable else math.inf

    def create_preconditioner(self) -> Preconditioner:
        core, scaling = self.analysis.core, self.analysis.laplacian_scaling
        max_narrow_count = PARAMETERS.max_narrow_products * core.shape[0]
        if scaling is not None or self._product_count <= max_narrow_count:
            return multigrid.RugeStuben(core, self.analysis.monitor, scaling)
        return multigrid.Aggregation(core, self.analysis.monitor)

    @cached_property
    def _product_count(self) -> float:
        core = self.analysis.core
        lengths = structure.get_column_lengths(core)[~structure.find_dense_columns(core)]
        return float(np.square(lengths, dtype=float).sum())


class CholeskyStrategy(CpuStrategy):
    is_direct = True

    def __init__(
        self, analysis: MatrixAnalysis, precision: Precision, label: str = "factor"
    ) -> None:
        self.precision, self.label = precision, label
        super().__init__(analysis)
        if precision.is_extended:
            self.name = f"double-double factor, δ = {precision.delta:.0e}"

    def estimate_cost(self, max_cost: float, current: CostEstimate) -> float:
        symbolic, max_effort = self.analysis.symbolic, current.analysis
        min_effort, flop_cost = PARAMETERS.short_ordering_nanoseconds, cholesky.PARAMETERS.flop_cost
        is_long = min_effort < max_effort < math.inf
        if is_long and flop_cost * self.analysis.separator_size**3 > max_cost:
            max_effort = max(min_effort, PARAMETERS.doubtful_ordering_fraction * current.iterative)
        if not symbolic.advance(max_effort, max_cost):
            return math.inf
        fits = symbolic.can_store_factors(self.precision, PARAMETERS.factor_copies)
        return symbolic.counts.cost if fits else math.inf

    def create_preconditioner(self) -> CholeskyFactor:
        return CholeskyFactor(self.analysis.core, self.analysis.symbolic, self.precision)

    def create_solver(self, on_iteration: IterationCallback) -> LinearSolver:
        if self.analysis.krylov_class is LSQR and not self.precision.is_extended:
            return super().create_solver(on_iteration)
        return self.analysis.bounds.wrap(self.create_preconditioner())  # it has its own CG


class DenseStrategy(CpuStrategy):
    label = "dense"
    is_direct = True

    def create_solver(self, on_iteration: IterationCallback) -> LinearSolver:
        return DenseQRSolver(self.analysis.A)


class UserStrategy(CpuStrategy):
    """The user's preconditioner function, which receives A with its bound rows."""

    label = "your preconditioner"

    def create_solver(self, on_iteration: IterationCallback) -> LinearSolver:
        A, factory = self.analysis.A, self.analysis.settings.preconditioner
        assert callable(factory)
        preconditioner = preconditioners.UserPreconditioner(A, factory)
        return self.analysis.krylov_class(A, preconditioner, on_iteration)


_AUTOMATIC_STRATEGIES = (
    JacobiStrategy,
    OutlierStrategy,
    ApproximateCholeskyStrategy,
    SchurStrategy,
    MultigridStrategy,
)


class CpuStrategySelector(StrategySelector):
    """The `ProjectorFactory` of a `SparseMatrix`."""

    def __init__(
        self, A: SparseMatrix, settings: Settings, monitor: Monitor, eliminate_bounds: bool = True
    ) -> None:
        self._analysis = analysis = MatrixAnalysis(A, settings, monitor, eliminate_bounds)
        is_requested = settings.projector == "dense" or settings.preconditioner != "auto"
        is_small = not is_requested and analysis.core.nnz <= PARAMETERS.max_small_nonzeros
        strategies = _list_strategies(analysis)
        super().__init__(strategies, monitor, is_requested=is_requested, is_small=is_small)

    def get_extended_shift(self) -> float:
        """Return the relative diagonal shift if the entire solve is in double-double, or else 0."""
        strategy = self.strategy
        if isinstance(strategy, CholeskyStrategy) and strategy.precision.is_extended:
            return strategy.precision.delta if self._analysis.core is self._analysis.A else 0.0
        return 0.0


def _list_strategies(analysis: MatrixAnalysis) -> list[Strategy]:
    """Return the strategies that the settings allow, from weakest to strongest."""
    requested = analysis.settings.preconditioner
    if analysis.settings.projector == "dense":
        require_dense_memory(analysis.A)
        return [DenseStrategy(analysis)]
    if callable(requested):
        return [UserStrategy(analysis)]
    factors: list[Strategy] = [CholeskyStrategy(analysis, precision) for precision in PRECISIONS]
    iterative: dict[str, Strategy] = {cls.label: cls(analysis) for cls in _AUTOMATIC_STRATEGIES}
    if requested == "auto":
        return [*iterative.values(), *factors]
    refusal = f"preconditioner={requested!r} does not apply"
    if requested in ("factor", "extended"):
        factors = factors[1:] if requested == "extended" else factors
        if factors[0].estimate_cost(math.inf, CostEstimate(0.0, math.inf, math.inf)) == math.inf:
            raise InputError(f"{refusal}: it will not fit in memory")
        return factors
    if requested == "approx-chol" and analysis.laplacian_scaling is None:
        cause = "A is not a graph's matrix, even up to the signs and scales of its rows"
        raise InputError(f"{refusal}: {cause}")
    if requested == "amg" and analysis.laplacian_scaling is None:
        # Thin shells, for example, have more slow modes than any coarse level represents.
        one_level = CholeskyStrategy(analysis, PRECISIONS[0], "amg on one level, factored")
        return [iterative[requested], one_level, *factors[1:]]
    return [UnpreconditionedStrategy(analysis) if requested == "none" else iterative[requested]]
