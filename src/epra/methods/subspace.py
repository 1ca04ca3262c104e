"""The rescaled subspaces D(L) and D̂(L⊥), restricted to the columns active in a basic procedure.

The inactive columns are fixed at zero, or free.

Projections are warm-started after Fischer (1998). The last y alone can be a worse start than 0, in
directions that a weak preconditioner hides from CG, and that error then persists from step to step.
So the start is the y in the span of the last few whose image is nearest to z. Its error is never
above that of 0 or of the last y.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from epra.arrays import Mask, Vector
from epra.linalg.projector import Projection, ProjectorFactory
from epra.matrix import Communicator
from epra.methods.basic_procedures import Vertex, combine_vectors
from epra.monitor import StallError


@dataclass(frozen=True)
class SubspaceParameters:
    history_length: int = 3  # 6 and 12 save no more steps
    gram_rcond: float = 1e-12  # relative eigenvalues of the Gram matrix below it are rounding
    tolerance: float = 1e-4  # of a projection, over |z|₂: 1e-3 takes many more basic steps
    min_tolerance: float = 1e-13  # over |z|₂
    # Over min(Pz), when confirming Pz > 0: a warm start hides errors that CG detects slowly.
    confirm_tolerance: float = 1e-3
    max_cached_entries: int = 2**25  # of columns of P: 256 MB
    max_failures: int = 5  # consecutive projections that do not converge


PARAMETERS = SubspaceParameters()


class WarmStartProjector:
    """A projector, and the recent projections from which its start is computed."""

    def __init__(self, factory: ProjectorFactory, comm: Communicator) -> None:
        self._factory, self._comm = factory, comm
        self._projector = factory.create_projector()
        self.project = self._projector.project
        self._history: list[Projection] = []  # the latest first
        self._gram: Vector = np.zeros((0, 0))  # of their images, on the host

    def set_weights(self, w: Vector) -> None:
        self._projector.set_weights(w)
        self._history, self._gram = [], np.zeros((0, 0))

    def compute_start(self, z: Vector) -> Vector | None:
        """Return the y from which to project `z`."""
        if not len(self._gram):
            return self._history[0].y if self._history else None
        weights = np.linalg.lstsq(self._gram, self._dot_history(z), PARAMETERS.gram_rcond)[0]
        return combine_vectors(*zip(weights, (each.y for each in self._history), strict=True))

    def record_projection(self, projection: Projection) -> None:
        if self._factory.is_direct:  # a factor hides no error, and converges from any start
            self._history, self._gram = [projection], np.zeros((0, 0))
            return
        count = min(len(self._gram), PARAMETERS.history_length - 1)
        self._history = [projection, *self._history[:count]]
        gram = np.empty((count + 1, count + 1))
        gram[1:, 1:] = self._gram[:count, :count]
        gram[0] = gram[:, 0] = self._dot_history(projection.image)
        self._gram = gram

    def _dot_history(self, v: Vector) -> list[float]:
        return [self._comm.dot(v, projection.image) for projection in self._history]


class Subspace(ABC):
    """The projection P onto a rescaled subspace, on vectors with an entry per active column."""

    def __init__(
        self,
        projector: WarmStartProjector,
        comm: Communicator,
        d: Vector,
        active: Mask,
        free: Mask,
        penalty: float,
    ) -> None:
        self.comm, self.size, self._projector = comm, comm.count(active), projector
        self._active = np.flatnonzero(active)
        self._is_all_active = len(self._active) == len(active)
        self._weights = self._compute_weights(d, active, free, penalty)
        projector.set_weights(self._weights)
        self._failure_count = 0
        self._columns: list[Vector] = []
        self._column_indices = np.full_like(self._active, -1)  # into `_columns`

    def make_center(self) -> Vector:
        return np.full_like(self._active, 1 / self.size, float)

    def __call__(self, z: Vector) -> Vector:
        expanded = self._expand(z)
        Pz, projection = self._project_active(expanded, self._projector.compute_start(expanded))
        self._projector.record_projection(projection)
        return Pz

    def project_vertex(self, u: Vertex) -> Vector:
        index = int(self.comm.max(self._column_indices[u.entries], -1)) if u.height == 1 else -1
        if index >= 0:
            return self._columns[index]
        z = np.zeros_like(self._active, float)
        z[u.entries] = u.height
        Pu, _ = self._project_active(self._expand(z), None)  # other columns are useless as a start
        if u.height == 1 and len(self._columns) * self.size < PARAMETERS.max_cached_entries:
            self._column_indices[u.entries] = len(self._columns)
            self._columns.append(Pu)
        return Pu

    def project_twice(self, z: Vector, margin: float) -> tuple[Vector, Vector, Vector]:
        """Return Pz with an error far below `margin`, P Pz, and the x or y of the latter.

        An entry that is positive only by the projection's error does not survive the second one.
        """
        min_error = PARAMETERS.min_tolerance * math.sqrt(self.comm.dot(z, z))
        error, expanded = max(PARAMETERS.confirm_tolerance * margin, min_error), self._expand(z)
        once, first = self._project(expanded, error, self._projector.compute_start(expanded))
        twice, point = self._reproject(once, error, first)
        return once[self._active], twice[self._active], point

    def _project_active(self, z: Vector, start: Vector | None) -> tuple[Vector, Projection]:
        error = PARAMETERS.tolerance * math.sqrt(self.comm.dot(z, z))
        Pz, projection = self._project(z, error, start)
        self._failure_count = 0 if projection.converged else self._failure_count + 1
        if self._failure_count > PARAMETERS.max_failures:
            raise StallError(f"{self._failure_count} consecutive projections did not converge")
        return Pz if self._is_all_active else Pz.take(self._active), projection

    def _project(self, z: Vector, error: float, start: Vector | None) -> tuple[Vector, Projection]:
        projection = self._projector.project(z, error=error, start=start)
        if not math.isfinite(self.comm.sum(projection.image)):
            raise StallError("a projection is not finite")
        return self._select_component(z, projection.image), projection

    def _expand(self, z: Vector) -> Vector:
        if self._is_all_active:
            return z
        expanded = np.zeros_like(self._weights)
        expanded[self._active] = z
        return expanded

    @abstractmethod
    def _compute_weights(self, d: Vector, active: Mask, free: Mask, penalty: float) -> Vector:
        """Return the weights, with `penalty` times the maximum in place of infinity."""

    @abstractmethod
    def _select_component(self, z: Vector, image: Vector) -> Vector:
        """Return Pz, where `image` is the component of `z` in the range of W A'."""

    @abstractmethod
    def _reproject(self, Pz: Vector, error: float, first: Projection) -> tuple[Vector, Vector]:
        """Return the projection of `Pz`, which `first` produced, and its x or y."""


class KernelSubspace(Subspace):
    """D(L), the kernel of A D⁻¹. A zero weight fixes x at zero, and a large one frees it."""

    def _compute_weights(self, d: Vector, active: Mask, free: Mask, penalty: float) -> Vector:
        return active / d + penalty * free

    def _select_component(self, z: Vector, image: Vector) -> Vector:
        return z - image

    def _reproject(self, Pz: Vector, error: float, first: Projection) -> tuple[Vector, Vector]:
        twice, _ = self._project(Pz, error, None)
        return twice, self._weights * twice


class RangeSubspace(Subspace):
    """D̂(L⊥), the range of D̂ A'. A large weight fixes s at zero, as on the free columns."""

    def _compute_weights(self, d: Vector, active: Mask, free: Mask, penalty: float) -> Vector:
        return np.where(active, d, penalty * self.comm.max(d[active]))

    def _select_component(self, z: Vector, image: Vector) -> Vector:
        return image.copy()  # the projector's history holds it, and a procedure may modify Pz

    def _reproject(self, Pz: Vector, error: float, first: Projection) -> tuple[Vector, Vector]:
        twice, second = self._project(self._expand(Pz[self._active]), error, first.y)
        return twice, second.y
