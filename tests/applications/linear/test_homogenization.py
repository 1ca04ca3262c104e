import numpy as np
import scipy.sparse as sp

from epra.applications.linear.homogenization import HomogeneousCone
from epra.applications.linear.tolerances import compute_column_sums, evaluate_constraints
from epra.linear_system import LinearSystem
from epra.names import SelectedNames, SubscriptNames

inf = np.inf


def system(A, bounds):
    return LinearSystem(sp.csr_array(A, dtype=float), np.array(bounds, float), [])


def test_cone_has_unrounded_entries_and_one_row_per_range():
    rows, variables = [[3, 4], [-inf, 5], [6, 6], [-inf, inf]], [[0, 7], [-inf, 0], [0, 0]]
    cone = HomogeneousCone(system([[2, 8, 9]] * 4, rows + variables))
    assert cone.A.has_canonical_format and not cone.free.any()
    assert cone.A.toarray().tolist() == [
        [2, -8, -1, 0, 0, 0, 0, 0],
        [0, 0, 1, -1, 0, 0, 0, -3],
        [0, 0, -1, 0, -1, 0, 0, 4],
        [-2, 8, 0, 0, 0, -1, 0, 5],
        [2, -8, 0, 0, 0, 0, 0, -6],
        [-1, 0, 0, 0, 0, 0, -1, 7],
    ]


def test_row_activity_keeps_small_terms_beside_large_ones():
    values, sizes = evaluate_constraints(
        system([[1, 1, -1]], np.zeros((4, 2))), np.array([1e18, 1, 1e18])
    )
    assert (values[0], sizes[0]) == (1, 2e18)


def test_column_sums_agree_with_numpy():
    rng = np.random.default_rng(0)
    A, multipliers = rng.normal(size=(5, 3)), rng.random((8, 2)) * (rng.random((8, 2)) < 0.5)
    totals, sizes = compute_column_sums(system(A, np.zeros((8, 2))), multipliers)
    assert np.allclose(totals, A.T @ (multipliers[:5] @ [1, -1]))
    assert np.allclose(sizes, abs(A).T @ multipliers[:5].sum(axis=1))


def test_names_are_generated_lazily():
    names = SubscriptNames([("a", 2), ("b", 0), ("x", 1)])
    assert list(names) == names[:] == ["a[0]", "a[1]", "x[0]"] and names[-1] == "x[0]"
    assert list(SelectedNames(names, np.array([2, 0]))) == ["x[0]", "a[0]"]
