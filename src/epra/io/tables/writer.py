"""Writes a table with one more column, in the format of the output file's suffix."""

import bz2
import gzip
import lzma
import os
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from epra.errors import InputError
from epra.io.spreadsheet import escape_cell, write_csv
from epra.io.tables.parquet import append_flags, encode_parquet
from epra.io.tables.protocol import Flags, Table
from epra.io.tables.stata import encode_stata
from epra.storage import PathLike, open_atomic

_FORMATS = {".csv": "CSV", ".parquet": "Parquet", ".pq": "Parquet", ".dta": "Stata"}
_TEXT_ONLY = (".tsv", ".tab", ".txt")  # valid only if the input is delimited text too
_READ_ONLY = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".rds", ".rda", ".rdata")
_UNWRITABLE = (*_READ_ONLY, ".json", ".npz", ".feather", ".zip", ".sav")
_COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": lambda content: gzip.compress(content, compresslevel=6, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}


def find_unused_name(table: Table, name: str) -> str:
    """Return `name`, with the smallest numeric suffix that no column of `table` has, if needed."""
    existing = {other.casefold() for other in table.names}
    candidates = [name, *(f"{name}_{number}" for number in range(2, len(existing) + 2))]
    return next(candidate for candidate in candidates if candidate.casefold() not in existing)


def check_new_column(table: Table, path: PathLike, name: str) -> None:
    """Reject a format of `path` or a column `name` that cannot be written."""
    _detect_output_format(table, path)
    if find_unused_name(table, name) != name:
        raise InputError(f"{table.origin} already has a column {name!r}")
    if not name.strip() or not name.isprintable() or escape_cell(name) != name:
        raise InputError(f"{name!r} cannot name a column: use printable text that is no formula")


def write_with_column(table: Table, path: PathLike, name: str, flags: Flags) -> None:
    check_new_column(table, path, name)
    output_format, compression = _detect_output_format(table, path)
    if output_format == table.format:
        content = table.encode_with_column(name, flags)
    else:
        encoders = {"CSV": _encode_csv, "Parquet": encode_parquet, "Stata": encode_stata}
        content = encoders[output_format](append_flags(table.to_arrow(), name, flags))
    with open_atomic(path) as file:
        file.write(_COMPRESSORS[compression](content) if compression else content)


def _detect_output_format(table: Table, path: PathLike) -> tuple[str, str]:
    stem, suffix = os.path.splitext(os.fspath(path).lower())
    compression = suffix if suffix in _COMPRESSORS else ""
    if compression:
        suffix = os.path.splitext(stem)[1]
    output_format = _FORMATS.get(suffix, table.format)
    is_other_text = suffix in _TEXT_ONLY and table.format != "CSV"
    if suffix in _UNWRITABLE or is_other_text or output_format not in _FORMATS.values():
        raise InputError(f"cannot write {os.fspath(path)}: end its name in .csv, .parquet or .dta")
    return output_format, compression


def _encode_csv(table: Any) -> bytes:
    columns = [column.to_pylist() for column in table.columns]
    with TemporaryDirectory() as directory:
        path = Path(directory, "table.csv")
        write_csv(path, table.column_names, zip(*columns, strict=True))
        return path.read_bytes()
