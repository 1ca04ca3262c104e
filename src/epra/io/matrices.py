"""Detects the format of a matrix file from its content, and calls that format's reader."""

import re
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from epra.arrays import use_ieee_arithmetic
from epra.errors import InputError
from epra.io.assembly import NamedMatrix, StoredMatrix, check_shape, select_variable
from epra.io.harwell_boeing import is_harwell_boeing, read_harwell_boeing
from epra.io.matlab import HDF5_SIGNATURE, is_matlab, load_variables
from epra.io.matrix_market import is_matrix_market, read_matrix_market
from epra.io.numpy_files import NPY_SIGNATURE, ZIP_SIGNATURES, read_npy, read_npz
from epra.io.petsc_binary import is_petsc_binary, read_petsc_binary
from epra.io.source import Source, read_source
from epra.io.text_matrix import read_text_matrix
from epra.io.text_matrix.table import TableOptions
from epra.storage import PathLike
from epra.validation import RoundedInputError, as_csr

_FOREIGN_BINARY = {
    rb"(?s).{257}ustar": "a tar archive: unpack it first",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard: decompress it first",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet's workbook: save the sheet as CSV",
    rb"\x80[\x02-\x05]": "a pickle, which is not safe to load: use scipy.sparse.save_npz",
    rb"PAR1[\x00-\x1f]": "a Parquet table: save it as CSV or .npy",
    re.escape(HDF5_SIGNATURE): "HDF5, but not MATLAB's: save the matrix as .npz or Matrix Market",
}
# These would parse as a table below a comment.
_FOREIGN_TEXT = {
    r"\A\s*%%.*\b(coordinate|array)\b": "Matrix Market, but its banner is not %%MatrixMarket",
    r"^# type: sparse ": "Octave's text format: save it with -v7",
}
# These fail to parse as a table, and get a more specific error.
_MODELS = {
    r"^(name\b.*|\s*rows\s*)$(?s:.*)^\s*[nelg]\s+\S|^endata\b": "an MPS model: use 'epra lp'",
    r"^\s*(m(in|ax)(imi[sz]e|imum)?|subject to|such that|s\.?t\.?)(\s|:|$)": (
        "an LP model: use 'epra lp'"
    ),
    r"<sbml\b": "an SBML model: use 'epra metabolic'",
}


@use_ieee_arithmetic()
def read_matrix(
    path: PathLike, variable: str | None = None, options: TableOptions | None = None
) -> NamedMatrix:
    """Return the matrix in `path` as a canonical CSR array of finite doubles, with its names."""
    if not isinstance(variable, str | None):
        raise InputError(f"variable must be a name, not {variable!r}")
    source = read_source(path)
    try:
        result = _dispatch_reader(source, variable, options or TableOptions())
    except RoundedInputError as error:
        raise source.make_error(str(error)) from None
    return replace(result, matrix=_convert_to_csr(source, result.matrix))


def _dispatch_reader(source: Source, variable: str | None, options: TableOptions) -> NamedMatrix:
    if source.data.startswith(ZIP_SIGNATURES):
        return NamedMatrix(read_npz(source, variable))
    if not source.data.startswith(NPY_SIGNATURE) and is_matlab(source.data):
        return NamedMatrix(select_variable(source, load_variables(source), variable))
    if variable is not None:
        raise source.make_error("only MATLAB and .npz files have variables: omit --variable")
    if source.data.startswith(NPY_SIGNATURE):
        return NamedMatrix(read_npy(source))
    if is_petsc_binary(source.data):
        return NamedMatrix(read_petsc_binary(source))
    for signature, description in _FOREIGN_BINARY.items():
        if re.match(signature, source.data):
            raise source.make_error(f"this is {description}")
    return _read_text(source, options)


def _read_text(source: Source, options: TableOptions) -> NamedMatrix:
    head = source.decode_head()
    if is_matrix_market(head):
        return NamedMatrix(read_matrix_market(source))
    if is_harwell_boeing(head):
        return NamedMatrix(read_harwell_boeing(source))
    _reject_foreign_text(source, head, _FOREIGN_TEXT)
    try:
        return read_text_matrix(source, options)
    except InputError:
        _reject_foreign_text(source, head, _MODELS)
        raise


def _reject_foreign_text(source: Source, head: str, patterns: dict[str, str]) -> None:
    lines = "\n".join(line.rstrip() for line in head.split("\n") if line.strip())
    for pattern, description in patterns.items():
        if re.search(pattern, lines, re.IGNORECASE | re.MULTILINE):
            raise source.make_error(f"this looks like {description}") from None


def _convert_to_csr(source: Source, matrix: StoredMatrix) -> sp.csr_array:
    if matrix.ndim != 2:
        description = {0: "a single number", 1: "a vector"}.get(matrix.ndim, "an array")
        raise source.make_error(f"this is {description} of shape {matrix.shape}, not a matrix")
    check_shape(source, matrix.shape)
    try:
        with np.errstate(all="ignore"):
            csr = as_csr(matrix)
    except InputError as error:
        raise source.make_error(str(error)) from None
    # Arrays that are views of the file's bytes are read-only.
    is_writable = all(array.flags.writeable for array in (csr.data, csr.indices, csr.indptr))
    return csr if is_writable else csr.copy()
