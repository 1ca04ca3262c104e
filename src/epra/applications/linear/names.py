"""Matches constraints and variables by name or pattern, and groups their names."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain
from numbers import Real
from typing import cast

import numpy as np

from epra.arrays import Indices, Mask
from epra.errors import InputError, format_suggestion
from epra.io.models.packages import get_package_name, is_from_package
from epra.io.source import quote_text
from epra.monitor import Monitor

ELLIPSIS = "…"
MIN_WEIGHT, MAX_WEIGHT = 1e-12, 1e12  # a shift that costs nothing has no optimal size
MAX_GROUP_COUNT = 10  # into which the names of one stem are split
MAX_SUGGESTION_CANDIDATES = 20_000

_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_BRACKETED, _NUMBERED = re.compile(r"([^([{]+)([([{])"), re.compile(r"(\D+)\d")
_INDEX = re.compile(r"((?<=[([{,])[^,)\]}]+|\d+)")
_WILDCARDS = {"*": ".*", ELLIPSIS: ".*", "?": "."}


def get_stem(name: str) -> str:
    """Return `name` without its indices: `flow(…)` for `flow(3,a)`, and `R…` for `R12`."""
    if match := _BRACKETED.match(name):
        return f"{match[1]}{match[2]}{ELLIPSIS}{_BRACKETS[match[2]]}"
    return f"{match[1]}{ELLIPSIS}" if (match := _NUMBERED.match(name)) else name


def group_by_index(names: Sequence[str], stem: str) -> dict[str, list[int]]:
    """Return the positions of `names` by pattern, such as `flow(a,…)` for `flow(a,3)`.

    The wildcard replaces the index that gives the fewest groups. If they are many, `stem` is used.
    """
    split_names = [_INDEX.split(name) for name in names]  # every second token is an index
    groupings: list[dict[str, list[int]]] = []
    for wildcard in range(1, max(map(len, split_names)), 2):
        groupings.append(defaultdict(list))
        for position, tokens in enumerate(split_names):
            pattern = "".join(ELLIPSIS if k == wildcard else t for k, t in enumerate(tokens))
            groupings[-1][pattern].append(position)
    groups = min(reversed(groupings), key=len, default={})
    return groups if 0 < len(groups) <= MAX_GROUP_COUNT else {stem: list(range(len(names)))}


def resolve_name(value: object) -> object:
    """Return the name of a modeling package's variable or constraint, or else `value`."""
    return get_package_name(value) or value


def parse_patterns(value: object, argument: str) -> list[str]:
    is_single = isinstance(value, str) or is_from_package(value) or not isinstance(value, Iterable)
    patterns = [] if value is None else [value] if is_single else value
    names = [resolve_name(pattern) for pattern in cast(Iterable[object], patterns)]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{argument} must be a name or a pattern, or a list of them")
    return list(map(str, names))


def parse_weights(weights: object) -> list[tuple[str, float]]:
    """Return the pairs of pattern and weight, in order."""
    if not isinstance(weights, Mapping | None):
        raise InputError("weights must be a dict from names or patterns to numbers")
    pairs = []
    for key, weight in (weights or {}).items():
        (pattern,) = parse_patterns([key], "each key of weights")
        is_number = isinstance(weight, Real) and not isinstance(weight, bool)
        if not (is_number and MIN_WEIGHT <= float(weight) <= MAX_WEIGHT):
            raise InputError(
                f"the weight of {quote_text(pattern)} must be a number from {MIN_WEIGHT:g} to "
                f"{MAX_WEIGHT:g}, not {weight!r}"
            )
        pairs.append((pattern, float(weight)))
    return pairs


def find_name(names: Sequence[str], name: str) -> Indices:
    """Return the indices of `name`, which a constraint and a variable may share."""
    if not (indices := [index for index, other in enumerate(names) if other == name]):
        hint = _suggest_name(name, names)
        raise InputError(f"no constraint or variable is named {quote_text(name)}{hint}")
    return np.array(indices)


def match_any_pattern(names: Sequence[str], patterns: Iterable[str], monitor: Monitor) -> Mask:
    is_matched = np.zeros(len(names), bool)
    is_matched[list(chain(*match_patterns(names, patterns, monitor)))] = True
    return is_matched


def match_patterns(
    names: Sequence[str], patterns: Iterable[str], monitor: Monitor
) -> Iterator[list[int]]:
    """Yield each pattern's indices. Raises InputError if there are none, or Termination."""
    index = _NameIndex(names)
    for pattern in patterns:
        monitor.check_limits()
        if not (indices := index.match_pattern(pattern)):
            parts = [index.match_pattern(part.strip()) for part in pattern.split(",")]
            if not all(parts):
                hint = _suggest_name(pattern, names)
                hint = hint or _suggest_name(pattern, sorted(set(map(get_stem, names))))
                raise InputError(f"no constraint or variable matches {quote_text(pattern)}{hint}")
            indices = list(chain(*parts))
        yield indices


class _NameIndex:
    def __init__(self, names: Sequence[str]) -> None:
        self._indices: dict[str, list[int]] = defaultdict(list)
        for index, name in enumerate(names):
            self._indices[name].append(index)

    def match_pattern(self, pattern: str) -> list[int]:
        """Match `pattern` as a name, else by wildcards, else as a stem. Brackets are literal."""
        if pattern in self._indices:
            return self._indices[pattern]
        names = []
        if _WILDCARDS.keys() & set(pattern):
            regex = "".join(_WILDCARDS.get(char) or re.escape(char) for char in pattern)
            names = list(filter(re.compile(regex, re.S).fullmatch, self._indices))
        return [k for name in names or self._names_by_stem[pattern] for k in self._indices[name]]

    @cached_property
    def _names_by_stem(self) -> dict[str, list[str]]:
        groups = defaultdict(list)
        for name in self._indices:
            for key in {(stem := get_stem(name)), stem.partition(ELLIPSIS)[0].rstrip("([{_")}:
                groups[key].append(name)
        return groups


def _suggest_name(name: str, names: Sequence[str]) -> str:
    if len(names) > MAX_SUGGESTION_CANDIDATES:
        names = [other for other in names if other[:2].lower() == name[:2].lower()]
    return format_suggestion(name, names[:MAX_SUGGESTION_CANDIDATES])
