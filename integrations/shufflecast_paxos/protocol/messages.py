"""What replicas and clients say to each other, and its encoding.

A ballot is `round * size + index`, so it names its owner. Slots count from 1. A slot's value is
a batch of commands, and the empty batch fills a gap.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import msgpack

EVERYONE = -1
"""The destination of a one-to-many message."""

MAX_VALUE = 8 << 20
"""The most bytes in one command, query or result."""

WRITE, READ = range(2)
DONE, RAISED, EXPIRED = range(3)

# Plain tuples, because these two are made and taken apart once for every command.
Command = tuple[int, int, int, int, int, int, bytes]
"""Session, number, floor, since, after, WRITE or READ, payload: see `machine.py`."""
Answer = tuple[int, int, bytes]
"""The command's number, DONE or RAISED or EXPIRED, and the encoded result or the error's text."""
Value = tuple[Command, ...]

_FRAMING = 50  # the most that the numbers around one payload take on the wire
_Item = TypeVar("_Item")


class Hello(NamedTuple):
    """Introduces a replica's store: see `admission.py`."""

    store: int
    yours: int  # the store that the sender knows the recipient by, or 0
    state: int
    echo: int  # in an answer the store that asked, in a question 0
    promised: int
    last_proposed: int  # -1 unless the sender leads


class PreVote(NamedTuple):
    """Asks whether an election would find support, without disturbing a working leader."""

    decided: int


class PreVoteGranted(NamedTuple):
    """Yes to a `PreVote`."""

    promised: int


class Prepare(NamedTuple):
    """Phase 1a, for every slot from `start` on."""

    ballot: int
    start: int


class Promise(NamedTuple):
    """Phase 1b: a page of (slot, ballot, value). The next page begins at `resume`, if not 0."""

    ballot: int
    start: int
    votes: tuple[tuple[int, int, Value], ...]
    resume: int


class Accept(NamedTuple):
    """Phase 2a. It also tells the learners how far the log is decided."""

    ballot: int
    slot: int
    value: Value
    decided: int


class Accepted(NamedTuple):
    """Phase 2b."""

    ballot: int
    slot: int


class Heartbeat(NamedTuple):
    """Tells how far the log is decided. A `beat` other than 0 asks for `HeartbeatAck`."""

    ballot: int
    decided: int
    beat: int


class HeartbeatAck(NamedTuple):
    """The sender had promised nothing above `ballot` when it heard `beat`."""

    ballot: int
    beat: int


class Nack(NamedTuple):
    """The sender has promised a higher ballot than the one it was asked about."""

    promised: int


class Fetch(NamedTuple):
    """Asks for the decided values from `start` on."""

    start: int


class Chosen(NamedTuple):
    """Decided values of consecutive slots. `final` marks the last page that a `Fetch` gets."""

    start: int
    values: tuple[Value, ...]
    final: bool


class Snapshot(NamedTuple):
    """The state after `slot`, for a learner that needs slots which have been truncated."""

    slot: int
    state: bytes


class Requests(NamedTuple):
    """Commands for the leader, from a client or another replica."""

    commands: Value


class Answers(NamedTuple):
    """Results for a client."""

    decided: int
    answers: tuple[Answer, ...]


class ReadIndex(NamedTuple):
    """Lets another replica answer its own read once it has applied `slot`."""

    session: int
    number: int
    slot: int


class FindLeader(NamedTuple):
    """A client's question to every replica."""


class LeaderFound(NamedTuple):
    """The leader's answer to `FindLeader`."""

    decided: int


class Ping(NamedTuple):
    """Asks whether the process behind a member of the group still runs."""

    is_answer: bool


class Replaced(NamedTuple):
    """The recipient's index has passed to a process that joined later, as member `by`."""

    by: int


Message = tuple[Any, ...]
Outbox = list[tuple[int, Message]]

# A type's position is its code on the wire: add at the end only.
_TYPES: tuple[type[Message], ...] = (
    *(Hello, PreVote, PreVoteGranted, Prepare, Promise, Accept, Accepted, Heartbeat),
    *(HeartbeatAck, Nack, Fetch, Chosen, Snapshot, Requests, Answers, ReadIndex, FindLeader),
    *(LeaderFound, Ping, Replaced),
)
_CODES = {kind: code for code, kind in enumerate(_TYPES)}
_FIELDS = tuple(len(kind.__annotations__) for kind in _TYPES)
WIRE_VERSION = 1


def encoder() -> Callable[[int, Message], bytes]:
    """Make a function, for use by one thread, that encodes the link's flags and a message."""
    pack: Callable[[object], bytes] = msgpack.Packer().pack
    return lambda flags, message: pack((WIRE_VERSION, flags, _CODES[type(message)], message))


def decode(data: bytes | memoryview) -> tuple[int, Message]:
    """Return the flags and the message. Raise `ValueError` for anything else."""
    try:
        version, flags, code, fields = msgpack.unpackb(data, use_list=False)
        if version == WIRE_VERSION and len(fields) == _FIELDS[code]:
            return flags, tuple.__new__(_TYPES[code], fields)
    except (TypeError, IndexError, ValueError):
        pass
    raise ValueError(f"not a Paxos message of wire version {WIRE_VERSION}")


def weight(item: Command | Answer) -> int:
    """An upper bound on the encoded size."""
    return len(item[-1]) + _FRAMING


def value_weight(value: Value) -> int:
    """An upper bound on the encoded size, with the slot and ballot that go with it."""
    return sum(map(weight, value)) + 20


def pages(
    items: Iterable[_Item], weigh: Callable[[_Item], int], limit: int
) -> Iterator[tuple[_Item, ...]]:
    """Cut `items` into runs that weigh at most `limit`. A heavier item gets a page to itself."""
    page: list[_Item] = []
    total = 0
    for item in items:
        size = weigh(item)
        if page and total + size > limit:
            yield tuple(page)
            page, total = [], 0
        page.append(item)
        total += size
    if page:
        yield tuple(page)
