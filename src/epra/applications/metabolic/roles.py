"""Classifies reactions as exchange, biomass or internal, and checks their elemental balance."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np
import scipy.sparse as sp

from epra.arrays import Mask
from epra.errors import InputError, format_suggestion
from epra.io.metabolic.network import Metabolite, Network, Reaction
from epra.messages import format_inline_list


def select_ids(names: Iterable[str], ids: Sequence[str], kind: str, argument: str) -> list[int]:
    """Return the indices in `ids` of `names`, each an id or a pattern with * or ?."""
    if not isinstance(names, Iterable):
        raise InputError(f"{argument} takes {kind} ids, not {type(names).__name__}")
    index_of = {name: index for index, name in enumerate(ids)}
    prefix = kind[0].upper() + "_"  # SBML's, which cobrapy hides
    indices = []
    for name in [names] if isinstance(names, str) else names:
        if not isinstance(name, str):
            raise InputError(f"{argument} takes {kind} ids, not {type(name).__name__}")
        spellings = name, prefix + name
        matches = [index_of[spelling] for spelling in spellings if spelling in index_of][:1]
        if not matches and set(name) & set("*?"):
            patterns = [spelling.replace("[", "[[]") for spelling in spellings]  # as in glc[e]
            matches = [k for k, id_ in enumerate(ids) if any(fnmatchcase(id_, p) for p in patterns)]
        if not matches:
            raise InputError(
                f"{argument}: there is no {kind} {name!r}{format_suggestion(name, ids)}"
            )
        indices += matches
    return list(dict.fromkeys(indices))


RELATIVE_TOLERANCE = 1e-12  # of an element's net count, relative to the sum of its terms
_COUNT = r"(\d*\.?\d+)?"
_TOKEN = re.compile(rf"([(\[])|([)\]]){_COUNT}|([A-Z][a-z]?){_COUNT}")
_FORMULA = re.compile(rf"(?:{_TOKEN.pattern})++")
_PLACEHOLDERS = {"NA", "NaN", "NAN", "NONE", "NULL", "UNKNOWN", "TBD"}
# Matches an index n, as in (C6H10O5)n or CnH2n, and not the n of an element's symbol.
_POLYMER_INDEX = re.compile(r"(?<![IMRSZ])n")


def parse_formula(formula: str) -> dict[str, float]:
    """Return the count of each element, or {} if `formula` does not determine them.

    Generic groups such as R and X count as elements.
    """
    if formula in _PLACEHOLDERS or _POLYMER_INDEX.search(formula):
        return {}
    if not _FORMULA.fullmatch(formula):
        return {}
    stack: list[dict[str, float]] = [defaultdict(float)]
    for opening, close_columns, multiplier, element, count in _TOKEN.findall(formula):
        if opening:
            stack.append(defaultdict(float))
        elif not close_columns:
            stack[-1][element] += float(count or 1)
        elif len(stack) == 1:
            return {}
        else:
            for name, group_count in stack.pop().items():
                stack[-1][name] += group_count * float(multiplier or 1)
    return dict(stack[0]) if len(stack) == 1 else {}


def check_elements(T: sp.sparray, metabolites: list[Metabolite]) -> list[dict[str, float] | None]:
    """Return the nonzero net element counts of each reaction (row of T), or None if unknown."""
    formulas = [parse_formula(metabolite.formula) for metabolite in metabolites]
    elements = sorted(set().union(*formulas))
    atoms = np.array([[formula.get(name, 0.0) for name in elements] for formula in formulas])
    atoms = atoms.reshape(len(formulas), len(elements))
    is_checked = abs(T) @ np.array([not formula for formula in formulas], float) == 0
    net_counts = T @ atoms
    is_unbalanced = np.abs(net_counts) > RELATIVE_TOLERANCE * (abs(T) @ atoms)
    imbalances: list[dict[str, float]] = [{} for _ in is_checked]
    for row, column in np.argwhere(is_unbalanced & is_checked[:, None]).tolist():
        imbalances[row][elements[column]] = float(f"{net_counts[row, column]:.10g}")
    return [counts if is_checked[row] else None for row, counts in enumerate(imbalances)]


# Terms of the Systems Biology Ontology.
EXCHANGE, DEMAND, BIOMASS, SINK = 627, 628, 629, 632
_PREFIXES = {"ex": EXCHANGE, "dm": DEMAND, "sk": SINK, "sink": SINK}
_PREFIX = re.compile(rf"(?:R_)?({'|'.join(_PREFIXES)})_", re.IGNORECASE)
_BIOMASS_WORDS = re.compile(r"biomass|pseudo.?reaction", re.IGNORECASE)
_OUTSIDE = re.compile(r"(c_)?(e0?|extra.?(cellular|organism).*|external|medium)", re.IGNORECASE)
_INSIDE = re.compile(r"(c_)?([cghlmnprvx]\d*|cyto.*|mito.*|peri.*)", re.IGNORECASE)
_GROWTH = re.compile(r"growth|^(R_)?bio\d", re.IGNORECASE)


@dataclass(frozen=True)
class Roles:
    """Masks over the reactions."""

    not_internal: Mask  # those that are not meant to conserve mass
    exchanges: Mask
    biomass: Mask
    has_stated_role: Mask  # by an SBO term, an id prefix or a name
    is_chemical: Mask  # the reactions whose elements must balance
    notes: list[str]  # on the biomass reactions
    exchange_notes: list[str]


def find_roles(network: Network, exclude: Iterable[str] = ()) -> Roles:
    reactions = network.reactions
    ids = [reaction.id for reaction in reactions]
    stated_roles = list(map(_get_stated_role, reactions))
    has_stated_role = np.array([role is not None for role in stated_roles])
    not_internal = has_stated_role | [_is_source_or_sink(network, item) for item in reactions]
    is_chemical = ~not_internal
    biomass, notes = np.array([role == BIOMASS for role in stated_roles]), []
    objectives = np.flatnonzero(is_chemical & [bool(item.objective) for item in reactions])
    if growth := [j for j in objectives.tolist() if _is_growth(network, j)]:
        biomass[growth] = not_internal[growth] = True
        names = format_inline_list([ids[j] for j in growth])
        notes.append(f"The objective, {names}, was taken for biomass.")
        is_chemical[growth] = [_may_have_wrong_formula(network, j) for j in growth]
    excluded = select_ids(exclude, ids, "reaction", "exclude")
    not_internal[excluded], is_chemical[excluded] = True, False
    exchanges, intracellular = _find_exchanges(network, stated_roles)
    names = format_inline_list([ids[j] for j in intracellular])
    unopened = [f"Inside the cell, and so not opened: {names}."] if intracellular else []
    return Roles(not_internal, exchanges, biomass, has_stated_role, is_chemical, notes, unopened)


def _is_source_or_sink(network: Network, reaction: Reaction) -> bool:
    is_one_sided = len({amount > 0 for _, amount in reaction.terms if amount}) < 2
    return is_one_sided or any(name in network.boundary for name, _ in reaction.terms)


def _find_exchanges(network: Network, stated_roles: list[int | None]) -> tuple[Mask, list[int]]:
    """Return a mask of the exchanges, and the intracellular reactions with an exchange's prefix."""
    S = network.S
    compartments = {
        j: network.metabolites[S.indices[S.indptr[j]]].compartment
        for j in np.flatnonzero(np.diff(S.indptr) == 1).tolist()
    }
    counts = Counter(compartments.values())
    named_outside = {item.compartment for item in network.metabolites}
    named_outside = set(filter(_OUTSIDE.fullmatch, named_outside))
    outside = (named_outside & counts.keys()) or {name for name, _ in counts.most_common(1)}
    intracellular = [
        j
        for j, compartment in compartments.items()
        if stated_roles[j] == EXCHANGE != network.reactions[j].sbo
        and (named_outside or compartment not in outside)
        and _INSIDE.fullmatch(compartment)
    ]
    exchanges = np.array([role == EXCHANGE for role in stated_roles])
    exchanges[[j for j in compartments if not stated_roles[j] and compartments[j] in outside]] = (
        True
    )
    exchanges[intracellular] = False
    return exchanges, intracellular


def _get_stated_role(reaction: Reaction) -> int | None:
    if reaction.sbo in (EXCHANGE, DEMAND, BIOMASS, SINK):
        return reaction.sbo
    if prefix := _PREFIX.match(reaction.id):
        return _PREFIXES[prefix[1].lower()]
    return BIOMASS if _BIOMASS_WORDS.search(f"{reaction.id} {reaction.name}") else None


def _may_have_wrong_formula(network: Network, j: int) -> bool:
    """Return whether only its imbalance marks the objective reaction `j` as biomass."""
    reaction = network.reactions[j]
    has_formulas = all(network.metabolites[i].formula for i in network.S[:, [j]].indices)
    has_integer_terms = all(amount % 1 == 0 for _, amount in reaction.terms)
    is_named = _GROWTH.search(f"{reaction.id} {reaction.name}")
    return has_formulas and has_integer_terms and not is_named


def _is_growth(network: Network, j: int) -> bool:
    """Return whether the objective reaction j is biomass, and not a balanced reaction."""
    objective = network.reactions[j]
    column = network.S[:, [j]]
    metabolites = [network.metabolites[i] for i in column.indices]
    is_balanced = check_elements(column[column.indices].T, metabolites) == [{}]
    return not is_balanced or bool(_GROWTH.search(f"{objective.id} {objective.name}"))
