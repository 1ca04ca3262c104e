"""The interface of a table with named columns, in a file or in memory."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from types import ModuleType
from typing import Any, TypeAlias

from epra.errors import format_suggestion, import_extra
from epra.io.source import Source

Column: TypeAlias = Any  # a list, or a column of NumPy, pandas, polars or pyarrow
Flags = list[bool | None]  # a value for each row, None where it is missing
CATEGORIES_HINT = "a column of categories belongs among the fixed effects, or in a formula"


class Role(Enum):
    """The use of a column, which determines how untyped text is parsed."""

    NUMBERS = auto()  # numbers, dates or times
    LABELS = auto()  # the text as it is, for a fixed effect
    OUTCOME = auto()  # an outcome: numbers if all cells are plain numbers, and else labels
    CATEGORIES = auto()  # the same for a factor, where a word such as None may be a level
    VARIABLE = auto()  # of a formula: as NUMBERS if half of the cells parse, and else a factor


class Columns(ABC):
    is_untyped = False  # whether the cells are text, in which 1 and 1.0 have the same type

    def __init__(self, origin: str, names: list[str]) -> None:
        self.origin, self.names = origin, names
        self.notes: list[str] = []  # how ambiguous values were read
        self.matrices: dict[str, list[str]] = {}  # the columns of each matrix in an R data frame

    @abstractmethod
    def read_column(self, name: str, role: Role) -> Column: ...

    def peek_column(self, name: str) -> Column:
        """Return the column `name` as it is stored, without adding to `notes`."""
        return self.read_column(name, Role.LABELS)

    def get_index_levels(self) -> list[Column]:
        """Return the row labels that are stored outside the columns, as in a pandas index."""
        return []

    def format_location(self, row: int) -> str:
        return f"{self.origin}, row {row} (from 0)"


class Table(Columns):
    """The columns of a file."""

    format: str

    def __init__(self, source: Source, names: list[str]) -> None:
        super().__init__(source.name, names)
        self._source = source

    def encode_with_column(self, name: str, flags: Flags) -> bytes:
        """Return the file with `flags` as a new column of 0s and 1s, if its format is writable."""
        raise NotImplementedError

    @abstractmethod
    def to_arrow(self) -> Any:
        """Return the values as a pyarrow table, for conversion to another format."""

    def _note_value_labels(self, name: str) -> None:
        advice = f"write C({name}) if it is a factor"
        self.notes.append(f"{name} has value labels, but was read as its numeric codes; {advice}")


def import_arrow(module: str = "pyarrow") -> ModuleType:
    return import_extra(module, "separation", "reading Parquet, or changing a table's format,")


def select_table(source: Source, names: list[str], requested: str | None, kind: str) -> str:
    """Return the one of `names` that matches `requested`, or the only one if that is None."""
    if not names:
        raise source.make_error(f"the file holds no {kind}")
    if requested in names:
        return requested
    matches = [one for one in names if requested is None or one.casefold() == requested.casefold()]
    if len(matches) == 1:
        return matches[0]
    choices = ", ".join(map(repr, names))
    if requested is None:
        raise source.make_error(f"choose a {kind} with --sheet: there are {choices}")
    hint = format_suggestion(requested, names) or f"; it has {choices}"
    raise source.make_error(f"there is no {kind} {requested!r}{hint}")
