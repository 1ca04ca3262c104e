"""Reads matrices and lists of free columns so that no rank holds more than its own part.

Each rank parses a range of the file's lines, and sends the entries to their owners. Matrix Market
lines go through the serial parser, so both readers accept and reject the same files.
"""

import os
import re
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from io import BufferedIOBase
from itertools import islice

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from epra.arrays import Indices, Mask, Vector
from epra.backends.mpi.communicator import MpiCommunicator, find_owners
from epra.backends.mpi.matrix import DistributedMatrix, canonicalize_rows
from epra.errors import InputError
from epra.io import matrix_market
from epra.io.assembly import BYTES_PER_DIMENSION, MAX_INDEX, expand_symmetric
from epra.io.matrix_market import Header, is_matrix_market
from epra.io.numbers import Entries, find_line_number, read_entries
from epra.io.petsc_binary import PetscFile, is_petsc_binary
from epra.io.source import (
    COMPRESSIONS,
    HEAD_BYTES,
    MAX_COMPRESSION_RATIO,
    MIB,
    RATIO_EXEMPT_BYTES,
    Source,
    describe_memory_excess,
    quote_text,
)

BLOCK_BYTES = MAX_LINE_BYTES = MIB  # of the text that a rank holds at a time
_FREE_SEPARATORS = b" \t\r\n,;"
_FREE_RANGE = re.compile(r"([0-9]{1,18})(?:-([0-9]{1,18}))?")


@dataclass(frozen=True)
class Block(Source):
    """Text at byte `offset` of `file`. Its errors count lines from the start of the file."""

    file: "SharedFile"
    offset: int

    def make_error(self, cause: str, line: int | None = None) -> InputError:
        return super().make_error(cause, line and line + self.file.count_lines(self.offset))


class SharedFile:
    """A file that every rank has open."""

    def __init__(
        self, source: Source, stream: BufferedIOBase, size: int, comm: MpiCommunicator
    ) -> None:
        self.source, self.make_error = source, source.make_error  # `source` has a name, but no data
        self.stream, self.size, self.comm = stream, size, comm

    def read_head(self, length: int) -> bytes:
        self.stream.seek(0)
        return self.stream.read(length)

    def read_blocks(self, start: int, separators: bytes = b"\n") -> Iterator[Block]:
        """Yield this rank's part of the text from byte `start`, split only after `separators`."""
        local = self.comm.get_local_slice(start + self.comm.compute_even_offsets(self.size - start))
        offset = local.start
        if offset > start:  # an item that crosses the boundary belongs to the previous rank
            self.stream.seek(offset - 1)
            offset += len(self._read_to_separator(1, separators)) - 1
        self.stream.seek(offset)
        while offset < local.stop:
            data = self._read_to_separator(min(BLOCK_BYTES, local.stop - offset), separators)
            yield Block(self.source.name, data, self, offset)
            offset += len(data)

    def count_lines(self, offset: int) -> int:
        """Return the number of newlines before byte `offset`. Only error messages need it."""
        self.stream.seek(0)
        sizes = (min(BLOCK_BYTES, offset - start) for start in range(0, offset, BLOCK_BYTES))
        return sum(self.stream.read(size).count(b"\n") for size in sizes)

    def _read_to_separator(self, min_length: int, separators: bytes) -> bytes:
        data = bytearray(self.stream.read(min_length))
        if len(data) < min_length:
            raise self.make_error("the file was truncated while it was being read")
        while data[-1] not in separators and (byte := self.stream.read(1)):
            data += byte
            if len(data) > min_length + MAX_LINE_BYTES:
                line = self.count_lines(self.stream.tell() - 1) + 1
                raise self.make_error(f"the line exceeds {MAX_LINE_BYTES // MIB} MiB", line)
        return bytes(data)


@contextmanager
def open_shared_file(path: str, comm: MpiCommunicator) -> Iterator[SharedFile]:
    source = Source(path, b"")
    with ExitStack() as stack:
        with comm.synchronize_errors():
            stream, size = _open_stream(source, stack)
        if comm.allreduce_range(size, size) != (size, size):
            raise source.make_error("the ranks see different files under this name")
        yield SharedFile(source, stream, size, comm)


def _open_stream(source: Source, stack: ExitStack) -> tuple[BufferedIOBase, int]:
    """Return the decompressed stream and its size. Each rank must decompress the entire file."""
    try:
        if source.name == "-" or not stat.S_ISREG(os.stat(source.name).st_mode):
            raise source.make_error("each rank reads its own part, so this must be a regular file")
        stream = stack.enter_context(open(source.name, "rb"))  # noqa: SIM115
    except FileNotFoundError as error:
        raise source.make_error("no such file") from error
    except OSError as error:
        raise source.make_error(str(error.strerror).lower()) from error
    head = stream.read(16)
    stream.seek(0)
    for name, (signature, opener) in COMPRESSIONS.items():
        if re.match(signature, head):
            content = stack.enter_context(opener(stream))
            with source.wrap_errors(f"{name} data"):
                while content.read(BLOCK_BYTES):
                    max_size = max(RATIO_EXEMPT_BYTES, MAX_COMPRESSION_RATIO * stream.tell())
                    if content.tell() > max_size:
                        cause = f"the compression ratio exceeds {MAX_COMPRESSION_RATIO}"
                        raise source.make_error(f"{cause}; if the file is valid, decompress it")
                return content, content.tell()
    return stream, os.fstat(stream.fileno()).st_size


def read_distributed_matrix(path: str, comm: MpiCommunicator) -> DistributedMatrix:
    """Return the matrix at `path`, with its rows and columns distributed evenly."""
    with open_shared_file(path, comm) as file:
        with comm.synchronize_errors():
            is_binary = _is_binary(file)
        rows = _read_binary_rows(file) if is_binary else _read_text_rows(file)
    column_count = int(np.diff(comm.compute_even_offsets(rows.shape[1]))[comm.rank])
    try:
        return DistributedMatrix.from_rows(canonicalize_rows(rows, comm), column_count, comm)
    except InputError as error:
        raise file.make_error(str(error)) from None


def _is_binary(file: SharedFile) -> bool:
    if not (head := file.read_head(HEAD_BYTES)):
        raise file.make_error("the file is empty")
    if is_petsc_binary(head):
        return True
    if not is_matrix_market(Source("", head.removeprefix(b"\xef\xbb\xbf")).decode_head()):
        raise file.make_error("ranks read only Matrix Market and PETSc binary files")
    _reject_wide_encoding(file)
    return False


def _reject_wide_encoding(file: SharedFile) -> None:
    if b"\0" in file.read_head(4):
        raise file.make_error("ranks cannot partition UTF-16 or UTF-32 text: save it as UTF-8")


def _check_shape(
    file: SharedFile, shape: tuple[int, int], max_index: int, line: int | None = None
) -> None:
    matrix = f"a {shape[0]:,} x {shape[1]:,} matrix"
    if max(shape) > max_index:
        raise file.make_error(f"{matrix} exceeds the limit {max_index:,} per axis", line)
    if excess := describe_memory_excess(BYTES_PER_DIMENSION * sum(shape) // file.comm.size):
        raise file.make_error(f"one rank's part of {matrix} {excess}", line)


def _read_binary_rows(file: SharedFile) -> sp.csr_array:
    comm = file.comm
    with comm.synchronize_errors():
        matrix = PetscFile(file.source, file.stream, file.size)
        _check_shape(file, matrix.shape, int(np.iinfo(PETSc.IntType).max))
        rows = comm.get_local_slice(comm.compute_even_offsets(matrix.shape[0]))
        lengths = matrix.read_row_lengths(rows)
    offsets = comm.gather_offsets(int(lengths.sum()))
    with comm.synchronize_errors():
        matrix.check_entry_count(int(offsets[-1]))
        return matrix.read_rows(lengths, int(offsets[comm.rank]))


def _read_text_rows(file: SharedFile) -> sp.csr_array:
    comm = file.comm
    with comm.synchronize_errors():
        header = _read_header(file)
        _check_shape(file, header.shape, MAX_INDEX, header.line)
    offsets = comm.compute_even_offsets(header.shape[0])
    i, j, values = _read_local_entries(file, header)
    if sign := header.mirror_sign:
        # An entry and its transpose must be on one rank, in case the file has both.
        i, j, values = comm.exchange_entries(find_owners(np.maximum(i, j), offsets), i, j, values)
        off = i != j
        with comm.synchronize_errors():
            # The serial check allocates every row, so it runs only where it can fail.
            if ((i < j).any() and (i > j).any()) or (sign < 0 and values[~off].any()):
                expand_symmetric(file.source, sp.coo_array((values, (i, j)), header.shape), sign)
        i, j, values = np.r_[i, j[off]], np.r_[j, i[off]], np.r_[values, sign * values[off]]
    i, j = (k.astype(sp.get_index_dtype(maxval=max(header.shape)), copy=False) for k in (i, j))
    i, j, values = comm.exchange_entries(find_owners(i, offsets), i, j, values)
    rows = comm.get_local_slice(offsets)
    return sp.csr_array((values, (i - rows.start, j)), (rows.stop - rows.start, header.shape[1]))


def _read_header(file: SharedFile) -> Header:
    file.stream.seek(0)
    banner = None
    for line, data in enumerate(iter(lambda: file.stream.readline(MAX_LINE_BYTES), b""), 1):
        text = Source(file.source.name, data).decode_text()
        if "\n" in text.rstrip("\n"):
            raise file.make_error("ranks need lines that end in a newline, not a bare CR", line)
        if banner is None and is_matrix_market(text):
            keywords = re.split("market", text, maxsplit=1, flags=re.IGNORECASE)[1]
            banner = matrix_market.parse_banner(file.source, keywords.encode(), line)
        elif banner and (sizes := text.partition("%")[0].strip()):
            data_offset = file.stream.tell()
            return matrix_market.parse_size_line(file.source, banner, sizes, line, data_offset)
    raise file.make_error("the file ends before the line with the size of the matrix")


def _read_local_entries(file: SharedFile, header: Header) -> tuple[Indices, Indices, Vector]:
    """Return the row indices, column indices and values in this rank's part of the text."""
    with file.comm.synchronize_errors():
        parts = [_parse_block(block, header) for block in file.read_blocks(header.data_offset)]

    def concatenate_field(name: str, dtype: type) -> np.ndarray:
        return np.concatenate([np.empty(0, dtype), *(getattr(part, name) for part in parts)])

    count = sum(part.count for part in parts)
    offset = file.comm.compute_offset(count)
    values = np.ones(count) if header.field == "pattern" else concatenate_field("values", float)
    _check_entries(file, header, values, offset)
    if header.is_dense:
        return *matrix_market.compute_array_coordinates(header, offset + np.arange(count)), values
    return concatenate_field("rows", np.int32), concatenate_field("columns", np.int32), values


def _parse_block(block: Block, header: Header) -> Entries:
    if b"\xa0" in block.data:
        block = Block(block.name, block.decode_text().encode(), block.file, block.offset)
    shape = None if header.is_dense else header.shape
    return read_entries(block, 0, shape, header.field != "pattern")


def _check_entries(file: SharedFile, header: Header, values: Vector, offset: int) -> None:
    def make_entry_error(index: int, cause: str) -> InputError:
        blocks, pattern = file.read_blocks(header.data_offset), matrix_market.CONTENT_LINE
        lines = ((block, match) for block in blocks for match in pattern.finditer(block.data))
        for block, match in islice(lines, index, None):
            return block.make_error(cause, find_line_number(block.data, match.start()))
        return file.make_error(cause)

    comm, total = file.comm, int(file.comm.allreduce_sum(len(values)))
    declared = f"the header's count of entries is {header.entry_count:,}"
    with comm.synchronize_errors():
        if total < header.entry_count and comm.is_root:
            cause = f"the file is truncated: {declared}, but it ends after {total:,}"
            raise file.make_error(cause, file.count_lines(file.size - 1) + 1)
        if offset <= header.entry_count < offset + len(values):
            raise make_entry_error(header.entry_count - offset, f"{declared}, but more follow")
    with comm.synchronize_errors():
        if header.field in matrix_market.INTEGER_FIELDS:
            for index in np.flatnonzero(values != np.trunc(values)):
                cause = f"{values[index]} is not an integer, but the field is integer"
                raise make_entry_error(int(index), cause)


def read_free_mask(arguments: list[str], A: DistributedMatrix) -> Mask:
    """Return the mask of this rank's columns that the --free `arguments` list."""
    comm, offsets, n = A.comm, A.comm.gather_offsets(A.shape[1]), A.shape[1]
    ranges = [part for text in arguments for part in _read_ranges(text, int(offsets[-1]), comm)]
    first, last = np.concatenate([np.empty((0, 2), np.int64), *ranges]).T
    if comm.allreduce_sum(len(first)) == offsets[-1] > 2 and not comm.any(last > 1):
        raise InputError("--free looks like a mask of 0s and 1s: list the free columns' indices")

    # Each range is sent to every rank that owns a part of it.
    lowest = find_owners(first, offsets)
    copies = find_owners(last, offsets) - lowest + 1
    owners = np.repeat(lowest - np.cumsum(copies) + copies, copies) + np.arange(copies.sum())
    ends = comm.exchange_entries(owners, np.repeat(first, copies), np.repeat(last + 1, copies))
    offset = offsets[comm.rank]
    starts, stops = (np.bincount(np.clip(k - offset, 0, n), minlength=n + 1) for k in ends)
    return np.cumsum(starts - stops)[:n] > 0


def _read_ranges(text: str, column_count: int, comm: MpiCommunicator) -> list[Indices]:
    """Return arrays of (first, last) pairs from this rank's part of `text`, or of the @file."""
    dtype = np.dtype((np.int64, 2))
    if not text.startswith("@"):
        with comm.synchronize_errors():
            source = Source("--free", text.encode(errors="replace") if comm.is_root else b"")
            return [np.fromiter(_parse_ranges(source, column_count), dtype)]
    with open_shared_file(text[1:], comm) as file, comm.synchronize_errors():
        _reject_wide_encoding(file)
        blocks = file.read_blocks(0, _FREE_SEPARATORS)
        return [np.fromiter(_parse_ranges(block, column_count), dtype) for block in blocks]


def _parse_ranges(source: Source, column_count: int) -> Iterator[tuple[int, int]]:
    text = source.data.decode("utf-8-sig", "replace")
    for item in re.finditer(r"[^\s,;]+", text):
        if not (match := _FREE_RANGE.fullmatch(item[0])):
            cause = f"{quote_text(item[0])} is not a column index or a range"
        elif (first := int(match[1])) > (last := int(match[2] or match[1])):
            cause = f"the range {item[0]} is decreasing"
        elif last >= column_count:
            cause = f"no column {last}: the {column_count} columns count from 0"
        else:
            yield first, last
            continue
        line = text.count("\n", 0, item.start()) + 1 if isinstance(source, Block) else None
        raise source.make_error(cause, line)
