"""Flush-to-zero mode, which loading a library built with -ffast-math enables."""

import ctypes
import ctypes.util
import platform
import struct
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp

import epra
from epra.threads import limit_threads
from epra.validation import as_matrix

# The control word's offset in glibc's fenv_t, and its bits for flushing and for rounding upward.
CONTROL = {"x86_64": (28, 0x8040, 0x4000), "aarch64": (0, 1 << 24, 1 << 22)}
SMALL = 2e-308
A = np.array([[SMALL, 0], [1, -1]])

pytestmark = pytest.mark.skipif(
    platform.libc_ver()[0] != "glibc" or platform.machine() not in CONTROL,
    reason="the mode is set through glibc",
)


@contextmanager
def use_flush_to_zero(rounds_up=False):
    libm, mode = ctypes.CDLL(ctypes.util.find_library("m")), ctypes.create_string_buffer(64)
    libm.fegetenv(mode)
    before = mode.raw
    offset, flush, upwards = CONTROL[platform.machine()]
    (word,) = struct.unpack_from("I", mode, offset)
    struct.pack_into("I", mode, offset, word | flush | (upwards if rounds_up else 0))
    libm.fesetenv(mode)
    try:
        yield
    finally:
        libm.fesetenv(before)


def is_flushing():
    return not A[0, 0] > 0


@pytest.mark.parametrize("rounds_up", [False, True])
@pytest.mark.parametrize("exact", [None, "binary"])
def test_subnormal_entry_is_kept_and_host_mode_is_restored(exact, rounds_up):
    with use_flush_to_zero(rounds_up):
        result = epra.solve(A, exact=exact)
        wrong = epra.verify(A, [1, 1], [0, 0], exact=exact)
        assert is_flushing()
    assert (result.status, result.B.tolist(), result.exact) == ("solved", [], exact is not None)
    assert not wrong.ok


def test_applications_and_readers_keep_subnormals(tmp_path):
    (matrix := tmp_path / "A.csv").write_text("2e-308,0\n1,-1\n")
    (model := tmp_path / "m.json").write_text(
        '{"metabolites": [{"id": "a"}], "reactions": '
        '[{"id": "r", "metabolites": {"a": 2e-308}, "lower_bound": 0, "upper_bound": 1}]}'
    )
    with use_flush_to_zero():
        entries = epra.read(matrix).nnz
        system = epra.feasible(A_eq=A, b_eq=[0, 0], bounds=(1, None), exact="binary")
        blocked = epra.metabolic(model).blocked
        rows = epra.separation(y=[0, 1, 1], x=np.array([SMALL, 0, 0])).separated
    assert (entries, system.feasible, blocked, list(rows)) == (3, False, ["r"], [0])


def test_callback_cannot_enable_flush_to_zero():
    seen, switch = [], use_flush_to_zero()

    def callback(_):
        seen.append(is_flushing())
        if len(seen) == 1:
            switch.__enter__()

    epra.solve(np.random.default_rng(0).normal(size=(9, 20)), presolve=False, callback=callback)
    switch.__exit__(None, None, None)
    assert len(seen) > 1 and not any(seen)


def test_workers_started_under_flush_to_zero_keep_subnormals():
    """Worker threads last as long as the process, so this test starts a new one."""
    assert subprocess.run([sys.executable, __file__], check=False).returncode == 0


if __name__ == "__main__":
    wide, ones = as_matrix(sp.eye_array(2_000_000) * SMALL), np.ones(2_000_000)
    with limit_threads(None):
        with use_flush_to_zero():
            wide.matvec(ones)
        assert all(wide.matvec(ones).all() for _ in range(20))
