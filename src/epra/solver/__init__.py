"""`solve` and `verify`: validate the input, then run the pipeline or check the certificate."""

import math
from collections.abc import Set
from typing import TypeAlias, Unpack

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from epra.arrays import use_ieee_arithmetic
from epra.errors import InputError
from epra.interrupts import interruptible
from epra.resources import guard_imports
from epra.result import Callback, Certificate, Result
from epra.settings import (
    ExactMode,
    KeywordOptions,
    MethodName,
    Options,
    PreconditionerFactory,
    PreconditionerName,
    ProjectorName,
    RescalingName,
    Settings,
)
from epra.solver.context import Context
from epra.solver.exact import describe_difference, verify_exactly
from epra.threads import limit_threads, reserve_blas_buffers
from epra.validation import as_free_mask, as_matrix, as_vector, is_petsc_matrix, use_exact_mode
from epra.verification.certificate import certify

MatrixLike: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix  # or a petsc4py Mat
ColumnsLike: TypeAlias = ArrayLike | Set[int] | None  # a mask, or indices


@interruptible(max_deferred=math.inf)
@guard_imports()
@use_ieee_arithmetic()
def solve(
    A: MatrixLike,
    free: ColumnsLike = None,
    method: MethodName = "auto",
    rescaling: RescalingName = "multi",
    projector: ProjectorName = "auto",
    preconditioner: PreconditionerName | PreconditionerFactory = "auto",
    time_limit: float | None = None,
    callback: Callback | None = None,
    **options: Unpack[KeywordOptions],
) -> Result:
    """Compute the maximum-support partition (B, N) of the columns of `A`, with a certificate.

    B is where some x >= 0 with A x = 0 is positive, and N is where some s = A'y >= 0 is.

    Parameters
    ----------
    A : (m, n) sparse array, array_like or petsc4py.PETSc.Mat
        The matrix, of any real type. A PETSc matrix is solved on the ranks of its communicator.
    free : array_like or set of int, optional
        A mask or the indices of the columns whose x may have either sign. They have s = 0, and
        are in neither B nor N.
    method : {"auto", "newton", "smooth", "perceptron", "von-neumann", "away-steps"}
        The interior-point method (the first two), or projection and rescaling with the named
        basic procedure.
    rescaling : {"multi", "single"}
        Whether projection and rescaling scales many coordinates per iteration, or one.
    projector : {"auto", "cg", "lsqr", "dense"}
        The least-squares solver for the projections.
    preconditioner : str or callable
        One of "auto", "jacobi", "amg", "approx-chol", "factor", "extended" and "none". Or a
        function from the rescaled matrix R to the ``M`` that SciPy's ``cg`` takes for R R'.
    time_limit : float, optional
        In seconds.
    callback : callable, optional
        Called with a `Round` after each iteration.
    **options
        `presolve`, `balance`, `max_rounds`, `threads`, `checkpoint`, `exact`, `progress`,
        `epsilon`, `cap`, `max_steps` and `shortcuts`, which the manual's reference describes.

    Returns
    -------
    Result
        Its `status` is "solved" only if `x` and `y` pass `verify` on `A`. With any other status
        it holds the best candidate, and `message` says what to try.

    Raises
    ------
    InputError
        If `A`, `free` or an option is invalid.
    MemoryError
        If an allocation fails.
    """
    all_options: Options = {
        "method": method,
        "rescaling": rescaling,
        "projector": projector,
        "preconditioner": preconditioner,
        "time_limit": time_limit,
        **options,
    }
    if is_petsc_matrix(A):
        from epra.solver.distributed import solve_petsc

        return solve_petsc(A, free, callback, all_options)
    context = Context(Settings.from_options(all_options), callback)
    with use_exact_mode(context.settings.exact):
        matrix = as_matrix(A)
    with context.activate():
        context.enable_next_checkpoint()
        result = context.solve(matrix, as_free_mask(free, matrix.shape[1]))
    if (mode := context.settings.exact) and (note := describe_difference(result, mode)):
        context.monitor.add_note(note)
    return result


@use_ieee_arithmetic()
def verify(
    A: MatrixLike,
    x: ArrayLike,
    y: ArrayLike,
    free: ColumnsLike = None,
    exact: ExactMode | None = None,
) -> Certificate:
    """Check that `x` and `y` certify the partition B = {x > 0}, N = {x == 0}.

    Parameters
    ----------
    A, free
        As for `solve`.
    x : (n,) array_like
        Must satisfy A x = 0, and x >= 0 outside `free`.
    y : (m,) array_like
        Must satisfy A'y > 0 on N, and A'y = 0 elsewhere.
    exact : {"decimal", "binary"}, optional
        Require a proof for these values of the entries. By default, the partition may be that of
        a matrix within a componentwise relative distance of 1e-9 of `A`.

    Returns
    -------
    Certificate
        The errors and margins. It is true if the check passes, and otherwise has a `reason`.
    """
    Settings(exact=exact)  # validates it
    if is_petsc_matrix(A):
        if exact:
            raise InputError("an exact proof needs all of A in one process")
        from epra.solver.distributed import verify_petsc

        return verify_petsc(A, x, y, free)
    with use_exact_mode(exact):
        matrix = as_matrix(A)
    m, n = matrix.shape
    x, y, free = as_vector(x, "x", n), as_vector(y, "y", m), as_free_mask(free, n)
    if not exact:
        return certify(matrix, x, y, free)
    reserve_blas_buffers()
    with limit_threads(None), np.errstate(all="ignore"):
        return verify_exactly(matrix, x, y, free, exact)
