"""Cuts a long datagram into packets, and joins them again. No I/O.

Each piece repeats the datagram's header, adds a version, its index and the number of pieces, and
carries the next part of the rest. Only the whole is authenticated.
"""

from __future__ import annotations

import struct

_VERSION = 1
_PLACE = struct.Struct("!BHH")
_MOST_PIECES = 512
_UNFINISHED = 128  # datagrams; one more pushes out the oldest


def cut(head: bytes, body: bytes, size: int) -> list[bytes]:
    """The pieces, of which all but the last have `size` bytes."""
    room = size - len(head) - _PLACE.size
    starts = range(0, len(body), room)
    pack, count = _PLACE.pack, len(starts)
    return [head + pack(_VERSION, i, count) + body[at : at + room] for i, at in enumerate(starts)]


class Joiner:
    """Takes pieces in any order, and holds a bounded number of bytes whatever they claim."""

    def __init__(self, head_size: int, largest_body: int) -> None:
        self._head_size, self._largest = head_size, largest_body
        self._unfinished: dict[bytes, dict[int, bytes]] = {}

    def add(self, piece: bytes) -> bytes | None:
        """The header and the body, if this piece completes them."""
        head, body_at = piece[: self._head_size], self._head_size + _PLACE.size
        if len(piece) <= body_at:
            return None
        version, index, count = _PLACE.unpack_from(piece, self._head_size)
        # No piece is longer than the first, and all but the last are as long.
        least = (len(piece) - body_at) * (count - 1)
        if version != _VERSION or not index < count <= _MOST_PIECES or least > self._largest:
            return None
        key = head + piece[body_at - 2 : body_at]
        parts = self._unfinished.get(key)
        if parts is None:
            if len(self._unfinished) == _UNFINISHED:
                del self._unfinished[next(iter(self._unfinished))]
            parts = self._unfinished[key] = {-1: head}
        parts[index] = piece[body_at:]
        if len(parts) <= count:
            return None
        del self._unfinished[key]
        return b"".join(map(parts.__getitem__, range(-1, count)))
