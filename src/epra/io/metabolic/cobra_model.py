"""Reads a cobra.Model as its solver sees it, without modifying it."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from epra.errors import InputError
from epra.io.metabolic.network import (
    Coupling,
    Description,
    Entry,
    Extras,
    Metabolite,
    Network,
    Reaction,
    assemble_network,
    parse_sbo_term,
    sum_as_decimals,
)
from epra.messages import format_count, format_list
from epra.validation import require_unrounded

COPY_TOLERANCE = 1e-14  # relative: a copy of a model passes its solver through text of 15 digits

_is_close = partial(math.isclose, rel_tol=COPY_TOLERANCE)

Terms = dict[str, float]  # by the names of the solver's variables
Interval = tuple[float, float]


def read_cobra_model(model: Any) -> Network:
    if not (hasattr(model, "reactions") and hasattr(model, "metabolites")):
        raise InputError(f"expected a path or a cobra.Model, not {type(model).__name__}")
    metabolites = [
        Metabolite(
            item.id, item.compartment or "", name=item.name or "", formula=item.formula or ""
        )
        for item in model.metabolites
    ]
    reactions = [_convert_reaction(item) for item in model.reactions]
    extras, lost = Extras(), list[str]()
    if getattr(model, "solver", None) is not None:
        lost = _SolverReader(model, reactions, extras).read(metabolites)
    extras.describe = partial(_extract_description, model, lost)
    return assemble_network(metabolites, reactions, lambda cause, line: InputError(cause), extras)


def _convert_reaction(reaction: Any) -> Reaction:
    bounds, amounts = (reaction.lower_bound, reaction.upper_bound), reaction.metabolites
    try:
        lower, upper = map(float, bounds)
        terms = [(item.id, float(amount)) for item, amount in amounts.items()]
    except (TypeError, ValueError, OverflowError) as error:
        cause = "a bound or a coefficient that is not a number"
        raise InputError(f"reaction {reaction.id!r} has {cause}") from error
    require_unrounded([*bounds, *amounts.values()], f"reaction {reaction.id!r}")
    sbo = parse_sbo_term(reaction.annotation.get("sbo"))
    return Reaction(reaction.id, reaction.name or "", lower, upper, terms, sbo)


class _SolverReader:
    """Reads the solver's problem, which a user may edit. Each flux there is forward - reverse."""

    def __init__(self, model: Any, reactions: list[Reaction], extras: Extras) -> None:
        self._model, self._reactions, self._extras = model, reactions, extras
        self._variables = {variable.name: variable for variable in model.variables}
        self._split_names = {item.id: (item.id, item.reverse_id) for item in model.reactions}
        self._owners = {name: pair[0] for pair in self._split_names.values() for name in pair}
        self._bounds = {name: _get_bounds(item) for name, item in self._variables.items()}
        self._added: dict[str, Reaction] = {}

    def read(self, metabolites: list[Metabolite]) -> list[str]:
        """Update the reactions, metabolites and extras. Return descriptions of what was ignored."""
        rebounded = [item.id for item in self._reactions if self._adopt_solver_bounds(item)]
        self._add_note("The solver's bounds were taken where they differ from those of", rebounded)
        rows = {item.name: (item, terms) for item, terms in self._iterate_constraints()}
        balances: dict[str, Terms] = {item.id: {} for item in metabolites}
        for reaction in self._reactions:
            forward, reverse = self._split_names[reaction.id]
            for name, amount in reaction.terms:
                if amount and name in balances:
                    balances[name] |= {forward: amount, reverse: -amount}
        for item in metabolites:
            constraint, terms = rows.get(item.id, (None, {}))
            if constraint is not None and _is_balance(constraint, terms, balances[item.id]):
                del rows[item.id]
            else:
                item.is_boundary = True
        changed = [item.id for item in metabolites if item.is_boundary]
        self._add_note("The solver was followed where it lacks or changes the balance of", changed)

        ignored = []
        for name, (constraint, terms) in rows.items():
            if self._is_linear(terms) and getattr(constraint, "indicator_variable", None) is None:
                net_terms = list(self._to_net_terms(terms).items())
                self._extras.couplings.append(Coupling(name, *_get_bounds(constraint), net_terms))
            else:
                ignored.append(name)
        self._add_note("The solver's nonlinear and integer constraints were ignored:", ignored)
        self._extras.unsupported_constraints = ignored
        lost = [format_count(len(ignored), "nonlinear or integer constraint")] if ignored else []
        if not self._read_objective():
            lost.append("the objective's terms that are constant, nonlinear or integer")
        self._extras.variables = list(self._added.values())
        return lost

    def _add_note(self, start: str, names: list[str]) -> None:
        if names:
            self._extras.notes.append(f"{start} {format_list(names, 1)}.")

    def _adopt_solver_bounds(self, reaction: Reaction) -> bool:
        forward, reverse = (self._bounds.get(h, (0.0, 0.0)) for h in self._split_names[reaction.id])
        lower, upper = forward[0] - reverse[1], forward[1] - reverse[0]
        if _is_close(lower, reaction.lower) and _is_close(upper, reaction.upper):
            return False
        reaction.lower = sum_as_decimals([forward[0], -reverse[1]], reaction.id)
        reaction.upper = sum_as_decimals([forward[1], -reverse[0]], reaction.id)
        return True

    def _iterate_constraints(self) -> Iterator[tuple[Any, Terms]]:
        """Yield (constraint, terms). GLPK is queried directly, since expressions are slow."""
        if not type(self._model.solver).__module__.startswith("optlang.glpk"):
            yield from ((item, _extract_terms(item.expression)) for item in self._model.constraints)
            return
        import swiglpk as glpk

        constraints, problem = list(self._model.constraints), self._model.solver.problem
        array_size = glpk.glp_get_num_cols(problem) + 1  # it counts from 1
        names = ["", *(glpk.glp_get_col_name(problem, j) for j in range(1, array_size))]
        columns, values = glpk.intArray(array_size), glpk.doubleArray(array_size)
        for item in constraints:
            row = glpk.glp_find_row(problem, item.name)
            length = glpk.glp_get_mat_row(problem, row, columns, values)
            yield item, {names[columns[k]]: values[k] for k in range(1, length + 1)}

    def _read_objective(self) -> bool:
        """Set the objective coefficients, and return whether every term was linear."""
        terms = _extract_terms(self._model.objective.expression)
        linear = {name: value for name, value in terms.items() if self._is_linear({name: value})}
        # `_to_net_terms` omits a closed reaction, but a blocked objective is reported.
        closed = [item.id for item in self._reactions if item.lower == item.upper == 0]
        weights = {name: linear.get(name, 0.0) for name in closed} | self._to_net_terms(linear)
        for item in [*self._reactions, *self._added.values()]:
            item.objective = weights.get(item.id, 0.0)
        return len(linear) == len(terms)

    def _is_linear(self, terms: Terms) -> bool:
        known = self._variables
        return all(name in known and known[name].type == "continuous" for name in terms)

    def _to_net_terms(self, terms: Terms) -> Terms:
        """Express `terms` in net fluxes where possible, and else in extra variables."""
        net: Terms = {}
        for name, value in terms.items():
            if name not in self._owners:
                net[self._add_variable(name, name)] = value
                continue
            reaction = self._owners[name]
            forward, reverse = self._split_names[reaction]
            other, sign = (reverse, 1) if name == forward else (forward, -1)
            if self._bounds[name] == (0, 0):
                continue
            if self._bounds.get(other, (0, 0)) == (0, 0) or terms.get(other) == -value:
                net[reaction] = sign * value
            else:
                net[self._split_flux(reaction)[name]] = value
        return net

    def _split_flux(self, reaction: str) -> dict[str, str]:
        """Add the forward and reverse parts of a flux as variables, and return their ids."""
        forward, reverse = self._split_names[reaction]
        ids = {forward: f"{reaction} forward", reverse: f"{reaction} reverse"}
        if ids[forward] not in self._added:
            terms = [(self._add_variable(forward, ids[forward]), -1.0)]
            terms += [(self._add_variable(reverse, ids[reverse]), 1.0), (reaction, 1.0)]
            self._extras.couplings.append(Coupling(f"{reaction} halves", 0.0, 0.0, terms))
        return ids

    def _add_variable(self, name: str, variable_id: str) -> str:
        self._added.setdefault(variable_id, Reaction(variable_id, "", *self._bounds[name]))
        return variable_id


def _get_bounds(item: Any) -> Interval:
    lower, upper = item.lb, item.ub
    require_unrounded([lower, upper], f"the solver's {item.name!r}")
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def _extract_terms(expression: Any) -> Terms:
    terms = expression.expand().as_coefficients_dict().items()
    return {getattr(term, "name", str(term)): float(value) for term, value in terms if value}


def _is_balance(constraint: Any, terms: Terms, balance: Terms) -> bool:
    if _get_bounds(constraint) != (0, 0) or terms.keys() != balance.keys():
        return False
    return terms == balance or all(_is_close(terms[name], balance[name]) for name in terms)


def _extract_description(model: Any, lost: list[str]) -> Description:
    kinds = {
        item: kind
        for kind in ("metabolites", "reactions", "genes", "groups")
        for item in getattr(model, kind)
    }
    groups = [
        _extract_entry(group, "kind")
        | {"members": sorted((kinds[item], item.id) for item in group.members if item in kinds)}
        for group in model.groups
    ]
    history = getattr(model, "_sbml", None) or {}  # what cobrapy keeps of the file that it read
    provenance = {key: history.get(key) for key in ("creators", "created") if history.get(key)}
    return Description(
        model=_extract_entry(model) | provenance,
        compartments=dict(model.compartments),
        metabolites={item.id: _extract_entry(item, "charge") for item in model.metabolites},
        reactions={
            item.id: _extract_entry(item, "gene_reaction_rule", "subsystem")
            for item in model.reactions
        },
        genes=[_extract_entry(gene) for gene in model.genes],
        groups=groups,
        minimizes=model.objective_direction == "min",
        lost=lost,
    )


def _extract_entry(item: Any, *extra_keys: str) -> Entry:
    return {key: getattr(item, key) for key in ("id", "name", "notes", "annotation", *extra_keys)}
