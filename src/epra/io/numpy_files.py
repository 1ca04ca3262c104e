"""Reads NumPy's .npy and .npz files and SciPy's sparse .npz, with validation and no pickle."""

import io
import warnings
import zipfile
from types import SimpleNamespace
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from epra.io.assembly import StoredMatrix, assemble_csc, check_shape, select_variable
from epra.io.source import Source, describe_decompression_excess, quote_text
from epra.validation import as_doubles, require_unrounded

NPY_SIGNATURE = b"\x93NUMPY"
ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")


def read_npy(source: Source) -> np.ndarray:
    return _read_array(source, io.BytesIO(source.data), len(source.data))


def load_arrays(source: Source) -> dict[str, np.ndarray]:
    """Return the arrays of an .npz file by name."""
    with source.wrap_errors(".npz file"), zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            if {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
                raise source.make_error("this is a spreadsheet's workbook: save the sheet as CSV")
            raise source.make_error("this is a zip archive with no numpy arrays: unpack it first")
        # zipfile bounds the output of deflate by the declared size, but not that of bzip2 or LZMA.
        if {m.compress_type for m in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise source.make_error("the .npz file has a compression method other than deflate")
        size = sum(member.file_size for member in members)
        if excess := describe_decompression_excess(len(source.data), size):
            raise source.make_error(f"the .npz file {excess}")
        return {m.filename[:-4]: _read_array(source, archive.open(m), m.file_size) for m in members}


def read_npz(source: Source, variable: str | None) -> StoredMatrix:
    arrays = load_arrays(source)
    if {"format_version", "x", "y"} <= arrays.keys():
        raise source.make_error("this is an answer file, not a matrix")
    if not {"format", "shape", "data"} <= arrays.keys():
        if {"indptr", "indices", "data"} <= arrays.keys():
            raise source.make_error("the sparse arrays lack a format: use scipy.sparse.save_npz")
        return select_variable(source, arrays, variable)
    if variable is not None:
        raise source.make_error("the file holds one unnamed matrix: omit --variable")
    with source.wrap_errors("sparse .npz file"):
        return _assemble_sparse(source, arrays)


def _read_array(source: Source, stream: IO[bytes], size: int) -> np.ndarray:
    # No read exceeds the declared `size`, so deflate stops there even if a header is wrong.
    bounded: Any = SimpleNamespace(read=lambda count: stream.read(min(count, size)))
    with source.wrap_errors("array"), warnings.catch_warnings(action="ignore"), stream:
        try:
            return np.lib.format.read_array(bounded, allow_pickle=False)
        except ValueError as error:
            if "allow_pickle=False" not in str(error):
                raise
        raise source.make_error(
            "the file holds pickled objects, which are not safe to load; "
            "save a sparse matrix with scipy.sparse.save_npz"
        )


def _assemble_sparse(source: Source, arrays: dict[str, np.ndarray]) -> sp.sparray:
    layout = arrays["format"].item()
    layout = layout.decode() if isinstance(layout, bytes) else layout
    if arrays["shape"].shape != (2,):
        raise source.make_error("the file holds a vector or a tensor, not a matrix")
    for name in arrays.keys() & {"shape", "indptr", "indices", "row", "col", "coords", "offsets"}:
        if arrays[name].size and arrays[name].dtype.kind not in "iu":
            raise ValueError(f"{name} is not an integer array")
    (m, n), values = arrays["shape"].tolist(), arrays["data"]
    check_shape(source, (m, n))
    if values.dtype.kind not in "biuf":
        raise source.make_error(f"the matrix holds {values.dtype} values: it must be real")
    values = as_doubles(values, "the matrix")
    require_unrounded(arrays["data"], "the matrix")
    match layout:
        case "csc":
            return assemble_csc(source, (m, n), arrays["indptr"], arrays["indices"], values)
        case "csr":
            return assemble_csc(source, (n, m), arrays["indptr"], arrays["indices"], values).T
        case "coo":
            coords = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
            return sp.coo_array((values, tuple(coords)), shape=(m, n))
        case "bsr":
            grid, ones = (n // values.shape[2], m // values.shape[1]), np.ones(len(values))
            pattern = assemble_csc(source, grid, arrays["indptr"], arrays["indices"], ones)
            return sp.bsr_array((values[: pattern.nnz], pattern.indices, pattern.indptr), (m, n))
        case "dia":
            diagonal, columns = np.nonzero(values[:, :n])
            rows = columns - arrays["offsets"].astype(np.int64)[diagonal]
            is_inside = (rows >= 0) & (rows < m)
            entries = values[diagonal, columns][is_inside]
            return sp.coo_array((entries, (rows[is_inside], columns[is_inside])), shape=(m, n))
    raise source.make_error(f"unknown sparse format {quote_text(str(layout))}")
