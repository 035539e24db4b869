"""What the commands print. File names and labels come from other hosts, and must stay text."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, NoReturn

from shufflecast.files.stream import UNKNOWN_SIZE

if TYPE_CHECKING:
    from tqdm import tqdm


def printable(text: str) -> str:
    """Spell out control characters, and the bytes of a name that is not UTF-8."""
    return "".join(char if char.isprintable() else _escape(char) for char in text)


def _escape(char: str) -> str:
    if "\udc80" <= char <= "\udcff":
        return f"\\x{ord(char) - 0xDC00:02x}"
    return char.encode("unicode_escape").decode()


def say(line: str) -> None:
    """Print one line of a command's result."""
    print(_encodable(printable(line), sys.stdout.encoding), flush=True)


def warn(line: str) -> None:
    """Print one line for the person at the terminal."""
    print(printable(line), file=sys.stderr, flush=True)


def _encodable(text: str, encoding: str) -> str:
    return text.encode(encoding, "backslashreplace").decode(encoding)


def describe(error: BaseException) -> str:
    """An error's cause, without Python's `[Errno 2]`."""
    if isinstance(error, OSError) and error.strerror:
        if isinstance(error.filename, (str, bytes, os.PathLike)):
            return f"{os.fsdecode(error.filename)}: {error.strerror}"
        return error.strerror
    return str(error)


def size_text(size: float) -> str:
    """A byte count in decimal units."""
    if size < 1000:
        return f"{size:.0f} B"
    for unit in ("kB", "MB", "GB"):
        size /= 1000
        if size < 999.95:
            return f"{size:.1f} {unit}"
    return f"{size / 1000:.1f} TB"


def rate_text(size: int, seconds: float) -> str:
    """The rate of a transfer, in the unit that links are sold in."""
    megabits = size * 8 / 1e6 / max(seconds, 1e-6)
    return f"{megabits:,.{0 if megabits >= 100 else 1}f} Mbit/s"


def counted(count: int, noun: str) -> str:
    """`1 file`, `2 files`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def say_table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows in aligned columns."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


class ProgressBar:
    """A `progress(done, total)` callback that draws on stderr, from its first call to `close`."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._bar: tqdm[NoReturn] | None = None

    def __call__(self, done: int, total: int) -> None:
        if not self._shown:
            return
        if self._bar is None:
            # Importing it takes longer than many a transfer.
            from tqdm import tqdm

            known = total if total < UNKNOWN_SIZE else None
            self._bar = tqdm(total=known, unit="B", unit_scale=True, leave=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        """Wipe the bar. The next call starts a new one."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None


class LogFormatter(logging.Formatter):
    """Keeps each log message on one line of plain text."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))
