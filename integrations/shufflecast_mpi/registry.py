"""Ties each `Channel` to the life of its communicator, through an MPI attribute.

MPI deletes the attribute whoever frees the communicator, Python or C, and does not copy it to a
duplicate. No lock here is held across a collective call, or threads could deadlock.
"""

from __future__ import annotations

import atexit
import os
import threading
from collections.abc import Sequence

from mpi4py import MPI

from shufflecast_mpi import policy, rendezvous
from shufflecast_mpi.buffers import INT_MAX, Region
from shufflecast_mpi.channel import Channel

_CONFIGURED = policy.parse_threshold(os.environ.get("SHUFFLECAST_MPI_THRESHOLD", ""))
_PID = os.getpid()

_channels: set[Channel] = set()
_lock = threading.Lock()
_key: int | None = None


class RememberingComm(MPI.Intracomm):
    """A communicator that keeps its threshold at hand, as asking MPI would slow small calls."""

    _native_below = policy.FLOOR

    def _multicast(self, regions: Sequence[Region], root: int) -> bool:
        """Multicast `regions` if they are large enough. On False, broadcast them natively."""
        size = sum(region.size for region in regions)
        if size < self._native_below:
            return False
        channel = channel_of(self)
        done = size >= channel.threshold and channel.broadcast(regions, root)
        # Beyond INT_MAX even a native broadcast needs help.
        self._native_below = min(channel.threshold, INT_MAX)
        return done


def channel_of(comm: MPI.Intracomm) -> Channel:
    """Return the communicator's channel. The first call for each communicator is collective."""
    key = _key if _key is not None else _create_key()
    channel = comm.Get_attr(key)
    if not isinstance(channel, Channel):
        channel = Channel(comm, _CONFIGURED)
        _channels.add(channel)
        comm.Set_attr(key, channel)
    return channel


def _create_key() -> int:
    global _key
    with _lock:
        if _key is None:
            # MPI_Finalize deletes the attributes of COMM_SELF first, while MPI still works.
            MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=_on_finalize), True)
            _key = MPI.Comm.Create_keyval(delete_fn=_on_free)
        return _key


def _on_free(comm: MPI.Comm, key: int, channel: Channel) -> None:
    _channels.discard(channel)
    channel.free()


def _on_finalize(comm: MPI.Comm, key: int, value: object) -> None:
    while _channels:
        _channels.pop().free()
    rendezvous.venue.close()


@atexit.register
def _on_exit() -> None:
    """Leave the groups while Python still runs: mpi4py finalizes MPI after the interpreter ends."""
    if os.getpid() != _PID:
        return
    for channel in list(_channels):
        channel.disconnect()
    rendezvous.venue.close()
