"""What the controller asks of the switches, and the driver for plain IP multicast."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from shufflecast.errors import InvalidArgumentError

Listeners = Mapping[str, frozenset[str]]
"""For each multicast address, the IPv4 addresses of the hosts that have a member in its group."""


@dataclass(frozen=True)
class FabricStatus:
    """The relays that are out of service, and the hosts that cannot be multicast sources.

    `problems` holds what else an operator should know, a sentence each.
    """

    failed_relays: frozenset[int] = frozenset()
    unicast_hosts: frozenset[str] = frozenset()
    problems: tuple[str, ...] = ()


class SwitchDriver:
    """Programs the switches. The defaults suit a network that needs no programming.

    The controller makes one call at a time, from a thread that may block for a few seconds.
    `relays` is the exception: it is called at any moment and must answer from memory.
    """

    name = "none"

    def fence(self, generation: int) -> None:
        """Called before `start` where controllers hold elections. Each winner's number is larger.

        Switches that remember the largest they have seen can refuse a deposed primary.
        """

    def start(
        self,
        listeners: Listeners,
        failed_relays: frozenset[int],
        report: Callable[[FabricStatus], None],
    ) -> None:
        """Take charge of the switches, given the whole state. May be called again after `stop`.

        `failed_relays` is what was last reported, perhaps to an earlier controller. Call `report`,
        from any thread, with the status at the start and after each change.
        """

    def update(self, changed: Listeners) -> None:
        """Replace the listeners of these addresses, and return once the switches forward so.

        An empty set means that the group is gone. An exception refuses the joins that wait for
        this call, and its addresses are offered again in the next.
        """

    def relays(self, host: str) -> frozenset[int]:
        """The relays that carry this host's multicast. Senders that share one take turns."""
        return frozenset()

    def fail_relay(self, tor: int) -> None:
        """Route around a relay, `report` the new status, and return once the switches agree."""
        raise InvalidArgumentError(f"there is no relay {tor}: this controller has no fabric")

    def restore_relay(self, tor: int) -> None:
        """Undo `fail_relay`."""
        raise InvalidArgumentError(f"there is no relay {tor}: this controller has no fabric")

    def stop(self) -> None:
        """Let go of the switches and leave their rules in place, so that transfers go on."""


class IgmpDriver(SwitchDriver):
    """Plain IP multicast: each member's kernel tells the switches itself, by IGMP."""

    name = "igmp"
