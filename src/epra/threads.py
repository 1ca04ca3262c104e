"""Thread limits for the kernels and for BLAS, and safe loading of BLAS.

BLAS's thread counts belong to the host program, and are restored after each call. OpenBLAS hangs or
exits if it cannot map a buffer: one per thread as it loads, and one per concurrent call. It keeps
them, so under an address-space limit they are allocated in advance, or MemoryError is raised.
"""

import ctypes
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from epra import resources
from epra.native import kernel
from epra.resources import guard_imports

_SCIPY_BLAS = "scipy.linalg.cython_blas"
# threadpoolctl finds the libraries. Its own setter may bind only the calling thread, or obey only
# the first thread that used it, so the counts are set through the libraries' functions.
_COUNT_FUNCTIONS = [
    *(
        (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
        for prefix in ("", "scipy_")
        for suffix in ("", "64_", "_64")
    ),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
    ("bli_thread_get_num_threads", "bli_thread_set_num_threads"),
    ("flexiblas_get_num_threads", "flexiblas_set_num_threads"),
]
_OPENMP_FUNCTIONS = ("omp_get_max_threads", "omp_set_num_threads")


class _BlasLibrary:
    def __init__(self, controller: Any) -> None:
        self._dynlib = dynlib = controller.dynlib
        self._is_per_thread = getattr(controller, "threading_layer", None) == "openmp"
        pairs = [_OPENMP_FUNCTIONS] if self._is_per_thread else _COUNT_FUNCTIONS
        self._function_names = next((pair for pair in pairs if hasattr(dynlib, pair[1])), None)
        self._host_counts: dict[int | None, int] = {}  # saved while limited, by thread id
        self._is_openblas = controller.internal_api == "openblas"
        self._buffer_count = 0

    def apply_limits(self, limits: list[tuple[int, int]]) -> None:
        """Set the thread count to the minimum of `limits` and the host's own count."""
        if self._function_names is None:
            return
        get_count, set_count = (getattr(self._dynlib, name) for name in self._function_names)
        owner = threading.get_ident() if self._is_per_thread else None
        current_count = get_count()
        host_count = self._host_counts.pop(owner, current_count)
        requested = [threads for thread_id, threads in limits if owner in (None, thread_id)]
        new_count = min([host_count, *requested])
        if new_count < host_count:
            self._host_counts[owner] = host_count
        if new_count != current_count:
            set_count(new_count)

    def reserve_buffers(self, caller_count: int) -> None:
        can_allocate = hasattr(self._dynlib, "blas_memory_alloc")
        count = caller_count if can_allocate else 1
        if count <= self._buffer_count or not self._is_openblas:
            return
        size = (count - self._buffer_count) * resources.BLAS_BUFFER_BYTES
        resources.require_blas_address_space(size)
        if can_allocate:
            pointer = ctypes.c_void_p
            allocate = ctypes.CFUNCTYPE(pointer, ctypes.c_int)(("blas_memory_alloc", self._dynlib))
            release = ctypes.CFUNCTYPE(None, pointer)(("blas_memory_free", self._dynlib))
            for buffer in [allocate(0) for _ in range(count)]:
                release(buffer)
        else:  # numpy's build hides the allocator, but LAPACK maps one buffer, without threads
            np.linalg.cholesky(np.eye(2))
        self._buffer_count = count


class _BlasRegistry:
    """The BLAS libraries of the process, and the active limits of all its threads."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.limits: list[tuple[int, int]] = []  # (thread id, thread count)
        self._libraries: dict[str, _BlasLibrary] = {}
        self._has_scipy: bool | None = None

    def find_loaded(self) -> list[_BlasLibrary]:
        if self._has_scipy != (has_scipy := _SCIPY_BLAS in sys.modules):
            from threadpoolctl import ThreadpoolController

            for controller in ThreadpoolController().select(user_api="blas").lib_controllers:
                self._libraries.setdefault(controller.filepath, _BlasLibrary(controller))
            self._has_scipy = has_scipy
        return list(self._libraries.values())

    def apply_limits(self) -> None:
        for library in self.find_loaded() if self.limits else self._libraries.values():
            library.apply_limits(self.limits)

    def reset_after_fork(self) -> None:
        """Drop the limits of other threads, which do not exist in the child and would never end."""
        self.lock = threading.RLock()
        own_limits = [limit for limit in self.limits if limit[0] == threading.get_ident()]
        if own_limits != self.limits:
            self.limits = own_limits
            self.apply_limits()


_REGISTRY = _BlasRegistry()


@contextmanager
def limit_blas_threads(threads: int) -> Iterator[None]:
    """Limit BLAS to `threads` threads within the block. Blocks may overlap in any order."""
    limit = threading.get_ident(), threads
    try:
        with _REGISTRY.lock:
            _REGISTRY.limits.append(limit)
            _REGISTRY.apply_limits()
        yield
    finally:
        with _REGISTRY.lock:
            _REGISTRY.limits.remove(limit)
            _REGISTRY.apply_limits()


def load_blas(caller_count: int = 1) -> None:
    """Load scipy's BLAS with buffers for `caller_count` concurrent calls, or raise MemoryError."""
    with guard_imports():
        import_module(_SCIPY_BLAS)
    reserve_blas_buffers(caller_count)
    with _REGISTRY.lock:
        if _REGISTRY.limits:
            _REGISTRY.apply_limits()


def reserve_blas_buffers(caller_count: int = 1) -> None:
    """Allocate buffers for `caller_count` concurrent calls in each BLAS that is already loaded."""
    if resources.get_available_address_space() < math.inf:
        with _REGISTRY.lock:
            for library in _REGISTRY.find_loaded():
                library.reserve_buffers(caller_count)


@kernel
def _set_thread_limit(limit: int) -> int: ...


@kernel
def get_thread_limit() -> int:
    """Return the maximum number of threads of a kernel that is called from this thread."""


@kernel
def _reset_thread_pool() -> None: ...


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_REGISTRY.reset_after_fork)
    os.register_at_fork(after_in_child=_reset_thread_pool)


@contextmanager
def limit_threads(threads: int | None) -> Iterator[None]:
    """Limit the kernels and BLAS to `threads` threads within the block. None means every core."""
    count = min(threads or count_cores(), count_cores())
    is_unlimited = threads is None and _get_cpu_quota() == math.inf  # BLAS ignores quotas
    with nullcontext() if is_unlimited else limit_blas_threads(count):
        previous = _set_thread_limit(count)
        try:
            yield
        finally:
            _set_thread_limit(previous)


def count_cores() -> int:
    """Return the number of cores in the affinity mask, capped by the cgroup CPU quota."""
    return max(math.ceil(min(resources.count_visible_cores(), _get_cpu_quota())), 1)


_get_cpu_quota = cache(resources.read_cpu_quota)
