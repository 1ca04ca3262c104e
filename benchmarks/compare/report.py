"""Markdown tables, plots, and a description of the machine."""

import os
import platform
import sys
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from peers import get_core_count
from runs import Outcome

import epra

IMAGE_DIRECTORY = Path(__file__).resolve().parents[2] / "docs" / "img"


def print_table(header: list[str], rows: Iterable[list[str]], text_column_count: int = 1) -> None:
    alignment = ["---"] * text_column_count + ["---:"] * (len(header) - text_column_count)
    print(
        *("| " + " | ".join(row) + " |" for row in [header, alignment, *rows]), sep="\n", end="\n\n"
    )


def format_number(value: float) -> str:
    """Return `value` with two significant digits, or as an integer from 10 on."""
    return f"{value:,.0f}" if value >= 10 else f"{value:#.2g}".rstrip(".")


def format_time(outcome: Outcome | None) -> str:
    """Return a table cell: seconds, `> limit` after a timeout, or the kind of failure."""
    if outcome is None:
        return ""
    if outcome.verdict == "timeout":
        return f"> {format_number(outcome.seconds)}"
    return format_number(outcome.seconds) if outcome.is_correct else outcome.verdict


def log_outcome(name: str, outcome: Outcome) -> None:
    line = f"{name:44} {outcome.verdict:9} {outcome.seconds:8.3f} s {outcome.peak_mb:6.0f} MB"
    print(line, outcome.detail, file=sys.stderr, flush=True)


def describe_machine() -> str:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pyamg"))
    return (
        f"{get_core_count()} cores of {get_processor_name()}, "
        f"{memory:.0f} GiB, {platform.system()}; "
        f"Python {platform.python_version()}, epra {epra.__version__}, {libraries}"
    )


def create_plot(panel_count: int, width: float, height: float) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    plot = Figure(figsize=(width, height), layout="constrained")
    axes = plot.subplots(1, panel_count, squeeze=False)[0]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.92")
        panel.set_axisbelow(True)
    return plot, axes


def save_plot(plot: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    plot.savefig(path, dpi=100)
    print(f"wrote {path}", file=sys.stderr)


def get_processor_name() -> str:
    description = Path("/proc/cpuinfo")
    for line in description.read_text().splitlines() if description.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
