from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import epra
from epra.solver.context import Context

# The `test` extra omits cobra, and on Python 3.15 the others too: see pyproject.toml.
OPTIONAL_ORACLES = {"cobra", "cvxpy", "h5py", "linopy"}


def skip_if_oracle_is_missing(error):
    if isinstance(error, ModuleNotFoundError) and error.name in OPTIONAL_ORACLES:
        pytest.skip(f"{error.name} is not installed", allow_module_level=True)


class ModuleWithOptionalOracles(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            skip_if_oracle_is_missing(error.__cause__)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    """Skip a test module that imports a missing member of `OPTIONAL_ORACLES`."""
    return ModuleWithOptionalOracles.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip a test that imports a missing member of `OPTIONAL_ORACLES`."""
    try:
        return (yield)
    except ModuleNotFoundError as error:
        skip_if_oracle_is_missing(error)
        raise


@pytest.fixture
def solve_and_check():
    """Return a function that solves and checks the certificate independently."""

    def solve(A, free=None, **options):
        result = epra.solve(A, free, **options)
        assert result.status == "solved", result
        A = sp.csr_array(A, dtype=float)
        x, y = result.x, result.y
        outside_n = np.setdiff1d(np.arange(A.shape[1]), result.N)
        assert (np.abs(A @ x) <= 1e-9 * (abs(A) @ np.abs(x))).all()
        assert (np.abs(A.T @ y) <= 1e-9 * (abs(A).T @ np.abs(y)))[outside_n].all()
        assert (x[result.B] > 0).all() and not x[result.N].any()
        assert ((A.T @ y)[result.N] > 0).all()
        return result

    return solve


@pytest.fixture
def make_small_problem():
    """Return a factory of seeded integer matrices and free masks, some rank-deficient."""

    def make(seed, rows=6, columns=11, largest=3):
        rng = np.random.default_rng(seed)
        m, n = rng.integers(1, rows + 1), rng.integers(2, columns + 1)
        A = rng.integers(-largest, largest + 1, (m, n)) * (rng.random((m, n)) < rng.uniform(0.3, 1))
        if rng.random() < 0.3:
            A = np.vstack([A, rng.integers(-2, 3, m) @ A])
        if rng.random() < 0.4:
            A[:, -1] = rng.choice([-2, -1, 1, 2]) * A[:, 0]
        return A, rng.random(n) < rng.choice([0, 0.2])

    return make


@pytest.fixture
def find_support_by_lp():
    """Return a function that finds B by an LP: the maximal t with 0 <= t <= min(x, 1) is 1 on B."""

    def find_support(A, free):
        m, n = A.shape
        bounds = [(0, 0 if f else 1) for f in free] + [(None if f else 0, None) for f in free]
        cost = np.r_[-np.ones(n), np.zeros(n)]
        solution = linprog(cost, A_eq=np.hstack([A, A]), b_eq=np.zeros(m), bounds=bounds)
        return np.flatnonzero(solution.x[:n] > 0.5).tolist()

    return find_support


@pytest.fixture
def compute_exact_kernel():
    """Return a function that computes a kernel basis as rows of fractions."""

    def compute_kernel(rows, width):
        basis = [[Fraction(int(i == j)) for j in range(width)] for i in range(width)]
        for row in rows:
            images = [sum(int(a) * b for a, b in zip(row, v, strict=True)) for v in basis]
            if any(images):
                k = next(k for k, image in enumerate(images) if image)
                pivot, size = basis.pop(k), images.pop(k)
                basis = [
                    [a - image / size * p for a, p in zip(v, pivot, strict=True)]
                    for v, image in zip(basis, images, strict=True)
                ]
        return basis

    return compute_kernel


@pytest.fixture
def intercept_solves(monkeypatch):
    """Return a function that routes each `Context.solve` through `change(result, A, context)`."""
    solve = Context.solve

    def install(change):
        def solve_and_change(context, A, free=None):
            return change(solve(context, A, free), A, context)

        monkeypatch.setattr(Context, "solve", solve_and_change)

    return install
