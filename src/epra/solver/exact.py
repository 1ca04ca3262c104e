"""Exact solves: prove the partition, and if it is a nearby matrix's, solve an augmented matrix."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from epra.arrays import Mask, Vector
from epra.linalg import CpuStrategySelector
from epra.messages import format_count, format_limit_message, format_option
from epra.methods.protocol import Candidate
from epra.monitor import Monitor, Termination
from epra.presolve.scaling import equilibrate
from epra.result import Certificate, Result, Status
from epra.settings import ExactMode, Settings
from epra.solver.iteration import MethodResult
from epra.solver.pipeline import MakeProjectorFactory, Pipeline, build_result
from epra.sparse import SparseMatrix
from epra.validation import as_matrix
from epra.verification.certificate import EPSILON, TOLERANCE, certify
from epra.verification.enclosures import ExactMatrix, ScaledProblem
from epra.verification.exact import PARAMETERS, ProofError, ProofLimitError, prove_partition
from epra.verification.rank import EliminationLimitError
from epra.verification.row_combinations import AugmentedMatrix

MAX_AUGMENTATION_COUNT = 8
MAX_DUAL_CHANGE = 1e-3  # relative, in each entry of a y whose signs on N are checked


def solve_exactly(
    A: SparseMatrix,
    free: Mask,
    projectors: MakeProjectorFactory,
    settings: Settings,
    monitor: Monitor,
) -> Result:
    assert settings.exact is not None
    first = Pipeline(A, free, projectors, replace(settings, exact=None), monitor).run()
    if first.status not in (Status.SOLVED, Status.STALLED):
        return first
    search = _ProofSearch(AugmentedMatrix(A, settings.exact), free, projectors, settings, monitor)
    try:
        x, y = search.find_proof(first.x, first.y, first.certificate, is_solved=True)
    except (ProofError, Termination) as error:
        first.stats.seconds = monitor.elapsed_seconds
        return _make_unproved_result(first, error)
    original_y = search.matrix.restore_multipliers(y)
    is_first = x is first.x
    certificate = first.certificate if is_first else certify(A, x, original_y, free)
    outcome = MethodResult(Status.SOLVED, Candidate(x, original_y, ~free & (x == 0)))
    result = build_result(A, free, outcome, settings, monitor, _mark_exact(certificate))
    if is_first:
        return result
    # A'y may be too small for A's own terms to show it.
    s = np.where(outcome.candidate.in_n, search.matrix.denoised.T.matvec(y), 0.0)
    return replace(result, s=s, _floating_point_B=first.B)


def verify_exactly(
    A: SparseMatrix, x: Vector, y: Vector, free: Mask, mode: ExactMode
) -> Certificate:
    """Prove that `A` has the partition of `x`, if `x` and `y` are as accurate as a solve's."""
    certificate, in_n = certify(A, x, y, free), ~free & (x == 0)
    settings, monitor = Settings(), Monitor()
    projectors = partial(CpuStrategySelector, settings=settings, monitor=monitor)
    search = _ProofSearch(AugmentedMatrix(A, mode), free, projectors, settings, monitor)
    if not certificate.primal_error <= TOLERANCE or (x[~free] < 0).any():
        return certificate
    has_no_terms = in_n & (A.T.max_abs_terms((y != 0).astype(float)) == 0)
    try:
        is_accurate = _has_small_errors(certificate) and not has_no_terms.any()
        if not (is_accurate or (_is_accurate_in_norm(A, y, in_n) and search.add_combinations(x))):
            return certificate
        try:
            proved_x, _ = search.find_proof(x, y, certificate, is_solved=False)
        except ProofLimitError:
            raise
        except ProofError:  # the search depends on its start, so repeat that of `solve_exactly`
            first = Pipeline(A, free, projectors, settings, monitor).run()
            search = _ProofSearch(AugmentedMatrix(A, mode), free, projectors, settings, monitor)
            proved_x, _ = search.find_proof(first.x, first.y, first.certificate, is_solved=True)
    except ProofError as error:
        return replace(certificate, ok=False, reason=f"no exact proof was found: {error}")
    except Termination:
        raise KeyboardInterrupt from None
    for j in np.flatnonzero(in_n != (~free & (proved_x == 0))):
        reason = f"A itself has another partition, with column {j} in {'B' if in_n[j] else 'N'}"
        return replace(certificate, ok=False, reason=reason)
    if not certificate.ok and in_n.any() and _has_wrong_sign(A, y, in_n, mode):
        reason = "A'y has the wrong sign on N: no vector near y makes it positive there"
        return replace(certificate, ok=False, reason=reason)
    return _mark_exact(certificate)


def _has_wrong_sign(A: SparseMatrix, y: Vector, in_n: Mask, mode: ExactMode) -> bool:
    """Whether it is proved that no z in a box around `y` has A'z > 0 on N and A'z = 0 elsewhere.

    The signs of A'y itself can be rounding error. The box is homogenized by an additional row.
    """
    settings, monitor = Settings(exact=mode), Monitor()
    radii = MAX_DUAL_CHANGE * np.abs(y) + _compute_entry_tolerances(A, y)
    identity, limits = sp.eye_array(len(y)), sp.csr_array([np.r_[radii - y, radii + y]])
    blocks = [[A.to_scipy(), sp.hstack([identity, -identity])], [None, limits]]
    projectors = partial(CpuStrategySelector, settings=settings, monitor=monitor)
    free = np.pad(~in_n, (0, 2 * len(y)))
    result = solve_exactly(as_matrix(sp.block_array(blocks)), free, projectors, settings, monitor)
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result.exact and bool(len(result.B[~free[result.B]]))


def compute_dual_tolerances(A: SparseMatrix, y: Vector) -> Vector:
    """Bound the change in A'y if `y` moves by TOLERANCE times its largest entry, `A` equilibrated.

    A y that comes from combinations of nearly dependent rows is accurate only in this norm.
    """
    return A.T.abs_matvec(_compute_entry_tolerances(A, y))


def _compute_entry_tolerances(A: SparseMatrix, y: Vector) -> Vector:
    row_scales = equilibrate(A, Monitor(), True)[1].rows
    return TOLERANCE * float(np.abs(y / row_scales).max(initial=0.0)) * row_scales


def _is_accurate_in_norm(A: SparseMatrix, y: Vector, in_n: Mask) -> bool:
    s = A.T.matvec(y)
    violations = np.where(in_n, -s, np.abs(s))
    return bool(y.any() and (violations <= compute_dual_tolerances(A, y)).all())


def describe_difference(result: Result, mode: ExactMode) -> str:
    """Return a note if the exact partition is not that of the floating-point solve, or else ""."""
    if result._floating_point_B is None:
        return ""
    if not len(changed := np.setxor1d(result.B, result._floating_point_B)):
        return ""
    note = (
        f"This partition differs in {format_count(len(changed), 'column')} from that of the "
        f"default (binary, floating-point) solve, whose B has {len(result._floating_point_B):,}: "
        "it depends on the last digits of A."
    )
    advice = f" If a program computed the entries, use {format_option('exact', 'binary')}."
    return note + advice if mode == "decimal" else note


class _ProofSearch:
    def __init__(
        self,
        matrix: AugmentedMatrix,
        free: Mask,
        projectors: MakeProjectorFactory,
        settings: Settings,
        monitor: Monitor,
    ) -> None:
        self.matrix, self._free, self._projectors, self._monitor = matrix, free, projectors, monitor
        self._settings = replace(settings, exact=None, checkpoint=None)
        self._supports: set[bytes] = set()
        self._reason = "the solver found no answer to prove"

    def find_proof(
        self, x: Vector, y: Vector, certificate: Certificate, is_solved: bool
    ) -> tuple[Vector, Vector]:
        """Return a proved x, and its y for `matrix`. Raises ProofError or Termination.

        `is_solved` says that `x` and `y` are the result of a solve of `matrix`.
        """
        for _ in range(MAX_AUGMENTATION_COUNT):
            has_small_errors = _has_small_errors(certificate)
            if has_small_errors and self._try_proof(x, y):
                return x, y
            is_augmented = self.add_combinations(x)
            if is_solved and not is_augmented:
                break
            y = np.append(y, np.zeros(self.matrix.denoised.shape[0] - len(y)))
            if has_small_errors and is_augmented and self._try_proof(x, y):
                return x, y
            x, y, certificate = self._solve_augmented(x, y)
            is_solved = True
        raise ProofError(self._reason)

    def add_combinations(self, x: Vector) -> bool:
        """Augment `matrix` on the support of `x`, or else on all columns. Return if it grew."""
        previous, max_work = self.matrix, PARAMETERS.max_elimination_work
        for v in (x, np.ones_like(x)):
            support = np.packbits((v != 0) | self._free).tobytes()
            if self.matrix is previous and support not in self._supports and np.isfinite(v).all():
                self._supports.add(support)
                try:
                    self.matrix = previous.add_combinations(self._free, v, self._monitor, max_work)
                except EliminationLimitError as error:
                    raise ProofLimitError(str(error)) from None
        return self.matrix is not previous

    def _try_proof(self, x: Vector, y: Vector) -> bool:
        try:
            prove_partition(self.matrix, self._free, x, y, self._monitor)
        except ProofLimitError:
            raise
        except ProofError as error:
            self._reason = str(error)
            return False
        return True

    def _solve_augmented(self, x: Vector, y: Vector) -> tuple[Vector, Vector, Certificate]:
        self._monitor.record_event("solving again with nearly vanishing row combinations")
        A = self.matrix.drop_replaced_rows()
        result = self._run_pipeline(A, self._settings)
        if not result.is_guess or not self.matrix.combinations:
            return result.x, result.y, result.certificate
        # A combination can be 1e16 times larger on N than on B. Equilibration would spread that.
        exact = ExactMatrix.from_matrix(A, "binary")
        scaled = ScaledProblem(exact, A, self._free, x, np.where(y == 0, 1.0, y))
        result = self._run_pipeline(scaled.exact.A, replace(self._settings, balance=False))
        x = np.ldexp(result.x, scaled.column_exponents.astype(np.int32))
        y = np.ldexp(result.y, scaled.row_exponents.astype(np.int32))
        return x, y, certify(A, x, y, self._free)

    def _run_pipeline(self, A: SparseMatrix, settings: Settings) -> Result:
        result = Pipeline(A, self._free, self._projectors, settings, self._monitor).run()
        if result.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            raise Termination(result.status)
        return result


def _has_small_errors(certificate: Certificate) -> bool:
    """Whether `certificate` passes, apart from margins that are no larger than its errors."""
    errors = certificate.primal_error, certificate.dual_error, -certificate.dual_margin
    return all(error <= TOLERANCE for error in errors)


def _mark_exact(certificate: Certificate) -> Certificate:
    return replace(certificate, ok=True, reason="", exact=True)


def _make_unproved_result(first: Result, failure: ProofError | Termination) -> Result:
    """Return the floating-point result `first` as unsolved, with a message on what it proves."""
    status = failure.status if isinstance(failure, Termination) else Status.STALLED
    reason = format_limit_message(status) or f"No exact proof was found: {failure}."
    if first.is_guess:
        return replace(first, status=status, message=f"{reason} {first.message}")
    error = max(first.certificate.primal_error, first.certificate.dual_error, EPSILON)
    guarantee = (
        f"The answer holds for a matrix within a relative {error:.0e} of A, which is all that is "
        f"required without {format_option('exact')}."
    )
    return replace(first, status=status, message=" ".join([reason, guarantee, *first.stats.notes]))
