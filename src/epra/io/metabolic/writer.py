"""Writes a model without some reactions, and reports what the format cannot preserve."""

import gzip
import json
import math
import os
import re
from collections import defaultdict
from dataclasses import replace
from typing import Any

from epra.errors import InputError
from epra.io.metabolic.network import Description, Entry, Network, Reaction, compute_net_terms
from epra.io.metabolic.sbml_writer import list_subsystems, serialize_sbml
from epra.messages import format_count
from epra.storage import PathLike, open_atomic

_FORMATS = {".xml": "SBML", ".sbml": "SBML", ".json": "JSON"}
_KEYS = {  # those that cobrapy knows; any other goes into the notes
    "model": ("id", "name"),
    "metabolites": ("id", "name", "compartment", "charge", "formula"),
    "reactions": ("id", "name", "gene_reaction_rule", "subsystem"),
    "genes": ("id", "name"),
}
_NUMBERS = ("metabolites", "lower_bound", "upper_bound", "objective_coefficient")
_ANNOTATIONS = {"eccodes": "ec-code", "inchis": "inchi"}  # which RAVEN keeps beside the others
_ROW_COMPARTMENT = "constraints"  # of the metabolites that stand for coupling constraints


def get_model_format(path: PathLike) -> str:
    name = os.fspath(path)
    form = _FORMATS.get(os.path.splitext(name.lower().removesuffix(".gz"))[1])
    if form is None:
        raise InputError(f"cannot write {name}: end its name in .xml, .json or .csv")
    return form


def write_model(path: PathLike, network: Network, dropped: set[str]) -> list[str]:
    """Write `network` without `dropped` and the metabolites that only they use. Return notes."""
    is_sbml = get_model_format(path) == "SBML"
    if is_sbml and network.extras.prune is not None:
        content, lost = network.extras.prune(dropped)
        warnings = [f"lacks {name}, which was removed with the blocked reactions" for name in lost]
    else:
        warnings = []
        model = _build_submodel(network, dropped, warnings)
        content = (serialize_sbml if is_sbml else _serialize_json)(model, warnings)
    with open_atomic(path) as file:
        is_compressed = os.fspath(path).lower().endswith(".gz")
        file.write(gzip.compress(content, compresslevel=6, mtime=0) if is_compressed else content)
    return [f"{os.fspath(path)} {warning}." for warning in warnings]


def _build_submodel(network: Network, dropped: set[str], warnings: list[str]) -> Description:
    """Return the reduced model: the analyzed numbers, with the source's metadata."""
    source = network.extras.describe()
    warnings += [f"lacks {name}" for name in source.lost]
    kept = [item for item in network.reactions if item.id not in dropped]
    used = {name for item in kept + network.extras.variables for name, _ in item.terms}
    unused = {name for item in network.reactions for name, _ in item.terms} - used

    metabolites = {}
    for item in network.all_metabolites:
        if item.id not in unused:
            defaults = {"id": item.id, "name": item.name, "formula": item.formula}
            entry = _normalize_entry(defaults | source.metabolites[item.id], "metabolites")
            entry |= {"compartment": item.compartment}
            metabolites[item.id] = entry | ({"is_boundary": True} if item.is_boundary else {})
    reactions = {}
    for reaction in kept:
        merged = {"id": reaction.id, "name": reaction.name} | source.reactions[reaction.id]
        reactions[reaction.id] = _normalize_entry(merged, "reactions") | _build_numeric_fields(
            reaction, metabolites
        )
    if any(len({name for name, _ in item.terms}) < len(item.terms) for item in kept):
        warnings.append("has the net amount where a reaction names a metabolite twice")
    if any(item.objective for item in network.reactions if item.id in dropped):
        warnings.append("lacks the objective's terms on blocked reactions")

    model = replace(
        source,
        model={"id": "model"} | _normalize_entry(source.model, "model"),
        metabolites=metabolites,
        reactions=reactions,
        genes=[_normalize_entry(gene, "genes") for gene in source.genes if gene["id"]],
    )
    if network.extras.couplings or network.extras.variables:
        _add_couplings(model, network)
        warnings.append(
            f"has the coupling constraints as metabolites in compartment '{_ROW_COMPARTMENT}', "
            "and their slacks and variables as reactions, since cobrapy reads no other kind"
        )
    return model


def _build_numeric_fields(reaction: Reaction, metabolites: dict[str, Entry]) -> Entry:
    amounts = {
        metabolites[name]["id"]: amount for name, amount in compute_net_terms(reaction).items()
    }
    entry: Entry = {"metabolites": amounts}
    entry |= {"lower_bound": float(reaction.lower), "upper_bound": float(reaction.upper)}
    if reaction.objective:
        entry["objective_coefficient"] = float(reaction.objective)
    return entry


def _add_couplings(model: Description, network: Network) -> None:
    """Add each coupling constraint as a metabolite, with a slack reaction that has its bounds."""
    metabolites, reactions = _EntryAdder(model.metabolites), _EntryAdder(model.reactions)
    columns = dict(model.reactions)
    for variable in network.extras.variables:
        columns[variable.id] = reactions.add(
            variable.id, _build_numeric_fields(variable, model.metabolites)
        )
    for coupling in network.extras.couplings:
        terms = {name: n for name, n in compute_net_terms(coupling).items() if name in columns}
        if not terms and coupling.lower <= 0 <= coupling.upper:
            continue
        row = metabolites.add(coupling.id, {"compartment": _ROW_COMPARTMENT})["id"]
        for name, amount in terms.items():
            columns[name]["metabolites"][row] = amount
        if coupling.lower or coupling.upper:
            reactions.add(f"{row}_slack", _make_sink(row, coupling.lower, coupling.upper))


def _make_sink(metabolite: str, lower: float, upper: float) -> Entry:
    return {"metabolites": {metabolite: -1.0}, "lower_bound": lower, "upper_bound": upper}


class _EntryAdder:
    """Adds entries under unique ids without spaces, which cobrapy rejects."""

    def __init__(self, entries: dict[str, Entry]) -> None:
        self._entries = entries
        self._used_ids = {*entries, *(entry["id"] for entry in entries.values())}

    def add(self, name: str, entry: Entry) -> Entry:
        unique_id = re.sub(r"\s", "_", name)
        while unique_id in self._used_ids:
            unique_id += "_"
        self._used_ids.add(unique_id)
        self._entries[unique_id] = {"id": unique_id, "name": name} | entry
        return self._entries[unique_id]


def _normalize_entry(item: Entry, kind: str) -> Entry:
    entry: Entry = {"name": ""}
    notes, annotation = _as_mapping(item.get("notes")), _as_mapping(item.get("annotation"))
    for key, value in item.items():
        is_missing = value is None or (isinstance(value, str | list) and not value)
        if is_missing or key in ("notes", "annotation", *_NUMBERS):
            continue
        if isinstance(value, list) and len(value) == 1:
            value = value[0]
        if key == "charge" and isinstance(value, float):
            entry |= {} if math.isnan(value) else {key: int(value) if value.is_integer() else value}
        elif key in _KEYS[kind]:
            entry[key] = str(value).strip() if key == "id" else value
        elif key in _ANNOTATIONS and _ANNOTATIONS[key] not in annotation:
            annotation[_ANNOTATIONS[key]] = value
        else:
            notes[f"{key}_" if key in notes else key] = value
    return entry | {key: v for key, v in (("notes", notes), ("annotation", annotation)) if v}


def _as_mapping(value: Any) -> Entry:
    """Return `value` as a dict. Old files have a list of pairs or plain text instead."""
    if isinstance(value, dict) or not value:
        return dict(value or {})
    if isinstance(value, list) and all(isinstance(p, list) and len(p) == 2 for p in value):
        grouped = defaultdict(list)
        for key, item in value:
            grouped[str(key)].append(item)
        return dict(grouped)
    return {"text": value}


def _serialize_json(model: Description, warnings: list[str]) -> bytes:
    _convert_groups_to_subsystems(model, warnings)
    _convert_boundary_to_exchanges(model, warnings)
    reactions = list(model.reactions.values())
    if model.minimizes and any("objective_coefficient" in entry for entry in reactions):
        warnings.append("has the objective negated, since COBRA JSON always maximises")
    for entry in reactions:
        entry.setdefault("gene_reaction_rule", "")
        for key in ("lower_bound", "upper_bound"):
            if math.isinf(entry[key]):
                entry[key] = str(entry[key])  # as cobrapy writes it, since JSON has no infinity
        if model.minimizes and "objective_coefficient" in entry:
            entry["objective_coefficient"] *= -1
    lists = {"metabolites": list(model.metabolites.values()), "reactions": reactions}
    document = model.model | {"compartments": model.compartments, **lists, "genes": model.genes}
    return json.dumps(document | {"version": "1"}, default=_convert_for_json).encode()


def _convert_for_json(value: object) -> object:
    """Return a JSON value for any object in the notes of a cobra.Model."""
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _convert_groups_to_subsystems(model: Description, warnings: list[str]) -> None:
    incomplete = []
    for group in model.groups:
        title = group["name"] or group["id"]
        for kind, name in group["members"]:
            if kind == "reactions" and name in model.reactions:
                titles = list(dict.fromkeys([*list_subsystems(model.reactions[name]), title]))
                model.reactions[name]["subsystem"] = titles if titles[1:] else title
        has_more = group.get("notes") or group.get("annotation", {}).keys() - {"sbo"}
        if has_more or {kind for kind, _ in group["members"]} != {"reactions"}:
            incomplete.append(title)
    if incomplete:
        warnings.append(
            f"keeps of a group only its name, as its reactions' subsystem, and so lacks part of "
            f"{format_count(len(incomplete), 'group')}, such as {incomplete[0]}"
        )


def _convert_boundary_to_exchanges(model: Description, warnings: list[str]) -> None:
    reactions, max_flux = _EntryAdder(model.reactions), model.max_boundary_flux
    boundary = [item["id"] for item in model.metabolites.values() if item.pop("is_boundary", False)]
    for name in boundary:
        reactions.add(f"EX_{name}", _make_sink(name, -max_flux, max_flux))
    if boundary:
        limit = (
            "with no bounds" if math.isinf(max_flux) else f"bounded by {max_flux:g} as in cobrapy"
        )
        warnings.append(f"has an exchange for each boundary species ({len(boundary):,}), {limit}")
