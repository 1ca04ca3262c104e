import runpy
from fractions import Fraction
from pathlib import Path

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import epra
from epra import instances
from epra.linalg import accuracy, krylov

A = instances.streets(450).A
rng = np.random.default_rng(0)
d, z = 10 ** rng.uniform(-1.5, 1.5, A.shape[1]), rng.standard_normal(A.shape[1])
basis = A.T.toarray() / d[:, None]
expected = z - basis @ np.linalg.lstsq(basis, z)[0]


def make_jacobi(B):
    return sp.diags_array(1 / (B * B).sum(axis=1))


def make_scaled_operator(B):
    return LinearOperator((B.shape[0],) * 2, lambda r: 1e-9 * (make_jacobi(B) @ r))


def make_multigrid(B):
    K = B @ B.T
    return pyamg.ruge_stuben_solver(K + 1e-9 * sp.diags_array(K.diagonal())).aspreconditioner()


def make_dense_inverse(B):
    return np.linalg.inv((B @ B.T).toarray() * (1 + 1e-10 * np.eye(B.shape[0])))


USER_PRECONDITIONERS = [
    make_jacobi,
    make_scaled_operator,
    make_multigrid,
    make_dense_inverse,
    lambda B: None,
]


@pytest.mark.parametrize("tolerance", [1e-3, 1e-9])
@pytest.mark.parametrize("projector", ["auto", "cg", "lsqr"])
@pytest.mark.parametrize(
    "preconditioner", ["auto", "jacobi", "amg", "approx-chol", *USER_PRECONDITIONERS[:4]]
)
def test_projection_meets_the_tolerance(projector, preconditioner, tolerance):
    P = epra.Projector(A, projector=projector, preconditioner=preconditioner, tolerance=tolerance)
    P.rescale(d)
    assert np.linalg.norm(P.project(z) - expected) <= tolerance * np.linalg.norm(z)


def test_projector_defaults_to_identity_and_warm_starts():
    P = epra.Projector(A, preconditioner="jacobi")
    first = P.project(z)
    assert np.abs(A @ first).max() < 1e-7
    cold_count = P.stats.krylov_steps
    assert P.project(3 * z) == pytest.approx(3 * first, abs=1e-7)
    assert P.stats.projections == 2 and P.stats.krylov_steps - cold_count < cold_count / 10


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_projection_is_scale_invariant(size):
    P = epra.Projector(A * size)
    P.rescale(d * size)
    assert P.project(z * size) / size == pytest.approx(expected, abs=1e-6)


def test_arguments_are_copied_and_not_modified():
    matrix, factors, vector = A.copy(), d.copy(), z.copy()
    P = epra.Projector(matrix, preconditioner="jacobi")
    P.rescale(factors)
    matrix.data[:], factors[:] = 7, 7
    assert P.project(vector) == pytest.approx(expected, abs=1e-6)
    assert np.array_equal(vector, z)


@pytest.mark.parametrize("shape", [(0, 3), (2, 3), (2, 0)])
def test_zero_matrix_projects_to_identity(shape):
    assert epra.Projector(np.zeros(shape)).project(np.ones(shape[1])).tolist() == [1] * shape[1]


def test_preconditioner_function_is_called_once_per_rescaling():
    arguments = []
    P = epra.Projector(A, preconditioner=lambda B: arguments.append(B) or make_jacobi(B))
    P.rescale(d)
    P.project(z)
    P.project(z + 1)
    assert len(arguments) == 1 and isinstance(arguments[0], sp.csr_array)
    assert arguments[0].toarray() == pytest.approx(basis.T)


@pytest.mark.parametrize("method", ["newton", "smooth"])
@pytest.mark.parametrize("function", [make_jacobi, USER_PRECONDITIONERS[-1]])
def test_solve_accepts_a_preconditioner_function(solve_and_check, method, function):
    result = solve_and_check(A, method=method, preconditioner=function, presolve=False)
    assert np.array_equal(result.B, epra.solve(A).B)
    assert result.stats.rungs[0] == "your preconditioner: as requested"


def project_exactly(matrix, d, z):
    """Gram-Schmidt on the rows of A D⁻¹, in rational arithmetic."""
    to_fractions = np.vectorize(Fraction, otypes=[object])
    rows = to_fractions(np.asarray(matrix, float)) / to_fractions(np.asarray(d, float))
    orthogonal = []
    for vector in [*rows, to_fractions(np.asarray(z, float))]:
        for other in orthogonal:
            vector = vector - other * (vector @ other / (other @ other))
        if vector.any():
            orthogonal.append(vector)
    return vector.astype(float)


SOLVER_OPTIONS = [{"projector": "dense"}] + [
    {"projector": projector, "preconditioner": preconditioner}
    for projector in ("auto", "cg", "lsqr")
    for preconditioner in ("auto", "none", "jacobi", "amg", "factor", "extended")
]


@pytest.mark.parametrize("options", SOLVER_OPTIONS, ids=str)
def test_nonsingular_matrix_projects_to_zero_under_any_weights(options):
    P = epra.Projector([[2, 1], [3, -1]], **options)
    for exponent in (6, 9, 12, 16, 25, 60, 0):
        P.rescale([1, 10.0**exponent])
        assert P.project([1, 2]) == pytest.approx([0, 0], abs=1e-8)


@pytest.mark.parametrize("seed", range(len(SOLVER_OPTIONS) * 3))
def test_projections_match_rational_arithmetic(seed):
    random = np.random.default_rng(seed)
    matrix = random.integers(-3, 4, (3, 6)) * (random.random((3, 6)) < 0.7)
    matrix = np.r_[matrix, random.integers(-2, 3, (2, 3)) @ matrix].astype(float)
    matrix[-1, 0] += random.choice([0, 2.0**-20, 2.0**-44])
    matrix *= 2.0 ** (random.choice([0, 40, 200]) * random.integers(-1, 2, (5, 1)))
    matrix *= 2.0 ** (random.choice([0, 40]) * random.integers(-1, 2, 6))
    tolerance = random.choice([1e-4, 1e-8, 1e-13])
    P = epra.Projector(matrix, tolerance=tolerance, **SOLVER_OPTIONS[seed % len(SOLVER_OPTIONS)])
    for decades in random.permutation([4, 12, 59]):
        weights, vector = 10 ** (decades * random.random(6)), random.standard_normal(6)
        P.rescale(weights)
        for _ in range(2):  # the second starts from the first
            error = P.project(vector) - project_exactly(matrix, weights, vector)
            assert np.linalg.norm(error) <= tolerance * np.linalg.norm(vector)
            vector += 1e-5 * random.standard_normal(6)


@pytest.mark.parametrize("gap", [1e-7, 1e-10, 1e-14])
def test_nearly_dependent_rows_are_independent(gap):
    P = epra.Projector([[1, 1, 0], [1, 1 + gap, 0]])
    assert P.project([1, -1, 1]) == pytest.approx([0, 0, 1], abs=1e-8)


@pytest.mark.parametrize("decades", [0, 30])
def test_rows_that_differ_by_rounding_are_dependent(decades):
    random = np.random.default_rng(0)
    factor, vector = random.standard_normal((3, 8)), random.standard_normal(8)
    weights = 10 ** (decades * random.random(8))
    P = epra.Projector(random.standard_normal((6, 3)) @ factor)
    P.rescale(weights)
    assert P.project(vector) == pytest.approx(project_exactly(factor, weights, vector), abs=1e-8)


def create_weighted_cycle(size, decades):
    """Return a cycle's incidence matrix and a d. The kernel of A D⁻¹ is spanned by d."""
    cycle = sp.eye_array(size) - sp.eye_array(size, k=1) - sp.eye_array(size, k=1 - size)
    return cycle, 10 ** (decades * np.random.default_rng(0).random(size))


@pytest.mark.parametrize("decades", [4, 8, 50])
def test_long_cycle_meets_the_tolerance(decades):
    cycle, weights = create_weighted_cycle(2000, decades)
    P = epra.Projector(cycle)
    P.rescale(weights)
    kernel_part = weights * weights.sum() / (weights @ weights)
    assert np.linalg.norm(P.project(np.ones(2000)) - kernel_part) <= 1e-8 * 2000**0.5


def test_unreachable_tolerance_raises_and_the_projector_stays_usable(monkeypatch):
    parameters = accuracy.AccuracyParameters(max_updates=0, max_updates_per_nonzero=0)
    monkeypatch.setattr(accuracy, "PARAMETERS", parameters)
    P = epra.Projector([[2, 1], [3, -1]])
    P.rescale([1, 1e40])
    with pytest.raises(epra.InputError, match=r"tolerance=1e-08.*1\.0e\+40"):
        P.project([1, 2])
    P.rescale([1, 10])
    assert P.project([1, 2]) == pytest.approx([0, 0], abs=1e-8)


def test_solver_that_does_not_converge_is_replaced(monkeypatch):
    monkeypatch.setattr(krylov, "PARAMETERS", krylov.KrylovParameters(max_iterations=3))
    P = epra.Projector(A, preconditioner="jacobi")
    P.rescale(d)
    assert P.project(z) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: epra.Projector(A, tolerance=0), "tolerance must be"),
        (lambda: epra.Projector(A, tolerence=0.1), "tolerance"),
        (lambda: epra.Projector(A, preconditioner=3), "preconditioner must be"),
        (lambda: epra.Projector(A).rescale(d[1:]), "d must have"),
        (lambda: epra.Projector(A).rescale(0 * d), "positive"),
        (lambda: epra.Projector(A).rescale(d**50), "within a factor"),
        (lambda: epra.Projector(A).project(z * np.nan), "finite"),
        (lambda: epra.Projector(A, preconditioner=str).project(z), "must return"),
        (lambda: epra.Projector(A, preconditioner=lambda B: B).project(z), "returned shape"),
        (
            lambda: epra.Projector(A, preconditioner=lambda B: -make_jacobi(B)).project(z),
            "definite",
        ),
    ],
)
def test_invalid_input_raises_input_error(call, cause):
    with pytest.raises(epra.InputError, match=cause):
        call()


def test_own_method_example_finds_a_solution(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own_method.py"))
    assert capsys.readouterr().out == "x > 0 with A x = 0: True\n"
