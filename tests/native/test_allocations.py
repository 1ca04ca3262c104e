"""If any allocation in a kernel fails, the caller gets a result or MemoryError.

Only the sanitized build can inject failures. Its sanitizers check the stack unwinding.
"""

import os

import numpy as np
import pytest

import epra
from epra import instances
from epra.native import kernel

if os.environ.get("EPRA_SANITIZE") != "1":
    pytest.skip("needs the sanitized build: run .ci/sanitize", allow_module_level=True)

FAILURES_PER_CASE = 40  # evenly spaced over its allocations
UNREACHABLE_COUNT = 2**62
LP = "min\n x\nst\n a: x + y >= 2\n b: x - z <= 0\n c: y + z <= 1\nbounds\n x <= 9\nend\n"
MPS = "NAME\nROWS\n N c\n L a\nCOLUMNS\n x a 1\n y a 2\nRHS\n r a 0\nBOUNDS\n UP b x 4\nENDATA\n"
SOLVE_CASES = {
    "presolve": (instances.streets, {}),
    "blocks": (instances.planted, {}),
    **{
        name: (instances.lattice, {"presolve": False, "preconditioner": name, "max_rounds": 2})
        for name in ("amg", "factor", "extended")
    },
}


@kernel
def _fail_allocation(count: int) -> int: ...


def assert_clean_failures(run):
    _fail_allocation(UNREACHABLE_COUNT)
    expected = run()
    allocation_count, error_count = UNREACHABLE_COUNT - _fail_allocation(-1), 0
    for count in np.unique(np.linspace(0, allocation_count - 1, FAILURES_PER_CASE).astype(int)):
        _fail_allocation(int(count))
        try:
            run()
        except MemoryError:
            error_count += 1
        finally:
            _fail_allocation(-1)
    assert error_count and run() == expected


@pytest.mark.parametrize("name", SOLVE_CASES)
def test_solve_survives_allocation_failures(name):
    family, options = SOLVE_CASES[name]
    A = family(2000 if name == "amg" else 300).A
    assert_clean_failures(lambda: epra.solve(A, **options).B.tolist())


@pytest.mark.parametrize("text", [LP, MPS], ids=["LP", "MPS"])
def test_model_reader_survives_allocation_failures(tmp_path, text):
    (tmp_path / "model").write_text(text)
    assert_clean_failures(lambda: epra.feasible(tmp_path / "model").feasible)


@pytest.mark.parametrize("upper_bound", [1, 9], ids=["propagation", "local_search"])
def test_heuristics_survive_allocation_failures(upper_bound):
    A = -np.eye(80) - np.eye(80, k=1) + np.eye(80, k=-1) / 2
    system = {"A_ub": A, "b_ub": np.full(80, -3), "bounds": (0, upper_bound)}
    assert_clean_failures(lambda: epra.feasible(**system, verdict_only=True).feasible)
