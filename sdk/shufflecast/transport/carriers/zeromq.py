"""Frames to and from members of wire version 1, over ZeroMQ: credits, polls and chunks.

Each member listens on one PULL socket, and connects a PUSH socket to another when it first has
something to say. CURVE encrypts and authenticates each connection with keys that only members can
derive. Frames are dropped when a peer is not reading or a connection breaks; the protocol repeats.
"""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Iterator

import zmq
from zmq.utils import z85

from shufflecast.roster import Member, Place
from shufflecast.transport.keys import derive
from shufflecast.transport.protocol.wire import HEADER_SIZE, MAX_UNICAST_CHUNK

_LINGER_MS = 500
_CURVE_OVERHEAD = 64
_QUEUED_FRAMES = 256
_FRAMES_A_TURN = 256


def _key_pair(group_key: bytes, role: str) -> tuple[bytes, bytes]:
    secret = z85.encode(derive(group_key, f"curve {role}"))
    return zmq.curve_public(secret), secret


class ZeroMQ:
    def __init__(self, place: Place, listener: socket.socket) -> None:
        """Takes over `listener`, which was bound before the controller gave out the key."""
        self._key = place.key
        self._client = _key_pair(place.key, "client")
        self._pushers: dict[int, zmq.Socket[bytes]] = {}
        self._context = zmq.Context()
        try:
            self._context.set(zmq.MAX_SOCKETS, 16384)
            self._context.linger = 0
            # ZeroMQ asks this socket whether a client's key may connect.
            self._gate = self._context.socket(zmq.REP)
            self._gate.bind("inproc://zeromq.zap.01")
            self._puller = puller = self._context.socket(zmq.PULL)
            puller.curve_server = True
            puller.curve_secretkey = _key_pair(place.key, f"server {place.member_id}")[1]
            puller.zap_domain = b"shufflecast"
            puller.maxmsgsize = HEADER_SIZE + MAX_UNICAST_CHUNK + _CURVE_OVERHEAD
            puller.rcvhwm = _QUEUED_FRAMES
            puller.handshake_ivl = 10_000
            # A peer that reconnects after a partition leaves its old connection half open here.
            puller.tcp_keepalive, puller.tcp_keepalive_idle = 1, 5
            puller.tcp_keepalive_intvl, puller.tcp_keepalive_cnt = 1, 3
            address, port = listener.getsockname()
            listener.setblocking(False)
            puller.use_fd = listener.fileno()
            puller.bind(f"tcp://{address}:{port}")
            listener.detach()
        except BaseException:
            self._context.destroy()
            raise
        self.gate_fd = self._gate.fileno()
        self.frame_fd = self._puller.fileno()
        self.unread = True
        """ZeroMQ's descriptors signal only changes: while this is set, call `receive` anyway."""
        self.admit()

    def send(self, member: Member, frame: bytes) -> None:
        # Out of descriptors counts as a lost frame, like a full queue.
        with contextlib.suppress(zmq.ZMQError):
            pusher = self._pushers.get(member.id) or self._connect(member)
            pusher.send(frame, zmq.NOBLOCK)

    def receive(self) -> Iterator[bytes]:
        self.unread = True
        for _ in range(_FRAMES_A_TURN):
            try:
                yield self._puller.recv(zmq.NOBLOCK)
            except zmq.Again:
                self.unread = False
                return

    def admit(self) -> None:
        """Answer the connections that wait at the gate."""
        with contextlib.suppress(zmq.Again):
            while True:
                version, request, *_, key = self._gate.recv_multipart(zmq.NOBLOCK)
                status = b"200" if z85.encode(key) == self._client[0] else b"400"
                self._gate.send_multipart([version, request, status, b"", b"", b""])

    def forget(self, member_id: int) -> None:
        if pusher := self._pushers.pop(member_id, None):
            pusher.close()

    def close(self) -> None:
        """Gives the last confirmations a moment to leave."""
        for pusher in self._pushers.values():
            pusher.close(_LINGER_MS)
        self._context.destroy()

    def _connect(self, member: Member) -> zmq.Socket[bytes]:
        pusher = self._context.socket(zmq.PUSH)
        pusher.curve_publickey, pusher.curve_secretkey = self._client
        pusher.curve_serverkey = _key_pair(self._key, f"server {member.id}")[0]
        pusher.sndhwm = _QUEUED_FRAMES
        # After a partition, TCP's own backoff would keep a healed path unused for a long time.
        pusher.connect_timeout, pusher.tcp_maxrt = 1500, 4000
        pusher.reconnect_ivl, pusher.reconnect_ivl_max = 50, 500
        pusher.connect(f"tcp://{member.address}:{member.control_port}")
        self._pushers[member.id] = pusher
        return pusher
