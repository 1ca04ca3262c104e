"""Time epra's reading of MPS and LP files against HiGHS's readModel, best of several runs.

With no file named, HiGHS writes a random model in both formats, and each is also gzipped.
"""

import argparse
import gzip
import shutil
import tempfile
import timeit
from pathlib import Path

import highspy
import numpy as np
import report
import scipy.sparse as sp

from epra.io.models import read_model

REPEATS = 3
ENTRIES_PER_COLUMN = 5


def create_quiet_highs() -> highspy.Highs:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def build_random_model(entries: int) -> highspy.HighsLp:
    generator = np.random.default_rng(0)
    columns = entries // ENTRIES_PER_COLUMN
    rows = columns // 2
    A = sp.random_array((rows, columns), density=ENTRIES_PER_COLUMN / rows, rng=generator).tocsc()
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_ = generator.integers(100, size=columns)
    lp.col_lower_, lp.col_upper_ = np.zeros(columns), generator.choice([1, 50, np.inf], columns)
    lp.row_lower_, lp.row_upper_ = np.full(rows, -np.inf), generator.random(rows)
    lp.a_matrix_.start_, lp.a_matrix_.index_ = A.indptr, A.indices
    lp.a_matrix_.value_ = np.where(A.data < 0.5, 1.0, A.data)
    lp.row_names_ = [f"balance({i // 24},{i % 24})" for i in range(rows)]
    lp.col_names_ = [f"flow({j // 24},{j % 24})" for j in range(columns)]
    return lp


def write_files(directory: str, entries: int) -> list[Path]:
    highs, paths = create_quiet_highs(), []
    highs.passModel(build_random_model(entries))
    for plain in (Path(directory, "random.mps"), Path(directory, "random.lp")):
        highs.writeModel(str(plain))
        compressed = plain.with_name(plain.name + ".gz")
        with plain.open("rb") as source, gzip.open(compressed, "wb", compresslevel=6) as target:
            shutil.copyfileobj(source, target)
        paths += [plain, compressed]
    return paths


def read_with_highs(path: Path) -> None:
    if create_quiet_highs().readModel(str(path)) == highspy.HighsStatus.kError:
        raise SystemExit(f"HiGHS cannot read {path}")


def time_readers(path: Path) -> list[str]:
    peer_seconds, epra_seconds = (
        min(timeit.repeat(read, number=1, repeat=REPEATS))
        for read in (lambda: read_with_highs(path), lambda: read_model(path))
    )
    values = (path.stat().st_size / 1e6, peer_seconds, epra_seconds, epra_seconds / peer_seconds)
    return [path.name, *map(report.format_number, values)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--entries", type=float, default=5e6, help="of the random model")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        rows = [
            time_readers(path) for path in args.files or write_files(directory, int(args.entries))
        ]
    report.print_table(["File", "MB", "HiGHS, s", "epra, s", "epra / HiGHS"], rows)
    print(f"Best of {REPEATS} runs, on {report.describe_machine()}.")


if __name__ == "__main__":
    main()
