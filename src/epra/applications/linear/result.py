"""The result of `epra.feasible`, and its summary."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from epra.applications.linear.elastic import Penalties
from epra.applications.linear.integers import IntegerRefutation, Step
from epra.applications.linear.report import (
    MAX_TABLE_LINES,
    Miss,
    Move,
    Side,
    format_bound_counts,
    format_bound_name,
    format_farkas_sum,
    format_implicit_equalities,
    format_moves,
    identify_bound,
    list_weighted_sides,
    locate_bounds,
    make_sides,
)
from epra.applications.linear.tolerances import compute_farkas_gap, evaluate_constraints
from epra.applications.linear.verification import FeasibilityResult
from epra.arrays import Indices, Vector
from epra.io.models.model import IGNORED_OBJECTIVE, Model
from epra.linear_system import LinearSystem
from epra.messages import MAX_INLINE_ITEMS, format_count, format_list, format_name, format_option
from epra.result import BaseResult, Certificate, Stats, Status

MAX_DETAILED_CONFLICT_COUNT = 5  # further conflicts get one line each


@dataclass(frozen=True, eq=False, repr=False)
class Feasibility(BaseResult):
    """The feasibility status of a linear system, with its proof.

    The attributes from `conflicts` on are None unless the corresponding option was passed.

    Attributes
    ----------
    feasible : bool or None
        The status of the linear relaxation. None unless `status` is "solved".
    x : ndarray or None
        A feasible point, in the relative interior unless `verdict_only`.
    certificate : Certificate
        The errors and margins, measured on the system itself.
    notes : list of str
        What was ignored, relaxed or assumed.
    irreducible : bool or None
        Whether `proof`, `conflicts` or `why` is proved to have no redundant member.
    integer_feasible : bool or None
        False if the integer model is proved infeasible. Never True.
    conflicts : list of list of Side
        Disjoint conflicts. `rest_feasible` is True if the system is feasible without them.
    repair : list of Move
        The relaxed bounds. `repairable` is False if the kept bounds conflict, as `proof` shows.
    repair_cost, repair_cost_bound : float
        The cost of `repair`, and a proved lower bound. `repair_is_least` if they are within 1%.
    keep, only : list of str
        The names that the patterns matched.
    why : list of Side
        The requested implicit equality, followed by the bounds that force it.
    unbounded : bool
        Whether the objective is unbounded. If so, `ray` has a direction's nonzeros by name.
    centre : bool
        Whether `x` is the analytic center. `dimension` is that of the feasible set.
    output : str
        The path that was written.
    """

    status: Status
    message: str
    feasible: bool | None
    x: Vector | None
    certificate: Certificate
    stats: Stats
    _result: FeasibilityResult
    notes: list[str] = field(default_factory=list)
    irreducible: bool | None = None
    conflicts: list[list[Side]] | None = None
    rest_feasible: bool | None = None
    repair: list[Move] | None = None
    repairable: bool | None = None
    repair_is_least: bool | None = None
    repair_cost: float | None = None
    repair_cost_bound: float | None = None
    keep: list[str] | None = None
    only: list[str] | None = None
    why: list[Side] | None = None
    unbounded: bool | None = None
    ray: dict[str, float] | None = None
    centre: bool | None = None
    dimension: int | None = None
    output: str | None = None
    integer_feasible: bool | None = None
    _refutation: IntegerRefutation | None = None
    _model: Model | None = None
    _penalties: Penalties | None = None  # set if the system is infeasible
    _is_verdict_only: bool = False

    @property
    def exact(self) -> bool:
        """Whether the status is proved for the data themselves, with no tolerance."""
        return self.certificate.exact and not self.is_guess

    @cached_property
    def implicit_equalities(self) -> list[Side] | None:
        """The inequalities and bounds that are tight at every feasible point, in model order."""
        tight, multipliers = np.flatnonzero(self._result.tight), self._result.multipliers
        return None if self._is_verdict_only else make_sides(self._system, tight, multipliers)

    @cached_property
    def pinned(self) -> list[str] | None:
        """The variables that a pair of single-variable implicit equalities fixes."""
        indices = self._system.row_count + find_fixed_variables(self._result)[0]
        return None if self._is_verdict_only else [self._system.names[k] for k in indices.tolist()]

    @property
    def integer_steps(self) -> list[Step] | None:
        """If only the integer model is infeasible: the bounds that lead to `integer_conflict`."""
        return self._refutation.steps if self._refutation else None

    @property
    def integer_conflict(self) -> list[Side] | None:
        """The bounds that conflict after `integer_steps`, with their tightened values."""
        return self._refutation.conflict if self._refutation else None

    @property
    def left_out(self) -> list[str]:
        """The nonlinear constraints, which `feasible` ignores."""
        return list(self._model.nonlinear_constraints) if self._model else []

    @cached_property
    def proof(self) -> list[Side]:
        """The bounds with a multiplier, largest first: the Farkas certificate, if infeasible."""
        return list_weighted_sides(self._system, self._result.multipliers)

    @cached_property
    def misses(self) -> list[Miss]:
        """The bounds that `x` violates within rounding or the tolerance, largest first."""
        return [] if self.x is None else list_violations(self._result)

    @property
    def shortfall(self) -> Miss | None:
        """The conflict's cheapest bound to relax, and its minimum violation if the others hold."""
        return compute_min_violation(self._result, self._penalties) if self._penalties else None

    @property
    def in_doubt(self) -> list[str]:
        """After a stall, the constraints that came closest to a conflict. They are unverified."""
        rows = self._result.suspect_rows.tolist() if self.status == Status.STALLED else []
        return [self._system.names[row] for row in rows]

    @property
    def row_multipliers(self) -> Vector:
        """The multipliers of each constraint's lower and upper bound, with shape (m, 2)."""
        return self._result.multipliers[: self._system.row_count]

    @property
    def variable_multipliers(self) -> Vector:
        """The multipliers of each variable's lower and upper bound, with shape (n, 2)."""
        return self._result.multipliers[self._system.row_count :]

    @property
    def row_names(self) -> list[str]:
        return list(self._system.names[: self._system.row_count])

    @property
    def variable_names(self) -> list[str]:
        return list(self._system.names[self._system.row_count :])

    def __bool__(self) -> bool:
        """Return False if the model is proved infeasible, as a relaxation or by rounding."""
        if self.feasible is None:
            raise ValueError(f"feasibility was not decided ({self.status}): {self.message}")
        return self.feasible and self.integer_feasible is not False

    def __repr__(self) -> str:
        return f"<Feasibility {self.status}: {self.message}>"

    @property
    def _system(self) -> LinearSystem:
        return self._result.system

    @property
    def _shape(self) -> tuple[int, int]:
        return self._system.row_count, self._system.variable_count

    @property
    def _is_relaxed(self) -> bool:
        return self._model is not None and self._model.is_relaxed

    def _format_summary_lines(self) -> list[str]:
        sizes = ", ".join(map(format_count, self._shape, ("constraint", "variable")))
        termination = f"{self._format_termination()}. The model has {sizes}."
        notes, certificate = [f"Note: {note}." for note in self.notes], self.certificate
        if self.feasible is None:
            return [termination, self.message, *notes]
        error = max(certificate.primal_error, certificate.dual_error)
        margin = min(certificate.primal_margin, certificate.dual_margin)
        return [
            f"{self.message[0].upper()}{self.message[1:]}.",
            *(self._refutation.format_lines() if self._refutation else []),
            *(self._format_objective() if self.unbounded is not None else []),
            *(["The point x is the analytic centre."] if self.centre else []),
            *(f"The feasible set has dimension {n:,}." for n in [self.dimension] if n is not None),
            *(self._format_tight_bounds() if self.feasible else self._format_conflicts()),
            *self._format_relaxation(),
            *(self._format_objective() if self.unbounded is None else []),
            termination,
            f"Checked on the model itself: relative error {error:.1e}, margin {margin:.1e}.",
            *(["The verdict is proved exactly."] if self.exact else []),
            *notes,
        ]

    def _format_objective(self) -> list[str]:
        objective = self._model.objective if self._model else None
        if not self.feasible or objective is None:
            return []
        direction = "above" if objective.maximize else "below"
        if self.ray:
            entries = [f"{format_name(name)} {value:+.6g}" for name, value in self.ray.items()]
            subject = "The relaxation is unbounded" if self._is_relaxed else "Unbounded"
            return [
                f"{subject}: the objective is not bounded {direction}, along a ray of "
                f"{format_count(len(entries), 'variable')}:",
                f"  {format_list(entries, MAX_TABLE_LINES)}",
            ]
        if self.unbounded is False:
            return [f"The objective is bounded {direction}."]
        is_decidable = objective.costs.any() and not (objective.is_partial or self._refutation)
        hint = f"To see if the objective is unbounded, add {format_option('unbounded', True)}."
        return [hint] if is_decidable and IGNORED_OBJECTIVE in self.notes else []

    def _format_tight_bounds(self) -> list[str]:
        if self.why:
            target, *others = self.why
            causes = format_bound_counts(others)
            return [
                f"{format_name(target.name)} is forced to its {target.side} bound by {causes}:",
                *format_farkas_sum(self._system, self.why, 0.0),
                "So each of them is tight at every feasible point.",
            ]
        if self._is_verdict_only:
            return []
        # Pairs that fix a variable are seldom informative, so they come last or are only counted.
        tight, paired = np.flatnonzero(self._result.tight), find_fixed_variables(self._result)[1]
        listed = np.setdiff1d(tight, paired)
        if len(tight) <= MAX_TABLE_LINES:
            listed = np.concatenate([listed, paired])
        lines = format_implicit_equalities(
            make_sides(self._system, listed, self._result.multipliers)
        )
        if self.pinned:
            subject = format_count(len(self.pinned), "variable is", "variables are each")
            names = format_list(self.pinned, MAX_INLINE_ITEMS)
            lines.append(f"{subject} fixed by a pair of inequalities: {names}.")
        return lines

    def _format_conflicts(self) -> list[str]:
        lines, conflicts = [], self.conflicts or [self.proof]
        for number, sides in enumerate(conflicts[:MAX_TABLE_LINES], 1):
            title = f"Conflict {number} of {len(conflicts):,} has {format_bound_counts(sides)}:"
            if number > MAX_DETAILED_CONFLICT_COUNT:
                names = [side.name for side in sorted(sides, key=lambda side: side.kind)]
                lines.append(f"{title} {format_list(names, 3)}.")
            else:
                lines += [title] * (len(conflicts) > 1) + self._format_conflict(sides)
        if (omitted := len(conflicts) - MAX_TABLE_LINES) > 0:
            lines.append(f"And {format_count(omitted, 'more conflict')}: --json lists all.")
        if self.irreducible:
            article = "Each" if len(conflicts) > 1 else "The"
            lines.append(f"{article} conflict is irreducible (an IIS).")
        if self.rest_feasible:
            lines.append("Without these constraints and bounds, the model is feasible.")
        return lines

    def _format_conflict(self, sides: list[Side]) -> list[str]:
        """Return the table of `sides`, with the cheapest one to relax first."""
        assert self._penalties is not None
        system, multipliers = self._system, np.zeros_like(self._result.multipliers)
        bound_indices = locate_bounds(system, sides)
        multipliers.flat[bound_indices] = [side.multiplier for side in sides]
        signs = {"lower": 1, "upper": -1}
        gap = math.fsum(side.multiplier * side.bound * signs[side.side] for side in sides)
        cheapest = self._penalties.find_cheapest_bound(system.bounds, multipliers, gap)
        return format_farkas_sum(system, sides, gap, sides[bound_indices.index(cheapest)])

    def _format_relaxation(self) -> list[str]:
        if self.repairable is False:
            return ["There is no repair: every bound in this conflict is kept."]
        if self.repair is None:
            return []
        if not self.repair and self._is_relaxed:
            return ["The linear relaxation needs no repair."]
        if not self.repair:
            return ["There is nothing to repair."]
        subject = "The minimum-cost repair" if self.repair_is_least else "A repair"
        outcome = "makes the relaxation" if self._is_relaxed else "is checked to be"
        title = (
            f"{subject} moves {format_count(len(self.repair), 'bound')}, and {outcome} feasible:"
        )
        cost, bound = self.repair_cost, self.repair_cost_bound
        gap = f"It costs {cost:.3g}, and no repair costs less than {bound:.3g}."
        return [title, *format_moves(self.repair), *([] if self.repair_is_least else [gap])]


def format_status_message(result: FeasibilityResult, penalties: Penalties | None) -> str:
    """Return the one-line message of a decided `result`. An infeasible one needs `penalties`."""
    system = result.system
    if penalties is None:
        count = system.comm.count(result.tight)
        return f"feasible, with {format_count(count, 'implicit equality', 'implicit equalities')}"
    violation = compute_min_violation(result, penalties)
    counts = [
        system.comm.count(part > 0) for part in np.split(result.multipliers, [system.row_count])
    ]
    return (
        "infeasible, by a Farkas certificate that uses "
        f"{' and '.join(map(format_count, counts, ('constraint', 'bound')))}: "
        f"{'if the others hold, ' if sum(counts) > 1 else ''}"
        f"{format_bound_name(violation)} is violated by at least {violation.amount:.6g}"
    )


def list_violations(result: FeasibilityResult) -> list[Miss]:
    """Return this rank's `result.violated_bounds` as records, by descending amount."""
    system, violated = result.system, result.violated_bounds
    if result.x is None or not system.comm.allreduce_sum(len(violated)):
        return []
    values = evaluate_constraints(system, result.x)[0][violated >> 1]
    pairs = zip(violated.tolist(), np.abs(values - system.bounds.flat[violated]), strict=True)
    return sorted((_make_violation(system, *pair) for pair in pairs), key=lambda v: -v.amount)


@np.errstate(all="ignore")
def compute_min_violation(result: FeasibilityResult, penalties: Penalties) -> Miss:
    """Return the conflict's cheapest bound on any rank, with its violation if the others hold."""
    system, multipliers = result.system, result.multipliers
    gap, candidates = compute_farkas_gap(system, multipliers), []
    if multipliers.any():  # a rank may own no bound of the conflict
        k = penalties.find_cheapest_bound(system.bounds, multipliers, gap)
        violation = _make_violation(system, k, gap / multipliers.flat[k])
        candidates.append((penalties.weights.flat[k] / multipliers.flat[k], violation))
    return min(system.comm.allgather_list(candidates), key=lambda pair: pair[0])[1]


def find_fixed_variables(result: FeasibilityResult) -> tuple[Indices, Indices]:
    """Return the variables that are tight from below and above, and those bounds' flat indices.

    Each such bound belongs to the variable itself, or to a singleton row.
    """
    system, A, tight = result.system, result.system.A, np.flatnonzero(result.tight)
    on_rows, on_variables = np.split(tight, [np.searchsorted(tight, 2 * system.row_count)])
    on_rows = on_rows[np.diff(A.indptr)[on_rows >> 1] == 1]
    entries, pairs = A.indptr[on_rows >> 1], np.full((system.variable_count, 2), -1)
    pairs[A.indices[entries], (on_rows & 1) ^ (A.data[entries] < 0)] = on_rows
    pairs.flat[on_variables - 2 * system.row_count] = on_variables
    variables = np.flatnonzero((pairs >= 0).all(axis=1))
    return variables, pairs[variables].ravel()


def _make_violation(system: LinearSystem, bound_index: int, amount: float) -> Miss:
    return Miss(
        *identify_bound(system, bound_index), system.bounds.item(bound_index), float(amount)
    )
