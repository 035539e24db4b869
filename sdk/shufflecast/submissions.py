"""The messages that `submit` has in flight, and their futures."""

from __future__ import annotations

import queue
import threading
from concurrent.futures import Future

from shufflecast.calls import SendCall
from shufflecast.errors import DeadlineError, GroupClosedError

MOST_BYTES = 32 * 2**20
MOST_MESSAGES = 8192


class Submissions:
    """Futures end on a thread of their own, so that no callback can hold the transport up."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._changed = threading.Condition()
        self._bytes = self._count = 0
        self._failed = self._closed = False
        self._ended: queue.SimpleQueue[tuple[SendCall, Future[None]] | None] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None

    @property
    def in_callback(self) -> bool:
        """Whether the calling thread is the one that ends the futures."""
        return threading.current_thread() is self._thread

    def start(self, call: SendCall) -> Future[None]:
        """Wait for room, until the call's deadline, and then start it."""
        future: Future[None] = Future()
        future.set_running_or_notify_cancel()  # it may share its parcel, so it cannot be taken back
        call.on_done = lambda: self._ended.put((call, future))
        with self._changed:
            if self._count and not self._has_room(call.size):
                self._await_room(call)
            if self._closed:
                raise GroupClosedError(f"group {self._name!r} is closed")
            if self._thread is None:
                name = f"shufflecast-futures-{self._name}"
                self._thread = threading.Thread(target=self._run, name=name, daemon=True)
                self._thread.start()
            self._bytes, self._count = self._bytes + call.size, self._count + 1
            try:
                call.start()
            except BaseException:
                call.withdraw()
                raise
        return future

    def flush(self) -> None:
        """Refuse new messages, and wait until those in flight have ended or one has failed."""
        with self._changed:
            self._closed, self._failed = True, False
            self._changed.notify_all()
            if not self.in_callback:
                self._changed.wait_for(lambda: self._failed or not self._count)

    def close(self) -> None:
        """Call once the transport has ended every call."""
        self._ended.put(None)
        if self._thread and not self.in_callback:
            with self._changed:
                self._changed.wait_for(lambda: not self._count)
            self._thread.join(1)

    def _has_room(self, size: int) -> bool:
        return self._count < MOST_MESSAGES and self._bytes + size <= MOST_BYTES

    def _await_room(self, call: SendCall) -> None:
        if self.in_callback:
            return  # a callback would wait for its own thread
        if not self._changed.wait_for(
            lambda: self._closed or not self._count or self._has_room(call.size),
            call.time_left,
        ):
            raise DeadlineError(
                f"no room came free within {call.timeout:g} s: {self._count} submitted "
                f"messages of {self._bytes} bytes are in flight. This one was not sent"
            )

    def _run(self) -> None:
        size = count = 0
        while entry := self._ended.get():
            call, future = entry
            try:
                call.outcome()
            except Exception as error:
                self._failed = True
                future.set_exception(error)
            else:
                future.set_result(None)
            size, count = size + call.size, count + 1
            del entry, call, future
            if self._ended.empty() or count >= MOST_MESSAGES // 8:
                self._make_room(size, count)
                size = count = 0
        self._make_room(size, count)

    def _make_room(self, size: int, count: int) -> None:
        with self._changed:
            self._bytes, self._count = self._bytes - size, self._count - count
            self._changed.notify_all()
