import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

import epra
from epra import linear_system
from epra.applications.linear.iis import IISFinder, SparseProof
from epra.io.models import Model
from epra.linear_system import LinearSystem

inf = np.inf


def make_transport_system(size, *extra):
    """Supplies are at most 10 and demands at least 5. Each `extra` row is (terms, lower, upper)."""
    ones, eye = np.ones((1, size)), sp.eye_array(size)
    A = sp.vstack([sp.kron(eye, ones), sp.kron(ones, eye), *(sp.csr_array([r[0]]) for r in extra)])
    rows = [(-inf, 10)] * size + [(5, inf)] * size + [row[1:] for row in extra]
    bounds = np.array(rows + [(0, inf)] * size**2, float)
    return LinearSystem(sp.csr_array(A), bounds, [f"n{k}" for k in range(len(bounds))])


def make_output_row(plants, size):
    return np.repeat(np.isin(np.arange(size), plants), size).astype(float)


@pytest.fixture(autouse=True)
def lower_size_threshold(monkeypatch):
    monkeypatch.setattr(linear_system, "MAX_SMALL_NONZEROS", 100)


@pytest.mark.parametrize("sign", [1, -1e6])
@pytest.mark.parametrize("plants", [[7], [2, 3, 30], [*range(5, 17)]])
def test_iis_contains_total_and_its_parts(plants, sign):
    min_total = sign * (10 * len(plants) + 0.1)
    system = make_transport_system(
        60, (sign * make_output_row(plants, 60), *sorted([min_total, sign * inf]))
    )
    result = epra.feasible(Model(system))
    assert result.feasible is False and result.irreducible and result.certificate.ok
    assert sorted(side.index for side in result.proof) == [*plants, 120]


def test_iis_includes_variable_bounds():
    terms = make_output_row([1, 2], 60)
    terms[[60, 125]] = 0
    result = epra.feasible(Model(make_transport_system(60, (terms, 21, inf))), exact="decimal")
    assert {side.index for side in result.proof if side.kind == "variable"} == {60, 125}
    assert result.certificate.exact


def test_violation_within_tolerance_is_feasible():
    system = make_transport_system(12, (make_output_row([1, 2], 12), 20.001, inf))
    assert epra.feasible(Model(system), tolerance=0.01).feasible


@pytest.mark.parametrize("seed", range(10))
def test_propagation_does_not_change_status(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    A = rng.integers(-2, 3, (12, 9)) * (rng.random((12, 9)) < 0.3) * 10.0 ** rng.integers(-3, 4, 9)
    lower = np.where(rng.random(12) < 0.5, -inf, rng.integers(-3, 2, 12))
    upper = np.where(rng.random(12) < 0.5, inf, np.maximum(lower, 0) + rng.integers(0, 3, 12))
    arguments = LinearConstraint(A, lower, upper), Bounds(rng.choice([-inf, 0], 9), inf)
    expected = epra.feasible(*arguments)
    monkeypatch.setattr(linear_system, "MAX_SMALL_NONZEROS", 0)
    result = epra.feasible(*arguments)
    assert (
        result.feasible is expected.feasible is not None
        and result.irreducible is expected.irreducible
    )


def test_propagation_tolerates_rounded_coefficients(monkeypatch):
    monkeypatch.setattr(linear_system, "MAX_SMALL_NONZEROS", 0)
    A = np.block([[np.eye(3), np.full((3, 1), -0.3333333333)], [np.ones((1, 3)), 0]])
    bounds = [(0, None)] * 3 + [(600, 600)]
    assert epra.feasible(A_eq=A, b_eq=[0, 0, 0, 600], bounds=bounds).feasible


def test_iis_ignores_conflict_within_tolerance():
    A = sp.block_diag([sp.csr_array([[-1], [1]]), [[-1, -1, 0], [0, 1, -1], [1, 0, 1]]])
    result = epra.feasible(A, [-1, 0.999, -1, 0, 0], tolerance=0.01)
    assert result.irreducible and sorted(side.index for side in result.proof) == [2, 3, 4]


def test_exact_certificate_is_kept_if_reduced_conflict_fails_check(monkeypatch):
    def drop_first_row(finder, multipliers, hint=None):
        return SparseProof(multipliers * (np.arange(len(multipliers)) > 0)[:, None], True)

    monkeypatch.setattr(IISFinder, "reduce_to_iis", drop_first_row)
    size = 3e5
    A = [[size, -size - 1], [1 - size, size], [1, 0]]
    result = epra.feasible(A_eq=A, b_eq=[1, 0, size + 5], bounds=(0, None))
    assert result.feasible is False and result.exact and result.irreducible is False
    assert "A_eq[0]" in {side.name for side in result.proof}
