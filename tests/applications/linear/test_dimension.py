import numpy as np
import pytest

import epra


@pytest.mark.parametrize("digits", [11, 13, 17])
@pytest.mark.parametrize("seed", range(4))
def test_a_rounded_combination_of_equations_does_not_lower_the_dimension(seed, digits):
    random = np.random.default_rng(seed)
    A, x = random.integers(1, 9, (3, 6)) * 1.0, random.integers(1, 5, 6)
    combination = [float(f"{value:.{digits}g}") for value in random.random(3) @ A]
    extended = np.vstack([combination, A])
    expected = epra.feasible(A_eq=A, b_eq=A @ x, bounds=(0, None), centre=True)
    answer = epra.feasible(A_eq=extended, b_eq=extended @ x, bounds=(0, None), centre=True)
    assert answer.centre and answer.dimension == expected.dimension == 3
    assert answer.x == pytest.approx(expected.x, rel=1e-6)


@pytest.mark.parametrize(
    "rows",
    [
        [[10**10, 10**10, 0], [10**10, 10**10 + 1, 0]],
        [[1, 1, 0], [1, 1.0000001, 0]],
        [[1 / 3, 1e-12, 0], [1 / 3, 0, 0]],
    ],
)
def test_nearly_parallel_equations_that_rounding_does_not_explain_are_independent(rows):
    answer = epra.feasible(A_eq=rows, b_eq=[0, 0], bounds=(-1, 2), centre=True)
    assert answer.dimension == 1 and answer.x == pytest.approx([0, 0, 0.5])


@pytest.mark.parametrize(("exact", "expected"), [(None, 1), ("binary", 0)])
def test_exact_takes_rounded_coefficients_as_given(exact, expected):
    rows = [[1, 5], [1 / 3, 5 / 3]]
    answer = epra.feasible(A_eq=rows, b_eq=[0, 0], bounds=(-1, 2), centre=True, exact=exact)
    assert answer.dimension == expected
