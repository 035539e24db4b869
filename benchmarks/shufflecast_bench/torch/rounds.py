"""What the ranks' programs share: contenders timed in turn, and a result from rank 0."""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from typing import Any

import torch.distributed as dist


def timed(call: Callable[[], object]) -> float:
    """The seconds that the slowest rank takes for `call`, after a barrier."""
    dist.barrier()
    start = time.perf_counter()
    call()
    return float(max(from_all(time.perf_counter() - start)))


def from_all(value: object) -> list[Any]:
    """Every rank's `value`."""
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def finish(result: dict[str, Any]) -> None:
    """Print the result as one line, and end the job."""
    if dist.get_rank() == 0:
        print(json.dumps(result), flush=True)
    dist.barrier()
    dist.destroy_process_group()
