"""Separation in regressions, as a conic feasibility problem.

With X the design matrix, rows are separated where some z = Xγ is nonzero while z <= 0 at the
minimum outcome, z >= 0 at the maximum if there is one, and z = 0 between. So A has a column for
each row of X, negated at the minimum and free between. N is then the separated rows, and y is γ.
"""

from contextlib import suppress
from typing import Unpack

import numpy as np

from epra.applications.separation.design import Design, build_design
from epra.applications.separation.diagnosis import Analyzer, Diagnosis
from epra.applications.separation.diagnosis.directions import UNRESOLVED
from epra.applications.separation.diagnosis.null_space import solve_or_raise
from epra.applications.separation.diagnosis.report import Explanation
from epra.applications.separation.diagnosis.rounding import restore_identities
from epra.applications.separation.model import Model, ModelArguments, read_model
from epra.applications.separation.result import Equation, Separation, build_result
from epra.arrays import use_ieee_arithmetic
from epra.errors import InputError
from epra.interrupts import call_with_interrupt_limit, interruptible
from epra.messages import format_count, format_inline_list
from epra.monitor import StallError, Termination
from epra.resources import guard_imports
from epra.result import Callback, Result
from epra.settings import Options, Settings
from epra.solver.context import Context
from epra.validation import require_unrounded_column, use_exact_mode

__all__ = ["Equation", "Explanation", "Separation", "separation"]

_UNKNOWN = "the infinite coefficients and the causes are not known"


@interruptible()
@guard_imports()
@use_ieee_arithmetic()
def separation(
    data: object = None,
    *,
    y: object = None,
    x: object = None,
    fe: object = None,
    formula: str | None = None,
    family: str | None = None,
    intercept: bool = True,
    trials: object = None,
    weights: object = None,
    event: object = None,
    reference: object = None,
    sheet: str | None = None,
    explain: bool = True,
    callback: Callback | None = None,
    **settings: Unpack[Options],
) -> Separation:
    """Find the separated rows of a regression, its infinite coefficients, and their causes.

    Parameters
    ----------
    data : DataFrame, pyarrow.Table, dict or path, optional
        The table, or a CSV, Parquet, Stata, Excel or R file. Incomplete rows are excluded.
    y, x, fe : str, list of str or array_like, optional
        The outcome, the regressors and the fixed effects. With `data` they are names: "a:b" has an
        effect for each pair of labels, and "g[x]" or "g##c.x" adds a slope for each group. Without
        it, `x` and `fe` are a column, a matrix, or a list or dict of columns. `x` may be sparse.
    formula : str, optional
        Replaces `y`, `x` and `fe`, as in "y ~ a*b + C(g) | exporter^year". It has R's semantics,
        and its terms may call Python.
    family : {"poisson", "logit", "probit", "cloglog", "binomial", "multinomial"}, optional
        By default "binomial" if there are trials, and else "poisson".
    intercept : bool, default True
        Whether the model has an intercept.
    trials, weights : str or array_like, optional
        A row where either is 0 is excluded. `trials` may be one number for all rows.
    event, reference : optional
        The value of a binary outcome that counts as 1, and the base category of a multinomial one.
    sheet : str, optional
        The sheet of a workbook, or the data frame of an R workspace.
    explain : bool, default True
        Whether to compute `infinite`, `drop` and `explanations`.
    callback, **settings
        As for `epra.solve`.

    Returns
    -------
    Separation
        The separated rows, their proof and the diagnosis.
    """
    for name, value in (("intercept", intercept), ("explain", explain)):
        if not np.isscalar(value) or value not in (True, False):
            raise InputError(f"{name} must be True or False, not {value!r}")
    context = Context(Settings.from_options(settings), callback)
    if isinstance(data, str) and "~" in data and formula is None and y is None:
        raise InputError(f"pass the table first, and the formula as formula={data!r}")
    exact = context.settings.exact
    arguments = ModelArguments(
        data, y, x, fe, formula, family, bool(intercept), trials, weights, event, reference, sheet
    )
    with context.monitor.phase("reading"), use_exact_mode(exact) as rounding_notes:
        require_unrounded_column(trials, "trials")
        model = call_with_interrupt_limit(0, read_model, arguments)
    model.notes.extend(note.rstrip(".") for note in rounding_notes)
    has_computed_slope = any(one.name not in one.sources for one in model.slopes.values())
    if exact and (has_computed_slope or any(one.sources for one in model.regressors)):
        model.notes.append("the proof is about the formula's terms as computed in doubles")
    design, diagnosis = build_design(model, exact), None
    with context.activate():
        context.enable_next_checkpoint()
        result = context.solve(design.A, design.free)
        if not result.is_guess:
            design, result = _correct_rounding(model, design, result, context)
            diagnosis = Diagnosis({}, result.N, [])
            if len(result.N):
                with context.monitor.phase("diagnosis"):
                    result, diagnosis = _diagnose_result(model, design, result, explain, context)
    return build_result(model, design, result, diagnosis, exact)


def _diagnose_result(
    model: Model, design: Design, result: Result, explain: bool, context: Context
) -> tuple[Result, Diagnosis | None]:
    analyzer, diagnosis, notes = Analyzer(design, result, context), None, model.notes
    try:
        if explain and (variable := analyzer.find_ill_conditioned_variable()):
            notes.append(
                f"{_UNKNOWN}: a group has its own power of {variable!r} without the lower powers, "
                "and that far from 0 they depend on rounding error; add the lower-order terms, or "
                "subtract an origin in the data"
            )
        elif explain:
            diagnosis = analyzer.compute_diagnosis()
    except (Termination, StallError) as error:
        cause = "was cut short" if isinstance(error, Termination) else "stalled"
        notes.append(f"{_UNKNOWN}: the search {cause}")
    with suppress(Termination):
        result = analyzer.sparsify_direction(diagnosis)
    signs = diagnosis.signs if diagnosis else {}
    if terms := {row % design.term_count for row, sign in signs.items() if sign == UNRESOLVED}:
        names = [*(regressor.name for regressor in model.regressors), "the intercept"]
        notes.append(
            f"{format_inline_list([names[term] for term in sorted(terms)])} may have one sign, "
            "though marked ?: the search for signs reached its work limit"
        )
    return result, diagnosis


def _correct_rounding(
    model: Model, design: Design, result: Result, context: Context
) -> tuple[Design, Result]:
    """Replace `design` and `result` if single precision hides separation, or warn that it may."""
    rounded = np.flatnonzero([bool(regressor.rounded_sources) for regressor in model.regressors])
    if not (len(rounded) and len(result.B)):
        return design, result
    try:
        if (correction := restore_identities(design, result, rounded, context)) is None:
            return design, result
        corrected = solve_or_raise(context, correction.design.A, design.free)
        if not len(added := design.get_observations(np.setdiff1d(corrected.N, result.N))):
            return design, result
        corrected_design, rounded = correction.design, np.asarray(correction.regressors, np.int64)
        count = format_count(len(added), "more row is", "more rows are")
        is_decided = correction.is_significant and not context.settings.exact
        consequence = f"within that rounding, {count} separated"
    except (Termination, StallError):
        is_decided, consequence = False, "the check for that did not finish"
    names = [*{name: None for k in rounded for name in model.regressors[k].rounded_sources}]
    verb = "is" if len(names) == 1 else "are"
    fact = f"{format_inline_list(names)} {verb} stored in single precision"
    if not is_decided:
        advice = "compute the columns in double precision"
        model.notes.append(f"rounding may hide separation: {fact}, and {consequence}; {advice}")
        return design, result
    model.notes.append(
        f"{fact}, and a linear identity that holds within rounding error was taken to be exact, so "
        f"{count} separated; pass --exact for the stored values"
    )
    return corrected_design, corrected
