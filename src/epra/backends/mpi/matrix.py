"""A distributed matrix, of which each rank holds its rows of A and its rows of A'.

Each sum in a product is thus computed on one rank, in the serial order, so the certificate does
not depend on the number of ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from epra.arrays import Indices, Mask, Vector, compute_abs_range
from epra.backends.mpi.communicator import MpiCommunicator, find_owners
from epra.errors import InputError
from epra.matrix import Matrix
from epra.validation import as_mask_or_indices, as_vector


def wrap_vector(local: Vector, mpi: object) -> PETSc.Vec:
    """Return a PETSc vector that shares its memory with `local`."""
    return PETSc.Vec().createWithArray(local, size=(len(local), None), comm=mpi)


def compress_indices(indices: Indices, length: int) -> tuple[Indices, Indices]:
    """Return `np.unique(indices, return_inverse=True)`, for `indices` below `length`."""
    if length > len(indices):  # a table of the global length would exceed the local memory
        return np.unique(indices, return_inverse=True)
    is_used = np.zeros(length, bool)
    is_used[indices] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used, dtype=indices.dtype) - 1)[indices]


class Halo:
    """The entries of a distributed vector at the global `indices` that this rank references."""

    def __init__(self, indices: Indices, local_length: int, comm: MpiCommunicator) -> None:
        self.indices = indices.astype(PETSc.IntType, copy=False)
        self._source = wrap_vector(np.empty(local_length), comm.mpi)
        self.global_length: int = self._source.getSize()
        self._target = wrap_vector(np.empty(len(indices)), PETSc.COMM_SELF)
        index_set = PETSc.IS().createGeneral(self.indices, comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._source, index_set, self._target, None)
        comm.cleanups += [self._source.destroy, self._scatter.destroy]

    def gather(self, x: Vector | Indices | Mask) -> Vector:
        """Return the entries at `indices` of the vector whose local part is `x`."""
        return self._transfer(self._source, self._target, x, np.empty(len(self.indices)), False)

    def scatter_add(self, values: Vector) -> Vector:
        """Return each local entry's sum over all ranks' `values`: the transpose of `gather`."""
        sums = np.zeros(self._source.getLocalSize())
        return self._transfer(self._target, self._source, values, sums, True)

    def _transfer(
        self, source: PETSc.Vec, target: PETSc.Vec, x: np.ndarray, out: Vector, is_reverse: bool
    ) -> Vector:
        source.placeArray(np.require(x, float, ["C", "W"]))
        target.placeArray(out)
        self._scatter.scatter(source, target, addv=is_reverse, mode=is_reverse)
        source.resetArray()
        target.resetArray()
        return out


@dataclass(frozen=True)
class LocalRows:
    """This rank's rows of a matrix. Column k of `local` is global column `halo.indices[k]`."""

    local: sp.csr_array
    halo: Halo

    @classmethod
    def from_csr(cls, rows: sp.csr_array, local_column_count: int, comm: MpiCommunicator) -> Self:
        referenced, columns = compress_indices(rows.indices, rows.shape[1])
        arrays = rows.data, columns.astype(rows.indptr.dtype, copy=False), rows.indptr
        local = sp.csr_array(arrays, shape=(rows.shape[0], len(referenced)))
        return cls(local, Halo(referenced, local_column_count, comm))

    @property
    def lengths(self) -> Indices:
        return np.diff(self.local.indptr)

    @cached_property
    def abs_range(self) -> tuple[float, float]:
        return compute_abs_range(self.local.data)

    def to_global_csr(self) -> sp.csr_array:
        arrays = self.local.data, self.halo.indices[self.local.indices], self.local.indptr
        return sp.csr_array(arrays, shape=(self.local.shape[0], self.halo.global_length))

    def gather_per_entry(self, x: Vector | Indices) -> Vector:
        """Return x[j] for each stored entry (i, j)."""
        return self.halo.gather(x)[self.local.indices]

    def matvec(self, x: Vector) -> Vector:
        return self.local @ self.halo.gather(x)

    def extract_submatrix(self, rows: Mask, columns: Mask, comm: MpiCommunicator) -> Self:
        count = int(np.count_nonzero(columns))
        indices = np.where(columns, comm.compute_offset(count) + np.cumsum(columns) - 1, -1)
        indices = self.halo.gather(indices).astype(int)
        local = self.local[np.flatnonzero(rows)][:, np.flatnonzero(indices >= 0)]
        return type(self)(local, Halo(indices[indices >= 0], count, comm))

    def replace_data(self, data: Vector) -> Self:
        local = sp.csr_array((data, self.local.indices, self.local.indptr), self.local.shape)
        return replace(self, local=local)

    def scale(self, rows: Vector, columns: Vector) -> Self:
        data = np.repeat(rows, self.lengths)
        data *= self.local.data
        data *= self.gather_per_entry(columns)
        return self.replace_data(data)

    def ldexp(self, rows: Vector, columns: Vector) -> Self:
        exponents = np.repeat(rows, self.lengths) + self.gather_per_entry(columns)
        return self.replace_data(np.ldexp(self.local.data, exponents.astype(np.int32)))


class DistributedMatrix(Matrix):
    """The `Matrix` protocol on MPI ranks."""

    def __init__(self, rows: LocalRows, columns: LocalRows, comm: MpiCommunicator) -> None:
        self.rows, self.columns, self._comm = rows, columns, comm
        self.shape, self.nnz = (rows.local.shape[0], columns.local.shape[0]), rows.local.nnz

    @classmethod
    def from_rows(cls, rows: sp.csr_array, local_column_count: int, comm: MpiCommunicator) -> Self:
        """Build it from each rank's canonical `rows`, which have global column indices."""
        columns = _transpose_rows(rows, local_column_count, comm)
        by_row = LocalRows.from_csr(rows, local_column_count, comm)
        return cls(by_row, LocalRows.from_csr(columns, rows.shape[0], comm), comm)

    @property
    def comm(self) -> MpiCommunicator:
        return self._comm

    @property
    def T(self) -> Self:
        return type(self)(self.columns, self.rows, self.comm)

    def matvec(self, x: Vector) -> Vector:
        return self.rows.matvec(x)

    def abs_matvec(self, x: Vector) -> Vector:
        return self.rows.replace_data(np.abs(self.rows.local.data)).matvec(np.abs(x))

    def compute_normal_diagonal(self, w: Vector) -> Vector:
        return self.rows.replace_data(self.rows.local.data**2).matvec(w * w)

    def max_abs_terms(self, x: Vector) -> Vector:
        rows, maxima, is_nonempty = self.rows, np.zeros(self.shape[0]), self.rows.lengths > 0
        terms = np.abs(rows.local.data * rows.gather_per_entry(x))
        maxima[is_nonempty] = np.maximum.reduceat(terms, rows.local.indptr[:-1][is_nonempty])
        return maxima

    def scale(self, rows: Vector, columns: Vector) -> Self:
        by_row = self.rows.scale(rows, columns)
        return type(self)(by_row, self.columns.scale(columns, rows), self.comm)

    def ldexp(self, rows: Vector, columns: Vector) -> Self:
        by_row = self.rows.ldexp(rows, columns)
        return type(self)(by_row, self.columns.ldexp(columns, rows), self.comm)

    def compute_abs_range(self) -> tuple[float, float]:
        return self.comm.allreduce_range(*self.rows.abs_range)

    def map_values(self, function: Callable[[Vector], Vector]) -> Self:
        rows, columns = (h.replace_data(function(h.local.data)) for h in (self.rows, self.columns))
        return type(self)(rows, columns, self.comm)

    def extract_submatrix(self, rows: Mask, columns: Mask) -> Self:
        """Return these `rows` and `columns`, each of which stays on its rank."""
        by_row = self.rows.extract_submatrix(rows, columns, self.comm)
        by_column = self.columns.extract_submatrix(columns, rows, self.comm)
        return type(self)(by_row, by_column, self.comm)

    def gather_to_root(self) -> sp.csr_array | None:
        parts = self.comm.mpi.gather(self.rows.to_global_csr())
        return parts and sp.vstack(parts, format="csr")


def _transpose_rows(rows: sp.csr_array, column_count: int, comm: MpiCommunicator) -> sp.csr_array:
    row_offsets, column_offsets = map(comm.gather_offsets, (rows.shape[0], column_count))
    local = comm.get_local_slice(row_offsets)
    i = np.repeat(np.arange(local.start, local.stop, dtype=PETSc.IntType), np.diff(rows.indptr))
    j = rows.indices.astype(PETSc.IntType, copy=False)
    i, j, values = comm.exchange_entries(find_owners(j, column_offsets), i, j, rows.data)
    j -= comm.get_local_slice(column_offsets).start
    return sp.csr_array((values, (j, i)), shape=(column_count, int(row_offsets[-1])))


def convert_petsc_matrix(A: PETSc.Mat, comm: MpiCommunicator) -> DistributedMatrix:
    """Return a copy of `A` with the same ownership of rows and columns."""
    return DistributedMatrix.from_rows(extract_local_rows(A, comm), A.getLocalSize()[1], comm)


def extract_local_rows(A: PETSc.Mat, comm: MpiCommunicator) -> sp.csr_array:
    """Return a canonical copy of this rank's rows, with global column indices."""
    with comm.synchronize_errors():
        if not A.getType() or not A.isAssembled():
            raise InputError("A is not assembled: call A.assemble() first")
    try:
        aij = A if A.getType() in ("seqaij", "mpiaij") else A.convert("aij", out=PETSc.Mat())
    except PETSc.Error as error:
        raise InputError(f"PETSc cannot list the entries of a {A.getType()} matrix") from error
    indptr, indices, data = aij.getValuesCSR()
    if aij is not A:
        aij.destroy()
    shape = len(indptr) - 1, A.getSize()[1]
    return canonicalize_rows(sp.csr_array((data, indices, indptr), shape=shape), comm)


def canonicalize_rows(rows: sp.csr_array, comm: MpiCommunicator) -> sp.csr_array:
    """Sum duplicates and drop zeros in place, and reject entries that are not finite."""
    offset = comm.compute_offset(rows.shape[0])
    with comm.synchronize_errors():
        rows.sum_duplicates()
        rows.eliminate_zeros()
        for k in np.flatnonzero(~np.isfinite(rows.data))[:1]:
            entry = f"A[{offset + np.searchsorted(rows.indptr, k, 'right') - 1}, {rows.indices[k]}]"
            raise InputError(f"{entry} is {rows.data[k]}: every entry must be finite")
    return rows


def as_local_vector(values: object, name: str, length: int) -> Vector:
    local = values.getArray(readonly=True) if isinstance(values, PETSc.Vec) else values
    return as_vector(local, f"this rank's part of {name}", length)


def as_local_free_mask(free: object, A: DistributedMatrix) -> Mask:
    """Return the local mask, from a local or global mask or from any rank's column indices."""
    comm, offsets = A.comm, A.comm.gather_offsets(A.shape[1])
    local, local_count, global_count = comm.get_local_slice(offsets), A.shape[1], int(offsets[-1])
    with comm.synchronize_errors():
        if isinstance(free, PETSc.IS):
            free = free.getIndices()
        elif isinstance(free, PETSc.Vec):
            free = free.getArray(readonly=True) != 0
        selection = as_mask_or_indices(free, global_count, local_count)
        if selection.dtype == bool:
            if len(selection) not in (local_count, global_count):
                raise InputError(
                    f"the mask free has {len(selection)} entries, but A has {global_count} "
                    f"columns, {local_count} of them on this rank"
                )
            is_local = len(selection) == local_count
            selection = local.start + np.flatnonzero(selection if is_local else selection[local])
    (indices,) = comm.exchange_entries(find_owners(selection, offsets), selection)
    return np.isin(np.arange(local.start, local.stop), indices)
