"""The flags that subcommands share, and the matrix input of `solve` and `verify`."""

from __future__ import annotations

import argparse
import re
from collections import Counter
from dataclasses import fields
from typing import TYPE_CHECKING, Any, cast

from epra.errors import InputError, format_suggestion
from epra.progress import is_terminal
from epra.settings import CHOICES, EXACT_MODES, Options, Settings

# The type and the placeholder of each field of Settings that is neither a choice nor a switch.
_VALUES = {
    **dict.fromkeys(("max_rounds", "threads", "max_steps"), (int, "COUNT")),
    **dict.fromkeys(("epsilon", "cap"), (float, "NUMBER")),
    "time_limit": (float, "SECONDS"),
    "checkpoint": (str, "FILE"),
}
_HELP = {
    "method": "Newton rescaling, or the paper's method with one of its basic procedures",
    "rescaling": "paper's method: rescale along many directions per round, or one",
    "projector": "how projections are computed",
    "preconditioner": "the preconditioner of the iterative projectors",
    "presolve": "first reduce the problem",
    "balance": "first scale rows and columns by powers of two",
    "time_limit": "stop after this long, with an unverified result",
    "max_rounds": "stop after this many rounds, with an unverified result",
    "threads": "use at most this many threads (default: every core)",
    "checkpoint": "save the state to this file, and resume from it if it exists",
    "exact": "prove the answer for the data itself, with each number read as the shortest decimal "
    "that rounds to it, or as the double that it is",
    "progress": "show the phase and the rounds on stderr (default: if it is a terminal)",
    "epsilon": "paper's method: the threshold that ends a basic procedure",
    "cap": "paper's method: the initial bound on a rescaling factor",
    "max_steps": "paper's method: the step limit of one call of a basic procedure",
    "shortcuts": "paper's method: take far fewer steps than the paper does (default: on, but off "
    "with --projector dense)",
}


def add_solver_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("solver options")
    for field in fields(Settings):
        add_setting_argument(group, field.name)


def add_setting_argument(parser: argparse._ActionsContainer, name: str) -> None:
    """Add the flag for the field `name` of Settings."""
    details: dict[str, Any] = {"help": _HELP[name]}
    if name in _VALUES:
        details["type"], details["metavar"] = _VALUES[name]
    elif name in CHOICES or name == "exact":
        details.update(choices=CHOICES.get(name, EXACT_MODES), type=str.lower)
    else:
        details.update(action=argparse.BooleanOptionalAction)
    if default := getattr(Settings, name):
        details["help"] += f" (default: {'on' if default is True else default})"
    parser.add_argument("--" + name.replace("_", "-"), **details)


def parse_solver_options(args: argparse.Namespace) -> Options:
    """Return the solver flags in `args`, validated, as keyword arguments for `solve`."""
    values = {field.name: getattr(args, field.name) for field in fields(Settings)}
    options = cast(Options, {name: value for name, value in values.items() if value is not None})
    options.setdefault("progress", is_terminal())
    Settings(**options)
    return options


def add_json_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON and nothing else")


if TYPE_CHECKING:
    from epra.arrays import Mask
    from epra.io.assembly import NamedMatrix

_RANGE = re.compile(r"([0-9]{1,18})(?:-([0-9]{1,18}))?")


def add_matrix_arguments(parser: argparse.ArgumentParser, free_default: str) -> None:
    parser.add_argument(
        "matrix",
        metavar="MATRIX",
        help="Matrix Market, .npz, .npy, MATLAB, Harwell-Boeing, Rutherford-Boeing, CSV or a "
        "whitespace table, compressed or not; - reads standard input",
    )
    add = parser.add_argument_group("input options").add_argument
    add(
        "--free",
        metavar="COLUMNS",
        action="append",
        help="columns where x may take any sign: indices from 0, ranges or a table's names, as in "
        f"0,4,10-19, or @FILE for such a list in a file (default: {free_default})",
    )
    add("--variable", metavar="NAME", help="the matrix to take from a MATLAB or .npz file")
    add = parser.add_argument_group(
        "table options", "by default inferred from the content"
    ).add_argument
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--label-columns", type=int, metavar="COUNT", help="how many leading columns hold labels")
    add("--layout", choices=("dense", "triplets"), help="a line is a row, or (row, column, value)")
    add("--index-base", type=int, choices=(0, 1), help="of triplets; implies --layout triplets")
    add("--totals", choices=("drop", "keep"), help="total rows and columns (default: an error)")


def list_input_paths(args: argparse.Namespace) -> list[str]:
    return [args.matrix, *(text[1:] for text in args.free or () if text.startswith("@"))]


def load_matrix(args: argparse.Namespace) -> tuple[NamedMatrix, list[str]]:
    """Return the matrix, and notes on how its file and its numbers were interpreted."""
    from epra.io.matrices import read_matrix
    from epra.io.text_matrix.table import TableOptions
    from epra.validation import use_exact_mode

    options = TableOptions(**{item.name: getattr(args, item.name) for item in fields(TableOptions)})
    with use_exact_mode(args.exact) as notes:
        matrix = read_matrix(args.matrix, args.variable, options)
    return matrix, [*matrix.notes, *notes]


def parse_free_columns(
    lists: list[str] | None, columns: int, names: list[str] | None = None
) -> Mask:
    """Return the mask that the values of --free describe."""
    import numpy as np

    mask = np.zeros(columns, bool)
    name_counts = Counter(names or ())
    by_name = {name: index for index, name in enumerate(names or ())}
    items = [item for text in lists or () for item in _split_items(text, by_name)]
    if len(items) == columns > 2 and {item for _, item in items} <= {"0", "1"}:
        raise InputError("--free looks like a mask of 0s and 1s: list the free columns' indices")
    for location, item in items:
        if match := _RANGE.fullmatch(item):
            first, last = int(match[1]), int(match[2] or match[1])
            if first > last:
                raise InputError(f"{location}: the range {item} runs backwards")
            if last >= columns:
                raise InputError(
                    f"{location}: no column {last}: the {columns} columns count from 0"
                )
            mask[first : last + 1] = True
        elif name_counts[item] == 1:
            mask[by_name[item]] = True
        elif name_counts[item]:
            raise InputError(
                f"{location}: {name_counts[item]} columns are named {item!r}: give an index"
            )
        else:
            hint = format_suggestion(item, by_name)
            raise InputError(f"{location}: {item[:40]!r} is no column's index, range or name{hint}")
    return mask


def _split_items(text: str, names: dict[str, int]) -> list[tuple[str, str]]:
    """Return (location for error messages, item) for each item of one value of --free."""
    from epra.io.source import read_source

    lines = [("--free", text)]
    if text.startswith("@"):
        source = read_source(text[1:])
        lines = [(f"{source.name}, line {number}", line) for number, line in source.iterate_lines()]
    return [
        (location, item)
        for location, line in lines
        for part in map(str.strip, [line] if line in names else re.split("[,;]", line))
        for item in ([part] if part and part in names else part.split())
    ]
