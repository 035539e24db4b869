"""Puts one parcel together from chunks that come in any order, repeated or overlapping."""

from __future__ import annotations

import bisect

from shufflecast.transport.protocol.blocks import Blocks


class Assembly:
    """A parcel's bytes so far, in memory of its own or in the buffer that it was moved to."""

    def __init__(self, blocks: Blocks, size: int, manifest: int = 0) -> None:
        self._blocks = blocks
        self.size = size
        self.manifest = bytearray(manifest)
        self.span = size + manifest or 1
        self.received = 0
        self._store: memoryview | None = None
        self._edges: list[int] = []  # the starts and ends of the ranges that are there, in order

    @property
    def have(self) -> int:
        """The length of the unbroken start."""
        return self._edges[1] if self._edges and self._edges[0] == 0 else 0

    @property
    def whole(self) -> bool:
        return self.received == self.span

    @property
    def data(self) -> memoryview:
        if self._store is None:
            self._store = self._blocks.allocate(self.size)
        return self._store

    def add(self, offset: int, payload: memoryview) -> int:
        """Store a chunk that lies inside the parcel, and return how many bytes were new."""
        edges, end = self._edges, offset + len(payload)
        low, high = bisect.bisect_left(edges, offset), bisect.bisect_right(edges, end)
        low, high = low - low % 2, high + high % 2
        touched = edges[low:high]
        merged = [min([offset, *touched[:1]]), max([end, *touched[-1:]])]
        new = merged[1] - merged[0] - (sum(touched[1::2]) - sum(touched[::2]))
        if new:
            body = max(min(end, self.size) - offset, 0)
            if body:
                self.data[offset : offset + body] = payload[:body]
            if self.manifest and end > self.size:
                self.manifest[offset + body - self.size : end - self.size] = payload[body:]
            edges[low:high] = merged
            self.received += new
        return new

    def move(self, target: memoryview | None) -> None:
        """Go on in `target`, or with None in memory of its own, taking along what is there."""
        source, self._store = self._store, target
        if source is not None and self.size:
            for start, end in zip(self._edges[::2], self._edges[1::2], strict=True):
                self.data[start:end] = source[start:end]
