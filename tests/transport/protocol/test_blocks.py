import re
from pathlib import Path

import numpy as np
import pytest

from shufflecast.transport.protocol.blocks import KEPT_SECONDS, Blocks

SIZE = 2**25


def megabytes(field):
    text = Path("/proc/self/smaps_rollup").read_text()
    return int(re.search(rf"\n{field}:\s*(\d+)", text)[1]) / 1024


def filled(blocks, value, size=SIZE):
    view = blocks.allocate(size)
    np.frombuffer(view, np.uint8)[:] = value
    return view


@pytest.mark.parametrize("size", [SIZE, SIZE - 12345, SIZE + 12345])
def test_a_block_that_was_let_go_of_is_used_again_at_any_size(size):
    blocks = Blocks()
    filled(blocks, 7)
    again = blocks.allocate(size)
    assert (len(again), len(again.obj), again.format, again.readonly) == (size, size, "B", False)
    assert again[0] == 7


@pytest.mark.parametrize(
    "keep",
    [lambda view: view[5:9], lambda view: view.obj, lambda view: np.frombuffer(view, np.uint8)[3:]],
    ids=["a slice", "its exporter", "an array"],
)
def test_a_block_is_left_alone_while_anything_refers_to_it(keep):
    blocks = Blocks()
    kept = keep(filled(blocks, 7))
    filled(blocks, 8)
    assert kept[0] == 7


@pytest.mark.parametrize("end", [lambda it: it.expire(KEPT_SECONDS + 1), Blocks.close])
def test_a_spare_block_is_the_kernels_to_take_and_goes_in_the_end(end):
    blocks, lazy = Blocks(), megabytes("LazyFree")
    filled(blocks, 7)
    blocks.expire(KEPT_SECONDS - 1)
    assert megabytes("LazyFree") - lazy > 28
    resident = megabytes("Rss")
    end(blocks)
    assert resident - megabytes("Rss") > 28
