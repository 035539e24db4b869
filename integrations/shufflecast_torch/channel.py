"""The large broadcasts of one process group. Every rank is a member of a Shufflecast group.

1. The ranks agree that all are there, with the same size and root. So a late one trips no deadline.
2. The root sends, and the others receive into their tensors.
3. They agree on the outcome. If any failed, all leave the group, and gloo does the broadcast.

A rank that fails leaves at once, which tells the others to stop waiting. The next group has a new
name and key, so no message of a failed broadcast can be taken for a later one. Every branch that
decides which collective call comes next depends only on agreed values.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch

import shufflecast
from shufflecast.meeting import MeetingError, Venue, meet
from shufflecast_torch.gloo import Gloo

log = logging.getLogger("shufflecast.torch")

STALL_SECONDS = 30.0

# One controller serves all the groups whose first rank this process is, for as long as it runs.
_venue = Venue()


@dataclass
class Stats:
    """The large `broadcasts` that went by Shufflecast, their `bytes`, and the `fallbacks` that gloo
    did instead, because that one or one shortly before it had failed."""

    broadcasts: int = 0
    bytes: int = 0
    fallbacks: int = 0


class _RankLeftError(Exception):
    """Another rank has given this broadcast up, or has died."""


class Channel:
    """One thread at a time may use it."""

    def __init__(self, gloo: Gloo, stats: Stats) -> None:
        self._gloo = gloo
        self._stats = stats
        self._group: shufflecast.Group | None = None
        self._members: list[int] = []
        self._failures = 0
        self._resting = 0

    def broadcast(self, tensor: torch.Tensor, root: int) -> None:
        """Give every rank the values of the root's `tensor`."""
        with torch.inference_mode():  # Whatever mode the tensor was made in, this may write to it.
            _synchronize(tensor)
            dense = tensor.resolve_conj().resolve_neg().contiguous()
            flat = dense.as_strided([dense.numel()], [1]).view(torch.uint8)
            if not self._by_shufflecast(flat, root):
                self._gloo.broadcast(flat, root)
            if dense is not tensor and self._gloo.rank != root:
                tensor.copy_(dense)
            _synchronize(tensor)

    def disconnect(self) -> None:
        """Leave the group. After this the SDK no longer touches any tensor."""
        if self._group is not None:
            self._group.close()
            self._group = None

    def _by_shufflecast(self, flat: torch.Tensor, root: int) -> bool:
        """On False, which all ranks get alike, the broadcast is left to gloo."""
        votes = self._gloo.votes(len(flat), root, flat.is_cpu)
        if len(calls := {vote[:2] for vote in votes}) > 1:
            listing = " and ".join(f"{size} bytes from rank {rank}" for size, rank in sorted(calls))
            raise RuntimeError(f"the ranks disagree about a broadcast: {listing}")
        if not all(on_cpu for *_, on_cpu in votes):
            return False
        if self._resting:
            self._resting -= 1
        elif self._connect() and self._gloo.votes(self._move(flat, root)) == {(True,)}:
            self._failures = 0
            self._stats.broadcasts += 1
            self._stats.bytes += len(flat)
            return True
        else:
            self.disconnect()
            self._failures += 1
            self._resting = 8 ** min(self._failures, 6)
        self._stats.fallbacks += 1
        return False

    def _connect(self) -> bool:
        if self._group is None:
            rank = self._gloo.rank
            try:
                self._group, self._members = meet(
                    self._gloo.exchange, None if rank else _venue, "torch", f"torch rank {rank}"
                )
            except MeetingError as error:
                if rank == 0:
                    log.warning("shufflecast_torch: using gloo's broadcast: %s", error)
        return self._group is not None

    def _move(self, flat: torch.Tensor, root: int) -> bool:
        """Do this rank's part, and return whether that went well."""
        group, rank = self._group, self._gloo.rank
        assert group is not None
        try:
            if rank == root:
                group.send(flat, progress=self._watch(group))
            else:
                size = group.recv_into(
                    flat, sender=self._members[root], progress=self._watch(group)
                )
                if size != len(flat):
                    raise shufflecast.ShufflecastError(f"{size} bytes came in place of {len(flat)}")
        except Exception as error:
            if not isinstance(error, _RankLeftError):
                log.warning("shufflecast_torch: rank %d falls back to gloo: %r", rank, error)
            self.disconnect()
            return False
        return True

    def _watch(self, group: shufflecast.Group) -> Callable[[int, int], None]:
        # Those who are done wait in gloo for the others, and must not time out there.
        patience = min(STALL_SECONDS, self._gloo.timeout / 2)
        seen, moved_at = 0, time.monotonic()

        def check(done: int, total: int) -> None:
            nonlocal seen, moved_at
            if len(group.members) < len(self._members):
                raise _RankLeftError
            if done != seen:
                seen, moved_at = done, time.monotonic()
            elif time.monotonic() - moved_at > patience:
                raise shufflecast.DeadlineError(f"nothing moved for {patience:g} s")

        return check


def _synchronize(tensor: torch.Tensor) -> None:
    """gloo orders a GPU's work by the calling thread's stream, and this is not the program's."""
    if tensor.is_cuda:
        torch.cuda.synchronize(tensor.device)
