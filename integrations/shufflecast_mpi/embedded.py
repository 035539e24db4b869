"""The Python half of preload.c, which imports this module inside a C program."""

from __future__ import annotations

import ctypes
import traceback
from array import array
from collections.abc import Callable
from typing import Any

import mpi4py

# The program has started MPI, will end it, and has chosen its own error handlers.
mpi4py.rc.initialize = False
mpi4py.rc.finalize = False
mpi4py.rc.errors = "default"

from mpi4py import MPI  # noqa: E402

from shufflecast_mpi import registry, waiting  # noqa: E402
from shufflecast_mpi.buffers import Region  # noqa: E402
from shufflecast_mpi.channel import Channel  # noqa: E402

_FAILED, _DONE, _USE_NATIVE = range(3)


def _broadcast(channel: Channel, region: Region, root: int) -> tuple[int, int]:
    done = channel.broadcast((region,), root)
    return _DONE if done else _USE_NATIVE, channel.native_sizes


def _start(channel: Channel, region: Region, root: int) -> tuple[int, int]:
    outcome = channel.start(region, root)
    return _DONE if isinstance(outcome, MPI.Request) else _USE_NATIVE, outcome.handle


_Word = ctypes.c_uint64
_Callback = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.c_void_p, ctypes.c_int64, _Word, ctypes.c_int, _Word, ctypes.POINTER(_Word)
)


def _for_c(function: Callable[[Channel, Region, int], tuple[int, int]]) -> Any:
    def call(address: int | None, count: int, kind: int, root: int, comm: int, result: Any) -> int:
        try:
            datatype = MPI.Datatype.fromhandle(kind)
            size = count * datatype.size
            memory = MPI.buffer.fromaddress(address, size) if address else MPI.BOTTOM
            channel = registry.channel_of(MPI.Comm.fromhandle(comm))
            outcome, result[0] = function(channel, Region(memory, count, datatype, size), root)
        except BaseException:
            traceback.print_exc()
            return _FAILED
        return outcome

    return _Callback(call)


def _agree(address: None, count: int, kind: int, root: int, comm: int, result: Any) -> int:
    """A rank that cannot load Python says no in the same reduction."""
    usable = array("i", [True])
    try:
        with waiting.first_meeting():
            MPI.Comm.fromhandle(comm).Allreduce(MPI.IN_PLACE, usable, MPI.LAND)
    except BaseException:
        traceback.print_exc()
        return _FAILED
    return _DONE if usable[0] else _USE_NATIVE


_CALLBACKS = (_Callback * 3)(_for_c(_broadcast), _for_c(_start), _Callback(_agree))


def install(address: int) -> None:
    """Fill in the library's table of callbacks, which lies at `address`."""
    ctypes.memmove(address, ctypes.byref(_CALLBACKS), ctypes.sizeof(_CALLBACKS))
