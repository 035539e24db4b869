"""Stores the transfers that arrive in a group."""

from __future__ import annotations

import logging
import os
import socket
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from shufflecast import DeadlineError, Group, Message
from shufflecast.files.destination import Destination, Stored
from shufflecast.files.folder import Folder
from shufflecast.files.receipts import Receipt, Verdict, hand_in
from shufflecast.files.stream import Header, TransferError

# Senders tell receivers from each other by the label.
LABEL_PREFIX = "recv "
# Well above the time for which a failing member can hold the sender up.
STALL_SECONDS = 120.0
_POLL_SECONDS = 0.25

log = logging.getLogger("shufflecast")


def receiver_label() -> str:
    """The label that a receiver must join with."""
    return f"{LABEL_PREFIX}{socket.gethostname()}:{os.getpid()}"


@dataclass
class _Arrival:
    transfer: int
    destination: Destination
    last_heard: float


class Receiver:
    """Takes up to `limit` transfers, several at once if they come from several senders.

    The group receives into its backlog while this thread writes, so disk and network overlap.
    """

    def __init__(
        self,
        group: Group,
        folder: Folder,
        *,
        limit: int | None = 1,
        progress: Callable[[int, int], None] = lambda done, total: None,
        stall_timeout: float = STALL_SECONDS,
    ) -> None:
        self._group = group
        self._folder = folder
        self._vacancies = limit
        self._progress = progress
        self._stall_timeout = stall_timeout
        self._arrivals: dict[int, _Arrival] = {}
        # For each sender, the transfer whose remaining messages are thrown away.
        self._skipped: dict[int, int] = {}

    def outcomes(self, timeout: float | None = None) -> Iterator[Stored | TransferError]:
        """Yield each transfer's outcome. `timeout` bounds each wait for a transfer to start."""
        idle_since = time.monotonic()
        while self._arrivals or self._vacancies != 0:
            if self._arrivals:
                idle_since = time.monotonic()
            elif timeout is not None and time.monotonic() - idle_since > timeout:
                raise DeadlineError(
                    f"nothing was sent to group {self._group.name!r} within {timeout:g} s"
                )
            for outcome in self._step():
                yield outcome
                idle_since = time.monotonic()

    def close(self) -> None:
        """Delete what has arrived of unfinished transfers."""
        while self._arrivals:
            self._arrivals.popitem()[1].destination.discard()

    def _step(self) -> Iterator[Stored | TransferError]:
        # Read before the wait, so that all that a departed sender has sent is taken first.
        present = {member.id for member in self._group.members}
        try:
            message = self._group.recv(_POLL_SECONDS)
        except DeadlineError:
            for sender in self._arrivals.keys() - present:
                yield self._fail(sender, TransferError("the sender left before it had finished"))
            self._skipped = {key: self._skipped[key] for key in self._skipped.keys() & present}
        else:
            yield from self._take(message)
        for sender, arrival in list(self._arrivals.items()):
            if time.monotonic() - arrival.last_heard > self._stall_timeout:
                silence = f"the sender has sent nothing for {self._stall_timeout:g} s"
                yield self._fail(sender, TransferError(silence))

    def _take(self, message: Message) -> Iterator[Stored | TransferError]:
        header, sender = Header.decode(message.data), message.sender
        if header is None or self._skipped.get(sender) == header.transfer:
            return
        if sender in self._arrivals and self._arrivals[sender].transfer != header.transfer:
            yield self._fail(sender, TransferError("the sender began another transfer"))
        arrival = self._arrivals.get(sender) or self._admit(sender, header)
        if arrival is None:
            return
        try:
            stored = arrival.destination.feed(header, message.data)
        except TransferError as error:
            yield self._fail(sender, error)
            return
        arrival.last_heard = time.monotonic()
        destinations = [each.destination for each in self._arrivals.values()]
        self._progress(
            sum(each.written for each in destinations),
            sum(each.totals.size for each in destinations),
        )
        if stored is not None:
            del self._arrivals[sender]
            self._skipped[sender] = header.transfer
            hand_in(self._group, sender, Receipt(header.transfer, Verdict.STORED))
            yield stored

    def _admit(self, sender: int, header: Header) -> _Arrival | None:
        if header.index != 0:
            log.warning(
                "missed the start of a transfer from member %d; waiting for the next", sender
            )
            self._skip(sender, header.transfer, "it missed the start of the transfer")
            return None
        if self._vacancies == 0:
            self._skip(sender, header.transfer, "it is busy with its last transfer")
            return None
        if self._vacancies is not None:
            self._vacancies -= 1
        arrival = _Arrival(header.transfer, Destination(self._folder), time.monotonic())
        self._arrivals[sender] = arrival
        return arrival

    def _fail(self, sender: int, error: TransferError) -> TransferError:
        arrival = self._arrivals[sender]
        arrival.destination.discard()
        del self._arrivals[sender]
        self._skip(sender, arrival.transfer, str(error))
        name = os.fsdecode(arrival.destination.name) or "a transfer"
        return TransferError(f"{name} was not stored: {error}")

    def _skip(self, sender: int, transfer: int, reason: str) -> None:
        self._skipped[sender] = transfer
        hand_in(self._group, sender, Receipt(transfer, Verdict.FAILED, reason))
