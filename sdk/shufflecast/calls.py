"""One `send` or `recv` from start to outcome, whether a thread or a coroutine waits for it."""

from __future__ import annotations

import abc
import dataclasses
import logging
import math
import numbers
import os
import time
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

from shufflecast.errors import (
    BufferTooSmallError,
    DeadlineError,
    DeliveryDeadlineError,
    DeliveryError,
    InvalidArgumentError,
)
from shufflecast.message import Message
from shufflecast.payloads.buffers import Target, source_of, target_of
from shufflecast.payloads.objects import Parts, locate
from shufflecast.transport.engine import Engine
from shufflecast.transport.outbox import LONGEST_SHARED
from shufflecast.transport.protocol.inbox import Receive
from shufflecast.transport.sending import Send

if TYPE_CHECKING:
    from typing_extensions import Buffer

log = logging.getLogger("shufflecast")

Progress = Callable[[int, int], object]
_Result = TypeVar("_Result")
_Request = TypeVar("_Request", Send, Receive)

_REPORT_INTERVAL = 0.1
_LONGEST_WAIT = 1.0
_STRAGGLER_GRACE = 1.0
_NAMED_FAILURES = 8
_NOBODY = frozenset[int]()
_REAL = (float, int, numbers.Real)  # the builtins first, since they are quick to test for
_PHYSICAL_MEMORY = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")

_warned: weakref.WeakKeyDictionary[Engine, set[str]] = weakref.WeakKeyDictionary()


class Deadline:
    """The moment at which a `timeout=` runs out."""

    __slots__ = ("at", "timeout")

    def __init__(self, timeout: float | None) -> None:
        if timeout is not None and not (isinstance(timeout, _REAL) and timeout >= 0):
            raise InvalidArgumentError(f"timeout must be None or seconds, not {timeout!r}")
        self.timeout = math.inf if timeout is None else float(timeout)
        self.at = time.monotonic() + self.timeout

    @property
    def left(self) -> float:
        return max(self.at - time.monotonic(), 0.0)

    @property
    def as_timeout(self) -> float | None:
        return None if math.isinf(self.timeout) else self.left


def byte_view(buffer: Buffer) -> memoryview:
    """A flat view of the bytes that a buffer or an array travels as."""
    return source_of(buffer)[0]


def warn_once(engine: Engine, text: str) -> None:
    """Log what a member has not yet said."""
    if text not in (said := _warned.setdefault(engine, set())):
        said.add(text)
        log.warning("%s", text)


def _member_id(value: object) -> int:
    if not isinstance(value, int | numbers.Integral):
        raise InvalidArgumentError(f"a member id is a whole number, not {value!r}")
    return int(value)


class Call(abc.ABC, Generic[_Request, _Result]):
    """A request to the engine. The waiter loops on `tick`, then takes `outcome` or `abandon`s."""

    __slots__ = ("_engine", "_progress", "_report_at", "_withdrawn", "deadline", "request")

    def __init__(
        self, engine: Engine, request: _Request, deadline: Deadline, progress: Progress | None
    ) -> None:
        if progress is not None and not callable(progress):
            raise InvalidArgumentError(f"progress must be callable, not {progress!r}")
        self.request: _Request = request
        self.deadline = deadline
        self._engine = engine
        self._progress = progress
        self._report_at = time.monotonic() + _REPORT_INTERVAL if progress else math.inf
        self._withdrawn = False

    def run(self) -> _Result:
        """Wait in this thread."""
        request = self.request
        try:
            timeout = self.deadline.timeout
            longest = _REPORT_INTERVAL if self._progress else _LONGEST_WAIT
            self.start(timeout if timeout < longest else longest)
            while not request.done:
                self.tick()
                self._engine.wait(request, self.next_wait())
            return self.outcome()
        except BaseException:
            self.withdraw()
            self.await_end()
            self.abandon()
            raise

    def next_wait(self) -> float:
        if self._withdrawn:
            return _LONGEST_WAIT
        until = min(self.deadline.at, self._report_at)
        return min(max(until - time.monotonic(), 0.0), _LONGEST_WAIT)

    def tick(self) -> None:
        if self.request.done or self._withdrawn:
            return
        now = time.monotonic()
        if now >= self.deadline.at:
            self.withdraw()
        elif self._progress and now >= self._report_at:
            self._report_at = now + _REPORT_INTERVAL
            self._progress(*self.request.progress)

    def withdraw(self) -> None:
        self._engine.withdraw(self.request)
        self._withdrawn = True

    def await_end(self) -> None:
        """After `withdraw`: wait until the engine has let go of the buffer."""
        self._engine.wait(self.request, None)

    @abc.abstractmethod
    def start(self, wait: float | None = None) -> None:
        """With `wait`, this thread waits in the engine: for that long at first, and then on."""

    @abc.abstractmethod
    def outcome(self) -> _Result:
        """Call once the request is done."""

    @abc.abstractmethod
    def abandon(self) -> None:
        """Call once the request is done, if nobody will take the outcome."""


class SendCall(Call[Send, None]):
    __slots__ = ("size",)

    def __init__(
        self,
        engine: Engine,
        data: object,
        exclude: Iterable[int],
        deadline: Deadline,
        progress: Progress | None,
    ) -> None:
        excluded = (
            _NOBODY
            if type(exclude) is tuple and not exclude
            else frozenset(map(_member_id, exclude))
        )
        parts: Sequence[memoryview]
        if type(data) is Parts:
            parts, size, description = data, sum(map(len, data)), b""
        else:
            view, description = source_of(data)
            parts, size = (view,), len(view)
        self.size = size
        grace = min(_STRAGGLER_GRACE, deadline.timeout / 4)
        request = Send(parts, size, grace, excluded, description, progress=(0, size))
        Call.__init__(self, engine, request, deadline, progress)

    def detach(self) -> None:
        """Make it a call that nobody waits in. A short one may then share a parcel."""
        request = self.request
        request.grace, request.shares = _STRAGGLER_GRACE, self.size <= LONGEST_SHARED
        if request.shares:  # it would be copied anyway, and the caller may use its buffer again
            request.parts = (memoryview(b"".join(request.parts)),)

    def start(self, wait: float | None = None) -> None:
        self._engine.send(self.request, wait)

    def outcome(self) -> None:
        request = self.request
        self.abandon()
        if request.error:
            raise request.error
        if failures := request.failures:
            named = [f"{member} {reason}" for member, reason in failures.items()]
            if len(named) > _NAMED_FAILURES:
                named[_NAMED_FAILURES:] = [f"and {len(named) - _NAMED_FAILURES} more"]
            reasons = {member.id: reason for member, reason in failures.items()}
            text = f"the message of {self.size} bytes was not confirmed by every member"
            if request.cut_short:
                text += f" within {self.deadline.timeout:g} s"
                raise DeliveryDeadlineError(f"{text}: {'; '.join(named)}", reasons)
            raise DeliveryError(f"{text}: {'; '.join(named)}", reasons)
        if self._progress:
            self._progress(self.size, self.size)

    def abandon(self) -> None:
        # A traceback may keep this call alive, and the caller must be free to resize its buffer.
        self.request.parts, self.request.on_done = (), None


class ReceiveCall(Call[Receive, Message]):
    __slots__ = ("_target",)

    def __init__(
        self,
        engine: Engine,
        buffer: object,
        sender: int | None,
        deadline: Deadline,
        progress: Progress | None,
    ) -> None:
        sender = None if sender is None else _member_id(sender)
        self._target: Target | None
        view, self._target = (None, None) if buffer is None else target_of(buffer)
        capacity = _PHYSICAL_MEMORY if view is None else len(view)
        Call.__init__(self, engine, Receive(capacity, view, sender), deadline, progress)

    def start(self, wait: float | None = None) -> None:
        self._engine.receive(self.request, wait)

    def outcome(self) -> Message:
        request = self.request
        try:
            if request.error:
                raise request.error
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
        if target := self._target:
            self._target = None
            target.arrange(size, request.description)
            if clash := target.clash(request.description):
                warn_once(
                    self._engine,
                    f"an array of {clash[0]} from member {message.sender} was received into one"
                    f" of {clash[1]}: its bytes are stored as they came, not converted",
                )
        return message

    def abandon(self) -> None:
        request = self.request
        message, request.message, request.buffer = request.message, None, None
        self._target = None
        if message is not None:
            if request.in_place:
                message = dataclasses.replace(message, data=memoryview(bytearray(message.data)))
            self._engine.put_back(message, request.description)


class ObjectCall(ReceiveCall):
    """Takes the next message only if it holds an object."""

    __slots__ = ()

    def outcome(self) -> Message:
        try:
            if (message := self.request.message) is not None:
                locate(message.data)
        except BaseException:
            self.abandon()
            raise
        return super().outcome()
