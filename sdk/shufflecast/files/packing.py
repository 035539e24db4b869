"""Cuts a transfer's records into batches, and a batch into its plan and its fill."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from shufflecast.files import stream
from shufflecast.files.source import Step
from shufflecast.files.stream import Kind, Record

# Several should fit in a receiver's backlog, which lets it write one while the next arrives.
BATCH_SIZE = 8 << 20
# The first batches are smaller, so that the wire need not wait for much to be read.
_RAMP_STEPS = 4
# The wire idles a moment between messages, and a cut loses those in memory. So a batch grows to
# twice the size, but only while it is this small a part of what has gone before.
_SHARE = 16


@dataclass
class Tally:
    """Where the bytes of a transfer's files came from."""

    sent: int = 0
    reused: int = 0
    """Every receiver had them."""
    repeated: int = 0
    """The transfer itself had them before, as equal blocks or as a hard link."""
    holes: int = 0

    @property
    def total(self) -> int:
        return self.sent + self.reused + self.repeated + self.holes


@dataclass
class Batch:
    """Consecutive records, each with the bytes that it stands for."""

    steps: list[tuple[Record, bytes]] = field(default_factory=list)

    @property
    def is_last(self) -> bool:
        return self.steps[-1][0].kind is Kind.END

    def plan(self) -> list[bytes]:
        """The PLAN record, in parts."""
        return stream.wrap(Kind.PLAN, [record.encode() for record, _ in self.steps])

    def fill(self, lacking: int, tally: Tally) -> list[bytes]:
        """The FILL record with the blocks whose bits are set, in parts."""
        blocks, count = [], 0
        for record, content in self.steps:
            if record.kind is Kind.BLOCK:
                if lacking >> count & 1:
                    blocks.append(content)
                    tally.sent += record.size
                elif record.origin[0]:
                    tally.repeated += record.size
                else:
                    tally.reused += record.size
                count += 1
            elif record.kind is Kind.HOLE:
                tally.holes += record.size
            elif record.kind is Kind.HARD_LINK:
                tally.repeated += record.size
        bits = (lacking & (1 << count) - 1).to_bytes(stream.bitmap_size(count), "little")
        return stream.wrap(Kind.FILL, [bits, *blocks])

    def whole(self, tally: Tally) -> list[bytes]:
        """The records with their content, as version 1 has them, in parts."""
        parts = []
        for record, content in self.steps:
            parts += stream.wrap(Kind.DATA, [content]) if content else [record.encode()]
            tally.sent += len(content)
        return parts


def batches(steps: Iterable[Step], size: int = BATCH_SIZE) -> Iterator[Batch | None]:
    """Batches that stand for about `size` bytes. None says that the source has nothing just now."""
    batch, weight, limit, total = Batch(), 0, size >> _RAMP_STEPS, 0
    for step in steps:
        if step is not None:
            batch.steps.append(step)
            weight += len(step[1])
            if weight < limit and len(batch.steps) < stream.MAX_PLAN_RECORDS:
                continue
        yield batch if batch.steps else None
        total += weight
        batch, weight, limit = Batch(), 0, min(2 * limit, max(size, total // _SHARE), 2 * size)
    if batch.steps:
        yield batch
