import numpy as np
import pytest
from scipy.linalg import null_space

import epra
from epra.solver.context import Context
from epra.verification.rank import EliminationLimitError


def compute_dense_center(G, h, E, x):
    """Damped Newton steps within E x = const, from a point that has G x < h."""
    basis = null_space(E)
    for _ in range(100):
        scaled = G @ basis / (h - G @ x)[:, None]
        step = np.linalg.lstsq(scaled, -np.ones(len(h)), rcond=None)[0]
        x = x + basis @ step / (1 + np.linalg.norm(scaled @ step))
    return x, basis.shape[1]


@pytest.mark.parametrize("seed", range(12))
def test_the_centre_is_that_of_a_dense_newton_method_in_any_units(seed):
    random = np.random.default_rng(seed)
    x = random.integers(-3, 4, 7) * 1.0
    G = np.vstack([random.integers(-5, 6, (9, 7)), np.eye(7), -np.ones(7)])
    h = G @ x + 2.0 ** random.integers(-6, 5, len(G))
    E, hidden = random.integers(-2, 3, (2, 2, 7))
    E, hidden = np.vstack([E, E.sum(axis=0)]), np.vstack([hidden, -hidden.sum(axis=0)])
    units, box = 2.0 ** random.integers(-10, 11, 7), np.tile([-np.inf, np.inf], (7, 1))
    box[:3] = (x[:3, None] + [-1, 4]) / units[:3, None]
    rows = np.vstack([G, hidden]) * units, np.r_[h, hidden @ x], E * units, E @ x
    answer = epra.feasible(*rows, box, centre=True)
    G, h = np.vstack([G, -np.eye(3, 7), np.eye(3, 7)]), np.r_[h, 1 - x[:3], x[:3] + 4]
    centre, dimension = compute_dense_center(G, h, np.vstack([E, hidden]), x)
    assert answer.centre and answer.certificate.ok and answer.dimension == dimension
    assert h - G @ (answer.x * units) == pytest.approx(h - G @ centre, rel=1e-6)


@pytest.mark.parametrize("preconditioner", ["auto", "jacobi"])
def test_a_variable_that_equations_hold_at_zero_stays_there(preconditioner):
    rows = {"A_eq": [[1, 3, 7], [0, 3, 7], [1, 0, 0]], "b_eq": [3, 3, 0]}
    bounds = [(-1, 5), (0, None), (0, None)]
    answer = epra.feasible(**rows, bounds=bounds, centre=True, preconditioner=preconditioner)
    assert answer.x[0] == 0 and answer.x == pytest.approx([0, 1 / 2, 3 / 14])


def test_center_of_a_box_a_point_and_a_large_bound():
    box = epra.feasible(bounds=[(0, 4), (1, 1), (-3, 1e12)], centre=True)
    assert box.x == pytest.approx([2, 1, 5e11]) and box.dimension == 2
    point = epra.feasible([[1, 1]], [0], bounds=(0, None), centre=True)
    assert (point.centre, point.dimension, point.x.tolist()) == (True, 0, [0, 0])


def test_an_unbounded_set_has_no_centre_but_a_dimension():
    answer = epra.feasible([[1, -1]], [1], bounds=(0, None), centre=True)
    assert (answer.centre, answer.dimension) == (False, 2) and "no centre" in answer.notes[-1]


def test_a_strip_is_centred_across_and_a_note_says_that_it_is_unbounded():
    answer = epra.feasible([[1, -1], [-1, 1], [-2, 2]], [3, 0, 0], centre=True)
    assert answer.centre and answer.x[0] - answer.x[1] == pytest.approx(2)
    assert answer.dimension == 2 and "no single centre" in answer.notes[-1]


def test_center_keeps_borderline_notes_and_exact_certificates():
    thirds = {"A_eq": [[1, 1, 1], [3, 3, 3]], "b_eq": [333.333333333, 1000], "bounds": (0, None)}
    answer = epra.feasible(**thirds, centre=True)
    assert answer.centre and answer.misses and answer.x == pytest.approx(1000 / 9)
    answer = epra.feasible([[1, 2]], [3], bounds=(0, None), centre=True, exact="decimal")
    assert answer.exact and answer.x == pytest.approx([1, 0.5])


@pytest.mark.parametrize("is_range", [True, False])
@pytest.mark.parametrize(("width", "length"), [(1e-5, 1e3), (2.0**-30, 8.0), (1.0, 1e9)])
def test_a_thin_strip_of_free_variables_is_centred_along_its_length(width, length, is_range):
    """u = x - y maximises log(u) + 2 log(length - u), and x + y is in the middle of the strip."""
    rows = [([1, -1], 0, np.inf), ([1, -1], -np.inf, length), ([3, -3], -np.inf, 3 * length)]
    strip = [([1, 1], 4, np.inf), ([1, 1], -np.inf, 4 + width)]
    rows += [([1, 1], 4, 4 + width)] if is_range else strip
    answer = epra.feasible(constraints=tuple(map(np.array, zip(*rows, strict=True))), centre=True)
    x, y = answer.x
    assert answer.centre and answer.dimension == 2
    assert x - y == pytest.approx(length / 3, rel=1e-6)
    assert x + y - 4 == pytest.approx(width / 2, rel=1e-5)


@pytest.mark.parametrize("bound", [1e3, 1e9, 1e15, np.inf])
def test_wide_bounds_on_linking_variables_do_not_move_the_centre(bound):
    chain = np.eye(4, 5) - np.eye(4, 5, 1)
    bounds = [(0, 10), *[(-bound, bound)] * 3, (2, 12)]
    answer = epra.feasible(A_eq=chain, b_eq=np.zeros(4), bounds=bounds, centre=True)
    assert answer.centre and answer.dimension == 1
    assert answer.x == pytest.approx(6, rel=1e-6 if bound > 1e3 else 1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_a_flux_polytope_with_blocked_reactions_and_a_conservation_law(seed):
    random = np.random.default_rng(seed)
    S = random.integers(-2, 3, (12, 24)) * (random.random((12, 24)) < 0.25) * 1.0
    S[:, 0] *= 1e-4
    S[0] = np.eye(24)[1]  # a dead end, which blocks a reversible reaction
    S = np.vstack([S, S[2] + S[3]])
    lower, upper = np.where(np.arange(24) < 16, -1000.0, 0.0), np.full(24, 1000.0)
    lower[2] = -10
    bounds = np.column_stack([lower, upper])
    answer = epra.feasible(A_eq=S, b_eq=np.zeros(13), bounds=bounds, centre=True)
    is_slack = answer.x != lower
    G, h = np.vstack([np.eye(24), -np.eye(24)[is_slack]]), np.r_[upper, -lower[is_slack]]
    expected, dimension = compute_dense_center(
        G, h, np.vstack([S, np.eye(24)[~is_slack]]), answer.x
    )
    assert answer.centre and answer.dimension == dimension and answer.x[1] == 0
    assert h - G @ answer.x == pytest.approx(h - G @ expected, rel=1e-6)


def test_the_centre_does_not_need_the_rank(monkeypatch):
    def refuse_rank(*_):
        raise EliminationLimitError("the elimination takes more work than was allowed")

    monkeypatch.setattr(Context, "make_exact_rank", refuse_rank)
    rows = [[1, 2, 0, 0], [2, 4, 0, 0], [1, 0, 1, -1]]
    bounds = [(0, None), (0, None), (None, None), (None, None)]
    answer = epra.feasible(A_eq=rows, b_eq=[4, 8, 0], bounds=bounds, centre=True)
    assert answer.centre and answer.x[:2] == pytest.approx([2, 1]) and answer.dimension is None


def test_a_centre_that_doubles_cannot_represent_is_not_claimed():
    rows = np.array([[1, 1], [1, -1]]), np.array([0, 0]), np.array([2.0**-10, 1e17])
    answer = epra.feasible(constraints=rows, centre=True)
    assert answer.feasible and answer.centre is None and answer.dimension == 2
