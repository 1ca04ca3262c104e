"""Reads PETSc's binary format, as MatView writes it, in full or by row ranges.

The file is big-endian: a class id, the numbers of rows, columns and entries, each row's length,
all column indices, and all values. Integers have 32 or 64 bits. A dense matrix states -1 entries
and has only its values, row by row.
"""

import io

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices
from epra.io.assembly import check_shape
from epra.io.source import Source

MATRIX_CLASS = 1211216
OTHER_CLASSES = range(1211200, 1211300)  # of vectors and the like, which may follow the matrix
DENSE = -1
_INTEGERS = (np.dtype(">i4"), np.dtype(">i8"))
_REAL = np.dtype(">f8")


def is_petsc_binary(head: bytes) -> bool:
    return _detect_index_dtype(head) is not None


def read_petsc_binary(source: Source) -> sp.csr_array:
    matrix = PetscFile(source, io.BytesIO(source.data), len(source.data))
    check_shape(source, matrix.shape)
    lengths = matrix.read_row_lengths(slice(0, matrix.shape[0]))
    matrix.check_entry_count(int(lengths.sum()))
    return matrix.read_rows(lengths, 0)


class PetscFile:
    """A reader for the open `file` of `size` bytes. `source` names it in error messages."""

    def __init__(self, source: Source, file: io.BufferedIOBase, size: int) -> None:
        self._source, self._file, self._size = source, file, size
        file.seek(0)
        self._index_dtype = np.dtype(_detect_index_dtype(file.read(8)))
        _, m, n, entry_count = self._read_array(0, self._index_dtype, 4).tolist()
        if min(m, n) < 0 or entry_count < DENSE:
            raise source.make_error("the size of the matrix is negative")
        self.shape = (m, n)
        self._is_dense = entry_count == DENSE
        self._entry_count = m * n if self._is_dense else entry_count
        self._lengths_offset = 4 * self._index_dtype.itemsize
        index_bytes = 0 if self._is_dense else self._index_dtype.itemsize
        self._columns_offset = self._lengths_offset + m * index_bytes
        self._values_offset = self._columns_offset + self._entry_count * index_bytes
        self._check_end(self._values_offset + self._entry_count * _REAL.itemsize)

    def read_row_lengths(self, rows: slice) -> Indices:
        count = rows.stop - rows.start
        if self._is_dense:
            return np.full(count, self.shape[1])
        offset = self._lengths_offset + rows.start * self._index_dtype.itemsize
        lengths = self._read_array(offset, self._index_dtype, count).astype(np.int64)
        for row in np.flatnonzero((lengths < 0) | (lengths > self._entry_count)):
            cause = f"row {rows.start + row} has the invalid length {lengths[row]}"
            raise self._source.make_error(cause)
        return lengths

    def check_entry_count(self, entry_count: int) -> None:
        if entry_count != self._entry_count:
            declared = f"the header's count of entries is {self._entry_count:,}"
            raise self._source.make_error(f"{declared}, but the rows hold {entry_count:,}")

    def read_rows(self, lengths: Indices, first_entry: int) -> sp.csr_array:
        """Return consecutive rows with `lengths`, starting at the entry index `first_entry`."""
        count, n = int(lengths.sum()), self.shape[1]
        if self._is_dense:
            columns = np.arange(count) % max(n, 1)
        else:
            offset = self._columns_offset + first_entry * self._index_dtype.itemsize
            columns = self._read_array(offset, self._index_dtype, count)
        for column in columns[(columns < 0) | (columns >= n)]:
            raise self._source.make_error(f"column {column} is outside the range 0 to {n - 1}")
        values = self._read_array(self._values_offset + first_entry * _REAL.itemsize, _REAL, count)
        dtype, indptr = sp.get_index_dtype(maxval=max(count, n)), np.r_[0, np.cumsum(lengths)]
        arrays = values, columns.astype(dtype), indptr.astype(dtype)
        return sp.csr_array(arrays, shape=(len(lengths), n))

    def _check_end(self, end: int) -> None:
        """Check the file size against `end`, since the header does not state the value type."""
        if end > self._size:
            raise self._source.make_error("the file is truncated, or its values are not doubles")
        self._file.seek(end)
        head = self._file.read(8)
        if head and not any(int.from_bytes(head[:size]) in OTHER_CLASSES for size in (4, 8)):
            raise self._source.make_error("the file is too long for real doubles: is it complex?")

    def _read_array(self, offset: int, dtype: np.dtype, count: int) -> np.ndarray:
        self._file.seek(offset)
        data = self._file.read(count * dtype.itemsize)
        if len(data) < count * dtype.itemsize:
            raise self._source.make_error("the file is truncated")
        return np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))


def _detect_index_dtype(head: bytes) -> np.dtype | None:
    matches = (t for t in _INTEGERS if head.startswith(MATRIX_CLASS.to_bytes(t.itemsize, "big")))
    return next(matches, None)
