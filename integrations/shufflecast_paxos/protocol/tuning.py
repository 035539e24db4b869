"""The protocol's timers, counted in ticks, and its sizes. Safety depends on none of them."""

from __future__ import annotations

from dataclasses import dataclass

TICK = 0.02
"""The seconds between two ticks of a real replica or client."""


@dataclass(frozen=True)
class Tuning:
    """The simulator shrinks these, so that a short schedule meets every limit."""

    heartbeat: int = 5
    election: int = 25  # a follower waits between this and 1.5 times this for its leader
    retry: int = 3
    page: int = 1100  # bytes of commands in one packet; leaves room at IPv6's least MTU, 1280
    batch: int = 56 << 10  # the same in one long datagram, which one system call then sends
    window: tuple[int, int] = (32 << 10, 256 << 10)  # the most fits Linux's default socket buffer
    paced_from: int = 81 << 10  # no datagram holds this much, and the reliable path paces itself
    light: int = 16 << 10  # with no more in flight than one such slot, spare followers may rest
    slots_in_flight: int = 32
    commands_in_flight: int = 256  # of one session
    sessions: int = 4096  # part of the state machine: every replica must use the same number

    def retry_after(self, size: int) -> int:
        """The ticks to wait for an answer to `size` bytes before sending them again."""
        return self.retry + size // (128 << 10)
