"""The interface between the solver and a method."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from epra.arrays import Mask, Vector
from epra.linalg.projector import Projector
from epra.result import Status


class Candidate(NamedTuple):
    """An approximate certificate of a partition. `in_n` is False on B and on free columns."""

    x: Vector
    y: Vector
    in_n: Mask


class WeightedProjector(NamedTuple):
    """A projector and its current weights, which refinement may use and then replace."""

    projector: Projector
    w: Vector


class IterationResult(NamedTuple):
    is_ready: bool  # whether the candidate should be refined
    undecided_count: int
    gap: float
    weighted: WeightedProjector | None = None


class MethodResult(NamedTuple):
    status: Status
    candidate: Candidate
    reason: str = ""  # for Status.STALLED


@dataclass
class MethodState:
    """The state from which a method resumes. Vectors are grouped by how they scale with A."""

    like_x: dict[str, Vector] = field(default_factory=dict)
    like_s: dict[str, Vector] = field(default_factory=dict)
    like_y: dict[str, Vector] = field(default_factory=dict)
    scalars: dict[str, float] = field(default_factory=dict)


class Method(Protocol):
    """Constructed as Method(A, free, factory, settings, monitor)."""

    max_iterations: int  # the default of `settings.max_rounds`

    def iterate(self) -> IterationResult:
        """Run one iteration. After StallError, it may be called again with stronger projectors."""

    def get_candidate(self) -> Candidate:
        """Return the best candidate, which is valid even after an interrupted iteration."""

    def reject_candidate(self) -> None:
        """Record that the last candidate could not be refined and certified."""

    def save_state(self) -> MethodState: ...

    def restore_state(self, state: MethodState) -> None: ...
