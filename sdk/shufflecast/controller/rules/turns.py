"""Admission: senders that share a relay take turns, first come first served. No I/O."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass


@dataclass
class _Turn:
    number: int
    relays: frozenset[int]
    granted_at: float | None = None


class Turns:
    """A queue in which a sender goes as soon as nobody ahead of it needs one of its relays.

    A sender has one turn at a time and numbers them upwards, so a request that is repeated or
    arrives late does no harm. A turn holds others back for at most `longest` seconds: its holder
    may be blocked on a receiver that is itself waiting for a turn.
    """

    def __init__(self, longest: float) -> None:
        self._longest = longest
        self._queue: dict[Hashable, _Turn] = {}
        self._finished: dict[Hashable, int] = {}

    def __len__(self) -> int:
        return len(self._queue)

    def request(self, sender: Hashable, number: int, relays: frozenset[int], now: float) -> None:
        """Queue a turn. It ends the sender's earlier one."""
        self.release(sender, number - 1, now)
        if number > self._finished[sender] and sender not in self._queue:
            self._queue[sender] = _Turn(number, relays)
            self._grant(now)

    def waiting(self, sender: Hashable) -> bool:
        """Whether the sender has asked for a turn and must not go yet."""
        return sender in self._queue and self._queue[sender].granted_at is None

    def release(self, sender: Hashable, number: int, now: float) -> None:
        """End the sender's turns up to `number`, granted or not."""
        self._finished[sender] = max(number, self._finished.get(sender, 0))
        if sender in self._queue and self._queue[sender].number <= number:
            del self._queue[sender]
            self._grant(now)

    def forget(self, sender: Hashable, now: float) -> None:
        """Drop a sender that left or whose lease ran out."""
        self._finished.pop(sender, None)
        if self._queue.pop(sender, None):
            self._grant(now)

    def expire(self, now: float) -> None:
        """End the turns that have lasted too long."""
        for sender, turn in list(self._queue.items()):
            if turn.granted_at is not None and now - turn.granted_at >= self._longest:
                self.release(sender, turn.number, now)

    def _grant(self, now: float) -> None:
        claimed: set[int] = set()
        for turn in self._queue.values():
            if turn.granted_at is None and claimed.isdisjoint(turn.relays):
                turn.granted_at = now
            claimed |= turn.relays
