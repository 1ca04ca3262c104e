"""Find where x >= 0 with A x = 0 can be positive, and where A'y >= 0 can, with a proof."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epra.applications.linear import Feasibility, Miss, Move, Side, Step, feasible
    from epra.applications.metabolic import metabolic
    from epra.applications.metabolic.result import Conflict, MetabolicResult, Why
    from epra.applications.separation import Separation, separation
    from epra.applications.separation.diagnosis.report import Explanation
    from epra.applications.separation.result import Equation
    from epra.errors import InputError
    from epra.io import read
    from epra.result import Certificate, Result, Round, Stats, Status
    from epra.solver import solve, verify
    from epra.solver.projector import Projector

__version__ = "0.3.0"

# Names are imported on first use, so that `epra --help` loads neither numpy nor scipy.
_EXPORTS = {
    "applications.linear": ("Feasibility", "Miss", "Move", "Side", "Step", "feasible"),
    "applications.metabolic": ("metabolic",),
    "applications.metabolic.result": ("Conflict", "MetabolicResult", "Why"),
    "applications.separation": ("Separation", "separation"),
    "applications.separation.diagnosis.report": ("Explanation",),
    "applications.separation.result": ("Equation",),
    "errors": ("InputError",),
    "io": ("read",),
    "result": ("Certificate", "Result", "Round", "Stats", "Status"),
    "solver": ("solve", "verify"),
    "solver.projector": ("Projector",),
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
# A literal, so that type checkers see the names as exported.
__all__ = [
    "Certificate", "Conflict", "Equation", "Explanation", "Feasibility", "InputError",
    "MetabolicResult", "Miss", "Move", "Projector", "Result", "Round", "Separation", "Side",
    "Stats", "Status", "Step", "Why", "feasible", "metabolic", "read", "separation", "solve",
    "verify",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF and name != "instances":
        raise AttributeError(f"module 'epra' has no attribute {name!r}")
    with import_module("epra.resources").guard_imports():
        if name == "instances":
            return import_module("epra.instances")
        return getattr(import_module(f"epra.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__", "instances"]
