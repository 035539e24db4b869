"""How a receiver tells the sender whether it has stored a transfer.

A receipt is a unicast datagram, repeated until the sender answers it. A message would do, but it
would go to every other receiver too, so it is only the last resort of a host that UDP does not
reach. On the wire: "SCFR", version u8, transfer id u64, verdict u8, then the reason in UTF-8.
"""

from __future__ import annotations

import contextlib
import enum
import queue
import struct
import threading
from dataclasses import dataclass

from shufflecast import DeadlineError, DeliveryError, Group, GroupClosedError

_MAGIC = b"SCFR"
_VERSION = 1
_HEAD = struct.Struct("!4sBQB")
# Small enough for a datagram on any IPv4 link.
_REASON_SIZE = 400
_ATTEMPTS = 20
_ANSWER_SECONDS = 0.05
_LAST_RESORT_SECONDS = 5.0


class Verdict(enum.IntEnum):
    """What a receipt says."""

    STORED = 1
    FAILED = 2
    HEARD = 3  # the sender's answer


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


def hand_in(group: Group, sender: int, receipt: Receipt) -> None:
    """Get a receipt to the sender, unless it has gone."""
    heard = Receipt(receipt.transfer, Verdict.HEARD)
    for _ in range(_ATTEMPTS):
        if all(member.id != sender for member in group.members):
            return
        group.datagrams.send(receipt.encode(), to=sender)
        with contextlib.suppress(DeadlineError):
            if Receipt.decode(group.datagrams.recv(_ANSWER_SECONDS).data) == heard:
                return
    with contextlib.suppress(DeliveryError, DeadlineError):
        group.send(receipt.encode(), timeout=_LAST_RESORT_SECONDS)


class Collector:
    """Gathers the receipts of one transfer. Its thread ends when the group is closed."""

    def __init__(self, group: Group, transfer: int) -> None:
        self._group = group
        self._transfer = transfer
        self._from_messages: queue.SimpleQueue[tuple[int, Receipt]] = queue.SimpleQueue()
        self._datagrams = group.datagrams
        threading.Thread(target=self._read_messages, name="receipts", daemon=True).start()

    def collect(self, wait: float = 0.0) -> dict[int, Receipt]:
        """The receipts that have come since the last call, by member id."""
        datagrams = self._datagrams.drain()
        if wait and not datagrams:
            with contextlib.suppress(DeadlineError):
                datagrams = [self._datagrams.recv(wait)]
        receipts = {}
        for datagram in datagrams:
            if receipt := self._ours(datagram.data):
                receipts[datagram.sender] = receipt
                heard = Receipt(self._transfer, Verdict.HEARD)
                self._datagrams.send(heard.encode(), to=datagram.sender)
        while not self._from_messages.empty():
            sender, receipt = self._from_messages.get()
            receipts[sender] = receipt
        return receipts

    def _read_messages(self) -> None:
        # This also throws away the transfers of other senders, which would stall on a full backlog.
        with contextlib.suppress(GroupClosedError):
            while True:
                message = self._group.recv()
                if receipt := self._ours(message.data):
                    self._from_messages.put((message.sender, receipt))

    def _ours(self, data: memoryview) -> Receipt | None:
        receipt = Receipt.decode(data)
        return receipt if receipt and receipt.transfer == self._transfer else None
