"""Writes a Feasibility as a table, or as the model of its conflict, repair or reduction."""

import os
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from epra.applications.linear.queries import Query
from epra.applications.linear.report import locate_bounds
from epra.applications.linear.result import Feasibility
from epra.applications.linear.tolerances import compute_slacks, evaluate_constraints
from epra.arrays import Vector
from epra.errors import InputError
from epra.io.models import Model, is_model_path, write_model
from epra.io.spreadsheet import write_csv
from epra.linear_system import BOUND_NAMES
from epra.messages import format_option
from epra.result import Result
from epra.storage import PathLike, check_output


def validate_output_path(path: PathLike, other_paths: list[PathLike | None]) -> None:
    """Raise InputError if `path` has no known format, is not writable, or is in `other_paths`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"output must be the name of a file, not {path!r}")
    check_output(path, other_paths)
    if not (is_model_path(path) or os.fspath(path).lower().endswith(".csv")):
        raise InputError(f"cannot write {path}: the name must end in .csv, .lp or .mps")


def write_output(result: Feasibility, model: Model, path: PathLike, query: Query) -> Feasibility:
    """Return `result` with `output` set, or with a note on why nothing was written."""
    name, notes, tight = os.fspath(path), [], result._result.tight
    if reason := _explain_missing_output(result, is_model_path(path), query):
        return replace(result, notes=[*result.notes, f"{name} is not written, as {reason}"])
    if not is_model_path(path):
        columns = _build_columns(result)
        write_csv(path, list(columns), zip(*columns.values(), strict=True))
    elif query.reduce:
        title = f"Reduced by epra. Implicit equalities made equations: {np.count_nonzero(tight)}."
        notes = write_model(path, model.fix_at_bounds(tight), title)
    elif query.repair:
        title = f"Repaired by epra. Bounds moved: {len(result.repair or [])}."
        notes = write_model(path, model.replace_bounds(get_relaxed_bounds(result)), title)
    else:
        is_used = np.zeros_like(tight)
        for sides in [result.why] if result.why else result.conflicts or [result.proof]:
            is_used.flat[locate_bounds(model.system, sides)] = True
        title = (
            f"These constraints and bounds are {'always tight' if result.why else 'infeasible'}."
        )
        notes = write_model(path, model.extract_submodel(is_used), title)
    return replace(result, output=name, notes=result.notes + notes)


def _explain_missing_output(result: Feasibility, is_model: bool, query: Query) -> str:
    """Return why the output cannot be written, or "" if it can."""
    if result.feasible is None:
        return "feasibility was not decided"
    if query.reduce:
        return "" if result.feasible else "an infeasible model cannot be reduced"
    if is_model and query.repair:
        return "there is no repair" if result.repair is None else ""
    if is_model and result.feasible and not result.why:
        if not result:
            return "the relaxation has no conflict: only rounding refutes the integer model"
        return f"there is no conflict; {format_option('repair', True)} writes the whole model"
    return ""


def _build_columns(result: Feasibility) -> dict[str, Iterable[object]]:
    """Return the table's columns by header. Infinite bounds and missing values are None."""
    system, tight, x = result._system, result._result.tight, result.x

    def split_pairs(template: str, pairs: Vector) -> dict[str, Iterable[object]]:
        cells = np.where(np.isfinite(pairs), pairs, np.array(None)).T.tolist()
        return dict(zip(map(template.format, BOUND_NAMES), cells, strict=True))

    columns: dict[str, Iterable[object]] = {
        "name": system.names,
        "kind": ["row"] * system.row_count + ["variable"] * system.variable_count,
        **split_pairs("{}", system.bounds),
        "value": [None] * len(tight) if x is None else evaluate_constraints(system, x)[0].tolist(),
        "implicit_equality": np.select(list(tight.T), BOUND_NAMES, "").tolist(),
        **split_pairs("{}_multiplier", result._result.multipliers),
    }
    if result.conflicts is not None:
        numbers = np.full(tight.shape, None)
        for number, conflict in enumerate(result.conflicts, 1):
            numbers.flat[locate_bounds(system, conflict)] = number
        columns["lower_conflict"], columns["upper_conflict"] = numbers.T.tolist()
    if result.repair is not None:
        columns |= split_pairs("repaired_{}", get_relaxed_bounds(result))
    return columns


def get_relaxed_bounds(result: Feasibility) -> Vector:
    bounds, moves = result._system.bounds.copy(), result.repair or []
    bounds.flat[locate_bounds(result._system, moves)] = [move.new for move in moves]
    return bounds


def convert_to_partition(result: Feasibility) -> Result:
    """Return a cone's Result, with each inequality's slack as x and its multiplier as s."""
    system = result._system
    s = result._result.multipliers[system.inequalities]
    x = np.zeros(len(s))
    if result.x is not None:
        x = np.where(s > 0, 0.0, compute_slacks(system, result.x)[system.inequalities].clip(0))
    return Result(
        status=result.status,
        message=result.message,
        B=np.flatnonzero(x),
        N=np.flatnonzero(s),
        x=x,
        y=np.empty(0),
        s=s,
        certificate=result.certificate,
        stats=result.stats,
    )
