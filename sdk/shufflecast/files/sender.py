"""Sends one transfer to a group's receivers and learns who has stored it."""

from __future__ import annotations

import contextlib
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from shufflecast import DeadlineError, DeliveryError, Group, Member, ShufflecastError
from shufflecast.files.receipts import Collector, Verdict
from shufflecast.files.receiver import LABEL_PREFIX, STALL_SECONDS
from shufflecast.files.source import Piece, Source
from shufflecast.files.stream import Header, Kind, Record

_POLL_SECONDS = 0.02
_ABORT_SECONDS = 2.0


def wait_for_receivers(group: Group, count: int, timeout: float | None) -> list[Member]:
    """Wait until `count` members are receivers, and return all that are. Senders do not count."""
    start = time.monotonic()
    while True:
        receivers = [member for member in group.members if member.label.startswith(LABEL_PREFIX)]
        if len(receivers) >= count:
            return receivers
        if timeout is not None and time.monotonic() - start > timeout:
            raise DeadlineError(
                f"only {len(receivers)} of {count} receivers joined group {group.name!r} in time; "
                f"run `shufflecast recv {group.name} DIR` on each, with the same controller"
            )
        time.sleep(_POLL_SECONDS)


class Sender:
    """One transfer to `receivers`. `progress(done, total)` counts bytes of file content."""

    def __init__(
        self,
        group: Group,
        source: Source,
        receivers: Sequence[Member],
        *,
        progress: Callable[[int, int], None] = lambda done, total: None,
        stall_timeout: float = STALL_SECONDS,
    ) -> None:
        self._group = group
        self._source = source
        self._progress = progress
        self._stall_timeout = stall_timeout
        self._transfer = secrets.randbits(64)
        self._collector = Collector(group, self._transfer)
        self._pending = {member.id: member for member in receivers}
        self._failures: dict[Member, str] = {}
        # Each of these would otherwise cost every later message a whole member timeout.
        self._given_up: set[int] = set()
        self._pieces_sent = 0
        self._content_sent = 0

    def run(self) -> dict[Member, str]:
        """Send it. Return the receivers that have not stored it, each with the reason."""
        try:
            self._send_all()
        except BaseException as error:
            self._abort("it was stopped" if isinstance(error, KeyboardInterrupt) else str(error))
            raise
        deadline = time.monotonic() + self._stall_timeout
        while self._pending and time.monotonic() < deadline:
            self._take_stock(wait=_POLL_SECONDS)
        for member_id in list(self._pending):
            self._settle(member_id, f"it had not stored the files after {self._stall_timeout:g} s")
        return self._failures

    def _send_all(self) -> None:
        with (
            contextlib.closing(self._source.pieces(self._transfer)) as pieces,
            ThreadPoolExecutor(1, "read-ahead") as reader,
        ):
            for piece in _read_ahead(pieces, reader):
                if not self._pending:
                    self._abort("no receiver could store the files")
                    return
                self._send(piece)

    def _send(self, piece: Piece) -> None:
        def on_progress(done: int, total: int) -> None:
            content = self._content_sent + piece.content * done // total
            self._progress(content, self._source.totals.size)
            self._take_stock()

        try:
            self._group.send(piece.message, progress=on_progress, exclude=self._given_up)
        except DeliveryError as error:
            self._given_up.update(error.failed)
            self._take_stock()
            for member_id, reason in error.reasons.items():
                self._settle(member_id, reason)
        on_progress(1, 1)
        self._pieces_sent += 1
        self._content_sent += piece.content

    def _take_stock(self, wait: float = 0.0) -> None:
        # A receiver hands in its receipt and then leaves, so the roster is read first, and a
        # receipt that came as a message is given a moment to pass through the collector's thread.
        gone = self._pending.keys() - {member.id for member in self._group.members}
        for member_id, receipt in self._collector.collect(_POLL_SECONDS if gone else wait).items():
            self._settle(member_id, None if receipt.verdict is Verdict.STORED else receipt.reason)
        for member_id in gone:
            self._settle(member_id, "it left the group before it had stored the files")

    def _settle(self, member_id: int, failure: str | None) -> None:
        member = self._pending.pop(member_id, None)
        if member is not None and failure is not None:
            self._failures[member] = failure

    def _abort(self, reason: str) -> None:
        record = Record(Kind.ABORT, body=reason.encode(errors="backslashreplace"))
        message = Header(self._transfer, self._pieces_sent).encode() + record.encode()
        # A receiver that misses this notices that the sender has left.
        with contextlib.suppress(ShufflecastError):
            self._group.send(message, timeout=_ABORT_SECONDS, exclude=self._given_up)


def _read_ahead(pieces: Iterator[Piece], reader: ThreadPoolExecutor) -> Iterator[Piece]:
    """Yield each piece while the next is being read from the disk."""

    def read() -> Piece | None:
        return next(pieces, None)

    upcoming = reader.submit(read)
    while (piece := upcoming.result()) is not None:
        upcoming = reader.submit(read)
        yield piece
