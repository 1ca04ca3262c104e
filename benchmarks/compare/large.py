"""Time and memory of epra.feasible on systems whose factor fills in, beside PDLP and HiGHS.

The peers run at the last size, and are stopped once they have taken as long as epra.
They need: pip install highspy ortools
"""

import argparse
import sys

import report
from feasibility_cases import SHAPES, FeasibilityTrial
from runs import run_trial

TITLES = {
    "pagerank": "PageRank",
    "masonry": "Grains in a box",
    "scan": "Tomography",
    "traffic": "City traffic",
    "heat": "Heat in a solid",
}
PEERS = {"pdlp": "PDLP", "ipx": "HiGHS IPX"}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--shapes", nargs="+", choices=TITLES, default=list(TITLES))
    add("--sizes", nargs="+", type=float, default=[1e5, 3e5, 1e6], help="in variables")
    add("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    add("--limit", type=float, default=300, help="seconds for one run of epra")
    args = parser.parse_args()

    scaling_rows, comparison_rows, is_correct = [], [], True
    for shape in args.shapes:
        for size in args.sizes:
            system = SHAPES[shape](int(size))
            epra_outcome = run_trial(FeasibilityTrial("epra", system, True, None), args.limit)
            report.log_outcome(f"{shape}:{size:.0f} epra", epra_outcome)
            is_correct &= epra_outcome.is_correct
            nonzeros, seconds = f"{system.A.nnz:,}", report.format_time(epra_outcome)
            memory = (
                f"{epra_outcome.peak_mb:,.0f}",
                f"{1e6 * epra_outcome.peak_mb / system.A.nnz:,.0f}",
            )
            iterations = f"{epra_outcome.krylov_steps:,}"
            cost_cells = (iterations, *memory) if epra_outcome.is_correct else ("",) * 3
            scaling_rows.append([TITLES[shape], f"{size:,.0f}", nonzeros, seconds, *cost_cells])
        comparison_rows.append([TITLES[shape], nonzeros, seconds])
        for peer in args.peers:
            peer_outcome = run_trial(
                FeasibilityTrial(peer, system, True, None), epra_outcome.seconds or args.limit
            )
            report.log_outcome(f"{shape}:{size:.0f} {peer}", peer_outcome)
            cell = report.format_time(peer_outcome)
            comparison_rows[-1].append(f"**{cell}, it wins**" if peer_outcome.is_correct else cell)

    peers = [f"{PEERS[peer]}, s" for peer in args.peers]
    report.print_table(["System", "Nonzeros", "epra, s", *peers], comparison_rows)
    cost_titles = ["Seconds", "CG iterations", "Peak MB", "Bytes per nonzero"]
    report.print_table(["System", "Variables", "Nonzeros", *cost_titles], scaling_rows)
    print(f"Measured on {report.describe_machine()}.")
    return int(not is_correct)


if __name__ == "__main__":
    sys.exit(main())
