"""The paper's testbed in namespaces: Open vSwitch ToRs, one-way splitters and a unicast core.

    server --- ToR --- uplink --- core bridge (unicast, the controller, mpirun)
               | \\
        transmit  receive ports
               |    |
             splitters

A splitter is a `tc` rule that copies whatever its ToR transmits into the receive ports of p others.
Nothing passes the other way. The ToRs reach the controller over a management link of their own.
"""

from __future__ import annotations

import dataclasses
import json
import os
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from shufflecast.errors import ControllerError
from shufflecast.fabric import Fabric, Switch, Topology, format_fabric, starting_fabric
from shufflecast.membership.client import Client
from shufflecast_bench import units
from shufflecast_bench.fabric.vswitch import OpenVSwitch, wait_until
from shufflecast_bench.lab import Fault, Host, LabError, Link, Namespace, Namespaces, Node
from shufflecast_bench.lab.namespaces import tool
from shufflecast_bench.lab.network import mac_of

DEFAULT_RATE = "10Mbit"
_CORE = "10.77.0.254"
_MANAGEMENT, _MANAGED = "10.78.0.1", "10.78.0.2"
_HTTP_PORT, _OPENFLOW_PORT, _ETCD_PORT = 7600, 6653, 2379
_UPLINK_PORT = 100
# A larger burst would flatter these slow links, and overflow Open vSwitch's socket buffers.
_BURST, _QUEUE = 32 * 1024, 128 * 1024


def paper_fabric() -> Fabric:
    """The 2,2 fabric with two servers a ToR, numbered as the plain lab numbers its hosts."""
    fabric = starting_fabric(Topology(2, 2), servers=2)
    switches = []
    for switch in fabric.switches:
        servers = (
            dataclasses.replace(server, address=f"10.77.0.{2 * switch.tor + place}")
            for place, server in enumerate(switch.servers, 1)
        )
        switches.append(dataclasses.replace(switch, servers=tuple(servers)))
    return dataclasses.replace(fabric, switches=tuple(switches))


def _waiting_for_calls(fabric: Fabric) -> Fabric:
    """A backup that calls the switches need not wait for their next attempt to reach it."""
    switches = (
        dataclasses.replace(switch, connect=(_MANAGED, _OPENFLOW_PORT + switch.tor))
        for switch in fabric.switches
    )
    return dataclasses.replace(fabric, switches=tuple(switches))


def bridge(tor: int) -> str:
    """The name of a ToR's bridge."""
    return f"tor{tor}"


def device(tor: int, port: int) -> str:
    """The name of a ToR's port, and of its other end among the splitters."""
    return f"tor{tor}p{port}"


def _without_offloads(namespace: Namespace, interface: str) -> None:
    # The userspace datapath neither fills in checksums nor cuts batches into packets.
    namespace.run([tool("ethtool"), "-K", interface, "tx", "off"])


class FabricLab(Namespaces):
    """The testbed, with its controller running. Hosts 2n and 2n+1 are under ToR n.

    Args:
        rate: Of every server link and splitter. The unicast core is not shaped.
        mtu: Of every link.
        controllers: More than one share an etcd, as primary and backups. With none, the switches
            wait for a controller at `fabric.listen` in `switch`.
        fabric: Another wiring, whose servers are in 10.77.0.0/24.
    """

    subnet = "10.77.0.0/24"

    def __init__(
        self,
        *,
        rate: str | float | None = DEFAULT_RATE,
        mtu: int = 1500,
        controllers: int = 1,
        fabric: Fabric | None = None,
    ) -> None:
        bits = units.rate(rate)
        self.link = Link(bits, max(_QUEUE, bits // 400), _BURST, mtu) if bits else Link(mtu=mtu)
        self.fabric = dataclasses.replace(
            fabric or paper_fabric(), listen=(_MANAGEMENT, _OPENFLOW_PORT)
        )
        if controllers > 1:
            self.fabric = _waiting_for_calls(self.fabric)
        self.token = secrets.token_hex(16)
        self.urls = [f"http://{_CORE}:{_HTTP_PORT + n}" for n in range(controllers)]
        self.controller_url = ",".join(self.urls)
        #: What a process on a host needs in order to join groups.
        self.environment = {
            "SHUFFLECAST_CONTROLLER": self.controller_url,
            "SHUFFLECAST_TOKEN": self.token,
        }
        self._scratch = tempfile.TemporaryDirectory(prefix="shufflecast-fabric-")
        self.folder = Path(self._scratch.name)
        super().__init__()
        try:
            self.switch = Node(self.create("core"), "br0", _CORE)
            self._tors, self._splitters = self.create("ToRs"), self.create("splitters")
            self._build_core()
            self._build_splitters()
            self.hosts = self._attach_servers()
            self.vswitch = OpenVSwitch(self._tors, self.folder)
            if controllers > 1:
                self._start_etcd()
            self.controllers = [self._start_controller(n) for n in range(controllers)]
            self.vswitch.configure(
                c for s in self.fabric.switches for c in self._bridge_commands(s)
            )
            if controllers:
                self.wait_for_rules()
                self.wait_for_primary()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        super().close()
        self._scratch.cleanup()

    def ask(self, method: str, *arguments: object, url: str | None = None) -> Any:
        """Call a method of the controller's client, from the core."""
        with self.switch.enter(), Client(url or self.urls, self.token) as client:
            return getattr(client, method)(*arguments)

    def wait_for_primary(self) -> int:
        """The number of the controller that is in charge, once there is one."""
        numbers = range(len(self.urls))
        wait_until(lambda: "primary" in map(self._role, numbers), "a primary controller")
        return [self._role(number) for number in numbers].index("primary")

    def wait_for_rules(self) -> None:
        """Wait until a controller has programmed every switch."""

        def programmed() -> bool:
            for number, process in enumerate(self.controllers):
                if process.poll() is not None:
                    raise LabError(f"the controller ended: {self.log(number).strip()}")
            return all(self.rules(switch.tor) for switch in self.fabric.switches)

        wait_until(programmed, "the controller to program the switches", 60)

    def wait_for_failed_relays(self, tors: list[int]) -> None:
        """Wait until the controller counts exactly these relays as failed."""
        wait_until(lambda: self.ask("fabric")["failed_relays"] == tors, f"failed relays {tors}")

    def restart_controller(self, number: int) -> None:
        """Start again a controller that has ended, and wait until it answers."""
        self.controllers[number] = self._start_controller(number)
        wait_until(lambda: self._role(number), f"controller {number} to start")

    def log(self, number: int) -> str:
        """What a controller has written so far."""
        return (self.folder / f"controller{number}.log").read_text()

    def cut(self, tor: int) -> Fault:
        """Cut the fibre from a ToR to its splitter. The ToR sees its transmit port go down."""
        return self.unplug(tor, self.fabric.switches[tor].transmit)

    def unplug(self, tor: int, port: int) -> Fault:
        """Pull the fibre out of a transmit or receive port."""
        self._splitters.ip([f"link set {device(tor, port)} down"])
        plug_in = [f"link set {device(tor, port)} up"]
        return Fault(self._splitters, lambda: self._splitters.ip(plug_in))

    def transmitted(self) -> list[int]:
        """The bytes that each ToR has put into its splitter."""
        listing = self._splitters.run([tool("ip"), "-s", "-j", "link"]).stdout
        counts = {link["ifname"]: link["stats64"]["rx"]["bytes"] for link in json.loads(listing)}
        return [counts[device(switch.tor, switch.transmit)] for switch in self.fabric.switches]

    def rules(self, tor: int) -> list[str]:
        """A ToR's rules, as Open vSwitch prints them."""
        return sorted(self.vswitch.ofctl("--no-stats", "dump-flows", bridge(tor)).splitlines())

    def _start(self, name: str, command: Sequence[str]) -> subprocess.Popen[bytes]:
        with (self.folder / f"{name}.log").open("ab") as log:
            return self.switch.popen(
                command,
                env=os.environ | self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def _start_etcd(self) -> None:
        url = f"http://127.0.0.1:{_ETCD_PORT}"
        clients = ["--listen-client-urls", url, "--advertise-client-urls", url]
        self._start("etcd", [tool("etcd"), "--data-dir", str(self.folder / "etcd"), *clients])

    def _start_controller(self, number: int) -> subprocess.Popen[bytes]:
        file = self.folder / f"fabric{number}.toml"
        file.write_text(format_fabric(self.fabric))
        command = [sys.executable, "-m", "shufflecast", "controller", "--fabric", str(file)]
        command += ["--listen", f"{_CORE}:{_HTTP_PORT + number}"]
        if len(self.urls) > 1:
            command += ["--etcd", f"http://127.0.0.1:{_ETCD_PORT}"]
        else:
            command += ["--state", str(self.folder / "state.db")]
        return self._start(f"controller{number}", command)

    def _role(self, number: int) -> str | None:
        try:
            return str(self.ask("health", url=self.urls[number])["role"])
        except ControllerError:
            return None

    def _cable(self, name: str, peer: str, namespace: Namespace) -> list[str]:
        """The commands, among the ToRs, for a link to another namespace."""
        mtu = f"mtu {self.link.mtu}"
        return [
            f"link add {name} {mtu} type veth peer name {peer} {mtu} netns {namespace.path}",
            f"link set {name} up",
        ]

    def _build_core(self) -> None:
        core = self.switch.namespace
        uplinks = [device(switch.tor, _UPLINK_PORT) for switch in self.fabric.switches]
        self._tors.ip(
            [
                *(line for name in uplinks for line in self._cable(name, name, core)),
                *self._cable("management", "management", core),
                f"address add {_MANAGED}/30 dev management",
            ]
        )
        core.ip(
            [
                f"link add br0 address {mac_of(_CORE)} type bridge",
                *(f"link set {name} master br0 up" for name in uplinks),
                f"address add {_CORE}/24 broadcast + dev br0",
                f"address add {_MANAGEMENT}/30 dev management",
                "link set br0 up",
                "link set management up",
                "route add default dev br0",
            ]
        )
        for name in uplinks:
            _without_offloads(core, name)

    def _build_splitters(self) -> None:
        fibres, shaping = [], []
        for switch in self.fabric.switches:
            ports = {switch.transmit, *switch.receive.values()}
            fibres += [device(switch.tor, port) for port in ports]
            outputs = [
                device(tor, self.fabric.switches[tor].receive[switch.tor])
                for tor in self.fabric.topology.outputs(switch.tor)
            ]
            # Each output carries one splitter's light, so its rate is that of the transmitter.
            shaping += [self.link.shaping(output) for output in outputs]
            copies = " ".join(f"action mirred egress mirror dev {output}" for output in outputs)
            source = device(switch.tor, switch.transmit)
            shaping += [
                f"qdisc add dev {source} ingress",
                f"filter add dev {source} ingress protocol all u32 match u32 0 0 {copies}",
            ]
        self._tors.ip(line for name in fibres for line in self._cable(name, name, self._splitters))
        self._splitters.ip(f"link set {name} up" for name in fibres)
        self._splitters.tc(shaping)

    def _attach_servers(self) -> list[Host]:
        servers = [server for switch in self.fabric.switches for server in switch.servers]
        hosts = [
            Host(
                self.create(f"host{index}"),
                "eth0",
                server.address,
                switch=self._tors,
                port=device(server.tor, server.port),
                link=self.link,
            )
            for index, server in enumerate(servers)
        ]
        self._tors.ip(line for h in hosts for line in self._cable(h.port, "eth0", h.namespace))
        self._tors.tc(self.link.shaping(host.port) for host in hosts)
        # All namespaces share one small ARP cache, from which static entries are exempt.
        neighbours = [
            f"neighbour add {h.address} lladdr {mac_of(h.address)} dev eth0" for h in hosts
        ]
        for host in hosts:
            host.namespace.ip(
                [
                    f"link set eth0 address {mac_of(host.address)} up",
                    f"address add {host.address}/24 broadcast + dev eth0",
                    f"route add default via {_CORE}",
                    *neighbours,
                ]
            )
            host.namespace.tc([self.link.shaping("eth0", on_host=True)])
            _without_offloads(host.namespace, "eth0")
        return hosts

    def _bridge_commands(self, switch: Switch) -> list[str]:
        name = bridge(switch.tor)
        if switch.connect:
            target = "ptcp:{1}:{0}".format(*switch.connect)
        else:
            target = "tcp:{}:{}".format(*self.fabric.listen)
        commands = [
            f"add-br {name}",
            f"set bridge {name} datapath_type=netdev fail_mode=secure protocols=OpenFlow13 "
            f"other_config:datapath-id={switch.datapath:016x} "
            f"controller=@{name}controller",
            f'--id=@{name}controller create controller target="{target}" '
            "connection_mode=out-of-band max_backoff=1000",
            # Without this, Open vSwitch removes the token bucket from each port that it is given.
            f"--id=@{name}qos create qos type=linux-noop",
        ]
        servers = (server.port for server in switch.servers)
        for port in {switch.transmit, *switch.receive.values(), *servers, _UPLINK_PORT}:
            commands += [
                f"add-port {name} {device(switch.tor, port)} qos=@{name}qos",
                f"set interface {device(switch.tor, port)} ofport_request={port}",
            ]
        return commands
