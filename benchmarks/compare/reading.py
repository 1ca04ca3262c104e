"""Time epra.read against scipy.io.mmread on Matrix Market files, best of several runs."""

import argparse
import tempfile
import timeit
from pathlib import Path

import numpy as np
import report
import scipy.io
import scipy.sparse as sp

import epra

CASES = [("real", "by column"), ("real", "random"), ("integer", "by column"), ("pattern", "random")]
REPEATS = 5


def write_matrix(path: Path, entry_count: int, field: str, order: str) -> None:
    generator = np.random.default_rng(0)
    shape = (entry_count // 10, entry_count // 5)
    rows, columns = (generator.integers(size, size=entry_count) for size in shape)
    if order == "by column":
        columns.sort()
    values = (
        generator.normal(size=entry_count)
        if field == "real"
        else generator.choice([-1, 1], entry_count)
    )
    scipy.io.mmwrite(path, sp.coo_array((values, (rows, columns)), shape=shape), field=field)


def time_readers(path: Path) -> list[str]:
    peer_seconds, epra_seconds = (
        min(timeit.repeat(read, number=1, repeat=REPEATS))
        for read in (lambda: scipy.io.mmread(path, spmatrix=False), lambda: epra.read(path))
    )
    return [
        report.format_number(value)
        for value in (
            path.stat().st_size / 1e6,
            peer_seconds,
            epra_seconds,
            epra_seconds / peer_seconds,
        )
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=float, default=1e7)
    entries = int(parser.parse_args().entries)
    rows = []
    with tempfile.TemporaryDirectory() as directory:
        for case in CASES:
            write_matrix(path := Path(directory, "A.mtx"), entries, *case)
            rows.append([*case, *time_readers(path)])
    header = ["Field", "Order", "MB", "`mmread`, s", "`epra.read`, s", "epra / `mmread`"]
    report.print_table(header, rows, text_column_count=2)
    print(f"{entries:,} entries, best of {REPEATS} runs, on {report.describe_machine()}.")


if __name__ == "__main__":
    main()
