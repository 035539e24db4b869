"""Importing this registers the ``torch.distributed`` backend "shufflecast".

Its large broadcasts of CPU tensors go by Shufflecast, and everything else is gloo's.
"""

from __future__ import annotations

import dataclasses

try:
    import torch.distributed as dist
except ModuleNotFoundError as error:
    error.msg += ": install the SDK with its torch extra"
    raise

import shufflecast
from shufflecast_torch.backend import NAME, ShufflecastGroup, create
from shufflecast_torch.channel import Stats

__all__ = ["Stats", "stats"]


def stats(group: dist.ProcessGroup | None = None) -> Stats:
    """How this rank's large broadcasts have gone in `group`, or in the default process group."""
    group = dist.group.WORLD if group is None else group
    if not isinstance(group, ShufflecastGroup):
        raise shufflecast.InvalidArgumentError(
            f"expected a process group of the backend {NAME!r} that this rank is in, not {group!r}"
        )
    return dataclasses.replace(group.stats)


dist.Backend.register_backend(NAME, create, extended_api=True, devices=["cpu", "cuda"])
