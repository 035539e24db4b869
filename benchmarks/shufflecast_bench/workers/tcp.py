"""TCP as a channel: one connection to each receiver, served one after another."""

import socket
import struct
from typing import Any

from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.workers.channel import Channel, Progress, Seat

_LENGTH = struct.Struct("!Q")
_PIECE_WITH_PROGRESS = 64 * 1024


def _fill(connection: socket.socket, into: memoryview, progress: Progress | None = None) -> None:
    done, piece = 0, _PIECE_WITH_PROGRESS if progress else len(into)
    while done < len(into):
        count = connection.recv_into(into[done : done + piece], 0, socket.MSG_WAITALL)
        if not count:
            raise BenchmarkError("a TCP connection closed in the middle of a message")
        done += count
        if progress:
            progress(done, len(into))


class TcpChannel(Channel):
    """Messages with a length before each and a byte of confirmation after.

    ``options["congestion"]`` may name the kernel's congestion control.
    """

    def __init__(self, seat: Seat) -> None:
        super().__init__(seat)
        self._connections: list[socket.socket] = []
        self._unconfirmed = 0
        self._listener = socket.create_server((seat.interface.address, 0))
        self._listener.settimeout(seat.timeout)
        self.contact = self._listener.getsockname()

    def connect(self, contacts: list[Any]) -> None:
        if self.seat.sending:
            for contact in contacts[1:]:
                self._dial(contact, self.seat.options.get("congestion"))
        else:
            self._accept()

    def _dial(self, contact: Any, congestion: str | None = None) -> socket.socket:
        connection = socket.socket()
        self._connections.append(connection)
        if congestion:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())
        connection.settimeout(self.seat.timeout)
        connection.connect(tuple(contact))
        return self._tune(connection)

    def _accept(self) -> socket.socket:
        self._connections.append(self._listener.accept()[0])
        return self._tune(self._connections[-1])

    def _tune(self, connection: socket.socket) -> socket.socket:
        # With the kernel's timeouts instead of Python's, a whole message is one system call.
        limit = struct.pack("ll", round(self.seat.timeout), 0)
        connection.settimeout(None)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, limit)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, limit)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def send(self, message: memoryview) -> None:
        for connection in self._connections:
            connection.sendall(_LENGTH.pack(len(message)))
            connection.sendall(message)
        self._unconfirmed += 1

    def confirm(self) -> None:
        for connection in self._connections:
            _fill(connection, memoryview(bytearray(self._unconfirmed)))
        self._unconfirmed = 0

    def receive(self, into: memoryview, progress: Progress | None) -> int:
        (connection,) = self._connections
        header = memoryview(bytearray(_LENGTH.size))
        _fill(connection, header)
        size: int = _LENGTH.unpack(header)[0]
        _fill(connection, into[:size], progress)
        connection.sendall(b"\1")
        return size

    def close(self) -> None:
        for each in (self._listener, *self._connections):
            each.close()
