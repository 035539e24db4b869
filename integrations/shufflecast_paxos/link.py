"""Best-effort messages of any size over one group.

What fits a packet goes as a datagram, from the caller's thread. So does the first try of commands
that fit a long datagram, since their senders keep a window. The rest takes the group's reliable
path, which paces itself and repairs single packets. That has threads of its own, because it waits
for every member, and one of them may be dead.
"""

from __future__ import annotations

import logging
import threading
from collections import deque
from collections.abc import Iterable
from typing import Any

import msgpack

import shufflecast
from shufflecast.wakeup import Wakeup
from shufflecast_paxos.protocol.messages import Accept, Message, Promise, Requests, decode, encoder

_MEMBER_TIMEOUT = 1.0  # Paxos repairs what a member misses, so waiting longer gains nothing
_SLOWEST_RATE = 1 << 20  # bytes a second below which a transfer is given up
_QUEUE_BYTES = 128 << 20  # in each direction; more is dropped, as a full socket would
_BATCH_BYTES = 32 << 20

logger = logging.getLogger("shufflecast.paxos")


class Link:
    """Poll `fd` and the wakeup, then call `receive`. For one thread at a time."""

    def __init__(self, name: str, wakeup: Wakeup, settings: dict[str, Any]) -> None:
        self.group = shufflecast.join(name, **{"member_timeout": _MEMBER_TIMEOUT, **settings})
        try:
            self._datagrams = self.group.datagrams
        except BaseException:
            self.group.close()
            raise
        self.fd = self._datagrams.fileno()
        self._wakeup = wakeup
        self.encode = encoder()
        self._tried: dict[tuple[int | None, type], Message] = {}  # the furthest long datagram
        self._warned = False
        self._changed = threading.Condition()
        self._closed = False
        self._outgoing: list[tuple[int | None, Message, bytes]] = []  # until they are delivered
        self._absent: set[int] = set()  # failed a large message, and have sent nothing since
        self.incoming: deque[tuple[int, bytes]] = deque()
        self._threads = [
            threading.Thread(target=target, name=f"paxos-{role} {name}", daemon=True)
            for role, target in (("send", self._send_large), ("receive", self._receive_large))
        ]
        for thread in self._threads:
            thread.start()

    def takes_long(self, to: int | None) -> bool:
        """Whether one member, or with `None` every member, takes long datagrams."""
        return self._datagrams.max_long_size(to) > self._datagrams.max_size

    def send(self, to: int | None, message: Message, flags: int = 0) -> None:
        """Send to one member, or with `None` to all."""
        if data := self.pack(to, message, flags):
            self.transmit(data, (to,))

    def transmit(self, data: bytes, addressees: Iterable[int | None]) -> None:
        """Send a datagram from `pack` to each addressee."""
        try:
            for to in addressees:
                self._datagrams.send_long(data, to=to)
        except shufflecast.InvalidArgumentError:
            pass  # a member that takes less has just joined, so it counts as lost

    def pack(self, to: int | None, message: Message, flags: int) -> bytes | None:
        """Return the datagram, or queue the message for the reliable path."""
        if self._outgoing and self._is_queued(to, message):
            return None
        data = self.encode(flags, message)
        if len(data) <= self._datagrams.max_size or (
            len(data) <= self._datagrams.max_long_size(to) and self._is_first_try(to, message)
        ):
            return data
        self.encode = encoder()  # the old one would keep its grown buffer
        with self._changed:
            if sum(len(queued) for _, _, queued in self._outgoing) < _QUEUE_BYTES:
                self._outgoing.append((to, message, data))
                self._changed.notify()
        return None

    def _is_first_try(self, to: int | None, message: Message) -> bool:
        """One lost packet loses a long datagram, so on a bad network repeats might never arrive."""
        kind = type(message)
        if kind is Requests and all(other != to for other, _, _ in self._outgoing.copy()):
            place = message[0][0][:2]  # a session and number, which must not overtake those queued
        elif kind is Accept or kind is Promise:
            place = message[:2]  # a ballot and slot
        else:
            return False
        if place <= self._tried.get((to, kind), ()):
            return False
        self._tried[to, kind] = place
        return True

    def _is_queued(self, to: int | None, message: Message) -> bool:
        with self._changed:
            return any(
                to == other_to and type(message) is type(other) and message == other
                for other_to, other, _ in self._outgoing
            )

    def receive(self) -> list[tuple[int, int, Message]]:
        """The sender, flags and content of each message that has arrived."""
        messages = []
        for datagram in self._datagrams.drain():
            try:
                messages.append((datagram.sender, *decode(datagram.data)))
            except ValueError as error:
                self._warn(datagram.sender, error)
        if self._absent:
            self._absent.difference_update(sender for sender, _, _ in messages)
        while self.incoming:
            sender, data = self.incoming.popleft()
            try:
                # No flags: how a large message came says nothing about multicast datagrams.
                messages.append((sender, 0, decode(data)[1]))
            except ValueError as error:
                self._warn(sender, error)
        return messages

    def _warn(self, sender: int, error: Exception) -> None:
        if not self._warned:
            self._warned = True
            logger.warning("ignoring member %d of group %r: %s", sender, self.group.name, error)

    def _send_large(self) -> None:
        while batch := self._next_batch():
            data = msgpack.packb(batch)
            members = {member.id for member in self.group.members}
            self._absent.intersection_update(members)
            addressees = {to for to, _ in batch}
            bystanders = set() if None in addressees else members - addressees
            timeout = 10 + len(data) / _SLOWEST_RATE
            try:
                self.group.send(data, timeout=timeout, exclude=bystanders | self._absent)
            except shufflecast.GroupClosedError:
                return
            except shufflecast.ShufflecastError as error:
                if isinstance(error, shufflecast.DeliveryError):
                    self._absent.update(error.failed)
                logger.info("a large message will be repeated if it is missed: %s", error)
            with self._changed:
                del self._outgoing[: len(batch)]
            del batch, data

    def _next_batch(self) -> list[tuple[int | None, bytes]]:
        """All that is waiting goes together, since each `send` waits for confirmations."""
        batch, size = [], 0
        with self._changed:
            self._changed.wait_for(lambda: self._outgoing or self._closed)
            for to, _, data in self._outgoing:
                if size < _BATCH_BYTES and not self._closed:
                    batch.append((to, data))
                    size += len(data)
        return batch

    def _receive_large(self) -> None:
        while not self._closed:
            try:
                self._unwrap(self.group.recv())
            except shufflecast.GroupClosedError:
                return

    def _unwrap(self, batch: shufflecast.Message) -> None:
        if sum(len(data) for _, data in self.incoming.copy()) >= _QUEUE_BYTES:
            return
        try:
            for to, data in msgpack.unpackb(batch.data):
                if to in (None, self.group.member_id) and isinstance(data, bytes):
                    self.incoming.append((batch.sender, data))
                    self._wakeup.set()
        except (TypeError, ValueError) as error:
            self._warn(batch.sender, error)

    def close(self) -> None:
        """Leave the group and end the threads."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        self.group.close()
        for thread in self._threads:
            thread.join(timeout=10)
