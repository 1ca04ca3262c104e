"""Iterative refinement of a candidate, until A x = 0, and A'y = 0 outside N, hold componentwise.

A row with a column singleton needs no projection: substitution into the singleton removes the
row's residual, and y is 0 there, since the singleton has s = 0.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from epra.arrays import Mask, Vector, invert_positive
from epra.linalg.projector import Projector, ProjectorFactory
from epra.matrix import ColumnSingletons, Matrix
from epra.methods.protocol import Candidate, WeightedProjector
from epra.verification.certificate import compute_row_errors


@dataclass(frozen=True)
class RefinementParameters:
    # Both are below the certificate's tolerance, to distinguish A from a matrix within 1e-9 of it.
    direct_tolerance: float = 1e-14
    iterative_tolerance: float = 1e-11
    reduction: float = 1e-6  # of the error, in the first pass
    singleton_reduction: float = 1e-2  # the same if iterative, where singletons remove the rest
    max_singleton_change: float = 0.9  # relative to its value
    max_passes: int = 6
    max_reuse_passes: int = 3  # with weights that were set for another purpose
    reuse_tolerance_ratio: float = 10
    min_entry_ratio: float = 1e-4  # an entry that refinement scales by less is converging to 0
    # Entries that should be 0 are noise. These thresholds, relative to the maximum, are tried.
    noise_levels: tuple[float, ...] = (1e-20, 1e-17, 1e-15, 1e-13, 1e-11, 1e-9, 1e-7)


PARAMETERS = RefinementParameters()


def refine_candidate(
    A: Matrix,
    free: Mask,
    candidate: Candidate,
    factory: ProjectorFactory,
    weighted: WeightedProjector | None = None,
) -> Candidate | None:
    """Return the refined `candidate`, or None if an entry loses its sign, which refutes it.

    Factorization is expensive, so a direct projector is first tried with its current weights.
    """
    comm, p = A.comm, PARAMETERS
    in_n, in_b = candidate.in_n, ~candidate.in_n & ~free
    x, y = np.where(in_n, 0.0, candidate.x), candidate.y
    if comm.count(in_b & ~(x > 0)):
        return None
    has_b, has_n = comm.count(in_b) > 0, comm.count(in_n) > 0
    projector = factory.create_projector() if weighted is None else weighted.projector
    tolerance = p.direct_tolerance if factory.is_direct else p.iterative_tolerance
    w = weighted.w if weighted is not None and not has_n else None
    singletons = A.find_column_singletons(~in_n)
    reduction = p.singleton_reduction if singletons and not factory.is_direct else p.reduction

    def refine_vector(system: _System, v: Vector) -> Vector | None:
        nonlocal w
        substituted, error = system.try_substitution(v)
        if error <= tolerance:
            return substituted
        if w is not None and factory.is_direct:
            refined, error = system.refine(v, projector, w, p.max_reuse_passes, reduction)
            if error <= p.reuse_tolerance_ratio * tolerance:
                return refined
        projector.set_weights(w := system.compute_weights())
        return system.refine(v, projector, w, p.max_passes, reduction)[0]

    new_x: Vector | None = np.zeros_like(x)
    if has_b:
        new_x = refine_vector(_PrimalSystem(A, free, x, in_b, singletons, tolerance), x)
    if new_x is None:
        return None
    if not has_n:
        return Candidate(new_x, np.zeros_like(y), in_n)
    if not comm.count(~in_n):
        return Candidate(new_x, y, in_n) if comm.min(A.T.matvec(y)) > 0 else None
    dual = _DualSystem(A, y, in_n, singletons, tolerance)
    new_y = refine_vector(dual, dual.substitute(y))
    return None if new_y is None else Candidate(new_x, new_y, in_n)


@dataclass
class _System(ABC):
    """The rows `is_binding` of M v = 0, with sign conditions that a subclass tests."""

    M: Matrix
    is_binding: Mask | bool
    can_be_zero: Mask | bool  # by entry of v
    singletons: ColumnSingletons | None
    tolerance: float

    @abstractmethod
    def compute_weights(self) -> Vector: ...

    @abstractmethod
    def correct(self, v: Vector, projector: Projector, w: Vector, reduction: float) -> Vector: ...

    @abstractmethod
    def substitute(self, v: Vector) -> Vector:
        """Return `v` with the singletons applied, or `v` itself if there are none."""

    @abstractmethod
    def has_valid_signs(self, v: Vector) -> bool: ...

    def refine(
        self, v: Vector, projector: Projector, w: Vector, max_passes: int, reduction: float
    ) -> tuple[Vector | None, float]:
        """Return the best iterate and its error, or (None, inf) if a sign condition fails."""
        best, change = (v, np.inf), np.inf
        is_rough = reduction > PARAMETERS.reduction
        for index in range(max_passes):
            corrected = self.correct(v, projector, w, reduction)
            if not self.has_valid_signs(corrected):
                return None, np.inf
            # The change in a rough first pass does not measure the rate of convergence.
            previous_change = np.inf if is_rough and index == 1 else change
            change, v = self.M.comm.max(np.abs(corrected - v), 0.0), corrected
            best = min(best, self.try_substitution(v), key=itemgetter(1))
            if best[1] > self.tolerance:
                best = min(best, self._remove_noise(v), key=itemgetter(1))
            if best[1] <= self.tolerance or change >= previous_change / 2:
                break
            # Each digit costs the same number of steps, so request only those that are missing.
            reduction = min(max(PARAMETERS.reduction, 0.2 * self.tolerance / best[1]), 0.1)
        return best

    def try_substitution(self, v: Vector) -> tuple[Vector, float]:
        """Return a vector and its error, which a long chain of substitutions can amplify."""
        if self.singletons is None or not self.has_valid_signs(substituted := self.substitute(v)):
            return v, np.inf
        return self._remove_noise(substituted)

    def _remove_noise(self, v: Vector) -> tuple[Vector, float]:
        """Return `v`, thresholded at the noise level that minimizes its error, and that error."""
        comm, best = self.M.comm, (v, self._measure_error(v))
        sizes = np.where(self.can_be_zero & (v != 0), np.abs(v), np.inf)
        max_size, count = comm.max(np.abs(v), 0.0), 0
        for level in PARAMETERS.noise_levels:
            if best[1] <= self.tolerance:
                break
            is_noise = sizes <= level * max_size
            if count != (count := comm.count(is_noise)):
                cleaned = np.where(is_noise, 0.0, v)
                best = min(best, (cleaned, self._measure_error(cleaned)), key=itemgetter(1))
        return best

    def _measure_error(self, v: Vector) -> float:
        return self.M.comm.max(compute_row_errors(self.M, v) * self.is_binding, 0.0)


class _PrimalSystem(_System):
    def __init__(
        self,
        A: Matrix,
        free: Mask,
        x: Vector,
        in_b: Mask,
        singletons: ColumnSingletons | None,
        tolerance: float,
    ) -> None:
        super().__init__(A, True, free, singletons, tolerance)
        self._free, self._x, self._in_b = free, x, in_b

    def compute_weights(self) -> Vector:
        A, w = self.M, self._x * self._in_b
        if not A.comm.count(self._free):
            return w
        # A free x may be near 0, so its weight is at least what makes it significant in some row.
        influence = A.T.max_abs_terms(invert_positive(A.abs_matvec(w)))
        return np.where(self._free, np.maximum(np.abs(self._x), 1 / np.maximum(influence, 1)), w)

    def correct(self, x: Vector, projector: Projector, w: Vector, reduction: float) -> Vector:
        return x - w * projector.project(x * invert_positive(w), reduction=reduction).image

    def substitute(self, x: Vector) -> Vector:
        max_change = PARAMETERS.max_singleton_change
        return self.singletons.substitute(x, max_change) if self.singletons else x

    def has_valid_signs(self, x: Vector) -> bool:
        return not self.M.comm.count(self._in_b & ~(x > PARAMETERS.min_entry_ratio * self._x))


class _DualSystem(_System):
    def __init__(
        self,
        A: Matrix,
        y: Vector,
        in_n: Mask,
        singletons: ColumnSingletons | None,
        tolerance: float,
    ) -> None:
        super().__init__(A.T, ~in_n, True, singletons, tolerance)
        self._in_n, self._min_s = in_n, PARAMETERS.min_entry_ratio * np.abs(self.M.matvec(y))

    def compute_weights(self) -> Vector:
        """Any positive weights are valid. Equal ones make each long column a large eigenvalue."""
        norms = self.M.abs_matvec(self.M.xp.ones(self.M.shape[1]))
        return np.where(self._in_n, 0.0, invert_positive(np.sqrt(norms)))

    def correct(self, y: Vector, projector: Projector, w: Vector, reduction: float) -> Vector:
        return y - projector.project(w * self.M.matvec(y), reduction=reduction).y

    def substitute(self, y: Vector) -> Vector:
        if self.singletons:
            y = y.copy()
            y[self.singletons.rows] = 0
        return y

    def has_valid_signs(self, y: Vector) -> bool:
        return not self.M.comm.count(self._in_n & ~(self.M.matvec(y) > self._min_s))
