"""Which entries a transfer holds: the walk over its paths, less what is excluded."""

from __future__ import annotations

import fnmatch
import os
import re
import stat
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from shufflecast.errors import InvalidArgumentError
from shufflecast.files import stream
from shufflecast.files.stream import Kind, TransferError

Path = str | os.PathLike[str]

_MOST_LINK_HOPS = 40


class Entry(NamedTuple):
    """One step of the walk."""

    kind: Kind
    path: bytes
    place: tuple[bytes, ...]
    """Its names at the receiver, from the top."""
    status: os.stat_result
    reachable: bool
    """Whether the modes will let the receiver open it again."""


class Pattern:
    """A shell pattern for the last names of a path.

    A `/` at its start ties it to the top of a folder that is sent, and one at its end makes it
    match folders only. `**` stands for any number of folders.
    """

    def __init__(self, text: str) -> None:
        words = [word for word in text.split("/") if word not in ("", ".")]
        if not words:
            raise InvalidArgumentError(f"the pattern {text!r} has no name to exclude")
        self._folders_only = text.endswith("/")
        words.insert(0, "*" if text.startswith(("/", "./")) else "**")
        self._words = [None if w == "**" else re.compile(fnmatch.translate(w)) for w in words]

    def matches(self, place: Sequence[bytes], is_folder: bool) -> bool:
        """Whether the entry with these names is meant."""
        if self._folders_only and not is_folder:
            return False
        # How many of the first names the words so far can stand for.
        counts = {0}
        for word in self._words:
            if word is None:
                counts = set(range(min(counts), len(place) + 1))
            else:
                counts = {n + 1 for n in counts - {len(place)} if word.match(os.fsdecode(place[n]))}
            if not counts:
                return False
        return len(place) in counts


class Selection:
    """Files and folders, each under its own name or, if there is one only, under `name`."""

    def __init__(
        self, paths: Sequence[Path], name: str | None, exclude: Sequence[str], follow_links: bool
    ) -> None:
        if name is not None and len(paths) > 1:
            raise InvalidArgumentError(f"{len(paths)} paths cannot share the name {name}")
        self._patterns = [Pattern(text) for text in exclude]
        self._follow_links = follow_links
        self.tops: dict[bytes, bytes] = {}
        """The path that is sent under each name."""
        for path in map(os.fsencode, paths):
            top = name_for(path, name)
            if self._excluded((top,), os.stat(path)):
                continue
            if top in self.tops:
                other = os.fsdecode(self.tops[top])
                raise _refused(path, f"and {other} would be stored under the same name")
            self.tops[top] = path
        if not self.tops:
            raise InvalidArgumentError("every path is excluded, so there is nothing to send")

    def walk(self) -> Iterator[Entry]:
        """Every entry, depth first. A link that the user names is always followed."""
        for name, path in self.tops.items():
            yield from self._walk(path, (name,), os.stat(path), (), True)

    def will_dangle(self, link: Entry) -> bool:
        """Whether a symbolic link leads to nothing that is sent along with it."""
        place, ahead, hops = list(link.place[:-1]), [link.place[-1]], 0
        while ahead:
            name = ahead.pop()
            if name == b"..":
                if not place:
                    return True
                place.pop()
            elif name not in (b"", b"."):
                place.append(name)
                if place[0] not in self.tops:
                    return True
                path = os.path.join(self.tops[place[0]], *place[1:])
                try:
                    status = os.stat(path, follow_symlinks=len(place) == 1)
                except OSError:
                    return True
                if self._excluded(place, status):
                    return True
                if stat.S_ISLNK(status.st_mode):
                    target, hops = os.readlink(path), hops + 1
                    if target.startswith(b"/") or hops > _MOST_LINK_HOPS:
                        return True
                    place.pop()
                    ahead += reversed(target.split(b"/"))
        return not place

    def _excluded(self, place: Sequence[bytes], status: os.stat_result) -> bool:
        return any(each.matches(place, stat.S_ISDIR(status.st_mode)) for each in self._patterns)

    def _walk(
        self,
        path: bytes,
        place: tuple[bytes, ...],
        status: os.stat_result,
        ancestors: tuple[tuple[int, int], ...],
        reachable: bool,
    ) -> Iterator[Entry]:
        mode = status.st_mode
        if stat.S_ISREG(mode):
            yield Entry(Kind.FILE, path, place, status, reachable and mode & 0o400 != 0)
        elif stat.S_ISLNK(mode):
            yield Entry(Kind.LINK, path, place, status, reachable)
        elif stat.S_ISDIR(mode):
            identity = (status.st_dev, status.st_ino)
            if identity in ancestors:
                raise _refused(path, "leads back to a folder that contains it")
            if len(ancestors) == stream.MAX_DEPTH:
                raise _refused(path, f"is more than {stream.MAX_DEPTH} folders deep")
            ancestors, reachable = (*ancestors, identity), reachable and mode & 0o500 == 0o500
            yield Entry(Kind.ENTER, path, place, status, reachable)
            prefix = os.path.join(path, b"")
            for name in sorted(os.listdir(path)):
                child, below = prefix + name, (*place, name)
                if found := self._status(child, below):
                    yield from self._walk(child, below, found, ancestors, reachable)
            yield Entry(Kind.LEAVE, path, place, status, reachable)
        else:
            raise _refused(path, "is a pipe, socket or device; leave it out with --exclude")

    def _status(self, path: bytes, place: tuple[bytes, ...]) -> os.stat_result | None:
        """None if it is excluded. What is so by its name alone may be a dead link, or vanish."""
        if not self._patterns:
            return os.stat(path, follow_symlinks=self._follow_links)
        if any(each.matches(place, is_folder=False) for each in self._patterns):
            return None
        status = os.stat(path, follow_symlinks=self._follow_links)
        return None if self._excluded(place, status) else status


def name_for(path: bytes, name: str | None) -> bytes:
    """The name that a path is stored under: `name`, or else its own."""
    if name is not None:
        try:
            return stream.checked_name(os.fsencode(name))
        except TransferError as error:
            raise InvalidArgumentError(str(error)) from None
    if own := os.path.basename(os.path.abspath(path)):
        return own
    raise InvalidArgumentError("the root folder has no name to be stored under")


def _refused(path: bytes, reason: str) -> InvalidArgumentError:
    return InvalidArgumentError(f"{os.fsdecode(path)} {reason}")
