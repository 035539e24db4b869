"""The receiving side: which chunks to keep, what to promise senders, and what to hand to whom.

A message that no call is asking for is held within the backlog. Its sender gets a grant, the part
of the backlog that the parcel may fill, and is confirmed only once the grant covers all of it. A
call that waits for a message grants it everything, and `recv_into` also claims it, so that the rest
goes straight into the caller's buffer.

`take` and `take_whole` run on the caller's thread, where a signal handler can raise at any call or
loop. So each makes its changes in one run of statements that has neither.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from shufflecast.transport.protocol.assembly import Assembly
from shufflecast.transport.protocol.blocks import Blocks
from shufflecast.transport.protocol.parcel import unpack
from shufflecast.transport.protocol.wire import (
    FIRST_WINDOW,
    Credit,
    Header,
    Kind,
    MalformedError,
    State,
)

MESSAGE_OVERHEAD = 768
"""What holding a message costs beside its bytes, so that empty ones fill the backlog too."""

_STALE_CLAIM = 1.0
# Chunks on a stream are small, and a credit for each would cost as much as they do.
_STREAM_CREDIT_BYTES = 2**19
_STREAM_CREDIT_TIME = 0.08


Arrival = tuple[memoryview, int, int]
"""The fields of a `Message`, which costs more to make than `recv_into` needs to pay."""


@dataclass(eq=False)
class Receive:
    """A call that waits for a message of at most `capacity` bytes, perhaps into `buffer`."""

    capacity: int
    buffer: memoryview | None = None
    sender: int | None = None
    progress: tuple[int, int] = (0, 0)
    arrival: Arrival | None = None
    description: bytes = b""
    in_place: bool = False
    refused_size: int | None = None
    done: bool = False
    error: BaseException | None = None
    on_done: Callable[[], object] | None = None

    def accepts(self, sender: int) -> bool:
        return self.sender is None or self.sender == sender


@dataclass(eq=False)
class _Incoming:
    sender: int
    messages: int
    assembly: Assembly
    heard_at: float
    grown_at: float
    credited_at: float
    credited: int = 0
    grant: int = 0
    claim: Receive | None = None

    def __post_init__(self) -> None:
        size = self.assembly.size + len(self.assembly.manifest)
        self.cost = size + self.messages * MESSAGE_OVERHEAD


@dataclass(slots=True)
class _Origin:
    """What is known of one sender. It outlives the sender, so that a replay finds it."""

    accounted: int
    """The last message that was whole here."""
    number: int
    last: int
    """The newest parcel's first and last message."""
    state: State = State.DROPPED
    multicast_chunks: int = 0


@dataclass(slots=True)
class Output:
    """What the inbox wants done."""

    credits: list[tuple[int, Credit]]
    finished: list[Receive]
    missed: list[tuple[int, int]]


_NOBODY = _Origin(0, 0, 0)
_Held = tuple[int, Arrival, bytes]  # its place in the order of arrival, and its description


class Inbox:
    def __init__(self, member_id: int, backlog: int, patience: float) -> None:
        self.multicast_bytes = 0
        self.unicast_bytes = 0
        self.missed_messages = 0
        self.incoming: dict[int, _Incoming] = {}
        self._id = member_id
        self._backlog = backlog
        self._patience = patience
        self._origins: dict[int, _Origin] = {}
        self.ready: dict[int, deque[_Held]] = {}
        self._ready_cost = 0
        self._arrivals = itertools.count()
        self.calls: list[Receive] = []
        """Those that wait, oldest first. To post one is to append it."""
        self._owed: set[int] = set()
        self._output = Output([], [], [])
        self._blocks = Blocks()
        self._closed = False

    @property
    def starved(self) -> bool:
        """Whether a sender waits for room, or for a call."""
        return any(incoming.grant < incoming.cost for incoming in self.incoming.values())

    @property
    def changed(self) -> bool:
        """Whether `step` may have something to do, other than for the time that has passed."""
        if (
            self._owed
            or self._output.finished
            or self._output.missed
            or (self.calls and self.ready)
        ):
            return True
        return any(incoming.claim is None for incoming in self.incoming.values())

    def take(self, call: Receive) -> bool:
        """End a call that has not been posted, if its message is here and no other call waits."""
        if self.calls or (queue := self._oldest(call)) is None:
            return False
        self._hand_over(call, queue)
        return True

    def take_whole(
        self, call: Receive, header: Header, payload: memoryview, multicast: bool
    ) -> bool:
        """End the only call with a chunk, if that is all of the next message that it waits for."""
        _, sender, horizon, number, size, _, messages, manifest, _, _ = header
        origin, length = self._origins.get(sender), len(payload)
        if origin is None or length != (size + manifest or 1) or messages != 1:
            return False
        if horizon < self._id or size > call.capacity or call.sender not in (None, sender):
            return False
        body, description = payload if length == size else payload[:size], b""
        if manifest:
            ((_, description),) = unpack(body, bytearray(payload[size:]), 1)
        buffer = call.buffer
        data = memoryview(bytearray(body)) if buffer is None else buffer[:size]
        if number != origin.last + 1 or self.incoming or self.ready or self.calls != [call]:
            return False
        if buffer is not None:
            data[:] = body
        call.arrival, call.description = (data, sender, number - origin.accounted - 1), description
        call.in_place = call.done = True
        origin.accounted = origin.number = origin.last = number
        origin.state = State.DONE
        self.calls = []
        if multicast:
            self.multicast_bytes += size
        else:
            self.unicast_bytes += size
        return True

    def handle(
        self,
        header: Header,
        payload: memoryview,
        now: float,
        *,
        multicast: bool,
        relayed: bool = False,
        eager: bool = False,
    ) -> None:
        """Take an authenticated chunk, poll or abort. An `eager` sender wants a credit for each."""
        if self._closed and header.number > self._origins.get(header.sender, _NOBODY).last:
            return
        if header.horizon < self._id or header.offset + len(payload) > header.span:
            return
        sender, before = header.sender, header.number - 1
        origin = self._origins.get(sender)
        if origin is None:
            origin = self._origins[sender] = _Origin(before, before, before)
        if header.number > origin.last:
            self.drop(sender)
            self._miss(sender, before - origin.last)
            origin.number, origin.last = header.number, before + header.messages
            origin.state = State.RECEIVING
            assembly = Assembly(self._blocks, header.size, header.manifest)
            self.incoming[sender] = _Incoming(sender, header.messages, assembly, now, now, now)
            if header.kind != Kind.ABORT:
                self._settle(now)
        elif header.number != origin.number:
            return
        if header.kind == Kind.ABORT:
            self.drop(sender)
            return
        origin.multicast_chunks += multicast and not relayed
        incoming = self.incoming.get(sender)
        if incoming is None:
            self._owed.add(sender)
            return
        incoming.heard_at, assembly = now, incoming.assembly
        if payload and (header.size, header.span) == (assembly.size, assembly.span):
            self._store(incoming, header.offset, payload, now, multicast)
        if (
            multicast
            or eager
            or not payload
            or assembly.whole
            or assembly.have - incoming.credited >= _STREAM_CREDIT_BYTES
            or now - incoming.credited_at >= _STREAM_CREDIT_TIME
        ):
            incoming.credited, incoming.credited_at = assembly.have, now
            self._owed.add(sender)

    def drop(self, sender: int) -> None:
        """Forget a sender's unfinished parcel. Its whole messages stay receivable."""
        if incoming := self.incoming.pop(sender, None):
            self._origins[sender].state = State.DROPPED
            self._miss(sender, incoming.messages)

    def withdraw(self, call: Receive, now: float) -> None:
        """End a call, with a message only if one is whole. What it claimed leaves its buffer."""
        self._settle(now)
        if call in self.calls:
            self._release(call)
            self._finish(call)
        elif not call.done and call not in self._output.finished:
            self._output.finished.append(call)  # it was interrupted before it was posted

    def put_back(self, arrival: Arrival, description: bytes) -> None:
        """Make a message that its caller never saw the next one again."""
        data, sender, _ = arrival
        self.ready.setdefault(sender, deque()).appendleft((-1, arrival, description))
        self._ready_cost += len(data) + MESSAGE_OVERHEAD

    def close(self) -> list[Receive]:
        """Let go of every message, and return the calls. Only whole parcels still get credits."""
        calls = self.calls + self._output.finished
        self._closed, self.calls, self._output.finished = True, [], []
        for sender in self.incoming:
            del self._origins[sender]
        self.incoming.clear()
        self.ready.clear()
        self._blocks.close()
        return calls

    def step(self, now: float) -> Output:
        self._blocks.expire(now)
        for incoming in list(self.incoming.values()):
            if now - incoming.heard_at > self._patience:
                self.drop(incoming.sender)
        self._settle(now)
        output, self._output = self._output, Output([], [], [])
        output.credits = [(id, credit) for id in self._owed if (credit := self.credit(id))]
        self._owed.clear()
        return output

    def credit(self, sender: int) -> Credit | None:
        """On a sender's newest parcel."""
        origin, incoming = self._origins.get(sender), self.incoming.get(sender)
        if origin is None:
            return None
        if incoming is None:
            return Credit(self._id, origin.number, origin.state, 0, 0, 0, origin.multicast_chunks)
        return Credit(
            self._id,
            origin.number,
            State.RECEIVING if incoming.grant == incoming.cost else State.FULL,
            incoming.assembly.have,
            incoming.assembly.received,
            max(incoming.grant, FIRST_WINDOW),
            origin.multicast_chunks,
        )

    def _miss(self, sender: int, count: int) -> None:
        if count:
            self.missed_messages += count
            self._output.missed.append((sender, count))

    def _store(
        self, incoming: _Incoming, offset: int, payload: memoryview, now: float, multicast: bool
    ) -> None:
        if offset + len(payload) > max(incoming.grant, FIRST_WINDOW):
            return
        assembly = incoming.assembly
        try:
            new = assembly.add(offset, payload)
        except MemoryError:
            self.drop(incoming.sender)
            self._owed.add(incoming.sender)
            return
        if new:
            incoming.grown_at = now
        new = min(new, max(assembly.size - offset, 0))
        if multicast:
            self.multicast_bytes += new
        else:
            self.unicast_bytes += new
        for call in self.calls if incoming.messages == 1 else ():
            if call is incoming.claim or (call.buffer is None and call.accepts(incoming.sender)):
                call.progress = (min(assembly.received, assembly.size), assembly.size)
        if assembly.whole and incoming.grant == incoming.cost:
            self._complete(incoming)
            self._match(now)

    def _settle(self, now: float) -> None:
        self._match(now)
        for incoming in list(self.incoming.values()):
            if incoming.grant < incoming.cost:
                self._grant(incoming)
            if incoming.assembly.whole and incoming.grant == incoming.cost:
                self._complete(incoming)
                self._match(now)

    def _grant(self, incoming: _Incoming) -> None:
        wanted = incoming.claim is not None or any(
            (call.buffer is None or incoming.messages > 1) and call.accepts(incoming.sender)
            for call in self.calls
        )
        promised = sum(
            other.grant
            for other in self.incoming.values()
            if other is not incoming and other.claim is None
        )
        room = self._backlog - self._ready_cost - promised
        grant = incoming.cost if wanted else min(incoming.cost, room)
        if grant > incoming.grant:
            incoming.grant = grant
            if min(grant, incoming.assembly.span) > FIRST_WINDOW:
                self._owed.add(incoming.sender)

    def _complete(self, incoming: _Incoming) -> None:
        sender, assembly = incoming.sender, incoming.assembly
        self._owed.add(sender)
        try:
            contents = unpack(assembly.data, assembly.manifest, incoming.messages)
        except (MalformedError, MemoryError):
            self.drop(sender)
            return
        origin = self._origins[sender]
        missed = origin.number - origin.accounted - 1
        origin.accounted, origin.state = origin.last, State.DONE
        del self.incoming[sender]
        if call := incoming.claim:
            data, call.description = contents[0]
            call.arrival, call.in_place = (data, sender, missed), True
            self._finish(call)
            return
        queue = self.ready.setdefault(sender, deque())
        for data, description in contents:
            queue.append((next(self._arrivals), (data, sender, missed), description))
            missed = 0
        self._ready_cost += assembly.size + incoming.messages * MESSAGE_OVERHEAD

    def _match(self, now: float) -> None:
        for call in list(self.calls):
            claimed = self._claimed_by(call)
            if claimed and now - claimed.grown_at < _STALE_CLAIM:
                continue
            if queue := self._oldest(call):
                self._release(call)
                self._hand_over(call, queue)
                self._finish(call)
                continue
            free = [
                incoming
                for incoming in self.incoming.values()
                if incoming.claim is None and incoming.messages == 1
                if call.accepts(incoming.sender)
            ]
            if not free:
                continue
            # A sender that is alive but held up polls, and one that has died does not.
            liveliest = max(free, key=lambda incoming: incoming.heard_at)
            if claimed is None or now - liveliest.heard_at < _STALE_CLAIM:
                self._release(call)
                self._claim(call, liveliest, now)

    def _oldest(self, call: Receive) -> deque[_Held] | None:
        if call.sender is not None:
            return self.ready.get(call.sender)
        oldest = None
        for queue in self.ready.values():
            if oldest is None or queue[0][0] < oldest[0][0]:
                oldest = queue
        return oldest

    def _hand_over(self, call: Receive, queue: deque[_Held]) -> None:
        _, arrival, description = queue[0]
        size = len(arrival[0])
        if size > call.capacity:
            call.refused_size = size
            return
        call.arrival, call.description = arrival, description
        self._ready_cost -= size + MESSAGE_OVERHEAD
        del queue[0]
        if not queue:
            del self.ready[arrival[1]]

    def _claim(self, call: Receive, incoming: _Incoming, now: float) -> None:
        size = incoming.assembly.size
        if size > call.capacity:
            call.refused_size = size
            self._finish(call)
        elif call.buffer is not None:
            incoming.assembly.move(call.buffer[:size])
            incoming.claim, incoming.grown_at = call, now

    def _claimed_by(self, call: Receive) -> _Incoming | None:
        return next((item for item in self.incoming.values() if item.claim is call), None)

    def _release(self, call: Receive) -> None:
        if incoming := self._claimed_by(call):
            incoming.claim = None
            try:
                incoming.assembly.move(None)
            except MemoryError:
                self.drop(incoming.sender)

    def _finish(self, call: Receive) -> None:
        self.calls.remove(call)
        self._output.finished.append(call)
