"""The replicas' own group, addressed by index."""

from __future__ import annotations

import select
import time

from shufflecast import InvalidArgumentError, ShufflecastError
from shufflecast_paxos.link import Link
from shufflecast_paxos.protocol.core import Core
from shufflecast_paxos.protocol.messages import EVERYONE, Accept, Message, Ping, Replaced
from shufflecast_paxos.protocol.tuning import TICK, Tuning
from shufflecast_paxos.routes import MAY_REST, SENT_BY_MULTICAST, Routes, index_and_size

_PROBE_SECONDS = 0.4
_TICKS_BETWEEN_NOTICES = 10


class Peers:
    """Carries the messages of one `Core`."""

    def __init__(self, link: Link, core: Core, multicast: bool) -> None:
        self.link, self._core = link, core
        self._routes = Routes(core.index, core.size)
        self.multicast = multicast
        self._roster: object = None
        self._ticks = 0
        self._own_rest = MAY_REST << core.index
        self.may_rest = False  # the last message said so
        self.present: set[int] = set()  # the peers that are in the roster

    def claim_index(self) -> None:
        """Refuse to start if an earlier replica that still runs contradicts this one."""
        index, size, group = self._core.index, self._core.size, self.link.group
        rivals = {}
        for member in group.members:
            claim = index_and_size(member)
            if claim and member.id < group.member_id and claim[1] != size:
                rivals[member.id] = f"size={size} is wrong: {member} runs with size={claim[1]}"
            elif claim and member.id < group.member_id and claim[0] == index:
                rivals[member.id] = f"index={index} is already in use, by {member}"
        # A killed replica stays in the roster until its lease ends, so only an answer counts.
        poller = select.poll()
        poller.register(self.link.fd, select.POLLIN)
        deadline = time.monotonic() + _PROBE_SECONDS
        while rivals and time.monotonic() < deadline:
            for rival in rivals:
                self.link.send(rival, Ping(is_answer=False))
            poller.poll(TICK * 1000)
            for sender, _, message in self.link.receive():
                if type(message) is Ping and message.is_answer and sender in rivals:
                    raise InvalidArgumentError(f"in cluster {group.name!r}, {rivals[sender]}")
        self._follow_roster()

    def _follow_roster(self) -> None:
        members = self.link.group.members
        if members != self._roster:
            self._roster = members
            self._core.batch = Tuning.batch if self.link.takes_long(None) else Tuning.page
            for peer in self._routes.update(members):
                self._core.admission.meet(peer)
            self._consult_controller({member.id for member in members})

    def _consult_controller(self, listed: set[int]) -> None:
        """Tell the admission whom it must hear from before it founds a cluster."""
        size, holders = self._core.size, self._routes.member_of
        self.present = {peer for peer, member in holders.items() if member in listed}
        # Ids count from 1, and start again only when all have left or have long been dead. If a
        # majority came before the oldest replica that is here now, they may have founded it.
        oldest = min([self.link.group.member_id, *(holders[peer] for peer in self.present)])
        self._core.admission.expected = set(range(size)) if oldest > size // 2 + 1 else self.present

    def tick(self) -> None:
        """Let one unit of time pass."""
        self._follow_roster()
        self._routes.tick()
        self._ticks += 1
        if self._ticks % _TICKS_BETWEEN_NOTICES == 0:
            group = self.link.group
            for member, by in self._routes.replaced(group.members, group.member_id).items():
                self.link.send(member, Replaced(by))

    def deliver(self) -> None:
        """Give the core each message that has arrived from a peer."""
        routes = self._routes
        for sender, flags, message in self.link.receive():
            if type(message) is Ping:
                if not message.is_answer:
                    self.link.send(sender, Ping(is_answer=True))
                continue
            if type(message) is Replaced:
                raise ShufflecastError(
                    f"it was replaced while it did not answer: another process (member "
                    f"{message.by}) has started with index={self._core.index}"
                )
            if sender not in routes.index_of:
                self._follow_roster()
            peer = routes.index_of.get(sender)
            if peer is not None:
                routes.on_packet(peer, flags)
                self.may_rest = flags & self._own_rest > 0
                self._core.receive(peer, message)

    def send(self, to: int, message: Message) -> None:
        """Send to one index, or to `EVERYONE` by multicast and, where that fails, by copies."""
        routes, link = self._routes, self.link
        if to != EVERYONE:
            if to in routes.member_of:
                link.send(routes.member_of[to], message, routes.unicast_flags(to))
            return
        leader, of_value = self._core.leader, type(message) is Accept
        spare = leader.spare if leader and of_value else 0
        flags = spare * MAY_REST
        if not self.multicast:
            if data := link.pack(None, message, flags):
                awaited_first = sorted(routes.member_of, key=lambda peer: spare >> peer & 1)
                link.transmit(data, routes.copies(awaited_first, of_value=of_value))
        elif data := link.pack(None, message, flags | SENT_BY_MULTICAST):
            link.transmit(data, (None,))
            routes.on_multicast()
            if routes.unreached and (members := routes.copies(routes.unreached, of_value=of_value)):
                link.transmit(link.encode(flags, message), members)
