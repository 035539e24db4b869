"""Connections by gloo among the ranks of a group, and the few calls that we make on them."""

from __future__ import annotations

import pickle
from typing import Any

import torch
import torch.distributed as dist


class Gloo:
    """The ranks find each other under `name` in the group's store. Every call is collective."""

    def __init__(self, options: Any, name: str) -> None:
        self.rank: int = options.group_rank
        self.size: int = options.group_size
        self.timeout: float = options.timeout.total_seconds()
        store = dist.PrefixStore(name, options.store)
        self.backend: Any = dist.ProcessGroupGloo(store, self.rank, self.size, options.timeout)
        self.backend.options.global_ranks_in_group = options.global_ranks_in_group
        self.backend.options.group_name = options.group_id
        self.backend._set_sequence_number_for_group()

    def broadcast(self, tensor: torch.Tensor, root: int) -> None:
        options = dist.BroadcastOptions()
        options.rootRank = root
        self.backend.broadcast([tensor], options).wait()

    def gather(self, own: torch.Tensor) -> torch.Tensor:
        """Return a row for each rank's `own`.

        It goes by way of rank 0, since gloo's allgather and allreduce take a hop for each rank.
        """
        rows = own.new_empty((self.size, len(own)))
        self.backend.gather([list(rows)] if self.rank == 0 else [], [own]).wait()
        self.broadcast(rows, 0)
        return rows

    def votes(self, *numbers: int) -> set[tuple[int, ...]]:
        """Return the different `numbers` that the ranks gave."""
        own = torch.tensor(numbers, dtype=torch.int64, device="cpu")
        return set(map(tuple, self.gather(own).tolist()))

    def exchange(self, value: object) -> list[Any]:
        """Return every rank's `value`."""
        pickled = pickle.dumps(value)
        (longest,) = max(self.votes(len(pickled)))
        own = torch.frombuffer(bytearray(pickled.ljust(longest)), dtype=torch.uint8)
        return [pickle.loads(bytes(row)) for row in self.gather(own).tolist()]
