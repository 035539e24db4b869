"""A transfer and its inboxes wired together in memory, with time as a number."""

import math
import random

from hypothesis import given, settings
from hypothesis import strategies as st

from shufflecast.transport.inbox import MESSAGE_OVERHEAD, Inbox, Receive
from shufflecast.transport.route import Route
from shufflecast.transport.transfer import Pace, Transfer
from shufflecast.transport.wire import FIRST_WINDOW, Credit, Header, Kind, State
from shufflecast_norm import Meter

MIB = 2**20
DATA = memoryview(random.Random(5).randbytes(12 * MIB))
PACE = Pace(chunk=MIB // 2, window=2 * MIB, round_trip=0.01, chunk_time=0.02)
STEP = 0.02


class Member:
    """`deaf` and `paused` are spans of time; from `calls_at` it waits in recv."""

    def __init__(self, id, *, deaf=(0, 0), paused=(0, 0), calls_at=0.0, into=False, backlog=0):
        self.id, self.deaf, self.paused, self.calls_at = id, deaf, paused, calls_at
        self.inbox, self.route = Inbox(id, backlog, patience=60), Route()
        self.call = Receive(len(DATA), memoryview(bytearray(len(DATA))) if into else None)
        self.queued = []

    def step(self, now):
        if self.paused[0] <= now < self.paused[1]:
            return []
        if now >= self.calls_at:
            self.inbox.post(self.call)
            self.calls_at = math.inf
        for header, payload, multicast in self.queued:
            self.inbox.handle(header, payload, now, multicast=multicast)
        self.queued.clear()
        return [credit for _, credit in self.inbox.step(now).credits]


def exchange(members, size=12 * MIB, *, pace=PACE, loss=0.0, seed=0):
    """Returns the transfer, the bytes sent by multicast and by unicast, and when it ended."""
    rng, by_id = random.Random(seed), {member.id: member for member in members}
    header = Header(Kind.CHUNK, 1, max(by_id), 1, size)
    transfer = Transfer(size, {m.id: m.route for m in members}, 0.0, grace=1, patience=20)
    multicast = unicast = 0
    probed_at = -math.inf
    for tick in range(10_000):
        now = tick * STEP
        output = transfer.step(now, pace, timers=True, probed_at=probed_at)
        probed_at = now if output.probe else probed_at
        for start, end in output.multicast + [output.probe] * bool(output.probe):
            multicast += end - start
            for member in members:
                if not member.deaf[0] <= now < member.deaf[1] and rng.random() >= loss:
                    member.queued.append((header._replace(offset=start), DATA[start:end], True))
        for id, start, end in output.unicast:
            unicast += end - start
            if rng.random() >= loss:
                by_id[id].queued.append((header._replace(offset=start), DATA[start:end], False))
        for id in output.polls:
            by_id[id].queued.append((header._replace(kind=Kind.POLL), DATA[:0], False))
        for member in members:
            for credit in member.step(now):
                if rng.random() >= loss:
                    member.route.observe(credit, now)
                    transfer.handle(credit, now)
        if transfer.finished:
            return transfer, multicast, unicast, now
    raise AssertionError("the transfer never ended")


spans = st.just((0, 0)) | st.tuples(st.floats(0, 2), st.floats(0, 6)).map(sorted)
habits = st.fixed_dictionaries(
    {"deaf": spans, "paused": spans, "calls_at": st.floats(0, 5), "into": st.booleans()}
)


@settings(max_examples=60)
@given(
    st.lists(habits, min_size=1, max_size=3),
    st.sampled_from([0, 1, FIRST_WINDOW, FIRST_WINDOW + 1, len(DATA)]),
    st.sampled_from([0, 0.05]),
    st.integers(0, 99),
)
def test_every_member_that_comes_back_gets_the_message(habits, size, loss, seed):
    members = [Member(id, **each) for id, each in enumerate(habits, 2)]
    transfer, *_ = exchange(members, size, loss=loss, seed=seed)
    assert transfer.failures == {}
    for member in members:
        same = member.call.message.data.tobytes() == DATA[:size].tobytes()
        assert same


def test_members_that_are_all_late_cost_no_second_copy():
    _, multicast, unicast, _ = exchange([Member(2, calls_at=5), Member(3, calls_at=5.5)])
    assert (multicast, unicast) == (len(DATA), 0)


def test_a_blocked_member_is_on_unicast_within_half_a_second():
    member = Member(2, deaf=(0, math.inf))
    _, _, unicast, ended = exchange([member], 1000)
    assert (unicast, member.route.fallbacks) == (1000, 1)
    assert ended < 0.5


def test_a_sender_that_cannot_multicast_does_not_try():
    members = [Member(2), Member(3)]
    _, multicast, unicast, _ = exchange(members, pace=PACE._replace(multicast=False))
    assert (multicast, unicast) == (0, 2 * len(DATA))


def test_the_rate_cap_covers_unicast():
    pace = PACE._replace(multicast=False, unicast_cap=4 * MIB)
    assert 5.8 < exchange([Member(2), Member(3)], pace=pace)[3] < 6.5


def test_only_those_without_progress_fail_each_with_its_reason():
    members = [Member(2), Member(3, paused=(0, math.inf)), Member(4, calls_at=math.inf)]
    transfer, _, _, ended = exchange(members)
    assert transfer.failures.keys() == {3, 4}
    assert "not answered" in transfer.failures[3]
    assert "backlog is full" in transfer.failures[4]
    assert 20 < ended < 22


def test_empty_messages_fill_the_backlog_too():
    inbox, states = Inbox(2, 3 * MESSAGE_OVERHEAD, patience=60), []
    for number in range(1, 5):
        inbox.handle(Header(Kind.CHUNK, 1, 2, number, 0), DATA[:1], 0, multicast=True)
        states += [credit.state for _, credit in inbox.step(0).credits]
    assert states == [State.DONE] * 3 + [State.FULL]
    inbox.post(Receive(0))
    assert [credit.state for _, credit in inbox.step(0).credits] == [State.DONE]


def test_a_size_that_no_memory_holds_is_dropped_and_the_sender_told():
    inbox = Inbox(2, MIB, patience=60)
    inbox.handle(Header(Kind.CHUNK, 1, 2, 1, 2**63), DATA[:9], 0, multicast=True)
    assert [credit.state for _, credit in inbox.step(0).credits] == [State.DROPPED]


def test_a_late_first_answer_is_no_sign_of_blocked_multicast():
    route = Route()
    transfer = Transfer(MIB, {2: route}, 0.0, grace=1, patience=20)
    for now in (0.0, 0.05):
        transfer.step(now, PACE, timers=True, probed_at=0)
    transfer.handle(Credit(2, 1, State.RECEIVING, 0, 0, MIB, 0, Meter(90, 130_000, 90)), 0.33)
    assert transfer.step(0.34, PACE, timers=True, probed_at=0).fallbacks == []
