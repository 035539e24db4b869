"""The process group. It stands before a stock one of gloo's, and keeps only large broadcasts."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from datetime import timedelta
from functools import partial
from typing import Any

import torch
import torch.distributed as dist

import shufflecast
from shufflecast.meeting import host_identity
from shufflecast_torch.channel import Channel, Stats
from shufflecast_torch.gloo import Gloo

NAME = "shufflecast"
THRESHOLD = 2**20
NEVER = 2**63 - 1

_GLOO = dist.ProcessGroup.BackendType.GLOO
_COMMUNICATES = re.compile("_?(all|gather|reduce|scatter|send|recv)")


def create(options: Any, _: object) -> ShufflecastGroup:
    """What ``init_process_group`` and ``new_group`` call."""
    # torch makes the result the whole group, and silently drops any backend named beside it.
    # Only its own frame tells of those.
    config = sys._getframe(1).f_locals.get("backend_config")
    if config and (others := set(config.get_device_backend_map().values()) - {NAME, "gloo"}):
        raise shufflecast.InvalidArgumentError(
            f"{NAME} cannot share a process group with {min(others)}: "
            f"make one of its own, with new_group(backend={NAME!r})"
        )
    return ShufflecastGroup(options)


class ShufflecastGroup(dist.ProcessGroup):
    """Large broadcasts run in a thread, one after another, in the order of their calls."""

    def __init__(self, options: Any) -> None:
        configured = _configured_threshold()
        super().__init__(options.group_rank, options.group_size)
        self._stock = dist.ProcessGroup(options.store, options.group_rank, options.group_size)
        gloo = Gloo(options, "calls")
        for group in self, self._stock:
            group._set_default_backend(_GLOO)
            for device in "cpu", "cuda":
                group._register_backend(torch.device(device), _GLOO, gloo.backend)

        facts = gloo.exchange((host_identity(), configured))
        self._threshold = _threshold([host for host, _ in facts], facts[0][1])
        self.stats = Stats()
        self._thread = ThreadPoolExecutor(1, "shufflecast-torch")
        self._latest: Future[None] | None = None
        self._channel: Channel | None = None
        if self._threshold != NEVER:
            # gloo matches calls by their order, so the thread's cannot mix with the program's.
            self._channel = Channel(Gloo(options, "channel"), self.stats)

    def broadcast(self, tensors: Any, *arguments: Any, **keywords: Any) -> Any:
        """Only what all ranks have alike may decide the way. The tensor's device is not that."""
        if isinstance(tensors, torch.Tensor):
            return self._broadcast_one(tensors, *arguments, **keywords)
        tensor = tensors[0] if len(tensors) == 1 else None
        if (
            tensor is None
            or tensor.numel() * tensor.element_size() < self._threshold
            or self._channel is None
            or not _has_memory(tensor)
        ):
            return self._stock.broadcast(tensors, *arguments, **keywords)
        options = arguments[0] if arguments else keywords.get("opts", dist.BroadcastOptions())
        if not 0 <= options.rootRank < self.size():
            raise ValueError(f"invalid root rank: {options.rootRank}")
        task = partial(self._channel.broadcast, tensor.detach(), options.rootRank)
        return self._start(task, tensors)

    def barrier(self, *arguments: Any, **keywords: Any) -> Any:
        """Like gloo's, it ends only after the calls before it."""
        work = self._stock.barrier(*arguments, **keywords)
        if self._latest is None or self._latest.done():
            return work
        return self._start(work.wait, [])

    def shutdown(self) -> None:
        self._thread.shutdown()
        if self._channel:
            self._channel.disconnect()
        super().shutdown()

    def get_group_store(self) -> Any:
        return self._stock.get_group_store()

    def _broadcast_one(self, tensor: torch.Tensor, root: int, timeout: Any = None) -> Any:
        options = dist.BroadcastOptions()
        options.rootRank = root
        if timeout is not None:
            options.timeout = timeout
        return self.broadcast([tensor], options)

    def _start(self, task: Callable[[], Any], tensors: list[torch.Tensor]) -> _Work:
        self._latest = self._thread.submit(task)
        return _Work(self._latest, tensors)


def _forwarding(name: str) -> Callable[..., Any]:
    def forward(self: ShufflecastGroup, *arguments: Any, **keywords: Any) -> Any:
        return getattr(self._stock, name)(*arguments, **keywords)

    return forward


# Inherited, these would reach gloo too, but torch holds the GIL while a subclass's calls do so.
# That deadlocks with a thread of gloo's that holds its queue's lock and has a tensor to free.
for _name in filter(_COMMUNICATES.match, dir(dist.ProcessGroup)):
    setattr(ShufflecastGroup, _name, _forwarding(_name))


class _Work(dist.Work):
    """A task of the group's thread, as torch wants to wait for it."""

    def __init__(self, task: Future[None], tensors: list[torch.Tensor]) -> None:
        super().__init__()
        self._task = task
        self._tensors = tensors

    def wait(self, timeout: timedelta = timedelta(0)) -> bool:
        if not wait([self._task], timeout.total_seconds() or None).done:
            raise RuntimeError("Operation timed out!")  # As gloo says it.
        self._task.result()
        return True

    def is_completed(self) -> bool:
        return self._task.done()

    def is_success(self) -> bool:
        return self.exception() is None

    def exception(self) -> BaseException | None:
        return self._task.exception() if self._task.done() else None

    def result(self) -> list[torch.Tensor]:
        self._task.result()
        return self._tensors

    def get_future(self) -> Any:
        ended: Any = torch.futures.Future()
        task, tensors = self._task, self._tensors
        # An exception in a callback is the only way to a future whose error C++ sees too.
        future = ended.then(lambda _: task.result() or tensors)
        task.add_done_callback(lambda _: ended.set_result(None))
        return future


def _has_memory(tensor: torch.Tensor) -> bool:
    """Sparse, quantized and meta tensors and those that wrap others are torch's affair."""
    wraps = type(tensor).__torch_dispatch__ is not torch.Tensor.__torch_dispatch__
    return tensor.layout is torch.strided and not (wraps or tensor.is_meta or tensor.is_quantized)


def _configured_threshold() -> int | None:
    text = os.environ.get("SHUFFLECAST_TORCH_THRESHOLD", "").strip()
    if not text:
        return None
    try:
        return NEVER if text.lower() == "off" else min(max(shufflecast.parse_size(text), 1), NEVER)
    except ValueError:
        raise shufflecast.InvalidArgumentError(
            f"SHUFFLECAST_TORCH_THRESHOLD must be 'off' or a size such as 1MiB, not {text!r}"
        ) from None


def _threshold(hosts: list[str], configured: int | None) -> int:
    """The smallest broadcast that is ours, given each rank's host."""
    if len(hosts) < 2:
        return NEVER
    if configured is not None:
        return configured
    # Within a host no link is spared, and between two ranks no copy.
    return THRESHOLD if len(set(hosts)) > 1 and len(hosts) > 2 else NEVER
