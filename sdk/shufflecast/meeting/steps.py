"""A meeting of processes that can all exchange a value: one from each host of a job, or several.

Each step that can fail on one host ends in an exchange, so all hosts give up together. The steps
and their values are those of release 0.1.0, whose MPI ranks may take part.
"""

from __future__ import annotations

import os
import socket
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from shufflecast import interfaces
from shufflecast.calls import Deadline
from shufflecast.errors import NetworkError, ShufflecastError
from shufflecast.group import Group
from shufflecast.meeting import hosts
from shufflecast.meeting.venue import Invitation, Venue
from shufflecast.settings import Settings, read_setting

JOIN_SECONDS = 10.0

Exchange = Callable[[Any], Sequence[Any]]
_T = TypeVar("_T")


class MeetingError(ShufflecastError):
    """A step failed on some host. Every host raises it, with the same text."""


def meet(
    exchange: Exchange, venue: Venue | None, prefix: str, role: str, **settings: Any
) -> tuple[Group, list[int]]:
    """Join a new group. Return it, and each host's member id. All hosts call this together.

    `exchange` takes a picklable value and returns every host's, in one order. The first host in
    that order gives a `venue`. `role`, such as "MPI rank 3", goes into labels and errors.
    """
    joined: list[Group] = []
    size = settings.pop("size", None)

    def invite() -> tuple[str | None, ...]:
        if venue is None:
            return "", None, ""
        address = _listen_address(networks, settings.get("interface")) if venue.embeds else ""
        return tuple(venue.invite(prefix, address, ports=settings.get("ports")))

    def join() -> int:
        label = f"{socket.gethostname()}:{os.getpid()} ({role})"
        # Unlike `join`, this waits neither for the others nor until they know. The last step does.
        resolved = Settings.resolve(
            controller=invitation.controller, token=invitation.token, **settings
        )
        deadline = Deadline(JOIN_SECONDS)
        joined.append(Group(invitation.name, size, label, resolved, deadline))
        joined[0].datagrams.drain()  # The first use starts listening, for the job's own probes.
        return joined[0].member_id

    networks = on_every_host(exchange, role, hosts.addresses)
    invitation = Invitation._make(on_every_host(exchange, role, invite)[0])
    try:
        members = on_every_host(exchange, role, join)
        (group,) = joined
        on_every_host(exchange, role, lambda: group.wait_for(len(members), timeout=JOIN_SECONDS))
    except BaseException:
        for group in joined:
            group.close()
        raise
    return group, members


def on_every_host(exchange: Exchange, role: str, step: Callable[[], _T]) -> list[_T]:
    """Return each host's result of `step`, or raise on all of them if it failed on any."""
    result, failure = None, None
    try:
        result = step()
    except Exception as error:
        failure = f"on {socket.gethostname()} ({role}): {error}"
    outcomes = exchange((result, failure))
    for _, failure in outcomes:
        if failure is not None:
            raise MeetingError(failure)
    return [result for result, _ in outcomes]


def _listen_address(networks: Sequence[Sequence[hosts.Address]], interface: str | None) -> str:
    """Choose where to embed the controller. Each host multicasts on its route to that address."""
    if wanted := read_setting("interface", interface):
        return interfaces.choose(wanted, ()).address
    own = networks[0]
    chosen = hosts.cluster_address([own, *(other for other in networks if other != own)])
    if chosen is None:
        raise NetworkError("this host has no IPv4 address that the other hosts could reach")
    return str(chosen.ip.ip)
