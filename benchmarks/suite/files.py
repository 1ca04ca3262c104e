"""Reading a matrix, and starting the command."""

import gzip
import subprocess
import sys
from pathlib import Path

import scipy.io
import scipy.sparse as sp

import epra
from epra import instances

from .common import select_by_scale


class Read:
    number = 1
    rounds = 1
    repeat = (3, 10, 1.0)
    param_names = ("format", "columns")
    params = (
        select_by_scale(small=["mtx.gz"], default=["mtx", "mtx.gz", "npz"]),
        select_by_scale(small=[1_000], default=[100_000], large=[1_000_000]),
    )

    def setup_cache(self):
        """Write the files in a process of their own, so that the peak memory is the reader's."""
        for columns in self.params[1]:
            A = instances.planted(columns).A
            scipy.io.mmwrite(f"{columns}.mtx", A)
            text = Path(f"{columns}.mtx").read_bytes()
            Path(f"{columns}.mtx.gz").write_bytes(gzip.compress(text, compresslevel=1))
            sp.save_npz(f"{columns}.npz", A)

    def time_read(self, suffix, columns):
        epra.read(f"{columns}.{suffix}")

    def peakmem_read(self, suffix, columns):
        epra.read(f"{columns}.{suffix}")


class Command:
    """From the start of the interpreter to its exit."""

    number = 1
    rounds = 1
    repeat = (3, 10, 3.0)

    def setup_cache(self):
        scipy.io.mmwrite("small.mtx", instances.planted(100).A)

    def time_help(self):
        _run_command("--help")

    def time_solve_100_columns(self):
        _run_command("solve", "small.mtx")


def _run_command(*arguments):
    subprocess.run([sys.executable, "-m", "epra", *arguments], check=True, capture_output=True)
