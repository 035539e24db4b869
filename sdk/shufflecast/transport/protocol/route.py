"""What a sender has learnt of the ways to its members. It is kept from message to message."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass, field

from shufflecast.transport.protocol.plan import Node, Plan, best_fanout, make_plan
from shufflecast.transport.protocol.wire import Credit, Report

ANY_SIZE = 2**16 - 1

_RELAPSE = 5.0
_FIRST_HOLD = 0.25
_LONGEST_HOLD = 8.0
_GRUDGE = 30.0
"""For how long a way between two members is avoided after it failed."""
_PLANS_KEPT = 6


@dataclass(eq=False)
class Route:
    """The way to one member."""

    modern: bool = True
    """False for a member of wire version 1, which only the sender can serve."""
    speaks: bool = True
    multicast: bool = True
    """Whether our own multicast is taken to reach it."""
    packet_size: int = ANY_SIZE
    absent: bool = False
    """It failed a message in silence, so later ones do not wait for it before the others."""
    hears: dict[int, int] = field(default_factory=dict)
    """The other members whose beacons it has heard, and the largest of those."""
    beacon_size: int = 0
    """The largest of our own beacons that it heard in the last survey."""
    via: int = 0
    via_multicast: bool = False
    fallbacks: int = 0
    stalls: int = 0
    unicast_bytes: int = 0
    lost_packets: int = 0
    chunks: int = 0
    changed_at: float = -math.inf
    hold: float = 0.0


class Routes:
    """`version` grows whenever a plan might come out differently."""

    def __init__(self, sender: int) -> None:
        self.of: dict[int, Route] = {}
        self.version = 0
        self.sender = sender
        self.speaks = True
        self.packet_size = ANY_SIZE
        """The most that the members' interfaces allow."""
        # Each maps a feeder and the member that it fed to when their failure is forgotten.
        self._unheard: dict[tuple[int, int], float] = {}
        self._broken: dict[tuple[int, int], float] = {}
        self._slow: dict[tuple[int, int], float] = {}
        self._plans: dict[tuple[frozenset[int], int], tuple[int, Plan]] = {}
        self._plan_ids = itertools.count(1)

    def listens(self, member: int) -> bool:
        return self.speaks and self.of[member].multicast

    def forget(self, member: int) -> None:
        del self.of[member]
        for route in self.of.values():
            route.hears.pop(member, None)
        self._broken = {pair: until for pair, until in self._broken.items() if member not in pair}
        self.version += 1

    def plan(self, members: Collection[int], size: int) -> Plan:
        """The same object for as long as the same plan comes out."""
        relaying = not all(map(self.listens, members))
        key = (frozenset(members), best_fanout(size, len(members)) if relaying else 1)
        version, plan = self._plans.pop(key, (-1, None))
        if plan is None or version != self.version:
            fresh = make_plan(self.sender, self._nodes(sorted(members)), key[1])
            if plan is None or fresh.roles != plan.roles:
                plan = fresh
                plan.id = next(self._plan_ids) if plan.delegates else 0
        self._plans[key] = (self.version, plan)
        if len(self._plans) > _PLANS_KEPT:
            del self._plans[next(iter(self._plans))]
        return plan

    def _nodes(self, members: list[int]) -> list[Node]:
        # Members of version 1 cannot read a header that names a plan, so nobody gets work then.
        modern = all(self.of[id].modern for id in members)
        # One failure is held against the feeder. After a second, by another, it was the member's.
        failed = [member for _, member in self._broken]
        isolated = {member for member in failed if failed.count(member) > 1}
        unfit = {feeder for feeder, member in self._broken if member not in isolated}
        unfit.update(feeder for feeder, _ in self._slow)
        nodes = []
        for id in members:
            route = self.of[id]
            hears = {by: size for by, size in route.hears.items() if (by, id) not in self._unheard}
            if self.listens(id):
                hears[self.sender] = route.packet_size
            relays = modern and id not in unfit
            nodes.append(Node(id, hears, relays, route.speaks, id in isolated))
        return nodes

    def observe(self, credit: Credit, now: float) -> None:
        """Return to multicast once the member reports a chunk that came that way."""
        route = self.of[credit.member]
        route.lost_packets = max(route.lost_packets, credit.meter.expected - credit.meter.packets)
        self.answered(route)
        if credit.multicast_chunks > route.chunks:
            route.chunks = credit.multicast_chunks
            self._restore(route, now)

    def answered(self, route: Route) -> None:
        if route.absent:
            route.absent = False
            self.version += 1

    def give_up_on(self, route: Route) -> None:
        route.absent = True
        self.version += 1

    def report(self, member: int, report: Report, now: float) -> None:
        """Take in a survey's answer. Only a failure, never a missing beacon, parts an island."""
        route, heard = self.of[member], dict(report.heard)
        route.beacon_size = size = heard.pop(self.sender, 0)
        for speaker, largest in heard.items():
            if speaker in self.of and largest > route.hears.get(speaker, 0):
                route.hears[speaker] = largest
                self.version += 1
        if size and (not route.multicast or size > route.packet_size):
            route.packet_size = size if size < self.packet_size else ANY_SIZE
            self.version += 1
            self._restore(route, now)

    def unheard(self, feeder: int, member: int, now: float) -> None:
        """A member answers, but gets nothing of what its feeder multicasts."""
        route = self.of[member]
        if feeder != self.sender:
            self._unheard[feeder, member] = now + _GRUDGE
            self.version += 1
        elif 0 < route.beacon_size < min(route.packet_size, self.packet_size):
            route.packet_size = route.beacon_size
            self.version += 1
        elif route.multicast:
            self._fall_back(route, now)

    def broken(self, feeder: int, member: int, now: float) -> None:
        """A member answers, but its feeder's stream does not reach it."""
        if feeder != self.sender:
            self._broken[feeder, member] = now + _GRUDGE
            self.version += 1

    def slow(self, feeder: int, member: int, now: float) -> None:
        """Move one feeder to the end. A second one there would double another member's load."""
        if not self._slow:
            self._slow[feeder, member] = now + _GRUDGE
            self.version += 1

    def expire(self, now: float) -> None:
        for grudges in (self._unheard, self._broken, self._slow):
            for pair in [pair for pair, until in grudges.items() if until <= now]:
                del grudges[pair]
                self.version += 1

    def _fall_back(self, route: Route, now: float) -> None:
        """Each try at a path that barely works costs a stall, so back off."""
        relapse = now - route.changed_at < _RELAPSE
        route.hold = min(max(2 * route.hold, _FIRST_HOLD), _LONGEST_HOLD) if relapse else 0.0
        route.multicast, route.changed_at = False, now
        route.fallbacks += 1
        self.version += 1

    def _restore(self, route: Route, now: float) -> None:
        if not route.multicast and now - route.changed_at >= route.hold:
            route.multicast, route.changed_at = True, now
            self.version += 1
