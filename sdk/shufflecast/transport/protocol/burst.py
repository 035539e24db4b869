"""Congestion control for short parcels, which go out in one burst and are not paced.

Only one is in flight at a time, so the largest burst is a congestion window. It grows towards what
the path has shown that it delivers in 20 ms, and halves when a burst loses a packet. A parcel that
is too large for it goes the paced way.
"""

from __future__ import annotations

import math

LARGEST_BURST = 1056 * 2**10

_FIRST_BURST = 72 * 2**10
_ONE_PACKET = 1200
_PROMPT = 0.02
"""A burst should not fill a queue for longer than this."""
_LONGEST_PATIENCE = 0.25
_FIRST_HOLD = 0.25
_LONGEST_HOLD = 8.0
_LOSSES_TO_PAUSE = 3


class Burst:
    def __init__(self, cap: float, largest: int = LARGEST_BURST) -> None:
        """`cap` is the most bytes a second that may be sent."""
        self.limit = min(_FIRST_BURST, largest)
        self._cap, self._largest = cap, largest
        self._free_at = -math.inf
        self._round_trip = 0.0  # what a single packet usually takes
        self._usual = _PROMPT / 2
        self._losses = 0
        self._hold = 0.0
        self._held_until = -math.inf

    def patience(self, size: int, now: float) -> float:
        """How long to wait for a burst's confirmations, or 0 if it may not be sent."""
        if size > self.limit or (self._losses >= _LOSSES_TO_PAUSE and now < self._held_until):
            return 0.0
        if self._cap < math.inf and max(self._free_at, now - _PROMPT) + size / self._cap > now:
            return 0.0
        return min(_PROMPT * (1 + size / self.limit) + 3 * self._usual, _LONGEST_PATIENCE)

    def ended(self, size: int, started: float, now: float, *, burst: bool, lost: bool) -> None:
        """Take the outcome of a parcel of `size` bytes, whichever way it went."""
        if self._cap < math.inf:
            self._free_at = max(self._free_at, started - _PROMPT) + size / self._cap
        if lost:
            self.limit = max(size // 2, _ONE_PACKET)
            self._losses += 1
            relapse = now < self._held_until + _LONGEST_HOLD
            self._hold = min(2 * self._hold, _LONGEST_HOLD) if relapse else _FIRST_HOLD
            self._held_until = now + self._hold
            return
        took = now - started
        if burst:
            self._losses = 0
            self._usual += (took - self._usual) / 8
            if size <= _ONE_PACKET:
                self._round_trip += (took - self._round_trip) / 8
        if 2 * size > self.limit:
            fits = int(size * _PROMPT / max(took - self._round_trip, _PROMPT / 2))
            if fits > self.limit and now >= self._held_until:
                self.limit = min(fits, 2 * self.limit, self._largest)
            elif burst and 3 * fits < size and size > _FIRST_BURST:
                self.limit = size // 2
