"""Multi-Paxos with no I/O and no clock: messages and ticks go in, records and messages come out.

Every replica is an acceptor and a learner. One that misses its leader holds a pre-vote, runs
phase 1 once for all open slots, and then decides each slot with phase 2 alone.

After any number of inputs the caller must, in this order and before the next input:

1. call `flush`, and send what is in `proposals`;
2. make `log.take_unsynced()` durable, if `log.unsynced` holds anything;
3. send what is in `outbox`, and apply the slots up to `log.decided`.

Proposals go first so that the leader's disk works while its followers' do. The leader counts its
own vote at once, which is safe because no other vote can come in before step 2 is over.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice
from random import Random
from typing import Any

from shufflecast_paxos.protocol.admission import Admission
from shufflecast_paxos.protocol.log import CHOSEN, Log
from shufflecast_paxos.protocol.messages import (
    EVERYONE,
    MAX_VALUE,
    Accept,
    Accepted,
    Chosen,
    Fetch,
    Heartbeat,
    HeartbeatAck,
    Hello,
    Message,
    Nack,
    Outbox,
    Prepare,
    PreVote,
    PreVoteGranted,
    Promise,
    pages,
    value_weight,
)
from shufflecast_paxos.protocol.proposer import Candidate, Leader
from shufflecast_paxos.protocol.tuning import Tuning

_PAGES_A_FETCH = 32


class Core:
    """One replica's part in the protocol. Its only randomness comes from `random`."""

    def __init__(self, index: int, size: int, log: Log, tuning: Tuning, random: Random) -> None:
        self.index, self.size, self.log = index, size, log
        self._tuning, self._random = tuning, random
        self.proposals: Outbox = []
        self.outbox: Outbox = []
        self.admission = Admission(
            index, size, log, self.outbox, tuning, random.getrandbits(62) + 1
        )
        self.leader: Leader | None = None  # set while this replica leads
        self.leader_index: int | None = None
        self.leader_decided = 0
        self.batch = tuning.batch  # bytes of commands in one message; the caller may lower it
        self._candidate: Candidate | None = None
        self._pre_votes: dict[int, int] = {}  # in a pre-vote: replica -> its promise
        self._silence = 0
        # A replica that starts has no leader to wait for, and a pre-vote disturbs nobody.
        self._timeout = 1 + index % tuning.election
        self._stuck = (0, 0)  # a decided slot, and for how many ticks it has lagged there
        self._now = 0
        self._served: dict[int, tuple[int, int]] = {}  # learner -> slot asked, tick to serve again
        self.handlers: dict[type, Callable[[int, Any], None]] = {
            Accept: self._on_accept,
            Accepted: self._on_accepted,
            Heartbeat: self._on_heartbeat,
            HeartbeatAck: self._on_heartbeat_ack,
            PreVote: self._on_pre_vote,
            PreVoteGranted: self._on_pre_vote_granted,
            Prepare: self._on_prepare,
            Promise: self._on_promise,
            Nack: self._on_nack,
            Fetch: self._on_fetch,
            Chosen: self._on_chosen,
        }

    def receive(self, sender: int, message: Message) -> None:
        """Take in a message from the replica with index `sender`."""
        if type(message) is Hello:
            last_proposed = self.leader.last_proposed if self.leader else -1
            self.admission.on_hello(sender, message, last_proposed)
        elif sender in self.admission.trusted and (handler := self.handlers.get(type(message))):
            handler(sender, message)

    def flush(self) -> None:
        """Turn the commands that have gathered into proposals."""
        if self.leader:
            self.leader.flush(self.batch)

    def tick(self) -> None:
        """Let one unit of time pass."""
        self._now += 1
        self.admission.tick()
        if self.leader:
            self.leader.tick()
            if self.leader.lost_quorum:
                self._follow(None)
            return
        self._silence += 1
        if self._silence >= self._timeout:
            self._start_pre_vote()
        elif self._candidate and self._silence % self._tuning.retry == 0:
            self._candidate.ask_again()
        self._catch_up()

    @property
    def is_follower(self) -> bool:
        """Only a follower may learn from others: a proposer vouches for its own ballot alone."""
        return self.leader is None and self._candidate is None

    def _follow(self, leader: int | None) -> None:
        if leader is None or leader != self.leader_index:
            election = self._tuning.election
            self._timeout = election + self._random.randrange(election // 2 + 1)
            self.leader = self._candidate = None
            self._pre_votes = {}
            self.leader_index = leader
        self._silence = 0

    # Election

    def _start_pre_vote(self) -> None:
        self._follow(None)
        self._timeout = self._tuning.retry + self._random.randrange(self._tuning.election // 2 + 1)
        if self.log.voter:
            self.outbox.append((EVERYONE, PreVote(self.log.decided)))
            self._pre_votes = {self.index: self.log.promised}
            self._count_pre_votes()

    def _on_pre_vote(self, sender: int, pre_vote: PreVote) -> None:
        has_leader = self.leader_index is not None and self._silence < self._tuning.election - 1
        # Backing only those who are as far along keeps phase 1 short, and clear of truncated slots.
        if self.log.voter and not has_leader and pre_vote.decided >= self.log.decided:
            self.outbox.append((sender, PreVoteGranted(self.log.promised)))

    def _on_pre_vote_granted(self, sender: int, grant: PreVoteGranted) -> None:
        if self._pre_votes:
            self._pre_votes[sender] = grant.promised
            self._count_pre_votes()

    def _count_pre_votes(self) -> None:
        if len(self._pre_votes) > self.size // 2:
            self.campaign(max(self._pre_votes.values()))

    def campaign(self, above: int = 0) -> None:
        """Start phase 1 with a ballot higher than `above` and than any promised here."""
        ballot = (max(above, self.log.promised) // self.size + 1) * self.size + self.index
        self._follow(None)
        self._timeout *= 4  # large votes may take a while to arrive
        self._candidate = Candidate(ballot, self.size, self.log, self.outbox)
        self._lead_if_elected(self._candidate)

    def _on_promise(self, sender: int, promise: Promise) -> None:
        if self._candidate:
            self._candidate.on_promise(sender, promise)
            self._lead_if_elected(self._candidate)

    def _lead_if_elected(self, candidate: Candidate) -> None:
        if candidate.elected:
            adopted = candidate.adopted_values(self.log.decided)
            self._follow(self.index)
            self.leader = Leader(
                candidate.ballot, self.size, self.log, self.proposals, self._tuning, adopted
            )

    def _on_nack(self, sender: int, nack: Nack) -> None:
        if nack.promised > self.log.promised:
            self.log.promise(nack.promised)
            self._follow(None)

    # Leader

    def _on_accepted(self, sender: int, accepted: Accepted) -> None:
        if self.leader and accepted.ballot == self.leader.ballot:
            self.leader.on_accepted(sender, accepted.slot)

    def _on_heartbeat_ack(self, sender: int, ack: HeartbeatAck) -> None:
        if self.leader and ack.ballot == self.leader.ballot:
            self.leader.on_heartbeat_ack(sender, ack.beat)

    # Acceptor

    def _promise_or_nack(self, sender: int, ballot: int) -> bool:
        if ballot < self.log.promised:
            self.outbox.append((sender, Nack(self.log.promised)))
            return False
        self.log.promise(ballot)
        return True

    def _on_prepare(self, sender: int, prepare: Prepare) -> None:
        log = self.log
        # Silence about a truncated slot would pass for "no vote", so that gets no promise at all.
        if not log.voter or prepare.start <= log.truncated:
            return
        is_higher = prepare.ballot > log.promised
        if not self._promise_or_nack(sender, prepare.ballot):
            return
        if is_higher or self.leader_index is None:
            self._follow(None)
        votes = list(log.votes_from(prepare.start))
        page = next(pages(votes, lambda vote: value_weight(vote[2]), self._tuning.page), ())
        resume = page[-1][0] + 1 if len(page) < len(votes) else 0
        self.outbox.append((sender, Promise(prepare.ballot, prepare.start, page, resume)))

    def _on_accept(self, sender: int, accept: Accept) -> None:
        ballot, slot, value, decided = accept
        if self._promise_or_nack(sender, ballot):
            if self.log.voter:
                self.log.vote(slot, ballot, value)
                outbox = self.outbox
                last = outbox[-1][1] if outbox else None
                if type(last) is Accepted and last.ballot == ballot and last.slot <= decided:
                    outbox.pop()  # its leader has done without that vote
                outbox.append((sender, Accepted(ballot, slot)))
            self._hear_leader(sender, ballot, decided)

    def _on_heartbeat(self, sender: int, heartbeat: Heartbeat) -> None:
        ballot, decided, beat = heartbeat
        if self._promise_or_nack(sender, ballot):
            if beat and self.log.voter:
                self.outbox.append((sender, HeartbeatAck(ballot, beat)))
            self._hear_leader(sender, ballot, decided)

    # Learner

    def _hear_leader(self, sender: int, ballot: int, decided: int) -> None:
        self._follow(sender)
        self.log.learn(ballot, decided)
        if decided > self.leader_decided:
            self.leader_decided = decided

    def _catch_up(self) -> None:
        slot, ticks = self._stuck
        if self.log.decided >= self.leader_decided or self.log.decided != slot:
            ticks = 0
        self._stuck = (self.log.decided, ticks + 1)
        if ticks % self._tuning.retry == 0:
            self.fetch()

    def fetch(self) -> None:
        """Ask the leader for the decided slots that are missing here, if there are any."""
        if self.leader_index is not None and self.log.decided < self.leader_decided:
            self.outbox.append((self.leader_index, Fetch(self.log.decided + 1)))

    def _on_fetch(self, sender: int, fetch: Fetch) -> None:
        log, start = self.log, fetch.start
        served, until = self._served.get(sender, (0, 0))
        if start == served and self._now < until:
            return  # a large answer is still on its way
        size = 0
        if log.snapshot and start <= log.truncated:
            size = len(log.snapshot.state)
            self.outbox.append((sender, log.snapshot))
        else:
            values = (log.votes[slot][1] for slot in range(start, log.decided + 1))
            burst = islice(pages(values, value_weight, self._tuning.page), _PAGES_A_FETCH)
            for count, page in enumerate(burst, 1):
                size += sum(map(value_weight, page))
                end = start + len(page)
                final = count == _PAGES_A_FETCH or end > log.decided or size > MAX_VALUE
                self.outbox.append((sender, Chosen(start, page, final)))
                start = end
                if final:
                    break
        self._served[sender] = (fetch.start, self._now + self._tuning.retry_after(size) - 1)

    def _on_chosen(self, sender: int, chosen: Chosen) -> None:
        if not self.is_follower:
            return
        before = self.log.decided
        for slot, value in enumerate(chosen.values, chosen.start):
            self.log.vote(slot, CHOSEN, value)
        self.log.learn(CHOSEN, 0)
        if chosen.final and self.log.decided > before:
            self.fetch()
