"""Waits for descriptors, without going to sleep when the next message is about to come."""

from __future__ import annotations

import os
import select
import time

_EAGER_SECONDS = 0.0004
_CROWDED_FROM = 0.002  # a pause this long means that another program wants the core
_CROWDED_SECONDS = 0.25


class Waiter:
    """Falling asleep and being woken take as long as a replica's part in a write."""

    def __init__(self, *descriptors: int) -> None:
        poller = select.poll()
        for descriptor in descriptors:
            poller.register(descriptor, select.POLLIN)
        self._poll = poller.poll
        self._crowded_until = 0.0

    def wait(self, seconds: float, *, eager: bool = False) -> list[tuple[int, int]]:
        """The descriptors that are readable, with their events, or none after `seconds`.

        An `eager` wait first looks again and again for a moment, and lets others run in between.
        """
        if eager and (now := time.monotonic()) > self._crowded_until:
            until = now + _EAGER_SECONDS
            while now < until:
                os.sched_yield()
                ready = self._poll(0)
                now = time.monotonic()
                if now > until + _CROWDED_FROM:
                    # A thread that sleeps gets the core when it is woken. One that yields does not.
                    self._crowded_until = now + _CROWDED_SECONDS
                if ready:
                    return ready
        return self._poll(seconds * 1000)
