"""A TCP chain as a channel: each host forwards to the next as it reads.

It fills every link of a non-blocking switch, which makes it the best broadcast that unicast has.
Everything is in its favour: all hosts know a message's size, so it has no header, it authenticates
nothing, and the last host's one byte to the sender confirms for all.
"""

import contextlib
import socket
from typing import Any

from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.workers.channel import Progress
from shufflecast_bench.workers.tcp import TcpChannel

# A read returns what has arrived, so a large piece delays nothing and saves system calls.
_PIECE = 2**20


class ChainChannel(TcpChannel):
    """A ring of connections in the order of the contacts. Its last one carries confirmations."""

    def connect(self, contacts: list[Any]) -> None:
        place = contacts.index(list(self.contact))
        self._is_last = place == len(contacts) - 1
        self._next = self._dial(contacts[(place + 1) % len(contacts)])
        # BBR's pacing slows the chain where the CPU decides. A host may not allow the choice.
        with contextlib.suppress(PermissionError, FileNotFoundError):
            self._next.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        self._previous = self._accept()

    def send(self, message: memoryview) -> None:
        self._next.sendall(message)
        self._unconfirmed += 1

    def confirm(self) -> None:
        while self._unconfirmed:
            confirmations = self._previous.recv(self._unconfirmed)
            if not confirmations:
                raise BenchmarkError("the chain broke before its last host had confirmed")
            self._unconfirmed -= len(confirmations)

    def receive(self, into: memoryview, progress: Progress | None) -> int:
        done, size = 0, len(into)
        while done < size:
            count = self._previous.recv_into(into[done : done + _PIECE])
            if not count:
                raise BenchmarkError("the chain broke in the middle of a message")
            if not self._is_last:
                self._next.sendall(into[done : done + count])
            done += count
        if self._is_last:
            self._next.send(b"\1")
        return size
