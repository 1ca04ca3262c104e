"""Converts a cvxpy.Problem. cvxpy is imported lazily.

cvxpy compiles each term of each constraint separately, and the terms are summed here in decimal.
Arrays are flattened in C order, like their names, whereas cvxpy uses Fortran order.

Like cvxpy's solvers, this also enforces what an expression implies: the constraints of an
`indicator` or a `partial_optimize`, and the domain of an atom, even one of weight 0.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from epra.arrays import Indices, Mask, Vector
from epra.errors import InputError
from epra.io.models.model import INFINITE_BOUND, NO_BOUNDS, Model, Objective
from epra.io.models.packages.builder import (
    NONLINEAR_OBJECTIVE,
    ModelBuilder,
    is_computed_value,
    make_component_error,
    sum_costs,
)
from epra.linear_system import LinearSystem
from epra.names import CoordinateNames, Grid

# By constraint class, whether 0 is the (lower, upper) bound of its expression.
_BOUNDED_BY_ZERO = {
    "Equality": (True, True),
    "Zero": (True, True),
    "Inequality": (False, True),
    "NonPos": (False, True),
    "NonNeg": (True, False),
}

ImpliedConstraints = list[tuple[Any, bool]]  # each with its `RowBlock.is_generated`


@dataclass
class RowBlock:
    """An array of rows, or the objective. `terms` have variables, and `constants` have none."""

    name: str
    shape: tuple[int, ...]
    bounded_by_zero: tuple[bool, bool]
    is_generated: bool = False  # whether cvxpy or epra added it, and not the modeller
    terms: list[Any] = field(default_factory=list)
    constants: list[Vector] = field(default_factory=list)
    entries: list[tuple[Indices, Indices, Vector]] = field(default_factory=list)  # of each term

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def convert_cvxpy(problem: Any) -> Model:
    builder, variables = ModelBuilder(), problem.variables()
    linearizer = Linearizer(problem, builder)
    for index, constraint in enumerate(problem.constraints):
        linearizer.add_constraint(constraint, f"constraints[{index}]")
    for variable in variables:
        linearizer.add_matrix_attributes(variable)
    cost_row, blocks = linearizer.add_objective(problem.objective), linearizer.blocks
    terms = [term for rows in (*blocks, cost_row) for term in rows.terms]
    used = {v.id: v for term in terms for v in term.variables()}
    auxiliary = [used[key] for key in used if key not in linearizer.variable_ids]
    grids = [_build_grid(rows.name, rows.shape) for rows in blocks]
    grids += [_build_grid(v.name(), v.shape) for v in variables]
    grids += [_build_grid(f"auxiliary[{k}]", v.shape) for k, v in enumerate(auxiliary)]
    if auxiliary:
        builder.notes.append("the auxiliary variables and rows are those that cvxpy adds")
    is_generated = [rows.is_generated for rows in blocks]
    is_generated += [False] * len(variables) + [True] * len(auxiliary)
    immutable = np.flatnonzero(np.repeat(is_generated, [len(grid.flat_indices) for grid in grids]))
    variables = variables + auxiliary
    _compile_terms([*blocks, cost_row], variables)
    A = _assemble_matrix(blocks, sum(v.size for v in variables))
    bounds = [np.empty((0, 2)), *(_compute_row_bounds(rows, builder) for rows in blocks)]
    bounds += [_compute_variable_bounds(v, builder) for v in variables]
    masks = [_get_mask(v, "integer") | _get_mask(v, "boolean") for v in variables]
    # A coefficient that is not among the problem's input numbers was computed by cvxpy.
    is_computed = ~np.isin(np.abs(A.data), _collect_input_magnitudes(problem, builder))
    builder.is_rounded |= any(map(is_computed_value, np.unique(A.data[is_computed]).tolist()))
    objective = None
    if problem.objective.expr.variables():
        row = _assemble_matrix([cost_row], A.shape[1])
        costs = sum_costs(row.indices, row.data, A.shape[1])
        maximize = type(problem.objective).__name__ == "Maximize"
        objective = Objective(costs, float(np.sum(cost_row.constants)), maximize)
    system = LinearSystem(A, np.concatenate(bounds), CoordinateNames(grids))
    model = builder.build_model(system, objective, np.concatenate([[], *masks]), (), is_computed)
    return replace(model, immutable=immutable)


class Linearizer:
    """Collects the linear forms of a problem's constraints in `blocks`."""

    def __init__(self, problem: Any, builder: ModelBuilder) -> None:
        from cvxpy import Constant

        for parameter in problem.parameters():
            if _get_value(parameter) is None:
                raise make_component_error("parameter", parameter.name(), "has no value")
        leaves = (*problem.variables(), *problem.parameters(), *problem.constants())
        if any(leaf.is_complex() for leaf in leaves):
            raise InputError("the problem has complex numbers: state its real and imaginary parts")
        self.blocks: list[RowBlock] = []
        self.variable_ids = {variable.id for variable in problem.variables()}
        self._builder = builder
        self._constants = {id(p): Constant(_get_value(p)) for p in problem.parameters()}

    def add_constraint(
        self, constraint: Any, default_name: str, is_generated: bool = False
    ) -> None:
        """Add the linear form of `constraint`, under its label or else `default_name`."""
        name = constraint.label or default_name
        bounded_by_zero = _BOUNDED_BY_ZERO.get(type(constraint).__name__)
        constraint = self._substitute_parameters(constraint)
        if bounded_by_zero is None or not constraint.is_dcp():
            self._builder.nonlinear_constraints.append(name)
            return
        expression, implied = constraint.expr, ImpliedConstraints()
        if len(constraint.args) == 2 and constraint.args[0].is_constant():
            # cvxpy stores x >= 1 as 1 - x <= 0.
            expression, bounded_by_zero = -expression, bounded_by_zero[::-1]
        expression = _simplify_expression(expression, implied)
        if _is_piecewise_linear(expression):
            expression, auxiliary = _canonicalize_expression(expression)
            self.blocks.append(self._build_block(name, expression, bounded_by_zero))
            self.blocks[-1].is_generated = is_generated
            self._add_generated_constraints(auxiliary, name, "auxiliary")
        else:
            self._builder.nonlinear_constraints.append(name)
        self._add_generated_constraints(implied, name, "domain")

    def add_matrix_attributes(self, variable: Any) -> None:
        """Add the symmetry of `variable` as constraints, and omit its semidefiniteness."""
        cones = [cone for cone in ("PSD", "NSD") if variable.attributes[cone]]
        self._builder.nonlinear_constraints += [f"{cone}[{variable.name()}]" for cone in cones]
        if (cones or variable.attributes["symmetric"]) and variable.shape[-1] > 1:
            *batch, i, j = np.nonzero(np.triu(np.ones(variable.shape, bool), 1))
            difference = variable[(*batch, i, j)] - variable[(*batch, j, i)]
            self.add_constraint(difference == 0, f"symmetry[{variable.name()}]", True)

    def add_objective(self, objective: Any) -> RowBlock:
        """Add the constraints that `objective` implies, and return its affine terms."""
        from cvxpy import Constant
        from cvxpy.atoms.affine.add_expr import AddExpression

        objective = self._substitute_parameters(objective)
        expression, implied = objective.expr, ImpliedConstraints()
        if objective.is_dcp():
            expression = _simplify_expression(expression, implied)
            implied += _find_domain_constraints(expression)
        terms = [term if sign > 0 else -term for sign, term in _split_terms(expression)]
        affine = [term for term in terms if term.is_affine()]
        if len(affine) < len(terms):
            self._builder.omitted_from_objective.append(NONLINEAR_OBJECTIVE)
        expression, auxiliary = _canonicalize_expression(AddExpression([Constant(0), *affine]))
        self._add_generated_constraints(auxiliary, "objective", "auxiliary")
        self._add_generated_constraints(implied, "objective", "domain")
        return self._build_block("objective", expression, (False, False))

    def _build_block(self, name: str, expression: Any, is_bounded: tuple[bool, bool]) -> RowBlock:
        rows = RowBlock(name, expression.shape, is_bounded)
        for sign, term in _split_terms(expression) if rows.size else ():
            if not term.variables():
                value = _convert_to_doubles(term.value, self._builder)
                rows.constants.append(sign * np.broadcast_to(value, rows.shape).ravel())
            else:
                broadcast = term if term.shape == rows.shape else term + np.zeros(rows.shape)
                rows.terms.append(broadcast if sign > 0 else -broadcast)
        return rows

    def _add_generated_constraints(self, items: ImpliedConstraints, owner: str, kind: str) -> None:
        for index, (constraint, is_generated) in enumerate(items):
            self.add_constraint(constraint, f"{owner}[{kind}_{index}]", is_generated)

    def _substitute_parameters(self, node: Any) -> Any:
        return node.tree_copy(self._constants) if node.parameters() else node


def _split_terms(expression: Any, sign: int = 1) -> Iterator[tuple[int, Any]]:
    """Yield (sign, term) for each term of the sum `sign * expression`."""
    kind = type(expression).__name__
    if kind in ("AddExpression", "NegExpression", "Promote"):
        for argument in expression.args:
            yield from _split_terms(argument, -sign if kind == "NegExpression" else sign)
    else:
        yield sign, expression


def _simplify_expression(
    node: Any, implied: ImpliedConstraints, has_affine_parent: bool = False
) -> Any:
    """Return the DCP `node` without indicators, partial problems and atoms of weight 0.

    Appends the constraints that these imply to `implied`.
    """
    from cvxpy import Constant

    kind = type(node).__name__
    if kind == "indicator":
        implied += [(constraint, False) for constraint in node.args]
        return Constant(0)
    if kind == "PartialProblem":
        implied += [(constraint, False) for constraint in node.args[0].constraints]
        return _simplify_expression(node.args[0].objective.expr, implied, has_affine_parent)
    if has_affine_parent and not node.is_affine():  # the parent does not depend on it
        implied += _find_domain_constraints(_simplify_expression(node, implied))
        return Constant(np.zeros(node.shape))
    arguments = [_simplify_expression(item, implied, node.is_affine()) for item in node.args]
    is_unchanged = all(new is old for new, old in zip(arguments, node.args, strict=True))
    return node if is_unchanged else node.copy(arguments)


def _find_domain_constraints(node: Any) -> ImpliedConstraints:
    """Return the domains of the atoms in `node`, except those that signs already guarantee.

    `node.domain` would also repeat the bounds of each variable.
    """
    if node.is_affine():
        return []
    constraints = [
        (item, True)
        for item in node._domain()
        if not (type(item).__name__ == "Inequality" and item.expr.is_nonpos())
    ]
    return constraints + [item for child in node.args for item in _find_domain_constraints(child)]


def _is_piecewise_linear(node: Any) -> bool:
    """Like `node.is_pwl()`, which is False for some such atoms, for example cummax."""
    from cvxpy.atoms.affine.affine_atom import AffAtom
    from cvxpy.reductions.eliminate_pwl.canonicalizers import CANON_METHODS

    if node.is_affine() or node.is_pwl():
        return True
    has_linear_form = isinstance(node, AffAtom) or type(node) in CANON_METHODS
    return has_linear_form and all(map(_is_piecewise_linear, node.args))


def _canonicalize_expression(expression: Any) -> tuple[Any, ImpliedConstraints]:
    """Return an affine expression in auxiliary variables, and the constraints that define them."""
    from cvxpy.reductions import Dcp2Cone

    affine, constraints = Dcp2Cone().canonicalize_tree(expression, affine_above=False)
    return affine, [(constraint, True) for constraint in constraints]


def get_cvxpy_name(component: Any) -> str | None:
    """Return the name of a variable, of one of its entries, or of a labeled constraint."""
    if (
        type(component).__name__ == "index"
        and type(variable := component.args[0]).__name__ == "Variable"
    ):
        indices = np.arange(variable.size).reshape(variable.shape)[component.key].ravel()
        if len(indices) == 1:
            return CoordinateNames([_build_grid(variable.name(), variable.shape)])[int(indices[0])]
    return (
        component.name()
        if type(component).__name__ == "Variable"
        else getattr(component, "label", None)
    )


def _compile_terms(blocks: list[RowBlock], variables: list[Any]) -> None:
    """Fill in the `entries` of `blocks`, and add the constant of each term to `constants`."""
    import cvxpy

    # cvxpy would replace a variable that has attributes by one of another shape.
    plain = {id(item): cvxpy.Variable(item.shape, var_id=item.id) for item in variables}
    zeros = [(cvxpy.Zero(term.tree_copy(plain)), rows) for rows in blocks for term in rows.terms]
    if not zeros:
        return
    try:
        problem = cvxpy.Problem(cvxpy.Minimize(0), [zero for zero, _ in zeros])
        data, _, _ = problem.get_problem_data(cvxpy.SCS, ignore_dpp=True)
    except (ValueError, NotImplementedError) as error:
        raise InputError(f"cvxpy cannot compile the problem: {error!r}") from error
    program = data["param_prob"]
    columns = _map_columns(program, variables)
    A, constants = sp.csr_array(data["A"]), -data["b"]  # each expression is A x - b
    owners, start = {zero.id: rows for zero, rows in zeros}, 0
    for constraint in program.constraints:
        rows = owners[constraint.id]
        row_indices = start + _get_fortran_order(rows.shape)
        block = A[row_indices].tocoo()
        rows.entries.append((block.row, columns[block.col], block.data))
        rows.constants.append(constants[row_indices])
        start += rows.size


def _map_columns(program: Any, variables: list[Any]) -> Indices:
    columns, start = np.empty(program.x.size, np.int64), 0
    for variable in variables:
        if (first := program.var_id_to_col.get(variable.id)) is not None:
            columns[first + _get_fortran_order(variable.shape)] = start + np.arange(variable.size)
        start += variable.size
    return columns


def _get_fortran_order(shape: tuple[int, ...]) -> Indices:
    return np.arange(math.prod(shape)).reshape(shape, order="F").ravel()


def _assemble_matrix(blocks: list[RowBlock], variable_count: int) -> sp.csr_array:
    """Return the matrix with one entry per term, which may include duplicates."""
    parts, start = [(np.empty(0, int), np.empty(0, int), np.empty(0))], 0
    for rows in blocks:
        parts += [(start + row, column, value) for row, column, value in rows.entries]
        start += rows.size
    row, column, value = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(row, kind="stable")
    indptr = np.searchsorted(row[order], np.arange(start + 1))
    return sp.csr_array((value[order], column[order], indptr), shape=(start, variable_count))


def _compute_row_bounds(rows: RowBlock, builder: ModelBuilder) -> Vector:
    constants = np.array([np.zeros(rows.size), *rows.constants])
    with np.errstate(invalid="ignore", over="ignore"):  # `build_model` rejects such a bound
        rhs = 0.0 - constants.sum(axis=0)
    for row in np.flatnonzero(np.count_nonzero(constants, axis=0) > 1).tolist():
        rhs[row] = builder.shift_bound(0.0, constants[:, row].tolist(), rows.name)
    return np.where(rows.bounded_by_zero, rhs[:, None], NO_BOUNDS)


def _compute_variable_bounds(variable: Any, builder: ModelBuilder) -> Vector:
    attributes, bounds = variable.attributes, np.tile(NO_BOUNDS, (variable.size, 1))
    for sense, bound in enumerate(variable.bounds or ()):
        if bound is not None:
            if (value := getattr(bound, "value", bound)) is None:
                cause = f"has the bound {bound} with no value"
                raise make_component_error("variable", variable.name(), cause)
            bounds[:, sense] = _convert_to_doubles(value, builder).ravel()  # or broadcasts size 1
    binary, zero = _get_mask(variable, "boolean"), np.zeros(variable.size, bool)
    if attributes["diag"]:
        zero = np.broadcast_to(np.eye(variable.shape[-1]) == 0, variable.shape).ravel()
    if variable.sparse_idx is not None:
        zero = ~_build_mask(variable, variable.sparse_idx)
    lower, upper = bounds.T
    np.maximum(lower, 0, out=lower, where=binary | zero | attributes["nonneg"] | attributes["pos"])
    np.minimum(upper, 0, out=upper, where=zero | attributes["nonpos"] | attributes["neg"])
    np.minimum(upper, 1, out=upper, where=binary)
    return bounds


def _get_mask(variable: Any, attribute: str) -> Mask:
    """Return the entries of `variable` that have the `attribute` "boolean" or "integer"."""
    indices = getattr(variable, f"{attribute}_idx")
    try:
        coordinates = variable._discrete_numpy_index(indices) if len(indices) else ()
        return _build_mask(variable, coordinates)
    except (ValueError, IndexError) as error:
        cause = f"has invalid indices in {attribute}={indices}: {error}"
        raise make_component_error("variable", variable.name(), cause) from error


def _build_mask(variable: Any, coordinates: Any) -> Mask:
    """Return the flat mask of `coordinates`, which is empty or has indices for each axis."""
    mask = np.zeros(variable.shape or (1,), bool)
    if len(coordinates):
        mask[tuple(np.array(axis, int) for axis in coordinates)] = True
    return mask.ravel()


def _get_value(leaf: Any) -> Any:
    return leaf.value if getattr(leaf, "sparse_idx", None) is None else leaf.value_sparse


def _collect_input_magnitudes(problem: Any, builder: ModelBuilder) -> Vector:
    """Return the absolute values of the parameters and constants of `problem`."""
    values = (_get_value(leaf) for leaf in (*problem.parameters(), *problem.constants()))
    parts = [sp.coo_array(item).data if sp.issparse(item) else item for item in values]
    doubles = [_convert_to_doubles(part, builder).ravel() for part in parts]
    return np.abs(np.concatenate([[1.0], *doubles]))


def _convert_to_doubles(values: Any, builder: ModelBuilder) -> Vector:
    array = values.toarray() if sp.issparse(values) else np.asarray(values)
    if array.dtype == np.float64:
        return array
    distinct, inverse = np.unique(array, return_inverse=True)
    doubles = np.array([builder.to_double(item, INFINITE_BOUND) for item in distinct.tolist()])
    return doubles[inverse].reshape(array.shape)


def _build_grid(name: str, shape: tuple[int, ...]) -> Grid:
    return Grid(name, [range(length) for length in shape], np.arange(math.prod(shape)))
