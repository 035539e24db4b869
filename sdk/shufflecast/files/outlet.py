"""Writes one transfer of one file to a pipe, as it arrives."""

from __future__ import annotations

import os
import select
from collections.abc import Iterable, Sequence

from shufflecast.files import syscalls
from shufflecast.files.holdings import Held
from shufflecast.files.stream import Kind, Manifest, Record, TransferError

_ONE_FILE = "standard output takes one file only; receive into a folder, or send a tar archive"


class Outlet:
    """A `Target` that has nothing to reuse, and cannot take back what it has written."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def describe(self, what: str) -> str:
        return f"{what} on standard output"

    def begin(self, manifest: Manifest) -> None:
        if manifest.entries != 1:
            raise TransferError(_ONE_FILE)

    def find(self, plan: Sequence[Record]) -> Iterable[Held | None]:
        return (None for record in plan if record.kind is Kind.BLOCK)

    def create(self, entry: Record) -> None:
        if entry.kind is not Kind.FILE:
            raise TransferError(_ONE_FILE)

    def write(self, content: memoryview) -> None:
        while content:
            try:
                content = content[os.write(self._descriptor, content) :]
            except BlockingIOError:
                select.select([], [self._descriptor], [])

    def skip(self, size: int) -> None:
        for piece in syscalls.zeros(size):
            self.write(piece)

    def reuse(self, block: Record, held: Held) -> None:
        raise AssertionError("an outlet finds no block")

    def finish(self, record: Record) -> None:
        """A pipe has no mode and no time."""

    def end(self) -> Sequence[str]:
        return ()

    def close(self, *, keep: bool) -> None:
        """The descriptor is the caller's."""
