"""Cuts a stream of bytes into frames. Each has a 4-byte prefix: its length, and one flag."""

from __future__ import annotations

from collections.abc import Callable

from shufflecast.transport.protocol.wire import MalformedError

_PREFIX = 4
_FLAG = 1 << 31
_READ_SIZE = 4096


def prefix(length: int, *, flag: bool) -> bytes:
    return (length | _FLAG * flag).to_bytes(_PREFIX, "big")


class Framer:
    """Read into `space`, then call `filled`. A long frame is read straight into its own memory."""

    def __init__(self, longest: int, allocate: Callable[[int], memoryview]) -> None:
        self.longest = longest
        self._allocate = allocate
        self.lacking = 1
        """The fewest bytes that can complete a frame, or 1 if that is not known."""
        self._buffer = allocate(_READ_SIZE)
        self._start = self._end = 0

    def space(self) -> memoryview:
        return self._buffer[self._end :]

    def filled(self, count: int) -> None:
        self._end += count

    def next_frame(self) -> tuple[memoryview, bool] | None:
        """The next whole frame and its flag. Call it until there is none, then read again."""
        buffer, start = self._buffer, self._start
        needed = _PREFIX
        if self._end - start >= _PREFIX:
            word = int.from_bytes(buffer[start : start + _PREFIX], "big")
            needed += word & ~_FLAG
            if needed > _PREFIX + self.longest:
                raise MalformedError(f"a frame of {needed} bytes is too long")
            if self._end - start >= needed:
                self._start += needed
                return buffer[start + _PREFIX : self._start], word >= _FLAG
        self.lacking = needed - (self._end - start) if needed > _PREFIX else 1
        # Frames that were handed out keep their memory. The next prefix comes with a long one.
        is_idle = start == self._end and len(buffer) > _READ_SIZE
        if is_idle or start + needed > len(buffer):
            self._buffer = self._allocate(max(needed + _PREFIX, _READ_SIZE))
            self._start, self._end = 0, self._end - start
            self._buffer[: self._end] = buffer[start : start + self._end]
        return None
