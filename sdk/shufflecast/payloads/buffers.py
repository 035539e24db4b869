"""The bytes of a message from a buffer or an array, and into one.

A contiguous array travels as it lies in memory, and any other in C order. Beside its bytes goes a
description, by which a receiving array of the same shape and dtype puts each value in its place:

    1 (this format's version), "C" or "F", the number of axes, 8 bytes for each one's length, dtype
"""

from __future__ import annotations

import functools
import hashlib
import mmap
import struct
from typing import Any

from shufflecast.payloads.arrays import array_of
from shufflecast.payloads.memory import page_aligned

_VERSION = 1
_LONGEST_DTYPE = 100  # characters, of up to 4 bytes
_UNTYPED = (bytes, bytearray, memoryview, mmap.mmap)


def source_of(data: Any) -> tuple[memoryview, bytes]:
    """Return the bytes to send, and their description. Only a strided array is copied."""
    if type(data) is bytes or type(data) is bytearray or _is_flat_view(data):
        return memoryview(data), b""
    array = array_of(data, writable=False)
    memory = array.memory
    if not array.order:
        memory = page_aligned(array.size)
        array.elements.gather(memory)
    if isinstance(data, _UNTYPED) and _is_bytes(array.dtype, array.shape):
        return memory, b""
    return memory, _describe(array.order or "C", array.shape, array.dtype)


def target_of(buffer: Any) -> tuple[memoryview, Target | None]:
    """Return the memory to receive into, and for an array what is then left to do."""
    if type(buffer) is bytearray or (_is_flat_view(buffer) and not buffer.readonly):
        return memoryview(buffer), None
    target = Target(buffer)
    return target.memory, target


def is_column_major(description: bytes) -> bool:
    """Whether a receiver that lacks this description may put values in the wrong places."""
    return description[1:2] == b"F"


class Target:
    """An array that is being received into. A strided one has `memory` apart from its own."""

    __slots__ = ("_array", "_untyped", "memory")

    def __init__(self, buffer: Any) -> None:
        self._array = array = array_of(buffer, writable=True)
        self._untyped = isinstance(buffer, _UNTYPED)
        self.memory = array.memory if array.order else page_aligned(array.size)

    def clash(self, description: bytes) -> tuple[str, str] | None:
        """The sender's dtype and this array's, if they differ and neither side is mere bytes."""
        if not (sent := _read(description)):
            return None
        _, shape, dtype = sent
        own = self._array
        if dtype == _shortened(own.dtype):
            return None
        if _is_bytes(own.dtype, own.shape) or _is_bytes(dtype, shape):
            return (dtype, own.dtype) if shape == own.shape and not self._untyped else None
        return dtype, own.dtype

    def arrange(self, size: int, description: bytes) -> None:
        """Put the `size` bytes that are now in `memory` where they belong."""
        own, arrived = self._array, self.memory
        order = own.order or "C"
        sent = _read(description)
        if sent and sent[1:] == (own.shape, _shortened(own.dtype)):
            order = sent[0]
        if order == own.order or not size:
            return
        if own.order or size < len(arrived):
            arrived = page_aligned(len(arrived))
            if size < len(arrived):
                own.elements.gather(arrived)
            arrived[:size] = self.memory[:size]
        own.elements.scatter(arrived, order)


def _is_flat_view(data: Any) -> bool:
    try:
        return type(data) is memoryview and data.format == "B" and data.strides == (1,)
    except ValueError:  # It has been released.
        return False


def _is_bytes(dtype: str, shape: tuple[int, ...]) -> bool:
    return len(shape) == 1 and dtype in ("uint8", "c")


def _shortened(dtype: str) -> str:
    """A record's fields can make a name that is too long for a description."""
    if len(dtype) <= _LONGEST_DTYPE:
        return dtype
    digest = hashlib.sha256(dtype.encode(errors="replace")).hexdigest()
    return f"{dtype[:_LONGEST_DTYPE]}... ({digest[:16]})"


@functools.lru_cache(1024)
def _describe(order: str, shape: tuple[int, ...], dtype: str) -> bytes:
    head = struct.pack(f"<BcB{len(shape)}Q", _VERSION, order.encode(), len(shape), *shape)
    return head + _shortened(dtype).encode(errors="replace")


@functools.lru_cache(1024)
def _read(description: bytes) -> tuple[str, tuple[int, ...], str] | None:
    """The order, shape and dtype. None if there is no description that this release can read."""
    try:
        version, order, axes = struct.unpack_from("<BcB", description)
        shape = struct.unpack_from(f"<{axes}Q", description, 3)
    except struct.error:
        return None
    if version != _VERSION or order not in b"CF":
        return None
    return order.decode(), shape, description[3 + 8 * axes :].decode(errors="replace")
