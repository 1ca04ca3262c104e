import numpy as np
import pytest

import epra
from epra import instances


@pytest.fixture(scope="module", params=range(3))
def solved_problem(request):
    A = instances.planted(200, seed=request.param).A
    return A, epra.solve(A)


def test_certificate_reports_errors_and_margins():
    certificate = epra.verify([[1, -2, 3], [0, 0, 1]], [2, 1, 0], [0, 5])
    assert certificate == epra.Certificate(True, 0, 0, 0.5, 1)


def test_certificate_is_invariant_under_diagonal_scaling(solved_problem):
    A, result = solved_problem
    rows, columns = (2.0 ** np.random.default_rng(0).integers(-90, 90, k) for k in A.shape)
    rescaled = rows[:, None] * A.toarray() * columns
    assert epra.verify(rescaled, result.x / columns, result.y / rows) == result.certificate


@pytest.mark.parametrize("factor", [0, -1, 1 + 1e-4, np.nan, np.inf])
def test_perturbed_x_is_rejected(solved_problem, factor):
    A, result = solved_problem
    x = result.x.copy()
    x[x.argmax()] *= factor
    assert epra.verify(A, result.x, result.y) and not epra.verify(A, x, result.y)


@pytest.mark.parametrize("value", [1e-6, 1e-12, 1e-300])
def test_tiny_x_on_n_column_is_rejected(solved_problem, value):
    A, result = solved_problem
    for j in result.N[:20]:
        x = result.x.copy()
        x[j] = value
        assert not epra.verify(A, x, result.y)


def test_tiny_x_on_all_of_n_is_rejected_for_its_margin():
    certificate = epra.verify([[1, -1, 1], [1, -1, 0]], [1, 1, 1e-12], [0, 0])
    assert not certificate and "too small" in certificate.reason


def test_perturbed_y_is_rejected(solved_problem):
    A, result = solved_problem
    noise = 1e-6 * np.random.default_rng(0).standard_normal(len(result.y))
    for y in (-result.y, 0 * result.y, result.y + noise):
        assert not epra.verify(A, result.x, y)


def test_overflowing_terms_do_not_cancel():
    assert not epra.verify([[1e300, -1e299]], [1e300, 1e300], [0])


def test_free_column_allows_negative_x_but_no_slack():
    assert epra.verify([[1, 1]], [1, -1], [0], free=[1])
    assert not epra.verify([[1, 1]], [0, 0], [1], free=[1])


def test_wrong_vector_length_raises_input_error():
    with pytest.raises(epra.InputError, match="x must have 2 entries"):
        epra.verify([[1, 1]], [1], [1])


@pytest.mark.parametrize("size", [5e-324, 1e-200, 1e200, 1.7e308])
def test_out_of_range_terms_are_measured_correctly(size):
    assert not epra.verify([[1, -1], [size, size]], [size, size], [0, 0])
    assert epra.verify([[1, -1], [size, -size]], [size, size], [0, 0])
    assert not epra.verify([[size, -size, 1], [0, 0, 1]], [1, 1, 0], [size, 1])
    assert epra.verify([[size, size]], [0, 0], [size])
