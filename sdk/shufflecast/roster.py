"""Who is in a group: the values that the controller hands to the transport."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Contact:
    """What a process tells the controller about itself when it joins."""

    label: str
    address: str
    control_port: int
    datagram_port: int
    mtu: int
    encrypt: bool = False
    direct_port: int = 0


@dataclass(frozen=True)
class Member:
    """One member of a group.

    `id` is also its NORM node id. Ids count up from 1 and a group never gives one out twice.
    `multicast_source` is false while the switches cannot carry this member's multicast.
    `direct_port` is 0 for a member that speaks only version 1 of the wire formats.
    """

    id: int
    label: str
    address: str
    control_port: int
    datagram_port: int
    mtu: int
    encrypt: bool = False
    multicast_source: bool = True
    direct_port: int = 0

    def __str__(self) -> str:
        return f"member {self.id} ({self.label!r} at {self.address})"


@dataclass(frozen=True)
class Roster:
    """A group's members at one version. `expired` holds recent ones whose lease ran out."""

    version: int
    members: Mapping[int, Member]
    expired: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Place:
    """A member's place in a group. NORM uses `port`, and datagrams the port after it."""

    group: str
    member_id: int
    address: str
    port: int
    key: bytes = field(repr=False)
