"""The native side of an instance and of a session: the handle, its lock, and whether it lives.

An instance owns sessions, and a session owns objects and a layer. What each needs of its owner is
here, so that none has to import its owner.
"""

from __future__ import annotations

import abc
import threading
from typing import Any

from shufflecast_norm._norm import lib
from shufflecast_norm.errors import ClosedError


class InstanceHandle(abc.ABC):
    """What a session needs of its instance. One lock covers an instance and all that it owns."""

    def __init__(self, batching: bool) -> None:
        self.batching = batching and bool(lib.sc_layer_linked())
        self._lock = threading.RLock()
        self._handle: Any = None
        self._sessions: dict[Any, Any] = {}

    @property
    def closed(self) -> bool:
        return self._handle is None

    def fileno(self) -> int:
        """A descriptor that becomes readable when libnorm has new events."""
        with self._lock:
            self._check_open()
            return int(lib.NormGetDescriptor(self._handle))

    def _check_open(self) -> None:
        if self.closed:
            raise ClosedError("the NORM instance is closed, or was inherited through fork")

    @abc.abstractmethod
    def _collect(self) -> None:
        """Read libnorm's waiting events. The caller holds the lock."""


class SessionHandle:
    """What an object or a layer needs of its session."""

    def __init__(self, instance: InstanceHandle) -> None:
        self.instance: Any = instance
        """The `Instance` that it belongs to."""
        self._lock = instance._lock
        self._guard = _Guard(self)
        self._handle: Any = None
        self._doorbell = -1
        self._objects: dict[Any, Any] = {}

    @property
    def closed(self) -> bool:
        return self._handle is None or self.instance.closed


class _Guard:
    """Holds the instance's lock around a native call, and refuses once the session has ended."""

    def __init__(self, session: SessionHandle) -> None:
        self._session = session

    def __enter__(self) -> None:
        self._session._lock.acquire()
        if self._session.closed:
            self._session._lock.release()
            raise ClosedError("the NORM session is closed, or was inherited through fork")

    def __exit__(self, *exception: object) -> None:
        self._session._lock.release()
