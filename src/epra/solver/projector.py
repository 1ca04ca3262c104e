"""The public projector, for users who implement their own rescaling method."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from numbers import Real
from typing import Never

import numpy as np
from numpy.typing import ArrayLike

from epra.arrays import Vector, compute_abs_range, compute_max_exponent, use_ieee_arithmetic
from epra.errors import InputError, format_suggestion
from epra.linalg import CpuStrategySelector, accuracy
from epra.linalg.accuracy import CheckedProjector, compute_norm
from epra.methods.subspace import WarmStartProjector
from epra.monitor import Monitor
from epra.presolve.scaling import equilibrate
from epra.resources import guard_imports
from epra.result import Stats
from epra.settings import PreconditionerFactory, PreconditionerName, ProjectorName, Settings
from epra.solver import MatrixLike
from epra.solver.context import Context
from epra.sparse import SparseMatrix
from epra.validation import as_csr, as_vector
from epra.verification.certificate import EPSILON

MIN_TOLERANCE = 1e-14
MAX_UNSCALED_EXPONENT = 100  # entries and weights beyond 2^±this could overflow in A W² A'
MAX_SPREAD = 1e60  # max(d) / min(d)
MAX_WEIGHT_EXPONENT = 330  # weights beyond 2^±this underflow in A W² A'
MAX_RANK_TOLERANCE = 1e-13
OPTIONS = ["projector", "preconditioner", "threads", "tolerance"]


class Projector:
    """Orthogonal projections onto D(ker A), the kernel of A D⁻¹, for a positive diagonal D.

    Parameters
    ----------
    A : (m, n) array_like or sparse array
        As for `epra.solve`. It is copied.
    projector : {"auto", "cg", "lsqr", "dense"}, default "auto"
        The linear solver.
    preconditioner : str or callable, default "auto"
        As for `epra.solve`: a name, or a function of B = A D⁻¹.
    threads : int, optional
        The maximum number of threads. The default is one per core.
    tolerance : float, default 1e-8
        The maximum 2-norm of a projection's error, relative to that of `z`.
    """

    _A: SparseMatrix  # equilibrated, if its entries are extreme
    _original: SparseMatrix
    _exceeds_fill_limit: bool
    _requested: CheckedProjector
    _context: Context
    _warm: WarmStartProjector
    _column_scales: Vector
    _active: CheckedProjector | None  # the solver that met the tolerance under this D
    _tolerance: float

    @guard_imports()
    @use_ieee_arithmetic()
    def __init__(
        self,
        A: MatrixLike,
        *,
        projector: ProjectorName = "auto",
        preconditioner: PreconditionerName | PreconditionerFactory = "auto",
        threads: int | None = None,
        tolerance: float = 1e-8,
        **unknown: Never,
    ) -> None:
        for name in unknown:
            raise InputError(f"unknown option {name!r}{format_suggestion(name, OPTIONS)}")
        if not (isinstance(tolerance, Real) and MIN_TOLERANCE <= tolerance < 1):
            raise InputError(f"tolerance must be from {MIN_TOLERANCE} to 1, not {tolerance!r}")
        self._tolerance = float(tolerance)
        settings = Settings(projector=projector, preconditioner=preconditioner, threads=threads)
        self._context = context = Context(settings)
        self._original = matrix = SparseMatrix.from_csr(as_csr(A).copy())
        self._exceeds_fill_limit = False
        with context.activate():
            is_extreme = compute_max_exponent(*matrix.compute_abs_range()) > MAX_UNSCALED_EXPONENT
            self._A, scale_factors = equilibrate(matrix, context.monitor, is_extreme)
            self._column_scales = scale_factors.columns
            selector = CpuStrategySelector(self._A, settings, context.monitor)
            ones = np.ones(matrix.shape[1])
            self._requested = CheckedProjector(self._A, selector, ones)
        self.rescale(ones)

    @property
    def stats(self) -> Stats:
        """The cumulative `projections`, `krylov_steps` and `rungs`."""
        return self._context.stats

    def rescale(self, d: ArrayLike) -> None:
        """Replace D, which is initially the identity, by diag(`d`).

        Parameters
        ----------
        d : (n,) array_like
            Positive and finite, with max(d) / min(d) <= 1e60.
        """
        d = as_vector(d, "d", len(self._column_scales))
        if not ((d > 0) & (d < np.inf)).all():
            raise InputError("every entry of d must be positive and finite")
        if d.max(initial=0.0) / MAX_SPREAD > d.min(initial=np.inf):
            raise InputError(f"the entries of d must lie within a factor of {MAX_SPREAD:.0e}")
        self._d, self._active = d.copy(), None

    @guard_imports()
    @use_ieee_arithmetic()
    def project(self, z: ArrayLike) -> Vector:
        """Project `z` onto D(ker A), with a warm start from the last few projections.

        Parameters
        ----------
        z : (n,) array_like

        Returns
        -------
        (n,) ndarray
            The point of D(ker A) that is nearest to `z`.

        Raises
        ------
        InputError
            If `z` is invalid, or if no solver reaches `tolerance` for this A and D.
        """
        z = as_vector(z, "z", len(self._column_scales))
        if not np.isfinite(z).all():
            raise InputError("every entry of z must be finite")
        if not (scale := np.abs(z).max(initial=0.0)):
            return np.zeros_like(z)
        z, projection_count = z / scale, self.stats.projections
        try:
            with self._context.activate():
                return scale * (z - self._compute_image(z))
        finally:
            self.stats.projections = projection_count + 1

    def _compute_image(self, z: Vector) -> Vector:
        """Return the component of z that is orthogonal to D(ker A)."""
        for solver in self._generate_solvers():
            if solver is not self._active:
                self._warm = WarmStartProjector(solver.selector, self._A.comm)
            projection = solver.project(z, self._tolerance, self._warm.compute_start(z))
            if projection is not None:
                self._active = solver
                self._warm.record_projection(projection)
                return projection.image
            self._active = None
        raise InputError(
            f"cannot project to tolerance={self._tolerance:g}: A D⁻¹ is too ill-conditioned, with "
            f"max(d) / min(d) = {self._d.max() / self._d.min():.1e}. Raise tolerance, narrow the "
            "range of d, remove nearly dependent rows of A, or use preconditioner='auto'"
        )

    def _generate_solvers(self) -> Iterator[CheckedProjector]:
        """Yield solvers with a known sensitivity under this D, in order of increasing cost."""
        if self._active is not None:
            yield self._active
        is_extreme = compute_max_exponent(*compute_abs_range(self._d)) > MAX_UNSCALED_EXPONENT
        d = self._d / self._d.max() if is_extreme else self._d
        w, reference = 1 / d / self._column_scales, self._reference
        is_in_range = w.all() and compute_max_exponent(*compute_abs_range(w)) <= MAX_WEIGHT_EXPONENT
        if reference.sensitivity is None or not is_in_range:
            yield from self._generate_echelon_solvers()
            return
        self._requested.set_weights(w)
        if self._requested.inherit_sensitivity(reference, self._tolerance):
            yield self._requested
        if self._requested.estimate_sensitivity(reference):
            yield self._requested
        stages = [self._generate_echelon_solvers(), self._generate_precise_solvers(w)]
        # Where a factor is affordable, more digits cost less than the elimination.
        yield from chain(*(reversed(stages) if self._requested.selector.is_direct else stages))

    def _generate_precise_solvers(self, w: Vector) -> Iterator[CheckedProjector]:
        self._precise.set_weights(w)
        yield from _generate_escalations(self._precise, self._reference)

    def _generate_echelon_solvers(self) -> Iterator[CheckedProjector]:
        if self._exceeds_fill_limit:
            return
        try:
            echelon = accuracy.compute_echelon_form(self._original, self._independent_rows, self._d)
        except accuracy.FillLimitError:
            self._exceeds_fill_limit = True
            return
        monitor = self._context.monitor
        monitor.set_strategy("echelon form", "A D⁻¹ is too ill-conditioned for the tolerance")
        yield from _generate_escalations(_create_solver(echelon, np.ones(len(self._d)), monitor))

    @cached_property
    def _precise(self) -> CheckedProjector:
        """A solver that may escalate to double-double, whichever preconditioner was requested."""
        return _create_solver(self._A, np.ones(len(self._d)), self._context.monitor)

    @cached_property
    def _reference_weights(self) -> Vector:
        """The column scale factors that equilibrate A."""
        return equilibrate(self._A, self._context.monitor, True)[1].columns

    @cached_property
    def _reference(self) -> CheckedProjector:
        """A solver for the equilibrated A. It has no sensitivity if rows are nearly dependent."""
        reference = _create_solver(self._A, self._reference_weights, Monitor())
        next(_generate_escalations(reference), None)
        return reference

    @cached_property
    def _independent_rows(self) -> list[int]:
        rank_tolerance = precision = accuracy.get_entry_precision(self._A)
        if precision == EPSILON and (sensitivity := self._reference.sensitivity) is not None:
            # No singular value lies between the rounding error and 1 / ‖sensitivity‖.
            rank_tolerance = min(1e-6 / max(compute_norm(sensitivity), 1.0), MAX_RANK_TOLERANCE)
        d = 1 / self._reference_weights
        return accuracy.find_independent_rows(self._A, d, max(rank_tolerance, precision))


def _create_solver(A: SparseMatrix, w: Vector, monitor: Monitor) -> CheckedProjector:
    """Bound rows stay in A, since eliminating them rounds the system to doubles."""
    selector = CpuStrategySelector(A, Settings(), monitor, eliminate_bounds=False)
    return CheckedProjector(A, selector, w)


def _generate_escalations(
    solver: CheckedProjector, reference: CheckedProjector | None = None
) -> Iterator[CheckedProjector]:
    """Yield `solver` under its preconditioner and each stronger one, if it resolves all of A."""
    while True:
        if solver.estimate_sensitivity(reference):
            yield solver
        if not solver.selector.escalate("the error estimate exceeds the tolerance"):
            return
