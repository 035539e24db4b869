"""Linux file system calls that the `os` module lacks."""

from __future__ import annotations

import ctypes
import errno
import os

_libc = ctypes.CDLL(None, use_errno=True)
_RENAME_NOREPLACE = 1
_RENAME_EXCHANGE = 2


def exists(folder: int, name: bytes) -> bool:
    """Whether the open folder has an entry of that name, be it a dangling link."""
    try:
        os.lstat(name, dir_fd=folder)
    except FileNotFoundError:
        return False
    return True


def rename_if_free(folder: int, old: bytes, new: bytes) -> bool:
    """Rename within the open folder. Return False, and change nothing, if `new` is taken."""
    try:
        if not _renameat2(folder, old, new, _RENAME_NOREPLACE):
            if exists(folder, new):
                return False
            os.rename(old, new, src_dir_fd=folder, dst_dir_fd=folder)
    except FileExistsError:
        return False
    return True


def exchange(folder: int, first: bytes, second: bytes) -> bool:
    """Swap two entries in one step. Return False if the file system cannot."""
    return _renameat2(folder, first, second, _RENAME_EXCHANGE)


def _renameat2(folder: int, old: bytes, new: bytes, flag: int) -> bool:
    """Return False where the C library, the kernel or the file system (NFS) lacks the flag."""
    if not hasattr(_libc, "renameat2"):
        return False
    if _libc.renameat2(folder, old, folder, new, flag) == 0:
        return True
    number = ctypes.get_errno()
    if number in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):
        return False
    raise OSError(number, os.strerror(number), new)


def sync_file_system(descriptor: int) -> None:
    """Write out all that is pending on the file system of an open file."""
    if _libc.syncfs(descriptor) != 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
