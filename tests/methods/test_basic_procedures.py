from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from threading import Barrier

import numpy as np
import pytest
from scipy.linalg import null_space

from epra.matrix import Communicator
from epra.methods.basic_procedures import (
    PROCEDURES,
    FourNormCut,
    OneNormCut,
    PaperCut,
    allows_rescaling,
    combine_vectors,
    compute_multi_factors,
    compute_single_factors,
    find_min_vertex,
    project_onto_simplex,
)

N = 24
CENTER = np.full(N, 1 / N)
every_procedure = pytest.mark.parametrize("procedure", PROCEDURES.values(), ids=PROCEDURES)


class DenseProjection:
    """One rank's rows of P."""

    def __init__(self, P, comm=None, partition=slice(None), gather=lambda z: z):
        self.rows = P[partition]
        self.comm = comm or Communicator()
        self.gather = gather
        self.call_count = 0

    def __call__(self, z):
        self.call_count += 1
        return self.rows @ self.gather(z)

    def project_vertex(self, u):
        z = np.zeros(len(self.rows))
        z[u.entries] = u.height
        return self(z)


class ThreadCommunicator(Communicator):
    def __init__(self, rank, buffer, barrier):
        self.rank, self.buffer, self.barrier = rank, buffer, barrier

    def exchange(self, value):
        self.buffer[self.rank] = value
        self.barrier.wait()
        values = list(self.buffer)
        self.barrier.wait()
        return values

    def allreduce_sum(self, value):
        return sum(self.exchange(value))

    def allreduce_max(self, value):
        return max(self.exchange(value))


def make_projection(seed, kernel_vector=None, rows=N // 2):
    """Return the projection onto a random matrix's kernel, which contains `kernel_vector`."""
    A = np.random.default_rng(seed).standard_normal((rows, N))
    if kernel_vector is not None:
        A -= np.outer(A @ kernel_vector, kernel_vector) / (kernel_vector @ kernel_vector)
    basis = null_space(A)
    return basis @ basis.T


def get_iterate(steps, iterates):
    return next(islice(iterates, steps, None))


@every_procedure
@pytest.mark.parametrize("seed", range(3))
def test_iterates_stay_in_simplex_with_consistent_projection(procedure, seed):
    P = make_projection(seed)
    operator = DenseProjection(P)
    for step, (z, Pz, u, Pu) in enumerate(procedure(operator, CENTER)):
        assert step < 20_000
        for point, image in ((z, Pz), (u, Pu)):
            assert point.min() >= 0
            assert abs(point.sum() - 1) < 1e-10
            assert np.abs(image - P @ point).max() < 1e-10
        if Pz.min() > 0 or allows_rescaling(z, Pz, 0.5, Communicator()):
            break
    assert operator.call_count <= step + 2


def test_smooth_perceptron_matches_corrected_algorithm():
    P = make_projection(0)
    u, mu = CENTER, 2.0

    def smooth():
        return project_onto_simplex(CENTER - P @ u / mu, Communicator())

    z = smooth()
    for t in range(30):
        theta = 2 / (t + 3)
        u = (1 - theta) * (u + theta * z) + theta**2 * smooth()
        mu *= 1 - theta
        z = (1 - theta) * z + theta * smooth()
    assert get_iterate(30, PROCEDURES["smooth"](DenseProjection(P), CENTER))[0] == pytest.approx(z)


@pytest.mark.parametrize("name", ["von-neumann", "away-steps"])
def test_line_search_never_increases_projection_norm(name):
    iterates = islice(PROCEDURES[name](DenseProjection(make_projection(1)), CENTER), 300)
    assert np.diff([Pz @ Pz for _, Pz, *_ in iterates]).max() < 1e-15


def test_away_step_drops_coordinate():
    z = get_iterate(100, PROCEDURES["away-steps"](DenseProjection(make_projection(1)), CENTER)).z
    assert (z == 0).any()


@every_procedure
def test_ranks_match_serial_iterates_with_empty_partition(procedure):
    P, partitions = make_projection(2), [slice(0, 10), slice(10, 10), slice(10, N)]
    buffer, barrier = [None] * 3, Barrier(3, timeout=60)

    def run(rank):
        comm = ThreadCommunicator(rank, buffer, barrier)
        operator = DenseProjection(
            P, comm, partitions[rank], lambda z: np.concatenate(comm.exchange(z))
        )
        return get_iterate(8, procedure(operator, CENTER[partitions[rank]]))[0]

    with ThreadPoolExecutor(3) as pool:
        z = np.concatenate(list(pool.map(run, range(3))))
    assert z == pytest.approx(get_iterate(8, procedure(DenseProjection(P), CENTER))[0])


def test_one_norm_cut_is_valid_and_dominates_paper_cut():
    x = np.r_[np.full(N - 3, 1e-4), np.ones(3)]
    iterates = PROCEDURES["smooth"](
        DenseProjection(make_projection(0, kernel_vector=x, rows=N - 2)), CENTER
    )
    cut = OneNormCut(0.5, Communicator())
    z, Pz, *_ = next(each for each in islice(iterates, 500) if cut.is_sufficient(each.z, each.Pz))
    v, slack = cut.compute(z, Pz)
    factors = compute_multi_factors(v, slack, Communicator())
    assert (factors * x <= 1).all()
    paper_factors = compute_multi_factors(
        *PaperCut(0.5, Communicator()).compute(z, Pz), Communicator()
    )
    assert paper_factors == pytest.approx(np.maximum(z / np.maximum(Pz, 0).sum(), 1), rel=0.01)
    assert (factors >= paper_factors).all()
    assert np.sort(compute_single_factors(v, slack, Communicator()))[-2:].tolist() == [
        1,
        factors.max(),
    ]


@pytest.mark.parametrize(("kind", "norm"), [(OneNormCut, 1), (FourNormCut, 4)])
def test_cut_slack_is_norm_of_negative_part_plus_noise(kind, norm):
    z, Pz = np.random.default_rng(0).random((2, 1001))
    expected = np.linalg.norm(np.minimum(z - Pz, 0), norm) + 5e-4 * z.max()
    assert kind(0.5, Communicator()).compute(z, Pz)[1] == pytest.approx(expected)


def project_by_sorting(v):
    ordered = np.sort(v)[::-1]
    return np.maximum(v - np.max((np.cumsum(ordered) - 1) / np.arange(1, len(v) + 1)), 0)


@pytest.mark.parametrize("n", [1, 2, 7, 1000])
@pytest.mark.parametrize("scale", [0, 1e-6, 1e-2, 1, 1e3])
def test_simplex_projection_matches_sorting(n, scale):
    v = scale * np.random.default_rng(n).standard_normal(n)
    original = v.copy()
    assert project_onto_simplex(v, Communicator()) == pytest.approx(
        project_by_sorting(v), abs=1e-12
    )
    assert (v == original).all()


def test_simplex_projection_handles_huge_entries():
    assert project_onto_simplex(np.array([1e20, 1e20, 0]), Communicator()).tolist() == [0.5, 0.5, 0]


def test_simplex_projection_takes_linear_work():
    class CountingCommunicator(Communicator):
        entries = 0

        def allreduce_sum(self, value):
            self.entries += value if isinstance(value, int) else 0  # what the next pass visits
            return value

    comm, n = CountingCommunicator(), 100_000
    project_onto_simplex(1e-3 * np.random.default_rng(0).random(n), comm)
    assert n <= comm.entries < 3 * n


def test_min_vertex_breaks_ties_by_first_index():
    assert find_min_vertex(np.array([3.0, -1, -1]), Communicator()) == (slice(1, 2), 1, -1)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("size", [0, 5, 50_001])
def test_combine_vectors_matches_numpy(count, size):
    rng = np.random.default_rng(0)
    weights, vectors = rng.standard_normal(count), rng.standard_normal((count, size))
    assert np.allclose(combine_vectors(*zip(weights, vectors, strict=True)), weights @ vectors)
