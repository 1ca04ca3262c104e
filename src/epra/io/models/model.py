"""An optimization model: a linear system, an objective, and the parts that the system relaxes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from epra.arrays import Indices, Mask, Vector
from epra.io.source import quote_text
from epra.linear_system import LOWER, UPPER, LinearSystem

INFINITE_BOUND = 1e20  # solvers write an absent bound as 1e20 or 1e30
NO_BOUNDS = np.array([-np.inf, np.inf])
IGNORED_OBJECTIVE = "the objective is ignored"


@dataclass(frozen=True, eq=False)
class Objective:
    costs: Vector
    constant: float = 0.0
    maximize: bool = False
    name: str = ""
    # The original has a nonlinear part, is one of several, or is unreadable: see `omitted_parts`.
    is_partial: bool = False


@dataclass(frozen=True, eq=False)
class Model:
    """A model whose `system` is a relaxation: every solution of the original satisfies it."""

    system: LinearSystem
    objective: Objective | None = None
    integers: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    # The bounds of variables that may also be 0. Their bounds in `system` are extended to 0.
    semicontinuous: dict[int, tuple[float, float]] = field(default_factory=dict)
    name: str = ""
    omitted_parts: tuple[str, ...] = ()  # parts of the original that this record does not hold
    nonlinear_constraints: tuple[str, ...] = ()  # their names: `system` omits them
    is_rounded: bool = False  # a coefficient or a bound from a package was rounded to a double
    # The rows and variables, as indices into `system.bounds`, that a repair must not relax, because
    # no edit of the original corresponds to that.
    immutable: Indices = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def is_relaxed(self) -> bool:
        """Whether a feasible point of `system` may be infeasible in the original model."""
        return bool(len(self.integers) or self.semicontinuous or self.nonlinear_constraints)

    def extract_submodel(self, bound_mask: np.ndarray) -> "Model":
        """Return the continuous model with only the bounds in `bound_mask`.

        It keeps the rows with such a bound, and the variables with one or in such a row.
        """
        system = self.system
        has_bound = bound_mask[:, LOWER] | bound_mask[:, UPPER]
        rows = np.flatnonzero(has_bound[: system.row_count])
        A = system.A[rows]
        variables = np.union1d(A.indices, np.flatnonzero(has_bound[system.row_count :]))
        if len(rows) and not len(variables):  # solvers treat a model without variables as empty
            variables = np.arange(min(system.variable_count, 1))
        kept = np.concatenate([rows, system.row_count + variables])
        bounds = np.where(bound_mask[kept], system.bounds[kept], NO_BOUNDS)
        names = [system.names[index] for index in kept.tolist()]
        return Model(LinearSystem(A[:, variables], bounds, names), name=self.name)

    def replace_bounds(self, bounds: Vector) -> "Model":
        """Return the model with `bounds` instead of `system.bounds`.

        A semi-continuous variable whose bound has moved past 0 becomes continuous.
        """
        semicontinuous = {}
        for variable, nonzero_range in self.semicontinuous.items():
            new = bounds[self.system.row_count + variable]
            is_same = new == self.system.bounds[self.system.row_count + variable]
            lower, upper = np.where(is_same, nonzero_range, new).tolist()
            has_gap = not lower <= 0 <= upper and _extend_to_zero(lower, upper) == tuple(new)
            if is_same.all() or has_gap:
                semicontinuous[variable] = (lower, upper)
        system = replace(self.system, bounds=bounds)
        return replace(self, system=system, semicontinuous=semicontinuous)

    def fix_at_bounds(self, bound_mask: Mask) -> "Model":
        """Return the model with each row and variable fixed at its bound in `bound_mask`."""
        is_fixed = bound_mask[self.system.row_count :].any(axis=1)
        ranges = {j: bounds for j, bounds in self.semicontinuous.items() if not is_fixed[j]}
        return replace(self, system=self.system.fix_at_bounds(bound_mask), semicontinuous=ranges)


def build_relaxation(model: Model, semicontinuous: Indices) -> Model:
    """Return `model` with notes on what is relaxed. Extends `semicontinuous` to 0 in place."""
    system, objective, m = model.system, model.objective, model.system.row_count
    ranges = {j: tuple(system.bounds[m + j].tolist()) for j in semicontinuous.tolist()}
    for variable, (lower, upper) in ranges.items():
        system.bounds[m + variable] = _extend_to_zero(lower, upper)
    if objective and not np.isfinite(np.r_[objective.costs, objective.constant]).all():
        costs = np.zeros(system.variable_count)
        objective = replace(objective, costs=costs, constant=0.0, is_partial=True)
        omitted = (*model.omitted_parts, "the objective, whose numbers are not all finite")
        model = replace(model, objective=objective, omitted_parts=omitted)
    names = system.names
    notes = (
        *([IGNORED_OBJECTIVE] if objective else []),
        *system.notes,
        *format_note("nonlinear constraints are omitted", model.nonlinear_constraints),
        *format_note("integrality is relaxed", names, m + model.integers),
        *format_note("semi-continuous bounds are extended to include 0", names, m + semicontinuous),
    )
    return replace(model, system=replace(system, notes=notes), semicontinuous=ranges)


def format_note(text: str, names: Sequence[str], indices: Indices | None = None) -> list[str]:
    """Return [`text` with the first of `names[indices]` and a count], or [] if there is none."""
    if not (count := len(names if indices is None else indices)):
        return []
    first = names[0 if indices is None else int(indices[0])]
    return [f"{text} ({quote_text(first)}{f' and {count - 1:,} more' if count > 1 else ''})"]


def _extend_to_zero(lower: float, upper: float) -> tuple[float, float]:
    return (min(lower, 0.0), max(upper, 0.0)) if lower <= upper else (0.0, 0.0)
