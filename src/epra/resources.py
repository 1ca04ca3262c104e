"""The memory and CPU time available to the process, under rlimits and Linux control groups.

Containers, Slurm and systemd use cgroups. A process is limited by its own group and by all of its
ancestors, in version 1 or 2 of the interface. This module imports no numerical library, since
`guard_imports` must be active before numpy loads.
"""

import math
import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")
# The limit file, the usage file and the prefix in memory.stat, for cgroup versions 2 and 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
_CGROUP_LINE = re.compile(r"^\d+:(.*?):(.*)$", re.M)
_MOUNT_LINE = re.compile(r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$", re.M)
_NO_LIMIT = 2**60  # version 1 writes a number above this
_MIN_CHECKED_BYTES = 2**26  # the system query takes longer than a small solve's iteration
_MAX_MEMORY_FRACTION = 0.8  # below 1, since estimates omit small arrays
BLAS_BUFFER_BYTES = 34 << 20  # 32 MiB on x86-64 and in the wheels for ARM, plus a margin
BLAS_STACK_BYTES = 8 << 20  # of each of its threads
BLAS_LIBRARY_BYTES = 64 << 20  # the code of a BLAS and of the modules that come with it
_BLAS_IMPORTERS = ({"numpy"}, {"scipy.linalg", "scipy.special"})  # of numpy's BLAS, and of scipy's
_OUT_OF_MEMORY_PATTERN = re.compile(
    "failed to map segment|cannot map zero-fill|Cannot allocate memory"
)
_META_PATH_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_META_PATH_LOCK.acquire,
        after_in_parent=_META_PATH_LOCK.release,
        after_in_child=_META_PATH_LOCK.release,
    )


def read_cgroup_available_memory(process: Path = PROCESS) -> float:
    """Return the minimum over the cgroups of the unused bytes. The page cache counts as unused."""
    available = math.inf
    for group in _find_cgroup_directories("memory", process):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            if (limit := _read_integer(group / limit_file, math.inf)) < _NO_LIMIT:
                statistics = _read_text(group / "memory.stat")
                cached = re.findall(rf"^{prefix}(?:in)?active_file (\d+)$", statistics, re.M)
                used = _read_integer(group / usage_file, 0) - sum(map(int, cached))
                available = min(available, limit - max(used, 0))
    return available


def read_cpu_quota(process: Path = PROCESS) -> float:
    """Return the smallest CPU quota of the cgroups, in cores."""
    cores = math.inf
    for group in _find_cgroup_directories("cpu", process):
        words = _read_text(group / "cpu.max").split()
        words = words or [_read_text(group / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        with suppress(ValueError, ZeroDivisionError):  # "max", or no such file
            quota, period = map(int, words)
            cores = min(cores, quota / period) if quota > 0 else cores
    return cores


@cache
def _find_cgroup_directories(controller: str, process: Path) -> list[Path]:
    """Return the mounted directories of the process's cgroups and their ancestors."""
    groups = []
    mounts = _MOUNT_LINE.findall(_read_text(process / "mountinfo"))
    for controllers, path in _CGROUP_LINE.findall(_read_text(process / "cgroup")):
        if controllers and controller not in controllers.split(","):
            continue
        for root, mount_point, kind, options in mounts:  # version 2 lists no controllers
            if controller in options.split(",") if controllers else kind == "cgroup2":
                # A container may see only its own group, under the host's path for it.
                root, group = _unescape_path(root), PurePosixPath(path)
                group = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
                groups += [Path(_unescape_path(mount_point), p) for p in (group, *group.parents)]
    return groups


def _unescape_path(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _read_integer(path: Path, default: float) -> float:
    text = _read_text(path).strip()
    return int(text) if text.isdecimal() else default


def _read_text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def fits_in_memory(size: float) -> bool:
    """Return whether `size` more bytes can be allocated with a safety margin."""
    if size > _MAX_MEMORY_FRACTION * get_available_address_space():
        return False
    if size < _MIN_CHECKED_BYTES:
        return True
    import psutil

    available = min(psutil.virtual_memory().available, read_cgroup_available_memory())
    return size <= _MAX_MEMORY_FRACTION * available


def get_available_address_space() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` still allow."""
    if sys.platform != "linux":
        return math.inf
    import resource

    available = math.inf
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            available = min(available, limit - _read_page_count(field) * resource.getpagesize())
    return available


def _read_page_count(field: int) -> int:
    try:
        return int((PROCESS / "statm").read_bytes().split()[field])
    except OSError:
        return 0


@contextmanager
def guard_imports() -> Iterator[None]:
    """Within the block, raise MemoryError for an import that exceeds the address-space limit."""
    if get_available_address_space() == math.inf:
        yield
        return
    guard = _BlasImportGuard()
    with _META_PATH_LOCK:  # a new list, as another thread's import may be walking the old one
        sys.meta_path = [guard, *sys.meta_path]
    try:
        yield
    except (ImportError, OSError) as error:
        if _OUT_OF_MEMORY_PATTERN.search(str(error)):
            raise MemoryError("the import exceeds the address-space limit") from error
        raise
    finally:
        with _META_PATH_LOCK:
            sys.meta_path = [finder for finder in sys.meta_path if finder is not guard]


class _BlasImportGuard:
    """A meta path finder that only rejects a module whose BLAS would lack address space."""

    def find_spec(self, name: str, *_: object) -> None:
        if any(name in names and not names & sys.modules.keys() for names in _BLAS_IMPORTERS):
            thread_bytes = _count_startup_threads() * (BLAS_BUFFER_BYTES + BLAS_STACK_BYTES)
            require_blas_address_space(BLAS_LIBRARY_BYTES + thread_bytes)


def count_visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _count_startup_threads() -> int:
    for name in ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS", "OMP_NUM_THREADS"):
        if (setting := os.environ.get(name, "")).isdecimal() and int(setting):
            return min(int(setting), count_visible_cores())
    return count_visible_cores()


def require_blas_address_space(size: int) -> None:
    if size > get_available_address_space():
        raise MemoryError(
            f"BLAS needs {size >> 20} MiB of address space, and the limit leaves less: "
            "raise ulimit -v, or set OPENBLAS_NUM_THREADS=1"
        )
