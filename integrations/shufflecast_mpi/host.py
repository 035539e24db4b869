"""What this process can find out about its host."""

from __future__ import annotations

import os
import socket
from contextlib import suppress
from ipaddress import IPv4Interface
from pathlib import Path

import psutil

from shufflecast_mpi.policy import Address


def identity() -> str:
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
        for entry in entries:
            if entry.family == socket.AF_INET:
                ip = IPv4Interface(f"{entry.address}/{entry.netmask or 32}")
                if not ip.is_loopback:
                    found.append(Address(name, ip, links[name].speed, name in default))
    return found


def can_read(view: memoryview) -> bool:
    """Whether the CPU can read `view`. MPI also takes GPU memory, which would crash us.

    The kernel answers a bad address in a write with an error instead of a signal.
    """
    reader, writer = os.pipe()
    try:
        os.write(writer, view[:1])
    except OSError:
        return False
    finally:
        os.close(reader)
        os.close(writer)
    return True


def _default_interfaces() -> set[str]:
    with suppress(OSError):
        routes = map(str.split, Path("/proc/net/route").read_text().splitlines())
        return {route[0] for route in routes if route[1] == route[7] == "00000000"}
    return set()
