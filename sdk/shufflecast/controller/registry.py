"""All the groups of one controller: addresses, limits and leases. The time is an argument."""

from __future__ import annotations

import hmac
import secrets
from dataclasses import asdict, dataclass, field
from ipaddress import IPv4Network

from shufflecast.controller.driver import FabricStatus
from shufflecast.controller.group import Group, Seat
from shufflecast.controller.protocol import (
    MAX_GROUP_SIZE,
    FullError,
    LeaseExpiredError,
    UnknownMemberError,
)
from shufflecast.roster import Contact, Member

GROUP_ADDRESSES = IPv4Network("239.192.0.0/14")
LINGER_LEASES = 60


@dataclass(frozen=True)
class Limits:
    """How much one controller holds."""

    groups: int = 4096
    members: int = 8192
    group_size: int = MAX_GROUP_SIZE


@dataclass(frozen=True)
class Identity:
    """Who a request says that it comes from, and its proof."""

    group: str
    member_id: int
    ticket: str = field(repr=False)


class Registry:
    """The membership rules. The caller saves, programs and announces what `take_changes` names."""

    def __init__(self, lease: float, limits: Limits | None = None) -> None:
        self.lease = lease
        self.groups: dict[str, Group] = {}
        self.fabric = FabricStatus()
        self._limits = limits or Limits()
        self._changes: list[tuple[Group, int | None]] = []

    @property
    def linger(self) -> float:
        """How long a group waits for members whose lease ran out."""
        return self.lease * LINGER_LEASES

    @property
    def member_count(self) -> int:
        """The members of all groups together."""
        return sum(len(group.seats) for group in self.groups.values())

    def take_changes(self) -> list[tuple[Group, int | None]]:
        """Each group touched since the last call, with the id of the member concerned, if any."""
        changes, self._changes = self._changes, []
        return changes

    def join(
        self, name: str, contact: Contact, nonce: str, wanted: int, now: float
    ) -> tuple[Group, Seat]:
        """Seat a new member, making the group if need be. A repeated nonce gets the same seat."""
        group = self.groups.get(name)
        if group is not None:
            for seat in group.seats.values():
                if seat.nonce == nonce:
                    seat.deadline = now + self.lease
                    return group, seat
        self._check_room(group)
        group = group or self._create(name)
        group.last_id += 1
        return group, self._seat(group, group.last_id, contact, nonce, wanted, now)

    def reinstate(
        self, who: Identity, contact: Contact, now: float, wanted: int = 0
    ) -> tuple[Group, Seat]:
        """Give a member whose lease ran out its old id back."""
        group = self._verify(who)
        if who.member_id in group.seats:
            return self.renew(who, now)
        self._check_room(group)
        return group, self._seat(group, who.member_id, contact, "", wanted, now)

    def find(self, who: Identity) -> tuple[Group, Seat]:
        """The seat of a present member."""
        group = self._verify(who)
        if who.member_id not in group.seats:
            raise LeaseExpiredError(f"member {who.member_id} of group {who.group!r} has no lease")
        return group, group.seats[who.member_id]

    def renew(self, who: Identity, now: float) -> tuple[Group, Seat]:
        """Give a present member a whole new lease."""
        group, seat = self.find(who)
        seat.deadline = now + self.lease
        return group, seat

    def leave(self, who: Identity, now: float) -> None:
        """Take a member out, and reclaim the group if it was the last."""
        group = self._verify(who)
        group.remove(who.member_id)
        self._changes.append((group, who.member_id))
        if group.abandoned(now):
            self._reclaim(group)

    def expire(self, now: float) -> list[tuple[Group, Member]]:
        """End the leases that have run out, reclaim abandoned groups, and say who expired."""
        expired = []
        for group in list(self.groups.values()):
            for member in [seat.member for seat in group.seats.values() if seat.deadline <= now]:
                group.expire(member.id, now + self.linger)
                self._changes.append((group, member.id))
                expired.append((group, member))
            if group.abandoned(now):
                self._reclaim(group)
        return expired

    def extend_leases(self, seconds: float) -> None:
        """Make up for time in which the controller itself could not hear renewals."""
        for group in self.groups.values():
            group.linger_until += seconds
            for seat in group.seats.values():
                seat.deadline += seconds

    def set_fabric(self, status: FabricStatus) -> None:
        """Bring each member's `multicast_source` into line with what the driver reports."""
        self.fabric = status
        for group in self.groups.values():
            for member in [seat.member for seat in group.seats.values()]:
                allowed = member.address not in status.unicast_hosts
                if member.multicast_source != allowed:
                    group.set_multicast_source(member.id, allowed)
                    self._changes.append((group, member.id))

    def _verify(self, who: Identity) -> Group:
        group = self.groups.get(who.group)
        if group is None or not hmac.compare_digest(group.ticket(who.member_id), who.ticket):
            raise UnknownMemberError(f"no group {who.group!r} here gave out that ticket")
        return group

    def _check_room(self, group: Group | None) -> None:
        if self.member_count >= self._limits.members:
            raise FullError(f"the controller holds its limit of {self._limits.members} members")
        if group and len(group.seats) >= self._limits.group_size:
            raise FullError(
                f"group {group.name!r} holds its limit of {self._limits.group_size} members"
            )

    def _seat(
        self, group: Group, member_id: int, contact: Contact, nonce: str, wanted: int, now: float
    ) -> Seat:
        allowed = contact.address not in self.fabric.unicast_hosts
        member = Member(id=member_id, **asdict(contact), multicast_source=allowed)
        seat = Seat(member, nonce, now + self.lease, wanted)
        group.add(seat)
        self._changes.append((group, member_id))
        return seat

    def _create(self, name: str) -> Group:
        if len(self.groups) >= self._limits.groups:
            lingering = [group for group in self.groups.values() if not group.seats]
            if not lingering:
                raise FullError(f"the controller holds its limit of {self._limits.groups} groups")
            self._reclaim(min(lingering, key=lambda group: group.linger_until))
        group = Group(name, self._free_address(), secrets.token_bytes(32), secrets.token_bytes(32))
        self.groups[name] = group
        return group

    def _free_address(self) -> str:
        """Random, so that controllers which share a network and not a store rarely collide."""
        taken = {group.address for group in self.groups.values()}
        while True:
            address = str(GROUP_ADDRESSES[secrets.randbelow(GROUP_ADDRESSES.num_addresses)])
            if address not in taken:
                return address

    def _reclaim(self, group: Group) -> None:
        del self.groups[group.name]
        self._changes.append((group, None))
