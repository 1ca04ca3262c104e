"""Verification that x and y certify a partition.

All measures are componentwise and relative, and therefore invariant under row and column scaling.
Where terms would underflow or overflow, they are computed on a rescaled copy.
"""

import numpy as np

from epra.arrays import (
    MAX_SAFE_EXPONENT,
    Mask,
    Vector,
    compute_abs_range,
    compute_max_exponent,
    use_ieee_arithmetic,
)
from epra.matrix import Matrix
from epra.result import Certificate

TOLERANCE = 1e-9
MIN_MARGIN_RATIO = 10  # of a margin to the corresponding error
EPSILON = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
_UNDERFLOW_EXPONENT = -10_000.0  # scales any entry to 0


@use_ieee_arithmetic()
def certify(A: Matrix, x: Vector, y: Vector, free: Mask) -> Certificate:
    """Verify the partition B = {x > 0}, N = {x == 0} of the columns outside `free`."""
    if A.comm.count(~np.isfinite(x)) or A.comm.count(~np.isfinite(y)):
        return Certificate(False, np.inf, np.inf, 0.0, 0.0, "x or y is not finite")
    with np.errstate(all="ignore"):
        primal_error, primal_margin = measure_primal(A, x, ~free & (x > 0))
        dual_error, dual_margin = measure_dual(A, y, ~free & (x == 0))
    reason = ""
    if A.comm.count(~free & (x < 0)):
        reason = "x has a negative entry"
    elif not primal_error <= TOLERANCE:
        reason = f"A x has a relative residual of {primal_error:.1e}"
    elif not is_margin_sufficient(primal_margin, primal_error):
        reason = f"x on B has margin {primal_margin:.1e}, too small for error {primal_error:.1e}"
    elif not dual_error <= TOLERANCE:
        reason = f"A'y has a relative residual of {dual_error:.1e} outside N"
    elif not is_margin_sufficient(dual_margin, dual_error):
        reason = f"A'y on N has margin {dual_margin:.1e}, too small for error {dual_error:.1e}"
    return Certificate(not reason, primal_error, dual_error, primal_margin, dual_margin, reason)


def has_representable_terms(A: Matrix, x: Vector, y: Vector) -> bool:
    """Test that A x and A'y can be evaluated in double precision without rescaling."""
    for M, v in ((A, x), (A.T, y)):
        if not _is_in_range(M, v):
            size = M.abs_matvec(v)
            has_terms = M.max_abs_terms((v != 0).astype(float)) > 0
            if M.comm.count(has_terms & ~((size >= TINY) & (size < np.inf))):
                return False
    return True


def is_margin_sufficient(margin: float, error: float) -> bool:
    return margin > MIN_MARGIN_RATIO * max(error, EPSILON)


def measure_primal(A: Matrix, x: Vector, in_b: Mask) -> tuple[float, float]:
    """Return the relative error of A x = 0, and the margin of `x` on `in_b`."""
    M, x = _scale_into_range(A, x)
    size = M.abs_matvec(x)
    error = A.comm.max(np.abs(divide_by_magnitude(M.matvec(x), size)), 0.0)
    margins = M.T.max_abs_terms(1 / np.maximum(size, TINY)) * x
    if A.comm.count(in_b & (margins == 0)):
        margins[A.T.max_abs_terms(np.ones_like(size)) == 0] = 1  # a zero column needs no margin
    return error, A.comm.min(np.where(in_b, margins, 1.0), 1.0)


def measure_dual(A: Matrix, y: Vector, in_n: Mask) -> tuple[float, float]:
    """Return the relative error of A'y = 0 outside `in_n`, and the margin of A'y on `in_n`."""
    slack = compute_relative_sums(A.T, y)
    return A.comm.max(np.abs(slack) * ~in_n, 0.0), A.comm.min(np.where(in_n, slack, 1.0), 1.0)


def compute_row_errors(A: Matrix, x: Vector) -> Vector:
    """Return |A x| / (|A| |x|)."""
    return np.abs(compute_relative_sums(A, x))


def compute_relative_sums(A: Matrix, x: Vector) -> Vector:
    """Return A x / (|A| |x|), without underflow or overflow."""
    A, x = _scale_into_range(A, x)
    return divide_by_magnitude(A.matvec(x), A.abs_matvec(x))


def divide_by_magnitude(total: Vector, size: Vector) -> Vector:
    """Return `total` / `size`, with 0 for 0/0, and -1 (which fails any test) for infinite size."""
    ratio = total / np.where(size > 0, size, 1.0)
    ratio[np.isinf(size)] = -1.0
    return ratio


def _is_in_range(A: Matrix, x: Vector) -> bool:
    ranges = A.compute_abs_range(), A.comm.allreduce_range(*compute_abs_range(x))
    return sum(compute_max_exponent(*each) for each in ranges) <= MAX_SAFE_EXPONENT


def _scale_into_range(A: Matrix, x: Vector) -> tuple[Matrix, Vector]:
    """Return A and `x`, scaled so that no significant term underflows or overflows."""
    if _is_in_range(A, x):
        return A, x
    mantissas, exponents = np.frexp(x)
    is_regular = (x != 0) & np.isfinite(x)
    # A term's fourth root is always in range, and gives the exponent of each row's largest term.
    roots = A.map_values(lambda entries: np.sqrt(np.sqrt(np.abs(entries))))
    largest = roots.max_abs_terms(np.sqrt(np.sqrt(np.abs(np.where(is_regular, x, 0.0)))))
    columns = np.where(x != 0, exponents * is_regular, _UNDERFLOW_EXPONENT)
    return A.ldexp(-4.0 * np.frexp(largest)[1], columns), mantissas
