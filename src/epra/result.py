"""The base class of all results, and the result of `solve`."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from html import escape
from typing import Any

import numpy as np

from epra.arrays import Indices, Vector
from epra.errors import InputError
from epra.messages import format_count, format_list
from epra.names import SelectedNames
from epra.storage import PathLike


class Status(StrEnum):
    """Why a call ended. Only `SOLVED` carries a verified answer."""

    SOLVED = "solved"
    STALLED = "stalled"
    TIME_LIMIT = "time_limit"
    ROUND_LIMIT = "round_limit"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Certificate:
    """How well x and y prove B = {x > 0} and N = {x == 0} for the columns that are not free.

    Attributes
    ----------
    ok : bool
        Whether the check passed. It is also the truth value of the certificate.
    primal_error, dual_error : float
        The maximum of |A x| / |A||x| over rows, and of |A'y| / |A|'|y| over columns outside N.
    primal_margin, dual_margin : float
        The minimum over B of a column's largest fraction of a row of |A||x|, and the minimum
        over N of A'y / |A|'|y|.
    reason : str
        Why the check failed, if it did.
    exact : bool
        Whether the partition is proved for A itself, and not only for a nearby matrix.
    """

    ok: bool
    primal_error: float
    dual_error: float
    primal_margin: float
    dual_margin: float
    reason: str = ""
    exact: bool = False

    def __bool__(self) -> bool:
        return self.ok


@dataclass(frozen=True)
class Round:
    """The record of one outer iteration. Counts and seconds are cumulative."""

    round: int
    seconds: float
    undecided: int  # the number of columns not yet assigned to B or N
    gap: float  # tends to 0: Newton's μ, or the inverse of the paper's largest rescaling factor
    basic_steps: int
    projections: int
    krylov_steps: int
    rung: str  # the projector and preconditioner in use
    note: str = ""  # the reason, if `rung` changed in this iteration


Callback = Callable[[Round], object]


@dataclass
class Stats:
    """The total work of a call."""

    rounds: int = 0
    basic_steps: int = 0
    projections: int = 0
    krylov_steps: int = 0
    seconds: float = 0.0
    method: str = ""
    presolved_columns: int = 0  # the number of columns that presolve removed
    resumed_rounds: int = 0  # the iterations done before the checkpoint that was resumed
    rungs: list[str] = field(default_factory=list)  # each change of strategy, with its reason
    history: list[Round] = field(default_factory=list, repr=False)
    notes: list[str] = field(default_factory=list)  # what was ignored or assumed


class BaseResult:
    """The interface of all results. Each subclass also has `exact` and `notes`."""

    status: Status
    message: str  # explains the status, and says what to try
    stats: Stats

    @property
    def is_guess(self) -> bool:
        return self.status != Status.SOLVED

    def summary(self) -> str:
        """Return the report that the command prints."""
        return "\n".join(self._format_summary_lines())

    def _format_summary_lines(self) -> list[str]:
        raise NotImplementedError

    def _format_termination(self) -> str:
        """Return a phrase such as "Solved in 0.31 s, 12 rounds (newton)"."""
        stats = self.stats
        effort = f"{stats.seconds:.2f} s, {format_count(stats.rounds, 'round')} ({stats.method})"
        return (
            f"Not decided ({self.status}) after {effort}"
            if self.is_guess
            else f"Solved in {effort}"
        )

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(self.summary())

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self.summary(), quote=False)}</pre>"


@dataclass(frozen=True, eq=False, repr=False)
class Result(BaseResult):
    """The partition of the columns of A, and its proof.

    Attributes
    ----------
    status : Status
        Unless it is `solved`, the arrays are an unverified iterate, and `message` says what to try.
    B, N : ndarray of int
        The columns where x, and where s, is positive. Free columns are in neither.
    x, y, s : ndarray
        A solution of A x = 0, the multipliers of the rows, and s = A'y on N and 0 elsewhere.
    certificate : Certificate
    stats : Stats
    """

    status: Status
    message: str
    B: Indices
    N: Indices
    x: Vector
    y: Vector
    s: Vector
    certificate: Certificate
    stats: Stats
    _size: tuple[int, int, int] = (0, 0, 0)  # the global rows, columns and nonzeros of A
    _names: Sequence[str] | None = None  # of the columns
    _exact_mode: str | None = None  # the option `exact` of the solve
    _floating_point_B: Indices | None = None  # of the first solve, if an exact proof needed more

    @property
    def exact(self) -> bool:
        """Whether the partition is proved for A itself, and not only for a matrix near it."""
        return self.certificate.exact and not self.is_guess

    @property
    def notes(self) -> list[str]:
        """What was ignored or assumed."""
        return self.stats.notes

    def save(self, path: PathLike) -> None:
        """Write the answer file, as `epra solve -o` does.

        Parameters
        ----------
        path : str or path-like
            A name that ends in .npz gives the archive that `epra verify` checks, and one that ends
            in .csv a table with a row for each column. An existing file is replaced atomically.

        Raises
        ------
        InputError
            If `path` cannot be written, or the result is one MPI rank's partition.
        """
        from epra.io.answer import write_answer, write_answer_table

        if (len(self.y), len(self.x)) != self._size[:2]:
            raise InputError(
                "cannot save one rank's part of a result: use 'epra solve --distributed -o'"
            )
        if get_answer_suffix(path) == ".csv":
            write_answer_table(path, self, self._names)
        else:
            free = np.ones(len(self.x), bool)
            free[self.B] = free[self.N] = False
            write_answer(path, self, free, self._exact_mode)

    def _format_summary_lines(self) -> list[str]:
        row_count, column_count, nonzero_count = self._size
        size = f"{row_count:,} x {column_count:,}, {format_count(nonzero_count, 'nonzero')}"
        lines = [f"{self._format_termination()}. A is {size}."]
        if resumed_count := self.stats.resumed_rounds:
            lines.append(f"It went on from a checkpoint of {format_count(resumed_count, 'round')}.")
        if self.is_guess:
            lines += [self.message, "What follows is a guess, not proved."]
        else:
            if self.exact:
                lines.append(f"Proved exactly. {self.message}")
            lines += [note for note in self.notes if not (self.exact and note in self.message)]
        for label, members, meaning in (
            ("B", self.B, "where x >= 0 with A x = 0 can be positive"),
            ("N", self.N, "where every such x is 0, as some s = A'y >= 0 is positive there"),
        ):
            lines.append(f"{label}: {format_count(len(members), 'column')} {meaning}")
            if len(members):
                names = members if self._names is None else SelectedNames(self._names, members)
                lines.append(f"   {format_list(names)}")
        if free_count := column_count - len(self.B) - len(self.N):
            lines.append(f"Free: {format_count(free_count, 'column')}, in neither set")
        lines.append(
            f"Relative errors: {self.certificate.primal_error:.1e} in A x = 0, "
            f"{self.certificate.dual_error:.1e} in A'y = 0 outside N."
        )
        return lines

    def __repr__(self) -> str:
        sizes = f"|B| = {len(self.B)}, |N| = {len(self.N)}"
        effort = f"{self.stats.rounds} rounds, {self.stats.seconds:.3g} s"
        if self.is_guess:
            return f"<Result {self.status}: a guess, not proved: {sizes}; {effort}. {self.message}>"
        error = max(self.certificate.primal_error, self.certificate.dual_error)
        return f"<Result solved: {sizes}; error {error:.1e}; {effort}>"


def get_answer_suffix(path: PathLike) -> str:
    """Return the lowercase suffix of `path`. Raise InputError if no answer file can have it."""
    suffix = os.path.splitext(path)[1].lower()
    if suffix not in (".npz", ".csv", ""):
        raise InputError(f"cannot write {path}: an answer's name must end in .npz or .csv")
    return suffix
