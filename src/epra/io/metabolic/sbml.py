"""Reads SBML levels 1 to 3, with bounds from fbc version 1 or later, or from kinetic laws.

libsbml would be a large dependency for the few elements that are needed.
"""

import math
import re
from collections import Counter
from fractions import Fraction
from functools import partial

from epra.errors import InputError, format_suggestion
from epra.io.metabolic.network import (
    Coupling,
    Extras,
    Metabolite,
    Network,
    Reaction,
    assemble_network,
    parse_sbo_term,
)
from epra.io.metabolic.sbml_annotations import describe_sbml, get_formula
from epra.io.metabolic.xml_tree import Element, parse_xml, prune_sbml
from epra.io.numbers import is_number, parse_number
from epra.io.source import Source, quote_text
from epra.validation import require_unrounded

_SKIPPED = frozenset({"annotation", "notes", "math", "geneProductAssociation", "listOfGroups"})
_PARTICIPANT_SIGNS = {"listOfReactants": -1.0, "listOfProducts": 1.0}
_KINETIC_BOUNDS = {"LOWER_BOUND": "lower", "UPPER_BOUND": "upper"}
_FBC_BOUNDS = {"lowerFluxBound": "lower", "upperFluxBound": "upper"}
_OPERATIONS = {
    "greaterEqual": ("lower",),
    "greater": ("lower",),
    "lessEqual": ("upper",),
    "less": ("upper",),
    "equal": ("lower", "upper"),
}
_BOUNDARY_ID = re.compile(r"(?!M_b$).+_b")
_IGNORED_LISTS = {  # lists that can affect the fluxes, with their names in a note
    "listOfConstraints": "constraints in MathML",
    "listOfEvents": "events",
    "listOfRules": "rules",
}
# A different letter case of these optional names is an error, not a missing name.
_CANONICAL_NAMES = {
    name.lower(): name
    for name in (
        *("stoichiometry", "reversible", "boundaryCondition", "kineticLaw", "listOfFluxBounds"),
        *_PARTICIPANT_SIGNS,
        *_FBC_BOUNDS,
    )
}

Bounds = dict[str, float]  # "lower", "upper", both or neither


def read_sbml(source: Source, text: str) -> Network:
    body = text.lstrip()
    root = parse_xml(source, body.encode(), _is_skipped, text.count("\n", 0, -len(body)) + 1)
    if root.tag != "sbml":
        cause = f"this is XML but not SBML: its root is {quote_text(root.tag)}"
        raise source.make_error(cause, root.line)
    model = next(root.find("model"), None)
    if model is None:
        raise source.make_error("the SBML holds no model", root.line)
    for submodel in model.find("listOfSubmodels", "*"):
        raise source.make_error("the model has submodels: flatten it first", submodel.line)
    _require_canonical_case(source, model)
    reader = _SbmlReader(source, model)
    metabolites = list(map(reader.read_metabolite, model.find("listOfSpecies", "*")))
    reactions = list(map(reader.read_reaction, model.find("listOfReactions", "reaction")))
    extras = reader.read_extras({reaction.id for reaction in reactions})
    extras.describe = partial(describe_sbml, source, body, reader.objective, reader.lacks_bounds)
    extras.prune = partial(prune_sbml, source, body)
    is_old = root.get("level") != "3"
    if is_old and (marked := _find_boundary_by_suffix(model, metabolites, reactions)):
        for metabolite in marked:
            metabolite.is_boundary = True
        extras.notes.append(
            f"The species whose ids end in _b ({len(marked):,}) were taken for boundary species, "
            "as in old files, and need not balance."
        )
    return assemble_network(metabolites, reactions, source.make_error, extras)


def _is_skipped(tag: str, parent: Element) -> bool:
    """Return whether to skip a subtree. A species' notes are kept if they may hold its formula."""
    lacks_formula = parent.tag in ("species", "specie") and not parent.get("chemicalFormula")
    return tag in _SKIPPED and not (tag == "notes" and lacks_formula)


def _require_canonical_case(source: Source, model: Element) -> None:
    for element in model.walk():
        for name in (element.tag, *element.attributes):
            if (expected := _CANONICAL_NAMES.get(name.lower(), name)) != name:
                cause = f"{quote_text(name)} must be written {quote_text(expected)}"
                raise source.make_error(cause, element.line)


def _find_boundary_by_suffix(
    model: Element, metabolites: list[Metabolite], reactions: list[Reaction]
) -> list[Metabolite]:
    """Return the species that the suffix _b marks as boundary species in an old file.

    There are none if the file marks any, or if b is a compartment with reactions. Old writers
    also set boundaryCondition="false" on them: then only another species' twin counts, such as
    glc_b beside glc_e, and not heme_b.
    """
    explicit = {
        item.id for item in model.find("listOfSpecies", "*") if item.get("boundaryCondition")
    }
    stems = Counter(item.id.rpartition("_")[0] for item in metabolites)
    suffixed = [
        item
        for item in metabolites
        if _BOUNDARY_ID.fullmatch(item.id) and (item.id not in explicit or stems[item.id[:-2]] > 1)
    ]
    ids = {item.id for item in suffixed}
    is_compartment = any(r.terms and all(name in ids for name, _ in r.terms) for r in reactions)
    return [] if is_compartment or any(item.is_boundary for item in metabolites) else suffixed


def _find_active_objective(model: Element) -> Element | None:
    for choices in model.find("listOfObjectives"):
        for choice in choices.find("objective"):
            if choices.get("activeObjective") in ("", choice.id):
                return choice
    return None


class _SbmlReader:
    def __init__(self, source: Source, model: Element) -> None:
        self._source, self._model = source, model
        self._parameters = {item.id: item for item in model.find("listOfParameters", "*")}
        self._computed = {item.get("variable") for item in model.find("listOfRules", "*")}
        self._computed |= {i.get("symbol") for i in model.find("listOfInitialAssignments", "*")}
        self._computed.discard("")
        self._listed_bounds = self._read_listed_bounds(model)
        self.lacks_bounds = False  # True once a reaction lacks an explicit bound
        self.objective = _find_active_objective(model)
        self._weights = self._read_weights(model)

    def read_metabolite(self, element: Element) -> Metabolite:
        is_boundary = self._read_boolean(element, "boundaryCondition", False)
        return Metabolite(
            id=element.id,
            compartment=element.get("compartment"),
            is_boundary=is_boundary,
            line=element.line,
            name=element.get("name"),
            formula=get_formula(element),
        )

    def read_reaction(self, element: Element) -> Reaction:
        """If the file gives a bound in several forms, the newest form takes precedence."""
        lower = -math.inf if self._read_boolean(element, "reversible", True) else 0.0
        bounds = self._read_kinetic_bounds(element)
        bounds |= self._listed_bounds.get(element.id, {}) | self._read_fbc_bounds(element)
        self.lacks_bounds |= len(bounds) < 2
        terms = [
            (item.get("species") or item.get("specie"), sign * self._read_stoichiometry(item))
            for tag, sign in _PARTICIPANT_SIGNS.items()
            for item in element.find(tag, "*")
        ]
        return Reaction(
            id=element.id,
            name=element.get("name"),
            lower=bounds.get("lower", lower),
            upper=bounds.get("upper", math.inf),
            terms=terms,
            sbo=parse_sbo_term(element.get("sboTerm")),
            line=element.line,
            objective=self._weights.get(element.id, 0.0),
        )

    def read_extras(self, reactions: set[str]) -> Extras:
        """Return the user-defined constraints of fbc version 3, and notes on ignored elements."""
        extras, quadratic = Extras(), []
        items = self._model.find("listOfUserDefinedConstraints", "userDefinedConstraint")
        for number, item in enumerate(items, 1):
            name = item.id or f"constraint {number}"
            parts = list(item.find("*", "userDefinedConstraintComponent"))
            if any(
                p.get("variable2") or p.get("variableType").lower() == "quadratic" for p in parts
            ):
                quadratic.append(name)
                continue
            lower = self._read_value(item, "lowerBound") if item.get("lowerBound") else -math.inf
            upper = self._read_value(item, "upperBound") if item.get("upperBound") else math.inf
            terms = [
                (part.get("variable"), self._read_value(part, "coefficient")) for part in parts
            ]
            extras.couplings.append(Coupling(name, lower, upper, terms, item.line))
        used = {name for coupling in extras.couplings for name, _ in coupling.terms} - reactions
        extras.variables = [
            self._read_variable(p) for name, p in self._parameters.items() if name in used
        ]
        if quadratic:
            extras.unsupported_constraints = quadratic
            extras.notes.append(f"Quadratic constraints were ignored: {', '.join(quadratic)}.")
        for tag, members in _IGNORED_LISTS.items():
            if any(self._model.find(tag, "*")):
                extras.notes.append(f"The model's {members} were ignored.")
        return extras

    def _read_variable(self, parameter: Element) -> Reaction:
        """A parameter in a constraint may take any value, unless it is constant."""
        if not self._read_boolean(parameter, "constant", True):
            return Reaction(parameter.id, line=parameter.line)
        value = self._read_number(parameter, "value")
        return Reaction(parameter.id, lower=value, upper=value, line=parameter.line)

    def _read_weights(self, model: Element) -> dict[str, float]:
        """Return the objective coefficient of each reaction."""
        if self.objective is not None:
            return {
                item.get("reaction"): self._read_number(item, "coefficient", "1")
                for item in self.objective.find("*", "fluxObjective")
            }
        return {
            reaction.id: self._read_number(item, "value", "0")
            for reaction in model.find("listOfReactions", "reaction")
            for item in reaction.find("kineticLaw", "*", "*")
            if item.id.upper() == "OBJECTIVE_COEFFICIENT"
        }

    def _read_listed_bounds(self, model: Element) -> dict[str, Bounds]:
        """Version 1 of fbc lists the bounds apart from the reactions, and all of them hold."""
        listed: dict[str, Bounds] = {item.id: {} for item in model.find("listOfReactions", "*")}
        for item in model.find("listOfFluxBounds", "fluxBound"):
            name, operation = item.get("reaction"), item.get("operation")
            if name not in listed:
                cause = f"a bound on the undeclared reaction {quote_text(name)}"
                raise self._make_error(item, cause + format_suggestion(name, listed))
            if operation not in _OPERATIONS:
                hint = format_suggestion(operation, _OPERATIONS)
                raise self._make_error(item, f"unknown operation {quote_text(operation)}{hint}")
            value = self._read_number(item, "value", infinite=True)
            for key in _OPERATIONS[operation]:
                tighter = max if key == "lower" else min
                listed[name][key] = tighter(value, listed[name].get(key, value))
        return listed

    def _read_kinetic_bounds(self, reaction: Element) -> Bounds:
        return {
            _KINETIC_BOUNDS[item.id.upper()]: self._read_number(item, "value", infinite=True)
            for item in reaction.find("kineticLaw", "*", "*")
            if item.id.upper() in _KINETIC_BOUNDS
        }

    def _read_fbc_bounds(self, reaction: Element) -> Bounds:
        return {
            key: self._read_value(reaction, attribute)
            for attribute, key in _FBC_BOUNDS.items()
            if reaction.get(attribute)
        }

    def _read_value(self, element: Element, attribute: str) -> float:
        """Return the value of the parameter named by `attribute`, or a literal (fbc 3 drafts)."""
        name = element.get(attribute)
        if name in self._parameters:
            self._reject_formula(self._parameters[name], f"the parameter {quote_text(name)}")
            return self._read_number(self._parameters[name], "value", infinite=True)
        if is_number(name):
            return self._read_number(element, attribute, infinite=True)
        cause = f"{attribute} names the undeclared parameter {quote_text(name)}"
        raise self._make_error(element, cause + format_suggestion(name, self._parameters))

    def _read_stoichiometry(self, reference: Element) -> float:
        self._reject_formula(reference, "the stoichiometry")
        denominator = self._read_number(reference, "denominator", "1")
        if denominator == 0:
            raise self._make_error(reference, "the stoichiometry's denominator is 0")
        amount = self._read_number(reference, "stoichiometry", "1")
        if denominator != 1:
            try:
                require_unrounded(Fraction(amount) / Fraction(denominator), "the stoichiometry")
            except InputError as error:
                raise self._make_error(reference, str(error)) from None
        return amount / denominator

    def _reject_formula(self, element: Element, subject: str) -> None:
        if element.get("id") in self._computed or any(element.find("stoichiometryMath")):
            raise self._make_error(element, f"{subject} is set by a formula: give a number")

    def _read_number(
        self, element: Element, name: str, default: str = "", *, infinite: bool = False
    ) -> float:
        try:
            return parse_number(element.get(name, default), allow_infinite=infinite)
        except ValueError as error:
            raise self._make_error(element, f"{element.tag}'s {name}: {error}") from error

    def _read_boolean(self, element: Element, name: str, default: bool) -> bool:
        word = element.get(name, str(default)).lower()
        if word not in ("true", "false", "1", "0"):
            raise self._make_error(element, f"{name} is {quote_text(word)}, not true or false")
        return word in ("true", "1")

    def _make_error(self, element: Element, cause: str) -> InputError:
        return self._source.make_error(cause, element.line)
