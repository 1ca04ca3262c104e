"""Invariants of the partition, on small random matrices."""

from itertools import combinations
from math import lcm

import numpy as np
import pytest

import epra
from epra.settings import BASIC_PROCEDURES

METHODS = ("newton", *BASIC_PROCEDURES)
with_and_without_presolve = pytest.mark.parametrize("presolve", [True, False])


@with_and_without_presolve
@pytest.mark.parametrize("method", METHODS)
def test_partition_agrees_with_lp_solver(
    solve_and_check, make_small_problem, find_support_by_lp, method, presolve
):
    for seed in range(200 if method == "newton" else 20):
        A, free = make_small_problem(seed)
        result = solve_and_check(A, free, method=method, presolve=presolve)
        assert result.B.tolist() == find_support_by_lp(A, free), seed


@with_and_without_presolve
@pytest.mark.parametrize("method", METHODS)
def test_solved_partition_agrees_with_exact_arithmetic(
    make_small_problem, compute_exact_kernel, method, presolve
):
    solved_count, seeds = 0, range(1000, 1060 if method == "newton" else 1012)
    for seed in seeds:
        A, _ = make_small_problem(seed, rows=3, columns=6)
        A = np.vstack([A, 1000 * A[0] + np.random.default_rng(seed).integers(-1, 2, A.shape[1])])
        # B is the union of the supports of the extreme rays: the one-signed circuits.
        B = set()
        for size in range(1, len(A) + 2):
            for columns in combinations(range(A.shape[1]), size):
                rays = compute_exact_kernel(A[:, columns], size)
                if len(rays) == 1 and (min(rays[0]) > 0 or max(rays[0]) < 0):
                    B.update(columns)
        result = epra.solve(A, method=method, presolve=presolve, max_rounds=150, max_steps=500)
        if result.status == "solved":
            solved_count += 1
            assert result.B.tolist() == sorted(B), seed
    assert solved_count >= (1 if method == "newton" else 0.7) * len(seeds)


ROW_OPERATIONS = {
    "permuted": lambda A, rng: rng.permutation(A),
    "rescaled": lambda A, rng: A * 10.0 ** rng.integers(-30, 30, (len(A), 1)),
    "duplicated": lambda A, rng: np.vstack([A, -3 * A[::2], 0 * A[:1]]),
    "mixed": lambda A, rng: A + np.tril(rng.integers(-2, 3, (len(A), len(A))), -1) @ A,
}


@with_and_without_presolve
@pytest.mark.parametrize("change", ROW_OPERATIONS)
def test_partition_is_invariant_under_row_operations(
    solve_and_check, make_small_problem, change, presolve
):
    for seed in range(40):
        A, free = make_small_problem(seed, rows=12, columns=24)
        changed = ROW_OPERATIONS[change](A, np.random.default_rng(seed))
        assert np.array_equal(
            solve_and_check(changed, free, presolve=presolve).B, solve_and_check(A, free).B
        ), seed


@with_and_without_presolve
def test_partition_follows_column_permutation_and_scaling(
    solve_and_check, make_small_problem, presolve
):
    for seed in range(40):
        A, free = make_small_problem(seed, rows=12, columns=24)
        rng = np.random.default_rng(seed)
        order = rng.permutation(len(free))
        changed = A[:, order] * 2.0 ** rng.integers(-60, 60, len(free))
        B = order[solve_and_check(changed, free[order], presolve=presolve).B]
        assert sorted(B) == solve_and_check(A, free).B.tolist(), seed


@with_and_without_presolve
def test_orthogonal_complement_swaps_b_and_n(
    solve_and_check, make_small_problem, compute_exact_kernel, presolve
):
    for seed in range(60):
        A, _ = make_small_problem(seed)
        basis = compute_exact_kernel(A, A.shape[1])
        integer_basis = [[int(a * lcm(*(b.denominator for b in v))) for a in v] for v in basis]
        complement = np.array(integer_basis).reshape(-1, A.shape[1])
        assert np.array_equal(
            solve_and_check(complement, presolve=presolve).N, solve_and_check(A).B
        ), seed
