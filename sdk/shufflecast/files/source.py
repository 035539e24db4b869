"""Reads files and folders, or a pipe, into the records of a transfer."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import select
import stat
import time
from collections.abc import Generator, Iterator, Sequence

from shufflecast.errors import InvalidArgumentError
from shufflecast.files import stream, syscalls
from shufflecast.files.selection import Entry, Path, Selection, name_for
from shufflecast.files.stream import Kind, Manifest, Record, TransferError

# A record, and the bytes that it stands for if it is a BLOCK. None says that the source is slow,
# so what has been read should go out now.
Step = tuple[Record, bytes] | None

_LEAST_BLOCK = 64 << 10
_BLOCKS_A_FILE = 1024
_PIPE_BLOCK = 1 << 20
_PIPE_WAIT_SECONDS = 0.2
# A shorter block costs less to send again than to look up.
_LEAST_REPEAT = 512
_MOST_REMEMBERED = 1 << 17


class Source:
    """Files and folders that have been measured and found readable.

    They are walked twice, once here and once to send them, so that they are never held in memory.
    """

    def __init__(
        self,
        *paths: Path,
        name: str | None = None,
        exclude: Sequence[str] = (),
        follow_links: bool = False,
    ) -> None:
        self._selection = Selection(paths, name, exclude, follow_links)
        self.dangling = 0
        """How many symbolic links lead to nothing that is sent."""
        self.first_dangling = b""
        size = entries = space = 0
        user = os.geteuid()
        linked: dict[tuple[int, int], bytes] = {}
        for entry in self._selection.walk():
            entries += entry.kind is not Kind.LEAVE
            if entry.kind is Kind.FILE:
                is_ours = entry.status.st_uid == user and entry.status.st_mode & stat.S_IRUSR
                if not is_ours and not os.access(entry.path, os.R_OK):
                    raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), entry.path)
                size += entry.status.st_size
                if not _earlier_name(entry, linked):
                    space += min(entry.status.st_size, entry.status.st_blocks * 512)
            elif entry.kind is Kind.LINK and self._selection.will_dangle(entry):
                self.dangling += 1
                self.first_dangling = self.first_dangling or entry.path
        self.manifest = Manifest(tuple(self._selection.tops), size, entries, space)
        self.name = self.manifest.names[0]

    def steps(self, version: int) -> Generator[Step, None, None]:
        """The transfer. For version 1 it has no holes and no hard links."""
        manifest, blocks = self.manifest, _Blocks()
        linked: dict[tuple[int, int], bytes] = {}
        size = entries = 0
        yield manifest.encode(version), b""
        for entry in self._selection.walk():
            kind, path, place, status, _ = entry
            entries += kind is not Kind.LEAVE
            size += status.st_size if kind is Kind.FILE else 0
            if size > manifest.size or entries > manifest.entries:
                raise _changed(str(manifest))
            name, mode, mtime_ns = place[-1], stat.S_IMODE(status.st_mode), status.st_mtime_ns
            if kind is Kind.FILE:
                if version > 1 and (first := _earlier_name(entry, linked)):
                    yield Record(Kind.HARD_LINK, name, mode, mtime_ns, status.st_size, first), b""
                else:
                    yield Record(kind, name, mode, mtime_ns, status.st_size), b""
                    yield from _content(entry, blocks, holes=version > 1)
            elif kind is Kind.LINK:
                yield Record(kind, name, 0, mtime_ns, body=os.readlink(path)), b""
            elif kind is Kind.ENTER:
                yield Record(kind, name), b""
            else:
                yield Record(kind, b"", mode, mtime_ns), b""
        if (size, entries) != (manifest.size, manifest.entries):
            raise _changed(str(manifest))
        yield Record(Kind.END), b""


class Pipe:
    """All that can be read from an open descriptor, as one file."""

    def __init__(self, descriptor: int, name: bytes) -> None:
        self._descriptor = descriptor
        self.manifest = Manifest((name,), stream.UNKNOWN_SIZE, 1, 0)
        # The usual 64 KiB would have the writer and this reader take turns all the time.
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _PIPE_BLOCK)
        umask = os.umask(0o077)
        os.umask(umask)
        self._mode = 0o666 & ~umask

    def steps(self, version: int) -> Generator[Step, None, None]:
        """The transfer, which ends when the pipe does."""
        (name,), blocks, offset, ended = self.manifest.names, _Blocks(), 0, False
        yield self.manifest.encode(version), b""
        yield Record(Kind.FILE, name, self._mode, time.time_ns(), stream.UNKNOWN_SIZE), b""
        while not ended:
            wanted = _PIPE_BLOCK - offset % _PIPE_BLOCK
            content, ended = self._read(wanted)
            if content:
                yield blocks.describe(content, name, offset), content
                offset += len(content)
            if len(content) < wanted and not ended:
                yield None
        yield Record(Kind.END), b""

    def _read(self, size: int) -> tuple[bytes, bool]:
        """Up to `size` bytes, as many as come soon, and whether they are the last."""
        pieces: list[bytes] = []
        poller = select.poll()
        poller.register(self._descriptor, select.POLLIN)
        deadline = time.monotonic() + _PIPE_WAIT_SECONDS
        while size and (left := deadline - time.monotonic()) > 0 and poller.poll(left * 1000):
            if not (piece := os.read(self._descriptor, size)):
                return b"".join(pieces), True
            pieces.append(piece)
            size -= len(piece)
        return b"".join(pieces), False


@contextlib.contextmanager
def open_source(
    paths: Sequence[str], name: str | None, exclude: Sequence[str], follow_links: bool
) -> Iterator[Source | Pipe]:
    """What a command line names. `-` is standard input."""
    pipes = [path for path in paths if path == "-" or stat.S_ISFIFO(os.stat(path).st_mode)]
    if not pipes:
        yield Source(*paths, name=name, exclude=exclude, follow_links=follow_links)
        return
    if len(paths) > 1 or exclude:
        raise InvalidArgumentError(f"{pipes[0]} is a pipe, so it takes no other path or --exclude")
    is_input = paths[0] == "-"
    stored_as = name_for(b"stdin" if is_input else os.fsencode(paths[0]), name)
    descriptor = os.dup(0) if is_input else os.open(paths[0], os.O_RDONLY | os.O_NONBLOCK)
    try:
        yield Pipe(descriptor, stored_as)
    finally:
        os.close(descriptor)


class _Blocks:
    """Describes blocks, and remembers where the transfer had the most recent ones."""

    def __init__(self) -> None:
        self._newer: dict[bytes, tuple[bytes, int]] = {}
        self._older: dict[bytes, tuple[bytes, int]] = {}

    def describe(self, content: bytes, path: bytes, offset: int) -> Record:
        """The BLOCK record. Without a `path`, no later block is said to repeat this one."""
        digest = stream.digest(content)
        origin = self._newer.get(digest) or self._older.get(digest)
        if len(content) >= _LEAST_REPEAT and (origin or path):
            if len(self._newer) == _MOST_REMEMBERED:
                self._newer, self._older = {}, self._newer
            self._newer[digest] = origin or (path, offset)
        earlier_path, earlier_offset = origin or (b"", 0)
        return Record(Kind.BLOCK, earlier_path, 0, earlier_offset, len(content), digest)


def _earlier_name(entry: Entry, linked: dict[tuple[int, int], bytes]) -> bytes | None:
    """The path under which the transfer has had this very file, if it has."""
    if entry.status.st_nlink < 2:
        return None
    identity = (entry.status.st_dev, entry.status.st_ino)
    first = linked.get(identity)
    if first is None and entry.reachable:
        linked[identity] = b"/".join(entry.place)
    return first


def _content(entry: Entry, blocks: _Blocks, *, holes: bool) -> Iterator[Step]:
    size, offset = entry.status.st_size, 0
    path = b"/".join(entry.place) if entry.reachable else b""
    block = min(max(1 << (size // _BLOCKS_A_FILE).bit_length(), _LEAST_BLOCK), stream.MAX_BLOCK)
    is_sparse = holes and entry.status.st_blocks * 512 < size
    # Without O_NONBLOCK, a pipe that has just taken the file's place would block for ever.
    file = os.open(entry.path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        for start, stop in syscalls.extents(file, 0, size) if is_sparse else [(0, size)]:
            if start > offset:
                yield Record(Kind.HOLE, size=start - offset), b""
            offset = start
            while offset < stop:
                content = os.pread(file, min(block - offset % block, stop - offset), offset)
                if not content:
                    raise _changed(os.fsdecode(entry.path))
                yield blocks.describe(content, path, offset), content
                offset += len(content)
        if size > offset:
            yield Record(Kind.HOLE, size=size - offset), b""
        now = os.fstat(file)
        # A file in /proc says that it is empty, and is not.
        is_longer = not size and os.read(file, 1)
        if is_longer or (now.st_size, now.st_mtime_ns) != (size, entry.status.st_mtime_ns):
            raise _changed(os.fsdecode(entry.path))
    except OSError as error:
        raise OSError(error.errno, error.strerror, entry.path) from None
    finally:
        os.close(file)


def _changed(what: str) -> TransferError:
    return TransferError(f"{what} changed while it was being read; send it again")
