"""Reads a model struct from a MATLAB file of the COBRA Toolbox, RAVEN or cobrapy.

Genes and annotations are converted to their names in COBRA JSON.
"""

import math
import re
from functools import partial
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from epra.arrays import Vector
from epra.errors import InputError
from epra.io.matlab import Struct, Value, load_variables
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
    split_by_indptr,
)
from epra.io.source import Source, quote_text
from epra.validation import as_csr, require_unrounded

# The fields that the network holds, or that follow from those. All names are in lower case.
_IN_NETWORK = {
    *("s", "b", "c", "lb", "ub", "csense", "rev", "unconstrained", "rxngenemat", "rules"),
    *("rxns", "mets", "metcomps", "comps", "compnames"),
    *("genes", "d", "dsense", "ctrs", "e", "evars", "evarlb", "evarub", "evarc"),
    *("osense", "osensestr"),
}
_MODEL_KEYS = {"id": "id", "modelid": "id", "name": "name", "modelname": "name"}
_ATTRIBUTES = {
    "metnames": "name",
    "rxnnames": "name",
    "metformulas": "formula",
    "metcharges": "charge",
    "metcharge": "charge",
    "grrules": "gene_reaction_rule",
    "subsystems": "subsystem",
    "genenames": "name",
    "geneshortnames": "name",
}
# Fields whose namespace cannot be read off their name, as that of rxnBiGGID can.
_NAMESPACES = {
    "eccodes": "ec-code",
    "rxnecnumbers": "ec-code",
    "rxnsboterms": "sbo",
    "metsboterms": "sbo",
    "inchis": "inchi",
    "metinchistring": "inchi",
    "metkeggid": "kegg.compound",
    "metkeggglycanid": "kegg.glycan",
    "metkeggdrugid": "kegg.drug",
    "metpubchemid": "pubchem.compound",
    "metmetanetxid": "metanetx.chemical",
    "metseedid": "seed.compound",
    "metsabiorkid": "sabiork.compound",
    "metbiggid": "bigg.metabolite",
    "rxnkeggpathways": "kegg.pathway",
    "rxnbiocycid": "biocyc",
    "rxnrheaid": "rhea",
    "rxnreactomeid": "reactome",
    "rxnbrendaid": "brenda",
    "geneentrezid": "ncbigene",
    "genekeggid": "kegg.genes",
}
_UNPREFIXED = {
    **dict.fromkeys(("eccodes", "grrules", "subsystems", "confidencescores"), "rxn"),
    "inchis": "met",
    "proteins": "gene",
}
_DATABASE = re.compile(r"(?:met|rxn|gene)(?:is)?(\w+)id")
_SEPARATOR = re.compile(r"\s*[;,|]\s*|\s+(?:or|and)\s+")
_REFERENCES = {"pubmed": re.compile(r"(?:PMID:? ?)?(\d+)"), "doi": re.compile(r"(10\.\d+/\S+)")}


def describe_matlab(
    model: Struct, metabolites: list[Metabolite], reactions: list[Reaction]
) -> Description:
    names = zip(_list_cells(model.get("comps")), _list_cells(model.get("compNames")), strict=False)
    sense = "".join(map(str, _list_cells(model.get("osenseStr")))).lower()
    description = Description(
        compartments={str(key): str(name or "") for key, name in names},
        metabolites={item.id: {} for item in metabolites},
        reactions={item.id: {} for item in reactions},
        genes=[{"id": str(name or "")} for name in _list_cells(model.get("genes"))],
        minimizes=sense.startswith("min") if sense else _list_cells(model.get("osense")) == [1],
    )
    owners = {
        "met": list(description.metabolites.values()),
        "rxn": list(description.reactions.values()),
        "gene": description.genes,
    }
    unread = []
    for field, column in model.items():
        key, cells = field.lower(), _list_cells(column)
        prefix = next(filter(_UNPREFIXED.get(key, key).startswith, owners), None)
        if key in _IN_NETWORK or _is_empty(column):
            continue
        if prefix and len(cells) == len(owners[prefix]):
            for entry, cell in zip(owners[prefix], cells, strict=True):
                _add_field(entry, field, cell)
        elif isinstance(column, dict) and all(len(_list_cells(v)) <= 1 for v in column.values()):
            description.model.setdefault("notes", {}).update(_convert_cell(column))
        elif len(cells) == 1 and not isinstance(column, dict):
            description.model[_MODEL_KEYS.get(key, field)] = cells[0]
        else:
            unread.append(field)
    description.model.setdefault("name", description.model.get("description"))
    for entry, rule in zip(owners["rxn"], _list_cells(model.get("rules")), strict=False):
        if rule and not entry.get("gene_reaction_rule"):
            entry["gene_reaction_rule"] = _substitute_gene_ids(str(rule), description.genes)
    if unread:
        description.lost.append(f"the fields {', '.join(unread)}")
    return description


def _add_field(entry: Entry, field: str, cell: object) -> None:
    key = field.lower()
    parts = _as_list(cell)
    if not parts:
        return
    if key in _ATTRIBUTES and _ATTRIBUTES[key] not in entry:
        entry[_ATTRIBUTES[key]] = cell
    elif key.endswith("miriams") and isinstance(cell, dict):
        names, values = (_as_list(cell.get(part)) for part in ("name", "value"))
        for name, value in zip(names, values, strict=False):
            _add_annotation(entry, "pubmed" if name == "pmid" else str(name), str(value))
    elif key == "rxnreferences":
        _add_references(entry, field, "; ".join(map(str, parts)))
    elif namespace := _get_namespace(key):
        for text in map(str, parts):
            is_structure = namespace == "inchi" or text.startswith("InChI=")
            for value in filter(None, [text] if is_structure else _SEPARATOR.split(text.strip())):
                _add_annotation(entry, namespace, value)
    else:
        entry.setdefault("notes", {})[re.sub("^(met|rxn|gene)", "", field)] = cell


def _as_list(cell: object) -> list[object]:
    return [part for part in (cell if isinstance(cell, list) else [cell]) if part not in (None, "")]


def _add_references(entry: Entry, field: str, text: str) -> None:
    """Annotate `entry` with the identifiers in `text`. Any other content goes to its notes."""
    for part in filter(None, _SEPARATOR.split(text.strip())):
        for namespace, form in _REFERENCES.items():
            if (match := form.fullmatch(part)) and (part != match[1] or " " not in text):
                _add_annotation(entry, namespace, match[1])
                break
        else:
            entry.setdefault("notes", {})[field.removeprefix("rxn")] = text


def _get_namespace(key: str) -> str:
    if key in _NAMESPACES or not (match := _DATABASE.fullmatch(key)):
        return _NAMESPACES.get(key, "")
    name = match[1].replace("__46__", ".")
    return f"{name}.reaction" if key.startswith("rxn") and "." not in name else name


def _add_annotation(entry: Entry, namespace: str, value: str) -> None:
    annotation = entry.setdefault("annotation", {})
    if namespace == "sbo" and namespace not in annotation:
        annotation[namespace] = value
    else:
        annotation[namespace] = [*_as_list(annotation.get(namespace)), value]


def _substitute_gene_ids(rule: str, genes: list[Entry]) -> str:
    """Convert a rule of the Toolbox, such as x(1) & x(2), to gene ids."""

    def get_gene_id(match: re.Match[str]) -> str:
        number = int(match[1])
        return str(genes[number - 1]["id"]) if 0 < number <= len(genes) else match[0]

    rule = re.sub(r"\|+", " or ", re.sub("&+", " and ", rule))
    return " ".join(re.sub(r"x\((\d{1,9})\)", get_gene_id, rule).split())


def _is_empty(column: Value) -> bool:
    """Return whether a field has no data. An object or a function handle (None) counts as data."""
    if isinstance(column, str | list | dict):
        return all(cell in (None, "") for cell in _list_cells(column))
    return 0 in getattr(column, "shape", ())


def _list_cells(column: Value) -> list[Any]:
    """Return a field's entries as strings, numbers, lists or dicts, with None if missing."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        numbers = column.astype(float).ravel().tolist()
        return [None if not math.isfinite(x) else int(x) if x.is_integer() else x for x in numbers]
    if isinstance(column, str | dict):
        return [_convert_cell(column)]
    return [_convert_cell(cell) for cell in column] if isinstance(column, list) else []


def _convert_cell(cell: Value) -> Any:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, dict):
        return {key: _convert_cell(value) for key, value in cell.items()}
    parts = [part for part in _list_cells(cell) if part not in (None, "")]
    return parts[0] if len(parts) == 1 else parts or None


_REQUIRED = ("S", "rxns", "mets", "lb", "ub")
_COMPARTMENT_SUFFIX = re.compile(r"[\[(_]([a-z]\w?)[\])]?$")  # glc[e], glc(e) or glc_e


def read_matlab(source: Source) -> Network:
    model = _find_model(source, load_variables(source))
    try:
        S = sp.csc_array(as_csr(model["S"], "S"))
        metabolites = _read_metabolites(model, S.shape[0])
        reactions = _read_reactions(model, S, [metabolite.id for metabolite in metabolites])
        _require_steady_state(model)
        extras = _read_extras(model, metabolites, reactions)
    except InputError as error:
        raise source.make_error(str(error)) from error
    return assemble_network(metabolites, reactions, source.make_error, extras)


def _find_model(source: Source, variables: Struct) -> Struct:
    """Return the one struct with a field S, or else `variables` if the struct was unpacked."""
    models = {k: v for k, v in variables.items() if isinstance(v, dict) and "S" in v}
    if len(models) > 1:
        raise source.make_error(f"there are several models ({', '.join(models)}): save one alone")
    model = next(iter(models.values()), variables)
    if missing := [name for name in _REQUIRED if name not in model]:
        raise source.make_error(f"this is not a COBRA model: it has no {', '.join(missing)}")
    return model


def _read_metabolites(model: Struct, count: int) -> list[Metabolite]:
    ids = _read_ids(model, "mets", count)
    compartments = _read_compartments(model, ids)
    is_boundary = (
        _read_numbers(model, "unconstrained", count) if "unconstrained" in model else [0] * count
    )
    names = _read_strings(model, "metNames", count)
    formulas = _read_strings(model, "metFormulas", count)
    return [
        Metabolite(
            ids[i], compartments[i], bool(is_boundary[i]), name=names[i], formula=formulas[i]
        )
        for i in range(count)
    ]


def _read_compartments(model: Struct, ids: list[str]) -> list[str]:
    numbers, names = model.get("metComps"), _get_cell_list(model, "comps")
    if isinstance(numbers, np.ndarray) and numbers.size == len(ids):
        by_number = dict(enumerate(map(str, names), 1))
        return [by_number.get(number, str(number)) for number in numbers.ravel().tolist()]
    if all(named := _read_strings(model, "metComps", len(ids))):
        return named
    return [match[1] if (match := _COMPARTMENT_SUFFIX.search(name)) else "" for name in ids]


def _read_reactions(model: Struct, S: sp.csc_array, metabolites: list[str]) -> list[Reaction]:
    count = S.shape[1]
    ids = _read_ids(model, "rxns", count)
    reactions = _read_columns(model, ids, ("lb", "ub", "c"), _list_column_terms(S, metabolites))
    annotations = _get_cell_list(model, "rxnSBOTerms") or _get_cell_list(model, "rxnMiriams")
    for reaction, annotation in zip(reactions, annotations, strict=False):
        reaction.sbo = parse_sbo_term(annotation)
    for reaction, name in zip(reactions, _read_strings(model, "rxnNames", count), strict=True):
        reaction.name = name
    return reactions


def _read_columns(
    model: Struct, ids: list[str], fields: tuple[str, ...], terms: list[list[tuple[str, float]]]
) -> list[Reaction]:
    """Return the columns whose lower bounds, upper bounds and objective are in `fields`."""
    lower, upper = (_read_numbers(model, name, len(ids)) for name in fields[:2])
    has_objective = _has_field(model, fields[2])
    costs = _read_numbers(model, fields[2], len(ids)) if has_objective else np.zeros(len(ids))
    return [
        Reaction(name, "", lower[j], upper[j], terms[j], objective=costs[j])
        for j, name in enumerate(ids)
    ]


def _read_extras(model: Struct, metabolites: list[Metabolite], reactions: list[Reaction]) -> Extras:
    """Read the Toolbox's S v + E u = 0 and its bounds d on C v + D u, with extra variables u."""
    extras = Extras(describe=partial(describe_matlab, model, metabolites, reactions))
    if _has_field(model, "evarlb") or _has_field(model, "E") or _has_field(model, "D"):
        extras.variables = _read_variables(model, [metabolite.id for metabolite in metabolites])
    if _has_field(model, "C"):
        extras.couplings = _read_couplings(model, reactions, extras.variables)
    if _has_field(model, "A") and not _is_same_matrix(model["A"], model["S"]):
        extras.notes.append("The constraints in A were ignored: only those in S and C count.")
        extras.unsupported_constraints.append("the matrix A")
    return extras


def _is_same_matrix(A: Value, S: Value) -> bool:
    is_alike = getattr(A, "shape", None) == getattr(S, "shape", ())
    return is_alike and not (sp.csr_array(A) != sp.csr_array(S)).nnz


def _read_variables(model: Struct, metabolites: list[str]) -> list[Reaction]:
    count = np.size(cast(ArrayLike, model.get("evarlb", [])))
    names = _read_strings(model, "evars", count)
    ids = [name or f"variable {j + 1}" for j, name in enumerate(names)]
    terms = _list_column_terms(_read_block(model, "E", len(metabolites), count), metabolites)
    return _read_columns(model, ids, ("evarlb", "evarub", "evarc"), terms)


def _read_couplings(
    model: Struct, reactions: list[Reaction], variables: list[Reaction]
) -> list[Coupling]:
    count = as_csr(model["C"], "C").shape[0]
    blocks = (
        _read_block(model, "C", count, len(reactions)),
        _read_block(model, "D", count, len(variables)),
    )
    terms = _list_column_terms(
        sp.csc_array(sp.hstack(blocks).T), [item.id for item in reactions + variables]
    )
    d = _read_numbers(model, "d", count)
    senses = "".join(map(str, _get_cell_list(model, "dsense"))).upper()
    if len(senses) != count or set(senses) - set("LEG"):
        raise InputError(f"dsense must hold L, E or G for each of the {count} rows of C")
    return [
        Coupling(
            id=name or f"constraint {i + 1}",
            lower=-math.inf if senses[i] == "L" else d[i],
            upper=math.inf if senses[i] == "G" else d[i],
            terms=terms[i],
        )
        for i, name in enumerate(_read_strings(model, "ctrs", count))
    ]


def _read_block(model: Struct, name: str, rows: int, columns: int) -> sp.csc_array:
    block = sp.csc_array(as_csr(model[name], name) if _has_field(model, name) else (rows, columns))
    if block.shape != (rows, columns):
        raise InputError(f"{name} must have {rows} rows and {columns} columns")
    return block


def _list_column_terms(matrix: sp.csc_array, names: list[str]) -> list[list[tuple[str, float]]]:
    """Return the (row name, value) pairs of each column."""
    entries = zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True)
    return split_by_indptr(matrix, [(names[i], value) for i, value in entries])


def _has_field(model: Struct, name: str) -> bool:
    """Return whether the field exists and is not [], which MATLAB leaves in an unused one."""
    return model.get(name) is not None and 0 not in getattr(model[name], "shape", ())


def _read_strings(model: Struct, name: str, count: int) -> list[str]:
    texts = [item.strip() if isinstance(item, str) else "" for item in _get_cell_list(model, name)]
    return texts if len(texts) == count else [""] * count


def _require_steady_state(model: Struct) -> None:
    b, senses = model.get("b"), "".join(map(str, _get_cell_list(model, "csense")))
    if (isinstance(b, np.ndarray) and b.any()) or (sp.issparse(b) and sp.csr_array(b).nnz):
        raise InputError("b is not zero, and only S v = 0 is covered")
    if others := set(senses.upper()) & set("LG"):
        raise InputError(f"csense holds {quote_text(min(others))}, and only S v = 0 is covered")


def _get_cell_list(model: Struct, name: str) -> list[Value]:
    value = model.get(name)
    if isinstance(value, str):
        return [value]
    return value if isinstance(value, list) else []


def _read_ids(model: Struct, name: str, count: int) -> list[str]:
    cells = _get_cell_list(model, name)
    ids = [cell.strip() for cell in cells if isinstance(cell, str)]
    if not len(ids) == len(cells) == count:
        raise InputError(f"{name} must be a cell array of {count} strings, to match S")
    return ids


def _read_numbers(model: Struct, name: str, count: int) -> Vector:
    values = model.get(name)
    if isinstance(values, sp.sparray) and values.shape in ((count, 1), (1, count)):
        values = values.toarray()
    if (
        not isinstance(values, np.ndarray)
        or values.dtype.kind not in "biuf"
        or values.size != count
    ):
        raise InputError(f"{name} must hold {count} real numbers, to match S")
    require_unrounded(values, name)
    return values.astype(float).ravel()
