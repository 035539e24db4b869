"""Finds the network interface that a member uses. Nothing here sends a packet to the cluster."""

from __future__ import annotations

import array
import fcntl
import socket
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import urlsplit

from shufflecast.errors import ControllerUnreachableError, InvalidArgumentError

_SIOCGIFCONF, _SIOCGIFMTU, _SIOCETHTOOL = 0x8912, 0x8921, 0x8946
_ETHTOOL_GSET = 1
_IFREQ_SIZE = struct.calcsize("16sLLHBBB0L")
_MAX_ADDRESSES = 4096


@dataclass(frozen=True)
class Interface:
    """An interface and one of its IPv4 addresses. `speed` is in bit/s, if the driver knows it."""

    name: str
    address: str
    mtu: int
    speed: float | None


def choose(wanted: str | None, controller_urls: Sequence[str]) -> Interface:
    """The interface with this name or address, or else the one that routes to the controller."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        known = _addresses(probe)
        key = wanted or _source_towards(controller_urls)
        for label, address in known:
            if key in (label, address):
                name = label.partition(":")[0]
                return Interface(name, address, _mtu(probe, name), _speed(probe, name))
    listing = ", ".join(f"{name} ({address})" for name, address in known) or "none"
    raise InvalidArgumentError(
        f"there is no interface {key!r} with an IPv4 address; this host has: {listing}"
    )


def _source_towards(urls: Sequence[str]) -> str:
    problem = ""
    for url in urls:
        try:
            host = urlsplit(url).hostname
        except ValueError:
            host = None
        if not host:
            raise InvalidArgumentError(f"the controller's URL {url!r} names no host")
        if host == "::1":
            return "127.0.0.1"
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            try:
                probe.connect((host, 9))  # only looks up the route
                return str(probe.getsockname()[0])
            except (OSError, UnicodeError, TypeError) as error:
                problem = f"cannot reach the controller at {url} over IPv4: {error}"
    raise ControllerUnreachableError(problem)


def _addresses(probe: socket.socket) -> list[tuple[str, str]]:
    table = array.array("B", bytes(_IFREQ_SIZE * _MAX_ADDRESSES))
    request = struct.pack("iP", len(table), table.buffer_info()[0])
    used, _ = struct.unpack("iP", fcntl.ioctl(probe, _SIOCGIFCONF, request))
    entries = (table[at : at + _IFREQ_SIZE].tobytes() for at in range(0, used, _IFREQ_SIZE))
    return [(e[:16].partition(b"\0")[0].decode(), socket.inet_ntoa(e[20:24])) for e in entries]


def _ask(probe: socket.socket, command: int, name: str, pointer: int = 0) -> bytes:
    request = struct.pack("16sP", name.encode(), pointer).ljust(_IFREQ_SIZE, b"\0")
    return fcntl.ioctl(probe, command, request)


def _mtu(probe: socket.socket, name: str) -> int:
    return int(struct.unpack_from("16xi", _ask(probe, _SIOCGIFMTU, name))[0])


def _speed(probe: socket.socket, name: str) -> float | None:
    command = array.array("B", struct.pack("I40x", _ETHTOOL_GSET))
    try:
        _ask(probe, _SIOCETHTOOL, name, command.buffer_info()[0])
    except OSError:
        return None
    low, high = struct.unpack_from("12xH14xH", command)
    megabits = high << 16 | low
    return megabits * 1e6 if megabits not in (0, 0xFFFF, 0xFFFFFFFF) else None
