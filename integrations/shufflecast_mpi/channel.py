"""The multicast broadcast of one communicator.

The lowest rank on each host is its *leader*, and only leaders are in the Shufflecast group. A large
broadcast takes four steps:

1. All ranks agree that they are ready and expect the same size. Until then they are inside MPI, so
   pending sends progress as usual and a late rank trips no deadline.
2. The leader of the root's host multicasts to the other leaders.
3. All ranks agree on the outcome. If any failed, all do the broadcast natively.
4. Each leader passes the bytes on to the other ranks of its host.

Every branch that decides which collective call comes next depends only on agreed values.
"""

from __future__ import annotations

import logging
import time
from array import array
from collections.abc import Sequence

from mpi4py import MPI

import shufflecast
from shufflecast.meeting import MeetingError, host_identity
from shufflecast_mpi import buffers, host, policy, waiting
from shufflecast_mpi.buffers import Region
from shufflecast_mpi.counters import totals
from shufflecast_mpi.transfer import Link, PeerFailedError

log = logging.getLogger("shufflecast.mpi")

_RETRY_SECONDS = 600.0
# When sets of hosts were found unable to multicast, so that each new communicator over them does
# not wait to find that out again.
_unable_since: dict[frozenset[str], float] = {}


class Channel:
    """A communicator's state. Making one is collective, and rank 0's `configured` threshold wins.

    `threshold` is the size from which `broadcast` is worth calling; all ranks have the same.
    """

    def __init__(self, comm: MPI.Intracomm, configured: int | None) -> None:
        self._comm = MPI.Intracomm(comm)
        self._rank = comm.rank
        facts = waiting.allgather(comm, (host_identity(), configured))
        hosts = [identity for identity, _ in facts]
        self._hosts = frozenset(hosts)
        self._leader_of = policy.leaders_of(hosts)
        self._leader_numbers = {rank: n for n, rank in enumerate(sorted(set(self._leader_of)))}
        self._is_leader = self._rank in self._leader_numbers
        self.threshold = policy.threshold(len(self._hosts), facts[0][1])
        self._leaders = MPI.Intracomm()
        self._neighbours = MPI.Intracomm()
        self._link: Link | None = None
        self._connected = False
        self._failures = 0
        self._mostly_unicast = 0
        self._resting = 0

    def broadcast(self, regions: Sequence[Region], root: int) -> bool:
        """Try to multicast `regions`. On False, which all ranks get alike, do it natively."""
        if self._resting:
            self._resting -= 1
            return False
        if not self._neighbours:
            self._split()
        size = sum(region.size for region in regions)
        staged = self._stage(regions, root)
        if not self._all_ready(staged is not None, size, root) or staged is None:
            return False
        if not self._connected and not self._connect():
            return False
        views = [view for view, _ in staged]

        source = self._leader_of[root]
        hand_over = root != source and self._leader_of[self._rank] == source
        if hand_over:
            self._share(views, self._leader_of[:root].count(source))
        if failure := self._multicast(views, self._leader_numbers[source], size):
            if isinstance(failure, shufflecast.ShufflecastError | MemoryError):
                return False
            # Ctrl-C, or a signal handler's exception. As in mpi4py, it waits for the call's end.
            for region in regions:
                buffers.native_broadcast(self._comm, region, root)
            raise failure
        if not hand_over:
            self._share(views, 0)
        if not self._is_leader:
            totals.local_bytes += size
        if self._rank != root:
            for region, (view, is_copy) in zip(regions, staged, strict=True):
                if is_copy:
                    buffers.copy(Region.of_bytes(view), region)
        return True

    def disconnect(self) -> None:
        """Leave the group. This makes no MPI call."""
        self._connected = False
        if self._link is not None:
            self._link.close()
            self._link = None

    def free(self) -> None:
        """Release everything, for good."""
        self.threshold = policy.NEVER
        self.disconnect()
        self._leaders.free()
        self._neighbours.free()

    def _split(self) -> None:
        self._neighbours = MPI.Intracomm(self._comm.Split(self._leader_of[self._rank]))
        self._leaders = MPI.Intracomm(self._comm.Split(0 if self._is_leader else MPI.UNDEFINED))

    def _stage(self, regions: Sequence[Region], root: int) -> list[tuple[memoryview, bool]] | None:
        """Return flat bytes for each region and whether they are a copy; None if that fails."""
        staged = []
        try:
            for region in regions:
                buffers.check_datatype(region.datatype)
                view = buffers.flat_view(region)
                if view is not None:
                    if not host.can_read(view):
                        return None
                    staged.append((view, False))
                    continue
                view = buffers.view_of(MPI.buffer.allocate(region.size))
                if self._rank == root:
                    buffers.copy(region, Region.of_bytes(view))
                staged.append((view, True))
        except (MPI.Exception, MemoryError, OSError):
            return None
        return staged

    def _all_ready(self, ready: bool, size: int, root: int) -> bool:
        # The maximum of x and of -x shows in one reduction whether all ranks have the same x.
        votes = array("q", (not ready, size, -size, root, -root))
        self._comm.Allreduce(MPI.IN_PLACE, votes, MPI.MAX)
        return not votes[0] and votes[1] == -votes[2] and votes[3] == -votes[4]

    def _connect(self) -> bool:
        since = _unable_since.get(self._hosts)
        known_unable = since is not None and time.monotonic() - since < _RETRY_SECONDS
        if not self._sum(known_unable)[0]:
            try:
                self._link = Link(self._leaders) if self._is_leader else None
            except MeetingError as error:
                _unable_since[self._hosts] = time.monotonic()
                if self._rank == 0:
                    log.warning("shufflecast_mpi: using MPI's own broadcast: %s", error)
            self._connected = not self._sum(self._is_leader and self._link is None)[0]
        if not self._connected:
            self.threshold = policy.NEVER
        return self._connected

    def _multicast(
        self, views: Sequence[memoryview], source: int, size: int
    ) -> BaseException | None:
        """Move the bytes between hosts. Return None on all ranks, or on all an exception."""
        link, failure, by_unicast = self._link, None, 0
        if link is not None:
            try:
                link.move(views, source)
                by_unicast = link.count()
            except BaseException as error:
                failure = error
                if not isinstance(error, PeerFailedError):
                    link.raise_alarm()
                    log.warning(
                        "shufflecast_mpi: multicast failed on rank %d, using MPI's own"
                        " broadcast: %r",
                        self._rank,
                        error,
                    )
                link.close()
        raised = failure is not None and not isinstance(failure, PeerFailedError)
        alarms, slow = self._sum(raised, by_unicast > size // 2)
        if alarms:
            if link is not None:
                link.clear_alarms(alarms)
            totals.fallbacks += 1
            self._rest()
            return failure or PeerFailedError()
        # Once may be a hiccup. Twice in a row, multicast has stopped and MPI does better.
        self._mostly_unicast = self._mostly_unicast + 1 if slow else 0
        if self._mostly_unicast == 2:
            if self._rank == 0:
                log.warning("shufflecast_mpi: multicast has stopped, using MPI's own broadcast")
            self._rest()
        elif not slow:
            self._failures = 0
        return None

    def _rest(self) -> None:
        self.disconnect()
        self._mostly_unicast = 0
        self._failures += 1
        self._resting = policy.rest_after(self._failures)

    def _share(self, views: Sequence[memoryview], holder: int) -> None:
        if self._neighbours.size > 1:
            for view in views:
                buffers.native_broadcast(self._neighbours, Region.of_bytes(view), holder)

    def _sum(self, *votes: bool) -> Sequence[int]:
        """Count the ranks that say yes to each question, asleep while others are still at work."""
        counts = array("i", votes)
        waiting.wait(self._comm.Iallreduce(MPI.IN_PLACE, counts, MPI.SUM))
        return counts
