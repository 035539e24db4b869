"""Brings one rank of each host into a new Shufflecast group, with no set-up by the user.

Each step that can fail on one host ends in an exchange over MPI, so all hosts give up together.
"""

from __future__ import annotations

import os
import secrets
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from mpi4py import MPI

import shufflecast
from shufflecast_mpi import host, policy
from shufflecast_mpi.waiting import exchange

JOIN_SECONDS = 10.0
_PROBES = 10
_PROBE_SECONDS = 0.1

_T = TypeVar("_T")
_controllers: dict[str, tuple[shufflecast.Controller, str]] = {}
_controllers_lock = threading.Lock()


class NoMulticastError(Exception):
    """These hosts cannot multicast to each other. Every leader raises it, with the same text."""


def form_group(leaders: MPI.Intracomm) -> tuple[shufflecast.Group, list[int]]:
    """Join a new group. Return it, and the member id of each rank of `leaders`. Collective."""
    networks = _on_every_host(leaders, host.addresses)
    url, token, name = _on_every_host(
        leaders, lambda: _invitation(networks) if leaders.rank == 0 else ("", None, "")
    )[0]
    joined: list[shufflecast.Group] = []

    def join() -> int:
        label = f"{socket.gethostname()}:{os.getpid()} (MPI rank {MPI.COMM_WORLD.rank})"
        group = shufflecast.join(
            name, controller=url, token=token, label=label, timeout=JOIN_SECONDS
        )
        joined.append(group)
        group.datagrams.drain()  # The first use starts listening.
        return group.member_id

    try:
        members = _on_every_host(leaders, join)
        (group,) = joined
        _on_every_host(leaders, lambda: group.wait_for(leaders.size, timeout=JOIN_SECONDS))
        _probe(leaders, group)
    except BaseException:
        for group in joined:
            group.close()
        raise
    return group, members


def close_controllers() -> None:
    """Stop the controllers that this process embeds."""
    with _controllers_lock:
        while _controllers:
            _, (controller, _) = _controllers.popitem()
            controller.close()


def _on_every_host(leaders: MPI.Intracomm, step: Callable[[], _T]) -> list[_T]:
    """Return each host's result of `step`, or raise on all of them if it failed on any."""
    result, failure = None, None
    try:
        result = step()
    except Exception as error:
        failure = f"on {socket.gethostname()} (rank {MPI.COMM_WORLD.rank}): {error}"
    outcomes = exchange(leaders, (result, failure))
    for _, failure in outcomes:
        if failure is not None:
            raise NoMulticastError(failure)
    return [result for result, _ in outcomes]


def _invitation(networks: list[list[policy.Address]]) -> tuple[str, str | None, str]:
    """Return the controller's URL, its token and a name that no earlier group has had."""
    name = f"mpi-{secrets.token_hex(12)}"
    if url := os.environ.get("SHUFFLECAST_CONTROLLER"):
        return url, os.environ.get("SHUFFLECAST_TOKEN") or None, name
    address = _listen_address(networks)
    with _controllers_lock:
        if address not in _controllers:
            token = secrets.token_urlsafe(32)
            _controllers[address] = shufflecast.Controller(f"{address}:0", token=token), token
        controller, token = _controllers[address]
    return controller.url, token, name


def _listen_address(networks: list[list[policy.Address]]) -> str:
    """Choose where to embed the controller. Each host multicasts on its route to that address."""
    if wanted := os.environ.get("SHUFFLECAST_INTERFACE"):
        for address in networks[0]:
            if wanted in (address.interface, str(address.ip.ip)):
                return str(address.ip.ip)
        raise OSError(f"SHUFFLECAST_INTERFACE={wanted!r} is not an IPv4 interface that is up")
    chosen = policy.cluster_address(networks)
    if chosen is None:
        raise OSError("this host has no IPv4 address that the other hosts could reach")
    return str(chosen.ip.ip)


def _probe(leaders: MPI.Intracomm, group: shufflecast.Group) -> None:
    """Check that multicast reaches every host: the SDK's unicast fallback is slower than MPI."""
    heard = leaders.rank == 0

    def listen() -> tuple[bool, int]:
        nonlocal heard
        if leaders.rank == 0:
            group.datagrams.send(b"probe")
        elif not heard:
            with suppress(shufflecast.DeadlineError):
                group.datagrams.recv(_PROBE_SECONDS)
                heard = True
        return heard, MPI.COMM_WORLD.rank

    for _ in range(_PROBES):
        deaf = [rank for heard_it, rank in _on_every_host(leaders, listen) if not heard_it]
        if not deaf:
            return
    raise NoMulticastError(
        f"multicast does not reach the hosts of ranks {deaf}; run 'shufflecast doctor' there"
    )
