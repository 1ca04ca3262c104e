"""Finds masses m >= 0 with T m = 0, where T has a row per internal reaction, and the faulty rows.

Reweighted l1 minimization of T m selects a few rows without which all masses can be positive, and
a deletion filter shows that each of them is necessary.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from epra.applications.metabolic.cone import make_unit_columns
from epra.applications.metabolic.context import AnalysisContext, has_computed_entries
from epra.arrays import Mask, Vector
from epra.messages import format_option
from epra.result import Status
from epra.solver.deletion_filter import run_deletion_filter
from epra.solver.minimal_support import find_min_cost_point


@dataclass(frozen=True)
class ImbalanceParameters:
    # The cost of a mass relative to an imbalance. It keeps the masses bounded, and must be
    # negligible for a protein of 1e5 proton masses.
    mass_cost: float = 1e-6
    max_reweightings: int = 4  # each weights an imbalance by the inverse of its last value
    reweighting_floor: float = 0.1  # added to each imbalance, relative to the median one
    roundoff: float = 1e-13  # of a sum of coefficients, relative to its terms
    max_accepted_suspects: int = 4  # up to this many, rows with balanced formulas are not tried


PARAMETERS = ImbalanceParameters()


def find_masses(T: sp.csc_array, context: AnalysisContext) -> Vector:
    """Return masses that are 0 exactly on the unconserved metabolites.

    Metabolites outside the support of the exact kernel are removed before the solve, since their
    y may exceed double precision. Computed coefficients may balance only within rounding, so with
    them the floating-point solve comes first.
    """
    if _has_rounded_entries(T, context):
        result = context.solve(T)
        if not result.is_guess or context.monitor.termination_status:
            return result.x
    support = context.find_kernel_support(T)
    support = np.ones(T.shape[1], bool) if support is None else support
    masses = np.zeros(T.shape[1])
    masses[support] = context.solve_required(T[:, support]).x
    return masses


def is_conservative(T: sp.sparray, context: AnalysisContext) -> bool | None:
    """Return whether `find_masses` would make every mass positive, or None if undecided."""
    T = sp.csc_array(T)
    support = context.find_kernel_support(T)
    is_refuted = support is not None and not support.all()
    if is_refuted and not _has_rounded_entries(T, context):
        return False
    result = context.solve(T)
    if result.is_guess:
        return False if is_refuted else None
    return not len(result.N)


def _has_rounded_entries(T: sp.csc_array, context: AnalysisContext) -> bool:
    return not context.settings.exact and has_computed_entries(T)


def find_unbalanced(
    T: sp.csc_array, masses: Vector, is_balanced: Mask, context: AnalysisContext
) -> Mask:
    """Return a mask of faulty rows. An `is_balanced` row is included only to shorten the list."""
    rows, is_massless = sp.csr_array(T), masses == 0
    is_adjacent = abs(rows) @ is_massless > 0  # without these rows, all masses can be positive
    if not is_adjacent.any():
        return is_adjacent
    candidates = []
    every_row = np.ones_like(is_balanced)
    for suspects in [~is_balanced, every_row] if is_balanced.any() else [every_row]:
        imbalances = _minimize_imbalances(rows, is_massless, suspects, context)
        if imbalances is not None and is_conservative(rows[imbalances == 0], context):
            candidates.append(imbalances)
            if np.count_nonzero(imbalances) <= PARAMETERS.max_accepted_suspects:
                break
    return _filter_rows(rows, min(candidates or [1.0 * is_adjacent], key=np.count_nonzero), context)


def _minimize_imbalances(
    T: sp.csr_array, is_massless: Mask, suspects: Mask, context: AnalysisContext
) -> Vector | None:
    """Return a sparse |T m| that is 0 outside `suspects`, for m >= 0, m[is_massless] >= 1."""
    rows, balanced_rows = np.flatnonzero(suspects), np.flatnonzero(~suspects)
    # Most balanced rows are linearly dependent, and would only slow each iteration.
    rank = context.compute_exact_rank(sp.csc_array(T[balanced_rows]))
    independent_rows = balanced_rows[rank.rows] if rank else balanced_rows
    T, columns = _scale_columns(T[np.concatenate([rows, independent_rows])]), T.shape[1]
    totals = T @ (1.0 * is_massless)
    totals[np.abs(totals) < PARAMETERS.roundoff * (abs(T) @ (1.0 * is_massless))] = 0
    slacks = sp.eye_array(T.shape[0], len(rows))
    A = sp.hstack([T, sp.csc_array(totals[:, None]), -slacks], format="csc")
    indices = np.arange(A.shape[1])
    costs = np.concatenate([np.full(columns, PARAMETERS.mass_cost), [0.0], np.ones(len(rows))])
    best = None
    for _ in range(PARAMETERS.max_reweightings):
        point = find_min_cost_point(context, A, indices > columns, indices == columns, costs)
        if point.vector is None:
            break
        z, _, u = np.split(np.abs(point.vector / point.vector[columns]), [columns, columns + 1])
        if best is not None and np.count_nonzero(u) >= np.count_nonzero(best):
            break
        best = u
        if np.count_nonzero(u) <= 1 or point.status != Status.SOLVED:
            break
        floor = PARAMETERS.reweighting_floor * np.median(u[u != 0])
        costs = np.concatenate([PARAMETERS.mass_cost / (1 + z), [0.0], floor / (u + floor)])
    return None if best is None else make_unit_columns(len(suspects), rows) @ best


def _scale_columns(T: sp.csr_array) -> sp.csr_array:
    """Scale each column to about 1, so that an enzyme's tiny imbalance is not taken for 0."""
    columns = T.shape[1]
    log_sums = np.bincount(T.indices, np.log2(np.abs(T.data)), columns)
    counts = np.maximum(np.bincount(T.indices, minlength=columns), 1)
    return sp.csr_array(T @ sp.diags_array(2.0 ** -np.trunc(log_sums / counts)))


def _filter_rows(T: sp.csr_array, imbalances: Vector, context: AnalysisContext) -> Mask:
    """Run the deletion filter on the rows with nonzero `imbalances`, the smallest first."""
    is_excluded = imbalances != 0

    def can_restore(rows: list[int]) -> bool | None:
        kept = ~is_excluded
        kept[rows] = True
        return False if kept.all() else is_conservative(T[kept], context)

    order = np.flatnonzero(is_excluded)[np.argsort(imbalances[is_excluded], kind="stable")]
    restored, is_complete = run_deletion_filter(order.tolist(), can_restore)
    is_excluded[restored] = False
    if not is_complete:
        context.mark_unproved(
            "Stalled: some of the unbalanced reactions may be redundant. "
            f"If enzymes are among the metabolites, name them in {format_option('massless')}."
        )
    return is_excluded
