"""Arrays of any dtype, shape and memory order, for property tests."""

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from shufflecast.payloads.buffers import source_of, target_of

dtypes = st.one_of(
    hnp.scalar_dtypes(),
    hnp.byte_string_dtypes(),
    st.sampled_from(["U3", "V5", "i1,>f8", np.dtype("u1,M8[s]", align=True)]).map(np.dtype),
)
shapes = hnp.array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=5)


@st.composite
def arrays(draw, dtype=dtypes, shape=shapes):
    """Random bytes, with the axes in any order in memory, and each forwards or back, with gaps."""
    dtype, shape = draw(dtype), draw(shape)
    axes = draw(st.permutations(range(len(shape))))
    steps = [draw(st.sampled_from([1, 1, 1, 2, -1, -3])) for _ in shape]
    outer = [shape[axis] * abs(steps[axis]) for axis in axes]
    base = np.empty(outer, dtype)
    noise = np.random.default_rng(draw(st.integers(0, 255))).bytes(base.nbytes)
    base.reshape(-1).view(np.uint8)[:] = np.frombuffer(noise, np.uint8)
    return base.transpose(np.argsort(axes))[(*(slice(None, None, step) for step in steps), ...)]


@st.composite
def pairs(draw, dtype=dtypes):
    alike = st.just(draw(dtype)), st.just(draw(shapes))
    return draw(arrays(*alike)), draw(arrays(*alike))


def carry(source, destination):
    """Do what a send and a `recv_into` do. Returns the dtypes that would be warned of."""
    (data, description), (memory, target) = source_of(source), target_of(destination)
    memory[: len(data)] = data
    if target:
        target.arrange(len(data), description)
    return target and target.clash(description)


def same(one, other):
    """Whether they are equal bit for bit, whatever their order in memory and their padding."""
    if (one.dtype, one.shape) != (other.dtype, other.shape):
        return False
    if one.dtype.names:
        return all(same(one[name], other[name]) for name in one.dtype.names)
    return one.tobytes() == other.tobytes()
