"""Pacers that share one link with a drop-tail queue, simulated batch by batch."""

import heapq
import itertools
import random

from shufflecast.transport.protocol.pacing import Pacer
from shufflecast_norm import Meter

PACKET = 1500
FEEDBACK_DELAY = 0.002


class Flow:
    """One sender and its receiver. Its own link is as fast as the shared one."""

    def __init__(self, link, start, stop):
        self.pacer, self.start, self.stop = Pacer(10 * link, 1e12), start, stop
        self.meter, self.sent, self.reported, self.acknowledged = Meter(), 0, 0, 0
        self.arrivals, self.overflows = [], []


def rate_of(events, start, stop):
    return sum(size for at, size in events if start <= at < stop) / (stop - start)


def simulate(link, queue, spans, *, loss=0.0, seed=1):
    """Rates are in bytes a second. A span is a flow's start and stop."""
    rng, order = random.Random(seed), itertools.count()
    flows = [Flow(link, *span) for span in spans]
    events = [(flow.start + rng.random() / 100, next(order), flow, None) for flow in flows]
    heapq.heapify(events)
    free_at = 0.0
    while events:
        now, _, flow, report = heapq.heappop(events)
        pacer = flow.pacer
        if report:
            flow.acknowledged = report[0].expected
            pacer.observe(2, *report, now)
            continue
        rate, chunk = min(pacer.rate, link), pacer.chunk(2)
        count = int(min(max(rate * 0.008 / PACKET, 1), 43))
        gap = count * PACKET / rate * rng.uniform(0.7, 1.3)
        if now < flow.stop:
            heapq.heappush(events, (now + gap, next(order), flow, None))
        if (flow.sent - flow.acknowledged) * PACKET > pacer.window(chunk) and rng.random() < 0.9:
            continue
        flow.sent += count
        if (free_at - now) * link + count * PACKET > queue:
            flow.overflows.append((now, count * PACKET))
            continue
        free_at = max(free_at, now) + count * PACKET / link
        lost = sum(rng.random() < loss for _ in range(count)) if loss else 0
        scattered = sum(rng.random() < (1 - loss) ** 3 for _ in range(lost))
        count -= lost
        flow.arrivals.append((free_at, count * PACKET))
        old = flow.meter
        packets = old.packets + count
        flow.meter = Meter(
            packets, packets * PACKET, flow.sent, free_at, 0, old.scattered + scattered
        )
        if (flow.sent - flow.reported) * PACKET >= chunk:
            flow.reported = flow.sent
            heapq.heappush(events, (free_at + FEEDBACK_DELAY, next(order), flow, (flow.meter, now)))
    return flows
