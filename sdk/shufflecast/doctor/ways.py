"""Which way a long message would go among the members of a survey, by the transport's planner."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from shufflecast.doctor.survey import Survey
from shufflecast.transport.protocol.plan import Node, make_plan


@dataclass(frozen=True)
class Hop:
    """One member hands the bytes to others."""

    source: int
    multicast: bool
    to: tuple[int, ...]

    def __str__(self) -> str:
        verb = "multicasts" if self.multicast else "streams"
        return f"member {self.source} {verb} to {named(self.to)}"


def named(members: Iterable[int]) -> str:
    """`member 2`, `members 2, 3`."""
    ids = list(members)
    return f"member{'s' * (len(ids) > 1)} {', '.join(map(str, ids))}"


def _hearing(survey: Survey) -> dict[int, dict[int, int]]:
    """For each member that reported, whose multicast it hears, and in packets up to what size."""
    return {
        member: {
            sender: heard.largest_mtu
            for sender, heard in report.heard.items()
            if sender in survey.reports and (heard.small or heard.full)
        }
        for member, report in sorted(survey.reports.items())
    }


def islands(survey: Survey) -> list[tuple[int, ...]]:
    """The sets of members that all hear each other and nobody else, or none if it is not so neat.

    A network's layout parts hosts neatly. A host's own fault mostly works in one direction.
    """
    circles = {id: tuple(sorted({id, *hears})) for id, hears in _hearing(survey).items()}
    neat = all(circles[other] == circle for circle in circles.values() for other in circle)
    return sorted(set(circles.values())) if neat else []


def hops(survey: Survey, sender: int) -> list[Hop]:
    """From `sender` on, each after the hop that feeds it."""
    nodes = [Node(id, hears) for id, hears in _hearing(survey).items() if id != sender]
    return [
        Hop(id, multicast, to)
        for id, role in make_plan(sender, nodes, fanout=1).roles.items()
        for multicast, to in ((True, role.listeners), (False, role.children))
        if to
    ]
