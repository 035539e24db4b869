"""What a receiver has already: the blocks of a transfer that need not be sent to it."""

from __future__ import annotations

import contextlib
import enum
import itertools
import os
import stat
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from shufflecast.files import stream, syscalls
from shufflecast.files.stream import Kind, Record

Place = tuple[bytes, ...]

# A file is looked for under other names only from this size, and among so many.
_LEAST_MOVED = 64 << 10
_MOST_MOVED = 1 << 17


class Store(enum.Enum):
    """Where a block is to be had."""

    LEFTOVER = enum.auto()  # a cut transfer left it where it belongs
    EARLIER = enum.auto()  # this transfer will have written it by then
    OLD = enum.auto()  # in an entry that has one of the transfer's names now


class Held(NamedTuple):
    """A block that need not be sent."""

    store: Store
    place: Place
    offset: int


def has_block(file: int, offset: int, block: Record) -> bool:
    """Whether the file has that very block at `offset`."""
    return stream.digest(os.pread(file, block.size, offset)) == block.body


class Shelf:
    """Opens files below some entries of a folder for reading, never through a symbolic link.

    `tops` maps the first name of a place to the entry. The last file and its folder stay open.
    """

    def __init__(self, folder: int, tops: Mapping[bytes, bytes]) -> None:
        self._root = folder
        self._tops = tops
        self._folder: tuple[Place, int] | None = None
        self._file: tuple[Place, int] | None = None

    def locate(self, place: Place) -> tuple[int, bytes]:
        """The open folder that holds a place, and the name in it."""
        if place[0] not in self._tops:
            raise FileNotFoundError
        if len(place) == 1:
            return self._root, self._tops[place[0]]
        if self._folder is None or self._folder[0] != place[:-1]:
            self.close()
            folder = os.open(self._tops[place[0]], syscalls.OPEN_FOLDER, dir_fd=self._root)
            for name in place[1:-1]:
                parent = folder
                try:
                    folder = os.open(name, syscalls.OPEN_FOLDER, dir_fd=parent)
                finally:
                    os.close(parent)
            self._folder = place[:-1], folder
        return self._folder[1], place[-1]

    def open(self, place: Place) -> int:
        """The descriptor of a regular file, which is good until the next call."""
        if self._file is None or self._file[0] != place:
            self._close_file()
            folder, name = self.locate(place)
            if not stat.S_ISREG(os.lstat(name, dir_fd=folder).st_mode):
                raise FileNotFoundError
            flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
            self._file = place, os.open(name, flags, dir_fd=folder)
        return self._file[1]

    def files(self) -> Iterator[tuple[Place, int]]:
        """The place and size of every regular file that can be seen."""
        for name, top in self._tops.items():
            yield from _files_below(self._root, top, (name,))

    def close(self) -> None:
        """Close what is open."""
        self._close_file()
        if self._folder is not None:
            (_, folder), self._folder = self._folder, None
            os.close(folder)

    def _close_file(self) -> None:
        if self._file is not None:
            (_, file), self._file = self._file, None
            os.close(file)


def _files_below(parent: int, name: bytes, place: Place) -> Iterator[tuple[Place, int]]:
    with contextlib.suppress(OSError):
        status = os.lstat(name, dir_fd=parent)
        if stat.S_ISREG(status.st_mode):
            yield place, status.st_size
        elif stat.S_ISDIR(status.st_mode) and len(place) <= stream.MAX_DEPTH:
            folder = os.open(name, syscalls.OPEN_FOLDER, dir_fd=parent)
            try:
                for child in syscalls.names_in(folder):
                    yield from _files_below(folder, child, (*place, child))
            finally:
                os.close(folder)


class Holdings:
    """Follows a transfer's plans, ahead of what is being written, and looks for their blocks.

    What cannot be read, for whatever reason, counts as missing.
    """

    def __init__(
        self, folder: int, hidden: Mapping[bytes, bytes], resumed: Collection[bytes]
    ) -> None:
        taken = {name: name for name in hidden if syscalls.exists(folder, name)}
        self._old = Shelf(folder, taken)
        self._left = Shelf(folder, {name: hidden[name] for name in resumed})
        self._has_old, self._has_left = bool(taken), bool(resumed)
        self._old_by_size: dict[int, list[Place]] | None = None
        self._old_by_start: dict[tuple[int, bytes], Place] = {}
        self._folders: Place = ()
        # The file that the plans have come to, and the old file that it is compared with.
        self._file: Place = (b"",)
        self._basis: Place = self._file
        self._size = self._offset = 0
        self._may_have_moved = False

    def find(self, plan: Sequence[Record]) -> Iterator[Held | None]:
        """For each block of the next plan, where it is to be had."""
        for record in plan:
            if record.kind is Kind.BLOCK:
                yield self._find(record)
                self._offset += record.size
            elif record.kind is Kind.FILE:
                self._file = self._basis = (*self._folders, stream.checked_name(record.name))
                self._size, self._offset = record.size, 0
                self._may_have_moved = _LEAST_MOVED <= record.size < stream.UNKNOWN_SIZE
            elif record.kind is Kind.HOLE:
                self._offset += record.size
            elif record.kind is Kind.ENTER:
                self._folders = (*self._folders, stream.checked_name(record.name))
            elif record.kind is Kind.LEAVE:
                self._folders = self._folders[:-1]

    def close(self) -> None:
        """Close what is open."""
        self._old.close()
        self._left.close()

    def _find(self, block: Record) -> Held | None:
        if self._has_left:
            with contextlib.suppress(OSError, OverflowError):
                if has_block(self._left.open(self._file), self._offset, block):
                    return Held(Store.LEFTOVER, self._file, self._offset)
        path, offset = block.origin
        if path:
            return Held(Store.EARLIER, tuple(stream.split_path(path)), offset)
        if not self._has_old:
            return None
        held = self._find_in_basis(block)
        if held is None and self._may_have_moved:
            self._basis = self._old_file_with(block) or self._file
            held = self._find_in_basis(block) if self._basis != self._file else None
        self._may_have_moved = False
        return held

    def _find_in_basis(self, block: Record) -> Held | None:
        with contextlib.suppress(OSError, OverflowError):
            file = self._old.open(self._basis)
            if has_block(file, self._offset, block):
                return Held(Store.OLD, self._basis, self._offset)
            # What follows an insertion or a deletion is still as far from the end as it was.
            shifted = self._offset + os.fstat(file).st_size - self._size
            if 0 <= shifted != self._offset and has_block(file, shifted, block):
                return Held(Store.OLD, self._basis, shifted)
        return None

    def _old_file_with(self, block: Record) -> Place | None:
        """An old file of any name that has the present file's size and this, its first block."""
        if self._old_by_size is None:
            self._old_by_size = {}
            large = (each for each in self._old.files() if each[1] >= _LEAST_MOVED)
            for place, size in itertools.islice(large, _MOST_MOVED):
                self._old_by_size.setdefault(size, []).append(place)
        # Each old file is read once. One that starts with another hole than this is not found.
        for place in self._old_by_size.pop(self._size, ()):
            with contextlib.suppress(OSError, OverflowError):
                content = os.pread(self._old.open(place), block.size, self._offset)
                self._old_by_start[self._size, stream.digest(content)] = place
        return self._old_by_start.get((self._size, bytes(block.body)))
