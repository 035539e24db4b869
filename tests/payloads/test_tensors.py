"""torch's tensors as arrays, and inside objects."""

import io
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shufflecast import InvalidBufferError
from shufflecast.payloads.buffers import source_of, target_of
from shufflecast.payloads.memory import page_aligned
from shufflecast.payloads.objects import pack, unpack
from tests.conftest import require
from tests.payloads.arrays import carry, shapes

require(modules=["torch"])
DTYPES = "bool uint8 int16 int64 float16 bfloat16 float32 float64 complex64 float8_e4m3fn"


@pytest.fixture(scope="module")
def torch():
    """Loaded only if these tests run."""
    import torch

    return torch


def tensor_of(torch, draw, dtype, shape):
    axes = draw(st.permutations(range(len(shape))))
    steps = [draw(st.sampled_from([1, 1, 2])) for _ in shape]
    outer = [shape[axis] * steps[axis] for axis in axes]
    base = (torch.arange(math.prod(outer)) * 7 + draw(st.integers(0, 9))) % 11
    base = base.to(dtype).reshape(outer).permute(np.argsort(axes).tolist())
    return base[tuple(slice(None, None, step) for step in steps)]


def through_a_message(obj):
    joined = b"".join(pack(obj))
    message = page_aligned(len(joined))
    message[:] = joined
    return unpack(message), np.asarray(message)


@given(st.data(), st.sampled_from(DTYPES.split()), shapes)
def test_tensors_arrive_equal_whatever_their_strides(torch, data, name, shape):
    source, target = (tensor_of(torch, data.draw, getattr(torch, name), shape) for _ in range(2))
    assert carry(source, target) is None
    copy, _ = through_a_message(source)
    assert source.tolist() == target.tolist() == copy.tolist()
    assert (copy.dtype, copy.stride()) == (source.dtype, source.stride())


def test_tensors_and_numpy_arrays_understand_each_other(torch):
    source, target = torch.arange(12.0).reshape(3, 4).T, np.empty((4, 3), "f4")
    assert source_of(source)[0].tobytes() == source.T.numpy().tobytes()
    assert carry(source, target) is None
    assert target.tolist() == source.tolist()
    assert carry(source.bfloat16(), np.empty((4, 3), "f2")) == ("bfloat16", "float16")


def test_parameters_and_lazy_views_give_their_values(torch):
    numbers = torch.tensor([1 + 2j, 3 - 4j])
    for source in torch.nn.Parameter(numbers), numbers.conj(), numbers.conj().imag:
        target = torch.nn.Parameter(torch.zeros(2, dtype=source.dtype))
        carry(source, target)
        assert target.tolist() == source.tolist()
    with pytest.raises(InvalidBufferError, match="conjugated"):
        target_of(numbers.conj())


def test_tensors_without_plain_memory_are_refused(torch):
    for tensor in torch.eye(2).to_sparse(), torch.ones(2, device="meta"):
        with pytest.raises(InvalidBufferError):
            source_of(tensor)


def test_a_state_dict_arrives_as_torch_load_gives_it(torch):
    layers = [torch.nn.Embedding(99, 64), torch.nn.BatchNorm1d(64), torch.nn.Linear(64, 99)]
    model = torch.nn.Sequential(*layers, torch.nn.Conv2d(16, 16, 3).bfloat16())
    model[2].weight = model[0].weight
    state = model.to(memory_format=torch.channels_last).state_dict()
    state |= {"rows": state["0.weight"][5:9].T, "parameter": model[2].bias}
    state |= {"empty": torch.empty(0, 3), "meta": torch.ones(2, device="meta")}
    file = io.BytesIO()
    torch.save(state, file)
    loaded, (arrived, message) = torch.load(io.BytesIO(file.getvalue())), through_a_message(state)

    def facts(weights):
        owners = [tensor.untyped_storage() for tensor in weights.values()]
        yield type(weights), weights._metadata, [owners.index(owner) for owner in owners]
        for name, each in weights.items():
            yield name, type(each), each.dtype, each.device, each.requires_grad
            yield each.shape, each.stride(), each.storage_offset(), each.is_meta or each.tolist()

    assert list(facts(arrived)) == list(facts(loaded))
    assert np.shares_memory(arrived["2.weight"].numpy(), message)
    assert arrived["2.weight"].data_ptr() % 64 == 0
    assert len(message) < 1.7 * state["0.weight"].nbytes
    assert state["0.weight"].data_ptr() in [np.asarray(part).ctypes.data for part in pack(state)]
    torch.save(arrived, io.BytesIO())
