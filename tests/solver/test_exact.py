from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import epra
from epra.monitor import Monitor
from epra.validation import as_matrix
from epra.verification import exact, rank, singular_values
from epra.verification.exact import ProofError, prove_partition
from epra.verification.row_combinations import AugmentedMatrix

EXACT_MODES = ("decimal", "binary")


def convert_to_fraction(value, mode):
    return Fraction(repr(float(value)) if mode == "decimal" else float(value))


def compute_rational_support(A, free, mode):
    """Maximize Σt with A (t + u - v) = 0, t + w = 1 by Bland's rule. v is 0 unless free."""
    n = A.shape[1]
    rows = []
    for row in A:
        a = [convert_to_fraction(value, mode) for value in row]
        rows.append([*a, *a, *(-v * bool(f) for v, f in zip(a, free, strict=True)), *[0] * n, 0])
    for j in range(n):
        rows.append([Fraction(k in (j, 3 * n + j, 4 * n)) for k in range(4 * n + 1)])
    rows.append([Fraction(k < n) for k in range(4 * n + 1)])
    basis = {}

    def apply_pivot(i, j):
        basis[i] = j
        rows[i] = [value / rows[i][j] for value in rows[i]]
        for k, row in enumerate(rows):
            if k != i and row[j]:
                rows[k] = [v - row[j] * p if p else v for v, p in zip(row, rows[i], strict=True)]

    for i in range(len(A)):
        if (j := next((j for j in range(n, 2 * n) if rows[i][j]), None)) is not None:
            apply_pivot(i, j)
    basis |= {len(A) + j: 3 * n + j for j in range(n)}
    while (j := next((j for j in range(4 * n) if rows[-1][j] > 0), None)) is not None:
        blocking = [i for i in basis if rows[i][j] > 0]
        apply_pivot(min(blocking, key=lambda i: (rows[i][-1] / rows[i][j], basis[i])), j)
    return sorted(j for i, j in basis.items() if j < n and rows[i][-1] and not free[j])


def make_perturbed_cone(seed):
    """Return dependent rows with a planted N, and a few entries perturbed in their last digits."""
    random = np.random.default_rng(seed)
    m, n = random.integers(1, 6), random.integers(2, 10)
    A = random.integers(-4, 5, (m, n)) * (random.random((m, n)) < 0.6)
    in_b = random.random(n) < 0.75
    A[:, in_b.argmax()] -= A @ in_b
    A = np.r_[A, [random.integers(0, 3, n) * ~in_b]]
    A = np.r_[A, random.integers(-2, 3, (random.integers(0, 3), m + 1)) @ A]
    A[m] += random.integers(-1, 2, m) @ A[:m]
    A = A / random.choice([1, 8, 10, 3], (len(A), 1))
    for _ in range(random.integers(0, 3)):
        i, j = random.integers(len(A)), random.integers(n)
        A[i, j] *= 1 + random.choice([-1, 1]) * 2.0 ** -random.integers(28, 53)
    if random.random() < 0.3:
        A = A * 2.0 ** random.integers(-30, 30, n) * 2.0 ** random.integers(-30, 30, (len(A), 1))
    return A, random.random(n) < random.choice([0, 0.25])


def is_proved(A, free, x, y, mode):
    try:
        prove_partition(AugmentedMatrix(as_matrix(A), mode), free, x, y, Monitor())
    except ProofError:
        return False
    return True


def make_nearly_dependent_cycle(n, gap):
    """Return a cycle, and a row that it spans up to `gap`. B is empty unless `gap` is 0."""
    cycle = sp.eye_array(n) - sp.eye_array(n, k=1) - sp.eye_array(n, k=1 - n)
    extra_row = sp.csr_array(([1 + gap, -1], ([0, 0], [0, n // 2])), shape=(1, n))
    return sp.vstack([cycle, extra_row], format="csr")


@pytest.mark.parametrize("mode", EXACT_MODES)
def test_exact_partition_matches_rational_simplex(mode):
    corrected_count = undecided_count = 0
    for seed in range(80):
        A, free = make_perturbed_cone(seed)
        expected, default = compute_rational_support(A, free, mode), epra.solve(A, free)
        result = epra.solve(A, free, exact=mode)
        assert result.certificate.exact != result.is_guess, seed
        assert result.is_guess or result.B.tolist() == expected, seed
        undecided_count += result.is_guess
        if default.B.tolist() != expected:
            corrected_count += 1
            assert not is_proved(A, free, default.x, default.y, mode), seed
            assert not epra.verify(A, default.x, default.y, free, exact=mode), seed
    assert corrected_count > 15 and undecided_count <= 1


def test_false_partition_is_never_proved(make_small_problem):
    random = np.random.default_rng(0)
    for seed in range(100):
        A, free = make_small_problem(seed)
        result = epra.solve(A, free)
        assert is_proved(A, free, result.x, result.y, "binary")
        for j in np.flatnonzero(~free)[:3]:
            x = result.x.copy()
            x[j] = 0 if x[j] else 10.0 ** -random.integers(300)
            assert not is_proved(A, free, x, result.y, "binary"), (seed, j)


@pytest.mark.parametrize("bits", [10, 25, 35, 45, 52])
@pytest.mark.parametrize("n", [2, 500])
def test_nearby_partition_is_rejected_and_corrected(n, bits):
    A, free = make_nearly_dependent_cycle(n, 2.0**-bits), np.zeros(n, bool)
    assert is_proved(make_nearly_dependent_cycle(n, 0), free, np.ones(n), np.zeros(n + 1), "binary")
    assert not is_proved(A, free, np.ones(n), np.zeros(n + 1), "binary")
    result = epra.solve(A, exact="binary")
    assert result.status == "solved" and len(result.N) == n and (result.s > 0).all()


def test_cone_of_one_ulp_width_has_full_support():
    A = [[1, -1, 1], [1, -1 + 2.0**-53, 0]]
    result = epra.solve(A, exact="binary")
    assert result.B.tolist() == [0, 1, 2]
    assert epra.verify(A, result.x, result.y, exact="binary").exact


def test_random_prime_avoids_unlucky_determinant():
    high, low = divmod(rank.PRIME, 2**31)
    A = np.array([[1, 0, -1], [0, 2.0**-31, -1], [0, 0, 0]])
    A[2] = low, high, 0
    assert rank.ExactRank(as_matrix(A)).rank == 2
    assert rank.ExactRank(as_matrix(A), is_random=True).rank == 3


def test_exact_partition_is_scale_invariant(make_small_problem):
    random = np.random.default_rng(1)
    for seed in range(30):
        A, free = make_small_problem(seed)
        rows, columns = (2.0 ** random.integers(-200, 200, size) for size in A.shape)
        result = epra.solve(rows[:, None] * A * columns, free, exact="binary")
        assert result.certificate.exact and result.B.tolist() == compute_rational_support(
            A, free, "binary"
        )


@pytest.mark.parametrize("A", [np.zeros((0, 2)), np.zeros((2, 0)), np.zeros((2, 2)), np.eye(2)])
def test_degenerate_matrices_are_proved(A):
    assert epra.solve(A, exact="decimal").certificate.exact
    assert epra.solve(A, np.ones(A.shape[1], bool), exact="decimal").certificate.exact


def test_graph_with_fill_is_proved_on_spanning_tree(monkeypatch):
    n, arcs = 3000, np.arange(15_000)
    ends = np.random.default_rng(0).integers(n, size=2 * len(arcs))
    A = sp.coo_array((np.repeat([1.0, -1.0], len(arcs)), (ends, np.tile(arcs, 2))))
    monkeypatch.setattr(exact, "PARAMETERS", exact.ProofParameters(max_flops=1e7))
    assert epra.solve(A, exact="decimal").certificate.exact


def test_memory_limit_leaves_result_unproved(monkeypatch):
    monkeypatch.setattr(singular_values, "fits_in_memory", lambda size: False)
    result = epra.solve([[1, -1, 0], [0, 0, 1]], exact="decimal")
    assert (result.status, result.B.tolist()) == ("stalled", [0, 1])
    assert result.certificate.ok and not result.certificate.exact
    assert "will not fit in memory" in result.message and "holds for a matrix" in result.message
    certificate = epra.verify([[1, -1]], [1, 1], [0], exact="decimal")
    assert not certificate.ok and "memory" in certificate.reason


def test_time_limit_applies_to_proof(monkeypatch):
    def prove_after_time_limit(*arguments):
        monkeypatch.setattr(Monitor, "elapsed_seconds", 100.0)
        prove_partition(*arguments)

    monkeypatch.setattr("epra.solver.exact.prove_partition", prove_after_time_limit)
    monkeypatch.setattr(singular_values, "MAX_WORK_PER_CALL", 10)
    result = epra.solve(make_nearly_dependent_cycle(50, 0), exact="binary", time_limit=50)
    assert result.status == "time_limit" and "holds for a matrix" in result.message


def test_verify_rejects_inaccurate_x_or_y():
    A = [[1, -1, 0], [0, 0, 1]]
    assert epra.verify(A, [1, 1, 0], [0, 1], exact="binary").exact
    assert not epra.verify(A, [1, 1, 0], [0, 1]).exact
    for x, y in (
        ([1, 2, 0], [0, 1]),
        ([1, 1, 0], [0, 0]),
        ([1, 1, 0], [0, -1]),
        ([-1, -1, 0], [0, 1]),
    ):
        assert not epra.verify(A, x, y, exact="binary")
    with pytest.raises(epra.InputError, match="decimal or binary"):
        epra.verify(A, [1, 1, 0], [0, 1], exact=True)


def test_inexact_conversion_to_double_is_rejected():
    for A in ([[2**53 + 1, -1.0]], sp.csr_array([[2**53 + 1, -1]]), [[Fraction(1, 3), -1]]):
        with pytest.raises(epra.InputError, match="another number"):
            epra.solve(A, exact="decimal")
    with pytest.raises(epra.InputError, match="b_eq holds 9007199254740993"):
        epra.feasible(A_eq=[[1], [1]], b_eq=[2**53, 2**53 + 1], exact="binary")
    assert epra.feasible(A_eq=[[1]], b_eq=[1], bounds=[(None, 10**30)], exact="binary").feasible
    assert epra.solve([[Fraction(1, 10), -(10**22)]], exact="decimal").certificate.exact
    assert "too few digits" in epra.solve([[1e-310, -1e-300]], exact="decimal").message


def test_feasibility_depends_on_exact_mode():
    rows = {"A_eq": [[1, 0], [0, 1], [1, 1]], "b_eq": [0.1, 0.2, 0.3]}
    for mode, expected in (("decimal", True), ("binary", False)):
        result = epra.feasible(**rows, exact=mode)
        assert result.feasible is expected and result.certificate.exact


@pytest.mark.parametrize("seed", [*range(30), 525])
@pytest.mark.parametrize("mode", EXACT_MODES)
def test_verify_accepts_proved_solutions(seed, mode):
    A, free = make_perturbed_cone(seed)
    result = epra.solve(A, free, exact=mode)
    assert epra.verify(A, result.x, result.y, free, exact=mode).exact == result.exact


def test_dual_norm_check_requires_nearly_dependent_rows():
    A = np.array([[1, -1, 0, 0], [1, -1 + 2.0**-52, 0, 0], [0, 0, 1, -1]])
    x, y = [0, 0, 1, 1], np.array([-1, 1, 1e-20])
    assert epra.verify(A, x, y, exact="binary").exact
    for tampered in ([-1, 1, 1e-3], [-1, 0.5, 0], [0, 0, 0], [np.nan, 1, 0], [np.inf, 1, 0]):
        assert not epra.verify(A, x, tampered, exact="binary")
    assert not epra.verify(A, [1, 1, 1, 1], y, exact="binary")
    assert not epra.verify([[1, -1, 0], [0, 0, 1]], [1, 1, 0], [1e-20, 1], exact="binary")


def test_note_reports_difference_from_default_partition():
    A = [[1, 0, -1], [0, 1, -1], [0.1, 0.2, -0.3]]
    summary = epra.solve(A, exact="binary").summary()
    assert "differs in 3 columns from that of the default" in summary and "B has 3" in summary
    assert epra.solve(A, exact="decimal").notes == []


@pytest.mark.parametrize("mode", EXACT_MODES)
def test_verify_rejects_a_negated_y(mode):
    for seed in range(20):
        A, free = make_perturbed_cone(seed)
        result = epra.solve(A, free, exact=mode)
        if result.exact and len(result.N):
            assert not epra.verify(A, result.x, -result.y, free, exact=mode), seed


def test_verify_rejects_a_wrong_sign_in_one_nearly_dependent_block():
    A = np.kron(np.eye(2), [[1, -1], [1, -1 + 2.0**-52]])
    assert epra.verify(A, np.zeros(4), [-1, 1, -1, 1], exact="binary").exact
    certificate = epra.verify(A, np.zeros(4), [-5, 5, 1, -1], exact="binary")
    assert not certificate.ok and "wrong sign on N" in certificate.reason
