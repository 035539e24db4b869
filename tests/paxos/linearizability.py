"""Checks a history of puts and gets, by the search of Wing and Gong with a memo of dead ends."""

import math
from collections import defaultdict
from dataclasses import dataclass


@dataclass(frozen=True)
class Operation:
    """A put of `written`, or a get if that is None. Both return the value that they found."""

    key: str
    written: str | None
    found: str | None
    start: float
    end: float = math.inf  # no answer: it may take effect at any later time, or never


def is_linearizable(history):
    by_key = defaultdict(list)
    for operation in sorted(history, key=lambda operation: operation.start):
        by_key[operation.key].append(operation)
    return all(map(_has_an_order, by_key.values()))


def _has_an_order(operations):
    # A state: how many operations have been looked at, those of them not yet placed, the value.
    stack, seen = [(0, frozenset(), None)], set()
    while stack:
        state = stack.pop()
        if state in seen:
            continue
        seen.add(state)
        count, waiting, value = state
        first_end = min((operation.end for operation in waiting), default=math.inf)
        while count < len(operations) and operations[count].start <= first_end:
            waiting |= {operations[count]}
            first_end = min(first_end, operations[count].end)
            count += 1
        if first_end == math.inf:
            return True
        for operation in waiting:
            if operation.end == math.inf or operation.found == value:
                after = value if operation.written is None else operation.written
                stack.append((count, waiting - {operation}, after))
    return False
