import numpy as np
import pytest
import scipy.sparse as sp

from epra.applications.linear.tolerances import (
    count_digits,
    estimate_rounding_errors,
    scale_to_integers,
)
from epra.linear_system import LinearSystem


def test_digit_counts_match_repr():
    rng = np.random.default_rng(0)
    values = np.array([float(f"{rng.random():.{rng.integers(1, 18)}g}") for _ in range(200)])
    values = values[values < 1]
    expected = [len(np.format_float_positional(value).lstrip("0.")) for value in values]
    assert count_digits(values)[0].tolist() == expected


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (0, 0),
        (np.inf, 0),
        (1_800_000_057, 0),
        (1e18, 0),
        (0.1, 0),
        (-1234.56, 0),
        (1234.567, 1.234567e-6),
        (0.3333333333, 2e-10),
        (333_333_333.3, 0.0499),
        (1_800_000_000.125, 0.000499),
        (0.1 + 0.2, 3e-12),
        (1_800_000_000.1234567, 1.8e-5),
    ],
)
def test_rounding_error_follows_the_digits(value, expected):
    errors = estimate_rounding_errors(np.array([value], float))
    assert errors == pytest.approx([expected], rel=1e-6, abs=0)


def test_decimals_are_scaled_to_integers():
    bounds = np.array([[0.3, np.inf], [0, 0.07], [-np.inf, 2]])
    system = LinearSystem(sp.csr_array([[0.1, 2]]), bounds, ())
    scaled, row_scales, variable_scale = scale_to_integers(system)
    assert scaled.A.toarray().tolist() == [[1, 20]]
    assert scaled.bounds.tolist() == [[300, np.inf], [0, 7], [-np.inf, 200]]
    assert (row_scales.tolist(), variable_scale) == ([10, 1, 1], 100)


def test_a_system_with_long_decimals_is_not_scaled():
    system = LinearSystem(sp.csr_array([[np.pi]]), np.array([[0.5, 1], [0, 1]]), ())
    assert scale_to_integers(system)[0] is system
