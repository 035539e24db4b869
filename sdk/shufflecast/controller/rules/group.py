"""One group's membership rules. No I/O: the time is an argument.

Each change of the roster makes a new version, and a short history of which member each version
touched lets a poll be answered with a difference.

A member proves who it is with a ticket, which is a MAC of its id under a secret derived from the
group's key. So nothing needs to be kept of a member that expired for it to come back, and tickets
stay good in a group that its members have restored.
"""

from __future__ import annotations

import hmac
import json
from collections import Counter, deque
from dataclasses import asdict, dataclass, field, replace
from itertools import islice

from shufflecast.membership.protocol import MAX_EXPIRED
from shufflecast.roster import Member

HISTORY_LENGTH = 1024


@dataclass
class Lease:
    """A member's hold on its place.

    `nonce` names the join request, so that a repeat of it finds the same lease. `wanted` is the
    size that the member waits for, and `peak` the largest that it has been part of. A `presumed`
    member was on a restored roster, and has yet to speak for itself.
    """

    member: Member
    nonce: str
    deadline: float
    wanted: int = 0
    peak: int = 0
    joined_version: int = 0
    acknowledged: int = 0
    presumed: bool = False
    # Encoded once, because a large group sends it to a thousand others.
    member_json: str = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self.member_json = json.dumps(asdict(self.member), separators=(",", ":"))


@dataclass(frozen=True)
class Changes:
    """What turns one roster into the present one. If `complete`, it replaces that roster."""

    complete: bool
    leases: list[Lease]
    departed: list[int]


def ticket_secret(key: bytes) -> bytes:
    """What signs the tickets of the group that has this key."""
    return hmac.digest(key, b"shufflecast 1 tickets", "sha256")


@dataclass
class Group:
    """One incarnation of a group: the name used again later gets a new address and new secrets.

    Every id is given out with a new version, so no id is above the version.
    """

    name: str
    address: str
    key: bytes = field(repr=False)
    ticket_secret: bytes = field(repr=False)
    version: int = 0
    last_id: int = 0
    expired: deque[int] = field(default_factory=lambda: deque(maxlen=MAX_EXPIRED))
    linger_until: float = float("-inf")
    leases: dict[int, Lease] = field(default_factory=dict)
    # The newest roster that a member has brought back, and where this controller's versions begin.
    restored_version: int = 0
    first_version: int = 0
    # The group that gave way to this one.
    displaced: Group | None = None
    # Release 0.1.0 drew the ticket secret at random, so it is lost with that controller. Ids up to
    # this one may have such a ticket, and are held to the first that they show.
    last_foreign_id: int = 0
    foreign_tickets: dict[int, str] = field(default_factory=dict, repr=False)
    _history: deque[int] = field(default_factory=lambda: deque(maxlen=HISTORY_LENGTH))
    _acknowledged: Counter[int] = field(default_factory=Counter)

    def ticket(self, member_id: int) -> str:
        """The proof of identity for this id."""
        return hmac.digest(self.ticket_secret, b"%d" % member_id, "sha256").hex()

    def issued(self, member_id: int, ticket: str) -> bool:
        """Whether this is the ticket that the group gives that id."""
        return hmac.compare_digest(self.ticket(member_id), ticket)

    def adopts(self, member_id: int, ticket: str) -> bool:
        """Whether to honour a ticket whose secret is lost."""
        return member_id <= self.last_foreign_id and hmac.compare_digest(
            self.foreign_tickets.setdefault(member_id, ticket), ticket
        )

    def skip_to(self, number: int) -> None:
        """Go on counting ids and versions from here."""
        self.last_id = self.version = self.first_version = max(number, self.version)
        self._history.clear()

    def load(self, lease: Lease) -> None:
        """Put back a lease that the present version already counts."""
        self.leases[lease.member.id] = lease
        self._acknowledged[lease.acknowledged] += 1

    def add(self, lease: Lease) -> None:
        """Add a member, new or returning."""
        self.load(lease)
        self._record(lease.member.id)
        lease.joined_version = self.version
        if lease.member.id in self.expired:
            self.expired.remove(lease.member.id)
        size = len(self.leases)
        for other in self.leases.values():
            if other.peak < size:
                other.peak = size

    def remove(self, member_id: int) -> None:
        """Take out a member that leaves, whether or not its lease had run out."""
        if member_id in self.leases:
            self._forget_acknowledgement(self.leases.pop(member_id))
            self._record(member_id)
        elif member_id in self.expired:
            self.expired.remove(member_id)
            self._record(member_id)

    def expire(self, member_id: int, linger_until: float) -> None:
        """Take out a member whose lease ran out, and keep the group for its return."""
        self.remove(member_id)
        self.expired.append(member_id)
        self.linger_until = linger_until

    def set_multicast_source(self, member_id: int, allowed: bool) -> None:
        """Record whether the switches can carry this member's multicast."""
        lease = self.leases[member_id]
        self.leases[member_id] = replace(
            lease, member=replace(lease.member, multicast_source=allowed)
        )
        self._record(member_id)

    def acknowledge(self, lease: Lease, version: int) -> None:
        """Note that a member has acted on the roster of this version."""
        if lease.acknowledged < version <= self.version:
            self._forget_acknowledgement(lease)
            lease.acknowledged = version
            self._acknowledged[version] += 1

    @property
    def known_version(self) -> int:
        """The newest version that every member has acted on."""
        return min(self._acknowledged, default=self.version)

    @property
    def gathering(self) -> bool:
        """Whether every member still waits for more, so that none has a use for the roster."""
        return bool(self.leases) and all(
            lease.peak < lease.wanted for lease in self.leases.values()
        )

    def hosts(self) -> frozenset[str]:
        """The addresses that the switches must forward this group to."""
        return frozenset(lease.member.address for lease in self.leases.values())

    def abandoned(self, now: float) -> bool:
        """Whether nobody is in the group and nobody is expected back."""
        return not self.leases and (not self.expired or now >= self.linger_until)

    def changes_since(self, version: int) -> Changes:
        """What a member that has the roster of `version` lacks. Version 0 is no roster at all."""
        missed = self.version - version
        if version == 0 or not 0 <= missed <= len(self._history):
            return Changes(True, list(self.leases.values()), [])
        touched = set(islice(reversed(self._history), missed))
        present = [self.leases[member_id] for member_id in touched if member_id in self.leases]
        departed = [member_id for member_id in touched if member_id not in self.leases]
        return Changes(False, present, departed)

    def _record(self, member_id: int) -> None:
        self.version += 1
        self._history.append(member_id)

    def _forget_acknowledgement(self, lease: Lease) -> None:
        self._acknowledged[lease.acknowledged] -= 1
        if not self._acknowledged[lease.acknowledged]:
            del self._acknowledged[lease.acknowledged]
