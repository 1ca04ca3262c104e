"""A linear system whose rows and variables are distributed over MPI ranks."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from epra.arrays import Indices, Mask, Vector
from epra.backends.mpi.communicator import MpiCommunicator
from epra.backends.mpi.matrix import DistributedMatrix, Halo, compress_indices
from epra.linear_system import LinearSystem, Partition, compute_balanced_offsets


class MpiPartition(Partition):
    comm: MpiCommunicator
    is_serial = False

    def __init__(self, shape: tuple[int, int], ghosts: Indices, comm: MpiCommunicator) -> None:
        self.comm, self.ghost_count, self._halo = comm, len(ghosts), Halo(ghosts, shape[1], comm)
        self.first_row, self.first_variable = map(comm.compute_offset, shape)

    def gather_ghosts(self, local: Vector) -> Vector:
        return np.concatenate([self._halo.gather(local), local])

    def reduce_ghosts(self, values: Vector) -> Vector:
        return values[self.ghost_count :] + self._halo.scatter_add(values[: self.ghost_count])

    def assemble_matrix(
        self, rows: sp.csr_array, has_column: Mask, has_t: bool = False
    ) -> DistributedMatrix:
        comm, ghost_count = self.comm, np.count_nonzero(self._halo.gather(has_column))
        local_count = rows.shape[1] - ghost_count - (has_t and not comm.is_last)
        offset, n = comm.compute_offset(local_count), int(comm.allreduce_sum(local_count))
        ghosts = self._halo.gather(np.where(has_column, offset + np.cumsum(has_column) - 1, -1))
        columns = np.r_[ghosts[ghosts >= 0], offset : offset + local_count, n - 1]
        arrays = rows.data.copy(), columns.astype(PETSc.IntType)[rows.indices], rows.indptr
        global_rows = sp.csr_array(arrays, shape=(rows.shape[0], n))
        global_rows.sort_indices()
        return DistributedMatrix.from_rows(global_rows, local_count, comm)


def assemble_system(
    rows: sp.csr_array, bounds: Vector, names: Sequence[str], comm: MpiCommunicator
) -> LinearSystem:
    """Build the system from each rank's canonical `rows` and its local `bounds` and `names`."""
    m, n = rows.shape[0], len(bounds) - rows.shape[0]
    offset = comm.compute_offset(n)
    referenced, indices = compress_indices(rows.indices, rows.shape[1])
    is_ghost = (referenced < offset) | (referenced >= offset + n)
    partition = MpiPartition((m, n), referenced[is_ghost], comm)
    ghost_count = partition.ghost_count
    columns = np.where(is_ghost, np.cumsum(is_ghost) - 1, ghost_count + referenced - offset)
    arrays = rows.data, columns.astype(np.int32)[indices], rows.indptr.astype(np.int32)
    A = sp.csr_array(arrays, shape=(m, ghost_count + n))
    return LinearSystem(A, bounds, names, partition=partition)


def scatter_system(system: LinearSystem | None, comm: MpiCommunicator) -> LinearSystem:
    """Distribute the root's `system` evenly."""
    if system is None:
        A, bounds, names = comm.mpi.recv(source=0)
    else:
        row_offsets, variable_offsets = compute_balanced_offsets(system.A, comm.size)
        for rank in reversed(range(comm.size)):
            rows = slice(*row_offsets[rank : rank + 2])
            indices = np.r_[rows, system.row_count + np.arange(*variable_offsets[rank : rank + 2])]
            A, bounds = system.A[rows], system.bounds[indices]
            names = [system.names[k] for k in indices.tolist()]
            if rank:
                comm.mpi.send((A, bounds, names), rank)
    return assemble_system(A, bounds, names, comm)


def gather_subsystem(
    system: LinearSystem, rows: Mask, extra_variables: Mask
) -> tuple[LinearSystem | None, Indices, Indices]:
    """Gather `rows`, their variables and `extra_variables` into a system on the root.

    Also return the indices of this rank's gathered constraints, in `system` and in the subsystem.
    """
    partition = system.partition
    assert isinstance(partition, MpiPartition)
    comm, A = partition.comm, system.A[np.flatnonzero(rows)]
    entry_counts = partition.reduce_ghosts(1.0 * np.bincount(A.indices, minlength=A.shape[1]))
    is_used = extra_variables | (entry_counts > 0)
    columns = np.flatnonzero(partition.gather_ghosts(1.0 * is_used))
    A = partition.assemble_matrix(A[:, columns], is_used).gather_to_root()
    bounds: list[Vector] = []
    names: list[str] = []
    targets = []
    sources = np.flatnonzero(rows), system.row_count + np.flatnonzero(is_used)
    for indices, offset in zip(sources, (0, comm.count(rows)), strict=True):
        targets.append(offset + comm.compute_offset(len(indices)) + np.arange(len(indices)))
        bounds += comm.mpi.gather(system.bounds[indices]) or []
        names += comm.mpi.reduce([system.names[k] for k in indices.tolist()]) or []
    subsystem = None if A is None else LinearSystem(A, np.concatenate(bounds), names)
    return subsystem, np.concatenate(sources), np.concatenate(targets)
