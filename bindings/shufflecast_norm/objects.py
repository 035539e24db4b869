"""Data, file and stream objects.

A session holds a reference to each native object from the first time it is seen until it ends:
completed, aborted, purged, cancelled or closed with the session. What the application may still
want then (info, data, path) is plain Python state, so no handle outlives its object.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shufflecast_norm._norm import ffi, lib
from shufflecast_norm.errors import ClosedError, NormError, check_range
from shufflecast_norm.handles import SessionHandle

if TYPE_CHECKING:
    from typing_extensions import Buffer

_FLUSH_ACTIVE = 2
_PATH_MAX = 4096


def trim_pool() -> None:
    """Free the blocks, at most 16 MiB in a process, that are kept for the next received objects."""
    lib.sc_pool_trim()


def take_block(size: int) -> memoryview:
    """Memory that is not cleared, and goes back to the pool with the last view of it."""
    pointer = lib.sc_pool_take(size)
    if not pointer:
        raise MemoryError
    return _owned(pointer, size)


def _owned(pointer: Any, size: int) -> memoryview:
    return memoryview(ffi.buffer(ffi.gc(pointer, lib.sc_pool_release), size))


class NormObject:
    """Something being sent or received. `sender` is None for this session's own."""

    def __init__(
        self, session: SessionHandle, handle: Any, size: int, info: bytes, sender: int | None = None
    ) -> None:
        self.session: Any = session
        """The `Session` that it belongs to."""
        self.size = size
        self.info = info
        self.sender = sender
        self._handle = handle

    @property
    def active(self) -> bool:
        """Whether libnorm still sends, repairs or receives it."""
        return self._handle is not None

    def cancel(self) -> None:
        """Stop sending or receiving it. Does nothing once it has ended."""
        with self.session._lock:
            if self.active and not self.session.closed:
                lib.NormObjectCancel(self._handle)
                self._end(completed=False)

    def _live_handle(self) -> Any:
        if not self.active or self.session.closed:
            raise ClosedError("the object has ended")
        return self._handle

    def _end(self, *, completed: bool) -> None:
        if self.session._objects.pop(self._handle, None) is not None:
            lib.NormObjectRelease(self._handle)
        self._handle = None


class DataObject(NormObject):
    """Bytes in memory. The sender's buffer is borrowed, and must not change, while `active`."""

    _borrowed: Any = None
    _data: memoryview | None = None

    @property
    def data(self) -> memoryview:
        """A completed object's bytes. They are freed with the last view of them."""
        if self._data is None:
            raise NormError("only a received object has data, after RX_OBJECT_COMPLETED")
        return self._data

    def _own(self, pointer: Any) -> None:
        self._data = _owned(pointer, self.size)

    def _end(self, *, completed: bool) -> None:
        super()._end(completed=completed)
        if self._borrowed is not None:
            ffi.release(self._borrowed)
            self._borrowed = None


class FileObject(NormObject):
    """A file. A received one is at `path` in the cache directory, and is removed if incomplete."""

    def __init__(
        self, session: SessionHandle, handle: Any, size: int, info: bytes, sender: int | None = None
    ) -> None:
        super().__init__(session, handle, size, info, sender)
        name = ffi.new("char[]", _PATH_MAX)
        lib.NormFileGetName(handle, name, _PATH_MAX)
        self.path = Path(os.fsdecode(ffi.string(name)))

    def _end(self, *, completed: bool) -> None:
        super()._end(completed=completed)
        if self.sender is not None and not completed and self.path.is_file():
            self.path.unlink()


class Stream(NormObject):
    """A byte stream. Neither `read` nor `write` blocks; events say when to call them again."""

    def write(self, data: Buffer) -> int:
        """Copy in as much as fits and return the count. TX_QUEUE_VACANCY reports more room."""
        with self.session._lock, ffi.from_buffer(data) as pointer:
            handle = self._end_for(writing=True)
            return int(lib.NormStreamWrite(handle, pointer, min(len(pointer), 2**31)))

    def flush(self) -> None:
        """Send a part-filled segment now, and prompt receivers to ask for what they lack."""
        with self.session._lock:
            lib.NormStreamFlush(self._end_for(writing=True), False, _FLUSH_ACTIVE)

    def close(self) -> None:
        """End the stream after what was written. Receivers then get RX_OBJECT_COMPLETED."""
        with self.session._lock:
            lib.NormStreamClose(self._end_for(writing=True), True)

    def read(self, size: int = 65536) -> bytes:
        """Return up to `size` bytes; b"" means wait for RX_OBJECT_UPDATED.

        Raises NormError where bytes were lost for good. Reading may go on after the gap.
        """
        check_range("size", size, 1, 2**31)
        data, count = ffi.new("char[]", size), ffi.new("unsigned int *", size)
        with self.session._lock:
            if not lib.NormStreamRead(self._end_for(writing=False), data, count):
                raise NormError("the stream has a gap: the sender no longer held the lost bytes")
        return bytes(ffi.buffer(data, count[0]))

    def _end_for(self, *, writing: bool) -> Any:
        if writing != (self.sender is None):
            raise NormError("only its sender writes a stream, and only a receiver reads it")
        return self._live_handle()


CLASSES: dict[int, type[NormObject]] = {1: DataObject, 2: FileObject, 3: Stream}
