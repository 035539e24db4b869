"""The receiver's folder: hidden names for what is arriving, and the rename that publishes it."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import itertools
import os
import secrets
import socket
import stat
import zlib
from typing import Literal

from shufflecast.files import syscalls
from shufflecast.files.stream import TransferError

Existing = Literal["backup", "replace", "refuse"]

HIDDEN_PREFIX = b".shufflecast-part-"
OPEN_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_NAME_MAX = 255


class Folder:
    """The folder that transfers are stored in. It is created if need be.

    `existing` says what happens to an entry that has a transfer's name already.
    """

    def __init__(self, path: str | os.PathLike[str], existing: Existing = "backup") -> None:
        self.path = os.fspath(path)
        self._existing = existing
        # Hosts may share the folder over NFS, where they do not see each other's locks.
        self._prefix = HIDDEN_PREFIX + b"%08x-" % zlib.crc32(os.fsencode(socket.gethostname()))
        with contextlib.suppress(FileExistsError):
            os.makedirs(path)
        self.descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        if not os.access(path, os.W_OK | os.X_OK):
            self.close()
            raise PermissionError(errno.EACCES, "this folder is not writable", self.path)
        self._sweep()

    def close(self) -> None:
        """Release the folder."""
        os.close(self.descriptor)

    def path_of(self, name: bytes) -> str:
        """The path of an entry, for messages."""
        return os.path.join(self.path, os.fsdecode(name))

    def admit(self, name: bytes, size: int) -> bytes:
        """Refuse a transfer that is bound to fail, or return a hidden name to build it under."""
        if name.startswith(HIDDEN_PREFIX):
            raise TransferError(f"names that start with {HIDDEN_PREFIX.decode()} are reserved")
        if syscalls.exists(self.descriptor, name) and self._existing == "refuse":
            raise self._taken(name)
        disk = os.fstatvfs(self.descriptor)
        free = disk.f_frsize * (disk.f_bfree if os.geteuid() == 0 else disk.f_bavail)
        # Some file systems report no size at all.
        if disk.f_blocks and size > free:
            raise TransferError(
                f"no space left in {self.path}: {size:,} bytes are needed and {free:,} are free"
            )
        return self._hidden_name()

    def publish(self, hidden: bytes, name: bytes) -> bytes | None:
        """Give a finished entry its name. Return the name that an older one is now kept under."""
        backup = None
        if not syscalls.rename_if_free(self.descriptor, hidden, name):
            if self._existing == "refuse":
                raise self._taken(name)
            backup = self._swap_in(hidden, name)
        os.fsync(self.descriptor)
        if backup is not None and self._existing == "replace":
            # The transfer is stored even if the old entry, or a part of it, cannot be deleted.
            with contextlib.suppress(OSError):
                self.remove(backup)
                return None
        return backup

    def remove(self, name: bytes) -> None:
        """Delete an entry and all in it, without following links."""
        with contextlib.suppress(FileNotFoundError):
            _remove(self.descriptor, name)

    def _swap_in(self, hidden: bytes, name: bytes) -> bytes:
        # The new entry takes the backup's name first. The old one thus never has a hidden name,
        # under which it would be swept away if this process died now.
        backup = self._rename_to_backup(hidden, name)
        try:
            if syscalls.exchange(self.descriptor, backup, name):
                return backup
        except OSError:
            self.remove(backup)
            raise
        self._rename(backup, hidden)
        backup = self._rename_to_backup(name, name)
        self._rename(hidden, name)
        return backup

    def _rename_to_backup(self, entry: bytes, name: bytes) -> bytes:
        suffixes = (b".~%d~" % number for number in itertools.count(1))
        backups = (name[: _NAME_MAX - len(suffix)] + suffix for suffix in suffixes)
        return next(new for new in backups if syscalls.rename_if_free(self.descriptor, entry, new))

    def _rename(self, old: bytes, new: bytes) -> None:
        os.rename(old, new, src_dir_fd=self.descriptor, dst_dir_fd=self.descriptor)

    def _hidden_name(self) -> bytes:
        return self._prefix + secrets.token_hex(8).encode()

    def _taken(self, name: bytes) -> TransferError:
        return TransferError(f"{self.path_of(name)} exists already")

    def _sweep(self) -> None:
        """Delete what killed receivers left. Each live one holds a shared lock on the folder."""
        with contextlib.suppress(OSError):
            fcntl.flock(self.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            for name in map(os.fsencode, os.listdir(self.descriptor)):
                if name.startswith(self._prefix):
                    self.remove(name)
        # Not waited for, since `flock DIR shufflecast recv ...` holds the lock for good.
        with contextlib.suppress(OSError):
            fcntl.flock(self.descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)


def _remove(parent: int, name: bytes) -> None:
    # Unlike shutil.rmtree, this also empties folders that arrived read-only.
    if not stat.S_ISDIR(os.lstat(name, dir_fd=parent).st_mode):
        os.unlink(name, dir_fd=parent)
        return
    os.chmod(name, 0o700, dir_fd=parent)
    folder = os.open(name, OPEN_FOLDER, dir_fd=parent)
    try:
        for child in os.listdir(folder):
            _remove(folder, os.fsencode(child))
    finally:
        os.close(folder)
    os.rmdir(name, dir_fd=parent)
