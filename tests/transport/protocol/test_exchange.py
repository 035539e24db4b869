"""Transfers in memory, under loss, reordering, pauses and every kind of network."""

import math

from hypothesis import given, settings
from hypothesis import strategies as st

from shufflecast.transport.protocol.plan import MOST_REPORTERS
from shufflecast.transport.protocol.route import Route, Routes
from shufflecast.transport.protocol.transfer import Transfer
from shufflecast.transport.protocol.wire import FIRST_WINDOW, Credit, State
from shufflecast_norm import Meter
from tests.transport.protocol.exchange import ALWAYS, DATA, MIB, PACE, Member, exchange

spans = st.just((0, 0)) | st.tuples(st.floats(0, 2), st.floats(0, 6)).map(sorted)
habits = st.fixed_dictionaries(
    {
        "deaf": spans | st.just(ALWAYS),
        "paused": spans,
        "calls_at": st.floats(0, 5),
        "into": st.booleans(),
        "segment": st.integers(0, 2),
        "isolated": st.sampled_from([False, False, False, True]),
    }
)


def has_it(member, size=None):
    return member.call.arrival[0].tobytes() == DATA[:size].tobytes()


@settings(max_examples=120)
@given(
    st.lists(habits, min_size=1, max_size=5),
    st.sampled_from([0, 1, FIRST_WINDOW, FIRST_WINDOW + 1, 7 * MIB]),
    st.sampled_from([0, 0.02]),
    st.booleans(),
    st.integers(0, 99),
)
def test_every_member_that_comes_back_gets_the_message(habits, size, loss, reorder, seed):
    members = [Member(id, **each) for id, each in enumerate(habits, 2)]
    outcome = exchange(members, size, loss=loss, seed=seed, reorder=reorder)
    assert outcome.transfer.failures == {}
    assert all(has_it(member, size) for member in members)


def test_members_that_are_all_late_cost_no_second_copy():
    outcome = exchange([Member(2, calls_at=5), Member(3, calls_at=5.5)])
    assert (outcome.multicast, outcome.unicast) == (len(DATA), 0)


def test_a_blocked_member_is_on_unicast_within_half_a_second():
    member = Member(2, deaf=ALWAYS)
    outcome = exchange([member], 1000)
    assert (outcome.unicast, member.route.fallbacks) == (1000, 1)
    assert outcome.ended < 0.5


def test_a_sender_that_cannot_multicast_does_not_try_and_sends_one_copy():
    members = [Member(id, deaf=ALWAYS) for id in range(2, 9)]
    outcome = exchange(members, speaks=False)
    assert (outcome.multicast, outcome.unicast) == (0, len(DATA))
    assert all(map(has_it, members))


def test_the_rate_cap_covers_unicast():
    members = [Member(2, isolated=True), Member(3, isolated=True)]
    for member in members:
        member.route.modern = False
    outcome = exchange(members, pace=PACE._replace(unicast_cap=4 * MIB), speaks=False)
    assert outcome.unicast == 2 * len(DATA)
    assert 5.8 < outcome.ended < 6.5


def test_one_copy_crosses_to_another_segment():
    members = [Member(id, segment=id % 2) for id in range(2, 9)]
    assert exchange(members).crossings < 1.35 * len(DATA)
    assert all(map(has_it, members))


def test_followers_of_a_relay_that_stops_are_served_within_a_second():
    members = [Member(id, deaf=ALWAYS) for id in range(2, 7)]
    undisturbed = exchange(members, speaks=False).ended
    members = [Member(id, deaf=ALWAYS) for id in range(2, 7)]
    members[1].paused = members[3].paused = (undisturbed / 2, math.inf)
    outcome = exchange(members, speaks=False)
    assert outcome.transfer.failures.keys() == {3, 5}
    assert max(member.whole_at for member in members[::2]) < undisturbed + 0.6
    assert outcome.unicast < len(DATA) + 2 * FIRST_WINDOW


def test_members_that_only_the_sender_reaches_are_served_by_it():
    members = [Member(id, deaf=ALWAYS, isolated=True) for id in range(2, 8)]
    assert exchange(members, 2 * MIB, speaks=False).ended < 2
    assert all(has_it(member, 2 * MIB) for member in members)
    assert {member.route.via for member in members} == {1}


def test_the_credits_that_a_sender_hears_do_not_grow_with_the_group():
    members = [Member(id) for id in range(2, 130)]
    outcome = exchange(members, MIB, pace=PACE._replace(chunk=2**15, window=2**15, chunk_time=0.04))
    assert outcome.credits - len(members) < 1.5 * MOST_REPORTERS * outcome.chunks
    assert all(has_it(member, MIB) for member in members)


def test_only_those_without_progress_fail_each_with_its_reason():
    outcome = exchange([Member(2), Member(3, paused=ALWAYS), Member(4, calls_at=math.inf)])
    failures = outcome.transfer.failures
    assert failures.keys() == {3, 4}
    assert "not answered" in failures[3]
    assert "backlog is full" in failures[4]
    assert 20 < outcome.ended < 22


def test_a_late_first_answer_is_no_sign_of_blocked_multicast():
    routes = Routes(1)
    routes.of[2] = Route()
    transfer = Transfer(MIB, [2], routes, 0.0, grace=1, patience=20)
    for now in (0.0, 0.05):
        transfer.step(now, PACE, timers=True, probed_at=0)
    transfer.handle(Credit(2, 1, State.RECEIVING, 0, 0, MIB, 0, Meter(90, 130_000, 90)), 0.33)
    transfer.step(0.34, PACE, timers=True, probed_at=0)
    assert routes.of[2].fallbacks == 0


def test_the_last_chunks_halve():
    routes = Routes(1)
    routes.of[2] = Route()
    transfer = Transfer(4 * MIB, [2], routes, 0.0, grace=1, patience=20)
    output = transfer.step(0.0, PACE._replace(chunk=MIB, window=4 * MIB), timers=True, probed_at=0)
    sizes = [(chunk.end - chunk.start) / MIB for chunk in output.chunks]
    assert sizes == [1, 1, 1, 0.5, 0.25, 0.25]
