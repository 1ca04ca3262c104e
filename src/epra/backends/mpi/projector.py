"""Projections by PETSc's Krylov solvers, on the matrix that remains after bound elimination."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from epra.arrays import Vector
from epra.backends.mpi import normal_equations as normal
from epra.backends.mpi.bound_elimination import BoundElimination, WeightedCore
from epra.backends.mpi.matrix import DistributedMatrix
from epra.errors import InputError
from epra.linalg import krylov
from epra.linalg.cholesky import Precision
from epra.linalg.projector import ROUGH_REDUCTION, IterationCallback, Projection, StrategyChanged
from epra.linalg.selection import Strategy
from epra.monitor import Monitor, Termination
from epra.result import Status

DATA_ROUNDING = 2e-16  # relative, of A and z: a factor amplifies it along dependent rows
Reason = PETSc.KSP.ConvergedReason


@dataclass(frozen=True)
class Configuration:
    """The settings of a KSP."""

    name: str
    options: dict[str, object] = field(default_factory=dict)  # defaults for PETSc's options
    max_iterations: int = 2000
    shift: float = 1e-13  # times diag(K), because rows are often dependent
    is_assembled: bool = True  # whether the preconditioner needs the entries of K
    is_multigrid: bool = False
    is_direct: bool = False
    precision: Precision | None = None  # of a MUMPS factor


class Workspace:
    """The data that all solvers of `A` share. It keeps only the last KSP, to save memory."""

    def __init__(self, A: DistributedMatrix, monitor: Monitor) -> None:
        self.bounds, self.monitor = BoundElimination(A), monitor
        self.core = self.bounds.core
        self._ksp: _WeightedKsp | None = None
        A.comm.cleanups.append(self._destroy_ksp)

    @cached_property
    def factor(self) -> normal.MumpsFactor:
        return normal.MumpsFactor(self.core, self.monitor)

    @cached_property
    def system(self) -> "_SignedSystem":
        return _SignedSystem(self.core, None)

    @cached_property
    def laplacian_system(self) -> "_SignedSystem":
        signs = normal.find_laplacian_signs(self.core)
        return self.system if signs is None else _SignedSystem(self.core, signs)

    def prepare_ksp(self, weighted: WeightedCore, configuration: Configuration) -> "_WeightedKsp":
        if self._ksp is None or self._ksp.weighted is not weighted:
            self._destroy_ksp()
            self.monitor.check_limits()
            self._ksp = _WeightedKsp(self, weighted, configuration)
        return self._ksp

    def _destroy_ksp(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None


class PetscSolver:
    """A `LinearSolver` that reports the breakdown of a factorization to its `strategy`."""

    def __init__(
        self,
        strategy: Strategy,
        workspace: Workspace,
        configuration: Configuration,
        on_iteration: IterationCallback,
    ) -> None:
        self._strategy, self._workspace = strategy, workspace
        self._configuration, self._on_iteration = configuration, on_iteration

    def set_weights(self, w: Vector) -> None:
        self._weighted = WeightedCore(self._workspace.bounds, w)

    def solve(self, z: Vector, error: float, reduction: float, start: Vector | None) -> Projection:
        strategy, weighted, workspace = self._strategy, self._weighted, self._workspace
        A, w, t, precision = workspace.core, weighted.w, weighted.t, self._configuration.precision
        core_z, z_t, components = weighted.reduce_vector(z)
        y = np.zeros(A.shape[0]) if start is None else start[workspace.bounds.rows]
        # CG computes a correction to y, so that the shift does not pull y itself towards 0.
        r = A.matvec(w * (core_z - w * A.T.matvec(y))) + t * (z_t - A.comm.dot(t, y))
        rounding = krylov.PARAMETERS.residual_rounding**2
        rounding = rounding if precision is None else DATA_ROUNDING**2 / precision.delta
        rule = krylov.StoppingRule(error**2, rounding * A.comm.dot(z, z))
        ksp = workspace.prepare_ksp(weighted, self._configuration)
        dy, reason = ksp.solve(r, rule, reduction, self._on_iteration)
        strategy.has_failed = strategy.is_direct and reason == Reason.DIVERGED_PCSETUP_FAILED
        if reason > 0 or math.isfinite(A.comm.sum(dy)):
            y = y + dy
        y, image = weighted.expand_solution(z, y, z_t - A.comm.dot(t, y), components)
        return Projection(y, image, reason > 0)


class _SignedSystem:
    """`A` with its rows multiplied by `signs`."""

    def __init__(self, A: DistributedMatrix, signs: Vector | None) -> None:
        self.signs = 1.0 if signs is None else signs
        self.A = A if signs is None else A.scale(signs, np.ones(A.shape[1]))

    @cached_property
    def assembler(self) -> normal.NormalAssembler:
        return normal.NormalAssembler(self.A, normal.find_dense_columns(self.A))


class _WeightedKsp:
    """A KSP for one set of weights and one configuration."""

    def __init__(
        self, workspace: Workspace, weighted: WeightedCore, configuration: Configuration
    ) -> None:
        system = workspace.laplacian_system if configuration.is_multigrid else workspace.system
        A, w, t = system.A, weighted.w, weighted.t * system.signs
        self.weighted, self._signs, self._mpi = weighted, system.signs, A.comm.mpi
        diagonal = A.compute_normal_diagonal(w) + t * t
        diagonal += configuration.is_direct * weighted.cancellation**2
        operator = normal.NormalOperator(A, w, t, diagonal, configuration.shift)
        self._factor, self._has_failed = None, False
        if configuration.precision is not None:
            self._factor = factor = workspace.factor
            if factor.cost == math.inf:
                factor.analyze()
            if not workspace.monitor.has_time_for(factor.estimate_seconds()):
                workspace.monitor.terminate(Status.TIME_LIMIT)  # MUMPS cannot be interrupted
            self._has_failed = not factor.factorize(w, t, diagonal, configuration.precision)
        is_assembled = configuration.is_assembled and self._factor is None
        P = system.assembler.to_petsc(operator) if is_assembled else operator.to_petsc()
        is_exact = not is_assembled or (system.assembler.is_exact and not operator.has_t)
        self._matrices = P if is_exact else operator.to_petsc(), P
        self._ksp = ksp = PETSc.KSP().create(self._mpi)
        ksp.setOperators(*self._matrices)
        if self._factor is not None:
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self._factor)
        defaults = {"ksp_type": "cg", "ksp_max_it": configuration.max_iterations}
        with normal.use_default_options(defaults | configuration.options):
            try:
                ksp.setFromOptions()
            except PETSc.Error as error:
                cause = str(error).splitlines()[-1].partition("] ")[2] or str(error)
                raise InputError(f"PETSc rejects its options: {cause}") from error
            if ksp.getType() in ("cg", "pipecg", "groppcg", "fcg"):
                ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.setUp()

    def solve(
        self,
        r: Vector,
        rule: krylov.StoppingRule,
        reduction: float,
        on_iteration: IterationCallback,
    ) -> tuple[Vector, int]:
        """Return y with K y = `r`, and PETSc's converged reason, which is positive on success."""
        y, terminations = np.zeros_like(r), []
        if self._has_failed:
            return y, Reason.DIVERGED_PCSETUP_FAILED
        if self._factor is not None and reduction >= ROUGH_REDUCTION:
            return self._factor.solve(r), Reason.CONVERGED_ITS

        def test_convergence(_: PETSc.KSP, iteration: int, norm: float) -> int:  # √(r'M⁻¹r)
            nonlocal rule
            if not math.isfinite(norm):
                return Reason.DIVERGED_NANORINF
            if iteration == 0:
                rule = rule._replace(min_threshold=max(rule.min_threshold, (reduction * norm) ** 2))
            may_stop = iteration > 0 or self._factor is None
            if not norm or (may_stop and norm**2 <= rule.compute_threshold(iteration)):
                return Reason.CONVERGED_ATOL
            try:
                on_iteration()
                return Reason.ITERATING
            except Termination as termination:
                terminations.append(termination)  # raised after PETSc has returned normally
            except StrategyChanged:
                pass
            return Reason.DIVERGED_NULL

        self._ksp.setConvergenceTest(test_convergence)
        normal.apply_to_arrays(self._ksp.solve, r * self._signs, y, self._mpi)
        self._ksp.setConvergenceTest(None)
        if terminations:
            raise terminations.pop()
        return y * self._signs, self._ksp.getConvergedReason()

    def destroy(self) -> None:
        for petsc_object in (self._ksp, *self._matrices):
            petsc_object.destroy()
