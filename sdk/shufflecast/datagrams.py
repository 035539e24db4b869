"""Best-effort datagrams between the members of a group, for protocols that repair their own loss.

They bypass NORM and the transport's thread: the caller makes the system call. A packet is a header
(version, flags, sender, addressee, counter), a proof and the payload, in network byte order. A long
datagram is the same packet in pieces, which the kernel takes and hands over in batches.
"""

from __future__ import annotations

import contextlib
import errno
import itertools
import select
import socket
import struct
import sys
import threading
from collections import deque
from typing import TYPE_CHECKING

from shufflecast.calls import Deadline, byte_view
from shufflecast.errors import DeadlineError, GroupClosedError, InvalidArgumentError, NetworkError
from shufflecast.interfaces import Interface
from shufflecast.message import Message
from shufflecast.pieces import Joiner, cut
from shufflecast.roster import Place, Roster
from shufflecast.transport.carriers.direct import hear_group
from shufflecast.transport.keys import CIPHER_OVERHEAD, PROOF_SIZE, Seal
from shufflecast.transport.protocol.peers import shares_host, smallest_mtu
from shufflecast_norm.lane import accept_only

if TYPE_CHECKING:
    from typing_extensions import Buffer

_VERSION = 1
_ENCRYPTED = 1
_TO_ALL = 2  # the addressee is then the highest member id that the datagram is for
_IN_PIECES = 4
_HEADER = struct.Struct("!BBIIQ")
_PAYLOAD_AT = _HEADER.size + PROOF_SIZE
_SEALING = _PAYLOAD_AT + CIPHER_OVERHEAD
_IP_AND_UDP = 20 + 8
_LONGEST = 80 * 2**10
_UDP_SEGMENT, _UDP_GRO = 103, 104
_BATCH_BYTES, _BATCH_PACKETS = 65000, 64
_BATCH_REFUSED = (errno.EIO, errno.EINVAL, errno.EMSGSIZE)
_READ_SIZES = (2**16, socket.CMSG_SPACE(4))
_REPLAY_WINDOW = 1024
_REPLAY_MASK = (1 << _REPLAY_WINDOW) - 1
_READS_A_TURN = 512
_POLL_SLICE = 0.25
_SOCKET_BUFFER = 2**21


class Datagrams:
    """Authenticated datagrams that may be lost or reordered, but never come twice.

    Any thread may send; one should receive.
    """

    def __init__(self, place: Place, interface: Interface, own: socket.socket) -> None:
        self.max_size = 0
        """The largest payload that fits every member's MTU."""
        self._place = place
        self._interface = interface
        self._seal = Seal(place.key, "datagram")
        self._counter = itertools.count(1)
        self._seen: dict[int, tuple[int, int]] = {}
        self._addresses: dict[int, tuple[str, int]] = {}
        self._short_only: set[int] = set()  # members of a release that has no long datagrams
        self._joiner = Joiner(_HEADER.size, _LONGEST + _SEALING)
        self._surplus: deque[Message] = deque()  # came in one batch with what `recv` returned
        self._batching = False
        self._horizon = 0
        self._encrypt = False
        self._multicast_source = True
        self._lock = threading.RLock()
        self._closed = False
        self._own = own
        self._shared = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._listening = False
        self._sockets = {sock.fileno(): sock for sock in (own, self._shared)}
        self._poller = select.epoll()
        self._poller.register(own, select.EPOLLIN)
        own.setblocking(False)
        own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BUFFER)

    def fileno(self) -> int:
        """A descriptor that is readable while `drain` has something to read."""
        self._check_open()
        return self._poller.fileno()

    def max_long_size(self, to: int | None = None) -> int:
        """The largest payload for `send_long`: 80 KiB, or `max_size` if an addressee is older."""
        short_only = self._short_only if to is None else to in self._short_only
        return self.max_size if short_only else _LONGEST

    def send(self, data: Buffer, *, to: int | None = None) -> None:
        """Send one packet to every other member, or to one. It never blocks, and may be dropped."""
        self._send(data, to, self.max_size)

    def send_long(self, data: Buffer, *, to: int | None = None) -> None:
        """Like `send`, in as many packets as it takes. If one is lost, the datagram is.

        The packets leave at once, so the caller must limit how much it has on the way.
        """
        self._send(data, to, self.max_long_size(to))

    def _send(self, data: Buffer, to: int | None, limit: int) -> None:
        self._check_open()
        payload = data if type(data) is bytes else byte_view(data).tobytes()
        if len(payload) > limit:
            raise InvalidArgumentError(
                f"a datagram holds at most {limit} bytes here, not {len(payload)}"
            )
        if to is not None:
            destinations = [address] if (address := self._addresses.get(to)) else []
        elif self._multicast_source:
            destinations = [(self._place.address, self._place.port + 1)]
        else:
            destinations = list(self._addresses.values())
        if not destinations:
            return
        encrypt = self._encrypt
        flags, addressee = (_TO_ALL, self._horizon) if to is None else (0, to)
        if len(payload) > self.max_size:
            flags |= _IN_PIECES
        head = _HEADER.pack(
            _VERSION, flags | encrypt, self._place.member_id, addressee, next(self._counter)
        )
        body = b"".join(self._seal.close(head, payload, encrypt=encrypt))
        for destination in destinations:
            try:
                if flags & _IN_PIECES:
                    self._send_pieces(cut(head, body, self.max_size + _SEALING), destination)
                else:
                    self._own.sendto(head + body, destination)
            except OSError:
                pass

    def _send_pieces(self, pieces: list[bytes], destination: tuple[str, int]) -> None:
        size, sent = len(pieces[0]), 0
        most = min(_BATCH_BYTES // size, _BATCH_PACKETS)
        segments = [(socket.SOL_UDP, _UDP_SEGMENT, size.to_bytes(2, sys.byteorder))]
        try:
            while self._batching and sent < len(pieces):
                self._own.sendmsg(pieces[sent : sent + most], segments, 0, destination)
                sent += most
        except OSError as error:
            if error.errno not in _BATCH_REFUSED:
                raise
        for piece in pieces[sent:]:
            self._own.sendto(piece, destination)

    def drain(self) -> list[Message]:
        """What has arrived. Does not block."""
        messages = self._take_surplus(len(self._surplus)) if self._surplus else []
        for _ in range(_READS_A_TURN):
            if not self._read(0, messages):
                break
        return messages

    def recv(self, timeout: float | None = None) -> Message:
        """Wait for the next datagram."""
        if self._surplus:
            return self._take_surplus(1)[0]
        deadline, overtime = Deadline(timeout), _READS_A_TURN
        messages: list[Message] = []
        while not messages:
            left = deadline.left
            has_read = self._read(min(left, _POLL_SLICE), messages)
            overtime -= not left
            if not (messages or left or (has_read and overtime)):
                raise DeadlineError(f"no datagram came within {deadline.timeout:g} s")
        if len(messages) > 1:
            self._surplus.extend(messages[1:])
            self._show_surplus()
        return messages[0]

    def _take_surplus(self, count: int) -> list[Message]:
        messages = [self._surplus.popleft() for _ in range(count)]
        self._show_surplus()
        return messages

    def _show_surplus(self) -> None:
        """Keep `fileno` readable meanwhile, by asking whether a socket can be written to."""
        with self._lock:
            self._check_open()
            self._poller.modify(self._own, select.EPOLLIN | select.EPOLLOUT * bool(self._surplus))

    def _read(self, wait: float, messages: list[Message]) -> bool:
        """Add the datagrams that the next batch of packets completes. False if there is none."""
        self._check_open()
        try:
            # Asking which socket has a packet is cheaper than an exception from the empty one.
            ready = self._poller.poll(wait, 1)
            if not ready:
                return False
            batch, control, _, _ = self._sockets[ready[0][0]].recvmsg(*_READ_SIZES)
        except BlockingIOError:
            return False
        except (OSError, ValueError):
            self._check_open()  # another thread may just have closed the group
            raise
        size = int.from_bytes(control[0][2], sys.byteorder) if control else len(batch) + 1
        for at in range(0, len(batch), size):
            packet: bytes | None = batch[at : at + size]
            if packet and len(packet) > 1 and packet[1] & _IN_PIECES:
                packet = self._joiner.add(packet)
            if packet and (message := self._open(packet)):
                messages.append(message)
        return True

    def _open(self, packet: bytes) -> Message | None:
        if len(packet) < _PAYLOAD_AT:
            return None
        version, flags, sender, addressee, counter = _HEADER.unpack_from(packet)
        own = self._place.member_id
        if version != _VERSION or sender == own:
            return None
        if addressee < own if flags & _TO_ALL else addressee != own:
            return None
        payload = self._seal.open(
            packet[: _HEADER.size],
            packet[_HEADER.size : _PAYLOAD_AT],
            memoryview(packet)[_PAYLOAD_AT:],
            encrypted=bool(flags & _ENCRYPTED),
        )
        if payload is None or not self._fresh(sender, counter):
            return None
        return Message(payload, sender)

    def _fresh(self, sender: int, counter: int) -> bool:
        """A sliding window, as in IPsec: bit n stands for the counter n below the highest."""
        highest, bits = self._seen.get(sender, (0, 0))
        if counter > highest:
            bits = bits << min(counter - highest, _REPLAY_WINDOW) & _REPLAY_MASK
            self._seen[sender] = (counter, bits | 1)
            return True
        age = highest - counter
        if age >= _REPLAY_WINDOW or bits >> age & 1:
            return False
        self._seen[sender] = (highest, bits | 1 << age)
        return True

    def _check_open(self) -> None:
        if self._closed:
            raise GroupClosedError(f"group {self._place.group!r} is closed")


class DatagramChannel(Datagrams):
    """The same, with the controls that are the endpoint's and not the application's."""

    def listen(self, *, batching: bool) -> None:
        """Start to hear multicast. It takes one of the host's memberships, so it waits for need."""
        with self._lock:
            self._check_open()
            if self._listening:
                return
            place, shared = self._place, self._shared
            try:
                shared.setblocking(False)
                shared.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BUFFER)
                accept_only(shared, _VERSION)
                hear_group(shared, place, self._interface)
            except OSError as error:
                raise NetworkError(f"cannot listen to {place.address}: {error}") from None
            self._own.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BUFFER)
            with contextlib.suppress(OSError):  # a kernel that has no batches
                for sock in self._sockets.values():
                    sock.setsockopt(socket.SOL_UDP, _UDP_GRO, batching)
                self._batching = batching
            self._listening = True
            self._poller.register(shared, select.EPOLLIN)

    def follow(self, roster: Roster) -> None:
        """Address these members from now on."""
        members, own = roster.members.values(), self._place.member_id
        self._encrypt = any(member.encrypt for member in members)
        self._horizon = max(roster.members, default=0)
        self._addresses = {m.id: (m.address, m.datagram_port) for m in members if m.id != own}
        self._multicast_source = own not in roster.members or roster.members[own].multicast_source
        self._short_only = {m.id for m in members if m.id != own and not m.direct_port}
        self.max_size = smallest_mtu(members) - _IP_AND_UDP - _SEALING
        with self._lock:
            if not self._closed:
                loop = shares_host(own, self._interface.address, members)
                self._own.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, loop)

    def disown(self) -> None:
        """In a forked child: refuse all use, and leave the sockets to the parent."""
        self._closed = True

    def close(self) -> None:
        """Release the sockets."""
        with self._lock:
            self._closed = True
            self._poller.close()
            for sock in self._sockets.values():
                sock.close()
