"""One run of each experiment, on the instance of a given kind, shape and seed."""

import time

import numpy as np
from scipy.optimize import linprog

import epra
from epra import instances
from epra.matrix import Communicator
from epra.methods.basic_procedures import PROCEDURES, allows_rescaling


def generate_instance(kind, shape, seed):
    return getattr(instances, kind)(*shape, seed=seed)


class ExactProjection:
    """The projection onto the span of `basis`. `complement` spans the rest; both are from QR."""

    comm = Communicator()

    def __init__(self, basis, complement):
        self._matrix = basis @ basis.T
        self._is_smaller = basis.shape[1] <= complement.shape[1]
        self._basis = np.ascontiguousarray(basis if self._is_smaller else complement)

    def __call__(self, z):
        part = self._basis @ (z @ self._basis)
        return part if self._is_smaller else z - part

    def project_vertex(self, u):
        return self._matrix[u.entries.start]


def run_basic_procedure(kind, shape, seed, scheme, epsilon, limit, reading):
    """Run one basic procedure, with the stopping test that `reading` selects.

    "printed" is the paper's pseudocode, on L. The authors' code runs on L and L⊥ in lockstep, and
    stops when either has Pu > 0, or u - Pu > 0, or a cut, which it tests on "Pz" or on "Pu".
    """
    (m, n), A = shape, generate_instance(kind, shape, seed).A.toarray()
    image, kernel = np.hsplit(np.linalg.qr(A.T, mode="complete").Q, [m])
    subspaces = [(kernel, image)] if reading == "printed" else [(kernel, image), (image, kernel)]
    procedures = [
        PROCEDURES[scheme](ExactProjection(*subspace), np.full(n, 1 / n)) for subspace in subspaces
    ]

    def is_terminal(z, Pz, u, Pu):
        is_solved = Pz.min() > 0 if reading == "printed" else Pu.min() > 0 or (u > Pu).all()
        tested = Pu if reading == "Pu" else Pz
        return is_solved or allows_rescaling(z, tested, epsilon, ExactProjection.comm)

    start = time.process_time()
    for step, iterates in enumerate(zip(*procedures, strict=True)):
        ended = any(is_terminal(*iterate) for iterate in iterates)
        if ended or step >= limit:
            return {"steps": step, "ended": ended, "seconds": time.process_time() - start}


def solve(instance, **settings):
    """Solve in the paper's configuration, overridden by `settings`."""
    defaults = {"method": "smooth", "projector": "dense", "presolve": False, "balance": False}
    return epra.solve(instance.A, threads=1, **defaults | settings)


def run_whole_algorithm(kind, shape, seed, **settings):
    instance = generate_instance(kind, shape, seed)
    start = time.process_time()
    result = solve(instance, **settings)
    seconds = time.process_time() - start
    if result.status == "interrupted":
        raise KeyboardInterrupt  # otherwise it would be cached as a failure
    is_expected = instance.in_b is None or np.array_equal(result.B, np.flatnonzero(instance.in_b))
    point = {"x": result.x.tolist(), "s": result.s.tolist()} if seed == 0 else {}  # to be drawn
    return point | {
        "rescalings": result.stats.rounds - 1,  # the last round ends without one
        "steps": result.stats.basic_steps,
        "projections": result.stats.projections,
        "krylov_steps": result.stats.krylov_steps,
        "seconds": seconds,
        "right": bool(result.status == "solved" and is_expected),
        "feasible": len(result.N) == 0,
    }


def run_highs(kind, shape, seed):
    """Decide whether A x = 0 has an x >= 1, which fixes a naive or controlled partition."""
    A = generate_instance(kind, shape, seed).A
    start = time.process_time()
    answer = linprog(np.zeros(A.shape[1]), A_eq=A, b_eq=np.zeros(A.shape[0]), bounds=(1, None))
    seconds = time.process_time() - start
    return {"seconds": seconds, "feasible": {0: True, 2: False}.get(answer.status)}
