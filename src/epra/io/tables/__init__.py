"""Data tables with named columns: delimited text, Parquet, Stata, Excel and R."""

from epra.io.source import read_source
from epra.io.tables.excel import ExcelTable, is_workbook
from epra.io.tables.parquet import ParquetTable, is_parquet
from epra.io.tables.protocol import Table
from epra.io.tables.r_data import RTable, is_r_data
from epra.io.tables.stata import StataTable, is_stata
from epra.io.tables.text import TextOptions, TextTable
from epra.storage import PathLike

_OTHER_FORMATS = {b"ARROW1": "an Arrow file", b"$FL2": "an SPSS file"}


def read_table(path: PathLike, options: TextOptions | None = None) -> Table:
    source, options = read_source(path), options or TextOptions()
    if is_workbook(source):
        return ExcelTable(source, options)
    if is_r_data(source):
        return RTable(source, options.sheet, options.known_name)
    if options.sheet is not None:
        raise source.make_error("--sheet is for a workbook or an R workspace, and this is neither")
    if is_parquet(source):
        return ParquetTable(source)
    if is_stata(source):
        return StataTable(source)
    for signature, description in _OTHER_FORMATS.items():
        if source.data.startswith(signature):
            raise source.make_error(f"this is {description}: save it as CSV, Parquet or Stata")
    return TextTable(source, options)
