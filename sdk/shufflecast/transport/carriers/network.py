"""All of one member's carriers, behind one poller."""

from __future__ import annotations

import contextlib
import functools
import select
import socket
from collections.abc import Collection
from typing import NamedTuple

from shufflecast import ports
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


class Sockets(NamedTuple):
    """What a member binds before it joins, so that it can tell the others its ports."""

    zeromq: socket.socket
    streams: socket.socket
    lane_in: socket.socket
    """It has the number of the streams' port."""
    lane_out: socket.socket
    datagrams: socket.socket
    feedback: socket.socket
    """It holds a port for NORM, which opens its own sockets."""

    @classmethod
    def bind(
        cls, interface: Interface, settings: Settings, opened: contextlib.ExitStack
    ) -> Sockets:
        def udp() -> socket.socket:
            bind = functools.partial(ports.udp, interface.address)
            return opened.enter_context(ports.on_free_port(settings.ports, bind))

        def udp_and_tcp() -> list[socket.socket]:
            bind = functools.partial(ports.udp_and_tcp, interface.address)
            return [opened.enter_context(sock) for sock in ports.on_free_port(settings.ports, bind)]

        # Each listener shares a number with a UDP socket, so that any four numbers will do.
        (lane_in, streams), (datagrams, zeromq) = udp_and_tcp(), udp_and_tcp()
        lane_out, feedback = udp(), udp()
        own = socket.inet_aton(interface.address)
        for sock in (lane_out, datagrams):
            # Multicast leaves by the group's interface, whatever the routes say.
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, own)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, settings.ttl)
        for listener in (streams, zeromq):
            for option in ports.segment_cap(settings.mtu):
                listener.setsockopt(*option)
        return cls(zeromq, streams, lane_in, lane_out, datagrams, feedback)


class Network:
    def __init__(
        self, place: Place, interface: Interface, settings: Settings, sockets: Sockets
    ) -> None:
        self.sealer = Sealer(place.key)
        self._id, self._address = place.member_id, interface.address
        self._encrypt = settings.encrypt
        with contextlib.ExitStack() as opened:
            self.poller = opened.enter_context(select.epoll())
            self.multicast = Multicast(place, interface, settings, sockets.feedback)
            opened.callback(self.multicast.close)
            self.zeromq = ZeroMQ(place, sockets.zeromq)
            opened.callback(self.zeromq.close)
            self.streams = Streams(place, sockets.streams, self.poller, settings.mtu)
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

    def obstacle(self, member: Member) -> str:
        """What to add to the news that a member is silent, if a firewall would explain that."""
        if not member.direct_port or not (port := self.streams.unreached_port(member)):
            return ""
        return f" (no connection has got through to {port}; {ports.FIREWALL_ADVICE})"

    def forget(self, member_id: int) -> None:
        self.streams.forget(member_id)
        self.zeromq.forget(member_id)

    def close(self) -> None:
        self._resources.close()
