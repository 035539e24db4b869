"""The fabric file: TOML that an operator types. Every error names the place and the cure."""

from __future__ import annotations

import codecs
import difflib
import os
import re
import sys
from ipaddress import IPv4Address
from typing import Any, NoReturn

from shufflecast.errors import InvalidArgumentError
from shufflecast.fabric.topology import Topology
from shufflecast.fabric.wiring import Fabric, Server, Switch

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

VERSION = 1
MAX_FILE_BYTES = 64 << 20
MAX_PORT = 0xFFFFFF00  # OpenFlow reserves the numbers above


def load_fabric(path: str | os.PathLike[str]) -> Fabric:
    """Read and check a fabric file. Raises `InvalidArgumentError` for any fault in it."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InvalidArgumentError(
            f"cannot read the fabric file {path}: {error.strerror}"
        ) from None
    if len(data) > MAX_FILE_BYTES:
        raise InvalidArgumentError(f"{path}: a fabric file has {MAX_FILE_BYTES >> 20} MiB at most")
    marked_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Every valid key and value is ASCII, so the code page of a comment cannot change the meaning.
    text = data.decode("utf-16" if marked_utf16 else "utf-8-sig", errors="replace")
    return parse_fabric(text, str(path))


def parse_fabric(text: str, name: str = "fabric file") -> Fabric:
    """Check the text of a fabric file. Errors begin with `name`."""
    if "\0" in text:
        raise InvalidArgumentError(f"{name}: this is not UTF-8 text; save the file as UTF-8")
    try:
        document = tomllib.loads(re.sub(r"\r\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " "))
    except (ValueError, RecursionError) as error:
        raise InvalidArgumentError(f"{name}: not valid TOML: {error}") from None

    top = _Table(document, name)
    if (version := top.number("version", 1)) != VERSION:
        top.refuse(f"version {version} needs a newer Shufflecast; this one reads version {VERSION}")
    top.allow("version", "p", "k", "listen", "normal_unicast", "switches")
    p, k = top.number("p", 2), top.number("k", 1)
    try:
        topology = Topology(p, k)
    except InvalidArgumentError as error:
        top.refuse(str(error))
    normal_unicast = document.get("normal_unicast", Fabric.normal_unicast)
    if not isinstance(normal_unicast, bool):
        top.refuse(f"normal_unicast must be true or false, not {normal_unicast!r}")
    listen = _endpoint(top, "listen") or Fabric.listen
    return Fabric(topology, _switches(top, topology), listen, normal_unicast)


def format_fabric(fabric: Fabric) -> str:
    """The text of a fabric file, with comments for whoever edits it."""
    lines = [
        f"# A {fabric.topology} Shufflecast fabric. For each switch, give:",
        "#   datapath  its OpenFlow datapath id, in hexadecimal",
        '#   connect   optionally, the "HOST:PORT" at which it waits for the controller',
        "#   transmit  the port that feeds its own splitter",
        "#   receive   the port on which each other ToR's splitter arrives",
        "#   servers   the address and port of each server",
        f"version = {VERSION}",
        f"p = {fabric.topology.p}",
        f"k = {fabric.topology.k}",
        'listen = "{}:{}"  # where the switches reach the controller'.format(*fabric.listen),
        f"normal_unicast = {str(fabric.normal_unicast).lower()}"
        "  # hand all other traffic to each switch's ordinary forwarding",
    ]
    for switch in fabric.switches:
        receive = (f"{{ from = {tor}, port = {port} }}" for tor, port in switch.receive.items())
        lines += [
            "",
            "[[switches]]",
            f"tor = {switch.tor}",
            f'datapath = "{switch.datapath:016x}"',
            *(['connect = "{}:{}"'.format(*switch.connect)] if switch.connect else []),
            f"transmit = {switch.transmit}",
            f"receive = [{', '.join(receive)}]",
            "servers = [",
            *(f'    {{ address = "{s.address}", port = {s.port} }},' for s in switch.servers),
            "]",
        ]
    return "\n".join(lines) + "\n"


class _Table:
    """A TOML table that knows its place in the file."""

    def __init__(self, values: dict[str, Any], place: str) -> None:
        self.values = values
        self.place = place

    def refuse(self, problem: str) -> NoReturn:
        raise InvalidArgumentError(f"{self.place}: {problem}") from None

    def allow(self, *keys: str) -> None:
        for key in self.values:
            if key not in keys:
                close = difflib.get_close_matches(key.lower(), keys, n=1)
                hint = f"did you mean {close[0]!r}?" if close else f"use {', '.join(keys)}"
                self.refuse(f"unknown key {key!r}; {hint}")

    def required(self, key: str) -> Any:
        if key not in self.values:
            self.refuse(f"{key!r} is missing")
        return self.values[key]

    def number(self, key: str, least: int, most: int | None = None) -> int:
        value = self.required(key)
        if isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,20}\s*", value):
            value = int(value)
        if type(value) is not int or value < least or (most is not None and value > most):
            bound = "up" if most is None else f"to {most}"
            self.refuse(f"{key} must be a whole number from {least} {bound}, not {value!r}")
        return value

    def entries(self, key: str, example: str) -> list[_Table]:
        values = self.values.get(key, [])
        if not isinstance(values, list) or not all(isinstance(value, dict) for value in values):
            self.refuse(f"{key} must be a list of entries such as {example}")
        return [
            _Table(value, f"{self.place}, {key} entry {number}")
            for number, value in enumerate(values, 1)
        ]

    def claim(self, owners: dict[str, str], thing: str, owner: str) -> None:
        """Record that `thing` belongs to `owner`, and refuse it if it is taken."""
        if thing in owners:
            self.refuse(f"{thing} is already used by {owners[thing]}")
        owners[thing] = owner


def _endpoint(table: _Table, key: str) -> tuple[str, int] | None:
    if key not in table.values:
        return None
    value = table.values[key]
    match = re.fullmatch(r"((?:[\w-]{1,63}\.)*[\w-]{1,63}):([0-9]{1,5})", str(value).strip(), re.A)
    if not match or not 0 < int(match[2]) <= 65535:
        table.refuse(f'{key} must be HOST:PORT, such as "10.0.0.254:6653", not {value!r}')
    return match[1], int(match[2])


def _switches(top: _Table, topology: Topology) -> tuple[Switch, ...]:
    switches = {}
    owners: dict[str, str] = {}
    for number, entry in enumerate(top.entries("switches", "[[switches]]"), 1):
        entry.allow("tor", "datapath", "connect", "transmit", "receive", "servers")
        tor = entry.number("tor", 0, topology.tors - 1)
        entry.claim(owners, f"tor {tor}", f"switches entry {number}")
        entry.place = f"{top.place}, ToR {tor}"
        switches[tor] = _switch(entry, tor, topology, owners)
    if missing := [str(tor) for tor in range(topology.tors) if tor not in switches]:
        more = f" and {len(missing) - 8} more" if len(missing) > 8 else ""
        top.refuse(
            f"a {topology} fabric has {topology.tors} ToRs, and there is no [[switches]] entry "
            f"for ToR {', '.join(missing[:8])}{more}"
        )
    return tuple(switches[tor] for tor in range(topology.tors))


def _switch(entry: _Table, tor: int, topology: Topology, owners: dict[str, str]) -> Switch:
    datapath = _datapath(entry)
    entry.claim(owners, f"datapath {datapath:016x}", f"ToR {tor}")
    transmit = entry.number("transmit", 1, MAX_PORT)

    feeders = topology.feeders(tor)
    fed_by = f"ToR {tor} is fed by ToRs {', '.join(map(str, feeders))}"
    receive: dict[int, int] = {}
    ports: dict[str, str] = {}
    for fibre in entry.entries("receive", "{ from = 4, port = 2 }"):
        fibre.allow("from", "port")
        feeder = fibre.number("from", 0)
        if feeder not in feeders:
            fibre.refuse(f"{fed_by}, not by ToR {feeder}")
        if feeder in receive:
            fibre.refuse(f"ToR {feeder} is listed twice; {fed_by}")
        receive[feeder] = fibre.number("port", 1, MAX_PORT)
        fibre.claim(ports, f"port {receive[feeder]}", f"the fibre from ToR {feeder}")
    for feeder in feeders:
        if feeder not in receive:
            entry.refuse(f"receive has no port for ToR {feeder}; {fed_by}")
    ports.setdefault(f"port {transmit}", "transmit")

    servers = []
    for server in entry.entries("servers", '{ address = "10.0.0.1", port = 4 }'):
        server.allow("address", "port")
        address, port = _address(server), server.number("port", 1, MAX_PORT)
        server.claim(owners, f"address {address}", f"a server of ToR {tor}")
        # Servers may share a port, as a host's containers do, but not with a splitter.
        if f"port {port}" in ports:
            server.claim(ports, f"port {port}", address)
        servers.append(Server(address, tor, port))
    return Switch(tor, datapath, transmit, receive, tuple(servers), _endpoint(entry, "connect"))


def _datapath(entry: _Table) -> int:
    value = entry.required("datapath")
    # A bare 10 could mean ten or sixteen, so only text is taken.
    text = value if isinstance(value, str) else ""
    digits = text.strip().lower().removeprefix("0x").replace(":", "")
    if not re.fullmatch(r"[0-9a-f]{1,16}", digits):
        entry.refuse(
            'datapath must be up to 16 hexadecimal digits in quotes, such as "00000000000000a1", '
            f"not {value!r}"
        )
    return int(digits, 16)


def _address(server: _Table) -> str:
    value = server.required("address")
    try:
        address = IPv4Address(str(value).strip())
    except ValueError:
        server.refuse(f'address must be an IPv4 address such as "10.0.0.1", not {value!r}')
    if address.is_multicast or address.is_unspecified:
        server.refuse(f"address must be the server's own, which {address} cannot be")
    return str(address)
