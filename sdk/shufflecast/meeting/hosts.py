"""Which processes share a host, and which network the hosts share."""

from __future__ import annotations

import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import IPv4Interface
from pathlib import Path
from types import SimpleNamespace

import psutil

Address = SimpleNamespace
"""An `ip` with its network, its `interface`, that one's `speed` in Mbit/s or 0, and whether it has
the `default_route`. The class is the standard library's, so that every release can unpickle it."""


def host_identity() -> str:
    """Return a text that is equal for processes that share a network stack, and for no others.

    Containers and network namespaces can share a host name and still have links of their own.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.stat('/proc/self/ns/net').st_ino}"
    except OSError:
        return socket.gethostname()


def addresses() -> list[Address]:
    """Return the IPv4 addresses of the interfaces that are up, without the loopback network."""
    links = psutil.net_if_stats()
    default = _default_interfaces()
    found = []
    for label, entries in psutil.net_if_addrs().items():
        name = label.partition(":")[0]
        if name not in links or not links[name].isup:
            continue
        link = {"interface": name, "speed": links[name].speed, "default_route": name in default}
        for entry in entries:
            if entry.family == socket.AF_INET:
                ip = IPv4Interface(f"{entry.address}/{entry.netmask or 32}")
                if not ip.is_loopback:
                    found.append(Address(ip=ip, **link))
    return found


def cluster_address(hosts: Sequence[Sequence[Address]]) -> Address | None:
    """Pick the address of the first host that lies on the cluster's network.

    That is the subnet which most of the other hosts are on, then the one whose slowest link is
    fastest, then the one without the default route, which is usually the management network.
    An address that several hosts claim, as that of ``docker0``, leads nowhere.
    """
    own, *others = hosts
    foreign = {address.ip.ip for host in others for address in host}

    def merit(candidate: Address) -> tuple[int, int, bool]:
        speeds = [
            max(found)
            for host in others
            if (found := [each.speed for each in host if each.ip.ip in candidate.ip.network])
        ]
        if not speeds:  # The hosts are on routed subnets, if they can be reached at all.
            return 0, 0, candidate.default_route
        return len(speeds), min(candidate.speed, *speeds), not candidate.default_route

    return max((each for each in own if each.ip.ip not in foreign), key=merit, default=None)


def _default_interfaces() -> set[str]:
    with suppress(OSError):
        routes = map(str.split, Path("/proc/net/route").read_text().splitlines())
        return {route[0] for route in routes if route[1] == route[7] == "00000000"}
    return set()
