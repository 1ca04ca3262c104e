import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import epra
from epra import instances
from epra.monitor import Monitor
from epra.settings import BASIC_PROCEDURES

METHODS = ("newton", *BASIC_PROCEDURES)
SMALL = np.array([[-1, 1, -1], [1, -1, 0]])


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("A", "B"),
    [
        ([[1, -1e-9]], [0, 1]),
        ([[1, 1e-9]], []),
        (SMALL, [0, 1]),
        ([[0, 1]], [0]),
        ([[1e200, -1e-100]], [0, 1]),
        (np.zeros((0, 0)), []),
        (np.zeros((3, 0)), []),
        (np.zeros((0, 2)), [0, 1]),
        (np.zeros((2, 2)), [0, 1]),
    ],
)
def test_tiny_and_empty_matrices_are_solved(solve_and_check, A, B, method, presolve):
    result = solve_and_check(A, method=method, presolve=presolve)
    assert result.B.tolist() == B
    assert len(result.B) + len(result.N) == np.shape(A)[1]


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize(
    "family", ["streets", "lattice", "web", "panel", "planted", "staircase", "thin"]
)
def test_families_have_expected_partition(solve_and_check, family, presolve):
    problem = getattr(instances, family)(6000, seed=3)
    result = solve_and_check(problem.A, problem.free, presolve=presolve)
    assert np.array_equal(result.B, np.flatnonzero(problem.in_b))
    assert np.allclose(result.s[result.N], (problem.A.T @ result.y)[result.N])
    assert not result.s[result.B].any()


@pytest.mark.parametrize(
    "form",
    [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_array, sp.dok_matrix, sp.dia_array],
)
@pytest.mark.parametrize("dtype", [np.int8, np.float32, np.longdouble])
def test_any_sparse_format_and_real_dtype_is_accepted(form, dtype):
    assert epra.solve(form(SMALL.astype(dtype))).B.tolist() == [0, 1]


def test_duplicates_are_summed_without_overflow_or_modifying_input():
    values = np.array([100, 100, 0, -1], np.int8)
    A = sp.csr_array((values, [0, 0, 2, 1], [0, 4]), shape=(1, 3))
    assert epra.solve(A).B.tolist() == [0, 1, 2]
    assert A.data.tolist() == [100, 100, 0, -1] and A.indices.tolist() == [0, 0, 2, 1]


@pytest.mark.parametrize("free", [[2], np.array([False, False, True]), {2}, range(2, 3)])
def test_free_accepts_mask_or_indices(free):
    result = epra.solve([[1, 0, 1], [0, 1, 0]], free)
    assert (result.B.tolist(), result.N.tolist()) == ([0], [1])
    assert result.x[2] < 0


@pytest.mark.parametrize(
    ("A", "options", "cause"),
    [
        ([[1, np.nan]], {}, r"A\[0, 1\] is nan"),
        (sp.csr_array([[0, 0], [np.inf, 0]]), {}, r"A\[1, 0\] is inf"),
        ([[1j, 1]], {}, "complex"),
        ([1, 2], {}, "two dimensions"),
        ([[1, 2], [3]], {}, "rectangular"),
        ([["a", "b"]], {}, "real numbers"),
        (SMALL, {"free": [3]}, "column 3"),
        (SMALL, {"free": [True]}, "1 entries"),
        (SMALL, {"free": [0.5]}, "integer"),
        (SMALL, {"free": [0, 1, 0]}, "mask of 0s and 1s"),
        (SMALL, {"method": "simplex"}, "one of auto"),
        (SMALL, {"presolv": False}, "did you mean 'presolve'"),
        (SMALL, {"time_limit": -1}, "time_limit"),
        (SMALL, {"threads": 0}, "threads"),
        (SMALL, {"epsilon": 1}, "epsilon"),
        (SMALL, {"callback": 3}, "callback"),
        (sp.eye_array(10**6), {"projector": "dense"}, "will not fit"),
    ],
)
def test_invalid_input_raises_input_error(A, options, cause):
    with pytest.raises(epra.InputError, match=cause):
        epra.solve(A, **options)


@pytest.mark.parametrize("preconditioner", ["auto", "amg", "approx-chol"])
def test_solve_is_deterministic_silent_and_keeps_global_random_state(capfd, preconditioner):
    A = instances.streets(3000).A
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (epra.solve(A, presolve=False, preconditioner=preconditioner) for _ in range(2))
    assert first.status == "solved"
    assert np.array_equal(first.x, second.x) and np.array_equal(first.y, second.y)
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002
    assert capfd.readouterr() == ("", "")


def test_result_is_independent_of_thread_count():
    A = instances.web(60_000).A
    with ThreadPoolExecutor(3) as pool:
        one, *others = pool.map(lambda threads: epra.solve(A, threads=threads), [1, 2, None])
    assert one.status == "solved"
    assert all(np.allclose(one.x, other.x, rtol=1e-6, atol=0) for other in others)


def test_callback_receives_each_iteration():
    records = []
    result = epra.solve(instances.planted(400).A, callback=records.append)
    assert records == result.stats.history
    assert [record.round for record in records] == list(range(1, result.stats.rounds + 1))
    assert records[0].rung in records[0].note and records[-1].undecided == 0
    assert repr(result).startswith("<Result solved: |B| = 200, |N| = 200")


def interrupt(record):
    raise KeyboardInterrupt


@pytest.mark.parametrize("method", ["newton", "smooth"])
@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"time_limit": 0}, "time_limit"),
        ({"max_rounds": 1}, "round_limit"),
        ({"callback": interrupt}, "interrupted"),
    ],
)
def test_limits_and_interrupts_return_unverified_candidate(options, status, method):
    result = epra.solve(instances.planted(400).A, method=method, **options)
    assert result.status == status and result.is_guess and "guess" in repr(result)
    assert sorted([*result.B, *result.N]) == list(range(400))


@pytest.mark.parametrize("projector", ["auto", "cg", "lsqr"])
def test_time_limit_stops_krylov_solve(monkeypatch, projector):
    monkeypatch.setattr(Monitor, "elapsed_seconds", property(lambda self: self.stats.krylov_steps))
    options = {"projector": projector, "preconditioner": "none", "presolve": False}
    result = epra.solve(instances.streets(20_000).A, time_limit=7, **options)
    assert (result.status, result.stats.rounds, result.stats.krylov_steps) == ("time_limit", 0, 7)


def test_unrepresentable_solution_stalls_with_advice():
    chain = sp.diags_array([1.0, -1e10], offsets=[0, 1], shape=(80, 81))
    result = epra.solve(chain)
    assert result.status == "stalled" and not result.certificate.ok
    assert "presolve=False" in result.message


def test_small_solve_imports_no_heavy_modules():
    heavy = {"pyamg", "approx_chol", "psutil", "scipy.linalg", "petsc4py", "pandas"}
    code = (
        "import sys, scipy.sparse; before = set(sys.modules); import epra;"
        "epra.solve([[1, 2, -1, -3], [1, -1, 2, -1]], presolve=False);"
        f"sys.exit(' '.join({heavy} & set(sys.modules) - before) or 0)"
    )
    assert not subprocess.run([sys.executable, "-c", code], capture_output=True).stderr
