"""Encodes the outcome of each family as the direction in which each row can be separated."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Self

import numpy as np

from epra.applications.separation import variables
from epra.applications.separation.variables import MISSING, Labels, format_label, has_only_numbers
from epra.arrays import Indices, Mask
from epra.errors import InputError, format_suggestion
from epra.io.numbers import is_amount, is_number, parse_number
from epra.io.tables.protocol import CATEGORIES_HINT, Columns, Role

BINOMIAL_FAMILIES = ("logit", "probit", "cloglog", "binomial")  # the link has no effect here
FAMILIES = ("poisson", *BINOMIAL_FAMILIES, "multinomial")
# Events that precede their opposites in the alphabet.
EVENT_OPPOSITES = {
    "case": ("control", "ctrl"),
    "cases": ("controls",),
    "diseased": ("healthy",),
    "died": ("survived",),
    "death": ("survival",),
    "ja": ("nein",),
}
NEGATIONS = ("non", "non-", "non_", "not ", "not_", "no ", "no_", "un", "in")


@dataclass(frozen=True)
class Outcome:
    """A row's code is -1 at the minimum outcome, 1 at the maximum, and 0 between.

    The code of a multinomial outcome is instead an index into `categories`, reference first.
    """

    name: str
    codes: Indices
    is_missing: Mask
    extreme_names: tuple[str, str] = ("zeros", "ones")  # of the codes -1 and 1
    categories: tuple[Hashable, ...] = ()

    def drop_unused_categories(self, rows: Indices) -> Self:
        """Remove the categories that none of `rows` has, which would separate every row."""
        if not self.categories:
            return self
        occurs = np.bincount(self.codes[rows], minlength=len(self.categories)) > 0
        if np.count_nonzero(occurs) < 2:
            raise InputError(f"{self.name!r} has one value, and a multinomial outcome needs two")
        codes = (np.cumsum(occurs) - 1)[self.codes]
        return replace(self, codes=codes, categories=tuple(compress(self.categories, occurs)))


def resolve_family(name: object, has_trials: bool, event: object, reference: object) -> str:
    """Return the family `name` or its default, after checking it against the other arguments."""
    if name is None:
        name = "binomial" if has_trials else "poisson"
    if not isinstance(name, str) or name.lower() not in FAMILIES:
        hint = format_suggestion(str(name), FAMILIES)
        raise InputError(f"family must be one of {', '.join(FAMILIES)}, not {name!r}{hint}")
    name = name.lower()
    if has_trials and name not in BINOMIAL_FAMILIES:
        raise InputError(f"trials are for a binomial outcome, and the family is {name}")
    if event is not None and (has_trials or name not in BINOMIAL_FAMILIES):
        raise InputError("event is for an outcome of two classes, with a family such as logit")
    if reference is not None and name != "multinomial":
        raise InputError(f"reference is for a multinomial outcome, and the family is {name}")
    return name


@dataclass(frozen=True)
class OutcomeReader:
    """Reads the column `name`. A row in one of the `excluded` masks is missing, whatever it has."""

    columns: Columns
    name: str
    excluded: dict[str, Mask]
    notes: list[str]

    def read_counts(self, is_default_family: bool) -> Outcome:
        try:
            counts = self._read_numbers()
        except InputError as error:
            hint = "an outcome of categories takes --family logit or multinomial"
            error.args = (str(error).replace(CATEGORIES_HINT, hint),)
            raise
        self._reject_rows(counts, counts < 0, "a Poisson outcome cannot be negative")
        if is_default_family and (counts == 1).any() and np.array_equal(counts == 1, counts > 0):
            self.notes.append(
                f"{self.name} is always 0 or 1, and was taken for a Poisson count; if the model is "
                "a logit or a probit, pass --family logit, under which more rows may be separated"
            )
        return Outcome(self.name, -(counts == 0).astype(np.int8), np.isnan(counts))

    def read_successes(self, trials: np.ndarray | None) -> Outcome:
        values = self._read_numbers()
        self._reject_rows(values, values < 0, "a binomial outcome cannot be negative")
        is_missing, maximum = np.isnan(values), np.ones(1)
        reason = "a proportion is at most 1; pass --trials if it counts successes"
        if trials is not None:
            is_missing |= np.isnan(trials)
            if ((values > 0) & (values < 1)).any() and not (values > 1).any():
                self.notes.append(f"{self.name} was read as the proportion of successes")
            else:
                maximum, reason = trials, "successes cannot be more than the trials"
        self._reject_rows(values, values > maximum, reason)
        codes = (values == maximum).astype(np.int8) - (values == 0)
        return Outcome(self.name, codes, is_missing, ("failures", "successes"))

    def read_classes(self, family: str, event: object) -> Outcome:
        name, (labels, declared) = self.name, self._read_labels()
        levels, is_numeric = labels.levels.tolist(), has_only_numbers(labels.levels)
        is_proportion = is_numeric or all(is_amount(str(level)) for level in levels)
        if family == "binomial" and event is None and is_proportion:
            return self.read_successes(None)
        if len(levels) > 2:
            raise self._make_level_count_error(labels, family)
        if is_numeric:
            values = np.append(labels.levels.astype(float), 0.0)[labels.codes]
            reason = f"a {family} outcome must be one of two classes, such as 0 and 1"
            is_invalid = ((values > 0) & (values < 1)) | np.isinf(values)
            self._reject_rows(values, is_invalid, f"{reason}; proportions take --family binomial")
        hint, is_binary = "; pass --event to choose" if event is None else "", set(levels) <= {0, 1}
        if event is not None:
            event = self._find_level(levels, event, "event")
        else:
            event = 1 if is_binary else _infer_event(levels, is_numeric, declared)
        if not (event == 1 and is_binary):
            text = _quote_value(event)
            self.notes.append(f"{name} counts as 1 where it is {text}, and as 0 elsewhere{hint}")
        # The code MISSING selects the last entry.
        codes = np.array([*(1 if level == event else -1 for level in levels), 0], np.int8)
        names = ("zeros", "ones")
        if len(levels) == 2 and not (event == 1 and 0 in levels):
            other = next(level for level in levels if level != event)
            names = (f"{name} = {format_label(other)}", f"{name} = {format_label(event)}")
        return Outcome(name, codes[labels.codes], labels.codes == MISSING, names)

    def read_categories(self, reference: object) -> Outcome:
        """Order the categories as a factor declares them, or else sort them."""
        labels, declared = self._read_labels()
        levels, is_numeric = labels.levels.tolist(), has_only_numbers(labels.levels)
        if is_numeric:
            values = np.append(labels.levels.astype(float), 0.0)[labels.codes]
            is_invalid = ~np.isfinite(values) | (values != np.round(values))
            self._reject_rows(values, is_invalid, "a multinomial outcome holds categories")
        order = sorted(levels, key=None if is_numeric else str)
        if set(levels) <= set(declared):
            order.sort(key=declared.index)
        if reference is not None:
            first = self._find_level(levels, reference, "reference")
            order.sort(key=lambda level: level != first)
        indices = {level: index for index, level in enumerate(order)}
        codes = np.array([*(indices[level] for level in levels), 0])[labels.codes]
        return Outcome(self.name, codes, labels.codes == MISSING, categories=tuple(order))

    def _read_numbers(self) -> np.ndarray:
        values = self._fill_excluded(variables.read_numbers(self.columns, self.name), np.nan)
        variables.require_finite(self.columns, self.name, values, True)
        return values

    def _read_labels(self) -> tuple[Labels, list[Hashable]]:
        """Return the labels without unused levels, and the levels that a factor declares."""
        column = self.columns.read_column(self.name, Role.OUTCOME)
        labels = variables.encode_labels(column, self.name)
        codes = self._fill_excluded(labels.codes, MISSING)
        occurs = np.bincount(codes + 1, minlength=len(labels.levels) + 1)[1:] > 0
        labels = Labels(np.append(np.cumsum(occurs) - 1, MISSING)[codes], labels.levels[occurs])
        return labels, variables.get_declared_levels(self.columns, column)

    def _fill_excluded(self, values: np.ndarray, fill_value: float) -> np.ndarray:
        for name, mask in self.excluded.items():
            variables.require_equal_lengths(name, len(mask), self.name, len(values))
            values = np.where(mask, fill_value, values)
        return values

    def _reject_rows(self, values: np.ndarray, mask: Mask, reason: str) -> None:
        variables.reject_rows(self.columns, self.name, values, mask, reason)

    def _make_level_count_error(self, labels: Labels, family: str) -> InputError:
        codes, first_rows, counts = np.unique(labels.codes, return_index=True, return_counts=True)
        order = np.lexsort((first_rows, -counts))
        rows = first_rows[order][codes[order] != MISSING]
        first, second, third = map(_quote_value, labels.get_labels(rows[:3]))
        location = self.columns.format_location(int(rows[2]))
        return InputError(
            f"{location}: {self.name!r} is {third}, but a {family} "
            f"outcome has two values, and this one has {len(rows)} (the most frequent are {first} "
            f"and {second}); pass --missing if it marks a missing value, or use --family binomial "
            "or multinomial"
        )

    def _find_level(self, levels: list[Hashable], value: object, argument: str) -> Hashable:
        """Return the level that equals `value`, or that `value` spells on a command line."""
        text, number = format_label(value).strip().casefold(), None
        if is_number(text) and "nan" not in text:
            number = parse_number(text, allow_infinite=True)
        number = {"true": 1, "false": 0}.get(text, number)
        matches = [level for level in levels if level == value] or [
            level for level in levels if level == number or format_label(level).casefold() == text
        ]
        if len(matches) != 1:
            choices = f"{self.name!r}: {', '.join(map(_quote_value, levels[:12]))}"
            raise InputError(f"the {argument} {value!r} is not one of the values of {choices}")
        return matches[0]


def _infer_event(levels: list[Any], is_numeric: bool, declared: list[Hashable]) -> Hashable:
    """Prefer known words to a factor's order, which is often just alphabetical."""
    if is_numeric:
        return max(levels)
    words = {str(level).casefold(): level for level in levels}
    for word, level in words.items():
        if {*EVENT_OPPOSITES.get(word, ()), *(no + word for no in NEGATIONS)} & words.keys():
            return level
    return max(levels, key=declared.index if declared else lambda level: str(level).casefold())


def _quote_value(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else repr(value)
