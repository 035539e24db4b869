from hypothesis import given
from hypothesis import strategies as st

from shufflecast.transport.protocol.assembly import Assembly
from shufflecast.transport.protocol.blocks import Blocks

DATA = bytes(range(1, 61))
ranges = st.tuples(st.integers(0, 59), st.integers(1, 25)).map(
    lambda pair: (pair[0], min(pair[0] + pair[1], 60))
)


@given(st.lists(ranges | st.sampled_from(["out", "back"]), max_size=30))
def test_it_agrees_with_a_set_of_bytes_wherever_it_is_moved(steps):
    assembly, there = Assembly(Blocks(), len(DATA)), set()
    for step in steps:
        if isinstance(step, str):
            assembly.move(memoryview(bytearray(len(DATA))) if step == "out" else None)
            continue
        start, end = step
        new = assembly.add(start, memoryview(DATA)[start:end])
        assert new == len(set(range(start, end)) - there)
        there |= set(range(start, end))
    assert assembly.have == min(set(range(61)) - there)
    assert (assembly.received, assembly.whole) == (len(there), len(there) == 60)
    assert bytes(assembly.data) == bytes(DATA[at] if at in there else 0 for at in range(60))
