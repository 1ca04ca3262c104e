import os
import signal
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.linalg import block_diag

import epra
from epra import instances
from epra.backends.mpi import normal_equations, selection
from epra.backends.mpi.matrix import convert_petsc_matrix
from epra.backends.mpi.normal_equations import use_default_options
from epra.backends.mpi.selection import PetscStrategySelector
from epra.linalg.krylov import ArrayConjugateGradient
from epra.monitor import Monitor
from epra.settings import BASIC_PROCEDURES, Settings
from epra.solver import distributed


@pytest.fixture
def set_parameters(monkeypatch):
    def override(**values):
        monkeypatch.setattr(selection, "PARAMETERS", replace(selection.PARAMETERS, **values))

    return override


@pytest.fixture
def solve_and_compare(make_mat, allgather):
    """Return a function that solve_and_compare on all ranks and compares with the serial result."""

    def solve(A, free=None, is_on_last_rank=False, **options):
        result = epra.solve(make_mat(A, is_on_last_rank), free, **options)
        serial = epra.solve(A, free)
        assert result.status == "solved", result.message
        assert np.array_equal(allgather(result.B), serial.B)
        assert np.array_equal(allgather(result.N), serial.N)
        assert epra.verify(A, allgather(result.x), allgather(result.y), free)
        return result

    return solve


@pytest.mark.parametrize("family", ["streets", "lattice", "web", "panel", "thin", "planted"])
def test_large_matrices_start_with_jacobi(solve_and_compare, set_parameters, family):
    set_parameters(max_small_rows=0)
    problem = getattr(instances, family)(600)
    assert "jacobi" in solve_and_compare(problem.A, problem.free).stats.rungs[0]


@pytest.mark.parametrize("name", ["jacobi", "amg", "gamg", "factor", "none"])
def test_requested_preconditioner_is_used(solve_and_compare, name):
    assert name in solve_and_compare(instances.streets(400).A, preconditioner=name).stats.rungs[
        0
    ].replace("hypre", "amg")


def test_auto_escalates_to_multigrid_for_any_row_signs(solve_and_compare, set_parameters):
    set_parameters(max_small_rows=0, initial_budget=5)
    A = instances.streets(3000).A
    signs = np.random.default_rng(0).choice([-1.0, 1.0], A.shape[0])
    plain, flipped = solve_and_compare(A).stats, solve_and_compare(sp.diags_array(signs) @ A).stats
    assert len(flipped.rungs) == 2
    assert flipped.krylov_steps <= 1.2 * plain.krylov_steps


def test_auto_reverts_from_a_factor_that_exceeds_memory(solve_and_compare, set_parameters):
    set_parameters(max_small_rows=0, initial_budget=20, iteration_growth=1e6)
    with use_default_options({"mat_mumps_icntl_23": 1}):
        assert "does not fit" in solve_and_compare(instances.thin(3000).A).stats.rungs[2]


def test_factorization_beyond_the_time_limit_is_not_started(make_mat, monkeypatch):
    monkeypatch.setattr(normal_equations, "_measure_blas_slowdown", lambda: 1e13)
    monkeypatch.setattr(normal_equations.MumpsFactor, "factorize", None)
    A = make_mat(instances.planted(300).A)
    assert epra.solve(A, time_limit=1000).status == "solved"
    assert epra.solve(A, time_limit=1000, preconditioner="factor").status == "time_limit"


def test_selection_is_independent_of_measured_speed(solve_and_compare, set_parameters, monkeypatch):
    set_parameters(max_small_rows=0, initial_budget=20, iteration_growth=100)
    events = []
    for slowdown in (1e-6, 1e6):
        monkeypatch.setattr(normal_equations, "_measure_blas_slowdown", lambda s=slowdown: s)
        events.append(solve_and_compare(instances.staircase(2000).A, presolve=False).stats.rungs)
    assert events[0] == events[1] and "with factor" in events[0][1]


def test_array_cg_projects_on_a_distributed_matrix(make_mat, comm, allgather):
    A, rng = instances.planted(100).A.toarray(), np.random.default_rng(0)
    w, z = 1 + rng.random(A.shape[1]), rng.standard_normal(A.shape[1])
    matrix = convert_petsc_matrix(make_mat(A), comm)
    local = comm.get_local_slice(comm.gather_offsets(matrix.shape[1]))
    solver = ArrayConjugateGradient(matrix)
    solver.set_weights(w[local])
    image = allgather(solver.solve(z[local], 1e-9, 0.0, None).image)
    assert image == pytest.approx((A * w).T @ np.linalg.lstsq((A * w).T, z)[0], abs=1e-6)


def test_auto_selects_gamg_on_a_mesh(solve_and_compare, set_parameters):
    set_parameters(max_small_rows=0, initial_budget=5, mesh_multigrid_cost=5, iteration_growth=0)
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
    A = sp.hstack([sp.kronsum(line, line), -sp.eye_array(900)])
    assert "gamg" in solve_and_compare(A, presolve=False).stats.rungs[1]


@pytest.mark.parametrize("bits", range(22, 28))
def test_nearly_dependent_rows_are_solved(make_mat, allgather, bits):
    A = instances.planted(120).A.toarray()
    A[1] = A[0] + 2.0**-bits * A[1]
    result = epra.solve(make_mat(A), presolve=False)
    assert result.status == "solved"
    assert epra.verify(A, allgather(result.x), allgather(result.y))


@pytest.mark.parametrize("seed", range(30))
def test_presolve_by_signs_keeps_the_partition(solve_and_compare, seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(-3, 4, (20, 40)) * (rng.random((20, 40)) < 0.07)
    result = solve_and_compare(A, np.flatnonzero(rng.random(40) < 0.1))
    assert result.stats.presolved_columns > 0
    assert not any("again" in event for event in result.stats.rungs)


def test_small_presolved_matrix_is_gathered(solve_and_compare, monkeypatch):
    monkeypatch.setattr(distributed, "MAX_GATHERED_NONZEROS", 10_000)
    rounds = []
    stats = solve_and_compare(instances.planted(300).A, callback=rounds.append).stats
    assert "gathered" in stats.rungs[0]
    assert len(rounds) == stats.rounds > 0
    assert "gathered" not in solve_and_compare(instances.planted(5000).A).stats.rungs[0]


@pytest.mark.parametrize("name", ["jacobi", "factor"])
def test_bound_elimination_preserves_the_projection(make_mat, comm, allgather, name):
    """Each rank has 12 columns, of which 8 have two bounds with a slack each. t is the last."""
    rng, bounded = np.random.default_rng(0), np.tile(np.eye(8, 12), (2, 1))
    blocks = [
        np.block(
            [
                [np.zeros((5, 28))],
                [bounded * rng.normal(size=(16, 1)), np.diag(rng.normal(size=16))],
            ]
        )
        for _ in range(3)
    ]
    A = np.pad(block_diag(*blocks), ((0, 0), (0, 1)))
    is_general, is_value = np.arange(63) % 21 < 5, np.arange(85) % 28 < 12
    A[np.ix_(is_general, is_value)] = rng.normal(size=(15, 37))
    A[:, -1] = rng.normal(size=63)
    w, z = np.exp(rng.normal(size=85)), rng.normal(size=85)
    matrix = convert_petsc_matrix(make_mat(A), comm)
    local = comm.get_local_slice(comm.gather_offsets(matrix.shape[1]))
    selector = PetscStrategySelector(matrix, Settings(preconditioner=name), Monitor(comm=comm))
    projector = selector.create_projector()
    projector.set_weights(w[local])
    y, image, _ = projector.project(z[local], error=1e-10)
    expected = np.linalg.lstsq((A * w).T, z)[0]
    assert comm.allreduce_sum(selector.workspace.core.shape[0]) < 40
    assert np.allclose(allgather(y), expected)
    assert np.allclose(allgather(image), w * (A.T @ expected))


@pytest.mark.parametrize("method", BASIC_PROCEDURES)
def test_basic_procedures_match_the_serial_partition(solve_and_compare, method):
    assert solve_and_compare(instances.streets(24).A, method=method).stats.method == method


def test_badly_scaled_matrix_is_solved(solve_and_compare):
    A, rng = instances.planted(100).A, np.random.default_rng(1)
    rows, columns = (sp.diags_array(2.0 ** rng.integers(-20, 20, size)) for size in A.shape)
    solve_and_compare(rows @ A @ columns)


def test_dense_columns_are_not_multiplied_out(solve_and_compare):
    A = instances.streets(4400).A
    solve_and_compare(sp.hstack([A, (A @ np.arange(A.shape[1]))[:, None]]), preconditioner="factor")


@pytest.mark.parametrize(
    "A", [[[1, -1]], [[1]], [[0]], [[1], [1]], np.zeros((0, 2)), np.zeros((2, 0)), np.zeros((3, 3))]
)
@pytest.mark.parametrize("name", ["auto", "jacobi", "amg"])
def test_ranks_may_have_no_rows_or_columns(solve_and_compare, A, name):
    solve_and_compare(np.array(A, float), preconditioner=name)


def test_one_rank_may_own_the_entire_matrix(solve_and_compare):
    solve_and_compare(instances.streets(200).A, is_on_last_rank=True, preconditioner="amg")


def test_free_accepts_masks_and_indices(make_mat, allgather):
    problem = instances.panel(200)
    A, serial = make_mat(problem.A), epra.solve(problem.A, problem.free)
    local = np.arange(*A.getOwnershipRangeColumn(), dtype=PETSc.IntType)
    mask = problem.free[local]
    for free in (
        mask,
        local[mask],
        PETSc.IS().createGeneral(local[mask]),
        np.flatnonzero(problem.free),
    ):
        result = epra.solve(A, free)
        assert np.array_equal(allgather(result.B), serial.B)
    assert epra.verify(A, result.x, result.y, mask) == result.certificate
    assert not epra.verify(A, -result.x, result.y, mask)


def test_dense_mat_is_not_modified(make_mat, allgather):
    A = make_mat([[1, -1, 0], [0, 0, 1]]).convert("dense")
    assert allgather(epra.solve(A).N).tolist() == [2]
    assert A.getType().endswith("dense")


def test_petsc_options_pass_through(solve_and_compare):
    with use_default_options({"pc_type": "bjacobi"}):
        assert "bjacobi" in solve_and_compare(instances.streets(200).A).stats.rungs[0]
    assert not PETSc.Options().getAll()


@pytest.mark.parametrize(
    ("A", "options", "cause"),
    [
        ([[1, 2], [3, np.nan]], {}, r"A\[1, 1\] is nan"),
        ([[1, 2]], {"free": [2]}, "free names column 2"),
        ([[1, 2]], {"projector": "dense"}, "cannot run distributed"),
        ([[1, 2]], {"preconditioner": "extended"}, "cannot run distributed"),
    ],
)
def test_invalid_input_raises_on_all_ranks(make_mat, A, options, cause):
    with pytest.raises(epra.InputError, match=cause):
        epra.solve(make_mat(A), **options)


def test_callback_error_on_one_rank_raises_on_all_ranks(make_mat, comm):
    with pytest.raises(ZeroDivisionError):
        epra.solve(
            make_mat([[1, -1]]), presolve=False, callback=lambda _: 1 / (comm.size - 1 - comm.rank)
        )


def test_time_and_iteration_limits_are_honored(make_mat):
    A = make_mat(instances.streets(400).A)
    assert epra.solve(A, time_limit=0).status == "time_limit"
    assert epra.solve(A, max_rounds=1).status == "round_limit"


@pytest.mark.parametrize("signal_number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_signal_to_one_rank_saves_a_serial_checkpoint(
    make_mat, comm, shared_directory, signal_number
):
    A, path = instances.planted(200).A, shared_directory / "state"

    def interrupt(record):
        if record.round == 3 and comm.rank == comm.size - 1:
            os.kill(os.getpid(), signal_number)

    assert epra.solve(make_mat(A), checkpoint=path, callback=interrupt).status == "interrupted"
    if comm.is_root:
        resumed = epra.solve(A, checkpoint=path)
        assert (resumed.status, resumed.stats.resumed_rounds) == ("solved", 3)


def test_presolved_checkpoint_is_ignored_and_reported(solve_and_compare, comm, shared_directory):
    A, path = sp.hstack([instances.planted(200).A] * 2, format="csr"), shared_directory / "state"
    if comm.is_root:
        assert epra.solve(A, checkpoint=path, max_rounds=2).stats.presolved_columns
    result = solve_and_compare(A, None, checkpoint=path)
    assert result.stats.resumed_rounds == 0
    assert "started afresh" in result.message


def test_serial_checkpoint_is_resumed_unless_invalid(
    solve_and_compare, make_mat, comm, shared_directory
):
    problem, path = instances.panel(600), shared_directory / "state"
    if comm.is_root:
        epra.solve(problem.A, problem.free, checkpoint=path, max_rounds=2, presolve=False)
    with pytest.raises(epra.InputError, match="another matrix"):
        epra.solve(make_mat(2 * problem.A), problem.free, checkpoint=path)
    assert solve_and_compare(problem.A, problem.free, checkpoint=path).stats.resumed_rounds == 2
    if comm.is_root:
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)
    with pytest.raises(epra.InputError, match="damaged"):
        epra.solve(make_mat(problem.A), problem.free, checkpoint=path)
