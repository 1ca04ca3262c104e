"""Time epra against general LP solvers, on instances whose partition is known.

    python benchmarks/compare/race.py                      every case
    python benchmarks/compare/race.py web:1e5 thin:1e4     these, keeping the other saved results
    python benchmarks/compare/race.py --redraw             the tables and plot, from saved results

The peers need: pip install 'highspy[extras]' clarabel ortools
"""

import argparse
import json
import sys
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import race_tables
import report
from peers import PEERS
from runs import Outcome, run_partition_trial
from time_limits import LIMIT_GROWTH, find_fastest_peer, is_rerun_needed

from epra import instances

FAMILIES = ("streets", "lattice", "web", "panel", "staircase", "planted", "thin")
CASES = [
    *(f"{family}:1e2" for family in ("streets", "planted")),
    *(f"{family}:1e3" for family in ("panel", "staircase")),
    *(f"{family}:1e5" for family in FAMILIES),
    *(f"{family}:1e6" for family in FAMILIES[:5]),
]


def parse_case(text: str) -> tuple[str, int]:
    family, _, columns = text.partition(":")
    if family not in FAMILIES:
        raise argparse.ArgumentTypeError(f"the families are {', '.join(FAMILIES)}")
    try:
        return family, int(float(columns))
    except ValueError, OverflowError:
        raise argparse.ArgumentTypeError(f"write a case as {family}:1e5, not {text}") from None


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("cases", nargs="*", type=parse_case, metavar="FAMILY:COLUMNS")
    add("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="none: time epra alone")
    add("--cap-seconds", type=float, default=120, help="for the fastest peer (default: 120)")
    add("--peer-columns", type=float, default=1e5, help="maximum columns at which peers run")
    add("--limit", type=float, default=300, help="seconds for a run of epra")
    add("--skip-no-presolve", action="store_true", help="leave out the run with presolve=False")
    add("--results", type=Path, default=Path(__file__).with_suffix(".json"))
    add("--plot", type=Path, default=report.IMAGE_DIRECTORY / "race.png")
    add("--redraw", action="store_true", help="run nothing")
    return parser.parse_args()


def run_case(family: str, columns: int, args: argparse.Namespace) -> dict[str, Outcome]:
    instance = getattr(instances, family)(columns)
    outcomes: dict[str, Outcome] = {}

    def run_solver(name: str, solver: str, limit: float, **settings: Any) -> Outcome:
        if is_rerun_needed(outcomes.get(name), limit):
            outcomes[name] = run_partition_trial(solver, instance, limit, **settings)
            report.log_outcome(f"{family}:{columns} {name}", outcomes[name])
        return outcomes[name]

    run_solver("epra", "epra", args.limit)
    if not args.skip_no_presolve:
        run_solver(race_tables.NO_PRESOLVE, "epra", args.limit, presolve=False)
    if columns <= args.peer_columns:
        initial_limit = LIMIT_GROWTH * outcomes["epra"].seconds
        find_fastest_peer(
            args.peers,
            lambda peer, limit: run_solver(peer, peer, limit),
            initial_limit,
            args.cap_seconds,
        )
    return outcomes


def main() -> int:
    args = parse_arguments()
    saved = json.loads(args.results.read_text()) if args.results.exists() else {}
    if args.redraw and not saved:
        sys.exit(f"{args.results} holds no results: run without --redraw first")
    if not args.redraw:
        if saved.get("machine") != report.describe_machine():
            saved = {"machine": report.describe_machine(), "versions": {}, "cases": {}}
        saved["versions"] |= {peer: version(PEERS[peer].package) for peer in args.peers}
        for family, columns in args.cases or map(parse_case, CASES):
            outcomes = run_case(family, columns, args)
            case = saved["cases"].setdefault(f"{family}:{columns}", {})
            case |= {name: asdict(outcome) for name, outcome in outcomes.items()}
            args.results.write_text(json.dumps(saved, indent=1) + "\n")

    results = {
        parse_case(case): {name: Outcome(**fields) for name, fields in outcomes.items()}
        for case, outcomes in saved["cases"].items()
    }
    order = sorted(results, key=lambda case: (case[1], FAMILIES.index(case[0])))
    results = {case: results[case] for case in order}
    race_tables.print_times(results)
    race_tables.print_growth(results)
    race_tables.print_peers(saved["versions"])
    print(f"Measured on {saved['machine']}.")
    race_tables.plot_times(results, args.plot)
    return int(not all(outcomes["epra"].is_correct for outcomes in results.values()))


if __name__ == "__main__":
    sys.exit(main())
