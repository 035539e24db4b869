"""``bcast``: a pickle and its large buffers, which travel from and to the objects' own memory.

A header of fixed size goes first, natively. It holds a short pickle whole, so the commonest calls
take one MPI broadcast where mpi4py takes two.
"""

from __future__ import annotations

import pickle
import struct
from array import array
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

from shufflecast_mpi import buffers, registry
from shufflecast_mpi.buffers import Region
from shufflecast_mpi.counters import totals
from shufflecast_mpi.policy import FLOOR

_INLINE = 112
# The pickle's length, the number of buffers or _FAILED, and the pickle if it fits.
_HEADER = struct.Struct(f"<qq{_INLINE}s")
_FAILED = -1

_native = MPI.Comm.Bcast


def broadcast(comm: MPI.Intracomm, obj: Any, root: int) -> Any:
    """Return a copy of the root's `obj` on every rank, or raise on all if it cannot be pickled."""
    if comm.Get_rank() == root:
        return _send(comm, obj, root)
    header = bytearray(_HEADER.size)
    _native(comm, header, root)
    length, count, stream = _HEADER.unpack(header)
    if count > 0:
        sizes = array("q", bytes(8 * count))
        _native(comm, sizes, root)
        stream, *extras = pieces = [MPI.buffer.allocate(size) for size in (length, *sizes)]
        _move(comm, pieces, root)
        return MPI.pickle.loads_oob(stream, extras)
    if length <= _INLINE:
        stream = stream[:length]
        totals.native_bytes += length
    else:
        stream = MPI.buffer.allocate(length)
        _move(comm, (stream,), root)
    if count == _FAILED:
        raise pickle.loads(stream)
    return MPI.pickle.loads(stream)


def _send(comm: MPI.Intracomm, obj: Any, root: int) -> Any:
    try:
        stream, extras = _dump(obj)
    except Exception as error:
        _send_pickle(comm, _portable(error, root), _FAILED, root)
        raise
    if not extras:
        _send_pickle(comm, stream, 0, root)
        return MPI.pickle.loads(stream)
    _native(comm, _HEADER.pack(len(stream), len(extras), b""), root)
    _native(comm, array("q", map(len, extras)), root)
    _move(comm, (stream, *extras), root)
    # As with mpi4py, the root's result shares no memory with its argument.
    return MPI.pickle.loads_oob(stream, [bytearray(buffers.view_of(each)) for each in extras])


def _send_pickle(comm: MPI.Intracomm, stream: bytes, count: int, root: int) -> None:
    _native(comm, _HEADER.pack(len(stream), count, stream), root)
    if len(stream) <= _INLINE:
        totals.native_bytes += len(stream)
    else:
        _move(comm, (stream,), root)


def _dump(obj: Any) -> tuple[bytes, Sequence[MPI.buffer]]:
    """Pickle with ``MPI.pickle``, which a program may have set to another serializer."""
    protocol = MPI.pickle.PROTOCOL
    if protocol is not None and not 0 <= protocol < 5:
        try:
            return MPI.pickle.dumps_oob(obj)
        except TypeError:
            pass  # The serializer may not take `buffer_callback`. A real fault comes up again.
    return MPI.pickle.dumps(obj), ()


def _portable(error: Exception, root: int) -> bytes:
    """Pickle the root's exception for the other ranks, or a stand-in if it does not survive."""
    try:
        stream = pickle.dumps(error)
        pickle.loads(stream)
    except Exception:
        return pickle.dumps(pickle.PicklingError(f"rank {root} could not pickle: {error!r}"))
    return stream


def _move(comm: MPI.Intracomm, pieces: Sequence[Any], root: int) -> None:
    size = sum(map(len, pieces))
    if size >= FLOOR:
        channel = registry.channel_of(comm)
        if size >= channel.threshold and channel.broadcast([*map(Region.of_bytes, pieces)], root):
            return
    for piece in pieces:
        if size <= buffers.INT_MAX:
            _native(comm, piece, root)
        else:
            buffers.native_broadcast(comm, Region.of_bytes(piece), root)
    totals.native_bytes += size
