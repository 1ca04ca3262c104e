"""The exceptions that users see."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """An input or an option is invalid. The message gives the location and the cause."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message names the extra that provides it."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or raise MissingExtraError to say that `purpose` needs `extra`."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, from epra's '{extra}' extra: "
            f"run pip install '.[{extra}]' in a clone of epra ({error})"
        ) from error


def format_suggestion(word: str, candidates: Iterable[str]) -> str:
    """Return "; did you mean ...?" with the candidate closest to `word`, or "" if none is close."""
    by_lower_case = {name.lower(): name for name in candidates}
    nearest = get_close_matches(word.lower(), by_lower_case, n=1)
    return f"; did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
