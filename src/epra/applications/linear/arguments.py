"""Validates the arguments of scipy's linprog and milp, and converts them to a LinearSystem."""

import math
from dataclasses import replace
from numbers import Real
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import scipy.sparse as sp

from epra.arrays import Vector
from epra.errors import InputError
from epra.io.models.model import INFINITE_BOUND, Objective
from epra.linear_system import NO_BOUNDS, LinearSystem
from epra.messages import format_option
from epra.names import SubscriptNames
from epra.validation import as_csr, as_doubles, require_unrounded, require_unrounded_by_scipy


class RowBlock(NamedTuple):
    """The constraints of one argument."""

    name: str
    A: sp.csr_array
    bounds: Vector


def build_system(
    A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, bounds: Any, constraints: Any, c: Any
) -> LinearSystem:
    if constraints is None and _contains_constraints(A_ub):
        A_ub, constraints = None, A_ub
        if bounds is None and _is_bounds(b_ub):
            b_ub, bounds = None, b_ub
    blocks = [
        *_parse_linprog_block("ub", A_ub, b_ub),
        *_parse_linprog_block("eq", A_eq, b_eq),
        *_parse_constraints(constraints),
    ]
    pairs = _parse_bounds(bounds)
    variable_count = _count_variables(blocks, pairs, c)
    names = SubscriptNames(
        [*((block.name, len(block.bounds)) for block in blocks), ("x", variable_count)]
    )
    matrices = [block.A for block in blocks] or [sp.csr_array((0, variable_count))]
    A = matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")
    all_bounds = [*(block.bounds for block in blocks), np.broadcast_to(pairs, (variable_count, 2))]
    return LinearSystem(A, np.concatenate(all_bounds), names)


def build_local_bounds(lower: Any, upper: Any, bounds: Any, shape: tuple[int, int]) -> Vector:
    """Return the bounds of one rank's rows and variables, whose counts are `shape`."""
    arguments = {
        "constraints": (_stack_bounds(SimpleNamespace(lb=lower, ub=upper), "constraints"), "rows"),
        "bounds": (np.atleast_2d(_parse_bounds(bounds)), "columns"),
    }
    parts = []
    for count, (name, (pairs, axis)) in zip(shape, arguments.items(), strict=True):
        if len(pairs) not in (1, count):
            raise InputError(
                f"{name} has {len(pairs)} pairs of bounds on a rank that owns {count} {axis} of A"
            )
        parts.append(np.broadcast_to(pairs, (count, 2)))
    return np.concatenate(parts)


def build_objective(c: Any) -> Objective:
    """Return the objective that minimizes `c`·x, as in linprog."""
    if c is None:
        raise InputError("unbounded asks about an objective: pass its costs as c")
    costs = _convert_to_doubles(c, "c").ravel()
    for index in np.flatnonzero(~np.isfinite(costs))[:1].tolist():
        raise InputError(f"c[{index}] is {costs[index]}: every cost must be finite")
    return Objective(costs)


def normalize_infinite_bounds(system: LinearSystem) -> LinearSystem:
    """Validate the bounds of `system`, and make those of 1e20 or more infinite."""
    lower, upper = system.bounds.T
    with system.comm.synchronize_errors():
        for index in np.flatnonzero(
            ~((lower < INFINITE_BOUND) & (upper > -INFINITE_BOUND))
        ).tolist():
            raise InputError(
                f"{system.names[index]} must lie between {lower[index]} and {upper[index]}: a "
                "bound is a finite number, or else -inf below and inf above (from 1e+20 on)"
            )
    is_infinite = np.abs(system.bounds) >= INFINITE_BOUND
    if not (count := system.comm.count(is_infinite & np.isfinite(system.bounds))):
        return system
    note = f"{count:,} bound{'s' * (count > 1)} of 1e20 or more taken as infinite"
    bounds = np.where(is_infinite, NO_BOUNDS, system.bounds)
    return replace(system, bounds=bounds, notes=(*system.notes, note))


def validate_tolerance(value: Any, exact: str | None) -> float:
    if value is None:
        return 0.0
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"tolerance must be a finite number, 0 or more, not {value!r}")
    if value and exact:
        both = f"{format_option('tolerance')} and {format_option('exact')}"
        raise InputError(f"{both} exclude each other: an exact verdict allows no violation")
    return float(value)


# scipy's classes are recognized by their attributes, since scipy.optimize is slow to import.
def _is_bounds(value: Any) -> bool:
    return hasattr(value, "lb") and hasattr(value, "ub") and not hasattr(value, "fun")


def _is_constraint(value: Any) -> bool:
    return _is_bounds(value) and hasattr(value, "A")


def is_triple(value: Any) -> TypeGuard[tuple[Any, Any, Any]]:
    """Whether `value` has milp's form (A, lower, upper)."""
    is_three = isinstance(value, tuple) and len(value) == 3
    return is_three and not (_is_constraint(value[0]) or isinstance(value[0], tuple))


def _contains_constraints(value: Any) -> bool:
    first = value[0] if isinstance(value, list | tuple) and value else value
    return _is_constraint(first)


def _parse_linprog_block(kind: str, A: Any, b: Any) -> list[RowBlock]:
    A_name, b_name = f"A_{kind}", f"b_{kind}"
    rhs = np.empty(0) if b is None else _convert_to_doubles(b, b_name)
    if A is None or (isinstance(A, list | tuple) and not A):
        if rhs.size:
            raise InputError(f"{b_name} is given without {A_name}")
        return []
    matrix = as_csr(A, A_name)
    row_count = matrix.shape[0]
    if b is None and row_count:
        raise InputError(f"{A_name} is given without {b_name}")
    if np.atleast_1d(rhs.squeeze()).shape != (row_count,):
        raise InputError(f"{A_name} has {row_count} rows, but the shape of {b_name} is {rhs.shape}")
    upper = rhs.ravel()
    lower = upper if kind == "eq" else np.full(row_count, -np.inf)
    return [RowBlock(A_name, matrix, np.column_stack([lower, upper]))]


def _parse_constraints(constraints: Any) -> list[RowBlock]:
    if constraints is None:
        return []
    if not isinstance(constraints, list | tuple) or is_triple(constraints):
        return [_parse_constraint("constraints", constraints)]
    return [_parse_constraint(f"constraints[{k}]", item) for k, item in enumerate(constraints)]


def _parse_constraint(name: str, constraint: Any) -> RowBlock:
    if is_triple(constraint):
        constraint = SimpleNamespace(**dict(zip(("A", "lb", "ub"), constraint, strict=True)))
    if not _is_constraint(constraint):
        kind = type(constraint).__name__
        raise InputError(
            f"{name} must be a scipy.optimize.LinearConstraint or (A, lower, upper), not {kind}"
        )
    A = as_csr(constraint.A, f"{name}.A")
    require_unrounded_by_scipy(constraint.A, f"{name}.A")
    pairs = _stack_bounds(constraint, name)
    if len(pairs) not in (1, A.shape[0]):
        raise InputError(f"{name} has {A.shape[0]} rows, but {len(pairs)} pairs of bounds")
    return RowBlock(name, A, np.broadcast_to(pairs, (A.shape[0], 2)))


def _stack_bounds(source: Any, name: str) -> Vector:
    lower = _convert_to_doubles(source.lb, f"{name}.lb", missing=-np.inf)
    upper = _convert_to_doubles(source.ub, f"{name}.ub", missing=np.inf)
    require_unrounded_by_scipy(source.lb, f"{name}.lb", INFINITE_BOUND)
    require_unrounded_by_scipy(source.ub, f"{name}.ub", INFINITE_BOUND)
    if max(lower.ndim, upper.ndim) > 1 or len({lower.size, upper.size} - {1}) > 1:
        raise InputError(f"{name} has lb of shape {lower.shape} and ub of shape {upper.shape}")
    return np.column_stack(np.broadcast_arrays(lower, upper))


def _parse_bounds(bounds: Any) -> Vector:
    """Return a pair for each variable, or one for all. Without `bounds`, the shape is (2,)."""
    if _is_bounds(bounds):
        return _stack_bounds(bounds, "bounds")
    if bounds is None or (isinstance(bounds, list | tuple) and not bounds):
        return NO_BOUNDS
    pairs = _convert_to_doubles(bounds, "bounds", missing=NO_BOUNDS)
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2:
        expected = "one (lower, upper) pair, or a pair for each variable"
        raise InputError(f"bounds must be {expected}, but its shape is {pairs.shape}")
    return np.atleast_2d(pairs)


def _convert_to_doubles(values: Any, name: str, missing: Any = np.nan) -> Vector:
    numbers = as_doubles(values, name, missing)
    require_unrounded(values, name, INFINITE_BOUND)
    return numbers


def _count_variables(blocks: list[RowBlock], pairs: Vector, c: Any) -> int:
    counts = {block.name: block.A.shape[1] for block in blocks}
    if c is not None:
        counts["c"] = _convert_to_doubles(c, "c").size
    if pairs.ndim == 2 and (len(pairs) != 1 or not counts):
        counts["bounds"] = len(pairs)
    if len(set(counts.values())) > 1:
        details = ", ".join(f"{count} in {name}" for name, count in counts.items())
        raise InputError(f"the arguments disagree on the number of variables: {details}")
    return next(iter(counts.values()), 0)
