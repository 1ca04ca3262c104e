"""Time epra's IIS search against HiGHS's getIis, on two mistakes in feasible models.

    python benchmarks/compare/conflicts.py                      three shapes
    python benchmarks/compare/conflicts.py power:1e5 DIRECTORY  a shape, and a directory of models

A typo moves one row's bound past what the other rows allow. A cap is a budget on all variables,
1% under the least that they need. HiGHS finds both limits, outside the timing: pip install highspy
"""

import argparse
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import report
import scipy.sparse as sp
from feasibility_cases import find_certificate_error, parse_cases
from peers import build_highs_model, run_highs
from runs import Outcome, run_trial

import epra
from epra import instances
from epra.instances import System

CASES = ["power:1e4", "freight:1e4", "factory:1e4"]
RELATIVE_VIOLATION = 0.01  # of the modified bound
MAX_ROW_ATTEMPTS = 20  # to find a row whose activity is bounded
IRREDUCIBLE_IIS = 2 + 4  # HiGHS's strategy: from the whole LP, and then made irreducible


def compute_minimum(system: System, cost: np.ndarray) -> float | None:
    model, status = run_highs(system, cost, solver="ipm")
    return model.getObjectiveValue() if status == "Optimal" else None


def add_typo(system: System, rng: np.random.Generator) -> System | None:
    for row in rng.permutation(np.flatnonzero(np.isfinite(system.row_upper)))[:MAX_ROW_ATTEMPTS]:
        lower, upper = system.row_lower.copy(), system.row_upper.copy()
        lower[row], upper[row] = -np.inf, np.inf
        relaxed = replace(system, row_lower=lower, row_upper=upper)
        if (limit := compute_minimum(relaxed, system.A[[row]].toarray()[0])) is not None:
            upper[row] = limit - RELATIVE_VIOLATION * max(abs(limit), 1)
            lower[row] = upper[row] + system.row_lower[row] - system.row_upper[row]
            return System(system.A, lower, upper, system.lower, system.upper)
    return None


def add_budget(system: System, rng: np.random.Generator) -> System | None:
    costs = rng.integers(1, 9, len(system.lower)) * np.isfinite(system.lower).astype(float)
    if (limit := compute_minimum(system, costs)) is None:
        return None
    A = sp.vstack([system.A, sp.csr_array(costs[None])], format="csr")
    cap = limit - RELATIVE_VIOLATION * max(abs(limit), 1)
    rows = np.append(system.row_lower, -np.inf), np.append(system.row_upper, cap)
    return System(A, *rows, system.lower, system.upper)


MISTAKES = {"typo": add_typo, "cap": add_budget}


@dataclass
class IisTrial:
    """Finds an IIS by "getIis", "epra" or epra with "repair". The detail is its row count."""

    solver: str
    system: System

    def prepare(self) -> None:
        replace(self, system=instances.heat(64)).solve()

    def solve(self) -> Any:
        system = self.system
        if self.solver == "getIis":
            zero_cost = np.zeros(len(system.lower))
            return build_highs_model(system, zero_cost, iis_strategy=IRREDUCIBLE_IIS).getIis()[1]
        return epra.feasible(system.constraints, system.bounds, repair=self.solver == "repair")

    def verify(self, answer: Any) -> Outcome:
        if self.solver == "getIis":
            row_count = len(answer.row_index_)
            return Outcome("right", detail=f"{row_count:,}") if row_count else Outcome("undecided")
        if not answer.irreducible or (self.solver == "repair" and not answer.repair_is_least):
            return Outcome("undecided", detail="; ".join(answer.notes))
        if error := find_certificate_error(self.system, answer):
            return Outcome("wrong", detail=error)
        return Outcome("right", detail=f"{np.count_nonzero(answer.row_multipliers):,}")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=CASES, metavar="CASE")
    parser.add_argument("--limit", type=float, default=20, help="seconds for one run (default: 20)")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    try:
        cases = [case for text in args.cases for case in parse_cases(text)]
    except ValueError as error:
        parser.error(str(error))

    table_rows, is_correct = [], True
    for case in cases:
        for mistake, add_mistake in MISTAKES.items():
            if (system := add_mistake(case.load()[0], np.random.default_rng(args.seed))) is None:
                continue
            solvers = "epra", "repair", "getIis"
            epra_outcome, repair_outcome, highs_outcome = (
                run_trial(IisTrial(s, system), args.limit) for s in solvers
            )
            report.log_outcome(f"{case.name} {mistake}", epra_outcome)
            is_correct &= epra_outcome.is_correct and repair_outcome.is_correct
            times = map(report.format_time, (epra_outcome, repair_outcome, highs_outcome))
            row_counts = (
                outcome.detail * outcome.is_correct for outcome in (epra_outcome, highs_outcome)
            )
            table_rows.append([case.name, mistake, f"{system.A.nnz:,}", *times, *row_counts])
    times = ["epra, s", "with its repair, s", "getIis, s"]
    report.print_table(
        ["Model", "Mistake", "Nonzeros", *times, "epra's rows", "getIis's"], table_rows, 2
    )
    print(f"Measured on {report.describe_machine()}.")
    return int(not is_correct)


if __name__ == "__main__":
    sys.exit(main())
