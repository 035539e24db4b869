"""Unpacks the messages of one transfer into a folder.

Every entry is created new, by one name, relative to a descriptor of a folder that this transfer has
itself created. So no name and no symbolic link in a stream can direct a write anywhere else.
"""

from __future__ import annotations

import os
from dataclasses import dataclass

from shufflecast.files import stream, syscalls
from shufflecast.files.folder import OPEN_FOLDER, Folder
from shufflecast.files.stream import Header, Kind, Record, Totals, TransferError, malformed

_CREATE_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
# Set-user-id and its kin would let a sender run code as the receiver's user.
_PERMISSIONS = 0o777
# Beyond this many entries, one flush of the whole file system is quicker than one flush each.
_MOST_SINGLE_FLUSHES = 64
_EARLY_WRITEBACK_SIZE = 1 << 20


@dataclass(frozen=True)
class Stored:
    """A transfer that is on the disk. `backup` is where an older entry of its name now is."""

    path: str
    totals: Totals
    backup: str | None


@dataclass
class _OpenFile:
    descriptor: int
    record: Record
    written: int = 0


class Destination:
    """One arriving transfer. Call `discard` unless `feed` has returned it as stored."""

    def __init__(self, folder: Folder) -> None:
        self.name = b""
        self.totals = Totals()
        self.written = 0
        self._folder = folder
        self._hidden = b""
        self._next_index = 0
        self._seen = Totals()
        self._open_folders: list[int] = []
        self._file: _OpenFile | None = None

    def feed(self, header: Header, message: memoryview) -> Stored | None:
        """Write one message. After the last, the transfer has its name and is returned."""
        if header.version != stream.VERSION:
            raise TransferError(
                f"the sender writes stream version {header.version} and this receiver reads "
                f"version {stream.VERSION}; install the same release on both"
            )
        try:
            for position, record in enumerate(stream.records(message)):
                # A sender that was interrupted cannot know whether its last message got here.
                if record.kind is Kind.ABORT:
                    reason = bytes(record.body[:1000]).decode(errors="replace")
                    raise TransferError(f"the sender gave up: {reason}")
                if position == 0 and header.index != self._next_index:
                    raise TransferError("a part of the transfer did not arrive")
                if record.kind is Kind.END:
                    return self._end()
                self._apply(record)
        except OSError as error:
            place = self._folder.path_of(self.name)
            raise TransferError(f"cannot store {place}: {error.strerror}") from error
        self._next_index += 1
        return None

    def discard(self) -> None:
        """Delete all that has been written."""
        if self._file is not None:
            self._open_folders.append(self._file.descriptor)
            self._file = None
        while self._open_folders:
            os.close(self._open_folders.pop())
        if self._hidden:
            self._folder.remove(self._hidden)

    def _apply(self, record: Record) -> None:
        if (record.kind is Kind.START) == bool(self._hidden):
            raise malformed("it does not have exactly one start")
        if (record.kind is Kind.DATA) != (self._file is not None):
            raise malformed("a file's content does not match its size")
        if self._file is not None:
            self._write(self._file, memoryview(record.body))
        elif record.kind is Kind.START:
            self.name, self.totals = _checked(record.name), Totals.decode(record.body)
            self._hidden = self._folder.admit(self.name, self.totals.size)
        elif record.kind is Kind.LEAVE:
            if not self._open_folders:
                raise malformed("it leaves a folder that it has not entered")
            self._finish(self._open_folders.pop(), record)
        else:
            self._create(record)

    def _create(self, record: Record) -> None:
        if self._open_folders:
            parent, name = self._open_folders[-1], _checked(record.name)
        elif self._seen.entries or record.kind is Kind.LINK:
            raise malformed("it is not one file or one folder")
        else:
            parent, name = self._folder.descriptor, self._hidden
        self._seen = self._seen.plus_entry(record.size)
        if self._seen.exceeds(self.totals):
            raise malformed("it holds more than it announced")

        if record.kind is Kind.FILE:
            self._file = _OpenFile(os.open(name, _CREATE_FILE, 0o600, dir_fd=parent), record)
            self._write(self._file, memoryview(b""))
        elif record.kind is Kind.ENTER:
            if len(self._open_folders) == stream.MAX_DEPTH:
                raise malformed(f"it is more than {stream.MAX_DEPTH} folders deep")
            os.mkdir(name, 0o700, dir_fd=parent)
            self._open_folders.append(os.open(name, OPEN_FOLDER, dir_fd=parent))
        else:
            target = bytes(record.body)
            if b"\0" in target:
                raise malformed("a link's target holds a NUL byte")
            os.symlink(target, name, dir_fd=parent)
            os.utime(name, ns=(record.mtime_ns,) * 2, dir_fd=parent, follow_symlinks=False)

    def _write(self, file: _OpenFile, content: memoryview) -> None:
        length = len(content)
        if file.written + length > file.record.size:
            raise malformed("a file's content does not match its size")
        while content:
            content = content[os.write(file.descriptor, content) :]
        if length >= _EARLY_WRITEBACK_SIZE:
            # On dirty pages this starts the disk without waiting for it, and evicts nothing.
            # Otherwise the disk would idle during the transfer and do all its work after it.
            os.posix_fadvise(file.descriptor, file.written, length, os.POSIX_FADV_DONTNEED)
        file.written += length
        self.written += length
        if file.written == file.record.size:
            self._file = None
            self._finish(file.descriptor, file.record)

    def _finish(self, descriptor: int, record: Record) -> None:
        try:
            os.fchmod(descriptor, record.mode & _PERMISSIONS)
            os.utime(descriptor, ns=(record.mtime_ns,) * 2)
            if self.totals.entries <= _MOST_SINGLE_FLUSHES:
                os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def _end(self) -> Stored:
        if self._file or self._open_folders or not self._seen.entries or self._seen != self.totals:
            raise malformed("it ends early")
        if self.totals.entries > _MOST_SINGLE_FLUSHES:
            syscalls.sync_file_system(self._folder.descriptor)
        backup = self._folder.publish(self._hidden, self.name)
        return Stored(
            self._folder.path_of(self.name),
            self.totals,
            None if backup is None else self._folder.path_of(backup),
        )


def _checked(name: bytes) -> bytes:
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
        raise TransferError(f"refused the name '{os.fsdecode(name[:300])}': it is not a plain name")
    return name
