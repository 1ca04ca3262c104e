"""The options of a solve, as one frozen and validated record. Imports no numerical library."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, get_args

from epra.errors import InputError, format_suggestion

BasicProcedure = Literal["smooth", "perceptron", "von-neumann", "away-steps"]
MethodName = Literal["auto", "newton", BasicProcedure]
RescalingName = Literal["multi", "single"]
ProjectorName = Literal["auto", "cg", "lsqr", "dense"]
PetscPreconditionerName = Literal["gamg", "hypre"]  # only on MPI ranks
PreconditionerName = Literal[
    "auto", "amg", "jacobi", "factor", "none", "approx-chol", "extended", PetscPreconditionerName
]
# Maps the rescaled matrix B, a scipy CSR array, to the argument M of scipy's cg for B B'.
PreconditionerFactory = Callable[[Any], object]
# An exact proof reads an entry as the shortest decimal that rounds to it, or as the double itself.
ExactMode = Literal["decimal", "binary"]

BASIC_PROCEDURES = get_args(BasicProcedure)
PETSC_PRECONDITIONERS = get_args(PetscPreconditionerName)
EXACT_MODES = get_args(ExactMode)
CHOICES = {
    "method": get_args(MethodName),
    "rescaling": get_args(RescalingName),
    "projector": get_args(ProjectorName),
    "preconditioner": get_args(PreconditionerName),
}


class KeywordOptions(TypedDict, total=False):
    """The options that `solve` takes only by keyword."""

    presolve: bool
    balance: bool
    max_rounds: int | None
    threads: int | None
    checkpoint: str | os.PathLike[str] | None
    exact: ExactMode | None
    epsilon: float
    cap: float | None
    max_steps: int | None
    shortcuts: bool | None
    progress: bool


class Options(KeywordOptions, total=False):
    """The fields of `Settings`, as keyword arguments."""

    method: MethodName
    rescaling: RescalingName
    projector: ProjectorName
    preconditioner: PreconditionerName | PreconditionerFactory
    time_limit: float | None


@dataclass(frozen=True, kw_only=True)
class Settings:
    method: MethodName = "auto"
    rescaling: RescalingName = "multi"
    projector: ProjectorName = "auto"
    preconditioner: PreconditionerName | PreconditionerFactory = "auto"
    presolve: bool = True
    balance: bool = True
    time_limit: float | None = None  # seconds
    max_rounds: int | None = None  # None: the method's own limit
    threads: int | None = None  # None: every core that the process may use
    checkpoint: str | os.PathLike[str] | None = None
    exact: ExactMode | None = None  # prove the partition for A itself
    progress: bool = field(default=False, compare=False)  # may differ between MPI ranks
    # For the paper's method only:
    epsilon: float = 0.5  # a basic procedure ends at |(Pz)+|_1 <= epsilon |z|_inf
    cap: float | None = None  # the initial bound on a rescaling factor; None: by projector
    max_steps: int | None = None  # per call of a basic procedure
    shortcuts: bool | None = None  # fewer steps than the paper's; None: except with dense QR

    @classmethod
    def from_options(cls, options: Options) -> "Settings":
        names = [item.name for item in fields(cls)]
        for name in options.keys() - names:
            raise InputError(f"unknown option {name!r}{format_suggestion(name, names)}")
        return cls(**options)

    @property
    def method_name(self) -> str:
        return "newton" if self.method == "auto" else self.method

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            value = getattr(self, name)
            is_factory = name == "preconditioner" and callable(value)
            is_choice = isinstance(value, str) and value in choices
            self._require(name, is_choice or is_factory, "one of " + ", ".join(choices))
        is_mode = isinstance(self.exact, str) and self.exact in EXACT_MODES
        self._require("exact", is_mode or self.exact is None, "decimal or binary")
        for name in ("presolve", "balance", "progress"):
            self._require(name, getattr(self, name) in (True, False), "True or False")
        self._require("shortcuts", self.shortcuts in (True, False, None), "True, False or None")
        for name in ("max_rounds", "max_steps", "threads"):
            count = getattr(self, name)
            is_count = isinstance(count, Integral) and _as_float(count) >= 1
            self._require(name, count is None or is_count, "a positive integer")
        limit = self.time_limit
        self._require("time_limit", limit is None or _as_float(limit) >= 0, "0 or more seconds")
        self._require("epsilon", 0 < _as_float(self.epsilon) < 1, "between 0 and 1")
        is_cap_valid = self.cap is None or 1 < _as_float(self.cap) < math.inf
        self._require("cap", is_cap_valid, "a finite number above 1")
        self._require("checkpoint", isinstance(self.checkpoint, str | os.PathLike | None), "a path")

    def _require(self, name: str, is_valid: bool, expected: str) -> None:
        if not is_valid:
            raise InputError(f"{name} must be {expected}, not {getattr(self, name)!r}")


def _as_float(value: object) -> float:
    """Return `value` as a float, or nan (which fails every comparison) if it is not a number."""
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
