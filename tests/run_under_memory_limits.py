"""Runs a case in child processes under increasing address-space limits, until it succeeds.

Usage: run_under_memory_limits.py CASE STEP, with STEP in MiB. It prints each child's outcome.
"""

import contextlib
import io
import os
import resource
import signal
import sys
from pathlib import Path

import epra

EXAMPLES = Path(__file__).parents[1] / "examples"
MAX_HEADROOM = 16 << 30
CPU_TIMEOUT = 30  # seconds of processor time; a child that waits gets ten times as long
DECIDED, NO_MEMORY = 0, 77


def make_command_case():
    from epra.cli import main

    arguments = ["solve", str(EXAMPLES / "streets.mtx"), "--no-presolve", "--projector", "lsqr"]

    def run():
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            code, stderr = main(arguments), sys.stderr.getvalue()
        if stderr.endswith(("epra: out of memory\n", "the limit for the free memory\n")):
            raise MemoryError
        return code == 0

    return run


def make_solve_case(make_matrix, **options):
    """Load the solver, but neither scipy's BLAS nor any extra, before the limit is set."""
    A, solve = make_matrix(), epra.solve
    expected = "round_limit" if "max_rounds" in options else "solved"
    return lambda: solve(A, presolve=False, **options).status == expected


def make_incidence_matrix(node_count):
    import numpy as np
    import scipy.sparse as sp

    ends = np.random.default_rng(0).integers(node_count, size=(2, 3 * node_count))
    edges = np.tile(np.arange(3 * node_count), 2)
    return sp.csr_array((np.repeat([1.0, -1.0], 3 * node_count), (ends.ravel(), edges)))


CASES = {
    "command": make_command_case,
    "read": lambda: lambda: epra.read(EXAMPLES / "streets.mtx").nnz > 0,
    "metabolic": lambda: lambda: epra.metabolic(EXAMPLES / "pathway.json").status == "solved",
    "approx-chol": lambda: make_solve_case(
        lambda: make_incidence_matrix(30_000), preconditioner="approx-chol", max_rounds=1
    ),
    "amg": lambda: make_solve_case(lambda: make_incidence_matrix(1000), preconditioner="amg"),
    "factor": lambda: make_solve_case(lambda: make_incidence_matrix(2000), preconditioner="factor"),
    "dense": lambda: make_solve_case(lambda: make_incidence_matrix(60), projector="dense"),
}


def run_in_child(run, headroom):
    if not (child := os.fork()):
        signal.alarm(10 * CPU_TIMEOUT)
        resource.setrlimit(resource.RLIMIT_CPU, (CPU_TIMEOUT, CPU_TIMEOUT))
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + headroom, resource.RLIM_INFINITY))
        try:
            os._exit(DECIDED if run() else 1)
        except MemoryError:
            os._exit(NO_MEMORY)
        except epra.InputError as error:  # a file's size is looked at before it is read
            if "exceeds the limit for the free memory" in str(error):
                os._exit(NO_MEMORY)
            raise
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


if __name__ == "__main__":
    run, step = CASES[sys.argv[1]](), int(float(sys.argv[2]) * 2**20)
    for headroom in range(step, MAX_HEADROOM, step):
        code = run_in_child(run, headroom)
        outcomes = {DECIDED: "decided", NO_MEMORY: "out of memory"}
        print(outcomes.get(code, f"exit code {code} with {headroom >> 10} KiB"), flush=True)
        if code == DECIDED:
            break
