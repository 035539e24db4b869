"""Finds the network interface that a member uses. Nothing here sends a packet to the cluster."""

from __future__ import annotations

import array
import contextlib
import fcntl
import ipaddress
import socket
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from urllib.parse import urlsplit

from shufflecast import headnode
from shufflecast.errors import ControllerUnreachableError, InvalidArgumentError

_SIOCGIFCONF, _SIOCGIFFLAGS, _SIOCGIFMTU, _SIOCETHTOOL = 0x8912, 0x8913, 0x8921, 0x8946
_ETHTOOL_GSET = 1
_IFF_RUNNING = 0x40
_IP_MTU = 14
_IFREQ_SIZE = struct.calcsize("16sLLHBBB0L")
_MAX_ADDRESSES = 4096
_A_GROUP = "239.192.0.1"


@dataclass(frozen=True)
class Interface:
    """An interface and one of its IPv4 addresses. `speed` is in bit/s, if the driver knows it.

    `mtu` is the link's, or less where a route or the setting allows less.
    """

    name: str
    address: str
    mtu: int
    speed: float | None
    link_mtu: int


def choose(
    wanted: str | None,
    controller_urls: Sequence[str],
    *,
    mtu: int | None = None,
    members: Callable[[], Sequence[str]] = tuple,
) -> Interface:
    """The interface with this name, address or subnet, or else the one towards the controller.

    `members` gives the addresses of those that have joined. It is called only on a head node.
    """
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        known = _addresses(probe)
        key = wanted or _towards_controller(probe, controller_urls, members)
        for label, address in known:
            if key in (label, address) or _in_subnet(address, key):
                name = label.partition(":")[0]
                link_mtu = _mtu(probe, name)
                limits = [link_mtu, mtu or link_mtu, *_route_mtus(address, controller_urls)]
                return Interface(name, address, min(limits), _speed(probe, name), link_mtu)
    listing = ", ".join(f"{name} ({address})" for name, address in known) or "none"
    what = f"with an address in {key}" if "/" in key else f"{key!r} with an IPv4 address"
    raise InvalidArgumentError(f"there is no interface {what}; this host has: {listing}")


def source_towards(host: str) -> str:
    """The local address of the route to a host. Raises OSError if there is none."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host, 9))  # only looks up the route
        return str(probe.getsockname()[0])


def _in_subnet(address: str, subnet: str) -> bool:
    if "/" not in subnet:
        return False
    try:
        return ipaddress.IPv4Address(address) in ipaddress.IPv4Network(subnet, strict=False)
    except ValueError:
        raise InvalidArgumentError(f"{subnet!r} is not a subnet such as 10.0.0.0/24") from None


def _host_and_port(url: str) -> tuple[str, int]:
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if parts.hostname:
            host = "127.0.0.1" if parts.hostname == "::1" else parts.hostname
            return host, parts.port or (443 if parts.scheme == "https" else 80)
    raise InvalidArgumentError(f"the controller's URL {url!r} names no host, or a bad port")


def _towards_controller(
    probe: socket.socket, urls: Sequence[str], members: Callable[[], Sequence[str]]
) -> str:
    problem = ""
    for url in urls:
        host, port = _host_and_port(url)
        try:
            source = source_towards(host)
        except (OSError, UnicodeError, TypeError) as error:
            problem = f"cannot reach the controller at {url} over IPv4: {error}"
            continue
        if headnode.is_loopback(source) and not headnode.means_loopback(host):
            return _on_head_node(probe, host, port, members) or source
        return source
    raise ControllerUnreachableError(problem)


def _on_head_node(
    probe: socket.socket, host: str, port: int, members: Callable[[], Sequence[str]]
) -> str | None:
    """None if the controller listens on loopback alone, so that no other host can take part."""
    own = {address: label.partition(":")[0] for label, address in _addresses(probe)}
    devices = {
        address: name
        for address, name in own.items()
        if not headnode.is_loopback(address)
        and struct.unpack_from("16xH", _ask(probe, _SIOCGIFFLAGS, name))[0] & _IFF_RUNNING
        and headnode.listens(address, port)
    }
    if not devices:
        return None
    for member in sorted(members(), key=lambda address: address in own):
        with contextlib.suppress(OSError):
            return source_towards(member)
    return headnode.guess(host, devices) if len(devices) > 1 else next(iter(devices))


def _route_mtus(address: str, controller_urls: Sequence[str]) -> list[int]:
    """What the routes from this address allow: that of multicast, and that to the controller."""
    limits = []
    for host in (_A_GROUP, *(_host_and_port(url)[0] for url in controller_urls[:1])):
        with (
            socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe,
            contextlib.suppress(OSError, UnicodeError, TypeError),
        ):
            probe.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(address))
            probe.connect((host, 9))
            if probe.getsockname()[0] == address:
                limits.append(probe.getsockopt(socket.IPPROTO_IP, _IP_MTU))
    return limits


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
