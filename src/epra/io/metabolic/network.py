"""The metabolic network that every reader returns, and the validation that they share."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from epra.arrays import Vector
from epra.errors import InputError, format_suggestion
from epra.io.source import quote_text
from epra.linear_system import LinearSystem
from epra.validation import require_unrounded_sum

T = TypeVar("T")
ErrorFactory = Callable[[str, int | None], InputError]  # takes the cause and the line
Entry = dict[str, Any]  # a model, metabolite, reaction, gene or group, as in COBRA JSON


@dataclass
class Metabolite:
    id: str
    compartment: str = ""
    is_boundary: bool = False  # held constant, so it has no mass balance
    line: int | None = None
    name: str = ""
    formula: str = ""


@dataclass
class Reaction:
    id: str
    name: str = ""
    lower: float = -math.inf
    upper: float = math.inf
    terms: list[tuple[str, float]] = field(default_factory=list)  # substrates are negative
    sbo: int | None = None  # its term in the Systems Biology Ontology
    line: int | None = None
    objective: float = 0.0  # its coefficient in the objective


@dataclass
class Coupling:
    """A constraint other than a mass balance: lower <= Σ coefficient × flux <= upper."""

    id: str
    lower: float
    upper: float
    terms: list[tuple[str, float]]  # of reactions and variables
    line: int | None = None


@dataclass
class Description:
    """The metadata that the analysis ignores, but that a written model must preserve."""

    model: Entry = field(default_factory=dict)  # its id, name, notes and annotation
    compartments: dict[str, str] = field(default_factory=dict)  # their names
    metabolites: dict[str, Entry] = field(default_factory=dict)  # by their ids in the network
    reactions: dict[str, Entry] = field(default_factory=dict)
    genes: list[Entry] = field(default_factory=list)
    groups: list[Entry] = field(default_factory=list)  # a member is a pair, such as ("genes", id)
    minimizes: bool = False
    max_boundary_flux: float = math.inf  # of the exchange of a boundary species
    lost: list[str] = field(default_factory=list)  # the source's other content


@dataclass
class Extras:
    """The parts of a model other than its metabolites and reactions."""

    couplings: list[Coupling] = field(default_factory=list)
    variables: list[Reaction] = field(default_factory=list)  # variables that are not reactions
    notes: list[str] = field(default_factory=list)  # what was ignored or assumed in reading it
    unsupported_constraints: list[str] = field(default_factory=list)  # not in `couplings`
    describe: Callable[[], Description] = Description  # called only if the model is written again
    # For SBML: returns the document without the given reactions, and what was removed with them.
    prune: Callable[[set[str]], tuple[bytes, list[str]]] | None = None


@dataclass(frozen=True)
class Network:
    metabolites: list[Metabolite]  # those that must balance, one for each row of S
    reactions: list[Reaction]
    S: sp.csc_array
    lower: Vector
    upper: Vector
    boundary: frozenset[str]  # the ids of the other metabolites
    all_metabolites: list[Metabolite]  # both kinds, in the model's order
    system: LinearSystem  # rows: balances, then couplings; variables: reactions, then the others
    extras: Extras


def assemble_network(
    metabolites: list[Metabolite],
    reactions: list[Reaction],
    make_error: ErrorFactory,
    extras: Extras | None = None,
) -> Network:
    extras = extras or Extras()
    if not reactions:
        raise make_error("the model has no reactions", None)
    columns = reactions + extras.variables
    for cause, line in _find_errors(metabolites, columns, extras.couplings):
        raise make_error(cause, line)
    balanced = [metabolite for metabolite in metabolites if not metabolite.is_boundary]
    try:
        balances = _build_matrix(columns, balanced)
        couplings = _build_matrix(extras.couplings, columns).T
    except InputError as error:
        raise make_error(str(error), None) from None
    bounded: list[Coupling | Reaction] = [*extras.couplings, *columns]
    bounds = np.array([(0.0, 0.0)] * len(balanced) + [(b.lower, b.upper) for b in bounded], float)
    names = [item.id for item in balanced] + [item.id for item in bounded]
    system = LinearSystem(sp.vstack([balances, couplings], format="csr"), bounds, names)
    lower, upper = bounds[system.row_count : system.row_count + len(reactions)].T
    boundary = frozenset(item.id for item in metabolites if item.is_boundary)
    S = balances[:, : len(reactions)]
    return Network(balanced, reactions, S, lower, upper, boundary, metabolites, system, extras)


def _build_matrix(
    expressions: Sequence[Reaction | Coupling], items: Sequence[Metabolite | Reaction]
) -> sp.csc_array:
    """Return the matrix with a column for each of `expressions` and a row for each of `items`."""
    row_of = {item.id: i for i, item in enumerate(items)}
    rows, values, starts = [], [], [0]
    for expression in expressions:
        for name, value in compute_net_terms(expression).items():
            if name in row_of:
                rows.append(row_of[name])
                values.append(value)
        starts.append(len(rows))
    matrix = sp.csc_array((values, rows, starts), shape=(len(items), len(expressions)), dtype=float)
    matrix.sort_indices()
    return matrix


def compute_net_terms(expression: Reaction | Coupling) -> dict[str, float]:
    """Return the nonzero coefficients of `expression`, with duplicate names summed."""
    net = dict(expression.terms)
    if len(net) < len(expression.terms):
        amounts: dict[str, list[float]] = {}
        for name, value in expression.terms:
            amounts.setdefault(name, []).append(value)
        net = {name: sum_as_decimals(values, expression.id) for name, values in amounts.items()}
    return {name: value for name, value in net.items() if value}


def sum_as_decimals(terms: list[float], owner: str) -> float:
    """Return the sum of `terms` read as decimals, so that 0.1 + 0.2 - 0.3 is 0."""
    total = sum(terms)
    if len(terms) > 1 and math.isfinite(total):
        total = float(sum(Fraction(repr(float(term))) for term in terms))
        require_unrounded_sum(terms, total, quote_text(owner))
    return total


def parse_sbo_term(annotation: object) -> int | None:
    """Return the number in "SBO:0000627", or in a list that holds such a term."""
    match = re.search(r"SBO[:_](\d{7})", str(annotation), re.IGNORECASE)
    return int(match[1]) if match else None


def _find_errors(
    metabolites: list[Metabolite], columns: list[Reaction], couplings: list[Coupling]
) -> Iterator[tuple[str, int | None]]:
    """Yield the cause and the line of each invalid id, objective coefficient, bound or term."""
    kinds: dict[str, Sequence[Metabolite | Reaction]] = {
        "metabolite": metabolites,
        "reaction": columns,
    }
    declared = {kind: set[str]() for kind in kinds}
    for kind, items in kinds.items():
        for number, item in enumerate(items, 1):
            if not item.id:
                yield f"{kind} number {number} has no id", item.line
            if item.id in declared[kind]:
                yield f"two {kind}s have the id {quote_text(item.id)}", item.line
            declared[kind].add(item.id)
    for column in columns:
        if not math.isfinite(value := column.objective):
            yield f"the objective's coefficient for {quote_text(column.id)} is {value}", column.line
    expressions: list[Reaction | Coupling] = [*columns, *couplings]
    for expression in expressions:
        is_reaction = isinstance(expression, Reaction)
        kind, term_kind = ("reaction", "metabolite") if is_reaction else ("constraint", "reaction")
        if cause := _describe_invalid(expression, declared[term_kind], term_kind):
            yield f"{kind} {quote_text(expression.id)} {cause}", expression.line


def _describe_invalid(expression: Reaction | Coupling, declared: set[str], term_kind: str) -> str:
    lower, upper = expression.lower, expression.upper
    if not (lower <= upper and lower != math.inf and upper != -math.inf):
        return f"has lower bound {lower:g} and upper bound {upper:g}, which every flux violates"
    for name, value in expression.terms:
        if name not in declared:
            hint = format_suggestion(name, declared)
            return f"uses the undeclared {term_kind} {quote_text(name)}{hint}"
        if not math.isfinite(value):
            return f"has the coefficient {value} for {quote_text(name)}"
    return ""


def split_by_indptr(matrix: sp.csr_array | sp.csc_array, items: list[T]) -> list[list[T]]:
    """Split `items`, one per stored entry of `matrix`, into its rows (CSR) or columns (CSC)."""
    return [items[start:stop] for start, stop in pairwise(matrix.indptr.tolist())]
