"""What a member has counted since it joined."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class MemberStats:
    """How this member's sends have fared at one other member."""

    multicast: bool
    """False while it is served by unicast."""
    lost_packets: int
    """Multicast packets that it missed, and that therefore needed repair."""
    unicast_bytes: int
    fallbacks: int
    """How often it changed from multicast to unicast."""
    stalls: int
    """How often the others went on without it."""
    via: int | None = None
    """The member that last relayed to it, or None if it got the data straight from this one."""
    via_multicast: bool = False
    """Whether that relay multicast it, and did not stream it."""


@dataclass(frozen=True)
class Stats:
    """A snapshot of a member's counters. Bytes are payload, without headers."""

    multicast_bytes: int
    """Sent by multicast, each byte of a message counted once."""
    unicast_bytes: int
    """For members that its multicast does not reach, counted for each, whoever carried them."""
    repair_bytes: int
    """Multicast again, or as parity, for members that had lost packets or fallen behind."""
    feedback_messages: int
    """Credits and confirmations heard from receivers."""
    received_multicast_bytes: int
    received_unicast_bytes: int
    rejected_packets: int
    """Malformed, or from no member."""
    rejected_chunks: int
    """Failed authentication."""
    missed_messages: int
    """Addressed to this member, but given up by their sender before they were whole."""
    rate: float
    """The pace of multicast, in bit/s."""
    batching: bool
    members: Mapping[int, MemberStats]
    chunks: int = 0
    """The chunks of its own messages that this member has sent."""
    relayed_bytes: int = 0
    """Passed on for other senders, counted for each stream and once for multicast."""
