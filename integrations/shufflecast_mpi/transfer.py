"""A leader's part of one broadcast: moving the bytes, and stopping early when a peer fails."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI

import shufflecast
from shufflecast_mpi import counters

STALL_SECONDS = 60.0
"""A receiver's patience. A sender gives a silent member up sooner, so this is the last resort."""


class PeerFailedError(shufflecast.ShufflecastError):
    """Another host has given this broadcast up."""


class Link:
    """One host's membership in a communicator's group.

    A link is never used again after a failure. The next one joins a group with a new name and a
    new key, so no message of a failed broadcast can be taken for a later one.
    """

    def __init__(
        self, leaders: MPI.Intracomm, group: shufflecast.Group, members: list[int]
    ) -> None:
        self._leaders = leaders
        self._group = group
        self._members = members
        self._views: deque[memoryview] = deque()
        self._source = 0
        self._received = 0
        self._counted = (0, 0), (0, 0)  # Sent and received, each by multicast and by unicast.
        self._counting = threading.RLock()
        self._alarms: list[MPI.Request] = []
        self._done = 0
        self._moved_at = 0.0
        counters.collectors.add(self.collect)

    @property
    def busy(self) -> bool:
        """Whether `move` has more to do."""
        return bool(self._views)

    def begin(self, views: Sequence[memoryview], source: int) -> None:
        """Prepare to send `views` if this is leader number `source`, else to fill them from it."""
        self._views, self._source = deque(views), source

    def move(self, patience: float | None) -> None:
        """Move the views. A receiver with `patience` stops at one that takes more seconds."""
        sending = self._source == self._leaders.rank
        while self._views:
            view = self._views[0]
            if sending:
                self._group.send(view, progress=self._check_alarm)
            elif not self._receive(view, patience):
                return
            self._views.popleft()
        # `send` reaches the members of the moment, and does not miss one that has left.
        if sending and len(self._group.members) < len(self._members):
            raise shufflecast.ShufflecastError("a host has dropped out of the group")

    def collect(self) -> None:
        """Add the bytes that have moved since the last call to the totals."""
        with self._counting:
            by_multicast, by_unicast = self._moved()
            counters.totals.multicast_bytes += by_multicast
            counters.totals.unicast_bytes += by_unicast

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Leave what moves meanwhile out of the totals."""
        with self._counting:
            self.collect()
            try:
                yield
            finally:
                self._moved()

    def raise_alarm(self) -> None:
        """Tell the other leaders to stop waiting for this one."""
        others = (rank for rank in range(self._leaders.size) if rank != self._leaders.rank)
        self._alarms = [self._leaders.Isend(b"", rank) for rank in others]

    def clear_alarms(self, raised: int) -> None:
        """Consume the alarms of all `raised` leaders, so that none stops a later broadcast."""
        for _ in range(raised - bool(self._alarms)):
            self._leaders.Recv(bytearray())
        MPI.Request.Waitall(self._alarms)

    def close(self) -> None:
        """Leave the group. After this the SDK no longer touches the caller's memory."""
        self._group.close()
        self._views.clear()
        self.collect()
        counters.collectors.discard(self.collect)

    def _moved(self) -> tuple[int, int]:
        """An eager message can be here before the program asks for it, and counts only then."""
        stats, (sent_before, taken_before) = self._group.stats(), self._counted
        unicast = min(stats.received_unicast_bytes, self._received - taken_before[0])
        multicast = min(stats.received_multicast_bytes, self._received - unicast)
        self._counted = (stats.multicast_bytes, stats.unicast_bytes), (multicast, unicast)
        return (
            stats.multicast_bytes - sent_before[0] + multicast - taken_before[0],
            stats.unicast_bytes - sent_before[1] + unicast - taken_before[1],
        )

    def _receive(self, view: memoryview, patience: float | None) -> bool:
        self._done, self._moved_at = 0, time.monotonic()
        sender = self._members[self._source]
        try:
            size = self._group.recv_into(
                view, patience, sender=sender, progress=self._check_progress
            )
        except shufflecast.DeadlineError:
            if patience is None:
                raise
            return False
        if size != len(view):
            raise shufflecast.ShufflecastError(f"{size} bytes arrived in place of {len(view)}")
        self._received += size
        return True

    def _check_alarm(self, done: int, total: int) -> None:
        # The probe also turns MPI's progress engine, for sends that the program left pending.
        # Once the message is whole, the agreement that follows does both jobs sooner.
        if (done < total or not total) and self._leaders.Iprobe():
            raise PeerFailedError

    def _check_progress(self, done: int, total: int) -> None:
        self._check_alarm(done, total)
        now = time.monotonic()
        if done != self._done:
            self._done, self._moved_at = done, now
        elif now - self._moved_at > STALL_SECONDS:
            raise shufflecast.DeadlineError(f"nothing arrived for {STALL_SECONDS:g} s")
