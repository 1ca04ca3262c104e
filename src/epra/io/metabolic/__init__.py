"""Reads a metabolic model, detecting its format from its content."""

import re

from epra.io.matlab import is_matlab
from epra.io.metabolic.cobra_json import is_yaml, read_json, read_yaml
from epra.io.metabolic.cobra_matlab import read_matlab
from epra.io.metabolic.network import Network
from epra.io.metabolic.sbml import read_sbml
from epra.io.source import read_source
from epra.storage import PathLike


def read_network(path: PathLike) -> Network:
    source = read_source(path)
    if is_matlab(source.data):
        return read_matlab(source)
    if source.data.startswith(b"PK\x03\x04"):
        raise source.make_error(
            "this is a zip archive or a workbook: give an SBML, JSON, YAML or .mat file"
        )
    declared = re.match(
        rb"""\s*<\?xml[^>]*encoding=["'](ISO-8859-\d+|windows-\d+)""", source.data, re.I
    )
    text = source.decode_text(declared[1].decode() if declared else None)
    first = text.lstrip()[:1]
    if first == "<":
        return read_sbml(source, text)
    if first == "{" or re.match(r"(?:(?://|/\*|```).*\n)+\{", text):  # JSON under a comment
        return read_json(source, text)
    if is_yaml(text):
        return read_yaml(source, text)
    raise source.make_error("this is not a model in SBML, COBRA JSON, YAML or COBRA .mat")
