"""A rank that makes the same calls in a group of ours and in one of gloo's. It is given a plan."""

from __future__ import annotations

import json
import sys
from functools import partial
from typing import Any

import torch
import torch.distributed as dist

import shufflecast_torch
from shufflecast_bench.figures import interleave
from shufflecast_bench.torch.rounds import finish, from_all, timed


def _series(call: str, tensor: torch.Tensor, group: Any, length: int) -> None:
    for _ in range(length):
        if call == "broadcast":
            dist.broadcast(tensor, 0, group)
        else:
            dist.all_reduce(tensor, dist.ReduceOp.MAX, group)


def _measure(
    groups: dict[str, Any], call: str, size: int, length: int, repeats: int
) -> dict[str, Any]:
    """Only rank 0 starts with the values, and either call leaves them on all."""
    seconds: dict[str, list[float]] = {name: [] for name in groups}
    before, correct = shufflecast_torch.stats(groups["shufflecast"]), True
    for turn, name in enumerate(interleave(list(groups), repeats)):
        values = torch.rand(max(size // 4, 1), generator=torch.Generator().manual_seed(turn))
        tensor = values.clone() if dist.get_rank() == 0 else torch.zeros_like(values)
        seconds[name].append(timed(partial(_series, call, tensor, groups[name], length)) / length)
        correct &= torch.equal(tensor, values)
    after = shufflecast_torch.stats(groups["shufflecast"])
    way = "shufflecast" if after.broadcasts > before.broadcasts else "gloo"
    way = "fallback" if after.fallbacks > before.fallbacks else way
    correct = all(from_all(correct))
    return {"call": call, "size": size, "way": way, "correct": correct, "seconds": seconds}


def main() -> None:
    plan = json.loads(sys.argv[1])
    dist.init_process_group("gloo")
    groups = {name: dist.new_group(backend=name) for name in ("shufflecast", "gloo")}
    first = torch.zeros(plan["first_size"], dtype=torch.uint8)
    first_call = timed(partial(dist.broadcast, first, 0, groups["shufflecast"]))
    dist.broadcast(first, 0, groups["gloo"])
    rows = [_measure(groups, *case) for case in plan["cases"]]
    finish({"torch": torch.__version__, "first_call": first_call, "rows": rows})


if __name__ == "__main__":
    main()
