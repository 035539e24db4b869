"""Ties to each communicator whether it is accelerated, and its `Channel`, by MPI attributes.

MPI deletes an attribute whoever frees the communicator, Python or C. It copies the mark to a
duplicate, but not the channel. No lock here is held across a collective call, or threads could
deadlock.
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
from shufflecast_mpi.counters import PRELOADED

_CONFIGURED = policy.parse_threshold(os.environ.get("SHUFFLECAST_MPI_THRESHOLD", ""))
_PID = os.getpid()

_channels: set[Channel] = set()
_lock = threading.Lock()
_keys: tuple[int, int] | None = None  # Of the mark and of the channel.
_all_marked = False


def mark(comm: MPI.Comm) -> None:
    """Say that all ranks of `comm` broadcast through this package."""
    comm.Set_attr((_keys or _create_keys())[0], True)


def mark_all() -> None:
    """Say so of every communicator that has no spawned or connected process."""
    global _all_marked
    _all_marked = True


def has_mark(comm: MPI.Comm) -> bool:
    key, _ = _keys or _create_keys()
    marked = comm.Get_attr(key)
    if marked is None and _all_marked and not comm.Is_inter():
        comm.Set_attr(key, marked := _is_within_world(comm))
    return bool(marked)


def is_accelerated(comm: MPI.Comm) -> bool:
    return bool(comm) and has_mark(comm) and not comm.Is_inter()


def stays_native(comm: MPI.Comm, size: int) -> bool:
    """Whether the ranks have settled on MPI's own broadcast for this size. It is quick to ask."""
    # From INT_MAX on, even a native broadcast needs help.
    if _keys is None or size >= INT_MAX or not comm:
        return False
    channel = comm.Get_attr(_keys[1])
    return isinstance(channel, Channel) and channel.native_sizes >> size.bit_length() & 1 == 1


def channel_of(comm: MPI.Comm) -> Channel:
    """Return an intracommunicator's channel."""
    _, key = _keys or _create_keys()
    channel = comm.Get_attr(key)
    if not isinstance(channel, Channel):
        channel = Channel(MPI.Intracomm(comm), _CONFIGURED)
        _channels.add(channel)
        comm.Set_attr(key, channel)
    return channel


def channel_for(comm: MPI.Comm, size: int) -> Channel | None:
    """Return the channel to offer a Python program's message to, if any.

    The library of ``shufflecast-mpi`` sees every native broadcast, and makes that offer itself.
    """
    return None if size < policy.FLOOR or PRELOADED else channel_of(comm)


def offer(comm: MPI.Comm, regions: Sequence[Region], root: int) -> bool:
    """Multicast a Python program's regions if that is better. On False, broadcast them natively."""
    channel = channel_for(comm, sum(region.size for region in regions))
    return channel is not None and channel.broadcast(regions, root)


def _is_within_world(comm: MPI.Comm) -> bool:
    if not MPI.Is_initialized():  # The program uses sessions only.
        return True
    own, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    try:
        return MPI.UNDEFINED not in own.Translate_ranks(None, world)
    finally:
        own.free()
        world.free()


def _create_keys() -> tuple[int, int]:
    global _keys
    with _lock:
        if _keys is None:
            if MPI.Is_initialized():
                # MPI_Finalize deletes the attributes of COMM_SELF first, while MPI still works.
                MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=_on_finalize), True)
            copied = MPI.Comm.Create_keyval(copy_fn=lambda comm, key, marked: marked)
            _keys = copied, MPI.Comm.Create_keyval(delete_fn=_on_free)
        return _keys


def _on_free(comm: MPI.Comm, key: int, channel: Channel) -> None:
    _channels.discard(channel)
    channel.free()


def _on_finalize(comm: MPI.Comm, key: int, value: object) -> None:
    while _channels:
        channel = _channels.pop()
        channel.drain()
        channel.free()
    rendezvous.venue.close()


@atexit.register
def _on_exit() -> None:
    """Leave the groups while Python still runs: mpi4py finalizes MPI after the interpreter ends."""
    if os.getpid() != _PID:
        return
    for channel in list(_channels):
        channel.disconnect()
    rendezvous.venue.close()
