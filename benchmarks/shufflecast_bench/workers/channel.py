"""What every way of moving a message offers to the worker that times it."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from shufflecast.interfaces import Interface

Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class Seat:
    """One worker's place in a transfer. ``options`` are the same for all its workers."""

    interface: Interface
    sending: bool
    buffer: memoryview
    timeout: float
    options: dict[str, Any]


class Channel(abc.ABC):
    """One end of a one-to-many channel. Only sending, confirming and receiving are timed."""

    #: What the other ends need in order to reach this one, ready for JSON.
    contact: Any = None

    def __init__(self, seat: Seat) -> None:
        self.seat = seat

    def connect(self, contacts: list[Any]) -> None:  # noqa: B027
        """Finish setting up, given each end's ``contact``, the sender's first."""

    @abc.abstractmethod
    def send(self, message: memoryview) -> None:
        """Send ``message`` to all receivers."""

    def submit(self, message: memoryview) -> None:
        """Like ``send``, but never waiting for confirmation, which is left to ``confirm``."""
        self.send(message)

    def confirm(self) -> None:  # noqa: B027
        """Return once all receivers have all that was sent, if ``send`` has not seen to that."""

    @abc.abstractmethod
    def receive(self, into: memoryview, progress: Progress | None) -> int:
        """Receive one message, and return its size."""

    def settle(self) -> None:  # noqa: B027
        """Bring what was received into the worker's buffer, if it is not there yet."""

    def counters(self) -> dict[str, int]:
        """The channel's own running totals."""
        return {}

    @abc.abstractmethod
    def close(self) -> None:
        """Release everything."""
