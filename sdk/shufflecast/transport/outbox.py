"""The sending side: makes parcels of the calls in turn, and sees each one through.

`launch` and `land` run on the caller's thread, where a signal handler can raise at any call or
loop. So each changes the state in one run of statements that has neither.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Sequence

from shufflecast.roster import Member
from shufflecast.settings import Settings
from shufflecast.transport.bursts import Audience, Bursts, Flight
from shufflecast.transport.carriers.connection import Trouble
from shufflecast.transport.carriers.network import Network
from shufflecast.transport.delivery import Delivery
from shufflecast.transport.protocol.parcel import Parcel
from shufflecast.transport.protocol.peers import Peer, Peers
from shufflecast.transport.protocol.transfer import SILENT
from shufflecast.transport.protocol.wire import MAX_MANIFEST, Complaint, Header, Kind, State, Tally
from shufflecast.transport.sending import Counters, Send, Shipment

LONGEST_SHARED = 2**17
"""A longer message has a parcel to itself."""

_SHARED_BYTES = 2**21
_SHARED_MESSAGES = 2048
_MANIFEST_ENTRY = 16
_EXPIRED = "stopped renewing its lease: it has died, is paused or is cut off"


class Outbox:
    def __init__(
        self, member_id: int, peers: Peers, network: Network, settings: Settings, *, fixed: bool
    ) -> None:
        """In a `fixed` group, a member that expires between two sends fails the next one."""
        self.counters = Counters()
        self.number = 0
        self.flight: Flight | None = None
        self.delivery: Delivery | None = None
        self.queue: deque[Send] = deque()
        self.doubted: list[int] = []
        """Members that may not be hearing our multicast. The owner empties it."""
        self._id, self._peers, self._network, self._fixed = member_id, peers, network, fixed
        self._context = (peers, network, settings, self.counters)
        self._bursts = Bursts(peers, network, settings, self.counters)
        self._finished: list[Send] = []
        self._probed_at = -math.inf
        self._unreported: dict[int, Member] = {}
        self._lapsed: dict[Member, str] = {}
        self._last_failed: frozenset[int] = frozenset()

    @property
    def busy(self) -> bool:
        """Whether `step` has work, now or soon."""
        return bool(self.delivery or self.queue or (self.flight and not self.flight.watched))

    def launch(self, call: Send, watched: bool) -> Flight | None:
        """Send a call's message at once, if it is short and nothing is before it."""
        if self.flight or self.delivery or self.queue or self._unreported:
            return None
        if call.size > self._bursts.control.limit:
            return None
        audience = self._bursts.audience(call.exclude)
        return self._burst(self._ship((call,), audience), audience, watched)

    def land(self, flight: Flight) -> None:
        """End a watched flight, which every member has confirmed."""
        self._bursts.ended(flight, 0, time.monotonic(), lost=False)
        call = flight.shipment.calls[0]
        if self.flight is flight and not self.delivery:
            self.flight, self._last_failed, call.done = None, call.exclude, True

    def withdraw(self, call: Send, now: float) -> None:
        if self.flight and not self.delivery and call in self.flight.shipment.calls:
            self._collect(self.flight, now, overdue=True)
        if self.delivery and call in self.delivery.shipment.calls:
            call.cut_short = not self.delivery.transfer.finished
            self.delivery.transfer.give_up(now)
            self._finish(self.delivery, now)
        elif not call.done and call not in self._finished:
            if call in self.queue:
                self.queue.remove(call)
            reason = "was not sent it: the message was still in the queue"
            members = self._bursts.audience(call.exclude).members
            call.failures, call.cut_short = dict.fromkeys(members.values(), reason), True
            self._finished.append(call)

    def give_up(self, now: float) -> list[Send]:
        """Stop for good, and return the calls that had not ended."""
        calls = [*self._finished, *self.queue]
        if self.delivery:
            self.delivery.transfer.give_up(now)
            self.delivery.close(now)
        if current := self.delivery or self.flight:
            calls += current.shipment.calls
        self.flight = self.delivery = None
        self.queue.clear()
        return calls

    def unlisted(self, peer: Peer) -> None:
        member = peer.member
        if not peer.expired:
            if self.delivery:
                self.delivery.transfer.excuse(member.id)
        elif self._fixed:
            self._unreported[member.id] = member

    def forget(self, peer: Peer) -> None:
        if self.delivery:
            self.delivery.transfer.fail(peer.member.id, _EXPIRED if peer.expired else "left")

    def on_tally(self, member: int, tally: Tally, now: float) -> None:
        self.counters.feedback_messages += 1
        credit = tally.credit
        if credit.member in self._peers.known:
            self._peers.routes.observe(credit, now)
        if self.delivery and credit.number == self.delivery.shipment.header.number:
            self.delivery.handle(member, tally, now)
        elif self.flight and credit.number == self.flight.shipment.header.number and not tally.plan:
            self.flight.credits[credit.member] = credit

    def on_complaint(self, feeder: int, complaint: Complaint, now: float) -> None:
        if self.delivery and complaint.number == self.delivery.shipment.header.number:
            self.delivery.transfer.complain(feeder, complaint, now)

    def on_trouble(self, member: int, trouble: Trouble, now: float) -> None:
        if self.delivery and trouble is Trouble.REFUSED:
            self.delivery.transfer.refused(member, now)
        elif self.delivery and trouble is Trouble.STOPPED:
            transfer = self.delivery.transfer
            transfer.complain(self._id, Complaint(0, transfer.lap, member, slow=False), now)

    def step(self, now: float, *, timers: bool) -> list[Send]:
        """Send what may be sent, and return the calls that have ended."""
        while self.flight or self.delivery or self._begin(now):
            if self.flight:
                self._collect(self.flight, now, overdue=time.monotonic() >= self.flight.due)
            delivery = self.delivery
            if delivery and not delivery.transfer.finished:
                self._advance(delivery, now, timers=timers)
            if delivery and delivery.transfer.finished:
                self._finish(delivery, now)
            elif self.flight or delivery:
                break
        self._network.direct.watch_confirmations(bool(self.flight and not self.flight.watched))
        finished, self._finished = self._finished, []
        return finished

    def _ship(self, calls: Sequence[Send], audience: Audience) -> Shipment:
        # Members of version 1 cannot read a manifest, so they get the bytes alone.
        first, modern = calls[0], audience.modern
        if len(calls) == 1:
            parcel = Parcel(first.parts, first.description if modern else b"")
        else:
            parcel = Parcel.of([(call.parts, call.description) for call in calls])
        start = (Kind.CHUNK, self._id, audience.horizon, self.number + 1)
        header = tuple.__new__(Header, (*start, parcel.size, 0, len(calls), parcel.manifest, 0, 0))
        return Shipment(calls, parcel, header, audience.members, time.monotonic())

    def _burst(self, shipment: Shipment, audience: Audience, watched: bool) -> Flight | None:
        if flight := self._bursts.prepare(shipment, audience, watched):
            self.flight, self.number = flight, self.number + shipment.header.messages
            self._bursts.send(flight)
        return flight

    def _begin(self, now: float) -> bool:
        if not self.queue:
            return False
        exclude = self.queue[0].exclude
        audience = self._bursts.audience(exclude)
        shipment = self._ship(self._next_calls(audience), audience)
        lapsed = self._unreported.keys() - audience.members.keys() - self._last_failed - exclude
        self._lapsed = {self._unreported[member]: _EXPIRED for member in lapsed}
        self._unreported.clear()
        if self._lapsed or not self._burst(shipment, audience, watched=False):
            self.number += shipment.header.messages
            self.delivery = Delivery(shipment, now, self._context)
        return True

    def _next_calls(self, audience: Audience) -> list[Send]:
        queue = self.queue
        calls = [first := queue.popleft()]
        room, manifest = _SHARED_BYTES - first.size, MAX_MANIFEST - len(first.description)
        while first.shares and audience.modern and queue and len(calls) < _SHARED_MESSAGES:
            call = queue[0]
            room -= call.size
            manifest -= len(call.description) + 2 * _MANIFEST_ENTRY
            if not call.shares or call.exclude != first.exclude or room < 0 or manifest < 0:
                break
            calls.append(queue.popleft())
        return calls

    def _collect(self, flight: Flight, now: float, *, overdue: bool) -> None:
        """Read the confirmations. When they are overdue, the rest is a transfer's work."""
        if flight.watched and not overdue:
            return
        flight.watched = False
        missing = self._network.direct.gather(0)
        if self.delivery is None and not missing:
            self._bursts.ended(flight, 0, time.monotonic(), lost=False)
            self.flight, self._last_failed = None, flight.shipment.calls[0].exclude
            self._finished += flight.shipment.calls
        elif self.delivery is None and overdue:
            self.delivery = self._repeat(flight, missing, now)
        if self.delivery:
            for member in flight.shipment.members.keys() - missing:
                self.delivery.transfer.confirm(member)

    def _repeat(self, flight: Flight, missing: Sequence[int], now: float) -> Delivery:
        shipment = flight.shipment
        counted = shipment.header.span * flight.audience.multicast
        delivery = Delivery(shipment, now, self._context, counted=counted)
        for credit in flight.credits.values():
            delivery.transfer.handle(credit, now)
        done = {id for id, credit in flight.credits.items() if credit.state == State.DONE}
        for member in set(missing) - done:
            peer = self._peers.known.get(member)
            if peer is None:
                delivery.transfer.failures[member] = "left"
            elif not (peer.listed or peer.expired):
                delivery.transfer.excuse(member)
        return delivery

    def _advance(self, delivery: Delivery, now: float, *, timers: bool) -> None:
        output = delivery.step(now, timers=timers, probed_at=self._probed_at)
        self.doubted += output.doubted
        if output.probe:
            self._probed_at = now
        if timers:
            call = delivery.shipment.calls[0]
            call.progress = (min(delivery.transfer.progress, call.size), call.size)

    def _finish(self, delivery: Delivery, now: float) -> None:
        shipment, failures = delivery.shipment, delivery.transfer.failures
        delivery.close(now)
        ended = time.monotonic()
        if flight := self.flight:
            missing = self._network.direct.gather(0)
            full = {id for id, credit in flight.credits.items() if credit.state == State.FULL}
            lost = any(id not in failures and id not in full for id in missing)
            self._bursts.ended(flight, len(missing), ended, lost=lost)
        elif not failures:
            copies = len(self._bursts.audience(shipment.calls[0].exclude).places)
            size = shipment.header.span * copies
            self._bursts.control.ended(size, shipment.started, ended, burst=False, lost=False)
        named = self._lapsed | {shipment.members[id]: reason for id, reason in failures.items()}
        for member in [member for member, reason in named.items() if reason.startswith(SILENT)]:
            named[member] += self._network.obstacle(member)
        for call in shipment.calls:
            call.failures = named
        self._last_failed = shipment.calls[0].exclude.union(failures)
        self.flight, self.delivery, self._lapsed = None, None, {}
        self._finished += shipment.calls
