"""Evaluates the expressions of a formula on every row of a table, as R's model.frame does.

Arithmetic is in doubles, and missing values propagate as R's NA does. A value is a pandas Series
with an entry per row, a scalar, or a list of scalars. A logical Series has the dtype "boolean".
"""

import builtins
import operator
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns

from epra.applications.separation import variables
from epra.applications.separation.sources import find_column, has_column, match_name
from epra.applications.separation.syntax import Node
from epra.applications.separation.variables import convert_times, format_label, is_categorical
from epra.arrays import Mask
from epra.errors import InputError, format_suggestion
from epra.io.numbers import is_number, parse_number
from epra.io.tables.protocol import Columns, Role
from epra.io.tables.values import BOOLEAN_VALUES

Function = Callable[..., Any]


def to_double(value: Any) -> Any:
    """Text is returned unchanged, for the operation to reject."""
    if not isinstance(value, pd.Series):
        if isinstance(value, str):
            return value
        if _is_time(value):
            return to_double(pd.Series([value]))[0]
        return np.float64(np.nan if value is pd.NA else value)
    if value.dtype.kind in "mM":
        return pd.Series(convert_times(value.to_numpy())[0])
    if value.dtype.kind in "biuf":
        return pd.Series(value.to_numpy(np.float64, na_value=np.nan), copy=False)
    return value.astype(object)


def _is_time(value: object) -> bool:
    return isinstance(value, pd.Timestamp | pd.Timedelta) or _get_dtype_kind(value) in ("m", "M")


def _is_text(value: object) -> bool:
    return isinstance(value, str) or _get_dtype_kind(value) == "O"


def _get_dtype_kind(value: object) -> str:
    return str(value.dtype.kind) if isinstance(value, pd.Series) else ""


def _wrap_numeric(function: Function) -> Function:
    """Apply `function` in doubles. An integral scalar result is an int, as a degree must be."""

    def compute_doubles(*values: Any) -> Any:
        result = function(*map(to_double, values))
        is_integer = isinstance(result, float) and result.is_integer() and abs(result) < 2**53
        return int(result) if is_integer else result

    return compute_doubles


def _subtract_values(left: Any, right: Any) -> Any:
    if _is_time(left) and _is_time(right):
        return left - right
    return _wrap_numeric(operator.sub)(left, right)


def _make_logical(is_true: Any, is_missing: Any) -> Any:
    if isinstance(is_true, pd.Series):
        return is_true.astype("boolean").mask(np.broadcast_to(is_missing, len(is_true)))
    return pd.NA if is_missing else bool(is_true)


def _to_logical(value: Any) -> Any:
    if _is_text(value):
        raise TypeError("text is neither true nor false; compare it, as in g == 'a'")
    return _make_logical(to_double(value) != 0, pd.isna(value))


def _coerce_operand(value: Any, other: object) -> Any:
    """Convert `value` for comparison with `other`, as R does for "1" and 1, or text and a date."""
    if isinstance(value, str) and _is_time(other):
        return pd.Timestamp(np.datetime64(value.replace("/", "-")))
    if isinstance(value, str) and not _is_text(other):
        return parse_number(value) if is_number(value) else BOOLEAN_VALUES.get(value.lower(), value)
    if _is_text(value) or (_is_text(other) and not isinstance(other, str)):
        return _to_text(value)
    # Integers stay exact, for identifiers above 2**53.
    is_exact = _get_dtype_kind(value) in ("i", "u") or isinstance(value, int)
    is_time_pair = _is_time(value) and (_is_time(other) or _is_text(other))
    return value if is_exact or is_time_pair else to_double(value)


def _to_text(value: Any) -> Any:
    if isinstance(value, pd.Series):
        return value.astype("category").map(format_label, na_action="ignore").astype(object)
    return format_label(value)


def _compare_values(relation: Function, left: Any, right: Any) -> Any:
    """Only an ordered factor supports an inequality."""
    is_missing = pd.isna(left) | pd.isna(right)
    if relation in (operator.eq, operator.ne) or not any(map(is_categorical, (left, right))):
        left, right = _coerce_operand(left, right), _coerce_operand(right, left)
    return _make_logical(relation(left, right), is_missing)


def _is_in(value: pd.Series, choices: Any) -> pd.Series:
    if not isinstance(choices, pd.Series):
        choices = pd.Series(_concatenate_values(choices), dtype=object)
    members = choices.dropna().drop_duplicates().tolist()
    operand = _coerce_operand(value, members[0] if members else None)
    is_member = operand.isin([_coerce_operand(member, value) for member in members])
    return is_member.astype("boolean").mask(value.isna(), bool(choices.isna().any()))


def _concatenate_values(*values: Any) -> list[object]:
    types = list | tuple | np.ndarray | pd.Series
    return [item for value in values for item in (value if isinstance(value, types) else [value])]


def _make_range(first: float, last: float) -> list[float]:
    step = 1 if first <= last else -1
    return list((first + step * np.arange(int(abs(last - first)) + 1)).tolist())


def _select_values(test: pd.Series, yes: Any, no: Any) -> pd.Series:
    condition = _to_logical(test)
    if _is_text(yes) or _is_text(no):
        yes, no = np.asarray(yes, object), np.asarray(no, object)
    else:
        yes, no = to_double(yes), to_double(no)
    values = np.where(condition.to_numpy(bool, na_value=False), yes, no)
    return pd.Series(values).mask(condition.isna())


def _wrap_aggregate(function: Function) -> Function:
    """Apply `function` without missing values, whatever na.rm is: an NA would exclude every row."""

    def compute_aggregate(*values: Any, **options: object) -> float:
        if unknown := options.keys() - {"na_rm"}:
            raise TypeError(f"the argument {min(unknown)!r} is not known")
        parts = [np.atleast_1d(to_double(value)) for value in values]
        return function(pd.Series(np.concatenate(parts), dtype=float).dropna())

    return compute_aggregate


def _compute_quantile(
    x: pd.Series, probs: float | Sequence[float] = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True
) -> float | list[float]:
    return np.nanquantile(to_double(x), probs).tolist()


def _compute_log(x: Any, base: Any = None) -> Any:
    exact = {None: np.log, 2: np.log2, 10: np.log10}
    return exact[base](to_double(x)) if base in exact else np.log(to_double(x)) / np.log(base)


def _to_numeric(x: Any) -> Any:
    """As in R, a factor gives its level numbers."""
    if is_categorical(x):
        return (x.cat.codes + 1.0).mask(x.isna())
    return pd.to_numeric(x, errors="coerce") if _is_text(x) else to_double(x)


def _to_date(x: Any) -> Any:
    return pd.Timestamp(np.datetime64(x)) if isinstance(x, str) else x.dt.floor("D")


def _make_factor(
    x: pd.Series, levels: object = None, labels: object = None, ordered: bool = False
) -> Any:
    if not (levels is None or isinstance(levels, list | tuple)):  # contrasts, as C() takes them
        return TRANSFORMS["C"](x, levels)
    factor = x.astype("category")
    if levels is not None:
        by_text = {format_label(level): level for level in factor.cat.categories}
        factor = factor.cat.set_categories([by_text.get(format_label(one), one) for one in levels])
    if labels is not None:
        factor = factor.cat.rename_categories(labels)
    return factor.cat.as_ordered() if ordered else factor


def _relevel_factor(x: pd.Series, ref: object) -> Any:
    levels = list(x.astype("category").cat.categories)
    if format_label(ref) not in map(format_label, levels):
        raise ValueError(f"{ref!r} is not one of its levels")
    levels.sort(key=lambda level: format_label(level) != format_label(ref))
    return _make_factor(x, levels)


def _cut_intervals(
    x: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True
) -> pd.Series:
    x, closed = to_double(x), "right" if right else "left"
    if isinstance(breaks, int):
        breaks, include_lowest = np.linspace(x.min(), x.max(), breaks + 1), True
    breaks = sorted(breaks)
    codes = pd.cut(x, breaks, right=right, labels=False)
    if include_lowest:
        codes = codes.mask(x == breaks[0 if right else -1], 0 if right else len(breaks) - 2)
    if labels is False:
        return codes + 1
    names = labels or pd.IntervalIndex.from_breaks(breaks, closed).astype(str)
    return pd.Series(pd.Categorical.from_codes(codes.fillna(-1).astype(int), names))


def _cross_factors(*factors: pd.Series, drop: bool = True) -> pd.Series:
    return reduce(lambda left, right: left + ":" + right, map(_to_text, factors))


def _wrap_transform(transform: Function) -> Function:
    """Apply formulaic's scale, poly or a spline to the finite rows: one NaN would spread to all."""

    def apply_transform(x: pd.Series, *arguments: object, **options: object) -> Any:
        x = to_double(x)
        finite = x[np.isfinite(x)]
        result = as_columns(transform(finite.to_numpy(), *arguments, **options))
        columns = {
            key: pd.Series(np.asarray(values), finite.index).reindex(x.index)
            for key, values in (result if isinstance(result, dict) else {None: result}).items()
        }
        metadata = getattr(result, "__formulaic_metadata__", None)
        return columns[None] if None in columns else FactorValues(columns, metadata=metadata)

    return apply_transform


UNARY_OPERATORS: dict[str, Function] = {
    "-": _wrap_numeric(operator.neg),
    "+": _wrap_numeric(operator.pos),
    "not": lambda value: _to_logical(value) ^ True,
}
BINARY_OPERATORS: dict[str, Function] = {
    "+": _wrap_numeric(operator.add),
    "-": _subtract_values,
    "*": _wrap_numeric(operator.mul),
    "/": _wrap_numeric(operator.truediv),
    "^": _wrap_numeric(operator.pow),
    **dict.fromkeys(("%%", "%"), _wrap_numeric(operator.mod)),
    **dict.fromkeys(("%/%", "//"), _wrap_numeric(operator.floordiv)),
    "<": partial(_compare_values, operator.lt),
    ">": partial(_compare_values, operator.gt),
    "<=": partial(_compare_values, operator.le),
    ">=": partial(_compare_values, operator.ge),
    "==": partial(_compare_values, operator.eq),
    "!=": partial(_compare_values, operator.ne),
    "&": lambda left, right: _to_logical(left) & _to_logical(right),
    "|": lambda left, right: _to_logical(left) | _to_logical(right),
    "%in%": _is_in,
    ":": _make_range,
}
_ELEMENTWISE = ("abs", "sign", "sqrt", "floor", "trunc", "sin", "cos", "tan", "tanh")
_EXPONENTIALS = ("exp", "expm1", "exp2", "log1p", "log2", "log10")
_AGGREGATES = ("min", "max", "sum", "mean", "median", "var")
_TRANSFORM_NAMES = ("scale", "center", "standardize", "poly", "bs", "cc", "cr", "cs")
FUNCTIONS: dict[str, Function] = {
    **{name: _wrap_numeric(getattr(np, name)) for name in _ELEMENTWISE + _EXPONENTIALS},
    **{name: _wrap_transform(TRANSFORMS[name]) for name in _TRANSFORM_NAMES},
    **{name: _wrap_aggregate(getattr(pd.Series, name)) for name in _AGGREGATES},
    "sd": _wrap_aggregate(pd.Series.std),
    "quantile": _compute_quantile,
    "log": _compute_log,
    "exp10": _wrap_numeric(partial(np.power, 10.0)),
    "asinh": _wrap_numeric(np.arcsinh),
    "ceiling": _wrap_numeric(np.ceil),
    "round": lambda x, digits=0: np.round(to_double(x), digits),
    "pmin": _wrap_numeric(lambda *values: reduce(np.minimum, values)),
    "pmax": _wrap_numeric(lambda *values: reduce(np.maximum, values)),
    "I": lambda x: x,
    "c": _concatenate_values,
    "ifelse": _select_values,
    "xor": lambda left, right: _to_logical(left) ^ _to_logical(right),
    "is.na": lambda x: x.isna().astype("boolean"),
    "lag": TRANSFORMS["lag"],
    **dict.fromkeys(("as.numeric", "as.double"), _to_numeric),
    "as.integer": lambda x: np.trunc(_to_numeric(x)),
    "as.logical": _to_logical,
    "as.character": _to_text,
    "as.Date": _to_date,
    "C": TRANSFORMS["C"],
    **dict.fromkeys(("factor", "as.factor"), _make_factor),
    "ordered": partial(_make_factor, ordered=True),
    "relevel": _relevel_factor,
    "cut": _cut_intervals,
    "interaction": _cross_factors,
}
CONSTANTS: dict[str, object] = {"TRUE": True, "FALSE": False, "T": True, "F": False, "NULL": None}
CONSTANTS |= {"NA": np.nan, "NaN": np.nan, "Inf": np.inf, "pi": np.pi}
_PYTHON_NAMES = {**vars(builtins), **TRANSFORMS}  # such as np, contr and float
_LABEL_FUNCTIONS = ("C", "factor", "as.factor", "ordered", "relevel", "interaction", "as.character")
_ROLES = dict.fromkeys(_LABEL_FUNCTIONS, Role.CATEGORIES)
_ROLES |= dict.fromkeys(("as.numeric", "as.double", "as.integer"), Role.NUMBERS)
_CONTAINERS: dict[str, Callable[[list[Any]], object]] = {
    "list": list,
    "tuple": tuple,
    "slice": lambda bounds: slice(*bounds),
    "dict": lambda pairs: {pair.start: pair.stop for pair in pairs},
    "braces": lambda parts: parts[0],
}


@dataclass(frozen=True)
class Variable:
    """The value of an expression: one column under the key None, or several for a spline."""

    values: dict[Hashable, pd.Series]
    metadata: Any  # formulaic's, of contrasts and splines
    sources: dict[str, pd.Series]  # the table's columns that it is computed from
    is_missing: Mask
    verbatim_names: set[str]  # the `sources` that are written as I(g)

    @property
    def column(self) -> pd.Series | None:
        return self.values.get(None)

    @property
    def has_contrasts(self) -> bool:
        return self.metadata is not None and self.metadata.encoder is not None


class Evaluator:
    """Rows are matched by position."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._cache: dict[tuple[str, Role], pd.Series] = {}
        self._sources: dict[str, pd.Series] = {}  # of the current expression, like the next two
        self._verbatim_names, self._uses_python = set[str](), False

    def evaluate_node(self, node: Node, role: Role = Role.VARIABLE) -> Variable:
        """`role` says how to read `node` if it is a bare column."""
        self._sources, self._verbatim_names, self._uses_python = {}, set(), False
        text = node.text or str(node.value)
        with wrap_formula_errors(text):
            return self._build_variable(self._evaluate_tree(node, role), text)

    def _build_variable(self, value: object, text: str) -> Variable:
        if not self._sources:
            raise InputError(f"the formula's {text!r} uses no column")
        result = as_columns(value)
        metadata = getattr(result, "__formulaic_metadata__", None)
        parts = result if isinstance(result, dict) else {None: result}
        values = {key: self._to_series(part, text) for key, part in parts.items()}
        checked = list(values.values())
        if self._uses_python:  # np.where and the like do not propagate missing values
            checked += self._sources.values()
        is_missing = reduce(np.logical_or, (one.isna().to_numpy() for one in checked))
        return Variable(values, metadata, self._sources, is_missing, self._verbatim_names)

    def _to_series(self, value: Any, text: str) -> pd.Series:
        value = value.__wrapped__ if isinstance(value, FactorValues) else value
        row_count = len(next(iter(self._sources.values())))
        if np.shape(value) != (row_count,):
            raise InputError(f"the formula's {text!r} does not have one value for each row")
        return pd.Series(value, copy=False).set_axis(pd.RangeIndex(row_count)).infer_objects()

    def _evaluate_tree(self, node: Node, role: Role = Role.VARIABLE) -> Any:
        if node.kind == "constant":
            return node.value
        if node.kind == "name":
            return self._resolve_name(str(node.value), role)
        if node.kind == "column":
            return self._load_column(str(node.value), role)
        if node.function == "I" and len(node.parts) == 2 and node.parts[1].kind == "name":
            self._verbatim_names.update(match_name(self._columns, str(node.parts[1].value)))
            return self._evaluate_tree(node.parts[1], role)
        if node.function == "Q" and len(node.parts) == 2:
            return self._load_column(str(self._evaluate_tree(node.parts[1])), role)
        if node.kind == "call":
            return self._evaluate_call(node)
        if node.kind in _CONTAINERS:
            return _CONTAINERS[node.kind]([self._evaluate_tree(part) for part in node.parts])
        if node.kind == "attribute":
            return self._get_attribute(self._evaluate_tree(node.parts[0]), str(node.value))
        if node.kind == "index":
            return self._get_item(node)
        return self._apply_operator(node)

    def _apply_operator(self, node: Node) -> Any:
        if node.kind not in {*BINARY_OPERATORS, *UNARY_OPERATORS}:
            hint = "; write == to compare" if node.kind == "keyword" else ""
            raise InputError(f"the formula's {node.text!r} is no expression{hint}")
        constants = (part.value for part in node.iterate_nodes() if part.kind == "constant")
        has_text = any(isinstance(value, str) for value in constants)
        role = Role.CATEGORIES if has_text and node.kind in ("==", "!=", "%in%") else Role.VARIABLE
        operands = [self._evaluate_tree(part, role) for part in node.parts]
        return (BINARY_OPERATORS if len(operands) == 2 else UNARY_OPERATORS)[node.kind](*operands)

    def _evaluate_call(self, node: Node) -> Any:
        name, (callee, *operands) = node.function, node.parts
        if name and "." not in name and name not in {*FUNCTIONS, *_PYTHON_NAMES}:
            hint = "; write C(g) instead" if name == "i" else format_suggestion(name, FUNCTIONS)
            raise InputError(f"the formula has an unknown function {name!r}{hint}")
        role = _ROLES.get(name, Role.VARIABLE)
        function = FUNCTIONS.get(name) or _PYTHON_NAMES.get(name) or self._evaluate_tree(callee)
        arguments = [self._evaluate_tree(one, role) for one in operands if one.kind != "keyword"]
        options = {
            str(one.value).replace(".", "_"): self._evaluate_tree(one.parts[0])
            for one in operands
            if one.kind == "keyword"
        }
        if name in FUNCTIONS:
            return function(*arguments, **options)
        self._uses_python = True
        options = {key: _prepare_argument(value) for key, value in options.items()}
        return self._wrap_array(function(*map(_prepare_argument, arguments), **options))

    def _resolve_name(self, name: str, role: Role) -> Any:
        """A dot is part of `name`, as in R, unless its prefix is known, as in np.log."""
        owner, _, attribute = name.rpartition(".")
        if name not in self._columns.names:
            if name in CONSTANTS:
                return CONSTANTS[name]
            is_column = has_column(self._columns, name)
            if name in _PYTHON_NAMES and not (name in FUNCTIONS and is_column):
                return _PYTHON_NAMES[name]
            if not is_column and self._is_known(owner):
                return self._get_attribute(self._resolve_name(owner, Role.VARIABLE), attribute)
        return self._load_column(name, role)

    def _is_known(self, name: str) -> bool:
        if name in ("np", "contr", "str") or (name and has_column(self._columns, name)):
            return True
        return "." in name and self._is_known(name.rpartition(".")[0])

    def _get_attribute(self, owner: Any, path: str) -> Any:
        self._uses_python |= isinstance(owner, pd.Series)
        if path == "map" and is_categorical(owner):  # else the result is categorical too
            owner = owner.astype(object)
        elif path != "astype":  # so that astype(str) gives "7" rather than "7.0"
            owner = _prepare_argument(owner)
        return self._wrap_array(reduce(getattr, path.split("."), owner))

    def _get_item(self, node: Node) -> Any:
        owner, index = (self._evaluate_tree(part) for part in node.parts)
        if isinstance(owner, pd.Series) and not isinstance(index, pd.Series):
            raise InputError(
                f"in {node.text!r}, R would count from 1 and Python from 0: write x.iloc[0] for "
                "the first row, or the name of one column of a matrix"
            )
        return self._wrap_array(owner[_prepare_argument(index)])

    def _wrap_array(self, value: Any) -> Any:
        shapes = [(len(column),) for column in self._sources.values()]
        return pd.Series(value) if type(value) is np.ndarray and value.shape in shapes else value

    def _load_column(self, name: str, role: Role) -> pd.Series:
        name = find_column(self._columns, name)
        if (name, role) not in self._cache:
            self._cache[name, role] = column = _read_column(self._columns, name, role)
            (first_name, _), first = next(iter(self._cache.items()))
            variables.require_equal_lengths(name, len(column), first_name, len(first))
        self._sources.setdefault(name, self._cache[name, role])
        return self._cache[name, role]


@contextmanager
def wrap_formula_errors(text: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a term may call any Python, which may raise anything
        cause = str(error).split("\n")[0]
        raise InputError(f"the formula's {text!r} cannot be evaluated: {cause}") from error


def _prepare_argument(value: Any) -> Any:
    """Convert numbers to doubles, so that np.square cannot overflow, and a logical NA to False."""
    if not isinstance(value, pd.Series) or value.dtype.kind not in "biuf":
        return value
    return value.fillna(False).astype(bool) if value.dtype.kind == "b" else to_double(value)


def _read_column(columns: Columns, name: str, role: Role) -> pd.Series:
    """Return the column `name` with the dtype that pandas would infer, which names its levels."""
    column = columns.read_column(name, role)
    if variables.is_numeric_column(column):
        values = variables.read_numbers(columns, name, column)
        with np.errstate(invalid="ignore"):
            is_integer = columns.is_untyped and np.all((values % 1 == 0) & (np.abs(values) < 2**53))
        return pd.Series(values.astype(np.int64) if is_integer else values, copy=False)
    labels = variables.encode_labels(column, name)
    is_factor = is_categorical(column)
    if variables.has_only_numbers(labels.levels) and not is_factor:
        levels = pd.Series(labels.levels).infer_objects()
        if levels.dtype == object:  # such as Decimal
            levels = levels.astype(float)
        if (labels.codes == variables.MISSING).any():
            levels = levels.astype({"b": "boolean", "f": float}.get(levels.dtype.kind, "Int64"))
        return pd.Series(pd.api.extensions.take(levels.values, labels.codes, allow_fill=True))
    if role is not Role.CATEGORIES:
        measurements = variables.parse_measurements(columns, name, labels, role, is_factor)
        if measurements is not None:
            return pd.Series(measurements)
    if isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
        return pd.Series(column).reset_index(drop=True)
    categories = variables.get_declared_levels(columns, column) or None
    return pd.Series(pd.Categorical(labels.levels, categories).take(labels.codes, allow_fill=True))
