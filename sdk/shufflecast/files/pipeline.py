"""A sender's two threads: one reads ahead from the disk, and one keeps the wire busy."""

from __future__ import annotations

import collections
import contextlib
import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor

from shufflecast import DeliveryError, Group
from shufflecast.files.packing import Batch, batches
from shufflecast.files.source import Step

# A thread that is stuck on its disk is left behind.
_JOIN_SECONDS = 2.0


class ReadAhead:
    """Reads and hashes the next batch in a thread, and calls `wake` when it has one."""

    def __init__(self, steps: Generator[Step, None, None], wake: Callable[[], None]) -> None:
        self.ended = False
        self.is_idle = False
        """Whether the source is a pipe that has nothing just now."""
        self._ready: queue.Queue[Batch | Exception] = queue.Queue(1)
        self._closed = False
        self._thread = threading.Thread(
            target=self._read, args=(steps, wake), name="read-ahead", daemon=True
        )
        self._thread.start()

    def take(self) -> Batch | None:
        """The next batch, if it is ready."""
        if self._ready.empty():
            return None
        if isinstance(batch := self._ready.get(), Exception):
            raise batch
        self.ended = batch.is_last
        return batch

    def close(self) -> None:
        """Stop reading."""
        self._closed = True
        with contextlib.suppress(queue.Empty):
            self._ready.get_nowait()
        self._thread.join(_JOIN_SECONDS)

    def _read(self, steps: Generator[Step, None, None], wake: Callable[[], None]) -> None:
        with contextlib.closing(steps):
            try:
                for batch in batches(steps):
                    self.is_idle = batch is None
                    if batch is not None and not self._closed:
                        self._ready.put(batch)
                        wake()
                    if self._closed:
                        return
            except Exception as error:
                self._ready.put(error)
                wake()


class Wire:
    """Sends messages in turn, and calls `wake` after each.

    Unlike `Group.submit`, it shows the progress of a message and can stop in the middle of one.
    """

    def __init__(self, group: Group, wake: Callable[[], None]) -> None:
        self.done = 0
        """How far the transfer has come on the wire, in bytes of its files."""
        self.given_up: frozenset[int] = frozenset()
        """The members that no message waits for. Each would cost it a whole member timeout."""
        self._group = group
        self._wake = wake
        self._thread = ThreadPoolExecutor(1, "wire")
        self._queued: collections.deque[Future[Mapping[int, str]]] = collections.deque()
        self._lock = threading.Lock()
        self._closed = False

    def __len__(self) -> int:
        return len(self._queued)

    def put(self, message: bytes, done: int) -> None:
        """Queue a message, with which the transfer comes to `done`."""
        self._queued.append(self._thread.submit(self._send, message, done))
        self._queued[-1].add_done_callback(lambda _: self._wake())

    def ended(self) -> Iterator[Mapping[int, str]]:
        """For each message that has ended since the last call, who did not confirm it and why."""
        while self._queued and self._queued[0].done():
            yield self._queued.popleft().result()

    def give_up(self, members: Iterable[int]) -> None:
        """Wait for these members no more."""
        with self._lock:
            self.given_up = self.given_up.union(members)

    def close(self) -> None:
        """Drop the queued messages, and cancel the one that is on its way."""
        self._closed = True
        self._thread.shutdown(cancel_futures=True)

    def _send(self, message: bytes, goal: int) -> Mapping[int, str]:
        start = self.done

        def on_progress(done: int, total: int) -> None:
            if self._closed:
                raise CancelledError
            self.done = start + (goal - start) * done // total

        try:
            self._group.send(message, progress=on_progress, exclude=self.given_up)
        except DeliveryError as error:
            self.give_up(error.failed)
            return error.reasons
        finally:
            self.done = goal
        return {}
