"""What one transfer carries: one message, or several short ones that were waiting together.

The messages' bytes come first, back to back. Unless there is just one, without a description, a
manifest follows: a MessagePack list of their sizes and a list of their descriptions.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Sequence

import msgpack

from shufflecast.transport.protocol.wire import MalformedError

MAX_DESCRIPTION = 1024

_FILLER = memoryview(b"\0")


class Parcel:
    """Bytes that lie in several buffers, and are read as one."""

    __slots__ = ("_ends", "_parts", "manifest", "size", "span")

    def __init__(self, parts: Sequence[memoryview], description: bytes = b"") -> None:
        """One message."""
        self._parts = parts
        self._ends = [0, len(parts[0])] if len(parts) == 1 else _ends_of(parts)
        self.size, self.manifest = self._ends[-1], 0
        self.span = self.size or 1
        if description:
            self._add_manifest([self.size], [description])

    @classmethod
    def of(cls, messages: Sequence[tuple[Sequence[memoryview], bytes]]) -> Parcel:
        """Several messages, each with its parts and its description."""
        parcel = cls([part for parts, _ in messages for part in parts])
        sizes = [sum(map(len, parts)) for parts, _ in messages]
        parcel._add_manifest(sizes, [description for _, description in messages])
        return parcel

    def _add_manifest(self, sizes: list[int], descriptions: list[bytes]) -> None:
        manifest = memoryview(msgpack.packb((sizes, descriptions)))
        self.manifest, self.span = len(manifest), self.size + len(manifest)
        self._parts = [*self._parts, manifest]
        self._ends.append(self.span)

    def read(self, start: int, end: int) -> memoryview:
        """A view where the range lies in one buffer, and else a copy."""
        ends = self._ends
        if not ends[-1]:
            return _FILLER
        if end <= ends[1]:
            return self._parts[0][start:end]
        first, last = bisect.bisect_right(ends, start) - 1, bisect.bisect_left(ends, end) - 1
        if first == last:
            return self._parts[first][start - ends[first] : end - ends[first]]
        parts = list(self._parts[first : last + 1])
        parts[0], parts[-1] = parts[0][start - ends[first] :], parts[-1][: end - ends[last]]
        return memoryview(b"".join(parts))


def _ends_of(parts: Sequence[memoryview]) -> list[int]:
    return list(itertools.accumulate(map(len, parts), initial=0))


def unpack(body: memoryview, manifest: bytearray, count: int) -> list[tuple[memoryview, bytes]]:
    """Each message's bytes and description. Where there are several, each gets its own memory."""
    if count == 1 and not manifest:
        return [(body, b"")]
    try:
        sizes, descriptions = msgpack.unpackb(manifest)
        valid = (
            len(sizes) == len(descriptions) == count
            and all(type(size) is int and size >= 0 for size in sizes)
            and all(type(each) is bytes and len(each) <= MAX_DESCRIPTION for each in descriptions)
            and sum(sizes) == len(body)
        )
    except (ValueError, TypeError):
        valid = False
    if not valid:
        raise MalformedError("a manifest does not describe its parcel")
    if count == 1:
        return [(body, descriptions[0])]
    ranges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    copies = [memoryview(bytearray(body[start:end])) for start, end in ranges]
    return list(zip(copies, descriptions, strict=True))
