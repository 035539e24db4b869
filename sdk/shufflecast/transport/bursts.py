"""Sends a short parcel in one burst on the lane, and collects one confirmation from each member.

Nothing here repairs: a parcel that is not confirmed in time goes again as an ordinary transfer.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from shufflecast.roster import Member
from shufflecast.settings import Settings
from shufflecast.transport.carriers.network import Network
from shufflecast.transport.protocol.burst import LARGEST_BURST, Burst
from shufflecast.transport.protocol.peers import Peers
from shufflecast.transport.protocol.plan import best_fanout
from shufflecast.transport.protocol.route import Route
from shufflecast.transport.protocol.wire import Credit
from shufflecast.transport.sending import Counters, Shipment
from shufflecast_norm.lane import MAX_AWAITED, MAX_PROVEN, place_of


@dataclass(slots=True)
class Audience:
    """The members that a message is for, and how a burst reaches them."""

    members: dict[int, Member]
    ids: list[int]
    horizon: int
    modern: bool
    reachable: bool
    multicast: bool
    places: list[int]
    by_unicast: list[Route]
    packet_size: int


@dataclass(eq=False, slots=True)
class Flight:
    """A burst that has gone out. While it is `watched`, its caller collects the confirmations."""

    shipment: Shipment
    audience: Audience
    size: int
    """The bytes of all its copies."""
    due: float
    watched: bool
    credits: dict[int, Credit]


class Bursts:
    def __init__(
        self, peers: Peers, network: Network, settings: Settings, counters: Counters
    ) -> None:
        self.control = Burst(
            (settings.rate or math.inf) / 8, min(network.direct.room, LARGEST_BURST)
        )
        self._peers, self._network, self._counters = peers, network, counters
        self._cached: tuple[int, frozenset[int], Audience] | None = None

    def audience(self, exclude: frozenset[int]) -> Audience:
        routes, cached = self._peers.routes, self._cached
        if cached and cached[0] == routes.version and cached[1] == exclude:
            return cached[2]
        peers = [peer for peer in self._peers.listed() if peer.member.id not in exclude]
        deaf = [peer for peer in peers if not routes.listens(peer.member.id)]
        multicast, modern = len(deaf) < len(peers), all(peer.route.modern for peer in peers)
        ids = [peer.member.id for peer in peers]
        audience = Audience(
            {peer.member.id: peer.member for peer in peers},
            ids,
            max(ids, default=0),
            modern,
            modern and len(ids) <= MAX_AWAITED and not any(peer.route.absent for peer in peers),
            multicast,
            [self._network.direct.everyone] * multicast
            + [place_of(peer.member.address, peer.member.direct_port) for peer in deaf],
            [peer.route for peer in deaf],
            min([routes.packet_size, *(peer.route.packet_size for peer in peers)]),
        )
        self._cached = (routes.version, exclude, audience)
        return audience

    def prepare(self, shipment: Shipment, audience: Audience, watched: bool) -> Flight | None:
        """A flight that is ready to be sent, if the parcel may go in a burst."""
        span, copies = shipment.parcel.span, len(audience.places)
        if not audience.reachable or (copies > 1 and best_fanout(span, copies) < copies):
            return None
        patience = self.control.patience(span * copies, shipment.started)
        if not patience:
            return None
        self._network.direct.expect(shipment.header.number, audience.ids)
        return Flight(shipment, audience, span * copies, shipment.started + patience, watched, {})

    def send(self, flight: Flight) -> None:
        header, audience, counters = flight.shipment.header, flight.audience, self._counters
        if not audience.places:
            return
        parcel = flight.shipment.parcel
        payload, sealer, lane = (
            parcel.read(0, parcel.span),
            self._network.sealer,
            self._network.direct,
        )
        if parcel.span <= MAX_PROVEN and not sealer.encrypt:
            lane.send(header.encode(), payload, audience.packet_size, audience.places, True)
        else:
            lane.send(*sealer.close(header, payload), audience.packet_size, audience.places)
        counters.chunks += 1
        if audience.multicast:
            counters.multicast_bytes += header.size
        for route in audience.by_unicast:
            counters.unicast_bytes += header.size
            route.unicast_bytes += header.size

    def ended(self, flight: Flight, missing: int, now: float, *, lost: bool) -> None:
        """`missing` members have not confirmed on the lane."""
        self._counters.feedback_messages += len(flight.audience.ids) - missing
        if lost or not missing:
            self.control.ended(flight.size, flight.shipment.started, now, burst=True, lost=lost)
