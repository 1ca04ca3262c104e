"""Loads the variables of a MATLAB file of any version into one representation.

A numeric or logical array becomes a NumPy array with two or more dimensions, a sparse matrix a
`csc_array`, a string a `str`, a struct a `dict`, and a cell array, a struct array or a character
matrix a flat `list` in column-major order. Objects and function handles become None.

Versions 5 to 7 are parsed here, since `scipy.io.loadmat` crashes on an invalid type code and does
not limit decompression. Version 7.3 is HDF5 with every array transposed.
"""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from epra.errors import import_extra
from epra.io.assembly import assemble_csc, check_shape
from epra.io.source import Source, describe_decompression_excess

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
HEADER_BYTES = 128
_VERSION_5_MARKS = (b"\x00\x01IM", b"\x01\x00MI")  # the version and the byte order
INFLATE_BYTES = 1 << 14  # deflate expands about 1000 times at most, so this gives up to 16 MiB
# The type codes of data elements:
_ELEMENT_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_ELEMENT_DTYPES |= {12: "i8", 13: "u8", 17: "u2", 18: "u4"}
_ARRAY, _COMPRESSED, _UTF8 = 14, 15, 16
# The classes of arrays, and their flags:
_CELL, _STRUCT, _CHARACTERS, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_CLASS_DTYPES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_COMPLEX, _LOGICAL = 0x800, 0x200

Value: TypeAlias = "np.ndarray | sp.csc_array | str | Sequence[Value] | Struct | None"
Struct: TypeAlias = dict[str, Value]


def is_matlab(data: bytes) -> bool:
    return _select_loader(data) is not None


def load_variables(source: Source) -> Struct:
    if not (load := _select_loader(source.data)):
        raise source.make_error("this is not a MATLAB file")
    with source.wrap_errors("MATLAB file"):
        return load(source)


def join_char_rows(rows: list[str]) -> str | list[str]:
    """Return one row of a character array as a string, or several without their padding."""
    return [row.rstrip() for row in rows] if len(rows) > 1 else "".join(rows)


def _load_version_5(source: Source) -> Struct:
    if source.data[124:HEADER_BYTES] not in _VERSION_5_MARKS:
        raise ValueError("its header is incomplete")
    stream, variables = _ElementStream(source, memoryview(source.data)[HEADER_BYTES:]), {}
    while stream.remaining:
        name, value = stream.read_array(allow_compressed=True)
        if name:
            variables[name] = value
    return variables


class _ElementStream:
    """Reads the data elements of versions 5 to 7 in sequence from `remaining`."""

    def __init__(self, source: Source, remaining: memoryview) -> None:
        self._source, self.remaining = source, remaining
        self._order = "<" if source.data[126:HEADER_BYTES] == b"IM" else ">"
        self._compressed_bytes = self._inflated_bytes = 0

    def read_array(self, allow_compressed: bool = False) -> tuple[str, Value]:
        """Return the name and the value of the next array."""
        type_code, content = self._read_element()
        if type_code == _COMPRESSED and allow_compressed:
            return _ElementStream(self._source, self._inflate(content)).read_array()
        if type_code != _ARRAY:
            raise ValueError(f"an element of type {type_code} is not an array")
        if not content:
            return "", np.empty((0, 0))
        stream = _ElementStream(self._source, content)
        flags = int(stream._read_numbers()[0])
        shape = (0, 0) if flags & 0xFF == _OPAQUE else tuple(stream._read_numbers().tolist())
        if len(shape) < 2 or min(shape) < 0:
            raise ValueError(f"an array has the shape {shape[:4]}")
        return _decode_name(stream._read_element()[1]), stream._read_value(flags, shape)

    def _read_element(self) -> tuple[int, memoryview]:
        data = self.remaining
        type_code, size = struct.unpack_from(self._order + "II", data)
        if type_code >> 16:  # a small element: up to 4 bytes of data inside the 8-byte tag
            self.remaining = data[8:]
            return type_code & 0xFFFF, data[4 : 4 + min(type_code >> 16, 4)]
        if 8 + size > len(data):
            raise ValueError("a variable is truncated")
        self.remaining = data[8 + size + (0 if type_code == _COMPRESSED else -size % 8) :]
        return type_code, data[8 : 8 + size]

    def _inflate(self, compressed: memoryview) -> memoryview:
        inflater, content = zlib.decompressobj(), bytearray()
        for start in range(0, len(compressed), INFLATE_BYTES):
            chunk = compressed[start : start + INFLATE_BYTES]
            content += inflater.decompress(chunk)
            self._compressed_bytes += len(chunk)
            size = self._inflated_bytes + len(content)
            if excess := describe_decompression_excess(self._compressed_bytes, size):
                raise self._source.make_error(f"a compressed variable {excess}")
        self._inflated_bytes += len(content)
        return memoryview(content)

    def _read_numbers(self, element: tuple[int, memoryview] | None = None) -> np.ndarray:
        type_code, content = element or self._read_element()
        if type_code not in _ELEMENT_DTYPES:
            raise ValueError(f"an element of type {type_code} is not numeric")
        return np.frombuffer(content, self._order + _ELEMENT_DTYPES[type_code])

    def _read_real_or_complex(self, flags: int) -> np.ndarray:
        values = self._read_numbers()
        if flags & _COMPLEX:
            values = values.astype(complex)
            values.imag = self._read_numbers()
        return values

    def _read_value(self, flags: int, shape: tuple[int, ...]) -> Value:
        array_class, count = flags & 0xFF, math.prod(shape)
        if array_class in _CLASS_DTYPES:
            values = self._read_real_or_complex(flags)
            if not flags & _COMPLEX:
                values = values.astype(bool if flags & _LOGICAL else _CLASS_DTYPES[array_class])
            return values.reshape(shape, order="F")
        if array_class == _SPARSE:
            (m, n), rows, indptr = shape, self._read_numbers(), self._read_numbers()
            # MATLAB labels the bytes of a logical matrix as doubles. Each stored one is true.
            values = np.ones(len(rows)) if flags & _LOGICAL else self._read_real_or_complex(flags)
            return assemble_csc(self._source, (m, n), indptr, rows, values)
        if array_class == _CHARACTERS:
            element, m = self._read_element(), shape[0]
            if element[0] == _UTF8:
                text = str(element[1], "utf-8", "replace")
            else:
                text = _decode_utf16(self._read_numbers(element))
            return join_char_rows([text[row::m] for row in range(min(m, len(text)))])
        if array_class == _CELL:
            return [self.read_array()[1] for _ in range(count)]
        return self._read_struct(count) if array_class == _STRUCT else None

    def _read_struct(self, count: int) -> Struct | list[Struct]:
        length, block = int(self._read_numbers()[0]), self._read_element()[1]
        names = [_decode_name(block[k : k + length]) for k in range(0, len(block), max(length, 1))]
        if not names:
            return {}
        records = [{name: self.read_array()[1] for name in names} for _ in range(count)]
        return records[0] if count == 1 else records


def _decode_name(content: memoryview) -> str:
    return bytes(content).partition(b"\0")[0].decode("utf-8", "replace")


def _decode_utf16(code_units: np.ndarray) -> str:
    return code_units.astype("<u2").tobytes().decode("utf-16le", "replace")


def _load_version_73(source: Source) -> Struct:
    h5py = import_extra("h5py", "hdf5", f"{source.name} is a MATLAB v7.3 file: reading it")
    with h5py.File(io.BytesIO(source.data), "r") as file:
        return _Hdf5Reader(source, h5py, file).read_members(file)


class _Hdf5Reader:
    def __init__(self, source: Source, h5py: ModuleType, file: Any) -> None:
        self._source, self._h5py, self._file = source, h5py, file
        self._bytes_read = 0
        self._cache: dict[object, Value] = {}  # many cells may refer to one node

    def read_members(self, group: Any) -> Struct:
        names = [name for name in group if not name.startswith("#")]
        return {name: self._read_value(self._get_member(group, name)) for name in names}

    def _get_member(self, group: Any, name: str) -> Any:
        if not isinstance(group.get(name, getlink=True), self._h5py.HardLink):
            raise ValueError(f"{name!r} is missing, or is a link")
        return group[name]

    def _read_value(self, node: Any) -> Value:
        if node.id not in self._cache:
            self._cache[node.id] = self._convert_node(node)
        return self._cache[node.id]

    def _convert_node(self, node: Any) -> Value:
        matlab_class = node.attrs.get("MATLAB_class", "")
        matlab_class = matlab_class.decode() if isinstance(matlab_class, bytes) else matlab_class
        if isinstance(node, self._h5py.Group):
            if "MATLAB_sparse" in node.attrs:
                return self._read_sparse(node)
            return self.read_members(node) if matlab_class in ("struct", "") else None
        values = self._read_dataset(node)
        if node.attrs.get("MATLAB_empty", 0):  # the values are then the shape
            empty = np.empty(values.ravel().tolist() if not values.all() else (0, 0))
            return {"char": "", "cell": [], "struct": []}.get(matlab_class, empty)
        if self._h5py.check_ref_dtype(node.dtype):
            return [self._read_value(self._file[reference]) for reference in values.ravel()]
        if matlab_class == "char":
            return join_char_rows(list(map(_decode_utf16, np.atleast_2d(values.T))))
        if not re.fullmatch("double|single|logical|u?int(8|16|32|64)|", matlab_class):
            return None
        return np.atleast_2d(values.T.astype(bool) if matlab_class == "logical" else values.T)

    def _read_sparse(self, group: Any) -> sp.csc_array:
        indptr, rows, values = (
            self._read_dataset(self._get_member(group, key)) if key in group else np.empty(0, int)
            for key in ("jc", "ir", "data")
        )
        shape = (int(group.attrs["MATLAB_sparse"]), indptr.size - 1)
        return assemble_csc(self._source, shape, indptr.ravel(), rows.ravel(), values.ravel())

    def _read_dataset(self, dataset: Any) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise ValueError("a variable is stored in another file")
        self._bytes_read += dataset.nbytes
        if excess := describe_decompression_excess(len(self._source.data), self._bytes_read):
            raise self._source.make_error(f"a variable {excess}")
        values = np.asarray(dataset[()])
        return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _select_loader(data: bytes) -> Callable[[Source], Struct] | None:
    """Return the loader for the MAT-file version of `data`, or None for another format."""
    if data[512:520] == HDF5_SIGNATURE:
        return _load_version_73
    has_title = data.startswith(b"MATLAB ") and b"MAT-file" in data[:24]
    if has_title or data[124:HEADER_BYTES] in _VERSION_5_MARKS:
        return _load_version_5
    # Version 4 has no signature, only five plausible integers and a name.
    for order, min_type in (("<", 0), (">", 1000)) if len(data) > 20 else ():
        type_code, m, n, is_complex, name_length = struct.unpack_from(order + "5I", data)
        if 0 <= type_code - min_type <= 52 and is_complex <= 1 and 1 < name_length <= 64:
            is_valid = max(m, n) < 2**31 and data[19 + name_length : 20 + name_length] == b"\0"
            return _load_version_4 if is_valid else None
    return None


def _load_version_4(source: Source) -> Struct:
    from scipy.io import loadmat

    with warnings.catch_warnings(action="error"):
        variables = loadmat(io.BytesIO(source.data), spmatrix=False)
    for name, value in variables.items():
        if sp.issparse(value):
            check_shape(source, value.shape)
            variables[name] = sp.csc_array(value)
        elif value.dtype.kind == "U":
            variables[name] = join_char_rows(value.tolist())
    return variables
