"""Measures who hears whom: every member sends probes, and then tells all others what it heard.

Probes are datagrams, which nothing repairs. Greetings and reports are messages, which arrive even
where no multicast does.
"""

from __future__ import annotations

import collections
import contextlib
import json
import struct
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass

from shufflecast import DeadlineError, DeliveryError, Group, Member
from shufflecast.doctor import facts
from shufflecast.transport.multicast import smallest_mtu

ROUNDS = 20
_VERSION = 1
_ROUND_SECONDS = 0.05
_QUIET_SECONDS = 0.5
# The path MTUs of Ethernet, of the usual tunnels over it, and the least that IPv4 hosts accept.
_USUAL_MTUS = (576, 1280, 1400, 1450, 1500)
# Whether the probe is multicast, and the size of its IP packet.
_PROBE = struct.Struct("!?H")
SMALL = 0


@dataclass(frozen=True)
class Heard:
    """How many of one sender's `ROUNDS` probes of each kind reached one member."""

    unicast: int
    small: int
    full: int
    largest_mtu: int
    # Whether a strict `rp_filter` drops this sender's packets.
    filtered: bool


@dataclass(frozen=True)
class Report:
    """What one member heard, by the sender's id."""

    interface: str
    heard: Mapping[int, Heard]

    def encode(self) -> bytes:
        """The report as a message."""
        return json.dumps({"doctor": _VERSION, **asdict(self)}).encode()

    @classmethod
    def decode(cls, data: bytes) -> Report | None:
        """Read a report, or return None if the message is something else."""
        try:
            fields = json.loads(data)
            if fields["doctor"] != _VERSION:
                return None
            heard = {int(sender): Heard(**counts) for sender, counts in fields["heard"].items()}
            return cls(str(fields["interface"]), heard)
        except (ValueError, TypeError, KeyError, AttributeError):
            return None


@dataclass(frozen=True)
class Survey:
    """A group's members, and the reports of those that took part. `mtu` is the full size."""

    members: tuple[Member, ...]
    reports: Mapping[int, Report]
    mtu: int


def take(group: Group, interface: str, timeout: float) -> Survey:
    """Run the survey. Every member of the group must call this at about the same time."""
    members = tuple(sorted(group.members, key=lambda member: member.id))
    mtu = smallest_mtu(members)
    prober = _Prober(group, mtu)
    inbox = _Inbox(group)
    # A probe sent before its receiver listens would count as lost.
    inbox.exchange(b"", {member.id for member in members} - {group.member_id}, timeout)
    peers = [member for member in members if member.id in inbox.greeted]
    prober.run(peers)

    own_address = next(member.address for member in members if member.id == group.member_id)
    strict = facts.rp_filter(interface) == 1
    heard = {
        peer.id: prober.heard(peer, strict and facts.source_towards(peer.address) != own_address)
        for peer in peers
    }
    report = Report(interface, heard)
    inbox.exchange(report.encode(), set(heard), timeout)
    return Survey(members, {**inbox.reports, group.member_id: report}, mtu)


class _Inbox:
    """Greetings, which are empty, and reports. A quick member's report may precede a greeting."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self.greeted: set[int] = set()
        self.reports: dict[int, Report] = {}

    def exchange(self, own: bytes, peers: set[int], timeout: float) -> None:
        """Send a greeting or a report, and wait for the same from each peer."""
        deadline = time.monotonic() + timeout
        awaited = set(peers)
        try:
            self._group.send(own, timeout=timeout)
        except DeliveryError as error:
            awaited -= set(error.failed)
        with contextlib.suppress(DeadlineError):
            while awaited - set(self.reports if own else self.greeted):
                message = self._group.recv(max(deadline - time.monotonic(), 0))
                if not message.data:
                    self.greeted.add(message.sender)
                elif report := Report.decode(bytes(message.data)):
                    self.reports[message.sender] = report


class _Prober:
    def __init__(self, group: Group, mtu: int) -> None:
        self._datagrams = group.datagrams
        self._mtu = mtu
        self._mtus = [*(usual for usual in _USUAL_MTUS if usual < mtu), mtu]
        self._counts: collections.Counter[tuple[int, bool, int]] = collections.Counter()

    def run(self, peers: list[Member]) -> None:
        overhead = self._mtu - self._datagrams.max_size
        for _ in range(ROUNDS):
            self._datagrams.send(_PROBE.pack(True, SMALL))
            for mtu in self._mtus:
                self._datagrams.send(_PROBE.pack(True, mtu).ljust(mtu - overhead, b"\0"))
            for peer in peers:
                self._datagrams.send(_PROBE.pack(False, SMALL), to=peer.id)
            self._listen(_ROUND_SECONDS)
        # Members that began later are still sending.
        for _ in range(ROUNDS):
            if not self._listen(_QUIET_SECONDS):
                break

    def heard(self, peer: Member, filtered: bool) -> Heard:
        arrived = [mtu for mtu in self._mtus if self._counts[peer.id, True, mtu]]
        return Heard(
            unicast=self._counts[peer.id, False, SMALL],
            small=self._counts[peer.id, True, SMALL],
            full=self._counts[peer.id, True, self._mtu],
            largest_mtu=max(arrived, default=0),
            filtered=filtered,
        )

    def _listen(self, seconds: float) -> bool:
        before = self._counts.total()
        deadline = time.monotonic() + seconds
        with contextlib.suppress(DeadlineError):
            while (left := deadline - time.monotonic()) > 0:
                probe = self._datagrams.recv(left)
                if len(probe.data) >= _PROBE.size:
                    multicast, mtu = _PROBE.unpack_from(probe.data)
                    self._counts[probe.sender, multicast, mtu] += 1
        return self._counts.total() > before
