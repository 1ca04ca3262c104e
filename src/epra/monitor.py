"""Counts the work of a call, reports its phases and iterations, and enforces its time limit."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn, TypeVar

from epra import interrupts
from epra.arrays import use_ieee_arithmetic
from epra.matrix import Communicator
from epra.progress import ProgressDisplay, format_iteration
from epra.result import Callback, Round, Stats, Status

T = TypeVar("T")

_logger = logging.getLogger("epra")


class Termination(Exception):
    """The solve must end now with `status`."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


class StallError(Exception):
    """A method or a search can make no further progress. The message gives the reason."""


@use_ieee_arithmetic()
def call_user_function(function: Callable[..., T], *arguments: object) -> T:
    """Call user code, which may block forever, without deferring Ctrl-C.

    The floating-point mode is restored afterwards, since the code may load a library that sets it.
    """
    return interrupts.call_with_interrupt_limit(0, function, *arguments)


def invoke_callback(callback: Callable[..., object], *arguments: object) -> None:
    """Call `callback`, and record a KeyboardInterrupt from it for `Monitor.check_limits`."""
    try:
        call_user_function(callback, *arguments)
    except KeyboardInterrupt:
        interrupts.record_interrupt()


class Monitor:
    """The statistics, clock and reporting of one call. Only the root rank logs or displays."""

    def __init__(
        self,
        time_limit: float | None = None,
        callback: Callback | None = None,
        comm: Communicator | None = None,
        progress: bool = False,
    ) -> None:
        self.stats = Stats()
        self.termination_status: Status | None = None  # set once, when work is first cut short
        self._callback = callback
        self._comm = comm or Communicator()
        self._start_time = time.perf_counter()
        self._time_limit = math.inf if time_limit is None else time_limit
        self._strategy = ""
        self._pending_events: list[str] = []
        self._phases: list[str] = []
        self._shows_progress = progress and self._comm.is_root
        self._display: ProgressDisplay | None = None

    @property
    def elapsed_seconds(self) -> float:
        return time.perf_counter() - self._start_time

    @property
    def remaining_seconds(self) -> float | None:
        """None without a time limit, and else the same value on all ranks."""
        if self._time_limit == math.inf:
            return None
        return max(self._time_limit - self._comm.allreduce_max(self.elapsed_seconds), 0.0)

    def has_time_for(self, seconds: float) -> bool:
        return (remaining := self.remaining_seconds) is None or seconds < remaining

    def terminate(self, status: Status) -> NoReturn:
        self.termination_status = status
        raise Termination(status)

    def check_limits(self) -> None:
        """Raise Termination on all ranks after an interrupt or a timeout. Long loops call this."""
        if self._comm.allreduce_max(interrupts.is_pending()):
            self.termination_status = Status.INTERRUPTED
        elif self.remaining_seconds == 0:
            self.termination_status = Status.TIME_LIMIT
        if self.termination_status:
            raise Termination(self.termination_status)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Name the work of the block. Phases nest, and the outermost one holds the display open."""
        self._phases.append(name)
        try:
            if self._display:
                self._display.set_phase(self._phase_label)
            elif self._shows_progress:
                self._display = ProgressDisplay(name)
            yield
        finally:
            self._phases.pop()
            if self._display and self._phases:
                self._display.set_phase(self._phase_label)
            elif self._display:
                self._display.close()
                self._display = None

    @property
    def _phase_label(self) -> str:
        return ": ".join(self._phases[1:] or self._phases) or "solving"

    def set_strategy(self, strategy: str, reason: str) -> None:
        if strategy != self._strategy:
            self._strategy = strategy
            self.record_event(f"{strategy}: {reason}")

    def record_event(self, event: str) -> None:
        """Add a change of strategy to `stats.rungs`, and to the next iteration's record."""
        self._pending_events.append(event)
        self.stats.rungs.append(event)

    def add_note(self, note: str) -> None:
        if note not in self.stats.notes:
            self.stats.notes.append(note)

    def merge_stats(self, stats: Stats) -> None:
        """Add the work of another monitor, which has already logged and displayed it."""
        for name in ("basic_steps", "projections", "krylov_steps"):
            setattr(self.stats, name, getattr(self.stats, name) + getattr(stats, name))
        self.stats.rungs += stats.rungs
        for note in stats.notes:
            self.add_note(note)
        for record in stats.history:
            self._strategy = record.rung
            self._pending_events += [record.note] if record.note else []
            self.end_iteration(record.undecided, record.gap, is_replay=True)

    def end_iteration(self, undecided: int, gap: float, is_replay: bool = False) -> None:
        """Record an iteration, and pass it to the log, the display and the callback."""
        stats = self.stats
        stats.rounds += 1
        record = Round(
            round=stats.rounds,
            seconds=self.elapsed_seconds,
            undecided=undecided,
            gap=gap,
            basic_steps=stats.basic_steps,
            projections=stats.projections,
            krylov_steps=stats.krylov_steps,
            rung=self._strategy,
            note="; ".join(self._pending_events),
        )
        self._pending_events.clear()
        stats.history.append(record)
        if not is_replay and self._comm.is_root and _logger.isEnabledFor(logging.INFO):
            line = format_iteration(record, self._phase_label)
            _logger.info("%s%s", line, record.note and f" ({record.note})")
        if not is_replay and self._display:
            self._display.show_iteration(record)
        try:
            if self._callback is not None:
                self._callback(record)
        except KeyboardInterrupt:
            interrupts.record_interrupt()
            self.check_limits()
