"""Plots of the rescaling counts, and of the coordinates of x and x̂."""

import numpy as np

from . import plan, tables

DOTS_PER_INCH = 110


def plot_rescaling_counts(sampler, path):
    figure = create_figure((10, 3.3))
    for axes, kind in zip(figure.subplots(1, 3), plan.FULL_ALGORITHM, strict=True):
        counts = {
            shape: tables.extract_column(
                tables.sample_full_algorithm(sampler, kind, shape), "rescalings"
            )
            for shape in sampler.filter_shapes(plan.FULL_ALGORITHM[kind])
            if len(shape) == 1 or 2 * shape[0] == shape[1]
        }
        counts = {
            shape: values
            for shape, values in counts.items()
            if len(values) >= plan.MIN_INSTANCE_COUNT
        }
        if not counts:
            continue
        axes.hist(
            list(counts.values()),
            bins=np.arange(max(map(max, counts.values())) + 2) - 0.5,
            weights=[np.full(len(values), 1 / len(values)) for values in counts.values()],
            label=[
                f"{tables.format_shape(shape)} ({len(values)})" for shape, values in counts.items()
            ],
        )
        axes.set(title=f"{kind} instances", xlabel="rescalings", ylabel="fraction of instances")
        axes.locator_params(axis="x", integer=True)
        axes.margins(y=0.35)
        axes.legend(fontsize="small", frameon=False)
    figure.savefig(path, dpi=DOTS_PER_INCH)


def plot_coordinates(sampler, path):
    shapes = sampler.filter_shapes(plan.COORDINATES) or [min(plan.FULL_ALGORITHM["partition"])]
    figure = create_figure((10, 2.8 * len(shapes)))
    for pair, shape in zip(figure.subplots(len(shapes), 2, squeeze=False), shapes, strict=True):
        record = tables.sample_full_algorithm(sampler, "partition", shape)[0]
        b_count = np.count_nonzero(record["x"])
        for axes, key, name in zip(pair, "xs", ("$x$", r"$\hat{x}$"), strict=True):
            axes.plot(np.array(record[key]) / max(record[key]), ".", markersize=3)
            axes.axvline(b_count - 0.5, color="tab:red", linewidth=1)
            title = f"{name}, n = {shape[0]}, |B| = {b_count}"
            axes.set(title=title, xlabel="coordinate", ylabel="over the largest")
    figure.savefig(path, dpi=DOTS_PER_INCH)


def create_figure(inches):
    from matplotlib.figure import Figure  # late: asv imports this module without matplotlib

    return Figure(figsize=inches, layout="constrained")
