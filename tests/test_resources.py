import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

from epra import resources, threads
from epra.resources import fits_in_memory

GIB = 2**30


@pytest.fixture
def make_proc_directory(tmp_path):
    """Return a factory of mock /proc/self trees. A mount is (root, directory, type, options)."""

    def make(membership, mounts, files):
        (tmp_path / "cgroup").write_text(membership)
        lines = [
            f"3{k} 1 0:{k} {root} {tmp_path / directory} rw shared:9 - {kind} none {options}"
            for k, (root, directory, kind, options) in enumerate(mounts)
        ]
        (tmp_path / "mountinfo").write_text("\n".join(lines))
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        return tmp_path

    return make


def test_cgroup_limits_include_ancestors(make_proc_directory):
    files = {
        "fs/job/memory.max": 8 * GIB,
        "fs/job/memory.current": 7 * GIB,
        "fs/job/memory.stat": f"anon {5 * GIB}\ninactive_file {GIB}\nactive_file {GIB}",
        "fs/job/cpu.max": "250000 100000",
        "fs/job/step/memory.max": 6 * GIB,
        "fs/job/step/memory.current": GIB,
        "fs/job/step/task/memory.max": "max",
        "fs/job/step/task/cpu.max": "max 100000",
    }
    proc_directory = make_proc_directory(
        "0::/job/step/task\n", [("/", "fs", "cgroup2", "rw")], files
    )
    assert (
        resources.read_cgroup_available_memory(proc_directory),
        resources.read_cpu_quota(proc_directory),
    ) == (
        3 * GIB,
        2.5,
    )


def test_cgroup_v1_limits_are_read_in_container(make_proc_directory):
    mounts = [
        ("/docker/a1", "memory", "cgroup", "rw,memory"),
        ("/docker/a1", r"cpu\040time", "cgroup", "rw,cpu,cpuacct"),
    ]
    files = {
        "memory/memory.limit_in_bytes": 2 * GIB,
        "memory/memory.usage_in_bytes": GIB,
        "memory/memory.stat": f"inactive_file 5\ntotal_inactive_file {GIB // 2}",
        "memory/inner/memory.limit_in_bytes": 2**63 - 4096,
        "cpu time/cpu.cfs_quota_us": 50_000,
        "cpu time/cpu.cfs_period_us": 100_000,
    }
    proc_directory = make_proc_directory(
        "5:cpu,cpuacct:/docker/a1\n4:memory:/docker/a1/inner\n0::/\n", mounts, files
    )
    assert (
        resources.read_cgroup_available_memory(proc_directory),
        resources.read_cpu_quota(proc_directory),
    ) == (
        1.5 * GIB,
        0.5,
    )


def test_missing_cgroup_or_quota_means_unlimited(make_proc_directory, tmp_path):
    files = {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100_000}
    for proc_directory in (
        tmp_path / "none",
        make_proc_directory("1:cpu:/\n", [("/", "cpu", "cgroup", "cpu")], files),
    ):
        assert (
            resources.read_cgroup_available_memory(proc_directory)
            == resources.read_cpu_quota(proc_directory)
            == math.inf
        )


def test_cgroup_limits_apply_to_memory_and_threads(monkeypatch):
    monkeypatch.setattr(resources, "read_cgroup_available_memory", lambda: 2**27)
    assert fits_in_memory(2**26) and not fits_in_memory(2**27)
    monkeypatch.setattr(threads, "_get_cpu_quota", lambda: 0.5)
    with threads.limit_threads(None):
        assert threads.get_thread_limit() == threads.count_cores() == 1


SCRIPT = Path(__file__).with_name("run_under_memory_limits.py")
STEP = os.environ.get("EPRA_LIMIT_STEP", "16")  # MiB, which is half of a buffer of OpenBLAS


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
@pytest.mark.parametrize("case", ["command", "read", "approx-chol", "amg", "factor", "dense"])
def test_address_space_limit_gives_result_or_memory_error(case):
    """Under `ulimit -v` a call never hangs, aborts or prints."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, SCRIPT, case, STEP]
    process = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    *refusals, last = process.stdout.splitlines()
    assert (set(refusals), last, process.stderr) == ({"out of memory"}, "decided", "")
