"""The SDK as a channel."""

from collections import deque
from concurrent.futures import Future
from typing import Any

import shufflecast
from shufflecast_bench.workers.channel import Channel, Progress, Seat

_COUNTERS = (
    "multicast_bytes",
    "unicast_bytes",
    "repair_bytes",
    "feedback_messages",
    "chunks",
    "relayed_bytes",
)


class SdkChannel(Channel):
    """A member of a new group. ``options["join"]`` holds keywords of ``shufflecast.join``."""

    def __init__(self, seat: Seat) -> None:
        super().__init__(seat)
        self._submitted: deque[Future[None]] = deque()
        self._group = shufflecast.join(
            seat.options["name"],
            size=None if seat.options["in_order"] else seat.options["members"],
            interface=seat.interface.name,
            timeout=seat.timeout,
            **seat.options["join"],
        )

    def connect(self, contacts: list[Any]) -> None:
        self._group.wait_for(len(contacts), timeout=self.seat.timeout)

    def send(self, message: memoryview) -> None:
        self._group.send(message, timeout=self.seat.timeout)

    def submit(self, message: memoryview) -> None:
        self._submitted.append(self._group.submit(message))

    def confirm(self) -> None:
        while self._submitted:
            self._submitted.popleft().result(self.seat.timeout)

    def receive(self, into: memoryview, progress: Progress | None) -> int:
        return self._group.recv_into(into, self.seat.timeout, progress=progress)

    def counters(self) -> dict[str, int]:
        stats = self._group.stats()
        return {name: getattr(stats, name) for name in _COUNTERS}

    def close(self) -> None:
        self._group.close()
