"""How many bytes a sender may have unanswered, so that it fills its link and not the link's queue.

Datagrams leave at once and nothing below paces them. What the link cannot take yet waits in a
queue, and heartbeats wait behind it. So the window grows while answers come about as soon as on an
idle path, and halves when they take a tick or two longer.
"""

from __future__ import annotations

from shufflecast_paxos.protocol.tuning import Tuning


class Window:
    """Its owner calls `take` while `room` is above 0, and `release` for each answer."""

    def __init__(self, tuning: Tuning) -> None:
        self._least, self._most = tuning.window
        self._paced_from = tuning.paced_from
        self._limit = self.room = self._least
        self._idle_delay: int | None = None  # in ticks
        self._halved_at = -1

    def take(self, size: int) -> None:
        """`size` bytes leave."""
        if self.room == self._limit:
            self._idle_delay = None  # nothing is ahead of them, so their answer will tell
        if size < self._paced_from:
            self.room -= size

    def release(self, size: int, sent_at: int, now: int) -> None:
        """The `size` bytes that first left at the tick `sent_at` need no more room."""
        if size >= self._paced_from:
            return
        delay, limit = now - sent_at, self._limit
        if self._idle_delay is None or delay < self._idle_delay:
            self._idle_delay = delay
        if delay <= 2 * self._idle_delay + 1:
            if self.room < limit // 2:  # room that is not used has not been tried
                self._limit = min(limit + size // 4, self._most)
        elif sent_at > self._halved_at:
            self._limit, self._halved_at = max(limit // 2, self._least), now
        self.room += size + self._limit - limit
