"""The result of `epra.metabolic`, with its summary and its output files."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from epra.io.metabolic.network import Network, Reaction
from epra.io.metabolic.writer import get_model_format, write_model
from epra.io.spreadsheet import write_csv
from epra.messages import MAX_LIST_ITEMS, format_count, format_inline_list, format_list, format_name
from epra.result import BaseResult, Stats, Status
from epra.storage import PathLike, check_output

_SUMMARY_LISTS = {  # each list of ids in the result, its heading in the summary, and its analysis
    "opened": ("exchanges opened", None),
    "blocked": ("blocked reactions", "blocked"),
    "blocked_by_bounds": ("also blocked by the values of the bounds", "feasible"),
    "blocked_forward": ("reversible, but blocked forward", "directions"),
    "blocked_backward": ("reversible, but blocked backward", "directions"),
    "undecided_directions": ("not blocked, but direction undecided", None),
    "forced": ("blocked, which violates a bound", "blocked"),
    "not_internal": ("reactions that need not conserve mass", None),
    "massless": ("massless metabolites", None),
    "unconserved": ("unconserved metabolites", "unconserved"),
    "unbalanced": ("reactions without which all are conserved", "unbalanced"),
    "unproducible": ("metabolites that cannot be produced", "unproducible"),
    "unconsumable": ("metabolites that cannot be consumed", "unconsumable"),
    "loops": ("reactions in internal loops", "loops"),
}


_FLAG_COLUMNS = (  # the lists that become columns of 0 and 1 in a table
    "blocked", "blocked_forward", "blocked_backward", "not_internal", "unbalanced", "loops",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Why:
    """An irreducible set of mass balances and bounds that block a reaction; empty if none does."""

    metabolites: list[str]  # whose balances
    reactions: list[str]  # whose bounds; its own are among them if they are needed
    constraints: list[str]  # coupling constraints, and the bounds of their own variables
    sentence: str
    blocks: list[str] | None  # of a root cause: the reactions that it blocks


@dataclass(frozen=True, kw_only=True)
class Conflict:
    """An IIS of the model: mass balances and bounds of which every flux violates at least one."""

    metabolites: list[str]
    reactions: list[str]
    constraints: list[str]
    bounds: list[str]  # such as "ATPM >= 8"
    sentence: str


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MetabolicResult(BaseResult):
    """The result of `epra.metabolic`.

    Lists hold the model's ids, and are None if their analysis was not requested. A field is proved
    only if its analysis is solved in `statuses`.
    """

    status: Status  # solved only if every analysis is
    message: str
    statuses: dict[str, Status]
    exact: bool = False  # every field is proved for the model itself, not only a nearby one
    notes: list[str] = field(default_factory=list)  # what was ignored or assumed
    blocked: list[str]  # reactions that carry no flux in any steady state
    forced: list[str]  # blocked reactions whose bounds exclude 0
    feasible: bool | None = None  # whether some steady state satisfies all bounds
    conflict: Conflict | None = None
    blocked_by_bounds: list[str] | None = None  # not in `blocked`, but 0 in every feasible flux
    growth_reactions: list[str]  # the reactions that `can_grow` refers to
    can_grow: bool | None = None  # None if there is no growth reaction, or if it is not proved
    blocked_objective: list[str] | None = None  # the objective's reactions that carry no flux
    blocked_forward: list[str] | None = None  # reversible reactions that can only run backward
    blocked_backward: list[str] | None = None  # reversible reactions that can only run forward
    undecided_directions: list[str] | None = None  # not blocked, but maybe so in one direction
    unconserved: list[str] | None = (
        None  # metabolites whose mass is 0 in every consistent assignment
    )
    unbalanced: list[str] | None = None  # reactions without which every metabolite is conserved
    # By reaction and element: the count in the products minus the count in the substrates.
    element_imbalances: dict[str, dict[str, float]] | None = None
    elements_checked: list[str] | None = None  # internal reactions with complete formulas
    elements_unchecked: list[str] | None = None  # the other internal reactions
    why: dict[str, Why] | None = None
    loops: list[str] | None = None  # reactions that run with every non-internal one closed
    energy_cycles: dict[str, dict[str, float]] | None = None  # by carrier, what charges it
    carriers: dict[str, list[str]] | None = None  # those tried, each with its metabolites
    unproducible: list[str] | None = None
    unconsumable: list[str] | None = None
    precursors: list[str] | None = None  # what the biomass reactions use
    not_internal: list[str]  # reactions that the masses need not balance
    massless: list[str]
    opened: list[str]  # exchanges whose bounds were opened
    flux: dict[str, float]  # a steady state that is zero just on the blocked reactions
    masses: dict[str, float] | None = None  # zero just on the unconserved and massless metabolites
    solves: int
    seconds: float
    stats: Stats

    def _format_summary_lines(self) -> list[str]:
        return list(map(format_name, _generate_summary(self)))

    def __repr__(self) -> str:
        description = f"{len(self.blocked)} of {len(self.flux)} reactions blocked"
        if self.unconserved is not None:
            description += f", {len(self.unconserved)} metabolites unconserved"
        if self.undecided_directions:
            description += f", {len(self.undecided_directions)} directions undecided"
        if self.feasible is False:
            description += "; the model is infeasible"
        if self.can_grow is False:
            description += "; the model cannot grow"
        if self.status != Status.SOLVED:
            description += f". {self.message}"
        return f"<MetabolicResult {self.status}: {description}>"


def _generate_summary(result: MetabolicResult) -> Iterator[str]:
    def format_heading(text: str, analysis: str | None) -> str:
        is_guess = analysis is not None and result.statuses[analysis] != "solved"
        return f"{text}, a guess" if is_guess else text

    effort = f"{format_count(result.solves, 'solve')}, {result.seconds:.2f} s"
    yield f"{result.status}: {format_count(len(result.flux), 'reaction')} ({effort})"
    is_blocked = result.can_grow is False or result.blocked_objective
    if result.status != "solved" or result.conflict or result.exact or is_blocked:
        yield result.message
    for name, (text, analysis) in _SUMMARY_LISTS.items():
        if (ids := getattr(result, name)) or (ids is not None and name == analysis):
            yield _format_section(format_heading(text, analysis), ids)
        if name == "unbalanced" and result.element_imbalances is not None:
            yield from _format_element_check(result, result.element_imbalances)
        if name == "unproducible" and (missing := set(ids or ()) & set(result.precursors or ())):
            yield _format_section("  biomass precursors among them", ids[: len(missing)])
    if (cycles := result.energy_cycles) is not None:
        title = format_heading("energy-generating cycles", "energy_cycles")
        yield f"{title} ({len(cycles)}):" if cycles else f"{title}: none"
        for carrier, fluxes in cycles.items():
            steps = [name if flux > 0 else f"{name} (backward)" for name, flux in fluxes.items()]
            yield f"  {carrier}: {format_list(steps)}"
    if result.carriers is not None:
        yield _format_section("carriers tried", list(result.carriers), len(result.carriers))
    if result.why is not None:
        yield from _format_causes(format_heading("why", "why"), result.why)
    for note in result.notes:
        yield f"note: {note}"


def _format_section(title: str, items: list[str], max_items: int = MAX_LIST_ITEMS) -> str:
    text = format_list(items, max_items)
    return f"{title} ({len(items):,}): {text}" if items else f"{title}: none"


def format_imbalance(counts: dict[str, float]) -> str:
    """Return a value of `element_imbalances` as text, such as "H +2, O -1"."""
    return ", ".join(f"{element} {value:+g}" for element, value in counts.items())


def _format_element_check(
    result: MetabolicResult, imbalances: dict[str, dict[str, float]]
) -> Iterator[str]:
    title = "reactions whose elements do not balance"
    if imbalances:
        items = [f"{name} ({format_imbalance(counts)})" for name, counts in imbalances.items()]
        yield _format_section(title, items)
    elif result.elements_checked:
        yield f"{title}: none of the {len(result.elements_checked):,} that were checked"
    if ids := result.elements_unchecked:
        yield _format_section("elements not checked, for lack of formulas", ids)


def _format_causes(title: str, explanations: dict[str, Why]) -> Iterator[str]:
    if not any(why.blocks for why in explanations.values()):
        yield f"{title}:" if explanations else f"{title}: no cause to give"
        yield from (f"  {why.sentence}" for why in explanations.values())
        return
    yield f"{title}, in {format_count(len(explanations), 'root cause')}:"
    for why in islice(explanations.values(), MAX_LIST_ITEMS):
        yield f"  {format_count(len(why.blocks or ()), 'reaction')}: {why.sentence}"
    if len(explanations) > MAX_LIST_ITEMS:
        yield f"  and {len(explanations) - MAX_LIST_ITEMS:,} more, which --json lists"


def check_output_path(path: PathLike, source: PathLike | None) -> None:
    check_output(path, [source])
    if not _is_table(path):
        get_model_format(path)


def write_output(path: PathLike, network: Network, result: MetabolicResult) -> list[str]:
    """Write the model without its blocked reactions, or a table of reactions. Return notes."""
    if result.statuses["blocked"] != "solved":
        return [f"{os.fspath(path)} was not written, since the blocked reactions are a guess."]
    if _is_table(path):
        _write_table(path, network, result)
        return []
    notes = write_model(path, network, set(result.blocked))
    if result.forced:
        notes.append(
            f"{os.fspath(path)} lacks {format_inline_list(result.forced)}, whose bounds exclude 0."
        )
    return notes


def _is_table(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(".csv")


def _write_table(path: PathLike, network: Network, result: MetabolicResult) -> None:
    """Write a row per reaction. An analysis that is not requested or not proved has no column."""
    reactions, ids = network.reactions, [item.id for item in network.reactions]
    table: dict[str, list[object]] = {
        "reaction": list(ids),
        "name": [item.name for item in reactions],
        "equation": [_format_equation(item) for item in reactions],
        "lower_bound": network.lower.tolist(),
        "upper_bound": network.upper.tolist(),
    }
    for name in _FLAG_COLUMNS:
        if (analysis := _SUMMARY_LISTS[name][1]) is None or result.statuses.get(
            analysis
        ) == "solved":
            members = set(getattr(result, name))
            table[name] = [int(id_ in members) for id_ in ids]
    if result.why is not None:
        causes = {id_: why for why in reversed(result.why.values()) for id_ in why.blocks or ()}
        causes |= result.why
        table["why"] = [causes[id_].sentence if id_ in causes else "" for id_ in ids]
    if result.element_imbalances is not None:
        cells = dict.fromkeys(result.elements_unchecked or (), "not checked")
        cells |= {name: format_imbalance(item) for name, item in result.element_imbalances.items()}
        table["element_imbalance"] = [cells.get(id_, "") for id_ in ids]
    write_csv(path, list(table), zip(*table.values(), strict=True))


def _format_equation(reaction: Reaction) -> str:
    left, right = (
        " + ".join(
            name if abs(amount) == 1 else f"{abs(amount):.15g} {name}"
            for name, amount in reaction.terms
            if sign * amount > 0
        )
        for sign in (-1, 1)
    )
    arrow = "-->" if reaction.lower >= 0 else "<--" if reaction.upper <= 0 else "<=>"
    return f"{left} {arrow} {right}".strip()
