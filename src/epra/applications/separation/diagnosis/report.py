"""Describes each cause of separation in terms of the model's variables."""

from dataclasses import dataclass, replace

import numpy as np

from epra.applications.separation.design import Design
from epra.applications.separation.diagnosis.causes import Cause, CauseKind
from epra.applications.separation.model import Model
from epra.applications.separation.variables import encode_cells, encode_labels, format_label
from epra.arrays import Indices, Mask
from epra.io.tables.protocol import Column
from epra.messages import MAX_INLINE_ITEMS, format_count, format_inline_list

MAX_RANGE_LENGTH = 12  # in characters: "> 0" replaces a longer one such as ">= 0.128365365113521"


@dataclass(frozen=True, eq=False)
class Explanation:
    """A set of terms that separates `rows`. The rows of several explanations may overlap."""

    text: str
    rows: Indices
    regressors: list[str]
    effects: list[str]  # those that take part, or may
    intercept: bool  # whether it takes part
    groups: int  # the number of groups with a constant outcome
    is_minimal: bool  # whether each of `regressors` is necessary

    def __str__(self) -> str:
        return f"{self.text} ({format_count(len(self.rows), 'row')})"

    def __repr__(self) -> str:
        return f"<Explanation: {self}>"


class CauseFormatter:
    def __init__(self, model: Model, design: Design, in_b: Mask) -> None:
        self._model, self._design, self._outcome = model, design, model.outcome
        self._is_unseparated = np.asarray(in_b.reshape(-1, design.equation_count).all(axis=1))
        self._cells: dict[tuple[str, ...], tuple[Indices, Indices]] = {}

    def explain_cause(self, cause: Cause) -> Explanation:
        model, design = self._model, self._design
        if cause.kind is not CauseKind.REGRESSORS:
            return self._explain_effects(cause)
        terms = cause.terms[cause.terms < len(model.regressors)].tolist()
        names = [model.regressors[term].name for term in terms]
        cause = self._restrict_to_cell(cause, terms)
        # Shifting a regressor or centering a trend involves the constant.
        if design.has_constant and (design.origins[terms].any() or design.is_centered[terms].any()):
            cause = replace(cause, needs_constant=True)
        rows = model.used_rows[design.get_observations(cause.columns)]
        text = self._format_regressors(cause, terms, names)
        effects = list(design.effects) if cause.needs_constant or cause.is_partial else []
        intercept = not terms or (cause.needs_constant and not effects)
        return Explanation(text, rows, names, effects, intercept, 0, cause.is_minimal)

    def _explain_effects(self, cause: Cause) -> Explanation:
        design, slopes, is_joint = self._design, self._model.slopes, cause.kind is CauseKind.EFFECTS
        names = [
            k for k, one in design.effects.items() if is_joint or one.mask_levels(cause.terms).any()
        ]
        effects = format_inline_list([name for name in names if name not in slopes])
        if is_joint and slopes:
            text = f"the group slopes {format_inline_list(list(slopes))} separate"
            text += f" together with the effects of {effects}" if effects else ""
        elif is_joint:
            text = f"the effects of {effects} separate together, but no group alone"
        else:
            is_later = cause.kind is CauseKind.LATER_GROUPS
            groups = format_count(len(cause.terms), "more group" if is_later else "group")
            if self._outcome.categories:
                outcomes = f"no row with some value of {self._outcome.name}"
            else:
                outcomes = " or ".join(self._list_extremes(cause.columns))
            text = f"{groups} of {effects} {'has' if len(cause.terms) == 1 else 'have'} {outcomes}"
            text += ", once the other groups' rows are left out" * is_later
        rows = self._model.used_rows[design.get_observations(cause.columns)]
        return Explanation(text, rows, [], names, False, len(cause.terms), True)

    def _format_regressors(self, cause: Cause, terms: list[int], names: list[str]) -> str:
        design = self._design
        if not terms or terms == [design.constant]:
            return f"{self._outcome.name} has {self._list_extremes(np.array([0]))[0]}"
        condition = ", outside the rows that the effects separate" * cause.is_partial
        text = self._format_cell(terms, cause.columns)
        if text := text or (len(terms) == 1 and self._format_ranges(cause, terms[0])) or "":
            return text + condition
        has_constant = cause.needs_constant or cause.is_partial
        constant = ["the effects" if design.effects else "the intercept"] * has_constant
        # A long list is truncated at its end.
        parts = constant + names if len(names) >= MAX_INLINE_ITEMS else names + constant
        verb = "separate together" if len(parts) > 1 else "separates"
        caveat = "" if cause.is_minimal else ", and fewer regressors may suffice"
        return f"{format_inline_list(parts)} {verb}{caveat}"

    def _list_extremes(self, columns: Indices) -> list[str]:
        names = self._outcome.extreme_names
        return [f"only {names[int(sign > 0)]}" for sign in np.unique(self._design.sign[columns])]

    def _format_outcomes(self, columns: Indices) -> str | None:
        """Return what the outcomes of `columns` have in common, such as "only zeros"."""
        name, categories, design = self._outcome.name, self._outcome.categories, self._design
        if design.alternatives is None:
            extremes = self._list_extremes(columns)
            return extremes[0] if len(extremes) == 1 else None
        choices = np.unique(design.choices[design.get_observations(columns)])
        if len(choices) == 1:
            return f"only {name} = {format_label(categories[choices[0]])}"
        excluded = np.setdiff1d(design.alternatives.ravel()[columns], choices)
        labels = [format_label(categories[code]) for code in excluded]
        return f"no {name} = {format_inline_list(labels, 'or')}" if labels else None

    def _restrict_to_cell(self, cause: Cause, terms: list[int]) -> Cause:
        """Restrict `cause` to the cell of its new columns, such as a factor's reference level.

        Its terms are then all other levels, which also cover those that separate alone.
        """
        if cause.new_columns is not None and (variables := self._get_variables(terms)):
            cells, equation_count = self._encode_cells(variables)[0], self._design.equation_count
            if not np.ptp(new_cells := cells[cause.new_columns // equation_count]):
                columns = cause.columns[cells[cause.columns // equation_count] == new_cells[0]]
                if self._format_cell(terms, columns):
                    return replace(cause, columns=columns)
        return cause

    def _get_variables(self, terms: list[int]) -> dict[str, Column]:
        regressors = self._model.regressors
        return {name: one for term in terms for name, one in regressors[term].sources.items()}

    def _encode_cells(self, variables: dict[str, Column]) -> tuple[Indices, Indices]:
        """Return the cell of each observation in the cross of `variables`, and the cell sizes."""
        if (key := tuple(variables)) not in self._cells:
            labels = [encode_labels(values, name) for name, values in variables.items()]
            cells = encode_cells(labels, self._model.used_rows)
            self._cells[key] = cells, np.bincount(cells)
        return self._cells[key]

    def _format_cell(self, terms: list[int], columns: Indices) -> str | None:
        """Describe `columns` by values of the formula's variables, if they form one full cell."""
        outcomes, variables = self._format_outcomes(columns), self._get_variables(terms)
        if not (outcomes and variables):
            return None
        cells, sizes = self._encode_cells(variables)
        observations = self._design.get_observations(columns)
        observed: Indices = cells[observations]
        if int(sizes[observed[0]]) != len(observations) or observed.min() != observed.max():
            return None
        row = self._model.used_rows[observations[0]]
        values = (f"{name} = {_format_value(one.iloc[row])}" for name, one in variables.items())
        return f"{' with '.join(values)} has {outcomes}"

    def _format_ranges(self, cause: Cause, term: int) -> str | None:
        """Describe the observations of `cause` by ranges of one regressor, if that is possible."""
        name, column = self._model.regressors[term].name, self._model.get_regressor_values(term)
        observations = self._design.get_observations(cause.columns)
        is_other = self._is_unseparated.copy() if cause.is_partial else np.ones(len(column), bool)
        is_other[observations] = False
        values, others = column[observations], column[is_other]
        if len(others):
            if np.ptp(others) or (values == others[0]).any():
                return None
            is_high = values > others[0]
        else:
            codes = self._design.choices[observations]
            is_high = codes == codes[values.argmax()]
            if (values[~is_high] >= values[is_high].min()).any():
                return None
        parts, indices = [], observations.searchsorted(cause.columns // self._design.equation_count)
        for mask, relation, find_limit in ((~is_high, "<=", np.max), (is_high, ">=", np.min)):
            if mask.any():
                if (outcomes := self._format_outcomes(cause.columns[mask[indices]])) is None:
                    return None
                limit = _format_value(find_limit(values[mask]))
                text = f"{relation if np.ptp(values[mask]) else '='} {limit}"
                if len(others) and len(text) > MAX_RANGE_LENGTH:
                    text = min(text, f"{relation[0]} {_format_value(others[0])}", key=len)
                parts.append(f"{name} {text} has {outcomes}")
        return ", and ".join(parts)


def _format_value(value: object) -> str:
    """Format a label, or a number with the digits of its own precision."""
    if isinstance(value, float):
        return f"{value:.15g}"
    return str(value).removesuffix(".0") if isinstance(value, np.floating) else str(value)
