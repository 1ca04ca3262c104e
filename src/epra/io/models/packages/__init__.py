"""Converts the in-memory models of modeling packages, none of which is a dependency."""

from collections.abc import Callable, Iterable
from numbers import Number
from typing import Any, NamedTuple

from epra.errors import InputError
from epra.io.models.model import Model
from epra.io.models.packages.cvxpy import convert_cvxpy, get_cvxpy_name
from epra.io.models.packages.highs import convert_highs
from epra.io.models.packages.linopy import convert_linopy
from epra.io.models.packages.ortools import convert_ortools
from epra.io.models.packages.pulp import convert_pulp
from epra.io.models.packages.pyomo import convert_pyomo


class Package(NamedTuple):
    classes: tuple[str, ...]  # the names of the model classes or of their base classes
    expected: str
    convert: Callable[[Any], Model]


_PACKAGES = {
    "highspy": Package(
        ("_Highs", "HighsModel", "HighsLp"), "a Highs, HighsModel or HighsLp", convert_highs
    ),
    "pulp": Package(("LpProblem",), "an LpProblem", convert_pulp),
    "pyomo": Package(("BlockData",), "a ConcreteModel or one Block", convert_pyomo),
    "linopy": Package(("Model",), "a linopy.Model", convert_linopy),
    "cvxpy": Package(("Problem",), "a cvxpy.Problem", convert_cvxpy),
    "ortools": Package(
        ("Solver", "Model", "MPModelProto", "ModelProto"),
        "a pywraplp.Solver, a model_builder.Model or a mathopt.Model",
        convert_ortools,
    ),
}


# Unsupported packages, with the call that exports their models.
_EXPORT_CALLS = {
    "gurobipy": 'model.write("model.mps")',
    "cplex": 'model.write("model.mps")',
    "docplex": 'model.export_as_lp("model.lp")',
    "pyscipopt": 'model.writeProblem("model.mps")',
    "mip": 'model.write("model.lp")',
    "xpress": 'problem.writeProb("model.mps")',
    "mosek.fusion": 'model.writeTask("model.mps")',
    "mosek": 'task.writedata("model.mps")',
    "optlang": "the text of model.to_lp()",
}
_EXPORT = "write the model to a file with {}, and pass the file's path"
_RESTATE = "state its linear constraints in a model_builder.Model, and pass that"
_ADVICE = {
    "ortools.sat": _RESTATE,
    "ortools.constraint_solver": _RESTATE,
    **{module: _EXPORT.format(call) for module, call in _EXPORT_CALLS.items()},
    "cobra": "pass it to epra.metabolic, or " + _EXPORT.format("the text of model.solver.to_lp()"),
    "pypsa": "pass the linopy model that network.optimize.create_model() returns",
}
_MODULES = (*_ADVICE, *_PACKAGES)
_GENERAL_ADVICE = (
    "pass arrays as for scipy's linprog, the path of an MPS or LP file, or a model of highspy, "
    "PuLP, Pyomo, linopy, cvxpy or OR-Tools"
)
# An object with one of these may be a matrix, or scipy's LinearConstraint.
_ARRAY_ATTRIBUTES = ("__len__", "__array__", "__array_interface__", "shape", "lb")


def is_from_package(value: object) -> bool:
    """Return whether `value` is an object of a supported package."""
    return _find_module(value, _PACKAGES) is not None


def is_foreign_object(value: object) -> bool:
    """Return whether `value` is for `convert_package_model` to convert or to reject."""
    value = _unwrap_list(value)
    if _find_module(value, _MODULES):
        return True
    is_array = value is None or isinstance(value, Number)
    return not (is_array or any(hasattr(value, attribute) for attribute in _ARRAY_ATTRIBUTES))


def convert_package_model(value: object) -> Model:
    """Return the `Model` for a package's model, or raise InputError with what to pass instead."""
    item = _unwrap_list(value)
    module = _find_module(item, _MODULES) or ""
    advice = _ADVICE.get(module, _GENERAL_ADVICE)
    if package := _PACKAGES.get(module):
        if any(cls.__name__ in package.classes for cls in _find_bases(value, module)):
            return package.convert(value)
        advice = f"pass {package.expected}"
    name = f"{(module or type(item).__module__).partition('.')[0]}'s {type(item).__name__}"
    raise InputError(f"{'' if item is value else 'a list of '}{name} is not supported: {advice}")


def get_package_name(component: Any) -> str | None:
    """Return the name in a result of a package's variable or constraint, if it is known."""
    if _find_module(component, ["cvxpy"]):
        return get_cvxpy_name(component)
    name = getattr(component, "name", None) if is_from_package(component) else None
    name = name() if callable(name) else name
    return name if isinstance(name, str) else None


def _unwrap_list(value: object) -> object:
    """Return the first item of a list of a package's objects, and otherwise `value`."""
    if isinstance(value, list | tuple) and value and _find_module(value[0], _MODULES):
        return value[0]
    return value


def _find_module(value: object, modules: Iterable[str]) -> str | None:
    """Return the first of `modules` that defines a base class of `value`, without importing it."""
    return next((module for module in modules if _find_bases(value, module)), None)


def _find_bases(value: object, module: str) -> list[type]:
    return [cls for cls in type(value).__mro__ if f"{cls.__module__}.".startswith(f"{module}.")]
