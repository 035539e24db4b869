"""The plain lab: hosts on a bridge, optionally in racks or on two networks."""

from __future__ import annotations

import ipaddress
from collections.abc import Iterable, Mapping, Sequence

from shufflecast_bench import units
from shufflecast_bench.errors import LabError
from shufflecast_bench.lab.faults import MULTICAST, Fault, Rule
from shufflecast_bench.lab.hosts import Counters, Host, Node, sent_by
from shufflecast_bench.lab.links import Link
from shufflecast_bench.lab.namespaces import Namespace, Namespaces

MAX_HOSTS = 250
_SWITCH_NUMBER = 254
# All namespaces share one ARP cache, of 1,024 entries by default. Static entries are exempt.
_MOST_HOSTS_WITH_ARP = 16

Rate = str | float | None


def _address(network: int, number: int) -> str:
    return f"10.77.{network}.{number}"


def mac_of(address: str) -> str:
    """The Ethernet address that goes with an IPv4 address in a lab."""
    return "02:00:" + ipaddress.IPv4Address(address).packed.hex(":")


class Lab(Namespaces):
    """``hosts`` hosts behind one switch, built on construction and gone after :meth:`close`.

    Host ``i`` has ``eth0`` at 10.77.0.``i+1`` and its default route there. The switch has
    ``br0`` at 10.77.0.254, for a controller or ``mpirun``. Rates and sizes are numbers (bits a
    second, bytes) or text (``"1Gbit"``, ``"64KiB"``).

    Args:
        rate, queue, burst, mtu: Every host's :class:`Link`.
        rates, mtus: Exceptions, by host index.
        racks: Put consecutive hosts in this many racks, each behind one uplink.
        uplink: The uplinks' rate; by default that of one host.
        second_network: Give each node a ``second`` interface, ``eth1`` in 10.77.1.0/24.
        snooping: Forward multicast only to ports that joined by IGMP, instead of flooding it.
    """

    subnet = "10.77.0.0/24"

    def __init__(
        self,
        hosts: int,
        *,
        rate: Rate = None,
        queue: str | int | None = None,
        burst: str | int | None = None,
        mtu: int = 1500,
        rates: Mapping[int, Rate] | None = None,
        mtus: Mapping[int, int] | None = None,
        racks: int = 1,
        uplink: Rate = None,
        second_network: bool = False,
        snooping: bool = False,
    ) -> None:
        rates, mtus = rates or {}, mtus or {}
        if not 1 <= hosts <= MAX_HOSTS:
            raise LabError(f"a lab has 1 to {MAX_HOSTS} hosts, not {hosts}")
        if not 1 <= racks <= hosts:
            raise LabError(f"{hosts} hosts cannot fill {racks} racks")
        if strangers := {*rates, *mtus} - set(range(hosts)):
            raise LabError(f"there is no host {min(strangers)} among {hosts}")

        queue_bytes = None if queue is None else units.size(queue)
        burst_bytes = None if burst is None else units.size(burst)

        def link(its_rate: Rate, its_mtu: int) -> Link:
            return Link(units.rate(its_rate), queue_bytes, burst_bytes, its_mtu)

        links = [link(rates.get(index, rate), mtus.get(index, mtu)) for index in range(hosts)]
        largest_mtu = max(each.mtu for each in links)
        trunk = link(uplink or rate, largest_mtu) if racks > 1 else None
        self._snooping = snooping
        super().__init__()
        try:
            core = self.create("switch")
            spaces = [self.create(f"host{index}") for index in range(hosts)]
            self.switch = self._add_bridge(core, 0)
            bridges = self._add_racks(racks, trunk) if trunk else ["br0"]
            homes = [bridges[index * racks // hosts] for index in range(hosts)]
            self.hosts = self._attach(spaces, links, homes, 0)
            #: The hosts of each rack.
            self.racks = [
                [host for host, home in zip(self.hosts, homes, strict=True) if home == bridge]
                for bridge in bridges
            ]
            if second_network:
                self.switch.second = self._add_bridge(core, 1)
                seconds = self._attach(spaces, links, ["br1"] * hosts, 1)
                for host, second in zip(self.hosts, seconds, strict=True):
                    host.second = second
        except BaseException:
            self.close()
            raise

    def partition(self, *sides: Iterable[Node]) -> Fault:
        """Cut each side off from the others. A node on no side still reaches everyone.

        One side alone is cut off from all other nodes, the switch included.
        """
        groups = [list(side) for side in sides]
        if len(groups) == 1:
            groups.append([node for node in (self.switch, *self.hosts) if node not in groups[0]])
        rules = []
        for group in groups:
            others = [node.address for side in groups if side is not group for node in side]
            if others:
                rules += [node.block(f"ip saddr {{ {', '.join(others)} }}") for node in group]
        return Fault(self.switch.namespace, *(rule.clear for rule in rules))

    def confine_multicast(self) -> Rule:
        """Keep multicast off the uplinks, which makes each rack a segment of its own."""
        if len(self.racks) == 1:
            raise LabError("multicast can be confined only in a lab with 2 racks or more")
        ends = (f'"{end}{rack}"' for rack in range(len(self.racks)) for end in ("up", "down"))
        match = f"oifname {{ {', '.join(ends)} }} {MULTICAST}"
        return Rule(self.switch.namespace, match, "drop", family="bridge", hook="postrouting")

    def uplink_counters(self, rack: int) -> Counters:
        """The traffic on a rack's uplink; ``tx`` is what left the rack."""
        if len(self.racks) == 1 or not 0 <= rack < len(self.racks):
            raise LabError(f"this lab has no uplink of a rack {rack}")
        core = self.switch.namespace
        return Counters(*sent_by(core, f"up{rack}"), *sent_by(core, f"down{rack}"))

    def _bridge_commands(self, name: str) -> list[str]:
        # A bridge floods until its querier has been up for one response interval (in 1/100 s).
        return [
            f"link add {name} type bridge mcast_snooping {self._snooping:d} "
            f"mcast_query_response_interval 10",
            # A promiscuous bridge forwards clones, which belong to no socket. Otherwise a sender
            # would feel the switch's queue as back pressure, and never overflow it.
            f"link set {name} promisc on up",
            f"link set {name} type bridge mcast_querier {self._snooping:d}",
        ]

    def _add_bridge(self, core: Namespace, network: int) -> Node:
        node = Node(core, f"br{network}", _address(network, _SWITCH_NUMBER))
        commands = [
            *self._bridge_commands(node.interface),
            f"link set {node.interface} address {mac_of(node.address)}",
            f"address add {node.address}/24 broadcast + dev {node.interface}",
        ]
        core.ip([*commands, "route add default dev br0"] if network == 0 else commands)
        return node

    def _add_racks(self, racks: int, trunk: Link) -> list[str]:
        wiring, shaping = [], []
        for rack in range(racks):
            wiring += self._bridge_commands(f"rack{rack}")
            wiring.append(f"link add up{rack} type veth peer name down{rack}")
            for end, bridge in ((f"up{rack}", f"rack{rack}"), (f"down{rack}", "br0")):
                wiring.append(f"link set {end} mtu {trunk.mtu} master {bridge} up")
                wiring.append(f"link set {end} type bridge_slave mcast_router 2")
                shaping.append(trunk.shaping(end))
        self.switch.namespace.ip(wiring)
        self.switch.namespace.tc(shaping)
        return [f"rack{rack}" for rack in range(racks)]

    def _attach(
        self,
        spaces: Sequence[Namespace],
        links: Sequence[Link],
        bridges: Sequence[str],
        network: int,
    ) -> list[Host]:
        core = self.switch.namespace
        hosts, wiring = [], []
        for index, (space, link, bridge) in enumerate(zip(spaces, links, bridges, strict=True)):
            address, port = _address(network, index + 1), f"port{network}-{index}"
            host = Host(space, f"eth{network}", address, switch=core, port=port, link=link)
            hosts.append(host)
            wiring += [
                f"link add {port} mtu {link.mtu} type veth peer name {host.interface} "
                f"mtu {link.mtu} address {mac_of(address)} netns {space.path}",
                f"link set {port} master {bridge} up",
            ]
        core.ip(wiring)
        core.tc(host.link.shaping(host.port) for host in hosts)
        gateway = _address(network, _SWITCH_NUMBER)
        known = [host.address for host in hosts] if len(hosts) > _MOST_HOSTS_WITH_ARP else []
        for host in hosts:
            device = f"dev {host.interface}"
            commands = [
                f"address add {host.address}/24 broadcast + {device}",
                f"link set {host.interface} up",
                *(f"neighbour add {other} lladdr {mac_of(other)} {device}" for other in known),
            ]
            if network == 0:
                commands.append(f"route add default via {gateway}")
            host.namespace.ip(commands)
            host.namespace.tc([host.link.shaping(host.interface, on_host=True)])
            # A batch would slip past the MTU check that drops each of its oversized packets.
            if host.link.mtu < max(link.mtu for link in links):
                host.single_packets()
        return hosts
