"""Wakes a thread that polls descriptors."""

from __future__ import annotations

import contextlib
import os
import weakref


class _EventFd:
    """A descriptor that closes with the last reference to it."""

    def __init__(self) -> None:
        self.fd = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        weakref.finalize(self, os.close, self.fd).atexit = False


class Wakeup:
    """A flag to poll. `set` is safe from any thread or signal handler, and after `close`.

    It has no lock, which a signal handler could interrupt its own thread in. Instead each call
    holds a reference to the descriptor, so that `close` cannot free the number under it.
    """

    def __init__(self) -> None:
        self._event: _EventFd | None = _EventFd()

    def fileno(self) -> int:
        """The descriptor that is readable from `set` until `clear`."""
        if event := self._event:
            return event.fd
        raise ValueError("the wakeup is closed")

    def set(self) -> bool:
        """Wake the thread. After `close`, do nothing and return False."""
        if event := self._event:
            os.eventfd_write(event.fd, 1)
        return event is not None

    def clear(self) -> None:
        """Undo every `set` so far. Call it before looking for the work that they announced."""
        if event := self._event:
            with contextlib.suppress(BlockingIOError):
                os.eventfd_read(event.fd)

    def close(self) -> None:
        """Release the descriptor. May be repeated."""
        self._event = None
