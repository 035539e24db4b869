"""Congestion control: the rate, chunk size and window of one sender.

A sender starts at its link's speed. Each credit says when a numbered packet arrived and how many
were lost, so the sender sees each path's queue without the noise of anyone's scheduler. When a
queue grows, or loss exceeds what that path loses anyway, the rate drops to a little under what the
path delivered. Otherwise it climbs, slowly at first. Slow flows climb relatively faster and put up
with more delay than fast ones, which is what makes shares converge.
"""

from __future__ import annotations

import math
from collections import deque

from shufflecast.transport.protocol.wire import MAX_CHUNK
from shufflecast_norm import Meter

LOWEST_RATE = 62_500.0

_BACK_OFF = 0.92
_CLIMB = 2500.0
"""Times the square root of the rate: the bytes a second gained each second."""
_CALM = 0.4
"""After this long without congestion the path has probably freed up, and the climb steepens."""
_DOUBLING = 0.2
_BASE_PERIOD = 1.0
_STRETCH = 400
_LOSS_ALLOWED = 0.025
_MOST_NOISE = 0.1
_SAMPLE_TIME = 0.02
_SAMPLE_BYTES = 480_000
_IDLE_BYTES = 1000

_SMALLEST_CHUNK = 2**15
_CHUNK_TIME = 0.008
_LARGEST_WINDOW = 6 * 2**20
_FIRST_THROUGHPUT = 32e6


class _Path:
    """The way to one member."""

    def __init__(self) -> None:
        self.meter = Meter()
        self.delivery = 0.0
        """In bytes a second, or 0 if not yet known."""
        self._mark: Meter | None = None
        self._lowest = [math.inf, math.inf]
        self._lowest_since = -math.inf
        self._crest = 0.0
        self._stretch: Meter | None = None
        self._noise: deque[float] = deque(maxlen=2)

    def pause(self) -> None:
        """The sender was idle, so the time until the next packet says nothing of the path."""
        self._mark = None

    def measure_delivery(self, meter: Meter) -> bool:
        mark = self._mark
        if mark is None or meter.arrival <= mark.arrival or meter.bytes < mark.bytes + _IDLE_BYTES:
            self._mark = meter
            return False
        size, elapsed = meter.bytes - mark.bytes, meter.arrival - mark.arrival
        if elapsed < _SAMPLE_TIME and size < _SAMPLE_BYTES:
            return False
        self.delivery = (size / elapsed + (self.delivery or size / elapsed)) / 2
        self._mark = meter
        return True

    def queueing(self, delay: float, now: float) -> float:
        """Delay over the recent lowest, which hides the clocks' offset and others' fixed queues."""
        if now - self._lowest_since > _BASE_PERIOD:
            recent = now - self._lowest_since < 2 * _BASE_PERIOD
            self._lowest = [self._lowest[1] if recent else math.inf, math.inf]
            self._lowest_since = now
        self._lowest[1] = min(self._lowest[1], delay)
        return delay - min(self._lowest)

    def swelling(self, queueing: float, tolerated: float) -> bool:
        """Whether the queue is too long, and not already shrinking after a cut."""
        if queueing <= tolerated:
            self._crest = 0.0
        elif self._crest == math.inf:
            self._crest = queueing  # the first news since the cut
        return queueing > max(tolerated, self._crest)

    def overloaded(self, meter: Meter) -> bool:
        """Whether more is lost than a noisy link would lose.

        A full queue drops packets in runs, since they come in batches. Single losses that go on
        from one stretch of packets to the next are taken for noise, which slowing would not help.
        """
        start = self._stretch = self._stretch or meter
        expected = meter.expected - start.expected
        if expected <= 0:
            return False
        scattered = (meter.scattered - start.scattered) / expected
        allowed = _LOSS_ALLOWED + 2 * min(scattered, *self._noise, _MOST_NOISE)
        excess = expected - (meter.packets - start.packets) > allowed * max(expected, _STRETCH)
        if excess or expected >= _STRETCH:
            self._noise.append(scattered)
            self._stretch = meter
        return excess

    def corrected(self) -> None:
        """The rate has been cut, so what was seen up to now has been answered."""
        self._stretch, self._crest = None, math.inf


class Pacer:
    """Rates are in bytes a second."""

    def __init__(self, start: float, ceiling: float) -> None:
        self.rate = min(start, ceiling)
        self.round_trip = 0.002
        self._ceiling = ceiling
        self._throughput = _FIRST_THROUGHPUT
        self._samples = 0
        self._paths: dict[int, _Path] = {}
        self._cut_at = -math.inf
        self._climbed_at = 0.0
        self._calm = 0.0

    @property
    def throughput(self) -> float:
        return min(self.rate, self._throughput)

    def chunk(self, members: int) -> int:
        """Large enough that credits cost little, small enough that they keep coming."""
        period = _CHUNK_TIME * math.sqrt(members)
        return int(min(max(self.throughput * period, _SMALLEST_CHUNK), MAX_CHUNK))

    def window(self, chunk: int) -> int:
        """Room for a slow credit, and for the few round trips that a repair takes."""
        return int(min(4 * chunk + 6 * self.round_trip * self.throughput, _LARGEST_WINDOW))

    def pause(self, now: float) -> None:
        """Call when sending starts again after a break."""
        self._calm += now - self._climbed_at
        self._climbed_at = now
        for path in self._paths.values():
            path.pause()

    def forget(self, member: int) -> None:
        self._paths.pop(member, None)

    def observe(self, member: int, meter: Meter, sent_at: float, now: float) -> None:
        """Take a member's meter; `sent_at` is when the newest packet in it left."""
        path = self._paths.get(member)
        if path is None or meter.packets < path.meter.packets:  # it had forgotten us
            path = self._paths[member] = _Path()
            path.meter = meter
        last, path.meter = path.meter, meter
        expected = meter.expected - last.expected
        if path.measure_delivery(meter):
            self._samples += 1
            weight = 1 / min(self._samples, 2 + len(self._paths))
            self._throughput += weight * (path.delivery - self._throughput)
        queueing = path.queueing(meter.arrival - sent_at, now)
        if expected <= 0:
            return
        self._follow_round_trip(now - sent_at)
        if sent_at < self._cut_at:
            return  # sent at a rate that has already been corrected
        if path.overloaded(meter) or path.swelling(queueing, self._tolerated_delay()):
            self._cut(path, now)
        else:
            self._climb(now)

    def _follow_round_trip(self, sample: float) -> None:
        weight = 0.25 / len(self._paths)
        self.round_trip += weight * (min(max(sample, 0.0), 1.0) - self.round_trip)

    def _tolerated_delay(self) -> float:
        return min(0.005 + 15 / math.sqrt(self.throughput), 0.1)

    def _cut(self, path: _Path, now: float) -> None:
        reached = max(path.delivery, 0.5 * self.throughput) if path.delivery else 0.5 * self.rate
        self.rate = max(_BACK_OFF * min(self.rate, reached), LOWEST_RATE)
        self._cut_at = self._climbed_at = now
        self._calm = 0.0
        for each in self._paths.values():
            each.corrected()

    def _climb(self, now: float) -> None:
        elapsed, self._climbed_at = min(now - self._climbed_at, _CALM), now
        self._calm += elapsed
        if self.rate > 1.5 * self._throughput:
            return  # something else holds the sender back, so a higher rate would go untested
        gain = _CLIMB * math.sqrt(self.rate)
        if self._calm > _CALM:
            gain += self.rate * min((self._calm - _CALM) / _CALM, 1) / _DOUBLING
        self.rate = min(self.rate + gain * elapsed, self._ceiling)
