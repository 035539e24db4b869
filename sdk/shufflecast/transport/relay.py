"""Carries out this member's duties for other senders, and sends its own credits on their way."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field

from shufflecast.transport.carriers.connection import Trouble
from shufflecast.transport.carriers.network import Network
from shufflecast.transport.protocol.duty import Chunk, Duty
from shufflecast.transport.protocol.peers import Peers
from shufflecast.transport.protocol.wire import (
    Complaint,
    Credit,
    Frame,
    Header,
    Role,
    State,
    Tally,
)

_FORGOTTEN_AFTER = 10.0
_GONE_BACK = 2**23


@dataclass(eq=False)
class _Island:
    """A sender's chunks on their way to this member's listeners."""

    waiting: list[Chunk] = field(default_factory=list)
    floor: int = 0


class Relay:
    def __init__(self, member_id: int, peers: Peers, network: Network) -> None:
        self.relayed_bytes = 0
        self._id, self._peers, self._network = member_id, peers, network
        self._duties: dict[int, Duty] = {}
        self._islands: dict[int, _Island] = {}
        self.changed: set[int] = set()
        """The senders for whom `step` has credits to gather."""
        self._polled: set[int] = set()

    @property
    def busy(self) -> bool:
        """Whether listeners still depend on this member's multicast."""
        return bool(self._islands)

    def on_chunk(self, chunk: Chunk, carrier: int, now: float, *, multicast: bool) -> None:
        duty = self._follow(chunk.header, now)
        duty.offer(chunk, carrier, multicast=multicast)
        self._forward(chunk.header.sender, duty, now)

    def on_poll(self, header: Header, role: Role | None, now: float) -> None:
        origin = header.sender
        self._polled.add(origin)
        if role:
            self._duty(origin).assign(header.plan, role)
        if origin in self._duties:
            duty = self._follow(header, now)
            self._forward(origin, duty, now)
            for child in duty.role.children if duty.role else ():
                self._stream(child, None, now)

    def on_tally(self, member: int, tally: Tally, now: float) -> None:
        if tally.origin not in self._peers.known:
            return
        duty = self._duty(tally.origin)
        duty.count(member, tally)
        duty.heard_at = now
        self.changed.add(tally.origin)
        if duty.role and member in duty.role.listeners and tally.plan == duty.plan:
            self._network.multicast.observe(tally.credit)

    def on_trouble(self, member: int, trouble: Trouble, now: float) -> None:
        for origin, duty in self._duties.items():
            if duty.role and member in duty.role.children:
                complaint = Complaint(duty.number, duty.lap, member, trouble is Trouble.SLOW)
                self._tell(origin, complaint, now)

    def send_credit(self, origin: int, credit: Credit, now: float) -> bool:
        """Returns whether the sender was told itself, and not only a gatherer."""
        duty = self._duties.get(origin)
        role = duty.role if duty and duty.number == credit.number else None
        speaker = role.feeder if role and role.listens else origin
        if not role or role.listens:
            credit = Credit(*credit[:-1], self._network.multicast.layer.meter(speaker))
        direct = origin in self._polled or credit.state == State.DROPPED
        self._polled.discard(origin)
        if duty and role and (role.squad or role.gatherer != origin):
            duty.count(self._id, Tally(origin, duty.plan, credit))
            self.changed.add(origin)
        else:
            direct = True
        if direct:
            self._tell(origin, Tally(origin, 0, credit), now)
        return direct

    def step(self, now: float) -> None:
        while self.changed:
            origin = self.changed.pop()
            duty = self._duties.get(origin)
            if duty and duty.role:
                if tally := duty.report():
                    self._tell(duty.role.gatherer, tally, now)
                if origin in self._islands:
                    self._multicast(origin, duty, duty.role)

    def tick(self, now: float) -> None:
        for origin in list(self._islands):
            if now - self._duties[origin].heard_at > _FORGOTTEN_AFTER:
                self._drop_island(origin)

    def forget(self, origin: int) -> None:
        self._duties.pop(origin, None)
        self._polled.discard(origin)
        self._drop_island(origin)
        self._network.streams.discard(origin)

    def _duty(self, origin: int) -> Duty:
        if origin not in self._duties:
            self._duties[origin] = Duty(self._id, origin)
        return self._duties[origin]

    def _follow(self, header: Header, now: float) -> Duty:
        duty = self._duty(header.sender)
        if duty.follow(header, now):
            self._drop_island(header.sender)
            self._network.streams.discard(header.sender)
        return duty

    def _forward(self, origin: int, duty: Duty, now: float) -> None:
        role, chunks = duty.role, duty.due()
        if not (role and chunks):
            return
        for chunk in chunks:
            for child in role.children:
                self._stream(child, chunk, now)
            self.relayed_bytes += len(chunk.data) * (len(role.children) + bool(role.listeners))
        if role.listeners:
            if origin not in self._islands:
                self._islands[origin] = _Island()
                self._network.multicast.pacer.pause(time.monotonic())
            self._islands[origin].waiting += chunks
            self._multicast(origin, duty, role)

    def _multicast(self, origin: int, duty: Duty, role: Role) -> None:
        """Keep to a window of the slowest listener, as the sender does in its own island."""
        island, multicast = self._islands[origin], self._network.multicast
        least = duty.least(role.listeners) if role.listeners else None
        if least and least.state == State.DONE and not island.waiting:
            self._drop_island(origin)
            return
        if least:
            island.floor = least.have if least.state != State.DONE else 2**64
            # After the sender has gone back, a listener that relays needs what it already has.
            multicast.release(origin, island.floor - _GONE_BACK * bool(duty.lap))
        multicast.prepare(origin, min(role.packet_size, self._peers.routes.packet_size))
        reach = island.floor + multicast.pacer.window(multicast.pacer.chunk(len(role.listeners)))
        waiting, island.waiting = island.waiting, []
        for chunk in waiting:
            if chunk.end <= reach or chunk.header.offset <= island.floor:
                multicast.send(chunk, chunk.end)
            else:
                island.waiting.append(chunk)

    def _drop_island(self, origin: int) -> None:
        if self._islands.pop(origin, None):
            self._network.multicast.release(origin, math.inf)

    def _stream(self, child: int, chunk: Chunk | None, now: float) -> None:
        peer = self._peers.known.get(child)
        if peer and peer.member.direct_port:
            self._network.streams.send_chunk(peer.member, chunk, now)
        else:
            self._network.streams.troubles.append((child, Trouble.STOPPED))

    def _tell(self, member: int, frame: Frame, now: float) -> None:
        if peer := self._peers.known.get(member):
            self._network.tell(peer.member, frame, now)
