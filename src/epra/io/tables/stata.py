"""Stata files. pandas reads them, and a column is added by splicing it into the file's own bytes.

Writing through pandas would lose display formats, notes, value labels and the kinds of missing
value. The layouts are those of Stata's `help dta`.
"""

import io
import re
import struct
import warnings
from contextlib import suppress
from functools import cached_property
from types import ModuleType
from typing import Any, Literal

import numpy as np

from epra.errors import InputError, import_extra
from epra.io.source import Source
from epra.io.tables.protocol import Column, Flags, Role, Table, import_arrow

_TAGGED = re.compile(rb"<stata_dta><header><release>(\d+)</release><byteorder>(.)SF</byteorder><K>")
_UNTAGGED = re.compile(rb"[\x66-\x73][\x00-\x02]\x01\x00")
_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]{0,31}")
_MISSING_BYTE = 101
_DISPLAY_FORMAT = b"%8.0g"
_MAP_ENTRIES = 14
_UNTAGGED_HEADER_BYTES = 109  # bytes
_MIN_WRITABLE_VERSION = 113  # Stata 8


def is_stata(source: Source) -> bool:
    return source.data.startswith(b"<stata_dta>") or bool(_UNTAGGED.match(source.data))


def encode_stata(table: Any) -> bytes:
    """Return the pyarrow `table` as a Stata file. Reject values that Stata would change."""
    content = io.BytesIO()
    _import_pandas()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # pandas only warns when it renames or rounds a column
            frame = table.to_pandas(ignore_metadata=True, date_as_object=False)
            frame.to_stata(content, write_index=False, version=118)
    except (Warning, ValueError, NotImplementedError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"Stata cannot hold this table as it is ({cause})") from error
    return content.getvalue()


class StataTable(Table):
    format = "Stata"

    def __init__(self, source: Source) -> None:
        # Stata itself regresses on the codes behind value labels and dates.
        self._frame = _read_frame(source, convert_dates=False)
        super().__init__(source, list(self._frame.columns))

    def read_column(self, name: str, role: Role) -> Column:
        column = self._frame[name]
        if role is Role.VARIABLE and name in self._labeled_names and column.nunique() > 2:
            self._note_value_labels(name)
        is_text = column.dtype.kind == "O"
        return column.mask(column == "") if is_text else column  # Stata's missing string

    @cached_property
    def _labeled_names(self) -> list[str]:
        """pandas reveals which columns have value labels only by converting them."""
        with warnings.catch_warnings(), suppress(ValueError, StopIteration):  # repeated labels
            warnings.simplefilter("ignore")
            content = io.BytesIO(self._source.data)
            with _import_pandas().read_stata(content, convert_dates=False, iterator=True) as reader:
                return list(reader.read(1).select_dtypes("category"))
        return []

    def to_arrow(self) -> Any:
        frame = _read_frame(self._source, convert_dates=True)
        return import_arrow().Table.from_pandas(frame, preserve_index=False)

    def encode_with_column(self, name: str, flags: Flags) -> bytes:
        if not _NAME.fullmatch(name):
            raise InputError(f"{name!r} is no Stata name: use up to 32 letters, digits and _")
        values = np.array([_MISSING_BYTE if flag is None else flag for flag in flags], np.uint8)
        data = self._source.data
        if not data.startswith(b"<") and data[0] < _MIN_WRITABLE_VERSION:
            raise self._source.make_error("the format predates Stata 8: write CSV or Parquet")
        with self._source.wrap_errors("Stata file"):
            splice = _splice_tagged if data.startswith(b"<") else _splice_untagged
            return splice(data, name.encode(), values)


def _import_pandas() -> ModuleType:
    return import_extra("pandas", "separation", "a Stata file")


def _read_frame(source: Source, convert_dates: bool) -> Any:
    pandas = _import_pandas()
    with source.wrap_errors("Stata file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about text that is not UTF-8, which is read as Latin-1
        return pandas.read_stata(
            io.BytesIO(source.data), convert_dates=convert_dates, convert_categoricals=False
        )


def _splice_tagged(data: bytes, name: bytes, values: np.ndarray) -> bytes:
    """Formats 117 to 119: sections between tags, and a map of where each begins."""
    header = _TAGGED.match(data)
    if header is None:
        raise ValueError("its header is not Stata's")
    order: Literal["<", ">"] = "<" if header[2] == b"L" else ">"
    count_format = order + ("I" if header[1] == b"119" else "H")
    map_format = f"{order}{_MAP_ENTRIES}Q"
    (count,) = struct.unpack_from(count_format, data, header.end())
    map_offset = data.index(b"</header><map>") + len(b"</header><map>")
    starts = struct.unpack_from(map_format, data, map_offset)
    entries = {  # the new entry of each section after the map
        b"variable_types": struct.pack(order + "H", 65530),  # byte
        b"varnames": name,
        b"sortlist": b"",
        b"formats": _DISPLAY_FORMAT,
        b"value_label_names": b"",
        b"variable_labels": b"",
    }
    sections = [data[a:b] for a, b in zip(starts, [*starts[1:-1], len(data)], strict=False)]
    for index, (tag, entry) in enumerate(entries.items(), start=2):
        body = _strip_tags(sections[index], tag)
        width = len(body) // (count + (tag == b"sortlist"))
        sections[index] = b"<%b>%b%b</%b>" % (tag, body, entry.ljust(width, b"\0"), tag)
    sections[9] = b"<data>%b</data>" % _append_bytes(_strip_tags(sections[9], b"data"), values)
    spliced = bytearray().join(sections)
    struct.pack_into(count_format, spliced, header.end(), count + 1)
    struct.pack_into(map_format, spliced, map_offset, 0, *np.cumsum([len(s) for s in sections]))
    return bytes(spliced)


def _strip_tags(section: bytes, tag: bytes) -> bytes:
    opening, closing = b"<%b>" % tag, b"</%b>" % tag
    if not (section.startswith(opening) and section.endswith(closing)):
        raise ValueError(f"its map misplaces {opening.decode()}")
    return section[len(opening) : -len(closing)]


def _splice_untagged(data: bytes, name: bytes, values: np.ndarray) -> bytes:
    """Formats 113 to 115: lists with an entry for each variable, then notes, rows and labels."""
    order = ">" if data[1] == 1 else "<"
    (count,) = struct.unpack_from(order + "H", data, 4)
    offset = _UNTAGGED_HEADER_BYTES
    sizes = {251: 1, 252: 2, 253: 4, 254: 4, 255: 8}  # any other type is a string of that length
    row_size = sum(sizes.get(kind, kind) for kind in data[offset : offset + count])
    parts = [data[:4], struct.pack(order + "H", count + 1), data[6:offset]]
    lists = [  # the number of entries, their width, and the new one
        (count, 1, bytes([251])),  # types
        (count, 33, name),
        (count + 1, 2, b""),  # sort order
        (count, 12 if data[0] == 113 else 49, _DISPLAY_FORMAT),
        (count, 33, b""),  # names of value labels
        (count, 81, b""),  # variable labels
    ]
    for entry_count, width, entry in lists:
        parts += [data[offset : offset + entry_count * width], entry.ljust(width, b"\0")]
        offset += entry_count * width
    notes_offset, kind = offset, 1
    while kind:
        kind, length = struct.unpack_from(order + "BI", data, offset)
        offset += 5 + length
    end = offset + row_size * len(values)
    rows = _append_bytes(data[offset:end], values)
    return b"".join([*parts, data[notes_offset:offset], rows, data[end:]])


def _append_bytes(rows: bytes, values: np.ndarray) -> bytes:
    return np.c_[np.frombuffer(rows, np.uint8).reshape(len(values), -1), values].tobytes()
