"""The other members, as the transport knows them.

A member that drops off the roster stays known until it has also fallen silent. Its last
confirmation may still be on the way, or it may have lost only the controller.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from shufflecast.roster import Member, Roster
from shufflecast.transport.protocol.route import Route, Routes

SMALLEST_MTU, LARGEST_MTU = 328, 9000

_LINGER = 1.5


def smallest_mtu(members: Iterable[Member]) -> int:
    return max(min([LARGEST_MTU, *(member.mtu for member in members)]), SMALLEST_MTU)


def shares_host(member_id: int, address: str, members: Iterable[Member]) -> bool:
    return any(member.address == address and member.id != member_id for member in members)


@dataclass(eq=False)
class Peer:
    member: Member
    route: Route
    listed: bool = True
    expired: bool = False
    heard_at: float = 0.0


class Peers:
    def __init__(self, member_id: int, mtu: int) -> None:
        self.known: dict[int, Peer] = {}
        self.routes = Routes(member_id)
        self._id = member_id
        self._mtu = max(mtu, SMALLEST_MTU)
        self._unlisted: set[int] = set()

    def listed(self) -> list[Peer]:
        return [peer for peer in self.known.values() if peer.listed]

    def update(self, roster: Roster, now: float) -> list[Peer]:
        """Follow a new roster, and return those that are no longer on it."""
        routes = self.routes
        for member in roster.members.values():
            if member.id == self._id:
                routes.speaks = member.multicast_source
            else:
                route = routes.of.setdefault(member.id, Route(via=self._id))
                route.modern, route.speaks = bool(member.direct_port), member.multicast_source
                peer = self.known.setdefault(member.id, Peer(member, route))
                peer.member, peer.listed, peer.expired = member, True, False
        gone = [peer for peer in self.listed() if peer.member.id not in roster.members]
        for peer in gone:
            peer.listed, peer.expired, peer.heard_at = False, peer.member.id in roster.expired, now
        self._unlisted = self.known.keys() - roster.members.keys()
        routes.packet_size = min(smallest_mtu(roster.members.values()), self._mtu)
        routes.version += 1
        return gone

    def hear(self, member_id: int, now: float) -> Peer | None:
        if peer := self.known.get(member_id):
            peer.heard_at = now
        return peer

    def forget_silent(self, now: float) -> list[Peer]:
        silent = [id for id in self._unlisted if now - self.known[id].heard_at > _LINGER]
        self._unlisted.difference_update(silent)
        for id in silent:
            self.routes.forget(id)
        return [self.known.pop(id) for id in silent]
