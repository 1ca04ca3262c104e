"""Parquet files, through pyarrow."""

import io
from typing import Any

from epra.io.source import Source, describe_memory_excess
from epra.io.tables.protocol import Column, Flags, Role, Table, import_arrow
from epra.validation import require_unrounded_column

_CODEC_NAMES = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}  # from the reader's to the writer's
_BYTES_PER_CELL = 8


def is_parquet(source: Source) -> bool:
    # The byte after the magic number distinguishes it from a CSV column named PAR1.
    return source.data.startswith(b"PAR1\x15")


def append_flags(table: Any, name: str, flags: Flags) -> Any:
    return table.append_column(name, import_arrow().array(flags, "bool").cast("int8"))


def encode_parquet(table: Any, **options: str) -> bytes:
    content = io.BytesIO()
    import_arrow("pyarrow.parquet").write_table(table, content, **options)
    return content.getvalue()


class ParquetTable(Table):
    format = "Parquet"

    def __init__(self, source: Source) -> None:
        parquet = import_arrow("pyarrow.parquet")
        with source.wrap_errors("Parquet file"):
            content = import_arrow().BufferReader(source.data)
            # As nanoseconds, 96-bit timestamps outside the years 1677 to 2262 would overflow.
            self._file = parquet.ParquetFile(content, coerce_int96_timestamp_unit="us")
            super().__init__(source, self._file.schema_arrow.names)

    def read_column(self, name: str, role: Role) -> Column:
        column = self._read_columns([name])[name]
        if role is Role.NUMBERS and import_arrow().types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if role not in (Role.LABELS, Role.CATEGORIES):
            require_unrounded_column(column, name)
        return column

    def to_arrow(self) -> Any:
        return self._read_columns(self.names)

    def encode_with_column(self, name: str, flags: Flags) -> bytes:
        codec = self._file.metadata.row_group(0).column(0).compression
        table = append_flags(self.to_arrow(), name, flags)
        return encode_parquet(table, compression=_CODEC_NAMES.get(codec, codec))

    def _read_columns(self, names: list[str]) -> Any:
        cell_count = self._file.metadata.num_rows * len(names)
        if problem := describe_memory_excess(_BYTES_PER_CELL * cell_count):
            raise self._source.make_error(f"the table {problem}")
        with self._source.wrap_errors("Parquet file"):
            return self._file.read(None if names is self.names else names)
