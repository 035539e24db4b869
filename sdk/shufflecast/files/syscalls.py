"""Linux file system calls that the `os` module lacks, or that not every file system has."""

from __future__ import annotations

import contextlib
import ctypes
import errno
import fcntl
import os
import stat
import struct
from collections.abc import Iterator

OPEN_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW

_libc = ctypes.CDLL(None, use_errno=True)
_RENAME_NOREPLACE = 1
_RENAME_EXCHANGE = 2
_PUNCH_HOLE_KEEP_SIZE = 3
_FLOCK = struct.Struct("hhqqi4x")
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP)
_ZEROS = memoryview(bytes(1 << 20))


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
    if number in _UNSUPPORTED:
        return False
    raise OSError(number, os.strerror(number), new)


def sync_file_system(descriptor: int) -> None:
    """Write out all that is pending on the file system of an open file."""
    if _libc.syncfs(descriptor) != 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))


def write_at(descriptor: int, content: bytes | memoryview, offset: int) -> None:
    """Write all of `content`."""
    done = os.pwrite(descriptor, content, offset)
    while done < len(content):
        done += os.pwrite(descriptor, content[done:], offset + done)


def copy_range(source: int, start: int, target: int, offset: int, size: int) -> None:
    """Copy up to `size` bytes, by reflink or on the file server where that works."""
    end = start + size
    while start < end:
        try:
            length = os.copy_file_range(source, target, end - start, start, offset)
        except (OSError, AttributeError):
            # File systems and sandboxes refuse in many ways. A real fault shows again below.
            length = 0
        if not length:
            if not (content := os.pread(source, min(end - start, len(_ZEROS)), start)):
                return
            write_at(target, content, offset)
            length = len(content)
        start, offset = start + length, offset + length


def extents(descriptor: int, start: int, end: int) -> Iterator[tuple[int, int]]:
    """The start and end of each stretch of a range of a file that is no hole."""
    while start < end:
        try:
            start = os.lseek(descriptor, start, os.SEEK_DATA)
            stop = os.lseek(descriptor, start, os.SEEK_HOLE)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            stop = end
        stop = min(stop, end) if stop > start else end
        if start < stop:
            yield start, stop
        start = stop


def zeros(size: int) -> Iterator[memoryview]:
    """That many zero bytes, in pieces."""
    return (_ZEROS[: size - done] for done in range(0, size, len(_ZEROS)))


def clear(descriptor: int, offset: int, size: int) -> None:
    """Make a range of a file read as zeros, and a hole of it where that works."""
    for start, stop in extents(descriptor, offset, offset + size):
        span = ctypes.c_int64(start), ctypes.c_int64(stop - start)
        if _libc.fallocate(descriptor, _PUNCH_HOLE_KEEP_SIZE, *span) != 0:
            for piece in zeros(stop - start):
                write_at(descriptor, piece, start)
                start += len(piece)


def mark(folder: int, number: int) -> None:
    """Set a mark on an open folder, which lasts until that descriptor is closed.

    It is a read lock on one byte, the only kind of range lock that a folder can have.
    """
    fcntl.fcntl(folder, fcntl.F_OFD_SETLK, _FLOCK.pack(fcntl.F_RDLCK, os.SEEK_SET, number, 1, 0))


def is_marked(folder: int, number: int) -> bool:
    """Whether another descriptor of the folder, in any process of this host, has set the mark."""
    question = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, number, 1, 0)
    kind: int = _FLOCK.unpack(fcntl.fcntl(folder, fcntl.F_OFD_GETLK, question))[0]
    return kind != fcntl.F_UNLCK


def remove(parent: int, name: bytes) -> None:
    """Delete an entry, if it exists, and all in it, without following links."""
    # Unlike shutil.rmtree, this also empties folders that arrived read-only.
    with contextlib.suppress(FileNotFoundError):
        if not stat.S_ISDIR(os.lstat(name, dir_fd=parent).st_mode):
            os.unlink(name, dir_fd=parent)
            return
        with unlocked_folder(parent, name) as folder:
            for child in names_in(folder):
                remove(folder, child)
        os.rmdir(name, dir_fd=parent)


@contextlib.contextmanager
def unlocked_folder(parent: int, name: bytes) -> Iterator[int]:
    """Open a folder of ours whatever its mode, and leave it private and writable."""
    os.chmod(name, 0o700, dir_fd=parent)
    folder = os.open(name, OPEN_FOLDER, dir_fd=parent)
    try:
        yield folder
    finally:
        os.close(folder)


def names_in(folder: int) -> list[bytes]:
    """The entries of an open folder, in the order of a transfer."""
    return sorted(map(os.fsencode, os.listdir(folder)))
