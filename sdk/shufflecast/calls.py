"""One `send` or `recv` from start to outcome, whether a thread or a coroutine waits for it.

A short message finds the caches cold, and then each function call on its way costs a microsecond
and each new object two. So a call is its own request, and sets only what differs from its class.
"""

from __future__ import annotations

import abc
import logging
import math
import numbers
import os
import time
import weakref
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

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

_REPORT_INTERVAL = 0.1
_LONGEST_WAIT = 1.0
_STRAGGLER_GRACE = 1.0
_NAMED_FAILURES = 8
_REAL = (float, int, numbers.Real)  # the builtins first, since they are quick to test for
_PHYSICAL_MEMORY = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")

_warned: weakref.WeakKeyDictionary[Engine, set[str]] = weakref.WeakKeyDictionary()


class Deadline:
    """The moment at which a `timeout=` runs out."""

    __slots__ = ("at", "timeout")

    def __init__(self, timeout: float | None) -> None:
        self.timeout = _seconds(timeout)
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


def _seconds(timeout: float | None) -> float:
    if timeout is None:
        return math.inf
    if not (isinstance(timeout, _REAL) and timeout >= 0):
        raise InvalidArgumentError(f"timeout must be None or seconds, not {timeout!r}")
    return float(timeout)


def _member_id(value: object) -> int:
    if not isinstance(value, int | numbers.Integral):
        raise InvalidArgumentError(f"a member id is a whole number, not {value!r}")
    return int(value)


class Call(abc.ABC, Generic[_Result]):
    """The waiter's side of a request. It loops on `tick`, then takes `outcome` or `abandon`s."""

    done: bool
    progress: tuple[int, int]
    on_done: Callable[[], object] | None
    _report: Progress | None = None
    _report_at = math.inf
    _withdrawn = False

    def _prepare(self, engine: Engine, timeout: float | None, progress: Progress | None) -> None:
        if timeout is None:
            timeout = math.inf
        elif type(timeout) is not float or not timeout >= 0:
            timeout = _seconds(timeout)
        now = time.monotonic()
        self.engine, self.timeout, self._due = engine, timeout, now + timeout
        if progress is not None:
            if not callable(progress):
                raise InvalidArgumentError(f"progress must be callable, not {progress!r}")
            self._report, self._report_at = progress, now + _REPORT_INTERVAL

    @property
    def time_left(self) -> float | None:
        return None if math.isinf(self.timeout) else max(self._due - time.monotonic(), 0.0)

    def run(self) -> _Result:
        """Wait in this thread."""
        try:
            timeout = self.timeout
            longest = _REPORT_INTERVAL if self._report else _LONGEST_WAIT
            self.start(timeout if timeout < longest else longest)
            while not self.done:
                self.tick()
                self.engine.wait(self._request, self.next_wait())
            return self.outcome()
        except BaseException:
            self.withdraw()
            self.await_end()
            self.abandon()
            raise

    def next_wait(self) -> float:
        if self._withdrawn:
            return _LONGEST_WAIT
        until = min(self._due, self._report_at)
        return min(max(until - time.monotonic(), 0.0), _LONGEST_WAIT)

    def tick(self) -> None:
        if self.done or self._withdrawn:
            return
        now = time.monotonic()
        if now >= self._due:
            self.withdraw()
        elif self._report and now >= self._report_at:
            self._report_at = now + _REPORT_INTERVAL
            self._report(*self.progress)

    def withdraw(self) -> None:
        self.engine.withdraw(self._request)
        self._withdrawn = True

    def await_end(self) -> None:
        """After `withdraw`: wait until the engine has let go of the buffer."""
        self.engine.wait(self._request, None)

    @property
    def _request(self) -> Send | Receive:
        return cast("Send | Receive", self)

    @abc.abstractmethod
    def start(self, wait: float | None = None) -> None:
        """With `wait`, this thread waits in the engine: for that long at first, and then on."""

    @abc.abstractmethod
    def outcome(self) -> _Result:
        """Call once the request is done."""

    @abc.abstractmethod
    def abandon(self) -> None:
        """Call once the request is done, if nobody will take the outcome."""


class SendCall(Send, Call[None]):
    def __init__(
        self,
        engine: Engine,
        data: object,
        exclude: Iterable[int],
        timeout: float | None,
        progress: Progress | None,
    ) -> None:
        self._prepare(engine, timeout, progress)
        if type(exclude) is not tuple or exclude:
            self.exclude = frozenset(map(_member_id, exclude))
        if type(data) is Parts:
            self.parts, self.size = data, sum(map(len, data))
        else:
            view, self.description = source_of(data)
            self.parts, self.size = (view,), len(view)
        grace = self.timeout / 4
        self.grace = grace if grace < _STRAGGLER_GRACE else _STRAGGLER_GRACE
        self.progress = (0, self.size)

    def detach(self) -> None:
        """Make it a call that nobody waits in. A short one may then share a parcel."""
        self.grace, self.shares = _STRAGGLER_GRACE, self.size <= LONGEST_SHARED
        if self.shares:  # it would be copied anyway, and the caller may use its buffer again
            self.parts = (memoryview(b"".join(self.parts)),)

    def start(self, wait: float | None = None) -> None:
        self.engine.send(self, wait)

    def outcome(self) -> None:
        self.abandon()
        if self.error:
            raise self.error
        if failures := self.failures:
            named = [f"{member} {reason}" for member, reason in failures.items()]
            if len(named) > _NAMED_FAILURES:
                named[_NAMED_FAILURES:] = [f"and {len(named) - _NAMED_FAILURES} more"]
            reasons = {member.id: reason for member, reason in failures.items()}
            text = f"the message of {self.size} bytes was not confirmed by every member"
            if self.cut_short:
                text += f" within {self.timeout:g} s"
                raise DeliveryDeadlineError(f"{text}: {'; '.join(named)}", reasons)
            raise DeliveryError(f"{text}: {'; '.join(named)}", reasons)
        if self._report:
            self._report(self.size, self.size)

    def abandon(self) -> None:
        # A traceback may keep this call alive, and the caller must be free to resize its buffer.
        self.parts, self.on_done = (), None


class ReceiveCall(Receive, Call[_Result]):
    """Its result is a `Message`, or with a buffer that message's size."""

    _target: Target | None = None

    def __init__(
        self,
        engine: Engine,
        buffer: object,
        sender: int | None,
        timeout: float | None,
        progress: Progress | None,
    ) -> None:
        self._prepare(engine, timeout, progress)
        self.sender = sender if sender is None or type(sender) is int else _member_id(sender)
        if buffer is None:
            self.capacity, self.buffer = _PHYSICAL_MEMORY, None
        else:
            self.buffer, self._target = target_of(buffer)
            self.capacity = len(self.buffer)

    def start(self, wait: float | None = None) -> None:
        self.engine.receive(self, wait)

    def outcome(self) -> _Result:
        arrival = self.arrival
        try:
            if arrival is None or self.error:
                raise self._failure()
            size = len(arrival[0])
            made: Any = Message(*arrival) if self.buffer is None else size
            result: _Result = made
            if self.buffer is not None and not self.in_place:
                self.buffer[:size] = arrival[0]
            if self._report:
                self._report(size, size)
        except BaseException:
            arrival = None
            self.abandon()
            raise
        self.arrival = self.buffer = None
        if target := self._target:
            self._target = None
            target.arrange(size, self.description)
            if clash := target.clash(self.description):
                warn_once(
                    self.engine,
                    f"an array of {clash[0]} from member {arrival[1]} was received into one"
                    f" of {clash[1]}: its bytes are stored as they came, not converted",
                )
        return result

    def abandon(self) -> None:
        arrival, self.arrival, self.buffer, self._target = self.arrival, None, None, None
        if arrival is not None:
            if self.in_place:
                arrival = (memoryview(bytearray(arrival[0])), *arrival[1:])
            self.engine.put_back(arrival, self.description)

    def _failure(self) -> BaseException:
        if self.error:
            return self.error
        if (size := self.refused_size) is None:
            return DeadlineError(f"no message came within {self.timeout:g} s")
        place = "this host's memory" if self.buffer is None else "the buffer"
        return BufferTooSmallError(
            f"the next message has {size} bytes, but {place} holds {self.capacity}; "
            "it stays receivable",
            size,
        )


class ObjectCall(ReceiveCall[Message]):
    """Takes the next message only if it holds an object."""

    def outcome(self) -> Message:
        try:
            if self.arrival is not None:
                locate(self.arrival[0])
        except BaseException:
            self.abandon()
            raise
        return super().outcome()
