"""Finds energy-generating cycles: fluxes that charge an energy carrier in a closed network.

The carriers follow Fritzemeier et al. (2017), with the ubiquinones of yeast and mammals added.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.applications.metabolic.blocked import find_active
from epra.applications.metabolic.cone import FluxCone
from epra.applications.metabolic.context import AnalysisContext
from epra.arrays import Vector
from epra.io.metabolic.network import Metabolite
from epra.messages import format_inline_list

# For each compound: its id in BiGG, then those in ModelSEED and KEGG, and its common names.
_ALIASES = {
    "h": "cpd00067|c00080|proton|hydron|hydrogen ion",
    "h2o": "cpd00001|c00001|water",
    "pi": "cpd00009|c00009|phosphate|orthophosphate|hydrogenphosphate|inorganic phosphate",
    "atp": "cpd00002|c00002|adenosine triphosphate",
    "adp": "cpd00008|c00008|adenosine diphosphate",
    "ctp": "cpd00052|c00063|cytidine triphosphate",
    "cdp": "cpd00096|c00112|cytidine diphosphate",
    "gtp": "cpd00038|c00044|guanosine triphosphate",
    "gdp": "cpd00031|c00035|guanosine diphosphate",
    "utp": "cpd00062|c00075|uridine triphosphate",
    "udp": "cpd00014|c00015|uridine diphosphate",
    "itp": "cpd00068|c00081|inosine triphosphate",
    "idp": "cpd00090|c00104|inosine diphosphate",
    "nadh": "cpd00004|c00004|nicotinamide adenine dinucleotide reduced",
    "nad": "cpd00003|c00003|nicotinamide adenine dinucleotide",
    "nadph": "cpd00005|c00005|nicotinamide adenine dinucleotide phosphate reduced",
    "nadp": "cpd00006|c00006|nicotinamide adenine dinucleotide phosphate",
    "fadh2": "cpd00982|c01352|flavin adenine dinucleotide reduced",
    "fad": "cpd00015|c00016|flavin adenine dinucleotide|flavin adenine dinucleotide oxidized",
    "fmnh2": "cpd01270|c01847|reduced fmn",
    "fmn": "cpd00050|c00061|flavin mononucleotide",
    "q8h2": "cpd15561|ubiquinol-8",
    "q8": "cpd15560|ubiquinone-8",
    "q6h2": "ubiquinol-6",
    "q6": "ubiquinone-6",
    "q10h2": "ubiquinol|ubiquinol-10",
    "q10": "ubiquinone|ubiquinone-10",
    "mql8": "cpd15499|menaquinol 8",
    "mqn8": "cpd15500|menaquinone 8",
    "2dmmql8": "cpd15353|2-demethylmenaquinol 8",
    "2dmmq8": "cpd15352|2-demethylmenaquinone 8",
    "accoa": "cpd00022|c00024|acetyl-coa|acetyl coenzyme a",
    "ac": "cpd00029|c00033|acetate",
    "coa": "cpd00010|c00010|co-a|coenzyme a",
    "glu__l": "cpd00023|c00025|glutamate|l-glutamate",
    "akg": "cpd00024|c00026|2-oxoglutarate|alpha-ketoglutarate",
    "nh4": "cpd00013|c00014|nh3|ammonium|ammonia",
}
_WORD = re.compile(r"[a-z0-9]+")
_COMPOUNDS = {  # with a space for any punctuation
    " ".join(_WORD.findall(name)): key
    for key, names in _ALIASES.items()
    for name in [key, *names.split("|")]
}
_COMPARTMENT_PREFIXES = {"c": "cyto", "p": "periplasm", "m": "mito"}
_OPTIONAL = ("h", "h2o")  # some models leave them out
_COMPARTMENT_SUFFIX = re.compile(r"(_[a-z]\w?|[\[(]\w+[\])]| ?\[[\w ]+\])$")
# What a name may add to a compound's: a charge, a position, or a formula as in BiGG.
_NAME_DECORATION = re.compile(r"\(\d*[-+]\)|zwitterion|5'|[ _]c\d+h\d+\w*$|(?<=^h2o) h2o$")


def _make_hydrolysis(base: str) -> dict[str, int]:
    return {f"{base}tp": -1, "h2o": -1, f"{base}dp": 1, "pi": 1, "h": 1}


_DISSIPATIONS = {
    **{f"{base.upper()}TP": _make_hydrolysis(base) for base in "acgui"},
    "NADH": {"nadh": -1, "nad": 1, "h": 1},
    "NADPH": {"nadph": -1, "nadp": 1, "h": 1},
    "FADH2": {"fadh2": -1, "fad": 1, "h": 2},
    "FMNH2": {"fmnh2": -1, "fmn": 1, "h": 2},
    **{f"Q{length}H2": {f"q{length}h2": -1, f"q{length}": 1, "h": 2} for length in (6, 8, 10)},
    "MQL8": {"mql8": -1, "mqn8": 1, "h": 2},
    "DMMQL8": {"2dmmql8": -1, "2dmmq8": 1, "h": 2},
    "ACCOA": {"accoa": -1, "h2o": -1, "ac": 1, "coa": 1, "h": 1},
    "GLU": {"glu__l": -1, "h2o": -1, "akg": 1, "nh4": 1, "h": 2},
}


Dissipation = tuple[str, dict[int, int]]  # a label, and coefficients by row, the charged form first
Affixes = tuple[str, str] | None  # the text before and after a compound's name in an id


class _Match(NamedTuple):
    """A metabolite that may be a given compound."""

    row: int
    affixes: Affixes
    is_certain: bool  # False for a possible coincidence, such as the h of glc_h


class Carriers:
    """The dissipation reaction of each carrier, in each compartment and community member.

    Members may share compartment names, and ids follow no convention. So an ATP is paired with
    the ADP whose id has the same affixes, or else with the nearest one in the network.
    """

    def __init__(self, metabolites: list[Metabolite], internal: sp.csc_array) -> None:
        """`internal` holds the columns of the internal reactions."""
        self._metabolites, self._internal = metabolites, internal
        self._compartments = [_get_compartment(item) for item in metabolites]
        self._matches: dict[str, list[_Match]] = defaultdict(list)
        sizes = Counter(self._compartments)
        for row in sorted(range(len(metabolites)), key=lambda row: -sizes[self._compartments[row]]):
            for compound, match in _match_compounds(row, metabolites[row]):
                self._matches[compound].append(match)
        self._row_by_affixes: dict[tuple[str, str, Affixes], int] = {
            (compound, self._compartments[item.row], item.affixes): item.row
            for compound, matches in self._matches.items()
            for item in matches
            if item.affixes
        }
        self._dissipations = [
            *self._find_chemical_dissipations(),
            *self._find_proton_dissipations(),
        ]
        self.charged_ids: dict[str, list[str]] = {}  # by carrier
        for carrier, terms in self._dissipations:
            self.charged_ids.setdefault(carrier, []).append(metabolites[next(iter(terms))].id)

    def list_dissipations(self) -> list[Dissipation]:
        """Return the dissipations. Each label gets one cycle, so in a community they all differ."""
        rows = [next(iter(terms)) for _, terms in self._dissipations]
        locations = {
            (carrier, "" if self._is_in_compartment(row, "c") else self._compartments[row])
            for (carrier, _), row in zip(self._dissipations, rows, strict=True)
        }
        if len(locations) == len(rows):  # no carrier is twice in a compartment, or in two cytosols
            return self._dissipations
        return [
            (f"{carrier} ({self._metabolites[row].id})", terms)
            for (carrier, terms), row in zip(self._dissipations, rows, strict=True)
        ]

    def build_notes(self) -> list[str]:
        notes = [] if self.charged_ids else ["No carrier was recognised with all its compounds."]
        certain = {
            name for name, items in self._matches.items() if any(m.is_certain for m in items)
        }
        present = [name for name, terms in _DISSIPATIONS.items() if next(iter(terms)) in certain]
        if untried := [name for name in present if name not in self.charged_ids]:
            notes.append(
                f"No cycle was sought for {format_inline_list(untried)}, whose dissipation has "
                "compounds that were not recognised by their ids or names."
            )
        return notes

    def _is_in_compartment(self, row: int, code: str) -> bool:
        """Return whether `row` is in compartment `code`: for c, in c, c0, C_c, Bug_c or cytosol."""
        compartment = re.sub(r"^C_(?=[a-z]\d*$)", "", self._compartments[row])
        words = [word.rstrip("0123456789") for word in _WORD.findall(compartment.lower())]
        return any(word == code or word.startswith(_COMPARTMENT_PREFIXES[code]) for word in words)

    def _find_chemical_dissipations(self) -> Iterator[Dissipation]:
        for carrier, terms in _DISSIPATIONS.items():
            charged, *others = terms
            for own in self._matches[charged]:
                partners = {name: self._find_partner(own, charged, name) for name in others}
                rows = {charged: own.row} | partners
                if all(row is not None or name in _OPTIONAL for name, row in rows.items()):
                    yield carrier, {row: terms[k] for k, row in rows.items() if row is not None}

    def _find_partner(self, own: _Match, charged: str, compound: str) -> int | None:
        compartment = self._compartments[own.row]
        if (row := self._row_by_affixes.get((compound, compartment, own.affixes))) is not None:
            return row
        rows = [
            item.row
            for item in self._matches[compound]
            if item.is_certain
            and self._compartments[item.row] == compartment
            # Otherwise it belongs to another member's carrier.
            and (charged, compartment, item.affixes) not in self._row_by_affixes
        ]
        if not own.is_certain and own.affixes:
            prefix, suffix = own.affixes
            ids = [(row, _normalize_id(self._metabolites[row])) for row in rows]
            rows = [row for row, id_ in ids if id_.startswith(prefix) and id_.endswith(suffix)]
        return self._find_nearest(own.row, rows)

    def _find_proton_dissipations(self) -> Iterator[Dissipation]:
        protons = [item.row for item in self._matches["h"]]
        inner = [row for row in protons if self._is_in_compartment(row, "c")]
        mitochondrial = [row for row in protons if self._is_in_compartment(row, "m")]
        for outer in (row for row in protons if self._is_in_compartment(row, "p")):
            row = self._find_nearest(outer, inner)
            # Beside mitochondria, p is the peroxisome and not the periplasm.
            if row is not None and not self._adjacency[[row]][:, mitochondrial].nnz:
                yield "PROTON", {outer: -1, row: 1}

    @cached_property
    def _adjacency(self) -> sp.csr_array:
        """The number of reactions that each pair of metabolites shares."""
        incidence = (self._internal != 0).astype(float)
        return sp.csr_array(incidence @ incidence.T)

    def _find_nearest(self, start: int, rows: list[int]) -> int | None:
        """Return the row of `rows` nearest to `start`. Ties go to the one with the most paths."""
        if len(rows) < 2:
            return rows[0] if rows else None
        paths, reached = np.zeros(len(self._compartments)), 0
        paths[start] = 1
        while not paths[rows].any() and np.count_nonzero(paths) > reached:
            reached = int(np.count_nonzero(paths))
            paths += self._adjacency @ (paths / paths.max())
        return rows[int(np.argmax(paths[rows]))] if paths[rows].any() else None


def _match_compounds(row: int, metabolite: Metabolite) -> Iterator[tuple[str, _Match]]:
    text, name = _normalize_id(metabolite), _NAME_DECORATION.sub("", metabolite.name.lower())
    certain_compound = _identify_compound(text) or _identify_compound(name)
    words = list(_WORD.finditer(text))
    spans = [(word.start(), word.end()) for word in words]
    spans += [(one.start(), two.end()) for one, two in pairwise(words) if two[0] == "l"]  # glu__L
    affixes = {
        compound: (text[:start], text[end:])
        for start, end in reversed(spans)
        if (compound := _COMPOUNDS.get(" ".join(_WORD.findall(text[start:end]))))
    }
    for compound in [certain_compound] if certain_compound else affixes:
        yield compound, _Match(row, affixes.get(compound), certain_compound is not None)


def _identify_compound(text: str) -> str | None:
    for name in (_COMPARTMENT_SUFFIX.sub("", text), text):
        if compound := _COMPOUNDS.get(" ".join(_WORD.findall(name))):
            return compound
    return None


def _normalize_id(metabolite: Metabolite) -> str:
    """Return the id in lowercase, without SBML's prefix and its escapes for brackets."""
    text = metabolite.id.lower().removeprefix("m_")
    return text.replace("__91__", "[").replace("__93__", "]")


def _get_compartment(metabolite: Metabolite) -> str:
    suffix = _COMPARTMENT_SUFFIX.search(_normalize_id(metabolite))
    return metabolite.compartment or (suffix[0].strip(" _[]()") if suffix else "")


def find_energy_cycles(
    closed: FluxCone, dissipations: list[Dissipation], context: AnalysisContext
) -> dict[str, Vector]:
    """Map each carrier that can be charged to a minimal flux that charges one unit of it."""
    if not dissipations:
        return {}
    columns = sp.lil_array((closed.A.shape[0], len(dissipations)))
    for k, (_, terms) in enumerate(dissipations):
        columns[list(terms), k] = list(terms.values())
    # A dissipation that is blocked with all the others present is also blocked alone.
    cone = closed.append_columns(sp.csc_array(columns))
    active = find_active(cone, context).active
    cycles: dict[str, Vector] = {}
    for column, (carrier, _) in enumerate(dissipations, closed.column_count):
        if active[column] and carrier not in cycles and not context.monitor.termination_status:
            others = ~active | (np.arange(cone.column_count) >= closed.column_count)
            others[column] = False
            flux = _find_minimal_cycle(cone.close_columns(np.flatnonzero(others)), column, context)
            if flux is not None:
                cycles[carrier] = flux[: closed.column_count] / flux[column]
    return cycles


def _find_minimal_cycle(cone: FluxCone, column: int, context: AnalysisContext) -> Vector | None:
    active = find_active(cone, context).active
    if not active[column]:
        return None
    form = cone.close_columns(np.flatnonzero(~active)).to_standard_form()
    costs = np.ones(len(form.free))
    point = context.find_minimal_support(form.A, form.free, form.columns == column, costs)
    if point.vector is None:
        context.mark_unproved("Stalled: a carrier can be charged, but no cycle was found.")
        return None
    return form.to_flux(point.vector)
