"""Reads what this host's kernel says. Sockets are asked, since /sys ignores network namespaces."""

from __future__ import annotations

import fcntl
import os
import socket
import struct
from dataclasses import dataclass
from pathlib import Path

_SIOCGIFFLAGS = 0x8913
_SIOCGIFADDR = 0x8915
_IFF_UP, _IFF_LOOPBACK, _IFF_RUNNING, _IFF_MULTICAST = 0x1, 0x8, 0x40, 0x1000
_INTERFACE_REQUEST = struct.Struct("16s24x")
# Reserved for documentation (RFC 5771), so that joining it attracts no traffic.
_TEST_GROUP = "233.252.0.1"
_LARGEST_BUFFER = 2**30 - 1


@dataclass(frozen=True)
class Link:
    """The state of a network interface."""

    name: str
    address: str | None
    up: bool
    carrier: bool
    loopback: bool
    multicast: bool


def links() -> dict[str, Link]:
    """Every interface, by name."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        return {name: _link(probe, name) for _, name in socket.if_nameindex()}


def _link(probe: socket.socket, name: str) -> Link:
    request = _INTERFACE_REQUEST.pack(os.fsencode(name))
    (flags,) = struct.unpack_from("16xH", fcntl.ioctl(probe, _SIOCGIFFLAGS, request))
    try:
        address = socket.inet_ntoa(fcntl.ioctl(probe, _SIOCGIFADDR, request)[20:24])
    except OSError:
        address = None
    return Link(
        name,
        address,
        up=bool(flags & _IFF_UP),
        carrier=bool(flags & _IFF_RUNNING),
        loopback=bool(flags & _IFF_LOOPBACK),
        multicast=bool(flags & _IFF_MULTICAST),
    )


def buffer_limits() -> tuple[int, int]:
    """`rmem_max` and `wmem_max`, found by asking for more: a container may not show the files."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:

        def limit(option: int) -> int:
            probe.setsockopt(socket.SOL_SOCKET, option, _LARGEST_BUFFER)
            # The kernel doubles the size, to allow for its own bookkeeping.
            return probe.getsockopt(socket.SOL_SOCKET, option) // 2

        return limit(socket.SO_RCVBUF), limit(socket.SO_SNDBUF)


def setting(path: str) -> int | None:
    """A number under /proc/sys/net, or None if this host does not show it."""
    try:
        return int(Path("/proc/sys/net", path).read_text())
    except (OSError, ValueError):
        return None


def rp_filter(interface: str) -> int:
    """The reverse-path filter in force on an interface: 0 off, 1 strict, 2 loose."""
    return max(setting(f"ipv4/conf/{name}/rp_filter") or 0 for name in ("all", interface))


def membership_error(address: str) -> str | None:
    """Join a multicast group on the interface with this address. Return why that failed."""
    request = socket.inet_aton(_TEST_GROUP) + socket.inet_aton(address)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            probe.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        except OSError as error:
            return error.strerror
    return None
