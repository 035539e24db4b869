"""What a fabric needs in light, ports, power and money, against the two alternatives."""

from __future__ import annotations

import math
from dataclasses import dataclass

from shufflecast.errors import InvalidArgumentError
from shufflecast.fabric.topology import Topology


@dataclass(frozen=True)
class Parts:
    """A count of components. Each port has a transceiver."""

    ports: int
    fibres: int
    splitters: int = 0

    def cost(self, port: float, fibre: float, splitter: float) -> float:
        """The sum at these prices, where `port` includes the transceiver."""
        return self.ports * port + self.fibres * fibre + self.splitters * splitter


def splitter_loss(fanout: int) -> float:
    """The insertion loss of a 1:`fanout` splitter in dB, by the paper's empirical formula."""
    return 0.8 + 3.4 * math.log2(fanout)


def installed(topology: Topology) -> Parts:
    """All that the fabric is built from, with `transmit` sharing a receiver's transceiver."""
    links = topology.tors * topology.p
    return Parts(ports=links, fibres=links, splitters=topology.tors)


def shufflecast_tree(topology: Topology) -> Parts:
    """What one one-to-all tree keeps active: every ToR receives, and one in p transmits."""
    relays = topology.tors // topology.p
    return Parts(ports=topology.tors + relays, fibres=topology.tors, splitters=relays)


def overlay_tree(tors: int) -> Parts:
    """The same for a chain of unicast circuits, in which each ToR receives and transmits."""
    return Parts(ports=2 * tors, fibres=2 * tors)


def ip_multicast_tree(tors: int, switch_ports: int) -> Parts:
    """The same for the shallowest tree of packet switches that have `switch_ports` ports each."""
    if switch_ports < 3:
        raise InvalidArgumentError(f"a core switch needs at least 3 ports, not {switch_ports}")
    links = layer = tors
    while layer > switch_ports:
        layer = math.ceil(layer / (switch_ports - 1))
        links += layer
    return Parts(ports=2 * links, fibres=links)
