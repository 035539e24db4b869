"""Groups on the testbed's hosts, driven from one process, and a tap on a host's link."""

from __future__ import annotations

import secrets
import socket
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import shufflecast
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.fabric.testbed import FabricLab
from shufflecast_bench.lab import Host

TIMEOUT = 120.0
_ETH_P_IP = 0x0800
_Result = TypeVar("_Result")


def together(*calls: Callable[[], _Result]) -> list[_Result]:
    """Make these calls at once, and return their results in order."""
    with ThreadPoolExecutor(len(calls)) as pool:
        return [future.result() for future in [pool.submit(call) for call in calls]]


@dataclass(frozen=True)
class Transfer:
    """One message, from the start of `send` until every member had confirmed it."""

    size: int
    started: float
    ended: float
    multicast_bytes: int
    unicast_bytes: int
    repair_bytes: int

    @property
    def rate(self) -> float:
        """Payload bits a second."""
        return 8 * self.size / (self.ended - self.started)


class Party:
    """A new group with one member on each of `hosts`. `settings` go to `shufflecast.join`."""

    def __init__(self, lab: FabricLab, hosts: Iterable[int], **settings: Any) -> None:
        self.name = f"party-{secrets.token_hex(4)}"
        self.members: dict[int, shufflecast.Group] = {}
        self._lab = lab
        self._settings = settings
        try:
            self._on_each(list(hosts), self.join)
            for member in self.members.values():
                member.wait_for(len(self.members), timeout=TIMEOUT)
        except BaseException:
            self.close()
            raise

    def join(self, host: int) -> None:
        """Add a member."""
        with self._lab.hosts[host].enter():
            self.members[host] = shufflecast.join(
                self.name, controller=self._lab.urls, token=self._lab.token, **self._settings
            )

    def leave(self, host: int) -> None:
        """Take a member out."""
        with self._lab.hosts[host].enter():
            self.members.pop(host).close()

    def transfer(self, sender: int, payload: bytes) -> Transfer:
        """Send `payload` to all other members, and check every byte that each receives."""
        source = self.members[sender]
        before = source.stats()
        times = []

        def take_part(host: int) -> None:
            if host == sender:
                times.append(time.monotonic())
                source.send(payload, timeout=TIMEOUT)
                times.append(time.monotonic())
                return
            message = self.members[host].recv(TIMEOUT, sender=source.member_id)
            received.append((host, message.data))

        received: list[tuple[int, memoryview]] = []
        self._on_each(list(self.members), take_part)
        for host, data in received:
            if bytes(data) != payload:
                raise BenchmarkError(f"host {host} received other bytes than host {sender} sent")
        after = source.stats()
        return Transfer(
            len(payload),
            started=times[0],
            ended=times[1],
            multicast_bytes=after.multicast_bytes - before.multicast_bytes,
            unicast_bytes=after.unicast_bytes - before.unicast_bytes,
            repair_bytes=after.repair_bytes - before.repair_bytes,
        )

    def close(self) -> None:
        """Have every member leave."""
        self._on_each(list(self.members), self.leave)

    def __enter__(self) -> Party:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _on_each(self, hosts: Sequence[int], work: Callable[[int], None]) -> None:
        def on(host: int) -> None:
            # A member may open a new connection in any call, which must start from its own host.
            with self._lab.hosts[host].enter():
                work(host)

        with ThreadPoolExecutor(len(hosts) or 1) as pool:
            list(pool.map(on, hosts))


class Tap:
    """Sees the multicast that arrives on a host's link, whether or not the host asked for it."""

    def __init__(self, host: Host) -> None:
        with host.enter():
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
            self._socket.bind((host.interface, _ETH_P_IP))

    def next_packet(self, timeout: float) -> bytes | None:
        """The next IP packet to an address in 239.0.0.0/8, or None if none comes in time."""
        deadline = time.monotonic() + timeout
        while True:
            self._socket.settimeout(max(0, deadline - time.monotonic()))
            try:
                packet = self._socket.recv(65536)
            except (TimeoutError, BlockingIOError):
                return None
            if packet[16] == 239:
                return packet

    def destinations(self) -> set[str]:
        """The addresses of the multicast that has arrived so far."""
        packets = iter(lambda: self.next_packet(0), None)
        return {socket.inet_ntoa(packet[16:20]) for packet in packets}

    def longest_silence(self, seconds: float) -> float:
        """Listen for this long, and return the longest time without multicast."""
        last = time.monotonic()
        end, longest = last + seconds, 0.0
        while last < end:
            self.next_packet(end - last)
            now = time.monotonic()
            longest, last = max(longest, now - last), now
        return longest

    def __enter__(self) -> Tap:
        return self

    def __exit__(self, *exception: object) -> None:
        self._socket.close()
