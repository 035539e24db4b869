"""One communicator's large broadcasts: which way each goes, and in which thread.

Every branch that decides which collective call comes next depends only on agreed values.
"""

from __future__ import annotations

import functools
import logging
import time
from array import array
from collections.abc import Callable, Sequence
from contextlib import ExitStack

from mpi4py import MPI

from shufflecast.meeting import host_identity
from shufflecast_mpi import background, buffers, native, policy, private, waiting
from shufflecast_mpi.buffers import Region
from shufflecast_mpi.counters import totals
from shufflecast_mpi.multicast import Multicast
from shufflecast_mpi.upgrade import ReleasedMulticast

log = logging.getLogger("shufflecast.mpi")

_VERSION = 2
# When ranks on these hosts last raced, and the sizes at which multicast has won and lost there.
_raced: dict[tuple[str, ...], tuple[float, int, int]] = {}


class Channel:
    """A communicator's state. Its first broadcast settles it, by rank 0's `configured` threshold.

    `native_sizes` is a set of sizes, as in `policy`, that need not be offered. Only blocking calls
    change it, so that all ranks have the same at each call.
    """

    def __init__(self, comm: MPI.Intracomm, configured: int | None) -> None:
        self.native_sizes = 0
        self._comm = comm
        self._configured = configured
        self._worker = background.Worker()
        self._finish_copy: Callable[[], MPI.Intracomm] | None = None
        self._copy = MPI.Intracomm()
        self._multicast: Multicast | None = None
        self._hosts: tuple[str, ...] = ()
        self._threshold = policy.FLOOR
        self._won = self._lost = 0
        self._until_set_up = 0

    def broadcast(self, regions: Sequence[Region], root: int) -> bool:
        """Try to multicast `regions`. On False, which all ranks get alike, do it natively."""
        size = sum(region.size for region in regions)
        if policy.size_of(size) & self.native_sizes:
            return False
        self.drain()
        try:
            return self._offer(self._comm, regions, root, size)
        finally:
            self.native_sizes = self._lost

    def start(self, region: Region, root: int) -> MPI.Request | MPI.Intracomm:
        """Start a nonblocking broadcast, or return the communicator to start a native one on.

        The background thread keeps its place among the collectives of a copy of the communicator,
        since the program goes on with the original.
        """
        if policy.size_of(region.size) & self.native_sizes or not self._may_start(region):
            return self._comm
        if self._worker.idle and self._copy and policy.size_of(region.size) & self._lost:
            return self._copy
        self._finish_copy = self._finish_copy or private.start_copy(self._comm)
        if not region.datatype.is_predefined:  # The program may free its own at once.
            region = region._replace(datatype=region.datatype.Dup())
        failures: list[BaseException] = []

        def query(status: MPI.Status) -> None:
            if failures:
                raise failures[0]

        def run() -> None:
            try:
                self._run(region, root)
            except BaseException as error:
                failures.append(error)
            request.Complete()

        request = MPI.Grequest.Start(query, None, None)
        handed_out = MPI.Request(request)
        self._worker.submit(run)
        return handed_out

    def drain(self) -> None:
        """Wait for the nonblocking broadcasts."""
        self._worker.drain()

    def disconnect(self) -> None:
        """Leave the group. This makes no MPI call."""
        if self._multicast:
            self._multicast.disconnect()

    def free(self) -> None:
        """Release everything for good, once the nonblocking broadcasts are done."""
        self.native_sizes = policy.ALL_SIZES
        if private.COPY_NEEDS_ORIGINAL:
            self.drain()
        # MPICH may call this from its progress engine, where nothing must wait.
        if self._worker.idle:
            self._release()
        else:
            self._worker.submit(self._release)

    def _release(self) -> None:
        if self._multicast:
            self._multicast.free()
        self._copy.free()

    def _may_start(self, region: Region) -> bool:
        if MPI.Query_thread() < MPI.THREAD_MULTIPLE:
            if self._comm.rank == 0:
                _warn_of_thread_level()
            return False
        if isinstance(self._multicast, ReleasedMulticast):
            return False
        return buffers.is_valid(region.datatype)

    def _run(self, region: Region, root: int) -> None:
        with ExitStack() as cleanup:
            cleanup.callback(region.datatype.free)
            if not self._copy and self._finish_copy:
                self._copy = self._finish_copy()
            if not self._offer(self._copy, (region,), root, region.size):
                spec = cleanup.enter_context(buffers.as_spec(region))
                waiting.wait(native.Ibcast(self._copy, spec, root))
                totals.native_bytes += region.size

    def _offer(self, comm: MPI.Intracomm, regions: Sequence[Region], root: int, size: int) -> bool:
        multicast = self._multicast or self._settle(comm)
        if size < self._threshold or policy.size_of(size) & self._lost:
            return False
        self._until_set_up -= size
        if self._until_set_up > 0:
            return False
        # The call that sets the group up does not also race: it may well be the only one.
        if multicast.connected and not policy.size_of(size) & self._won:
            with multicast.uncounted():
                self._race(comm, multicast, root, size)
            if not policy.size_of(size) & self._won:
                return False
        done = multicast.broadcast(comm, regions, root)
        if done:
            multicast.count(size)
        elif multicast.unable:
            self._lost = policy.ALL_SIZES
        return done

    def _settle(self, comm: MPI.Intracomm) -> Multicast:
        with waiting.first_meeting():
            facts, versions = waiting.allgather(comm, (host_identity(), self._configured), _VERSION)
        self._hosts = hosts = tuple(identity for identity, _ in facts)
        configured = facts[0][1]
        kind = Multicast if min(versions) == _VERSION else ReleasedMulticast
        self._threshold = policy.threshold(len(set(hosts)), configured, kind.lowest_threshold)
        self._lost = policy.sizes_below(self._threshold)
        if configured is not None or kind is not Multicast:
            self._won = policy.ALL_SIZES
        elif self._threshold != policy.NEVER:
            self._until_set_up = policy.WORTH_A_GROUP
            when, *known = _raced.get(hosts, (0.0, 0, 0))
            sizes = array("Q", known if time.monotonic() - when < policy.MEMORY_SECONDS else (0, 0))
            comm.Allreduce(MPI.IN_PLACE, sizes, MPI.BOR)
            self._won, self._lost = sizes[0], sizes[1] | self._lost
        self._multicast = kind(hosts, comm.rank)
        return self._multicast

    def _race(self, comm: MPI.Intracomm, multicast: Multicast, root: int, size: int) -> None:
        """Time both ways on bytes of our own, and settle the sizes around `size` for the faster."""
        scratch = Region.of_bytes(bytearray(min(size, policy.LARGEST_RACE)))
        ours: list[float] = []
        theirs: list[float] = []
        while (wins := policy.multicast_wins(ours, theirs)) is None:
            ours.append(_timed(comm, lambda: multicast.broadcast(comm, (scratch,), root)))
            if not multicast.connected:
                return
            theirs.append(_timed(comm, lambda: buffers.native_broadcast(comm, scratch, root)))
        if wins:
            self._won |= policy.sizes_raced_with(size)
        else:
            self._lost |= policy.sizes_raced_with(size)
        _raced[self._hosts] = time.monotonic(), self._won, self._lost
        if comm.rank == 0:
            text = "shufflecast_mpi: %d bytes take %.3g s by multicast and %.3g s natively"
            log.info(text, scratch.size, min(ours), min(theirs))


def _timed(comm: MPI.Intracomm, call: Callable[[], object]) -> float:
    """Return, on all ranks, how long the slowest took for a call that they entered together."""
    comm.Barrier()
    start = time.perf_counter()
    call()
    seconds = array("d", [time.perf_counter() - start])
    comm.Allreduce(MPI.IN_PLACE, seconds, MPI.MAX)
    return seconds[0]


@functools.cache
def _warn_of_thread_level() -> None:
    log.warning("shufflecast_mpi: Ibcast stays native, as multicast needs MPI_THREAD_MULTIPLE")
