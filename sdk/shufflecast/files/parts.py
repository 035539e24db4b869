"""The hidden entries that transfers are built in, and that a cut transfer leaves for the next.

A part is called `.shufflecast-part-HOST-NAME-CLAIM`, with hashes of the host's name and of the
entry's. While a transfer runs, its random claim is marked on the folder. A part without a mark is a
leftover, and whoever renames it first has it. Hosts may share the folder over NFS, where they do
not see each other's marks, so each looks only at its own parts.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import re
import secrets
import socket
import stat
import time
import zlib
from collections.abc import Iterator, Sequence

from shufflecast.files import stream, syscalls

PREFIX = b".shufflecast-part-"
KEEP_SECONDS = 7 * 24 * 3600

_CLAIM = re.compile(rb"-[0-9a-f]{16}-([0-9a-f]{14})\Z")


class Parts:
    """One transfer's parts: `hidden` has a name for each, and `resumed` says which exist."""

    def __init__(self, folder: int, names: Sequence[bytes]) -> None:
        self._folder = os.open(".", syscalls.OPEN_FOLDER, dir_fd=folder)
        claim = secrets.randbits(56)
        self._marked = False
        with contextlib.suppress(OSError):
            syscalls.mark(self._folder, claim)
            self._marked = True
        host = _host_prefix()
        stems = {host + stream.digest(name)[:8].hex().encode(): name for name in names}
        self.hidden = {name: b"%s-%014x" % (stem, claim) for stem, name in stems.items()}
        self.resumed: set[bytes] = set()
        self.space = 0
        """The bytes that the resumed parts take on the disk."""
        for leftover in _leftovers(folder):
            if (name := stems.get(leftover.rpartition(b"-")[0])) is not None:
                self._resume(name, leftover)

    def release(self, *, keep: bool) -> None:
        """End the claim. The parts that were not published are kept as leftovers, or deleted."""
        for part in self.hidden.values():
            with contextlib.suppress(OSError):
                if keep and self._marked:
                    os.utime(part, dir_fd=self._folder, follow_symlinks=False)
                else:
                    syscalls.remove(self._folder, part)
        os.close(self._folder)

    def _resume(self, name: bytes, leftover: bytes) -> None:
        folder, part = self._folder, self.hidden[name]
        try:
            if name in self.resumed:
                syscalls.remove(folder, leftover)
            elif os.lstat(leftover, dir_fd=folder).st_uid == os.geteuid():
                os.rename(leftover, part, src_dir_fd=folder, dst_dir_fd=folder)
                linked: set[int] = set()
                space = _make_writable(folder, part, linked)
                # A file that still has two names has one elsewhere, and must not be written over.
                self.space += _make_writable(folder, part, linked) if linked else space
                self.resumed.add(name)
        except OSError:
            if name not in self.resumed:
                with contextlib.suppress(OSError):
                    syscalls.remove(folder, part)


def attend(folder: int) -> None:
    """Tidy a folder that a receiver has just opened, and hold a shared lock on it.

    Receivers of stream version 1 make no marks. They hold that lock, and one that finds it free
    deletes every part.
    """
    expire(folder, KEEP_SECONDS)
    with contextlib.suppress(OSError):
        fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        for name in _of_this_host(folder):
            if not _CLAIM.search(name):
                syscalls.remove(folder, name)
    # Not waited for, since `flock DIR shufflecast recv ...` holds the lock for good.
    with contextlib.suppress(OSError):
        fcntl.flock(folder, fcntl.LOCK_SH | fcntl.LOCK_NB)


def expire(folder: int, seconds: float) -> None:
    """Delete the leftovers that have not been touched for that long."""
    for name in _leftovers(folder):
        with contextlib.suppress(OSError):
            if not seconds or time.time() - os.lstat(name, dir_fd=folder).st_ctime > seconds:
                # Renamed first, so that no transfer resumes what is being deleted.
                doomed = b"%s%016x-%014x" % (_host_prefix(), 0, secrets.randbits(56))
                os.rename(name, doomed, src_dir_fd=folder, dst_dir_fd=folder)
                syscalls.remove(folder, doomed)


def _host_prefix() -> bytes:
    return PREFIX + b"%08x-" % zlib.crc32(os.fsencode(socket.gethostname()))


def _of_this_host(folder: int) -> list[bytes]:
    prefix = _host_prefix()
    return [name for name in syscalls.names_in(folder) if name.startswith(prefix)]


def _leftovers(folder: int) -> Iterator[bytes]:
    # Where marks do not work, no part is known to be idle.
    with contextlib.suppress(OSError):
        for name in _of_this_host(folder):
            claim = _CLAIM.search(name)
            if claim and not syscalls.is_marked(folder, int(claim[1], 16)):
                yield name


def _make_writable(parent: int, name: bytes, linked: set[int]) -> int:
    """Leave only folders and the first name of each file, and return the space that they take."""
    status = os.lstat(name, dir_fd=parent)
    if stat.S_ISDIR(status.st_mode):
        with syscalls.unlocked_folder(parent, name) as folder:
            return sum(_make_writable(folder, child, linked) for child in syscalls.names_in(folder))
    if not stat.S_ISREG(status.st_mode) or (status.st_nlink > 1 and status.st_ino in linked):
        os.unlink(name, dir_fd=parent)
        return 0
    if status.st_nlink > 1:
        linked.add(status.st_ino)
    elif status.st_mode & 0o600 != 0o600:
        os.chmod(name, 0o600, dir_fd=parent)
    return status.st_blocks * 512
