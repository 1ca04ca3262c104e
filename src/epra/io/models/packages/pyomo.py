"""Converts a Pyomo ConcreteModel, or one block of it. Pyomo is imported lazily."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epra.errors import InputError
from epra.io.models.model import INFINITE_BOUND, Model, Objective
from epra.io.models.packages.builder import (
    EXTRA_OBJECTIVES,
    NONLINEAR_OBJECTIVE,
    BoundPair,
    ModelBuilder,
    is_computed_value,
    make_component_error,
    sum_costs,
)

# Active components that are converted, or that constrain nothing.
_SUPPORTED_COMPONENTS = {"Block", "Constraint", "Objective", "Suffix"}
_NONLINEAR = {"SOSConstraint", "Disjunction", "Disjunct", "LogicalConstraint", "Complementarity"}
# The transformation that turns each of these components into linear constraints.
_TRANSFORMATIONS = {"Arc": "network.expand_arcs", "DerivativeVar": "dae.finite_difference"}
_EVALUATION_ERRORS = (ValueError, TypeError, ArithmeticError, RecursionError)


Columns = dict[int, tuple[int, Any]]  # (column index, variable) by the id() of the variable


@dataclass
class Terms:
    """The unsummed terms of an expression. A variable may occur in several."""

    variables: list[Any] = field(default_factory=list)
    coefficients: list[float] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)
    is_linear: bool = True  # if False, the lists hold only the linear terms

    @property
    def is_constant(self) -> bool:
        return self.is_linear and not self.variables


class Expander:
    """Expands expressions in decimal. Pyomo's own routines would sum the terms in binary."""

    def __init__(self, builder: ModelBuilder, name: str, substitute_fixed: bool = False) -> None:
        from pyomo.core import expr

        self._expr, self._builder, self._name = expr, builder, name
        self._substitute_fixed = substitute_fixed

    def expand_terms(self, node: Any) -> Terms:
        terms = Terms()
        self._add_node(node, 1.0, terms)
        return terms

    def evaluate_constant(self, node: Any) -> float:
        """Return the value of `node`, which has no variable."""
        if hasattr(node, "is_expression_type") and node.is_expression_type():
            return self._sum_constants(self.expand_terms(node))
        return self._builder.to_double(self._expr.value(node), INFINITE_BOUND)

    def _sum_constants(self, terms: Terms) -> float:
        return self._builder.sum_terms(terms.constants, self._name)

    def _add_node(self, node: Any, factor: float, terms: Terms) -> None:
        expr, builder = self._expr, self._builder
        if not hasattr(node, "is_expression_type") or not node.is_expression_type():
            self._add_leaf(node, factor, terms)
        elif isinstance(node, expr.SumExpression) or node.is_named_expression_type():
            for part in node.args:
                self._add_node(part, factor, terms)
        elif isinstance(node, expr.NegationExpression):
            self._add_node(node.arg(0), -factor, terms)
        elif isinstance(node, expr.ProductExpression):
            self._add_product(node.arg(0), node.arg(1), factor, terms)
        elif isinstance(node, expr.DivisionExpression):
            if (divisor := self.expand_terms(node.arg(1))).is_constant:
                quotient = builder.divide(factor, self._sum_constants(divisor))
                self._add_node(node.arg(0), quotient, terms)
            else:
                terms.is_linear = False
        else:
            self._add_function(node, factor, terms)

    def _add_leaf(self, node: Any, factor: float, terms: Terms) -> None:
        is_variable = hasattr(node, "is_variable_type") and node.is_variable_type()
        if is_variable and not (self._substitute_fixed and node.fixed):
            terms.variables.append(node)
            terms.coefficients.append(factor)
        else:
            value = self._builder.to_double(self._expr.value(node))
            terms.constants.append(self._builder.multiply(factor, value))

    def _add_product(self, first: Any, second: Any, factor: float, terms: Terms) -> None:
        multiply, left = self._builder.multiply, self.expand_terms(first)
        if left.is_constant:
            value = self._sum_constants(left)
            if math.isinf(value) and (right := self.expand_terms(second)).is_constant:
                terms.constants.append(factor * value * self._sum_constants(right))  # inf * (2 - 1)
            elif value:
                self._add_node(second, multiply(factor, value), terms)
        elif not (right := self.expand_terms(second)).is_constant:
            terms.is_linear = False
        elif scale := multiply(factor, self._sum_constants(right)):
            terms.variables += left.variables
            terms.coefficients += [multiply(scale, item) for item in left.coefficients]
            terms.constants += [multiply(scale, item) for item in left.constants]
            terms.is_linear &= left.is_linear

    def _add_function(self, node: Any, factor: float, terms: Terms) -> None:
        expr = self._expr
        if isinstance(node, expr.Expr_ifExpression) and self._is_constant(node.arg(0)):
            self._add_node(node.arg(1 if expr.value(node.arg(0)) else 2), factor, terms)
        elif self._is_constant(node):
            value = self._builder.to_double(expr.value(node))
            self._builder.is_rounded |= is_computed_value(value)  # such as a square root
            terms.constants.append(self._builder.multiply(factor, value))
        elif (power := self._get_exponent(node)) in (0, 1):
            self._add_node(node.arg(0) if power else 1.0, factor, terms)
        else:
            terms.is_linear = False

    def _get_exponent(self, node: Any) -> float | None:
        is_power = isinstance(node, self._expr.PowExpression) and self._is_constant(node.arg(1))
        return self._expr.value(node.arg(1)) if is_power else None

    def _is_constant(self, node: Any) -> bool:
        variables = self._expr.identify_variables(node, include_fixed=not self._substitute_fixed)
        return next(variables, None) is None


def convert_pyomo(block: Any) -> Model:
    from pyomo.core import Var

    if not block.parent_component().is_constructed():
        raise InputError("an AbstractModel has no data yet: pass what create_instance() returns")
    if not block.active:
        raise make_component_error("block", block.name, "is deactivated")
    builder, ignored, columns = ModelBuilder(), _find_ignored_variables(block), Columns()
    text = "unreferenced variables with unusable bounds are ignored, as by Pyomo's solvers"
    builder.add_note(text, [variable.name for variable in ignored.values()])
    declared = block.component_data_objects(Var, active=True)
    _register_variables(columns, (v for v in declared if id(v) not in ignored))
    constant_ids = _convert_constraints(block, columns, builder)
    _record_other_components(block, builder)
    objective = _convert_objective(block, columns, builder)
    variables = [variable for _, variable in columns.values()]
    names = [variable.name for variable in variables]
    system = builder.assemble_rows(names, _collect_variable_bounds(variables, builder))
    discrete = np.flatnonzero([not (v.is_integer() or v.is_continuous()) for v in variables])
    builder.add_note("the gaps in a variable's domain are filled", names, discrete)
    if len(discrete):
        builder.omitted_parts.append("the gaps in a variable's domain")
    # Pyomo passes a fixed variable to a solver as a constant, even one outside its domain.
    is_integer = [v.is_integer() and not (v.fixed and v.value % 1) for v in variables]
    model = builder.build_model(system, objective, is_integer, name=block.name.strip("'"))
    # Moving such a variable would not update the rows that contain its value.
    constants = np.flatnonzero([id(variable) in constant_ids for variable in variables])
    return replace(model, immutable=system.row_count + constants)


def _register_variables(columns: Columns, variables: Iterable[Any]) -> list[int]:
    """Return the column index of each of `variables`, and append the new ones to `columns`."""
    return [columns.setdefault(id(variable), (len(columns), variable))[0] for variable in variables]


def _find_ignored_variables(block: Any) -> dict[int, Any]:
    """Return, by id(), the variables that admit no value and that no active component references.

    Pyomo passes only referenced variables to a solver. Other unreferenced ones are harmless.
    """
    from pyomo import core

    variables = block.component_data_objects(core.Var, active=True)
    ignored = {id(item): item for item in variables if not _has_admissible_value(item)}
    if ignored:
        component_types = (core.Constraint, core.Objective)
        for component in block.component_data_objects(component_types, active=True):
            for variable in core.expr.identify_variables(component.expr):
                ignored.pop(id(variable), None)
    return ignored


def _has_admissible_value(variable: Any) -> bool:
    if variable.fixed:
        return variable.value is not None and math.isfinite(variable.value)
    if (bounds := _try_get_bounds(variable)) is None:
        return False
    lower, upper = bounds
    if lower is None or upper is None:
        return True
    return bool((math.ceil(lower) if variable.is_integer() else lower) <= upper)


def _try_get_bounds(variable: Any) -> tuple[Any, Any] | None:
    """Return `variable.bounds`, or None if they cannot be evaluated."""
    try:
        return variable.bounds
    except _EVALUATION_ERRORS:
        return None


def _record_other_components(block: Any, builder: ModelBuilder) -> None:
    from pyomo.core.base.component import ActiveComponent

    for kind in sorted(block.collect_ctypes(active=True), key=lambda kind: kind.__name__):
        name = kind.__name__
        is_constraint = issubclass(kind, ActiveComponent) and name not in _SUPPORTED_COMPONENTS
        if not (is_constraint or name in _TRANSFORMATIONS):
            continue
        for component in block.component_data_objects(kind, active=True):
            if name in _NONLINEAR:
                builder.nonlinear_constraints.append(component.name)
                continue
            transformation = _TRANSFORMATIONS.get(name)
            advice = (
                f"apply a transformation such as {transformation}"
                if transformation
                else "transform the model"
            )
            cause = f"is not a linear constraint: {advice} first, or deactivate it"
            raise make_component_error(name, component.name, cause)


def _expand_expression(expression: Any, name: str, builder: ModelBuilder) -> tuple[Terms, bool]:
    """Return the terms of `expression`, and whether fixed variables were substituted.

    They are substituted only if necessary, so that an IIS can name them and a repair change them.
    """
    terms = Expander(builder, name).expand_terms(expression)
    if terms.is_linear and all(map(math.isfinite, terms.coefficients)):
        return terms, False
    return Expander(builder, name, substitute_fixed=True).expand_terms(expression), True


def _convert_constraints(block: Any, columns: Columns, builder: ModelBuilder) -> set[int]:
    """Add the rows, and return the id() of each fixed variable whose value a row contains."""
    from pyomo.core import Constraint
    from pyomo.core.expr import identify_variables

    substituted, constant_ids = [], set[int]()
    for constraint in block.component_data_objects(Constraint, active=True):
        name = constraint.name
        try:
            terms, is_substituted = _expand_expression(constraint.body, name, builder)
            if not terms.is_linear:
                builder.nonlinear_constraints.append(name)
                continue
            bounds = _compute_row_bounds(constraint, terms.constants, name, builder)
        except _EVALUATION_ERRORS as error:
            cause = f"cannot be evaluated: {error}"
            raise make_component_error("constraint", name, cause) from error
        indices = _register_variables(columns, terms.variables)
        builder.add_row(name, indices, terms.coefficients, bounds)
        lower, body, upper = constraint.to_bounded_expression()
        for part in (lower, upper, body) if is_substituted else (lower, upper):
            if hasattr(part, "is_expression_type"):
                constant_ids.update(id(item) for item in identify_variables(part) if item.fixed)
        if is_substituted:
            substituted.append(name)
    builder.add_note("fixed variables count as numbers where that makes a row linear", substituted)
    return constant_ids


def _compute_row_bounds(
    row: Any, constants: list[float], name: str, builder: ModelBuilder
) -> BoundPair:
    """Return the bounds of `row` minus `constants`. `x <= y + inf` has no bound."""
    if math.isnan(sum(constants)):
        raise ValueError("its constant term is nan")
    evaluate = Expander(builder, name, substitute_fixed=True).evaluate_constant
    lower, upper = (
        None if bound is None else builder.shift_bound(evaluate(bound), constants, name)
        for bound in row.to_bounded_expression()[::2]
    )
    return lower, upper


def _convert_objective(block: Any, columns: Columns, builder: ModelBuilder) -> Objective | None:
    """Return the first objective. Errors are only recorded: feasibility does not depend on it."""
    from pyomo import core

    objectives = list(block.component_data_objects(core.Objective, active=True))
    if not objectives:
        return None
    first = objectives[0]
    if len(objectives) > 1:
        builder.omitted_from_objective.append(EXTRA_OBJECTIVES)
    try:  # with a separate builder, since rounding in the objective affects no row
        terms, _ = _expand_expression(first.expr, first.name, ModelBuilder())
    except _EVALUATION_ERRORS:
        builder.omitted_from_objective.append("the objective, which cannot be evaluated")
        terms = Terms()
    if not terms.is_linear:
        builder.omitted_from_objective.append(NONLINEAR_OBJECTIVE)
    indices = np.array(_register_variables(columns, terms.variables), int)
    costs = sum_costs(indices, np.array(terms.coefficients), len(columns))
    return Objective(costs, sum(terms.constants), not first.is_minimizing(), first.name)


def _collect_variable_bounds(variables: list[Any], builder: ModelBuilder) -> list[BoundPair]:
    pairs, outside = list[BoundPair](), []
    for variable in variables:
        if variable.fixed:
            if (value := variable.value) is None:
                raise make_component_error("variable", variable.name, "is fixed, but has no value")
            lower, upper = _try_get_bounds(variable) or (None, None)
            if (lower is not None and value < lower) or (upper is not None and value > upper):
                outside.append(variable.name)
            pairs.append((value, value))
            continue
        try:
            pairs.append(variable.bounds)
        except _EVALUATION_ERRORS as error:
            cause = f"has no usable bounds: {error}"
            raise make_component_error("variable", variable.name, cause) from error
    builder.add_note("a variable fixed outside its bounds keeps that value", outside)
    return pairs
