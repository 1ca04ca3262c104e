"""Fixtures for tests that every rank runs at once. MPI starts only when one is used."""

import os
import sys

import pytest
import scipy.sparse as sp


def pytest_exception_interact(report):
    """Abort the job, because the other ranks would deadlock."""
    if MPI := sys.modules.get("mpi4py.MPI"):
        os.write(1, f"{report.nodeid}\n{report.longreprtext}\n".encode())
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture(autouse=True)
def disable_gathering(monkeypatch):
    """Otherwise these small matrices would be solved by the serial code."""
    monkeypatch.setattr("epra.solver.distributed.MAX_GATHERED_NONZEROS", 0)


@pytest.fixture
def comm():
    from mpi4py import MPI

    from epra.backends.mpi.communicator import MpiCommunicator

    return MpiCommunicator(MPI.COMM_WORLD)


@pytest.fixture
def shared_directory(comm, tmp_path):
    """A temporary directory that all ranks share."""
    yield comm.broadcast(tmp_path)
    comm.mpi.barrier()


@pytest.fixture
def allgather(comm):
    return comm.allgather_array


@pytest.fixture
def make_mat(comm):
    """Return a function that distributes a matrix evenly, or entirely to the last rank."""
    from petsc4py import PETSc

    def distribute_matrix(A, is_on_last_rank=False):
        A = sp.csr_array(A, dtype=float)
        m, n = A.shape
        is_last = comm.rank == comm.size - 1
        rows = (
            A[: m * is_last]
            if is_on_last_rank
            else A[comm.get_local_slice(comm.compute_even_offsets(m))]
        )
        sizes = (rows.shape[0], m), (n * is_last if is_on_last_rank else None, n)
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ(sizes, csr=csr)

    return distribute_matrix
