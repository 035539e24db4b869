"""The Python half of preload.c, which imports this module inside a C program."""

from __future__ import annotations

import ctypes
import traceback
from typing import Any

import mpi4py

# The program has started MPI, will end it, and has chosen its own error handlers.
mpi4py.rc.initialize = False
mpi4py.rc.finalize = False
mpi4py.rc.errors = "default"

from mpi4py import MPI  # noqa: E402

from shufflecast_mpi import counters, registry  # noqa: E402
from shufflecast_mpi.buffers import Region  # noqa: E402

_FAILED, _DONE, _USE_NATIVE = range(3)


def _broadcast(
    address: int | None, count: int, type_handle: int, root: int, comm_handle: int, threshold: Any
) -> int:
    try:
        comm = MPI.Intracomm(MPI.Comm.fromhandle(comm_handle))
        datatype = MPI.Datatype.fromhandle(type_handle)
        size = count * datatype.size
        channel = registry.channel_of(comm)
        done = False
        if size >= channel.threshold:
            memory = MPI.buffer.fromaddress(address, size) if address else MPI.BOTTOM
            done = channel.broadcast((Region(memory, count, datatype, size),), root)
        threshold[0] = channel.threshold
    except BaseException:
        traceback.print_exc()
        return _FAILED
    return _DONE if done else _USE_NATIVE


def _report(rank: int, native_bytes: int) -> None:
    counters.totals.native_bytes += native_bytes
    counters.print_report(rank)


_Handle = ctypes.c_size_t
_Broadcast = ctypes.CFUNCTYPE(
    ctypes.c_int,
    *(ctypes.c_void_p, ctypes.c_int64, _Handle, ctypes.c_int, _Handle),
    ctypes.POINTER(ctypes.c_int64),
)
_Report = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_int64)


class _Callbacks(ctypes.Structure):
    _fields_ = (("broadcast", _Broadcast), ("report", _Report))


_CALLBACKS = _Callbacks(_Broadcast(_broadcast), _Report(_report))


def install(address: int) -> None:
    """Fill in the library's table of callbacks, which lies at `address`."""
    ctypes.memmove(address, ctypes.byref(_CALLBACKS), ctypes.sizeof(_CALLBACKS))
