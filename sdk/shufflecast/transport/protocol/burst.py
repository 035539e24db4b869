"""Congestion control for short parcels, which go out in one burst and are not paced.

Only one is in flight at a time, so the largest burst is a congestion window: it doubles when a
parcel of about its size is confirmed promptly, and halves when a burst loses a packet. A parcel
that is too large for it goes the paced way.
"""

from __future__ import annotations

import math

LARGEST_BURST = 272 * 2**10

_FIRST_BURST = 72 * 2**10
_ONE_PACKET = 1200
_PROMPT = 0.01
"""A burst should not fill a queue for longer than this."""
_FIRST_HOLD = 0.25
_LONGEST_HOLD = 8.0
_LOSSES_TO_PAUSE = 3


class Burst:
    def __init__(self, cap: float) -> None:
        """`cap` is the most bytes a second that may be sent."""
        self.limit = _FIRST_BURST
        self._cap = cap
        self._free_at = -math.inf
        self._quickest = math.inf
        self._usual = _PROMPT
        self._losses = 0
        self._hold = 0.0
        self._held_until = -math.inf

    @property
    def patience(self) -> float:
        """How long to wait for confirmations before a burst is repeated the paced way."""
        return min(max(4 * self._usual, 2 * _PROMPT), 0.25)

    def allows(self, size: int, now: float) -> bool:
        if self._losses >= _LOSSES_TO_PAUSE and now < self._held_until:
            return False
        return size <= self.limit and max(self._free_at, now - _PROMPT) + size / self._cap <= now

    def ended(self, size: int, started: float, now: float, *, burst: bool, lost: bool) -> None:
        """Take the outcome of a parcel of `size` bytes, whichever way it went."""
        self._free_at = max(self._free_at, started - _PROMPT) + size / self._cap
        took = now - started
        if lost:
            self.limit = max(size // 2, _ONE_PACKET)
            self._losses += 1
            relapse = now < self._held_until + _LONGEST_HOLD
            self._hold = min(2 * self._hold, _LONGEST_HOLD) if relapse else _FIRST_HOLD
            self._held_until = now + self._hold
            return
        if took < self._quickest:
            self._quickest = took
        if burst:
            self._losses = 0
            self._usual += (took - self._usual) / 8
        if took <= self._quickest + _PROMPT:
            if 2 * size > self.limit and now >= self._held_until:
                self.limit = min(2 * size, 2 * self.limit, LARGEST_BURST)
        elif burst and took > self._quickest + 4 * _PROMPT and size > _FIRST_BURST:
            self.limit = size // 2
