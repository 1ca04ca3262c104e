"""The context of a metabolic analysis, which records the status of each of its parts."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from epra.applications.metabolic.cone import FluxCone
from epra.arrays import Mask, Vector
from epra.errors import InputError
from epra.messages import format_limit_message
from epra.monitor import Termination
from epra.result import Callback, Result, Status
from epra.settings import Settings
from epra.solver.context import Context
from epra.solver.minimal_support import MinimalSupportResult, find_minimal_point
from epra.validation import as_matrix
from epra.verification.rank import EliminationLimitError, ExactRank

MIN_COMPUTED_DIGITS = 14  # a coefficient with this many digits was computed, not typed
MAX_DENOMINATOR = 1000  # of a fraction that such a coefficient may stand for


class AnalysisContext(Context):
    def __init__(self, settings: Settings, callback: Callback | None) -> None:
        if settings.checkpoint is not None:
            raise InputError("a checkpoint holds one solve, and a metabolic model takes several")
        super().__init__(settings, callback)
        self._analysis = ""
        self.outcomes: dict[str, tuple[Status, str]] = {}

    def begin_analysis(self, analysis: str, depends_on: str | None = None) -> None:
        """Start `analysis`, which inherits the outcome of `depends_on`."""
        self._record_termination()
        self._analysis = analysis
        self.outcomes[analysis] = self.outcomes[depends_on] if depends_on else (Status.SOLVED, "")

    def is_proved(self, analysis: str | None = None) -> bool:
        self._record_termination()
        return self.outcomes[analysis or self._analysis][0] == Status.SOLVED

    def mark_unproved(self, message: str, status: Status = Status.STALLED) -> None:
        """Record that the current analysis is not proved. The first reason is kept."""
        status = self.monitor.termination_status or status
        if self.outcomes[self._analysis][0] == Status.SOLVED:
            self.outcomes[self._analysis] = status, format_limit_message(status) or message

    def find_flux(self, cone: FluxCone) -> Vector | None:
        """Return a flux with maximal support on the irreversible columns, or None if undecided."""
        form = cone.to_standard_form()
        result = self.solve(form.A, form.free)
        return None if result.is_guess else form.to_flux(result.x)

    def solve_required(self, A: sp.sparray, free: Mask | None = None) -> Result:
        """Solve the cone, and mark the current analysis as unproved if that fails."""
        result = self.solve(A, free)
        if result.is_guess:
            self.mark_unproved(result.message, result.status)
        return result

    def find_kernel_support(self, A: sp.csc_array, transposed: bool = False) -> Mask | None:
        """Return the support of the exact kernel of A or A', or None if elimination was stopped."""
        rank = self.compute_exact_rank(A, transposed)
        return None if rank is None else rank.kernel_support

    def compute_exact_rank(self, A: sp.csc_array, transposed: bool = False) -> ExactRank | None:
        matrix = as_matrix(A if self.settings.exact else rationalize_entries(A))
        try:
            return self.make_exact_rank(matrix.T if transposed else matrix)
        except (Termination, EliminationLimitError) as error:
            self.mark_unproved(f"Stalled: {error}.")
            return None

    def find_minimal_support(
        self, A: sp.csc_array, free: Mask, required: Mask, costs: Vector
    ) -> MinimalSupportResult:
        """Return a point of minimal support. Its `vector` is None if none was found."""
        point = find_minimal_point(self, A, free, required, costs)
        if self.settings.exact and point.vector is not None:
            support = np.flatnonzero(point.vector)
            result = self.solve(A[:, support], free[support])
            if result.is_guess or not required[support[result.B]].any():
                return replace(point, vector=None)  # it holds only within rounding
        return point

    def _record_termination(self) -> None:
        if self._analysis and self.monitor.termination_status:
            self.mark_unproved("")


def has_computed_entries(A: sp.csc_array) -> bool:
    return any(map(_is_computed, np.unique(A.data).tolist()))


def rationalize_entries(A: sp.csc_array) -> sp.csc_array:
    """Return A with 0.3333333333333333 read as 1/3, and 0.30000000000000004 as 3/10.

    Each column is scaled by its common denominator, which preserves the support of the kernel.
    """
    rounded = [value for value in np.unique(A.data).tolist() if _recover_fraction(value)]
    A = A.copy()
    columns = np.repeat(np.arange(A.shape[1]), np.diff(A.indptr))
    for j in np.unique(columns[np.isin(A.data, rounded)]).tolist():
        entries = A.data[A.indptr[j] : A.indptr[j + 1]]
        values = entries.tolist()
        scale = math.lcm(*(x.denominator for x in map(_recover_fraction, values) if x))
        exact = [scale * (_recover_fraction(x) or Fraction(repr(x))) for x in values]
        if all(Fraction(repr(float(value))) == value for value in exact):
            entries[:] = [float(value) for value in exact]
    return A


@lru_cache(maxsize=1 << 16)  # a search tests the same coefficients repeatedly
def _recover_fraction(value: float) -> Fraction | None:
    """Return the simple fraction that rounds to the long decimal `value`, if there is one."""
    if not _is_computed(value):
        return None
    fraction = Fraction(value).limit_denominator(MAX_DENOMINATOR)
    tolerance = abs(value) * 10.0 ** (1 - MIN_COMPUTED_DIGITS)
    return fraction if abs(fraction - value) <= tolerance else None


def _is_computed(value: float) -> bool:
    return float(f"{value:.{MIN_COMPUTED_DIGITS - 1}g}") != value
