"""Seeded matrices with entries over the full range of doubles. CI also runs these sanitized."""

import os
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import epra
from epra import instances

SEEDS = int(os.environ.get("EPRA_RANGE_SEEDS", "40"))
EXTREMES = np.array(
    [5e-324, 3e-310, 2.3e-308, 1e-300, 1e-200, 1e-155, 1e155, 1e200, 1e300, 1.7e308]
)
EPSILON = np.finfo(float).eps
CONFIGURATIONS = {
    "default": {},
    "no presolve": {"presolve": False},
    "unscaled": {"balance": False},
    "raw": {"balance": False, "presolve": False},
    "paper": {"presolve": False, "method": "smooth", "max_steps": 20, "max_rounds": 5},
    **{name: {"presolve": False, "projector": name} for name in ("cg", "lsqr", "dense")},
    **{
        name: {"presolve": False, "preconditioner": name}
        for name in ("jacobi", "amg", "factor", "extended")
    },
}


def draw_extreme_magnitudes(rng, size):
    """Return magnitudes of which a random fraction is log-uniform or extreme, and the rest 1."""
    log_uniform = np.ldexp(rng.uniform(1, 2, size), rng.integers(-1074, 1023, size))
    extreme = log_uniform if rng.random() < 0.4 else rng.choice(rng.choice(EXTREMES, 2), size)
    return np.where(rng.random(size) < rng.choice([0.05, 0.3, 1]), extreme, 1.0)


def compute_exact_measures(A, v):
    """Return each row's relative sum and each term's relative size, in rational arithmetic."""
    terms = [[Fraction(a) * Fraction(b) for a, b in zip(row, v, strict=True)] for row in A]
    sizes = [sum(map(abs, row)) or 1 for row in terms]
    fractions = np.array([[float(t / s) for t in row] for row, s in zip(terms, sizes, strict=True)])
    return np.array([float(sum(row) / s) for row, s in zip(terms, sizes, strict=True)]), abs(
        fractions
    )


def assert_valid_result(A, result):
    assert result.status in ("solved", "stalled", "round_limit") and result.message
    if not result.is_guess:
        A, x, y = sp.csr_array(A), result.x, result.y
        slack, size = A.T @ y, abs(A).T @ abs(y)
        assert (abs(A @ x) <= 1e-9 * (abs(A) @ abs(x))).all() and np.isfinite(size).all()
        assert (np.delete(abs(slack) - 1e-9 * size, result.N) <= 0).all()
        assert (slack[result.N] > 0).all() and (x[result.B] > 0).all()


@pytest.mark.parametrize("configuration", CONFIGURATIONS)
def test_extreme_entries_give_certificate_or_status(make_small_problem, configuration, capfd):
    for seed in range(SEEDS if configuration in ("default", "unscaled") else SEEDS // 4):
        pattern, free = make_small_problem(seed, largest=1)
        A = np.sign(pattern) * draw_extreme_magnitudes(np.random.default_rng(seed), pattern.shape)
        result = epra.solve(A, free, **{"max_rounds": 25} | CONFIGURATIONS[configuration])
        assert_valid_result(A, result)
        if not result.is_guess:
            assert abs(compute_exact_measures(A, result.x)[0]).max() <= 1e-9, seed
            assert (compute_exact_measures(A.T, result.y)[0][result.N] > 0).all(), seed
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("preconditioner", ["auto", "amg", "approx-chol", "factor"])
def test_extreme_graph_weights_give_certificate_or_status(preconditioner, capfd):
    for seed in range(SEEDS // 10):
        A = instances.web(1200, seed=seed).A.copy()
        A.data *= draw_extreme_magnitudes(np.random.default_rng(seed), A.shape[1])[A.indices]
        options = {"balance": seed % 2 == 0, "presolve": seed % 3 == 2, "max_rounds": 2}
        assert_valid_result(A, epra.solve(A, preconditioner=preconditioner, **options))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("presolve", [True, False])
def test_partition_is_invariant_under_extreme_scaling(make_small_problem, presolve):
    for seed in range(SEEDS):
        A, free = make_small_problem(seed)
        rng = np.random.default_rng(seed)
        rows, columns = (rng.integers(-500, 500, size) for size in A.shape)
        scaled = np.ldexp(A.astype(float), rows[:, None] + columns)
        result = epra.solve(scaled, free, presolve=presolve)
        assert_valid_result(scaled, result)
        assert not result.is_guess and np.array_equal(result.B, epra.solve(A, free).B), seed


@pytest.mark.parametrize("size", [5e-324, 1e-310, 1e-300, 1e300, 8e307])
@pytest.mark.parametrize("presolve", [True, False])
def test_uniformly_extreme_matrix_is_solved(size, presolve):
    A = size * np.array([[-1, 1, -1], [1, -1, 0]])
    result = epra.solve(A, presolve=presolve)
    assert_valid_result(A, result)
    assert (result.status, result.B.tolist()) == ("solved", [0, 1])


def test_equilibration_does_not_underflow_entries():
    A = [[-1e-305, -1, 1, 1, -1, 1e-305], [-1e-305, -1, 1e-305, 1, 0, 0]]
    result = epra.solve(A)
    assert_valid_result(A, result)
    assert (result.status, len(result.B)) == ("solved", 6)


def test_certificate_matches_rational_arithmetic():
    for seed in range(5 * SEEDS):
        rng = np.random.default_rng(seed)
        A, x, y = (
            rng.integers(-1, 2, size) * draw_extreme_magnitudes(rng, size)
            for size in ((3, 4), 4, 3)
        )
        certificate, in_n = epra.verify(A, x := abs(x), y), x == 0
        errors, fractions = compute_exact_measures(A, x)
        slack, _ = compute_exact_measures(A.T, y)
        measures = {
            "primal_error": abs(errors).max(),
            "primal_margin": fractions.max(axis=0)[~in_n & A.any(axis=0)].min(initial=1),
            "dual_error": abs(slack[~in_n]).max(initial=0),
            "dual_margin": slack[in_n].min(initial=1),
        }
        for name, exact in measures.items():
            assert getattr(certificate, name) == pytest.approx(exact, abs=8 * EPSILON), (seed, name)
