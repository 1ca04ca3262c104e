"""Plots a result: x and s on a log scale, and the progress per outer iteration."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import numpy as np

from epra.arrays import Indices, Vector
from epra.errors import InputError, import_extra
from epra.result import Result, Round
from epra.storage import PathLike, open_atomic

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Span = tuple[float, float]

PLOT_FORMATS = ("png", "svg", "pdf")
MAX_MARKERS = 2000  # more would overlap, so a density image is drawn instead
DENSITY_CELLS = (160, 60)
MAX_MARKED_ITERATIONS = 60
BLUE, ORANGE, GRAY = "#0b61a4", "#c85200", "#444444"  # distinguishable with color blindness


def check_plot_path(path: PathLike) -> str:
    """Return the image format of `path`. Raise if it is unsupported or matplotlib is missing."""
    image_format = os.path.splitext(path)[1][1:].lower()
    if image_format not in PLOT_FORMATS:
        raise InputError(f"cannot draw {os.fspath(path)}: its name must end in .png, .svg or .pdf")
    import_extra("matplotlib", "plot", "--plot")
    return image_format


def write_plot(path: PathLike, result: Result, title: str) -> None:
    image_format = check_plot_path(path)
    figure = draw_result(result, title)
    with open_atomic(path) as file:
        figure.savefig(file, format=image_format, dpi=130)


def draw_result(result: Result, title: str) -> Figure:
    """Return the matplotlib figure of `result`. It does not use pyplot, so it needs no display."""
    figure = import_extra("matplotlib.figure", "plot", "--plot").Figure(
        figsize=(11, 7), layout="constrained"
    )
    status = f"{result.status}: unverified" if result.is_guess else "solved"
    figure.suptitle(f"{title} ({status})", parse_math=False)
    (x_axes, s_axes), (undecided_axes, gap_axes) = figure.subplots(2, 2, height_ratios=(3, 2))
    _draw_vector(x_axes, "x", result.x, "B", result.B, BLUE)
    _draw_vector(s_axes, "s", result.s, "N", result.N, ORANGE)
    _draw_progress(undecided_axes, gap_axes, result.stats.history)
    return figure


def _draw_vector(
    axes: Axes, name: str, vector: Vector, set_name: str, indices: Indices, color: str
) -> None:
    axes.set_title(f"{name} on {set_name}: {len(indices):,} of {len(vector):,} columns")
    columns = indices[np.isfinite(vector[indices]) & (vector[indices] > 0)]
    if not len(columns):
        _draw_placeholder(
            axes, f"{name} has no positive entry" if len(indices) else f"{set_name} is empty"
        )
        return
    # The axis holds exponents: matplotlib's log scale overflows near the ends of double precision.
    exponents = np.log10(vector[columns])
    low, high = np.floor(exponents.min() - 0.05), np.ceil(exponents.max() + 0.05)
    span = (-0.5, len(vector) - 0.5)
    if len(columns) <= MAX_MARKERS:
        size = 5 if len(columns) < 200 else 2.5
        axes.plot(columns, exponents, "o", color=color, markersize=size, clip_on=False)
    else:
        _draw_density(axes, columns, exponents, (span, (low, high)), color)
    axes.set(xlim=span, ylim=(low, high), xlabel="column", ylabel=name)
    axes.locator_params(integer=True, nbins=6, min_n_ticks=1)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.yaxis.set_major_formatter(lambda exponent, _: f"$10^{{{round(exponent)}}}$")
    axes.grid(axis="y", alpha=0.25)


def _draw_density(
    axes: Axes, columns: Indices, exponents: Vector, limits: tuple[Span, Span], color: str
) -> None:
    """Draw a histogram of (`columns`, `exponents`) in which a count of 1 is still visible."""
    from matplotlib.colors import LinearSegmentedColormap, LogNorm, to_rgb

    counts, *_ = np.histogram2d(columns, exponents, DENSITY_CELLS, limits)
    rgb = np.array(to_rgb(color))
    image = axes.imshow(
        np.ma.masked_equal(counts.T, 0),
        cmap=LinearSegmentedColormap.from_list(
            "density", np.array([0.6 + 0.4 * rgb, rgb, 0 * rgb])
        ),
        norm=LogNorm(1, max(counts.max(), 10)),
        extent=(*limits[0], *limits[1]),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    axes.figure.colorbar(image, ax=axes, label="columns in a cell", format="{x:,.0f}")


def _draw_progress(undecided_axes: Axes, gap_axes: Axes, history: list[Round]) -> None:
    undecided_axes.set_title("Columns still undecided")
    gap_axes.set_title("Gap")
    if not history:
        _draw_placeholder(undecided_axes, "no round was run")
        _draw_placeholder(gap_axes, "no round was run")
        return
    iterations = np.arange(1, len(history) + 1)
    marker = "." if len(history) <= MAX_MARKED_ITERATIONS else ""
    undecided = [record.undecided for record in history]
    undecided_axes.plot(iterations, undecided, clip_on=False, color=GRAY, marker=marker)
    undecided_axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    undecided_axes.set_ylim(0, 2 * max(*undecided, 5))
    undecided_axes.yaxis.set_major_formatter("{x:,.0f}")
    gaps = np.array([record.gap for record in history])
    is_positive = np.isfinite(gaps) & (gaps > 0)
    gap_axes.plot(iterations[is_positive], gaps[is_positive], color=GRAY, marker=marker)
    gap_axes.set_yscale("log" if is_positive.any() else "linear")
    for axes in (undecided_axes, gap_axes):
        axes.set(xlabel="round", xlim=(0.5, len(history) + 0.5))
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        axes.grid(axis="y", alpha=0.25)


def _draw_placeholder(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", color=GRAY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])
