"""The regression as validated arrays: its outcome, regressors and effects, and the rows in use."""

import unicodedata
from dataclasses import dataclass, field
from functools import cached_property, reduce
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from epra.applications.separation import sources, variables
from epra.applications.separation.effects import AbsorbedEffects, Slope, strip_factor_calls
from epra.applications.separation.outcome import Outcome, OutcomeReader, resolve_family
from epra.applications.separation.summary_rows import require_no_summary_rows
from epra.applications.separation.syntax import parse_expression, split_formula
from epra.applications.separation.variables import Labels, Regressor, RegressorBlock, encode_labels
from epra.arrays import Indices, Mask
from epra.errors import InputError, import_extra
from epra.io.tables.protocol import Columns, Role, Table

if TYPE_CHECKING:  # these need the extra
    from epra.applications.separation.expression import Variable
    from epra.applications.separation.terms import FormulaTerms

_ZERO_WEIGHT_REASONS = {"weights": "weight 0", "trials": "no trials"}


@dataclass(frozen=True)
class ModelArguments:
    """The arguments of `separation` that specify the model."""

    data: object
    y: object = None
    x: object = None
    fe: object = None
    formula: str | None = None
    family: str | None = None
    intercept: bool = True
    trials: object = None
    weights: object = None
    event: object = None
    reference: object = None
    sheet: str | None = None


@dataclass(frozen=True)
class Model:
    """The arrays of the outcome, the regressors and the effects cover all rows, used or not."""

    family: str
    outcome: Outcome
    blocks: list[RegressorBlock]
    effects: dict[str, list[Labels]]  # the grouping columns of each absorbed effect
    slopes: dict[str, Slope]  # of those `effects` that are group slopes
    has_intercept: bool
    used_rows: Indices
    excluded_rows: Indices
    zero_weight_rows: Indices  # the excluded rows with no weight, exposure or trials
    notes: list[str]

    @property
    def row_count(self) -> int:
        return len(self.used_rows) + len(self.excluded_rows)

    @property
    def has_fixed_effect(self) -> bool:
        return len(self.effects) > len(self.slopes)

    @cached_property
    def regressors(self) -> list[Regressor]:
        return [regressor for block in self.blocks for regressor in block.regressors]

    def get_regressor_values(self, index: int) -> np.ndarray:
        """Return the regressor `index` in the used rows, before any shift."""
        for block in self.blocks:
            if index < len(block.regressors):
                break
            index -= len(block.regressors)
        values = block.values[:, index : index + 1]
        values = (values if isinstance(values, np.ndarray) else values.toarray())[self.used_rows, 0]
        return values.astype(np.int8) if values.dtype == bool else values


@dataclass
class _Specification:
    """ModelArguments with resolved names. `terms` become `blocks` once the used rows are known."""

    columns: Columns
    outcome: tuple[Columns, str]
    effects: AbsorbedEffects
    trials: np.ndarray | None
    column_names: list[str]  # those that the model uses, the outcome's first
    blocks: list[RegressorBlock] = field(default_factory=list)
    terms: "FormulaTerms | None" = None
    expressions: "list[Variable]" = field(default_factory=list)


def read_model(arguments: ModelArguments) -> Model:
    options = arguments.event, arguments.reference
    has_trials = arguments.trials is not None or str(arguments.formula).lstrip().startswith("cbind")
    resolve_family(arguments.family, has_trials, *options)  # before a large file is read
    if arguments.formula is not None:
        spec = _resolve_formula(arguments)
    elif arguments.y is None:
        raise InputError("name the outcome with y, or give a formula")
    else:
        spec = _resolve_arrays(arguments) if arguments.data is None else _resolve_names(arguments)
    columns, terms, effects, notes = spec.columns, spec.terms, spec.effects, list[str]()
    family = resolve_family(arguments.family, spec.trials is not None, *options)
    weights = _read_weights(columns, arguments, "weights")
    # These rows add nothing to the likelihood.
    zero_masks = {
        name: values == 0
        for name, values in (("weights", weights), ("trials", spec.trials))
        if values is not None and values.ndim
    } | (terms.mask_zero_exposures() if terms else {})
    reader = OutcomeReader(*spec.outcome, zero_masks, notes)
    if family == "poisson":
        outcome = reader.read_counts(arguments.family is None)
    elif family == "multinomial":
        outcome = reader.read_categories(arguments.reference)
    elif spec.trials is None:
        outcome = reader.read_classes(family, arguments.event)
    else:
        outcome = reader.read_successes(spec.trials)
    has_zero_weight = reduce(np.logical_or, zero_masks.values(), np.zeros_like(outcome.is_missing))
    if len(has_zero_weight) and has_zero_weight.all():
        raise InputError(f"no row of {columns.origin} has a weight, exposure or trials above 0")
    for name, mask in zero_masks.items():
        if mask.any():
            reason = _ZERO_WEIGHT_REASONS.get(name, f"no exposure in {name}")
            first = f"the first is {columns.format_location(int(mask.argmax()))}"
            notes.append(f"rows with {reason} were excluded, whatever their outcome; {first}")

    names = dict.fromkeys(name for names in effects.factors.values() for name in names)
    labels = {name: encode_labels(columns.read_column(name, Role.LABELS), name) for name in names}
    missing = [(outcome.name, outcome.is_missing)]
    missing += [] if weights is None else [("weights", np.isnan(weights))]
    missing += [(name, column.codes == variables.MISSING) for name, column in labels.items()]
    missing += [(slope.name, np.isnan(slope.values)) for slope in effects.slopes.values()]
    is_used = _mask_complete_rows(missing + (terms.list_missing() if terms else []), columns.origin)
    if terms:
        notes += terms.describe_undefined_rows(~has_zero_weight)
        missing, spec.blocks = missing + terms.list_missing(), terms.build_blocks(is_used)
    for block in spec.blocks:
        missing += block.find_missing(columns, is_used, outcome.name)
    is_used = _mask_complete_rows(missing, columns.origin)
    for slope in effects.slopes.values():
        variables.require_finite(columns, slope.name, slope.values, is_used)
    if spec.column_names:
        require_no_summary_rows(columns, spec.column_names, is_used)
    used_rows = np.flatnonzero(is_used)
    if isinstance(columns, Table):
        _check_label_spellings(spec, outcome, labels, used_rows)
    return Model(
        family=family,
        outcome=outcome.drop_unused_categories(used_rows),
        blocks=spec.blocks,
        effects={term: [labels[name] for name in names] for term, names in effects.factors.items()},
        slopes=effects.slopes,
        has_intercept=arguments.intercept and (terms is None or terms.has_intercept),
        used_rows=used_rows,
        excluded_rows=np.flatnonzero(~is_used),
        zero_weight_rows=np.flatnonzero(has_zero_weight),
        notes=list(dict.fromkeys(columns.notes + notes)),
    )


def _resolve_arrays(arguments: ModelArguments) -> _Specification:
    if isinstance(arguments.y, str):
        raise InputError(f"y is the name {arguments.y!r}, but there is no data to look it up in")
    frame = {"y": sources.extract_outcome(arguments.y)}

    def add_columns(argument: str) -> list[str]:
        value, start = getattr(arguments, argument), len(frame)
        for name, column in sources.split_columns(value, argument, np.size(frame["y"])):
            while name in frame:
                name += "'"
            frame[name] = column
        return list(frame)[start:]

    matrix = sources.extract_matrix(arguments.x)
    regressor_names, effect_names = [] if matrix else add_columns("x"), add_columns("fe")
    columns = sources.FrameColumns(frame, frame)
    blocks = [variables.read_column_block(columns, name) for name in regressor_names]
    blocks += [variables.build_block(*matrix)] if matrix else []
    effects, trials = AbsorbedEffects(columns, effect_names), _read_trials(columns, arguments)
    return _Specification(columns, (columns, "y"), effects, trials, [], blocks)


def _resolve_names(arguments: ModelArguments) -> _Specification:
    columns = sources.open_columns(arguments.data, str(arguments.y), arguments.sheet)
    if not isinstance(arguments.y, str | int):
        raise InputError("with data, y takes the name of one of its columns")
    outcome = sources.find_column(columns, str(arguments.y))
    groups = [columns.matrices.get(name, [name]) for name in sources.list_names(arguments.x, "x")]
    names = [sources.find_column(columns, name) for group in groups for name in group]
    effects = AbsorbedEffects(columns, sources.list_names(arguments.fe, "fe"))
    _require_not_predictor(outcome, names + effects.column_names)
    blocks = [variables.read_column_block(columns, name) for name in dict.fromkeys(names)]
    trials = _read_trials(columns, arguments)
    return _Specification(columns, (columns, outcome), effects, trials, [outcome, *names], blocks)


def _resolve_formula(arguments: ModelArguments) -> _Specification:
    formula = split_formula(arguments.formula)
    if not (arguments.y is None and arguments.x is None and arguments.fe is None):
        raise InputError("a formula states the whole model: leave out y, x and fe")
    if arguments.data is None:
        raise InputError("a formula needs data to look its names up in")
    columns = sources.open_columns(arguments.data, formula.known_name, arguments.sheet)
    import_extra("formulaic", "separation", "a formula")
    from epra.applications.separation.expression import Evaluator
    from epra.applications.separation.terms import FormulaTerms

    effects, names, expressions = AbsorbedEffects(columns, formula.effects), list[str](), []

    def resolve_outcome(text: str) -> tuple[Columns, str]:
        if (name := sources.parse_column_name(columns, text)) is not None:
            names.append(name)
            return columns, name
        variable = Evaluator(columns).evaluate_node(parse_expression(text))
        if (values := variable.column) is None:
            raise InputError(f"the outcome {text!r} must be one column")
        names.extend(variable.sources)
        expressions.append(variable)
        values = values.astype("Float64") if values.dtype.kind == "b" else values
        return sources.DerivedColumn(columns, text, values.mask(variable.is_missing)), text

    successes, failures = formula.outcome, formula.failures
    if len(columns.matrices.get(successes, ())) == 2:  # R's cbind(), stored as one column
        successes, failures = columns.matrices[successes]
    outcome = resolve_outcome(strip_factor_calls(columns, successes))
    trials = _read_trials(columns, arguments)
    if failures is not None:
        if trials is not None:
            raise InputError("cbind(successes, failures) gives the trials: leave out trials")
        counts = _read_nonnegative(*outcome), _read_nonnegative(*resolve_outcome(failures))
        variables.require_equal_lengths(failures, len(counts[1]), outcome[1], len(counts[0]))
        trials = np.add(*counts, dtype=float)
    names += effects.column_names
    for name in (arguments.trials, arguments.weights):
        if isinstance(name, str) and sources.has_column(columns, name):
            names.append(sources.find_column(columns, name))
    allows_intercept = arguments.intercept or effects.spans_intercept
    terms = FormulaTerms(columns, formula.regressors, names, allows_intercept)
    predictors = [name for variable in terms.variables.values() for name in variable.sources]
    _require_not_predictor(outcome[1], predictors + effects.column_names)
    names, expressions = names + predictors, [*expressions, *terms.variables.values()]
    return _Specification(columns, outcome, effects, trials, names, [], terms, expressions)


def _require_not_predictor(outcome: str, predictors: list[str]) -> None:
    if outcome in predictors:
        raise InputError(f"{outcome!r} is the outcome, so it cannot also be a predictor")


def _read_trials(columns: Columns, arguments: ModelArguments) -> np.ndarray | None:
    trials = arguments.trials
    if isinstance(trials, str) and trials.isdecimal() and not sources.has_column(columns, trials):
        trials = float(trials)
    if not isinstance(trials, Real):
        return _read_weights(columns, arguments, "trials")
    if not 0 < float(trials) < np.inf:
        raise InputError(f"trials must be above 0, not {trials!r}")
    return np.array(float(trials))


def _read_weights(columns: Columns, arguments: ModelArguments, name: str) -> np.ndarray | None:
    """Read the argument `name`, "weights" or "trials", which is a column's name or values."""
    if (value := getattr(arguments, name)) is None:
        return None
    if not isinstance(value, str):
        return _read_nonnegative(sources.DerivedColumn(columns, name, value), name)
    if arguments.data is None:
        raise InputError(f"{name} is the name {value!r}, but there is no data")
    return _read_nonnegative(columns, sources.find_column(columns, value))


def _read_nonnegative(columns: Columns, name: str) -> np.ndarray:
    values, reason = variables.read_numbers(columns, name), "it cannot be negative or infinite"
    variables.reject_rows(columns, name, values, (values < 0) | np.isinf(values), reason)
    return values


def _mask_complete_rows(missing: list[tuple[str, Mask]], origin: str) -> Mask:
    """Mark the rows that are in none of the named masks, of which the first is the outcome's."""
    outcome_name, is_missing = missing[0]
    if not len(is_missing):
        raise InputError(f"{origin} has no rows")
    for name, mask in missing:
        variables.require_equal_lengths(name, len(mask), outcome_name, len(is_missing))
        is_missing = is_missing | mask
    if is_missing.all():
        name, mask = max(missing, key=lambda pair: pair[1].sum())
        reason = f"{name!r} is missing in {mask.sum()} of {len(mask)}"
        raise InputError(f"every row of {origin} has a missing value: {reason}")
    return ~is_missing


def _check_label_spellings(
    spec: _Specification, outcome: Outcome, factors: dict[str, Labels], rows: Indices
) -> None:
    """Reject labels that differ only in case or blanks if the model distinguishes them."""

    def check_column(name: str, labels: Labels, others: list[Labels], values: np.ndarray) -> None:
        # `values` must be constant in each cell of the normalized labels and the `others`.
        if labels.levels.dtype != object:
            return
        texts = (unicodedata.normalize("NFKC", str(level)) for level in labels.levels)
        keys = encode_labels(["".join(text.casefold().split()) for text in texts], name)
        if len(keys.levels) == len(labels.levels):
            return
        normalized = Labels(np.append(keys.codes, variables.MISSING)[labels.codes], keys.levels)
        cells = variables.encode_cells([normalized, *others], rows)
        first_rows = rows[np.unique(cells, return_index=True)[1]][cells]
        is_variant = labels.codes[rows] != labels.codes[first_rows]
        for index in np.flatnonzero(is_variant & (values[rows] != values[first_rows]))[:1]:
            pair = np.array([first_rows[index], rows[index]])
            (first, second), locate = labels.get_labels(pair), spec.columns.format_location
            raise InputError(
                f"{locate(pair[1])}: {name!r} is {second!r}, which differs only in letter case or "
                f"blanks from {first!r} ({locate(pair[0])}), and would be another level; use one "
                f"spelling, or write I({name}) in the model if they are distinct codes"
            )

    if outcome.categories and spec.outcome[0] is spec.columns:
        labels = Labels(outcome.codes, np.array(outcome.categories, object))
        check_column(outcome.name, labels, [], labels.codes)
    for names in spec.effects.factors.values():
        for name in sorted({*names} - spec.effects.verbatim_names):
            others = [factors[other] for other in names if other != name]
            check_column(name, factors[name], others, factors[name].codes)
    for variable in spec.expressions:
        for name, column in variable.sources.items():
            if column.dtype.kind == "O" and name not in variable.verbatim_names:
                labels = values = encode_labels(column, name)
                if len(variable.sources) == 1 and variable.column is not None:
                    values = encode_labels(variable.column, name)  # it may merge the spellings
                check_column(name, labels, [], values.codes)
