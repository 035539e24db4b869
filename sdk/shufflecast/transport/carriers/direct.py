"""Opens the lane, which carries bursts, their confirmations and beacons past NORM.

Its multicast shares a port with the group's datagrams. The kernel tells them apart by their first
byte, so neither wakes a reader of the other.
"""

from __future__ import annotations

import contextlib
import select
import socket

from shufflecast.interfaces import Interface
from shufflecast.roster import Place
from shufflecast.settings import Settings
from shufflecast.transport.keys import derive, proof_key
from shufflecast_norm.lane import Lane, place_of

_IP_MTU_DISCOVER, _IP_PMTUDISC_DO = 10, 2
_SEND_BUFFER = 2**21


def hear_group(sock: socket.socket, place: Place, interface: Interface) -> None:
    """Bind a socket to the port after NORM's, at the group's address."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    request = socket.inet_aton(place.address) + socket.inet_aton(interface.address)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    sock.bind((place.address, place.port + 1))


class Direct(Lane):
    def __init__(
        self,
        place: Place,
        interface: Interface,
        settings: Settings,
        sockets: tuple[socket.socket, socket.socket],
        poller: select.epoll,
    ) -> None:
        """Takes over the two bound `sockets`: one that others send to, and one to send from."""
        own, out = sockets
        with contextlib.ExitStack() as opened:
            shared = opened.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
            for sock in (shared, own):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, settings.socket_buffer)
            hear_group(shared, place, interface)
            out.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
            out.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO)
            keys = derive(place.key, "lane")[:16], proof_key(place.key, "chunk")
            super().__init__(
                place.member_id,
                keys,
                (shared, own, out),
                poller.fileno(),
                batching=settings.batching,
            )
            opened.pop_all()
        # The kernel reports twice what it grants, since it counts its own overhead too.
        granted = min(
            out.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF),
            shared.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF),
        )
        self.room = granted * 2 // 3
        """The longest burst that this host's buffers hold. The others' are taken to be alike."""
        self.everyone = place_of(place.address, place.port + 1)
        self.confirmation_fd = out.fileno()
        self._out, self._poller = out, poller
        self._watching = False

    def set_loopback(self, loopback: bool) -> None:
        self._out.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, loopback)

    def watch_confirmations(self, watch: bool) -> None:
        """Say whether confirmations wake the poller. They do not while a caller waits for them."""
        if watch != self._watching:
            self._watching = watch
            if watch:
                self._poller.register(self.confirmation_fd, select.EPOLLIN)
            else:
                self._poller.unregister(self.confirmation_fd)
