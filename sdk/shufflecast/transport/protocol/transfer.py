"""One outgoing parcel: what to send by which plan, and when to stop waiting for a member.

The members that are being served form the pack. A pass sends the parcel from the first byte that
the pack lacks, inside a window that starts at its slowest member. A member that holds the others up
without making progress is left behind, and a later pass serves all such members together.

Relays keep nothing and decide nothing. When a way fails, the sender makes a plan without it and
begins a new lap, from the first byte that anyone lacks. That is at most a window back.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from shufflecast.transport.protocol.plan import SMALLEST_STREAM_CHUNK, Plan
from shufflecast.transport.protocol.route import Route, Routes
from shufflecast.transport.protocol.wire import (
    FIRST_WINDOW,
    MAX_STREAM_CHUNK,
    MAX_UNICAST_CHUNK,
    Complaint,
    Credit,
    State,
)

LARGEST_WINDOW = 2**24
SILENT = "has not answered"

_FIRST_POLL = 0.04
_SLOWEST_POLL = 0.5
_INDIRECT_POLL = 0.15
"""Credits for a stream are rarer, and those through a gatherer later. All answer polls directly."""
_STALL = 0.3
"""Without data for this long, or with a poll unanswered, something is wrong."""
_STUCK = 3.0
"""Data may be arriving, but no chunk has been completed for this long."""
_NOT_DATA = 4096
"""A meter may grow by this much from NORM's commands alone."""
_HELD_BACK = 2**23
_LAST_CHUNK = 3 * 2**17
"""The link is idle while receivers check the last chunk, so the last ones halve down to this."""
_PROBE_INTERVAL = 0.25
_PROBE_SIZE = 20_000


class Pace(NamedTuple):
    """What the sender's own multicast allows now."""

    chunk: int
    window: int
    round_trip: float
    chunk_time: float
    unicast_cap: float = math.inf
    """In bytes a second."""
    smallest_part: int = SMALLEST_STREAM_CHUNK
    """Below this, a relay would take longer over a chunk than its link does."""


class Sending(NamedTuple):
    """A chunk, whether to multicast it, and the members to stream it to."""

    start: int
    end: int
    multicast: bool
    children: tuple[int, ...]


@dataclass
class Output:
    """What the transfer wants done, in this order."""

    new_lap: bool = False
    """What is still queued from earlier laps is of no use."""
    release: int = 0
    """Chunks that end here or before need no more repair."""
    polls: list[int] = field(default_factory=list)
    chunks: list[Sending] = field(default_factory=list)
    probe: tuple[int, int] | None = None
    doubted: list[int] = field(default_factory=list)
    """Members that may be hearing only our smaller packets, or none."""


@dataclass(eq=False, slots=True)
class _Receiver:
    id: int
    route: Route
    progress_at: float
    heard_at: float
    polled_at: float
    owed_since: float
    """Since when it has lacked something that its feeder has, without being unresponsive."""
    data_at: float
    asked_at: float = math.inf
    """When the oldest unanswered poll went."""
    answered: bool = False
    have: int = 0
    received: int = 0
    limit: int = FIRST_WINDOW
    full: bool = False
    metered: int | None = None
    behind: bool = False
    doubted: bool = False
    accused_at: float = math.inf
    """When its feeder said that it cannot reach it."""


class Transfer:
    def __init__(
        self,
        span: int,
        members: Iterable[int],
        routes: Routes,
        now: float,
        *,
        grace: float,
        patience: float,
    ) -> None:
        """`grace` is how long a member may hold others up, `patience` how long it may stall."""
        self.failures: dict[int, str] = {}
        self.plan: Plan | None = None
        self.lap = 0
        self._span = span
        self._routes = routes
        self._grace = grace
        self._patience = patience
        self._open = {
            id: _Receiver(id, routes.of[id], now, now, now, now, now, behind=routes.of[id].absent)
            for id in members
        }
        self._planned = -1  # the routes' version, or -1 if the pack has changed since
        self._go_back = self._roll_call = False
        self._cursor = 0
        self._stall = _STALL
        self._answer_time = 0.0
        self._held_since = math.inf
        self._unicast_at = now

    @property
    def finished(self) -> bool:
        return not self._open

    @property
    def progress(self) -> int:
        """What the slowest member that is still served has."""
        return min((receiver.received for receiver in self._open.values()), default=self._span)

    def lacks(self, member: int, end: int) -> bool:
        return member in self._open and self._open[member].have < end

    def paces(self, member: int) -> bool:
        """Whether our multicast has to go at a rate that suits this member."""
        receiver = self._open.get(member)
        return receiver is not None and not receiver.behind and self._routes.listens(member)

    def handle(self, credit: Credit, now: float) -> None:
        """Take a member's own credit."""
        receiver = self._open.get(credit.member)
        if receiver is None:
            return
        if credit.state == State.DROPPED:
            self.fail(receiver.id, "dropped it, out of memory or after losing touch with us")
            return
        if receiver.asked_at < now:
            self._answer_time += (
                min(now - receiver.asked_at, self._stall) - self._answer_time
            ) / 16
        # It takes two readings to show that nothing arrives, however late the first comes.
        if receiver.metered is None or credit.meter.bytes > receiver.metered + _NOT_DATA:
            receiver.data_at, receiver.metered = now, credit.meter.bytes
        # Only an answer to a later poll shows that the way has failed, and not the member.
        if receiver.accused_at < receiver.polled_at and self.plan and credit.state != State.DONE:
            self._break(receiver, self.plan, now)
        receiver.full = credit.state == State.FULL
        self._advance(receiver, credit, now)

    def handle_gathered(self, members: Iterable[int], credit: Credit, now: float) -> None:
        """Take a credit that holds for each of `members`."""
        for member in members:
            if receiver := self._open.get(member):
                self._advance(receiver, credit, now)

    def confirm(self, member: int) -> None:
        self._open.pop(member, None)

    def complain(self, feeder: int, complaint: Complaint, now: float) -> None:
        """Take a feeder's word about one of its streams. The sender complains too."""
        receiver, plan = self._open.get(complaint.child), self.plan
        if not (receiver and plan and feeder in plan.roles) or complaint.lap != self.lap:
            return
        role = plan.roles[feeder]
        if receiver.behind or receiver.id not in role.children:
            return
        if not complaint.slow and receiver.accused_at > now:
            receiver.accused_at = now
            # Others may have failed with it, and a new lap should start from what all have by now.
            self._roll_call = True
        elif complaint.slow and len(role.children) + bool(role.listeners) == 1:
            self._routes.slow(feeder, receiver.id, now)  # with more, the plan itself slows it

    def refused(self, member: int, now: float) -> None:
        """Nothing listens at a member's port, so there is no point in waiting for its answer."""
        if (receiver := self._open.get(member)) and not receiver.behind:
            receiver.asked_at = min(receiver.asked_at, now - 2 * self._stall)
            self._leave_behind(receiver)

    def fail(self, member: int, reason: str) -> None:
        if self._open.pop(member, None):
            self.failures[member] = reason
        self._lose(member)

    def excuse(self, member: int) -> None:
        """A member has left. If it never saw this message, it left first and is owed nothing."""
        if member in self._open and not self._open[member].answered:
            del self._open[member]
        self._lose(member)

    def give_up(self, now: float) -> None:
        for receiver in list(self._open.values()):
            self._abandon(receiver, now)

    def step(self, now: float, pace: Pace, *, timers: bool, probed_at: float) -> Output:
        """Call after each credit, and with `timers` every few tens of milliseconds."""
        output = Output()
        if timers:
            self._stall = max(_STALL, 4 * pace.round_trip, 4 * self._answer_time)
            self._watch(now, pace, output)
        pack = [receiver for receiver in self._open.values() if not receiver.behind]
        if not pack:
            pack = self._start_pass(now)
        if not pack:
            return output
        if self._planned != self._routes.version or self.plan is None:
            self.plan = self._replan(pack, now, output)
        self._send(pack, self.plan, now, pace, output)
        deaf = self._routes.speaks and not self.plan.own.listeners
        if deaf and now - probed_at >= _PROBE_INTERVAL:
            output.release, output.probe = self._span, (0, min(self._span, _PROBE_SIZE))
        return output

    def _advance(self, receiver: _Receiver, credit: Credit, now: float) -> None:
        if credit.state == State.DONE:
            del self._open[receiver.id]
            return
        if self._silent(receiver, now):
            receiver.owed_since = now
        if credit.received > receiver.received or credit.limit > receiver.limit:
            receiver.progress_at = now
        receiver.heard_at, receiver.asked_at, receiver.answered = now, math.inf, True
        receiver.have = max(receiver.have, credit.have)
        receiver.received = max(receiver.received, credit.received)
        receiver.limit = max(receiver.limit, credit.limit)

    def _lose(self, member: int) -> None:
        if self.plan and member in self.plan.roles:
            self._planned = -1

    def _break(self, receiver: _Receiver, plan: Plan, now: float) -> None:
        receiver.accused_at, self._go_back, self._planned = math.inf, True, -1
        if receiver.id in plan.roles:
            self._routes.broken(plan.roles[receiver.id].feeder, receiver.id, now)

    def _leave_behind(self, receiver: _Receiver) -> None:
        receiver.behind, receiver.accused_at = True, math.inf
        receiver.route.stalls += 1
        self._planned = -1

    def _start_pass(self, now: float) -> list[_Receiver]:
        ready = [receiver for receiver in self._open.values() if self._ready(receiver, now)]
        if not ready:
            return []
        # Multicast costs no more for members that are not ready yet, and they may soon be.
        pack = [
            each
            for each in self._open.values()
            if self._ready(each, now) or self._routes.listens(each.id) or each.full
        ]
        for receiver in pack:
            receiver.behind = False
        self._go_back, self._planned = True, -1
        return pack

    def _replan(self, pack: list[_Receiver], now: float, output: Output) -> Plan:
        old, plan = self.plan, self._routes.plan([receiver.id for receiver in pack], self._span)
        self._planned = self._routes.version
        if old and (self._go_back or (plan is not old and _moves_data(old, plan))):
            self._cursor, output.new_lap, output.release = 0, True, self._span
            self.lap += 1
            same_packets = plan.own.packet_size == old.own.packet_size
            for receiver in pack:
                receiver.accused_at = math.inf
                # What is known of a way that stays the same still holds, so all fail over together.
                before, role = old.roles.get(receiver.id), plan.roles[receiver.id]
                if not (same_packets and before and role.listens and before[:2] == role[:2]):
                    receiver.owed_since, receiver.metered, receiver.doubted = now, None, False
        self._go_back = False
        for receiver in pack:
            receiver.route.via, receiver.route.via_multicast = plan.roles[receiver.id][:2]
            if plan.id and (output.new_lap or receiver.id not in plan.told):
                plan.told.add(receiver.id)
                self._poll(receiver, now, output)
        return plan

    def _send(
        self, pack: list[_Receiver], plan: Plan, now: float, pace: Pace, output: Output
    ) -> None:
        floor = min(receiver.have for receiver in pack)
        limit = min(self._span, *(receiver.limit for receiver in pack))
        own, chunk, reach = plan.own, pace.chunk, math.inf
        heard = min((self._have(id) for id in own.listeners), default=self._span)
        if plan.outsiders:
            # Each hop holds a chunk back for as long as it takes, so a deep plan wants small ones.
            largest = MAX_STREAM_CHUNK if plan.id else MAX_UNICAST_CHUNK
            least = min(pace.smallest_part, max(_HELD_BACK // plan.depth, SMALLEST_STREAM_CHUNK))
            fine = min(max(self._span // (10 * plan.depth), least), largest)
            chunk = int(min(fine, chunk if own.listeners else fine, pace.unicast_cap * _FIRST_POLL))
            reach = floor + min(FIRST_WINDOW + 2 * plan.depth * chunk, LARGEST_WINDOW)
        cursor = max(self._cursor, floor)
        if own.listeners:
            reach = min(reach, heard + pace.window)
            # A listener that relays needs a chunk again, although it has it, for those after it.
            output.release = max(output.release, floor if plan.relayed else heard)
        while cursor < limit and self._unicast_at <= now:
            end = min(cursor + chunk, limit)
            if self._span - cursor > _LAST_CHUNK:
                end = min(end, (cursor + self._span) // 2)
            if end > reach and cursor > floor:
                break
            children = tuple(id for id in own.children if plan.relayed or self.lacks(id, end))
            multicast = bool(own.listeners) and (plan.relayed or heard < end)
            output.chunks.append(Sending(cursor, end, multicast, children))
            self._unicast_at = max(self._unicast_at, now - _FIRST_POLL)
            self._unicast_at += len(children) * (end - cursor) / pace.unicast_cap
            cursor = end
        self._cursor = cursor

    def _have(self, member: int) -> int:
        receiver = self._open.get(member)
        return self._span if receiver is None else receiver.have

    def _silent(self, receiver: _Receiver, now: float) -> bool:
        return now - receiver.asked_at > self._stall

    def _out_of_room(self, receiver: _Receiver) -> bool:
        return receiver.full and receiver.have >= min(receiver.limit, self._span)

    def _ready(self, receiver: _Receiver, now: float) -> bool:
        return not (self._silent(receiver, now) or self._out_of_room(receiver))

    def _abandon(self, receiver: _Receiver, now: float) -> None:
        if self._silent(receiver, now):
            self._routes.give_up_on(receiver.route)
        if self._silent(receiver, now) or not receiver.answered:
            reason = f"{SILENT} for {now - receiver.heard_at:.1f} s"
        elif self._out_of_room(receiver):
            reason = "is not calling recv, and its backlog is full"
        else:
            reason = f"had received {receiver.received} of {self._span} bytes"
        self.fail(receiver.id, reason)

    def _poll(self, receiver: _Receiver, now: float, output: Output) -> None:
        receiver.polled_at, receiver.asked_at = now, min(receiver.asked_at, now)
        if receiver.id not in output.polls:
            output.polls.append(receiver.id)

    def _watch(self, now: float, pace: Pace, output: Output) -> None:
        plan, roll_call, self._roll_call = self.plan, self._roll_call, False
        for receiver in list(self._open.values()):
            role = plan.roles.get(receiver.id) if plan and not receiver.behind else None
            owed = role is not None and receiver.have < min(self._cursor, self._have(role.feeder))
            if not owed:
                receiver.owed_since = now
                if self._ready(receiver, now):
                    receiver.progress_at = now  # it is waiting for us, not we for it
            if now - receiver.progress_at > self._patience:
                self._abandon(receiver, now)
                continue
            if owed and plan:
                self._check_path(receiver, plan, now, pace, output)
            interval = max(_FIRST_POLL, 2 * pace.chunk_time, (now - receiver.progress_at) / 4)
            if role and plan and receiver.answered and receiver.accused_at > now:
                detours = (not role.listens) + (role.gatherer != plan.sender)
                interval = max(interval, detours * _INDIRECT_POLL)
            quiet = now - max(receiver.heard_at, receiver.polled_at)
            if quiet >= (0 if roll_call else min(interval, _SLOWEST_POLL)):
                self._poll(receiver, now, output)
        if plan:
            self._leave_stragglers(plan, now)

    def _check_path(
        self, receiver: _Receiver, plan: Plan, now: float, pace: Pace, output: Output
    ) -> None:
        role = plan.roles[receiver.id]
        # Measured up to its last answer: silence says nothing about the path.
        waited = receiver.heard_at - max(receiver.owed_since, receiver.progress_at)
        starved = min(waited, receiver.heard_at - receiver.data_at) > self._stall
        stuck = waited > max(_STUCK, 10 * self._stall, 4 * pace.chunk_time)
        if not role.listens:
            if stuck:  # a connection broke, and took what was queued with it
                self._break(receiver, plan, now)
        elif starved or stuck:
            self._routes.unheard(role.feeder, receiver.id, now)
            self._go_back, self._planned = True, -1
        elif waited > self._stall / 3 and role.feeder == plan.sender and not receiver.doubted:
            receiver.doubted = True
            output.doubted.append(receiver.id)

    def _leave_stragglers(self, plan: Plan, now: float) -> None:
        if not any(self._ready(receiver, now) for receiver in self._open.values()):
            self._held_since = math.inf
            return
        stragglers = []
        for receiver in self._open.values():
            if receiver.behind or self._ready(receiver, now):
                continue
            role = plan.roles[receiver.id]
            # Waiting pays only where it may save a second multicast, and holds up no follower.
            in_the_way = not role.listens or role.children or role.squad
            if in_the_way and self._silent(receiver, now):
                self._leave_behind(receiver)
            else:
                stragglers.append(receiver)
        self._held_since = min(self._held_since, now) if stragglers else math.inf
        if now - self._held_since >= self._grace:
            self._held_since = math.inf
            for receiver in stragglers:
                self._leave_behind(receiver)


def _moves_data(old: Plan, new: Plan) -> bool:
    """Whether chunks that were sent by the old plan might not arrive under the new one."""
    if old.relayed or new.relayed:
        return True
    if new.own.listeners and new.own.packet_size != old.own.packet_size:
        return True
    return any(id not in old.roles or old.roles[id][:2] != new.roles[id][:2] for id in new.roles)
