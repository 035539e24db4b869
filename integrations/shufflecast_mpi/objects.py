"""``bcast``: a pickle and its large buffers, which travel from and to the objects' own memory.

A header of fixed size goes first, natively. It holds a short pickle whole, so the commonest calls
take one MPI broadcast where mpi4py takes two.
"""

from __future__ import annotations

import ctypes
import gc
import pickle
import struct
import sys
from array import array
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

from shufflecast.payloads import pickle_apart
from shufflecast_mpi import buffers, native, registry
from shufflecast_mpi.buffers import Region
from shufflecast_mpi.counters import python_totals
from shufflecast_mpi.policy import FLOOR

_INLINE = 112
# The pickle's length, the number of buffers or _FAILED, and the pickle if it fits.
_HEADER = struct.Struct(f"<qq{_INLINE}s")
_FAILED = -1
# In the header in place of the pickle: a byte for each buffer follows that, 1 if it is read-only.
_FLAGGED = b"read-only flags".ljust(_INLINE)

_native = native.Bcast
_pickle = MPI.pickle
_lock_of = vars(MPI)["_comm_lock"]  # mpi4py's own `bcast` holds this against other threads.
# Unlike `bytearray(size)`, this leaves the memory untouched until the data comes.
_new_bytearray = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t)(
    ("PyByteArray_FromStringAndSize", ctypes.pythonapi)
)


def bcast(self: MPI.Comm, obj: Any, root: int = 0) -> Any:
    """Return a copy of the root's `obj` on every rank, or raise on all if it cannot be pickled."""
    if not registry.is_accelerated(self):
        return native.bcast(self, obj, root)
    failure = None
    if self.Get_rank() == root:
        try:
            stream, extras = _dump(obj)
        except Exception as error:
            stream, extras, failure = _portable(error, root), (), error
        with _lock_of(self, "bcast"):
            _send(self, stream, extras, len(extras) if failure is None else _FAILED, root)
        # As with mpi4py, the root's result shares no memory with its argument.
        extras = extras and [bytes(each) if each.readonly else bytearray(each) for each in extras]
    else:
        with _lock_of(self, "bcast"):
            stream, extras, failed = _receive(self, root)
        failure = pickle.loads(stream) if failed else None
    if failure is not None:
        raise failure
    return _pickle.loads_oob(stream, extras) if extras else _pickle.loads(stream)


def _send(comm: MPI.Comm, stream: bytes, extras: Sequence[Any], count: int, root: int) -> None:
    if not extras:
        _native(comm, _HEADER.pack(len(stream), count, stream), root)
        _move_pickle(comm, stream, root)
        return
    flags = bytes(each.readonly for each in extras)
    stream, note = (stream + flags, _FLAGGED) if any(flags) else (stream, b"")
    _native(comm, _HEADER.pack(len(stream), count, note), root)
    _native(comm, array("q", map(len, extras)), root)
    _move(comm, (stream, *extras), root)


def _receive(comm: MPI.Comm, root: int) -> tuple[Any, Sequence[Any], bool]:
    """Return the pickle, its buffers, and whether it is that of the root's exception."""
    header = bytearray(_HEADER.size)
    _native(comm, header, root)
    length, count, inline = _HEADER.unpack(header)
    if count <= 0:
        stream = inline[:length] if length <= _INLINE else MPI.buffer.allocate(length)
        _move_pickle(comm, stream, root)
        return stream, (), count == _FAILED
    sizes = array("q", bytes(8 * count))
    _native(comm, sizes, root)
    stream, *extras = pieces = [_new_bytearray(None, size) for size in (length, *sizes)]
    _move(comm, pieces, root)
    if inline == _FLAGGED:  # Each buffer gets the type that it would have had inside the pickle.
        stream, flags = stream[:-count], stream[-count:]
        extras = [bytes(each) if flag else each for each, flag in zip(extras, flags, strict=True)]
    return stream, extras, False


def _move_pickle(comm: MPI.Comm, stream: Any, root: int) -> None:
    length = len(stream)
    if length >= FLOOR and not registry.stays_native(comm, length):
        _move(comm, (stream,), root)
        return
    if length > _INLINE:
        _native(comm, stream, root)
    python_totals.native_bytes += length


def _dump(obj: Any) -> tuple[bytes, Sequence[Any]]:
    """Pickle as ``MPI.pickle`` is set to: a program may have given it another serializer."""
    protocol = _pickle.PROTOCOL
    if protocol is not None and not 0 <= protocol < 5:
        # Only tensors need the SDK's slower start. No attribute tells which serializer is set.
        if "torch" in sys.modules and pickle.dumps in gc.get_referents(_pickle):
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


def _move(comm: MPI.Comm, pieces: Sequence[Any], root: int) -> None:
    regions = [Region.of_bytes(piece) for piece in pieces]
    if not registry.offer(comm, regions, root):
        for region in regions:
            buffers.native_broadcast(comm, region, root)
            python_totals.native_bytes += region.size
