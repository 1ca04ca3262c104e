"""Writes a model from another format as SBML level 3, with fbc version 2 and groups.

cobrapy's own writer takes longer on a large model than the entire analysis.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from html import escape
from itertools import starmap
from numbers import Real
from typing import NamedTuple

from epra.io.metabolic.network import Description, Entry, parse_sbo_term

MAX_RULE_DEPTH = 100  # levels of brackets; a model's rules have two or three
_TOKEN = re.compile(r"([()]|&+|\|+|(?<![^\s()])(?:and|or)(?![^\s()]))", re.IGNORECASE)
_OPERATORS = {"and": "and", "&": "and", "&&": "and", "or": "or", "|": "or", "||": "or"}


class Combination(NamedTuple):
    operator: str  # "and" or "or"
    parts: list["Rule"]


Rule = Combination | str


def parse_rule(text: str) -> Rule:
    """Parse a gene rule such as "(a and b) or c". Raise ValueError if `text` is malformed."""
    pieces = filter(None, map(str.strip, _TOKEN.split(text)))
    tokens = [_OPERATORS.get(piece.lower(), piece) for piece in pieces][::-1]
    rule = _parse_operands(tokens, "or", 0)
    if tokens:
        raise ValueError(f"{tokens[-1]!r} is unexpected")
    return rule


def _parse_operands(tokens: list[str], operator: str, depth: int) -> Rule:
    parts = []
    while True:
        parts.append(
            _parse_operands(tokens, "and", depth)
            if operator == "or"
            else _parse_term(tokens, depth)
        )
        if tokens[-1:] != [operator]:
            return Combination(operator, parts) if len(parts) > 1 else parts[0]
        tokens.pop()


def _parse_term(tokens: list[str], depth: int) -> Rule:
    if not tokens or tokens[-1] in ("and", "or", ")") or depth > MAX_RULE_DEPTH:
        raise ValueError("a gene is missing")
    if (token := tokens.pop()) != "(":
        return token
    rule = _parse_operands(tokens, "or", depth + 1)
    if not tokens or tokens.pop() != ")":
        raise ValueError("a bracket is not closed")
    return rule


_PACKAGES = {
    "xmlns:fbc": "http://www.sbml.org/sbml/level3/version1/fbc/version2",
    "xmlns:groups": "http://www.sbml.org/sbml/level3/version1/groups/version1",
    "fbc:required": "false",
    "groups:required": "false",
}
_RDF = {
    "xmlns:rdf": "http://www.w3.org/1999/02/22-rdf-syntax-ns#",
    "xmlns:bqbiol": "http://biomodels.net/biology-qualifiers/",
}
_XHTML = {"xmlns": "http://www.w3.org/1999/xhtml"}
_PREFIXES = {"metabolites": "M_", "reactions": "R_", "genes": "G_", "groups": "G_"}
_GROUP_KINDS = ("collection", "classification", "partonomy")
_FORMULA = re.compile(r"([A-Z][a-z]*[0-9]*)+")
_NOT_IN_ID = re.compile(r"[^0-9A-Za-z_]")
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def serialize_sbml(model: Description, warnings: list[str]) -> bytes:
    writer = _SbmlWriter(model)
    text, control_count = _NOT_IN_XML.subn(" ", writer.format_document())
    if writer.moved_to_notes:
        kinds = ", ".join(f"{kind} ({number:,})" for kind, number in writer.moved_to_notes.items())
        warnings.append(f"has in its notes what SBML does not allow elsewhere: {kinds}")
    if control_count:
        warnings.append("has spaces for control characters, which XML does not allow")
    warnings += writer.warnings
    return text.encode()


def list_subsystems(reaction: Entry) -> list[str]:
    return [str(name) for name in _list_values(reaction.get("subsystem"))]


class _SbmlWriter:
    """Collects the bounds, genes and compartments that the reactions and species refer to."""

    def __init__(self, model: Description) -> None:
        self._model = model
        self._genes = {entry["id"]: entry for entry in model.genes}
        self._compartments = dict(model.compartments)
        self._bounds: dict[float, str] = {}
        self._ids: dict[tuple[str, str], str] = {}
        self._used_ids: set[str] = set()
        # Only version 2 allows a reaction with no metabolite.
        self._version = 1 if all(entry["metabolites"] for entry in model.reactions.values()) else 2
        self.moved_to_notes: Counter[str] = Counter()
        self.warnings: dict[str, None] = {}

    def format_document(self) -> str:
        model = self._model
        species = list(map(self._format_species, model.metabolites.values()))
        reactions = list(map(self._format_reaction, model.reactions.values()))
        content = [
            _format_list("listOfCompartments", map(self._format_compartment, self._compartments)),
            _format_list("listOfSpecies", species),
            _format_list("listOfParameters", starmap(_format_parameter, self._bounds.items())),
            _format_list("listOfReactions", reactions),
            self._format_objective(),
            _format_list("fbc:listOfGeneProducts", map(self._format_gene, self._genes.values())),
            _format_list("groups:listOfGroups", self._format_groups()),
        ]
        name = self._get_id("model", model.model["id"])
        attributes = {"id": name, "name": model.model["name"], "fbc:strict": "true"}
        body = self._format_annotated("model", name, model.model, attributes, *content)
        core = f"http://www.sbml.org/sbml/level3/version{self._version}/core"
        root = {"xmlns": core, "level": 3, "version": self._version, **_PACKAGES}
        return '<?xml version="1.0" encoding="UTF-8"?>\n' + _format_tag("sbml", root, body)

    def _format_species(self, entry: Entry) -> str:
        name, charge, formula = self._get_id("metabolites", entry["id"]), None, None
        value = entry.get("charge")
        if isinstance(value, Real) and float(value).is_integer() and abs(float(value)) < 2**31:
            charge = int(float(value))
        elif value is not None:
            self._move_to_notes(entry, "CHARGE", value, "charges that are not integers")
        if _FORMULA.fullmatch(str(value := entry.get("formula", ""))):
            formula = value
        elif value:
            self._move_to_notes(entry, "FORMULA", value, "formulas that are not atom counts")
        if not entry["compartment"]:
            self.warnings["has the metabolites that had no compartment in 'c'"] = None
        if entry.get("is_boundary"):
            self.warnings["has boundary species, whose supply cobrapy limits to 1000"] = None
        self._compartments.setdefault(entry["compartment"] or "c", "")
        attributes = {
            "id": name,
            "name": entry["name"],
            "compartment": self._get_id("compartment", entry["compartment"] or "c"),
            "hasOnlySubstanceUnits": "false",
            "boundaryCondition": "true" if entry.get("is_boundary") else "false",
            "constant": "false",
            "fbc:charge": charge,
            "fbc:chemicalFormula": formula,
        }
        return self._format_annotated("species", name, entry, attributes)

    def _format_reaction(self, entry: Entry) -> str:
        name, amounts = self._get_id("reactions", entry["id"]), entry["metabolites"].items()
        attributes = {
            "id": name,
            "name": entry["name"],
            "reversible": "true" if entry["lower_bound"] < 0 else "false",
            "fast": "false" if self._version == 1 else None,
            "fbc:lowerFluxBound": self._get_bound_id(entry["lower_bound"]),
            "fbc:upperFluxBound": self._get_bound_id(entry["upper_bound"]),
        }
        content = [
            _format_list(
                tag, (self._format_reference(k, abs(n)) for k, n in amounts if sign * n > 0)
            )
            for tag, sign in (("listOfReactants", -1), ("listOfProducts", 1))
        ]
        if text := str(entry.get("gene_reaction_rule", "")).strip():
            try:
                rule = self._format_rule(parse_rule(text))
                content.append(_format_list("fbc:geneProductAssociation", [rule]))
            except ValueError:
                self._move_to_notes(entry, "GENE_ASSOCIATION", text, "malformed gene rules")
        return self._format_annotated("reaction", name, entry, attributes, *content)

    def _format_reference(self, metabolite: str, amount: float) -> str:
        attributes = {"species": self._get_id("metabolites", metabolite), "stoichiometry": amount}
        return _format_tag("speciesReference", attributes | {"constant": "true"})

    def _format_compartment(self, key: str) -> str:
        attributes = {"id": self._get_id("compartment", key), "name": self._compartments[key]}
        return _format_tag("compartment", attributes | {"constant": "true"})

    def _get_bound_id(self, value: float) -> str:
        if value not in self._bounds:
            self._bounds[value] = self._get_id("own", f"flux_bound_{len(self._bounds)}")
        return self._bounds[value]

    def _format_rule(self, rule: Rule) -> str:
        if isinstance(rule, str):
            self._genes.setdefault(rule, {"id": rule, "name": ""})
            gene_id = self._get_id("genes", rule)
            return _format_tag("fbc:geneProductRef", {"fbc:geneProduct": gene_id})
        return _format_list(f"fbc:{rule.operator}", map(self._format_rule, rule.parts))

    def _format_gene(self, entry: Entry) -> str:
        name = self._get_id("genes", entry["id"])
        attributes = {"fbc:id": name, "fbc:name": entry["name"], "fbc:label": entry["id"]}
        return self._format_annotated("fbc:geneProduct", name, entry, attributes)

    def _format_objective(self) -> str:
        terms = []
        for entry in self._model.reactions.values():
            if weight := entry.get("objective_coefficient"):
                term = {"fbc:reaction": self._get_id("reactions", entry["id"])}
                terms.append(_format_tag("fbc:fluxObjective", term | {"fbc:coefficient": weight}))
        name, sense = self._get_id("own", "objective"), "min" if self._model.minimizes else "max"
        attributes = {"fbc:id": name, "fbc:type": f"{sense}imize"}
        content = _format_list("fbc:listOfFluxObjectives", terms)
        objective = _format_tag("fbc:objective", attributes, content)
        active = {"fbc:activeObjective": name}
        return _format_tag("fbc:listOfObjectives", active, objective) if terms else ""

    def _format_groups(self) -> Iterator[str]:
        """Yield the model's groups, and one for each subsystem that is not among them."""
        groups = list(self._model.groups)
        by_title = {group["name"] or group["id"]: group for group in groups}
        for entry in self._model.reactions.values():
            for title in list_subsystems(entry):
                if title not in by_title:
                    groups.append({"id": f"group_{len(groups) + 1}", "name": title, "members": []})
                    by_title[title] = groups[-1]
                by_title[title]["members"].append(("reactions", entry["id"]))
        names = [self._get_id("groups", group["id"]) for group in groups]
        for name, group in zip(names, groups, strict=True):
            kind = group["kind"] if group.get("kind") in _GROUP_KINDS else "partonomy"
            attributes = {"groups:id": name, "groups:name": group["name"], "groups:kind": kind}
            members = [
                _format_tag("groups:member", {"groups:idRef": self._ids[member]})
                for member in dict.fromkeys(group["members"])
                if member in self._ids
            ]
            content = _format_list("groups:listOfMembers", members)
            yield self._format_annotated("groups:group", name, group, attributes, content)

    def _format_annotated(
        self, tag: str, name: str, entry: Entry, attributes: Entry, *parts: str
    ) -> str:
        """Return an element with the notes and annotations of `entry`."""
        metadata, links = {"metaid": f"meta_{name}"}, []
        for namespace, values in entry.get("annotation", {}).items():
            for value in _list_values(values):
                sbo = parse_sbo_term(value) if str(namespace).lower() == "sbo" else None
                if sbo is not None and "sboTerm" not in metadata:
                    metadata["sboTerm"] = f"SBO:{sbo:07}"
                elif isinstance(value, str | Real):
                    is_link = str(value).startswith(("http://", "https://", "urn:"))
                    link = value if is_link else f"https://identifiers.org/{namespace}/{value}"
                    links.append(_format_tag("rdf:li", {"rdf:resource": link}))
                else:
                    self._move_to_notes(entry, namespace, values, "non-identifier annotations")
        children = []
        if notes := entry.get("notes"):
            lines = [f"<p>{escape(f'{key}: {text}', False)}</p>\n" for key, text in notes.items()]
            children.append(_format_tag("notes", {}, _format_tag("body", _XHTML, *lines)))
        if links:
            bag = _format_tag("bqbiol:is", {}, _format_list("rdf:Bag", links))
            description = _format_tag("rdf:Description", {"rdf:about": f"#meta_{name}"}, bag)
            children.append(_format_list("annotation", [_format_tag("rdf:RDF", _RDF, description)]))
        return _format_tag(tag, metadata | attributes, *children, *parts)

    def _move_to_notes(self, entry: Entry, key: str, value: object, kind: str) -> None:
        entry["notes"] = entry.get("notes", {}) | {key: value}
        self.moved_to_notes[kind] += 1

    def _get_id(self, kind: str, name: str) -> str:
        """Return a unique SBML id for `name`, with the prefix and escapes that cobrapy removes."""
        if (kind, name) not in self._ids:
            text = _PREFIXES.get(kind, "") + _NOT_IN_ID.sub(lambda c: f"__{ord(c[0])}__", name)
            while not text.isidentifier() or text in self._used_ids:
                text = f"_{text}"
            if kind in ("model", "compartment") and text != name:
                self.warnings[f"has the id {text} for the {kind} {name}"] = None
            self._ids[kind, name] = text
            self._used_ids.add(text)
        return self._ids[kind, name]


def _list_values(value: object) -> list[object]:
    values = list(value) if isinstance(value, list | tuple | set) else [value]
    return [item for item in values if item not in (None, "")]


def _format_parameter(value: float, name: str) -> str:
    text = str(value).upper() if math.isinf(value) else value
    return _format_tag("parameter", {"id": name, "value": text, "constant": "true"})


def _format_list(tag: str, items: Iterable[str]) -> str:
    """Return an element without attributes that holds `items`, or "" if there are none."""
    return _format_tag(tag, {}, content) if (content := "".join(items)) else ""


def _format_tag(tag: str, attributes: Entry, *content: str) -> str:
    pairs = [f' {k}="{escape(str(v))}"' for k, v in attributes.items() if v not in (None, "")]
    start = tag + "".join(pairs)
    return f"<{start}>\n{''.join(content)}</{tag}>\n" if content else f"<{start}/>\n"
