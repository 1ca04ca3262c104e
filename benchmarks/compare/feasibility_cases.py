"""The linear systems of feasibility.py, and the trial that runs a solver on one."""

import json
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from peers import run_clp, run_highs, run_pdlp
from runs import Outcome

import epra
from epra import instances
from epra.instances import System
from epra.io.models import is_model_path, read_model

SHAPES = {
    "power": instances.power,
    "freight": instances.freight,
    "heat": partial(instances.heat, centred=False),  # otherwise the midpoint is feasible
    "tables": instances.tables,
    "factory": instances.factory,
    "words": instances.words,
    "pagerank": instances.pagerank,
    "masonry": instances.masonry,
    "scan": instances.scan,
    "traffic": instances.traffic,
}
BOUND_NAMES = ("row_lower", "row_upper", "lower", "upper")
VERDICTS = {True: "feasible", False: "infeasible"}
EPRA_MODES = ("epra", "verdict")  # the full answer, and the verdict alone
TOLERANCE = 4e-9  # of a row's terms: the certificate's 1e-9, plus this check's rounding


class Case(NamedTuple):
    name: str
    is_generated: bool
    load: Callable[[], tuple[System, bool | None]]  # with whether it is feasible, if that is known


def parse_cases(text: str) -> list[Case]:
    """Return the cases for `text`: SHAPE:SIZE, a model file, or a directory of them."""
    path = Path(text)
    if path.exists():
        children = sorted(path.iterdir()) if path.is_dir() else []
        paths = [child for child in children if child.suffix == ".npz" or is_model_path(child)]
        if path.is_dir() and not paths:
            raise ValueError(f"{text} holds no .mps, .lp or .npz file")
        return [
            Case(_get_case_name(child), False, partial(_read_case, child))
            for child in paths or [path]
        ]
    shape, _, size = text.partition(":")
    if shape not in SHAPES:
        raise ValueError(f"{text} is no file or directory, and the shapes are {', '.join(SHAPES)}")
    try:
        n = int(float(size))
    except ValueError, OverflowError:
        raise ValueError(f"write a case as {shape}:1e5, not {text}") from None
    return [Case(f"{shape}:{n}", True, lambda: (SHAPES[shape](n), True))]


def compute_fingerprint(system: System) -> int:
    """Return a checksum of `system`, which ties saved results to it whatever its file name."""
    A, checksum = system.A, 0
    for array in (A.indptr, A.indices, A.data, *(getattr(system, name) for name in BOUND_NAMES)):
        checksum = zlib.crc32(np.ascontiguousarray(array, float), checksum)
    return checksum


def _get_case_name(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() in (".gz", ".bz2", ".xz") else path.stem


def _read_case(path: Path) -> tuple[System, bool | None]:
    if path.suffix == ".npz":
        with np.load(path) as file:
            bounds = [file[name] for name in BOUND_NAMES]
            entries = file["data"], file["indices"], file["indptr"]
        A = sp.csr_array(sp.csc_array(entries, (len(bounds[0]), len(bounds[2]))), dtype=float)
    else:
        system = read_model(path).system
        A, bounds = (
            system.A,
            [*system.bounds[: system.row_count].T, *system.bounds[system.row_count :].T],
        )
    truth_path = path.with_name("truth.json")
    truth = (
        json.loads(truth_path.read_text()).get(_get_case_name(path), {})
        if truth_path.exists()
        else {}
    )
    return System(A, *bounds, implicit_equalities=truth.get("tight")), truth.get("feasible")


@dataclass
class FeasibilityTrial:
    """Decides `system` by `solver`: one of EPRA_MODES, "clp", "pdlp" or a HiGHS solver."""

    solver: str
    system: System
    expected: bool | None
    threads: int | None

    def prepare(self) -> None:
        # Presolve alone does not decide this one, so each solver's own code is loaded.
        replace(self, system=instances.heat(64)).solve()

    def solve(self) -> Any:
        system = self.system
        options = {"threads": self.threads} if self.threads else {}
        if self.solver in EPRA_MODES:
            options["verdict_only"] = self.solver == "verdict"
            return epra.feasible(system.constraints, system.bounds, **options)
        if run := {"clp": run_clp, "pdlp": run_pdlp}.get(self.solver):
            return run(system)
        return run_highs(system, np.zeros(len(system.lower)), solver=self.solver, **options)[1]

    def verify(self, answer: Any) -> Outcome:
        """Return the outcome. If it is correct, its detail is "feasible" or "infeasible"."""
        is_epra = self.solver in EPRA_MODES
        feasible = (
            answer.feasible if is_epra else {"Optimal": True, "Infeasible": False}.get(answer)
        )
        if feasible is None:
            return Outcome("undecided", detail=str(answer.status if is_epra else answer))
        if self.expected not in (None, feasible):
            return Outcome("wrong", detail=VERDICTS[feasible])
        if is_epra and (error := find_certificate_error(self.system, answer)):
            return Outcome("wrong", detail=error)
        iteration_count = answer.stats.krylov_steps if is_epra else 0
        return Outcome("right", krylov_steps=iteration_count, detail=VERDICTS[feasible])


def find_certificate_error(system: System, answer: Any) -> str:
    """Return what is wrong with the point or multipliers, or "". Shares no code with epra."""
    M = sp.vstack([system.A, sp.eye_array(len(system.lower))], format="csr")
    lower, upper = np.r_[system.row_lower, system.lower], np.r_[system.row_upper, system.upper]
    if answer.feasible:
        activity, magnitude = M @ answer.x, abs(M) @ np.abs(answer.x)
        if not (np.maximum(lower - activity, activity - upper) <= TOLERANCE * magnitude).all():
            return "the point violates a constraint"
        if answer.implicit_equalities is None:
            return ""
        expected_count, actual_count = system.implicit_equalities, len(answer.implicit_equalities)
        return (
            ""
            if expected_count in (None, actual_count)
            else f"{actual_count} implicit equalities, not {expected_count}"
        )
    lower_multipliers, upper_multipliers = np.r_[
        answer.row_multipliers, answer.variable_multipliers
    ].T
    residual, magnitude = (
        M.T @ (lower_multipliers - upper_multipliers),
        abs(M).T @ (lower_multipliers + upper_multipliers),
    )
    if (
        min(lower_multipliers.min(), upper_multipliers.min()) < 0
        or not (np.abs(residual) <= TOLERANCE * magnitude).all()
    ):
        return "the multipliers do not cancel the variables"
    gap = lower_multipliers @ np.where(lower_multipliers, lower, 0) - upper_multipliers @ np.where(
        upper_multipliers, upper, 0
    )
    return "" if 0 < gap < np.inf else "the multipliers show no contradiction"
