"""Time epra.feasible against CLP and HiGHS, on application shapes and real models.

    python benchmarks/compare/feasibility.py                    the six shapes
    python benchmarks/compare/feasibility.py heat:1e5 DIRECTORY a shape, and a directory of models
    python benchmarks/compare/feasibility.py --again epra verdict    rerun epra, but no peer
    python benchmarks/compare/feasibility.py --redraw           the tables, from saved results

Each run is saved as it ends, and is not repeated. For the peers: pip install 'highspy[extras]' cylp
"""

import argparse
import json
import sys
from contextlib import suppress
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from zipfile import BadZipFile

import report
from feasibility_cases import (
    EPRA_MODES,
    VERDICTS,
    Case,
    FeasibilityTrial,
    compute_fingerprint,
    parse_cases,
)
from feasibility_tables import PEERS, SystemResults, print_details, print_summary
from runs import Outcome, run_trial
from time_limits import LIMIT_GROWTH, find_fastest_peer, is_rerun_needed

from epra.storage import open_atomic

CASES = ["power:1e5", "freight:1e5", "heat:3e4", "tables:1e5", "factory:1e5", "words:3e4"]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("cases", nargs="*", default=CASES, metavar="CASE", help="SHAPE:SIZE, a file or a directory")
    add("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="none: time epra alone")
    add("--limit", type=float, default=600, help="seconds for one run (default: 600)")
    add("--every-peer", action="store_true", help="give every peer the full --limit")
    add("--threads", type=int, help="for epra and HiGHS alike (default: each one's own choice)")
    add("--again", nargs="+", choices=[*EPRA_MODES, *PEERS], default=[], help="rerun these solvers")
    add("--results", type=Path, default=Path(__file__).with_suffix(".json"))
    add("--redraw", action="store_true", help="run nothing")
    args = parser.parse_args()
    try:
        args.cases = [case for text in args.cases for case in parse_cases(text)]
    except ValueError as error:
        parser.error(str(error))
    names = [case.name for case in args.cases]
    if repeated := {name for name in names if names.count(name) > 1}:
        parser.error(f"two cases are named {min(repeated)}")
    return args


class Results:
    """The completed runs, stored in the JSON file at `path`."""

    def __init__(self, path: Path) -> None:
        saved = json.loads(path.read_text()) if path.exists() else {}
        self.path, self.setting = path, saved.get("setting")
        self.entries: dict[str, SystemResults] = {}
        for fields in saved.get("systems", []):
            outcomes = {
                solver: Outcome(**outcome) for solver, outcome in fields["outcomes"].items()
            }
            self.entries[fields["name"]] = SystemResults(**fields | {"outcomes": outcomes})

    def save(self) -> None:
        saved = {"setting": self.setting, "systems": [*map(asdict, self.entries.values())]}
        with open_atomic(self.path) as file:
            file.write(f"{json.dumps(saved, indent=1)}\n".encode())


def run_case(case: Case, results: Results, args: argparse.Namespace) -> None:
    try:
        system, expected_feasible = case.load()
    except (ValueError, KeyError, OSError, BadZipFile) as error:
        sys.exit(f"cannot load {case.name}: {error}")
    entry, checksum = results.entries.get(case.name), compute_fingerprint(system)
    if entry is None or entry.fingerprint != checksum:
        entry = SystemResults(
            case.name, case.is_generated, [*system.A.shape, system.A.nnz], checksum, {}
        )
    outcomes = entry.outcomes
    for solver in args.again:
        outcomes.pop(solver, None)

    def run_solver(solver: str, limit: float, expected: bool | None) -> Outcome:
        if not is_rerun_needed(outcomes.get(solver), limit):
            return outcomes[solver]
        outcome = run_trial(FeasibilityTrial(solver, system, expected, args.threads), limit)
        report.log_outcome(f"{case.name} {solver}", outcome)
        if outcome.verdict == "unable":
            sys.exit(f"{solver} does not start" + ": is it installed?" * (solver in PEERS))
        outcomes[solver], results.entries[case.name] = outcome, entry
        results.save()
        return outcome

    run_solver("epra", args.limit, expected_feasible)
    if expected_feasible is None and entry.epra_outcome.is_correct:  # its proof has been checked
        expected_feasible = entry.epra_outcome.detail == VERDICTS[True]
    run_solver("verdict", args.limit, expected_feasible)
    if args.every_peer:
        for peer in args.peers:
            run_solver(peer, args.limit, expected_feasible)
        return
    initial_limit = (
        entry.peer_outcome.seconds
        if entry.is_decided_by_peer
        else LIMIT_GROWTH * entry.epra_outcome.seconds
    )
    find_fastest_peer(
        args.peers,
        lambda peer, limit: run_solver(peer, limit, expected_feasible),
        initial_limit,
        args.limit,
    )


def describe_setting(threads: int | None) -> str:
    peer_versions = ""
    for package in ("highspy", "cylp"):
        with suppress(PackageNotFoundError):
            peer_versions += f", {package} {version(package)}"
    return report.describe_machine() + peer_versions + (f"; threads={threads}" if threads else "")


def main() -> int:
    args = parse_arguments()
    results = Results(args.results)
    if not args.redraw:
        if results.setting not in (None, describe_setting(args.threads)):
            sys.exit(
                f"{args.results} was measured on {results.setting}, and this is "
                f"{describe_setting(args.threads)}: delete it, or name another file with --results"
            )
        results.setting = describe_setting(args.threads)
        for case in args.cases:
            run_case(case, results, args)
    if not results.entries:
        sys.exit(f"{args.results} holds no results: run without --redraw first")

    generated = [entry for entry in results.entries.values() if entry.is_generated]
    real = [entry for entry in results.entries.values() if not entry.is_generated]
    print_details(generated + real, args.every_peer)
    print_summary({"Generated": generated, "Real": real})
    print(f"Measured on {results.setting}.")
    epra_outcomes = (
        entry.outcomes[kind] for entry in results.entries.values() for kind in EPRA_MODES
    )
    return int(not all(outcome.is_correct for outcome in epra_outcomes))


if __name__ == "__main__":
    sys.exit(main())
