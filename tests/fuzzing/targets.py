"""Each parser as a function of a file, with small valid files for a fuzzer to start from.

Any content must give a valid result or an InputError.
"""

import io
import runpy
import tempfile
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io

import epra
from epra.io.answer import read_answer
from epra.io.metabolic import read_network
from epra.io.models import read_model
from epra.io.tables import read_table
from epra.io.tables.protocol import Role

MATRICES = runpy.run_path(str(Path(__file__).parents[1] / "io" / "test_fuzz.py"))["SAMPLES"]
TEXTS = ("coordinate", "array", "boeing", "csv", "semicolons", "whitespace")
PETSC = np.array([1211216, 2, 2, 2, 1, 1, 0, 1], ">i4").tobytes() + np.ones(2, ">f8").tobytes()
MPS = b"""NAME m\nOBJSENSE\n MAX\nROWS\n N c\n L a\n E b\n G d\nCOLUMNS\n M 'MARKER' 'INTORG'
 x c 1 a 1\n M 'MARKER' 'INTEND'\n y b -2.5e1 d 1\n z d 3\nRHS\n r a 4 c 1\nRANGES\n g b 2
BOUNDS\n UP b x 4\n MI b y\n SC b z 9\nENDATA\n"""
LP = b"""\\ note\nMaximize\n o: 2 x + y + [ x^2 + 2 x * y ]/2\nSubject To\n a: x + 3.5e1 y <= 4
 b: -1 <= x - z <= 2\n y + z = 1\nBounds\n y free\n -inf <= z <= 8\nGeneral\n x\nEnd\n"""
SBML = b"""<?xml version="1.0" encoding="UTF-8"?><sbml xmlns:fbc="f"><model><listOfSpecies>
<species id="a" compartment="c" boundaryCondition="false" fbc:chemicalFormula="H2O"/>
</listOfSpecies><listOfParameters><parameter id="p" value="9"/></listOfParameters>
<listOfReactions><reaction id="r" reversible="false" sboTerm="SBO:0000627" fbc:upperFluxBound="p">
<listOfProducts><speciesReference species="a" stoichiometry="1.5"/></listOfProducts>
</reaction></listOfReactions></model></sbml>"""
COBRA = b"""{"metabolites": [{"id": "a", "compartment": "c", "formula": "H2O"}], "reactions": [{
"id": "r", "metabolites": {"a": 1.5}, "lower_bound": 0, "annotation": {"sbo": "SBO:0000627"},
"upper_bound": 9}]}"""
YAML = b"""!!omap\n- metabolites:\n  - !!omap\n    - id: &a "a"\n- reactions:\n  - {id: *a,
    metabolites: {a: 1.5}, lower_bound: 0, upper_bound: .inf}\n"""
TABLES = [b'Title\ny,x,id\n0,1.5,"a, b"\n2,NA,c\n', b"sep=;\r\ny;x\r\n1;2,5\r\n;\r\n0;true\r\n"]
CONE = np.array([[1, -2, 3, -1, 2], [2, 1, -1, -3, 1], [1, 1, 2, -2, -3]])


def check_matrix(path):
    A = epra.read(path)
    A.check_format(full_check=True)
    assert np.isfinite(A.data).all()


def check_model(path):
    system = read_model(path).system
    system.A.check_format(full_check=True)
    assert np.isfinite(system.A.data).all() and not np.isnan(system.bounds).any()
    assert len(system.names) == len(system.bounds) == sum(system.A.shape)


def check_network(path):
    result = read_network(path)
    assert result.S.shape == (len(result.metabolites), len(result.reactions))
    assert np.isfinite(result.S.data).all()


def check_table(path):
    result = read_table(path)
    for name in [name for name in result.names if result.names.count(name) == 1][:3]:
        rows = len(result.read_column(name, Role.LABELS))
        assert len(result.read_column(name, Role.OUTCOME)) == rows
        assert not rows or result.encode_with_column("separated", [True] * rows)


def check_answer(path):
    assert len(read_answer(_wrap_in_archive(path, "y", x=np.ones(2)), (1, 2)).y) == 1


def check_checkpoint(path):
    """Fuzz only the header, since the checksums reject any mutation of a complete archive."""
    with np.load(io.BytesIO(_create_checkpoint())) as saved:
        arrays = dict(saved) | {"epra_checkpoint": path.read_bytes().decode("latin-1")}
    path.write_bytes(_serialize(np.savez, **arrays))
    assert epra.solve(CONE, checkpoint=path, presolve=False, max_rounds=1).message


def _wrap_in_archive(path, name, **others):
    content = io.BytesIO(_serialize(np.savez, **others))
    with zipfile.ZipFile(content, "a") as archive:
        archive.writestr(f"{name}.npy", path.read_bytes())
    path.write_bytes(content.getvalue())
    return path


def _serialize(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


@cache
def _create_checkpoint():
    with tempfile.TemporaryDirectory() as directory:
        epra.solve(
            CONE, checkpoint=(path := Path(directory, "state")), presolve=False, max_rounds=1
        )
        return path.read_bytes()


def _read_checkpoint_header():
    with np.load(io.BytesIO(_create_checkpoint())) as saved:
        return str(saved["epra_checkpoint"]).encode()


def _serialize_cobra_matlab():
    names = {"rxns": np.array(["r"], object), "mets": np.array(["a"], object)}
    return _serialize(scipy.io.savemat, {"model": {"S": [[1.0]], "lb": 0.0, "ub": 9.0, **names}})


def _serialize_stata(version):
    frame = pd.DataFrame({"y": [0, 2], "x": [1.5, np.nan]})
    return _serialize(frame.to_stata, write_index=False, version=version)


TARGETS = {
    "matrix-text": (check_matrix, [MATRICES[name] for name in TEXTS]),
    "matrix-binary": (
        check_matrix,
        [PETSC, *(MATRICES[name] for name in MATRICES if name not in TEXTS)],
    ),
    "mps": (check_model, [MPS]),
    "lp": (check_model, [LP]),
    "network": (check_network, [SBML, COBRA, YAML, _serialize_cobra_matlab()]),
    "table": (check_table, [*TABLES, _serialize_stata(114), _serialize_stata(118)]),
    "answer": (check_answer, [_serialize(np.save, [1.0])]),
    "checkpoint": (check_checkpoint, [_read_checkpoint_header()]),
}
