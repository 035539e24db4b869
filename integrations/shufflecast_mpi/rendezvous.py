"""Brings one rank of each host into a new Shufflecast group, with MPI as the channel to meet by."""

from __future__ import annotations

from functools import partial

from mpi4py import MPI

import shufflecast
from shufflecast.meeting import Venue, meet
from shufflecast_mpi import policy
from shufflecast_mpi.waiting import exchange

venue = Venue()


def form_group(leaders: MPI.Intracomm) -> tuple[shufflecast.Group, list[int]]:
    """Join a new group. Return it, and the member id of each rank of `leaders`. Collective.

    If these hosts cannot meet, every leader raises the same `MeetingError`.
    """
    own_venue = venue if leaders.rank == 0 else None
    backlog = 4 * policy.LARGEST_EAGER
    return meet(partial(exchange, leaders), own_venue, "mpi", role(), backlog=backlog)


def world_rank() -> int | None:
    """None if there is no ``COMM_WORLD``, as in a program that uses sessions only."""
    return MPI.COMM_WORLD.rank if MPI.Is_initialized() and not MPI.Is_finalized() else None


def role() -> str:
    """What errors call this process."""
    return "an MPI process" if (rank := world_rank()) is None else f"MPI rank {rank}"
