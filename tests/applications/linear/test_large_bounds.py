import pytest

import epra
from epra import instances


@pytest.mark.parametrize(
    ("centred", "presolve", "is_solved"),
    [(True, True, False), (False, True, True), (True, False, True)],
)
def test_strictly_feasible_midpoint_needs_no_solve(centred, presolve, is_solved):
    system = instances.heat(8000, centred=centred)
    answer = epra.feasible(system.constraints, system.bounds, presolve=presolve)
    assert answer.feasible and answer.implicit_equalities == []
    assert (answer.stats.rounds > 0) == is_solved
    values = system.A @ answer.x
    assert ((system.row_lower < values) & (values < system.row_upper)).all()


def test_midpoint_on_a_bound_is_rejected():
    system = instances.heat(8000)
    system.row_upper[0] = (system.A @ system.x)[0]
    answer = epra.feasible(system.constraints, system.bounds)
    assert answer.stats.rounds > 0 and (system.A @ answer.x)[0] < system.row_upper[0]
