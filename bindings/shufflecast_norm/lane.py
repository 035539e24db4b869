"""Short frames that go past libnorm, on the caller's own thread. Nothing is paced or repaired."""

from __future__ import annotations

import os
import socket
from collections.abc import Sequence

from shufflecast_norm._norm import ffi, lib
from shufflecast_norm.errors import ArgumentError, check_range

PACKET_OVERHEAD = 20 + 8 + 24
"""IP, UDP and the lane's own header."""
MAX_FRAME = 1088 * 2**10
MAX_AWAITED: int = lib.SC_MAX_AWAITED


def place_of(address: str, port: int) -> int:
    """An IPv4 address and a port, as the one number that a lane takes."""
    return int.from_bytes(socket.inet_aton(address), "big") << 16 | port


def accept_only(sock: socket.socket, version: int) -> None:
    """Have the kernel drop a UDP socket's packets unless they begin with this byte."""
    lib.sc_accept_only(sock.fileno(), version)


class Lane:
    """Frames between nodes that share a 16-byte key, which stamps packets but not their payload.

    It takes over three bound UDP sockets: `shared` hears multicast, `own` hears unicast and `out`
    sends. The epoll descriptor `poller` watches the first two, except while a thread has borrowed
    the lane. One thread at a time may send and gather, and one may read.
    """

    def __init__(
        self,
        node_id: int,
        key: bytes,
        sockets: tuple[socket.socket, socket.socket, socket.socket],
        poller: int,
        *,
        batching: bool = True,
    ) -> None:
        check_range("the size of the key", len(key), 16, 16)
        self._sockets = sockets
        self._kick = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        fds = ffi.new("struct sc_lane_sockets *", [*(s.fileno() for s in sockets), poller])
        fds.kick = self._kick
        lane = lib.sc_lane_open(fds, node_id, key, batching)
        if not lane:
            os.close(self._kick)
            raise MemoryError
        self._lane = ffi.gc(lane, lib.sc_lane_free)
        self._frame = ffi.new("struct sc_frame *")
        self._missing = ffi.new("uint32_t[]", MAX_AWAITED)

    @property
    def rejected_packets(self) -> int:
        return int(lib.sc_lane_rejected(self._lane))

    def send(
        self, head: bytes, payload: bytes | memoryview, packet_size: int, places: Sequence[int]
    ) -> None:
        """Send `head` and `payload` as one frame to each place, in IP packets of up to a size."""
        size = len(payload)
        if len(head) + size > MAX_FRAME or not PACKET_OVERHEAD < packet_size <= 9000:
            raise ArgumentError(f"a frame holds {MAX_FRAME} bytes, in packets of 53 to 9000")
        data = ffi.from_buffer(payload)
        lib.sc_lane_send(self._lane, head, len(head), data, size, packet_size, places, len(places))

    def expect(self, number: int, nodes: Sequence[int]) -> None:
        """From now on `gather` waits for these nodes to confirm `number`."""
        if len(nodes) > MAX_AWAITED:
            raise ArgumentError(f"at most {MAX_AWAITED} nodes can be awaited, not {len(nodes)}")
        lib.sc_lane_expect(self._lane, number, nodes, len(nodes))

    def gather(self, timeout: float) -> Sequence[int]:
        """Wait for confirmations, and return the nodes that are missing. A signal ends the wait."""
        count = lib.sc_lane_gather(self._lane, timeout, self._missing)
        return ffi.unpack(self._missing, count) if count else ()

    def read(self, timeout: float, borrow: bool) -> tuple[memoryview, int, bool] | None:
        """The next frame, valid until the next call, its source and whether it came by multicast.

        With `borrow`, the poller is not woken until `give_back`, and `kick` ends the wait.
        """
        frame = self._frame
        if not lib.sc_lane_read(self._lane, timeout, borrow, frame):
            return None
        return memoryview(ffi.buffer(frame.data, frame.size)), frame.source, frame.multicast

    def give_back(self) -> bool:
        """End the borrowing. True if packets are left unread that the poller does not know of."""
        unread: bool = lib.sc_lane_give_back(self._lane)
        return unread

    def kick(self) -> None:
        """Not during or after `close`."""
        os.eventfd_write(self._kick, 1)

    def confirm(self, node: int, number: int, place: int) -> None:
        """Tell a node, whose frame came from `place`, that `number` arrived. Not during `close`."""
        lib.sc_lane_confirm(self._lane, node, number, place)

    def close(self) -> None:
        """Waits for the calls of other threads to end. Later ones do nothing."""
        lib.sc_lane_close(self._lane)
        os.close(self._kick)
        for sock in self._sockets:
            sock.close()
