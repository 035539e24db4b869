"""The multicast broadcast of one communicator.

The lowest rank on each host is its *leader*, and only leaders are in the Shufflecast group. A
broadcast takes four steps:

1. All ranks agree that they are ready and expect the same size. Until then they are inside MPI, so
   pending sends progress as usual and a late rank trips no deadline.
2. The leader of the root's host multicasts to the other leaders.
3. All ranks agree on the outcome. If any failed, all do the broadcast natively.
4. Each leader passes the bytes on to the other ranks of its host.

A message that fits a late leader's backlog goes *eagerly*, without the first step. A leader that
has waited for it a short while says so in the third, and the last three steps then run once more.
"""

from __future__ import annotations

import logging
import time
from array import array
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

from mpi4py import MPI

import shufflecast
from shufflecast.meeting import MeetingError
from shufflecast_mpi import buffers, policy, private, rendezvous, waiting
from shufflecast_mpi.buffers import Region
from shufflecast_mpi.counters import PRELOADED, REPORTED, totals
from shufflecast_mpi.transfer import Link, PeerFailedError

log = logging.getLogger("shufflecast.mpi")

# When sets of hosts were found unable to form a group, so that each new communicator over them does
# not wait to find that out again.
_unable_since: dict[frozenset[str], float] = {}


class Multicast:
    """One rank's part, given every rank's host. Each call names the communicator to agree on."""

    largest_eager = policy.LARGEST_EAGER

    def __init__(self, hosts: Sequence[str], rank: int) -> None:
        self.connected = False
        self.unable = False
        self._rank = rank
        self._hosts = frozenset(hosts)
        self._leader_of = policy.leaders_of(hosts)
        self._leader_numbers = {rank: n for n, rank in enumerate(sorted(set(self._leader_of)))}
        self._is_leader = rank in self._leader_numbers
        self._leaders = MPI.Intracomm()
        self._neighbours = MPI.Intracomm()
        self._link: Link | None = None
        self._failures = 0
        self._resting = 0

    @staticmethod
    def lowest_threshold(hosts: int) -> int:
        return policy.FLOOR

    def broadcast(self, comm: MPI.Intracomm, regions: Sequence[Region], root: int) -> bool:
        """Try to multicast `regions`. On False, which all ranks get alike, do it natively."""
        if self._resting:
            self._resting -= 1
            return False
        if not self._neighbours:
            self._neighbours = private.split(comm, self._leader_of)
            colors = [0 if n == each else MPI.UNDEFINED for n, each in enumerate(self._leader_of)]
            self._leaders = private.split(comm, colors)
        size, source = sum(region.size for region in regions), self._leader_of[root]
        staged = buffers.stage(regions, filled=self._rank == root)
        eager = self.connected and size <= self.largest_eager and root == source
        if not eager and not (_all_ready(comm, bool(staged), size, root) and self._connect(comm)):
            return False
        views = [view for view, _ in staged]

        hand_over = root != source and self._leader_of[self._rank] == source
        if hand_over:
            self._share(views, self._leader_of[:root].count(source))
        if self._link:
            self._link.begin(views, self._leader_numbers[source])
        if failure := self._move_eagerly(comm, bool(staged), size) if eager else self._move(comm):
            totals.fallbacks += 1
            self._rest()
            if isinstance(failure, shufflecast.ShufflecastError | MemoryError):
                return False
            # Ctrl-C, or a signal handler's exception. As in mpi4py, it waits for the call's end.
            for region in regions:
                buffers.native_broadcast(comm, region, root)
            raise failure
        if not hand_over:
            self._share(views, 0)
        if self._rank != root:
            for region, (view, is_copy) in zip(regions, staged, strict=True):
                if is_copy:
                    buffers.copy(Region.of_bytes(view), region)
        return True

    def count(self, size: int) -> None:
        """Account for the program's broadcast of `size` bytes, which has just succeeded."""
        if not self._is_leader:
            totals.local_bytes += size
        elif self._link and PRELOADED and REPORTED:  # That report cannot ask Python any more.
            self._link.collect()

    def uncounted(self) -> AbstractContextManager[None]:
        """Leave the broadcasts made meanwhile out of the totals."""
        return self._link.uncounted() if self._link else nullcontext()

    def disconnect(self) -> None:
        """Leave the group. This makes no MPI call."""
        self.connected = False
        if self._link:
            self._link.close()
            self._link = None

    def free(self) -> None:
        """Release everything, for good."""
        self.disconnect()
        self._leaders.free()
        self._neighbours.free()

    def _connect(self, comm: MPI.Intracomm) -> bool:
        if self.connected:
            return True
        since = _unable_since.get(self._hosts)
        known_unable = since is not None and time.monotonic() - since < policy.MEMORY_SECONDS
        if not waiting.count(comm, known_unable)[0]:
            try:
                self._link = Link(self._leaders, *self._form_group()) if self._is_leader else None
            except MeetingError as error:
                _unable_since[self._hosts] = time.monotonic()
                if self._rank == 0:
                    log.warning("shufflecast_mpi: using MPI's own broadcast: %s", error)
            self.connected = not waiting.count(comm, self._is_leader and not self._link)[0]
        self.unable = not self.connected
        return self.connected

    def _form_group(self) -> tuple[shufflecast.Group, list[int]]:
        return rendezvous.form_group(self._leaders)

    def _move_eagerly(self, comm: MPI.Intracomm, ready: bool, size: int) -> BaseException | None:
        """Like `_move`, when the other ranks may not have come yet."""
        failure = self._attempt(policy.patience(size)) if ready else PeerFailedError()
        votes = array("i", (failure is not None, bool(self._link and self._link.busy)))
        waiting.allreduce(comm, votes, MPI.SUM)
        failed, unfinished = votes
        if failed:
            return failure or PeerFailedError()
        if unfinished:
            return self._move(comm)
        self._failures = 0
        return None

    def _move(self, comm: MPI.Intracomm) -> BaseException | None:
        """Move the bytes between hosts. Return None on all ranks, or on all an exception."""
        failure = self._attempt(None)
        raised = failure is not None and not isinstance(failure, PeerFailedError)
        if raised and self._link:
            self._link.raise_alarm()
        if alarms := self._count_alarms(comm, raised):
            if self._link:
                self._link.clear_alarms(alarms)
            return failure or PeerFailedError()
        return None

    def _count_alarms(self, comm: MPI.Intracomm, raised: bool) -> int:
        (alarms,) = waiting.count(comm, raised)
        if not alarms:
            self._failures = 0
        return alarms

    def _attempt(self, patience: float | None) -> BaseException | None:
        if self._link:
            try:
                self._link.move(patience)
            except BaseException as error:
                if not isinstance(error, PeerFailedError):
                    text = "shufflecast_mpi: multicast failed on rank %d, using MPI's own broadcast"
                    log.warning(f"{text}: %r", self._rank, error)
                self._link.close()
                return error
        return None

    def _rest(self) -> None:
        self.disconnect()
        self._failures += 1
        self._resting = policy.rest_after(self._failures)

    def _share(self, views: Sequence[memoryview], holder: int) -> None:
        if self._neighbours.size > 1:
            for view in views:
                buffers.native_broadcast(self._neighbours, Region.of_bytes(view), holder)


def _all_ready(comm: MPI.Intracomm, ready: bool, size: int, root: int) -> bool:
    # The maximum of x and of -x shows in one reduction whether all ranks have the same x.
    votes = array("q", (not ready, size, -size, root, -root))
    waiting.allreduce(comm, votes, MPI.MAX)
    return not votes[0] and votes[1] == -votes[2] and votes[3] == -votes[4]
