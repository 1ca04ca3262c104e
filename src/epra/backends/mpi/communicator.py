"""Reductions and exchanges among MPI ranks. An error on one rank ends all, with one message."""

import os
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from epra.arrays import Indices, Vector
from epra.errors import InputError
from epra.matrix import Communicator, Value

CHUNK_LENGTH = 1 << 16  # entries per message to or from the root
ERROR_TIMEOUT_SECONDS = 3.0  # for the other ranks to raise the same error
POLL_SECONDS = 0.01


class MpiCommunicator(Communicator):
    def __init__(self, mpi: MPI.Intracomm) -> None:
        self.mpi, self.rank, self.size = mpi, mpi.rank, mpi.size
        self.is_root, self.is_last = mpi.rank == 0, mpi.rank == mpi.size - 1
        self.shared_error: BaseException | None = None  # the last that all ranks raised together
        # PETSc frees objects collectively, which Python's garbage collector cannot do.
        self.cleanups: list[Callable[[], object]] = []

    def allreduce_sum(self, value: float) -> float:
        total = np.array([value], float)
        self.mpi.Allreduce(MPI.IN_PLACE, total, MPI.SUM)
        return float(total[0])

    def allreduce_max(self, value: float) -> float:
        # MPI.MAX may drop a NaN on some ranks and keep it on others, so it is sent as a flag.
        buffer = np.array([0.0, 1.0] if np.isnan(value) else [value, 0.0], float)
        self.mpi.Allreduce(MPI.IN_PLACE, buffer, MPI.MAX)
        return np.nan if buffer[1] else float(buffer[0])

    def allgather_array(self, local: np.ndarray) -> np.ndarray:
        return np.concatenate(self.mpi.allgather(local))

    def allgather_list(self, local: list[Value]) -> list[Value]:
        return [value for part in self.mpi.allgather(local) for value in part]

    def broadcast(self, value: Value) -> Value:
        return self.mpi.bcast(value)

    def compute_offset(self, length: int) -> int:
        return self.mpi.exscan(length) or 0

    def gather_offsets(self, length: int) -> Indices:
        """Return every rank's offset in a vector of local `length`, and then its global length."""
        return np.cumsum([0, *self.mpi.allgather(length)])

    def compute_even_offsets(self, global_length: int) -> Indices:
        return np.array([global_length * rank // self.size for rank in range(self.size + 1)])

    def get_local_slice(self, offsets: Indices) -> slice:
        return slice(int(offsets[self.rank]), int(offsets[self.rank + 1]))

    def exchange_entries(self, owners: Indices, *arrays: np.ndarray) -> list[np.ndarray]:
        """Send entry k of each array to rank owners[k], preserving the order of the entries."""
        order = np.argsort(owners.astype(np.min_scalar_type(self.size)), kind="stable")
        send_counts = np.bincount(owners, minlength=self.size).tolist()
        receive_counts = self.mpi.alltoall(send_counts)
        buffers = [np.empty(sum(receive_counts), array.dtype) for array in arrays]
        for array, buffer in zip(arrays, buffers, strict=True):
            self.mpi.Alltoallv([array[order], send_counts], [buffer, receive_counts])
        return buffers

    def gather_chunks(self, local: np.ndarray) -> Iterator[np.ndarray]:
        chunks = (local[k : k + CHUNK_LENGTH] for k in range(0, len(local), CHUNK_LENGTH))
        if self.is_root:
            yield from chunks
            for rank in range(1, self.size):
                yield from self._receive_chunks(rank)
        else:
            for chunk in (*chunks, None):
                self.mpi.ssend(chunk, 0)  # synchronous, to bound the root's buffer memory

    def scatter_chunks(self, read: Callable[[int], Vector], length: int) -> Vector:
        lengths = self.mpi.gather(length)
        with self.synchronize_errors():
            if lengths is None:
                return np.concatenate([np.empty(0), *self._receive_chunks(0)])
            try:
                local = read(length)
                for rank in range(1, self.size):
                    for start in range(0, lengths[rank], CHUNK_LENGTH):
                        self.mpi.ssend(read(min(CHUNK_LENGTH, lengths[rank] - start)), rank)
            finally:
                for rank in range(1, self.size):
                    self.mpi.send(None, rank)
            return local

    @contextmanager
    def scope_resources(self) -> Iterator[None]:
        """Free the PETSc objects that are allocated in the block, at its end."""
        initial_count = len(self.cleanups)
        yield
        while len(self.cleanups) > initial_count:
            self.cleanups.pop()()

    @contextmanager
    def synchronize_errors(self) -> Iterator[None]:
        """Raise the lowest rank's error on all ranks. In a file, that is the first error."""
        failure = None
        try:
            yield
        except BaseException as error:
            failure = error
        first = int(-self.allreduce_max(-(self.size if failure is None else self.rank)))
        if first < self.size:
            shared: BaseException = self.mpi.bcast(failure and _make_picklable(failure), root=first)
            self.shared_error = failure if failure and first == self.rank else shared
            raise self.shared_error

    def _receive_chunks(self, rank: int) -> Iterator[np.ndarray]:
        while (chunk := self.mpi.recv(source=rank)) is not None:
            yield chunk


def find_owners(indices: Indices, offsets: Indices) -> Indices:
    return np.searchsorted(offsets, indices, side="right") - 1


@contextmanager
def open_communicator(mpi: MPI.Intracomm) -> Iterator[MpiCommunicator]:
    """Yield a duplicate of `mpi`. An error leaves the block on all ranks, or aborts the job.

    After an error on only some ranks, the others wait in a collective that MPI cannot cancel.
    """
    if (dtype := np.dtype(PETSc.ScalarType)) != np.float64:  # PETSc uses our arrays in place
        raise InputError(
            f"this PETSc computes in {dtype}, and epra needs real double precision: "
            "use a build configured --with-scalar-type=real --with-precision=double"
        )
    comm, error_channel = MpiCommunicator(mpi.Dup()), mpi.Dup()
    try:
        yield comm
    except InputError:
        raise  # input is checked under `synchronize_errors`, or from values that all ranks share
    except BaseException as error:
        if error is not comm.shared_error and not _wait_for_barrier(error_channel):
            _abort_job(error, error_channel)
        raise
    finally:
        while comm.cleanups:
            comm.cleanups.pop()()
        error_channel.Free()
        comm.mpi.Free()


def _make_picklable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _wait_for_barrier(channel: MPI.Intracomm) -> bool:
    request, deadline = channel.Ibarrier(), time.monotonic() + ERROR_TIMEOUT_SECONDS
    while not (is_complete := request.Test()) and time.monotonic() <= deadline:
        time.sleep(POLL_SECONDS)
    return is_complete


def _abort_job(error: BaseException, channel: MPI.Intracomm) -> None:
    """Print `error` on the lowest rank that failed, and exit with status 1."""
    requests = [channel.isend(None, rank) for rank in range(channel.rank + 1, channel.size)]
    deadline = time.monotonic() + ERROR_TIMEOUT_SECONDS / 3
    while time.monotonic() < deadline:
        MPI.Request.testall(requests)
        time.sleep(10 * ERROR_TIMEOUT_SECONDS if channel.iprobe() else POLL_SECONDS)
    message = f"{type(error).__name__}: {error}".rstrip(": ")
    message = "out of memory" if isinstance(error, MemoryError) else message
    os.write(2, f"epra: rank {channel.rank}: {message}\n".encode(errors="replace"))
    channel.Abort(1)
