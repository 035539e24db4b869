"""Every error of the SDK. Each also derives from the builtin that a caller would expect."""

from __future__ import annotations

from collections.abc import Mapping


class ShufflecastError(Exception):
    """The base of every error that Shufflecast raises."""


class InvalidArgumentError(ShufflecastError, ValueError):
    """An argument or a setting has a value that cannot be used."""


class InvalidBufferError(InvalidArgumentError, TypeError, BufferError):
    """An object is not a contiguous buffer, or is read-only where it must be written."""


class BufferTooSmallError(InvalidArgumentError):
    """The next message, of `size` bytes, does not fit. It stays receivable."""

    def __init__(self, message: str, size: int) -> None:
        super().__init__(message)
        self.size = size

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (str(self), self.size)


class GroupClosedError(ShufflecastError, ValueError):
    """The group was closed, or belongs to the process that this one was forked from."""


class DeadlineError(ShufflecastError, TimeoutError):
    """A call's `timeout` passed."""


class NetworkError(ShufflecastError, OSError):
    """This host could not open or use the sockets that a group needs."""


class ControllerError(ShufflecastError):
    """The controller refused a request, or could not start."""


class ControllerUnreachableError(ControllerError, ConnectionError):
    """No controller answered."""


class AuthenticationError(ControllerError, PermissionError):
    """The controller did not accept the token."""


class DeliveryError(ShufflecastError, ConnectionError):
    """Some members did not confirm a message. Every other member has it.

    `failed` holds their ids, and `reasons` says for each what happened.
    """

    def __init__(self, message: str, reasons: Mapping[int, str]) -> None:
        super().__init__(message)
        self.reasons = dict(reasons)
        self.failed = tuple(sorted(reasons))

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (str(self), self.reasons)


class DeliveryDeadlineError(DeliveryError, DeadlineError):
    """The `timeout` of `send` passed before the members in `failed` had confirmed."""
