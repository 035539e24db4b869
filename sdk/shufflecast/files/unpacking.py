"""Reads the messages of one transfer, checks that they hold what they announce, and hands it on."""

from __future__ import annotations

import collections
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from shufflecast.files import stream
from shufflecast.files.holdings import Held, Store
from shufflecast.files.stream import (
    CutError,
    Header,
    Kind,
    Manifest,
    Record,
    TransferError,
    malformed,
)

_ENTRIES = frozenset((Kind.FILE, Kind.ENTER, Kind.LINK, Kind.HARD_LINK))


@dataclass(frozen=True)
class Stored:
    """A transfer that is complete. `backups` are where older entries of its names now are."""

    path: str
    size: int
    reused: int
    backups: Sequence[str]


class Target(Protocol):
    """Where a transfer goes. It is given only well-formed sequences of entries."""

    def describe(self, what: str) -> str:
        """Where `what` is going, for messages."""

    def begin(self, manifest: Manifest) -> None:
        """Admit the transfer, or raise."""

    def find(self, plan: Sequence[Record]) -> Iterable[Held | None]:
        """For each block of the next plan, where it is to be had without being sent."""

    def create(self, entry: Record) -> None:
        """Add an entry to the open folder. A file or folder stays open until `finish`."""

    def write(self, content: memoryview) -> None:
        """Add bytes to the open file."""

    def skip(self, size: int) -> None:
        """Add a hole to the open file."""

    def reuse(self, block: Record, held: Held) -> None:
        """Add a block that `find` has found to the open file."""

    def finish(self, record: Record) -> None:
        """Close the open file, or else the open folder, with this mode and time."""

    def end(self) -> Sequence[str]:
        """Make the transfer last, and return the backups."""

    def close(self, *, keep: bool) -> None:
        """Release everything. With `keep`, an unfinished transfer can be resumed."""


class Unpacker:
    """One arriving transfer. `answer(plan, lacking)` is called for each plan."""

    def __init__(self, target: Target, answer: Callable[[int, int], None]) -> None:
        self.manifest: Manifest | None = None
        self.done = 0
        """The bytes of its files so far."""
        self.target = target
        self._answer = answer
        self._next_index = 0
        self._plans: collections.deque[tuple[list[Record], list[Held | None]]] = collections.deque()
        self._plans_seen = 0
        self._reused = 0
        self._entries = 0
        self._tops = 0
        self._depth = 0
        self._file: Record | None = None
        self._file_end = 0
        self._stored: Stored | None = None

    def feed(self, header: Header, message: memoryview) -> Stored | None:
        """Take one message. After the last, the transfer has its name and is returned."""
        if not 1 <= header.version <= stream.VERSION:
            raise TransferError(
                f"the sender writes stream version {header.version} and this receiver reads "
                f"up to version {stream.VERSION}; install the same release on both"
            )
        records = list(stream.records(message[stream.HEADER.size :]))
        # A sender that was interrupted cannot know whether its last message got here.
        if records and records[0].kind is Kind.ABORT:
            reason = bytes(records[0].body[:1000]).decode(errors="replace")
            raise CutError(f"the sender gave up: {reason}")
        if header.index != self._next_index:
            raise CutError("a part of the transfer did not arrive")
        self._next_index += 1
        try:
            if header.version == 1:
                self._build(self._begin(records, 1), [], 0, memoryview(b""))
            else:
                for record in records:
                    self._take(record)
        except OSError as error:
            place = self.target.describe(str(self.manifest))
            raise TransferError(f"cannot store {place}: {error.strerror or error}") from error
        return self._stored

    def _take(self, record: Record) -> None:
        body = memoryview(record.body)
        if record.kind is Kind.PLAN and len(self._plans) < stream.MAX_OPEN_PLANS:
            plan = self._begin(list(stream.records(body)), 2)
            sizes = [each.size for each in plan if each.kind is Kind.BLOCK]
            if len(plan) > stream.MAX_PLAN_RECORDS or max(sizes, default=0) > stream.MAX_BLOCK:
                raise malformed("a plan is too large")
            found = list(self.target.find(plan))
            self._plans.append((plan, found))
            self._answer(self._plans_seen, stream.bitmap(held is None for held in found))
            self._plans_seen += 1
        elif record.kind is Kind.FILL and self._plans:
            plan, found = self._plans.popleft()
            size = stream.bitmap_size(len(found))
            self._build(plan, found, int.from_bytes(body[:size], "little"), body[size:])
        else:
            raise malformed("its plans and fills do not pair up")

    def _begin(self, records: list[Record], version: int) -> list[Record]:
        """The records, less the START if they are the first."""
        if self.manifest is not None or (version == 1 and not records):
            return records
        if not records or records[0].kind is not Kind.START:
            raise malformed("it has no start")
        self.manifest = Manifest.decode(records[0], version)
        self.target.begin(self.manifest)
        return records[1:]

    def _build(
        self, records: list[Record], found: list[Held | None], sent: int, content: memoryview
    ) -> None:
        target, count, offset = self.target, 0, 0
        for record in records:
            kind, size = record.kind, record.size
            if self._stored is not None:
                raise malformed("it goes on after its end")
            if kind is Kind.BLOCK and count < len(found):
                self._advance(size)
                if sent >> count & 1:
                    if offset + size > len(content):
                        raise malformed("a fill is cut short")
                    target.write(content[offset : offset + size])
                    offset += size
                elif (held := found[count]) is not None:
                    target.reuse(record, held)
                    self._reused += 0 if held.store is Store.EARLIER else size
                else:
                    raise CutError("the sender went on without this receiver")
                count += 1
            elif kind in _ENTRIES:
                self._create(record)
            elif kind is Kind.DATA:
                self._advance(len(record.body))
                target.write(memoryview(record.body))
            elif kind is Kind.HOLE:
                self._advance(size)
                target.skip(size)
            elif kind is Kind.LEAVE and self._depth and self._file is None:
                self._depth -= 1
                target.finish(record)
            elif kind is Kind.END:
                self._end()
            else:
                raise malformed(f"it has a {kind.name} record out of place")
            if self._file is not None and self.done == self._file_end:
                target.finish(self._file)
                self._file = None

    def _advance(self, size: int) -> None:
        if self._file is None or self.done + size > self._file_end:
            raise malformed("a file's content does not match its size")
        self.done += size

    def _create(self, entry: Record) -> None:
        manifest, kind = self.manifest, entry.kind
        assert manifest is not None
        if self._file is not None:
            raise malformed("a file's content does not match its size")
        stream.checked_name(entry.name)
        if not self._depth:
            if kind is Kind.LINK or manifest.names[self._tops : self._tops + 1] != (entry.name,):
                raise malformed("it does not hold the files and folders that it announced")
            self._tops += 1
        self._entries += 1
        if self._entries > manifest.entries or self.done + entry.size > manifest.size:
            raise malformed("it holds more than it announced")
        if kind is Kind.FILE:
            self._file, self._file_end = entry, self.done + entry.size
        elif kind is Kind.HARD_LINK:
            self.done += entry.size
        elif kind is Kind.ENTER:
            if self._depth == stream.MAX_DEPTH:
                raise malformed(f"it is more than {stream.MAX_DEPTH} folders deep")
            self._depth += 1
        elif b"\0" in bytes(entry.body):
            raise malformed("a link's target holds a NUL byte")
        self.target.create(entry)

    def _end(self) -> None:
        manifest = self.manifest
        assert manifest is not None
        if self._file is not None and self._file.size == stream.UNKNOWN_SIZE:
            self.target.finish(self._file)
        elif self._file is not None or self.done != manifest.size:
            raise malformed("it ends early")
        self._file = None
        if self._depth or (self._tops, self._entries) != (len(manifest.names), manifest.entries):
            raise malformed("it ends early")
        backups = self.target.end()
        self._stored = Stored(self.target.describe(str(manifest)), self.done, self._reused, backups)
