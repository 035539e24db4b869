"""Whether multicast reaches one member. It is remembered from message to message. No I/O."""

from __future__ import annotations

import math
from dataclasses import dataclass

from shufflecast.transport.wire import Credit

_RELAPSE = 5.0
_FIRST_HOLD = 0.25
_LONGEST_HOLD = 8.0


@dataclass(eq=False)
class Route:
    multicast: bool = True
    absent: bool = False
    """It failed a message in silence, so later ones do not wait for it before the others."""
    fallbacks: int = 0
    stalls: int = 0
    unicast_bytes: int = 0
    lost_packets: int = 0
    _chunks: int = 0
    _changed_at: float = -math.inf
    _hold: float = 0.0

    def fall_back(self, now: float) -> None:
        """Change to unicast. Each try at a path that barely works costs a stall, so back off."""
        relapse = now - self._changed_at < _RELAPSE
        self._hold = min(max(2 * self._hold, _FIRST_HOLD), _LONGEST_HOLD) if relapse else 0.0
        self.multicast, self._changed_at = False, now
        self.fallbacks += 1

    def observe(self, credit: Credit, now: float) -> None:
        """Return to multicast once the member reports a chunk that came that way."""
        self.absent = False
        heard = credit.multicast_chunks > self._chunks
        self._chunks = max(self._chunks, credit.multicast_chunks)
        self.lost_packets = max(self.lost_packets, credit.meter.expected - credit.meter.packets)
        if heard and not self.multicast and now - self._changed_at >= self._hold:
            self.multicast, self._changed_at = True, now
