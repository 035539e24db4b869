"""The receiving side: which chunks to keep, what to promise senders, what to hand to whom. No I/O.

A message that no call is asking for is held within the backlog. Its sender gets a grant, the part
of the backlog that the message may fill, and is confirmed only once the grant covers all of it. A
call that waits for a message grants it everything, and `recv_into` also claims it, so that the rest
goes straight into the caller's buffer.
"""

from __future__ import annotations

import itertools
from collections import deque
from dataclasses import dataclass, field

from shufflecast.message import Message
from shufflecast.transport.assembly import Assembly
from shufflecast.transport.wire import FIRST_WINDOW, Credit, Header, Kind, State, span

MESSAGE_OVERHEAD = 768
"""What holding a message costs beside its bytes, so that empty ones fill the backlog too."""

_STALE_CLAIM = 1.0


@dataclass(eq=False)
class Receive:
    """A call that waits for a message of at most `capacity` bytes, perhaps into `buffer`."""

    capacity: int
    buffer: memoryview | None = None
    sender: int | None = None
    progress: tuple[int, int] = (0, 0)
    message: Message | None = None
    in_place: bool = False
    refused_size: int | None = None

    def accepts(self, sender: int) -> bool:
        return self.sender is None or self.sender == sender


@dataclass(eq=False)
class _Incoming:
    sender: int
    assembly: Assembly
    heard_at: float
    grown_at: float
    grant: int = 0
    claim: Receive | None = None

    @property
    def cost(self) -> int:
        return self.assembly.size + MESSAGE_OVERHEAD


@dataclass
class _Origin:
    """What is known of one sender. It outlives the sender, so that a replay finds it."""

    accounted: int
    number: int
    state: State = State.DROPPED
    multicast_chunks: int = 0


@dataclass
class Output:
    """What the inbox wants done."""

    credits: list[tuple[int, Credit]] = field(default_factory=list)
    finished: list[Receive] = field(default_factory=list)
    missed: list[tuple[int, int]] = field(default_factory=list)


class Inbox:
    def __init__(self, member_id: int, backlog: int, patience: float) -> None:
        self.multicast_bytes = 0
        self.unicast_bytes = 0
        self.missed_messages = 0
        self._id = member_id
        self._backlog = backlog
        self._patience = patience
        self._origins: dict[int, _Origin] = {}
        self._incoming: dict[int, _Incoming] = {}
        self._ready: dict[int, deque[tuple[int, Message]]] = {}
        self._ready_cost = 0
        self._arrivals = itertools.count()
        self._calls: list[Receive] = []
        self._owed: set[int] = set()
        self._output = Output()

    @property
    def busy(self) -> bool:
        return bool(self._incoming)

    @property
    def empty(self) -> bool:
        return not (self._incoming or self._ready)

    def handle(self, header: Header, payload: memoryview, now: float, *, multicast: bool) -> None:
        """Take an authenticated chunk, poll or abort."""
        if header.horizon < self._id or header.offset + len(payload) > span(header.size):
            return
        sender = header.sender
        origin = self._origins.setdefault(sender, _Origin(header.number - 1, header.number - 1))
        if header.number < origin.number:
            return
        if header.number > origin.number:
            self.drop(sender)
            self._miss(sender, header.number - origin.number - 1)
            origin.number, origin.state = header.number, State.RECEIVING
            self._incoming[sender] = _Incoming(sender, Assembly(header.size), now, now)
            if header.kind != Kind.ABORT:
                self._settle(now)
        if header.kind == Kind.ABORT:
            self.drop(sender)
            return
        self._owed.add(sender)
        origin.multicast_chunks += multicast
        if incoming := self._incoming.get(sender):
            incoming.heard_at = now
            if payload and header.size == incoming.assembly.size:
                self._store(incoming, header.offset, payload, now, multicast)

    def drop(self, sender: int) -> None:
        """Forget a sender's unfinished message. Its whole ones stay receivable."""
        if self._incoming.pop(sender, None):
            self._origins[sender].state = State.DROPPED
            self._miss(sender, 1)

    def post(self, call: Receive) -> None:
        self._calls.append(call)

    def withdraw(self, call: Receive, now: float) -> None:
        """End a call, with a message only if one is whole. What it claimed leaves its buffer."""
        self._settle(now)
        if call in self._calls:
            self._release(call)
            self._finish(call)

    def put_back(self, message: Message) -> None:
        """Make a message that its caller never saw the next one again."""
        self._ready.setdefault(message.sender, deque()).appendleft((-1, message))
        self._ready_cost += len(message.data) + MESSAGE_OVERHEAD

    def step(self, now: float) -> Output:
        for incoming in list(self._incoming.values()):
            if now - incoming.heard_at > self._patience:
                self.drop(incoming.sender)
        self._settle(now)
        output, self._output = self._output, Output()
        output.credits = [(sender, self._credit(sender)) for sender in self._owed]
        self._owed.clear()
        return output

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
            new = min(assembly.add(offset, payload), assembly.size)
        except MemoryError:
            self.drop(incoming.sender)
            return
        if multicast:
            self.multicast_bytes += new
        else:
            self.unicast_bytes += new
        if new:
            incoming.grown_at = now
        for call in self._calls:
            if call is incoming.claim or (call.buffer is None and call.accepts(incoming.sender)):
                call.progress = (min(assembly.received, assembly.size), assembly.size)
        if assembly.whole and incoming.grant == incoming.cost:
            self._complete(incoming)
            self._match(now)

    def _settle(self, now: float) -> None:
        self._match(now)
        for incoming in list(self._incoming.values()):
            if incoming.grant < incoming.cost:
                self._grant(incoming)
            if incoming.assembly.whole and incoming.grant == incoming.cost:
                self._complete(incoming)
                self._match(now)

    def _grant(self, incoming: _Incoming) -> None:
        wanted = incoming.claim is not None or any(
            call.buffer is None and call.accepts(incoming.sender) for call in self._calls
        )
        promised = sum(
            other.grant
            for other in self._incoming.values()
            if other is not incoming and other.claim is None
        )
        room = self._backlog - self._ready_cost - promised
        grant = incoming.cost if wanted else min(incoming.cost, room)
        if grant > incoming.grant:
            incoming.grant = grant
            self._owed.add(incoming.sender)

    def _complete(self, incoming: _Incoming) -> None:
        sender = incoming.sender
        origin = self._origins[sender]
        message = Message(incoming.assembly.data, sender, origin.number - origin.accounted - 1)
        origin.accounted, origin.state = origin.number, State.DONE
        del self._incoming[sender]
        self._owed.add(sender)
        if call := incoming.claim:
            call.message, call.in_place = message, True
            self._finish(call)
        else:
            self._ready.setdefault(sender, deque()).append((next(self._arrivals), message))
            self._ready_cost += incoming.cost

    def _match(self, now: float) -> None:
        for call in list(self._calls):
            claimed = self._claimed_by(call)
            if claimed and now - claimed.grown_at < _STALE_CLAIM:
                continue
            queues = [queue for sender, queue in self._ready.items() if call.accepts(sender)]
            if queues:
                self._release(call)
                self._hand_over(call, min(queues, key=lambda queue: queue[0][0]))
                continue
            free = [
                incoming
                for incoming in self._incoming.values()
                if incoming.claim is None and call.accepts(incoming.sender)
            ]
            if not free:
                continue
            # A sender that is alive but held up polls, and one that has died does not.
            liveliest = max(free, key=lambda incoming: incoming.heard_at)
            if claimed is None or now - liveliest.heard_at < _STALE_CLAIM:
                self._release(call)
                self._claim(call, liveliest, now)

    def _hand_over(self, call: Receive, queue: deque[tuple[int, Message]]) -> None:
        message = queue[0][1]
        if len(message.data) > call.capacity:
            call.refused_size = len(message.data)
        else:
            call.message = message
            self._ready_cost -= len(message.data) + MESSAGE_OVERHEAD
            queue.popleft()
            if not queue:
                del self._ready[message.sender]
        self._finish(call)

    def _claim(self, call: Receive, incoming: _Incoming, now: float) -> None:
        size = incoming.assembly.size
        if size > call.capacity:
            call.refused_size = size
            self._finish(call)
        elif call.buffer is not None:
            incoming.assembly.move(call.buffer[:size])
            incoming.claim, incoming.grown_at = call, now

    def _claimed_by(self, call: Receive) -> _Incoming | None:
        return next((item for item in self._incoming.values() if item.claim is call), None)

    def _release(self, call: Receive) -> None:
        if incoming := self._claimed_by(call):
            incoming.claim = None
            try:
                incoming.assembly.move(None)
            except MemoryError:
                self.drop(incoming.sender)

    def _finish(self, call: Receive) -> None:
        self._calls.remove(call)
        self._output.finished.append(call)

    def _credit(self, sender: int) -> Credit:
        origin, incoming = self._origins[sender], self._incoming.get(sender)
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
