import numpy as np
import pytest
import scipy.sparse as sp

import epra
from epra.linalg import CpuStrategySelector
from epra.methods.protocol import Candidate
from epra.methods.refinement import _DualSystem, refine_candidate
from epra.monitor import Monitor
from epra.settings import Settings
from epra.validation import as_matrix
from epra.verification.certificate import certify


def refine_and_certify(A, x, y, N, free=()):
    A = as_matrix(A)
    in_n, free = (np.isin(np.arange(A.shape[1]), columns) for columns in (N, free))
    candidate = Candidate(np.array(x, float), np.array(y, float), in_n)
    refined = refine_candidate(A, free, candidate, CpuStrategySelector(A, Settings(), Monitor()))
    assert refined is None or certify(A, refined.x, refined.y, free)
    return refined


def test_noise_in_y_becomes_exact_zero():
    refined = refine_and_certify([[0.3, -0.7, 5], [0, 0, 1]], [2.3, 1.01, 1e-5], [1e-4, 1], N=[2])
    assert refined.y[0] == 0 and refined.x[2] == 0


def test_noise_in_free_x_becomes_exact_zero():
    refined = refine_and_certify(
        [[0.3, -0.7, 1], [0, 0, 0.1]], [2.3, 1.01, 1e-4], [0, 0], N=[], free=[2]
    )
    assert refined.x[2] == 0


def test_candidate_with_n_column_in_b_is_rejected():
    for seed in range(30):
        x = np.random.default_rng(seed).uniform(0.5, 1, 3)
        assert refine_and_certify([[1, -1, 1], [1, -1, 0]], x, [0, 0], N=[]) is None


def test_candidate_with_b_column_in_n_is_rejected():
    assert refine_and_certify([[1, -1]], [0, 0], [1], N=[0, 1]) is None


# Row 0 has a column singleton. Without that row, column 2 is a singleton in row 1.
A = np.array([[0, 0, 1, 1, -2], [1, 1, -2, 0, 0], [1, -1, 0, 0, 0], [1, 0, 0, 0, -1.0]])


def test_singletons_are_substituted_in_reverse_peeling_order():
    singletons = as_matrix(A).find_column_singletons(np.array([False, False, True, True, False]))
    assert singletons.rows.tolist() == [0, 1]
    assert singletons.substitute(np.array([1, 1, 1.25, 0.75, 1]), 0.9).tolist() == [1, 1, 1, 1, 1]
    dual = _DualSystem(as_matrix(A), np.ones(4), np.zeros(5, bool), singletons, 0.0)
    assert dual.substitute(np.ones(4)).tolist() == [0, 0, 1, 1]


def test_singleton_is_unchanged_above_max_change():
    singletons = as_matrix(A).find_column_singletons(np.arange(5) == 3)
    assert singletons.substitute(np.array([1, 1, 3, 0.5, 1]), 0.9)[3] == 0.5


def test_unstable_substitution_is_discarded():
    """A boundary-controlled 2-D Laplacian, in which peeling removes every row."""
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(60, 60))
    inner = np.pad(np.ones((58, 58), bool), 1).ravel()
    result = epra.solve(sp.csr_array(sp.kronsum(line, line))[inner], presolve=False)
    assert result.status == "solved" and result.stats.rounds <= 2
    assert result.certificate.primal_error == pytest.approx(0, abs=1e-13)
