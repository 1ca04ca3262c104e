from fractions import Fraction

import numpy as np
import pytest

from epra.validation import as_matrix
from epra.verification.enclosures import DoubleDoubleVector, ExactMatrix


def test_decimal_tails_are_accurate_to_97_bits():
    random = np.random.default_rng(0)
    sizes = random.uniform(-9, 9, 4000) * 10.0 ** random.integers(-300, 300, 4000)
    values = [float(f"{size:.{k % 17}e}") for k, size in enumerate(sizes)]
    values += [2.0**60, 1e23, np.finfo(float).max.item(), np.finfo(float).tiny.item()]
    entries = ExactMatrix.from_matrix(as_matrix([values]), "decimal")
    for value, tail in zip(values, entries.row_tails.tolist(), strict=True):
        assert abs(Fraction(repr(value)) / Fraction(value) - 1 - Fraction(tail)) < 2.0**-97
    assert np.array_equal(entries.row_tails, entries.column_tails)


@pytest.mark.parametrize("mode", ["decimal", "binary"])
@pytest.mark.parametrize("scale", [1, 1e-160, 1e100])
def test_enclosure_contains_cancelling_product(mode, scale):
    random = np.random.default_rng(1)
    A, x = random.normal(size=(30, 40)), random.normal(size=40) * scale
    A = (A - np.outer(A @ x / x[0], np.eye(40)[0])) * scale
    v = DoubleDoubleVector(x)
    v.subtract(x * 1e-17 * random.random(40))
    midpoint, radius = ExactMatrix.from_matrix(as_matrix(A), mode).matvec(v)
    exact_v = [Fraction(high) + Fraction(low) for high, low in zip(v.high, v.low, strict=True)]
    for row, center, max_error in zip(A.tolist(), midpoint, radius, strict=True):
        entries = (Fraction(repr(a) if mode == "decimal" else a) for a in row)
        total = sum(a * value for a, value in zip(entries, exact_v, strict=True))
        assert abs(total - Fraction(center)) <= max_error
    assert (radius < 1e-25 * (np.abs(A) @ np.abs(x)) + 1e-100).all()
