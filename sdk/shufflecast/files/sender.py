"""Sends one transfer to a group's receivers and learns who has stored it."""

from __future__ import annotations

import contextlib
import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from shufflecast import DeadlineError, Group, Member, ShufflecastError
from shufflecast.files import stream
from shufflecast.files.packing import Batch, Tally
from shufflecast.files.pipeline import ReadAhead, Wire
from shufflecast.files.receiver import STALL_SECONDS, version_of
from shufflecast.files.replies import Answer, Collector, Verdict
from shufflecast.files.source import Pipe, Source
from shufflecast.files.stream import Header, Kind, Record, TransferError

_POLL_SECONDS = 0.02
_ABORT_SECONDS = 2.0
_KEEPALIVE_SECONDS = 1.0
# A plan travels this far ahead of its fill, so that the answers are in when the wire is free.
_PLANS_AHEAD = 4
_MESSAGES_QUEUED = 3

log = logging.getLogger("shufflecast")


def wait_for_receivers(group: Group, count: int, timeout: float | None) -> list[Member]:
    """Wait until `count` members are receivers, and return all that are. Senders do not count."""
    start = time.monotonic()
    while True:
        receivers = [member for member in group.members if version_of(member)]
        if len(receivers) >= count:
            return receivers
        if timeout is not None and time.monotonic() - start > timeout:
            raise DeadlineError(
                f"only {len(receivers)} of {count} receivers joined group {group.name!r} in time; "
                f"run `shufflecast recv {group.name} DIR` on each, with the same controller"
            )
        time.sleep(_POLL_SECONDS)


@dataclass
class _Question:
    """A batch whose plan has gone out, and the union of the answers so far."""

    batch: Batch
    unanswered: set[int]
    lacking: int = 0


class Sender:
    """One transfer to `receivers`. `progress(done, total)` counts bytes of file content."""

    def __init__(
        self,
        group: Group,
        source: Source | Pipe,
        receivers: Sequence[Member],
        *,
        progress: Callable[[int, int], None] = lambda done, total: None,
        stall_timeout: float = STALL_SECONDS,
    ) -> None:
        self.tally = Tally()
        self.relays: dict[int, int] = {}
        """The relay that last fed a member, by its id. The group forgets those that have left."""
        self._group = group
        self._source = source
        self._progress = progress
        self._stall_timeout = stall_timeout
        self._version = _common_version(source, receivers)
        self._transfer = secrets.randbits(64)
        self._news = threading.Event()
        self._collector = Collector(group, self._transfer, self._news.set)
        self._pending = {member.id: member for member in receivers}
        self._failures: dict[Member, str] = {}
        self._wire = Wire(group, self._news.set)
        self._questions: dict[int, _Question] = {}
        self._plans_sent = 0
        self._messages_sent = 0
        self._messages_ended = 0
        # A stall counts from the end of the last message that was not empty.
        self._last_full = 0
        self._last_sent = self._last_advanced = time.monotonic()

    def run(self) -> dict[Member, str]:
        """Send it. Return the receivers that have not stored it, each with the reason."""
        try:
            self._send_all()
            while self._pending:
                self._take_stock()
                self._give_up_if_stalled(self._pending, "it had not stored the files after")
        except BaseException as error:
            self._abort("it was stopped" if isinstance(error, KeyboardInterrupt) else str(error))
            raise
        self._wire.close()
        return self._failures

    def _send_all(self) -> None:
        steps = self._source.steps(self._version)
        with contextlib.closing(ReadAhead(steps, self._news.set)) as reader:
            while self._questions or not reader.ended:
                if not self._pending:
                    self._abort("no receiver could store the files")
                    return
                if len(self._wire) < _MESSAGES_QUEUED and (parts := self._compose(reader)):
                    self._send(parts)
                    continue
                self._take_stock()
                if oldest := next(iter(self._questions.values()), None):
                    self._give_up_if_stalled(oldest.unanswered, "it took nothing for")
                # An empty message keeps the other receivers from giving up, and has the
                # transport notice a dead one. A sender that is stuck on its own disk sends none.
                is_quiet = time.monotonic() - self._last_sent > _KEEPALIVE_SECONDS
                if is_quiet and not self._wire and (self._questions or reader.is_idle):
                    self._send([])

    def _compose(self, reader: ReadAhead) -> list[bytes]:
        """All that can go out now: new plans, and the oldest fill if all have answered."""
        if self._version == 1:
            return batch.whole(self.tally) if (batch := reader.take()) else []
        fill, plans = [], []
        for number, oldest in list(self._questions.items())[:1]:
            if oldest.unanswered.isdisjoint(self._pending):
                fill = oldest.batch.fill(oldest.lacking, self.tally)
                del self._questions[number]
        while len(self._questions) < _PLANS_AHEAD and (batch := reader.take()):
            self._questions[self._plans_sent] = _Question(batch, set(self._pending))
            self._plans_sent += 1
            plans += batch.plan()
        return plans + fill

    def _send(self, parts: list[bytes]) -> None:
        self._wire.put(self._message(parts), self.tally.total)
        self._messages_sent += 1
        if parts:
            self._last_full = self._messages_sent
        self._last_sent = time.monotonic()

    def _message(self, parts: list[bytes]) -> bytes:
        header = Header(self._transfer, self._messages_sent, self._version)
        return b"".join([header.encode(), *parts])

    def _take_stock(self) -> None:
        """Wait a moment for news, and take all of it in."""
        self._news.wait(_POLL_SECONDS)
        self._news.clear()
        # A receiver hands in its receipt and then leaves, so the roster is read first, and a
        # receipt that came as a message is given a moment to pass through the collector's thread.
        gone = self._pending.keys() - {member.id for member in self._group.members}
        self._take_replies()
        if not gone.isdisjoint(self._pending):
            time.sleep(_POLL_SECONDS)
            self._take_replies()
        if self._messages_ended < self._last_full:
            self._last_advanced = time.monotonic()
        for reasons in self._wire.ended():
            self._messages_ended += 1
            members = self._group.stats().members
            self.relays |= {key: each.via for key, each in members.items() if each.via}
            for member_id, reason in reasons.items():
                self._settle(member_id, reason)
        self._progress(self._wire.done, self._source.manifest.size)
        for member_id in gone:
            self._settle(member_id, "it left the group before it had stored the files")

    def _take_replies(self) -> None:
        for member_id, reply in self._collector.collect():
            if not isinstance(reply, Answer):
                self._settle(member_id, None if reply.verdict is Verdict.STORED else reply.reason)
            elif (asked := self._questions.get(reply.plan)) and member_id in asked.unanswered:
                asked.unanswered.remove(member_id)
                asked.lacking |= reply.lacking

    def _give_up_if_stalled(self, awaited: Iterable[int], reason: str) -> None:
        if time.monotonic() - self._last_advanced > self._stall_timeout:
            self._wire.give_up(late := self._pending.keys() & awaited)
            for member_id in late:
                self._settle(member_id, f"{reason} {self._stall_timeout:g} s")

    def _settle(self, member_id: int, failure: str | None) -> None:
        member = self._pending.pop(member_id, None)
        if member is not None and failure is not None:
            self._failures[member] = failure

    def _abort(self, reason: str) -> None:
        self._wire.close()
        record = Record(Kind.ABORT, body=reason.encode(errors="backslashreplace"))
        # A receiver that misses this notices that the sender has left.
        with contextlib.suppress(ShufflecastError):
            message = self._message([record.encode()])
            self._group.send(message, timeout=_ABORT_SECONDS, exclude=self._wire.given_up)


def _common_version(source: Source | Pipe, receivers: Sequence[Member]) -> int:
    older = [member for member in receivers if version_of(member) < stream.VERSION]
    if not older:
        return stream.VERSION
    who = f"{older[0]}{f' and {len(older) - 1} more' if len(older) > 1 else ''}"
    if isinstance(source, Pipe) or len(source.manifest.names) > 1:
        raise TransferError(
            f"an older release runs at {who}, and cannot take a pipe or several paths; "
            "upgrade it, or send one file or folder"
        )
    log.warning(
        "an older release runs at %s, so everything is sent in full, "
        "and hard links and holes arrive as full copies",
        who,
    )
    return 1
