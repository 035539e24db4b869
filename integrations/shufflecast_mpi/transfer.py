"""A leader's part of one broadcast: moving the bytes, and stopping early when a peer fails."""

from __future__ import annotations

import time
from collections.abc import Sequence

from mpi4py import MPI

import shufflecast
from shufflecast_mpi import rendezvous
from shufflecast_mpi.counters import totals

STALL_SECONDS = 60.0
"""A receiver's patience. A sender gives a silent member up sooner, so this is the last resort."""


class PeerFailedError(shufflecast.ShufflecastError):
    """Another host has given this broadcast up."""


class Link:
    """One host's membership in a communicator's group.

    A link is never used again after a failure. The next one joins a group with a new name and a
    new key, so no message of a failed broadcast can be taken for a later one.
    """

    def __init__(self, leaders: MPI.Intracomm) -> None:
        self._leaders = leaders
        self._group, self._members = rendezvous.form_group(leaders)
        self._counted = (0, 0)
        self._alarms: list[MPI.Request] = []
        self._done = 0
        self._moved_at = 0.0

    def move(self, views: Sequence[memoryview], source: int) -> None:
        """Send `views` if this is leader number `source`, else fill them from that leader."""
        for view in views:
            self._done, self._moved_at = 0, time.monotonic()
            if source == self._leaders.rank:
                self._group.send(view, progress=self._check_alarm)
            else:
                size = self._group.recv_into(
                    view, sender=self._members[source], progress=self._check_progress
                )
                if size != len(view):
                    raise shufflecast.ShufflecastError(
                        f"{size} bytes arrived in place of {len(view)}"
                    )
        # `send` reaches the members of the moment, and does not miss one that has left.
        if source == self._leaders.rank and len(self._group.members) < len(self._members):
            raise shufflecast.ShufflecastError("a host has dropped out of the group")

    def count(self) -> int:
        """Add the bytes moved since the last call to the totals; return those got by unicast."""
        stats = self._group.stats()
        multicast = stats.multicast_bytes + stats.received_multicast_bytes
        unicast = stats.unicast_bytes + stats.received_unicast_bytes
        totals.multicast_bytes += multicast - self._counted[0]
        totals.unicast_bytes += (by_unicast := unicast - self._counted[1])
        self._counted = (multicast, unicast)
        return by_unicast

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
