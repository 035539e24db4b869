"""Brings one rank of each host into a new Shufflecast group, with MPI as the channel to meet by."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

from mpi4py import MPI

import shufflecast
from shufflecast.meeting import MeetingError, Venue, meet, on_every_host
from shufflecast_mpi.waiting import exchange

_PROBES = 10
_PROBE_SECONDS = 0.1

venue = Venue()


def form_group(leaders: MPI.Intracomm) -> tuple[shufflecast.Group, list[int]]:
    """Join a new group. Return it, and the member id of each rank of `leaders`. Collective.

    If these hosts cannot multicast to each other, every leader raises the same `MeetingError`.
    """
    own_venue = venue if leaders.rank == 0 else None
    group, members = meet(partial(exchange, leaders), own_venue, "mpi", _role())
    try:
        _probe(leaders, group)
    except BaseException:
        group.close()
        raise
    return group, members


def _role() -> str:
    return f"MPI rank {MPI.COMM_WORLD.rank}"


def _probe(leaders: MPI.Intracomm, group: shufflecast.Group) -> None:
    """Check that multicast reaches every host: the SDK's unicast fallback is slower than MPI."""
    heard = leaders.rank == 0

    def listen() -> tuple[bool, int]:
        nonlocal heard
        if leaders.rank == 0:
            group.datagrams.send(b"probe")
        elif not heard:
            with suppress(shufflecast.DeadlineError):
                group.datagrams.recv(_PROBE_SECONDS)
                heard = True
        return heard, MPI.COMM_WORLD.rank

    for _ in range(_PROBES):
        answers = on_every_host(partial(exchange, leaders), _role(), listen)
        deaf = [rank for heard_it, rank in answers if not heard_it]
        if not deaf:
            return
    raise MeetingError(
        f"multicast does not reach the hosts of ranks {deaf}; run 'shufflecast doctor' there"
    )
