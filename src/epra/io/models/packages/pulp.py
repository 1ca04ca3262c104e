"""Converts a pulp.LpProblem."""

from collections import Counter
from typing import Any

import numpy as np

from epra.io.models.model import Model, Objective
from epra.io.models.packages.builder import ModelBuilder

_MAXIMIZE = -1  # pulp.LpMaximize


def convert_pulp(problem: Any) -> Model:
    variables, builder, objective = problem.variables(), ModelBuilder(), None
    column = {variable: index for index, variable in enumerate(variables)}
    for constraint in problem.constraints():
        terms = list(constraint.items())
        columns = (column[variable] for variable, _ in terms)
        values = (builder.to_double(value) for _, value in terms)
        builder.add_row(constraint.name, columns, values, (constraint.getLb(), constraint.getUb()))
    if problem.has_sos():
        builder.nonlinear_constraints.append("special ordered sets")
    names = [variable.name for variable in variables]
    duplicates = [name for name, count in Counter(names).items() if count > 1]
    builder.add_note("variables with the same name remain distinct", duplicates)
    if (expression := problem.objective) is not None:
        costs, maximize = np.zeros(len(column)), problem.sense == _MAXIMIZE
        for variable, cost in expression.items():
            costs[column[variable]] = cost
        objective = Objective(costs, float(expression.constant), maximize, expression.name or "")
    system = builder.assemble_rows(names, [(v.lowBound, v.upBound) for v in variables])
    is_integer = [v.cat != "Continuous" for v in variables]
    return builder.build_model(system, objective, is_integer, may_be_sums=True, name=problem.name)
