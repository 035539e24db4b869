"""The address of a member on the controller's own host, where that host's name is loopback.

Debian maps a host's name to 127.0.1.1, so the route to the controller says nothing there of the
network by which the other hosts come.
"""

from __future__ import annotations

import contextlib
import ipaddress
import logging
import socket
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

log = logging.getLogger("shufflecast")

_CONNECT_SECONDS = 0.5
_RESOLVED = 0x2


def is_loopback(address: str) -> bool:
    """Whether an IP address leads to this host alone."""
    return ipaddress.ip_address(address).is_loopback


def means_loopback(host: str) -> bool:
    """Whether a host that resolves to loopback was meant to: it is a number, or a localhost."""
    with contextlib.suppress(OSError):
        return bool(socket.getaddrinfo(host, None, flags=socket.AI_NUMERICHOST))
    return any("localhost" in label or "loopback" in label for label in host.lower().split("."))


def listens(address: str, port: int) -> bool:
    """Whether a port is open at one of this host's own addresses."""
    with socket.socket() as probe:
        probe.settimeout(_CONNECT_SECONDS)
        return not probe.connect_ex((address, port))


def guess(host: str, devices: Mapping[str, str]) -> str:
    """The likeliest of several addresses, each given with its interface, to be the cluster's.

    That is one which the name also stands for, then one on whose link this host has lately spoken
    to the most hosts other than routers, then one without the default route.
    """
    named: list[str] = []
    with contextlib.suppress(OSError):
        named = socket.gethostbyname_ex(host)[2]
    routes = _table("route")
    routers = {socket.inet_ntoa(socket.ntohl(int(row[2], 16)).to_bytes(4, "big")) for row in routes}
    default = {row[0] for row in routes if row[1] == row[7] == "00000000"}
    neighbours = Counter(
        row[5] for row in _table("arp") if int(row[2], 16) & _RESOLVED and row[0] not in routers
    )
    best = max(
        devices, key=lambda at: (at in named, neighbours[devices[at]], devices[at] not in default)
    )
    if best not in named:
        log.warning(
            "%s is a loopback address on this host, which has several networks; "
            "taking %s (%s) for the cluster's; if it is not, set SHUFFLECAST_INTERFACE",
            host,
            devices[best],
            best,
        )
    return best


def _table(name: str) -> list[list[str]]:
    with contextlib.suppress(OSError):
        lines = Path("/proc/thread-self/net", name).read_text().splitlines()
        return [line.split() for line in lines[1:]]
    return []
