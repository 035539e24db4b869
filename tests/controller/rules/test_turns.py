"""The queue of senders that share relays."""

from hypothesis import given
from hypothesis import strategies as st

from shufflecast.controller.rules.turns import Turns

RELAY = frozenset({1})


@given(st.lists(st.tuples(st.integers(0, 5), st.frozensets(st.integers(0, 4), max_size=3))))
def test_a_sender_goes_exactly_when_no_earlier_one_shares_a_relay(steps):
    turns, queue = Turns(longest=20), {}
    for number, (sender, relays) in enumerate(steps, start=1):
        if sender in queue:
            turns.release(sender, number, 0)
            del queue[sender]
        else:
            turns.request(sender, number, relays, 0)
            queue[sender] = relays
        for place, (sender, relays) in enumerate(queue.items()):
            earlier = list(queue.values())[:place]
            assert turns.waiting(sender) == any(relays & other for other in earlier)


def test_a_repeated_request_keeps_its_place_and_a_late_one_is_ignored():
    turns = Turns(longest=20)
    for sender in "abcb":
        turns.request(sender, 1, RELAY, 0)
    turns.release("a", 1, 0)
    turns.request("a", 1, RELAY, 0)
    assert (turns.waiting("b"), turns.waiting("c"), len(turns)) == (False, True, 2)


def test_a_turn_lapses_counting_from_its_grant():
    turns = Turns(longest=20)
    for sender in "abc":
        turns.request(sender, 1, RELAY, 0)
    turns.expire(19)
    assert turns.waiting("b")
    turns.expire(20)
    turns.expire(39)
    assert (turns.waiting("b"), turns.waiting("c")) == (False, True)
