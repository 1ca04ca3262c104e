"""The records that the generators return, the checks of their arguments, and their writers."""

import gzip
import inspect
import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from epra.arrays import Indices, Mask, Vector
from epra.errors import InputError
from epra.linear_system import LinearSystem
from epra.storage import PathLike, open_atomic

MATRIX_SUFFIXES = (".mtx", ".mtx.gz", ".npz")
GZIP_LEVEL = 1  # higher levels take several times as long and save little on columns of digits
MAX_COLUMNS = 10**8  # keeps every sparse family's nonzeros within 32-bit indices
MAX_DENSE_ENTRIES = 10**8  # 800 MB, of which a QR factorization holds several copies
MIN_SMALL = 1e-9  # below this, sums of planted entries would be rounded


_PARAMETERS = {
    "m": "The number of rows.",
    "n": "The number of columns, variables or observations. Structured families round it.",
    "seed": "The seed of the random number generator.",
    "small": "The magnitude of the small entries of x, from 1e-9 to 1.",
    "centred": "Whether the target temperature is itself a solution.",
    "regressors": "The number of regressors, at most n / 100.",
    "separated": "The number of separated rows, at most n / 2.",
    "far": "Whether a move is to a uniformly random firm, instead of mostly a nearby one.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Instance:
    """A problem for `epra.solve(A, free)`, with the part of the answer known by construction."""

    A: sp.csr_array
    in_b: Mask | None  # the columns of B; None if the construction does not determine them
    free: Mask
    x: Vector | None = None  # A x = 0, positive on B and 0 on N
    y: Vector | None = None  # A'y is positive on N and 0 on B
    log_delta: float | None = None  # set only if x is the most interior point

    @property
    def in_n(self) -> Mask | None:
        return None if self.in_b is None else ~self.in_b & ~self.free

    def __repr__(self) -> str:
        m, n = self.A.shape
        facts = [f"{m} x {n}", f"{self.A.nnz} nonzeros"]
        if self.free.any():
            facts.append(f"{self.free.sum()} free")
        if self.in_b is not None:
            facts.append(f"|B| = {self.in_b.sum()}")
        return f"<Instance {', '.join(facts)}>"


@dataclass(frozen=True, eq=False, repr=False)
class System:
    """A problem for `epra.feasible(system.constraints, system.bounds)`."""

    A: sp.csr_array
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    x: Vector | None = None  # satisfies every row and bound without rounding error
    implicit_equalities: int | None = None  # their count, if the construction determines it

    @property
    def constraints(self) -> Any:
        from scipy.optimize import LinearConstraint

        return LinearConstraint(self.A, self.row_lower, self.row_upper)

    @property
    def bounds(self) -> Any:
        from scipy.optimize import Bounds

        return Bounds(self.lower, self.upper)

    def to_linear_system(self) -> LinearSystem:
        """Return the system with rows named r0, r1, ... and variables named x0, x1, ..."""
        bounds = np.c_[np.r_[self.row_lower, self.lower], np.r_[self.row_upper, self.upper]]
        counts = zip("rx", self.A.shape, strict=True)
        names = [f"{stem}{index}" for stem, count in counts for index in range(count)]
        return LinearSystem(self.A, bounds, names)

    def __repr__(self) -> str:
        m, n = self.A.shape
        return f"<System {m} x {n}, {self.A.nnz} nonzeros>"


def document_generator[F: Callable[..., Any]](generator: F) -> F:
    """Append numpydoc sections for the signature of `generator` to its docstring."""
    signature = inspect.signature(generator)
    lines = [inspect.getdoc(generator) or "", "", "Parameters", "-" * 10]
    for name, parameter in signature.parameters.items():
        default = "" if parameter.default is parameter.empty else f", default {parameter.default}"
        lines += [f"{name} : {parameter.annotation.__name__}{default}", f"    {_PARAMETERS[name]}"]
    lines += ["", "Returns", "-" * 7, signature.return_annotation.__name__]
    generator.__doc__ = "\n".join([*lines, "    The problem, and the known part of its answer."])
    return generator


@dataclass(frozen=True, eq=False, repr=False)
class Regression:
    """A problem for `epra.separation(y=y, x=x, fe=fe, family=family)`."""

    y: np.ndarray
    x: np.ndarray
    fe: list[Indices] | None
    family: str
    separated: Mask


def require_integer(value: object, name: str, minimum: int, maximum: float = MAX_COLUMNS) -> int:
    """Return `value` as an int from `minimum` to `maximum`. A float such as 1e6 is accepted."""
    if isinstance(value, bool) or not (
        isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    ):
        raise InputError(f"{name} must be an integer, not {value!r}")
    number = int(value)
    if number < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {number}")
    if number > maximum:
        raise InputError(f"{name} must be at most {maximum}, not {number}")
    return number


def create_rng(seed: int) -> np.random.Generator:
    return np.random.default_rng(require_integer(seed, "seed", 0, np.inf))


def require_wide_shape(m: int, n: int) -> tuple[int, int]:
    """Return (`m`, `n`) as integers with m < n, so that the kernel is nontrivial."""
    m, n = require_integer(m, "m", 1), require_integer(n, "n", 2)
    if m >= n:
        raise InputError(f"there must be fewer rows than columns, but m = {m} and n = {n}")
    return m, n


def require_dense_fits(m: int, n: int) -> None:
    if m * n > MAX_DENSE_ENTRIES:
        raise InputError(
            f"a dense {m} x {n} matrix has over {MAX_DENSE_ENTRIES} entries: use a sparse family"
        )


def require_small_in_range(small: float) -> None:
    if not (isinstance(small, Real) and MIN_SMALL <= small <= 1):
        raise InputError(f"small must be between {MIN_SMALL} and 1, not {small!r}")


def check_matrix_path(path: PathLike) -> None:
    if not os.fspath(path).lower().endswith(MATRIX_SUFFIXES):
        endings = ", ".join(MATRIX_SUFFIXES)
        raise InputError(f"cannot write {os.fspath(path)}: its name must end in one of {endings}")


def write_matrix(path: PathLike, A: sp.csr_array, comment: str) -> None:
    """Write `A` in full precision, in the format for the suffix of `path`."""
    check_matrix_path(path)
    name = os.fspath(path).lower()
    with open_atomic(path) as file:
        if name.endswith(".npz"):
            sp.save_npz(file, A)
            return
        is_gzip = name.endswith(".gz")
        # A gzip header without a name or a date makes the output reproducible.
        with (
            gzip.GzipFile("", "wb", GZIP_LEVEL, file, 0) if is_gzip else nullcontext(file) as stream
        ):
            scipy.io.mmwrite(stream, A, comment=f" {comment}", symmetry="general")


def write_column_indices(path: PathLike, mask: Mask) -> None:
    """Write the indices in `mask`, one per line."""
    with open_atomic(path) as file:
        file.write("".join(f"{index}\n" for index in np.flatnonzero(mask).tolist()).encode())


def write_known_answer(path: PathLike, instance: Instance) -> None:
    masks = {"B": instance.in_b, "N": instance.in_n, "free": instance.free}
    known: dict[str, Any] = {"x": instance.x, "y": instance.y, "log_delta": instance.log_delta}
    known |= {name: np.flatnonzero(mask) for name, mask in masks.items() if mask is not None}
    with open_atomic(path) as file:
        np.savez(file, **{name: value for name, value in known.items() if value is not None})
