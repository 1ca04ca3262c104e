"""Converts the models of OR-Tools' pywraplp, model_builder and MathOpt, through their protos."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from epra.arrays import Vector
from epra.io.models.model import Model, Objective
from epra.io.models.packages.builder import (
    EXTRA_OBJECTIVES,
    NONLINEAR_OBJECTIVE,
    ModelBuilder,
    make_component_error,
)
from epra.linear_system import LinearSystem

_MATHOPT_NONLINEAR = ("quadratic", "second_order_cone", "sos1", "sos2", "indicator")


def convert_ortools(source: Any) -> Model:
    if hasattr(source, "ExportModelToProto"):
        from ortools.linear_solver.linear_solver_pb2 import MPModelProto

        source.ExportModelToProto(proto := MPModelProto())
    elif hasattr(source, "export_to_proto"):
        proto = source.export_to_proto()
    else:
        proto = source.export_model() if hasattr(source, "export_model") else source
    is_mathopt = hasattr(proto, "linear_constraints")
    return _convert_mathopt(proto) if is_mathopt else _convert_linear_solver(proto)


def _convert_linear_solver(proto: Any) -> Model:
    variables, builder = proto.variable, ModelBuilder()
    for index, row in enumerate(proto.constraint):
        name, columns = row.name or f"constraint[{index}]", list(row.var_index)
        is_known = all(0 <= column < len(variables) for column in columns)
        if not is_known or len(columns) != len(row.coefficient):
            raise make_component_error("constraint", name, "has a term with no variable")
        builder.add_row(name, columns, row.coefficient, (row.lower_bound, row.upper_bound))
    for index, general in enumerate(proto.general_constraint):
        name = general.name or general.indicator_constraint.constraint.name
        builder.nonlinear_constraints.append(name or f"general_constraint[{index}]")
    if proto.quadratic_objective.coefficient:
        builder.omitted_from_objective.append(NONLINEAR_OBJECTIVE)
    names = [v.name or f"variable[{index}]" for index, v in enumerate(variables)]
    system = builder.assemble_rows(names, [(v.lower_bound, v.upper_bound) for v in variables])
    costs = np.array([v.objective_coefficient for v in variables], float)
    objective = _build_objective(costs, proto.objective_offset, proto.maximize, builder)
    is_integer = [v.is_integer for v in variables]
    return builder.build_model(system, objective, is_integer, may_be_sums=True, name=proto.name)


def _convert_mathopt(proto: Any) -> Model:
    """Convert a ModelProto, whose ids are increasing but have gaps after deletions."""
    rows, variables, builder = proto.linear_constraints, proto.variables, ModelBuilder()
    entries, objective = proto.linear_constraint_matrix, proto.objective
    i = np.searchsorted(rows.ids, entries.row_ids)
    j = np.searchsorted(variables.ids, entries.column_ids)
    shape = len(rows.ids), len(variables.ids)
    for kind in _MATHOPT_NONLINEAR:
        for key, constraint in sorted(getattr(proto, f"{kind}_constraints").items()):
            builder.nonlinear_constraints.append(constraint.name or f"{kind}_constraint[{key}]")
    if objective.quadratic_coefficients.coefficients:
        builder.omitted_from_objective.append(NONLINEAR_OBJECTIVE)
    if proto.auxiliary_objectives:
        builder.omitted_from_objective.append(EXTRA_OBJECTIVES)
    costs, terms = np.zeros(shape[1]), objective.linear_coefficients
    costs[np.searchsorted(variables.ids, terms.ids)] = terms.values
    objective = _build_objective(costs, objective.offset, objective.maximize, builder)
    A = sp.csr_array((np.array(entries.coefficients, float), (i, j)), shape)
    lower = [*rows.lower_bounds, *variables.lower_bounds]
    upper = [*rows.upper_bounds, *variables.upper_bounds]
    names = _get_mathopt_names(rows, "constraint") + _get_mathopt_names(variables, "variable")
    system, is_integer = LinearSystem(A, np.c_[lower, upper], names), list(variables.integers)
    return builder.build_model(system, objective, is_integer, may_be_sums=True, name=proto.name)


def _get_mathopt_names(group: Any, stem: str) -> list[str]:
    names = group.names or [""] * len(group.ids)
    return [name or f"{stem}[{key}]" for key, name in zip(group.ids, names, strict=True)]


def _build_objective(
    costs: Vector, constant: float, maximize: bool, builder: ModelBuilder
) -> Objective | None:
    """Return the objective, or None if it is zero, as in a proto where none was set."""
    is_set = costs.any() or constant or builder.omitted_from_objective
    return Objective(costs, constant, maximize) if is_set else None
