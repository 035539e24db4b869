"""Finding out who hears whose multicast, and in packets of what size.

A sender that has members outside its own island multicasts beacons of several sizes and asks those
members what they heard. It has some of them send beacons too, which shows their islands.
"""

from __future__ import annotations

import math
from collections.abc import Collection

from shufflecast.transport.protocol.peers import SMALLEST_MTU
from shufflecast.transport.protocol.route import ANY_SIZE, Routes
from shufflecast.transport.protocol.wire import Report, Survey

# IPoIB, Ethernet, VXLAN, the usual tunnels, and the least that IPv6 and IPv4 promise.
_SIZES = (4000, 2044, 1500, 1450, 1400, 1280, 1000, 576, SMALLEST_MTU)
_LISTENING = 0.03
_REMEMBERED = 5.0
_FIRST_INTERVAL = 0.25
_LONGEST_INTERVAL = 2.0
_MOST_REPORTED = 1024


def beacon_sizes(largest: int) -> list[int]:
    """The largest goes twice, so that one lost packet does not pass for a narrow path."""
    return [largest, *(size for size in _SIZES if size < largest), largest]


class Surveyor:
    """The asking side. It asks only while the member has something to send."""

    def __init__(self, routes: Routes) -> None:
        self._routes = routes
        self._asked: set[int] = set()
        self._doubted: set[int] = set()
        self._due_at = -math.inf
        self._interval = _FIRST_INTERVAL
        self._version = -1
        self._outside: set[int] = set()

    def doubt(self, members: Collection[int]) -> None:
        self._doubted.update(members)

    def due(self, now: float) -> dict[int, bool]:
        """The members to ask now, and whether each is to send beacons."""
        routes = self._routes
        if self._version != routes.version:
            self._version = routes.version
            outside = {
                id
                for id, route in routes.of.items()
                if route.modern and not (routes.listens(id) and route.packet_size == ANY_SIZE)
            }
            if outside - self._outside:
                self._due_at, self._interval = -math.inf, _FIRST_INTERVAL
            self._outside = outside
        doubted, self._doubted = self._doubted, set()
        asked = {id: False for id in doubted if id in routes.of and routes.of[id].modern}
        if self._outside and now >= self._due_at:
            self._due_at = now + self._interval
            self._interval = min(2 * self._interval, _LONGEST_INTERVAL)
            for id in self._outside:
                # A member that listens to a relay has found its island already.
                route = routes.of[id]
                asked[id] = route.speaks and not routes.listens(id) and route.via not in route.hears
        return asked


class Listener:
    """The answering side."""

    def __init__(self) -> None:
        self._heard: dict[int, tuple[int, int, float]] = {}  # speaker: serial, size, when
        self.askers: dict[int, tuple[int, float]] = {}  # asker: its serial, when to answer

    def beacon(self, speaker: int, serial: int, size: int, now: float) -> None:
        newest, largest, _ = self._heard.get(speaker, (0, 0, 0.0))
        if serial >= newest:
            self._heard[speaker] = (serial, max(size, largest) if serial == newest else size, now)

    def forget(self, member: int) -> None:
        self._heard.pop(member, None)

    def ask(self, asker: int, survey: Survey, now: float) -> None:
        _, at = self.askers.get(asker, (0, now + _LISTENING))
        self.askers[asker] = (survey.serial, at)

    def due(self, now: float) -> list[tuple[int, Report]]:
        reports = []
        for asker in [asker for asker, (_, at) in self.askers.items() if at <= now]:
            wanted, _ = self.askers.pop(asker)
            self._heard = {id: it for id, it in self._heard.items() if now - it[2] < _REMEMBERED}
            heard = sorted(
                (speaker != asker, speaker, size)
                for speaker, (serial, size, _) in self._heard.items()
                if speaker != asker or serial >= wanted
            )
            reports.append((asker, Report(tuple(each[1:] for each in heard[:_MOST_REPORTED]))))
        return reports
