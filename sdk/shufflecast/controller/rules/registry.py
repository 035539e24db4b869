"""All the groups of one controller: addresses, limits and leases. The time is an argument."""

from __future__ import annotations

import hmac
import secrets
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from ipaddress import IPv4Network

from shufflecast.controller.driver import FabricStatus
from shufflecast.controller.rules.group import Group, Lease, ticket_secret
from shufflecast.membership.protocol import (
    MAX_GROUP_SIZE,
    DisplacedError,
    FullError,
    LeaseExpiredError,
    UnknownMemberError,
)
from shufflecast.roster import Contact, Member

GROUP_ADDRESSES = IPv4Network("239.192.0.0/14")
LINGER_LEASES = 60
# A restored group skips one to two times this many ids and versions, which is more than the member
# that brings it can have missed. At random, so that two restorations of one roster differ.
RESTORE_GAP = 2**16


@dataclass(frozen=True)
class Limits:
    """How much one controller holds."""

    groups: int = 4096
    members: int = 8192
    group_size: int = MAX_GROUP_SIZE


@dataclass(frozen=True)
class Identity:
    """Who a request says that it comes from, and its proof.

    Only members that can restore their group give its `address`.
    """

    group: str
    member_id: int
    ticket: str = field(repr=False)
    address: str = ""


@dataclass(frozen=True)
class MemberView:
    """What a member knows of its group. `members` includes itself."""

    key: bytes = field(repr=False)
    version: int
    members: Mapping[int, Contact]


class Registry:
    """The membership rules. The caller saves, programs and announces what `take_changes` names."""

    def __init__(self, lease: float, limits: Limits | None = None) -> None:
        self.lease_seconds = lease
        self.groups: dict[str, Group] = {}
        self.fabric = FabricStatus()
        self._limits = limits or Limits()
        self._changes: list[tuple[Group, int | None]] = []

    @property
    def linger(self) -> float:
        """How long a group waits for members whose lease ran out."""
        return self.lease_seconds * LINGER_LEASES

    @property
    def member_count(self) -> int:
        """The members of all groups together."""
        return sum(len(group.leases) for group in self.groups.values())

    def take_changes(self) -> list[tuple[Group, int | None]]:
        """Each group touched since the last call, with the id of the member concerned, if any."""
        changes, self._changes = self._changes, []
        return changes

    def join(
        self, name: str, contact: Contact, nonce: str, wanted: int, now: float
    ) -> tuple[Group, Lease]:
        """Add a member, making the group if need be. A repeated nonce gets the same lease."""
        group = self.groups.get(name)
        if group is not None:
            for lease in group.leases.values():
                if lease.nonce == nonce:
                    lease.deadline = now + self.lease_seconds
                    return group, lease
        self._check_room(name)
        group = group or self._create(name, self._free_address(), secrets.token_bytes(32))
        group.last_id += 1
        return group, self._grant(group, group.last_id, contact, nonce, wanted, now)

    def reinstate(
        self, who: Identity, contact: Contact, now: float, wanted: int = 0
    ) -> tuple[Group, Lease]:
        """Give a member whose lease ran out its old id back."""
        group = self._verify(who)
        if who.member_id in group.leases:
            return self.renew(who, now)
        self._check_room(group.name)
        return group, self._grant(group, who.member_id, contact, "", wanted, now)

    def restore(
        self, who: Identity, known: MemberView, now: float, wanted: int = 0, *, displace: bool
    ) -> tuple[Group, Lease]:
        """Take back a group that this controller does not know, or knows less of than this member.

        Everyone on the roster gets a lease, so that nobody misses those who come back later.
        With `displace`, a group of that name which was founded here gives way.
        """
        group = self.groups.get(who.group)
        if group is None or not hmac.compare_digest(group.key, known.key):
            group = self._recreate(who, known, displace)
        if known.version > group.restored_version:
            self._merge(group, known, now)
        if not group.issued(who.member_id, who.ticket):
            group.last_foreign_id = max(group.last_foreign_id, *known.members)
            group.foreign_tickets[who.member_id] = who.ticket
            self._changes.append((group, who.member_id))
        group, lease = self.reinstate(who, known.members[who.member_id], now)
        lease.wanted = wanted
        return group, lease

    def check_informed(self, who: Identity, version: int) -> None:
        """Send a member to `restore` if it has a newer roster than any that was brought back."""
        group = self.groups.get(who.group)
        if group and who.address and group.restored_version < version < group.first_version:
            self._verify(who)
            raise UnknownMemberError(f"group {who.group!r} was restored from an older roster")

    def find(self, who: Identity) -> tuple[Group, Lease]:
        """The lease of a present member."""
        group = self._verify(who)
        if who.member_id not in group.leases:
            raise LeaseExpiredError(f"member {who.member_id} of group {who.group!r} has no lease")
        return group, group.leases[who.member_id]

    def renew(self, who: Identity, now: float) -> tuple[Group, Lease]:
        """Give a present member a whole new lease."""
        group, lease = self.find(who)
        lease.deadline, lease.presumed = now + self.lease_seconds, False
        return group, lease

    def leave(self, who: Identity, now: float) -> None:
        """Take a member out, and reclaim the group if it was the last."""
        group = self._verify(who)
        self._revoke(group, who.member_id)
        if group.abandoned(now):
            self._reclaim(group)

    def expire(self, now: float) -> list[tuple[Group, Member]]:
        """End the leases that have run out, reclaim abandoned groups, and say who expired."""
        expired = []
        for group in list(self.groups.values()):
            for member in [
                lease.member for lease in group.leases.values() if lease.deadline <= now
            ]:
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
            for lease in group.leases.values():
                lease.deadline += seconds

    def set_fabric(self, status: FabricStatus) -> None:
        """Bring each member's `multicast_source` into line with what the driver reports."""
        self.fabric = status
        for group in self.groups.values():
            for member in [lease.member for lease in group.leases.values()]:
                allowed = member.address not in status.unicast_hosts
                if member.multicast_source != allowed:
                    group.set_multicast_source(member.id, allowed)
                    self._changes.append((group, member.id))

    def _verify(self, who: Identity) -> Group:
        if group := self.groups.get(who.group):
            if group.issued(who.member_id, who.ticket):
                return group
            if group.displaced and group.displaced.issued(who.member_id, who.ticket):
                raise DisplacedError(
                    f"the group {who.group!r} from before the controller's restart has come back, "
                    "and this member is not in it: join again"
                )
            if who.address in ("", group.address) and group.adopts(who.member_id, who.ticket):
                return group
        raise UnknownMemberError(f"no group {who.group!r} here gave out that ticket")

    def _check_room(self, name: str, count: int = 1) -> None:
        if self.member_count + count > self._limits.members:
            raise FullError(f"the controller holds its limit of {self._limits.members} members")
        present = len(self.groups[name].leases) if name in self.groups else 0
        if present + count > self._limits.group_size:
            raise FullError(f"group {name!r} holds its limit of {self._limits.group_size} members")

    def _recreate(self, who: Identity, known: MemberView, displace: bool) -> Group:
        rival = self.groups.get(who.group)
        if rival and rival.leases and (rival.restored_version or not displace):
            raise UnknownMemberError(f"another group has taken the name {who.group!r}")
        if any(group.address == who.address for group in self.groups.values()):
            raise UnknownMemberError(f"another group has taken the address {who.address}")
        self._check_room(who.group, len(known.members))
        if rival:
            for member_id in list(rival.leases):
                self._revoke(rival, member_id)
            self._reclaim(rival)
        group = self._create(who.group, who.address, known.key)
        group.displaced = rival if displace else None
        return group

    def _merge(self, group: Group, known: MemberView, now: float) -> None:
        missing = known.members.keys() - group.leases.keys() - set(group.expired)
        self._check_room(group.name, len(missing))
        if (highest := max(known.version, *known.members)) > group.last_id:
            group.skip_to(highest + RESTORE_GAP + secrets.randbelow(RESTORE_GAP))
        group.restored_version = known.version
        for member_id in group.leases.keys() - known.members.keys():
            if group.leases[member_id].presumed:
                self._revoke(group, member_id)
        for member_id in sorted(missing):
            self._grant(group, member_id, known.members[member_id], "", 0, now).presumed = True

    def _revoke(self, group: Group, member_id: int) -> None:
        group.remove(member_id)
        self._changes.append((group, member_id))

    def _grant(
        self, group: Group, member_id: int, contact: Contact, nonce: str, wanted: int, now: float
    ) -> Lease:
        allowed = contact.address not in self.fabric.unicast_hosts
        member = Member(id=member_id, **asdict(contact), multicast_source=allowed)
        lease = Lease(member, nonce, now + self.lease_seconds, wanted)
        group.add(lease)
        self._changes.append((group, member_id))
        return lease

    def _create(self, name: str, address: str, key: bytes) -> Group:
        if len(self.groups) >= self._limits.groups:
            lingering = [group for group in self.groups.values() if not group.leases]
            if not lingering:
                raise FullError(f"the controller holds its limit of {self._limits.groups} groups")
            self._reclaim(min(lingering, key=lambda group: group.linger_until))
        group = Group(name, address, key, ticket_secret(key))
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
