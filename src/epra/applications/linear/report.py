"""Named records for the bounds of a system, and their tables in a summary."""

import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from epra.applications.linear.names import get_stem, group_by_index
from epra.arrays import Indices, Vector
from epra.linear_system import BOUND_NAMES, LinearSystem
from epra.messages import format_count, format_name

MAX_TABLE_LINES = 20  # a longer table is grouped by the stems of its names
MAX_UNGROUPED_SIZE = 2  # such a small group is always listed, as it is the likely error
MAX_EXAMPLE_COUNT = 3  # per group
MAX_MOVE_LINES = 100  # more than in other tables, since each move is a change to be made
MAX_TERM_COUNT = 6  # per constraint
KIND_LABELS = {"row": "constraint", "variable": "variable"}


@dataclass(frozen=True, slots=True)
class _NamedBound:
    name: str
    kind: str
    side: str
    index: int


@dataclass(frozen=True, slots=True)
class Side(_NamedBound):
    """One bound of a constraint or variable, with its multiplier in a proof.

    Attributes
    ----------
    name : str
    kind : {"row", "variable"}
    side : {"lower", "upper"}
    index : int
        Among the rows, or among the variables.
    bound, multiplier : float
    """

    bound: float
    multiplier: float


@dataclass(frozen=True, slots=True)
class Move(_NamedBound):
    """A bound, identified as in `Side`, that a repair relaxes from `old` to `new`."""

    old: float
    new: float


@dataclass(frozen=True, slots=True)
class Miss(_NamedBound):
    """A `bound`, identified as in `Side`, that is violated by `amount`, in its own units."""

    bound: float
    amount: float


Entry = TypeVar("Entry", bound=_NamedBound)
Cells = tuple[str, ...]


def identify_bound(system: LinearSystem, bound_index: int) -> tuple[str, str, str, int]:
    """Return the name, kind, side and global index of a flat index into `system.bounds`."""
    index, partition = bound_index >> 1, system.partition
    name, side = system.names[index], BOUND_NAMES[bound_index & 1]
    if index < system.row_count:
        return name, "row", side, partition.first_row + index
    return name, "variable", side, partition.first_variable + index - system.row_count


def locate_bounds(system: LinearSystem, entries: Sequence[_NamedBound]) -> list[int]:
    """Return the flat indices of `entries` in `system.bounds`."""
    offsets = {"row": 0, "variable": system.row_count}
    return [2 * (offsets[e.kind] + e.index) + BOUND_NAMES.index(e.side) for e in entries]


def make_sides(system: LinearSystem, bound_indices: Indices, multipliers: Vector) -> list[Side]:
    columns = bound_indices, system.bounds.flat[bound_indices], multipliers.flat[bound_indices]
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [Side(*identify_bound(system, k), bound, multiplier) for k, bound, multiplier in rows]


def list_weighted_sides(system: LinearSystem, multipliers: Vector) -> list[Side]:
    """Return the bounds with nonzero `multipliers`, by descending multiplier."""
    used = np.flatnonzero(multipliers)
    return make_sides(system, used[np.argsort(-multipliers.flat[used], kind="stable")], multipliers)


def list_moves(system: LinearSystem, bounds: Vector) -> list[Move]:
    return [
        Move(*identify_bound(system, k), system.bounds.item(k), bounds.item(k))
        for k in np.flatnonzero(bounds != system.bounds).tolist()
    ]


def format_farkas_sum(
    system: LinearSystem, sides: list[Side], gap: float, first: Side | None = None
) -> list[str]:
    """Return a table of inequalities that sum to 0 >= `gap`, with `first` at the top."""

    def format_cells(side: Side) -> Cells:
        terms = f": {_format_row(system, side.index)}" if side.kind == "row" else ""
        relation = f"{'>=' if side.side == 'lower' else '<='} {format_number(side.bound)}"
        return f"{side.multiplier:.6g}", f"{format_name(side.name)}{terms} {relation}"

    ordered = sorted(sides, key=lambda side: (side is not first, side.kind, side.index))
    header = "multiplier", "constraint or bound"
    table = _format_table(header, ordered, format_cells, pinned_count=int(first is not None))
    return [*table, f"With these multipliers, and each <= negated, they sum to 0 >= {gap:.6g}."]


def format_implicit_equalities(sides: list[Side]) -> list[str]:
    def format_cells(side: Side) -> Cells:
        numbers = format_number(side.bound), f"{side.multiplier:.6g}"
        return KIND_LABELS[side.kind], format_name(side.name), side.side, *numbers

    return _format_table(("kind", "name", "bound", "value", "multiplier"), sides, format_cells)


def format_moves(moves: Sequence[Move]) -> list[str]:
    """List `moves` by name. In a long list, those that differ only in an index share a line."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    arrow = "→" if "→".encode(encoding, "ignore") else "->"

    def format_cells(move: Move) -> Cells:
        change = f"{format_number(move.old)} {arrow} {format_number(move.new)}"
        return (
            f"{format_name(move.name)}: {change}",
            f"({KIND_LABELS[move.kind]}, {move.side} bound)",
        )

    families = defaultdict(list)
    for move in moves if len(moves) > MAX_TABLE_LINES else ():
        families[move.kind, move.side, get_stem(move.name)].append(move)
    groups = [
        (pattern, [members[k] for k in indices])
        for (_, _, stem), members in families.items()
        for pattern, indices in group_by_index([move.name for move in members], stem).items()
        if len(indices) > MAX_UNGROUPED_SIZE
    ]
    grouped = {move for _, members in groups for move in members}
    listed = [move for move in moves if move not in grouped]
    lines = _format_table(("", ""), listed, format_cells, MAX_MOVE_LINES)[1:]
    lines += [_format_move_group(*group) for group in groups[:MAX_MOVE_LINES]]
    return lines + ["  --json and -o FILE list every move"] * bool(groups)


def format_bound_counts(entries: Sequence[_NamedBound]) -> str:
    """Return a text such as "2 constraints and 1 bound"."""
    row_count = sum(entry.kind == "row" for entry in entries)
    counts = {"constraint": row_count, "bound": len(entries) - row_count}
    return " and ".join(format_count(n, noun) for noun, n in counts.items() if n) or "nothing else"


def format_bound_name(entry: _NamedBound) -> str:
    name = format_name(entry.name)
    return name if entry.kind == "row" else f"the {entry.side} bound of {name}"


def format_number(value: float) -> str:
    return repr(value + 0.0).removesuffix(".0")


def _format_row(system: LinearSystem, row: int) -> str:
    entries, terms = system.A[[row]], []
    entries.eliminate_zeros()
    for value, j in zip(entries.data[:MAX_TERM_COUNT].tolist(), entries.indices, strict=False):
        factor = "" if abs(value) == 1 else f"{format_number(abs(value))} "
        name = format_name(system.names[system.row_count + int(j)])
        terms.append(f"{'-' if value < 0 else '+'} {factor}{name}")
    if entries.nnz > MAX_TERM_COUNT:
        terms.append(f"+ ({format_count(entries.nnz - MAX_TERM_COUNT, 'more term')})")
    return " ".join(terms).removeprefix("+ ") or "0"


def _format_move_group(pattern: str, moves: list[Move]) -> str:
    amounts, side = [abs(move.new - move.old) for move in moves], moves[0].side
    span = " to ".join(dict.fromkeys(f"{amount:.6g}" for amount in (min(amounts), max(amounts))))
    change = f"{format_count(len(moves), f'{side} bound')} {'rise' if side == 'upper' else 'fall'}"
    return f"  {format_name(pattern)}: {change} by {span} each, and by {sum(amounts):.6g} in total"


def _format_table(
    header: Cells,
    entries: Sequence[Entry],
    format_cells: Callable[[Entry], Cells],
    max_lines: int = MAX_TABLE_LINES,
    pinned_count: int = 0,
) -> list[str]:
    """Return about `max_lines` lines. The first `pinned_count` entries are never grouped."""
    ungrouped, groups = _group_by_stem(entries[pinned_count:], max_lines - pinned_count)
    listed = [*entries[:pinned_count], *ungrouped]
    spare_lines = max_lines - len(listed) - len(groups)
    example_count = min(MAX_EXAMPLE_COUNT, spare_lines // max(len(groups), 1))
    items: list[Cells | str] = [format_cells(entry) for entry in listed]
    for stem, members in groups:
        title = f"{format_name(stem)}: {format_bound_counts(members)}"
        items += [
            title + ", such as" * (example_count > 0),
            *map(format_cells, members[:example_count]),
        ]
    rows = [item for item in items if isinstance(item, tuple)]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    if len(rows) < len(entries):
        omitted = len(entries) - len(listed) - sum(len(members) for _, members in groups)
        items.append(f"and {omitted:,} more: " * (omitted > 0) + "--json and -o FILE list all")
    return [
        "  " + (item if isinstance(item, str) else "  ".join(map(str.ljust, item, widths)).rstrip())
        for item in [header] * bool(rows) + items
    ]


def _group_by_stem(
    entries: Sequence[Entry], max_lines: int
) -> tuple[list[Entry], list[tuple[str, list[Entry]]]]:
    """Collapse the largest groups, bounds before constraints, until `max_lines` lines remain."""
    groups = defaultdict(list)
    for entry in entries:
        groups[entry.kind, get_stem(entry.name)].append(entry)
    collapsed, line_count = {}, len(entries)
    for key in sorted(groups, key=lambda key: (key[0] == "row", -len(groups[key]))):
        if line_count > max_lines and len(groups[key]) > MAX_UNGROUPED_SIZE:
            collapsed[key] = groups[key]
            line_count -= len(groups[key]) - 1
    listed = [entry for entry in entries if (entry.kind, get_stem(entry.name)) not in collapsed]
    keys = sorted(collapsed, key=lambda key: key[0])[: max(max_lines - len(listed), max_lines // 2)]
    return listed[: max_lines - len(keys)], [(key[1], groups[key]) for key in keys]
