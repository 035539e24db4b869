"""How much is sent, and to whom it matters. Safety depends on none of this."""

from collections import deque
from random import Random

import pytest

from shufflecast_paxos.protocol.core import Core
from shufflecast_paxos.protocol.log import Log
from shufflecast_paxos.protocol.machine import outcome_of
from shufflecast_paxos.protocol.messages import EXPIRED, WRITE, Accept, Accepted
from shufflecast_paxos.protocol.proposer import Leader
from shufflecast_paxos.protocol.session import Call, Session
from shufflecast_paxos.protocol.tuning import Tuning
from shufflecast_paxos.protocol.window import Window

KIB = 1024


def saturate(rate, delay):
    """Send 8 KiB at a time for 500 ticks, on a link of `rate` bytes a tick with a fixed `delay`.

    Return the bytes a tick that were answered, and the most ticks that any waited in the queue.
    """
    window, flight = Window(Tuning()), deque()
    free_at = answered = longest = 0
    for now in (step / 20 for step in range(20 * 500)):
        while flight and flight[0][0] <= now:
            window.release(8 * KIB, flight.popleft()[1], int(now))
            answered += 8 * KIB
        while window.room > 0:
            window.take(8 * KIB)
            longest = max(longest, free_at - now)
            free_at = max(free_at, now) + 8 * KIB / rate
            flight.append((free_at + delay, int(now)))
    return answered / 500, longest


@pytest.mark.parametrize("rate", [25 * KIB, 42 * KIB, 250 * KIB, 2500 * KIB])
def test_the_window_fills_a_link_and_keeps_its_queue_shorter_than_a_heartbeat(rate):
    answered, longest = saturate(rate, 0.02)
    assert answered > 0.9 * rate
    assert longest < Tuning.heartbeat


def test_a_slow_disk_is_not_taken_for_a_queue():
    assert saturate(2500 * KIB, 3)[0] > 0.8 * Tuning.window[1] / 3


def test_followers_are_spare_only_under_a_light_load_and_while_the_usual_ones_answer():
    leader = Leader(3, 3, log := Log(), [], Tuning(), [])

    def spare_at_write(voter, size=1):
        leader.queue.append((1, 1, 1, 0, 0, WRITE, bytes(size)))
        leader.flush(Tuning.batch)
        leader.on_accepted(voter, log.decided + 1)
        return leader.spare

    assert [spare_at_write(1) for _ in range(4)] == [0, 0, 0, 0b100]
    assert [spare_at_write(voter) for voter in (2, 1, 2, 2, 2, 2)] == [0b100] * 5 + [0b010]
    assert spare_at_write(2, size=20 * KIB) == 0


def test_a_follower_that_is_behind_sends_only_the_votes_that_the_leader_may_still_need():
    log = Log()
    log.admit(True, (1, 2, 3))
    core = Core(1, 3, log, Tuning(), Random(0))
    core.admission.trusted.add(0)
    for slot, decided in ((1, 0), (2, 1), (3, 2), (4, 2)):
        core.receive(0, Accept(3, slot, (), decided))
    assert core.outbox == [(0, Accepted(3, 3)), (0, Accepted(3, 4))]


def test_an_expired_command_ends_its_call_and_frees_the_window_for_the_next():
    session, call = Session(1, Tuning()), Call(WRITE, [bytes(20 * KIB)] * 5)
    session.start(call)
    assert len(session.due(0)) == 2
    session.finish(1, outcome_of((1, EXPIRED, b"")))
    assert not call.missing
    assert [isinstance(error, TimeoutError) for _, error in call.outcomes] == [True] * 5
    session.start(Call(WRITE, [b"next"]))
    assert [command[-1] for command in session.due(0)] == [b"next"]
