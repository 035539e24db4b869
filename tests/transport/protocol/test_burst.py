import math

from hypothesis import given
from hypothesis import strategies as st

from shufflecast.transport.protocol.burst import LARGEST_BURST, Burst


@given(st.integers(2000, 400_000), st.integers(1, LARGEST_BURST))
def test_bursts_soon_stop_overflowing_a_queue(queue, size):
    burst, lost, sent = Burst(math.inf), 0, 0
    for tick in range(3000):
        now = tick / 100
        allowed = burst.patience(size, now) > 0
        overflow = allowed and size > queue
        burst.ended(size, now, now + 0.001, burst=allowed, lost=overflow)
        lost, sent = lost + overflow, sent + allowed
    assert lost < 12
    assert size > queue or sent > 2990


@given(st.integers(1, 9000))
def test_bursts_keep_to_the_rate_cap(size):
    burst, sent = Burst(1e6), 0
    for tick in range(2000):
        if burst.patience(size, now := tick / 2000):
            burst.ended(size, now, now, burst=True, lost=False)
            sent += size
    assert min(0.8e6, 1900 * size) < sent < 1.02e6
