"""The MPI back end, through PETSc. The serial code never imports this package.

Each rank owns a contiguous range of rows and one of columns, in rank order. Nearly every function
here is collective: all ranks must call it, in the same order.
"""

from epra.errors import import_extra

# mpi4py comes first, so that it initializes MPI, and finalizes it after PETSc.
import_extra("mpi4py.MPI", "mpi", "a distributed solve")
import_extra("petsc4py", "mpi", "a distributed solve")
