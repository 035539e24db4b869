"""A sender's packing and some receivers' unpacking, joined in memory."""

import collections
import contextlib
import itertools

from shufflecast.files.destination import Destination
from shufflecast.files.folder import Folder
from shufflecast.files.packing import Tally, batches
from shufflecast.files.source import Source
from shufflecast.files.stream import Header
from shufflecast.files.unpacking import Unpacker

BATCH_SIZE = 128 << 10


def messages(source, lacking, tally, version=2, ahead=2):
    """A transfer. `lacking(plan)` is asked after the message with that plan has been taken."""

    def bodies():
        planned = collections.deque()
        for number, batch in enumerate(batches(source.steps(version), BATCH_SIZE)):
            yield batch.whole(tally) if version == 1 else batch.plan()
            planned += [(number, batch)] if version > 1 else []
            while len(planned) > (0 if batch.is_last else ahead):
                plan, oldest = planned.popleft()
                yield oldest.fill(lacking(plan), tally)

    for index, parts in enumerate(bodies()):
        yield Header(7, index, version).encode() + b"".join(parts)


def pack(path, version=2, **options):
    """The messages for a receiver that lacks everything."""
    return list(messages(Source(path, **options), lambda plan: -1, Tally(), version))


def feed(unpacker, message):
    return unpacker.feed(Header.decode(memoryview(message)), memoryview(message))


@contextlib.contextmanager
def arrival(path, existing="backup", answer=lambda plan, lacking: None, keep=False):
    with contextlib.closing(Folder(path, existing)) as folder:
        destination = Destination(folder)
        try:
            yield Unpacker(destination, answer)
        finally:
            destination.close(keep=keep)


def unpack(messages, path, existing="backup"):
    with arrival(path, existing) as unpacker:
        for message in messages:
            if stored := feed(unpacker, message):
                return stored
    return None


def transfer(source, *folders, existing="replace", cut=None, meanwhile=lambda index: None):
    """Send what the folders lack, or only the first `cut` messages of it. Return the tally."""
    source = source if isinstance(source, Source) else Source(source)
    union, tally = collections.defaultdict(int), Tally()

    def answer(plan, lacking):
        union[plan] |= lacking

    with contextlib.ExitStack() as stack:
        ends = [stack.enter_context(arrival(each, existing, answer, True)) for each in folders]
        for index, message in enumerate(itertools.islice(messages(source, union.pop, tally), cut)):
            meanwhile(index)
            for unpacker in ends:
                feed(unpacker, message)
    return tally
