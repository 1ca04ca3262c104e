"""Find the fastest peer solver with increasing time limits, so that a slow one delays no other."""

import math
from collections.abc import Callable, Sequence

from runs import Outcome

MIN_LIMIT_SECONDS = 1.0  # so that every peer finishes a small case
LIMIT_GROWTH = 4


def is_rerun_needed(previous: Outcome | None, limit: float) -> bool:
    """Return whether a run under `limit` can add information to the `previous` outcome."""
    return previous is None or (previous.verdict == "timeout" and previous.seconds < limit)


def find_fastest_peer(
    peers: Sequence[str],
    run_peer: Callable[[str, float], Outcome],
    initial_limit: float,
    max_limit: float,
) -> None:
    """Raise the time limit until a peer is correct, then stop the others at its time."""
    limit, best_seconds = min(max(initial_limit, MIN_LIMIT_SECONDS), max_limit), math.inf
    while True:
        for peer in peers:
            outcome = run_peer(peer, min(limit, max(best_seconds, MIN_LIMIT_SECONDS)))
            best_seconds = min(best_seconds, outcome.seconds if outcome.is_correct else math.inf)
        if best_seconds < math.inf or limit >= max_limit:
            return
        limit *= LIMIT_GROWTH
        if limit > max_limit / 3:  # skip a limit that is close to max_limit
            limit = max_limit
