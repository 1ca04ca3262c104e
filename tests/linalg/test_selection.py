"""The selector, on stub strategies with fixed costs."""

import math

import numpy as np
import pytest

from epra.linalg.projector import Projection, StrategyChanged
from epra.linalg.selection import SelectionParameters, Strategy, StrategySelector
from epra.monitor import Monitor
from epra.validation import as_matrix


class StubStrategy(Strategy):
    """Costs `cost` CG iterations, and converges after `iteration_count` unless it `fails`."""

    def __init__(self, name, iteration_count=1, cost=math.inf, is_direct=False, fails=False):
        super().__init__(as_matrix([[1.0]]))
        self.name, self.is_direct, self.has_failed = name, is_direct, fails
        self._iteration_count, self._cost = iteration_count, cost

    def estimate_cost(self, max_cost, current):
        return self.estimate_cg_cost(self._cost)

    def create_solver(self, on_iteration):
        self._on_iteration = on_iteration
        return self

    def set_weights(self, w):
        pass

    def solve(self, z, error, reduction, start):
        try:
            for _ in range(self._iteration_count):
                self._on_iteration()
        except StrategyChanged:
            return Projection(z, z, False)
        return Projection(z, z, not self.has_failed)


def run_projections(strategies, count=1, parameters=None, **options):
    """Return the names of the strategies used, and whether the last projection converged."""
    monitor = Monitor()
    selector = StrategySelector(strategies, monitor, parameters or SelectionParameters(), **options)
    projector = selector.create_projector()
    projector.set_weights(np.ones(1))
    projections = [projector.project(np.ones(1)) for _ in range(count)]
    return [event.split(":")[0] for event in monitor.stats.rungs], projections[-1].converged


@pytest.mark.parametrize(
    ("iteration_count", "expected"), [(40, ["weak"]), (160, ["weak"]), (161, ["weak", "strong"])]
)
def test_budget_doubles_until_a_stronger_strategy_is_cheaper(iteration_count, expected):
    strategies = [StubStrategy("weak", iteration_count), StubStrategy("strong", cost=100)]
    assert run_projections(strategies) == (expected, True)


def test_factorization_precedes_an_iterative_strategy():
    factor = StubStrategy("factor", cost=50, is_direct=True)
    strategies = [StubStrategy("weak", 100), StubStrategy("strong", cost=1), factor]
    assert run_projections(strategies) == (["weak", "factor"], True)


@pytest.mark.parametrize(("cost", "expected"), [(150, "factor"), (151, "weak")])
def test_small_matrix_starts_with_a_cheap_factorization(cost, expected):
    strategies = [StubStrategy("weak"), StubStrategy("factor", cost=cost, is_direct=True)]
    assert run_projections(strategies, is_small=True) == ([expected], True)


@pytest.mark.parametrize(("is_per_projection", "strategy_count"), [(False, 2), (True, 1)])
def test_budget_applies_per_weights_or_per_projection(is_per_projection, strategy_count):
    strategies = [StubStrategy("weak", 30), StubStrategy("strong", cost=1)]
    parameters = SelectionParameters(is_budget_per_projection=is_per_projection)
    assert len(run_projections(strategies, 3, parameters)[0]) == strategy_count


def test_failed_setup_reverts_to_the_previous_strategy():
    factor = StubStrategy("factor", cost=1, is_direct=True, fails=True)
    assert run_projections([StubStrategy("weak", 100), factor]) == (
        ["weak", "factor", "weak"],
        True,
    )


def test_last_strategy_reports_nonconvergence():
    assert run_projections([StubStrategy("weak", fails=True)]) == (["weak"], False)
