"""Runs real `Node`s on a hostile network, one seed a schedule.

    python -m tests.paxos.protocol.simulator --schedules 100000 [--first SEED]

A schedule loses, repeats, delays and reorders messages, splits the network, pauses replicas, forces
rival elections, cuts the power (also in mid-sync), starts replicas late and wipes any minority of
the disks at any time. Then every replica loses power at once, the faults end, and the cluster must
take a write that follows all it ever acknowledged.

Replicas get no help from the controller or the operator, except in the one situation that no rule
can tell from a first start: see `Host.is_blind`. There each schedule has one of the `WITNESSES`.
"""

import argparse
import collections
import sys
import time
from random import Random

from shufflecast_paxos.protocol.log import Log
from shufflecast_paxos.protocol.machine import outcome_of
from shufflecast_paxos.protocol.messages import (
    EVERYONE,
    READ,
    WRITE,
    Accept,
    Accepted,
    Answers,
    HeartbeatAck,
    Hello,
    Promise,
    Requests,
    Snapshot,
)
from shufflecast_paxos.protocol.node import Node
from shufflecast_paxos.protocol.session import Call, Session
from shufflecast_paxos.protocol.tuning import Tuning
from tests.paxos.protocol.oracle import Ledger, Oracle, ViolationError, check

STEPS_A_TICK = 3
TICKS_OF_FAULTS = 22
SHIFTS = 4
TICKS_TO_RECOVER = 400
TICKS_WITHOUT_QUORUM = 12
SIZES = (1, 2, 3, 3, 3, 3, 3, 3, 3, 3, 4, 4, 5, 5, 5, 7)
WITNESSES = ("operator", "roster", "controller's memory")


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
        self.newest = {}  # peer -> the latest of its stores that has spoken
        self.is_due = True  # or else it stays down
        self.has_forgotten = False  # a ballot was on a disk that it has lost
        self.ignorant = set()  # the replicas that have held no ballot at some time since then

    @property
    def is_blind(self):
        """Whether it has forgotten a ballot, and may hear from a majority that knows of none."""
        return self.has_forgotten and len(self.ignorant) > self.world.size // 2

    def call_witness(self):
        world, admission = self.world, self.node.core.admission
        informed = [index for index in range(world.size) if index not in self.ignorant]
        if world.witness == "operator":
            admission.existing = True
        elif world.witness == "roster" and informed:
            admission.expected = set(informed[:1])
        elif world.witness:
            admission.expected = set(range(world.size))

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
        world.stores.setdefault(log.stores[self.index], len(world.stores))
        if self.is_blind:
            self.call_witness()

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

    def is_superseded(self, peer, store):
        """As `Routes` does, ignore a process once a later one has spoken for its index."""
        age = self.world.stores[store]
        self.newest[peer] = max(age, self.newest.get(peer, 0))
        return age < self.newest[peer]

    def run(self, tick):
        node, size = self.node, self.world.size
        inbox, self.inbox = self.inbox, []
        try:
            for sender, message in inbox:
                if type(message) is Hello and self.is_superseded(sender, message.store):
                    continue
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
    def __init__(self, seed, counts=None, sizes=SIZES, witnesses=WITNESSES):
        self.random = random = Random(seed)
        self.counts = collections.Counter() if counts is None else counts
        self.size = random.choice(sizes)
        self.witness = random.choice(witnesses)
        self.tuning = Tuning(
            heartbeat=2,
            election=4,
            retry=2,
            page=random.choice((60, 170)),
            batch=random.choice((60, 170, 400)),
            window=random.choice(((60, 240), (200, 800), (800, 800))),
            paced_from=random.choice((150, 1000)),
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
        self.stores = {}  # id -> its place in the order of creation
        self.lost = set()  # whose disks were wiped since all last voted and had met
        self.refounded = False  # a disk was wiped that a founder may have counted on
        self.shift_length = 0  # in ticks
        if random.random() < 0.5:  # these schedules spend no time on the first introductions
            for host in self.hosts:
                log = Log()
                log.admit(True, tuple(range(1, self.size + 1)))
                host.records = log.take_unsynced()
        else:
            self.shift_length = random.choice((6, 12, 12))
            self.fault_rate /= 4
            self.shifts()
        for host in self.hosts:
            if host.is_due:
                host.start()
            else:
                self.counts["late first starts"] += 1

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
        if len(rivals := self.leaders()) > 1:  # one of them has a state that is out of date
            self.call(min(rivals, key=lambda h: h.node.core.leader.ballot).node.session, READ, 1)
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

    def shifts(self):
        """Leaves a bare majority up. Two of those in a row may have just one replica in common."""
        down = self.random.sample(self.hosts, (self.size - 1) // 2)
        if self.random.random() < 0.5:  # the others then include all that were down
            down = sorted(self.random.sample(self.hosts, self.size), key=lambda h: not h.node)
            down = down[: (self.size - 1) // 2]
        for host in self.hosts:
            host.is_due = host not in down
            if not host.is_due:
                host.stop()

    def pauses(self, host):
        host.paused = True

    def partitions(self, host):
        side = {host.index, *self.random.sample(range(self.size), self.size // 2 - (self.size > 1))}
        self.cut = {(a, b) for a in side for b in range(self.size) if b not in side}
        if self.random.random() < 0.8:
            self.cut |= {(b, a) for a, b in self.cut}

    def holdups(self, _):
        """Keeps back one kind of message, so that it arrives in a later ballot."""
        self.held_kind = self.random.choice((Accept, Accepted, Accepted, Promise, HeartbeatAck))

    def duels(self, host):
        if not host.node or not host.node.core.log.voter or not any(self.oracle.promised):
            return False
        host.node.core.campaign()
        return True

    def wiped_disks(self, _):
        host = self.random.choice(self.hosts)
        logs = [Log(other.records) for other in self.hosts]
        if all(log.voter and all(log.stores) for log in logs):
            self.lost.clear()
        if not host.records or len(self.lost | {host}) > self.size // 2:
            return False
        self.lost.add(host)
        ignorant = {index for index, log in enumerate(logs) if not log.promised}
        host.has_forgotten |= host.index not in ignorant
        self.refounded |= len(ignorant | {host.index}) > self.size // 2
        host.records, host.ignorant = [], set()
        host.stop()
        for other in self.hosts:
            other.ignorant |= ignorant | {host.index}
            if other.node and other.is_blind:
                other.call_witness()
        self.counts["wipes that need a witness"] += host.is_blind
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
            if not host.node and host.is_due and chance() < 0.4:
                host.start()
            elif host.paused and chance() < 0.15:
                host.paused = False

    def run(self):
        for number in range(SHIFTS * self.shift_length or TICKS_OF_FAULTS):
            if self.shift_length and number and number % self.shift_length == 0:
                self.shifts()
                for _ in range(self.random.randrange(self.size // 2 + 1)):
                    self.counts["wiped disks"] += self.wiped_disks(None)
            if number > 1 and self.random.random() < self.fault_rate:
                self.fault()
            self.mend()
            self.work()
            self.tick()
        self.recover()

    def recover(self):
        self.cut, self.loss, self.delays, self.repeats = set(), 0, 0, 0
        self.held_kind = None
        if self.witness == "operator" and not self.oracle.chosen:
            self.witness = "controller's memory"  # the operator has no cluster to vouch for
        for host in self.hosts:
            self.restarts(host)
        # Half of an even number is no majority, but it leaves none to recover from.
        forgetful = sum(not host.node.core.log.voter for host in self.lost)
        has_quorum = self.size - forgetful > self.size // 2
        session = self.clients[0].session
        last = None
        for _ in range(TICKS_TO_RECOVER if has_quorum else TICKS_WITHOUT_QUORUM):
            if last is None or (not last.missing and last.outcomes[0][1]):
                last = self.call(session, WRITE, 1)
            self.tick()
            if not last.missing and not last.outcomes[0][1] and all(map(self.is_well, self.hosts)):
                self.counts["commands applied"] += len(self.oracle.history)
                return
        check(not has_quorum, "liveness: once the faults end, every replica catches up and votes")
        self.counts["halves lost"] += 1

    def is_well(self, host):
        core = host.node.core
        if core.admission.foreign or any(
            host.index in other.node.core.admission.foreign for other in self.hosts
        ):
            # The manual admits this: it costs no write, and lasts until one folder is emptied.
            check(self.refounded, "liveness: only a second founding estranges replicas")
            return True
        return core.log.voter and host.ledger.count == len(self.oracle.history)


FAULTS = (
    *(World.crashes, World.restarts, World.partitions, World.duels) * 2,
    *(World.duels, World.holdups, World.holdups, World.pauses, World.wiped_disks),
)


def simulate(seeds, sizes=SIZES):
    """Run the schedules and return how often each thing happened in them."""
    counts = collections.Counter()
    for seed in seeds:
        try:
            World(seed, counts, sizes).run()
        except ViolationError as violation:
            raise ViolationError(f"seed {seed} breaks: {violation}") from violation
        except Exception as error:
            raise RuntimeError(f"seed {seed} raised {error!r}") from error
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--schedules", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, help="replicas to draw from")
    args = parser.parse_args()
    started, end = time.process_time(), args.first + args.schedules
    counts = collections.Counter()
    for first in range(args.first, end, 10_000):
        last = min(first + 10_000, end)
        counts += simulate(range(first, last), args.sizes)
        print(f"seeds {first} to {last - 1} hold ({time.process_time() - started:.0f} s of CPU)")
        sys.stdout.flush()
    print(", ".join(f"{count} {name}" for name, count in sorted(counts.items())))


if __name__ == "__main__":
    main()
