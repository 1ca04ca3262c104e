"""Separation with three fixed effects: epra beside pyfixest's iterative rectifier.

    python benchmarks/compare/separation.py [--design workers|trade] [--rows N ...] [--cap SECONDS]

Prints a Markdown table. The separated rows of each table are known from how it is built, so both
tools are checked against an independent answer. Each tool gets the same pandas frame, in a
process of its own, after a small untimed run that loads and compiles its code.
"""

import argparse
import multiprocessing
import time
import warnings
from functools import partial
from importlib.metadata import PackageNotFoundError, version

import numpy as np

from epra import instances

EFFECTS = ["fe1", "fe2", "fe3"]
YEARS = 10
WARM_UP_ROWS = 400


def generate_workers(rows, seed):
    regression = instances.workers(rows, seed, far=False)
    return {
        "y": regression.y,
        "x": regression.x,
        **dict(zip(EFFECTS, regression.fe, strict=True)),
    }, regression.separated


def generate_trade(rows, seed):
    """Exporter-year, importer-year and pair effects, and a regressor that separates with them."""
    rng = np.random.default_rng(seed)
    countries = int(np.ceil(np.sqrt(rows / YEARS)))
    exporter, importer, year = np.indices((countries, countries, YEARS)).reshape(3, -1)
    pair, exporter_year, importer_year = (
        exporter * countries + importer,
        exporter * YEARS + year,
        importer * YEARS + year,
    )
    y = rng.poisson(rng.lognormal(-0.5, 1.5, countries**2)[pair])
    # One country trades both ways with all, in every year. A combination of effects that is 0
    # on those rows is then constant within each pair, so it separates the pairs that never trade.
    y[(exporter == 0) | (importer == 0)] += 1
    never_trades = np.bincount(pair, y)[pair] == 0
    # x is a sum of effects, plus a bump on a few zeros, which it therefore separates.
    bump = (y == 0) & (rng.random(len(y)) < 0.002)
    x = sum(
        rng.integers(9, size=level.max() + 1)[level]
        for level in (pair, exporter_year, importer_year)
    )
    table = {"y": y, "x": x + 1.0 * bump, "fe1": exporter_year, "fe2": importer_year, "fe3": pair}
    return table, never_trades | bump


DESIGNS = {"workers": generate_workers, "trade": generate_trade}


def find_rows_with_epra(frame):
    import epra

    answer = epra.separation(frame, y="y", x="x", fe=EFFECTS)
    return answer.separated, str(answer.status)


def find_rows_with_pyfixest(checks, frame):
    """Run the checks of fepois(separation_check=checks), without the fit."""
    from pyfixest import LsmrDemeaner
    from pyfixest.estimation.internals.separation import check_for_separation

    codes = frame[EFFECTS].apply(lambda column: column.factorize()[0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            rows = check_for_separation(
                Y=frame[["y"]],
                X=frame[["x"]],
                fe=codes,
                effects=codes.to_numpy(),
                outcome_bounds=(0.0,),
                demeaner=LsmrDemeaner(),  # the default of fepois, as is collin_tol
                collin_tol=1e-9,
                methods=checks,
            )
        except ValueError as error:
            return None, f"failed: {error}"
    hit_limit = any("iteration limit" in str(item.message) for item in caught)
    return np.array(rows, int), "iteration limit" if hit_limit else "finished"


def run_worker(runner, table, pipe):
    import pandas as pd

    frame = pd.DataFrame(table)
    runner(pd.DataFrame(generate_trade(WARM_UP_ROWS, 0)[0]))
    pipe.send("ready")
    start = time.perf_counter()
    rows, status = runner(frame)
    pipe.send((time.perf_counter() - start, rows, status))


def run_with_timeout(runner, table, timeout):
    """Return the seconds, separated rows and status of `runner`; None for missing values."""
    context = multiprocessing.get_context("spawn")
    parent_pipe, child_pipe = context.Pipe()
    process = context.Process(target=run_worker, args=(runner, table, child_pipe))
    process.start()
    child_pipe.close()
    try:
        parent_pipe.recv()
        return (
            parent_pipe.recv()
            if parent_pipe.poll(timeout)
            else (None, None, f"stopped after {timeout:g} s")
        )
    except EOFError:
        return None, None, "crashed"
    finally:
        process.kill()
        process.join()


def print_row(name, expected, seconds, rows, status):
    missed = wrong = "-"
    if rows is not None:
        missed, wrong = f"{expected.sum() - expected[rows].sum():,}", f"{(~expected[rows]).sum():,}"
    time_cell = "-" if seconds is None else f"{seconds:.2f}"
    cells = f"{len(expected):,}", f"{expected.sum():,}", name, time_cell, missed, wrong, status
    print("| " + " | ".join(cells) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--design", choices=DESIGNS, default="workers")
    parser.add_argument("--rows", type=lambda n: int(float(n)), nargs="+", default=[5000, 10**6])
    parser.add_argument("--cap", type=float, default=60, help="seconds allowed to each run")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    try:
        peer = f"pyfixest {version('pyfixest')}"
    except PackageNotFoundError:
        parser.error("the comparison needs pyfixest: pip install pyfixest")
    runners = {"epra": find_rows_with_epra}
    for checks in (["fe", "ir"], ["fe"]):
        runners[f"{peer}, {' and '.join(checks)}"] = partial(find_rows_with_pyfixest, checks)
    print("| Rows | Separated | Tool | Seconds | Missed | Wrongly flagged | Status |")
    print("|---:|---:|---|---:|---:|---:|---|")
    for rows in args.rows:
        table, expected = DESIGNS[args.design](rows, args.seed)
        for name, runner in runners.items():
            print_row(name, expected, *run_with_timeout(runner, table, args.cap))


if __name__ == "__main__":
    main()
