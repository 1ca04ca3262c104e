"""Tables and a plot of the results of race.py."""

from pathlib import Path

import report
from peers import PEERS, SUPPORT_LP
from report import format_number, format_time
from runs import Outcome

NO_PRESOLVE = "epra-no-presolve"
GROWTH_FROM, GROWTH_TO = 10**5, 10**6
# How each solver is drawn: its name, colour and marker.
PLOT_STYLES = {
    "epra": ("epra", "black", "*"),
    NO_PRESOLVE: ("epra, no presolve", "0.55", "*"),
    **{name: (peer.title, f"C{i}", "osD^v"[i]) for i, (name, peer) in enumerate(PEERS.items())},
}

Results = dict[tuple[str, int], dict[str, Outcome]]


def format_speedup(outcomes: dict[str, Outcome]) -> str:
    """Return the fastest peer's time over epra's; a lower bound if that peer timed out."""
    peers = [outcomes[name] for name in PEERS if name in outcomes]
    candidates = [peer for peer in peers if peer.verdict in ("right", "timeout")]
    if not (candidates and outcomes["epra"].is_correct):
        return ""
    best = min(candidates, key=lambda peer: peer.seconds)
    ratio = best.seconds / outcomes["epra"].seconds
    if not best.is_correct:
        return f"> {format_number(ratio)}"
    return format_number(ratio) if ratio >= 1 else f"**{format_number(ratio)}, a peer wins**"


def print_times(results: Results) -> None:
    print("Seconds to the correct partition; `>` marks a run that was stopped at its cap.\n")
    titles = [title for title, _, _ in PLOT_STYLES.values()]
    rows = [
        [
            family,
            f"{columns:,}",
            *(format_time(outcomes.get(name)) for name in PLOT_STYLES),
            format_speedup(outcomes),
        ]
        for (family, columns), outcomes in results.items()
    ]
    report.print_table(["Family", "Columns", *titles, "Fastest peer / epra"], rows)


def print_growth(results: Results) -> None:
    rows = []
    for family, columns in results:
        if columns != GROWTH_TO or (family, GROWTH_FROM) not in results:
            continue
        small, large = (results[family, size]["epra"] for size in (GROWTH_FROM, GROWTH_TO))
        if small.is_correct and large.is_correct:
            growth = large.seconds / small.seconds, large.peak_mb / small.peak_mb
            rows.append([family, *map(format_number, (small.peak_mb, large.peak_mb, *growth))])
    if rows:
        print(f"epra from {GROWTH_FROM:,} to {GROWTH_TO:,} columns:\n")
        header = ["Family", "Peak MB before", "Peak MB after", "Time grows by", "Memory grows by"]
        report.print_table(header, rows)


def print_peers(versions: dict[str, str]) -> None:
    if versions:
        rows = [
            [peer.title, f"{peer.package} {versions[name]}", peer.formulation]
            for name, peer in PEERS.items()
            if name in versions
        ]
        report.print_table(["Peer", "Version", "Formulation"], rows, text_column_count=3)
        print(f"The support LP: {SUPPORT_LP}. All other settings are the peers' defaults.\n")


def plot_times(results: Results, path: Path) -> None:
    plot, (axes,) = report.create_plot(1, 8, 1.6 + 0.36 * len(results))
    for index, (name, (title, color, marker)) in enumerate(PLOT_STYLES.items()):
        offset = 0.1 * (index - len(PLOT_STYLES) // 2)  # stopped peers all share one time
        style = {"color": color, "marker": marker, "ls": "", "ms": 10 if marker == "*" else 5}
        axes.plot([], [], label=title, **style)
        for row, outcomes in enumerate(results.values()):
            outcome = outcomes.get(name)
            if outcome and outcome.verdict in ("right", "timeout"):
                fill = "full" if outcome.is_correct else "none"
                axes.plot(outcome.seconds, row + offset, fillstyle=fill, **style)
    for row in range(0, len(results), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="0.96", zorder=0)
    axes.grid(False, axis="y")
    axes.set_yticks(range(len(results)), [f"{family} {columns:,}" for family, columns in results])
    axes.set(xscale="log", ylim=(len(results) - 0.5, -0.5))
    axes.set_xlabel("seconds to the correct partition (hollow: stopped, still running)")
    plot.legend(loc="outside upper center", ncols=4, frameon=False)
    report.save_plot(plot, path)
