"""K = A W² A' + shift diag(A W² A') as a PETSc operator, as a matrix, and as a MUMPS factor."""

import math
import timeit
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from epra.arrays import Indices, Mask, Vector, invert_positive
from epra.backends.mpi.communicator import find_owners
from epra.backends.mpi.matrix import DistributedMatrix, Halo, LocalRows, wrap_vector
from epra.linalg import cholesky, strategies, structure
from epra.monitor import Monitor
from epra.resources import fits_in_memory

QAMD, PORD = 6, 4  # MUMPS's codes for minimum degree with dense rows, and for nested dissection


@dataclass(frozen=True)
class NormalEquationParameters:
    """Costs are in nominal nanoseconds."""

    max_entry_growth: int = 50  # entries of K per entry of A, before long columns are left out
    max_small_entries: float = 4e6  # of K, which are always allowed
    max_sign_passes: int = 200  # each crosses a rank's subgraph; wrong signs only cost iterations
    seed_count: int = 3  # of a breadth-first search
    level_count: int = 20  # by then only the levels of a mesh still grow
    max_dense_rows: int = 500  # up to which K may be dense
    flop_cost: float = 0.1  # on a tuned BLAS
    reference_blas_slowdown: float = 5
    product_cost: float = 100  # of the minimum degree ordering
    nonzero_cost: float = 700
    squared_separator_cost: float = 5  # dominates on random patterns
    dissection_cost_ratio: float = 8
    squared_length_cost: float = 10  # of nested dissection, for each row and column
    reuse_count: int = 4  # outer iterations that a factor is expected to serve
    memory_margin: int = 2  # times the memory that the analysis predicts


PARAMETERS = NormalEquationParameters()


@contextmanager
def use_default_options(defaults: dict[str, object]) -> Iterator[None]:
    """Set PETSc's options to `defaults` within the block, except those that the user has set."""
    database = PETSc.Options()
    names = [name for name in defaults if not database.hasName(name)]
    for name in names:
        database[name] = defaults[name]
    try:
        yield
    finally:
        for name in names:
            database.delValue(name)


def apply_to_arrays(function: Callable[..., object], x: Vector, out: Vector, mpi: object) -> None:
    """Call `function` on PETSc vectors that wrap `x` and `out`."""
    vectors = wrap_vector(x, mpi), wrap_vector(out, mpi)
    function(*vectors)
    for vector in vectors:
        vector.destroy()


class NormalOperator:
    """Matrix-free K, with `t` as one more column of A W. PETSc calls `mult` and `getDiagonal`."""

    def __init__(
        self, A: DistributedMatrix, w: Vector, t: Vector, diagonal: Vector, shift: float
    ) -> None:
        self._A, self._t, self.has_t, self.squared_weights = A, t, A.comm.any(t != 0), w * w
        self.shift = np.where(diagonal > 0, shift * diagonal, 1.0)  # an empty row keeps its y
        self._diagonal = diagonal + self.shift

    def mult(self, _: PETSc.Mat, y: PETSc.Vec, out: PETSc.Vec) -> None:
        slack = self._A.T.matvec(y.array_r)
        slack *= self.squared_weights
        product = self._A.matvec(slack)
        if self.has_t:
            product += self._t * self._A.comm.dot(self._t, y.array_r)
        np.add(product, self.shift * y.array_r, out=out.array_w)

    def getDiagonal(self, _: PETSc.Mat, out: PETSc.Vec) -> None:
        out.array_w[:] = self._diagonal

    def to_petsc(self) -> PETSc.Mat:
        sizes = [(self._A.shape[0], None)] * 2
        return PETSc.Mat().createPython(sizes, self, comm=self._A.comm.mpi).setUp()


class NormalAssembler:
    """Forms A W² A' without the `excluded` columns. Each call communicates only the weights."""

    def __init__(self, A: DistributedMatrix, excluded: Mask) -> None:
        self._A, self.is_exact = A, not A.comm.any(excluded)
        self._columns = _fetch_referenced_columns(A, excluded)
        self._offset = A.comm.compute_offset(A.shape[0])

    def compute_rows(self, squared_weights: Vector) -> LocalRows:
        rows = self._A.rows
        weighted = rows.replace_data(rows.local.data * rows.gather_per_entry(squared_weights))
        return LocalRows(weighted.local @ self._columns.local, self._columns.halo)

    def to_petsc(self, operator: NormalOperator) -> PETSc.Mat:
        K = self.compute_rows(operator.squared_weights).to_global_csr()
        K.sort_indices()
        indptr = np.arange(K.shape[0] + 1, dtype=K.indices.dtype)
        K = K + sp.csr_array((operator.shift, self._offset + indptr[:-1], indptr), shape=K.shape)
        sizes = [(K.shape[0], None)] * 2
        matrix = PETSc.Mat().createAIJ(sizes, csr=_to_petsc_csr(K), comm=self._A.comm.mpi)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix


def _to_petsc_csr(M: sp.csr_array) -> tuple[Indices, Indices, Vector]:
    indptr, indices = (each.astype(PETSc.IntType, copy=False) for each in (M.indptr, M.indices))
    return indptr, indices, M.data


def _fetch_referenced_columns(A: DistributedMatrix, excluded: Mask) -> LocalRows:
    """Return, as rows, each complete column that has an entry in this rank's rows."""
    comm, referenced, offsets = A.comm, A.rows.halo.indices, A.comm.gather_offsets(A.shape[1])
    rank = np.full(len(referenced), comm.rank, np.int32)
    clients, requested = comm.exchange_entries(find_owners(referenced, offsets), rank, referenced)
    data = A.columns.local.data * ~np.repeat(excluded, A.columns.lengths)
    reply = A.columns.replace_data(data).to_global_csr().copy()
    reply.eliminate_zeros()
    indptr, indices, data = _to_petsc_csr(reply[requested - comm.get_local_slice(offsets).start])
    (lengths,) = comm.exchange_entries(clients, np.diff(indptr))
    indices, data = comm.exchange_entries(np.repeat(clients, np.diff(indptr)), indices, data)
    indptr = np.r_[0, np.cumsum(lengths)].astype(PETSc.IntType)
    columns = sp.csr_array((data, indices, indptr), shape=(len(referenced), reply.shape[1]))
    return LocalRows.from_csr(columns, A.shape[0], comm)


def find_dense_columns(A: DistributedMatrix) -> Mask:
    """Return the longest columns, without which K is sparse. A column of c entries adds c²."""
    comm, lengths = A.comm, A.columns.lengths.astype(float)
    max_entries = max(PARAMETERS.max_small_entries, PARAMETERS.max_entry_growth * comm.sum(lengths))
    max_length = comm.max(lengths, 0.0)
    if comm.allreduce_sum(A.shape[0]) ** 2 > max_entries:
        while comm.dot(lengths, lengths * (lengths <= max_length)) > max_entries:
            max_length /= 2
    return lengths > max_length


def is_graph(A: DistributedMatrix) -> bool:
    return not A.comm.any(A.columns.lengths > 2)


def is_mesh(A: DistributedMatrix) -> bool:
    """Return whether K is sparse and has narrow separators."""
    comm, lengths = A.comm, A.columns.lengths * (1.0 * ~find_dense_columns(A))
    max_size = strategies.PARAMETERS.max_mesh_width * comm.allreduce_sum(A.shape[0])
    max_products = strategies.PARAMETERS.max_mesh_products * comm.sum(lengths)
    return comm.dot(lengths, lengths) <= max_products and _estimate_separator_size(A) <= max_size


def _compute_long_threshold(A: DistributedMatrix) -> float:
    parameters = cholesky.PARAMETERS
    return structure.compute_length_threshold(A, parameters.long_length, parameters.long_ratio)


def _estimate_separator_size(A: DistributedMatrix) -> int:
    """Return the size of the widest level of a breadth-first search over short rows and columns."""
    comm, pattern, size = A.comm, A.map_values(np.ones_like), 0
    rows, columns = (B.columns.lengths <= _compute_long_threshold(B) for B in (A.T, A))
    stride = int(comm.allreduce_sum(A.shape[0])) // PARAMETERS.seed_count + 1
    level = (comm.compute_offset(A.shape[0]) + np.arange(A.shape[0])) % stride == 0
    for _ in range(PARAMETERS.level_count):
        rows &= ~level
        level = (pattern.matvec(pattern.T.matvec(1.0 * level) * columns) > 0) & rows
        size = max(size, comm.count(level))
    return size


def find_laplacian_signs(A: DistributedMatrix) -> Vector | None:
    """Return row signs that make the two entries of each column opposite in sign.

    Return None if `A` is not a graph's matrix, or needs no change. Each row has a + copy and a -
    copy, and a column connects the compatible copies. The minimum label propagates through each
    connected component, and a row takes the sign of its copy with the lower label.
    """
    comm, (m, n), pattern = A.comm, A.shape, A.map_values(np.sign)
    if not (is_graph(A) and comm.any(np.abs(pattern.T.matvec(np.ones(m))) == 2)):
        return None
    K = NormalAssembler(pattern, np.zeros(n, bool)).compute_rows(np.ones(n)).to_global_csr()
    rows = comm.compute_offset(m) + np.arange(m)
    nodes = np.union1d(K.indices, rows)
    halo, local, count = Halo(nodes, m, comm), np.searchsorted(nodes, rows), len(nodes)
    tails, heads = np.repeat(local, np.diff(K.indptr)), np.searchsorted(nodes, K.indices)
    tails, heads, is_flip = (each[tails != heads] for each in (tails, heads, K.data > 0))
    edges = np.r_[tails, tails + count], np.r_[heads + count * is_flip, heads + count * ~is_flip]
    graph = sp.csr_array((np.ones(2 * len(tails), bool), edges), shape=(2 * count, 2 * count))
    components = connected_components(graph, directed=False)[1].reshape(2, count)

    labels = 2.0 * rows + [[0], [1]]
    for _ in range(PARAMETERS.max_sign_passes):
        minima = np.full(components.size, np.inf)
        np.minimum.at(minima, components.ravel(), np.concatenate([*map(halo.gather, labels)]))
        previous, labels = labels, minima[components[:, local]]
        if not comm.any(labels != previous):
            break
    return np.where(labels[0] <= labels[1], 1.0, -1.0)


class MumpsFactor:
    """A factor of [[K + Δ, D], [D', -I]], as a preconditioner for the normal equations.

    D holds the late columns of A W, and K is the normal matrix of the others. The matrix is
    quasi-definite, so it needs no pivoting. Its pattern is constant, so one analysis predicts the
    cost of all factorizations. The column t would slow the ordering, so it is eliminated here.
    """

    def __init__(self, A: DistributedMatrix, monitor: Monitor) -> None:
        self._A, self._monitor, self._is_late = A, monitor, _find_late_columns(A)
        comm, lengths = A.comm, A.columns.lengths
        self._size = A.shape[0] + int(self._is_late.sum())
        self._offset = comm.compute_offset(self._size)
        self._global_size = int(comm.allreduce_sum(self._size))
        entry_count = comm.sum(np.where(self._is_late, 1.0, lengths / 2) * lengths)
        self.entry_count = min(entry_count, comm.allreduce_sum(A.nnz) + self._global_size**2 / 2)
        self.cost = self._megabytes = math.inf  # per rank, and unknown until the analysis
        self._last_seconds: float | None = None
        self._ordering, self._has_tried_dissection = QAMD, False
        self._matrix: PETSc.Mat = None
        self._pc: PETSc.PC = None
        comm.cleanups.append(self._destroy)

    def analyze(self, max_cost: float = math.inf) -> None:
        """Try the orderings that may pay, given `max_cost` for one outer iteration.

        An ordering cannot be interrupted, so it starts only if it should end within the time limit.
        """
        A, comm, has_time_for = self._A, self._A.comm, self._monitor.has_time_for
        effort = PARAMETERS.product_cost * self.entry_count
        effort += PARAMETERS.nonzero_cost * comm.allreduce_sum(A.nnz)
        total = effort + PARAMETERS.squared_separator_cost * self._separator_size**2
        if self._matrix is None and total <= max_cost and has_time_for(1e-9 * total):
            self._create_pattern()
            self._try_ordering(QAMD)
        if self._matrix is None or self._pc is not None or self._has_tried_dissection:
            return
        lengths = np.r_[A.rows.lengths, A.columns.lengths].astype(float)
        effort *= PARAMETERS.dissection_cost_ratio
        effort += PARAMETERS.squared_length_cost * comm.dot(lengths, lengths)
        gain = cholesky.PARAMETERS.max_ordering_gain
        may_pay = effort < PARAMETERS.reuse_count * self.cost / 2 and self.cost <= gain * max_cost
        if may_pay and has_time_for(2e-9 * effort + self.estimate_seconds() / gain):
            self._has_tried_dissection = True
            self._try_ordering(PORD)

    def estimate_seconds(self) -> float:
        """Predict the time of the next factorization. It is compared only with the time limit."""
        slowdown = self._A.comm.allreduce_max(_measure_blas_slowdown())
        return self._last_seconds or 1e-9 * self.cost * slowdown

    def fits_in_memory(self) -> bool:
        """Return whether the factor fits, even if all ranks share one machine."""
        byte_count = 1e6 * self._megabytes * PARAMETERS.memory_margin * self._A.comm.size
        return not self._A.comm.any(not fits_in_memory(byte_count))

    def factorize(
        self, w: Vector, t: Vector, diagonal: Vector, precision: cholesky.Precision
    ) -> bool:
        """Return False if the factorization breaks down or runs out of memory."""
        A, start_seconds = self._A, self._monitor.elapsed_seconds
        self._scales = invert_positive(np.sqrt(diagonal))
        late = (A.compute_normal_diagonal(w * self._is_late) + t * t) * self._scales**2
        shifts = np.where(diagonal > 0, precision.delta + precision.late_delta * late, 1.0)
        self._matrix.zeroEntries()
        self._matrix.setValuesCSR(*_to_petsc_csr(self._assemble_upper(A, w, self._scales, shifts)))
        self._matrix.assemble()
        if self._pc is None:
            extra_percent = 100 * (PARAMETERS.memory_margin - 1)
            self._pc = self._set_up_pc(icntl_7=self._ordering, icntl_14=extra_percent)
        else:
            self._pc.setUp()
            self._last_seconds = A.comm.allreduce_max(self._monitor.elapsed_seconds - start_seconds)
        if self._pc.getFactorMatrix().getMumpsInfog(1) < 0:
            self._pc.destroy()  # PETSc cannot reuse it after an error
            self._pc = None
            return False
        self._t, self._t_solution = t, self._solve_without_t(t) if A.comm.any(t != 0) else t
        self._t_pivot = 1 + A.comm.dot(t, self._t_solution)
        return True

    def solve(self, r: Vector) -> Vector:
        y = self._solve_without_t(r)
        return y - self._t_solution * (self._A.comm.dot(self._t, y) / self._t_pivot)

    def apply(self, _: PETSc.PC, r: PETSc.Vec, out: PETSc.Vec) -> None:
        """The interface of a PETSc preconditioner of type "python"."""
        out.array_w[:] = self.solve(r.array_r)

    def _solve_without_t(self, r: Vector) -> Vector:
        rhs, y = np.zeros((2, self._size))
        rhs[: len(r)] = r * self._scales
        apply_to_arrays(self._pc.apply, rhs, y, self._A.comm.mpi)
        return y[: len(r)] * self._scales

    def _destroy(self) -> None:
        for petsc_object in filter(None, (self._pc, self._matrix)):
            petsc_object.destroy()
        self._pc = self._matrix = None

    @cached_property
    def _separator_size(self) -> int:
        return _estimate_separator_size(self._A)

    def _create_pattern(self) -> None:
        A, sizes = self._A, [(self._size, self._global_size)] * 2
        positive, ones = A.map_values(np.ones_like), np.ones(A.shape[0])  # so that nothing cancels
        self._assembler = NormalAssembler(positive, self._is_late)
        csr = _to_petsc_csr(self._assemble_upper(positive, np.ones(A.shape[1]), ones, ones))
        self._assembler = NormalAssembler(A, self._is_late)
        self._matrix = PETSc.Mat().createSBAIJ(sizes, 1, csr=csr, comm=A.comm.mpi)

    def _try_ordering(self, ordering: int) -> None:
        # PETSc always factorizes after an analysis. A memory limit of 1 MB prevents that.
        pc = self._set_up_pc(icntl_7=ordering, icntl_23=1)
        mumps = pc.getFactorMatrix()
        if (cost := PARAMETERS.flop_cost * mumps.getMumpsRinfog(1) / self._A.comm.size) < self.cost:
            self._ordering, self.cost, self._megabytes = ordering, cost, mumps.getMumpsInfog(16)
        pc.destroy()

    def _set_up_pc(self, **controls: int) -> PETSc.PC:
        pc = PETSc.PC().create(self._A.comm.mpi)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setOperators(self._matrix)
        # No scaling, matching or pivoting: the rows are scaled, and the values keep changing.
        controls |= {"icntl_8": 0, "icntl_6": 0, "icntl_12": 1, "cntl_1": 0}
        with use_default_options({f"mat_mumps_{name}": value for name, value in controls.items()}):
            pc.setUp()
        return pc

    def _assemble_upper(
        self, A: DistributedMatrix, w: Vector, scales: Vector, shifts: Vector
    ) -> sp.csr_array:
        """Return this rank's rows of the upper triangle: those of `A`, then its late columns."""
        m, indices = A.shape[0], self._offset + np.arange(self._size)
        rows = indices[:m], scales
        columns = self._offset + m + np.cumsum(self._is_late) - 1, w * self._is_late
        blocks = [
            _extract_upper_entries(self._assembler.compute_rows(w * w), *rows, *rows),
            _extract_upper_entries(A.rows, *rows, *columns),
            _extract_upper_entries(A.columns, *columns, *rows),
            (indices, indices, np.r_[shifts, np.full(self._size - m, -1.0)]),
        ]
        i, j, values = map(np.concatenate, zip(*blocks, strict=True))
        return sp.csr_array((values, (i - self._offset, j)), shape=(self._size, self._global_size))


@cache
def _measure_blas_slowdown(order: int = 200) -> float:
    """Time one dense product, to distinguish a tuned BLAS from the reference BLAS."""
    B = PETSc.Mat().createDense(order, array=np.ones(order**2), comm=PETSc.COMM_SELF)
    B.assemble()
    seconds = min(timeit.repeat(lambda: B.matMult(B).destroy(), number=1, repeat=3))
    B.destroy()
    is_tuned = seconds < 1e-9 * PARAMETERS.flop_cost * 2 * order**3
    return 1.0 if is_tuned else PARAMETERS.reference_blas_slowdown


def _find_late_columns(A: DistributedMatrix) -> Mask:
    """Return the long columns and those with a shorter row, as `cholesky.SymbolicAnalysis` does."""
    if A.comm.allreduce_sum(A.shape[0]) <= PARAMETERS.max_dense_rows:
        return np.zeros(A.shape[1], bool)
    max_length = _compute_long_threshold(A)
    deficits = A.map_values(np.ones_like).T.max_abs_terms((max_length - A.rows.lengths).clip(0))
    return A.columns.lengths > np.maximum(max_length - deficits, 2)


def _extract_upper_entries(
    M: LocalRows, rows: Indices, row_scales: Vector, columns: Indices, column_scales: Vector
) -> tuple[Indices, Indices, Vector]:
    """Return (i, j, value) for j >= i, after `M` is scaled and renumbered by `rows`, `columns`."""
    values = M.scale(row_scales, column_scales).local.data
    i, j = np.repeat(rows, M.lengths), M.halo.gather(columns).astype(int)[M.local.indices]
    is_kept = (j >= i) & (values != 0)
    return i[is_kept], j[is_kept], values[is_kept]
