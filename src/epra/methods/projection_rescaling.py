"""The enhanced projection and rescaling algorithm: Algorithm 1 of Peña and Soheili.

It terminates on signs, not on magnitudes. A column whose factor reaches the cap is trimmed, that
is, fixed at zero, and a subproblem is finished when Pz is positive on the other columns. If the two
supports cover all columns they are the partition, and otherwise the cap is raised. The manual lists
every departure from the paper.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from epra.arrays import Mask, Vector
from epra.linalg.projector import ProjectorFactory
from epra.matrix import Matrix
from epra.methods import subspace
from epra.methods.basic_procedures import PROCEDURES, RESCALINGS, FourNormCut, OneNormCut, PaperCut
from epra.methods.protocol import Candidate, IterationResult, MethodState
from epra.methods.subspace import KernelSubspace, RangeSubspace, Subspace, WarmStartProjector
from epra.monitor import Monitor, StallError
from epra.settings import Settings


@dataclass(frozen=True)
class ProjectionRescalingParameters:
    # A low initial cap keeps CG's condition number low, but trims small columns of B too early.
    iterative_cap: float = 100.0
    direct_cap: float = 1e4
    cap_growth: float = 100.0
    max_cap: float = 1e14  # above it, the weights alone exhaust double precision
    penalty: float = 30.0  # an infinite weight over the largest finite one: more slows CG
    penalty_growth: float = 10.0  # after a false support, usually caused by a small penalty
    min_positive: float = 1e-11  # over |z|∞: smaller entries of Pz do not count as positive
    min_margin_ratio: float = 10.0  # likewise, over the error of the confirming projections
    doubtful_factor: float = 4.0  # for a column where Pz may be positive only by error
    min_factor: float = 1.1  # a cut with smaller factors is not progress
    max_rejections: int = 3  # with one strategy
    max_iterations: int = 1000
    single_iterations_per_column: int = 50  # the doublings that take a factor to max_cap


PARAMETERS = ProjectionRescalingParameters()
# Attributes of a Subproblem by their keys in a checkpoint.
_FACTORS = {"d": "d", "sound_d": "valid_d"}
_MASKS = {"trimmed": "trimmed", "support": "support"}
_SCALARS = {"cap": "cap", "gap": "penalty", "finished": "is_finished"}


class ProjectionRescalingMethod:
    def __init__(
        self, A: Matrix, free: Mask, factory: ProjectorFactory, settings: Settings, monitor: Monitor
    ) -> None:
        (m, n), p = A.shape, PARAMETERS
        self._comm, self._is_signed, self._factory = A.comm, ~free, factory
        self._is_cap_automatic = settings.cap is None
        self._initial_cap = settings.cap or (p.direct_cap if factory.is_direct else p.iterative_cap)
        self._shortcuts = settings.shortcuts
        if self._shortcuts is None:
            self._shortcuts = settings.projector != "dense"
        settings = replace(settings, cap=self._initial_cap, shortcuts=self._shortcuts)
        self._primal = Subproblem(KernelSubspace, A, n, free, factory, settings, monitor)
        self._dual = Subproblem(RangeSubspace, A, m, free, factory, settings, monitor)
        self._pairs = (self._primal, self._dual), (self._dual, self._primal)
        self._rejection_count = 0
        self._uncovered_count = 0  # columns in neither support when both subproblems last finished
        self.max_iterations = p.max_iterations
        if settings.rescaling == "single":
            self.max_iterations += p.single_iterations_per_column * A.comm.count(~free)

    def iterate(self) -> IterationResult:
        if self._rejection_count >= PARAMETERS.max_rejections:
            self._rejection_count = 0
            raise StallError("the basic procedure's points cannot be refined into a certificate")
        if self._count_undecided():
            self._update_caps()
            has_progress = False
            for problem, other in self._pairs:
                is_deferred = has_progress and self._is_dual_deferred()
                if not problem.is_finished and self._count_undecided() and not is_deferred:
                    has_progress |= problem.iterate(self._get_trusted_support(other))
            if not self._shortcuts:
                self._identify_partition()
            if not has_progress:
                raise StallError("the basic procedure found no point and no cut within max_steps")
        undecided_count = self._count_undecided()
        max_factor = self._comm.max(np.maximum(self._primal.d, self._dual.d), 1.0)
        return IterationResult(not undecided_count, undecided_count, gap=1 / max_factor)

    def get_candidate(self) -> Candidate:
        primal, dual = self._primal, self._dual
        is_undecided = self._is_signed & ~primal.support & ~dual.support
        in_n = (dual.support & ~primal.support) | (is_undecided & (primal.d > dual.d))
        x = np.where(is_undecided, 1 / primal.d, primal.point)
        return Candidate(np.where(in_n, 0.0, x), dual.point.copy(), in_n)

    def reject_candidate(self) -> None:
        self._rejection_count += 1
        self._primal.discard_support()
        self._dual.discard_support()

    def save_state(self) -> MethodState:
        scalars: dict[str, float] = {"rejections": self._rejection_count}
        scalars["left"] = self._uncovered_count
        x, y = self._primal.point.copy(), self._dual.point.copy()
        state = MethodState({"x": x}, {}, {"y": y}, scalars)
        self._primal.save_state("primal_", state.like_x, scalars)
        self._dual.save_state("dual_", state.like_s, scalars)
        return state

    def restore_state(self, state: MethodState) -> None:
        self._rejection_count = int(state.scalars["rejections"])
        self._uncovered_count = int(state.scalars["left"])
        self._primal.point, self._dual.point = state.like_x["x"].copy(), state.like_y["y"].copy()
        self._primal.restore_state("primal_", state.like_x, state.scalars)
        self._dual.restore_state("dual_", state.like_s, state.scalars)

    def _identify_partition(self) -> None:
        """Apply the paper's termination test. Here it only trims, and Pz > 0 must confirm it."""
        primal, dual = self._primal, self._dual
        if primal.is_finished or dual.is_finished:
            return
        in_n, in_b = primal.find_small_columns(), dual.find_small_columns()
        if not self._comm.count(self._is_signed & (in_n == in_b)):
            primal.trimmed, dual.trimmed = primal.trimmed | in_n, dual.trimmed | in_b

    def _is_dual_deferred(self) -> bool:
        """The primal runs alone under its initial cap. With B known, the dual needs no trimming."""
        primal = self._primal
        return bool(self._shortcuts) and not primal.is_finished and primal.cap <= self._initial_cap

    def _get_trusted_support(self, problem: "Subproblem") -> Mask:
        """The support of s may be false, so it is ignored once columns are left uncovered."""
        if problem is self._dual and (self._uncovered_count or problem.had_false_support):
            return np.zeros_like(problem.support)
        return problem.support

    def _count_undecided(self) -> int:
        return self._comm.count(self._is_signed & ~self._primal.support & ~self._dual.support)

    def _update_caps(self) -> None:
        # Once a factor has replaced CG, a low cap would only discard work.
        if self._is_cap_automatic and self._factory.is_direct:
            self._initial_cap = PARAMETERS.direct_cap
            for problem, _ in self._pairs:
                if not self._comm.count(problem.trimmed):
                    problem.cap = max(problem.cap, PARAMETERS.direct_cap)
        if self._primal.is_finished and self._dual.is_finished:
            self._handle_uncovered_columns()
        # A finished subproblem waits for the other, unless it has no support and no higher cap.
        for problem, other in self._pairs:
            can_raise = problem.cap <= other.cap and problem.cap < PARAMETERS.max_cap
            if problem.is_finished and can_raise and not self._comm.count(problem.support):
                problem.raise_cap()

    def _handle_uncovered_columns(self) -> None:
        """Raise the lower cap while that covers more columns, or else discard both supports."""
        problems = self._primal, self._dual
        previous_count, self._uncovered_count = self._uncovered_count, self._count_undecided()
        min_cap = min(problem.cap for problem in problems)
        if min_cap >= PARAMETERS.max_cap:
            self._uncovered_count = 0
            for problem in problems:
                problem.reset()  # for the next strategy, if there is one
            raise StallError(f"some columns are in neither support at a cap of {min_cap:.0e}")
        if self._uncovered_count < previous_count or not previous_count:
            for problem in problems:
                if problem.cap == min_cap:
                    problem.raise_cap()
        else:
            self._uncovered_count = 0
            for problem in problems:
                problem.cap = min_cap
                problem.discard_support()


class Subproblem:
    """The search for x in L, or s in L⊥: rescales until Pz > 0 on all untrimmed columns."""

    def __init__(
        self,
        subspace_class: type[Subspace],
        A: Matrix,
        point_length: int,
        free: Mask,
        factory: ProjectorFactory,
        settings: Settings,
        monitor: Monitor,
    ) -> None:
        self._subspace_class, self._free = subspace_class, free
        self._projector = WarmStartProjector(factory, A.comm)
        self._comm, self._settings, self._monitor = A.comm, settings, monitor
        self.point: Vector = A.xp.zeros(point_length)  # the last x or y
        self.reset()

    def reset(self) -> None:
        assert self._settings.cap is not None
        # valid_d is the last d at which no column was excluded, so that every cut was valid.
        self.d = self.valid_d = np.ones_like(self._free, float)
        self._sizes = np.zeros_like(self.d)  # |D⁻¹Pz| at this iteration's cut
        self.trimmed = np.zeros_like(self._free)
        self.support = np.zeros_like(self._free)  # where the point is positive
        self.cap, self.penalty = float(self._settings.cap), PARAMETERS.penalty
        self.is_finished = False  # under this cap

    @property
    def had_false_support(self) -> bool:
        return self.penalty > PARAMETERS.penalty

    def find_small_columns(self) -> Mask:
        """Return the signed columns where this iteration's point is below its maximum / cap."""
        return ~self._free & (self._sizes < self._comm.max(self._sizes) / self.cap)

    def raise_cap(self) -> None:
        """Restore the trimmed columns, with the factors that they had before any was excluded."""
        self.d = np.where(self.trimmed, self.valid_d, self.d)
        self.trimmed = np.zeros_like(self.trimmed)
        self.cap *= PARAMETERS.cap_growth
        self.is_finished = False

    def discard_support(self) -> None:
        """Discard all state that may depend on a false support, and raise the cap."""
        self.support, self.d = np.zeros_like(self.support), self.valid_d
        self.penalty *= PARAMETERS.penalty_growth
        self.raise_cap()

    def iterate(self, excluded: Mask) -> bool:
        """Run a basic procedure and rescale, outside `excluded`. Return whether that progressed."""
        comm, active = self._comm, ~(self._free | self.trimmed | excluded)
        self._sizes = np.zeros_like(self.d)
        if not comm.count(active):
            self._set_solution(np.zeros_like(self.point), active)
            return True
        P = self._subspace_class(self._projector, comm, self.d, active, self._free, self.penalty)
        if (factors := self._run_basic_procedure(P, active)) is None:
            return True
        d = self.d.copy()
        d[active] = np.minimum(d[active] * factors, self.cap)
        if not comm.count(self.trimmed | excluded | (self.d != self.valid_d)):
            self.valid_d = d
        self.d, self.trimmed = d, self.trimmed | (d >= self.cap)
        if not comm.count(remaining := active & ~self.trimmed):
            self._set_solution(np.zeros_like(self.point), remaining)
        min_factor = min(PARAMETERS.min_factor, 1 / math.sqrt(self._settings.epsilon))
        return comm.max(factors) >= min_factor

    def save_state(
        self, prefix: str, vectors: dict[str, Vector], scalars: dict[str, float]
    ) -> None:
        """1/d scales like x or s. A mask is stored as a sign, which scaling preserves."""
        vectors |= {prefix + key: 1 / getattr(self, name) for key, name in _FACTORS.items()}
        vectors |= {prefix + key: 1.0 * getattr(self, name) for key, name in _MASKS.items()}
        scalars |= {prefix + key: float(getattr(self, name)) for key, name in _SCALARS.items()}

    def restore_state(
        self, prefix: str, vectors: dict[str, Vector], scalars: dict[str, float]
    ) -> None:
        self.d, self.valid_d = (1 / vectors[prefix + key] for key in _FACTORS)
        self.trimmed, self.support = (vectors[prefix + key] > 0 for key in _MASKS)
        self.cap, self.penalty, is_finished = (scalars[prefix + key] for key in _SCALARS)
        self.is_finished = bool(is_finished)

    def _run_basic_procedure(self, P: Subspace, active: Mask) -> Vector | None:
        """Return the rescaling factors, or None if Pz > 0 has finished the subproblem."""
        settings = self._settings
        max_steps = settings.max_steps or compute_step_limit(settings.method, P.size)
        shortcut = OneNormCut if self.had_false_support else FourNormCut
        cut = (shortcut if settings.shortcuts else PaperCut)(settings.epsilon, self._comm)
        for step, (z, Pz, u, Pu) in enumerate(PROCEDURES[settings.method](P, P.make_center())):
            self._monitor.stats.basic_steps += step > 0
            self._monitor.check_limits()
            if margin := self._compute_margin(z, Pz):
                return self._confirm_positive(P, z, margin, active)
            if u is not z and (margin := self._compute_margin(u, Pu)):
                return self._confirm_positive(P, u, margin, active)
            if cut.is_sufficient(z, Pz) or step >= max_steps:
                break
        self._sizes[active] = np.abs(Pz) / self.d[active]
        return RESCALINGS[settings.rescaling](*cut.compute(z, Pz), self._comm)

    def _compute_margin(self, z: Vector, Pz: Vector) -> float:
        """Return min(Pz) if it counts as positive, and otherwise 0."""
        margin = self._comm.min(Pz)
        is_positive = margin > 0 and margin > PARAMETERS.min_positive * self._comm.max(z)
        return margin if is_positive else 0.0

    def _confirm_positive(
        self, P: Subspace, z: Vector, margin: float, active: Mask
    ) -> Vector | None:
        """Finish if Pz exceeds its error everywhere, or else return factors that enlarge it."""
        once, twice, point = P.project_twice(z, margin)
        max_error = PARAMETERS.min_margin_ratio * subspace.PARAMETERS.confirm_tolerance * margin
        floor = max(PARAMETERS.min_positive * self._comm.max(z), max_error)
        if self._comm.count(is_doubtful := twice <= np.maximum(once / 2, floor)):
            return np.where(is_doubtful, PARAMETERS.doubtful_factor, 1.0)
        self._set_solution(point, active)
        return None

    def _set_solution(self, point: Vector, support: Mask) -> None:
        self.point, self.support, self.is_finished = point, support, True


def compute_step_limit(procedure: str, column_count: int) -> int:
    """Return a limit far above the observed step counts, and far below the worst-case bound."""
    if procedure == "smooth":
        return 2000 + 200 * math.isqrt(column_count)
    return 200_000 + 2000 * column_count
