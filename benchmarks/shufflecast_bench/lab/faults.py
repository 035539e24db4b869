"""Faults that are switched on by making them and off by clearing them."""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable
from typing import TypeVar

from shufflecast_bench.errors import LabError
from shufflecast_bench.lab.namespaces import Namespace, tool

#: The nftables match for multicast UDP. IGMP is left alone.
MULTICAST = "ip daddr 224.0.0.0/4 meta l4proto udp"

_MILLION = 1_000_000
# At this priority, a fragment is still a packet.
_BEFORE_REASSEMBLY = -450
_tables = itertools.count()
_Fault = TypeVar("_Fault", bound="Fault")


def at_random(share: float) -> str:
    """The nftables match for a random ``share`` of packets."""
    if not 0 <= share <= 1:
        raise LabError(f"a share of {share} is outside 0 to 1")
    return f"numgen random mod {_MILLION} < {round(share * _MILLION)}" if share < 1 else ""


class Fault:
    """A fault that is in force until :meth:`clear`, the end of its ``with`` block or the lab's."""

    def __init__(self, namespace: Namespace, *undo: Callable[[], object]) -> None:
        self._namespace = namespace
        self._undo = list(undo)

    def clear(self) -> None:
        """Switch the fault off. Safe to call again."""
        steps, self._undo = self._undo, []
        if not self._namespace.closed:
            for step in steps:
                step()

    def __enter__(self: _Fault) -> _Fault:
        return self

    def __exit__(self, *exception: object) -> None:
        self.clear()


class Rule(Fault):
    """One nftables rule in a table of its own, with a count of the packets that it matched.

    ``then`` is a further rule, for the packets that the first lets through.
    """

    def __init__(
        self,
        namespace: Namespace,
        match: str,
        action: str,
        *undo: Callable[[], object],
        family: str = "ip",
        hook: str = "prerouting",
        priority: int = _BEFORE_REASSEMBLY,
        then: str = "",
    ) -> None:
        self._table = f"{family} fault{next(_tables)}"
        self._final: int | None = None
        chain = f"type filter hook {hook} priority {priority}\n{match} counter {action}\n{then}"
        namespace.nft(f"table {self._table} {{\nchain faults {{\n{chain}\n}}\n}}")
        super().__init__(namespace, self._remove, *undo)

    @property
    def packets(self) -> int:
        """How many packets the rule has matched, which shows that the fault did strike."""
        if self._final is not None:
            return self._final
        listing = self._namespace.run([tool("nft"), "-j", "list", "table", *self._table.split()])
        rule = next(
            item["rule"] for item in json.loads(listing.stdout)["nftables"] if "rule" in item
        )
        return int(next(step["counter"]["packets"] for step in rule["expr"] if "counter" in step))

    def _remove(self) -> None:
        self._final = self.packets
        self._namespace.nft(f"delete table {self._table}")
