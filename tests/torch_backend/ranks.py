"""The program of each rank. It runs the cases that it is named, and prints what each one saw.

It needs four ranks, of which 1 and 3 share a host. A case asserts the values that arrive.
"""

import json
import os
import re
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from torch.distributed import _functional_collectives

import shufflecast
import shufflecast_torch

RANK = int(os.environ["RANK"])
N = 2**18  # floats, which make the smallest large broadcast


def values(seed, count=N):
    return torch.rand(count, generator=torch.Generator().manual_seed(seed))


def way(call, group=None):
    """Make a call, and return by which way its broadcasts went."""
    before = shufflecast_torch.stats(group)
    call()
    after = shufflecast_torch.stats(group)
    if after.fallbacks > before.fallbacks:
        return "fallback"
    return "ours" if after.broadcasts > before.broadcasts else "gloo"


def checked(root, group=None, shape=lambda tensor: tensor, count=N):
    tensor = shape(values(RANK, count))
    taken = way(lambda: dist.broadcast(tensor, root, group), group)
    assert torch.equal(tensor, shape(values(root, count)))
    return taken


def raised(call):
    try:
        call()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def every_root():
    return [checked(root) for root in range(4)]


def small():
    return [checked(1, count=count) for count in (0, 1, N - 1)]


def layouts():
    shapes = [
        lambda tensor: tensor.bfloat16(),
        lambda tensor: tensor > 0.5,
        lambda tensor: torch.view_as_complex(tensor.view(-1, 2)),
        lambda tensor: tensor[1::2],
        lambda tensor: torch.nn.Parameter(tensor),
        lambda tensor: tensor.view(512, -1).T.contiguous().T if RANK % 2 else tensor.view(512, -1),
    ]
    ways = [checked(1, shape=shape, count=4 * N) for shape in shapes]
    with torch.inference_mode():
        return [*ways, checked(2, shape=lambda tensor: tensor[::2], count=2 * N)]


def asynchronous():
    """Calls of both ways are in flight together, and ranks come to them at different times."""
    tensors, total = [values(10 * RANK + n) for n in range(4)], torch.ones(3)

    def calls():
        time.sleep(0.05 * RANK)
        works = [dist.broadcast(tensor, n, async_op=True) for n, tensor in enumerate(tensors)]
        dist.all_reduce(total)
        assert works[0].get_future().wait()[0] is tensors[0]
        dist.barrier()
        assert all(work.is_completed() and work.wait() for work in works)

    taken = way(calls)
    assert all(torch.equal(tensor, values(11 * n)) for n, tensor in enumerate(tensors))
    assert total.tolist() == [4] * 3
    return taken


def late_root():
    """The root starts only once another rank, whose call is in flight, has told it to."""
    tensor, word, outcome = values(RANK), torch.zeros(1), None
    if RANK == 0:
        dist.recv(word, 2)
    work = dist.broadcast(tensor, 0, async_op=True)
    if RANK == 2:
        outcome = raised(lambda: work.wait(timedelta(milliseconds=20)))
        dist.send(word, 0)
    work.wait()
    assert torch.equal(tensor, values(0))
    return outcome


def subgroups():
    ways = []
    for ranks in [1, 2, 3], [0, 2], [1, 3]:
        group = dist.new_group(ranks)
        if RANK in ranks:
            ways.append(checked(ranks[-1], group))
            dist.destroy_process_group(group)
    return ways


def objects():
    items = [{"weights": values(7)}, "text"] if RANK == 3 else [None, None]
    taken = way(lambda: dist.broadcast_object_list(items, 3))
    assert torch.equal(items[0]["weights"], values(7))
    assert items[1] == "text"
    return taken


def data_parallel():
    def layer(seed):
        torch.manual_seed(seed)
        return torch.nn.Linear(1024, 512)

    model, wrapped = layer(RANK), []
    taken = way(lambda: wrapped.append(torch.nn.parallel.DistributedDataParallel(model)))
    assert torch.equal(model.weight, layer(0).weight)
    wrapped[0](torch.full([1024], float(RANK))).sum().backward()
    assert model.weight.grad.unique().tolist() == [1.5]
    return taken


def other_forms():
    tensor, results = values(RANK), []
    world = dist.group.WORLD
    ways = [way(lambda: results.append(_functional_collectives.broadcast(tensor, 1, world) + 0))]
    ways.append(way(lambda: world.broadcast(tensor, 2).wait()))
    assert torch.equal(results[0], values(1))
    assert torch.equal(tensor, values(2))
    return ways


def other_calls():
    own, gathered, swapped = torch.tensor([RANK]), torch.zeros(4).long(), torch.zeros(4).long()
    dist.all_gather(list(gathered.split(1)), own)
    dist.all_to_all_single(swapped, own.repeat(4))
    dist.reduce(own, 0)
    names = [None] * 4
    dist.all_gather_object(names, dist.get_backend())
    return [gathered.tolist(), swapped.tolist(), RANK or own.item(), names]


def quick_calls():
    """gloo's threads free tensors while more calls come, which deadlocks one that has the GIL."""
    for _ in range(150):
        dist.broadcast(torch.ones(1), 0, async_op=True)
        dist.all_reduce(torch.ones(1), async_op=True)
    dist.barrier()
    header = Path(torch.__file__).with_name("include") / "torch/csrc/distributed/c10d"
    source = (header / "PyProcessGroup.hpp").read_text()
    hooked = re.findall(r"intrusive_ptr<Work> (\w+)\([^;]*override", source)
    assert "allreduce" in hooked
    return [name for name in hooked if name not in vars(type(dist.group.WORLD))]


def mistakes():
    return [
        raised(lambda: dist.broadcast(values(0, N + (RANK == 2)), 0)),
        raised(lambda: dist.broadcast(values(0), 4)),
        raised(lambda: dist.new_group(backend="cpu:shufflecast,cuda:nccl")),
        checked(0),
    ]


def failing(rank, method, after=False):
    """A call of the SDK fails on one rank, before or `after` it has done its work."""
    real = getattr(shufflecast.Group, method)

    def fail(*arguments, **options):
        if after:
            real(*arguments, **options)
        raise shufflecast.NetworkError("the cable is on fire")

    with mock.patch.object(shufflecast.Group, method, fail if rank == RANK else real):
        ways = [checked(1)]
    return ways + [checked(n % 4) for n in range(9)]


def sender_fails():
    return failing(1, "send")


def receiver_fails():
    return failing(2, "recv_into")


def receiver_fails_after_confirming():
    return failing(0, "recv_into", after=True)


def cannot_meet():
    group = dist.new_group()
    with mock.patch.dict(os.environ, {"SHUFFLECAST_INTERFACE": "none0"} if RANK == 2 else {}):
        return [checked(0, group), checked(1, group)]


def traffic():
    """How many copies of a broadcast reach each host."""

    def received():
        dist.barrier()
        with open("/proc/net/dev") as table:
            return next(int(line.split()[1]) for line in table if "eth0:" in line)

    before = received()
    assert checked(0, count=8 * N) == "ours"
    return (received() - before) / (32 * N)


def without_multicast():
    group = dist.new_group()
    rules = (
        "table ip t { chain c { type filter hook input priority 0; ip daddr 224.0.0.0/4 drop; }; }"
    )
    subprocess.run(["nft", rules], check=True)
    return [checked(root, group) for root in (0, 3)]


def rank_dies():
    """Rank 2 ends inside a transfer. It comes last, for the job is then over."""
    if RANK == 2:
        shufflecast.Group.recv_into = lambda *_, **__: os._exit(0)
    group = dist.new_group(timeout=timedelta(seconds=6))
    return raised(lambda: dist.broadcast(values(RANK), 0, group))


dist.init_process_group("shufflecast", timeout=timedelta(seconds=120))
for case in sys.argv[1:]:
    sys.stdout.write(json.dumps([case, RANK, globals()[case]()]) + "\n")
    sys.stdout.flush()
