"""An XML tree with line numbers and byte offsets, and the removal of reactions from SBML.

Namespaces are ignored. lxml has no byte offsets, which pruning needs to keep all else unchanged.
Pruning removes an element that refers to a removed one, and a list that becomes empty. That rule
covers objectives, bounds, constraints, groups and layouts in every level and version.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from xml.parsers import expat

from epra.errors import InputError
from epra.io.source import Source

MAX_DEPTH = 250  # levels of nesting; only a long formula or gene rule has more than a dozen
_START_TAG = re.compile(rb"""<(?:[^>"']|"[^"]*"|'[^']*')*>""")


@dataclass(slots=True, eq=False)
class Element:
    tag: str
    attributes: dict[str, str]
    line: int
    start: int = 0  # the offset of its first byte
    close: int = 0  # that of its end tag, if it has one
    text: str = ""  # before its first child
    tail: str = ""  # between it and the next tag
    children: list["Element"] = field(default_factory=list)

    @property
    def id(self) -> str:
        return self.get("id") or self.get("name")  # level 1 of SBML has only names

    def get(self, name: str, default: str = "") -> str:
        return self.attributes.get(name, default).replace("\xa0", " ").strip()

    def find(self, *path: str) -> Iterator["Element"]:
        """Yield the descendants along `path`, a sequence of tags in which "*" matches any."""
        for child in self.children:
            if path[0] in ("*", child.tag):
                yield from child.find(*path[1:]) if path[1:] else [child]

    def walk(self) -> Iterator["Element"]:
        """Yield the element and its descendants in document order."""
        stack = [self]
        while stack:
            element = stack.pop()
            yield element
            stack += reversed(element.children)

    def find_end(self, data: bytes) -> int:
        """Return the offset after the element's last byte in `data`."""
        tag = _START_TAG.match(data, self.start)
        if tag and tag[0].endswith(b"/>"):
            return tag.end()
        return data.index(b">", self.close) + 1


SkipPredicate = Callable[[str, Element], bool]  # takes a tag and the parent element


def parse_xml(
    source: Source, data: bytes, is_skipped: SkipPredicate = lambda *_: False, first_line: int = 1
) -> Element:
    """Return the root element of UTF-8 `data`, without the subtrees for which `is_skipped`."""
    builder = _TreeBuilder(source, is_skipped, first_line - 1)
    try:
        builder.parser.Parse(data, True)
    except expat.ExpatError as error:
        cause = f"the XML is malformed or cut short ({expat.ErrorString(error.code)})"
        raise source.make_error(cause, error.lineno + first_line - 1) from error
    return builder.open[0].children[0]


class _TreeBuilder:
    def __init__(self, source: Source, is_skipped: SkipPredicate, lines_before: int) -> None:
        self.open = [Element("", {}, 0)]
        self.parser = expat.ParserCreate("UTF-8")
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._handle_start
        self.parser.EndElementHandler = self._handle_end
        self.parser.CharacterDataHandler = self._handle_text
        self.parser.EntityDeclHandler = self._reject_entity
        self._source = source
        self._lines_before = lines_before
        self._is_skipped = is_skipped
        self._skipped_depth = 0

    @property
    def _line(self) -> int:
        return self.parser.CurrentLineNumber + self._lines_before

    def _handle_start(self, name: str, attributes: dict[str, str]) -> None:
        if self._skipped_depth or (
            len(self.open) > 1 and self._is_skipped(_strip_namespace(name), self.open[-1])
        ):
            self._skipped_depth += 1
            return
        if len(self.open) > MAX_DEPTH:
            raise self._source.make_error("the XML is nested too deeply to be a model", self._line)
        # A package's attribute never hides the core's own of the same name.
        plain = {
            _strip_namespace(key): attributes.get(_strip_namespace(key), value)
            for key, value in attributes.items()
            if not key.startswith("xmlns")
        }
        element = Element(_strip_namespace(name), plain, self._line, self.parser.CurrentByteIndex)
        self.open[-1].children.append(element)
        self.open.append(element)

    def _handle_end(self, name: str) -> None:
        if self._skipped_depth:
            self._skipped_depth -= 1
        else:
            self.open.pop().close = self.parser.CurrentByteIndex

    def _handle_text(self, piece: str) -> None:
        if self._skipped_depth:
            return
        element = self.open[-1]
        if element.children:
            element.children[-1].tail += piece
        else:
            element.text += piece

    def _reject_entity(self, *declaration: object) -> None:
        """Entities can expand without limit or read other files, and no model needs them."""
        raise self._source.make_error("XML entity declarations are not accepted", self._line)


def _strip_namespace(name: str) -> str:
    return name.rpartition(":")[2]


_SKIPPED = frozenset({"notes", "RDF", "geneProductAssociation", "listOfFunctionDefinitions"})
_REFERENCES = (
    *("reaction", "species", "variable", "variable2", "activeObjective"),  # fbc
    *("idRef", "metaIdRef"),  # groups and comp
    *("speciesReference", "speciesGlyph", "graphicalObject", "originOfText"),  # layout
    *("glyph", "reference", "metaidRef"),
)
_REQUIRED_LISTS = (
    "listOfFluxObjectives",
    "listOfUserDefinedConstraintComponents",
    "listOfSpeciesReferenceGlyphs",
)
_REPORTED_TAGS = {"objective": "the objective", "userDefinedConstraint": "the constraint"}
_DECLARATION = re.compile(rb"(\xef\xbb\xbf)?(<\?xml\s[^>]*>)?")


def prune_sbml(source: Source, text: str, dropped: set[str]) -> tuple[bytes, list[str]]:
    """Return the document without the `dropped` reactions, and what was removed with them."""
    data, root = _parse_source(source, text)
    model = next(root.find("model"))
    removed = {item for item in model.find("listOfReactions", "reaction") if item.id in dropped}
    unused = _collect_species(*removed) - _collect_species(model, excluded=removed)
    removed |= {item for item in model.find("listOfSpecies", "*") if item.id in unused}
    seeds = {item.id for item in removed}
    while dependents := set(
        _find_dependents(model, removed, seeds | _collect_removed_ids(model, removed))
    ):
        removed |= dependents
    edits = [(item, b"") for item in removed]
    edits += _build_formula_edits(model, removed, data)
    kept = set(_walk_remaining(model, removed))
    lost = [
        f"{_REPORTED_TAGS[item.tag]} {item.id}".strip()
        for item in model.walk()
        if item.tag in _REPORTED_TAGS and item not in kept
    ]
    return _apply_edits(data, edits), lost


def _parse_source(source: Source, text: str) -> tuple[bytes, Element]:
    """Parse the file's bytes if they are valid UTF-8 XML, as SBML requires, and else `text`."""
    with suppress(InputError):
        if source.detect_encoding() == "utf-8" and source.decode_text().lstrip() == text:
            return source.data, parse_xml(source, source.data, _is_skipped)
    return text.encode(), parse_xml(source, text.encode(), _is_skipped)


def _walk_remaining(element: Element, removed: set[Element]) -> Iterator[Element]:
    if element not in removed:
        yield element
        for child in element.children:
            yield from _walk_remaining(child, removed)


def _collect_species(*elements: Element, excluded: set[Element] | None = None) -> set[str]:
    """Return the names that reactions, formulas and assignments in `elements` refer to."""
    names = set()
    for element in elements:
        for item in _walk_remaining(element, excluded or set()):
            if item.tag.endswith("Reference"):
                names.add(item.get("species") or item.get("specie"))
            elif item.tag == "ci":
                names.add(item.text.strip())
            elif item.tag.endswith(("Rule", "Assignment")) or item.tag == "kineticLaw":
                names.update(re.findall(r"\w+", " ".join(item.attributes.values())))
    return names


def _collect_removed_ids(model: Element, removed: set[Element]) -> set[str]:
    """Return the ids that no remaining element has. A local id may also occur elsewhere."""

    def collect_ids(elements: Iterator[Element]) -> set[str]:
        return {item.get(key) for item in elements for key in ("id", "metaid")}

    return collect_ids(model.walk()) - collect_ids(_walk_remaining(model, removed)) - {""}


def _find_dependents(model: Element, removed: set[Element], lost: set[str]) -> Iterator[Element]:
    for item in _walk_remaining(model, removed):
        members = [child for child in item.children if child.tag != "annotation"]
        is_emptied = item.tag.startswith("listOf") and members and removed.issuperset(members)
        lacks_list = any(child.tag in _REQUIRED_LISTS and child in removed for child in members)
        refers = any(item.get(key) in lost for key in _REFERENCES if key in item.attributes)
        if is_emptied or lacks_list or refers:
            yield item


def _is_skipped(tag: str, parent: Element) -> bool:
    return tag in _SKIPPED


def _build_formula_edits(
    model: Element, removed: set[Element], data: bytes
) -> list[tuple[Element, bytes]]:
    """Replace in MathML a removed reaction's id by 0, and a reference's by its stoichiometry."""
    values = {}
    for reaction in removed.intersection(model.find("listOfReactions", "reaction")):
        values[reaction.id] = "0"
        for reference in reaction.find("*", "speciesReference"):
            values[reference.get("id")] = reference.get("stoichiometry", "1")
    edits = []
    for owner in _walk_remaining(model, removed):
        for math in owner.find("math"):
            local = {parameter.id for parameter in owner.find("*", "*") if parameter.get("id")}
            for item in math.walk():
                name = item.text.strip()
                if item.tag == "ci" and name in values and name not in local:
                    tag = data[item.start : data.index(b"ci", item.start)] + b"cn>"
                    edits.append((item, tag + values[name].encode() + tag.replace(b"<", b"</")))
    return edits


def _apply_edits(data: bytes, edits: list[tuple[Element, bytes]]) -> bytes:
    pieces, offset = [], 0
    for item, replacement in sorted(edits, key=lambda edit: edit[0].start):
        if item.start >= offset:  # else it is inside a removed element
            pieces += [data[offset : item.start].rstrip(), replacement]
            offset = item.find_end(data)
    content = b"".join([*pieces, data[offset:]])
    head = _DECLARATION.match(content)
    if head and b"utf-8" not in head[0].lower():
        return b'<?xml version="1.0" encoding="UTF-8"?>\n' + content[head.end() :].lstrip()
    return content
