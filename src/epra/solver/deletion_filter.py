"""Searches over subsets that the explanations share: growth, a deletion filter and sign tests."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

import numpy as np

from epra.arrays import Indices, Mask

GROWTH_FACTOR = 5  # of a subset that was too small: earlier attempts cost a quarter of the last
MAX_UNDECIDED_COUNT = 3  # of tests of single members. The remaining members are kept untested
# A sign test's group doubles if this fraction of it is positive, and halves below the second.
GROW_FRACTION, SHRINK_FRACTION = 0.6, 0.25

Member = TypeVar("Member")


def generate_growing_sizes(first_size: int, total_size: int) -> Iterator[int]:
    """Yield a geometric sequence from `first_size` that ends with `total_size`."""
    while first_size < total_size:
        yield first_size
        first_size *= GROWTH_FACTOR
    yield total_size


def run_deletion_filter(
    members: Sequence[Member], can_drop: Callable[[list[Member]], bool | None]
) -> tuple[list[Member], bool]:
    """Return the `members` that can be dropped, and whether all others are proved necessary.

    Members are tested in order, in groups that double after a success. `can_drop` receives the
    group and all members dropped before it, and returns None if it cannot decide.
    """
    dropped: list[Member] = []
    pending, size, undecided_count = list(members), 1, 0
    while pending and undecided_count < MAX_UNDECIDED_COUNT:
        group = pending[:size]
        if is_redundant := can_drop(dropped + group):
            dropped, pending, size = dropped + group, pending[size:], 2 * size
        elif len(group) > 1:
            size = len(group) // 2
        else:
            pending, size = pending[1:], 1
            undecided_count += is_redundant is None
    return dropped, not undecided_count


class SignQueries(Protocol):
    """Queries that each ask whether a linear function can be positive on a cone."""

    def get_pending(self) -> Indices:
        """Return the unresolved queries, in the order in which to test them."""

    def test_group(self, group: Indices) -> Mask | None:
        """Resolve and return those that can be positive while none is negative, or None."""

    def mark_never_positive(self, query: int) -> None: ...


def resolve_signs(queries: SignQueries, size: int, max_tests: float = np.inf) -> int:
    """Test `queries` in groups of adaptive size, from `size`. Return the next group size.

    If all but one of a group are positive, that one never is: any point that made it positive,
    added to a large multiple of this one, would have shown it.
    """
    while max_tests > 0 and len(group := queries.get_pending()[:size]):
        max_tests -= 1
        is_positive = queries.test_group(group)
        if is_positive is not None and np.count_nonzero(~is_positive) == 1:
            queries.mark_never_positive(int(group[~is_positive][0]))
        fraction = 0.0 if is_positive is None else is_positive.mean()
        if fraction >= GROW_FRACTION:
            size = 2 * len(group)
        elif fraction < SHRINK_FRACTION:
            size = max(len(group) // 2, 1)
    return size
