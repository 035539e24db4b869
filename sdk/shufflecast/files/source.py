"""Reads a file or a folder into the messages of a transfer."""

from __future__ import annotations

import errno
import io
import os
import stat
from collections.abc import Generator, Iterator
from dataclasses import dataclass

from shufflecast.errors import InvalidArgumentError
from shufflecast.files import stream
from shufflecast.files.stream import Header, Kind, Record, Totals, TransferError

# Each message ends with a wait for the slowest receiver, so they should be large. Several should
# fit in a receiver's backlog, which is what lets it write one while the next arrives.
MESSAGE_SIZE = 16 << 20


@dataclass(frozen=True)
class Piece:
    """A message, and how many bytes of file content it carries."""

    message: memoryview
    content: int


@dataclass(frozen=True)
class _Step:
    kind: Kind
    path: bytes
    status: os.stat_result

    @property
    def size(self) -> int:
        return self.status.st_size if self.kind is Kind.FILE else 0


class Source:
    """A file or a folder that has been measured and found readable.

    The tree is walked twice, once here and once to send it, so that it is never held in memory.
    """

    def __init__(self, path: str | os.PathLike[str], *, follow_links: bool = False) -> None:
        self._path = os.fsencode(path)
        self._follow_links = follow_links
        self.name = os.path.basename(os.path.abspath(self._path))
        if not self.name:
            raise InvalidArgumentError("the root folder has no name to be stored under")
        self.totals = Totals()
        for step in self._walk(self._path, ()):
            if step.kind is Kind.FILE and not os.access(step.path, os.R_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), step.path)
            if step.kind is not Kind.LEAVE:
                self.totals = self.totals.plus_entry(step.size)

    def pieces(
        self, transfer: int, message_size: int = MESSAGE_SIZE
    ) -> Generator[Piece, None, None]:
        """The transfer's messages. A piece stays valid while the next is read, and no longer."""
        packer = _Packer(transfer, message_size)
        yield from packer.add(Record(Kind.START, self.name, body=self.totals.encode()))
        sent = Totals()
        for step in self._walk(self._path, ()):
            name = os.path.basename(step.path) if sent.entries else self.name
            if step.kind is not Kind.LEAVE:
                sent = sent.plus_entry(step.size)
            if sent.exceeds(self.totals):
                raise _changed(self._path)
            yield from _pack(packer, step, name)
        if sent != self.totals:
            raise _changed(self._path)
        yield from packer.add(Record(Kind.END))
        yield packer.take()

    def _walk(self, path: bytes, ancestors: tuple[tuple[int, int], ...]) -> Iterator[_Step]:
        # A link that the user names is always followed.
        status = os.stat(path, follow_symlinks=self._follow_links or not ancestors)
        if stat.S_ISREG(status.st_mode):
            yield _Step(Kind.FILE, path, status)
        elif stat.S_ISLNK(status.st_mode):
            yield _Step(Kind.LINK, path, status)
        elif stat.S_ISDIR(status.st_mode):
            identity = (status.st_dev, status.st_ino)
            if identity in ancestors:
                raise _refused(path, "leads back to a folder that contains it")
            if len(ancestors) == stream.MAX_DEPTH:
                raise _refused(path, f"is more than {stream.MAX_DEPTH} folders deep")
            yield _Step(Kind.ENTER, path, status)
            for name in sorted(os.listdir(path)):
                yield from self._walk(os.path.join(path, name), (*ancestors, identity))
            yield _Step(Kind.LEAVE, path, status)
        else:
            raise _refused(path, "is a pipe, socket or device; only files and folders can be sent")


def _pack(packer: _Packer, step: _Step, name: bytes) -> Iterator[Piece]:
    mode, mtime_ns = stat.S_IMODE(step.status.st_mode), step.status.st_mtime_ns
    if step.kind is Kind.ENTER:
        yield from packer.add(Record(Kind.ENTER, name))
    elif step.kind is Kind.LEAVE:
        yield from packer.add(Record(Kind.LEAVE, b"", mode, mtime_ns))
    elif step.kind is Kind.LINK:
        yield from packer.add(Record(Kind.LINK, name, 0, mtime_ns, body=os.readlink(step.path)))
    else:
        # Without O_NONBLOCK, a pipe that has just taken the file's place would block for ever.
        with io.FileIO(os.open(step.path, os.O_RDONLY | os.O_NONBLOCK)) as file:
            yield from packer.add(Record(Kind.FILE, name, mode, mtime_ns, step.size))
            complete = yield from packer.add_content(file, step.size)
            if not complete or file.read(1) or _differs(os.fstat(file.fileno()), step.status):
                raise _changed(step.path)


def _differs(now: os.stat_result, before: os.stat_result) -> bool:
    return (now.st_size, now.st_mtime_ns) != (before.st_size, before.st_mtime_ns)


def _changed(path: bytes) -> TransferError:
    return TransferError(f"{os.fsdecode(path)} changed while it was being read; send it again")


def _refused(path: bytes, reason: str) -> InvalidArgumentError:
    return InvalidArgumentError(f"{os.fsdecode(path)} {reason}")


class _Packer:
    """Fills two buffers in turn: one is read into while the other is on the wire."""

    def __init__(self, transfer: int, message_size: int) -> None:
        self._transfer = transfer
        self._buffer = memoryview(bytearray(message_size))
        self._spare = memoryview(bytearray(message_size))
        self._index = 0
        self._used = stream.HEADER.size
        self._content = 0

    def add(self, record: Record) -> Iterator[Piece]:
        encoded = record.encode()
        if self._used + len(encoded) > len(self._buffer):
            yield self.take()
        self._buffer[self._used : self._used + len(encoded)] = encoded
        self._used += len(encoded)

    def add_content(self, file: io.FileIO, size: int) -> Generator[Piece, None, bool]:
        """Pack `size` bytes of the file, and return whether it had that many."""
        while size:
            if self._used + stream.RECORD.size >= len(self._buffer):
                yield self.take()
            start = self._used + stream.RECORD.size
            length = file.readinto(self._buffer[start : start + size])
            if not length:
                return False
            self._buffer[self._used : start] = stream.data_head(length)
            self._used = start + length
            self._content += length
            size -= length
        return True

    def take(self) -> Piece:
        self._buffer[: stream.HEADER.size] = Header(self._transfer, self._index).encode()
        piece = Piece(self._buffer[: self._used], self._content)
        self._buffer, self._spare = self._spare, self._buffer
        self._index += 1
        self._used, self._content = stream.HEADER.size, 0
        return piece
