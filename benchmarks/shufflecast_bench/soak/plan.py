"""What a soak will do, drawn from its seed: the transfers and faults of each round."""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass

# Short, so that a soak of minutes sees many members expire and many given up.
LEASE = 3.0
MEMBER_TIMEOUT = 2.0
SEND_TIMEOUT = 20.0
LARGEST = 24 << 20
# A message starts with its number.
SMALLEST = 8
# The first hosts are never killed, so that their growth can be watched from start to end.
SURVIVORS = 2

#: The least and the most seconds that each kind of fault lasts. "no multicast" strikes one host,
#: "cloud" all of them, and "islands" keeps multicast within each of two sides.
FAULTS = {
    "loss": (2.0, 5.0),
    "reordering": (2.0, 5.0),
    "no multicast": (1.0, 4.0),
    "islands": (2.0, 5.0),
    "cloud": (1.5, 3.0),
    "pause": (0.2, 4.5),
    "kill": (0.1, 1.0),
    "rejoin": (0.1, 0.1),
    "partition": (0.3, 4.5),
    "controller restart": (0.2, 2.0),
}
# Two of these cannot be in force on one process at once.
_ON_PROCESS = ("pause", "kill", "rejoin")
_TRANSFERS_A_SECOND = 12.0
_MOST_SUBMITTED = 60
_SECONDS_BETWEEN_FAULTS = 1.4


@dataclass(frozen=True)
class Transfer:
    """A message that `host` is to send, `at` seconds into its round, behind `submitted` others."""

    at: float
    host: int
    size: int
    timeout: float = SEND_TIMEOUT
    submitted: int = 0


@dataclass(frozen=True)
class Fault:
    """A fault on `host`. `severity`, from 0 to 1, sets a share of packets or picks a variant."""

    at: float
    seconds: float
    kind: str
    host: int
    severity: float


@dataclass(frozen=True)
class Round:
    """Transfers and faults in the order of time. A calm check of the whole group follows."""

    transfers: list[Transfer]
    faults: list[Fault]


def draw(seed: int, hosts: int, transfers: int, rounds: int) -> list[Round]:
    """The same plan for the same arguments. Every kind of fault comes before any comes twice."""
    dice = random.Random(seed)
    kinds = _shuffled_for_ever(dice, list(FAULTS))
    edges = [transfers * number // rounds for number in range(rounds + 1)]
    return [_round(dice, kinds, hosts, end - start) for start, end in itertools.pairwise(edges)]


def _shuffled_for_ever(dice: random.Random, kinds: list[str]) -> Iterator[str]:
    while True:
        yield from dice.sample(kinds, len(kinds))


def _round(dice: random.Random, kinds: Iterator[str], hosts: int, count: int) -> Round:
    seconds = count / _TRANSFERS_A_SECOND
    faults: list[Fault] = []
    for slot in range(math.ceil(seconds / _SECONDS_BETWEEN_FAULTS)):
        at = (slot + dice.uniform(0.1, 0.6)) * _SECONDS_BETWEEN_FAULTS
        kind = next(kinds)
        if victims := _free_hosts(kind, at, hosts, faults):
            length = dice.uniform(*FAULTS[kind])
            faults.append(Fault(at, length, kind, dice.choice(victims), dice.random()))

    # Each fault strikes in the middle of a large message, often one of its victim.
    planned = [
        Transfer(
            fault.at - 0.05,
            dice.choice([fault.host, dice.randrange(hosts)]),
            dice.randint(LARGEST // 8, LARGEST // 2),
        )
        for fault in faults
    ]
    planned += [_transfer(dice, hosts, seconds) for _ in range(count - len(planned))]
    return Round(sorted(planned, key=lambda transfer: transfer.at), faults)


def _free_hosts(kind: str, at: float, hosts: int, earlier: list[Fault]) -> list[int]:
    busy = {
        fault.host
        for fault in earlier
        if fault.at + fault.seconds >= at
        and (fault.kind == kind or (fault.kind in _ON_PROCESS and kind in _ON_PROCESS))
    }
    if kind == "controller restart" and busy:
        return []
    return [host for host in range(SURVIVORS if kind == "kill" else 0, hosts) if host not in busy]


def _transfer(dice: random.Random, hosts: int, seconds: float) -> Transfer:
    at, host, chance = dice.uniform(0, seconds), dice.randrange(hosts), dice.random()
    if chance < 0.01:
        return Transfer(at, host, dice.randint(LARGEST // 2, LARGEST))
    if chance < 0.04:
        # The deadline cuts this one short.
        return Transfer(at, host, dice.randint(1 << 20, 4 << 20), dice.uniform(0.001, 0.05))
    if chance < 0.2:
        return Transfer(at, host, (1 << dice.randint(9, 20)) + dice.randint(-1, 1))
    submitted = dice.randint(1, _MOST_SUBMITTED) if chance < 0.3 else 0
    return Transfer(at, host, round(SMALLEST * 2 ** dice.uniform(0, 18)), submitted=submitted)


def submitted_size(number: int) -> int:
    """Most are short enough to share a parcel, and a few go between them in one of their own."""
    dice = random.Random(number)
    return round(SMALLEST * 2 ** dice.uniform(0, 18 if dice.random() < 0.1 else 11))
