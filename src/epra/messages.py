"""Formats lists, counts and advice, with keywords in Python and with flags in the command.

The command imports this module before it prints its help, so it imports no numerical library.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

from epra.settings import BASIC_PROCEDURES, Settings

if TYPE_CHECKING:
    from epra.arrays import Indices

MAX_LIST_ITEMS, MAX_INLINE_ITEMS = 10, 6  # the items shown in a list, and in a sentence

_uses_flag_syntax: ContextVar[bool] = ContextVar("uses_flag_syntax", default=False)


@contextmanager
def use_flag_syntax() -> Iterator[None]:
    token = _uses_flag_syntax.set(True)
    try:
        yield
    finally:
        _uses_flag_syntax.reset(token)


def format_option(name: str, value: object = None) -> str:
    """Return the option `name`, with `value` unless it is None, as the user would type it."""
    if not _uses_flag_syntax.get():
        return name if value is None else f"{name}={value!r}"
    flag = name.replace("_", "-")
    if value is None or value is True:
        return f"--{flag}"
    return f"--no-{flag}" if value is False else f"--{flag} {value}"


def format_count(number: int, noun: str, plural: str | None = None) -> str:
    """Return a phrase such as "1 row" or "1,200 rows"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def format_name(item: object) -> str:
    """Return a user's name or label, with its control characters escaped."""
    text = str(item)
    return text if text.isprintable() else repr(text)


def format_list(
    items: "Sequence[object] | Indices", max_items: int = MAX_LIST_ITEMS, last_separator: str = ", "
) -> str:
    """Return "a, b, c", or "a, b and 7 more" if there are more than `max_items` items."""
    names = [format_name(item) for item in items[:max_items]]
    if len(items) > max_items:
        return f"{', '.join(names)} and {len(items) - max_items:,} more"
    return (
        f"{', '.join(names[:-1])}{last_separator}{names[-1]}" if len(names) > 1 else "".join(names)
    )


def format_inline_list(items: Sequence[object], conjunction: str = "and") -> str:
    """Return a list for use in a sentence, such as "a, b and c"."""
    return format_list(items, MAX_INLINE_ITEMS, f" {conjunction} ")


def format_limit_message(status: str) -> str:
    """Return the message for a limit or an interrupt, or "" for any other `status`."""
    return {
        "time_limit": f"Time ran out. Raise {format_option('time_limit')}.",
        "round_limit": f"The rounds ran out. Raise {format_option('max_rounds')}.",
        "interrupted": "The solve was interrupted.",
    }.get(status, "")


def format_stall_advice(settings: Settings, *extra_remedies: str) -> str:
    """Return the options to try after a stall, including `extra_remedies`, but none already set."""
    if settings.method in BASIC_PROCEDURES:
        return f"Try {format_option('method', 'auto')}, which reaches thinner cones."
    overridden = [
        name for name in ("projector", "preconditioner") if getattr(settings, name) != "auto"
    ]
    if overridden:
        changes = " and ".join(format_option(name, "auto") for name in overridden)
        return f"Try {changes}, which can escalate to stronger ones."
    remedies = [*extra_remedies]
    if not settings.balance:
        remedies.append(format_option("balance", True))
    if settings.presolve:
        remedies.append(format_option("presolve", False))
    alternatives = "".join(f", or try {remedy}" for remedy in remedies)
    return (
        "The answer may depend on the last digits of the data: look for nearly dependent rows and "
        f"for entries that are rounding noise{alternatives}."
    )


def format_exact_message(mode: str) -> str:
    return f"A itself has this partition, with its entries read as {mode} numbers."
