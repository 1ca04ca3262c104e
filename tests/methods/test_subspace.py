from unittest.mock import patch

import numpy as np
import pytest

import epra
from epra import instances
from epra.linalg import CpuStrategySelector
from epra.methods.subspace import WarmStartProjector
from epra.monitor import Monitor
from epra.settings import Settings
from epra.validation import as_matrix


def test_warm_start_beats_zero_and_last_y_and_is_exact_in_span():
    A, rng = as_matrix(instances.streets(200).A), np.random.default_rng(0)
    P = WarmStartProjector(
        CpuStrategySelector(A, Settings(preconditioner="jacobi"), Monitor()), A.comm
    )
    w = 10 ** rng.random(A.shape[1])
    P.set_weights(w)
    points = list(rng.standard_normal((5, len(w))))
    last = np.zeros(len(w))
    for z in [*points, points[-1], 2 * points[-1] - points[-2]]:
        start = P.compute_start(z)
        projection = P.project(z, error=1e-10, start=start)
        image = 0 if start is None else w * A.T.matvec(start)
        error, cold, warm = (np.linalg.norm(projection.image - v) for v in (image, 0, last))
        assert error <= min(cold, warm) + 1e-7
        P.record_projection(projection)
        last = projection.image
    assert error < 1e-7
    P.set_weights(w)
    assert P.compute_start(z) is None


@pytest.mark.parametrize("projector", ["cg", "lsqr"])
def test_warm_start_saves_krylov_steps_without_extra_projections(projector):
    A = instances.streets(300).A
    options = {"projector": projector, "preconditioner": "jacobi", "presolve": False}
    warm = epra.solve(A, method="smooth", **options)
    with patch.object(WarmStartProjector, "compute_start", return_value=None):
        cold = epra.solve(A, method="smooth", **options)
    assert warm.status == cold.status == "solved"
    assert warm.stats.projections <= 1.1 * cold.stats.projections
    assert warm.stats.krylov_steps < 0.75 * cold.stats.krylov_steps
