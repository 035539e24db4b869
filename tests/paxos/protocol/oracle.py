"""What must hold in every schedule. The oracle sees all disks and all calls, as no replica can."""

import zlib

import msgpack

from shufflecast_paxos.protocol.log import _PROMISE, _VOTE, CHOSEN
from shufflecast_paxos.protocol.machine import Application
from shufflecast_paxos.protocol.messages import WRITE


class ViolationError(AssertionError):
    pass


def check(holds, claim):
    if not holds:
        raise ViolationError(claim)


class Oracle:
    def __init__(self, size):
        self.majority = size // 2 + 1
        self.voters = {}  # (slot, ballot) -> replicas whose vote reached the disk
        self.answered = {}  # (slot, ballot) -> replicas that have sent Accepted
        self.promised = [0] * size  # the highest that ever reached each disk
        self.proposed = {}  # (slot, ballot) -> value
        self.chosen = {}  # slot -> (ballot, value)
        self.history = []  # (payload, digest of the state) of each applied command
        self.positions = {}  # payload -> its place in history, from 1
        self.observed = 0  # the latest place that any caller has been told of

    def on_proposal(self, accept):
        ballot, slot, value, _ = accept
        check(self.proposed.setdefault((slot, ballot), value) == value, "one value a ballot")
        promises = sum(promised >= ballot for promised in self.promised)
        check(promises >= self.majority, "phase 2 follows a majority's promise")
        if slot in self.chosen and ballot > self.chosen[slot][0]:
            check(value == self.chosen[slot][1], "a chosen value is never replaced")

    def on_synced(self, index, records):
        for record in records:
            if record[0] == _PROMISE:
                self.promised[index] = max(self.promised[index], record[1])
            elif record[0] == _VOTE and record[2] != CHOSEN:
                _, slot, ballot, value = record
                voters = self.voters.setdefault((slot, ballot), set())
                voters.add(index)
                if len(voters) == self.majority:
                    first = self.chosen.setdefault(slot, (ballot, value))
                    check(first[1] == value, "agreement: one value is chosen for a slot")

    def on_accepted(self, index, accepted):
        self.answered.setdefault((accepted.slot, accepted.ballot), set()).add(index)

    def on_decided(self, slot, value, leader):
        if leader and (slot, leader.ballot) in self.proposed:
            votes = 1 + len(self.answered.get((slot, leader.ballot), ()))
            check(votes >= self.majority, "a leader decides by the votes of its own ballot")
        check(slot in self.chosen, "durability: what is decided is on a majority of disks")
        check(self.chosen[slot][1] == value, "agreement: only the chosen value is learnt")

    def on_applied(self, position, payload, digest):
        if position > len(self.history):
            check(payload not in self.positions, "a command is applied once")
            self.history.append((payload, digest))
            self.positions[payload] = position
        check(
            self.history[position - 1 : position] == [(payload, digest)],
            "replicas apply in one order",
        )

    def on_returned(self, call, observed_at_start):
        least = observed_at_start
        for payload, (result, error) in zip(call.payloads, call.outcomes, strict=True):
            if error:
                check(isinstance(error, TimeoutError), f"no such error: {error}")
                continue
            if call.kind == WRITE:
                check(self.positions.get(payload) == result, "a write returns its own result")
                check(result > least, "a write follows all that finished before it")
            else:
                check(result >= least, "a read sees all that finished before it")
            least = result
        self.observed = max(self.observed, least)


class Ledger:
    """A state machine whose state depends on every command and on their order."""

    def __init__(self, oracle):
        self.oracle = oracle
        self.count = self.digest = 0
        self.application = Application(self.apply, self.query, self.snapshot, self.restore)
        self.violation = None

    def apply(self, payload):
        self.count += 1
        self.digest = zlib.crc32(payload, self.digest)
        try:
            self.oracle.on_applied(self.count, payload, self.digest)
        except ViolationError as violation:
            self.violation = violation  # the replica would catch it, as it does all from `apply`
        return self.count

    def query(self, _):
        return self.count

    def snapshot(self):
        return msgpack.packb((self.count, self.digest))

    def restore(self, state):
        self.count, self.digest = msgpack.unpackb(state)
