"""The rank of a sparse matrix: exactly, by elimination modulo a prime of 61 bits, or in doubles.

Rows or columns that are independent modulo the prime are independent, so the rank found is never
too high. It is too low only if the prime divides every largest minor that is not zero. A proof
draws the prime at random, so that no matrix can be built for it.
"""

import math
import os
from functools import cached_property

import numpy as np

from epra.arrays import Indices, Mask
from epra.monitor import Monitor
from epra.native import Address, Bools, Checked, Handle, Int32s, Int64s, Pointer, kernel
from epra.resources import fits_in_memory
from epra.settings import EXACT_MODES, ExactMode
from epra.sparse import SparseMatrix

PRIME = 2238582913069142483  # for reproducible results
MAX_WORK_PER_CALL = 30_000_000  # a unit is about one product modulo the prime
BYTES_PER_ENTRY, BYTES_PER_ROW_OR_COLUMN = 56, 100  # at the start of the elimination
BYTES_PER_WORK = 6  # if every update fills in
_WITNESSES = (2, 3, 5, 7, 11, 13, 17, 19, 23)  # make Miller-Rabin deterministic below 3.8e18
_SIEVE = math.factorial(200)


class EliminationLimitError(Exception):
    """The elimination exceeds the available memory or `max_work`."""


@kernel
def _create_modular_elimination(A: Pointer, prime: int, is_decimal: int) -> Address: ...


@kernel
def _create_float_elimination(A: Pointer, min_pivot: float) -> Address: ...


@kernel
def _advance_elimination(handle: Pointer, max_work: int, sizes: Int64s) -> Checked: ...


@kernel
def _get_elimination_pivots(handle: Pointer, rows: Int32s, columns: Int32s) -> None: ...


@kernel
def _sample_kernel_vector(handle: Pointer, seed: int, columns: int, x: Int64s) -> None: ...


@kernel
def _find_violated_rows(handle: Pointer, A: Pointer, x: Int64s, is_outside: Bools) -> None: ...


class Elimination:
    """Gaussian elimination. `rows` and `columns` index a nonsingular submatrix, in pivot order.

    Raises EliminationLimitError, or the monitor's Termination.
    """

    def __init__(self, handle: Handle, monitor: Monitor | None, max_work: float) -> None:
        self._handle, self.work, sizes = handle, 0, np.zeros(3, np.int64)
        while not _advance_elimination(
            handle, math.ceil(min(self.work + MAX_WORK_PER_CALL, max_work)), sizes
        ):
            _, self.work, byte_count = sizes.tolist()
            if monitor is not None:
                monitor.check_limits()
            if self.work >= max_work:
                raise EliminationLimitError("the elimination takes more work than was allowed")
            _require_memory(byte_count + BYTES_PER_WORK * MAX_WORK_PER_CALL)  # an array may double
        self.rank, self.work, _ = sizes.tolist()
        self.rows, self.columns = np.empty((2, self.rank), np.int32)
        _get_elimination_pivots(handle, self.rows, self.columns)


class ExactRank(Elimination):
    """The elimination of `A` modulo PRIME or, if `is_random`, modulo a newly drawn prime."""

    def __init__(
        self,
        A: SparseMatrix,
        mode: ExactMode = "binary",
        monitor: Monitor | None = None,
        max_work: float = math.inf,
        is_random: bool = False,
    ) -> None:
        if mode not in EXACT_MODES:
            raise ValueError(f"mode must be binary or decimal, not {mode!r}")
        _require_memory_for_matrix(A)
        prime = draw_random_prime() if is_random else PRIME
        self._seed = int.from_bytes(os.urandom(7)) if is_random else 0
        handle = Handle(_create_modular_elimination(A.by_row, prime, mode == "decimal"))
        super().__init__(handle, monitor, max_work)
        self._column_count = A.shape[1]
        self.nullity = self._column_count - self.rank

    def sample_kernel_vector(self, seed: int = 0) -> Indices:
        """Return a random x with A x = 0 modulo the prime."""
        x = np.empty(self._column_count, np.int64)
        _sample_kernel_vector(self._handle, seed, self._column_count, x)
        return x

    @cached_property
    def kernel_support(self) -> Mask:
        """The support of A's kernel. Each column is missed with probability 1 / PRIME."""
        return self.sample_kernel_vector(self._seed) != 0

    def find_rows_outside_span(self, other: SparseMatrix) -> Mask:
        """Return the rows of `other` outside A's row space, with the same error probability."""
        if other.shape[1] != self._column_count:
            raise ValueError(f"other has {other.shape[1]} columns, not {self._column_count}")
        is_outside, x = np.empty(other.shape[0], bool), self.sample_kernel_vector(self._seed)
        _find_violated_rows(self._handle, other.by_row, x, is_outside)
        return is_outside


class NumericalBasis(Elimination):
    """A sparse, well-conditioned submatrix of `A`, whose rows must have about unit norm."""

    def __init__(
        self, A: SparseMatrix, min_pivot: float, monitor: Monitor, max_work: float = math.inf
    ) -> None:
        _require_memory_for_matrix(A)
        super().__init__(Handle(_create_float_elimination(A.by_row, min_pivot)), monitor, max_work)


def draw_random_prime() -> int:
    """Return a uniformly distributed prime between 2^60 and 2^61."""
    while True:
        candidate = int.from_bytes(os.urandom(8)) % 2**60 + 2**60 | 1
        if math.gcd(candidate, _SIEVE) == 1 and _is_prime(candidate):
            return candidate


def _is_prime(odd: int) -> bool:
    two_exponent = ((odd - 1) & (1 - odd)).bit_length() - 1
    for witness in _WITNESSES:
        power = pow(witness, odd >> two_exponent, odd)
        if power != 1 and all(pow(power, 1 << k, odd) != odd - 1 for k in range(two_exponent)):
            return False
    return True


def _require_memory_for_matrix(A: SparseMatrix) -> None:
    _require_memory(BYTES_PER_ENTRY * A.nnz + BYTES_PER_ROW_OR_COLUMN * sum(A.shape))


def _require_memory(byte_count: float) -> None:
    if not fits_in_memory(byte_count):
        raise EliminationLimitError("the elimination will not fit in memory")
