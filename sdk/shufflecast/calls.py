"""One `send` or `recv` from start to outcome, whether a thread or a coroutine waits for it."""

from __future__ import annotations

import abc
import contextlib
import dataclasses
import math
import numbers
import os
import pickle
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from concurrent.futures import TimeoutError as FutureTimeoutError
from typing import TYPE_CHECKING, Generic, TypeVar

from shufflecast.errors import (
    BufferTooSmallError,
    DeadlineError,
    DeliveryDeadlineError,
    DeliveryError,
    InvalidArgumentError,
    InvalidBufferError,
)
from shufflecast.message import Message
from shufflecast.transport.engine import Engine
from shufflecast.transport.inbox import Receive
from shufflecast.transport.outbox import Send

if TYPE_CHECKING:
    from typing_extensions import Buffer

Progress = Callable[[int, int], object]
_Result = TypeVar("_Result")
_Request = TypeVar("_Request", Send, Receive)

_REPORT_INTERVAL = 0.1
_LONGEST_WAIT = 1.0
_STRAGGLER_GRACE = 1.0
_NAMED_FAILURES = 8
_PHYSICAL_MEMORY = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


class Deadline:
    """The moment at which a `timeout=` runs out."""

    def __init__(self, timeout: float | None) -> None:
        if timeout is not None and not (isinstance(timeout, numbers.Real) and timeout >= 0):
            raise InvalidArgumentError(f"timeout must be None or seconds, not {timeout!r}")
        self.timeout = math.inf if timeout is None else float(timeout)
        self._at = time.monotonic() + self.timeout

    @property
    def left(self) -> float:
        return max(self._at - time.monotonic(), 0.0)

    @property
    def as_timeout(self) -> float | None:
        return None if math.isinf(self.timeout) else self.left


def byte_view(buffer: Buffer, *, writable: bool = False) -> memoryview:
    """A flat view of a buffer's bytes, in the order in which they lie in memory."""
    try:
        view = memoryview(buffer)
    except (TypeError, ValueError, BufferError) as error:
        raise InvalidBufferError(
            f"expected a buffer, such as bytes or an array, not {type(buffer).__name__}: {error}"
        ) from None
    with view:
        if not view.contiguous:
            raise InvalidBufferError("the buffer is not contiguous: use a contiguous copy of it")
        if writable and view.readonly:
            raise InvalidBufferError("the buffer is read-only")
        if "O" in "".join(view.format.split(":")[::2]):
            raise InvalidBufferError("the buffer holds Python objects, not data: pickle them")
        if not view.nbytes:
            return memoryview(bytearray())
        return view.cast("B") if view.c_contiguous else pickle.PickleBuffer(buffer).raw()


def _member_id(value: object) -> int:
    if not isinstance(value, numbers.Integral):
        raise InvalidArgumentError(f"a member id is a whole number, not {value!r}")
    return int(value)


class Call(abc.ABC, Generic[_Request, _Result]):
    """A request to the engine. The waiter loops on `tick`, then takes `outcome` or `abandon`s."""

    def __init__(
        self, engine: Engine, request: _Request, deadline: Deadline, progress: Progress | None
    ) -> None:
        if progress is not None and not callable(progress):
            raise InvalidArgumentError(f"progress must be callable, not {progress!r}")
        self.future: Future[None] = Future()
        self.future.set_running_or_notify_cancel()  # only the engine may end it
        self.deadline = deadline
        self._engine = engine
        self._request: _Request = request
        self._progress = progress
        self._withdrawn = False

    def run(self) -> _Result:
        """Wait in this thread."""
        try:
            self.start()
            while not self.future.done():
                with contextlib.suppress(FutureTimeoutError):
                    self.future.exception(self.next_wait())
                self.tick()
        except BaseException:
            self.withdraw()
            self.future.exception()
            self.abandon()
            raise
        return self.outcome()

    def start(self) -> None:
        self._engine.post(self._request, self.future)

    def next_wait(self) -> float:
        if self._withdrawn:
            return _LONGEST_WAIT
        return min(self.deadline.left, _REPORT_INTERVAL if self._progress else _LONGEST_WAIT)

    def tick(self) -> None:
        if not self.future.done():
            if not self.deadline.left:
                self.withdraw()
            elif self._progress:
                self._progress(*self._request.progress)

    def withdraw(self) -> None:
        self._engine.withdraw(self._request, self.future)
        self._withdrawn = True

    @abc.abstractmethod
    def outcome(self) -> _Result:
        """Call once the future is done."""

    @abc.abstractmethod
    def abandon(self) -> None:
        """Call once the future is done, if nobody will take the outcome."""


class SendCall(Call[Send, None]):
    def __init__(
        self,
        engine: Engine,
        data: Buffer,
        exclude: Iterable[int],
        deadline: Deadline,
        progress: Progress | None,
    ) -> None:
        excluded = frozenset(map(_member_id, exclude))
        view = byte_view(data)
        self.size = len(view)
        grace = min(_STRAGGLER_GRACE, deadline.timeout / 4)
        super().__init__(engine, Send(view, grace, excluded, (0, self.size)), deadline, progress)

    def outcome(self) -> None:
        self.abandon()
        self.future.result()
        failures = self._request.failures
        if failures:
            named = [f"{member} {reason}" for member, reason in failures.items()]
            if len(named) > _NAMED_FAILURES:
                named[_NAMED_FAILURES:] = [f"and {len(named) - _NAMED_FAILURES} more"]
            reasons = {member.id: reason for member, reason in failures.items()}
            text = f"the message of {self.size} bytes was not confirmed by every member"
            if self._request.cut_short:
                text += f" within {self.deadline.timeout:g} s"
                raise DeliveryDeadlineError(f"{text}: {'; '.join(named)}", reasons)
            raise DeliveryError(f"{text}: {'; '.join(named)}", reasons)
        if self._progress:
            self._progress(self.size, self.size)

    def abandon(self) -> None:
        # A traceback may keep this call alive, and the caller must be free to resize its buffer.
        self._request.data = memoryview(b"")


class ReceiveCall(Call[Receive, Message]):
    def __init__(
        self,
        engine: Engine,
        buffer: Buffer | None,
        sender: int | None,
        deadline: Deadline,
        progress: Progress | None,
    ) -> None:
        sender = None if sender is None else _member_id(sender)
        view = None if buffer is None else byte_view(buffer, writable=True)
        capacity = _PHYSICAL_MEMORY if view is None else len(view)
        super().__init__(engine, Receive(capacity, view, sender), deadline, progress)

    def outcome(self) -> Message:
        request = self._request
        try:
            self.future.result()
            if (size := request.refused_size) is not None:
                place = "this host's memory" if request.buffer is None else "the buffer"
                raise BufferTooSmallError(
                    f"the next message has {size} bytes, but {place} holds {request.capacity}; "
                    "it stays receivable",
                    size,
                )
            if request.message is None:
                raise DeadlineError(f"no message came within {self.deadline.timeout:g} s")
            size = len(request.message.data)
            if request.buffer is not None and not request.in_place:
                request.buffer[:size] = request.message.data
            if self._progress:
                self._progress(size, size)
        except BaseException:
            self.abandon()
            raise
        message, request.message, request.buffer = request.message, None, None
        return message

    def abandon(self) -> None:
        request = self._request
        message, request.message, request.buffer = request.message, None, None
        if message is not None:
            if request.in_place:
                message = dataclasses.replace(message, data=memoryview(bytearray(message.data)))
            self._engine.put_back(message)
