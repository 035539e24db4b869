"""The other members, as the transport knows them. No I/O.

A member that drops off the roster stays known until it has also fallen silent. Its last
confirmation may still be on the way, or it may have lost only the controller.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from shufflecast.roster import Member, Roster
from shufflecast.transport.route import Route

_LINGER = 1.5


@dataclass(eq=False)
class Peer:
    member: Member
    route: Route = field(default_factory=Route)
    listed: bool = True
    expired: bool = False
    heard_at: float = 0.0


class Peers:
    def __init__(self, member_id: int) -> None:
        self.known: dict[int, Peer] = {}
        self.multicast_source = True
        self._id = member_id
        self._unlisted: set[int] = set()

    def listed(self) -> list[Peer]:
        return [peer for peer in self.known.values() if peer.listed]

    def update(self, roster: Roster, now: float) -> list[Peer]:
        """Follow a new roster, and return those that are no longer on it."""
        for member in roster.members.values():
            if member.id == self._id:
                self.multicast_source = member.multicast_source
            else:
                peer = self.known.setdefault(member.id, Peer(member))
                peer.member, peer.listed, peer.expired = member, True, False
        gone = [peer for peer in self.listed() if peer.member.id not in roster.members]
        for peer in gone:
            peer.listed, peer.expired, peer.heard_at = False, peer.member.id in roster.expired, now
        self._unlisted = self.known.keys() - roster.members.keys()
        return gone

    def hear(self, member_id: int, now: float) -> Peer | None:
        if peer := self.known.get(member_id):
            peer.heard_at = now
        return peer

    def forget_silent(self, now: float) -> list[Peer]:
        silent = [id for id in self._unlisted if now - self.known[id].heard_at > _LINGER]
        self._unlisted.difference_update(silent)
        return [self.known.pop(id) for id in silent]
