"""Krylov solvers for the projection: array-generic CG, fused CG, and scipy's CG and LSQR."""

import itertools
import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from epra.arrays import Mask, Vector, dot
from epra.linalg.preconditioners import JacobiPreconditioner, Preconditioner
from epra.linalg.projector import IterationCallback, Projection, StrategyChanged
from epra.linalg.selection import Strategy
from epra.matrix import Matrix
from epra.native import Address, Bools, Doubles, Handle, Pointer, kernel
from epra.sparse import SparseMatrix


@dataclass(frozen=True)
class KrylovParameters:
    max_iterations: int = 20_000
    shift: float = 1e-14  # times diag(K), for dependent rows; a larger one would hide thin cones
    residual_rounding: float = 4e-17  # times ‖z‖: the rounding error of the initial residual
    condition_scale: int = 10  # k iterations suggest a condition number of (k / this)²
    max_tightening: float = 10  # beyond it, CG resolves directions that rescaling removes anyway
    max_idle_fraction: float = 0.25  # of the tiled columns at weight 0, before tiles are rebuilt


PARAMETERS = KrylovParameters()


@kernel
def _create_tiles(A: Pointer, At: Pointer, is_active: Bools) -> Address: ...


@kernel
def _count_tile_partitions(tiles: Pointer) -> int: ...


@kernel
def _apply_tiled_normal(tiles: Pointer, w: Doubles, p: Doubles, sums: Doubles) -> float: ...


@kernel
def _apply_tiled_matvec(tiles: Pointer, w: Doubles, z: Doubles, sums: Doubles) -> None: ...


@kernel
def _add_tiled_rmatvec(tiles: Pointer, w: Doubles, y: Doubles, image: Doubles) -> None: ...


@kernel
def _update_cg_solution(
    size: int,
    part_count: int,
    sums: Doubles,
    shift: Doubles,
    p: Doubles,
    alpha: float,
    y: Doubles,
    r: Doubles,
    inverse: Doubles | None,
    z: Doubles,
) -> float: ...


@kernel
def _update_cg_direction(
    size: int, z: Doubles, beta: float, shift: Doubles, p: Doubles
) -> float: ...


class WeightedOperator:
    """The products with A W, for any `Matrix`."""

    def __init__(self, A: Matrix) -> None:
        self._A = A

    def set_weights(self, w: Vector) -> None:
        self._w = w

    def matvec(self, z: Vector) -> Vector:
        """Return A W z."""
        return self._A.matvec(self._w * z)

    def rmatvec(self, y: Vector) -> Vector:
        """Return W A'y."""
        return self._w * self._A.T.matvec(y)


class TiledOperator(WeightedOperator):
    """Compiled products, with scattered columns in tiles. Only A's last column may change."""

    _A: SparseMatrix
    sums: Vector  # one row per thread; their sum is the last product

    def __init__(self, A: SparseMatrix) -> None:
        super().__init__(A)
        self._tiles: Handle | None = None
        self._is_tiled: Mask = np.zeros(A.shape[1], bool)

    def set_weights(self, w: Vector) -> None:
        A, self._w, is_active = self._A, w, w != 0
        is_wasteful = is_active.sum() < (1 - PARAMETERS.max_idle_fraction) * self._is_tiled.sum()
        if self._tiles is None or is_wasteful or (is_active & ~self._is_tiled).any():
            self._tiles = None  # free the old tiles first
            self._tiles = Handle(_create_tiles(A.by_row, A.by_column, is_active), A)
            self._is_tiled = is_active
            self.sums = np.empty((_count_tile_partitions(self._tiles), A.shape[0]))

    def matvec(self, z: Vector) -> Vector:
        _apply_tiled_matvec(self._tiles, self._w, z, self.sums)
        return reduce(np.add, self.sums, np.zeros(self._A.shape[0]))

    def rmatvec(self, y: Vector) -> Vector:
        return self.add_rmatvec(y, np.zeros(self._A.shape[1]))

    def add_rmatvec(self, y: Vector, out: Vector) -> Vector:
        _add_tiled_rmatvec(self._tiles, self._w, np.ascontiguousarray(y), out)
        return out

    def apply_normal(self, p: Vector) -> float:
        """Store A W² A'p in `sums`, in one pass over A, and return ‖W A'p‖²."""
        return _apply_tiled_normal(self._tiles, self._w, p, self.sums)


class StoppingRule(NamedTuple):
    """A test on r'M⁻¹r, which estimates the squared error of the projection.

    A test relative to ‖r‖ would be dominated by the rows of large weight.
    """

    squared_error: float
    min_threshold: float

    def compute_threshold(self, iteration: int) -> float:
        # r'M⁻¹r understates the error by up to the condition number.
        condition = 1 + (iteration / PARAMETERS.condition_scale) ** 2
        tightening = min(condition, PARAMETERS.max_tightening)
        return max(self.squared_error / tightening, self.min_threshold)


class KrylovSolver(ABC):
    """Solves (K + shift diag(K)) dy = r, with K = A W² A', for the correction dy to `start`."""

    _operator: WeightedOperator

    def __init__(self, A: Matrix, M: Preconditioner, on_iteration: IterationCallback) -> None:
        self._A, self._M, self._on_iteration = A, M, on_iteration

    def set_weights(self, w: Vector) -> None:
        diagonal = self._A.compute_normal_diagonal(w)
        self._shift = PARAMETERS.shift * diagonal
        self._operator.set_weights(w)
        self._M.update(w, diagonal)

    def solve(self, z: Vector, error: float, reduction: float, start: Vector | None) -> Projection:
        xp, comm = self._A.xp, self._A.comm
        image = xp.zeros_like(z) if start is None else self._operator.rmatvec(start)
        remainder = z if start is None else z - image
        r = self._operator.matvec(remainder)
        s = self._M.apply(r)
        rho, rounding = comm.dot(r, s), PARAMETERS.residual_rounding**2 * comm.dot(z, z)
        rule = StoppingRule(error**2, max(reduction**2 * rho, rounding))
        if not rho > rule.compute_threshold(PARAMETERS.condition_scale):
            return Projection(xp.zeros_like(r) if start is None else start, image, True)
        del image
        y, converged = xp.zeros_like(r), False
        with suppress(StrategyChanged):
            converged = self._iterate(y, remainder, r, s, rule)
        if start is not None:
            y += start
        return Projection(y, self._operator.rmatvec(y), converged)

    @abstractmethod
    def _iterate(self, y: Vector, z: Vector, r: Vector, s: Vector, rule: StoppingRule) -> bool:
        """Store dy in `y`, which starts at 0, and return whether `rule` is met.

        `r` = A W `z` and `s` = M⁻¹ `r` may be overwritten.
        """


class ArrayConjugateGradient(KrylovSolver):
    """Preconditioned CG on any `Matrix`, in its array namespace. `M` defaults to Jacobi."""

    def __init__(
        self,
        A: Matrix,
        M: Preconditioner | None = None,
        on_iteration: IterationCallback = lambda: None,
    ) -> None:
        super().__init__(A, M or JacobiPreconditioner(A), on_iteration)
        self._operator = WeightedOperator(A)

    def _iterate(self, y: Vector, z: Vector, r: Vector, s: Vector, rule: StoppingRule) -> bool:
        operator, comm = self._operator, self._A.comm
        p, rho = s, comm.dot(r, s)
        for iteration in range(PARAMETERS.max_iterations):
            self._on_iteration()
            image, shifted = operator.rmatvec(p), self._shift * p
            curvature = comm.dot(image, image) + comm.dot(p, shifted)
            if not curvature > 0:
                break
            y += rho / curvature * p
            r -= rho / curvature * (operator.matvec(image) + shifted)
            s = self._M.apply(r)
            previous_rho, rho = rho, comm.dot(r, s)
            if rho <= rule.compute_threshold(iteration):
                return True
            p = s + rho / previous_rho * p
        return False


class ArrayJacobiStrategy(Strategy):
    """`ArrayConjugateGradient` with Jacobi: a first strategy that any back end can list."""

    name = "jacobi"

    def create_solver(self, on_iteration: IterationCallback) -> ArrayConjugateGradient:
        return ArrayConjugateGradient(self._A, on_iteration=on_iteration)


class TiledSolver(KrylovSolver):
    """A Krylov solver on the CPU's compiled products."""

    _operator: TiledOperator

    def __init__(
        self,
        A: SparseMatrix,
        M: Preconditioner,
        on_iteration: IterationCallback,
        operator: TiledOperator | None = None,
    ) -> None:
        super().__init__(A, M, on_iteration)
        self._operator = operator or TiledOperator(A)


class FusedConjugateGradient(TiledSolver):
    """Three kernels per iteration: one pass over A for both products, two over the vectors."""

    def _iterate(self, y: Vector, z: Vector, r: Vector, s: Vector, rule: StoppingRule) -> bool:
        shift, inverse, sums = self._shift, self._M.inverse_diagonal, self._operator.sums
        part_count, m = sums.shape
        p, rho, previous_rho = np.zeros(m), dot(r, s), math.inf
        for iteration in range(PARAMETERS.max_iterations):
            self._on_iteration()
            curvature = _update_cg_direction(m, s, rho / previous_rho, shift, p)
            curvature += self._operator.apply_normal(p)
            if not curvature > 0:
                break
            previous_rho, alpha = rho, rho / curvature
            rho = _update_cg_solution(m, part_count, sums, shift, p, alpha, y, r, inverse, s)
            if inverse is None:
                s = self._M.apply(r)
                rho = dot(r, s)
            if rho <= rule.compute_threshold(iteration):
                return True
        return False


class _Converged(Exception):
    pass


class ScipyConjugateGradient(TiledSolver):
    """scipy's cg. It tests the plain residual, so `rule` is tested in the preconditioner."""

    def _iterate(self, y: Vector, z: Vector, r: Vector, s: Vector, rule: StoppingRule) -> bool:
        from scipy.sparse.linalg import LinearOperator, cg

        precomputed, iterations = [s], itertools.count()

        def apply_matrix(p: Vector) -> Vector:
            self._on_iteration()
            self._operator.apply_normal(p)
            return reduce(np.add, self._operator.sums, self._shift * p)

        def apply_inverse(r: Vector) -> Vector:
            s = precomputed.pop() if precomputed else self._M.apply(r)
            if not dot(r, s) > rule.compute_threshold(next(iterations)):
                raise _Converged
            return s

        K = LinearOperator((len(r), len(r)), apply_matrix, dtype=float)
        M = LinearOperator(K.shape, apply_inverse, dtype=float)
        with suppress(_Converged):
            cg(K, r, rtol=0, maxiter=PARAMETERS.max_iterations, M=M, callback=partial(np.copyto, y))
            return False
        return True


class LSQR(TiledSolver):
    """Least squares on W A', without squaring its condition number.

    scipy's lsqr needs a factored preconditioner, so it serves only diagonal ones. For the others
    the same recurrence runs in the inner product of M (Arridge, Betcke and Harhanen, 2014).
    """

    def _iterate(self, y: Vector, z: Vector, r: Vector, s: Vector, rule: StoppingRule) -> bool:
        if self._M.inverse_diagonal is None:
            return self._bidiagonalize(y, z, r, s, rule)
        from scipy.sparse.linalg import LinearOperator, lsqr

        scale = np.sqrt(self._M.inverse_diagonal)

        def matvec(v: Vector) -> Vector:
            self._on_iteration()
            return self._operator.rmatvec(scale * v)

        def rmatvec(u: Vector) -> Vector:
            return scale * self._operator.matvec(u)

        B = LinearOperator((len(z), len(r)), matvec, rmatvec, dtype=float)
        # Its tests are relative to ‖z‖ and to an estimate of ‖B‖, which grows like √iterations.
        atol = 0.1 * math.sqrt(rule.compute_threshold(3 * PARAMETERS.condition_scale) / dot(z, z))
        x, status, *_ = lsqr(B, z, atol=atol, btol=0, conlim=0, iter_lim=PARAMETERS.max_iterations)
        y += scale * x
        return status != 7  # the iteration limit

    def _bidiagonalize(
        self, y: Vector, z: Vector, r: Vector, s: Vector, rule: StoppingRule
    ) -> bool:
        phi = math.sqrt(dot(z, z))
        rho = alpha = math.sqrt(dot(r, s)) / phi
        u, Mv, v = z / phi, r / (alpha * phi), s / (alpha * phi)
        direction = v
        root_shift, u_shift = np.sqrt(self._shift), np.zeros_like(r)  # the shift, as extra rows
        for iteration in range(PARAMETERS.max_iterations):
            self._on_iteration()
            u, u_shift = self._operator.rmatvec(v) - alpha * u, root_shift * v - alpha * u_shift
            if beta := math.sqrt(dot(u, u) + dot(u_shift, u_shift)):
                u, u_shift = u / beta, u_shift / beta
            Mv = self._operator.matvec(u) + root_shift * u_shift - beta * Mv
            v = self._M.apply(Mv)
            alpha = math.sqrt(max(dot(v, Mv), 0))
            length = math.hypot(rho, beta)
            cosine, sine = rho / length, beta / length
            y += cosine * phi / length * direction
            rho, phi = -cosine * alpha, sine * phi
            if not (phi * rho) ** 2 > rule.compute_threshold(iteration):
                return True
            v, Mv = v / alpha, Mv / alpha
            direction = v - sine * alpha / length * direction
        return False
