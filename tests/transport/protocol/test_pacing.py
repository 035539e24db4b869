"""Congestion control on a simulated link, where the same seed gives the same shares."""

import pytest

from shufflecast.transport.protocol.pacing import Pacer
from shufflecast_norm import Meter
from tests.transport.protocol.bottleneck import rate_of, simulate

LINK = 25e6
DEEP, SHALLOW = 750_000, 131_072


def shares(flows, start, stop):
    return [rate_of(flow.arrivals, start, stop) / LINK for flow in flows]


@pytest.mark.parametrize("queue", [DEEP, SHALLOW])
@pytest.mark.parametrize("count", [1, 2, 4, 16])
def test_flows_fill_the_link_in_fair_shares(count, queue):
    flows = simulate(LINK, queue, [(0, 8)] * count)
    got = shares(flows, 2, 8)
    assert sum(got) > 0.85
    assert sum(got) ** 2 / (count * sum(share**2 for share in got)) > 0.95
    assert sum(rate_of(flow.overflows, 2, 8) for flow in flows) < 0.15 * LINK


def test_a_late_flow_gets_its_half_and_the_first_takes_it_back():
    first, late = simulate(LINK, DEEP, [(0, 9), (3, 6)])
    assert min(shares([first, late], 4.5, 6)) > 0.35
    assert shares([first], 7, 9)[0] > 0.95


@pytest.mark.parametrize("loss", [0.01, 0.1])
def test_random_loss_is_not_taken_for_congestion(loss):
    assert shares(simulate(LINK, DEEP, [(0, 3)], loss=loss), 0, 3)[0] > 0.9 * (1 - loss)


def test_a_clock_that_is_set_does_not_keep_the_rate_down():
    pacer, packets = Pacer(LINK, LINK), 0
    for tick in range(600):
        now, packets = tick / 100, packets + round(pacer.rate / 100 / 1500)
        offset = 0 if now < 1 else 3600 if now < 3 else -3600
        pacer.observe(2, Meter(packets, packets * 1500, packets, now + offset), now - 0.001, now)
    assert pacer.rate == LINK
