"""How the controller's event loop waits: for blocking calls, batches of them, and changes."""

from __future__ import annotations

import asyncio
import queue
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import Any, TypeVar

Result = TypeVar("Result")


class Worker:
    """A thread that makes blocking calls in order.

    The standard executors refuse work once the main thread has ended, which is just when the
    `atexit` handlers of a job that embeds the controller leave their groups.
    """

    def __init__(self, name: str) -> None:
        self._calls: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]
        self._calls = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()

    def run(self, call: Callable[[], Result]) -> Awaitable[Result]:
        """Queue a call."""
        future: Future[Result] = Future()
        self._calls.put((call, future))
        return asyncio.wrap_future(future)

    def close(self) -> None:
        """End the thread after the calls that are queued."""
        self._calls.put(None)
        self._thread.join(timeout=5)

    def _serve(self) -> None:
        for call, future in iter(self._calls.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call())
                except Exception as error:
                    future.set_exception(error)


class Batches:
    """Group commit: all that changes during one slow write goes into the next one together."""

    def __init__(self, write: Callable[[set[str]], Awaitable[None]]) -> None:
        self._write = write
        self._lock = asyncio.Lock()
        self._dirty: set[str] = set()
        self._marks = 0
        self._written_marks = 0

    def mark(self, key: str) -> None:
        """Note that this key must be written."""
        self._dirty.add(key)
        self._marks += 1

    async def flush(self) -> None:
        """Return once all that is marked now is written. What fails stays marked."""
        needed = self._marks
        if self._written_marks >= needed:
            return
        async with self._lock:
            if self._written_marks >= needed:
                return
            keys, marks, self._dirty = self._dirty, self._marks, set()
            try:
                await self._write(keys)
            except BaseException:
                self._dirty |= keys
                raise
            self._written_marks = marks


class Notifier:
    """Wakes the requests that are waiting. Unlike a Condition, it needs no lock."""

    def __init__(self) -> None:
        self._waiters: set[asyncio.Future[None]] = set()

    def notify_all(self) -> None:
        """Wake them all."""
        for waiter in self._waiters:
            _wake(waiter)

    async def wait_until(self, ready: Callable[[], bool], seconds: float) -> None:
        """Return when `ready`, asked again at each notification, or when the time is up."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + seconds
        while not ready() and loop.time() < deadline:
            waiter: asyncio.Future[None] = loop.create_future()
            timer = loop.call_at(deadline, _wake, waiter)
            self._waiters.add(waiter)
            try:
                await waiter
            finally:
                timer.cancel()
                self._waiters.discard(waiter)


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)
