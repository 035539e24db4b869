"""The calls that a replica and a client both offer."""

from __future__ import annotations

import math
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, TypeVar

from shufflecast import DeadlineError, InvalidArgumentError, InvalidBufferError
from shufflecast_paxos.errors import ApplyError, OutcomeUnknownError, StoppedError
from shufflecast_paxos.protocol.messages import MAX_VALUE, READ, WRITE
from shufflecast_paxos.protocol.session import Call

Bytes = bytes | bytearray | memoryview
_Self = TypeVar("_Self", bound="Caller")
_LONGEST_NAME = 120  # a group's name may have 128 characters, and ".clients" takes 8


def clients_group(name: str) -> str:
    """Clients have a group of their own, so that they neither hear nor hold up the replicas'."""
    return f"{name}.clients"


class Caller(ABC):
    """Every method may be called from any thread, and answers Ctrl-C."""

    def __init__(self, name: str, settings: dict[str, Any]) -> None:
        if not isinstance(name, str) or not 0 < len(name) <= _LONGEST_NAME:
            raise InvalidArgumentError(
                f"a cluster's name must be text of 1 to {_LONGEST_NAME} characters, not {name!r}"
            )
        if reserved := sorted({"label", "size"} & settings.keys()):
            raise InvalidArgumentError(f"{reserved[0]}= cannot be set here")
        self.name = name
        self._pid = os.getpid()
        self._closed = False
        self._failure: BaseException | None = None

    def propose(self, command: Bytes, *, timeout: float | None = 30.0) -> Any:
        """Have every replica apply `command`, once, and return what `apply` returned.

        Raises `ApplyError` if `apply` raised, and `OutcomeUnknownError` after `timeout` seconds.
        """
        return self._one(WRITE, _checked(command, "command"), timeout)

    def propose_many(self, commands: Iterable[Bytes], *, timeout: float | None = 30.0) -> list[Any]:
        """Apply `commands` in order, many in flight at once, and return their results.

        Where `apply` raised, the list holds the `ApplyError`. Other callers' commands may come in
        between. After `OutcomeUnknownError`, those that are ever applied are a prefix.
        """
        call = Call(WRITE, [_checked(command, "command") for command in commands])
        self._complete(call, timeout)
        for _, error in call.outcomes:
            if error and not isinstance(error, ApplyError):
                raise error
        return [error or result for result, error in call.outcomes]

    def read(self, query: Bytes = b"", *, timeout: float | None = 30.0) -> Any:
        """Return what the replicas' `query` function gives, on a state with every finished write.

        Nothing is logged. Raises `ApplyError` if `query` raised, and `DeadlineError` after
        `timeout` seconds.
        """
        return self._one(READ, _checked(query, "query"), timeout)

    def _one(self, kind: int, payload: bytes, timeout: float | None) -> Any:
        call = Call(kind, (payload,))
        self._complete(call, timeout)
        result, error = call.outcomes[0]
        if error:
            raise error
        return result

    def _complete(self, call: Call, timeout: float | None) -> None:
        if timeout is not None and not (isinstance(timeout, int | float) and timeout >= 0):
            raise InvalidArgumentError(f"timeout must be None, or 0 or more, not {timeout!r}")
        if os.getpid() != self._pid:
            raise StoppedError(f"{self} belongs to the process that this one was forked from")
        self._check_running("")
        if call.missing:
            self._wait(call, math.inf if timeout is None else time.monotonic() + timeout)
        if not call.missing:
            return
        self._check_running("; the outcome is unknown" if call.kind == WRITE else "")
        cause = f"no answer from {self.name!r} within {timeout:g} s ({self._diagnosis()})"
        if call.kind == READ:
            raise DeadlineError(cause)
        raise OutcomeUnknownError(
            f"{cause}. The outcome is unknown: the command may have been applied, or be applied "
            "later, at most once"
        )

    def _check_running(self, consequence: str) -> None:
        if self._failure:
            raise StoppedError(
                f"{self} has stopped: {str(self._failure) or repr(self._failure)}{consequence}"
            ) from self._failure
        if self._closed:
            raise StoppedError(f"{self} is closed{consequence}")

    @abstractmethod
    def _wait(self, call: Call, deadline: float) -> None:
        """Run the call until it is complete, the deadline passes or this object stops."""

    @abstractmethod
    def _diagnosis(self) -> str:
        """The likely reason why calls get no answer."""

    @abstractmethod
    def close(self) -> None:
        """Leave the cluster. Calls in progress raise `StoppedError`. May be repeated."""

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _checked(value: Bytes, what: str) -> bytes:
    try:
        size = len(value) if type(value) is bytes else memoryview(value).nbytes
    except TypeError:
        raise InvalidBufferError(f"a {what} must be bytes, not {type(value).__name__}") from None
    if size > MAX_VALUE:
        raise InvalidArgumentError(
            f"a {what} of {size} bytes is too large: the limit is {MAX_VALUE} (8 MiB)"
        )
    return bytes(value)
