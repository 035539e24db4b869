"""Rates and fairness from samples of how many bytes had arrived by when."""

import bisect
from collections.abc import Sequence

#: Pairs of seconds and bytes so far, in order of time.
Timeline = Sequence[tuple[float, int]]


def _bytes_at(timeline: Timeline, moment: float) -> float:
    after = bisect.bisect(timeline, moment, key=lambda sample: sample[0])
    if after in (0, len(timeline)):
        return timeline[max(0, after - 1)][1]
    (start, low), (end, high) = timeline[after - 1], timeline[after]
    return low + (high - low) * (moment - start) / (end - start)


def mbit_s(receivers: Sequence[Timeline], start: float, end: float) -> float:
    """A flow's rate between two moments. A byte counts once all its ``receivers`` have it."""
    before, after = (min(_bytes_at(each, moment) for each in receivers) for moment in (start, end))
    return (after - before) * 8 / (end - start) / 1e6


def jain(rates: Sequence[float]) -> float:
    """Jain's index: 1 when all are equal, 1/n when one has everything, 0 when nothing flows."""
    squares = sum(rate * rate for rate in rates)
    return sum(rates) ** 2 / (len(rates) * squares) if squares else 0.0
