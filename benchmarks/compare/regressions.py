"""Time and peak memory of epra.separation on large regressions whose separated rows are known."""

import argparse
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import report
from runs import Outcome, run_trial

import epra
from epra import instances

WARM_UP_ROWS = 5000
DESIGNS = {
    "logit": ("Logit, 50 regressors", instances.logit),
    "dummy": (
        "The same, one of them a separating dummy",
        lambda rows: instances.logit(rows, separated=rows // 1000),
    ),
    "workers": ("Poisson, worker, firm and year effects", instances.workers),
}


@dataclass
class SeparationTrial:
    design: str
    rows: int

    def prepare(self) -> None:
        """Generate the data in the worker, since a copy from the pipe would count as memory."""
        generate = DESIGNS[self.design][1]
        self.regression = generate(WARM_UP_ROWS)
        self.solve()
        self.regression = generate(self.rows)

    def solve(self) -> Any:
        regression = self.regression
        return epra.separation(
            y=regression.y, x=regression.x, fe=regression.fe, family=regression.family
        )

    def verify(self, answer: Any) -> Outcome:
        if answer.status != "solved":
            return Outcome("undecided", detail=str(answer.status))
        expected = np.flatnonzero(self.regression.separated)
        verdict = "right" if np.array_equal(answer.separated, expected) else "wrong"
        return Outcome(verdict, detail=f"{len(expected):,}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--rows", type=float, nargs="+", default=[1e6])
    parser.add_argument("--limit", type=float, default=300, help="seconds for one run")
    args = parser.parse_args()
    table, all_correct = [], True
    for design in args.designs:
        for rows in map(int, args.rows):
            outcome = run_trial(SeparationTrial(design, rows), args.limit)
            report.log_outcome(f"{design}:{rows}", outcome)
            all_correct &= outcome.is_correct
            cells = (
                [outcome.detail, report.format_number(outcome.peak_mb)]
                if outcome.is_correct
                else [""] * 2
            )
            table.append(
                [DESIGNS[design][0], f"{rows:,}", cells[0], report.format_time(outcome), cells[1]]
            )
    report.print_table(["Regression", "Rows", "Separated", "Seconds", "Peak MB"], table)
    print(f"Measured on {report.describe_machine()}.")
    return int(not all_correct)


if __name__ == "__main__":
    sys.exit(main())
