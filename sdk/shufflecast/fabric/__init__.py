"""The splitter fabric as pure functions: topology, routing, recovery, rules and the fabric file."""

from shufflecast.fabric.file import format_fabric, load_fabric, parse_fabric
from shufflecast.fabric.routing import Routing, route
from shufflecast.fabric.topology import Topology
from shufflecast.fabric.wiring import Fabric, Server, Switch, starting_fabric

__all__ = [
    "Fabric",
    "Routing",
    "Server",
    "Switch",
    "Topology",
    "format_fabric",
    "load_fabric",
    "parse_fabric",
    "route",
    "starting_fabric",
]
