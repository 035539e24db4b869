"""A call that sends, and what the ways of sending have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from shufflecast.roster import Member
from shufflecast.transport.protocol.parcel import Parcel
from shufflecast.transport.protocol.wire import Header


@dataclass(eq=False)
class Send:
    """A call that sends `parts` as one message. A member may hold others up for `grace` seconds."""

    parts: Sequence[memoryview]
    size: int
    grace: float
    exclude: frozenset[int] = frozenset()
    description: bytes = b""
    shares: bool = False
    """Whether it may share a parcel. Such a call cannot be withdrawn."""
    progress: tuple[int, int] = (0, 0)
    failures: dict[Member, str] | None = None
    cut_short: bool = False
    done: bool = False
    error: BaseException | None = None
    on_done: Callable[[], object] | None = None


@dataclass(eq=False, slots=True)
class Shipment:
    """A parcel that has its numbers, and the calls that wait for it."""

    calls: Sequence[Send]
    parcel: Parcel
    header: Header
    members: dict[int, Member]
    started: float
    """By the real clock."""


@dataclass(slots=True)
class Counters:
    multicast_bytes: int = 0
    unicast_bytes: int = 0
    feedback_messages: int = 0
    chunks: int = 0
