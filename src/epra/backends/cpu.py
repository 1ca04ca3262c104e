"""The default back end: one process, NumPy arrays and the threaded C++ kernels."""

from types import ModuleType
from typing import Any

import numpy as np

from epra.arrays import Mask
from epra.backends.protocol import Backend, Presolved
from epra.errors import InputError
from epra.linalg import CpuStrategySelector
from epra.linalg.projector import ProjectorFactory
from epra.monitor import Monitor
from epra.presolve.reductions import PresolvedProblem
from epra.presolve.scaling import ScaleFactors, equilibrate
from epra.settings import PETSC_PRECONDITIONERS, Settings
from epra.sparse import SparseMatrix
from epra.validation import as_matrix


class CpuBackend(Backend[SparseMatrix]):
    xp: ModuleType = np
    comm = SparseMatrix.comm
    equilibrates_blocks = resumes_blocks = True

    def check_settings(self, settings: Settings) -> None:
        if (name := settings.preconditioner) in PETSC_PRECONDITIONERS:
            raise InputError(f"{name} needs a distributed solve: in one process, use amg")

    def make_matrix(self, A: Any) -> SparseMatrix:
        return A if isinstance(A, SparseMatrix) else as_matrix(A)

    def presolve(
        self, A: SparseMatrix, free: Mask, settings: Settings, monitor: Monitor
    ) -> tuple[Presolved, ScaleFactors]:
        scaled, factors = equilibrate(A.make_temporary_view(), monitor, settings.balance)
        with monitor.phase("presolve"):
            return PresolvedProblem(scaled, free, monitor), factors

    def make_projector_factory(
        self, A: SparseMatrix, settings: Settings, monitor: Monitor
    ) -> ProjectorFactory:
        return CpuStrategySelector(A, settings, monitor)


CPU = CpuBackend()
