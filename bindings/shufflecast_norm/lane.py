"""Short frames that go past libnorm, on the caller's own thread. Nothing is paced or repaired."""

from __future__ import annotations

import contextlib
import os
import select
import socket
from collections.abc import Sequence

from shufflecast_norm._norm import ffi, lib
from shufflecast_norm.errors import ArgumentError, check_range

PACKET_OVERHEAD = 20 + 8 + 24
"""IP, UDP and the lane's own header."""
MAX_FRAME: int = lib.SC_MAX_FRAME
MAX_PROVEN: int = lib.SC_MAX_PROVEN
"""The longest payload whose proof the lane makes and checks. csrc/proof.h has the format."""
MAX_AWAITED: int = lib.SC_MAX_AWAITED

_LONGEST_HEADER = 48


def place_of(address: str, port: int) -> int:
    """An IPv4 address and a port, as the one number that a lane takes."""
    return int.from_bytes(socket.inet_aton(address), "big") << 16 | port


def accept_only(sock: socket.socket, version: int) -> None:
    """Have the kernel drop a UDP socket's packets unless they begin with this byte."""
    lib.sc_accept_only(sock.fileno(), version)


class Lane:
    """Frames between nodes that share two `keys`: 16 bytes that stamp packets, and 32 for proofs.

    It takes over three bound UDP sockets: `shared` hears multicast, `own` hears unicast and `out`
    sends. The epoll descriptor `poller` reports input on the first two as `input_fd`, except while
    a thread has borrowed the lane. One thread at a time may send and gather, and one may read.
    """

    def __init__(
        self,
        node_id: int,
        keys: tuple[bytes, bytes],
        sockets: tuple[socket.socket, socket.socket, socket.socket],
        poller: int,
        *,
        batching: bool = True,
    ) -> None:
        check_range("the size of the stamps' key", len(keys[0]), 16, 16)
        check_range("the size of the proofs' key", len(keys[1]), 32, 32)
        with contextlib.ExitStack() as opened:
            self._kick = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
            opened.callback(os.close, self._kick)
            self.input_fd = opened.enter_context(select.epoll()).fileno()
            fds = [*(sock.fileno() for sock in sockets), self._kick, self.input_fd, poller]
            lane = lib.sc_lane_open(
                ffi.new("struct sc_lane_sockets *", fds), node_id, *keys, batching
            )
            if not lane:
                raise OSError(ffi.errno, os.strerror(ffi.errno))
            for sock in sockets:
                opened.enter_context(sock)
            self._resources = opened.pop_all()
        self._lane = ffi.gc(lane, lib.sc_lane_free)
        self._frame = ffi.new("struct sc_frame *")
        self._missing = ffi.new("uint32_t[]", MAX_AWAITED)

    @property
    def rejected_packets(self) -> int:
        return int(lib.sc_lane_rejected(self._lane))

    def send(
        self,
        head: bytes,
        payload: bytes | memoryview,
        packet_size: int,
        places: Sequence[int],
        prove: bool = False,
    ) -> None:
        """Send `head` and `payload` as one frame to each place, in IP packets of up to a size.

        With `prove`, the head is a bare header, and the lane adds the proof.
        """
        length, size = len(head), len(payload)
        if length + size > MAX_FRAME or not PACKET_OVERHEAD < packet_size <= 9000:
            raise ArgumentError(f"a frame holds {MAX_FRAME} bytes, in packets of 53 to 9000")
        if prove and (length > _LONGEST_HEADER or size > MAX_PROVEN):
            raise ArgumentError(f"a proof covers a header and at most {MAX_PROVEN} bytes")
        data, count = ffi.from_buffer(payload), len(places)
        lib.sc_lane_send(self._lane, head, length, prove, data, size, packet_size, places, count)

    def expect(self, number: int, nodes: Sequence[int]) -> None:
        """From now on `gather` waits for these nodes to confirm `number`."""
        if len(nodes) > MAX_AWAITED:
            raise ArgumentError(f"at most {MAX_AWAITED} nodes can be awaited, not {len(nodes)}")
        lib.sc_lane_expect(self._lane, number, nodes, len(nodes))

    def gather(self, timeout: float) -> Sequence[int]:
        """Wait for confirmations, and return the nodes that are missing. A signal ends the wait."""
        count = lib.sc_lane_gather(self._lane, timeout, self._missing)
        return ffi.unpack(self._missing, count) if count else ()

    def read(self, timeout: float, borrow: bool) -> tuple[memoryview, bool, int, bool] | None:
        """The next frame, whether it is proven, its source, and whether it came by multicast.

        The frame is valid until the next call. `kick` ends the wait. With `borrow`, the poller is
        not woken until `give_back`.
        """
        frame = self._frame
        if not lib.sc_lane_read(self._lane, timeout, borrow, frame):
            return None
        data = memoryview(ffi.buffer(frame.data, frame.size))
        return data, frame.proven, frame.source, frame.multicast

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
        self._resources.close()
