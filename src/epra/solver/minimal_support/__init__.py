"""Points of a cone with minimal support, where `solve` finds the one with maximal support.

The searches take a sparse `A`, masks over its columns, and `costs` >= 0, which penalize nonzero
entries. Each returns its incumbent if it is terminated. A result has passed the certificate's test.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from epra.arrays import Mask, Vector
from epra.methods.least_cost import LeastCostIterate
from epra.monitor import StallError, Termination
from epra.result import Status
from epra.solver.context import Context
from epra.solver.minimal_support.cone import WeightedCone, refine_point
from epra.solver.minimal_support.search import (
    SupportSearch,
    estimate_column_scales,
    generate_min_cost_iterates,
)

__all__ = [
    "LeastCostIterate",
    "MinimalSupportResult",
    "estimate_column_scales",
    "find_min_cost_point",
    "find_minimal_multipliers",
    "find_minimal_point",
    "generate_min_cost_iterates",
    "project_onto_cone",
]


@dataclass(frozen=True, eq=False)
class MinimalSupportResult:
    """If `status` is solved, a `vector` of None proves that none exists."""

    status: Status
    vector: Vector | None  # x or y, up to a positive factor
    is_minimal: bool  # proved: no entry with a cost is redundant
    s: Vector | None = None  # for a y: A'y, with exact zeros in place of rounding errors


def find_minimal_point(
    context: Context,
    A: sp.sparray,
    free: Mask,
    required: Mask,
    costs: Vector,
    *,
    require_all: bool = False,
    start: Vector | None = None,
    check_only: bool = False,
) -> MinimalSupportResult:
    """Find a sparse x with A x = 0, x >= 0 off `free`, and x > 0 on a `required` column.

    With `require_all`, x is positive on all `required` columns, which must not be free. `start` is
    such an x. With `check_only`, the caller has verified it, and only its minimality is tested.

    One exact rank proves minimality if all signed columns but a single required one have a cost.
    Otherwise the proof takes one solve for each nonzero entry with a cost.
    """
    cone = WeightedCone(sp.csc_array(A), free, required, costs)
    if require_all and np.count_nonzero(required) > 1:
        cone, start = cone.require_all_columns(start)
    search = SupportSearch(cone, context)
    if start is not None and check_only:
        status = _run_search(partial(search.check_minimality, start))
    else:
        status = _run_search(partial(search.minimize_support, start))
    x = None if search.best is None else search.best[: len(free)]
    return MinimalSupportResult(status, x, search.is_minimal)


def find_minimal_multipliers(
    context: Context,
    A: sp.sparray,
    free: Mask,
    required: Mask,
    row_costs: Vector,
    column_costs: Vector,
    *,
    require_all: bool = False,
    start: tuple[Vector, Vector] | None = None,
) -> MinimalSupportResult:
    """Find a sparse y with s = A'y >= 0, s = 0 on `free`, and s > 0 on a `required` column.

    This is `find_minimal_point` for A'y - s = 0, with `row_costs` on y and `column_costs` on s.
    `start` is such a pair (y, s).
    """
    row_count, signed = A.shape[0], np.flatnonzero(~free)
    slacks = -sp.eye_array(len(free), format="csc")[:, signed]
    result = find_minimal_point(
        context,
        sp.hstack([sp.csr_array(A).T, slacks], format="csc"),
        np.arange(row_count + len(signed)) < row_count,
        np.pad(required[signed], (row_count, 0)),
        np.concatenate([row_costs, column_costs[signed]]),
        require_all=require_all,
        start=None if start is None else np.concatenate([start[0], start[1][signed]]),
    )
    if result.vector is None:
        return result
    s = np.zeros(len(free))
    s[signed] = result.vector[row_count:]
    return replace(result, vector=result.vector[:row_count], s=s)


def find_min_cost_point(
    context: Context, A: sp.sparray, free: Mask, required: Mask, costs: Vector
) -> MinimalSupportResult:
    """Minimize costs·|x| subject to A x = 0, x >= 0 off `free`, and a fixed sum on `required`.

    The result is a vertex, without a claim of `is_minimal`. If the optimum was not reached, the
    status is stalled, and `vector` is a suboptimal point or None.
    """
    search = SupportSearch(WeightedCone(sp.csc_array(A), free, required, costs), context)
    status = _run_search(search.minimize_cost)
    return MinimalSupportResult(status, search.best, False)


def project_onto_cone(context: Context, A: sp.sparray, free: Mask, x: Vector) -> Vector | None:
    """Return a point near `x` with A x = 0 and x >= 0 off `free`. May raise Termination."""
    cone = WeightedCone(sp.csc_array(A), free, np.zeros_like(free), np.zeros(len(x)))
    return refine_point(cone, x, context)


def _run_search(search: Callable[[], Status]) -> Status:
    try:
        return search()
    except Termination as termination:
        return termination.status
    except StallError:
        return Status.STALLED
