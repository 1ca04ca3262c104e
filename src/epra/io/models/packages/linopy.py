"""Converts a linopy.Model, from its arrays before any scaling."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices, Mask, Vector
from epra.io.models.model import NO_BOUNDS, Model, Objective
from epra.io.models.packages.builder import (
    NONLINEAR_OBJECTIVE,
    ModelBuilder,
    make_component_error,
    sum_costs,
)
from epra.linear_system import LinearSystem
from epra.names import CoordinateNames, Grid

MASKED = -1  # the label of a masked variable, constraint or term


class RowBlock(NamedTuple):
    """One array of constraints."""

    names: Grid
    A: sp.csr_array
    bounds: Vector
    is_summed: bool = False  # linopy sums the duplicate terms of a frozen constraint


class VariableIndex:
    def __init__(self, model: Any) -> None:
        self._arrays = [model.variables[name] for name in model.variables]
        self._present = [array.labels.values.ravel() != MASKED for array in self._arrays]
        self.names = [
            _build_grid(array.name, array.labels, present)
            for array, present in zip(self._arrays, self._present, strict=True)
        ]
        self.labels = self.gather_field("labels").astype(np.int64)
        # The last entry stands for every label beyond those in use.
        self._column_by_label = np.full(self.labels.max(initial=0) + 2, MASKED)
        self._column_by_label[self.labels] = np.arange(len(self.labels))

    def gather_field(self, field: str) -> Vector:
        parts = [
            _flatten_field(getattr(array, field), array.labels)[present]
            for array, present in zip(self._arrays, self._present, strict=True)
        ]
        return np.concatenate([np.empty(0), *parts])

    def has_attribute(self, *attributes: str) -> Mask:
        flags = [any(array.attrs.get(key) for key in attributes) for array in self._arrays]
        return np.repeat(np.array(flags, bool), [len(grid.flat_indices) for grid in self.names])

    def get_columns(self, labels: Indices, owner: str) -> Indices:
        indices = self._column_by_label[np.minimum(labels, len(self._column_by_label) - 1)]
        if (indices == MASKED).any():
            cause = "has a variable that is not in the model"
            raise make_component_error("constraint or objective", owner, cause)
        return indices


def convert_linopy(model: Any) -> Model:
    columns, builder = VariableIndex(model), ModelBuilder()
    arrays, skipped = list[RowBlock](), list[Grid]()
    for name in model.constraints:
        if (constraint := model.constraints[name]).is_indicator:
            grid = _build_grid(name, constraint.labels, constraint.labels.values != MASKED)
            builder.nonlinear_constraints += CoordinateNames([grid])
        else:
            arrays.append(_convert_constraint(model, name, columns, skipped))
    text = "a constraint whose terms are all masked is omitted, although 0 violates it"
    builder.add_note(text, CoordinateNames(skipped))
    builder.nonlinear_constraints += [
        f"sos[{name}]" for name in model.variables if model.variables[name].attrs.get("sos_type")
    ]
    is_summed = np.array([rows.is_summed for rows in arrays], bool)
    A = sp.vstack([sp.csr_array((0, len(columns.labels))), *(rows.A for rows in arrays)], "csr")
    variable_bounds = np.c_[columns.gather_field("lower"), columns.gather_field("upper")]
    bounds = np.concatenate([*(rows.bounds for rows in arrays), variable_bounds])
    return builder.build_model(
        LinearSystem(A, bounds, CoordinateNames([rows.names for rows in arrays] + columns.names)),
        _convert_objective(model.objective, columns, builder),
        is_integer=columns.has_attribute("binary", "integer"),
        is_semicontinuous=columns.has_attribute("semi_continuous"),
        may_be_sums=np.repeat(is_summed, [rows.A.nnz for rows in arrays]),
    )


def _convert_constraint(
    model: Any, name: str, columns: VariableIndex, skipped: list[Grid]
) -> RowBlock:
    """Return the rows of `name`. Violated rows that linopy drops are appended to `skipped`."""
    constraint = model.constraints[name]
    labels = constraint.labels
    present = labels.values.ravel() != MASKED
    if type(constraint).__name__ == "CSRConstraint":  # its `data` would pad every row
        A, _, rhs, signs = constraint.to_matrix_with_rhs(model.variables.label_index)
        return RowBlock(_build_grid(name, labels, present), A, _convert_bounds(signs, rhs), True)
    data = constraint.data
    bounds = _convert_bounds(*(_flatten_field(data[field], labels) for field in ("sign", "rhs")))
    shape = (labels.size, data.sizes["_term"])
    variables, values = (
        data[field].broadcast_like(data["vars"]).transpose(*labels.dims, ...).values.reshape(shape)
        for field in ("vars", "coeffs")
    )
    is_term = (variables != MASKED) & ~np.isnan(values) & present[:, None]
    counts, has_terms = is_term.sum(axis=1), is_term.any(axis=1)
    excludes_zero = (bounds[:, 0] > 0) | (bounds[:, 1] < 0)
    skipped.append(_build_grid(name, labels, present & ~has_terms & excludes_zero))
    indices = columns.get_columns(variables[is_term], name)
    indptr = np.r_[0, counts[has_terms].cumsum()]
    shape = (len(indptr) - 1, len(columns.labels))
    A = sp.csr_array((values[is_term], indices, indptr), shape, dtype=float)
    return RowBlock(_build_grid(name, labels, has_terms), A, bounds[has_terms])


def _convert_bounds(signs: np.ndarray, rhs: Vector) -> Vector:
    is_infinite = signs.astype("U1")[:, None] == ["<", ">"]
    return np.where(is_infinite, NO_BOUNDS, rhs[:, None])


def _convert_objective(
    objective: Any, columns: VariableIndex, builder: ModelBuilder
) -> Objective | None:
    data = objective.expression.data
    factors = data["vars"].transpose(..., "_term").values
    if not factors.size:
        return None
    factors, values = np.atleast_2d(factors), data["coeffs"].values.ravel()
    degrees = np.where(np.isnan(values), 0, (factors != MASKED).sum(axis=0))
    if (degrees > 1).any():
        builder.omitted_from_objective.append(NONLINEAR_OBJECTIVE)
    indices = columns.get_columns(factors.max(axis=0)[degrees == 1], "objective")
    costs = sum_costs(indices, values[degrees == 1], len(columns.labels))
    return Objective(costs, maximize=objective.sense == "max")


def _flatten_field(field: Any, labels: Any) -> np.ndarray:
    """Return the values of `field`, broadcast to the dimensions of `labels` and flattened."""
    return field.variable.set_dims(dict(labels.sizes)).values.ravel()


def _build_grid(name: str, labels: Any, mask: Mask) -> Grid:
    return Grid(name, [labels.get_index(axis) for axis in labels.dims], np.flatnonzero(mask))
