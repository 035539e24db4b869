"""The Python half of preload.c, which imports this module inside a C program."""

from __future__ import annotations

import ctypes
import traceback
from collections.abc import Callable
from typing import Any

import mpi4py

# The program has started MPI, will end it, and has chosen its own error handlers.
mpi4py.rc.initialize = False
mpi4py.rc.finalize = False
mpi4py.rc.errors = "default"

from mpi4py import MPI  # noqa: E402

from shufflecast_mpi import registry  # noqa: E402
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


_CALLBACKS = (_Callback * 2)(_for_c(_broadcast), _for_c(_start))


def install(address: int) -> None:
    """Fill in the library's table of callbacks, which lies at `address`."""
    ctypes.memmove(address, ctypes.byref(_CALLBACKS), ctypes.sizeof(_CALLBACKS))
