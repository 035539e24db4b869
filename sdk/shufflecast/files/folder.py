"""The receiver's folder: what it admits, and the rename that publishes an entry."""

from __future__ import annotations

import contextlib
import errno
import itertools
import math
import os
from collections.abc import Container, Mapping
from typing import Literal

from shufflecast.files import parts, syscalls
from shufflecast.files.parts import Parts
from shufflecast.files.stream import Manifest, TransferError

Existing = Literal["backup", "replace", "refuse"]

_NAME_MAX = 255


class Folder:
    """The folder that transfers are stored in. It is created if need be.

    `existing` says what happens to an entry that has a transfer's name already.
    """

    def __init__(self, path: str | os.PathLike[str], existing: Existing = "backup") -> None:
        self.path = os.fspath(path)
        self._existing = existing
        with contextlib.suppress(FileExistsError):
            os.makedirs(path)
        self.descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        if not os.access(path, os.W_OK | os.X_OK):
            self.close()
            raise PermissionError(errno.EACCES, "this folder is not writable", self.path)
        parts.attend(self.descriptor)

    def close(self) -> None:
        """Release the folder."""
        os.close(self.descriptor)

    def path_of(self, name: bytes) -> str:
        """The path of an entry, for messages."""
        return os.path.join(self.path, os.fsdecode(name))

    def admit(self, manifest: Manifest) -> Parts:
        """Refuse a transfer that is bound to fail, or return the parts to build it in."""
        for name in manifest.names:
            if name.startswith(parts.PREFIX):
                raise TransferError(f"names that start with {parts.PREFIX.decode()} are reserved")
            self._check_free(name)
        claimed = Parts(self.descriptor, manifest.names)
        needed = manifest.space - claimed.space
        short = needed > self._free_space()
        parts.expire(self.descriptor, 0 if short else parts.KEEP_SECONDS)
        if short and needed > (free := self._free_space()):
            claimed.release(keep=True)
            raise TransferError(
                f"no space left in {self.path}: {needed:,} bytes are needed and {free:,} are free"
            )
        return claimed

    def publish(self, hidden: Mapping[bytes, bytes]) -> list[bytes]:
        """Give finished parts their names. Return those that older entries are now kept under."""
        for name in hidden:
            self._check_free(name)
        backups = []
        for name, part in hidden.items():
            if not syscalls.rename_if_free(self.descriptor, part, name):
                self._check_free(name)
                backups.append(self._swap_in(part, name, hidden))
        os.fsync(self.descriptor)
        if self._existing == "replace":
            for backup in backups:
                # The transfer is stored even if the old entry, or a part of it, cannot be deleted.
                with contextlib.suppress(OSError):
                    syscalls.remove(self.descriptor, backup)
        return [backup for backup in backups if syscalls.exists(self.descriptor, backup)]

    def _swap_in(self, part: bytes, name: bytes, reserved: Container[bytes]) -> bytes:
        # The new entry takes the backup's name first. The old one thus never has a hidden name,
        # under which it would be taken for a leftover if this process died now.
        backup = self._rename_to_backup(part, name, reserved)
        try:
            if syscalls.exchange(self.descriptor, backup, name):
                return backup
        except OSError:
            syscalls.remove(self.descriptor, backup)
            raise
        self._rename(backup, part)
        backup = self._rename_to_backup(name, name, reserved)
        self._rename(part, name)
        return backup

    def _rename_to_backup(self, entry: bytes, name: bytes, reserved: Container[bytes]) -> bytes:
        suffixes = (b".~%d~" % number for number in itertools.count(1))
        backups = (name[: _NAME_MAX - len(suffix)] + suffix for suffix in suffixes)
        return next(
            new
            for new in backups
            if new not in reserved and syscalls.rename_if_free(self.descriptor, entry, new)
        )

    def _rename(self, old: bytes, new: bytes) -> None:
        os.rename(old, new, src_dir_fd=self.descriptor, dst_dir_fd=self.descriptor)

    def _check_free(self, name: bytes) -> None:
        if self._existing == "refuse" and syscalls.exists(self.descriptor, name):
            raise TransferError(f"{self.path_of(name)} exists already")

    def _free_space(self) -> float:
        disk = os.fstatvfs(self.descriptor)
        # Some file systems report no size at all.
        if not disk.f_blocks:
            return math.inf
        return disk.f_frsize * (disk.f_bfree if os.geteuid() == 0 else disk.f_bavail)
