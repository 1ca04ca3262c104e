import numpy as np
import pytest

import epra
from epra import instances
from epra.linalg import CpuStrategySelector
from epra.methods.projection_rescaling import ProjectionRescalingMethod
from epra.monitor import Monitor, StallError
from epra.settings import BASIC_PROCEDURES, Settings
from epra.validation import as_matrix

every_procedure = pytest.mark.parametrize("method", BASIC_PROCEDURES)


def solve_and_check(instance, **options):
    result = epra.solve(instance.A, instance.free, **{"method": "smooth"} | options, presolve=False)
    assert result.status == "solved", result.message
    assert np.array_equal(result.B, np.flatnonzero(instance.in_b))
    return result.stats


def build_method(instance, **options):
    A, monitor = as_matrix(instance.A), Monitor()
    settings = Settings(**{"method": "smooth", "projector": "dense"} | options)
    return ProjectionRescalingMethod(
        A, instance.free, CpuStrategySelector(A, settings, monitor), settings, monitor
    )


def count_iterations_until_ready(method):
    return next(count for count in range(1, 200) if method.iterate().is_ready)


@every_procedure
@pytest.mark.parametrize("projector", ["dense", "cg", "lsqr"])
@pytest.mark.parametrize("rescaling", ["multi", "single"])
def test_every_procedure_runs_on_every_projector(method, projector, rescaling):
    stats = solve_and_check(
        instances.partition(10, 1), method=method, projector=projector, rescaling=rescaling
    )
    assert stats.basic_steps > 0


@every_procedure
@pytest.mark.parametrize(
    ("A", "B"),
    [
        ([[1, -1e-9]], [0, 1]),
        ([[1, 1e-9]], []),
        ([[-1, 1, -1], [1, -1, 0]], [0, 1]),
        ([[0, 1]], [0]),
        ([[0, 0]], [0, 1]),
        ([[1, 0], [0, -1], [1, 0]], []),
    ],
)
def test_tiny_matrices_solve_without_presolve_or_equilibration(method, A, B):
    result = epra.solve(A, method=method, presolve=False, balance=False)
    assert (result.status, result.B.tolist()) == ("solved", B)


@every_procedure
def test_free_columns_are_supported(method):
    assert solve_and_check(instances.panel(80, 1), method=method).rounds > 1


@pytest.mark.parametrize("family", ["streets", "web", "planted", "thin"])
def test_sparse_families_are_solved(family):
    assert solve_and_check(getattr(instances, family)(200)).basic_steps > 0


@pytest.mark.parametrize("cap", [1.5, 100, 1e10])
def test_partition_is_independent_of_initial_cap(cap):
    solve_and_check(instances.controlled(15, 30), cap=cap, balance=False, projector="dense")
    solve_and_check(instances.partition(30), cap=cap, balance=False, projector="dense")


@pytest.mark.parametrize(
    ("kind", "shape", "rescalings", "steps"),
    [("controlled", (100, 200), 9.51, 712), ("partition", (100,), 16.16, 657)],
)
def test_counts_are_within_25_percent_of_paper(kind, shape, rescalings, steps):
    options = {"cap": 1e10, "balance": False, "projector": "dense", "threads": 1}
    runs = [
        solve_and_check(getattr(instances, kind)(*shape, seed), **options) for seed in range(20)
    ]
    assert np.mean([stats.rounds - 1 for stats in runs]) == pytest.approx(rescalings, rel=0.25)
    assert np.mean([stats.basic_steps for stats in runs]) == pytest.approx(steps, rel=0.25)


def test_shortcuts_reduce_steps_and_default_to_off_for_dense():
    instance = instances.streets(2000)
    assert (
        5 * solve_and_check(instance).projections
        < solve_and_check(instance, shortcuts=False).projections
    )
    small = instances.partition(30)
    default, off, on = (
        solve_and_check(small, projector="dense", shortcuts=shortcuts).basic_steps
        for shortcuts in (None, False, True)
    )
    assert default == off != on


@pytest.mark.parametrize(("family", "preconditioner"), [("streets", "amg"), ("web", "jacobi")])
def test_large_instances_need_under_400_projections(family, preconditioner):
    instance = getattr(instances, family)(10_000)
    assert (
        solve_and_check(instance, projector="cg", preconditioner=preconditioner).projections < 400
    )


def test_entry_within_projection_error_does_not_finish_subproblem():
    class NoisySubspace:
        def project_twice(self, z, margin):
            Pz = np.array([1.0, 1e-6 * margin])
            return Pz, Pz, Pz

    subproblem = build_method(instances.partition(10))._primal
    assert subproblem._confirm_positive(
        NoisySubspace(), np.full(2, 0.5), 0.1, np.ones(2, bool)
    ).tolist() == [1, 4]
    assert not subproblem.is_finished


def test_smaller_epsilon_and_multi_rescaling_need_fewer_iterations():
    instance = instances.partition(30)
    choices = ({"epsilon": 0.05}, {}, {"rescaling": "single"})
    sharp, multi, single = (solve_and_check(instance, **options).rounds for options in choices)
    assert sharp < multi < single


def test_projected_vertices_are_cached():
    stats = solve_and_check(instances.partition(30), method="perceptron", projector="dense")
    assert stats.projections < stats.basic_steps / 2


def test_step_limit_stall_names_max_steps():
    A = instances.controlled(30, 60).A
    result = epra.solve(A, method="perceptron", max_steps=1, presolve=False, projector="dense")
    assert result.status == "stalled"
    assert "max_steps" in result.message
    assert result.stats.basic_steps <= 2 * (result.stats.rounds + 1)


def test_candidate_exists_before_first_iteration():
    instance = instances.panel(80)
    candidate = build_method(instance).get_candidate()
    assert (candidate.x[~instance.free] > 0).all()
    assert not candidate.in_n.any()


@pytest.mark.parametrize("shortcuts", [False, True])
def test_restored_method_continues_like_saved_method(shortcuts):
    instance = instances.partition(30)
    saved, restored = (build_method(instance, shortcuts=shortcuts) for _ in range(2))
    for _ in range(3):
        saved.iterate()
    restored.restore_state(saved.save_state())
    assert count_iterations_until_ready(restored) == count_iterations_until_ready(saved)
    assert restored.get_candidate().x == pytest.approx(saved.get_candidate().x)
    assert (restored.get_candidate().in_n == instance.in_n).all()


@pytest.mark.parametrize("shortcuts", [False, True])
def test_repeated_rejections_raise_recoverable_stall(shortcuts):
    instance = instances.partition(20)
    method = build_method(instance, shortcuts=shortcuts)
    with pytest.raises(StallError, match="refined"):
        for _ in range(10):
            count_iterations_until_ready(method)
            method.reject_candidate()
    count_iterations_until_ready(method)
    assert (method.get_candidate().in_n == instance.in_n).all()
