"""The formats that members exchange: version 1, in network byte order."""

from __future__ import annotations

import enum
import struct
from typing import NamedTuple

from shufflecast_norm import Meter

VERSION = 1

MAX_CHUNK = 2**21
MAX_UNICAST_CHUNK = 2**18
FIRST_WINDOW = 2**22
"""Every receiver takes this much of a message, so that sending need not wait for a credit."""

_HEADER = struct.Struct("!BBIIQQQ")
_CREDIT = struct.Struct("!BBIQBQQQQQQQdHQ")
HEADER_SIZE = _HEADER.size


class MalformedError(ValueError):
    """Not a frame of this version."""


class Kind(enum.IntEnum):
    CHUNK = 1
    ENCRYPTED_CHUNK = 2
    POLL = 3
    ABORT = 4
    CREDIT = 5


class Header(NamedTuple):
    """Names a message and a place in it. It is for the members with ids up to `horizon`."""

    kind: int
    sender: int
    horizon: int
    number: int
    size: int
    offset: int = 0

    def encode(self) -> bytes:
        return _HEADER.pack(VERSION, *self)


class State(enum.IntEnum):
    RECEIVING = 1
    FULL = 2
    """The backlog has no room for all of it, and the application is not asking for it."""
    DONE = 3
    DROPPED = 4


class Credit(NamedTuple):
    """A receiver's report on one message. Each replaces the last, so any may be lost."""

    member: int
    number: int
    state: int
    have: int
    """The length of the unbroken start."""
    received: int
    limit: int
    """Chunks may end here at most."""
    multicast_chunks: int
    """How many of this sender's chunks, of any message, have come by multicast."""
    meter: Meter = Meter()

    def encode(self) -> bytes:
        return _CREDIT.pack(VERSION, Kind.CREDIT, *self[:-1], *self.meter)


def span(size: int) -> int:
    """The bytes that carry a message. NORM has no empty object, so an empty one takes a filler."""
    return max(size, 1)


def decode(frame: bytes | memoryview) -> Header | Credit:
    """Read the start of a frame. A chunk's payload follows its header."""
    if len(frame) >= HEADER_SIZE and frame[0] == VERSION:
        if Kind.CHUNK <= frame[1] <= Kind.ABORT:
            return Header._make(_HEADER.unpack_from(frame)[1:])
        if frame[1] == Kind.CREDIT and len(frame) == _CREDIT.size:
            fields = _CREDIT.unpack(frame)[2:]
            return Credit._make((*fields[:7], Meter._make(fields[7:])))
    raise MalformedError(f"not a frame of version {VERSION}")
