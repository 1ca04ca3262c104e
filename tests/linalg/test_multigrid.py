import numpy as np
import pyamg
import pytest
import scipy.sparse as sp

from epra import instances
from epra.linalg.multigrid import PARAMETERS, Aggregation, RugeStuben
from epra.monitor import Monitor
from epra.threads import limit_threads
from epra.validation import as_matrix


def build_multigrid(A, spread=1.0, zero_fraction=0.0, multigrid_class=RugeStuben):
    A, rng = as_matrix(A), np.random.default_rng(0)
    w = spread ** -rng.random(A.shape[1]) * (rng.random(A.shape[1]) >= zero_fraction)
    multigrid = multigrid_class(A, Monitor())
    multigrid.update(w, A.compute_normal_diagonal(w))
    M = A.to_scipy() * w
    K = M @ M.T
    return multigrid, sp.csr_array(K + PARAMETERS.shift * sp.diags_array(K.diagonal()))


def test_levels_match_pyamg():
    multigrid, K = build_multigrid(instances.streets(3000).A, spread=100)
    splitting = ("RS", {"second_pass": True})
    strength = ("classical", {"theta": 0.25, "norm": "min"})
    reference = pyamg.ruge_stuben_solver(
        K, strength, splitting, "direct", max_coarse=PARAMETERS.max_coarse_rows
    )
    # Ties in the splitting are broken by the order within a row.
    assert multigrid.entry_counts == pytest.approx(
        [level.A.nnz for level in reference.levels], rel=0.1
    )


@pytest.mark.parametrize(
    ("family", "column_count", "min_eigenvalue"),
    [("streets", 300, 0.999), ("streets", 1200, 0.4), ("lattice", 1500, 0.4), ("planted", 600, 0)],
)
def test_cycle_is_a_symmetric_contraction(family, column_count, min_eigenvalue):
    A = getattr(instances, family)(column_count).A
    multigrid, K = build_multigrid(sp.hstack([A, sp.eye_array(A.shape[0]) / 1000]), spread=100)
    inverse = np.array([multigrid.apply(e) for e in np.eye(A.shape[0])])
    root = np.linalg.cholesky(K.toarray())
    preconditioned = root.T @ inverse @ root
    assert np.abs(preconditioned - preconditioned.T).max() < 1e-5
    eigenvalues = np.linalg.eigvalsh(preconditioned)
    assert min_eigenvalue < eigenvalues[0] <= eigenvalues[-1] < 1 + 1e-5


def test_cycle_is_independent_of_thread_count():
    A = instances.streets(60_000).A
    r, solutions = A @ np.random.default_rng(1).random(A.shape[1]), []
    for thread_count in (1, 2):
        with limit_threads(thread_count):
            solutions.append(build_multigrid(A, spread=1e3, zero_fraction=0.1)[0].apply(r))
    assert np.array_equal(*solutions)


@pytest.mark.parametrize("column_count", [20, 2000])
def test_zero_weights_give_a_zero_solution(column_count):
    multigrid, K = build_multigrid(instances.streets(column_count).A, zero_fraction=1)
    assert not multigrid.apply(np.ones(K.shape[0])).any()


def test_coarsening_stops_at_max_complexity():
    entry_counts = build_multigrid(instances.web(30_000).A)[0].entry_counts
    assert max(entry_counts) <= PARAMETERS.max_complexity * entry_counts[0]
    assert sum(entry_counts[:-1]) <= (PARAMETERS.max_complexity + 1) * entry_counts[0]


def test_hierarchy_is_reused_for_similar_weights():
    A = as_matrix(instances.streets(2000).A)
    multigrid, w = RugeStuben(A, Monitor()), np.ones(A.shape[1])
    levels = []
    for weights in (w, np.linspace(10, 15, len(w)), np.linspace(1, 100, len(w))):
        multigrid.update(weights, A.compute_normal_diagonal(weights))
        levels.append(multigrid.entry_counts)
    assert levels[0] is levels[1] is not levels[2]


def test_aggregation_is_symmetric_and_outperforms_jacobi():
    multigrid, K = build_multigrid(
        instances.masonry(2200).A, spread=10, multigrid_class=Aggregation
    )
    assert len(multigrid.entry_counts) > 1
    inverse = np.array([multigrid.apply(e) for e in np.eye(K.shape[0])])
    root = np.linalg.cholesky(K.toarray())
    preconditioned = root.T @ inverse @ root
    assert np.abs(preconditioned - preconditioned.T).max() < 1e-5
    eigenvalues = np.linalg.eigvalsh(preconditioned)
    jacobi_eigenvalues = np.linalg.eigvalsh(root.T / K.diagonal() @ root)
    assert (
        eigenvalues[-1] < 1 + 1e-5
        and eigenvalues[-1] / eigenvalues[0] < jacobi_eigenvalues[-1] / jacobi_eigenvalues[0] / 5
    )


def test_prolongators_are_reused_for_new_weights():
    A = as_matrix(instances.masonry(5000).A)
    multigrid, snapshots = Aggregation(A, Monitor()), []
    for w in (np.ones(A.shape[1]), np.linspace(1, 100, A.shape[1])):
        multigrid.update(w, A.compute_normal_diagonal(w))
        snapshots.append((multigrid.entry_counts, multigrid._prolongators[0]))
    assert snapshots[0][0] is not snapshots[1][0] and snapshots[0][1] is snapshots[1][1]
