"""Many hosts on one machine: network namespaces behind a switch, with faults on demand.

Nothing in a lab is attached to the machine's own network, so no packet can leave it::

    with Lab(8, rate="1Gbit") as lab:
        with lab.hosts[1].lose(0.01):
            lab.hosts[0].run(["ping", "-c", "3", lab.hosts[1].address])
"""

from shufflecast_bench.errors import LabError
from shufflecast_bench.lab.faults import MULTICAST, Fault, Rule
from shufflecast_bench.lab.hosts import Counters, Host, Node
from shufflecast_bench.lab.links import Link
from shufflecast_bench.lab.namespaces import Namespace, Namespaces, ensure_privileges
from shufflecast_bench.lab.network import Lab

__all__ = [
    "MULTICAST",
    "Counters",
    "Fault",
    "Host",
    "Lab",
    "LabError",
    "Link",
    "Namespace",
    "Namespaces",
    "Node",
    "Rule",
    "ensure_privileges",
]
