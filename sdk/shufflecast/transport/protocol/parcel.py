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

    __slots__ = ("_ends", "_parts", "manifest", "size")

    def __init__(self, messages: Sequence[tuple[Sequence[memoryview], bytes]]) -> None:
        """Each message is its parts and its description."""
        self._parts = [part for parts, _ in messages for part in parts]
        self._ends = list(itertools.accumulate(map(len, self._parts), initial=0))
        self.size, self.manifest = self._ends[-1], 0
        if len(messages) > 1 or messages[0][1]:
            sizes = [sum(map(len, parts)) for parts, _ in messages]
            manifest = msgpack.packb((sizes, [description for _, description in messages]))
            self.manifest = len(manifest)
            self._parts.append(memoryview(manifest))
            self._ends.append(self.size + self.manifest)

    def read(self, start: int, end: int) -> memoryview:
        """A view where the range lies in one buffer, and else a copy."""
        ends = self._ends
        if not ends[-1]:
            return _FILLER
        first, last = bisect.bisect_right(ends, start) - 1, bisect.bisect_left(ends, end) - 1
        if first == last:
            return self._parts[first][start - ends[first] : end - ends[first]]
        parts = self._parts[first : last + 1]
        parts[0], parts[-1] = parts[0][start - ends[first] :], parts[-1][: end - ends[last]]
        return memoryview(b"".join(parts))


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
