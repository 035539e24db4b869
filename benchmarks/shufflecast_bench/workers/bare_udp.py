"""Bare batched UDP as a channel: the sockets here, the two loops in ``bare_udp.c``."""

import ctypes
import errno
import functools
import os
import socket
import struct
import subprocess
import tempfile
from ctypes import c_size_t
from pathlib import Path
from typing import Any

from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab.namespaces import tool
from shufflecast_bench.workers.channel import Channel, Progress, Seat

# Outside the range that the controller hands out.
_GROUP = ("239.191.77.1", 7699)
_UDP_SEGMENT, _UDP_GRO = 103, 104
_HEADERS = 20 + 8
_RECEIVE_BUFFER = 4 * 2**20
_SILENCE_SECONDS = 5


@functools.cache
def _loops() -> ctypes.CDLL:
    """Compile the loops. Only this benchmark wants them, so they are no part of the build."""
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder, "bare_udp.so"), Path(__file__).with_suffix(".c")
        strict = ["-Werror"] if os.environ.get("CI") else []
        flags = ["-O2", "-Wall", "-Wextra", *strict, "-shared", "-fPIC"]
        subprocess.run([tool("cc"), *flags, "-o", library, source], check=True, timeout=120)
        return ctypes.CDLL(str(library))


def _span(view: memoryview) -> tuple[Any, c_size_t]:
    return (ctypes.c_char * len(view)).from_buffer(view), c_size_t(len(view))


def _check(error: int) -> None:
    if error:
        cause = "it lost a packet" if error == errno.EAGAIN else os.strerror(error)
        raise BenchmarkError(f"bare UDP failed: {cause}")


class BareUdpChannel(Channel):
    """Multicast with credits by unicast. It cannot recover from any loss."""

    def __init__(self, seat: Seat) -> None:
        super().__init__(seat)
        self._loops = _loops()
        address = socket.inet_aton(seat.interface.address)
        self._unicast = socket.socket(type=socket.SOCK_DGRAM)
        self._multicast = socket.socket(type=socket.SOCK_DGRAM)
        for each in (self._unicast, self._multicast):
            each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
            each.setsockopt(
                socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", _SILENCE_SECONDS, 0)
            )
        self._unicast.bind((seat.interface.address, 0))
        if seat.sending:
            self._unicast.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, address)
            self._unicast.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
        else:
            membership = socket.inet_aton(_GROUP[0]) + address
            self._multicast.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
            self._multicast.bind(_GROUP)
            self._multicast.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        granted = self._multicast.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self.contact = {
            "address": list(self._unicast.getsockname()),
            "segment": seat.interface.mtu - _HEADERS,
            # The kernel reports twice what it granted, and charges up to twice a packet's size.
            "window": granted // 4,
        }

    def connect(self, contacts: list[Any]) -> None:
        self._segment = c_size_t(min(contact["segment"] for contact in contacts))
        self._window = c_size_t(min(contact["window"] for contact in contacts))
        self._receivers = contacts[1:]
        if self.seat.sending:
            self._unicast.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, self._segment.value)
            self._loops.stamp(*_span(self.seat.buffer), self._segment)
        else:
            self._unicast.connect(tuple(contacts[0]["address"]))

    def send(self, message: memoryview) -> None:
        family, port = struct.pack("H", socket.AF_INET), struct.pack("!H", _GROUP[1])
        group = family + port + socket.inet_aton(_GROUP[0]) + bytes(8)
        shape = (*_span(message), self._segment, self._window)
        count = c_size_t(len(self._receivers))
        _check(self._loops.send_all(self._unicast.fileno(), group, *shape, count))

    def receive(self, into: memoryview, progress: Progress | None) -> int:
        sockets = self._multicast.fileno(), self._unicast.fileno()
        shape = (*_span(into), self._segment, self._window)
        index = c_size_t(self._receivers.index(self.contact))
        _check(self._loops.receive_all(*sockets, *shape, index))
        return len(into)

    def close(self) -> None:
        self._unicast.close()
        self._multicast.close()
