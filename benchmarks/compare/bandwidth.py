"""Measure the sparse product kernels in GB/s, against a triad in the manner of STREAM."""

import argparse
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import report
from peers import get_core_count
from scipy.linalg.blas import daxpy

from epra import instances
from epra.linalg.krylov import TiledOperator
from epra.sparse import SparseMatrix
from epra.threads import limit_threads
from epra.validation import as_matrix

FAMILIES = ("streets", "web", "planted")  # from the most local pattern to the least
REPEATS = 15
DOUBLE_BYTES = 8

Task = tuple[Callable[[], Any], int]  # a call, and the bytes that it reads and writes


def measure_bandwidth(task: Task, threads: int) -> float:
    call, byte_count = task
    with limit_threads(threads):
        return byte_count / min(timeit.repeat(call, number=1, repeat=REPEATS)) / 1e9


def create_triad_task(length: int) -> Task:
    """Return the task a += q b. It is in place, so the byte count is complete."""
    a, b = np.ones(length), np.ones(length)
    return lambda: daxpy(b, a, a=0.5), 3 * DOUBLE_BYTES * length


def create_product_tasks(A: SparseMatrix, threads: int) -> dict[str, Task]:
    """Return a task per product, counting the CSR arrays of A and each vector once."""
    (m, n), tiles = A.shape, TiledOperator(A)
    z, p = np.ones(n), np.ones(m)
    with limit_threads(threads):
        tiles.set_weights(np.ones(n))
    matrix_bytes = sum(
        array.nbytes for array in (A.by_column.indptr, A.by_row.indices, A.by_row.data)
    )
    return {
        "A W z": (lambda: tiles.matvec(z), matrix_bytes + DOUBLE_BYTES * (2 * n + m)),
        "W A'y": (lambda: tiles.rmatvec(p), matrix_bytes + DOUBLE_BYTES * (2 * n + m)),
        "A W² A'p": (lambda: tiles.apply_normal(p), matrix_bytes + DOUBLE_BYTES * (n + 2 * m)),
    }


def plot_bandwidths(
    rates: dict[str, dict[str, float]], triad_bandwidth: float, threads: int, path: Path
) -> None:
    plot, (axes,) = report.create_plot(1, 7, 3.2)
    kernels = list(rates[FAMILIES[0]])
    width = 0.8 / len(rates)
    for index, (family, by_kernel) in enumerate(rates.items()):
        centers = np.arange(len(kernels)) + width * (index - (len(rates) - 1) / 2)
        axes.bar(centers, list(by_kernel.values()), width, label=family)
    axes.axhline(triad_bandwidth, color="black", ls="--", label="triad")
    axes.grid(False, axis="x")
    axes.set_xticks(range(len(kernels)), kernels)
    axes.set_ylabel(f"GB/s, threads={threads}")
    plot.legend(loc="outside upper center", ncols=len(rates) + 1, frameon=False)
    report.save_plot(plot, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--columns", type=float, default=4e6, help="enough that no matrix fits in the caches")
    add("--triad-length", type=float, default=5e7, help="likewise")
    add("--plot", type=Path, default=report.IMAGE_DIRECTORY / "bandwidth.png")
    args = parser.parse_args()
    core_count = get_core_count()
    thread_counts = sorted({1, core_count})

    triad_rates = [
        measure_bandwidth(create_triad_task(int(args.triad_length)), threads)
        for threads in thread_counts
    ]
    triad_bandwidth = max(triad_rates)
    rows = [["", "triad", *map(report.format_number, triad_rates), ""]]
    all_core_rates: dict[str, dict[str, float]] = {family: {} for family in FAMILIES}
    for family in FAMILIES:
        A = as_matrix(getattr(instances, family)(args.columns).A)
        tasks = {threads: create_product_tasks(A, threads) for threads in thread_counts}
        for name in tasks[core_count]:
            rates = {
                threads: measure_bandwidth(tasks[threads][name], threads)
                for threads in thread_counts
            }
            all_core_rates[family][name] = rates[core_count]
            fraction = f"{rates[core_count] / triad_bandwidth:.0%}"
            rows.append([family, name, *map(report.format_number, rates.values()), fraction])

    columns = [f"GB/s, threads={threads}" for threads in thread_counts]
    report.print_table(
        ["Family", "Kernel", *columns, "All cores / best triad"], rows, text_column_count=2
    )
    print(f"Measured at {args.columns:,.0f} columns on {report.describe_machine()}.")
    plot_bandwidths(all_core_rates, triad_bandwidth, core_count, args.plot)


if __name__ == "__main__":
    main()
