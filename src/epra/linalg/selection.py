"""Selects a preconditioner strategy from a back end's list, by estimated cost.

CG has an iteration budget. When it is exceeded, the stronger strategies estimate the cost of one
outer iteration, and if none is cheaper the budget doubles. Costs are in nominal nanoseconds. They
are computed from operation counts and never measured, so the selection is deterministic.
"""

import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from epra.arrays import Vector
from epra.linalg.projector import IterationCallback, LinearSolver, Projection, StrategyChanged
from epra.matrix import Matrix
from epra.monitor import Monitor


@dataclass(frozen=True)
class SelectionParameters:
    """The defaults are tuned for the CPU. Costs are in Jacobi CG iterations, unless noted."""

    initial_budget: int = 40  # CG iterations per set of weights, on the first strategy
    later_budget: int = 80
    is_budget_per_projection: bool = False
    assumed_projection_count: int = 2  # per outer iteration, in a cost estimate
    extra_projection_budget: int = 10  # added for each further projection
    max_initial_cost: float = 150  # of a factor that is selected without trying CG
    max_escalation_cost: float = 50_000
    negligible_nanoseconds: float = 2e10  # `escalate` always accepts this cost
    check_interval: int = 1  # CG iterations between calls of `Monitor.check_limits`


PARAMETERS = SelectionParameters()


class CostEstimate(NamedTuple):
    """The maximum costs per outer iteration at which a switch of strategy pays."""

    iterative: float  # for a Krylov method, whose iteration count grows like the current one
    direct: float  # for a factorization, whose cost is constant
    analysis: float  # to be spent once, on estimating the cost


def estimate_iteration_cost(A: Matrix) -> float:
    """Return the cost of one Jacobi CG iteration on `A`: overhead, products and vector updates."""
    return A.comm.allreduce_max(20_000.0 + A.nnz + 2 * sum(A.shape))


class Strategy(ABC):
    """A linear solver with its preconditioner, and a model of their cost."""

    name: str
    is_direct = False
    relative_iteration_cost = 1.0  # in Jacobi CG iterations
    allows_iterative_successor = True
    has_failed = False  # set by a solver whose setup broke down

    def __init__(self, A: Matrix) -> None:
        self.xp, self._A = A.xp, A

    def estimate_cg_cost(self, iteration_count: float) -> float:
        """Return the cost of `iteration_count` iterations of Jacobi CG."""
        return iteration_count * estimate_iteration_cost(self._A)

    def estimate_cost(self, max_cost: float, current: CostEstimate) -> float:
        """Return the cost of one outer iteration, or inf if the strategy does not apply.

        Any cost above `max_cost` may be reported as inf.
        """
        return math.inf

    def extrapolate_cost(self, iteration_count: float, outer_iteration: int) -> CostEstimate:
        """Return the costs to beat, given that CG exceeded `iteration_count` on this strategy."""
        cost = self.estimate_cg_cost(iteration_count * self.relative_iteration_cost)
        return CostEstimate(cost, 2 * cost, cost)

    @abstractmethod
    def create_solver(self, on_iteration: IterationCallback) -> LinearSolver: ...


class StrategySelector:
    """A `ProjectorFactory` over `strategies`, which are ordered from weakest to strongest.

    It starts with the first. If the matrix `is_small`, so that a symbolic analysis is cheap, and
    the first was not requested by the user, it starts with a cheap factorization if there is one.
    """

    def __init__(
        self,
        strategies: Sequence[Strategy],
        monitor: Monitor,
        parameters: SelectionParameters = PARAMETERS,
        *,
        is_requested: bool = False,
        is_small: bool = False,
    ) -> None:
        self.monitor, self.parameters = monitor, parameters
        self._first_outer_iteration = monitor.stats.rounds
        self.strategy, *self._stronger = strategies
        self._previous: Strategy | None = None
        if is_requested:
            self._activate(self.strategy, "as requested")
            return
        if is_small:
            max_cost = self.strategy.estimate_cg_cost(parameters.max_initial_cost)
            if self._switch_if_cheaper(CostEstimate(0.0, max_cost, math.inf), "its fill is small"):
                return
        reason = "a factor would fill in" if is_small else "the cheapest start on a large matrix"
        self._activate(self.strategy, reason)
        self.cg_iteration_budget: float = parameters.initial_budget

    @property
    def is_direct(self) -> bool:
        return self.strategy.is_direct

    def create_projector(self) -> "AdaptiveProjector":
        return AdaptiveProjector(self)

    def escalate(self, reason: str) -> bool:
        """Switch to a stronger strategy, or back to the previous one if the setup has failed."""
        if self.strategy.has_failed and (previous := self._previous) is not None:
            self._previous, self._stronger = None, []
            self._activate(previous, f"{self.strategy.name} does not fit in memory, or broke down")
            return True
        if not self._stronger:
            return False
        max_cost = math.inf
        if not self.is_direct:
            max_cost = self.strategy.estimate_cg_cost(self.parameters.max_escalation_cost)
            max_cost = max(max_cost, self.parameters.negligible_nanoseconds)
        return self._switch_if_cheaper(CostEstimate(max_cost, max_cost, math.inf), reason)

    def handle_budget_exceeded(self) -> None:
        """Switch to a strategy of lower estimated cost, or else double `cg_iteration_budget`."""
        outer_iteration = self.monitor.stats.rounds - self._first_outer_iteration + 1
        current = self.strategy.extrapolate_cost(self.cg_iteration_budget, outer_iteration)
        reason = f"CG exceeded its budget of {self.cg_iteration_budget:.0f} iterations"
        if not self._switch_if_cheaper(current, reason):
            self.cg_iteration_budget *= 2

    def _switch_if_cheaper(self, current: CostEstimate, reason: str) -> bool:
        """Try the next factorization, which is the most reliable, and then the iterative ones."""
        direct = [strategy for strategy in self._stronger if strategy.is_direct]
        iterative = [strategy for strategy in self._stronger if not strategy.is_direct]
        for strategy in direct[:1] + iterative * self.strategy.allows_iterative_successor:
            max_cost = current.direct if strategy.is_direct else current.iterative
            cost = strategy.estimate_cost(max_cost, current) if max_cost > 0 else math.inf
            if cost <= max_cost and cost < math.inf:
                del self._stronger[: self._stronger.index(strategy) + 1]
                self._previous = self.strategy
                self._activate(strategy, reason)
                return True
        return False

    def _activate(self, strategy: Strategy, reason: str) -> None:
        self.strategy = strategy
        has_budget = self._stronger and not strategy.is_direct
        self.cg_iteration_budget = self.parameters.later_budget if has_budget else math.inf
        self.monitor.set_strategy(strategy.name, reason)


class AdaptiveProjector:
    """A `Projector` that follows its selector's strategy, even in the middle of a solve."""

    def __init__(self, selector: StrategySelector) -> None:
        self._selector = selector
        self._strategy: Strategy | None = None
        self._solver: LinearSolver | None = None

    def set_weights(self, w: Vector) -> None:
        self._w = self._selector.strategy.xp.array(w, dtype=float)
        self._has_new_weights = True
        self._iteration_count = self._projection_count = 0

    def project(
        self, z: Vector, *, error: float = 0.0, reduction: float = 0.0, start: Vector | None = None
    ) -> Projection:
        selector, parameters = self._selector, self._selector.parameters
        selector.monitor.stats.projections += 1
        self._projection_count += 1
        if parameters.is_budget_per_projection:
            self._iteration_count = 0
        elif self._projection_count > parameters.assumed_projection_count:
            self._iteration_count -= parameters.extra_projection_budget
        z = selector.strategy.xp.ascontiguousarray(z, dtype=float)
        while True:
            projection = self._prepare_solver().solve(z, error, reduction, start)
            if self._strategy is selector.strategy:
                if projection.converged or not selector.escalate("a projection did not converge"):
                    return projection
            elif not (reduction or selector.is_direct):  # `reduction` refers to the first start
                start = projection.y

    def _count_iteration(self) -> None:
        selector, stats = self._selector, self._selector.monitor.stats
        stats.krylov_steps += 1
        if stats.krylov_steps % selector.parameters.check_interval == 0:
            selector.monitor.check_limits()
        self._iteration_count += 1
        if self._iteration_count > selector.cg_iteration_budget:
            selector.handle_budget_exceeded()
            if self._strategy is not selector.strategy:
                raise StrategyChanged

    def _prepare_solver(self) -> LinearSolver:
        if self._solver is None or self._strategy is not self._selector.strategy:
            self._solver = self._strategy = None  # free the old solver first
            projector = weakref.proxy(self)  # a reference cycle would keep the factor alive
            strategy = self._selector.strategy
            self._solver = strategy.create_solver(lambda: projector._count_iteration())
            self._strategy, self._has_new_weights, self._iteration_count = strategy, True, 0
        if self._has_new_weights:
            self._solver.set_weights(self._w)
            self._has_new_weights = False
        return self._solver
