"""A NORM instance: one protocol thread and the events of its sessions."""

from __future__ import annotations

import atexit
import contextlib
import os
import select
import threading
import time
from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from shufflecast_norm._norm import ffi, lib
from shufflecast_norm.errors import SetupError
from shufflecast_norm.events import Event, EventType
from shufflecast_norm.handles import InstanceHandle
from shufflecast_norm.objects import CLASSES, DataObject, NormObject
from shufflecast_norm.session import Session

if TYPE_CHECKING:
    from typing_extensions import Self

_ENDINGS = frozenset(
    {EventType.RX_OBJECT_COMPLETED, EventType.RX_OBJECT_ABORTED, EventType.TX_OBJECT_PURGED}
)
_POLL_SLICE = 0.25

# An instance stays here until it is closed, because its thread reads borrowed buffers.
_open: set[Instance] = set()


class Instance(InstanceHandle):
    """libnorm's protocol thread. Any thread may call it; a forked child must make its own.

    `events` limits the event types that are reported. libnorm's queue has no bound, so read it.
    Files are received only with a `cache_directory`.
    """

    def __init__(
        self,
        *,
        batching: bool = True,
        events: Iterable[EventType] = EventType,
        cache_directory: str | os.PathLike[str] | None = None,
    ) -> None:
        if cache_directory is not None and not os.path.isdir(cache_directory):
            raise SetupError(f"the cache directory {os.fspath(cache_directory)!r} does not exist")
        super().__init__(batching)
        self._reported = frozenset(events)
        needed = self._reported | _ENDINGS | {EventType.REMOTE_SENDER_NEW}
        self._wanted = sum(1 << kind for kind in needed)
        self._sessions: dict[Any, Session]
        self._pending: deque[Event] = deque()
        self._event = ffi.new("struct sc_event *")
        self._poller = ffi.new("int *")
        self._handle = lib.sc_instance_open(self._poller)
        if not self._handle:
            raise SetupError(f"could not start libnorm: {os.strerror(ffi.errno)}")
        _open.add(self)
        if cache_directory is not None:
            lib.NormSetCacheDirectory(self._handle, os.fsencode(cache_directory))

    def events(self) -> list[Event]:
        """The events that are waiting. Does not block."""
        with self._lock:
            self._collect()
            events = list(self._pending)
            self._pending.clear()
            return events

    def next_event(self, timeout: float | None = None) -> Event | None:
        """Wait for one event; None after `timeout` seconds. Answers Ctrl-C."""
        deadline = None if timeout is None else time.monotonic() + timeout
        poller = select.poll()
        poller.register(self.fileno(), select.POLLIN)
        while True:
            with self._lock:
                if not self._pending:
                    self._collect()
                if self._pending:
                    return self._pending.popleft()
            left = _POLL_SLICE if deadline is None else deadline - time.monotonic()
            if left <= 0:
                return None
            poller.poll(1000 * min(left, _POLL_SLICE))

    def close(self) -> None:
        """Close every session and end the thread."""
        with self._lock:
            if self.closed:
                return
            for session in list(self._sessions.values()):
                session.close()
            lib.sc_instance_close(self._handle, self._poller[0])
            self._handle = None
            self._pending.clear()
            _open.discard(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _collect(self) -> None:
        self._check_open()
        for session in self._sessions.values():
            with contextlib.suppress(BlockingIOError):
                os.eventfd_read(session._doorbell)
        raw = self._event
        while lib.sc_next_event(self._handle, self._wanted, raw):
            kind, session = EventType(raw.norm.type), self._sessions[raw.norm.session]
            sender = raw.node if raw.norm.sender else None
            if kind is EventType.REMOTE_SENDER_NEW:
                session._senders[raw.node] = raw.norm.sender
            item = self._object_of(raw, kind, session, sender) if raw.norm.object else None
            if kind in self._reported:
                self._pending.append(Event(kind, session, sender, item))

    @staticmethod
    def _object_of(
        raw: Any, kind: EventType, session: Session, sender: int | None
    ) -> NormObject | None:
        handle = raw.norm.object
        item = session._objects.get(handle)
        if item is None:
            if sender is None or raw.object_type not in CLASSES:
                return None  # one of our own that has ended
            item = CLASSES[raw.object_type](session, handle, raw.size, b"", sender)
            if kind not in _ENDINGS:
                lib.NormObjectRetain(handle)
                session._objects[handle] = item
        if sender is not None:
            item.info = ffi.unpack(raw.info, raw.info_size)
        if raw.data and isinstance(item, DataObject):
            item._own(raw.data)
        if kind in _ENDINGS:
            item._end(completed=kind is EventType.RX_OBJECT_COMPLETED)
        return item


@atexit.register
def _close_all() -> None:
    for instance in list(_open):
        instance.close()


def _disown_all() -> None:
    """A child has the handles but not the threads behind them, nor those that held the locks."""
    for instance in _open:
        instance._handle = None
        instance._lock = threading.RLock()
        for session in instance._sessions.values():
            session._lock = instance._lock
    _open.clear()


os.register_at_fork(after_in_child=_disown_all)
