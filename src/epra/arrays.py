"""Array types, vector utilities, and control of the floating-point mode.

The methods run on NumPy arrays and on device arrays that implement NumPy's dispatch protocols
(NEP 13 and 18), such as CuPy's. They allocate through `Matrix.xp` or a `*_like` function, reduce
through `Matrix.comm`, and call a C++ kernel only on host arrays.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from epra.native import Bytes, Doubles, kernel

Vector = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.integer]
# Terms within 2^±MAX_SAFE_EXPONENT can be summed without overflow or loss of digits to underflow.
MAX_SAFE_EXPONENT = 960


def is_host_array(v: object) -> bool:
    return isinstance(v, np.ndarray)


def dot(u: Vector, v: Vector) -> float:
    """Return u'v without BLAS, whose threads would busy-wait against those of the kernels."""
    return float(np.einsum("i,i", u, v))


def invert_positive(v: Vector) -> Vector:
    """Return 1/v where v > 0, and 0 elsewhere."""
    inverse = np.where(v > 0, v, np.inf)
    return np.divide(1, inverse, out=inverse)


@kernel
def _compute_abs_range(size: int, values: Doubles, out: Doubles) -> None: ...


def compute_abs_range(values: Vector) -> tuple[float, float]:
    """Return the minimum and maximum nonzero magnitude, or (inf, 0) if all `values` are 0."""
    if not is_host_array(values):
        sizes = np.abs(values[np.abs(values) > 0])
        return (float(sizes.min()), float(sizes.max())) if len(sizes) else (math.inf, 0.0)
    out = np.empty(2)
    _compute_abs_range(len(values), np.ascontiguousarray(values, np.float64), out)
    return float(out[0]), float(out[1])


def compute_max_exponent(min_abs: float, max_abs: float) -> float:
    """Return the maximum of |log2 t| over [min_abs, max_abs], or 0 if the range is empty."""
    return max(-math.log2(min_abs), math.log2(max_abs)) if max_abs else 0.0


def round_to_power_of_two(sizes: Vector) -> Vector:
    """Return the next power of two above each size (1 for 0), which is an exact scale factor."""
    return np.ldexp(1.0, np.frexp(sizes)[1])


@kernel
def _get_arithmetic_mode_size() -> int: ...


@kernel
def _reset_arithmetic_mode(saved: Bytes) -> int: ...


@kernel
def _restore_arithmetic_mode(saved: Bytes) -> None: ...


@contextmanager
def use_ieee_arithmetic() -> Iterator[None]:
    """Round to nearest and keep subnormals in this thread, then restore its previous mode.

    Loading a library compiled with -ffast-math makes a thread flush subnormals to zero, so that
    an entry of 1e-310 would be treated as 0.
    """
    saved = np.empty(_get_arithmetic_mode_size(), np.uint8)
    is_standard = _reset_arithmetic_mode(saved)
    try:
        if not is_standard:
            raise FloatingPointError(
                "the processor flushes subnormal numbers to zero or does not round to nearest, "
                "and its mode cannot be reset, so results cannot be verified"
            )
        yield
    finally:
        _restore_arithmetic_mode(saved)
