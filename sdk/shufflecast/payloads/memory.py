"""Bytes that are known only by their address."""

from __future__ import annotations

import ctypes
import sys


class _Memory(ctypes.Array[ctypes.c_ubyte]):
    """As long as any memory, because ctypes would make a new class for each length."""

    _type_ = ctypes.c_ubyte
    _length_ = sys.maxsize
    owner: object


def view_at(address: int, size: int, owner: object) -> memoryview:
    """A writable view of `size` bytes, which keeps their `owner` alive."""
    if not size:
        return memoryview(bytearray())
    memory = _Memory.from_address(address)
    memory.owner = owner
    return memoryview(memory).cast("B")[:size]
