"""The proposer's two phases: a `Candidate` runs phase 1 once, then a `Leader` runs phase 2."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

from shufflecast_paxos.protocol.log import Log
from shufflecast_paxos.protocol.messages import (
    EVERYONE,
    Accept,
    Command,
    Heartbeat,
    Outbox,
    Prepare,
    Promise,
    Value,
    value_weight,
    weight,
)
from shufflecast_paxos.protocol.tuning import Tuning
from shufflecast_paxos.protocol.window import Window

# A spare follower that has just woken may be first once, and is then asleep for the next slot.
_UPSETS = 3


class Candidate:
    """Gathers, from a majority, the highest vote for each slot that is not known as decided."""

    def __init__(self, ballot: int, size: int, log: Log, outbox: Outbox) -> None:
        self.ballot = ballot
        self._size, self._outbox = size, outbox
        start = log.decided + 1
        self._highest = {slot: (voted, value) for slot, voted, value in log.votes_from(start)}
        self._awaited = {peer: start for peer in range(size) if peer != ballot % size}
        log.promise(ballot)
        outbox.append((EVERYONE, Prepare(ballot, start)))

    @property
    def elected(self) -> bool:
        """Whether a majority, this replica included, has reported all its votes."""
        return self._size - len(self._awaited) > self._size // 2

    def on_promise(self, peer: int, promise: Promise) -> None:
        """Take in one page of votes, and ask for the next."""
        if promise.ballot != self.ballot or self._awaited.get(peer) != promise.start:
            return
        for slot, voted, value in promise.votes:
            if slot not in self._highest or voted > self._highest[slot][0]:
                self._highest[slot] = (voted, value)
        if promise.resume:
            self._awaited[peer] = promise.resume
            self._outbox.append((peer, Prepare(self.ballot, promise.resume)))
        else:
            del self._awaited[peer]

    def ask_again(self) -> None:
        """Repeat each question that has no answer yet."""
        self._outbox += [(peer, Prepare(self.ballot, at)) for peer, at in self._awaited.items()]

    def adopted_values(self, decided: int) -> list[Value]:
        """The values that the slots after `decided` must get, with gaps filled by empty ones."""
        slots = range(decided + 1, max(self._highest, default=0) + 1)
        return [self._highest[slot][1] if slot in self._highest else () for slot in slots]


@dataclass(slots=True)
class _Proposal:
    accept: Accept
    size: int
    proposed_at: int
    sent_at: int
    voters: int = 0  # a bit for each index


class Leader:
    """Batches commands into slots, keeps a window of slots in flight, and confirms reads."""

    def __init__(
        self, ballot: int, size: int, log: Log, outbox: Outbox, tuning: Tuning, adopted: list[Value]
    ) -> None:
        self.ballot = ballot
        self.queue: deque[Command] = deque()
        self._index, self._majority = ballot % size, size // 2 + 1
        self._log, self._outbox, self._tuning = log, outbox, tuning
        self._adopted = deque(adopted)
        self._last_adopted = log.decided + len(adopted)
        self._next_slot = log.decided + 1
        self._in_flight: dict[int, _Proposal] = {}
        self._window = Window(tuning)
        self._everyone = self._quorum = (1 << size) - 1  # the voters that usually decide
        self._upsets = 0  # slots in a row that others have decided
        self.spare = 0  # a bit for each follower whose vote is unlikely to be waited for
        self._announced = log.decided
        self._now = self._proposed_at = self._decided_at = 0
        self._beat = 0
        self._beats = dict.fromkeys(range(size), 0)  # the last that each replica answered
        self._heard_at = dict.fromkeys(range(size), 0)
        self.reads: deque[tuple[int, int, object]] = deque()  # beat awaited, slot, token
        self._send_beat()

    @property
    def last_proposed(self) -> int:
        """No slot above this one is decided, unless by a later leader."""
        return max(self._last_adopted, self._next_slot - 1)

    @property
    def lost_quorum(self) -> bool:
        """Whether a majority has been silent for so long that it may follow another."""
        return self._now - self._of_majority(self._heard_at) > 2 * self._tuning.election

    def _of_majority(self, values: dict[int, int]) -> int:
        return sorted(values.values())[-self._majority]

    def flush(self, batch: int) -> None:
        """Propose what is waiting, up to `batch` bytes a slot, as far as the window allows."""
        window, most = self._window, self._tuning.slots_in_flight
        while (self.queue or self._adopted) and window.room > 0 and len(self._in_flight) < most:
            if self._adopted:
                value = self._adopted.popleft()
                self._propose(value, value_weight(value))
            else:
                self._propose(*self._batch(min(batch, window.room)))
        # One beat at a time confirms all the reads that came before it.
        if self.reads and self.reads[0][0] > self._beat:
            self._send_beat()

    def _batch(self, room: int) -> tuple[Value, int]:
        queue = self.queue
        batch = [queue.popleft()]
        size = weight(batch[0])
        while queue and (more := size + weight(queue[0])) <= room:
            batch.append(queue.popleft())
            size = more
        return tuple(batch), size

    def _propose(self, value: Value, size: int) -> None:
        slot = self._next_slot
        self._next_slot += 1
        now = self._now
        if size <= self._tuning.page:
            self._proposed_at = now
        is_light = size <= self._tuning.light and not self._in_flight
        self.spare = self._everyone ^ self._quorum if is_light else 0
        accept = Accept(self.ballot, slot, value, self._log.decided)
        self._outbox.append((EVERYONE, accept))
        self._in_flight[slot] = _Proposal(accept, size, now, now)
        self._window.take(size)
        self._log.vote(slot, self.ballot, value)
        self.on_accepted(self._index, slot)

    def on_accepted(self, voter: int, slot: int) -> None:
        """Count a vote in this ballot."""
        self._heard_at[voter] = now = self._now
        proposal = self._in_flight.get(slot)
        if proposal is None:
            return
        proposal.voters |= 1 << voter
        log = self._log
        while proposal := self._in_flight.get(log.decided + 1):
            if proposal.voters.bit_count() < self._majority:
                break
            log.decided += 1
            del self._in_flight[log.decided]
            self._decided_at = now
            self._upsets = 0 if proposal.voters == self._quorum else self._upsets + 1
            if self._upsets == _UPSETS:
                self._quorum, self._upsets = proposal.voters, 0
            self._window.release(proposal.size, proposal.proposed_at, now)

    def on_heartbeat_ack(self, peer: int, beat: int) -> None:
        """Count an answer to a heartbeat of this ballot."""
        self._heard_at[peer] = self._now
        self._beats[peer] = max(self._beats[peer], beat)

    def read(self, token: object) -> None:
        """Find a slot that covers every write finished by now: see `confirmed_reads`."""
        # What earlier leaders decided is in the adopted slots, which may not be decided here yet.
        self.reads.append((self._beat + 1, max(self._log.decided, self._last_adopted), token))

    def confirmed_reads(self) -> list[tuple[int, object]]:
        """The slot and token of each read since which a majority has vouched for this leader."""
        confirmed = []
        while self.reads and self.reads[0][0] <= self._of_majority(self._beats):
            confirmed.append(self.reads.popleft()[1:])
        return confirmed

    def announce(self) -> None:
        """Tell the learners now, not with the next proposal or tick, how far the log is decided."""
        self._announced = self._log.decided
        self._outbox.append((EVERYONE, Heartbeat(self.ballot, self._log.decided, 0)))

    def _send_beat(self) -> None:
        self._beat += 1
        self._beats[self._index] = self._beat
        self._announced = self._log.decided
        self._outbox.append((EVERYONE, Heartbeat(self.ballot, self._log.decided, self._beat)))

    def _all_answer(self) -> bool:
        return self._now - min(self._heard_at.values()) <= self._tuning.heartbeat

    def tick(self) -> None:
        """Send heartbeats, and proposals that still lack a majority."""
        self._now += 1
        self._heard_at[self._index] = self._now
        # While short proposals flow and are answered they do the work of both. Long ones may take
        # another path, and so say nothing about the one that heartbeats take.
        busy = self._now - self._proposed_at <= 1 and not self.reads
        if self._now % self._tuning.heartbeat == 0 and not (busy and self._all_answer()):
            self._send_beat()
        elif self._announced < self._log.decided and not busy:
            self.announce()
        for proposal in self._in_flight.values():
            # While earlier slots are being decided, this one may only be waiting for its turn.
            waited = self._now - max(proposal.sent_at, self._decided_at)
            is_open = proposal.voters.bit_count() < self._majority
            if is_open and waited >= self._tuning.retry_after(proposal.size):
                proposal.sent_at = self._now
                self._outbox.append((EVERYONE, proposal.accept))
