import numpy as np
import pytest
import scipy.sparse as sp

from epra import instances
from epra.linalg import krylov
from epra.linalg.preconditioners import JacobiPreconditioner
from epra.threads import limit_threads
from epra.validation import as_matrix

CG_CLASSES = [krylov.ArrayConjugateGradient, krylov.FusedConjugateGradient]


@pytest.mark.parametrize("solver_class", [*CG_CLASSES, krylov.ScipyConjugateGradient, krylov.LSQR])
@pytest.mark.parametrize("active_fraction", [0, 0.4, 0.9])
def test_zero_weights_exclude_their_columns(solver_class, active_fraction):
    S, rng = instances.streets(200).A, np.random.default_rng(0)
    A = as_matrix(S)
    z, w = rng.standard_normal(A.shape[1]), 1 + rng.random(A.shape[1])
    w *= rng.random(len(w)) < active_fraction
    solver = solver_class(A, JacobiPreconditioner(A), lambda: None)
    solver.set_weights(w)
    basis = w[:, None] * S.T.toarray()
    expected = basis @ np.linalg.lstsq(basis, z)[0]
    assert solver.solve(z, 1e-9, 0, None).image == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("error", "reduction"), [(1e-6, 0), (0, 1e-3)])
def test_array_cg_stops_with_the_fused_cg(error, reduction):
    S, rng = instances.web(3000).A, np.random.default_rng(0)
    A = as_matrix(sp.hstack([S, rng.random((S.shape[0], 1))]))  # a dense column, which is damped
    z, w = rng.standard_normal(A.shape[1]), 1 + rng.random(A.shape[1])
    counts, images = [], []

    def count_iteration():
        counts[-1] += 1

    for solver_class in CG_CLASSES:
        counts.append(0)
        solver = solver_class(A, JacobiPreconditioner(A), count_iteration)
        solver.set_weights(w)
        images.append(solver.solve(z, error, reduction, None).image)
    assert counts[0] > 5 and counts[0] == pytest.approx(counts[1], abs=1)
    assert np.linalg.norm(images[0] - images[1]) <= error + reduction * np.linalg.norm(z)


@pytest.mark.parametrize("thread_count", [1, 2])
@pytest.mark.parametrize(
    ("m", "n", "entry_count"),
    [(0, 3, 0), (3, 1, 2), (7, 5, 20), (3000, 40, 60_000), (140_000, 70_000, 600_000)],
)
def test_tiled_products_match_scipy(m, n, entry_count, thread_count):
    rng = np.random.default_rng(0)
    # Cubing concentrates entries in the first columns, which become too long for a tile.
    i, j = rng.random(entry_count) * m, rng.random(entry_count) ** 3 * n
    S = sp.csr_array((rng.standard_normal(entry_count), (i.astype(int), j.astype(int))), (m, n))
    y, z = rng.standard_normal(m), rng.standard_normal(n)
    operator = krylov.TiledOperator(as_matrix(S))
    for active_fraction in (1, 0.9, 0.3, 0.4, 0):
        w = (1 + rng.random(n)) * (rng.random(n) < active_fraction)
        image = w * (S.T @ y)
        with limit_threads(thread_count):
            operator.set_weights(w)
            assert np.allclose(operator.rmatvec(y), image)
            assert np.allclose(operator.matvec(z), S @ (w * z))
            assert np.isclose(operator.apply_normal(y), image @ image)
        assert np.allclose(operator.sums.sum(axis=0), S @ (w * image))
