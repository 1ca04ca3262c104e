"""Compare the projectors on `streets`: against size, and with and without warm starts and AMG.

Presolve is off throughout, because it would leave the projectors almost nothing to do.
"""

import argparse
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import report
from report import format_number, format_time
from runs import Outcome, run_partition_trial

import epra
from epra.instances import streets
from epra.linalg import CpuStrategySelector
from epra.linalg.projector import Projection, Projector

PROJECTORS = {
    "dense QR": {"projector": "dense"},
    "dense QR with shortcuts": {"projector": "dense", "shortcuts": True},
    "LSQR": {"projector": "lsqr", "preconditioner": "jacobi"},
    "CG": {"projector": "cg", "preconditioner": "jacobi"},
    "CG with AMG": {"projector": "cg", "preconditioner": "amg"},
    "LSQR with AMG": {"projector": "lsqr", "preconditioner": "amg"},
    "auto": {},
}
DENSE = "dense QR"
CURVES = [DENSE, "LSQR", "CG", "CG with AMG", "auto"]
# With Jacobi, each of the smooth perceptron's projections takes hundreds of iterations.
SMOOTH_ROWS = [DENSE, "dense QR with shortcuts", "LSQR with AMG", "CG with AMG", "auto"]
SIZES = [60, 125, 250, 500, 1_000, 2_000, 4_000, 16_000, 64_000, 256_000, 1_000_000]
COMMON_CAP = 100  # for every projector, since the default differs between them
SMOOTH_LIMIT = 600  # seconds: the dense baseline must finish

Curves = dict[str, dict[int, Outcome]]


def measure_solve(method: str, name: str, columns: int, limit: float) -> Outcome:
    settings = {"method": method, "presolve": False, "cap": COMMON_CAP, **PROJECTORS[name]}
    outcome = run_partition_trial("epra", streets(columns), limit, **settings)
    report.log_outcome(f"streets:{columns} {method}, {name}", outcome)
    return outcome


def measure_curve(name: str, sizes: list[int], limit: float) -> dict[int, Outcome]:
    """Time Newton rescaling at each size, until linear growth would exceed `limit`."""
    curve = {}
    for columns, next_columns in zip(sizes, [*sizes[1:], 0], strict=True):
        curve[columns] = outcome = measure_solve("newton", name, columns, limit)
        if (
            outcome.verdict in ("crash", "unable")
            or outcome.seconds * next_columns / columns > limit
        ):
            break
    return curve


def print_curves(curves: Curves) -> None:
    def format_memory(outcome: Outcome | None) -> str:
        return format_number(outcome.peak_mb) if outcome and outcome.is_correct else ""

    rows = []
    for columns in sorted({columns for curve in curves.values() for columns in curve}):
        outcomes = [curve.get(columns) for curve in curves.values()]
        rows.append([f"{columns:,}", *map(format_time, outcomes), *map(format_memory, outcomes)])
    print("Newton rescaling: seconds, and the peak memory of the process.\n")
    header = ["Columns", *(f"{name}, {unit}" for unit in ("s", "MB") for name in curves)]
    report.print_table(header, rows, text_column_count=0)
    for name in curves:
        if name != DENSE:
            print(f"- {name} {describe_crossover(curves[name], curves[DENSE])}.")
    print()


def describe_crossover(sparse: dict[int, Outcome], dense: dict[int, Outcome]) -> str:
    """Describe the size from which the `sparse` curve is faster than the `dense` one."""
    crossover_columns = None
    for columns in sorted(sparse.keys() & dense.keys(), reverse=True):
        if dense[columns].verdict not in ("right", "timeout"):
            continue
        if not (sparse[columns].is_correct and sparse[columns].seconds < dense[columns].seconds):
            break
        crossover_columns = columns
    if crossover_columns is None:
        return "does not beat the dense QR at the largest size that both ran"
    return f"is faster than the dense QR from {crossover_columns:,} columns on"


def plot_curves(curves: Curves, path: Path) -> None:
    plot, (time_axes, memory_axes) = report.create_plot(2, 9, 3.6)
    for (name, curve), marker in zip(curves.items(), "so^D*", strict=True):
        correct = {columns: outcome for columns, outcome in curve.items() if outcome.is_correct}
        style = {"marker": marker, "ms": 4}
        time_axes.loglog(list(correct), [o.seconds for o in correct.values()], label=name, **style)
        memory_axes.loglog(list(correct), [o.peak_mb for o in correct.values()], **style)
    for axes in (time_axes, memory_axes):
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    memory_axes.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
    memory_axes.yaxis.set_major_formatter("{x:,.0f}")
    memory_axes.tick_params(axis="y", which="minor", labelleft=False)
    time_axes.set(xlabel="columns", ylabel="seconds")
    memory_axes.set(xlabel="columns", ylabel="peak memory of the process, MB")
    plot.legend(loc="outside upper center", ncols=len(curves), frameon=False)
    report.save_plot(plot, path)


def print_speedups(columns: int) -> bool:
    outcomes = {name: measure_solve("smooth", name, columns, SMOOTH_LIMIT) for name in SMOOTH_ROWS}
    dense = outcomes[DENSE]

    def format_speedup(outcome: Outcome) -> str:
        return (
            format_number(dense.seconds / outcome.seconds)
            if dense.is_correct and outcome.is_correct
            else ""
        )

    print(f"The smooth perceptron at {columns:,} columns:\n")
    rows = [
        [name, format_time(outcome), format_speedup(outcome)] for name, outcome in outcomes.items()
    ]
    report.print_table(["Projector", "Seconds", "Times faster than dense"], rows)
    return all(outcome.is_correct for outcome in outcomes.values())


class ColdStartProjector:
    """Wraps a projector, and ignores the warm start."""

    def __init__(self, projector: Projector) -> None:
        self._projector = projector
        self.set_weights = projector.set_weights

    def project(self, z: Any, *, start: Any = None, **accuracy: float) -> Projection:
        # A relative accuracy is measured from the start, so there the start is part of the task.
        relative = accuracy.get("reduction", 0) > 0
        return self._projector.project(z, start=start if relative else None, **accuracy)


def solve_smooth(name: str, columns: int, is_warm: bool) -> epra.Result:
    create_projector = CpuStrategySelector.create_projector
    cold_start_patch = patch.object(
        CpuStrategySelector,
        "create_projector",
        lambda selector: ColdStartProjector(create_projector(selector)),
    )
    with nullcontext() if is_warm else cold_start_patch:
        result = epra.solve(streets(columns).A, method="smooth", presolve=False, **PROJECTORS[name])
    if result.status != "solved":
        sys.exit(f"{name}, {'warm' if is_warm else 'cold'}: {result!r}")
    return result


def print_savings(columns: int) -> None:
    rows = []
    for name in ("CG", "CG with AMG"):
        for warm in (False, True):
            stats = solve_smooth(name, columns, warm).stats
            counts = stats.projections, stats.krylov_steps, stats.krylov_steps / stats.projections
            rows.append([name, "warm" if warm else "cold", *map(format_number, counts)])
    print(f"What warm starts and AMG save the smooth perceptron at {columns:,} columns:\n")
    header = ["Projector", "Start", "Projections", "CG iterations", "Per projection"]
    report.print_table(header, rows, text_column_count=2)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    parts = ["sizes", "speedup", "savings"]
    add("--parts", nargs="+", choices=parts, default=parts)
    add("--sizes", nargs="+", type=int, default=SIZES, metavar="COLUMNS")
    add("--limit", type=float, default=15, help="seconds for one point of a curve")
    add("--speedup-columns", type=int, default=4_000)
    add("--savings-columns", type=int, default=1_000)
    add("--plot", type=Path, default=report.IMAGE_DIRECTORY / "scaling.png")
    args = parser.parse_args()

    if "sizes" in args.parts:
        curves = {name: measure_curve(name, sorted(args.sizes), args.limit) for name in CURVES}
        print_curves(curves)
        plot_curves(curves, args.plot)
    all_correct = "speedup" not in args.parts or print_speedups(args.speedup_columns)
    if "savings" in args.parts:
        print_savings(args.savings_columns)
    print(f"Measured on {report.describe_machine()}.")
    return int(not all_correct)


if __name__ == "__main__":
    sys.exit(main())
