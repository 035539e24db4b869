"""A whole replica but for its sockets, files and clock, which it is handed.

It keeps the duties that `core.py` sets its caller, applies what is decided, answers clients and
takes snapshots. `Replica` and the simulator both run this class.
"""

from __future__ import annotations

from collections.abc import Callable
from random import Random
from typing import Any, Protocol

from shufflecast_paxos.protocol.core import Core
from shufflecast_paxos.protocol.log import Log, Record
from shufflecast_paxos.protocol.machine import Application, Machine, outcome_of
from shufflecast_paxos.protocol.messages import (
    READ,
    Answer,
    Answers,
    Command,
    FindLeader,
    LeaderFound,
    Message,
    Outbox,
    ReadIndex,
    Requests,
    Snapshot,
    pages,
    weight,
)
from shufflecast_paxos.protocol.proposer import Leader
from shufflecast_paxos.protocol.session import Session
from shufflecast_paxos.protocol.tuning import Tuning

_BACKLOG_BYTES = 64 << 20  # beyond these a leader drops requests, and their sessions retry
_BACKLOG_COMMANDS = 16384
_LAZY_SLOTS = 8
_LOG_BYTES = 1 << 20  # the least log between two automatic snapshots

Send = Callable[[int, Message], None]
_Origin = tuple[bool, int]  # whether a client asked, and its address or the replica's index


class Disk(Protocol):
    """Both calls return only once the records would survive a power cut."""

    def append(self, records: list[Record]) -> None:
        """Add records, all or none."""

    def rewrite(self, records: list[Record]) -> None:
        """Replace every record, all or none."""


class Node:
    """Call `flush` after any number of `core.receive`, `serve`, `tick` and `session` calls."""

    def __init__(
        self,
        index: int,
        size: int,
        application: Application,
        *,
        log: Log,
        disk: Disk | None,
        tuning: Tuning,
        random: Random,
        snapshot_every: int | None = None,
    ) -> None:
        self.core = Core(index, size, log, tuning, random)
        self.core.handlers.update(
            {
                Requests: self._on_requests,
                ReadIndex: self._on_read_index,
                Snapshot: self._on_snapshot,
            }
        )
        self.session = Session(random.getrandbits(63), tuning)  # of this replica's own callers
        self.applied = 0
        self._has_ticked = False
        self._log, self._disk, self._tuning = log, disk, tuning
        self._machine = Machine(application, tuning.sessions)
        self._takes_snapshots = application.snapshot is not None
        self._snapshot_every = snapshot_every
        self._commands_logged = self._bytes_logged = 0  # since the last snapshot
        self._leader: Leader | None = None  # the leadership that `_origins` belongs to
        self._origins: dict[tuple[int, int], _Origin] = {}
        self._backlog = 0
        self._asked: int | None = None  # the replica that last got this session's commands
        self._reads: list[tuple[int, _Origin, Command]] = []  # each waits for its slot
        self._answers: dict[int, list[Answer]] = {}
        if log.snapshot:
            self._restore(log.snapshot)
        self._apply()

    def connect(self, to_replica: Send, to_client: Send) -> None:
        """Give the node its network, before any input. The constructor only replays the log."""
        self._to_replica, self._to_client = to_replica, to_client

    def serve(self, client: int, message: Message) -> None:
        """Take in a message from a client. Only the leader answers."""
        if type(message) is Requests:
            self._take((True, client), message.commands)
        elif type(message) is FindLeader and self.core.leader:
            self._to_client(client, LeaderFound(self._log.decided))

    def tick(self) -> None:
        """Let one unit of time pass."""
        self._has_ticked = True
        self.core.tick()
        self.session.tick()

    def flush(self) -> None:
        """Store, send and apply all that the inputs so far call for."""
        core, log, session = self.core, self._log, self.session
        while True:
            if session.unsent or session.pending:
                self._ask_leader()
            core.flush()
            if core.proposals:
                self._send(core.proposals)
            if log.unsynced:
                records = log.take_unsynced()
                if self._disk:
                    self._disk.append(records)
            if core.outbox:
                self._send(core.outbox)
            # A follower that nobody waits for applies in batches, which costs far less CPU.
            lag = 0 if core.leader or session.pending or self._has_ticked else _LAZY_SLOTS
            progress = self.applied + lag < log.decided
            if progress:
                self._apply()
            if core.leader and core.leader.reads:
                for slot, token in core.leader.confirmed_reads():
                    progress = True
                    self._on_confirmed(slot, token)
            if self._reads:
                progress |= self._answer_reads()
            if self._answers:
                self._answer_clients()
            # What was finished may have opened a window, or left something to announce.
            if not (progress and (core.leader or session.unsent)):
                break
        self._has_ticked = False
        if self._commands_logged and self._takes_snapshots and self._snapshot_is_due():
            previous = log.snapshot.slot if log.snapshot else 0
            # The slots since the previous snapshot stay in memory for learners just behind.
            self._compact(Snapshot(self.applied, self._machine.snapshot()), previous)

    def _send(self, outbox: Outbox) -> None:
        for to, message in outbox:
            self._to_replica(to, message)
        outbox.clear()

    # Requests

    def _ask_leader(self) -> None:
        core = self.core
        if core.leader_index != self._asked:
            self._asked = core.leader_index
            self.session.send_all_again()
        if core.leader_index is None:
            return
        commands = self.session.due(max(core.leader_decided, self._log.decided))
        if core.leader:
            self._take((False, core.index), tuple(commands))
        else:
            for page in pages(commands, weight, core.batch):
                self._to_replica(core.leader_index, Requests(page))

    def _on_requests(self, sender: int, requests: Requests) -> None:
        self._take((False, sender), requests.commands)

    def _take(self, origin: _Origin, commands: tuple[Command, ...]) -> None:
        leader = self.core.leader
        if leader is None:
            return
        if leader is not self._leader:
            self._leader, self._origins, self._backlog = leader, {}, 0
        for command in commands:
            key = command[:2]
            if key in self._origins:
                continue
            if answer := self._machine.answer_to(*key):
                if origin[0]:
                    self._answers.setdefault(origin[1], []).append(answer)
            elif self._backlog < _BACKLOG_BYTES and len(self._origins) < _BACKLOG_COMMANDS:
                self._origins[key] = origin
                self._backlog += len(command[-1])
                if command[5] == READ:
                    leader.read((origin, command))
                else:
                    leader.queue.append(command)

    def _release(self, command: Command) -> _Origin | None:
        origin = self._origins.pop(command[:2], None)
        if origin:
            self._backlog -= len(command[-1])
        return origin

    def _apply(self) -> None:
        log, session = self._log, self.session
        a_replica_waits = False
        while self.applied < log.decided:
            slot = self.applied + 1
            for command in log.votes[slot][1]:
                answer, outcome = self._machine.apply(slot, command)
                self._commands_logged += 1
                self._bytes_logged += weight(command)
                origin = self._release(command) if self._origins else None
                if answer is None:
                    continue
                if command[0] == session.id:
                    session.finish(command[1], outcome or outcome_of(answer))
                elif origin and origin[0]:
                    self._answers.setdefault(origin[1], []).append(answer)
                elif origin:
                    a_replica_waits = True
            self.applied = slot
        if a_replica_waits and self.core.leader:
            self.core.leader.announce()

    def _answer_clients(self) -> None:
        for client, answers in self._answers.items():
            for page in pages(answers, weight, self._tuning.page):
                self._to_client(client, Answers(self.applied, page))
        self._answers.clear()

    # Reads

    def _on_confirmed(self, slot: int, token: Any) -> None:
        origin, command = token
        self._release(command)
        is_client, address = origin
        if is_client or address == self.core.index:
            self._reads.append((slot, origin, command))
        else:
            self._to_replica(address, ReadIndex(command[0], command[1], slot))

    def _on_read_index(self, sender: int, read: ReadIndex) -> None:
        if read.session == self.session.id and (pending := self.session.pending.get(read.number)):
            self._reads.append((read.slot, (False, self.core.index), pending.command))

    def _answer_reads(self) -> bool:
        ready = [read for read in self._reads if read[0] <= self.applied]
        self._reads = [read for read in self._reads if read[0] > self.applied]
        for _, (is_client, address), command in ready:
            number, payload = command[1], command[-1]
            if is_client:
                self._answers.setdefault(address, []).append(
                    self._machine.query(number, payload)[0]
                )
            elif number in self.session.pending:
                self.session.finish(number, self._machine.query(number, payload)[1])
        return bool(ready)

    # Snapshots

    def _snapshot_is_due(self) -> bool:
        if self._snapshot_every:
            return self._commands_logged >= self._snapshot_every
        # Never more often than the log outgrows the state, so the cost per command is constant.
        state = len(self._log.snapshot.state) if self._log.snapshot else 0
        return self._bytes_logged >= max(_LOG_BYTES, state)

    def _compact(self, snapshot: Snapshot, truncate: int) -> None:
        records = self._log.compact(snapshot, truncate)
        if self._disk:
            self._disk.rewrite(records)
        self._commands_logged = self._bytes_logged = 0

    def _on_snapshot(self, sender: int, snapshot: Snapshot) -> None:
        if self.core.is_follower and snapshot.slot > self._log.decided:
            self._restore(snapshot)
            self._compact(snapshot, snapshot.slot)
            self.core.fetch()

    def _restore(self, snapshot: Snapshot) -> None:
        self._machine.restore(snapshot.state)
        self.applied = snapshot.slot
        for number in list(self.session.pending):
            if answer := self._machine.answer_to(self.session.id, number):
                self.session.finish(number, outcome_of(answer))
