"""Multicast beside ranks of release 0.1.0, which decide alone and expect the same of the others."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from mpi4py import MPI

import shufflecast
from shufflecast.meeting import MeetingError, on_every_host
from shufflecast_mpi import rendezvous, waiting
from shufflecast_mpi.buffers import Region
from shufflecast_mpi.multicast import Multicast

log = logging.getLogger("shufflecast.mpi")

_PROBES = 10
_PROBE_SECONDS = 0.1


class ReleasedMulticast(Multicast):
    """That release has no relays, so it goes native wherever multicast does not arrive."""

    largest_eager = 0
    _slow_in_a_row = 0

    @staticmethod
    def lowest_threshold(hosts: int) -> int:
        return 2**20 if hosts < 16 else 4 * 2**20

    def broadcast(self, comm: MPI.Intracomm, regions: Sequence[Region], root: int) -> bool:
        done = super().broadcast(comm, regions, root)
        if self._slow_in_a_row == 2:
            if self._rank == 0:
                log.warning("shufflecast_mpi: multicast has stopped, using MPI's own broadcast")
            self._slow_in_a_row = 0
            self._rest()
        return done

    def _count_alarms(self, comm: MPI.Intracomm, raised: bool) -> int:
        alarms, slow = waiting.count(comm, raised, False)
        self._slow_in_a_row = self._slow_in_a_row + 1 if slow and not alarms else 0
        if not slow and not alarms:
            self._failures = 0
        return alarms

    def _form_group(self) -> tuple[shufflecast.Group, list[int]]:
        group, members = super()._form_group()
        try:
            _probe(self._leaders, group)
        except BaseException:
            group.close()
            raise
        return group, members


def _probe(leaders: MPI.Intracomm, group: shufflecast.Group) -> None:
    heard = leaders.rank == 0

    def listen() -> tuple[bool, int | None]:
        nonlocal heard
        if leaders.rank == 0:
            group.datagrams.send(b"probe")
        elif not heard:
            with suppress(shufflecast.DeadlineError):
                group.datagrams.recv(_PROBE_SECONDS)
                heard = True
        return heard, rendezvous.world_rank()

    for _ in range(_PROBES):
        answers = on_every_host(partial(waiting.exchange, leaders), rendezvous.role(), listen)
        deaf = [rank for heard_it, rank in answers if not heard_it]
        if not deaf:
            return
    raise MeetingError(
        f"multicast does not reach the hosts of ranks {deaf}; run 'shufflecast doctor' there"
    )
