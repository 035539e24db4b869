"""A replica's data folder: a lock, and one checksummed file of records.

The file is `_MAGIC`, a version, a random salt, and frames. A frame is a length, the CRC-32 of its
payload, a CRC-32 of those two with the salt and the frame's offset, and a MessagePack payload. The
first frame names the owner and the second is the base: a snapshot and what followed it. These two
appear by rename. Each later frame is one group commit, synced before the next is begun, so only
the last can be torn, and nothing in a torn frame was ever acknowledged.
"""

from __future__ import annotations

import fcntl
import logging
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import msgpack

from shufflecast_paxos.errors import DataFolderError
from shufflecast_paxos.protocol.log import Record

_MAGIC = b"SCPAXOS\n"
_VERSION = 1
_PREAMBLE = struct.Struct("<8sI8s")
_FRAME = struct.Struct("<QII")
_SEALED = struct.Struct("<8sQQI")

logger = logging.getLogger("shufflecast.paxos")


class Store:
    """Holds the folder's lock until `close`. Call `load` before anything else."""

    def __init__(self, folder: str | os.PathLike[str], name: str, index: int, size: int) -> None:
        self._folder = Path(folder).absolute()
        self._path = self._folder / "log"
        self._draft = self._folder / "log.new"
        self._owner = (name, index, size)
        self._file: BinaryIO | None = None
        self._salt = b""
        self._end = 0
        with self._explained("open"):
            created = [path for path in self._path.parents if not path.exists()]
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            for path in created:
                _sync_folder(path.parent)
            self._lock = (self._folder / "lock").open("ab")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self._lock.close()
            raise DataFolderError(
                f"the data folder {self._folder} is in use by another replica; "
                "give each replica its own"
            ) from error

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except DataFolderError:
            raise
        except OSError as error:
            raise DataFolderError(
                f"cannot {action} the data folder {self._folder}: {error}"
            ) from error

    def load(self) -> list[Record]:
        """Return the stored records, after cutting off a torn last frame."""
        with self._explained("read"):
            self._draft.unlink(missing_ok=True)  # left by a process that was killed in `rewrite`
            if not self._path.exists():
                return []  # a start that is then refused leaves the folder unclaimed
            data = self._path.read_bytes()
            frames = self._parse(memoryview(data))
            self._check_owner(*frames[0])
            self._file = self._path.open("r+b")
            if self._end < len(data):
                logger.warning("%s: dropped a torn last record at byte %d", self._path, self._end)
                self._file.truncate(self._end)
            self._file.seek(self._end)
            # A killed process may have written what it never synced, and this one will act on it.
            os.fsync(self._file.fileno())
            _sync_folder(self._folder)
        return [record for frame in frames[1:] for record in frame]

    def _parse(self, data: memoryview) -> list[Any]:
        if len(data) < _PREAMBLE.size or data[: len(_MAGIC)] != _MAGIC:
            raise DataFolderError(f"{self._path} is corrupt at byte 0, or is not a Paxos log")
        _, version, self._salt = _PREAMBLE.unpack_from(data)
        if version != _VERSION:
            raise DataFolderError(
                f"{self._path} has format version {version} and this release reads version "
                f"{_VERSION}: it is corrupt, or needs a newer release"
            )
        frames = []
        self._end = _PREAMBLE.size
        while header := self._header(data, self._end):
            length, checksum = header
            start = self._end + _FRAME.size
            payload = data[start : start + length]
            if len(payload) < length or zlib.crc32(payload) != checksum:
                break
            frames.append(msgpack.unpackb(payload, use_list=False))
            self._end = start + length
        if len(frames) < 2 or not self._is_last(data, self._end):
            raise DataFolderError(
                f"{self._path} is corrupt at byte {self._end}. Move the folder away and start "
                "the replica with an empty one: it will recover from the others"
            )
        return frames

    def _header(self, data: memoryview, offset: int) -> tuple[int, int] | None:
        if offset + _FRAME.size > len(data):
            return None
        length, checksum, seal = _FRAME.unpack_from(data, offset)
        return (
            (length, checksum) if length and seal == self._seal(offset, length, checksum) else None
        )

    def _seal(self, offset: int, length: int, checksum: int) -> int:
        # With the salt and offset in it, a frame quoted inside a command is never taken for one.
        return zlib.crc32(_SEALED.pack(self._salt, offset, length, checksum))

    def _is_last(self, data: memoryview, offset: int) -> bool:
        if header := self._header(data, offset):
            return offset + _FRAME.size + header[0] >= len(data)
        return not any(self._header(data, later) for later in range(offset + 1, len(data)))

    def _check_owner(self, name: str, index: int, size: int) -> None:
        if (name, index, size) != self._owner:
            wanted_name, wanted_index, wanted_size = self._owner
            cause = "another cluster" if name != wanted_name else "another index"
            if name == wanted_name and size != wanted_size:
                cause = "a cluster of another size"
            raise DataFolderError(
                f"the data folder {self._folder} is from {cause}: it holds replica {index} of "
                f"{size} of {name!r}, not replica {wanted_index} of {wanted_size} "
                f"of {wanted_name!r}"
            )

    def _write(self, file: BinaryIO, content: object) -> None:
        payload = msgpack.packb(content)
        length, checksum = len(payload), zlib.crc32(payload)
        file.write(_FRAME.pack(length, checksum, self._seal(self._end, length, checksum)))
        file.write(payload)
        file.flush()
        self._end += _FRAME.size + length

    def append(self, records: list[Record]) -> None:
        """Add the records as one frame, and sync it."""
        if self._file is None:
            self.rewrite(records)
            return
        with self._explained("write to"):
            self._write(self._file, records)
            os.fdatasync(self._file.fileno())

    def rewrite(self, records: list[Record]) -> None:
        """Replace the file, atomically, by one that holds only these records."""
        with self._explained("write to"), ExitStack() as cleanup:
            cleanup.callback(self._draft.unlink, missing_ok=True)
            if self._file:
                self._file.close()
            self._file = self._draft.open("wb")
            self._salt, self._end = os.urandom(8), _PREAMBLE.size
            self._file.write(_PREAMBLE.pack(_MAGIC, _VERSION, self._salt))
            self._write(self._file, self._owner)
            self._write(self._file, records)
            os.fsync(self._file.fileno())
            self._draft.replace(self._path)
            _sync_folder(self._folder)

    def close(self) -> None:
        """Release the folder."""
        try:
            if self._file:
                self._file.close()
        except OSError:
            pass  # the rest of a write that has failed, and was reported then
        finally:
            # A forked child shares the lock, and closing alone would leave it held.
            fcntl.flock(self._lock, fcntl.LOCK_UN)
            self._lock.close()


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
