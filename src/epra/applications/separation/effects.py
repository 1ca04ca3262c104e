"""Parses absorbed effects: fixed effects, and group slopes in fixest's or Stata's syntax."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product
from math import prod

import numpy as np

from epra.applications.separation.sources import find_column, has_column, parse_column_name
from epra.applications.separation.syntax import parse_expression, split_top_level
from epra.applications.separation.variables import is_categorical, read_numbers
from epra.arrays import Vector
from epra.errors import InputError, import_extra
from epra.io.tables.protocol import Column, Columns, Role

_FIXEST_SLOPES = re.compile(r"((?:`[^`]*`|[^`\[])+?)\s*\[\s*(?:\[(.*)\]|(.*?))\s*\]", re.DOTALL)
_FACTOR = re.compile(r"(?:`[^`]*`|[^:^#])+")
_FACTOR_CALL = re.compile(r"(?:C|factor|as\.factor)\(([^(),]*)\)")
_AS_IS_CALL = re.compile(r"\bI\(\s*(`[^`]*`|[\w. ]+)\s*\)")


@dataclass(frozen=True)
class Slope:
    """A variable with one coefficient per group. `values` has an entry per row of the data."""

    name: str
    values: Vector
    sources: dict[str, Column]  # the columns that `values` is computed from


class AbsorbedEffects:
    """`factors` maps each effect's name to its grouping columns, and `slopes` come last in it.

    As in fixest, a slope is named `g[[x]]`. `verbatim_names` are the columns written as I(g).
    """

    def __init__(self, columns: Columns, terms: list[str]) -> None:
        self._columns, self.verbatim_names = columns, set[str]()
        self.factors, self.slopes, slope_factors = dict[str, list[str]](), dict[str, Slope](), {}
        for term in terms:
            for names, slope in self._parse_term(term):
                if slope is None:
                    self.factors[":".join(names)] = names
                else:
                    name = f"{':'.join(names)}[[{slope.name}]]"
                    slope_factors[name], self.slopes[name] = names, slope
        self.spans_intercept = bool(self.factors)
        self.factors |= slope_factors
        groups = [*self.factors.values(), *(slope.sources for slope in self.slopes.values())]
        self.column_names = [name for names in groups for name in names]

    def _parse_term(self, term: str) -> Iterator[tuple[list[str], Slope | None]]:
        """Yield the grouping columns of each effect in `term`, with its slope or None."""
        if has_column(self._columns, term):
            yield [find_column(self._columns, term)], None
        elif match := _FIXEST_SLOPES.fullmatch(term.strip()):
            names = self._find_factors(match[1])
            if match[2] is None:
                yield names, None
            for text in split_top_level(match[2] or match[3] or "", ","):
                if not text:
                    raise InputError(f"the effect {term!r} has an empty slope; write group[x]")
                yield from ((names, slope) for slope in self._evaluate_slopes(text))
        elif any(map(self._parse_continuous, _FACTOR.findall(term))):
            yield from self._expand_stata_term(term)
        else:
            yield self._find_factors(term), None

    def _find_factors(self, term: str) -> list[str]:
        """Return the columns in a:b, in fixest's a^b, or in Stata's i.a#i.b."""
        columns = self._columns
        if not has_column(columns, term):
            self.verbatim_names.update(*map(self._find_factors, _AS_IS_CALL.findall(term)))
            term = strip_factor_calls(columns, _AS_IS_CALL.sub(r"\1", term))
        if has_column(columns, term):
            return [find_column(columns, term)]
        parts = [part.strip().strip("`") for part in _FACTOR.findall(term)] or [term]
        parts = [part if has_column(columns, part) else part.removeprefix("i.") for part in parts]
        return [find_column(columns, part) for part in parts]

    def _parse_continuous(self, text: str) -> list[str]:
        """Return the column names in Stata's `c.x` or `c.(x z)`, or [] for any other `text`."""
        if not text.strip().startswith("c.") or has_column(self._columns, text):
            return []
        names = re.findall(r"`([^`]*)`|([^\s()]+)", text.strip().removeprefix("c."))
        return [find_column(self._columns, quoted or bare) for quoted, bare in names]

    def _expand_stata_term(self, term: str) -> Iterator[tuple[list[str], Slope | None]]:
        """Expand `a##b` to a + b + a#b, and omit the effects that finer groups span."""
        operands = [_FACTOR.findall(operand) for operand in term.split("##")]
        expanded: list[tuple[list[str], tuple[str, ...]]] = []
        for size in range(1, len(operands) + 1):
            for subset in combinations(operands, size):
                names, continuous = [], []
                for part in (part for operand in subset for part in operand):
                    if variables := self._parse_continuous(part):
                        continuous.append(variables)
                    else:
                        names += self._find_factors(part.strip())
                expanded += [(names, tuple(sorted(monomial))) for monomial in product(*continuous)]
        for names, monomial in expanded:
            if any(monomial == other and set(names) < set(finer) for finer, other in expanded):
                continue
            if not names:
                raise InputError(
                    f"in the effect {term!r}, c.{monomial[0]} has no group: make it a regressor, "
                    f"or write group#c.{monomial[0]}"
                )
            yield names, self._multiply_columns(monomial) if monomial else None

    def _multiply_columns(self, names: tuple[str, ...]) -> Slope:
        sources = {}
        for name in names:
            if is_categorical(column := self._columns.read_column(name, Role.NUMBERS)):
                raise _make_categorical_error(name)
            sources[name] = np.asarray(read_numbers(self._columns, name, column), float)
        return Slope(":".join(names), np.asarray(prod(sources[name] for name in names)), sources)

    def _evaluate_slopes(self, text: str) -> Iterator[Slope]:
        """Yield the slope for a column name or an expression. `poly(x, 2)` has several."""
        if (name := parse_column_name(self._columns, text)) is not None:
            yield self._multiply_columns((name,))
            return
        import_extra("formulaic", "separation", "an expression as a slope")
        from epra.applications.separation.expression import Evaluator, to_double

        variable = Evaluator(self._columns).evaluate_node(parse_expression(text))
        for key, values in variable.values.items():
            if variable.has_contrasts or values.dtype.kind == "O":
                raise _make_categorical_error(text)
            numbers = np.where(variable.is_missing, np.nan, to_double(values))
            yield Slope(text if key is None else f"{text}[{key}]", numbers, dict(variable.sources))


def strip_factor_calls(columns: Columns, text: str) -> str:
    """Remove C() and factor() from `text`, for a context where every column is categorical."""
    return text if has_column(columns, text) else _FACTOR_CALL.sub(r"\1", text)


def _make_categorical_error(name: str) -> InputError:
    return InputError(
        f"the slope variable {name!r} is categorical, and must be numeric; for a fixed effect per "
        "pair of labels, write a^b"
    )
