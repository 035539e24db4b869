"""Builds one transfer in a folder.

Every entry is made by one name, relative to a descriptor of a private folder that this transfer has
created or resumed, and nothing is opened through a link. So no name and no symbolic link in a
stream can direct a write anywhere else.
"""

from __future__ import annotations

import contextlib
import errno
import os
import stat
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from shufflecast.files import stream, syscalls
from shufflecast.files.flusher import ENTRY_COST, Flusher
from shufflecast.files.folder import Folder
from shufflecast.files.holdings import Held, Holdings, Shelf, Store, has_block
from shufflecast.files.parts import Parts
from shufflecast.files.stream import CutError, Kind, Manifest, Record

_OPEN_FILE = os.O_RDWR | os.O_NOFOLLOW
_CREATE_FILE = _OPEN_FILE | os.O_CREAT | os.O_EXCL
# Set-user-id and its kin would let a sender run code as the receiver's user.
_PERMISSIONS = 0o777
_EARLY_WRITEBACK_SIZE = 4 << 20
_NO_HARD_LINK = (errno.EPERM, errno.EMLINK, errno.EOPNOTSUPP, errno.ENOSYS)


@dataclass(slots=True)
class _Open:
    """A folder or a file that is being built."""

    descriptor: int
    stale: set[bytes] | None = None
    """In a resumed folder, the entries that this transfer has not had so far."""
    must_trim: bool = False
    """Whether the file's length may be other than what has been added to it."""
    offset: int = 0
    written_back: int = 0


class Destination:
    """A `Target` that stores in a folder."""

    _flusher: Flusher
    _parts: Parts
    _holdings: Holdings
    _old: Shelf
    _built: Shelf

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._open: list[_Open] = []
        self._keep = False
        self._cleanup = contextlib.ExitStack()

    def describe(self, what: str) -> str:
        return self._folder.path_of(os.fsencode(what))

    def begin(self, manifest: Manifest) -> None:
        root = self._folder.descriptor
        self._flusher = Flusher(root, manifest)
        self._parts = parts = self._folder.admit(manifest)
        self._cleanup.callback(lambda: parts.release(keep=self._keep))
        self._holdings = Holdings(root, parts.hidden, parts.resumed)
        self._old = Shelf(root, {name: name for name in parts.hidden})
        self._built = Shelf(root, parts.hidden)
        for each in (self._holdings, self._old, self._built):
            self._cleanup.callback(each.close)

    def find(self, plan: Sequence[Record]) -> Iterable[Held | None]:
        return self._holdings.find(plan)

    def create(self, entry: Record) -> None:
        kind = entry.kind
        if self._open:
            parent, name, stale = self._open[-1].descriptor, entry.name, self._open[-1].stale
        else:
            parent, name = self._folder.descriptor, self._parts.hidden[entry.name]
            stale = self._parts.resumed
        self._flusher.advance(parent, ENTRY_COST)
        if stale and entry.name in stale:
            stale.remove(entry.name)
            if self._reopen(parent, name, entry):
                return
            syscalls.remove(parent, name)

        if kind is Kind.FILE:
            self._open.append(_Open(os.open(name, _CREATE_FILE, 0o600, dir_fd=parent)))
        elif kind is Kind.ENTER:
            os.mkdir(name, 0o700, dir_fd=parent)
            self._open.append(_Open(os.open(name, syscalls.OPEN_FOLDER, dir_fd=parent)))
        elif kind is Kind.HARD_LINK:
            self._link(parent, name, entry)
        else:
            os.symlink(bytes(entry.body), name, dir_fd=parent)
            os.utime(name, ns=(entry.mtime_ns,) * 2, dir_fd=parent, follow_symlinks=False)

    def write(self, content: memoryview) -> None:
        file = self._open[-1]
        syscalls.write_at(file.descriptor, content, file.offset)
        self._advance(file, len(content))

    def skip(self, size: int) -> None:
        file = self._open[-1]
        syscalls.clear(file.descriptor, file.offset, size)
        file.must_trim = True
        self._advance(file, size)

    def reuse(self, block: Record, held: Held) -> None:
        file = self._open[-1]
        if held.store is not Store.LEFTOVER:
            # The check below notices a file that has gone.
            with contextlib.suppress(FileNotFoundError):
                source = (self._old if held.store is Store.OLD else self._built).open(held.place)
                syscalls.copy_range(source, held.offset, file.descriptor, file.offset, block.size)
        # It is the copy that is checked, since its source may have changed after it was found.
        if not has_block(file.descriptor, file.offset, block):
            changed = self._folder.path_of(b"/".join(held.place))
            raise CutError(f"{changed} changed here while it was being reused; send it again")
        self._advance(file, block.size)

    def finish(self, record: Record) -> None:
        entry = self._open.pop()
        descriptor = entry.descriptor
        try:
            for name in entry.stale or ():
                syscalls.remove(descriptor, name)
            if entry.must_trim:
                os.ftruncate(descriptor, entry.offset)
            os.fchmod(descriptor, record.mode & _PERMISSIONS)
            os.utime(descriptor, ns=(record.mtime_ns,) * 2)
            self._flusher.complete(descriptor)
        finally:
            os.close(descriptor)

    def end(self) -> Sequence[str]:
        # On NFS, an open file keeps its folder from being deleted.
        for each in (self._holdings, self._old, self._built):
            each.close()
        self._flusher.finish()
        return [self._folder.path_of(name) for name in self._folder.publish(self._parts.hidden)]

    def close(self, *, keep: bool) -> None:
        self._keep = keep
        with self._cleanup:
            while self._open:
                with contextlib.suppress(OSError):
                    os.close(self._open.pop().descriptor)

    def _reopen(self, parent: int, name: bytes, entry: Record) -> bool:
        """Go on with what a cut transfer left under this name, if it is of the right kind."""
        try:
            status = os.lstat(name, dir_fd=parent)
        except FileNotFoundError:
            return False
        if entry.kind is Kind.FILE and stat.S_ISREG(status.st_mode):
            file = os.open(name, _OPEN_FILE, dir_fd=parent)
            self._open.append(_Open(file, must_trim=True))
        elif entry.kind is Kind.ENTER and stat.S_ISDIR(status.st_mode):
            folder = _Open(os.open(name, syscalls.OPEN_FOLDER, dir_fd=parent))
            self._open.append(folder)
            folder.stale = set(syscalls.names_in(folder.descriptor))
        else:
            return False
        return True

    def _link(self, parent: int, name: bytes, entry: Record) -> None:
        place = tuple(stream.split_path(bytes(entry.body)))
        source = self._built.open(place)
        folder, first = self._built.locate(place)
        try:
            os.link(first, name, src_dir_fd=folder, dst_dir_fd=parent, follow_symlinks=False)
        except OSError as error:
            if error.errno not in _NO_HARD_LINK:
                raise
            copy = os.open(name, _CREATE_FILE, 0o600, dir_fd=parent)
            self._open.append(_Open(copy, must_trim=True, offset=entry.size))
            for start, stop in syscalls.extents(source, 0, entry.size):
                syscalls.copy_range(source, start, copy, start, stop - start)
            self.finish(entry)

    def _advance(self, file: _Open, size: int) -> None:
        file.offset += size
        self._flusher.advance(file.descriptor, size)
        if (dirty := file.offset - file.written_back) >= _EARLY_WRITEBACK_SIZE:
            # On dirty pages this starts the disk without waiting for it, and evicts nothing.
            # Otherwise the disk would idle during the transfer and do all its work after it.
            os.posix_fadvise(file.descriptor, file.written_back, dirty, os.POSIX_FADV_DONTNEED)
            file.written_back = file.offset
