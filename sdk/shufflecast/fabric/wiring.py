"""A real fabric: the switch that plays each ToR, and what is plugged into its ports."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Address

from shufflecast.errors import InvalidArgumentError
from shufflecast.fabric.topology import Topology

MAX_STARTING_SERVERS = 64


@dataclass(frozen=True)
class Server:
    """A server's IPv4 address, and the port of its ToR that it is plugged into."""

    address: str
    tor: int
    port: int


@dataclass(frozen=True)
class Switch:
    """One ToR. `receive` gives the port for each ToR that feeds it.

    `transmit`, the port into its own splitter, may be one of those: a transceiver has two fibres.
    With `connect`, the controller calls the switch there, instead of waiting for its call.
    """

    tor: int
    datapath: int
    transmit: int
    receive: Mapping[int, int]
    servers: tuple[Server, ...] = ()
    connect: tuple[str, int] | None = None

    def relays_behind(self, ports: Iterable[int]) -> frozenset[int]:
        """The relays that count as failed while these ports are down.

        A dark receive port means a fault in its feeder's transceiver, splitter or fibre.
        """
        down = set(ports)
        relays = {feeder for feeder, port in self.receive.items() if port in down}
        return frozenset(relays | {self.tor} if self.transmit in down else relays)


@dataclass(frozen=True)
class Fabric:
    """What a fabric file says. `switches` is indexed by ToR id.

    Switches connect to `listen`. With `normal_unicast`, all other traffic is handed to each
    switch's ordinary forwarding; without it, that is left to the operator's own rules.
    """

    topology: Topology
    switches: tuple[Switch, ...]
    listen: tuple[str, int] = ("127.0.0.1", 6653)
    normal_unicast: bool = True

    @cached_property
    def _servers(self) -> dict[str, Server]:
        return {server.address: server for switch in self.switches for server in switch.servers}

    def locate(self, address: str) -> Server | None:
        """The server with this address, or None if it is not on the fabric."""
        return self._servers.get(address)


def starting_fabric(topology: Topology, servers: int = 2) -> Fabric:
    """A fabric with `servers` servers a ToR, and ports and addresses numbered in order."""
    if not 0 <= servers <= MAX_STARTING_SERVERS:
        raise InvalidArgumentError(
            f"servers a ToR must be from 0 to {MAX_STARTING_SERVERS}, not {servers}"
        )
    first_server_port = topology.p + 2
    switches = []
    for tor in range(topology.tors):
        first_address = IPv4Address("10.0.0.1") + 256 * tor
        switches.append(
            Switch(
                tor,
                datapath=tor + 1,
                transmit=1,
                receive={feeder: port for port, feeder in enumerate(topology.feeders(tor), 2)},
                servers=tuple(
                    Server(str(first_address + i), tor, first_server_port + i)
                    for i in range(servers)
                ),
            )
        )
    return Fabric(topology, tuple(switches))
