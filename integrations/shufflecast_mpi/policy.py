"""The decisions that all ranks must make alike, as pure functions of facts that they share."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Hashable, Sequence
from types import SimpleNamespace

import shufflecast

FLOOR = 64 * 1024
"""Smaller messages are native whatever the settings say.

It is a constant because ranks can have different environments, and must agree on small messages
without talking. The first larger message on a communicator settles its real threshold.
"""

NEVER = 2**63 - 1
"""The threshold of a communicator that does not multicast."""

WORTH_A_GROUP = 2**20
"""By default, a communicator sets up its group once its large messages add up to this."""

LARGEST_EAGER = 8 * 2**20
"""A longer message is sent only once all ranks have agreed that they are ready."""

LARGEST_RACE = 4 * 2**20
"""The two ways are timed with at most this much, and the result holds for all that is longer."""

MEMORY_SECONDS = 600.0
"""For how long new communicators rely on what others found out about the same hosts."""

ALL_SIZES = 2**64 - 1
"""A set of sizes is a number, whose bit n stands for the sizes of n binary digits."""

_MOST_LAPS = 11
_CLEAR_LEAD = 1.5
_LEAST_LEAD = 1.1


def parse_threshold(text: str) -> int | None:
    """Read SHUFFLECAST_MPI_THRESHOLD: a size, ``off``, or empty for the default."""
    text = text.strip()
    if not text:
        return None
    if text.lower() == "off":
        return NEVER
    try:
        size = shufflecast.parse_size(text)
    except ValueError:
        size = 0
    if size < FLOOR:
        raise shufflecast.InvalidArgumentError(
            f"SHUFFLECAST_MPI_THRESHOLD must be 'off' or a size of at least {FLOOR // 1024}KiB,"
            f" such as 1MiB, not {text!r}"
        )
    return min(size, NEVER)


def threshold(hosts: int, configured: int | None, lowest: Callable[[int], int]) -> int:
    """Return the smallest message that may go by multicast among this many hosts."""
    if hosts < 2:
        return NEVER
    if configured is not None:
        return configured
    if hosts == 2:  # Multicast saves no copy, so its fixed cost needs a long message to vanish in.
        return 16 * 2**20
    return lowest(hosts)


def size_of(size: int) -> int:
    """Return the smallest set of sizes that holds `size`."""
    return 1 << size.bit_length()


def sizes_below(size: int) -> int:
    """Return the largest set of sizes that are all below `size`."""
    return ALL_SIZES if size == NEVER else size_of(size) - 1


def sizes_raced_with(size: int) -> int:
    """Return the set of sizes that one race settles."""
    return size_of(size) if size < LARGEST_RACE else ALL_SIZES & ~sizes_below(LARGEST_RACE)


def multicast_wins(ours: Sequence[float], native: Sequence[float]) -> bool | None:
    """Judge a race by the times of its laps so far. None asks for another lap.

    The first laps open MPI's connections and the SDK's window. A near tie goes to MPI.
    """
    laps = len(native)
    if laps >= 2 and min(native) > _CLEAR_LEAD * statistics.median_high(ours[1:]):
        return True
    if laps >= 5 and min(ours) > _CLEAR_LEAD * statistics.median(native):
        return False
    if laps < _MOST_LAPS:
        return None
    return statistics.median(native[2:]) > _LEAST_LEAD * statistics.median(ours[2:])


def patience(size: int) -> float:
    """Return how long to wait for an eager message outside MPI, where pending sends stand still."""
    return 0.01 + size / 50e6


def rest_after(failures: int) -> int:
    """Return how many large broadcasts stay native after this many failures in a row."""
    return 1 << 3 * min(failures, 6)


def leaders_of(hosts: Sequence[Hashable]) -> list[int]:
    """Given each rank's host, return each rank's leader: the lowest rank on its host."""
    first: dict[Hashable, int] = {}
    return [first.setdefault(host, rank) for rank, host in enumerate(hosts)]


Address = SimpleNamespace
"""Ranks of release 0.1.0 pickle their hosts' addresses under this name."""
