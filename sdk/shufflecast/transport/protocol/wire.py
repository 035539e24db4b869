"""The formats that members exchange, in network byte order. docs/protocol.md lists the fields.

A header goes as version 1 whenever it can, so that members of that version can read it. The other
frames of version 2 travel only on streams, which such members do not have.
"""

from __future__ import annotations

import enum
import struct
from typing import NamedTuple

from shufflecast_norm import Meter

MAX_CHUNK = 2**21
MAX_UNICAST_CHUNK = 2**18
MAX_STREAM_CHUNK = 2**19
MAX_MANIFEST = 2**18
FIRST_WINDOW = 2**22
"""Every receiver takes this much of a message, so that sending need not wait for a credit."""

_HEADER_1 = struct.Struct("!BBIIQQQ")
_HEADER_2 = struct.Struct("!BBIIQQQHIII")
_PLAIN = (1, 0, 0, 0)
_CREDIT = struct.Struct("!BBIQBQQQQQQQdHQ")
_ROLE = struct.Struct("!BBI?IHHH")
_TALLY = struct.Struct("!BBII")
_SURVEY = struct.Struct("!BBQ?")
_HEARD = struct.Struct("!IH")
_COMPLAINT = struct.Struct("!BBQII?")
HEADER_SIZE = _HEADER_1.size
LONGEST_HEADER = _HEADER_2.size


class MalformedError(ValueError):
    """Not a frame of a version that this release reads."""


class Kind(enum.IntEnum):
    CHUNK = 1
    ENCRYPTED_CHUNK = 2
    POLL = 3
    ABORT = 4
    CREDIT = 5
    BEACON = 6
    ASSIGNMENT = 7
    TALLY = 8
    SURVEY = 9
    REPORT = 10
    COMPLAINT = 11


_HEADER_KINDS = frozenset({Kind.CHUNK, Kind.ENCRYPTED_CHUNK, Kind.POLL, Kind.ABORT, Kind.BEACON})


class Header(NamedTuple):
    """Names a parcel and a place in it. It is for the members with ids up to `horizon`.

    A parcel is `messages` messages, numbered from `number`, whose `size` bytes are followed by a
    `manifest` of that many bytes. `lap` counts how often the sender has gone back in it.
    """

    kind: int
    sender: int
    horizon: int
    number: int
    size: int
    offset: int = 0
    messages: int = 1
    manifest: int = 0
    plan: int = 0
    lap: int = 0

    @property
    def span(self) -> int:
        """The bytes that travel. NORM has no empty object, so an empty parcel takes a filler."""
        return self.size + self.manifest or 1

    def encode(self) -> bytes:
        if self[6:] == _PLAIN:
            return _HEADER_1.pack(1, *self[:6])
        return _HEADER_2.pack(2, *self)


class State(enum.IntEnum):
    RECEIVING = 1
    FULL = 2
    """The backlog has no room for all of it, and the application is not asking for it."""
    DONE = 3
    DROPPED = 4


class Credit(NamedTuple):
    """A receiver's report on one parcel. Each replaces the last, so any may be lost."""

    member: int
    number: int
    state: int
    have: int
    """The length of the unbroken start."""
    received: int
    limit: int
    """Chunks may end here at most."""
    multicast_chunks: int
    """How many of this sender's chunks, of any parcel, have come by its own multicast."""
    meter: Meter = Meter()

    def encode(self) -> bytes:
        return _CREDIT.pack(1, Kind.CREDIT, *self[:-1], *self.meter)


class Role(NamedTuple):
    """One member's part in a plan."""

    feeder: int
    """Who hands it the chunks."""
    listens: bool
    """Whether they come by that member's multicast, and not on a stream."""
    gatherer: int
    """Who takes its credits."""
    packet_size: int = 0
    """The most that its own multicast packets may have, or 0 if it does not multicast."""
    children: tuple[int, ...] = ()
    """Whom it streams the chunks to."""
    squad: tuple[int, ...] = ()
    """Whose credits it takes."""
    listeners: tuple[int, ...] = ()
    """Whom it multicasts the chunks to."""


class Assignment(NamedTuple):
    """A poll that also tells a member its role in the plan that the header names."""

    header: Header
    role: Role

    def encode(self) -> bytes:
        role = self.role
        ids = role.children + role.squad + role.listeners
        start = _ROLE.pack(2, Kind.ASSIGNMENT, *role[:4], len(role.children), len(role.squad))
        return start + _HEADER_2.pack(2, *self.header) + struct.pack(f"!{len(ids)}I", *ids)


class Tally(NamedTuple):
    """A credit for the sender `origin`.

    With a `plan`, it stands for the member that it comes from and all that this one gathers for,
    and names the slowest of them.
    """

    origin: int
    plan: int
    credit: Credit

    def encode(self) -> bytes:
        return _TALLY.pack(2, Kind.TALLY, self.origin, self.plan) + self.credit.encode()


class Survey(NamedTuple):
    """Asks whose beacons a member hears. The asker's own have this `serial`."""

    serial: int
    speak: bool
    """Whether the member is to send beacons too."""

    def encode(self) -> bytes:
        return _SURVEY.pack(2, Kind.SURVEY, *self)


class Report(NamedTuple):
    """Answers a survey: each member that was heard, and the largest packet that came from it."""

    heard: tuple[tuple[int, int], ...]

    def encode(self) -> bytes:
        return bytes((2, Kind.REPORT)) + b"".join(_HEARD.pack(*entry) for entry in self.heard)


class Complaint(NamedTuple):
    """A relay's word that its stream to `child` is `slow`, or else not moving at all."""

    number: int
    lap: int
    child: int
    slow: bool

    def encode(self) -> bytes:
        return _COMPLAINT.pack(2, Kind.COMPLAINT, *self)


Frame = Header | Credit | Assignment | Tally | Survey | Report | Complaint


def read_header(frame: bytes | memoryview) -> tuple[Header, int]:
    """The header with which a frame begins, and its length."""
    if len(frame) >= HEADER_SIZE and frame[1] in _HEADER_KINDS:
        if frame[0] == 1:
            return tuple.__new__(Header, _HEADER_1.unpack_from(frame)[1:] + _PLAIN), HEADER_SIZE
        if frame[0] == 2 and len(frame) >= LONGEST_HEADER:
            header = Header._make(_HEADER_2.unpack_from(frame)[1:])
            if header.messages and header.manifest <= MAX_MANIFEST:
                return header, LONGEST_HEADER
    raise MalformedError("not a header of version 1 or 2")


def decode(frame: bytes | memoryview) -> Frame:
    """Read a frame. What follows a header is left to the caller."""
    try:
        match frame[0], frame[1]:
            case 2, Kind.TALLY:
                _, _, origin, plan = _TALLY.unpack_from(frame)
                return Tally(origin, plan, _read_credit(frame[_TALLY.size :]))
            case 1, Kind.CREDIT:
                return _read_credit(frame)
            case 2, Kind.ASSIGNMENT:
                return _read_assignment(frame)
            case 2, Kind.SURVEY:
                return Survey._make(_SURVEY.unpack(frame)[2:])
            case 2, Kind.REPORT:
                return Report(tuple(_HEARD.iter_unpack(frame[2:])))
            case 2, Kind.COMPLAINT:
                return Complaint._make(_COMPLAINT.unpack(frame)[2:])
    except (struct.error, IndexError):
        raise MalformedError("a frame has the wrong length") from None
    return read_header(frame)[0]


def _read_credit(frame: bytes | memoryview) -> Credit:
    fields = _CREDIT.unpack(frame)[2:]
    return Credit._make((*fields[:7], Meter._make(fields[7:])))


def _read_assignment(frame: bytes | memoryview) -> Assignment:
    *fields, children, squad = _ROLE.unpack_from(frame)[2:]
    header, length = read_header(frame[_ROLE.size :])
    rest = frame[_ROLE.size + length :]
    ids = struct.unpack(f"!{len(rest) // 4}I", rest)
    lists = ids[:children], ids[children : children + squad], ids[children + squad :]
    return Assignment(header, Role._make((*fields, *lists)))
