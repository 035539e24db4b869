"""One outgoing message: what to send to whom, and when to stop waiting for a member. No I/O.

Members that hear multicast form the pack. A pass multicasts the message from the first byte that
the pack lacks, inside a window that starts at its slowest member. A member that holds the others up
without making progress is left behind, and a later pass serves all such members together. A member
that answers polls but gets no data is sent the rest by unicast, until it hears multicast again.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from shufflecast.transport.route import Route
from shufflecast.transport.wire import FIRST_WINDOW, MAX_UNICAST_CHUNK, Credit, State, span

_FIRST_POLL = 0.04
_SLOWEST_POLL = 0.5
_STALL = 0.3
"""Without data for this long, or with a poll unanswered, something is wrong."""
_STUCK = 3.0
"""Data may be arriving, but no chunk has been completed for this long."""
_NOT_DATA = 4096
"""A meter may grow by this much from NORM's commands alone."""
_PROBE_INTERVAL = 0.25
_PROBE_SIZE = 20_000
_UNICAST_WINDOW = 2**21
_UNICAST_MEMORY = 2**25


class Pace(NamedTuple):
    """What the network allows now."""

    chunk: int
    window: int
    round_trip: float
    chunk_time: float
    multicast: bool = True
    """False if the switches cannot carry this sender's multicast."""
    unicast_cap: float = math.inf
    """In bytes a second."""


@dataclass
class Output:
    """What the transfer wants done, in this order. Ranges are (start, end)."""

    release: int = 0
    """Chunks that end here or before need no more repair."""
    multicast: list[tuple[int, int]] = field(default_factory=list)
    probe: tuple[int, int] | None = None
    unicast: list[tuple[int, int, int]] = field(default_factory=list)
    polls: list[int] = field(default_factory=list)
    fallbacks: list[int] = field(default_factory=list)


@dataclass(eq=False)
class _Receiver:
    id: int
    route: Route
    progress_at: float
    heard_at: float
    polled_at: float
    owed_since: float
    """Since when it has lacked something that was sent, without being unresponsive."""
    data_at: float
    asked_at: float = math.inf
    """When the oldest unanswered poll went."""
    answered: bool = False
    have: int = 0
    received: int = 0
    limit: int = FIRST_WINDOW
    full: bool = False
    metered: int = 0
    behind: bool = False
    unicast_cursor: int = 0


class Transfer:
    def __init__(
        self, size: int, routes: Mapping[int, Route], now: float, *, grace: float, patience: float
    ) -> None:
        """`grace` is how long a member may hold others up, `patience` how long it may stall."""
        self.failures: dict[int, str] = {}
        self._span = span(size)
        self._grace = grace
        self._patience = patience
        self._open = {
            id: _Receiver(id, route, now, now, now, now, now, behind=route.absent)
            for id, route in routes.items()
        }
        self._cursor = 0
        self._stall = _STALL
        self._held_since = math.inf
        self._unicast_at = now

    @property
    def finished(self) -> bool:
        return not self._open

    @property
    def progress(self) -> int:
        """What the slowest member that is still served has."""
        return min((receiver.received for receiver in self._open.values()), default=self._span)

    def paces(self, member: int) -> bool:
        """Whether multicast has to go at a rate that suits this member."""
        receiver = self._open.get(member)
        return receiver is not None and receiver.route.multicast and not receiver.behind

    def handle(self, credit: Credit, now: float) -> None:
        receiver = self._open.get(credit.member)
        if receiver is None:
            return
        if credit.state == State.DONE:
            del self._open[receiver.id]
            return
        if credit.state == State.DROPPED:
            self.fail(receiver.id, "dropped it, out of memory or after losing touch with us")
            return
        if self._silent(receiver, now):
            receiver.owed_since = now
        if credit.received > receiver.received or credit.limit > receiver.limit:
            receiver.progress_at = now
        # It takes two readings to show that nothing arrives, however late the first comes.
        if not receiver.answered or credit.meter.bytes > receiver.metered + _NOT_DATA:
            receiver.data_at, receiver.metered = now, credit.meter.bytes
        receiver.heard_at, receiver.asked_at, receiver.answered = now, math.inf, True
        receiver.have = max(receiver.have, credit.have)
        receiver.received = max(receiver.received, credit.received)
        receiver.limit = max(receiver.limit, credit.limit)
        receiver.full = credit.state == State.FULL

    def fail(self, member: int, reason: str) -> None:
        if self._open.pop(member, None):
            self.failures[member] = reason

    def excuse(self, member: int) -> None:
        """A member has left. If it never saw this message, it left first and is owed nothing."""
        if member in self._open and not self._open[member].answered:
            del self._open[member]

    def give_up(self, now: float) -> None:
        for receiver in list(self._open.values()):
            self._abandon(receiver, now)

    def step(self, now: float, pace: Pace, *, timers: bool, probed_at: float) -> Output:
        """Call after each credit, and with `timers` every few tens of milliseconds."""
        output = Output()
        if timers:
            self._stall = max(_STALL, 4 * pace.round_trip)
            self._watch(now, pace, output)
        direct: list[_Receiver] = []
        pack: list[_Receiver] = []
        behind: list[_Receiver] = []
        for receiver in self._open.values():
            if not (pace.multicast and receiver.route.multicast):
                receiver.behind = True
                direct.append(receiver)
            else:
                (behind if receiver.behind else pack).append(receiver)
        if not pack and any(self._ready(receiver, now) for receiver in behind):
            pack = self._start_pass(behind, now, output)
        if pack:
            self._multicast(pack, pace, output)
        elif direct and pace.multicast and now - probed_at >= _PROBE_INTERVAL:
            output.release, output.probe = self._span, (0, min(self._span, _PROBE_SIZE))
        if direct:
            self._unicast(direct, now, pace, output)
        return output

    def _start_pass(self, pack: list[_Receiver], now: float, output: Output) -> list[_Receiver]:
        for receiver in pack:
            receiver.behind, receiver.owed_since = False, now
        self._cursor, output.release = 0, self._span
        return pack

    def _multicast(self, pack: list[_Receiver], pace: Pace, output: Output) -> None:
        floor = min(receiver.have for receiver in pack)
        limit = min(self._span, *(receiver.limit for receiver in pack))
        output.release = max(output.release, floor)
        cursor = max(self._cursor, floor)
        while cursor < limit:
            end = min(cursor + pace.chunk, limit)
            if end - floor > pace.window and cursor > floor:
                break
            output.multicast.append((cursor, end))
            cursor = end
        self._cursor = cursor

    def _unicast(self, direct: list[_Receiver], now: float, pace: Pace, output: Output) -> None:
        window = min(_UNICAST_WINDOW, _UNICAST_MEMORY // len(direct))
        chunk = int(min(MAX_UNICAST_CHUNK, window // 2, pace.unicast_cap * _FIRST_POLL))
        for receiver in sorted(direct, key=lambda receiver: receiver.unicast_cursor):
            cursor = max(receiver.unicast_cursor, receiver.have)
            stop = min(self._span, receiver.limit)
            while cursor < stop and cursor + chunk - receiver.have <= window:
                if self._unicast_at > now:
                    break
                end = min(cursor + chunk, stop)
                output.unicast.append((receiver.id, cursor, end))
                self._unicast_at = max(self._unicast_at, now - _FIRST_POLL)
                self._unicast_at += (end - cursor) / pace.unicast_cap
                cursor = end
            receiver.unicast_cursor = cursor

    def _silent(self, receiver: _Receiver, now: float) -> bool:
        return now - receiver.asked_at > self._stall

    def _out_of_room(self, receiver: _Receiver) -> bool:
        return receiver.full and receiver.have >= min(receiver.limit, self._span)

    def _ready(self, receiver: _Receiver, now: float) -> bool:
        return not (self._silent(receiver, now) or self._out_of_room(receiver))

    def _abandon(self, receiver: _Receiver, now: float) -> None:
        receiver.route.absent = self._silent(receiver, now)
        if receiver.route.absent or not receiver.answered:
            reason = f"has not answered for {now - receiver.heard_at:.1f} s"
        elif self._out_of_room(receiver):
            reason = "is not calling recv, and its backlog is full"
        else:
            reason = f"had received {receiver.received} of {self._span} bytes"
        self.fail(receiver.id, reason)

    def _watch(self, now: float, pace: Pace, output: Output) -> None:
        for receiver in list(self._open.values()):
            if pace.multicast and receiver.route.multicast:
                owed = not receiver.behind and receiver.have < self._cursor
            else:
                owed = receiver.have < receiver.unicast_cursor
            if not owed:
                receiver.owed_since = now
                if self._ready(receiver, now):
                    receiver.progress_at = now  # it is waiting for us, not we for it
            if now - receiver.progress_at > self._patience:
                self._abandon(receiver, now)
                continue
            if owed:
                self._check_path(receiver, now, pace, output)
            interval = max(_FIRST_POLL, 2 * pace.chunk_time, (now - receiver.progress_at) / 4)
            if now - max(receiver.heard_at, receiver.polled_at) >= min(interval, _SLOWEST_POLL):
                receiver.polled_at, receiver.asked_at = now, min(receiver.asked_at, now)
                output.polls.append(receiver.id)
        self._leave_stragglers(now)

    def _check_path(self, receiver: _Receiver, now: float, pace: Pace, output: Output) -> None:
        # Measured up to its last answer: silence says nothing about the path.
        waited = receiver.heard_at - max(receiver.owed_since, receiver.progress_at)
        starved = min(waited, receiver.heard_at - receiver.data_at) > self._stall
        stuck = waited > max(_STUCK, 10 * self._stall, 4 * pace.chunk_time)
        if not (pace.multicast and receiver.route.multicast):
            if stuck:  # the connection broke, and took what was queued with it
                receiver.unicast_cursor, receiver.owed_since = receiver.have, now
        elif starved or stuck:
            receiver.route.fall_back(now)
            receiver.unicast_cursor, receiver.owed_since = receiver.have, now
            output.fallbacks.append(receiver.id)

    def _leave_stragglers(self, now: float) -> None:
        hearing = [receiver for receiver in self._open.values() if receiver.route.multicast]
        stragglers = [each for each in hearing if not each.behind and not self._ready(each, now)]
        if not (stragglers and any(self._ready(receiver, now) for receiver in hearing)):
            self._held_since = math.inf
            return
        self._held_since = min(self._held_since, now)
        if now - self._held_since >= self._grace:
            self._held_since = math.inf
            for receiver in stragglers:
                receiver.behind = True
                receiver.route.stalls += 1
