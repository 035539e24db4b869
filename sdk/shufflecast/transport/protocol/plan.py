"""Turns what is known of the members into a plan: who hands the chunks to whom, and by which way.

Members that hear one speaker's multicast form an island. The sender's island comes first. Every
other island is fed on a stream by a member that is already in the plan, so the plan is a tree. With
a fan-out of 1 the islands form a chain, in which no member's link carries a second copy.
"""

from __future__ import annotations

import functools
import heapq
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from shufflecast.transport.protocol.wire import Role

MOST_REPORTERS = 16
"""The sender hears credits from this many members at most. They gather those of the rest."""
SMALLEST_STREAM_CHUNK = 2**16

_HOP = 48 * 2**10
"""What passing through a relay costs, as the bytes that a link carries in that time."""
_FANOUTS = (1, 2, 4, 8, 16)


class Node(NamedTuple):
    """A member, as the planner sees it."""

    id: int
    hears: Mapping[int, int]
    """The members whose multicast reaches it, and the largest packet that does."""
    relays: bool = True
    """Whether it can be given work for others."""
    speaks: bool = True
    """Whether the switches carry its multicast."""
    isolated: bool = False
    """Whether only the sender can reach it."""


@dataclass(eq=False)
class Plan:
    """`roles` has the sender's too. The `id` is 0 where no member has work for another."""

    sender: int
    roles: dict[int, Role]
    depth: int
    """The most hops to any member."""
    id: int = 0
    told: set[int] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.own = self.roles[self.sender]
        others = [item for item in self.roles.items() if item[0] != self.sender]
        self.outsiders = tuple(id for id, role in others if role[:2] != (self.sender, True))
        self.relayed = any(role.feeder != self.sender for _, role in others)
        self.delegates = self.relayed or any(role.squad for _, role in others)

    def covered(self, member: int) -> list[int]:
        """A member, and all whose credits pass through it."""
        members = [member]
        for each in members:
            members += self.roles[each].squad
        return members


def depth_of(members: int, fanout: int) -> int:
    """The hops to the last member, where each feeds up to `fanout` others."""
    depth = 0
    while members > 0:
        depth += 1
        members -= fanout**depth
    return depth


@functools.lru_cache(maxsize=256)
def best_fanout(size: int, members: int) -> int:
    """A chain suits a long message, and a shallow tree a short one."""
    chunk = min(size, SMALLEST_STREAM_CHUNK)

    def cost(fanout: int) -> float:
        depth = depth_of(members, fanout)
        last_hop = min(fanout, members) * size
        return last_hop + (depth - 1) * (chunk * (fanout + 1) / 2 + _HOP)

    return min(_FANOUTS, key=cost)


def make_plan(sender: int, nodes: Sequence[Node], fanout: int) -> Plan:
    """Reach each of `nodes` once."""
    nodes = [node._replace(relays=False) if node.isolated else node for node in nodes]
    tree = _Tree(sender, fanout)
    tree.add_listeners(sender, [node for node in nodes if sender in node.hears])
    outsiders = [node for node in nodes if sender not in node.hears]
    islands = _islands([node for node in outsiders if not node.isolated])
    # Those that pass nothing on come last, where no follower waits for them.
    for head, listeners in sorted(islands, key=lambda island: not island[0].relays):
        tree.add_streamed(head, listeners, tree.take_feeder())
    for node in outsiders:
        if node.isolated:
            tree.add_streamed(node, [], sender)
    isolated = {node.id for node in nodes if node.isolated}
    return tree.finish({node.id for node in nodes if node.relays}, isolated)


def _islands(nodes: list[Node]) -> list[tuple[Node, list[Node]]]:
    """Each speaker and its listeners, taking those that most members hear first."""
    speakers = {node.id for node in nodes if node.relays and node.speaks}
    audiences: dict[int, list[Node]] = {node.id: [] for node in nodes}
    for node in nodes:
        for speaker in node.hears.keys() & speakers - {node.id}:
            audiences[speaker].append(node)
    islands, placed = [], set[int]()
    for node in sorted(nodes, key=lambda node: (-len(audiences[node.id]), node.id)):
        if node.id not in placed:
            listeners = [each for each in audiences[node.id] if each.id not in placed]
            placed.update([node.id], (each.id for each in listeners))
            islands.append((node, listeners))
    return islands


class _Tree:
    def __init__(self, sender: int, fanout: int) -> None:
        self._sender, self._fanout = sender, fanout
        self._feeders = {sender: (sender, False)}
        self._depths = {sender: 0}
        self._listeners: dict[int, list[Node]] = {}
        self._children: dict[int, list[int]] = {}
        self._offers: list[tuple[int, int, int, int]] = []

    def add_listeners(self, speaker: int, listeners: list[Node]) -> None:
        self._listeners[speaker] = listeners
        self._offer(speaker, copies=bool(listeners))
        for node in listeners:
            self._place(node.id, speaker, listens=True)
            if node.relays:
                self._offer(node.id, copies=0)

    def add_streamed(self, node: Node, listeners: list[Node], feeder: int) -> None:
        self._place(node.id, feeder, listens=False)
        self._children.setdefault(feeder, []).append(node.id)
        if node.relays:
            self.add_listeners(node.id, listeners)

    def take_feeder(self) -> int:
        *_, copies, member = heapq.heappop(self._offers)
        self._offer(member, copies + 1)
        return member

    def finish(self, able: set[int], isolated: set[int]) -> Plan:
        gatherers = {
            id: feeder if listens else self._sender
            for id, (feeder, listens) in self._feeders.items()
            if id != self._sender
        }
        reporters = [id for id, gatherer in gatherers.items() if gatherer == self._sender]
        for squad in _squads([id for id in reporters if id not in isolated]):
            if leader := next((id for id in squad if id in able), None):
                gatherers.update({id: leader for id in squad if id != leader})
        squads: dict[int, list[int]] = {}
        for id, gatherer in gatherers.items():
            squads.setdefault(gatherer, []).append(id)
        roles = {}
        for id, (feeder, listens) in self._feeders.items():
            listeners = self._listeners.get(id, [])
            roles[id] = Role(
                feeder,
                listens,
                gatherers.get(id, id),
                min((node.hears[id] for node in listeners), default=0),
                tuple(self._children.get(id, ())),
                tuple(squads.get(id, ())),
                tuple(node.id for node in listeners),
            )
        return Plan(self._sender, roles, max(self._depths.values()))

    def _place(self, member: int, feeder: int, *, listens: bool) -> None:
        self._feeders[member] = (feeder, listens)
        self._depths[member] = self._depths[feeder] + 1

    def _offer(self, member: int, copies: int) -> None:
        # A chain goes on from its far end, so that it crosses to another segment only once.
        depth = self._depths[member]
        order = -depth if self._fanout == 1 else depth
        heapq.heappush(self._offers, (copies // self._fanout, order, copies, member))


def _squads(members: list[int]) -> Iterable[list[int]]:
    size = math.ceil(len(members) / MOST_REPORTERS)
    return (members[at : at + size] for at in range(0, len(members), size)) if size > 1 else ()
