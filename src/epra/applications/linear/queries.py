"""The analysis of one model: its feasibility status, and the queries that follow from it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from epra.applications.linear.analytic_center import Face
from epra.applications.linear.elastic import Penalties
from epra.applications.linear.feasibility import RELAXED_EQUALITIES_NOTE
from epra.applications.linear.heuristics import decide_status_only
from epra.applications.linear.iis import (
    IISFinder,
    SparseProof,
    explain_implicit_equality,
    has_underflow,
)
from epra.applications.linear.integers import IntegerRelaxationSearch, refute_by_rounding
from epra.applications.linear.names import (
    find_name,
    match_any_pattern,
    match_patterns,
    parse_patterns,
    parse_weights,
    resolve_name,
)
from epra.applications.linear.rays import find_improving_ray
from epra.applications.linear.relaxation import Relaxation, RelaxationSearch
from epra.applications.linear.report import (
    format_bound_name,
    identify_bound,
    list_moves,
    list_weighted_sides,
)
from epra.applications.linear.result import (
    Feasibility,
    format_status_message,
    list_violations,
)
from epra.applications.linear.tolerances import Tolerance
from epra.applications.linear.verification import FeasibilityResult, verify_feasibility
from epra.arrays import Indices, Mask, Vector
from epra.errors import InputError
from epra.io.models import Model
from epra.io.models.model import IGNORED_OBJECTIVE
from epra.io.source import quote_text
from epra.messages import (
    MAX_INLINE_ITEMS,
    format_count,
    format_limit_message,
    format_list,
    format_option,
    format_stall_advice,
)
from epra.monitor import StallError, Termination, invoke_callback
from epra.result import Status
from epra.solver.context import Context
from epra.validation import require_bool
from epra.verification.enclosures import make_mask
from epra.verification.rank import EliminationLimitError

SUGGESTED_TOLERANCE = 1e-6
TERMINATION_REASONS: dict[Status | None, str] = {
    Status.TIME_LIMIT: "the time limit was reached",
    Status.INTERRUPTED: "the search was interrupted",
}
REDUCIBLE_NOTE = "a conflict is not proved irreducible"
UNDERFLOW_NOTE = (
    "the conflict's smallest multipliers underflow in double precision, so it was checked by bound "
    "propagation"
)
INTEGER_REPAIR_NOTE = (
    "the repair keeps the bounds of integer variables integral and binaries within 0 and 1, but "
    "the repaired model is not proved to have an integer solution"
)
NO_CENTER_NOTE = (
    "the feasible set is unbounded, so it has no centre, and x is just an interior point"
)
NONUNIQUE_CENTER_NOTE = (
    "the feasible set is unbounded, so it has no single centre: it contains lines along which no "
    "slack changes, and x is one of the points that maximize the product of the slacks"
)
UNKNOWN_FACE_NOTE = (
    "the centre and the dimension were not found: not all implicit equalities are known"
)


@dataclass(frozen=True)
class Query:
    """The options of `epra.feasible` that select what is computed, validated."""

    tolerance: float = 0.0
    conflicts: bool = False
    repair: bool = False
    keep: object = None
    only: object = None
    weights: object = None
    why: object = None
    unbounded: bool = False
    centre: bool = False
    reduce: bool = False
    verdict_only: bool = False
    on_verdict: Callable[[bool], object] | None = None

    def __post_init__(self) -> None:
        for name in ("conflicts", "repair", "unbounded", "centre", "reduce", "verdict_only"):
            require_bool(name, getattr(self, name))
        if not isinstance(resolve_name(self.why), str | None):
            raise InputError(
                f"why must be the name of one constraint or variable, not {self.why!r}"
            )
        if not (self.on_verdict is None or callable(self.on_verdict)):
            raise InputError(f"on_verdict must be a function, not {self.on_verdict!r}")
        is_set = {**vars(self), "why": self.why is not None}
        analyses = "conflicts", "repair", "why", "centre", "reduce"
        for pair in (*(("verdict_only", name) for name in analyses), ("reduce", "repair")):
            if all(is_set[name] for name in pair):
                raise InputError(f"{' and '.join(map(format_option, pair))} exclude each other")


def analyze_model(model: Model, query: Query, context: Context) -> Feasibility:
    return _ModelAnalysis(model, query, context).run(query.verdict_only)


class FeasibilityAnalysis:
    """Answers `query` for a model's linear system. `_fields` collects those of the Feasibility."""

    def __init__(self, model: Model, query: Query, context: Context) -> None:
        self._model, self._system, self._query, self._context = model, model.system, query, context
        self._tolerance = Tolerance(query.tolerance)
        self._fields: dict[str, Any] = {}
        self._notes: list[str] = []

    def run(self, is_verdict_only: bool = False) -> Feasibility:
        try:
            result = self._analyze(is_verdict_only)
        except Termination as termination:
            status = termination.status
            result = FeasibilityResult.make_undecided(
                self._system, status, format_limit_message(status)
            )
        if result.feasible is None:
            message = self._format_undecided_message(result)
        else:
            message = format_status_message(result, self._fields.get("_penalties"))
        notes = [*self._system.notes, *_format_violation_notes(result), *result.notes, *self._notes]
        outcome = result.status, message, result.feasible, result.x, result.certificate
        return Feasibility(*outcome, self._context.stats, result, notes, **self._fields)

    def _analyze(self, is_verdict_only: bool) -> FeasibilityResult:
        system, query, context = self._system, self._query, self._context
        is_kept, weights = self._resolve_patterns()
        targets = (
            None if query.why is None else find_name(system.names, str(resolve_name(query.why)))
        )
        context.enable_next_checkpoint()
        finder = IISFinder(system, self._tolerance, context)
        if is_verdict_only:
            result = decide_status_only(system, self._tolerance, context)
        else:
            result = finder.check_feasibility()
        if result.feasible is None:
            return result
        if query.on_verdict is not None:
            invoke_callback(query.on_verdict, result.feasible)
        make_penalties = partial(
            Penalties.from_system, system, self._model.integers, is_kept, weights
        )
        if result.x is None:
            self._fields["_penalties"] = make_penalties()
            return (
                result if is_verdict_only else self._diagnose(result, finder, bool(is_kept.any()))
            )
        if query.repair:
            self._record_relaxation(Relaxation(system.bounds, 0.0, 0.0, result.x), make_penalties())
        if query.conflicts:
            self._fields.update(conflicts=[], rest_feasible=True)
        if targets is not None:
            self._explain_tight_bound(result, targets)
        return result

    def _resolve_patterns(self) -> tuple[Mask, Vector]:
        """Return the constraints and variables that a repair must keep, and the weights of all."""
        query, names, monitor = self._query, self._system.names, self._context.monitor
        patterns = {name: parse_patterns(getattr(query, name), name) for name in ("keep", "only")}
        pairs = parse_weights(query.weights)
        is_set = {"keep": bool(patterns["keep"]), "only": query.only is not None}
        if not query.repair and (any(is_set.values()) or pairs):
            subject = next(map(format_option, filter(is_set.get, is_set)), "a weight")
            raise InputError(f"{subject} applies to a repair: add {format_option('repair', True)}")
        is_kept = make_mask(self._model.immutable, len(names))
        weights = np.ones(len(names)) if pairs else np.broadcast_to(1.0, len(names))
        for name in filter(is_set.get, is_set):
            is_matched = match_any_pattern(names, patterns[name], monitor)
            self._fields[name] = [names[k] for k in np.flatnonzero(is_matched).tolist()]
            is_kept |= is_matched if name == "keep" else ~is_matched
        matches = match_patterns(names, [pattern for pattern, _ in pairs], monitor)
        for (_, weight), indices in zip(pairs, matches, strict=False):
            weights[indices] = weight
        return is_kept, weights

    def _diagnose(
        self, result: FeasibilityResult, finder: IISFinder, has_kept_bounds: bool
    ) -> FeasibilityResult:
        """Find the conflicts and the repair. Return `result` with the first conflict as proof."""
        system, context, penalties = self._system, self._context, self._fields["_penalties"]
        self._notes += result.notes
        kept_point: Vector | None = np.clip(0.0, *system.bounds[system.row_count :].T)
        proof = hint = None
        if has_kept_bounds and self._query.repair:  # they may conflict with all others relaxed
            loosest = IISFinder(system.with_bounds(penalties.limits), self._tolerance, context)
            proof, kept_point = loosest.find_iis(), loosest.remaining_point
        if proof is not None:
            self._fields["repairable"] = False
            # A binary's own bound may be tighter than its limit, and make another one redundant.
            if (penalties.limits != system.bounds)[proof.multipliers > 0].any():
                proof = proof._replace(is_minimal=False)
        else:
            if self._query.repair:
                search = RelaxationSearch(penalties, result.multipliers, self._tolerance, context)
                with context.monitor.phase("repair"):
                    self._record_relaxation(search.find_relaxation(finder, kept_point), penalties)
                hint = search.multipliers
            with context.monitor.phase("IIS"):
                proof = finder.reduce_to_iis(result.multipliers, hint)
        is_exact = context.settings.exact is not None
        reduced = verify_feasibility(system, proof.multipliers, is_exact=is_exact)
        if has_underflow(proof.multipliers):
            self._notes.append(UNDERFLOW_NOTE)
        elif reduced.feasible is None:  # an exactly proved `result` need not pass in floating point
            proof = SparseProof(result.multipliers, False)
        if reduced.feasible is None:
            reduced = replace(result, multipliers=proof.multipliers, notes=())
        self._fields["irreducible"] = proof.is_minimal
        if self._query.conflicts:
            with context.monitor.phase("IIS"):
                self._find_all_conflicts(finder, proof)
        if not self._fields["irreducible"]:
            self._add_incomplete_note(REDUCIBLE_NOTE)
        if self._query.why is not None:
            self._notes.append("an infeasible model has no implicit equality to explain")
        return reduced

    def _find_all_conflicts(self, finder: IISFinder, proof: SparseProof | None) -> None:
        conflicts = []
        while proof is not None:
            conflicts.append(list_weighted_sides(self._system, proof.multipliers))
            self._fields["irreducible"] &= proof.is_minimal
            finder.drop_bounds(proof.multipliers > 0)
            proof = finder.find_iis()
        if not (is_rest_feasible := finder.remaining_point is not None):
            self._add_incomplete_note("there may be further conflicts")
        self._fields.update(conflicts=conflicts, rest_feasible=is_rest_feasible or None)

    def _record_relaxation(self, relaxation: Relaxation | None, penalties: Penalties) -> None:
        """Report `relaxation`, extended until rounding does not refute the integer model."""
        model, repairable = self._model, True
        if relaxation is None:
            self._add_incomplete_note("no repair was found")
        elif len(model.integers) or model.semicontinuous:
            search = IntegerRelaxationSearch(model, penalties, self._tolerance, self._context)
            try:
                relaxation = search.extend_relaxation(relaxation)
            except (Termination, StallError):
                relaxation, repairable = (
                    relaxation if relaxation and relaxation.cost else None,
                    False,
                )
            if relaxation is None or not repairable:
                self._add_incomplete_note("no repair of the integer model was found")
        if relaxation is None:
            return
        if not relaxation.is_optimal:
            self._add_incomplete_note("the repair is feasible, but there may be a cheaper one")
        if (moves := list_moves(self._system, relaxation.bounds)) and len(model.integers):
            self._notes.append(INTEGER_REPAIR_NOTE)
        self._fields.update(
            repair=moves,
            repairable=repairable or None,
            repair_is_least=relaxation.is_optimal,
            repair_cost=relaxation.cost,
            repair_cost_bound=min(relaxation.cost_bound, relaxation.cost),
        )

    def _explain_tight_bound(self, result: FeasibilityResult, indices: Indices) -> None:
        """Set the field `why` for the constraint or variable, or both, at `indices`."""
        system, tight = self._system, indices[result.tight[indices].any(axis=1)].tolist()
        name = quote_text(system.names[indices[0]])
        if not tight:
            lower, upper = system.bounds[indices[0]]
            state = "is fixed by its own bounds" if lower == upper else "can be slack"
            state = state if np.isfinite([lower, upper]).any() else "has no bound"
            self._notes.append(f"{name} is no implicit equality: it {state}")
            self._fields["why"] = []
            return
        if len(tight) > 1:
            self._notes.append(
                f"{name} is a constraint and a variable; the constraint is explained"
            )
        proof = explain_implicit_equality(result, tight[0], self._context)
        if not proof.is_minimal:
            self._add_incomplete_note(f"fewer constraints and bounds may force {name} to be tight")
        _, kind, _, index = identify_bound(system, 2 * tight[0])
        sides = list_weighted_sides(system, proof.multipliers)
        sides.sort(key=lambda side: (side.kind, side.index) != (kind, index))
        self._fields.update(why=sides, irreducible=proof.is_minimal)

    def _add_incomplete_note(self, note: str, default_reason: str = "") -> None:
        """Add `note` on an incomplete result, with the limit that caused it, if any."""
        reason = TERMINATION_REASONS.get(self._context.monitor.termination_status, default_reason)
        self._notes.append(f"{note}: {reason}" if reason else note)

    def _format_undecided_message(self, result: FeasibilityResult) -> str:
        message, settings, system = result.message, self._context.settings, self._system
        if result.status != Status.STALLED:
            return message
        names = [system.names[row] for row in result.suspect_rows.tolist()]
        if names := system.comm.allgather_list(names):
            message += f" Closest to a conflict: {format_list(names, MAX_INLINE_ITEMS)}."
        if settings.exact:
            return message
        remedies = (
            [] if self._query.tolerance else [format_option("tolerance", SUGGESTED_TOLERANCE)]
        )
        advice = format_stall_advice(settings, *remedies)
        return f"Stalled: neither verdict could be proved. {message} {advice}"


class _ModelAnalysis(FeasibilityAnalysis):
    """Adds the queries that go beyond the linear system: objective, integers and center."""

    def run(self, is_verdict_only: bool = False) -> Feasibility:
        feasibility, query, model = super().run(is_verdict_only), self._query, self._model
        result, has_integers = feasibility._result, len(model.integers) > 0
        self._notes = feasibility.notes
        fields = self._fields = {"_model": model, "_is_verdict_only": is_verdict_only}
        if query.unbounded and IGNORED_OBJECTIVE in self._notes:
            self._notes.remove(IGNORED_OBJECTIVE)
        if result.feasible is False:  # then there is no ray, center or integer solution either
            applies = {"unbounded": query.unbounded, "centre": query.centre}
            applies["integer_feasible"] = has_integers
            fields.update(dict.fromkeys(filter(applies.get, applies), False))
        elif result.feasible and result.x is not None:
            if query.unbounded:
                self._check_unboundedness()
            if has_integers and not is_verdict_only:
                self._check_integers(result.x)
            if query.centre:
                with self._context.monitor.phase("analytic centre"):
                    self._find_center(result)
            message = "feasible" if is_verdict_only else feasibility.message
            fields["message"] = qualify_feasible_message(model, message)
            if "_refutation" in fields:
                fields["message"] = (
                    f"the integer model is infeasible, though its relaxation is {message}"
                )
        return replace(feasibility, **fields)

    def _check_unboundedness(self) -> None:
        system, objective = self._system, self._model.objective
        if objective is not None and objective.is_partial:
            self._notes.append(
                "the objective is not one linear function, so unboundedness is not decided"
            )
            return
        if objective is None or not objective.costs.any():
            self._notes.append("the model has no objective, or a constant one")
            self._fields["unbounded"] = False
            return
        with self._note_failure("whether the objective is unbounded was not decided"):
            costs = -objective.costs if objective.maximize else objective.costs
            ray = find_improving_ray(system, costs, self._context)
            if ray.exists is None:
                raise StallError("neither a ray nor a bound could be proved")
            self._fields["unbounded"] = ray.exists
            if ray.direction is not None:
                support = np.flatnonzero(ray.direction)
                names = (system.names[system.row_count + j] for j in support.tolist())
                self._fields["ray"] = dict(zip(names, ray.direction[support].tolist(), strict=True))
                if not ray.is_minimal:
                    self._notes.append("the ray may have redundant variables")

    def _check_integers(self, x: Vector) -> None:
        system, integers = self._system, self._model.integers
        with self._note_failure("the bounds of the integer variables were not rounded"):
            if refutation := refute_by_rounding(
                system, integers, x, self._tolerance, self._context
            ):
                self._fields.update(integer_feasible=False, _refutation=refutation)

    def _find_center(self, interior: FeasibilityResult) -> None:
        if RELAXED_EQUALITIES_NOTE in interior.notes:
            self._notes.append(UNKNOWN_FACE_NOTE)
            return
        face = Face(interior, self._context)
        with self._note_failure("the centre was not reached, and x is just an interior point"):
            if face.has_unbounded_slack():
                self._fields["centre"] = False
                self._notes.append(NO_CENTER_NOTE)
            else:
                center, outdated = face.find_center(), _format_violation_notes(interior)
                self._fields.update(
                    centre=True, x=center.x, certificate=center.certificate, _result=center
                )
                self._notes[:] = [note for note in self._notes if note not in outdated]
                self._notes += _format_violation_notes(center)
        with self._note_failure("the dimension was not found"):
            if self._fields.get("centre") and face.has_lines():
                self._notes.append(NONUNIQUE_CENTER_NOTE)
            self._fields["dimension"] = face.compute_dimension()

    @contextmanager
    def _note_failure(self, note: str) -> Iterator[None]:
        """Turn a failure of the block into `note`. The feasibility status is not affected."""
        try:
            yield
        except (Termination, StallError, EliminationLimitError) as error:
            self._add_incomplete_note(note, str(error))


def qualify_feasible_message(model: Model, message: str) -> str:
    """Return `message`, which starts with "feasible", limited to the part of `model` it covers."""
    if not model.is_relaxed:
        return message
    if count := len(model.nonlinear_constraints):
        subject = "the relaxation of the rest" if len(model.integers) else "the rest"
        return f"without {format_count(count, 'nonlinear constraint')}, {subject} is {message}"
    subject = "integer model" if len(model.integers) else "model itself"
    return f"the relaxation is {message}; the {subject} is not decided"


def _format_violation_notes(result: FeasibilityResult) -> list[str]:
    comm, violations = result.system.comm, list_violations(result)
    largest = sorted(comm.allgather_list(violations[:MAX_INLINE_ITEMS]), key=lambda v: -v.amount)
    items = [
        f"{format_bound_name(v)} is violated by {v.amount:.2g} in {v.bound:.15g}" for v in largest
    ]
    items += [""] * (int(comm.allreduce_sum(len(violations))) - len(items))  # only counted
    note = "the point is feasible only within rounding or the tolerance"
    return [f"{note}: {format_list(items, MAX_INLINE_ITEMS)}"] if items else []
