"""A host of the lab: running things on it, counting its traffic and spoiling its link."""

from __future__ import annotations

import dataclasses
import json
from dataclasses import dataclass
from typing import Any

from shufflecast_bench import units
from shufflecast_bench.errors import LabError
from shufflecast_bench.lab.delay import delay_port
from shufflecast_bench.lab.faults import MULTICAST, Fault, Rule, at_random
from shufflecast_bench.lab.links import Link
from shufflecast_bench.lab.namespaces import Namespace, tool

_SLOW_LANE_BYTES = 256 * 1024
_DETOURED = 0x5C


@dataclass(frozen=True)
class Counters:
    """Traffic on a host's link, with Ethernet, IP and transport headers on every packet.

    ``dropped`` counts overflows of the two queues, where a batch counts once. What a fault drops
    has crossed the link, and counts as received. Subtract two readings to get an interval's.
    """

    tx_bytes: int
    tx_packets: int
    tx_dropped: int
    rx_bytes: int
    rx_packets: int
    rx_dropped: int

    def __sub__(self, earlier: Counters) -> Counters:
        pairs = zip(dataclasses.astuple(self), dataclasses.astuple(earlier), strict=True)
        return Counters(*(now - then for now, then in pairs))


def sent_by(namespace: Namespace, device: str) -> tuple[int, int, int]:
    """The bytes and packets that left by ``device``, and the drops of its queue."""
    listing = namespace.run([tool("tc"), "-s", "-j", "qdisc", "show", "dev", device, "root"])
    root: dict[str, Any] = json.loads(listing.stdout)[0]
    return root["bytes"], root["packets"], root["drops"]


class Node:
    """A namespace with an address: a host, or the switch.

    ``prefix``, ``enter``, ``popen`` and ``run`` are those of its :class:`Namespace`.
    """

    def __init__(self, namespace: Namespace, interface: str, address: str) -> None:
        self.namespace = namespace
        self.name = namespace.name
        self.interface = interface
        self.address = address
        #: The same node as seen on the lab's second network, if there is one.
        self.second: Node | None = None
        self.enter = namespace.enter
        self.popen = namespace.popen
        self.run = namespace.run

    def __repr__(self) -> str:
        return f"<{self.name} {self.address}>"

    @property
    def prefix(self) -> list[str]:
        """Words to put before a command to run it on this node."""
        return self.namespace.prefix

    def block(self, match: str = "") -> Rule:
        """Drop all arriving IP packets that an nftables ``match`` selects, batches left whole."""
        return Rule(self.namespace, self._arriving(match), "drop")

    def block_multicast(self) -> Rule:
        """Let no multicast reach this node."""
        return self.block(MULTICAST)

    def firewall(self, first: int, last: int, *, reject: bool = False) -> Rule:
        """Let TCP and UDP in only to the ports ``first`` to ``last``, or as replies to this node.

        The rest is dropped in silence, or with ``reject`` refused by ICMP as firewalld does it.
        """
        if not 1 <= first <= last <= 65535:
            raise LabError(f"{first} to {last} is not a range of ports")
        unasked = f'iifname "{self.interface}" ct state != {{ established, related }}'
        closed = f"meta l4proto {{ tcp, udp }} th dport != {{ {first}-{last} }}"
        action = "reject with icmp type admin-prohibited" if reject else "drop"
        return Rule(self.namespace, f"{unasked} {closed}", action, hook="input", priority=0)

    def _arriving(self, match: str) -> str:
        # A node's own multicast is looped back through the same hook, but never crosses the link.
        return f'iifname "{self.interface}" ip saddr != {self.address} {match}'


class Host(Node):
    """A node whose ``interface`` is one end of a veth pair; ``port`` in ``switch`` is the other."""

    def __init__(
        self,
        namespace: Namespace,
        interface: str,
        address: str,
        *,
        switch: Namespace,
        port: str,
        link: Link,
    ) -> None:
        super().__init__(namespace, interface, address)
        self.second: Host | None = None
        self.port = port
        self.link = link
        self._switch = switch
        self._splitters = 0
        self._has_slow_lane = False

    def counters(self) -> Counters:
        """The link's traffic since the lab was built."""
        return Counters(*sent_by(self.namespace, self.interface), *sent_by(self._switch, self.port))

    def set_rate(self, rate: str | float | None, *, queue: str | int | None = None) -> None:
        """Change the link's rate, and its queue if one is given, while traffic flows."""
        bits = units.rate(rate)
        link = dataclasses.replace(self.link, rate=bits) if bits else Link(mtu=self.link.mtu)
        if queue is not None:
            link = dataclasses.replace(link, queue=units.size(queue))
        self.link = link
        self.namespace.tc([link.shaping(self.interface, on_host=True)])
        self._switch.tc([link.shaping(self.port)])

    def single_packets(self) -> Fault:
        """Have the switch port cut GSO batches into packets, which costs much CPU.

        Otherwise a batch crosses the lab in one piece, and a rule would see it as one packet.
        """
        self._count_splitter(+1)
        return Fault(self.namespace, lambda: self._count_splitter(-1))

    def _count_splitter(self, change: int) -> None:
        self._splitters += change
        state = "off" if self._splitters else "on"
        self._switch.run(
            [tool("ethtool"), "-K", self.port, "tso", state, "tx-udp-segmentation", state]
        )

    def rule(self, match: str, action: str = "drop") -> Rule:
        """Apply a raw nftables rule to each single arriving IP packet. No action only counts."""
        splitting = self.single_packets()
        try:
            return Rule(self.namespace, self._arriving(match), action, splitting.clear)
        except LabError:
            splitting.clear()
            raise

    def lose(self, share: float, match: str = "") -> Rule:
        """Drop a random ``share`` of arriving packets: all kinds, or those that ``match``."""
        return self.rule(f"{match} {at_random(share)}")

    def lose_over(self, size: int, match: str = "") -> Rule:
        """Drop arriving IP packets of over ``size`` bytes, with no ICMP to tell their sender."""
        if not 68 <= size <= 65535:
            raise LabError(f"a packet size of {size} is outside 68 to 65535")
        return self.rule(f"{match} ip length > {size}")

    def cut_and_rejoin(self) -> Rule:
        """Have batches cross the link as packets, which GRO joins again, as on a real wire."""
        return self.lose_before_gro(0)

    def lose_before_gro(self, share: float) -> Rule:
        """Like :meth:`lose`, but receive offload joins the survivors into batches again.

        That is what a real interface does, and it costs less CPU, so benchmarks use this.
        The host gains two devices without addresses. One such fault can be in force at a time.
        """
        chance = at_random(share)
        # A veth's GRO comes before its hooks, so the survivors take a detour through another.
        into, out = f"{self.interface}-cut", f"{self.interface}-joined"
        link = json.loads(self.run([tool("ip"), "-j", "link", "show", self.interface]).stdout)[0]
        self.namespace.ip(
            [
                f"link add {into} mtu {self.link.mtu} up type veth "
                f"peer name {out} mtu {self.link.mtu} address {link['address']}",
                f"link set {out} up",
            ]
        )
        self.run([tool("ethtool"), "-K", into, "tso", "off"])
        self.run([tool("ethtool"), "-K", out, "gro", "on"])
        self.namespace.tc(
            [
                f"qdisc add dev {out} ingress",
                f"filter add dev {out} ingress u32 match u32 0 0 "
                f"action mirred ingress redirect dev {self.interface}",
            ]
        )
        fresh = f"meta mark != {_DETOURED} ip saddr != {self.address}"
        return Rule(
            self.namespace,
            f"{fresh} {chance}",
            "drop",
            self.single_packets().clear,
            lambda: self.namespace.ip([f"link delete {into}"]),
            family="netdev",
            hook=f"ingress device {self.interface}",
            then=f"{fresh} meta mark set {_DETOURED} fwd to {into}",
        )

    def drop(self, count: int, *, skip: int = 0, match: str = MULTICAST) -> Rule:
        """Let ``skip`` matching packets through, drop the next ``count``, and pass the rest."""
        if count < 1 or skip < 0:
            raise LabError(f"cannot drop {count} packets after {skip}")
        return self.rule(f"{match} numgen inc mod {2**31} {{ {skip}-{skip + count - 1} }}")

    def reorder(self, share: float = 0.25, *, delay: float = 0.02) -> Rule:
        """Send up to ``share`` of arriving batches by a slow lane, late by ``delay`` s at most.

        The lane admits no more than it can carry, so nothing is lost.
        """
        if delay <= 0:
            raise LabError(f"a delay of {delay} s reorders nothing")
        lane = round(_SLOW_LANE_BYTES / delay)
        device = f"dev {self.port}"
        commands = [
            f"class replace {device} parent 2: classid 2:2 htb rate {lane * 8} "
            "burst 1 cburst 1 quantum 65536"
        ]
        if not self._has_slow_lane:
            # Unclassified packets take HTB's direct queue, which has no rate of its own.
            commands.insert(0, f"qdisc add {device} parent 1:1 handle 2: htb direct_qlen 1000")
        self._switch.tc(commands)
        self._has_slow_lane = True
        admitted = f"limit rate {lane // 10} bytes/second burst {_SLOW_LANE_BYTES} bytes"
        return Rule(
            self._switch,
            f'oifname "{self.port}" {at_random(share)} {admitted}',
            "meta priority set 2:2",
            family="bridge",
            hook="postrouting",
        )

    def delay(self, seconds: float) -> Fault:
        """Delay the link by ``seconds`` each way. It costs much CPU, so keep the link slow."""
        return delay_port(self._switch, self.port, seconds)

    def link_down(self, *, on_host: bool = False) -> Fault:
        """Pull the cable. With ``on_host``, take the interface down, so that sends fail too."""
        if not on_host:
            self._switch.ip([f"link set {self.port} down"])
            return Fault(self.namespace, lambda: self._switch.ip([f"link set {self.port} up"]))
        routes = self.run([tool("ip"), "route", "show", "default", "dev", self.interface]).stdout
        restore = [f"link set {self.interface} up"]
        restore += [f"route replace {route} dev {self.interface}" for route in routes.splitlines()]
        self.namespace.ip([f"link set {self.interface} down"])
        return Fault(self.namespace, lambda: self.namespace.ip(restore))
