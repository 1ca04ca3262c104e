"""The data frames in R's .rds and .rda files, versions 2 and 3 ("R Internals", Serialization).

The format stores no object's length, so every object before a data frame must be parsed: fitted
models, bytecode, environments. The package rdata fails on many of those, such as a glm. This parser
skips them, and keeps only vectors and lists. No R code is run.
"""

import codecs
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from epra.errors import import_extra
from epra.io.source import Source, describe_memory_excess
from epra.io.tables.protocol import Column, Role, Table, import_arrow, select_table

MISSING_INTEGER = -(2**31)
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN1, _IS_UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15  # of the flags
_HEADER = re.compile(rb"(RD[ABX][23]\r?\n)?([ABX])\r?\n")
_WORD = re.compile(rb"\s*(\S+)")
_WORKSPACE = re.compile(rb"RD[ABX][23]\r?\n[ABX]\r?\n")
_OBJECT = re.compile(rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n[0-9]{6}\r?\n[0-9]{6}\r?\n")
_MICROSECONDS = {"Date": 86_400e6, "POSIXct": 1e6}  # in the unit of each class


class RType(IntEnum):
    """The type in the last byte of an object's flags."""

    SYMBOL = 1
    PAIRLIST = 2
    FUNCTION = 3
    ENVIRONMENT = 4
    PROMISE = 5
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    STRING = 9
    LOGICAL = 10
    INTEGER = 13
    DOUBLE = 14
    COMPLEX = 15
    CHARACTER = 16
    DOTS = 17
    LIST = 19
    EXPRESSION = 20
    BYTECODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    RAW = 24
    S4 = 25
    ALTREP = 238
    CODE_PAIRS_WITH_ATTRIBUTES = 239
    CODE_CALL_WITH_ATTRIBUTES = 240
    BASE_ENVIRONMENT = 241
    EMPTY_ENVIRONMENT = 242
    CODE_REPEATED = 243
    CODE_TO_REPEAT = 244
    PERSISTENT = 247
    PACKAGE = 248
    NAMESPACE = 249
    BASE_NAMESPACE = 250
    MISSING_ARGUMENT = 251
    UNBOUND = 252
    GLOBAL_ENVIRONMENT = 253
    NULL = 254
    REFERENCE = 255


_VECTORS = (RType.LOGICAL, RType.INTEGER, RType.DOUBLE, RType.CHARACTER)
_REFERENCED = {RType.ENVIRONMENT, RType.PERSISTENT, RType.PACKAGE, RType.NAMESPACE}
_REFERENCED |= {RType.POINTER, RType.WEAK_REFERENCE}
_PAIRLIST_TYPES = {RType.PAIRLIST, RType.FUNCTION, RType.PROMISE, RType.CALL, RType.DOTS}
_CODE_WITH_ATTRIBUTES = {RType.CODE_PAIRS_WITH_ATTRIBUTES, RType.CODE_CALL_WITH_ATTRIBUTES}
_CODE_PAIRLIST_TYPES = {RType.PAIRLIST, RType.CALL, RType.CODE_TO_REPEAT, *_CODE_WITH_ATTRIBUTES}


@dataclass
class RObject:
    """`values` is an array of numbers, a list of strings or of objects, or a symbol's name."""

    kind: RType
    values: Any = ()
    attributes: dict[str, "RObject"] = field(default_factory=dict)
    tags: list[str] = field(default_factory=list)  # the names in a pairlist

    def get_attribute(self, name: str) -> list[Any]:
        return list(self.attributes[name].values) if name in self.attributes else []


def parse_r(source: Source) -> RObject:
    """Return the object of an .rds file, or the pairlist of a workspace."""
    with source.wrap_errors("R file"):
        try:
            return _Parser(source.data).read_object()
        except RecursionError:
            cause = "an object is nested too deeply to read: save the data frame alone"
        except MemoryError as error:
            cause = f"an object {error or 'does not fit in memory'}"
        raise source.make_error(cause)


class _BinaryReader:
    def __init__(self, data: bytes, start: int, order: str) -> None:
        self._data, self._offset, self._order = data, start, order
        self._integer_format = struct.Struct(order + "i")

    def read_integer(self) -> int:
        return int(self._integer_format.unpack(self.read_bytes(4))[0])

    def read_numbers(self, count: int, dtype: str) -> np.ndarray:
        stored = np.dtype(self._order + dtype)
        return np.frombuffer(self.read_bytes(count * stored.itemsize), stored).astype(dtype)

    def read_bytes(self, length: int) -> bytes:
        start, self._offset = self._offset, self._offset + length
        if not start <= self._offset <= len(self._data):
            raise ValueError("it ends inside an object")
        return self._data[start : self._offset]

    skip_bytes = read_bytes


class _AsciiReader:
    def __init__(self, data: bytes, start: int) -> None:
        self._data, self._offset = data, start

    def read_integer(self) -> int:
        word = self._read_word()
        return MISSING_INTEGER if word == "NA" else int(word)

    def read_numbers(self, count: int, dtype: str) -> np.ndarray:
        read = self.read_integer if dtype == "i4" else self._read_double
        return np.array([read() for _ in range(count)], dtype)

    def read_bytes(self, length: int) -> bytes:
        escaped = self._read_word() if length else ""
        escaped = re.sub(r"\\(.)", lambda pair: "?" if pair[1] == "?" else pair[0], escaped)
        return codecs.decode(escaped, "unicode_escape").encode("latin-1")

    def skip_bytes(self, count: int) -> None:
        for _ in range(count):
            self._read_word()

    def _read_double(self) -> float:
        word = self._read_word()
        return float.fromhex(word) if "x" in word else float("nan" if word == "NA" else word)

    def _read_word(self) -> str:
        match = _WORD.match(self._data, self._offset)
        if match is None:
            raise ValueError("it ends inside an object")
        self._offset = match.end()
        return match[1].decode("ascii")


class _Parser:
    def __init__(self, data: bytes) -> None:
        header = _HEADER.match(data)
        if header is None:
            raise ValueError("its header is not R's")
        self._input: _AsciiReader | _BinaryReader
        if header[2] == b"A":
            self._input = _AsciiReader(data, header.end())
        else:
            self._input = _BinaryReader(data, header.end(), ">" if header[2] == b"X" else "<")
        self._references: list[RObject] = []
        version = self._input.read_numbers(3, "i4")[0]
        self._encoding = "utf-8"
        if version == 3:
            self._encoding = self._input.read_bytes(self._input.read_integer()).decode()

    def read_object(self) -> RObject:
        return self._read_with_flags(self._input.read_integer())

    def _read_with_flags(self, flags: int) -> RObject:
        kind = RType(flags & 0xFF)
        if kind is RType.REFERENCE:
            return self._references[(flags >> 8 or self._input.read_integer()) - 1]
        if kind in _PAIRLIST_TYPES:
            return self._read_pairlist(flags)
        if kind is RType.ALTREP:
            info, state, attributes = (self.read_object() for _ in range(3))
            node = _expand_altrep(info.values[0].values, state)
            return RObject(node.kind, node.values, _map_tags(attributes))
        node = RObject(kind)
        node.values = self._read_content(node, flags)
        if flags & _HAS_ATTRIBUTES:
            node.attributes = _map_tags(self.read_object())
        return node

    def _read_content(self, node: RObject, flags: int) -> Any:
        match node.kind:
            case RType.STRING:
                return self._read_string(flags)
            case RType.SYMBOL:
                self._references.append(node)
                return self.read_object().values
            case RType.LOGICAL | RType.INTEGER:
                return self._input.read_numbers(self._read_length(), "i4")
            case RType.DOUBLE:
                return self._input.read_numbers(self._read_length(), "f8")
            case RType.COMPLEX:
                return self._input.read_numbers(2 * self._read_length(), "f8").view(complex)
            case RType.CHARACTER:
                length = self._read_length()
                return [self._read_string(self._input.read_integer()) for _ in range(length)]
            case RType.LIST | RType.EXPRESSION:
                return [self.read_object() for _ in range(self._read_length())]
        self._skip_object(node)
        return ()

    def _skip_object(self, node: RObject) -> None:
        child_count = 0
        if node.kind in _REFERENCED:
            self._references.append(node)
        match node.kind:
            case RType.ENVIRONMENT:
                self._input.read_integer()  # whether it is locked
                child_count = 4  # its parent, two tables of variables, and its attributes
            case RType.PERSISTENT | RType.PACKAGE | RType.NAMESPACE:
                child_count = self._input.read_numbers(2, "i4")[1]
            case RType.POINTER:
                child_count = 2
            case RType.SPECIAL | RType.BUILTIN:
                self._input.read_bytes(self._input.read_integer())
            case RType.RAW:
                self._input.skip_bytes(self._read_length())
            case RType.BYTECODE:
                self._input.read_integer()  # how many calls are repeated
                self._skip_bytecode()
        for _ in range(child_count):
            self.read_object()

    def _read_pairlist(self, flags: int) -> RObject:
        """Iterate instead of recursing, since a workspace has one pair per object."""
        pairs = RObject(RType.PAIRLIST, [])
        while flags & 0xFF in _PAIRLIST_TYPES:
            if flags & _HAS_ATTRIBUTES:
                self.read_object()
            pairs.tags.append(str(self.read_object().values) if flags & _HAS_TAG else "")
            pairs.values.append(self.read_object())
            flags = self._input.read_integer()
        self._read_with_flags(flags)
        return pairs

    def _skip_bytecode(self) -> None:
        self.read_object()  # the instructions
        for _ in range(self._input.read_integer()):
            if (kind := self._input.read_integer()) == RType.BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_constant(kind)

    def _skip_constant(self, kind: int) -> None:
        while kind in _CODE_PAIRLIST_TYPES:
            if kind == RType.CODE_TO_REPEAT:
                kind = self._input.read_numbers(2, "i4")[1]
            if kind in _CODE_WITH_ATTRIBUTES:
                self.read_object()
            self.read_object()  # the tag
            self._skip_constant(self._input.read_integer())
            kind = self._input.read_integer()
        if kind == RType.CODE_REPEATED:
            self._input.read_integer()
        else:
            self.read_object()

    def _read_length(self) -> int:
        if (length := self._input.read_integer()) < 0:
            raise ValueError("a vector's length is negative or past 2**31")
        return length

    def _read_string(self, flags: int) -> str | None:
        if (length := self._input.read_integer()) == -1:
            return None
        content = self._input.read_bytes(length)
        encoding = "utf-8" if flags & _IS_UTF8 else self._encoding
        try:
            return content.decode("cp1252" if flags & _IS_LATIN1 else encoding)
        except (UnicodeDecodeError, LookupError):
            return content.decode("latin-1")  # which keeps distinct labels distinct


def _map_tags(pairs: RObject) -> dict[str, RObject]:
    return dict(zip(pairs.tags, pairs.values, strict=True))


def _expand_altrep(class_name: str, state: RObject) -> RObject:
    """Return the vector in an ALTREP `state`. A package's own class is not decoded."""
    if class_name in ("compact_intseq", "compact_realseq"):
        length, start, step = state.values
        if problem := describe_memory_excess(8 * int(length)):
            raise MemoryError(problem)
        values = start + step * np.arange(length)
        if class_name == "compact_intseq":
            return RObject(RType.INTEGER, values.astype(np.int32))
        return RObject(RType.DOUBLE, values)
    if class_name == "deferred_string":  # as.character() of numbers
        vector = state.values[0]
        missing = MISSING_INTEGER if vector.kind is RType.INTEGER else None
        texts = [None if x == missing or x != x else f"{x:.15g}" for x in vector.values.tolist()]
        return RObject(RType.CHARACTER, texts)
    if class_name.startswith("wrap_"):
        wrapped: RObject = state.values[0]
        return wrapped
    return RObject(RType.ALTREP)


def is_r_data(source: Source) -> bool:
    return bool(_WORKSPACE.match(source.data) or _OBJECT.match(source.data))


class RTable(Table):
    format = "R"

    def __init__(self, source: Source, requested: str | None, known_name: str) -> None:
        self._pandas = import_extra("pandas", "separation", "an R file")
        content = parse_r(source)
        with source.wrap_errors("R file"):
            tables = dict(_find_tables("", content))
            if not tables:
                raise source.make_error("the file holds no data frame: save as.data.frame(...)")
            name = ""
            if name not in tables:
                candidates = list(tables) if requested else _list_candidates(tables, known_name)
                name = select_table(source, candidates, requested, "data frame")
            nodes = _split_columns(tables[name])
            columns = [(title, dict(_flatten_column(title, node))) for title, node in nodes]
        self._vectors = {name: one for _, parts in columns for name, one in parts.items()}
        super().__init__(source, [name for _, parts in columns for name in parts])
        self.matrices = {title: list(parts) for title, parts in columns if title not in parts}
        if requested is None and len(tables) > 1:
            self.notes.append(f"the data frame {name!r} was read; pass --sheet for another")

    def read_column(self, name: str, role: Role) -> Column:
        vector = self._vectors[name]
        if vector.kind not in _VECTORS:
            raise self._source.make_error(
                f"{name!r} is a list, or another object that has no number or label in each row"
            )
        with self._source.wrap_errors("R file"):
            column = self._pandas.Series(self._convert_vector(vector))
        is_labeled = "haven_labelled" in vector.get_attribute("class") and column.dtype.kind in "if"
        if role is Role.VARIABLE and is_labeled and column.nunique() > 2:
            self._note_value_labels(name)
        return column

    def to_arrow(self) -> Any:
        columns = [
            import_arrow().array(self.read_column(name, Role.OUTCOME)) for name in self.names
        ]
        for index, name in enumerate(self.names):
            if self.names.count(name) > 1:
                raise self._source.make_error(f"several columns are named {name!r}")
            if "Date" in self._vectors[name].get_attribute("class"):
                columns[index] = columns[index].cast("date32")
        return import_arrow().table(columns, names=self.names)

    def _convert_vector(self, vector: RObject) -> Any:
        """Other classes, such as ts, AsIs and difftime, do not change the values."""
        pandas, values, classes = self._pandas, vector.values, vector.get_attribute("class")
        if vector.kind is RType.CHARACTER:
            return np.array(values, object)
        if "integer64" in classes:  # bit64 keeps long identifiers in the bits of doubles
            integers = values.view(np.int64)
            return pandas.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)
        is_missing = np.isnan(values) if vector.kind is RType.DOUBLE else values == MISSING_INTEGER
        if "factor" in classes:
            # addNA() makes NA a level like any other.
            names = ["<NA>" if level is None else level for level in vector.get_attribute("levels")]
            levels = pandas.Categorical(names, list(dict.fromkeys(names)), "ordered" in classes)
            return levels.take(np.maximum(values, 0) - 1, allow_fill=True)
        for name in _MICROSECONDS.keys() & classes:
            is_missing |= np.isinf(values)
            ticks = np.round(np.where(is_missing, 0, values) * _MICROSECONDS[name])
            times = ticks.astype(np.int64).view("M8[us]")
            return np.where(is_missing, np.datetime64("NaT", "us"), times)
        if vector.kind is RType.LOGICAL:
            return pandas.arrays.BooleanArray(values != 0, is_missing)
        if vector.kind is RType.INTEGER:
            return pandas.arrays.IntegerArray(values, is_missing)
        return np.where(is_missing, np.nan, values)  # R's NA is a signaling NaN


def _find_tables(name: str, node: RObject) -> Iterator[tuple[str, RObject]]:
    """Yield data frames and matrices with column names, also in lists that have no class."""
    if _is_frame(node) or (_is_matrix(node) and _get_column_names(node)):
        yield name, node
    elif node.kind in (RType.PAIRLIST, RType.LIST) and not node.get_attribute("class"):
        names = node.tags or node.get_attribute("names") or range(1, len(node.values) + 1)
        for inner, part in zip(names, node.values, strict=True):
            yield from _find_tables(f"{name}${inner}" if name else str(inner), part)


def _list_candidates(tables: dict[str, RObject], known_name: str) -> list[str]:
    """Prefer tables with `known_name`, then data frames to matrices, then the least nested."""
    matches = [
        name
        for name, table in tables.items()
        if known_name.casefold() in (str(title).casefold() for title in _get_column_names(table))
    ]
    ranks = {name: (not _is_frame(tables[name]), name.count("$")) for name in matches or tables}
    best = min(ranks.values())
    return [name for name, rank in ranks.items() if rank == best]


def _is_frame(node: RObject) -> bool:
    return node.kind is RType.LIST and "data.frame" in node.get_attribute("class")


def _is_matrix(node: RObject) -> bool:
    return node.kind in _VECTORS and len(node.get_attribute("dim")) == 2


def _get_column_names(table: RObject) -> list[str | None]:
    if _is_frame(table):
        return table.get_attribute("names")
    return [name for names in table.get_attribute("dimnames")[1:] for name in names.values]


def _split_columns(table: RObject) -> list[tuple[str, RObject]]:
    """Return the columns of a data frame or a matrix. Unnamed ones are numbered from 1."""
    columns = table.values
    if not _is_frame(table):
        height, width = table.get_attribute("dim")
        if not 0 < height * width == len(table.values):
            return []
        slices = (table.values[k * height : (k + 1) * height] for k in range(width))
        columns = [RObject(table.kind, values) for values in slices]
    names = _get_column_names(table) or [None] * len(columns)
    numbered = enumerate(zip(names, columns, strict=True), start=1)
    return [(name or str(number), column) for number, (name, column) in numbered]


def _flatten_column(name: str, column: RObject) -> Iterator[tuple[str, RObject]]:
    """Yield a nested matrix or data frame as several columns, named as by write.csv."""
    if not (_is_frame(column) or _is_matrix(column)):
        yield name, column
        return
    parts = _split_columns(column)
    for inner, part in parts:
        yield from _flatten_column(name if len(parts) == 1 else f"{name}.{inner}", part)
