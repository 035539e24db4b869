"""Memory for messages. Faulting it in costs more than filling it, so large blocks are used again.

A block that the application has let go of is the kernel's to take back at once, should memory run
short. Until then it still counts as resident, for a minute at most.
"""

from __future__ import annotations

import contextlib
import ctypes
import mmap
import weakref
from collections import deque

KEPT_SECONDS = 60.0

_MAPPED_FROM = 2**21
_KEPT = 2
_MAP_NORESERVE = 0x4000


class Blocks:
    def __init__(self) -> None:
        self._spare: deque[tuple[mmap.mmap, float]] = deque(maxlen=_KEPT)
        self._now = 0.0

    def allocate(self, size: int) -> memoryview:
        """Writable memory of any content. A new large block takes room only where it is written."""
        if size < _MAPPED_FROM:
            return memoryview(bytearray(size))
        block = self._reuse(size) or _map(size)
        loan = (ctypes.c_ubyte * size).from_buffer(block)
        weakref.finalize(loan, self._take_back, block).atexit = False
        return memoryview(loan).cast("B")

    def expire(self, now: float) -> None:
        self._now = now
        while self._spare and now - self._spare[0][1] > KEPT_SECONDS:
            self._spare.popleft()

    def close(self) -> None:
        """Keep nothing from now on."""
        self._spare = deque(maxlen=0)

    def _reuse(self, size: int) -> mmap.mmap | None:
        with contextlib.suppress(IndexError, BufferError, OSError, OverflowError):
            block, _ = self._spare.pop()
            block.resize(size)
            return block
        return None

    def _take_back(self, block: mmap.mmap) -> None:
        """This runs on whichever thread drops the last view."""
        with contextlib.suppress(OSError):
            block.madvise(mmap.MADV_FREE)
            self._spare.append((block, self._now))


def _map(size: int) -> mmap.mmap:
    try:
        block = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_NORESERVE)
    except (OSError, OverflowError) as error:
        raise MemoryError(f"cannot map {size} bytes: {error}") from None
    with contextlib.suppress(OSError):
        block.madvise(mmap.MADV_HUGEPAGE)  # 512 times fewer page faults
    return block
