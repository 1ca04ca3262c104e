"""Describes causes and infeasibility in the model's ids."""

import numpy as np

from epra.applications.linear import Side
from epra.applications.metabolic.causes import Cause
from epra.applications.metabolic.cone import BACKWARD, FORWARD, FluxCone
from epra.applications.metabolic.result import Conflict, Why
from epra.io.metabolic.network import Network
from epra.messages import format_inline_list, format_option

_BOUND_PHRASES = {  # by the allowed directions (forward, backward): singular and plural
    (False, False): ("is closed", "are closed"),
    (True, False): ("runs only forward", "run only forward"),
    (False, True): ("runs only backward", "run only backward"),
}


def describe_cause(
    network: Network, cone: FluxCone, cause: Cause, blocks: set[int] | None = None
) -> Why:
    """Return `cause` in the model's ids. `blocks` holds the columns that a root cause blocks."""
    names = network.system.names
    column_ids = names[network.system.row_count :]
    rows, bounds = sorted(cause.rows), sorted(cause.bounds)
    metabolites = [names[i] for i in rows if i < len(network.metabolites)]
    reactions = [j for j in bounds if j < len(network.reactions)]
    constraints = [names[i] for i in rows[len(metabolites) :]]
    constraints += [column_ids[j] for j in bounds[len(reactions) :] if j < len(column_ids)]
    if not rows:
        reason = "closed by its own bounds"
    elif len(rows) == len(metabolites) == 1:
        reason = f"blocked because {_describe_dead_end(cone, rows[0])} {metabolites[0]}"
    else:
        balances = _format_group("the mass balance{} of", metabolites)
        parts = balances, _format_group("the constraint{}", constraints)
        reason = "blocked by " + " with ".join(filter(None, parts))
    limits = [
        f"{format_inline_list(ids)} {phrases[len(ids) > 1]}"
        for allowed, phrases in _BOUND_PHRASES.items()
        if (ids := [column_ids[j] for j in reactions if tuple(cone.allowed[:, j]) == allowed])
    ]
    details = f" ({'; '.join(limits)})" if rows and limits else ""
    return Why(
        metabolites=metabolites,
        reactions=[column_ids[j] for j in reactions],
        constraints=constraints,
        sentence=f"{column_ids[cause.column]} is {reason}{details}.",
        blocks=None if blocks is None else [column_ids[j] for j in sorted(blocks)],
    )


def describe_unblocked(reaction_id: str) -> Why:
    sentence = f"{reaction_id} is not blocked."
    return Why(metabolites=[], reactions=[], constraints=[], sentence=sentence, blocks=None)


def _describe_dead_end(cone: FluxCone, row: int) -> str:
    entries = cone.csr[[row]]
    producing = np.where(entries.data > 0, FORWARD, BACKWARD)
    if entries.nnz == 1:
        return "no other reaction involves"
    if not cone.allowed[producing, entries.indices].any():
        return "no reaction can produce"
    if not cone.allowed[1 - producing, entries.indices].any():
        return "no reaction can consume"
    return "no other reaction can produce or consume"


def describe_iis(network: Network, iis: list[Side]) -> Conflict:
    balances, bounds = set(), {}
    for item in sorted(iis, key=lambda item: (item.kind == "row", item.index)):
        if item.kind == "row" and item.index < len(network.metabolites):
            balances.add(item.index)
        else:
            is_reaction = item.kind != "row" and item.index < len(network.reactions)
            operator = ">=" if item.side == "lower" else "<="
            bounds[f"{item.name} {operator} {item.bound + 0.0:g}"] = is_reaction, item
    metabolites = [network.metabolites[i].id for i in sorted(balances)]
    texts = sorted(bounds, key=lambda text: bounds[text][1].bound == 0)  # nonzero bounds first
    subject = _format_group("the bound{}", texts)
    subject = f"one of {subject}" if len(texts) > 1 else subject
    premise = _format_group(", given the mass balance{} of", metabolites)
    return Conflict(
        metabolites=metabolites,
        reactions=[item.name for is_reaction, item in bounds.values() if is_reaction],
        constraints=[item.name for is_reaction, item in bounds.values() if not is_reaction],
        bounds=texts,
        sentence=f"The model is infeasible: {subject} must be violated{premise}.",
    )


def describe_growth(
    can_grow: bool | None, growth_reactions: list[str], blocked_objective: list[str]
) -> list[str]:
    """Return a sentence if the model cannot grow, and one for other blocked objective reactions."""
    sentences = []
    if can_grow is False:
        sentences.append(
            "The model cannot grow: no steady state produces biomass in "
            f"{format_inline_list(growth_reactions, 'or')}. {format_option('producible', True)} "
            "lists the precursors that cannot be produced."
        )
        blocked_objective = [name for name in blocked_objective if name not in growth_reactions]
    if blocked_objective:
        sentences.append(f"Blocked in the objective: {format_inline_list(blocked_objective)}.")
    return sentences


def _format_group(template: str, names: list[str]) -> str:
    """Return `template`, with a plural s for its {}, followed by `names`; or "" for no names."""
    return f"{template.format('s' * (len(names) > 1))} {format_inline_list(names)}" if names else ""
