"""Converts a highspy.Highs, HighsModel or HighsLp."""

from itertools import zip_longest
from typing import Any

import numpy as np
import scipy.sparse as sp

from epra.arrays import Vector
from epra.errors import InputError
from epra.io.models.model import Model, Objective
from epra.io.models.packages.builder import NONLINEAR_OBJECTIVE, ModelBuilder
from epra.linear_system import LinearSystem

# The values of HighsVarType, MatrixFormat and ObjSense.
_INTEGER, _SEMICONTINUOUS, _SEMIINTEGER, _IMPLICIT_INTEGER = 1, 2, 3, 4
_COLUMNWISE = 1
_MAXIMIZE = -1


def convert_highs(source: Any) -> Model:
    builder = ModelBuilder()
    if hasattr(source, "getNumLinearObjectives") and source.getNumLinearObjectives():
        builder.omitted_from_objective.append("the objectives of addLinearObjective")
    model = source.getModel() if hasattr(source, "getModel") else source
    if hasattr(model, "hessian_") and model.hessian_.dim_:
        builder.omitted_from_objective.append(NONLINEAR_OBJECTIVE)
    lp = getattr(model, "lp_", model)
    row_count, column_count = lp.num_row_, lp.num_col_
    lower = np.r_[
        _read_vector(lp, "row_lower_", row_count), _read_vector(lp, "col_lower_", column_count)
    ]
    upper = np.r_[
        _read_vector(lp, "row_upper_", row_count), _read_vector(lp, "col_upper_", column_count)
    ]
    types = _read_vector(lp, "integrality_", column_count, is_optional=True)
    costs = _read_vector(lp, "col_cost_", column_count, is_optional=True)
    has_objective = costs.any() or lp.offset_ or builder.omitted_from_objective
    objective = Objective(costs, lp.offset_, int(lp.sense_) == _MAXIMIZE)
    names = _fill_names(lp.row_names_, row_count, "r") + _fill_names(
        lp.col_names_, column_count, "c"
    )
    return builder.build_model(
        LinearSystem(
            _convert_matrix(lp.a_matrix_, row_count, column_count), np.c_[lower, upper], names
        ),
        objective if has_objective else None,
        is_integer=np.isin(types, (_INTEGER, _SEMIINTEGER, _IMPLICIT_INTEGER)),
        is_semicontinuous=np.isin(types, (_SEMICONTINUOUS, _SEMIINTEGER)),
        name=lp.model_name_,
    )


def _read_vector(lp: Any, attribute: str, length: int, is_optional: bool = False) -> Vector:
    """Return `lp.attribute`, with its length checked: HiGHS does not validate a HighsLp."""
    values = getattr(lp, attribute)
    if is_optional and not len(values):
        return np.zeros(length)
    if len(values) != length:
        raise InputError(f"the HighsLp's {attribute} has {len(values)} entries, not {length}")
    return np.array([*map(int, values)] if attribute == "integrality_" else values, float)


def _convert_matrix(matrix: Any, row_count: int, column_count: int) -> sp.csr_array:
    values, indices = np.array(matrix.value_, float), np.array(matrix.index_, int)
    if not len(values):
        return sp.csr_array((row_count, column_count))
    layout = sp.csc_array if int(matrix.format_) == _COLUMNWISE else sp.csr_array
    try:
        A = layout((values, indices, np.array(matrix.start_, int)), shape=(row_count, column_count))
        A.check_format(full_check=True)
    except ValueError as error:
        cause = f"is not a matrix of {row_count} rows and {column_count} columns: {error}"
        raise InputError(f"the HighsLp's a_matrix_ {cause}") from error
    return sp.csr_array(A)


def _fill_names(names: list[str], count: int, stem: str) -> list[str]:
    """Return `count` names. Missing ones get the default that HiGHS would write."""
    return [name or f"{stem}{index}" for index, name in zip_longest(range(count), names[:count])]
