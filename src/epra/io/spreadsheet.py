"""Writes CSV files whose strings a spreadsheet does not convert to formulas, numbers or dates."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from epra.storage import PathLike, open_atomic

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_MONTH_ENDING = "(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_AUTO_CONVERTED = re.compile(
    rf"""\s*[-=+@＝＋－＠'].*                      # a formula, or the escape character
    | [\t\r\n].*
    | [\s($€£.,]*\d[-+\d\s.,:/%)]*(e[-+]?\d+|[ap]m?|t[\d:.]+z?)?\s*   # a number, date or time
    | (\d+[-/ ]?)?{_MONTH}{_MONTH_ENDING}[-/ .]?\d[-/ ,\d]* | \d+[-/ ]?{_MONTH}{_MONTH_ENDING}
    | true | false | \#[a-z/0]+[!?]?""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)


def escape_cell(text: str) -> str:
    """Return `text`, prefixed with an apostrophe if a spreadsheet would convert it."""
    return "'" + text if _AUTO_CONVERTED.fullmatch(text) else text


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a table. Strings stay text in a spreadsheet, and floats keep every digit."""
    table = io.StringIO()
    writer = csv.writer(table)
    writer.writerow(map(escape_cell, header))
    writer.writerows(
        [escape_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    text = table.getvalue()
    with open_atomic(path) as file:
        # Excel takes UTF-8 for a code page unless a byte-order mark tells it otherwise.
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))
