"""Protocols for the weighted projection, the only linear algebra that the methods need."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from epra.arrays import Vector

ROUGH_REDUCTION = 0.01  # one solve with a factor is assumed to reach this `reduction`

IterationCallback = Callable[[], None]  # called before each Krylov iteration


class StrategyChanged(Exception):
    """Raised by an `IterationCallback`: the solver must return its current iterate."""


class Projection(NamedTuple):
    """`image` = W A'y is the part of z in the range of W A'; z - image is in the kernel of A W."""

    y: Vector
    image: Vector
    converged: bool


class Projector(Protocol):
    """Solves (A W² A') y = A W z. D(L) takes w = 1/d, and D̂(L⊥) takes w = d̂."""

    def set_weights(self, w: Vector) -> None:
        """Set W = diag(w), with w >= 0. A zero weight excludes its column."""

    def project(
        self, z: Vector, *, error: float = 0.0, reduction: float = 0.0, start: Vector | None = None
    ) -> Projection:
        """Project `z`, starting from y = `start`.

        The iteration stops when the estimated 2-norm of the error in `image` is below `error`,
        or below `reduction` times its initial value.
        """


class LinearSolver(Protocol):
    """A `Projector` for one fixed strategy."""

    def set_weights(self, w: Vector) -> None: ...

    def solve(
        self, z: Vector, error: float, reduction: float, start: Vector | None
    ) -> Projection: ...


class ProjectorFactory(Protocol):
    """Creates the projectors of one matrix, which share a preconditioner strategy."""

    def create_projector(self) -> Projector:
        """Return a projector that has its own weights and follows every later escalation."""

    def escalate(self, reason: str) -> bool:
        """Switch all projectors to a stronger strategy. Return False if there is none."""

    @property
    def is_direct(self) -> bool:
        """Whether the current strategy reaches rounding error in one or two iterations."""
