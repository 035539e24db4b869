"""Runs real `Node`s on a hostile network, one seed a schedule.

    python -m tests.paxos.simulator --schedules 100000 [--first SEED]

A schedule loses, repeats, delays and reorders messages, splits the network, pauses replicas, forces
rival elections, cuts the power (also in mid-sync) and wipes disks. Then every replica loses power
at once, the faults end, and the cluster must take a write that follows all it ever acknowledged.
"""

import argparse
import collections
import sys
import time
from random import Random

from shufflecast_paxos.log import Log
from shufflecast_paxos.machine import outcome_of
from shufflecast_paxos.messages import (
    EVERYONE,
    READ,
    WRITE,
    Accept,
    Accepted,
    Alive,
    Answers,
    Promise,
    Requests,
    Snapshot,
)
from shufflecast_paxos.node import Node
from shufflecast_paxos.session import Call, Session
from shufflecast_paxos.tuning import Tuning
from tests.paxos.oracle import Ledger, Oracle, ViolationError, check

STEPS_A_TICK = 3
TICKS_OF_FAULTS = 22
TICKS_TO_RECOVER = 400


class PowerCutError(Exception):
    pass


class Host:
    """One replica's process and its disk."""

    def __init__(self, world, index):
        self.world, self.index = world, index
        self.records = []
        self.node = None
        self.inbox = []
        self.paused = self.doomed = False

    def start(self):
        world = self.world
        self.ledger = Ledger(world.oracle)
        log = Log(self.records)
        self.checked = log.truncated
        self.node = Node(
            self.index,
            world.size,
            self.ledger.application,
            log=log,
            disk=self,
            tuning=world.tuning,
            random=world.random,
            snapshot_every=world.snapshot_every,
        )
        self.node.connect(self.send, self.send)

    def stop(self):
        self.node, self.inbox = None, []
        self.paused = self.doomed = False

    def append(self, records):
        self.sync(records, self.records + records)

    def rewrite(self, records):
        self.sync(records, records)

    def sync(self, records, content):
        if not self.doomed or self.world.random.random() < 0.5:
            self.records = content
            self.world.oracle.on_synced(self.index, records)
        if self.doomed:
            raise PowerCutError

    def send(self, to, message):
        if type(message) is Accept and self.world.size > 1:
            self.world.oracle.on_proposal(message)
        elif type(message) is Accepted:
            self.world.oracle.on_accepted(self.index, message)
        elif type(message) is Snapshot:
            self.world.counts["snapshots sent"] += 1
        self.world.post(self.index, to, message)

    def run(self, tick):
        node, size = self.node, self.world.size
        inbox, self.inbox = self.inbox, []
        try:
            for sender, message in inbox:
                (node.core.receive if sender < size else node.serve)(sender, message)
            if tick:
                node.tick()
            node.flush()
        except PowerCutError:
            self.world.counts["power cuts in mid-sync"] += 1
            self.stop()
            return
        log = node.core.log
        if self.checked < log.decided:
            for slot in range(max(self.checked, log.truncated) + 1, log.decided + 1):
                self.world.oracle.on_decided(slot, log.votes[slot][1], node.core.leader)
            self.checked = log.decided
        if self.ledger.violation:
            raise self.ledger.violation


class Client:
    """Sends to whichever replicas think they lead, stale ones too."""

    def __init__(self, world, address):
        self.world, self.address = world, address
        self.session = Session(address, world.tuning)
        self.inbox = []
        self.decided = 0

    def run(self, tick):
        for _, message in self.inbox:
            assert type(message) is Answers
            self.decided = message.decided
            for answer in message.answers:
                self.session.finish(answer[0], outcome_of(answer))
        self.inbox = []
        if tick:
            self.session.tick()
        if commands := self.session.due(self.decided):
            for host in self.world.leaders():
                self.world.post(self.address, host.index, Requests(tuple(commands)))


class World:
    def __init__(self, seed, counts=None):
        self.random = random = Random(seed)
        self.counts = collections.Counter() if counts is None else counts
        self.size = random.choice((1, 2, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 4, 5, 5, 5))
        self.tuning = Tuning(
            heartbeat=2,
            election=4,
            retry=2,
            page=random.choice((60, 170)),
            slots_in_flight=random.choice((1, 4, 8)),
            commands_in_flight=4,
            sessions=random.choice((2, 64, 64)),
        )
        self.snapshot_every = random.choice((2, 6, 1000))
        self.loss = random.choice((0, 0.05, 0.15, 0.3))
        self.repeats = random.choice((0, 0.1))
        self.delays = random.choice((0, 0.1, 0.3))
        self.fault_rate = random.choice((0.2, 0.4, 0.8))
        self.oracle = Oracle(self.size)
        self.hosts = [Host(self, index) for index in range(self.size)]
        self.clients = [Client(self, self.size + number) for number in range(2)]
        self.everyone = self.hosts + self.clients
        self.cut = set()  # (sender, recipient)
        self.wire = collections.defaultdict(list)
        self.step = self.written = 0
        self.held_kind, self.held = None, []
        if random.random() < 0.8:  # most schedules spend no time on the first introductions
            for host in self.hosts:
                log = Log()
                log.admit(True, tuple(range(1, self.size + 1)))
                host.records = log.take_unsynced()
        for host in self.hosts:
            host.start()

    def leaders(self):
        return [host for host in self.hosts if host.node and host.node.core.leader]

    def post(self, sender, to, message):
        chance = self.random.random
        for recipient in range(self.size) if to == EVERYONE else (to,):
            if recipient == sender or (sender, recipient) in self.cut or chance() < self.loss:
                continue
            if type(message) is self.held_kind:
                self.held.append((recipient, sender, message))
                continue
            delay = int(chance() ** 3 * 40) if self.delays and chance() < self.delays else 0
            self.wire[self.step + 1 + delay].append((recipient, sender, message))
            if self.repeats and chance() < self.repeats:
                self.wire[self.step + 1 + int(chance() * 30)].append((recipient, sender, message))

    def tick(self):
        for phase in range(STEPS_A_TICK):
            self.step += 1
            for recipient, sender, message in self.wire.pop(self.step, ()):
                self.everyone[recipient].inbox.append((sender, message))
            for host in self.hosts:
                if not host.node:
                    host.inbox = []
                elif not host.paused and (host.inbox or not phase):
                    host.run(not phase)
            for client in self.clients:
                if client.inbox or not phase:
                    client.run(not phase)

    def call(self, session, kind, count):
        payloads = [b"%d" % (self.written + number) for number in range(count)]
        self.written += count
        observed = self.oracle.observed

        def returned():
            self.counts["calls answered"] += 1
            self.oracle.on_returned(call, observed)

        call = Call(kind, payloads, returned)
        session.start(call)
        return call

    def work(self):
        random = self.random
        caller = random.choice(self.everyone)
        session = (
            caller.session if isinstance(caller, Client) else caller.node and caller.node.session
        )
        if not session:
            return
        if len(session.pending) < 3 and not session.unsent:
            kind = READ if random.random() < 0.3 else WRITE
            self.call(session, kind, 3 if kind == WRITE and random.random() < 0.2 else 1)
        elif session.pending and random.random() < 0.2:
            session.abandon(next(iter(session.pending.values())).call)

    def victim(self):
        leaders = self.leaders()
        return self.random.choice(leaders if leaders and self.random.random() < 0.6 else self.hosts)

    def fault(self):
        kind = self.random.choice(FAULTS)
        if kind(self, self.victim()) is not False:
            self.counts[kind.__name__.replace("_", " ")] += 1

    def crashes(self, host):
        host.doomed = True

    def restarts(self, host):
        host.stop()
        host.start()

    def pauses(self, host):
        host.paused = True

    def partitions(self, host):
        side = {host.index, *self.random.sample(range(self.size), self.size // 2 - (self.size > 1))}
        self.cut = {(a, b) for a in side for b in range(self.size) if b not in side}
        if self.random.random() < 0.8:
            self.cut |= {(b, a) for a, b in self.cut}

    def holdups(self, _):
        """Keeps back one kind of message, so that it arrives in a later ballot."""
        self.held_kind = self.random.choice((Accept, Accepted, Accepted, Promise, Alive))

    def duels(self, host):
        if not host.node or not host.node.core.log.voter:
            return False
        host.node.core.campaign()
        return True

    def wiped_disks(self, host):
        # The documented bounds: the others have met this store, and none of them has lost its own.
        logs = [Log(other.records) for other in self.hosts]
        if self.size < 3 or not all(log.voter and all(log.stores) for log in logs):
            return False
        host.records = []
        self.restarts(host)
        return True

    def mend(self):
        chance = self.random.random
        if self.cut and chance() < 0.12:
            self.cut = set()
        if self.held_kind and chance() < 0.25:
            self.held_kind = None
            for letter in self.held:
                self.wire[self.step + 1 + int(chance() * 20)].append(letter)
            self.held = []
        for host in self.hosts:
            if not host.node and chance() < 0.4:
                host.start()
            elif host.paused and chance() < 0.15:
                host.paused = False

    def run(self):
        for number in range(TICKS_OF_FAULTS):
            if number > 1 and self.random.random() < self.fault_rate:
                self.fault()
            self.mend()
            self.work()
            self.tick()
        self.recover()

    def recover(self):
        self.cut, self.loss, self.delays, self.repeats = set(), 0, 0, 0
        self.held_kind = None
        for host in self.hosts:
            self.restarts(host)
        session = self.clients[0].session
        last = None
        for _ in range(TICKS_TO_RECOVER):
            if last is None or (not last.missing and last.outcomes[0][1]):
                last = self.call(session, WRITE, 1)
            self.tick()
            caught_up = all(host.ledger.count == len(self.oracle.history) for host in self.hosts)
            voting = all(host.node.core.log.voter for host in self.hosts)
            if not last.missing and not last.outcomes[0][1] and caught_up and voting:
                self.counts["commands applied"] += len(self.oracle.history)
                return
        check(False, "liveness: once the faults end, every replica catches up and votes")


FAULTS = (
    *(World.crashes, World.restarts, World.partitions, World.duels) * 2,
    *(World.duels, World.holdups, World.holdups, World.pauses, World.wiped_disks),
)


def simulate(seeds):
    """Run the schedules and return how often each thing happened in them."""
    counts = collections.Counter()
    for seed in seeds:
        try:
            World(seed, counts).run()
        except ViolationError as violation:
            raise ViolationError(f"seed {seed} breaks: {violation}") from violation
        except Exception as error:
            raise RuntimeError(f"seed {seed} raised {error!r}") from error
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--schedules", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    started, end = time.process_time(), args.first + args.schedules
    counts = collections.Counter()
    for first in range(args.first, end, 10_000):
        last = min(first + 10_000, end)
        counts += simulate(range(first, last))
        print(f"seeds {first} to {last - 1} hold ({time.process_time() - started:.0f} s of CPU)")
        sys.stdout.flush()
    print(", ".join(f"{count} {name}" for name, count in sorted(counts.items())))


if __name__ == "__main__":
    main()
