import numpy as np
import pytest
import scipy.sparse as sp

from epra.applications.linear.analytic_center import FREE_TOLERANCE
from epra.applications.linear.barrier import Barrier, BarrierPoint, Multipliers
from epra.linear_system import LinearSystem

FREE = [-np.inf, np.inf]


def is_center(rows, bounds, x, y):
    system = LinearSystem(sp.csr_array(np.array(rows, float)), np.array(bounds, float), ())
    barrier = Barrier(system, np.empty(0, int), 0.0, FREE_TOLERANCE)
    point = BarrierPoint(barrier, np.array(x, float))
    return point.is_center(Multipliers(np.array(y, float), np.zeros(len(y))))


@pytest.mark.parametrize(
    ("x", "y", "expected"),
    [
        ([2, 1], 0.5, True),
        ([2, 1], 0.5001, False),
        ([2.0002, 0.9999], 0.5, False),
        ([4, 2], 0.25, False),  # stationary, but it violates the equation
    ],
)
def test_the_check_needs_primal_and_dual_feasibility(x, y, expected):
    assert is_center([[1, 2]], [[4, 4], [0, np.inf], [0, np.inf]], x, [y]) is expected


@pytest.mark.parametrize("y", [[0, 0], [0, -1 / 2e8 + 1 / 8e8], [1e-9, 1e-9]])
def test_no_multipliers_certify_a_point_that_is_centred_only_across_a_strip(y):
    bounds = [[-1e-6, 1e-6], [-2e8, 8e8], FREE, FREE]
    assert not is_center([[1, 1], [1, -1]], bounds, [0, 0], y)
    assert is_center([[1, 1], [1, -1]], bounds, [1.5e8, -1.5e8], [0, 0])
