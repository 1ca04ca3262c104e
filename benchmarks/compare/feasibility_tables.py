"""The detailed and summary tables of feasibility.py."""

from dataclasses import dataclass
from itertools import product
from statistics import geometric_mean

from report import format_number, format_time, print_table
from runs import Outcome

# In the order in which they are run.
PEERS = {"clp": "CLP", "ipx": "HiGHS IPX", "hipo": "HiGHS HiPO", "simplex": "HiGHS simplex"}
MODE_TITLES = {"epra": "Full answer", "verdict": "Verdict alone"}
SHIFT_SECONDS = 0.1  # added to both times, so that the fastest models do not dominate the mean


@dataclass
class SystemResults:
    """The outcome of each solver on one system."""

    name: str
    is_generated: bool
    size: list[int]  # rows, variables, nonzeros
    fingerprint: int
    outcomes: dict[str, Outcome]

    @property
    def epra_outcome(self) -> Outcome:
        return self.outcomes["epra"]

    @property
    def fastest_peer(self) -> str | None:
        """The fastest correct peer, else the first that timed out, else any."""
        peers = {name: self.outcomes[name] for name in PEERS if name in self.outcomes}
        priority = {"right": 0, "timeout": 1}
        return min(
            peers, key=lambda p: (priority.get(peers[p].verdict, 2), peers[p].seconds), default=None
        )

    @property
    def peer_outcome(self) -> Outcome | None:
        return self.outcomes.get(self.fastest_peer)

    @property
    def is_decided_by_peer(self) -> bool:
        return bool(self.peer_outcome and self.peer_outcome.is_correct)


def print_details(entries: list[SystemResults], every_peer: bool) -> None:
    print("Seconds, and the peak memory of the process. `>` marks a stopped run.\n")
    peers = list(PEERS) if every_peer else []
    header = ["System", "Verdict", "Nonzeros", *(f"{title}, s" for title in MODE_TITLES.values())]
    header += [*(f"{PEERS[peer]}, s" for peer in peers), "Fastest peer, s", "epra, MB", "Peer, MB"]
    rows = [
        [
            entry.name.partition(":")[0] if entry.is_generated else entry.name,
            next((outcome.detail for outcome in entry.outcomes.values() if outcome.is_correct), ""),
            f"{entry.size[2]:,}",
            *(_format_epra_time(entry, mode) for mode in MODE_TITLES),
            *(format_time(entry.outcomes.get(peer)) for peer in peers),
            *(
                _format_peer_time(entry),
                _format_memory(entry.epra_outcome),
                _format_memory(entry.peer_outcome),
            ),
        ]
        for entry in entries
    ]
    print_table(header, rows, text_column_count=2)
    for entry in entries:
        for solver, outcome in entry.outcomes.items():
            if outcome.verdict in ("wrong", "crash"):
                print(f"{entry.name}, {solver}: {outcome.verdict} ({outcome.detail}).\n")


def print_summary(groups: dict[str, list[SystemResults]]) -> None:
    """Print the fastest peer's time over epra's, on the systems that both decide."""
    rows = []
    for (group, entries), (mode, title) in product(groups.items(), MODE_TITLES.items()):
        decided = [entry for entry in entries if entry.outcomes[mode].is_correct]
        speedups = {
            entry.name: _compute_speedup(entry, mode)
            for entry in decided
            if entry.is_decided_by_peer
        }
        if speedups:
            worst = min(speedups, key=speedups.__getitem__)
            loss_count = sum(_is_loss(entry, mode) for entry in entries)
            counts = (
                f"{len(decided)} of {len(entries)}",
                format_number(geometric_mean(speedups.values())),
            )
            rows.append(
                [
                    group,
                    title,
                    *counts,
                    str(loss_count),
                    f"{format_number(speedups[worst])} ({worst})",
                ]
            )
    if rows:
        print_table(["Systems", "epra", "Decided", "Speed-up", "Losses", "Worst"], rows, 2)


def _compute_speedup(entry: SystemResults, mode: str) -> float:
    return (entry.peer_outcome.seconds + SHIFT_SECONDS) / (
        entry.outcomes[mode].seconds + SHIFT_SECONDS
    )


def _is_loss(entry: SystemResults, mode: str) -> bool:
    return entry.is_decided_by_peer and not (
        entry.outcomes[mode].is_correct and _compute_speedup(entry, mode) >= 1
    )


def _format_epra_time(entry: SystemResults, mode: str) -> str:
    cell = format_time(entry.outcomes[mode])
    return f"**{cell}, loses**" if _is_loss(entry, mode) else cell


def _format_peer_time(entry: SystemResults) -> str:
    solver = f" ({PEERS[entry.fastest_peer]})" if entry.is_decided_by_peer else ""
    return format_time(entry.peer_outcome) + solver


def _format_memory(outcome: Outcome | None) -> str:
    return format_number(outcome.peak_mb) if outcome and outcome.is_correct else ""
