"""Reads COBRA JSON, and the YAML of cobrapy and RAVEN, which has the same structure.

The YAML tree is built from parser events. A loader would be slower, lose the line numbers, and read
the metabolite NO as False.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import yaml

from epra.io.metabolic.network import (
    Description,
    Extras,
    Metabolite,
    Network,
    Reaction,
    assemble_network,
    parse_sbo_term,
)
from epra.io.numbers import parse_number
from epra.io.source import Source, quote_text

# Keys that other tools add to a model, and that cobrapy also ignores.
_CONSTRAINT_KEYS = ("constraints", "user_defined_const", "user_defined_constraints")
# The keys that are read. A different letter case is an error, not a missing key.
_KEYS = frozenset({"id", "name", "compartment", "formula", "annotation", "objective_coefficient"})
_NUMERIC_KEYS = frozenset({"charge", "confidence_score", "deltaG", "_bound"})
_TOO_DEEP = "the JSON is nested too deeply to be a model"
_TEXT_KEYS = frozenset({"id", "name", "compartment", "formula", "gene_reaction_rule", "subsystem"})


MAX_YAML_DEPTH = 20  # a model has eight levels
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_SECTION = re.compile(r"""^[- ]*["']?(metabolites|reactions)["']? *:""", re.MULTILINE)
_QUOTED_LINE = re.compile(r'^( *(?:- +)?(?:[\w./-]+: +)?)"(.*)" *$', re.MULTILINE)
_LITERALS = {"": None, "~": None, "null": None, ".inf": "inf", "+.inf": "inf", "-.inf": "-inf"}
_MAPPINGS = ("metabolites", "annotation", "notes", "compartments", "metaData")


class Node(dict[str, Any]):
    """A mapping that records its line, and any duplicate key, which a dict would hide."""

    def __init__(self, pairs: list[tuple[str, Any]], line: int | None = None) -> None:
        super().__init__(pairs)
        self.line, self.duplicate_key = line, None
        if len(self) < len(pairs):
            self.duplicate_key = Counter(key for key, _ in pairs).most_common(1)[0][0]

    def get_text(self, key: str) -> str:
        value = self.get(key)
        return "" if value is None else str(value).strip()


class _Number(str):
    """A JSON number, kept as text so that it is parsed as in the other formats."""


def read_json(source: Source, text: str) -> Network:
    try:
        model = json.loads(
            text, parse_float=_Number, parse_int=_Number, parse_constant=str, object_pairs_hook=Node
        )
        return _build_network(source, model, "JSON")
    except json.JSONDecodeError as error:
        cause = f"the JSON is malformed or cut short ({error.msg})"
        raise source.make_error(cause, error.lineno) from error
    except RecursionError as error:
        raise source.make_error(_TOO_DEEP) from error


def _build_network(source: Source, model: Node, format_name: str) -> Network:
    def get_entries(key: str) -> list[Node]:
        items = model.get(key)
        if not isinstance(items, list) or not all(isinstance(item, Node) for item in items):
            cause = f'this is {format_name} but not a COBRA model: it has no list of "{key}"'
            raise source.make_error(cause)
        for entry in items:
            _validate_keys(source, entry)
        return items

    _require_unique_keys(source, model, "the model", None)
    metabolites = [_parse_metabolite(entry) for entry in get_entries("metabolites")]
    reactions = [_parse_reaction(source, entry) for entry in get_entries("reactions")]
    keys = [f'"{key}"' for key in _CONSTRAINT_KEYS if model.get(key)]
    notes = [f"The model's {key} were ignored." for key in keys]
    describe = partial(_extract_description, source, model)
    extras = Extras(notes=notes, unsupported_constraints=keys, describe=describe)
    return assemble_network(metabolites, reactions, source.make_error, extras)


def _require_unique_keys(source: Source, node: Node, owner: str, line: int | None) -> None:
    if node.duplicate_key:
        raise source.make_error(f"{owner} gives {quote_text(node.duplicate_key)} twice", line)


def _validate_keys(source: Source, entry: Node) -> None:
    _require_unique_keys(source, entry, quote_text(entry.get_text("id")), entry.line)
    for key in entry.keys() - _KEYS:
        if (expected := key.strip().lower()) in _KEYS and expected not in entry:
            cause = f"the key {quote_text(key)} must be written {quote_text(expected)}"
            raise source.make_error(cause, entry.line)


def _parse_metabolite(entry: Node) -> Metabolite:
    id_, compartment, name, formula = map(entry.get_text, ("id", "compartment", "name", "formula"))
    return Metabolite(id_, compartment, line=entry.line, name=name, formula=formula)


def _parse_reaction(source: Source, entry: Node) -> Reaction:
    location = f"reaction {quote_text(entry.get_text('id'))}"

    def parse_field(mapping: Node, key: str, infinite: bool = False) -> float:
        try:
            return parse_number(mapping.get_text(key), allow_infinite=infinite)
        except ValueError as error:
            cause = f"{location}, {quote_text(key)}: {error}"
            raise source.make_error(cause, entry.line) from error

    amounts = entry.get("metabolites")
    if not isinstance(amounts, Node):
        cause = f'{location} has no "metabolites" that maps ids to coefficients'
        raise source.make_error(cause, entry.line)
    _require_unique_keys(source, amounts, location, entry.line)
    has_objective = entry.get_text("objective_coefficient")
    return Reaction(
        id=entry.get_text("id"),
        name=entry.get_text("name"),
        lower=parse_field(entry, "lower_bound", infinite=True),
        upper=parse_field(entry, "upper_bound", infinite=True),
        terms=[(name.strip(), parse_field(amounts, name)) for name in amounts],
        sbo=parse_sbo_term(entry.get("annotation")),
        line=entry.line,
        objective=parse_field(entry, "objective_coefficient") if has_objective else 0.0,
    )


def _extract_description(source: Source, model: Node) -> Description:
    try:
        rest = _convert_numbers(model)
    except RecursionError as error:
        raise source.make_error(_TOO_DEEP) from error
    description = Description()
    for kind in ("metabolites", "reactions"):
        ids = [entry.get_text("id") for entry in model[kind]]
        setattr(description, kind, dict(zip(ids, rest.pop(kind), strict=True)))
    genes = rest.get("genes") or []
    if isinstance(genes, list) and all(isinstance(g, dict) and g.get("id") for g in genes):
        description.genes = rest.pop("genes", None) or []
    if isinstance(rest.get("compartments"), dict):
        description.compartments = {k: str(v or "") for k, v in rest.pop("compartments").items()}
    if str(rest.get("version")) == "1":  # that of the format
        del rest["version"]
    for key, value in rest.items():
        if key in ("notes", "annotation") or not isinstance(value, list | dict):
            description.model[key] = value
        elif value:
            description.lost.append(f'the model\'s "{key}"')
    return description


def _convert_numbers(value: Any, key: str = "") -> Any:
    """Return a copy of `value` with its numbers parsed. A numeric id stays text."""
    if isinstance(value, dict):
        return {name: _convert_numbers(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_convert_numbers(item, key) for item in value]
    if not isinstance(value, str):
        return value
    if key in _NUMERIC_KEYS or (isinstance(value, _Number) and key not in _TEXT_KEYS):
        with suppress(ValueError):
            number = parse_number(value)
            return int(value) if value.lstrip("+-").isdecimal() else number
    return str(value)


def is_yaml(text: str) -> bool:
    return _SECTION.search(text) is not None


def read_yaml(source: Source, text: str) -> Network:
    try:
        try:
            model = _YamlTreeBuilder(source, text).build_document()
        except yaml.YAMLError:
            # RAVEN quotes a name or a SMILES string without escaping anything inside it.
            model = _YamlTreeBuilder(source, _QUOTED_LINE.sub(_requote_line, text)).build_document()
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or getattr(error, "reason", "")
        cause = f"the YAML is malformed or cut short ({problem})"
        raise source.make_error(cause, mark.line + 1 if mark else None) from error
    model = _merge_ordered_map(model)
    if not isinstance(model, Node):
        raise source.make_error("this is YAML but not a COBRA model")
    for key in ("metabolites", "reactions", "genes"):
        if isinstance(model.get(key), list):
            model[key] = [_merge_nested_maps(_merge_ordered_map(item)) for item in model[key]]
    for key in ("compartments", "metaData"):
        model[key] = _merge_ordered_map(model.get(key))
    if isinstance(metadata := model.pop("metaData"), Node):
        model.update({key: metadata.pop(key) for key in ("id", "name") if key in metadata})
        model.update({key: value for key, value in metadata.items() if key not in model})
    return _build_network(source, model, "YAML")


def _requote_line(line: re.Match[str]) -> str:
    return "{}'{}'".format(line[1], line[2].replace("'", "''"))


def _merge_ordered_map(value: object) -> object:
    """Return an ordered map, tagged or not (a list of one-key mappings), as one Node."""
    if isinstance(value, list) and all(isinstance(item, Node) for item in value):
        pairs = [pair for item in value for pair in item.items()]
        return Node(pairs, value[0].line if value else None)
    return value


def _merge_nested_maps(entry: object) -> object:
    if isinstance(entry, Node):
        for key in _MAPPINGS:
            if key in entry:
                entry[key] = _merge_ordered_map(entry[key] or [])
    return entry


class _YamlTreeBuilder:
    def __init__(self, source: Source, text: str) -> None:
        self._source = source
        self._events: Iterator[Any] = yaml.parse(text, _LOADER)
        self._anchors: dict[str, tuple[object, int]] = {}  # each value, and its size
        self._size, self._max_size = 0, 2 * len(text)  # nested aliases could expand without limit

    def build_document(self) -> object:
        starts = (event for event in self._events if isinstance(event, yaml.NodeEvent))
        model = None
        for event in starts:
            if model is not None:
                raise self._make_error("there is a second YAML document: give one model", event)
            model = self._build_node(event, 0)
        return model

    def _build_node(self, event: Any, depth: int) -> object:
        if isinstance(event, yaml.AliasEvent):
            return self._resolve_alias(event)
        before = self._size
        self._size += 1
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style else _LITERALS.get(event.value.lower(), event.value)
        else:
            value = self._build_collection(event, depth)
        if event.anchor:
            self._anchors[event.anchor] = value, self._size - before
        return value

    def _build_collection(self, start: Any, depth: int) -> object:
        if depth > MAX_YAML_DEPTH:
            raise self._make_error("the YAML is nested too deeply to be a model", start)
        items = []
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            items.append(self._build_node(event, depth + 1))
        if isinstance(start, yaml.SequenceStartEvent):
            return _merge_ordered_map(items) if (start.tag or "").endswith(":omap") else items
        pairs = list(zip(map(str, items[::2]), items[1::2], strict=True))
        return Node(pairs, start.start_mark.line + 1)

    def _resolve_alias(self, event: Any) -> object:
        if event.anchor not in self._anchors:
            raise self._make_error(f"the alias {quote_text(event.anchor)} has no anchor", event)
        value, size = self._anchors[event.anchor]
        self._size += size
        if self._size > self._max_size:
            raise self._make_error(
                "the aliases expand past the limit of twice the file size", event
            )
        return value

    def _make_error(self, cause: str, event: Any) -> Exception:
        return self._source.make_error(cause, event.start_mark.line + 1)
