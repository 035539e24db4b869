"""The asking side of a session: numbers commands, and repeats them until they are answered."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from shufflecast_paxos.errors import OutcomeUnknownError
from shufflecast_paxos.protocol.machine import Outcome
from shufflecast_paxos.protocol.messages import Command, weight
from shufflecast_paxos.protocol.tuning import Tuning
from shufflecast_paxos.protocol.window import Window

_BYTES_IN_FLIGHT = 16 << 20


class Call:
    """One caller's commands, to be applied in order. `on_done` runs when all have an outcome."""

    __slots__ = ("kind", "last_number", "missing", "on_done", "outcomes", "payloads")

    def __init__(
        self, kind: int, payloads: Sequence[bytes], on_done: Callable[[], object] | None = None
    ) -> None:
        self.kind, self.payloads, self.on_done = kind, payloads, on_done
        self.outcomes: list[Outcome] = []  # grows as the commands are sent
        self.missing = len(payloads)
        self.last_number = 0


@dataclass(slots=True)
class Pending:
    """A command that has been sent and has no answer yet."""

    command: Command
    call: Call
    position: int
    size: int
    sent_at: int  # for the first time


class Session:
    """Has no I/O: the owner sends what `due` returns to the leader and reports the outcomes."""

    def __init__(self, session_id: int, tuning: Tuning) -> None:
        self.id = session_id
        self.pending: dict[int, Pending] = {}  # by number, ascending
        self.unsent: deque[Call] = deque()
        self.overdue: list[int] = []
        self._tuning = tuning
        self._number = 0
        self._bytes = 0
        self._window = Window(tuning)
        self._now = 0
        self._oldest = self._waited = self._tries = 0  # its number, ticks since a try, and tries

    def start(self, call: Call) -> None:
        """Queue a call that has at least one command."""
        self.unsent.append(call)

    def abandon(self, call: Call) -> None:
        """Stop sending a call's commands. Those already sent may still be applied."""
        if call in self.unsent:
            self.unsent.remove(call)
        for number in [n for n, pending in self.pending.items() if pending.call is call]:
            self._release(self.pending.pop(number))

    def _release(self, pending: Pending) -> None:
        self._bytes -= pending.size
        self._window.release(pending.size, pending.sent_at, self._now)

    def due(self, decided: int) -> list[Command]:
        """The commands to send now. `decided` is a slot lately known to be decided."""
        commands = []
        if self.overdue:
            commands = [self.pending[n].command for n in self.overdue if n in self.pending]
            self.overdue = []
        while (
            self.unsent
            and len(self.pending) < self._tuning.commands_in_flight
            and self._window.room > 0
            and self._bytes < _BYTES_IN_FLIGHT
        ):
            commands.append(self._number_next(decided))
        return commands

    def _number_next(self, since: int) -> Command:
        call = self.unsent[0]
        position = len(call.outcomes)
        payload = call.payloads[position]
        self._number = number = self._number + 1
        floor = next(iter(self.pending), number)
        after = call.last_number if call.last_number in self.pending else 0
        command = (self.id, number, floor, since, after, call.kind, payload)
        call.last_number = number
        call.outcomes.append((None, None))
        size = weight(command)
        self.pending[number] = Pending(command, call, position, size, self._now)
        self._bytes += size
        self._window.take(size)
        self.unsent.popleft()
        if position + 1 < len(call.payloads):
            self.unsent.append(call)  # to the back, so that a long call starves no other
        return command

    def finish(self, number: int, outcome: Outcome) -> None:
        """Record a command's outcome. Repeats, and outcomes of abandoned calls, are ignored."""
        pending = self.pending.pop(number, None)
        if pending is None:
            return
        self._release(pending)
        call = pending.call
        call.outcomes[pending.position] = outcome
        call.missing -= 1
        if call.missing and isinstance(outcome[1], OutcomeUnknownError):
            # It has expired, so the commands that must follow it would wait for ever.
            self.abandon(call)
            call.outcomes, call.missing = [outcome] * len(call.payloads), 0
        if not call.missing and call.on_done:
            call.on_done()

    def send_all_again(self) -> None:
        """For when the leader has changed."""
        self.overdue = list(self.pending)

    def tick(self) -> None:
        """Let one unit of time pass."""
        self._now += 1
        if not self.pending:
            return
        # Commands wait for their predecessors, so the oldest sets the pace for all.
        oldest = next(iter(self.pending))
        if oldest != self._oldest:
            self._oldest, self._waited, self._tries = oldest, 0, 1
        self._waited += 1
        if self._waited >= self._tuning.retry_after(self._bytes) * min(self._tries, 3):
            self.send_all_again()
            self._waited, self._tries = 0, self._tries + 1
