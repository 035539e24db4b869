"""Stores the transfers that arrive in a group."""

from __future__ import annotations

import logging
import os
import re
import socket
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from shufflecast import DeadlineError, Group, Member, Message
from shufflecast.files import stream
from shufflecast.files.replies import Answer, Courier, Receipt, Verdict
from shufflecast.files.stream import CutError, Header, TransferError
from shufflecast.files.unpacking import Stored, Target, Unpacker

# Senders know a receiver by its label, and by it the highest stream version that it reads.
_LABEL = re.compile(r"recv (?:v(\d{1,3}) )?")
# Well above the time for which a failing member can hold the sender up.
STALL_SECONDS = 120.0
_POLL_SECONDS = 0.25
# Twice the usual lease.
_DOUBT_SECONDS = 20.0

log = logging.getLogger("shufflecast")


def receiver_label() -> str:
    """The label that a receiver must join with."""
    return f"recv v{stream.VERSION} {socket.gethostname()}:{os.getpid()}"


def version_of(member: Member) -> int:
    """The highest stream version that a member reads: 0 if it is no receiver."""
    match = _LABEL.match(member.label)
    return int(match[1] or 1) if match else 0


@dataclass
class _Arrival:
    transfer: int
    unpacker: Unpacker
    last_heard: float


class Receiver:
    """Takes up to `limit` transfers, several at once if they come from several senders.

    The group receives into its backlog while this thread writes, so disk and network overlap.
    """

    def __init__(
        self,
        group: Group,
        make_target: Callable[[], Target],
        *,
        limit: int | None = 1,
        progress: Callable[[int, int], None] = lambda done, total: None,
        stall_timeout: float = STALL_SECONDS,
    ) -> None:
        self._group = group
        self._make_target = make_target
        self._courier = Courier(group)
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
        """End the unfinished transfers. What has arrived of them is kept for a later one."""
        while self._arrivals:
            self._arrivals.popitem()[1].unpacker.target.close(keep=True)

    def _step(self) -> Iterator[Stored | TransferError]:
        yield from self._receive()
        for sender, arrival in list(self._arrivals.items()):
            if time.monotonic() - arrival.last_heard > self._stall_timeout:
                silence = f"the sender has sent nothing for {self._stall_timeout:g} s"
                yield self._fail(sender, CutError(silence))

    def _receive(self, only: int | None = None) -> Iterator[Stored | TransferError]:
        # Read before the wait, so that all that a departed sender has sent is taken first.
        present = {member.id for member in self._group.members}
        try:
            message = self._group.recv(_POLL_SECONDS, sender=only)
        except DeadlineError:
            for sender in self._arrivals.keys() - present:
                if only in (None, sender):
                    yield self._fail(sender, CutError("the sender left before it had finished"))
            self._skipped = {key: self._skipped[key] for key in self._skipped.keys() & present}
        else:
            yield from self._take(message)

    def _hear_from_others(self) -> Iterator[Stored | TransferError]:
        """Learn whether the other senders live, since a new one may be one of them run again.

        It can go on from the part of a killed one only when that has been released.
        """
        start = time.monotonic()
        deadline = start + min(_DOUBT_SECONDS, self._stall_timeout / 2)
        for sender in list(self._arrivals):
            while sender in self._arrivals and self._arrivals[sender].last_heard < start:
                if time.monotonic() > deadline:
                    return
                yield from self._receive(only=sender)

    def _take(self, message: Message) -> Iterator[Stored | TransferError]:
        header, sender = Header.decode(message.data), message.sender
        if header is None or self._skipped.get(sender) == header.transfer:
            return
        if sender in self._arrivals and self._arrivals[sender].transfer != header.transfer:
            yield self._fail(sender, CutError("the sender began another transfer"))
        if sender not in self._arrivals and header.index == 0:
            yield from self._hear_from_others()
        arrival = self._arrivals.get(sender) or self._admit(sender, header)
        if arrival is None:
            return
        try:
            stored = arrival.unpacker.feed(header, message.data)
        except TransferError as error:
            yield self._fail(sender, error)
            return
        arrival.last_heard = time.monotonic()
        begun = [each.unpacker for each in self._arrivals.values()]
        self._progress(
            sum(each.done for each in begun),
            sum(each.manifest.size for each in begun if each.manifest),
        )
        if stored is not None:
            self._arrivals.pop(sender).unpacker.target.close(keep=False)
            self._skipped[sender] = header.transfer
            self._courier.hand_in(sender, Receipt(header.transfer, Verdict.STORED))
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

        def answer(plan: int, lacking: int) -> None:
            self._courier.hand_in(sender, Answer(header.transfer, plan, lacking))

        arrival = _Arrival(header.transfer, Unpacker(self._make_target(), answer), time.monotonic())
        self._arrivals[sender] = arrival
        return arrival

    def _fail(self, sender: int, error: TransferError) -> TransferError:
        arrival = self._arrivals.pop(sender)
        arrival.unpacker.target.close(keep=isinstance(error, CutError))
        self._skip(sender, arrival.transfer, str(error))
        return TransferError(f"{arrival.unpacker.manifest or 'a transfer'} was not stored: {error}")

    def _skip(self, sender: int, transfer: int, reason: str) -> None:
        self._skipped[sender] = transfer
        self._courier.hand_in(sender, Receipt(transfer, Verdict.FAILED, reason))
