"""``bcast``: a pickle and its large buffers, which travel from and to the objects' own memory.

A header of fixed size goes first, natively. It holds a short pickle whole, so the commonest calls
take one MPI broadcast where mpi4py takes two.
"""

from __future__ import annotations

import gc
import pickle
import struct
from array import array
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

from shufflecast.payloads import pickle_apart
from shufflecast_mpi import buffers
from shufflecast_mpi.buffers import Region
from shufflecast_mpi.counters import totals
from shufflecast_mpi.registry import RememberingComm

_INLINE = 112
# The pickle's length, the number of buffers or _FAILED, and the pickle if it fits.
_HEADER = struct.Struct(f"<qq{_INLINE}s")
_FAILED = -1

_native = MPI.Comm.Bcast
_pickle = MPI.pickle


def bcast(self: RememberingComm, obj: Any, root: int = 0) -> Any:
    """Return a copy of the root's `obj` on every rank, or raise on all if it cannot be pickled."""
    stream: Any
    if self.Get_rank() == root:
        try:
            stream, extras = _dump(obj)
        except Exception as error:
            stream = _portable(error, root)
            _native(self, _HEADER.pack(len(stream), _FAILED, stream), root)
            if len(stream) > _INLINE:
                _move(self, (stream,), root)
            raise
        length, count = len(stream), len(extras)
        _native(self, _HEADER.pack(length, count, stream), root)
        if count:
            _native(self, array("q", map(len, extras)), root)
            _move(self, (stream, *extras), root)
            # As with mpi4py, the root's result shares no memory with its argument.
            return _pickle.loads_oob(stream, [bytearray(buffers.view_of(each)) for each in extras])
    else:
        header = bytearray(_HEADER.size)
        _native(self, header, root)
        length, count, stream = _HEADER.unpack(header)
        if count > 0:
            return _receive_with_buffers(self, length, count, root)
        stream = stream[:length] if length <= _INLINE else MPI.buffer.allocate(length)
    if length >= self._native_below:
        _move(self, (stream,), root)
    else:
        if length > _INLINE:
            _native(self, stream, root)
        totals.native_bytes += length
    if count == _FAILED:
        raise pickle.loads(stream)
    return _pickle.loads(stream)


def _receive_with_buffers(comm: RememberingComm, length: int, count: int, root: int) -> Any:
    sizes = array("q", bytes(8 * count))
    _native(comm, sizes, root)
    stream, *extras = pieces = [MPI.buffer.allocate(size) for size in (length, *sizes)]
    _move(comm, pieces, root)
    return _pickle.loads_oob(stream, extras)


def _dump(obj: Any) -> tuple[bytes, Sequence[Any]]:
    """Pickle as ``MPI.pickle`` is set to: a program may have given it another serializer."""
    protocol = _pickle.PROTOCOL
    if protocol is not None and not 0 <= protocol < 5:
        if pickle.dumps in gc.get_referents(_pickle):  # No attribute tells which serializer it has.
            pieces, extras = pickle_apart(obj, _pickle.THRESHOLD, any_array=False)
            return b"".join(pieces), extras
        try:
            return _pickle.dumps_oob(obj)
        except TypeError:
            pass  # The serializer may not take `buffer_callback`. A real fault comes up again.
    return _pickle.dumps(obj), ()


def _portable(error: Exception, root: int) -> bytes:
    """Pickle the root's exception for the other ranks, or a stand-in if it does not survive."""
    try:
        stream = pickle.dumps(error)
        pickle.loads(stream)
    except Exception:
        return pickle.dumps(pickle.PicklingError(f"rank {root} could not pickle: {error!r}"))
    return stream


def _move(comm: RememberingComm, pieces: Sequence[Any], root: int) -> None:
    regions = [Region.of_bytes(piece) for piece in pieces]
    if not comm._multicast(regions, root):
        for region in regions:
            buffers.native_broadcast(comm, region, root)
            totals.native_bytes += region.size
