"""The wire format of a transfer, version 1. All integers are big-endian.

A message is a header and whole records:

    header   "SCFS", version u8, transfer id u64, index of the message u64
    record   kind u8, mode u16, mtime in ns i64, size u64, name length u16, body length u32,
             name, body

The records walk the tree depth first: START, then one FILE with its DATA, or one ENTER ... LEAVE,
then END. A record names one path component, never a path, so that no stream can express a place
outside the receiver's folder.
"""

from __future__ import annotations

import enum
import struct
from collections.abc import Iterator
from dataclasses import dataclass

from shufflecast.errors import ShufflecastError

MAGIC = b"SCFS"
VERSION = 1
HEADER = struct.Struct("!4sBQQ")
RECORD = struct.Struct("!BHqQHI")
TOTALS = struct.Struct("!QQ")
# Each open level costs the receiver a file descriptor.
MAX_DEPTH = 200


class TransferError(ShufflecastError):
    """A transfer cannot be completed. Nothing of it has been stored."""


class Kind(enum.IntEnum):
    """What a record holds."""

    START = 1  # name: the file or folder; body: its `Totals`
    ENTER = 2  # name: a folder, which holds all entries up to the matching LEAVE
    LEAVE = 3  # mode and mtime of the folder that ends here
    FILE = 4  # name, mode, mtime and size; DATA records of that size follow
    DATA = 5  # body: the next bytes of the file
    LINK = 6  # name and mtime; body: the target of a symbolic link
    END = 7
    ABORT = 8  # body: why the sender gave up, in UTF-8


@dataclass(frozen=True)
class Totals:
    """The bytes of all files of a transfer, and the count of its files, folders and links."""

    size: int = 0
    entries: int = 0

    def plus_entry(self, size: int) -> Totals:
        """These totals with one more entry of `size` bytes."""
        return Totals(self.size + size, self.entries + 1)

    def exceeds(self, other: Totals) -> bool:
        """Whether either figure is above that of `other`."""
        return self.size > other.size or self.entries > other.entries

    def encode(self) -> bytes:
        """The body of a START record."""
        return TOTALS.pack(self.size, self.entries)

    @classmethod
    def decode(cls, body: bytes | memoryview) -> Totals:
        """Read the body of a START record."""
        if len(body) != TOTALS.size:
            raise malformed("its totals have the wrong length")
        return cls(*TOTALS.unpack(body))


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


@dataclass(frozen=True)
class Record:
    """One step of the walk. `Kind` says which fields each kind uses."""

    kind: Kind
    name: bytes = b""
    mode: int = 0
    mtime_ns: int = 0
    size: int = 0
    body: bytes | memoryview = b""

    def encode(self) -> bytes:
        """The record's bytes."""
        fields = (self.kind, self.mode, self.mtime_ns, self.size, len(self.name), len(self.body))
        return RECORD.pack(*fields) + self.name + self.body


def data_head(length: int) -> bytes:
    """A DATA record without its body, for a sender that reads the body into place."""
    return RECORD.pack(Kind.DATA, 0, 0, 0, 0, length)


def records(message: memoryview) -> Iterator[Record]:
    """The records of a message. Their bodies are views of it."""
    offset = HEADER.size
    while offset < len(message):
        if len(message) - offset < RECORD.size:
            raise malformed("a record is cut short")
        number, mode, mtime_ns, size, name_length, body_length = RECORD.unpack_from(message, offset)
        name_start = offset + RECORD.size
        body_start = name_start + name_length
        offset = body_start + body_length
        if offset > len(message):
            raise malformed("a record is cut short")
        try:
            kind = Kind(number)
        except ValueError:
            raise malformed(f"it has a record of the unknown kind {number}") from None
        name = bytes(message[name_start:body_start])
        yield Record(kind, name, mode, mtime_ns, size, message[body_start:offset])


def malformed(detail: str) -> TransferError:
    """The error for a stream that no sender of this version writes."""
    return TransferError(f"the stream is malformed: {detail}")
