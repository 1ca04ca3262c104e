"""Feasible linear systems and regressions with the structure of applications.

Each system but `pagerank` is built from a point of short binary fractions, so nothing is rounded.
"""

import math
from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.spatial import KDTree

from epra.arrays import Indices
from epra.instances.records import (
    Regression,
    System,
    create_rng,
    document_generator,
    require_dense_fits,
    require_integer,
)
from epra.instances.sparse import (
    MOVE_PROBABILITY,
    MOVE_SCALE,
    OBSERVATIONS_PER_FIRM,
    build_incidence_matrix,
    find_cycle_arcs,
)

HOURS, WEEKS, COMMODITIES, WORDS_PER_TEXT = 24, 52, 30, 20
NON_TREE_EDGE_FRACTION = 0.45  # of a grid's edges outside a spanning tree, for a degree of 2.9
VARIABLES_PER_BUS, ARCS_PER_NODE = 3.4, 2.9
LINKS_PER_PAGE, DAMPING = 3, 0.85
CONTACTS_PER_GRAIN = 5
DESTINATION_FRACTION = 0.03  # of the nodes, for each origin
YEARS = 10
ROWS_PER_WORKER = 5
MIN_ROWS_PER_REGRESSOR = 100  # with this many, a logit is practically never separated by chance


@document_generator
def power(n: int, seed: int = 0) -> System:
    """Generate DC power flow over a day, with free angles, line limits, ramping and storage."""
    n, rng = require_integer(n, "n", 300), create_rng(seed)
    tail, head, buses = _generate_near_planar_graph(n / HOURS / VARIABLES_PER_BUS, rng)
    C, lines = build_incidence_matrix(head, tail, buses, -1.0), len(tail)
    to_flow = sp.diags_array(2.0 ** rng.integers(0, 7, lines)) @ C.T
    identity = sp.eye_array(buses, format="csc")
    plants, stores = (identity[:, rng.random(buses) < fraction] for fraction in (0.4, 0.25))
    p, s = plants.shape[1], stores.shape[1]
    angle = np.outer(rng.integers(-32, 33, buses) / 256, rng.integers(6, 9, HOURS) / 8)
    output = np.outer(rng.integers(0, 33, p) / 4, rng.integers(6, 9, HOURS) / 8)
    flow = to_flow @ angle
    load = (C @ flow + plants @ output).T.ravel()

    hourly = sp.eye_array(HOURS)
    difference = hourly - sp.eye_array(HOURS, k=-1) - sp.eye_array(HOURS, k=HOURS - 1)
    blocks = [  # columns: angle, flow, output, charging, stored energy
        [None, sp.kron(hourly, C), sp.kron(hourly, plants), sp.kron(hourly, -stores), None],
        [sp.kron(hourly, to_flow), -sp.eye_array(HOURS * lines), None, None, None],
        [None, None, None, -sp.eye_array(HOURS * s), sp.kron(difference, sp.eye_array(s))],
        [None, None, sp.kron(difference, sp.eye_array(p)), None, None],
    ]
    rhs = np.r_[load, np.zeros(HOURS * (lines + s))]
    ramp = np.tile(output.max(axis=1) / 2 + 0.25, HOURS)
    limit = np.tile(np.abs(flow).max(axis=1) * rng.choice([1, 1.25, 2], lines) + 1 / 16, HOURS)
    free, rate, zeros = np.full(HOURS * buses, np.inf), np.ones(HOURS * s), np.zeros(HOURS * s)
    return System(
        _canonicalize_csr(sp.block_array(blocks)),
        np.r_[rhs, -ramp],
        np.r_[rhs, ramp],
        np.r_[-free, -limit, np.zeros(HOURS * p), -rate, zeros],
        np.r_[free, limit, np.tile(output.max(axis=1) + 1, HOURS), rate, 4 * rate],
        np.r_[angle.T.ravel(), flow.T.ravel(), output.T.ravel(), zeros, zeros],
    )


@document_generator
def freight(n: int, seed: int = 0) -> System:
    """Generate a flow of thirty commodities that share the capacities of one road network."""
    n, rng = require_integer(n, "n", 300), create_rng(seed)
    a, b, node_count = _generate_near_planar_graph(n / COMMODITIES / ARCS_PER_NODE, rng)
    shape = (COMMODITIES, 2 * len(a))
    one_way = np.tile(rng.random((COMMODITIES, len(a))) < 0.5, 2) ^ (np.arange(shape[1]) < len(a))
    flow = rng.integers(1, 9, shape) * (rng.random(shape) < 0.2) * one_way
    return _build_flow_system(a, b, node_count, flow, slack=rng.random(shape[1]) < 0.5)


@document_generator
def heat(n: int, seed: int = 0, *, centred: bool = True) -> System:
    """Generate a solid on a cubic mesh, heated within limits to stay near a target temperature."""
    length, rng = round(require_integer(n, "n", 8) ** (1 / 3)), create_rng(seed)
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(length, length))
    K = _canonicalize_csr(sp.kronsum(sp.kronsum(line, line), line))
    wave = np.sin(np.pi * np.arange(1, length + 1) / (length + 1))
    temperature = np.round(2**20 * np.einsum("i,j,k", wave, wave, wave).ravel()) / 2**20
    source = K @ temperature
    margin = np.abs(source).max() * rng.integers(1, 9, len(temperature)) / 16
    target = temperature if centred else temperature + rng.integers(-4, 5, len(temperature)) / 256
    lower, upper = target - 1 / 32, target + 1 / 32
    return System(K, source - margin, source + margin, lower, upper, temperature, 0)


@document_generator
def tables(n: int, seed: int = 0) -> System:
    """Generate a sparse three-way table of counts, constrained by its two-way margins."""
    length, rng = round(require_integer(n, "n", 8) ** (1 / 3)), create_rng(seed)
    i, j, k = np.indices((length,) * 3).reshape(3, -1)
    rows = np.r_[i * length + j, length**2 + i * length + k, 2 * length**2 + j * length + k]
    A = sp.csr_array((np.ones(len(rows)), (rows, np.tile(np.arange(length**3), 3))))
    return _build_nonnegative_system(A, rng.poisson(1.9 / length, length**3), slack=np.zeros(0))


@document_generator
def factory(n: int, seed: int = 0) -> System:
    """Generate a year's weekly production plan: a bill of materials, stocks and shared machines."""
    items, rng = require_integer(n, "n", 40 * WEEKS) // WEEKS // 2, create_rng(seed)
    parent = np.repeat(np.arange(items // 10, items), 3)
    component = parent - rng.integers(1, items // 10, len(parent))
    uses = sp.csr_array((rng.integers(1, 5, len(parent)) / 8, (component, parent)), (items, items))
    machine = rng.integers(items // 20, size=items)
    hours = sp.csr_array((rng.integers(1, 9, items) / 4, (machine, np.arange(items))))
    weekly, identity = sp.eye_array(WEEKS), sp.eye_array(items)
    carry = sp.kron(sp.eye_array(WEEKS, k=-1) - weekly, identity)
    A = sp.block_array([[sp.kron(weekly, identity - uses), carry], [sp.kron(weekly, hours), None]])
    plan = np.r_[rng.integers(0, 9, WEEKS * items), np.zeros(WEEKS * items)]
    return _build_nonnegative_system(A, plan, slack=4 * (rng.random(WEEKS * hours.shape[0]) < 0.1))


@document_generator
def words(n: int, seed: int = 0) -> System:
    """Generate a linear classifier of `n` texts of twenty words, with n / 10 variables."""
    n, rng = require_integer(n, "n", 20), create_rng(seed)
    vocabulary, text = n // 10, np.repeat(np.arange(n), WORDS_PER_TEXT)
    word = (vocabulary ** rng.random(len(text))).astype(int) - 1  # by Zipf's law
    X = sp.csr_array((np.ones(len(word)), (text, word)), (n, vocabulary))
    weights = rng.integers(-64, 65, vocabulary)
    score = X @ weights
    A = _canonicalize_csr(sp.diags_array(np.sign(score[score != 0])) @ X[score != 0])
    m, free = A.shape[0], np.full(vocabulary, np.inf)
    return System(A, np.ones(m), np.full(m, np.inf), -free, free, 2 * weights.astype(float), 0)


@document_generator
def pagerank(n: int, seed: int = 0) -> System:
    """Generate Nesterov's form of PageRank on a web with hubs: rounded data, every row tight."""
    n, rng = require_integer(n, "n", 10), create_rng(seed)
    newer = np.repeat(np.arange(1, n), LINKS_PER_PAGE)
    older = (newer * rng.random(len(newer)) ** 2).astype(int)
    links = sp.csr_array((np.ones(len(newer)), (newer, older)), (n, n))
    links = links + links.T
    walk = links @ sp.diags_array(DAMPING / links.sum(axis=0))
    rank = np.ones(n)
    for _ in range(math.ceil(math.log(1e-16, DAMPING))):
        rank = walk @ rank + (1 - DAMPING)
    A = _canonicalize_csr(sp.vstack([np.ones((1, n)), walk - sp.eye_array(n)]))
    row_lower, row_upper = np.r_[n, np.full(n, -np.inf)], np.r_[n, np.full(n, DAMPING - 1)]
    return System(A, row_lower, row_upper, np.zeros(n), np.full(n, np.inf), rank, n)


@document_generator
def masonry(n: int, seed: int = 0) -> System:
    """Generate grains in a box, with compressive contact forces in equilibrium with the loads."""
    n, rng = require_integer(n, "n", 300), create_rng(seed)
    length = round((n / CONTACTS_PER_GRAIN) ** (1 / 3))
    position = 8 * np.indices((length,) * 3).reshape(3, -1).T + rng.integers(-3, 4, (length**3, 3))
    a, b = KDTree(position).query_pairs(11.2, output_type="ndarray").T
    is_interior = ((position > 4) & (position < 8 * length - 12)).all(axis=1)  # else in a wall
    C = build_incidence_matrix(b, a, len(position), -1.0)[is_interior]
    by_axis = sp.vstack([C @ sp.diags_array(1.0 * d) for d in (position[b] - position[a]).T])
    A = _canonicalize_csr(by_axis)[np.arange(by_axis.shape[0]).reshape(3, -1).T.ravel()]
    A = A[:, np.unique(A.indices)]
    push = rng.integers(1, 9, A.shape[1]) * (rng.random(A.shape[1]) < 0.7)
    return _build_nonnegative_system(A, push, slack=np.zeros(0))


@document_generator
def scan(n: int, seed: int = 0) -> System:
    """Generate a tomography of a porous solid: densities in [0, 1], summed in nine directions."""
    length, rng = round(require_integer(n, "n", 27) ** (1 / 3)), create_rng(seed)
    cells, rays = np.indices((length,) * 3).reshape(3, -1).T, []
    for direction in product((-1, 0, 1), repeat=3):
        if direction > (0, 0, 0) and 0 in direction:
            line = (np.cross(cells, direction) + 2 * length) @ (4 * length) ** np.arange(3)
            ray = np.unique(line, return_inverse=True)[1]
            rays.append(sp.csr_array((np.ones(len(cells)), (ray, np.arange(len(cells))))))
    field = gaussian_filter(rng.normal(size=(length,) * 3), length / 16).ravel()
    density = np.round(8 * np.clip(3 * field / field.std(), 0, 1)) / 8
    A = _canonicalize_csr(sp.vstack(rays))
    return System(A, A @ density, A @ density, np.zeros(len(cells)), np.ones(len(cells)), density)


@document_generator
def traffic(n: int, seed: int = 0) -> System:
    """Generate flows from many origins within a city's street capacities, of which a few bind."""
    n, rng = require_integer(n, "n", 1000), create_rng(seed)
    origins = round(n**0.5 / 12)
    a, b, node_count = _generate_near_planar_graph(n / origins / ARCS_PER_NODE, rng)
    tail, head = np.r_[a, b].astype(np.int32), np.r_[b, a].astype(np.int32)
    arcs = len(tail)
    arc_of = sp.csr_array((np.arange(arcs), (tail, head)), (node_count, node_count))
    lengths = sp.csr_array((1 + rng.random(arcs), (tail, head)), (node_count, node_count))
    starts = rng.choice(node_count, origins, replace=False)
    predecessors = dijkstra(lengths, indices=starts, return_predecessors=True)[1]
    # Trace all trips back from their destinations along the shortest paths, one arc per pass.
    origin, node = np.nonzero(rng.random((origins, node_count)) < DESTINATION_FRACTION)
    trips, flow = rng.integers(1, 9, len(node)), np.zeros((origins, arcs))
    while (is_away := predecessors[origin, node] >= 0).any():
        origin, node, trips = origin[is_away], node[is_away], trips[is_away]
        np.add.at(flow, (origin, arc_of[predecessors[origin, node], node]), trips)
        node = predecessors[origin, node]
    load = flow.sum(axis=0)
    capacity = np.maximum(load + 1, np.quantile(load, 0.9).round())
    return _build_flow_system(a, b, node_count, flow, slack=capacity - load)


def _generate_near_planar_graph(
    node_count: float, rng: np.random.Generator
) -> tuple[Indices, Indices, int]:
    """Return (tails, heads, node count) of a grid's random spanning tree plus other edges."""
    length = round(node_count**0.5)
    node = np.arange(length * length).reshape(length, length)
    a = np.r_[node[:-1].ravel(), node[:, :-1].ravel()]
    b = np.r_[node[1:].ravel(), node[:, 1:].ravel()]
    tree = minimum_spanning_tree(sp.csr_array((1 + rng.random(len(a)), (a, b)), (node.size,) * 2))
    kept = (np.asarray(tree[a, b]).ravel() > 0) | (rng.random(len(a)) < NON_TREE_EDGE_FRACTION)
    return a[kept], b[kept], node.size


def _build_flow_system(
    a: Indices, b: Indices, size: int, flow: np.ndarray, slack: np.ndarray
) -> System:
    """Return a multicommodity `flow` on `size` nodes, with arcs from `a` to `b` and back."""
    C, count = build_incidence_matrix(np.r_[b, a], np.r_[a, b], size, -1.0), len(flow)
    A = sp.vstack([sp.kron(sp.eye_array(count), C), sp.hstack([sp.eye_array(C.shape[1])] * count)])
    return _build_nonnegative_system(A, flow.ravel(), slack)


def _build_nonnegative_system(A: sp.sparray, x: np.ndarray, slack: np.ndarray) -> System:
    """Return x >= 0 with equations, followed by upper bounds that have `slack` at `x`."""
    A, x = _canonicalize_csr(A), x.astype(float)
    rhs, used = np.split(A @ x, [A.shape[0] - len(slack)])
    row_lower, row_upper = np.r_[rhs, np.full(len(slack), -np.inf)], np.r_[rhs, used + slack]
    return System(A, row_lower, row_upper, np.zeros(len(x)), np.full(len(x), np.inf), x)


def _canonicalize_csr(A: sp.sparray) -> sp.csr_array:
    """Return `A` without duplicates, or the zeros that `sp.kron` stores for a small factor."""
    A = sp.csr_array(A)
    A.sum_duplicates()
    A.eliminate_zeros()
    return A


@document_generator
def logit(n: int, seed: int = 0, *, regressors: int = 50, separated: int = 0) -> Regression:
    """Generate a tall, dense logit with Gaussian regressors and a signal as weak as the noise.

    If `separated` is positive, the last regressor is a dummy for that many rows, whose y is 1.
    """
    regressors, rng = require_integer(regressors, "regressors", 1), create_rng(seed)
    n = require_integer(n, "n", MIN_ROWS_PER_REGRESSOR * regressors)
    require_dense_fits(n, regressors)
    x = rng.standard_normal((n, regressors))
    y = (x.sum(axis=1) / regressors**0.5 > rng.logistic(size=n)).astype(float)
    count, is_separated = require_integer(separated, "separated", 0, n // 2), np.zeros(n, bool)
    is_separated[rng.choice(n, count, replace=False)] = True
    if separated:
        x[:, -1], y[is_separated] = is_separated, 1
    return Regression(y, x, None, "logit", is_separated)


@document_generator
def workers(n: int, seed: int = 0, *, far: bool = True) -> Regression:
    """Generate counts with worker, firm and year effects, and a fifth of the rows at another firm.

    Many rows are separated only by the combination of two effects.
    """
    n, rng = require_integer(n, "n", OBSERVATIONS_PER_FIRM), create_rng(seed)
    worker_count, firms = n // ROWS_PER_WORKER, n // OBSERVATIONS_PER_FIRM
    worker, year = rng.integers(worker_count, size=n), rng.integers(YEARS, size=n)
    moves = rng.random(n) < MOVE_PROBABILITY
    hop = rng.integers(firms, size=n) if far else np.round(MOVE_SCALE * rng.standard_cauchy(n))
    firm = (worker * firms // worker_count + np.where(moves, hop, 0).astype(int)) % firms
    y = rng.poisson(0.4, n)
    # One job has a positive count in every year, and twice in the first. No combination that
    # is 0 on those rows can use the years or x, which leaves a graph of workers and firms.
    job = slice(YEARS + 1)
    worker[job], firm[job], year[job], y[job] = 0, 0, np.arange(YEARS + 1) % YEARS, 1
    # A row is an arc from worker to firm, both ways if y > 0, and separated if on no cycle.
    node = worker_count + firm
    tail, head = np.r_[worker, node[y > 0]], np.r_[node, worker[y > 0]]
    separated = ~find_cycle_arcs(tail, head, worker_count + firms)[:n]
    return Regression(y, rng.normal(size=n), [worker, firm, year], "poisson", separated)
