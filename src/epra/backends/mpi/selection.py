"""PETSc's preconditioners as strategies for the shared selector, with their cost models."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from petsc4py import PETSc

from epra.backends.mpi import normal_equations as normal
from epra.backends.mpi.matrix import DistributedMatrix
from epra.backends.mpi.projector import Configuration, PetscSolver, Workspace
from epra.errors import InputError
from epra.linalg.cholesky import Precision
from epra.linalg.projector import IterationCallback
from epra.linalg.selection import CostEstimate, SelectionParameters, Strategy, StrategySelector
from epra.monitor import Monitor
from epra.resources import fits_in_memory
from epra.settings import PreconditionerFactory, Settings


@dataclass(frozen=True)
class PetscParameters(SelectionParameters):
    # Random graphs, on which multigrid fills in, need fewer Jacobi iterations; meshes need more.
    initial_budget: int = 150
    later_budget: int = 300
    is_budget_per_projection: bool = True
    max_initial_cost: float = math.inf
    max_escalation_cost: float = 300_000
    negligible_nanoseconds: float = 0
    check_interval: int = 8  # a check costs a reduction
    max_small_rows: int = 2000  # even a dense factor of this order takes under a second
    nonzero_nanoseconds: float = 6  # per local nonzero, in one Jacobi CG iteration
    multigrid_iteration_cost: float = 6
    mesh_multigrid_cost: float = 1200
    iteration_growth: float = 6  # of CG in later outer iterations; a factor's cost is constant
    # One rank holds the entire pattern during the analysis, so a large one waits for very slow CG.
    max_small_entries: float = 5e6
    large_factor_cost: float = 18_000
    bytes_per_entry: int = 60


PARAMETERS = PetscParameters()

JACOBI = Configuration("jacobi", {"pc_type": "jacobi"}, max_iterations=20_000, is_assembled=False)
NONE = replace(JACOBI, name="none", options={"pc_type": "none"})
# hypre's recommendation for large problems. On graphs it needs as few iterations as the default
# Falgout coarsening, at half the cost. Forward, then backward smoothing keeps the cycle symmetric.
_HYPRE_OPTIONS = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
}
HYPRE = Configuration("hypre", _HYPRE_OPTIONS, is_multigrid=True)
# Without a threshold, an aggregate may span weights that differ by many orders of magnitude.
GAMG = Configuration("gamg", {"pc_type": "gamg", "pc_gamg_threshold": 0.05}, is_multigrid=True)
# CG runs on the unshifted K, and so compensates for the factor's shift. Each nearly dependent row
# costs it a few iterations, so the second factor has a minimal shift and a higher limit.
MUMPS = Configuration(
    "factor",
    max_iterations=12,
    shift=1e-28,
    is_direct=True,
    precision=Precision(False, 1e-13, 1e-11),
)
FINE_MUMPS = replace(
    MUMPS, name="fine factor", max_iterations=100, precision=Precision(False, 2e-15, 1e-13)
)


class PetscStrategy(Strategy):
    def __init__(self, workspace: Workspace, configuration: Configuration) -> None:
        super().__init__(workspace.core)
        self.workspace, self.configuration = workspace, configuration
        self.name, self.is_direct = f"PETSc cg with {configuration.name}", configuration.is_direct

    def create_solver(self, on_iteration: IterationCallback) -> PetscSolver:
        return PetscSolver(self, self.workspace, self.configuration, on_iteration)

    def estimate_cg_cost(self, iteration_count: float) -> float:
        A = self.workspace.core
        return iteration_count * PARAMETERS.nonzero_nanoseconds * (A.comm.allreduce_max(A.nnz) + 1)

    def extrapolate_cost(self, iteration_count: float, outer_iteration: int) -> CostEstimate:
        cost = self.estimate_cg_cost(iteration_count)
        if self.configuration.is_multigrid:
            cost *= PARAMETERS.multigrid_iteration_cost
        elif normal.is_graph(self.workspace.core):  # multigrid precedes a factor
            return CostEstimate(cost, 0.0, 0.0)
        return CostEstimate(cost, PARAMETERS.iteration_growth * cost, math.inf)

    def estimate_cost(self, max_cost: float, current: CostEstimate) -> float:
        if self.configuration is FINE_MUMPS:  # it follows MUMPS, and reuses its analysis
            return 0.0
        if self.is_direct:
            return self._estimate_factor_cost(max_cost)
        if normal.is_graph(self.workspace.core):
            return 0.0
        cost = self.estimate_cg_cost(PARAMETERS.mesh_multigrid_cost)
        return cost if cost <= max_cost and self._is_mesh else math.inf

    @cached_property
    def _is_mesh(self) -> bool:
        return normal.is_mesh(self.workspace.core)

    def _estimate_factor_cost(self, max_cost: float) -> float:
        large_cost = self.estimate_cg_cost(PARAMETERS.large_factor_cost)
        if self.configuration.precision is None:  # only MUMPS provides an estimate
            return large_cost
        factor, comm = self.workspace.factor, self.workspace.core.comm
        is_early = factor.entry_count > PARAMETERS.max_small_entries and max_cost < large_cost
        pattern_bytes = PARAMETERS.bytes_per_entry * factor.entry_count
        if is_early or comm.any(not fits_in_memory(pattern_bytes)):
            return math.inf
        factor.analyze(max_cost)
        seconds = normal.PARAMETERS.reuse_count * factor.estimate_seconds()
        is_possible = self.workspace.monitor.has_time_for(seconds) and factor.fits_in_memory()
        return factor.cost if is_possible else math.inf


class PetscStrategySelector(StrategySelector):
    """The `ProjectorFactory` of a `DistributedMatrix`."""

    def __init__(self, A: DistributedMatrix, settings: Settings, monitor: Monitor) -> None:
        self.workspace = Workspace(A, monitor)
        core, comm = self.workspace.core, A.comm
        requested = get_requested_configurations(settings.preconditioner, comm.size)
        multigrid = _get_graph_multigrid() if normal.is_graph(core) else GAMG
        configurations = requested or [JACOBI, multigrid, *_list_factorizations(comm.size)]
        strategies = [PetscStrategy(self.workspace, each) for each in configurations]
        is_small = comm.allreduce_sum(core.shape[0]) <= PARAMETERS.max_small_rows
        super().__init__(
            strategies, monitor, PARAMETERS, is_requested=bool(requested), is_small=is_small
        )


def get_requested_configurations(
    name: str | PreconditionerFactory, size: int
) -> list[Configuration]:
    """Return what -pc_type or the preconditioner `name` selects on `size` ranks; [] for auto."""
    if pc_type := PETSc.Options().getString("pc_type", ""):
        tuned = {each.name: each for each in (JACOBI, NONE, HYPRE, GAMG)}
        return [tuned.get(pc_type, Configuration(pc_type))]
    if callable(name):
        raise InputError("a preconditioner function cannot run distributed: pass a name")
    available = {
        "jacobi": [JACOBI],
        "none": [NONE],
        "amg": [_get_graph_multigrid()],
        "gamg": [GAMG],
        "hypre": [HYPRE] if _get_graph_multigrid() is HYPRE else [],
        "factor": _list_factorizations(size),
    }
    if name == "auto" or available.get(name):
        return available.get(name, [])
    names = ", ".join(key for key, configurations in available.items() if configurations)
    raise InputError(
        f"preconditioner={name!r} cannot run distributed on this PETSc: use auto, {names}"
    )


def _get_graph_multigrid() -> Configuration:
    return HYPRE if PETSc.Sys.hasExternalPackage("hypre") else GAMG


def _list_factorizations(size: int) -> list[Configuration]:
    if PETSc.Sys.hasExternalPackage("mumps"):
        return [MUMPS, FINE_MUMPS]
    options: dict[str, object] = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
    if PETSc.Sys.hasExternalPackage("superlu_dist"):
        options = {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
    elif size > 1:
        return []
    return [Configuration("factor", options, max_iterations=300, is_direct=True)]
