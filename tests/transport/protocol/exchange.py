"""A transfer, and its members' inboxes and duties, wired together in memory. Time is a number."""

import math
import random
from dataclasses import dataclass

from shufflecast.transport.protocol.duty import Chunk, Duty
from shufflecast.transport.protocol.inbox import Inbox, Receive
from shufflecast.transport.protocol.route import Route, Routes
from shufflecast.transport.protocol.transfer import Pace, Transfer
from shufflecast.transport.protocol.wire import Complaint, Header, Kind, Report, State, Tally

MIB = 2**20
DATA = memoryview(random.Random(5).randbytes(12 * MIB))
PACE = Pace(chunk=MIB // 2, window=2 * MIB, round_trip=0.01, chunk_time=0.02)
STEP = 0.02
SENDER = 1
NEVER, ALWAYS = (0, 0), (0, math.inf)


def within(span, now):
    return span[0] <= now < span[1]


class Member:
    """`deaf` and `paused` are spans of time; from `calls_at` it waits in recv.

    Multicast stays inside a `segment`, and the sender's is 0. Only the sender's streams reach a
    member that is `isolated`.
    """

    def __init__(
        self, id, *, deaf=NEVER, paused=NEVER, calls_at=0.0, into=False, segment=0, isolated=False
    ):
        self.id, self.deaf, self.paused, self.calls_at = id, deaf, paused, calls_at
        self.segment, self.isolated = segment, isolated
        self.inbox, self.duty, self.route = Inbox(id, 0, patience=60), Duty(id, SENDER), Route()
        self.call = Receive(len(DATA), memoryview(bytearray(len(DATA))) if into else None)
        self.queued = []
        self.whole_at = math.inf


@dataclass
class Outcome:
    transfer: Transfer
    ended: float = 0.0
    multicast: int = 0
    unicast: int = 0
    """The sender's own bytes, each way."""
    crossings: int = 0
    """Bytes streamed from one segment to another."""
    credits: int = 0
    chunks: int = 0


class Exchange:
    def __init__(self, members, size, *, pace, loss, seed, speaks, reorder):
        self.members = {member.id: member for member in members}
        self.rng, self.pace, self.loss, self.reorder = random.Random(seed), pace, loss, reorder
        self.header = Header(Kind.CHUNK, SENDER, max(self.members), 1, size)
        self.routes = Routes(SENDER)
        self.routes.of, self.routes.speaks = {m.id: m.route for m in members}, speaks
        self.transfer = Transfer(
            self.header.span, self.members, self.routes, 0.0, grace=1, patience=20
        )
        self.outcome, self.plans, self.now = Outcome(self.transfer), {}, 0.0

    def run(self):
        probed_at = -math.inf
        for tick in range(10_000):
            self.now = self.outcome.ended = tick * STEP
            output = self.transfer.step(self.now, self.pace, timers=True, probed_at=probed_at)
            probed_at = self.now if output.probe else probed_at
            self.carry_out(output)
            if tick % 25 == 20:
                self.survey()
            for member in self.members.values():
                if not within(member.paused, self.now):
                    self.step(member)
            if self.transfer.finished:
                return self.outcome
        raise AssertionError("the transfer never ended")

    def survey(self):
        for member in self.members.values():
            if not (member.route.multicast or within(member.deaf, self.now)):
                heard = [m.id for m in self.members.values() if m.segment == member.segment]
                report = Report(tuple((id, 1500) for id in heard if id != member.id))
                self.routes.report(member.id, report, self.now)

    def carry_out(self, output):
        plan, header = self.transfer.plan, self.header
        if plan:
            self.plans[plan.id] = plan
            header = header._replace(plan=plan.id, lap=self.transfer.lap)
        for id in output.polls:
            role = plan.roles.get(id) if plan and plan.id else None
            self.post(id, ("poll", header._replace(kind=Kind.POLL), role))
        for start, end, multicast, children in output.chunks:
            chunk = Chunk(header._replace(offset=start), b"", DATA[start:end])
            self.spread(SENDER, chunk, multicast, children)
            self.outcome.chunks += 1
            self.outcome.multicast += multicast * (end - start)
            self.outcome.unicast += len(children) * (end - start)
        if output.probe:
            self.spread(SENDER, Chunk(header, b"", DATA[slice(*output.probe)]), True, ())

    def post(self, id, item):
        if self.rng.random() >= self.loss:
            self.members[id].queued.append(item)

    def spread(self, carrier, chunk, multicast, children):
        segment = 0 if carrier == SENDER else self.members[carrier].segment
        for member in self.members.values() if multicast else ():
            hears = member.segment == segment and not within(member.deaf, self.now)
            if hears and member.id != carrier:
                self.post(member.id, ("chunk", chunk, carrier, True))
        for child in children:
            member = self.members[child]
            if within(member.paused, self.now) or (member.isolated and carrier != SENDER):
                complaint = Complaint(1, chunk.header.lap, child, slow=False)
                self.transfer.complain(carrier, complaint, self.now)
            else:
                self.outcome.crossings += (member.segment != segment) * len(chunk.data)
                self.post(child, ("chunk", chunk, carrier, False))

    def step(self, member):
        now, duty, polled = self.now, member.duty, False
        if now >= member.calls_at:
            member.inbox.calls.append(member.call)
            member.calls_at = math.inf
        queued, member.queued = member.queued, []
        if self.reorder:
            self.rng.shuffle(queued)
        for kind, first, *rest in queued:
            if kind == "tally":
                duty.count(first, *rest)
            elif kind == "poll":
                polled = True
                if rest[0]:
                    duty.assign(first.plan, rest[0])
                duty.follow(first, now)
                member.inbox.handle(first, DATA[:0], now, multicast=False)
            else:
                carrier, multicast = rest
                duty.follow(first.header, now)
                duty.offer(first, carrier, multicast=multicast)
                relayed = carrier != SENDER
                member.inbox.handle(
                    first.header, first.data, now, multicast=multicast, relayed=relayed
                )
            for chunk in duty.due():
                self.spread(member.id, chunk, bool(duty.role.listeners), duty.role.children)
        self.answer(member, polled=polled)

    def answer(self, member, *, polled):
        duty = member.duty
        gathered = duty.role and (duty.role.squad or duty.role.gatherer != SENDER)
        for _, credit in member.inbox.step(self.now).credits:
            if credit.state == State.DONE:
                member.whole_at = min(member.whole_at, self.now)
            if gathered:
                duty.count(member.id, Tally(SENDER, duty.plan, credit))
            if (polled or not gathered) and self.rng.random() >= self.loss:
                self.outcome.credits += 1
                self.routes.observe(credit, self.now)
                self.transfer.handle(credit, self.now)
        if gathered and (tally := duty.report()):
            if duty.role.gatherer != SENDER:
                self.post(duty.role.gatherer, ("tally", member.id, tally))
            elif self.rng.random() >= self.loss:
                self.outcome.credits += 1
                covered = self.plans[tally.plan].covered(member.id)
                self.transfer.handle_gathered(covered, tally.credit, self.now)


def exchange(members, size=12 * MIB, *, pace=PACE, loss=0.0, seed=0, speaks=True, reorder=False):
    options = {"pace": pace, "loss": loss, "seed": seed, "speaks": speaks, "reorder": reorder}
    return Exchange(members, size, **options).run()
