"""What happened in a soak. Times are of the monotonic clock, which all its processes share."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Call:
    """A call into the SDK. `end` is None if it never returned."""

    process: str
    name: str
    start: float
    timeout: float
    end: float | None = None


@dataclass
class Sent:
    """A message given to `send` or `submit`. A sender's messages have rising numbers.

    `confirmed` holds the members that were present both before and after the call and that it did
    not name as failed. It stays empty if the sender died in the call.
    """

    number: int
    sender: int
    size: int
    digest: str
    confirmed: list[int] = field(default_factory=list)
    failed: dict[int, str] = field(default_factory=dict)


@dataclass
class Received:
    """A message that `member` got. `missed` is None from `recv_into`, which does not tell."""

    member: int
    sender: int | None
    number: int
    digest: str
    missed: int | None = None


@dataclass
class Usage:
    """What a process holds in the calm after a round.

    `memory` is resident bytes, which fragmentation moves by megabytes. `heap`, the bytes in use
    from malloc, and `objects`, the count of Python blocks, are free of that.
    """

    process: str
    round: int
    memory: int
    heap: int
    objects: int
    threads: int
    descriptors: int


@dataclass
class Pause:
    """A time during which a process was stopped."""

    process: str
    start: float
    end: float


@dataclass
class History:
    """All that the checker needs. Each member's `received` entries are in its own order."""

    calls: list[Call] = field(default_factory=list)
    sent: dict[int, Sent] = field(default_factory=dict)
    received: list[Received] = field(default_factory=list)
    usage: list[Usage] = field(default_factory=list)
    pauses: list[Pause] = field(default_factory=list)
    #: The id that each successful `join` got.
    joined: list[int] = field(default_factory=list)
    #: Members that were killed, or left on command, with messages perhaps unread.
    departed: set[int] = field(default_factory=set)
    #: When each process ended.
    ends: dict[str, float] = field(default_factory=dict)
    #: How often each of `checker.WAYS` was seen.
    ways: Counter[str] = field(default_factory=Counter)
    hosts: int = 1
    #: Crashes, unexpected errors, and calm checks that failed.
    mishaps: list[str] = field(default_factory=list)
