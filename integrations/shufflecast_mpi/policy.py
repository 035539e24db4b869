"""The decisions that all ranks must make alike, as pure functions of facts that they share."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from types import SimpleNamespace

import shufflecast

FLOOR = 64 * 1024
"""Smaller messages are native whatever the settings say.

It is a constant because ranks can have different environments, and must agree on small messages
without talking. The first larger message on a communicator settles its real threshold.
"""

NEVER = 2**63 - 1
"""The threshold of a communicator that does not multicast."""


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


def threshold(hosts: int, configured: int | None) -> int:
    """Return the smallest message that goes by multicast among this many hosts."""
    if hosts < 2:
        return NEVER
    if configured is not None:
        return configured
    if hosts == 2:  # Multicast saves no copy, so its fixed cost needs a long message to vanish in.
        return 16 * 2**20
    # The fixed cost grows with the hosts, and from 16 on Open MPI picks a better algorithm.
    return 2**20 if hosts < 16 else 4 * 2**20


def rest_after(failures: int) -> int:
    """Return how many large broadcasts stay native after this many failures in a row."""
    return 1 << 3 * min(failures, 6)


def leaders_of(hosts: Sequence[Hashable]) -> list[int]:
    """Given each rank's host, return each rank's leader: the lowest rank on its host."""
    first: dict[Hashable, int] = {}
    return [first.setdefault(host, rank) for rank, host in enumerate(hosts)]


Address = SimpleNamespace
"""Ranks of release 0.1.0 pickle their hosts' addresses under this name."""
