"""The wire format of a transfer, versions 1 and 2. docs/file-stream.md describes it.

A message is a header and whole records. The records of a transfer walk its entries depth first.
Version 1 has them in the messages themselves, content included. Version 2 has them in plans, with
each block's digest in place of its bytes, and a fill follows each plan.

An entry is created by one name, never by a path, so that no stream can express a place outside
the receiver's folder.
"""

from __future__ import annotations

import enum
import os
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import blake3

from shufflecast.errors import ShufflecastError

MAGIC = b"SCFS"
VERSION = 2
HEADER = struct.Struct("!4sBQQ")
RECORD = struct.Struct("!BHqQHI")
_TOTALS = {1: struct.Struct("!QQ"), 2: struct.Struct("!QQQ")}
# Each open level costs the receiver a file descriptor.
MAX_DEPTH = 200
MAX_BLOCK = 4 << 20
# An answer has a bit for each block of a plan, and must fit a datagram on any IPv4 link.
MAX_PLAN_RECORDS = 2048
MAX_OPEN_PLANS = 16
DIGEST_SIZE = 32
UNKNOWN_SIZE = 2**63 - 1

_SLASH = ord("/")


class TransferError(ShufflecastError):
    """A transfer cannot be completed. Nothing of it has been stored."""


class CutError(TransferError):
    """A transfer ended through no fault of what has arrived, so a later one can go on from it."""


class Kind(enum.IntEnum):
    """What a record holds."""

    START = 1  # a `Manifest`
    ENTER = 2  # name: a folder, which holds all entries up to the matching LEAVE
    LEAVE = 3  # mode and mtime of the folder that ends here
    FILE = 4  # name, mode, mtime and size; content of that size follows
    DATA = 5  # body: the next bytes of the file
    LINK = 6  # name and mtime; body: the target of a symbolic link
    END = 7
    ABORT = 8  # body: why the sender gave up, in UTF-8
    # From version 2:
    PLAN = 9  # body: records
    FILL = 10  # body: a bitmap of the blocks of the oldest open plan, then those that are set
    BLOCK = 11  # size; body: digest. If it repeats another, name: that path, mtime: that offset
    HOLE = 12  # size
    HARD_LINK = 13  # as FILE, without content; body: the path of an earlier file


_KINDS = {kind.value: kind for kind in Kind}


class Record(NamedTuple):
    """One step of the walk. `Kind` says which fields each kind uses."""

    kind: Kind
    name: bytes = b""
    mode: int = 0
    mtime_ns: int = 0
    size: int = 0
    body: bytes | memoryview = b""

    @property
    def origin(self) -> tuple[bytes, int]:
        """The path and offset at which the transfer had a BLOCK before. No path: it is new."""
        return self.name, self.mtime_ns

    def encode(self) -> bytes:
        """The record's bytes."""
        kind, name, mode, mtime_ns, size, body = self
        return RECORD.pack(kind, mode, mtime_ns, size, len(name), len(body)) + name + body


@dataclass(frozen=True)
class Manifest:
    """What a transfer holds."""

    names: tuple[bytes, ...]
    size: int
    """The bytes of all files, or UNKNOWN_SIZE for a pipe."""
    entries: int
    """The count of its files, folders and links."""
    space: int
    """The least that it takes on a disk: no holes, and hard links once."""

    def __str__(self) -> str:
        first, more = os.fsdecode(self.names[0]), len(self.names) - 1
        return f"{first} and {more:,} more" if more else first

    def encode(self, version: int) -> Record:
        """The START record."""
        if version == 1:
            return Record(Kind.START, self.names[0], body=_TOTALS[1].pack(self.size, self.entries))
        totals = _TOTALS[2].pack(self.size, self.entries, self.space)
        return Record(Kind.START, body=totals + b"/".join(self.names))

    @classmethod
    def decode(cls, record: Record, version: int) -> Manifest:
        """Read a START record."""
        if len(record.body) < _TOTALS[version].size:
            raise malformed("its totals are cut short")
        size, entries, *space = _TOTALS[version].unpack_from(record.body)
        if size > UNKNOWN_SIZE:
            raise malformed("it is larger than any file can be")
        if version == 1:
            return cls((checked_name(record.name),), size, entries, size)
        names = tuple(split_path(bytes(record.body[_TOTALS[2].size :])))
        if len(set(names)) < len(names):
            raise malformed("it has a name twice")
        return cls(names, size, entries, *space)


@dataclass(frozen=True)
class Header:
    """The start of every message."""

    transfer: int
    index: int
    version: int = VERSION

    def encode(self) -> bytes:
        """The header's bytes."""
        return HEADER.pack(MAGIC, self.version, self.transfer, self.index)

    @classmethod
    def decode(cls, message: memoryview) -> Header | None:
        """Read a header, or return None if the message is no part of a file transfer.

        Every version keeps this header, so that a receiver can refuse one that it cannot read.
        """
        if len(message) < HEADER.size or message[: len(MAGIC)] != MAGIC:
            return None
        _, version, transfer, index = HEADER.unpack_from(message)
        return cls(transfer, index, version)


def wrap(kind: Kind, parts: list[bytes]) -> list[bytes]:
    """A record whose body is `parts`, as parts, so that large ones are copied only once."""
    return [RECORD.pack(kind, 0, 0, 0, 0, sum(map(len, parts))), *parts]


def records(data: memoryview) -> Iterator[Record]:
    """The records of a plan, or of a message after its header. Their bodies are views of it."""
    offset, end = 0, len(data)
    while offset < end:
        name_start = offset + RECORD.size
        if name_start > end:
            raise malformed("a record is cut short")
        number, mode, mtime_ns, size, name_length, body_length = RECORD.unpack_from(data, offset)
        body_start = name_start + name_length
        offset = body_start + body_length
        if offset > end:
            raise malformed("a record is cut short")
        if number not in _KINDS:
            raise malformed(f"it has a record of the unknown kind {number}")
        name = bytes(data[name_start:body_start]) if name_length else b""
        body = data[body_start:offset]
        yield tuple.__new__(Record, (_KINDS[number], name, mode, mtime_ns, size, body))


def digest(block: bytes) -> bytes:
    """What a block is known by."""
    return blake3.blake3(block).digest()


def bitmap(flags: Iterable[bool]) -> int:
    """A number whose bit n is flag n."""
    return sum(1 << position for position, flag in enumerate(flags) if flag)


def bitmap_size(blocks: int) -> int:
    """The bytes that a bitmap takes. It is the one little-endian number."""
    return (blocks + 7) // 8


def checked_name(name: bytes) -> bytes:
    """The name, if it can only mean an entry of the folder that it is used in."""
    if name in (b"", b".", b"..") or _SLASH in name or 0 in name:
        raise TransferError(f"refused the name '{os.fsdecode(name[:300])}': it is not a plain name")
    return name


def split_path(path: bytes) -> list[bytes]:
    """The checked names of a path within a transfer."""
    return [checked_name(name) for name in path.split(b"/")]


def malformed(detail: str) -> TransferError:
    """The error for a stream that no sender of this version writes."""
    return TransferError(f"the stream is malformed: {detail}")
