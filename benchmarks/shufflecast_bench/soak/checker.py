"""Finds every broken promise in a soak's history."""

from __future__ import annotations

import collections
from collections.abc import Callable, Iterator

from shufflecast_bench.soak.history import History, Received, Usage

#: How late a call may return, for the scheduler of a machine that runs all the hosts.
DEADLINE_SLACK = 1.0
#: How much more a process may hold after the last round than after the first.
GROWTH_ALLOWED = {
    "memory": 16 << 20,
    "heap": 4 << 20,
    "objects": 2000,
    "threads": 0,
    "descriptors": 2,
}
#: A transport that failed every message would break no other promise.
LEAST_CONFIRMED_SHARE = 0.6
#: What a run must have seen, or its being clean says nothing of that way.
WAYS = (
    "burst",
    "shared parcel",
    "multicast",
    "relay's stream",
    "relay's multicast",
    "relay killed",
)


def check(history: History) -> dict[str, list[str]]:
    """The violations of each promise. A sound run has only empty lists."""
    return {name: list(find(history)) for name, find in _CHECKS.items()}


def _genuine(history: History) -> Iterator[tuple[Received, int]]:
    """Each arrival of a message that was really sent, with its sender."""
    for arrival in history.received:
        if sent := history.sent.get(arrival.number):
            yield arrival, sent.sender


def _wrong(history: History) -> Iterator[str]:
    for arrival in history.received:
        got = f"member {arrival.member} got message {arrival.number}"
        sent = history.sent.get(arrival.number)
        if sent is None:
            yield f"{got}, which nobody sent"
        elif arrival.digest != sent.digest:
            yield f"{got} with other bytes than were sent"
        elif arrival.sender not in (None, sent.sender):
            yield f"{got} as from member {arrival.sender}, but member {sent.sender} sent it"
        elif arrival.member == sent.sender:
            yield f"{got}, which is its own"


def _duplicate(history: History) -> Iterator[str]:
    arrivals = collections.Counter((each.member, each.number) for each in history.received)
    for (member, number), times in arrivals.items():
        if times > 1:
            yield f"member {member} got message {number} {times} times"
    for member, times in collections.Counter(history.joined).items():
        if times > 1:
            yield f"the id {member} was given out {times} times"


def _out_of_order(history: History) -> Iterator[str]:
    latest: dict[tuple[int, int], int] = {}
    for arrival, sender in _genuine(history):
        before = latest.get((arrival.member, sender), -1)
        if arrival.number < before:
            yield f"member {arrival.member} got message {arrival.number} after {before}"
        latest[arrival.member, sender] = max(before, arrival.number)


def _missing(history: History) -> Iterator[str]:
    got: dict[tuple[int, int], set[int]] = collections.defaultdict(set)
    for arrival, sender in _genuine(history):
        got[arrival.member, sender].add(arrival.number)
    for sent in history.sent.values():
        for member in sent.confirmed:
            numbers = got[member, sent.sender]
            # A member that departs takes its unread messages along, but those are its last.
            unread = member in history.departed and sent.number > max(numbers, default=-1)
            if sent.number not in numbers and not unread:
                yield (
                    f"member {sent.sender} was told that member {member} had message "
                    f"{sent.number} ({sent.size} bytes), which it never got"
                )


def _false_alarm(history: History) -> Iterator[str]:
    """`Message.missed` may count only messages that the member did not get."""
    numbers: dict[int, list[int]] = collections.defaultdict(list)
    for sent in history.sent.values():
        numbers[sent.sender].append(sent.number)
    latest: dict[tuple[int, int], int] = {}
    for arrival, sender in _genuine(history):
        before = latest.get((arrival.member, sender), -1)
        latest[arrival.member, sender] = arrival.number
        if arrival.missed:
            gap = sum(before < number < arrival.number for number in numbers[sender])
            if arrival.missed > gap:
                yield (
                    f"member {arrival.member} was told of {arrival.missed} missed before "
                    f"message {arrival.number}, but the gap is {gap}"
                )


def lateness(history: History) -> list[float]:
    """For each call, the seconds by which it outlasted its timeout, less those spent stopped."""
    result = []
    for call in history.calls:
        due = call.start + call.timeout
        end = history.ends[call.process] if call.end is None else call.end
        stopped = sum(
            max(min(pause.end, end) - max(pause.start, due), 0)
            for pause in history.pauses
            if pause.process == call.process
        )
        result.append(end - due - stopped)
    return result


def _late(history: History) -> Iterator[str]:
    for call, late in zip(history.calls, lateness(history), strict=True):
        if late > DEADLINE_SLACK:
            outcome = "had not returned" if call.end is None else "returned"
            yield (
                f"{call.name} on {call.process}, begun at {call.start:.2f}, {outcome} "
                f"{late:.1f} s after its timeout of {call.timeout:g} s"
            )


def growth(history: History) -> dict[str, dict[str, int]]:
    """For each process seen after two rounds or more, what it gained from the first to the last."""
    samples: dict[str, list[Usage]] = collections.defaultdict(list)
    for usage in history.usage:
        samples[usage.process].append(usage)
    return {
        process: {name: getattr(own[-1], name) - getattr(own[0], name) for name in GROWTH_ALLOWED}
        for process, own in samples.items()
        if len(own) > 1
    }


def excess_growth(history: History) -> Iterator[str]:
    """The gains that are beyond `GROWTH_ALLOWED`."""
    gains = growth(history)
    if not gains:
        yield "no process was measured twice"
    # A stream for chunks is opened to and from each other member when a plan first needs it.
    streams = 2 * (history.hosts - 1)
    limits = GROWTH_ALLOWED | {"descriptors": GROWTH_ALLOWED["descriptors"] + streams}
    for process, gained in gains.items():
        for name, allowed in limits.items():
            if gained[name] > allowed:
                yield f"{process} grew by {gained[name]:,} in {name}; {allowed:,} is allowed"


def _standstill(history: History) -> Iterator[str]:
    confirmed = sum(len(sent.confirmed) for sent in history.sent.values())
    failed = sum(len(sent.failed) for sent in history.sent.values())
    if confirmed <= LEAST_CONFIRMED_SHARE * (confirmed + failed):
        yield f"only {confirmed} of {confirmed + failed} deliveries were confirmed"


def untried(history: History) -> Iterator[str]:
    """The ways that were never seen."""
    return (way for way in WAYS if not history.ways[way])


_CHECKS: dict[str, Callable[[History], Iterator[str]]] = {
    "wrong": _wrong,
    "duplicate": _duplicate,
    "out of order": _out_of_order,
    "silently missing": _missing,
    "false alarm": _false_alarm,
    "past its deadline": _late,
    "growth": excess_growth,
    "standstill": _standstill,
    "untried": untried,
    "crash or no recovery": lambda history: iter(history.mishaps),
}
