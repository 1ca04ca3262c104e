"""Measures epra on MPI ranks: answers, speed, memory, a run that is killed, and a linear system.

    python benchmarks/compare/ranks.py [answers] [speed] [memory] [resume] [system] [--columns 1e6]

Each part prints a Markdown table. The exit code is 1 if a target is missed.
"""

import argparse
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from epra import feasible, instances
from epra.linear_system import compute_balanced_offsets

FAMILIES = ("streets", "lattice", "web", "panel", "thin")
MESHES = ("streets", "lattice")
MIN_SPEEDUP = 1.5  # of 2 ranks over 1, on one of the meshes
MAX_MEMORY_RATIO = 0.4  # a rank's at 4 ranks, over that at 1
AS_RANK, SYSTEM = "--as-rank", "system"
BOUND_NAMES = ("row_lower", "row_upper", "lower", "upper")
# Open MPI's settings for one machine, which may have fewer cores than ranks.
SINGLE_HOST_ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_plm_ssh_agent": "false",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,sm",
    "OMPI_MCA_smsc": "^cma",
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
}


@dataclass(frozen=True)
class Run:
    report: dict  # what --json printed
    seconds: float  # of the whole command
    peak: float  # MB, of the fullest rank
    answer: Path

    @property
    def stats(self) -> dict:
        return self.report["stats"]


class MpiRunner:
    def __init__(self, directory: Path, columns: str, families: list[str], repeats: int) -> None:
        self.directory, self.columns, self.families, self.repeats = (
            directory,
            columns,
            families,
            repeats,
        )
        self.generate_files, self.run_solve = cache(self._generate_files), cache(self._run_solve)

    def _generate_files(self, family: str) -> list[str]:
        """Generate the files of `family`, and return the arguments that name them."""
        matrix, free = (self.directory / f"{family}.{suffix}" for suffix in ("mtx", "free"))
        if family != "panel":
            run_epra("generate", family, self.columns, "-o", matrix)
            return [str(matrix)]
        run_epra("generate", family, self.columns, "-o", matrix, "--free", free)
        return [str(matrix), "--free", f"@{free}"]

    def start_job(self, rank_count: int, *arguments: object) -> subprocess.Popen:
        for old in self.directory.glob("peak.*"):
            old.unlink()
        script = [sys.executable, __file__, AS_RANK, str(self.directory), *map(str, arguments)]
        return subprocess.Popen(
            ["mpiexec", "-n", str(rank_count), *script],
            env=SINGLE_HOST_ENVIRONMENT | dict(os.environ),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def build_command(self, family: str, *extra: object) -> list[object]:
        return ["solve", *self.generate_files(family), "--distributed", "--json", *extra]

    def _run_solve(self, family: str, rank_count: int, repeat: int, *extra: object) -> Run:
        answer = self.directory / f"{family}.{rank_count}.npz"
        command, start = self.build_command(family, "-o", answer, *extra), time.perf_counter()
        output, errors = self.start_job(rank_count, *command).communicate()
        if not output:
            sys.exit(errors)
        return Run(json.loads(output), time.perf_counter() - start, self.read_peak(), answer)

    def read_peak(self) -> float:
        return max(float(path.read_text()) for path in self.directory.glob("peak.*"))

    def measure_idle_peak(self, rank_count: int) -> float:
        self.start_job(rank_count).communicate()
        return self.read_peak()

    def is_verified(self, family: str, run: Run) -> bool:
        return json.loads(run_epra("verify", self.generate_files(family)[0], run.answer, "--json"))[
            "ok"
        ]


def check_answers(runner: MpiRunner) -> bool:
    rows = []
    for family in runner.families:
        run = runner.run_solve(family, 2, 0)
        serial = json.loads(run_epra("solve", *runner.generate_files(family), "--json"))
        is_same = all(run.report[key] == serial[key] for key in ("status", "B", "N"))
        work = [run.stats[key] for key in ("rounds", "krylov_steps", "seconds")]
        preconditioner = run.stats["history"][-1]["rung"].split()[-1]
        rows.append(
            [
                family,
                run.report["status"],
                runner.is_verified(family, run),
                is_same,
                preconditioner,
                *work,
            ]
        )
    titles = "verified", "serial partition", "preconditioner", "rounds", "CG iterations", "seconds"
    print_table(["family, on 2 ranks", "status", *titles], rows)
    return all(row[1:4] == ["solved", True, True] for row in rows)


def check_speed(runner: MpiRunner) -> bool:
    rows = []
    for family in (family for family in MESHES if family in runner.families):
        one_rank_runs, two_rank_runs = (
            [runner.run_solve(family, n, k) for k in range(runner.repeats)] for n in (1, 2)
        )
        if any(run.report["status"] != "solved" for run in one_rank_runs + two_rank_runs):
            return False
        solve_seconds = [
            min(run.stats["seconds"] for run in runs) for runs in (one_rank_runs, two_rank_runs)
        ]
        command_seconds = [
            min(run.seconds for run in runs) for runs in (one_rank_runs, two_rank_runs)
        ]
        rows.append(
            [
                family,
                *solve_seconds,
                solve_seconds[0] / solve_seconds[1],
                *command_seconds,
                command_seconds[0] / command_seconds[1],
            ]
        )
    titles = "1 rank (s)", "2 ranks (s)", "speed-up"
    print_table(
        ["family", *(f"{part}: {t}" for part in ("solve", "command") for t in titles)], rows
    )
    return any(row[3] >= MIN_SPEEDUP for row in rows)


def check_memory(runner: MpiRunner) -> bool:
    idle, rows = {rank_count: runner.measure_idle_peak(rank_count) for rank_count in (1, 2, 4)}, []
    for family in (
        family for family in ("streets", "lattice", "thin") if family in runner.families
    ):
        runs = {rank_count: runner.run_solve(family, rank_count, 0) for rank_count in idle}
        peaks = [run.peak - idle[rank_count] for rank_count, run in runs.items()]
        bytes_per_nonzero = round(peaks[2] * 4e6 / runs[4].report["nonzeros"])
        rows.append([family, *map(round, peaks), peaks[2] / peaks[0], bytes_per_nonzero])
    titles = "1 rank (MB)", "2 ranks (MB)", "4 ranks (MB)", "4 over 1", "bytes per nonzero at 4"
    print_table(["peak above an idle rank's", *titles], rows)
    print(f"An idle rank takes {idle[1]:.0f} MB.\n")
    return all(row[4] < MAX_MEMORY_RATIO for row in rows)


def check_resume(runner: MpiRunner) -> bool:
    """Kill a run on 2 ranks halfway, and resume it on 1 or 2 ranks."""
    family, rows = runner.families[0], []
    reference = runner.run_solve(family, 2, 0)
    for signal_number, rank_count in ((signal.SIGTERM, 1), (signal.SIGKILL, 2)):
        option = "--checkpoint", runner.directory / f"{signal_number.name}.checkpoint"
        job = runner.start_job(2, *runner.build_command(family, *option, "--progress"))
        kill_round = max(reference.stats["rounds"] // 2, 2)
        next(line for line in job.stderr if line.startswith(f"round {kill_round} "))
        for path in runner.directory.glob("peak.*"):
            os.kill(int(path.suffix[1:]), signal_number)
        job.communicate()
        resumed = runner.run_solve(family, rank_count, 0, *option)
        is_same = (
            runner.is_verified(family, resumed) and resumed.report["B"] == reference.report["B"]
        )
        rounds = [
            resumed.stats["resumed_rounds"],
            resumed.stats["rounds"],
            reference.stats["rounds"],
        ]
        rows.append(
            [signal_number.name, kill_round, rank_count, *rounds, resumed.report["status"], is_same]
        )
    titles = "rounds saved", "rounds to finish", "rounds unbroken", "status", "verified, same B"
    print_table([f"{family}, ranks killed by", "after round", "ranks to finish", *titles], rows)
    return all(row[3] > 0 and row[-2:] == ["solved", True] for row in rows)


def check_system(runner: MpiRunner) -> bool:
    """Run `epra.feasible` on PageRank, with 10 nonzeros per column of --columns."""
    model = instances.pagerank(int(1.25 * float(runner.columns)))
    A, bounds = model.A.tocsr(), {name: getattr(model, name) for name in BOUND_NAMES}
    for name, array in {"data": A.data, "indices": A.indices, "indptr": A.indptr, **bounds}.items():
        np.save(runner.directory / f"{name}.npy", array)
    balanced_offsets = [compute_balanced_offsets(A, rank_count) for rank_count in (1, 2, 4)]
    equal_offsets = [np.arange(5) * length // 4 for length in A.shape]
    rows = []
    for offsets in (*balanced_offsets, equal_offsets):
        np.save(runner.directory / "offsets.npy", offsets)
        rank_count, max_fraction = len(offsets[0]) - 1, np.diff(A.indptr[offsets[0]]).max() / A.nnz
        idle = runner.measure_idle_peak(rank_count)
        output, errors = runner.start_job(rank_count, SYSTEM).communicate()
        if not output:
            sys.exit(errors)
        rows.append(
            [
                rank_count,
                f"{max_fraction:.0%}",
                *json.loads(output),
                round(runner.read_peak() - idle),
            ]
        )
    titles = (
        "nonzeros on the fullest",
        "implicit equalities",
        "CG iterations",
        "seconds",
        "peak (MB)",
    )
    print_table(
        [f"ranks, for {A.nnz:,} nonzeros", *titles, "over 1 rank's"],
        [[*row, row[-1] / rows[0][-1]] for row in rows],
    )
    is_correct = all(row[2] == model.implicit_equalities for row in rows)
    return is_correct and rows[2][-1] <= MAX_MEMORY_RATIO * rows[0][-1]


def decide_system(directory: Path) -> None:
    """Load this rank's partition from `directory`, solve, and print the counts on rank 0."""
    from mpi4py import MPI
    from petsc4py import PETSc

    def load_slice(name: str, part: slice) -> np.ndarray:
        return np.array(np.load(directory / f"{name}.npy", mmap_mode="r")[part])

    world = MPI.COMM_WORLD
    offsets = np.load(directory / "offsets.npy").tolist()
    rows, columns = (slice(*starts[world.rank : world.rank + 2]) for starts in offsets)
    m, n = (starts[-1] for starts in offsets)
    starts = load_slice("indptr", slice(rows.start, rows.stop + 1))
    csr = (
        starts - starts[0],
        *(load_slice(name, slice(starts[0], starts[-1])) for name in ("indices", "data")),
    )
    sizes = (len(starts) - 1, m), (columns.stop - columns.start, n)
    A = PETSc.Mat().createAIJ(
        sizes, csr=(*(part.astype(PETSc.IntType) for part in csr[:2]), csr[2])
    )
    del csr
    bounds = np.column_stack([load_slice(name, columns) for name in BOUND_NAMES[2:]])
    answer = feasible(
        constraints=(A, *(load_slice(name, rows) for name in BOUND_NAMES[:2])), bounds=bounds
    )
    equality_count = world.allreduce(len(answer.implicit_equalities))
    work = answer.stats.krylov_steps, answer.stats.seconds
    if not world.rank:
        print(json.dumps([equality_count if answer.feasible else None, *work]))


def run_epra(*arguments: object) -> str:
    process = subprocess.run(
        [sys.executable, "-m", "epra", *map(str, arguments)], capture_output=True
    )
    if process.returncode > 1:
        sys.exit(process.stderr.decode())
    return process.stdout.decode()


def print_table(titles: list[str], rows: list[list]) -> None:
    def format_cell(value: object) -> str:
        if isinstance(value, bool):
            return "yes" if value else "NO"
        return f"{value:.2f}" if isinstance(value, float) else str(value)

    for row in (titles, ["---"] * len(titles), *rows):
        print("| " + " | ".join(map(format_cell, row)) + " |")
    print(flush=True)


def run_rank(directory: str, *arguments: str) -> int:
    """Run the command, or only import it, and write the peak memory to the file peak.PID."""
    from epra.cli import main

    peak_file = Path(directory, f"peak.{os.getpid()}")
    peak_file.write_text("0")
    if not arguments:
        import epra.solver.distributed  # noqa: F401
    exit_code = 0
    if arguments == (SYSTEM,):
        decide_system(Path(directory))
    elif arguments:
        exit_code = main(arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    peak_file.write_text(str(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6))
    return exit_code


def main() -> int:
    checks = check_answers, check_speed, check_memory, check_resume, check_system
    parts = {check.__name__.removeprefix("check_"): check for check in checks}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    parser.add_argument("--columns", default="1e6")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--repeats", type=int, default=2, help="runs per timing; the best counts")
    args = parser.parse_args()
    for name in set(args.parts) - parts.keys():
        parser.error(f"no part is called {name}")
    with tempfile.TemporaryDirectory() as directory:
        runner = MpiRunner(Path(directory), args.columns, args.families, args.repeats)
        passed = {name: parts[name](runner) for name in args.parts or parts}
    print(", ".join(f"{name}: {'met' if ok else 'MISSED'}" for name, ok in passed.items()))
    return 0 if all(passed.values()) else 1


if __name__ == "__main__":
    sys.exit(run_rank(*sys.argv[2:]) if sys.argv[1:2] == [AS_RANK] else main())
