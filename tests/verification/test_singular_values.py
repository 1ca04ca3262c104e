from fractions import Fraction

import numpy as np
import pytest

from epra.monitor import Monitor
from epra.validation import as_matrix
from epra.verification import singular_values
from epra.verification.enclosures import ExactMatrix
from epra.verification.singular_values import (
    DOUBLE,
    DOUBLE_DOUBLE,
    FactorizationLimitError,
    SymbolicFactorization,
)


def analyze_matrix(M, max_flops=1e12):
    rows, columns = (np.ones(size, bool) for size in M.shape)
    return SymbolicFactorization(
        ExactMatrix.from_matrix(as_matrix(M), "decimal"), rows, columns, Monitor(), max_flops
    )


def count_singular_values_above(M, threshold):
    """Count the positive pivots of M M' - threshold² I, in rational arithmetic."""
    M = np.array([[Fraction(repr(a)) for a in row] for row in M.tolist()])
    G, count = M @ M.T - np.diag([Fraction(threshold) ** 2] * len(M)), 0
    while len(G):
        count += G[0, 0] > 0
        G = G[1:, 1:] - np.outer(G[1:, 0], G[0, 1:]) / G[0, 0]
    return count


@pytest.mark.parametrize("precision", [DOUBLE, DOUBLE_DOUBLE])
@pytest.mark.parametrize("max_length", [100, 3])
def test_singular_value_count_is_valid_and_tight(precision, max_length, monkeypatch):
    parameters = singular_values.FactorizationParameters(max_short_column_length=max_length)
    monkeypatch.setattr(singular_values, "PARAMETERS", parameters)
    bound_count = 0
    for seed in range(40):
        random = np.random.default_rng(seed)
        M = random.integers(-4, 5, (4, 9)) * (random.random((4, 9)) < 0.5)
        M = np.r_[M, random.integers(-1, 2, (2, 4)) @ M] / 10
        M[random.integers(6), random.integers(9)] += 10 ** random.uniform(-17, -5)
        if (bound := analyze_matrix(M).bound_singular_values(precision)) is not None:
            bound_count += 1
            assert bound.rank <= count_singular_values_above(M, bound.lower_bound), seed
            assert bound.rank >= count_singular_values_above(
                M, 1e4 * precision.unit_roundoff**0.5
            ), seed
    assert bound_count >= 38


def test_long_column_causes_no_fill():
    M = np.c_[np.eye(1000), np.ones(1000)] / 2
    assert analyze_matrix(M, max_flops=1e5).bound_singular_values(DOUBLE).rank == 1000


def test_many_long_columns_keep_factor_sparse():
    M = np.c_[np.eye(2000), np.random.default_rng(0).random((2000, 40)) < 0.05] / 2
    assert analyze_matrix(M, max_flops=1e7).bound_singular_values(DOUBLE).rank == 2000


def test_factorization_over_flop_budget_raises():
    with pytest.raises(FactorizationLimitError, match="work"):
        analyze_matrix(np.random.default_rng(0).random((50, 50)), max_flops=1e4)
