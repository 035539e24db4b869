"""What a receiver tells the sender: which blocks it lacks, and whether it has stored a transfer.

A reply is a unicast datagram, repeated until the sender has heard it. A message would do, but it
would pass every other receiver too, so it is only the last resort of a host that UDP does not
reach. docs/file-stream.md has the formats.
"""

from __future__ import annotations

import contextlib
import enum
import queue
import struct
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from shufflecast import DeadlineError, DeliveryError, Group, GroupClosedError, Message
from shufflecast.files import stream

_MAGIC = b"SCFR"
_VERSION = 1
_HEAD = struct.Struct("!4sBQB")
_ANSWER_MAGIC = b"SCFA"
_ANSWER_HEAD = struct.Struct("!4sBQQ")
# Small enough for a datagram on any IPv4 link.
_REASON_SIZE = 400
_ATTEMPTS = 20
_ATTEMPT_SECONDS = 0.05


class Verdict(enum.IntEnum):
    """What a receipt says."""

    STORED = 1
    FAILED = 2
    HEARD = 3  # from the sender


@dataclass(frozen=True)
class Receipt:
    """The outcome of one transfer at one receiver."""

    transfer: int
    verdict: Verdict
    reason: str = ""

    def encode(self) -> bytes:
        """The receipt's bytes. A long reason loses its middle, since the cause is at its end."""
        reason = self.reason.encode(errors="backslashreplace")
        if len(reason) > _REASON_SIZE:
            reason = reason[: _REASON_SIZE // 2] + b"..." + reason[-_REASON_SIZE // 2 :]
        return _HEAD.pack(_MAGIC, _VERSION, self.transfer, self.verdict) + reason

    def heard(self) -> Receipt:
        """What the sender says to it."""
        return Receipt(self.transfer, Verdict.HEARD)

    @classmethod
    def decode(cls, data: bytes | memoryview) -> Receipt | None:
        """Read a receipt, or return None if the data is something else."""
        if len(data) < _HEAD.size:
            return None
        magic, version, transfer, verdict = _HEAD.unpack_from(data)
        if (magic, version) != (_MAGIC, _VERSION) or verdict not in tuple(Verdict):
            return None
        reason = bytes(data[_HEAD.size :][: 2 * _REASON_SIZE]).decode(errors="replace")
        return cls(transfer, Verdict(verdict), reason)


@dataclass(frozen=True)
class Answer:
    """The blocks of one plan that a receiver lacks, as a bitmap."""

    transfer: int
    plan: int
    lacking: int = 0

    def encode(self) -> bytes:
        """The answer's bytes."""
        bits = self.lacking.to_bytes(stream.bitmap_size(self.lacking.bit_length()), "little")
        return _ANSWER_HEAD.pack(_ANSWER_MAGIC, _VERSION, self.transfer, self.plan) + bits

    def heard(self) -> Answer:
        """What the sender says to it."""
        return Answer(self.transfer, self.plan)

    @classmethod
    def decode(cls, data: bytes | memoryview) -> Answer | None:
        """Read an answer, or return None if the data is something else."""
        if len(data) < _ANSWER_HEAD.size:
            return None
        magic, version, transfer, plan = _ANSWER_HEAD.unpack_from(data)
        if (magic, version) != (_ANSWER_MAGIC, _VERSION):
            return None
        return cls(transfer, plan, int.from_bytes(data[_ANSWER_HEAD.size :], "little"))


Reply = Receipt | Answer


class Courier:
    """Gets a receiver's replies to their senders."""

    def __init__(self, group: Group) -> None:
        self._group = group
        # The senders whose last reply no datagram carried. Each later one gets a single attempt.
        self._beyond_udp: set[int] = set()

    def hand_in(self, sender: int, reply: Reply) -> None:
        """Return when the sender has the reply, has gone or cannot be reached."""
        group, heard = self._group, reply.heard().encode()
        for _ in range(1 if sender in self._beyond_udp else _ATTEMPTS):
            if all(member.id != sender for member in group.members):
                self._beyond_udp.discard(sender)
                return
            group.datagrams.send(reply.encode(), to=sender)
            with contextlib.suppress(DeadlineError):
                # What the sender said to the repeats of earlier replies may come first.
                while group.datagrams.recv(_ATTEMPT_SECONDS).data != heard:
                    pass
                self._beyond_udp.discard(sender)
                return
        self._beyond_udp.add(sender)
        others = [member.id for member in group.members if member.id != sender]
        with contextlib.suppress(DeliveryError):
            group.send(reply.encode(), exclude=others)


class Collector:
    """Gathers the replies to one transfer, and calls `wake` at each.

    Its threads end when the group is closed.
    """

    def __init__(self, group: Group, transfer: int, wake: Callable[[], None]) -> None:
        self._transfer = transfer
        self._wake = wake
        self._replies: queue.SimpleQueue[tuple[int, Reply]] = queue.SimpleQueue()
        self._datagrams = group.datagrams
        # This also throws away the transfers of other senders, which would stall on a full backlog.
        for receive in (self._datagrams.recv, group.recv):
            threading.Thread(target=self._read, args=[receive], name="replies", daemon=True).start()

    def collect(self) -> Iterator[tuple[int, Reply]]:
        """The replies that have come since the last call, each with its member's id."""
        while not self._replies.empty():
            yield self._replies.get()

    def _read(self, receive: Callable[[], Message]) -> None:
        with contextlib.suppress(GroupClosedError):
            while True:
                message = receive()
                reply = Answer.decode(message.data) or Receipt.decode(message.data)
                if reply is not None and reply.transfer == self._transfer:
                    self._replies.put((message.sender, reply))
                    self._datagrams.send(reply.heard().encode(), to=message.sender)
                    self._wake()
