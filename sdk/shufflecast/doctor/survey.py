"""Measures who hears whom: every member sends probes, and then tells all others what it heard.

Probes are datagrams, which nothing repairs. All else goes as messages, which arrive even
where no multicast does.
"""

from __future__ import annotations

import collections
import contextlib
import json
import struct
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass

from shufflecast import DeadlineError, DeliveryError, Group, Member, Message
from shufflecast.doctor import facts
from shufflecast.interfaces import source_towards
from shufflecast.transport.protocol.peers import smallest_mtu

ROUNDS = 20
_VERSION = 1
_ROUND_SECONDS = 0.05
# For probes that the message announcing their end has overtaken.
_STRAGGLER_SECONDS = 0.2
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
    meeting = _Meeting(group, {member.id for member in members} - {group.member_id}, timeout)
    # A probe sent before its receiver listens would count as lost.
    listening = meeting.exchange(b"listening", prober.listen)
    prober.send(listening)
    finished = meeting.exchange(b"finished", prober.listen)
    prober.listen(_STRAGGLER_SECONDS)

    own_address = next(member.address for member in members if member.id == group.member_id)
    strict = facts.rp_filter(interface) == 1
    heard = {
        peer.id: prober.heard(peer, strict and not _routed_from(own_address, peer))
        for peer in members
        if peer.id in finished
    }
    reports = {group.member_id: Report(interface, heard)}
    for sender, data in meeting.exchange(reports[group.member_id].encode(), prober.listen).items():
        if report := Report.decode(data):
            reports[sender] = report
    return Survey(members, reports, mtu)


def _routed_from(address: str, peer: Member) -> bool:
    with contextlib.suppress(OSError):
        return source_towards(peer.address) == address
    return False


class _Meeting:
    """Keeps the members in step. Each sends one message a step, so its n-th belongs to step n."""

    def __init__(self, group: Group, peers: set[int], timeout: float) -> None:
        self._group = group
        self._timeout = timeout
        self._peers = peers

    def exchange(self, own: bytes, meanwhile: Callable[[], None]) -> dict[int, bytes]:
        """Send a message and return each peer's. A peer that fails is left out from then on."""
        deadline = time.monotonic() + self._timeout
        absent = {member.id for member in self._group.members} - self._peers

        def progress(done: int, total: int) -> None:
            meanwhile()

        try:
            self._group.send(own, timeout=self._timeout, progress=progress, exclude=absent)
        except DeliveryError as error:
            self._peers -= set(error.failed)
        answers = {}
        for peer in self._peers:
            with contextlib.suppress(DeadlineError):
                left = max(deadline - time.monotonic(), _ROUND_SECONDS)
                answers[peer] = bytes(self._group.recv(left, sender=peer, progress=progress).data)
        self._peers = set(answers)
        return answers


class _Prober:
    def __init__(self, group: Group, mtu: int) -> None:
        self._datagrams = group.datagrams
        self._mtu = mtu
        self._mtus = [*(usual for usual in _USUAL_MTUS if usual < mtu), mtu]
        self._counts: collections.Counter[tuple[int, bool, int]] = collections.Counter()

    def send(self, peers: Collection[int]) -> None:
        overhead = self._mtu - self._datagrams.max_size
        for _ in range(ROUNDS):
            self._datagrams.send(_PROBE.pack(True, SMALL))
            for mtu in self._mtus:
                self._datagrams.send(_PROBE.pack(True, mtu).ljust(mtu - overhead, b"\0"))
            for peer in peers:
                self._datagrams.send(_PROBE.pack(False, SMALL), to=peer)
            self.listen(_ROUND_SECONDS)

    def heard(self, peer: Member, filtered: bool) -> Heard:
        arrived = [mtu for mtu in self._mtus if self._counts[peer.id, True, mtu]]
        return Heard(
            unicast=self._counts[peer.id, False, SMALL],
            small=self._counts[peer.id, True, SMALL],
            full=self._counts[peer.id, True, self._mtu],
            largest_mtu=max(arrived, default=0),
            filtered=filtered,
        )

    def listen(self, seconds: float = 0.0) -> None:
        """Count the probes that arrive within `seconds`, and those that are waiting."""
        deadline = time.monotonic() + seconds
        with contextlib.suppress(DeadlineError):
            while (left := deadline - time.monotonic()) > 0:
                self._count(self._datagrams.recv(left))
        for probe in self._datagrams.drain():
            self._count(probe)

    def _count(self, probe: Message) -> None:
        if len(probe.data) >= _PROBE.size:
            multicast, mtu = _PROBE.unpack_from(probe.data)
            self._counts[probe.sender, multicast, mtu] += 1
