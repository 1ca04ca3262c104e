"""The interface between the pipeline and the hardware on which it runs.

Equilibration, presolve, postsolve and the final certificate use the host matrix of `make_matrix`.
The methods and refinement use the matrix of `to_device`, and allocate through its `xp`.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, Protocol

from epra.arrays import Mask
from epra.linalg.projector import ProjectorFactory
from epra.matrix import Communicator, Matrix
from epra.methods.protocol import Candidate, MethodResult
from epra.monitor import Monitor
from epra.presolve.decomposition import Block
from epra.presolve.scaling import ScaleFactors
from epra.settings import Settings


class Presolved(Protocol):
    """The independent blocks that presolve leaves, and the map back from their solutions."""

    is_changed: bool  # False if presolve has only reordered A or dropped redundant rows

    @property
    def blocks(self) -> Sequence[Block[Any]]: ...

    def set_block_solution(self, index: int, candidate: Candidate) -> None: ...

    def postsolve(self) -> Candidate: ...


class Backend[M: Matrix](Protocol):
    """A back end whose host matrices have type M. The defaults are those for host memory."""

    xp: ModuleType  # the array namespace of its device
    comm: Communicator  # the reductions of its host matrices
    equilibrates_blocks: bool  # whether blocks that presolve changed are equilibrated again
    resumes_blocks: bool  # whether it can resume a checkpoint of presolved blocks

    def check_settings(self, settings: Settings) -> None:
        """Raise InputError if the back end does not support `settings`."""

    def make_matrix(self, A: Any) -> M:
        """Return the caller's `A` as a validated host matrix."""

    def presolve(
        self, A: M, free: Mask, settings: Settings, monitor: Monitor
    ) -> tuple[Presolved, ScaleFactors]:
        """Equilibrate `A` if `settings.balance` is set, and presolve the result."""

    def make_projector_factory(
        self, A: Any, settings: Settings, monitor: Monitor
    ) -> ProjectorFactory:
        """Return the factory for a matrix from `make_matrix` or from `to_device`."""

    def to_device(self, A: M) -> Matrix:
        """Return the matrix on which a method runs. It may be `A`, to stay on the host."""
        return A

    def to_host(self, v: Any) -> Any:
        """Return a vector or mask of a matrix from `to_device` as a NumPy array."""
        return v

    def delegate_block(self, block: Block[M], settings: Settings) -> MethodResult | None:
        """Solve a presolved `block` by other means, or return None to run the method on it."""
        return None
