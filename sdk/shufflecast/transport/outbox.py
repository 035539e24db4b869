"""The sending side: runs one transfer at a time and puts what it decides on the wire."""

from __future__ import annotations

import logging
import math
import time
from collections import deque
from dataclasses import dataclass, field

from shufflecast.interfaces import Interface
from shufflecast.roster import Member
from shufflecast.settings import Settings
from shufflecast.transport.multicast import Multicast
from shufflecast.transport.pacing import Pacer
from shufflecast.transport.peers import Peer, Peers
from shufflecast.transport.transfer import Output, Pace, Transfer
from shufflecast.transport.unicast import Unicast
from shufflecast.transport.wire import Credit, Header, Kind

log = logging.getLogger("shufflecast")

TICK = 0.02

_UNKNOWN_SPEED = 10e9
_HIGHEST_RATE = 1e12
_SMALLEST_PART = 2**18
_FILLER = memoryview(b"\0")
_EXPIRED = "stopped renewing its lease: it has died, is paused or is cut off"


@dataclass(eq=False)
class Send:
    """A call that sends `data`. A member may hold the others up for `grace` seconds."""

    data: memoryview
    grace: float
    exclude: frozenset[int] = frozenset()
    progress: tuple[int, int] = (0, 0)
    failures: dict[Member, str] = field(default_factory=dict)
    cut_short: bool = False


@dataclass
class _Current:
    call: Send
    header: Header
    members: dict[int, Member]
    transfer: Transfer
    multicast_end: int = 0

    def part(self, start: int, end: int) -> memoryview:
        return self.call.data[start:end] if self.header.size else _FILLER


class Outbox:
    def __init__(
        self,
        name: str,
        member_id: int,
        peers: Peers,
        channels: tuple[Multicast, Unicast],
        interface: Interface,
        settings: Settings,
        *,
        fixed: bool,
    ) -> None:
        """In a `fixed` group, a member that expires between two sends fails the next one."""
        self.multicast_bytes = 0
        self.unicast_bytes = 0
        self.feedback_messages = 0
        self._name = name
        self._id = member_id
        self._peers = peers
        self._multicast, self._unicast = channels
        self._settings = settings
        self._fixed = fixed
        speed = interface.speed or _UNKNOWN_SPEED
        self._pacer = Pacer(speed / 8, (settings.rate or _HIGHEST_RATE) / 8)
        self._queue: deque[Send] = deque()
        self._current: _Current | None = None
        self._finished: list[Send] = []
        self._number = 0
        self._timers_at = self._probed_at = -math.inf
        self._unreported: dict[int, Member] = {}
        self._last_failed: set[int] = set()
        self._on_unicast: set[int] = set()

    @property
    def busy(self) -> bool:
        return self._current is not None

    def post(self, call: Send) -> None:
        self._queue.append(call)

    def withdraw(self, call: Send, now: float) -> None:
        if self._current and self._current.call is call:
            call.cut_short = not self._current.transfer.finished
            self._current.transfer.give_up(now)
            self._finish(self._current)
        elif call in self._queue:
            self._queue.remove(call)
            reason = "was not sent it: the message was still in the queue"
            call.failures = {peer.member: reason for peer in self._addressees(call)}
            call.cut_short = True
            self._finished.append(call)

    def unlisted(self, peer: Peer) -> None:
        member = peer.member
        if not peer.expired:
            if self._current:
                self._current.transfer.excuse(member.id)
        elif self._fixed:
            self._unreported[member.id] = member

    def forget(self, peer: Peer) -> None:
        self._pacer.forget(peer.member.id)
        self._on_unicast.discard(peer.member.id)
        if self._current:
            self._current.transfer.fail(peer.member.id, _EXPIRED if peer.expired else "left")

    def handle(self, credit: Credit, peer: Peer, now: float) -> None:
        self.feedback_messages += 1
        peer.route.observe(credit, now)
        if peer.route.multicast and credit.member in self._on_unicast:
            self._on_unicast.discard(credit.member)
            log.info("group %s: multicast reaches %s again", self._name, peer.member)
        current = self._current
        if current is None or credit.number != current.header.number:
            return
        if not current.transfer.paces(credit.member):
            self._pacer.forget(credit.member)
        elif credit.meter.packets:
            # The layer's clock is the real one, and `now` skips this process's pauses.
            sent_at = self._multicast.layer.sent_at(credit.meter.sequence)
            self._pacer.observe(credit.member, credit.meter, sent_at, time.monotonic())
        current.transfer.handle(credit, now)

    def step(self, now: float) -> list[Send]:
        """Send what may be sent, and return the calls that have ended."""
        while current := self._current or self._begin(now):
            if not current.transfer.finished:
                timers = now - self._timers_at >= TICK
                if timers:
                    self._timers_at = now
                    size = current.header.size
                    current.call.progress = (min(current.transfer.progress, size), size)
                output = current.transfer.step(
                    now, self._pace(current), timers=timers, probed_at=self._probed_at
                )
                self._carry_out(current, output, now)
            if not current.transfer.finished:
                break
            self._finish(current)
        finished, self._finished = self._finished, []
        return finished

    def _addressees(self, call: Send) -> list[Peer]:
        return [peer for peer in self._peers.listed() if peer.member.id not in call.exclude]

    def _begin(self, now: float) -> _Current | None:
        if not self._queue:
            return None
        call = self._queue.popleft()
        peers = self._addressees(call)
        self._number += 1
        members = {peer.member.id: peer.member for peer in peers}
        header = Header(Kind.CHUNK, self._id, max(members, default=0), self._number, len(call.data))
        routes = {peer.member.id: peer.route for peer in peers}
        transfer = Transfer(
            header.size, routes, now, grace=call.grace, patience=self._settings.member_timeout
        )
        for member_id in (
            self._unreported.keys() - members.keys() - self._last_failed - call.exclude
        ):
            call.failures[self._unreported[member_id]] = _EXPIRED
        self._unreported.clear()
        self._multicast.prepare(8 * self._pacer.rate)
        self._pacer.pause(time.monotonic())
        self._current = _Current(call, header, members, transfer)
        return self._current

    def _pace(self, current: _Current) -> Pace:
        pacer = self._pacer
        self._multicast.tune(pacer.rate, pacer.throughput, pacer.round_trip)
        # Receivers check one part of a short message while the next is on its way.
        part = max(current.header.size // 2 + self._multicast.segment, _SMALLEST_PART)
        chunk = self._multicast.fit(min(pacer.chunk(len(current.members)), part))
        return Pace(
            chunk,
            pacer.window(chunk),
            pacer.round_trip,
            chunk / pacer.throughput,
            self._peers.multicast_source,
            (self._settings.rate or math.inf) / 8,
        )

    def _carry_out(self, current: _Current, output: Output, now: float) -> None:
        header = current.header
        self._multicast.release(output.release)
        for start, end in output.multicast:
            self._multicast.send(header._replace(offset=start), current.part(start, end), end)
            end = min(end, header.size)
            self.multicast_bytes += max(end - max(start, current.multicast_end), 0)
            current.multicast_end = max(current.multicast_end, end)
        if output.probe:
            self._probed_at = now
            self._multicast.send(header, current.part(*output.probe), output.release)
        for member_id, start, end in output.unicast:
            frame = header._replace(offset=start).encode() + current.part(start, end)
            self._unicast.send(current.members[member_id], frame)
            size = min(end, header.size) - start
            self.unicast_bytes += size
            self._peers.known[member_id].route.unicast_bytes += size
        for member_id in output.polls:
            self._unicast.send(current.members[member_id], header._replace(kind=Kind.POLL).encode())
        for member_id in output.fallbacks:
            self._on_unicast.add(member_id)
            peer = self._peers.known[member_id]
            log.log(
                logging.WARNING if peer.route.fallbacks == 1 else logging.INFO,
                "group %s: multicast is not reaching %s, so it gets its data by unicast; "
                "`shufflecast doctor` looks for the cause",
                self._name,
                peer.member,
            )

    def _finish(self, current: _Current) -> None:
        self._multicast.release(math.inf)
        call, abort = current.call, current.header._replace(kind=Kind.ABORT).encode()
        for member_id, reason in current.transfer.failures.items():
            call.failures[current.members[member_id]] = reason
            if member_id in self._peers.known:
                self._unicast.send(current.members[member_id], abort)
        self._last_failed = {*current.transfer.failures, *call.exclude}
        self._current = None
        self._finished.append(call)
