"""Puts what one `Transfer` decides on the wire."""

from __future__ import annotations

import math
import time

from shufflecast.settings import Settings
from shufflecast.transport.carriers.network import Network
from shufflecast.transport.keys import CIPHER_OVERHEAD
from shufflecast.transport.protocol.duty import Chunk
from shufflecast.transport.protocol.peers import Peers
from shufflecast.transport.protocol.plan import SMALLEST_STREAM_CHUNK, Plan
from shufflecast.transport.protocol.transfer import Output, Pace, Sending, Transfer
from shufflecast.transport.protocol.wire import MAX_UNICAST_CHUNK, Assignment, Header, Kind, Tally
from shufflecast.transport.sending import Counters, Shipment

_HOP_TIME = 0.00018
_PLANS_KEPT = 4


class Delivery:
    def __init__(
        self,
        shipment: Shipment,
        now: float,
        context: tuple[Peers, Network, Settings, Counters],
        *,
        counted: int = 0,
    ) -> None:
        """The first `counted` bytes have been sent before, so they are repairs now."""
        self._peers, self._network, self._settings, self._counters = context
        self.shipment = shipment
        self.transfer = Transfer(
            shipment.header.span,
            shipment.members.keys() & self._peers.known.keys(),
            self._peers.routes,
            now,
            grace=shipment.calls[0].grace,
            patience=self._settings.member_timeout,
        )
        self._id = shipment.header.sender
        self._multicast_end = counted
        self._streamed_end: dict[int, int] = {}
        self._plans: dict[int, Plan] = {}
        self._network.multicast.pacer.pause(time.monotonic())

    def handle(self, member: int, tally: Tally, now: float) -> None:
        """Take a credit that came from `member`."""
        credit, transfer, multicast = tally.credit, self.transfer, self._network.multicast
        if transfer.paces(credit.member):
            multicast.observe(credit)
        else:
            multicast.pacer.forget(credit.member)
        if not tally.plan:
            transfer.handle(credit, now)
        elif (plan := self._plans.get(tally.plan)) and member in plan.roles:
            transfer.handle_gathered(plan.covered(member), credit, now)

    def step(self, now: float, *, timers: bool, probed_at: float) -> Output:
        transfer, multicast = self.transfer, self._network.multicast
        output = transfer.step(now, self._pace(), timers=timers, probed_at=probed_at)
        if output.new_lap:
            self._network.streams.discard(self._id)
        multicast.release(self._id, output.release)
        header, plan = self.shipment.header, transfer.plan
        if plan and plan.id:
            header = header._replace(plan=plan.id, lap=transfer.lap)
            self._plans[plan.id] = plan
            if len(self._plans) > _PLANS_KEPT:
                del self._plans[next(id for id in self._plans if id != plan.id)]
        elif self._plans:  # relays have to learn that they are no longer needed
            header = header._replace(lap=transfer.lap)
        if plan and (plan.own.listeners or output.probe):
            size = min(plan.own.packet_size or math.inf, self._peers.routes.packet_size)
            multicast.prepare(self._id, int(size))
        for member in output.polls:
            self._poll(member, header._replace(kind=Kind.POLL), plan, now)
        for sending in output.chunks if plan else ():
            self._send(header._replace(offset=sending.start), sending, now)
        if output.probe:
            probe = self.shipment.parcel.read(*output.probe)
            chunk = Chunk(header, *self._network.sealer.close(header, probe))
            multicast.send(chunk, output.release, repeated=len(chunk.data))
        return output

    def close(self, now: float) -> None:
        """Let go of the parcel, and tell those that did not get it."""
        self._network.multicast.release(self._id, math.inf)
        self._network.streams.discard(self._id)
        for member in self.transfer.failures.keys() & self._peers.known.keys():
            abort = self.shipment.header._replace(kind=Kind.ABORT)
            self._network.tell(self.shipment.members[member], abort, now)

    def _pace(self) -> Pace:
        multicast = self._network.multicast
        pacer, segment = multicast.pacer, multicast.segment
        if not segment:
            multicast.prepare(self._id, self._peers.routes.packet_size)
            segment = multicast.segment
        chunk = max(pacer.chunk(len(self.shipment.members)) // segment, 1) * segment
        chunk -= CIPHER_OVERHEAD * self._network.sealer.encrypt
        cap = (self._settings.rate or math.inf) / 8
        least = max(int(min(multicast.speed, cap) * _HOP_TIME), SMALLEST_STREAM_CHUNK)
        window, chunk_time = pacer.window(chunk), chunk / pacer.throughput
        return Pace(chunk, window, pacer.round_trip, chunk_time, cap, min(least, MAX_UNICAST_CHUNK))

    def _poll(self, member: int, poll: Header, plan: Plan | None, now: float) -> None:
        role = plan.roles.get(member) if plan and plan.id else None
        frame = Assignment(poll, role) if role else poll
        self._network.tell(self.shipment.members[member], frame, now)

    def _send(self, header: Header, sending: Sending, now: float) -> None:
        network, counters, plan = self._network, self._counters, self.transfer.plan
        start, end = sending.start, sending.end
        payload = self.shipment.parcel.read(start, end)
        chunk = Chunk(header, *network.sealer.close(header, payload))
        counters.chunks += 1
        body_end = min(end, header.size)
        if sending.multicast:
            repeated = max(min(end, self._multicast_end) - start, 0)
            network.multicast.send(chunk, end, repeated=repeated)
            counters.multicast_bytes += max(body_end - start - repeated, 0)
            self._multicast_end = max(self._multicast_end, end)
        for child in sending.children:
            member = self.shipment.members[child]
            if member.direct_port:
                network.streams.send_chunk(member, chunk, now)
            else:
                network.zeromq.send(member, header.encode() + payload)
        for id in plan.outsiders if plan else ():
            new = body_end - max(start, self._streamed_end.get(id, 0))
            if new > 0 and self.transfer.lacks(id, end):
                self._streamed_end[id] = body_end
                counters.unicast_bytes += new
                self._peers.routes.of[id].unicast_bytes += new
