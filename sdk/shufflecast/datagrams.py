"""Best-effort datagrams between the members of a group, for protocols that repair their own loss.

They bypass NORM and the transport's thread: the caller makes the system call. A packet is a header
(version, flags, sender, addressee, counter), a proof and the payload, in network byte order.
"""

from __future__ import annotations

import itertools
import select
import socket
import struct
import threading
from typing import TYPE_CHECKING

from shufflecast.calls import Deadline, byte_view
from shufflecast.errors import DeadlineError, GroupClosedError, InvalidArgumentError, NetworkError
from shufflecast.interfaces import Interface
from shufflecast.message import Message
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
_HEADER = struct.Struct("!BBIIQ")
_PAYLOAD_AT = _HEADER.size + PROOF_SIZE
_OVERHEAD = 20 + 8 + _PAYLOAD_AT + CIPHER_OVERHEAD
_LARGEST = 9000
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

    def send(self, data: Buffer, *, to: int | None = None) -> None:
        """Send one packet to every other member, or to one. It never blocks, and may be dropped."""
        self._check_open()
        payload = data if type(data) is bytes else byte_view(data).tobytes()
        if len(payload) > self.max_size:
            raise InvalidArgumentError(
                f"a datagram holds at most {self.max_size} bytes here, not {len(payload)}"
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
        head = _HEADER.pack(
            _VERSION, flags | encrypt, self._place.member_id, addressee, next(self._counter)
        )
        packet = b"".join((head, *self._seal.close(head, payload, encrypt=encrypt)))
        for destination in destinations:
            try:  # noqa: SIM105 - suppress() costs as much as the system call
                self._own.sendto(packet, destination)
            except OSError:
                pass

    def drain(self) -> list[Message]:
        """What has arrived. Does not block."""
        messages = []
        for _ in range(_READS_A_TURN):
            if (packet := self._read(0)) is None:
                break
            if message := self._open(packet):
                messages.append(message)
        return messages

    def recv(self, timeout: float | None = None) -> Message:
        """Wait for the next datagram."""
        deadline, overtime = Deadline(timeout), _READS_A_TURN
        while True:
            left = deadline.left
            packet = self._read(min(left, _POLL_SLICE))
            if packet is not None and (message := self._open(packet)):
                return message
            overtime -= not left
            if not left and (packet is None or not overtime):
                raise DeadlineError(f"no datagram came within {deadline.timeout:g} s")

    def _read(self, wait: float) -> bytes | None:
        self._check_open()
        try:
            # Asking which socket has a packet is cheaper than an exception from the empty one.
            ready = self._poller.poll(wait, 1)
            return self._sockets[ready[0][0]].recv(_LARGEST) if ready else None
        except BlockingIOError:
            return None
        except (OSError, ValueError):
            self._check_open()  # another thread may just have closed the group
            raise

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

    def listen(self) -> None:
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
            self._listening = True
            self._poller.register(shared, select.EPOLLIN)

    def follow(self, roster: Roster) -> None:
        """Address these members from now on."""
        members, own = roster.members.values(), self._place.member_id
        self._encrypt = any(member.encrypt for member in members)
        self._horizon = max(roster.members, default=0)
        self._addresses = {m.id: (m.address, m.datagram_port) for m in members if m.id != own}
        self._multicast_source = own not in roster.members or roster.members[own].multicast_source
        self.max_size = smallest_mtu(members) - _OVERHEAD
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
