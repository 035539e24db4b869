"""All of one member's carriers, behind one poller."""

from __future__ import annotations

import contextlib
import select
import socket
from collections.abc import Collection
from typing import NamedTuple

from shufflecast.interfaces import Interface
from shufflecast.roster import Member, Place
from shufflecast.settings import Settings
from shufflecast.transport.carriers.direct import Direct
from shufflecast.transport.carriers.multicast import Multicast
from shufflecast.transport.carriers.streams import Streams
from shufflecast.transport.carriers.zeromq import ZeroMQ
from shufflecast.transport.protocol.peers import shares_host
from shufflecast.transport.protocol.wire import Assignment, Frame, Header, Tally
from shufflecast.transport.sealer import Sealer

_PORT_TRIES = 64


class Sockets(NamedTuple):
    """What a member binds before it joins, so that it can tell the others its ports."""

    zeromq: socket.socket
    streams: socket.socket
    lane_in: socket.socket
    """It has the number of the streams' port."""
    lane_out: socket.socket

    @classmethod
    def bind(cls, address: str, opened: contextlib.ExitStack) -> Sockets:
        def tcp(port: int = 0) -> socket.socket:
            return opened.enter_context(socket.create_server((address, port), backlog=4096))

        def udp() -> socket.socket:
            sock = opened.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
            sock.bind((address, 0))
            return sock

        for _ in range(_PORT_TRIES):
            lane_in = udp()
            with contextlib.suppress(OSError):
                return cls(
                    streams=tcp(lane_in.getsockname()[1]),
                    zeromq=tcp(),
                    lane_in=lane_in,
                    lane_out=udp(),
                )
            lane_in.close()
        raise OSError(f"found no port at {address} that is free for both TCP and UDP")


class Network:
    def __init__(
        self, place: Place, interface: Interface, settings: Settings, sockets: Sockets
    ) -> None:
        self.sealer = Sealer(place.key)
        self._id, self._address = place.member_id, interface.address
        self._encrypt = settings.encrypt
        with contextlib.ExitStack() as opened:
            self.poller = opened.enter_context(select.epoll())
            self.multicast = Multicast(place, interface, settings)
            opened.callback(self.multicast.close)
            self.zeromq = ZeroMQ(place, sockets.zeromq)
            opened.callback(self.zeromq.close)
            self.streams = Streams(place, sockets.streams, self.poller)
            opened.callback(self.streams.close)
            lane = (sockets.lane_in, sockets.lane_out)
            self.direct = Direct(place, interface, settings, lane, self.poller)
            opened.callback(self.direct.close)
            self.completion_fd = self.multicast.layer.completion_fd()
            for fd in (self.completion_fd, self.zeromq.frame_fd, self.zeromq.gate_fd):
                self.poller.register(fd, select.EPOLLIN)
            self._resources = opened.pop_all()

    def set_members(self, members: Collection[Member]) -> None:
        loopback = shares_host(self._id, self._address, members)
        self.multicast.set_members([member.id for member in members], loopback=loopback)
        self.direct.set_loopback(loopback)
        self.sealer.encrypt = self._encrypt or any(member.encrypt for member in members)

    def tell(self, member: Member, frame: Frame, now: float) -> None:
        """Send a control frame. A member of version 1 gets the part of it that it can read."""
        if member.direct_port:
            self.streams.send(member, frame.encode(), now)
        elif isinstance(frame, Tally):
            self.zeromq.send(member, frame.credit.encode())
        elif isinstance(frame, Header | Assignment):
            header = frame if isinstance(frame, Header) else frame.header
            self.zeromq.send(member, header.encode())

    def forget(self, member_id: int) -> None:
        self.streams.forget(member_id)
        self.zeromq.forget(member_id)

    def close(self) -> None:
        self._resources.close()
