"""The feasibility of a linear system, with its implicit equalities or an IIS."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Unpack

from numpy.typing import ArrayLike

from epra.applications.linear.arguments import (
    build_objective,
    build_system,
    is_triple,
    normalize_infinite_bounds,
    validate_tolerance,
)
from epra.applications.linear.integers import Step
from epra.applications.linear.output import validate_output_path, write_output
from epra.applications.linear.queries import Query, analyze_model
from epra.applications.linear.report import Miss, Move, Side
from epra.applications.linear.result import Feasibility
from epra.arrays import use_ieee_arithmetic
from epra.errors import InputError
from epra.interrupts import call_with_interrupt_limit, interruptible, is_pending
from epra.io.models import Model, convert_to_model, is_model, is_model_path
from epra.io.models.writer import require_complete_model
from epra.messages import format_option
from epra.resources import guard_imports
from epra.result import Callback
from epra.settings import Options, Settings
from epra.solver import MatrixLike
from epra.solver.context import Context
from epra.storage import PathLike
from epra.validation import is_petsc_matrix, use_exact_mode

__all__ = ["Feasibility", "Miss", "Move", "Side", "Step", "feasible"]

EXACT_MODEL_NOTE = (
    "the proof is for the model as it was read: its numbers and the ends of its ranges as doubles, "
    "and a bound of 1e20 or more as infinite"
)


@interruptible(keep_solved=True)
@guard_imports()
@use_ieee_arithmetic()
def feasible(
    A_ub: object = None,
    b_ub: object = None,
    A_eq: MatrixLike | None = None,
    b_eq: ArrayLike | None = None,
    bounds: object = None,
    *,
    constraints: object = None,
    c: ArrayLike | None = None,
    tolerance: float | None = None,
    conflicts: bool = False,
    repair: bool = False,
    keep: str | Iterable[str] | None = None,
    only: str | Iterable[str] | None = None,
    weights: Mapping[str, float] | None = None,
    why: str | None = None,
    unbounded: bool = False,
    centre: bool = False,
    reduce: bool = False,
    verdict_only: bool = False,
    output: PathLike | None = None,
    callback: Callback | None = None,
    on_verdict: Callable[[bool], object] | None = None,
    **settings: Unpack[Options],
) -> Feasibility:
    """Decide whether A_ub x <= b_ub, A_eq x = b_eq, `constraints` and `bounds` are feasible.

    Parameters
    ----------
    A_ub, b_ub, A_eq, b_eq, bounds, constraints, c
        As in `scipy.optimize.linprog` and `milp`, except that **variables are free unless `bounds`
        says otherwise**. A bound of 1e20 or more is infinite. The first argument may instead be
        `constraints`, the path of an MPS or LP file, or a highspy, PuLP, Pyomo, linopy, cvxpy or
        OR-Tools model. With ``constraints=(A, lower, upper)`` and a petsc4py Mat A, the solve runs
        on A's MPI ranks.
    tolerance : float, optional
        The absolute violation allowed for each bound. By default it is the bound's rounding error,
        which is 0 for an integer, and for all bounds with `exact`. See `Feasibility.misses`.
    conflicts : bool
        Find disjoint conflicts until the remaining system is feasible.
    repair : bool
        Find the minimum-cost relaxation of bounds that makes the system feasible.
    keep, only : str or iterable of str, optional
        Names or patterns. A repair relaxes no bound in `keep`, and none outside `only`.
    weights : mapping from str to float, optional
        Factors on the cost of relaxing the bounds that each name or pattern matches.
    why : str, optional
        The name of an implicit equality, for which to find the few bounds that force it.
    unbounded : bool
        Decide whether the model's objective, or the minimum of `c`·x, is unbounded.
    centre : bool
        Return the analytic center as `x`, and the `dimension` of the feasible set.
    reduce : bool
        Write the model to `output` with its implicit equalities as equations.
    verdict_only : bool
        Stop at the first verified point or Farkas certificate, which is faster.
    output : path, optional
        A .lp or .mps file for the conflict or the repaired model, or a .csv file for the result.
    on_verdict : callable, optional
        Called with the value of `Feasibility.feasible` as soon as it is known.
    callback, **settings
        As in `epra.solve`.

    Returns
    -------
    Feasibility
        If feasible, a relative interior point and the implicit equalities, with multipliers that
        prove them. Otherwise an irreducible infeasible subsystem (IIS). For an integer model this
        refers to the linear relaxation, and `integer_feasible` is False if rounding refutes it.

    Raises
    ------
    InputError
        If an argument or the model file is invalid.
    """
    options: dict[str, Any] = {
        **{"conflicts": conflicts, "repair": repair, "keep": keep, "only": only},
        **{"weights": weights, "why": why, "unbounded": unbounded, "centre": centre},
        **{"reduce": reduce, "verdict_only": verdict_only, "on_verdict": on_verdict},
    }
    if is_triple(constraints) and is_petsc_matrix(constraints[0]):
        from epra.applications.linear.distributed import decide_distributed_system

        arrays = {"A_ub": A_ub, "b_ub": b_ub, "A_eq": A_eq, "b_eq": b_eq}
        options = {**arrays, "output": output, **options, "tolerance": tolerance}
        # Ctrl-C is deferred, since it would stop each rank at a different line.
        return call_with_interrupt_limit(
            math.inf, decide_distributed_system, constraints, bounds, options, callback, settings
        )
    context = Context(Settings.from_options(settings), callback)
    exact = context.settings.exact
    query = Query(validate_tolerance(tolerance, exact), **options)
    if output is not None:
        source = A_ub if isinstance(A_ub, str | os.PathLike) else None
        validate_output_path(output, [source, context.settings.checkpoint])
    if reduce and (output is None or not is_model_path(output)):
        example = format_option("output", "FILE.mps")
        raise InputError(f"{format_option('reduce')} writes a model: add {example} or .lp")
    if not is_model(A_ub):
        with use_exact_mode(exact) as notes:
            system = build_system(A_ub, b_ub, A_eq, b_eq, bounds, constraints, c)
            model = Model(system, build_objective(c) if unbounded else None)
        context.stats.notes.extend(notes)
    elif all(other is None for other in (b_ub, A_eq, b_eq, bounds, constraints, c)):
        with context.monitor.phase("reading"):
            model = call_with_interrupt_limit(0, convert_to_model, A_ub)
    else:
        raise InputError("a model file is a whole system, as is a model: pass no arrays with it")
    if exact and model.is_rounded:
        raise InputError(
            "the model holds numbers that are rounded as they are read, so no verdict on it is "
            f"exact: use doubles, or leave out {format_option('exact')}"
        )
    if output is not None and is_model_path(output) and (repair or reduce):
        require_complete_model(model, output)
    model = replace(model, system=normalize_infinite_bounds(model.system))
    with context.activate():
        result = analyze_model(model, query, context)
    result.notes.extend(note.rstrip(".") for note in context.stats.notes)
    if result.exact and is_model(A_ub):
        result.notes.append(EXACT_MODEL_NOTE)
    if is_pending() and not result.is_guess:
        result.notes.append("interrupted after the verdict: these are the best results so far")
    return result if output is None else write_output(result, model, output, query)
