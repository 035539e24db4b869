"""Gets one transfer onto the disk, most of it while the rest is still arriving."""

from __future__ import annotations

import os
import threading

from shufflecast.files import syscalls
from shufflecast.files.stream import Manifest

ENTRY_COST = 32 << 10
"""An entry is about as much work for the disk as this many bytes."""

# Beyond this many entries, one flush of the whole file system is quicker than one flush each.
_MOST_SINGLE_FLUSHES = 64
_WORTH_A_FLUSH = 48 << 20


class Flusher:
    """Flushes in the background whenever half of the work that was left has been done.

    Otherwise the last flush would find all of it in the disk's own cache, or not yet sent there.
    """

    def __init__(self, folder: int, manifest: Manifest) -> None:
        self._folder = folder
        self._singly = manifest.entries <= _MOST_SINGLE_FLUSHES
        self._left = manifest.size + manifest.entries * ENTRY_COST
        self._next = self._left // 2
        self._thread: threading.Thread | None = None
        self._error: OSError | None = None

    def advance(self, descriptor: int, work: int) -> None:
        """Count bytes that an open file has been given, or an entry of an open folder."""
        self._left -= work
        if self._left > self._next or self._next < _WORTH_A_FLUSH:
            return
        self._next = self._left // 2
        if not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(
                target=self._flush, args=[os.dup(descriptor)], name="flusher", daemon=True
            )
            self._thread.start()

    def complete(self, descriptor: int) -> None:
        """Call before a finished file or folder is closed."""
        if self._singly:
            os.fsync(descriptor)

    def finish(self) -> None:
        """Return when all is on the disk."""
        if not self._singly:
            syscalls.sync_file_system(self._folder)
        if self._thread:
            self._thread.join()
        # The kernel tells of a failed write once, so no later flush need have heard of it.
        if self._error:
            raise self._error

    def _flush(self, descriptor: int) -> None:
        try:
            try:
                (os.fdatasync if self._singly else syscalls.sync_file_system)(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            self._error = error
