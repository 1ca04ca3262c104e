import numpy as np
import pytest
import scipy.sparse as sp

import epra
from epra import instances
from epra.linalg import cholesky, strategies, structure
from epra.linalg.selection import CostEstimate
from epra.linalg.strategies import CholeskyStrategy, MatrixAnalysis, OutlierStrategy, SchurStrategy
from epra.monitor import Monitor
from epra.settings import Settings
from epra.validation import as_matrix


def get_strategy_names(result):
    return [event.split(":")[0] for event in result.stats.rungs]


@pytest.mark.parametrize(
    ("family", "column_count", "expected"),
    [
        ("staircase", 5000, ["factor"]),
        ("web", 30_000, ["jacobi"]),
        ("staircase", 40_000, ["jacobi", "factor"]),
        ("lattice", 120_000, ["jacobi", "approx-chol"]),
    ],
)
def test_auto_selects_the_expected_strategies(solve_and_check, family, column_count, expected):
    result = solve_and_check(getattr(instances, family)(column_count).A, presolve=False)
    assert get_strategy_names(result) == expected
    assert result.stats.history[-1].rung == expected[-1]


@pytest.mark.parametrize("width", [1e-9, 1e-12])
def test_thin_cone_escalates_to_double_double(solve_and_check, width):
    result = solve_and_check([[1, -1, 0, -1], [-1, 0, -1, 1 + width]], free=[0])
    assert result.B.tolist() == [1, 2, 3]
    assert get_strategy_names(result)[0] == "factor" and (
        width > 1e-10 or "double-double" in get_strategy_names(result)[-1]
    )


def test_dense_column_causes_no_fill(solve_and_check):
    band = instances.staircase(20_000).A
    A = sp.hstack([band, -(band @ np.ones(band.shape[1]))[:, None]], format="csr")
    entry_counts = []
    for matrix in (band, A):
        symbolic = cholesky.SymbolicAnalysis(as_matrix(matrix), Monitor())
        assert symbolic.advance()
        entry_counts.append(symbolic.counts.entries)
    assert entry_counts[1] < 1.1 * entry_counts[0] + A.shape[0]
    assert not len(solve_and_check(A, presolve=False).N)


def test_factorization_is_skipped_without_enough_memory(solve_and_check, monkeypatch):
    monkeypatch.setattr(cholesky, "fits_in_memory", lambda size: False)
    A = instances.thin(1000).A
    assert get_strategy_names(solve_and_check(A)) == ["jacobi", OutlierStrategy.label]
    with pytest.raises(epra.InputError, match="will not fit"):
        epra.solve(A, preconditioner="factor")


def test_symbolic_analysis_stops_at_max_cost():
    symbolic = cholesky.SymbolicAnalysis(as_matrix(instances.web(30_000).A), Monitor())
    assert not symbolic.advance(max_cost=1e4)
    effort = symbolic.ordering.effort
    assert (
        symbolic.advance() and symbolic.ordering.effort > 2 * effort and symbolic.counts.flops > 1e9
    )


def test_projection_rescaling_method_escalates(solve_and_check, set_parameters):
    set_parameters(strategies, max_small_nonzeros=0)
    result = solve_and_check(instances.staircase(600).A, method="smooth")
    assert get_strategy_names(result)[:2] == ["jacobi", "factor"]


@pytest.fixture
def disable_factorization(monkeypatch):
    monkeypatch.setattr(CholeskyStrategy, "estimate_cost", lambda *arguments: np.inf)


def test_linked_blocks_select_the_schur_strategy(disable_factorization):
    system = instances.traffic(40_000)
    result = epra.feasible(system.constraints, system.bounds)
    baseline = epra.feasible(system.constraints, system.bounds, preconditioner="jacobi")
    assert "blocks factored" in get_strategy_names(result) and result.feasible
    assert len(result.implicit_equalities) == len(baseline.implicit_equalities)
    assert result.stats.krylov_steps < baseline.stats.krylov_steps / 2


def make_linked_networks(is_similar):
    """Return twelve networks with shared, nearly tight arc capacities."""
    rng, C = np.random.default_rng(0), instances.lattice(1000).A
    arc_count = C.shape[1]
    blocks = sp.block_diag(
        [C if is_similar else C[:, rng.permutation(arc_count)] for _ in range(12)]
    )
    identity = sp.eye_array(arc_count)
    return sp.block_array(
        [[blocks, None], [sp.hstack([identity] * 12), identity / 100]], format="csr"
    )


@pytest.mark.parametrize(("is_similar", "max_iterations"), [(True, 5), (False, 15)])
def test_representative_block_bounds_the_iteration_count(is_similar, max_iterations):
    A, iterations = make_linked_networks(is_similar), []
    analysis = MatrixAnalysis(as_matrix(A), Settings(), Monitor())
    strategy = SchurStrategy(analysis)
    assert strategy.estimate_cost(np.inf, CostEstimate(np.inf, np.inf, np.inf)) < np.inf
    solver = strategy.create_solver(lambda: iterations.append(1))
    solver.set_weights(np.ones(A.shape[1]))
    z = np.random.default_rng(1).standard_normal(A.shape[1])
    assert np.abs(A @ (z - solver.solve(z, 0.0, 1e-3, None).image)).max() < 0.05
    assert len(iterations) <= max_iterations


@pytest.mark.parametrize("family", ["pagerank", "masonry"])
def test_outlier_strategy_reduces_the_iteration_count(disable_factorization, monkeypatch, family):
    system = getattr(instances, family)(30_000)
    result = epra.feasible(system.constraints, system.bounds)
    monkeypatch.setattr(OutlierStrategy, "estimate_cost", lambda *arguments: np.inf)
    baseline = epra.feasible(system.constraints, system.bounds)
    assert get_strategy_names(result)[-1] == OutlierStrategy.label and result.feasible
    assert len(result.implicit_equalities) == len(baseline.implicit_equalities)
    assert result.stats.krylov_steps < 0.7 * baseline.stats.krylov_steps


def test_ill_conditioned_mesh_selects_multigrid(disable_factorization):
    stencil = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(130, 130))
    A = sp.hstack([sp.kronsum(stencil, stencil), sp.eye_array(130**2) / 10_000])
    projector, z = epra.Projector(A, tolerance=1e-4), np.ones(A.shape[1])
    assert np.abs(A @ projector.project(z)).max() < 1e-4
    assert get_strategy_names(projector)[-1] == "amg"


def test_slow_multigrid_reports_its_fallback_to_a_factor(solve_and_check):
    stencil = sp.diags_array([1.0, -4, 6, -4, 1], offsets=range(-2, 3), shape=(3000, 3000))
    result = solve_and_check(stencil, preconditioner="amg", presolve=False)
    assert get_strategy_names(result)[:2] == ["amg", "amg on one level, factored"]


def test_linking_rows_are_detected_from_the_pattern():
    A = instances.freight(6000).A
    order = np.random.default_rng(0).permutation(A.shape[0])
    with_hub = sp.hstack([A, np.ones((A.shape[0], 1))], format="csr")[order]
    is_linking = np.diff(A.indptr) == 30
    assert np.array_equal(structure.find_linking_rows(as_matrix(with_hub)), is_linking[order])


def test_separator_size_distinguishes_grid_tree_and_random_graph():
    def estimate_size(tails, heads):
        edges = np.tile(np.arange(len(tails)), 2)
        return structure.estimate_separator_size(
            as_matrix(sp.csr_array((1.0 + 0 * edges, (np.r_[tails, heads], edges))))
        )

    node, children = np.arange(900).reshape(30, 30), np.arange(1, 900)
    assert estimate_size(np.append(node[:-1], node[:, :-1]), np.append(node[1:], node[:, 1:])) == 30
    assert estimate_size(children, (children - 1) // 2) == 1
    assert estimate_size(*np.random.default_rng(0).integers(900, size=(2, 4000))) > 300
