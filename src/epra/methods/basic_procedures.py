"""The four basic procedures, Algorithms 2 to 5 of Peña and Soheili, and their cuts.

Each procedure is the body of the paper's loop, and yields vectors that it may later modify in
place. The caller tests for termination. Pz is updated by linearity, so a step costs one projection
or one column of P. Inner products use P = P'P: |Pz|² = <z, Pz>, and |Pu|² = <u, Pu>.

A procedure ends with a cut. v = z - Pz is orthogonal to the subspace, so each of its points x >= 0
has v_i x_i <= <v⁻, x>. Coordinate i is scaled by v_i over a norm of v⁻, which is the cut's slack.
"""

from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np

from epra.arrays import Vector, is_host_array
from epra.matrix import Communicator
from epra.native import Doubles, kernel


@kernel
def _combine_vectors(
    size: int, a: float, x: Doubles, b: float, y: Doubles, c: float, z: Doubles, out: Doubles
) -> None: ...


@kernel
def _filter_above(
    size: int, v: Doubles, offset: float, threshold: float, out: Doubles, total: Doubles
) -> int: ...


@kernel
def _compute_excess(size: int, v: Doubles, offset: float, limit: float, out: Doubles) -> None: ...


@kernel
def _measure_cut(size: int, z: Doubles, Pz: Doubles, maxima: Doubles) -> float: ...


def combine_vectors(*terms: tuple[float, Vector]) -> Vector:
    """Return the sum of one to three (coefficient, vector) `terms`, in one pass on the host."""
    coefficient, vector = terms[0]
    if not is_host_array(vector):
        return sum((a * x for a, x in terms[1:]), coefficient * vector)
    first, second, third = terms + ((0.0, vector),) * (3 - len(terms))
    _combine_vectors(len(vector), *first, *second, *third, out := np.empty(len(vector)))
    return out


class Vertex(NamedTuple):
    """A vertex e_i of the simplex, or the mean of one vertex from each of several tied ranks."""

    entries: slice  # selects i on this rank; empty if i is on another
    height: float  # of each nonzero entry
    value: float  # the inner product with the vector by which it was chosen


def find_min_vertex(v: Vector, comm: Communicator) -> Vertex:
    """Return the u in the simplex that minimizes <u, v>."""
    i = int(v.argmin()) if len(v) else 0
    local_min = float(v[i]) if len(v) else np.inf
    value = -comm.allreduce_max(-local_min)
    is_local = int(local_min == value)
    return Vertex(slice(i, i + is_local), 1 / comm.allreduce_sum(is_local), value)


def project_onto_simplex(v: Vector, comm: Communicator) -> Vector:
    """Return the nearest point of the simplex, (v - τ)+ with τ such that it sums to 1.

    This is Michelot's method. Each pass drops the entries below a lower bound on τ, typically half
    or more, so the work is linear and needs no sort across ranks.
    """
    out, is_host = np.empty_like(v, float), is_host_array(v)

    def filter_above(u: Vector, offset: float, threshold: float) -> tuple[Vector, float]:
        if is_host:
            length = _filter_above(len(u), u, offset, threshold, out, total := np.empty(1))
            return out[:length], total[0]
        above = u[u - offset > threshold] - offset
        return above, float(above.sum())

    offset, threshold = comm.max(v), -1.0  # without the offset, a large v would round the 1 away
    above, total = filter_above(v, offset, threshold)
    size = 0.0
    while size != (size := comm.allreduce_sum(len(above))):
        threshold = max((comm.allreduce_sum(total) - 1) / size, threshold)
        above, total = filter_above(above, 0.0, threshold)
    if not is_host:
        return np.maximum(v - offset - threshold, 0.0)
    _compute_excess(len(v), v, offset, threshold, out)
    return out


class Iterate(NamedTuple):
    """z minimizes |Pz|. The smooth perceptron's u maximizes min(Pu); in the others, u is z."""

    z: Vector
    Pz: Vector
    u: Vector
    Pu: Vector


class Operator(Protocol):
    """The orthogonal projection P onto a subspace."""

    comm: Communicator

    def __call__(self, z: Vector) -> Vector:
        """Return P z as a new vector."""

    def project_vertex(self, u: Vertex) -> Vector:
        """Return P u, which the caller must not modify."""


def run_perceptron(P: Operator, z: Vector) -> Iterator[Iterate]:
    z, Pz = z.copy(), P(z)
    for t in count():
        yield Iterate(z, Pz, z, Pz)
        u = find_min_vertex(Pz, P.comm)
        _move_toward(z, Pz, u, P.project_vertex(u), 1 / (t + 1))


def run_von_neumann(P: Operator, z: Vector) -> Iterator[Iterate]:
    z, Pz = z.copy(), P(z)
    while True:
        yield Iterate(z, Pz, z, Pz)
        u = find_min_vertex(Pz, P.comm)
        Pu = P.project_vertex(u)
        theta = _search_line(P.comm.dot(z, Pz), u, Pu, P.comm)
        _move_toward(z, Pz, u, Pu, min(max(theta, 0.0), 1.0))


def run_away_steps(P: Operator, z: Vector) -> Iterator[Iterate]:
    """A step away from v is a step of negative length toward it."""
    z, Pz = z.copy(), P(z)
    while True:
        yield Iterate(z, Pz, z, Pz)
        square = P.comm.dot(z, Pz)
        u = find_min_vertex(Pz, P.comm)
        v = find_min_vertex(np.where(z > 0, -Pz, np.inf), P.comm)
        v = Vertex(v.entries, v.height, -v.value)
        weight = P.comm.min(z[v.entries]) / v.height
        if square - u.value > v.value - square or weight >= 1:
            vertex, min_theta, max_theta = u, 0.0, 1.0
        else:
            vertex, min_theta, max_theta = v, -weight / (1 - weight), 0.0
        column = P.project_vertex(vertex)
        theta = min(max(_search_line(square, vertex, column, P.comm), min_theta), max_theta)
        _move_toward(z, Pz, vertex, column, theta)
        if theta == min_theta < 0:  # v leaves the support, up to rounding
            z[v.entries] *= z[v.entries] > 1e-12 * weight


def run_smooth_perceptron(P: Operator, center: Vector) -> Iterator[Iterate]:
    """The paper's update of u leaves the simplex. The correct one is (1-θ)(u + θz) + θ² u_μ(Pu)."""

    def smooth(v: Vector, mu: float) -> tuple[Vector, Vector]:
        u_mu = project_onto_simplex(combine_vectors((1, center), (-1 / mu, v)), P.comm)
        return u_mu, P(u_mu)

    u, Pu, mu = center, P(center), 2.0
    z, Pz = u_mu, Pu_mu = smooth(Pu, mu)
    for t in count():
        yield Iterate(z, Pz, u, Pu)
        theta = 2 / (t + 3)
        rest = 1 - theta
        u = combine_vectors((rest, u), (rest * theta, z), (theta**2, u_mu))
        Pu = combine_vectors((rest, Pu), (rest * theta, Pz), (theta**2, Pu_mu))
        mu *= rest
        u_mu, Pu_mu = smooth(Pu, mu)
        z = combine_vectors((rest, z), (theta, u_mu))
        Pz = combine_vectors((rest, Pz), (theta, Pu_mu))


PROCEDURES: dict[str, Callable[[Operator, Vector], Iterator[Iterate]]] = {
    "perceptron": run_perceptron,
    "von-neumann": run_von_neumann,
    "away-steps": run_away_steps,
    "smooth": run_smooth_perceptron,
}


def _search_line(square: float, u: Vertex, Pu: Vector, comm: Communicator) -> float:
    """Return the θ that minimizes |P(z + θ(u - z))|, where `square` = |Pz|²."""
    curvature = square + u.height * comm.sum(Pu[u.entries]) - 2 * u.value
    return (square - u.value) / curvature if curvature > 0 else 0.0


def _move_toward(z: Vector, Pz: Vector, u: Vertex, Pu: Vector, theta: float) -> None:
    """Set z += θ(u - z) in place, and update `Pz`."""
    z *= 1 - theta
    z[u.entries] += theta * u.height
    Pz *= 1 - theta
    Pz += theta * Pu


def allows_rescaling(z: Vector, Pz: Vector, epsilon: float, comm: Communicator) -> bool:
    """Test |(Pz)+|₁ <= ε |z|∞, the paper's condition for ending a basic procedure with a cut."""
    return comm.sum(np.maximum(Pz, 0.0)) <= epsilon * comm.max(z)


class PaperCut:
    """The paper's cut, with z as v and |(Pz)+|₁ as the slack."""

    # Times ε|z|∞, it is added to the slack: inexact projections cannot justify a larger factor.
    NOISE = 1e-3

    def __init__(self, epsilon: float, comm: Communicator) -> None:
        self._epsilon, self._comm, self._noise = epsilon, comm, self.NOISE * epsilon

    def is_sufficient(self, z: Vector, Pz: Vector) -> bool:
        return allows_rescaling(z, Pz, self._epsilon, self._comm)

    def compute(self, z: Vector, Pz: Vector) -> tuple[Vector, float]:
        """Return v and the slack."""
        return z, self._comm.sum(np.maximum(Pz, 0.0)) + self._noise * self._comm.max(z)


class OneNormCut(PaperCut):
    """A valid cut (no point leaves the unit box) whose factors are at least the paper's."""

    def compute(self, z: Vector, Pz: Vector) -> tuple[Vector, float]:
        v = z - Pz
        return v, self._noise * self._comm.max(z) - self._comm.sum(np.minimum(v, 0.0))


class FourNormCut(PaperCut):
    """A heuristic cut, which assumes that only a few entries of v⁻ affect each x_i.

    The 1-norm sums the error of every column, and reducing that takes √n steps per iteration.
    An excessive factor changes no sign. At worst it trims a column that must be restored.
    """

    MIN_GAIN = 4.0  # the factor, times ε, that suffices: less takes more iterations, more steps

    def is_sufficient(self, z: Vector, Pz: Vector) -> bool:
        slack, max_v = self._measure(z, Pz)
        return self.MIN_GAIN * slack <= self._epsilon * max_v

    def compute(self, z: Vector, Pz: Vector) -> tuple[Vector, float]:
        return z - Pz, self._measure(z, Pz)[0]

    def _measure(self, z: Vector, Pz: Vector) -> tuple[float, float]:
        comm = self._comm
        if is_host_array(z):
            powers = comm.allreduce_sum(_measure_cut(len(z), z, Pz, maxima := np.empty(2)))
            max_z, max_v = map(comm.allreduce_max, maxima.tolist())
        else:
            v = z - Pz
            powers, max_z, max_v = comm.sum(np.minimum(v, 0.0) ** 4), comm.max(z), comm.max(v, 0.0)
        return powers**0.25 + self._noise * max_z, max_v


def compute_multi_factors(v: Vector, slack: float, comm: Communicator) -> Vector:
    """Return the factors that rescale every coordinate as far as the cut allows."""
    return np.maximum(v / slack, 1.0)


def compute_single_factors(v: Vector, slack: float, comm: Communicator) -> Vector:
    """Return the factors that rescale only the largest entry of `v`, as originally proposed."""
    factors, largest = np.ones_like(v), find_min_vertex(-v, comm).entries
    factors[largest] = compute_multi_factors(v[largest], slack, comm)
    return factors


RESCALINGS = {"multi": compute_multi_factors, "single": compute_single_factors}
