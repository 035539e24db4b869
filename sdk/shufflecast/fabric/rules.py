"""The forwarding rules of each switch, as values that any driver can translate.

Table 0 holds the static rules. A packet's first ToR writes its own id into the Ethernet source
address, which multicast has no other use for. So one rule covers a whole source rack, however its
servers are numbered. Table 1 holds one rule for each group that has members on the switch.

Each relay rule also matches the one port on which that source is due. A ToR thus has at most one
parent in a source's tree, and the source has none, even while some switches still hold older
rules. Such a graph has no cycle that a packet could enter.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from shufflecast.fabric.routing import Routing
from shufflecast.fabric.wiring import Fabric

GROUP_RANGE = "239.192.0.0/14"
RELAY_TABLE, GROUP_TABLE = 0, 1
_ECHO, _RELAY, _LISTEN, _FENCE, _REST = 40400, 40300, 40200, 40100, 0


class Match(NamedTuple):
    """Which packets a rule is for. A field that is None matches anything."""

    table: int
    priority: int
    in_port: int | None = None
    source_tor: int | None = None
    destination: str | None = None


class Action(NamedTuple):
    """What a rule does, in this order. The default drops the packet."""

    stamp: int | None = None  # mark the packet as coming from this ToR
    outputs: tuple[int, ...] = ()
    deliver: bool = False  # go on to the group table
    normal: bool = False  # hand it to the switch's ordinary forwarding


Rules = dict[Match, Action]


def static_rules(fabric: Fabric, routing: Routing, tor: int) -> Rules:
    """Table 0 of one switch. It changes only when a relay fails or is restored."""
    switch = fabric.switches[tor]
    relay = Action(outputs=(switch.transmit,), deliver=True)
    drop = Action()
    rules = {
        # Every tree leads back into its source, whose servers have had the packet already.
        Match(RELAY_TABLE, _ECHO, source_tor=tor): drop,
        Match(RELAY_TABLE, _FENCE, destination=GROUP_RANGE): drop,
        Match(RELAY_TABLE, _FENCE, switch.transmit): drop,
    }
    for port in switch.receive.values():
        rules[Match(RELAY_TABLE, _LISTEN, port, destination=GROUP_RANGE)] = Action(deliver=True)
        # Ordinary forwarding may flood broadcasts into a splitter. They end here.
        rules[Match(RELAY_TABLE, _FENCE, port)] = drop
    originate = Action(deliver=True) if tor in routing.failed else relay._replace(stamp=tor)
    for server in switch.servers:
        rules[Match(RELAY_TABLE, _RELAY, server.port, destination=GROUP_RANGE)] = originate
    for source in routing.sources(tor):
        feeder = routing.feeder(source, tor)
        if source != tor and feeder is not None:
            rules[Match(RELAY_TABLE, _RELAY, switch.receive[feeder], source)] = relay
    if fabric.normal_unicast:
        rules[Match(RELAY_TABLE, _REST)] = Action(normal=True)
    return rules


def group_rules(fabric: Fabric, groups: Mapping[str, Iterable[str]]) -> dict[int, Rules]:
    """Table 1 of each switch that has members, given the members' addresses by group address."""
    rules: dict[int, Rules] = defaultdict(dict)
    for group, addresses in groups.items():
        ports = defaultdict(set)
        for address in addresses:
            if server := fabric.locate(address):
                ports[server.tor].add(server.port)
        match = Match(GROUP_TABLE, _RELAY, destination=group)
        for tor, outputs in ports.items():
            rules[tor][match] = Action(outputs=tuple(sorted(outputs)))
    return dict(rules)
