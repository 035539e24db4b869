"""Binds sockets to free ports: those of the `ports` setting, or else any that the kernel picks."""

from __future__ import annotations

import contextlib
import errno
import secrets
import socket
from collections.abc import Callable, Sequence
from typing import TypeVar

from shufflecast.errors import NetworkError

FIREWALL_ADVICE = (
    "behind a firewall, set SHUFFLECAST_PORTS on every host to a range that it lets in, "
    "such as 7610-7699"
)

_KERNEL_TRIES = 64
_IP_AND_TCP = 40
_LARGEST_SEGMENT = 32767
_Bound = TypeVar("_Bound")


def on_free_port(ports: Sequence[int], bind: Callable[[int], _Bound]) -> _Bound:
    """Call `bind` with one port after another, until it finds one that is not in use."""
    # From a random one, so that a new member seldom answers at the port of one that has just died.
    start = secrets.randbelow(len(ports) or 1)
    for port in [*ports[start:], *ports[:start]] or [0] * _KERNEL_TRIES:
        try:
            return bind(port)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
    if not ports:
        raise NetworkError("this host has no free port")
    raise NetworkError(
        f"the ports {ports[0]}-{ports[-1]} of SHUFFLECAST_PORTS are used up on this host: "
        "a member takes 4 and a controller 1, so widen the range"
    )


def segment_cap(mtu: int | None) -> list[tuple[int, int, int]]:
    """The socket options that keep a TCP connection's packets within `mtu`, both ways."""
    if mtu is None:
        return []
    return [(socket.IPPROTO_TCP, socket.TCP_MAXSEG, min(mtu - _IP_AND_TCP, _LARGEST_SEGMENT))]


def udp(address: str, port: int) -> socket.socket:
    """A bound UDP socket."""
    with contextlib.ExitStack() as on_failure:
        sock = on_failure.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        sock.bind((address, port))
        on_failure.pop_all()
    return sock


def udp_and_tcp(address: str, port: int) -> tuple[socket.socket, socket.socket]:
    """A bound UDP socket, and a TCP listener with the same number."""
    with contextlib.ExitStack() as on_failure:
        sock = on_failure.enter_context(udp(address, port))
        listener = socket.create_server(sock.getsockname(), backlog=4096)
        on_failure.pop_all()
    return sock, listener
