"""Keeps every connected switch in step with the groups and with the relays that work.

There is one way to change a switch: work out all that a table should hold, and send the
difference. Joins, failures, restorations and reconnections differ only in the tables they touch.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
import logging
import socket
import time
from collections import defaultdict
from collections.abc import Callable, Coroutine
from typing import Any

from shufflecast.controller.driver import FabricStatus, Listeners
from shufflecast.controller.switches import messages
from shufflecast.controller.switches.session import Session, SessionError, SupersededError
from shufflecast.errors import ControllerError, InvalidArgumentError
from shufflecast.fabric import Fabric, Routing, Switch
from shufflecast.fabric.report import cut_off_lines, listed
from shufflecast.fabric.rules import GROUP_TABLE, RELAY_TABLE, Rules, group_rules, static_rules

log = logging.getLogger("shufflecast.controller")

JOIN_TIMEOUT = 2.0  # the longest that one switch may hold up a join
ANSWER_TIMEOUT = 10.0
PROBE_INTERVAL = 2.0
REDIAL_PAUSE = 0.5
# After a start or a takeover, joins wait for switches that have yet to find this controller.
CONNECT_GRACE = 3.0
# A port must stay up this long before its relay is trusted again, or a loose fibre would flap it.
HOLD_DOWN = 1.0
# A deposed controller is stopped well within this time. One that still runs is the real primary.
YIELD_TIME = 10.0


class Switches:
    """The fabric's state. Other threads may read `routing`; the rest belongs to one event loop."""

    def __init__(
        self,
        fabric: Fabric,
        failed: frozenset[int],
        report: Callable[[FabricStatus], None],
        generation: int | None,
    ) -> None:
        self._fabric = fabric
        self._report = report
        self._reported: FabricStatus | None = None
        self._by_datapath = {switch.datapath: switch for switch in fabric.switches}
        self._sessions: dict[int, Session] = {}
        self._generations: dict[int, int | None] = dict.fromkeys(
            range(fabric.topology.tors), generation
        )
        self._yield_until: dict[int, float] = {}
        self._server: asyncio.Server | None = None
        self._tasks: set[asyncio.Task[Any]] = set()
        self._grace_ends = time.monotonic() + CONNECT_GRACE
        self._arrived: dict[int, asyncio.Event] = defaultdict(asyncio.Event)
        self._warned: set[str] = set()

        self._listeners: dict[str, frozenset[str]] = {}
        self._strangers: dict[str, frozenset[str]] = {}
        self._groups: dict[int, Rules] = defaultdict(dict)

        self._dark: dict[int, set[int]] = defaultdict(set)
        self._hold_downs: dict[tuple[int, int], asyncio.TimerHandle] = {}
        self._commanded: set[int] = set()
        # What an earlier controller failed stays failed, until a port or a command explains it.
        self._inherited = {tor for tor in failed if tor < fabric.topology.tors}
        self.routing = Routing(fabric.topology, self._inherited)
        self._cut_off = cut_off_lines(self.routing.cut_off())

    async def serve(self, listener: socket.socket | None, listeners: Listeners) -> None:
        """Begin to call the switches that wait for it, and to accept the others."""
        self._note_listeners(listeners)
        for switch in self._fabric.switches:
            if switch.connect:
                self._spawn(self._call(switch.tor, *switch.connect))
        if listener:
            self._server = await asyncio.start_server(
                lambda reader, writer: self._spawn(self._attend(reader, writer)),
                sock=listener,
                backlog=socket.SOMAXCONN,
            )

    async def close(self) -> None:
        """Drop every connection. The rules stay on the switches."""
        if self._server:
            self._server.close()
        for timer in self._hold_downs.values():
            timer.cancel()
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            # A connection that is just being accepted has to reach `_attend` to be closed there.
            await asyncio.sleep(0)
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(others, timeout=0.1)

    async def set_listeners(self, changed: Listeners) -> None:
        """Update the affected switches, all at once, and wait for their barriers."""
        tors = self._note_listeners(changed)
        outcomes = await asyncio.gather(*(self._program_groups(tor) for tor in tors))
        if refusals := [refusal for refusal in outcomes if refusal]:
            raise ControllerError("; ".join(refusals))

    async def fail(self, tor: int) -> None:
        """Take a relay out of service until `restore`."""
        self._commanded.add(tor)
        await self._reroute()

    async def restore(self, tor: int) -> None:
        """Undo `fail`. Raises if a port that is down still keeps the relay out."""
        self._commanded.discard(tor)
        self._inherited.discard(tor)
        for key in [key for key in self._hold_downs if tor in self._relays_behind(*key)]:
            self._trust_port(*key)
        await self._reroute()
        for owner, ports in self._dark.items():
            for port in ports:
                if tor in self._relays_behind(owner, port):
                    raise InvalidArgumentError(
                        f"relay {tor} stays failed while port {port} of ToR {owner} is down; "
                        "it comes back by itself once the port is up"
                    )

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _warn_once(self, text: str) -> None:
        """For what would otherwise be logged at each of a switch's endless reconnections."""
        if text not in self._warned and len(self._warned) < 10_000:
            self._warned.add(text)
            log.warning("%s", text)

    # Connections

    async def _call(self, tor: int, host: str, port: int) -> None:
        while True:
            try:
                streams = await asyncio.wait_for(asyncio.open_connection(host, port), JOIN_TIMEOUT)
            except (OSError, asyncio.TimeoutError) as error:
                self._warn_once(f"cannot reach ToR {tor} at {host}:{port}: {error!r}")
            else:
                await self._attend(*streams)
            await asyncio.sleep(REDIAL_PAUSE)

    async def _attend(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        session = Session(reader, writer)
        peer = (writer.get_extra_info("peername") or ("an unknown address",))[0]
        switch = None
        try:
            datapath = await session.identify(ANSWER_TIMEOUT)
            switch = self._by_datapath.get(datapath)
            if switch is None:
                raise SessionError(f"its datapath id {datapath:016x} is not in the fabric file")
            await self._take_charge(switch, session)
            log.info("ToR %d is connected and up to date", switch.tor)
            await session.watch(PROBE_INTERVAL, ANSWER_TIMEOUT)
        except SessionError as error:
            if switch and isinstance(error, SupersededError):
                self._yield_until.setdefault(switch.tor, time.monotonic() + YIELD_TIME)
            if switch and self._sessions.get(switch.tor) is session:
                log.warning("lost ToR %d, which forwards by its last rules: %s", switch.tor, error)
            elif not (switch and switch.tor in self._sessions):
                self._warn_once(f"turned away the switch at {peer}: {error}")
        finally:
            session.close(SessionError("the controller let go"))
            if switch and self._sessions.get(switch.tor) is session:
                del self._sessions[switch.tor]
                self._publish()

    async def _take_charge(self, switch: Switch, session: Session) -> None:
        tor = switch.tor
        # Each connection claims the same generation, which the switch refuses once another
        # controller has claimed a later one. That fences off a primary that was deposed unawares.
        if time.monotonic() > self._yield_until.get(tor, float("inf")):
            self._generations[tor] = None
        self._generations[tor] = await session.claim(self._generations[tor], ANSWER_TIMEOUT)
        self._yield_until.pop(tor, None)

        fabric_ports = {switch.transmit, *switch.receive.values()}
        session.on_port = functools.partial(self._port_changed, tor)
        present = await session.list_ports(ANSWER_TIMEOUT)
        for port in sorted((fabric_ports | {server.port for server in switch.servers}) - present):
            self._warn_once(f"ToR {tor} has no port {port}, which the fabric file names")
            self._port_changed(tor, port, False)

        held = await session.list_cookies(ANSWER_TIMEOUT)
        if earlier := self._sessions.get(tor):
            earlier.close(SessionError("it connected again"))
        self._sessions[tor] = session
        self._arrived[tor].set()
        tables = {
            RELAY_TABLE: static_rules(self._fabric, self.routing, tor),
            GROUP_TABLE: self._groups[tor],
        }
        session.delete(held - {messages.cookie(m) for rules in tables.values() for m in rules})
        await self._program(tor, session, tables, ANSWER_TIMEOUT)
        self._publish()

    async def _program(
        self, tor: int, session: Session, tables: dict[int, Rules], timeout: float
    ) -> str | None:
        """Returns what the switch refused, if anything. A switch that is lost refuses nothing."""
        with contextlib.suppress(SessionError):
            if reasons := await session.program(tables, timeout):
                refusal = f"ToR {tor} refused {len(reasons)} of its rules with {reasons[0]}"
                log.error("%s", refusal)
                return refusal
        return None

    # Groups

    def _note_listeners(self, changed: Listeners) -> set[int]:
        """Bring the wanted group rules up to date, and return the ToRs of these groups."""
        before = group_rules(self._fabric, {g: self._listeners.pop(g, ()) for g in changed})
        after = group_rules(self._fabric, changed)
        for tor, rules in before.items():
            for match in rules:
                del self._groups[tor][match]
        for tor, rules in after.items():
            self._groups[tor].update(rules)
        for group, hosts in changed.items():
            self._strangers.pop(group, None)
            if hosts:
                self._listeners[group] = hosts
            if strangers := frozenset(host for host in hosts if not self._fabric.locate(host)):
                self._strangers[group] = strangers
            for host in strangers:
                self._warn_once(f"{host} is not in the fabric file, so it is served by unicast")
        self._publish()
        return before.keys() | after.keys()

    async def _program_groups(self, tor: int) -> str | None:
        grace = self._grace_ends - time.monotonic()
        if tor not in self._sessions and grace > 0:
            with contextlib.suppress(asyncio.TimeoutError):
                await asyncio.wait_for(self._arrived[tor].wait(), grace)
        if session := self._sessions.get(tor):
            return await self._program(tor, session, {GROUP_TABLE: self._groups[tor]}, JOIN_TIMEOUT)
        self._warn_once(f"ToR {tor} is not connected: its new members get unicast until it is")
        return None

    # Relays

    def _relays_behind(self, tor: int, port: int) -> frozenset[int]:
        return self._fabric.switches[tor].relays_behind([port])

    def _port_changed(self, tor: int, port: int, up: bool) -> None:
        relays = self._relays_behind(tor, port)
        if not relays:
            return
        if not up:
            if timer := self._hold_downs.pop((tor, port), None):
                timer.cancel()
            if port not in self._dark[tor]:
                log.warning("port %d of ToR %d is down", port, tor)
                self._dark[tor].add(port)
                self._inherited -= relays
                self._spawn(self._reroute())
        elif port in self._dark[tor] and (tor, port) not in self._hold_downs:
            loop = asyncio.get_running_loop()
            self._hold_downs[tor, port] = loop.call_later(HOLD_DOWN, self._end_hold_down, tor, port)

    def _end_hold_down(self, tor: int, port: int) -> None:
        self._trust_port(tor, port)
        self._spawn(self._reroute())

    def _trust_port(self, tor: int, port: int) -> None:
        self._hold_downs.pop((tor, port)).cancel()
        self._dark[tor].discard(port)

    async def _reroute(self) -> None:
        failed = self._commanded | self._inherited
        for tor, ports in self._dark.items():
            failed |= self._fabric.switches[tor].relays_behind(ports)
        if failed == self.routing.failed:
            return
        self.routing = Routing(self._fabric.topology, failed)
        log.warning("failed relays: %s", listed(failed) or "none")
        self._cut_off = cut_off_lines(self.routing.cut_off())
        for line in self._cut_off:
            log.error("%s", line)
        self._publish()
        await asyncio.gather(*map(self._program_relays, self._sessions))

    async def _program_relays(self, tor: int) -> None:
        if session := self._sessions.get(tor):
            rules = static_rules(self._fabric, self.routing, tor)
            await self._program(tor, session, {RELAY_TABLE: rules}, ANSWER_TIMEOUT)

    def _publish(self) -> None:
        failed = self.routing.failed
        silenced = [s.address for tor in failed for s in self._fabric.switches[tor].servers]
        problems = list(self._cut_off)
        if len(self._sessions) < self._fabric.topology.tors:
            absent = set(range(self._fabric.topology.tors)) - self._sessions.keys()
            problems.append(f"ToR {listed(absent)}: not connected to the controller")
        unicast_hosts = frozenset(silenced).union(*self._strangers.values())
        status = FabricStatus(failed, unicast_hosts, tuple(problems))
        if status != self._reported:
            self._reported = status
            self._report(status)
