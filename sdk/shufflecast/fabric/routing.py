"""Who transmits for which source, in a healthy fabric and after relays fail.

A source's *relays* are the ToRs that put its packets into their splitters, the source included.
Of each set of mirrors, exactly one is a relay, so every ToR hears each packet once. That includes
the source's own ToR, where the packet must stop. Recovery keeps this property: it only ever moves
a relay's duty to one of its mirrors.
"""

from __future__ import annotations

import heapq
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

from shufflecast.fabric.topology import Topology


def next_hop(topology: Topology, source: int, destination: int, current: int) -> int:
    """The ToR after `current` on the way from `source` to `destination` (Algorithm 1)."""
    k = topology.k
    column, here, there = (
        topology.column(current),
        topology.digits(current),
        topology.digits(destination),
    )
    columns_left = (topology.column(destination) - column) % k or k
    if there[: k - columns_left] == here[columns_left:]:
        digit = there[k - columns_left]
    else:
        # Out of reach on this round: steer into the source's partitions for the next one.
        digit = topology.digits(source)[(column - topology.column(source)) % k]
    return topology.at(column + 1, (*here[1:], digit))


def route(topology: Topology, source: int, destination: int) -> list[int]:
    """The ToRs from `source` to `destination` in a healthy fabric, both ends included."""
    path = [topology.check(source)]
    topology.check(destination)
    while path[-1] != destination:
        path.append(next_hop(topology, source, destination, path[-1]))
    return path


def healthy_relays(topology: Topology, source: int) -> frozenset[int]:
    """The relays on all of a source's routes: in each column, the partition that a digit names.

    This is what Algorithm 1 gives over all destinations, without walking each route.
    """
    column = topology.column(source)
    return frozenset().union(
        *(
            topology.partition(column + step, digit)
            for step, digit in enumerate(topology.digits(source))
        )
    )


@dataclass(frozen=True)
class Recovery:
    """What Algorithm 2 changes for one failed relay, whatever the fabric's size.

    `mirror` takes over from `failed`. The packets of `moved_sources` would reach `mirror` only
    through `failed` itself, so for those `precedent_mirror` takes over from `precedent` as well.
    """

    failed: int
    mirror: int
    precedent: int
    precedent_mirror: int
    moved_sources: tuple[int, ...]

    def apply(self, source: int, relays: frozenset[int]) -> frozenset[int]:
        """The relays of `source` after this recovery."""
        if self.failed in relays:
            relays = relays - {self.failed} | {self.mirror}
        if source in self.moved_sources and self.precedent in relays:
            relays = relays - {self.precedent} | {self.precedent_mirror}
        return relays


def recovery(topology: Topology, failed: int) -> Recovery:
    """Plan the recovery from one failed relay (Algorithm 2)."""
    column, digits = topology.column(failed), topology.digits(failed)
    mirror = topology.mirror(failed)
    precedent = topology.at(column - 1, (digits[-1], *topology.digits(mirror)[:-1]))
    moved = (topology.at(column - i, digits[-i:] + digits[:-i]) for i in range(1, topology.k))
    return Recovery(failed, mirror, precedent, topology.mirror(precedent), tuple(moved))


def spread(topology: Topology, source: int, relays: frozenset[int]) -> dict[int, int]:
    """The hops from `source` to each ToR that its packets reach when `relays` transmit."""
    hops = {source: 0}
    waiting = deque([source] if source in relays else [])
    while waiting:
        relay = waiting.popleft()
        for tor in topology.outputs(relay):
            if tor not in hops:
                hops[tor] = hops[relay] + 1
                if tor in relays:
                    waiting.append(tor)
    return hops


class Routing:
    """Every source's tree while the relays in `failed` cannot transmit.

    The trees depend on that set alone, not on the order of events, so restoring a relay undoes its
    recovery exactly. A failed relay still receives, but its servers cannot be sources.
    """

    def __init__(self, topology: Topology, failed: Iterable[int] = ()) -> None:
        self.topology = topology
        self.failed = frozenset(topology.check(tor) for tor in failed)
        self._recoveries = [recovery(topology, tor) for tor in sorted(self.failed)]
        self._relays: dict[int, frozenset[int]] = {}

    def relays(self, source: int) -> frozenset[int]:
        """The ToRs that transmit for `source`, itself included. Empty if `source` has failed."""
        if source not in self._relays:
            self._relays[source] = self._choose_relays(self.topology.check(source))
        return self._relays[source]

    def sources(self, relay: int) -> list[int]:
        """The sources that `relay` transmits for, in order."""
        return [source for source in range(self.topology.tors) if relay in self.relays(source)]

    def feeder(self, source: int, tor: int) -> int | None:
        """The relay from which `tor` hears `source`, or None if it is cut off."""
        relays = self.relays(source)
        for feeder in self.topology.feeders(tor):
            if feeder in relays:
                return feeder
        return None

    def hops(self, source: int) -> dict[int, int]:
        """The number of splitters between `source` and each ToR that it reaches."""
        return spread(self.topology, source, self.relays(source))

    def max_hops(self) -> int:
        """The longest path of any source."""
        # All healthy trees have one shape.
        sources = range(self.topology.tors if self.failed else 1)
        return max(max(self.hops(source).values()) for source in sources)

    def cut_off(self) -> dict[int, frozenset[int]]:
        """For each working source that cannot reach every ToR, the ToRs that it misses."""
        everyone = frozenset(range(self.topology.tors))
        needed = self.topology.tors // self.topology.p
        return {
            source: everyone.difference(self.hops(source))
            for source in range(self.topology.tors)
            if source not in self.failed and len(self.relays(source)) < needed
        }

    def _choose_relays(self, source: int) -> frozenset[int]:
        if source in self.failed:
            return frozenset()
        relays = healthy_relays(self.topology, source)
        if relays.isdisjoint(self.failed):
            return relays
        for step in self._recoveries:
            relays = step.apply(source, relays)
        # Algorithm 2 is complete for one failure. Two can undo each other's recovery.
        return relays if len(self.failed) == 1 else self._regrow(source, relays)

    def _regrow(self, source: int, preferred: frozenset[int]) -> frozenset[int]:
        """Grow the tree through `preferred` relays, and through the nearest other one when stuck.

        Mirrors feed the same ToRs, so no choice among them can spoil a later one: whatever this
        leaves out has no path at all.
        """
        relays = set()
        fed: set[int] = set()
        candidates = [(False, 0, source)]
        while candidates:
            _, hops, tor = heapq.heappop(candidates)
            outputs = self.topology.outputs(tor)
            if tor in self.failed or outputs[0] in fed:
                continue
            relays.add(tor)
            fed.add(outputs[0])
            for output in outputs:
                heapq.heappush(candidates, (output not in preferred, hops + 1, output))
        return frozenset(relays)
