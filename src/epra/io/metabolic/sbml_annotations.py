"""Reads the genes, notes and annotations of an SBML file, under the ids that cobrapy uses."""

import re
from collections.abc import Iterator
from contextlib import suppress

from epra.io.metabolic.network import Description, Entry
from epra.io.metabolic.xml_tree import Element, parse_xml
from epra.io.numbers import parse_number
from epra.io.source import Source

COBRAPY_BOUND = 1000.0  # of the exchange that cobrapy gives a boundary species

_DESCRIBED = ("model", "species", "specie", "reaction", "geneProduct")
_SPECIES = "compartment boundaryCondition charge chemicalFormula hasOnlySubstanceUnits=false"
_REFERENCE = "species specie stoichiometry denominator"
# What COBRA JSON can hold: each element's attributes, or their default values.
_PRESERVED = {
    "model": "strict",
    "compartment": "",
    "species": _SPECIES,
    "specie": _SPECIES,
    "reaction": "reversible lowerFluxBound upperFluxBound fast=false",
    "speciesReference": _REFERENCE,
    "specieReference": _REFERENCE,
    "parameter": "value",
    "localParameter": "value",
    "kineticLaw": "",
    "fluxBound": "reaction operation value",
    "objective": "type",
    "fluxObjective": "reaction coefficient variableType=linear",
    "userDefinedConstraint": "lowerBound upperBound",
    "userDefinedConstraintComponent": "variable coefficient variableType=linear",
    "geneProduct": "label",
    "geneProductRef": "geneProduct",
    "group": "kind",
    "member": "idRef metaIdRef",
    "Description": "about",
    "li": "resource",
    "sbml": "level version required",
    **dict.fromkeys(("geneProductAssociation", "and", "or", "RDF", "is", "Bag"), ""),
}
_NAMING = {"id", "name", "metaid", "constant", "sboTerm", "activeObjective"}
_PARAGRAPHS = {"notes", "html", "body", "head", "p", "div", "br"}
_LINK = re.compile(r"(?:https?://identifiers\.org/|urn:miriam:)([^:/]+)[:/](.+)")
_KEYED_LINE = re.compile(r"([^:]{1,40}):(?!//) ?(.*)")


def describe_sbml(
    source: Source, text: str, objective: Element | None, lacks_bounds: bool
) -> Description:
    """Parse `text` in full and return its metadata. `objective` is the active objective."""
    root = parse_xml(source, text.encode())
    model = next(root.find("model"))
    genes = _read_entries(model, "listOfGeneProducts", "G_")
    description = Description(
        model=_read_entry(model, model.id),
        compartments={
            item.id: item.get("name") for item in _list_children(model, "listOfCompartments")
        },
        metabolites=_read_entries(model, "listOfSpecies", "M_"),
        reactions=_read_entries(model, "listOfReactions", "R_"),
        genes=list(genes.values()),
        minimizes=objective is not None and objective.get("type").startswith("min"),
        max_boundary_flux=COBRAPY_BOUND,
    )
    for item in _list_children(model, "listOfSpecies"):
        _add_chemistry(description.metabolites[item.id], item)
    for item in _list_children(model, "listOfReactions"):
        entry = description.reactions[item.id]
        rules = [
            _format_gene_rule(part, genes)
            for part in _list_children(item, "geneProductAssociation")
        ]
        old_rule = entry["notes"].get("GENE_ASSOCIATION") or entry["notes"].get("GENE ASSOCIATION")
        entry["gene_reaction_rule"] = rules[0] if rules else old_rule
        entry["subsystem"] = entry["notes"].get("SUBSYSTEM")
    description.groups = list(_read_groups(model))
    if unpreserved := ", ".join(
        dict.fromkeys([*_list_unpreserved(root), *_report_unused_parameters(model)])
    ):
        description.lost.append(f"what COBRA JSON cannot represent ({unpreserved})")
    if lacks_bounds:
        description.lost.append("the bounds of 1000 that cobrapy assumes where SBML gives none")
    if len(list(model.find("listOfObjectives", "objective"))) > 1:
        description.lost.append("the objectives that are not active")
    return description


def _list_children(owner: Element, tag: str) -> list[Element]:
    return [item for item in owner.find(tag, "*") if item.tag not in ("notes", "annotation")]


def _read_entries(model: Element, tag: str, prefix: str) -> dict[str, Entry]:
    items = _list_children(model, tag)
    used_ids, entries = {item.id for item in items}, {}
    for item in items:
        display_id = item.id.replace("__SBML_DOT__", ".").removeprefix(prefix)
        display_id = re.sub(r"__(\d{1,5})__", lambda code: chr(int(code[1])), display_id)
        if not display_id or display_id in used_ids:
            display_id = item.id
        used_ids.add(display_id)
        entries[item.id] = _read_entry(item, display_id)
        if item.get("label") not in ("", display_id, item.id, item.get("name")):
            entries[item.id]["notes"]["label"] = item.get("label")
    return entries


def _read_entry(item: Element, name: str) -> Entry:
    return {
        "id": name,
        "name": item.get("name"),
        "notes": _read_notes(item),
        "annotation": _read_annotation(item),
    }


def get_formula(species: Element) -> str:
    """Return the fbc attribute chemicalFormula, or else the paragraph "FORMULA: ..." in notes."""
    if formula := species.get("chemicalFormula"):
        return formula
    return next(
        (text for key, text in _read_notes(species).items() if key.upper() == "FORMULA"), ""
    )


def _add_chemistry(entry: Entry, species: Element) -> None:
    """Set the formula and the charge, which files without fbc keep in the notes."""
    entry["formula"] = get_formula(species) or None
    with suppress(ValueError):
        entry["charge"] = parse_number(species.get("charge") or entry["notes"].get("CHARGE", ""))


def _read_notes(item: Element) -> dict[str, str]:
    """Map each paragraph "key: value" to its key, and all other paragraphs to "text"."""
    notes: dict[str, str] = {}
    for line in "".join(map(_flatten_text, item.find("notes"))).split("\0"):
        if line := " ".join(line.split()):
            keyed = _KEYED_LINE.fullmatch(line)
            key, value = (keyed[1].strip(), keyed[2]) if keyed else ("text", line)
            notes[key] = f"{notes[key]}\n{value}" if key in notes else value
    return notes


def _flatten_text(item: Element) -> str:
    """Return the text with each paragraph delimited by NUL, which XML cannot contain."""
    text = item.text + "".join(_flatten_text(child) + child.tail for child in item.children)
    if item.get("href"):
        return f"{text} ({item.get('href')})"
    return text if item.tag in ("b", "i", "em", "strong", "sub", "sup", "span") else f"\0{text}\0"


def _read_annotation(item: Element) -> Entry:
    annotation: Entry = {"sbo": item.get("sboTerm")} if item.get("sboTerm") else {}
    links: dict[str, list[str]] = {}
    for link in item.find("annotation", "RDF", "Description", "*", "Bag", "li"):
        if match := _LINK.fullmatch(link.get("resource")):
            namespace, value = match[1], match[2].replace("%3A", ":")
            value = f"{namespace}:{value}" if namespace.isupper() else value  # as in CHEBI:15422
            links.setdefault(namespace.lower(), []).append(value)
        elif link.get("resource"):
            links.setdefault("url", []).append(link.get("resource"))
    return {
        key: values[0] if len(values) == 1 else values for key, values in links.items()
    } | annotation


def _format_gene_rule(part: Element, genes: dict[str, Entry], is_inner: bool = False) -> str:
    if part.tag == "geneProductRef":
        name = part.get("geneProduct")
        return str(genes[name]["id"]) if name in genes else name
    terms = [child for child in part.children if child.tag in ("geneProductRef", "and", "or")]
    text = f" {part.tag} ".join(_format_gene_rule(term, genes, True) for term in terms)
    return f"({text})" if is_inner else text


def _read_groups(model: Element) -> Iterator[Entry]:
    reactions = {
        key: item.id
        for item in _list_children(model, "listOfReactions")
        for key in (item.id, item.get("metaid"))
        if key
    }
    for group in _list_children(model, "listOfGroups"):
        keys = [item.get("idRef") or item.get("metaIdRef") for item in _list_children(group, "*")]
        members = [("reactions", reactions[k]) if k in reactions else ("others", k) for k in keys]
        yield {"id": group.id, "name": group.get("name"), "members": members}


def _report_unused_parameters(model: Element) -> Iterator[str]:
    used = {"LOWER_BOUND", "UPPER_BOUND", "OBJECTIVE_COEFFICIENT"}
    parameters = []
    for item in model.walk():
        if item.tag in ("parameter", "localParameter"):
            parameters.append(item.id)
        elif item.tag == "reaction" or item.tag.startswith("userDefined"):
            used.update(item.attributes.values())
    if not used.issuperset(parameters):
        yield "the parameters that bound nothing"


def _list_unpreserved(item: Element) -> Iterator[str]:
    """Yield the names of the elements and attributes that COBRA JSON cannot represent."""
    preserved = _NAMING.union(_PRESERVED.get(item.tag, "").split())
    for key, value in item.attributes.items():
        if key not in preserved and f"{key}={value}" not in preserved:
            yield f"{item.tag}'s {key}"
    for child in item.children:
        if child.tag in ("notes", "annotation") and item.tag not in _DESCRIBED:
            yield f"{item.tag}'s {child.tag}"
        elif child.tag == "notes":
            if any(part.tag not in _PARAGRAPHS for part in child.walk()):
                yield "the markup of notes"
        elif child.tag in _PRESERVED or child.tag == "annotation" or child.tag.startswith("listOf"):
            yield from _list_unpreserved(child)
        elif item.tag == "Description":
            yield f"the qualifier {child.tag}"
        else:
            yield child.tag
