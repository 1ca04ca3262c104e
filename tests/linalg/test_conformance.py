"""Every projector with every preconditioner, against a dense least-squares solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from epra import instances
from epra.linalg import CpuStrategySelector, preconditioners
from epra.linalg.krylov import ArrayConjugateGradient, ArrayJacobiStrategy
from epra.linalg.schur import BlockPartition, SchurComplementSolver
from epra.linalg.selection import StrategySelector
from epra.linalg.strategies import MatrixAnalysis, OutlierStrategy
from epra.monitor import Monitor
from epra.settings import CHOICES, PETSC_PRECONDITIONERS, Settings
from epra.validation import as_matrix

PAIRS = [("dense", "auto")] + [
    (projector, preconditioner)
    for projector in CHOICES["projector"]
    for preconditioner in CHOICES["preconditioner"]
    if projector != "dense" and preconditioner not in PETSC_PRECONDITIONERS
]


def make_graph_matrix():
    """Singular, with flipped and rescaled rows, a zero row and a dense column."""
    A = instances.streets(600).A
    rng = np.random.default_rng(0)
    A = sp.diags_array(rng.choice([-2.0, 1.0, 0.5], A.shape[0])) @ A
    return sp.vstack([sp.hstack([A, rng.random((A.shape[0], 1))]), np.zeros((1, A.shape[1] + 1))])


def make_general_matrix():
    """With duplicate and dependent rows."""
    A = instances.planted(200).A
    return sp.vstack([A, A[:5], A[5:10] - 2 * A[10:15]])


def make_bounded_matrix():
    """A graph whose columns have none, one or two bound rows x + z - u t = 0."""
    A, rng = instances.streets(200).A, np.random.default_rng(0)
    identity = sp.eye_array(A.shape[1], format="csr")
    bound_rows = sp.vstack([identity[::2], -2 * identity[::3]])
    t = rng.random((A.shape[0] + bound_rows.shape[0], 1))
    return sp.hstack(
        [sp.block_array([[A, None], [bound_rows, sp.eye_array(bound_rows.shape[0])]]), -t]
    )


def make_tiny_matrix():
    """Its bounds leave two rows, in one of which the entry of t is initially an explicit zero."""
    return sp.csr_array(np.c_[[[1, 2], [3, -1], [-1, 0], [0, -1]], -np.eye(4)])


def make_tall_matrix():
    """Short rows and long columns, so that the rows are eliminated first."""
    X = sp.random_array((300, 12), density=0.4, rng=np.random.default_rng(0))
    return sp.hstack([X, -sp.eye_array(300)])


MATRIX_FACTORIES = [
    make_graph_matrix,
    make_general_matrix,
    make_bounded_matrix,
    make_tiny_matrix,
    make_tall_matrix,
]


@pytest.mark.parametrize("make_matrix", MATRIX_FACTORIES)
@pytest.mark.parametrize(("projector", "preconditioner"), PAIRS)
def test_projection_matches_least_squares(make_matrix, projector, preconditioner):
    A, monitor = make_matrix(), Monitor()
    settings = Settings(projector=projector, preconditioner=preconditioner)
    if preconditioner == "approx-chol" and make_matrix in (make_general_matrix, make_tall_matrix):
        with pytest.raises(ValueError, match="not a graph's matrix"):
            CpuStrategySelector(as_matrix(A), settings, monitor)
        return
    check_selector(A, CpuStrategySelector(as_matrix(A), settings, monitor))


@pytest.mark.parametrize("make_matrix", MATRIX_FACTORIES)
def test_array_cg_matches_least_squares(make_matrix):
    A = make_matrix()
    check_selector(A, StrategySelector([ArrayJacobiStrategy(as_matrix(A))], Monitor()))


@pytest.mark.parametrize("make_matrix", MATRIX_FACTORIES)
def test_array_cg_accepts_another_preconditioner(make_matrix):
    A = make_matrix()
    matrix = as_matrix(A)
    solvers = [
        ArrayConjugateGradient(matrix, preconditioners.OutlierPreconditioner(matrix, Monitor()))
        for _ in range(2)
    ]
    check_interleaved_solvers(A, solvers, np.random.default_rng(3))


def check_selector(A, selector):
    P, monitor, rng = selector.create_projector(), selector.monitor, np.random.default_rng(1)
    w = 10 ** rng.uniform(-1, 1, A.shape[1]) * (rng.random(A.shape[1]) > 0.05)
    for weights in (w, w * rng.uniform(1, 1.2, len(w))):
        z = rng.standard_normal(len(w))
        range_basis = weights[:, None] * A.T.toarray()
        expected = range_basis @ np.linalg.lstsq(range_basis, z)[0]
        P.set_weights(weights)
        initial_count = monitor.stats.krylov_steps
        cold = P.project(z, error=1e-7)
        cold_count = monitor.stats.krylov_steps - initial_count
        assert cold.converged
        assert np.linalg.norm(cold.image - expected) < 1e-4
        assert np.allclose(cold.image, range_basis @ cold.y, atol=1e-6)

        warm = P.project(z, error=1e-3, start=cold.y)
        assert np.linalg.norm(warm.image - expected) < 1e-3
        assert monitor.stats.krylov_steps - initial_count - cold_count <= min(cold_count, 1)
    assert monitor.stats.projections == 4


@pytest.mark.parametrize(
    "make_matrix", [make_general_matrix, make_bounded_matrix, make_tall_matrix]
)
@pytest.mark.parametrize("projector", ["auto", "cg", "lsqr"])
def test_schur_solver_accepts_any_row_partition(make_matrix, projector):
    A, rng = make_matrix(), np.random.default_rng(2)
    analysis = MatrixAnalysis(as_matrix(A), Settings(projector=projector), Monitor())
    partition = BlockPartition(
        analysis.core, rng.random(analysis.core.shape[0]) < 0.4, analysis.monitor
    )
    assert partition.symbolic.advance()
    solvers = [
        analysis.bounds.wrap(SchurComplementSolver(partition, analysis.krylov_class, lambda: None))
        for _ in range(2)
    ]
    check_interleaved_solvers(A, solvers, rng)


@pytest.mark.parametrize("make_matrix", MATRIX_FACTORIES)
@pytest.mark.parametrize("projector", ["auto", "cg", "lsqr"])
def test_outlier_preconditioner_accepts_any_thresholds(make_matrix, projector, set_parameters):
    set_parameters(
        preconditioners,
        "OUTLIER_PARAMETERS",
        min_heavy_norm=0.5,
        max_light_norm=0.1,
        max_light_fraction=1,
        max_factored_fraction=0.5,
    )
    A = make_matrix()
    strategy = OutlierStrategy(
        MatrixAnalysis(as_matrix(A), Settings(projector=projector), Monitor())
    )
    check_interleaved_solvers(
        A, [strategy.create_solver(lambda: None) for _ in range(2)], np.random.default_rng(3)
    )


def check_interleaved_solvers(A, solvers, rng):
    weights, z = 10 ** rng.uniform(-1, 1, (2, A.shape[1])), rng.standard_normal(A.shape[1])
    for solver, w in zip(solvers, weights, strict=True):
        solver.set_weights(w)
    for solver, w in zip(solvers, weights, strict=True):  # they share the core matrix
        basis = w[:, None] * A.T.toarray()
        projection = solver.solve(z, 1e-7, 0.0, None)
        assert np.linalg.norm(projection.image - basis @ np.linalg.lstsq(basis, z)[0]) < 1e-4
        assert np.allclose(projection.image, basis @ projection.y, atol=1e-6)
