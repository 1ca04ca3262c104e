"""The solver's partition and its diagnosis, in the names of the regression."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from epra.applications.separation.design import Design
from epra.applications.separation.diagnosis import Diagnosis
from epra.applications.separation.diagnosis.report import CauseFormatter, Explanation
from epra.applications.separation.model import Model
from epra.applications.separation.variables import format_label
from epra.arrays import Indices, Mask, Vector
from epra.messages import format_count, format_inline_list, format_list, format_name
from epra.result import BaseResult, Certificate, Result, Stats, Status

MAX_LISTED_EXPLANATIONS = 8
_PROVED = "These rows are proved to be separated, and all others not to be."
_EXACT = "The proof is exact: it holds for the design itself."


@dataclass(frozen=True)
class Equation:
    """The linear predictor of one category. The attributes are as in `Separation`."""

    intercept: float
    coefficients: dict[str, float]
    effects: dict[str, dict[Hashable, float]]
    infinite: dict[str, str] | None
    infinite_intercept: str | None


@dataclass(frozen=True, eq=False, repr=False)
class Separation(BaseResult):
    """The separated rows and their proof. Unless `status` is solved, they are not proved.

    Rows are indexed from 0 in the order of the data, including the excluded ones. `infinite`,
    `drop` and `explanations` are None if they were not computed.
    """

    status: Status
    message: str
    family: str
    rows: int
    separated: Indices
    missing: Indices  # the excluded rows
    weightless: Indices  # those of `missing` that have no weight, exposure or trials
    kept: Mask  # the rows to fit: neither separated nor missing, or a multinomial model's subset
    complete: bool  # whether every used row is separated
    intercept: float
    coefficients: dict[str, float]
    effects: dict[str, dict[Hashable, float]]  # the levels with a nonzero coefficient
    z: Vector  # the linear predictor: nonzero exactly where separated, NaN where excluded
    weights: Vector  # the proof that no other row is separated
    notes: tuple[str, ...]  # assumptions and warnings
    certificate: Certificate
    stats: Stats
    infinite: dict[str, str] | None  # regressors with no finite estimate: "+", "-" or "?"
    infinite_intercept: str | None
    drop: list[str] | None  # regressors that are collinear in the `kept` rows
    explanations: list[Explanation] | None  # in descending order of their row counts
    categories: dict[Hashable, Equation] | None  # of a multinomial model, reference first
    kept_categories: list[Hashable] | None  # those of the `kept` rows
    _dropped_rows_text: str
    _exact_mode: str | None

    @property
    def exact(self) -> bool:
        """Whether the rows are proved for the design itself, and not only for one within 1e-9."""
        return self.certificate.exact and not self.is_guess

    def __repr__(self) -> str:
        text = f"{len(self.separated)} of {self.rows - len(self.missing)} rows separated"
        if len(self.missing):
            cause = "missing values or no weight" if len(self.weightless) else "missing values"
            text += f", {len(self.missing)} more left out for {cause}"
        if self.is_guess:
            return f"<Separation {self.status}: a guess, not proved: {text}. {self.message}>"
        return f"<Separation solved: {text}>"

    def _format_summary_lines(self) -> list[str]:
        lines = list(self._format_status())
        equations: dict[str, Separation | Equation] = {"": self}
        if self.categories:
            equations = {f" for {format_level(k)[0]}": one for k, one in self.categories.items()}
        if not any(one.coefficients or one.effects for one in equations.values()):
            lines.append("The model has no regressor: name them with --x, --fe or --formula.")
        if len(self.separated):
            lines.append(f"Separated rows, from 0: {format_list(self.separated)}")
        if self.explanations:
            listed = self.explanations[:MAX_LISTED_EXPLANATIONS]
            lines += ["Causes:", *(f"  {format_name(one)}" for one in listed)]
            if other_count := len(self.explanations) - len(listed):
                lines.append(f"  and {other_count:,} more, with fewer rows; --json has them all")
            infinite = [
                f"{name}{category} ({sign})"
                for category, one in equations.items()
                for name, sign in _list_signs(one)
            ]
            infinite.sort(key=lambda text: text.endswith("(?)"))
            lines.append(f"Infinite coefficients: {format_list(infinite) or 'no regressor'}")
            lines.append(self._format_advice())
        for cause, rows in (
            ("missing values", np.setdiff1d(self.missing, self.weightless)),
            ("no weight, exposure or trials", self.weightless),
        ):
            if len(rows):
                count = format_count(len(rows), "row")
                lines.append(f"Excluded: {count} with {cause} ({format_list(rows)})")
        return lines + [f"Note: {note}" for note in self.notes]

    def _format_status(self) -> Iterator[str]:
        sample = format_count(self.rows - len(self.missing), "observation")
        text, family = f"{len(self.separated):,} of {sample} separated", f"Family: {self.family}"
        if self.categories:
            family += f", base category {format_list(format_level(next(iter(self.categories))))}"
        if self.is_guess:
            yield f"{self._format_termination()}. {self.message}"
            yield f"A guess, not proved: {text}. {family}."
            return
        proof = f" Proved exactly, for the {self._exact_mode} values." if self.exact else ""
        yield f"{self._format_termination()}.{proof}"
        text = f"{'Complete' if self.complete else 'Quasi-complete'} separation: {text}"
        yield f"{text if len(self.separated) else f'No separation in {sample}'}. {family}."

    def _format_advice(self) -> str:
        if not self.kept.any():
            return "No observation remains: use fewer regressors, or a penalized likelihood."
        advice = f"To estimate the model, drop {self._dropped_rows_text}"
        if self.drop:
            advice += f", and the regressors that are then collinear: {format_list(self.drop)}"
        if self.kept_categories and len(self.kept_categories) < len(self.categories or ()):
            labels = format_inline_list(list(map(format_label, self.kept_categories)))
            advice += f". The categories {labels} are then estimable"
        return f"{advice}."


def build_result(
    model: Model, design: Design, result: Result, diagnosis: Diagnosis | None, exact: str | None
) -> Separation:
    y, s = np.zeros_like(result.y), np.zeros_like(result.s)
    if len(result.N):  # scaling by a power of 2 is exact
        exponent = 1 - np.frexp(np.abs(result.s).max())[1]
        y, s = np.ldexp(result.y, exponent) + 0.0, np.ldexp(result.s, exponent)
    all_rows = design.get_rows(np.arange(design.term_count))
    equations = [_build_equation(model, design, y, diagnosis, rows) for rows in all_rows]
    separated = model.used_rows[design.get_observations(result.N)]
    kept = np.ones(model.row_count, bool)
    kept[separated] = kept[model.excluded_rows] = False
    main, categories, kept_categories = equations[0], None, None
    drop, explanations, dropped_rows_text = None, None, None
    if design.alternatives is not None:
        zeros, infinite = dict.fromkeys(main.coefficients, 0.0), main.infinite and dict[str, str]()
        reference = Equation(0.0, zeros, {term: {} for term in design.effects}, infinite, None)
        categories = dict(zip(model.outcome.categories, [reference, *equations], strict=True))
        main = _pool_equations(equations)
    if diagnosis is not None:
        drop = [model.regressors[term].name for term in diagnosis.drop]
        formatter = CauseFormatter(model, design, result.s == 0)
        explanations = list(map(formatter.explain_cause, diagnosis.causes))
        explanations.sort(key=lambda explanation: -len(explanation.rows))
        if diagnosis.kept is not None:
            kept[model.used_rows] = diagnosis.kept
        if categories:
            kept_categories, dropped_rows_text = _describe_subset(model, kept, separated)
    proved = f"{_PROVED} {_EXACT}" if result.certificate.exact else _PROVED
    return Separation(
        status=result.status,
        message=result.message if result.is_guess else proved,
        family=model.family,
        rows=model.row_count,
        separated=separated,
        missing=model.excluded_rows,
        weightless=model.zero_weight_rows,
        kept=kept,
        complete=len(result.N) == len(design.free),
        z=_scatter_to_rows(model, design, s),
        weights=_scatter_to_rows(model, design, result.x),
        notes=(*model.notes, *result.stats.notes),
        certificate=result.certificate,
        stats=result.stats,
        drop=drop,
        explanations=explanations,
        categories=categories,
        kept_categories=kept_categories,
        _dropped_rows_text=dropped_rows_text or "the separated rows",
        _exact_mode=exact,
        **vars(main),
    )


def format_level(level: Hashable) -> list[str]:
    """Return the text of each label in the level of an effect."""
    return list(map(format_label, level if isinstance(level, tuple) else (level,)))


def _list_signs(equation: Separation | Equation) -> list[tuple[str, str]]:
    signs = [*(equation.infinite or {}).items(), ("the intercept", equation.infinite_intercept)]
    return [(name, sign) for name, sign in signs if sign]


def _describe_subset(model: Model, kept: Mask, separated: Indices) -> tuple[list[Hashable], str]:
    """Return the categories of the `kept` rows, and a text for the others unless `separated`."""
    outcome, codes = model.outcome, np.unique(model.outcome.codes[kept])
    categories = [outcome.categories[code] for code in codes]
    rows = model.used_rows[(np.isin(outcome.codes, codes) & ~kept)[model.used_rows]]
    dropped = [format_label(one) for one in outcome.categories if one not in categories]
    text = f"{format_count(len(rows), 'other row' if dropped else 'row')} ({format_list(rows)})"
    if dropped:
        prefix = f"the rows with {outcome.name} = {format_inline_list(dropped, 'or')}"
        return categories, f"{prefix} and {text}" if len(rows) else prefix
    return categories, "" if np.array_equal(rows, separated) else text


def _build_equation(
    model: Model, design: Design, y: Vector, diagnosis: Diagnosis | None, rows: Indices
) -> Equation:
    gamma, names = y[rows], [regressor.name for regressor in model.regressors]
    # Undo the shifts. The intercept takes their sum, or else the first fixed effect does.
    intercept = 0.0 - float(design.origins @ gamma[: len(names)])
    if design.basis is not None:
        gamma = design.basis @ gamma
    if design.constant is not None:
        gamma[design.constant] += intercept
        intercept = float(gamma[len(names)]) if design.constant == len(names) else 0.0
    elif design.effects and not model.has_intercept:
        gamma[next(iter(design.effects.values())).rows] += intercept
        intercept = 0.0
    effects = {}
    for term, effect in design.effects.items():
        values = gamma[effect.rows]
        labels = [one.get_labels(effect.first_rows[values != 0]) for one in model.effects[term]]
        levels = labels[0] if len(labels) == 1 else list(zip(*labels, strict=True))
        effects[term] = dict(zip(levels, values[values != 0].tolist(), strict=True))
    coefficients = dict(zip(names, gamma.tolist(), strict=False))
    if diagnosis is None:
        return Equation(intercept, coefficients, effects, None, None)
    signs = {
        term: {1: "+", -1: "-"}.get(diagnosis.signs[row], "?")
        for term, row in enumerate(rows[: len(names) + 1].tolist())
        if row in diagnosis.signs
    }
    infinite = {names[term]: sign for term, sign in signs.items() if term < len(names)}
    return Equation(intercept, coefficients, effects, infinite, signs.get(len(names)))


def _pool_equations(equations: list[Equation]) -> Equation:
    """Give each regressor the sign that it has in all `equations` where it is infinite, or "?"."""

    def merge_signs(signs: set[str | None]) -> str | None:
        return "?" if len(signs - {None}) > 1 else next(iter(signs - {None}), None)

    if equations[0].infinite is None:
        return Equation(0.0, {}, {}, None, None)
    infinite = {
        name: sign
        for name in equations[0].coefficients
        if (sign := merge_signs({(one.infinite or {}).get(name) for one in equations}))
    }
    return Equation(0.0, {}, {}, infinite, merge_signs({e.infinite_intercept for e in equations}))


def _scatter_to_rows(model: Model, design: Design, values: Vector) -> Vector:
    """Map `values` from the columns of A to the data's rows, or rows and categories."""
    if (indices := design.alternatives) is None:
        observed = design.sign * values
    else:
        observed = np.zeros((len(indices), design.equation_count + 1))
        np.put_along_axis(observed, indices, -values.reshape(indices.shape), axis=1)
    scattered = np.full((model.row_count, *observed.shape[1:]), np.nan)
    scattered[model.used_rows] = observed + 0.0  # turns -0 into 0
    return scattered
