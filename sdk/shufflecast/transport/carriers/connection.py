"""One TCP connection between two members. It carries frames one way.

It begins with a sealed greeting, from which both ends derive its key. A control frame is encrypted
under that key and numbered, so it cannot be replayed. A chunk goes as its sender sealed it.
"""

from __future__ import annotations

import enum
import fcntl
import itertools
import os
import socket
import struct
import termios
from collections import deque
from collections.abc import Iterator

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from shufflecast.transport.keys import PROOF_SIZE, Seal, derive
from shufflecast.transport.protocol.duty import MOST_HELD, Chunk
from shufflecast.transport.protocol.framing import Framer, prefix
from shufflecast.transport.protocol.wire import MAX_STREAM_CHUNK, MalformedError
from shufflecast_norm.objects import take_block

_VERSION = 2
_GREETING = struct.Struct("!B?IIQ16s")  # version, for chunks, from, to, serial, salt
_LONGEST_FRAME = MAX_STREAM_CHUNK + 256
_MOST_CONTROL = 2**20
_READS_A_TURN = 8
_FRAMES_A_WRITE = 16
_STALL = 0.3
_CLOGGED_BYTES = 2**21
_CLOGGED_TIME = 0.4
_SLOW = 0.6
_ROUND_TRIP = struct.Struct("68xI")  # in struct tcp_info


class Trouble(enum.Enum):
    REFUSED = enum.auto()
    """Nothing listens at the member's port."""
    STOPPED = enum.auto()
    """Chunks are not getting through, or were lost with a connection."""
    SLOW = enum.auto()
    """Chunks leave much more slowly than they came."""


def _cipher(key: bytes, greeting: bytes) -> AESGCM:
    return AESGCM(derive(key + greeting, "connection"))


class Outgoing:
    """The writing end. Its methods raise OSError once the connection is lost."""

    def __init__(
        self, sock: socket.socket, key: bytes, ends: tuple[int, int], serial: int, *, bulk: bool
    ) -> None:
        self.sock, self.member, self.bulk = sock, ends[1], bulk
        self.queued = self.written = 0
        self.blocked = False
        """Whether the poller is watching for room."""
        self._frames: deque[tuple[int, bytes, bytes | memoryview]] = deque()  # with their origin
        self._begun = 0  # of the first frame
        self._counter = itertools.count()
        self._moved: tuple[int, float] | None = None
        self._filling: tuple[int, float] | None = None
        self._clogged: tuple[int, float, float] | None = None
        greeting = _GREETING.pack(_VERSION, bulk, *ends, serial, os.urandom(16))
        self._cipher = _cipher(key, greeting)
        proof, _ = Seal(key, "greeting").close(greeting, b"", encrypt=False)
        self._append(0, greeting + proof, b"", chunk=False)

    def add_control(self, frame: bytes) -> None:
        if self.queued < _MOST_CONTROL:
            nonce = next(self._counter).to_bytes(12, "big")
            self._append(0, self._cipher.encrypt(nonce, frame, None), b"", chunk=False)

    def add_chunk(self, chunk: Chunk, now: float) -> None:
        if self._filling is None or not self.queued:
            self._filling = (self.written, now)
        if self.queued < MOST_HELD:
            self._append(chunk.header.sender, chunk.head, chunk.data, chunk=True)
        if self._clogged is None and self.queued >= _CLOGGED_BYTES:
            written, since = self._filling
            inflow = (self.written + self.queued - written) / max(now - since, 0.001)
            self._clogged = (self.written, now, inflow)

    def discard(self, origin: int) -> None:
        """Let go of a sender's chunks. One that has begun to leave is finished from a copy."""
        frames, self._frames = self._frames, deque()
        for position, (sender, head, data) in enumerate(frames):
            if sender != origin:
                self._frames.append((sender, head, data))
            elif position == 0 and self._begun:
                self._frames.append((0, head, bytes(data)))
            else:
                self.queued -= len(head) + len(data)

    def write(self) -> None:
        """Write until nothing is left, or the kernel has no room."""
        frames = self._frames
        while frames:
            parts = [
                part for frame in itertools.islice(frames, _FRAMES_A_WRITE) for part in frame[1:]
            ]
            offered = sum(map(len, parts)) - self._begun
            if skip := self._begun:
                parts[:2] = parts[0][skip:], memoryview(parts[1])[max(skip - len(parts[0]), 0) :]
            try:
                count = self.sock.sendmsg(parts, (), socket.MSG_NOSIGNAL)
            except BlockingIOError:
                return
            self.queued, self.written = self.queued - count, self.written + count
            self._begun += count
            while frames and self._begun >= (size := len(frames[0][1]) + len(frames[0][2])):
                self._begun -= size
                frames.popleft()
            if count < offered:
                return

    def undelivered(self) -> int:
        """The bytes that the other host has not acknowledged."""
        return self.queued + int(
            struct.unpack("i", fcntl.ioctl(self.sock, termios.TIOCOUTQ, bytes(4)))[0]
        )

    def check(self, undelivered: int, now: float) -> Trouble | None:
        """Call every few tens of milliseconds, until and including when all is delivered."""
        delivered = self.written + self.queued - undelivered
        if not undelivered:
            self._moved = None
        elif self._moved is None or delivered > self._moved[0]:
            self._moved = (delivered, now)
        elif now - self._moved[1] > _STALL:
            info = self.sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _ROUND_TRIP.size)
            if now - self._moved[1] > _STALL + 2e-6 * _ROUND_TRIP.unpack(info)[0]:
                self._moved = self._clogged = None
                return Trouble.STOPPED
        if self._clogged and self.queued < _CLOGGED_BYTES // 2:
            self._clogged = None
        elif self._clogged and now - self._clogged[1] > _CLOGGED_TIME:
            written, since, inflow = self._clogged
            self._clogged = (self.written, now, inflow)
            if 0 < (self.written - written) / (now - since) < _SLOW * inflow:
                return Trouble.SLOW
        return None

    def _append(self, origin: int, head: bytes, data: bytes | memoryview, *, chunk: bool) -> None:
        head = prefix(len(head) + len(data), flag=chunk) + head
        self._frames.append((origin, head, data))
        self.queued += len(head) + len(data)


class Incoming:
    """The reading end. `greeting` is the sender, whether it sends chunks, and a serial number."""

    def __init__(self, sock: socket.socket, key: bytes, member_id: int, now: float) -> None:
        self.sock, self.opened_at = sock, now
        self.greeting: tuple[int, bool, int] | None = None
        self._key, self._id = key, member_id
        self._low_water = 1
        self._framer = Framer(_GREETING.size + PROOF_SIZE, take_block)
        self._counter = itertools.count()

    def read(self) -> Iterator[tuple[bytes | memoryview, bool]]:
        """Each frame that has come, and whether it is a chunk. The greeting comes as an empty one.

        Raises OSError or MalformedError when the connection is of no more use.
        """
        framer = self._framer
        for _ in range(_READS_A_TURN):
            space = framer.space()
            try:
                count = self.sock.recv_into(space)
            except BlockingIOError:
                break
            if not count:
                raise ConnectionResetError
            framer.filled(count)
            while found := framer.next_frame():
                if self.greeting is None:
                    self._greet(bytes(found[0]))
                    yield b"", False
                else:
                    yield found if found[1] else (self._decrypt(found[0]), False)
            if count < len(space) - 4:
                break
        # A chunk comes in several batches, and only the last is worth waking for.
        if (lacking := framer.lacking) != self._low_water:
            self._low_water = lacking
            self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, lacking)

    def _greet(self, frame: bytes) -> None:
        greeting, proof = frame[: _GREETING.size], frame[_GREETING.size :]
        seal = Seal(self._key, "greeting")
        if seal.open(greeting, proof, memoryview(b""), encrypted=False) is None:
            raise MalformedError("a connection is not from a member")
        version, bulk, sender, addressee, serial, _ = _GREETING.unpack(greeting)
        if (version, addressee) != (_VERSION, self._id):
            raise MalformedError("a connection is for another member")
        self.greeting = (sender, bulk, serial)
        self._cipher = _cipher(self._key, greeting)
        self._framer.longest = _LONGEST_FRAME

    def _decrypt(self, frame: memoryview) -> bytes:
        try:
            return self._cipher.decrypt(next(self._counter).to_bytes(12, "big"), frame, None)
        except InvalidTag:
            raise MalformedError("a control frame was changed or replayed") from None
