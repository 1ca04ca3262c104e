"""The progress display on stderr: a tqdm bar on a terminal or in a notebook, and else lines."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epra.result import Round

_PHASE_FORMAT = "{desc} ..."
_BAR_FORMAT = "{desc} {percentage:3.0f}%|{bar:10}| {elapsed}{postfix}"


class ProgressDisplay:
    """Shows the phase, and the fraction of its columns that is decided or of its file that is read.

    If stderr cannot be redrawn, it prints a line for each iteration and each new phase instead.
    """

    def __init__(self, phase: str) -> None:
        self._bar = None
        self._printed_lines: set[str] = set()
        self._max_undecided = 0
        if _can_redraw():
            options = {"bar_format": _PHASE_FORMAT, "leave": False, "dynamic_ncols": True}
            self._bar = _load_bar_class()(desc=phase, total=1.0, miniters=0, **options)
        self.set_phase(phase)

    def set_phase(self, phase: str) -> None:
        self._phase = phase
        if self._bar is None:
            self._print_once(f"{phase} ...")
        else:
            self._bar.bar_format = _PHASE_FORMAT
            self._bar.set_description_str(phase)

    def set_fraction(self, fraction: float) -> None:
        if self._bar is None:
            self._print_once(f"{self._phase} {int(10 * fraction) * 10}%")
        else:
            self._bar.bar_format, self._bar.n = _BAR_FORMAT, fraction
            self._bar.refresh()

    def show_iteration(self, record: "Round") -> None:
        if record.note:
            print_line(f"round {record.round}: {record.note}", sys.stderr)
        if self._bar is None:
            print_line(format_iteration(record, self._phase), sys.stderr)
            return
        # The count restarts after 0, where the next block or solve begins.
        self._max_undecided = record.undecided and max(self._max_undecided, record.undecided)
        self._bar.postfix = f"round {record.round}, {_format_state(record)}"
        self._bar.n = 1 - record.undecided / max(self._max_undecided, 1)
        if self._bar.bar_format == _PHASE_FORMAT:
            self.set_fraction(self._bar.n)
        self._bar.update(0)  # redraws at most ten times a second

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _print_once(self, line: str) -> None:
        if line not in self._printed_lines:
            self._printed_lines.add(line)
            print_line(line, sys.stderr)


@contextmanager
def show_phase(phase: str, is_enabled: bool) -> Iterator[Callable[[float], None] | None]:
    """Display `phase` within the block, and yield a function that sets its completed fraction."""
    with closing(ProgressDisplay(phase)) if is_enabled else nullcontext() as display:
        yield display.set_fraction if display else None


def format_iteration(record: "Round", phase: str) -> str:
    return f"round {record.round} ({phase}): {record.seconds:.1f} s, {_format_state(record)}"


def print_line(line: str, stream: Any) -> None:
    """Print `line` to `stream`, above any progress bar."""
    is_bar_loaded = _load_bar_class.cache_info().currsize
    with _load_bar_class().external_write_mode(stream) if is_bar_loaded else nullcontext():
        if stream is not None:
            print(line, file=stream, flush=True)


def is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _can_redraw() -> bool:
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or (is_terminal() and os.environ.get("TERM") != "dumb")


def _format_state(record: "Round") -> str:
    work = f"{record.rung}, {record.krylov_steps:,} Krylov steps"
    return f"{record.undecided:,} undecided, gap {record.gap:.0e}, {work}"


@cache
def _load_bar_class() -> Any:
    """Return a subclass of tqdm that starts no monitor thread and no multiprocessing lock."""
    from tqdm import tqdm

    return type("ProgressBar", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})
