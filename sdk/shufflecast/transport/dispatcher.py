"""Reads the carriers, hands each frame to the part that it is for, and lets the parts act."""

from __future__ import annotations

import logging
import math
import time

from shufflecast.interfaces import Interface
from shufflecast.roster import Place, Roster
from shufflecast.settings import Settings
from shufflecast.stats import MemberStats, Stats
from shufflecast.transport.carriers.connection import Trouble
from shufflecast.transport.carriers.network import Network
from shufflecast.transport.outbox import Outbox
from shufflecast.transport.protocol import wire
from shufflecast.transport.protocol.duty import Chunk
from shufflecast.transport.protocol.inbox import Inbox, Receive
from shufflecast.transport.protocol.peers import Peers
from shufflecast.transport.protocol.wire import Credit, Header, Kind, State, Tally
from shufflecast.transport.relay import Relay
from shufflecast.transport.sending import Send
from shufflecast.transport.surveys import Surveys

log = logging.getLogger("shufflecast")

TICK = 0.02

_TICK_DUE = 0.9 * TICK
_RELAYING = 0.1
_IDLE = 1.0
_RECEIVING = 0.25
_SHORTEST_PATIENCE = 10.0
_QUIET_AFTER_WARNING = 10.0
_FRAMES_A_TURN = 64
_RECENT = 2.0
_BEACON = int(Kind.BEACON)


class Dispatcher:
    """`now` is the transport's clock, which its owner advances."""

    def __init__(
        self,
        place: Place,
        interface: Interface,
        settings: Settings,
        network: Network,
        *,
        fixed: bool,
    ) -> None:
        self.now = 0.0
        self._name, self._id, self._network = place.group, place.member_id, network
        self._peers = peers = Peers(place.member_id, interface.mtu)
        patience = max(settings.member_timeout, _SHORTEST_PATIENCE)
        self.inbox = Inbox(place.member_id, settings.backlog, patience)
        self.outbox = Outbox(place.member_id, peers, network, settings, fixed=fixed)
        self._relay = Relay(place.member_id, peers, network)
        self._surveys = Surveys(place.group, place.member_id, peers, network)
        self._ticked_at = self._tick_at = self._drained_at = self._warn_at = -math.inf
        self._surveyed_number = 0
        self.lane_unread = False
        self._bursts: dict[int, tuple[int, int]] = {}  # sender: its burst's number and source
        self._unsure: dict[int, float] = {}  # when each was sent a confirmation that may be lost

    @property
    def wait(self) -> float:
        """How long the next turn may be put off if nothing arrives."""
        if self._network.zeromq.unread or self.lane_unread:
            return 0
        if self.outbox.busy or self._surveys.listener.askers:
            return TICK
        if self._network.streams.busy:
            return _RELAYING
        return _RECEIVING if self.inbox.incoming else _IDLE

    @property
    def owes_others(self) -> bool:
        """Whether others would have to find another way if this member left now."""
        return self._relay.busy or self._network.streams.unwritten

    def follow(self, roster: Roster) -> None:
        for peer in self._peers.update(roster, self.now):
            self.outbox.unlisted(peer)
        self._share_members()

    def withdraw(self, call: Send | Receive) -> None:
        if isinstance(call, Send):
            self.outbox.withdraw(call, self.now)
        else:
            self.inbox.withdraw(call, self.now)

    def read(self, ready: list[tuple[int, int]], *, lane: bool) -> bool:
        """Take in what the poller found, and return whether `step` is due.

        The lane is left alone unless `lane` is true.
        """
        network, now = self._network, self.now
        streams, others = [], set()
        for entry in ready:
            if entry[0] in network.streams.ends:
                streams.append(entry)
            else:
                others.add(entry[0])
        due = now >= self._tick_at or not ready
        # Data goes first, so that the answer to a poll covers all that came before the poll.
        if others or due or self.lane_unread or network.zeromq.unread:
            due = True
            self._read_others(others, lane=lane)
        for fd, mask in streams:
            for member, content, is_chunk in network.streams.serve(fd, mask, now):
                due = True
                if not self._peers.hear(member, now):
                    continue
                if not is_chunk:
                    self._on_control(member, content)
                elif opened := network.sealer.open(content):
                    self._on_chunk(opened, member, multicast=False)
        return due or bool(network.streams.troubles)

    def _read_others(self, ready: set[int], *, lane: bool) -> None:
        network = self._network
        if network.completion_fd in ready or self.now - self._drained_at > _RECEIVING:
            self._drained_at = self.now
            for carrier, head, data in network.multicast.receive():
                if opened := network.sealer.open(head, data):
                    self._on_chunk(opened, carrier, multicast=True)
        if lane and (self.lane_unread or network.direct.input_fd in ready):
            self._read_lane()
        self.lane_unread &= lane
        if network.zeromq.gate_fd in ready:
            network.zeromq.admit()
        if network.zeromq.frame_fd in ready or network.zeromq.unread:
            for frame in network.zeromq.receive():
                self._on_version_1(frame)
        if network.streams.listener_fd in ready:
            network.streams.accept(self.now)

    def take_burst(
        self, call: Receive, header: Header, payload: memoryview, source: int, multicast: bool
    ) -> bool:
        """On a caller's thread: end its call with a burst and confirm that, if nothing is amiss."""
        sender = header.sender
        if header.kind == _BEACON or sender not in self._peers.known:
            return False
        self._unsure[sender] = time.monotonic()
        if not self.inbox.take_whole(call, header, payload, multicast):
            return False
        self._network.direct.confirm(sender, header.number, source)
        return True

    def on_burst(self, header: Header, payload: memoryview, source: int, multicast: bool) -> None:
        if not self._peers.hear(header.sender, self.now):
            return
        if header.kind == Kind.BEACON:
            self._surveys.listener.beacon(header.sender, header.number, header.size, self.now)
        else:
            self._bursts[header.sender] = (header.number, source)
            # A burst says nothing of whether NORM's multicast gets through, as if it were relayed.
            self.inbox.handle(header, payload, self.now, multicast=multicast, relayed=True)

    def step(self) -> list[Send | Receive]:
        """Act on what has come in and on the time, and return the calls that have ended."""
        now, streams = self.now, self._network.streams
        urgent = self.outbox.busy or self._surveys.listener.askers
        if timers := now >= self._tick_at or (bool(urgent) and now >= self._ticked_at + _TICK_DUE):
            self._ticked_at = now
            self._tick_at = now + (_TICK_DUE if urgent else 0.9 * _RELAYING)
            self._tick(now)
        while streams.troubles:
            member, trouble = streams.troubles.pop()
            self.outbox.on_trouble(member, trouble, now)
            if trouble is not Trouble.REFUSED:
                self._relay.on_trouble(member, trouble, now)
        ended: list[Send | Receive] = []
        if timers or self.inbox.changed:
            output = self.inbox.step(now)
            for sender, credit in output.credits:
                self._send_credit(sender, credit)
            for sender, count in output.missed:
                self._report_missed(sender, count)
            ended += output.finished
        if self._relay.changed:
            self._relay.step(now)
        sent = self.outbox.step(now, timers=timers)
        if sent or timers:
            self._surveys.log_changes(now, settled=bool(sent))
        ended += sent
        return ended

    def say_goodbye(self) -> None:
        """Repeat on a stream each recent confirmation that nobody could ask for again."""
        recent = time.monotonic() - _RECENT
        for sender in [sender for sender, at in self._unsure.items() if at > recent]:
            peer, credit = self._peers.known.get(sender), self.inbox.credit(sender)
            if peer and peer.listed and credit and credit.state == State.DONE:
                self._network.tell(peer.member, Tally(sender, 0, credit), self.now)

    def stats(self) -> Stats:
        """Read the counters, on any thread."""
        network, sent, routes = self._network, self.outbox.counters, self._peers.routes
        rejected = network.multicast.layer.counters().rejected_packets
        return Stats(
            multicast_bytes=sent.multicast_bytes,
            unicast_bytes=sent.unicast_bytes,
            repair_bytes=network.multicast.repair_bytes,
            feedback_messages=sent.feedback_messages,
            received_multicast_bytes=self.inbox.multicast_bytes,
            received_unicast_bytes=self.inbox.unicast_bytes,
            rejected_packets=rejected + network.direct.rejected_packets,
            rejected_chunks=network.sealer.rejected + network.streams.rejected,
            missed_messages=self.inbox.missed_messages,
            rate=network.multicast.rate,
            batching=network.multicast.batching,
            members={
                id: MemberStats(
                    route.multicast and routes.speaks,
                    route.lost_packets,
                    route.unicast_bytes,
                    route.fallbacks,
                    route.stalls,
                    None if route.via == self._id else route.via,
                    route.via != self._id and route.via_multicast,
                )
                for id, route in routes.of.copy().items()
            },
            chunks=sent.chunks,
            relayed_bytes=self._relay.relayed_bytes,
        )

    def _read_lane(self) -> None:
        self.lane_unread = True
        for _ in range(_FRAMES_A_TURN):
            found = self._network.direct.read(0, borrow=False)
            if found is None:
                self.lane_unread = False
                return
            if opened := self._network.sealer.open_burst(*found[:2]):
                self.on_burst(*opened, *found[2:])

    def _on_chunk(
        self, opened: tuple[Header, memoryview, bytes, memoryview], carrier: int, *, multicast: bool
    ) -> None:
        header, payload, head, data = opened
        if header.kind <= Kind.ENCRYPTED_CHUNK and self._peers.hear(header.sender, self.now):
            if header.plan or header.lap:
                self._relay.on_chunk(
                    Chunk(header, head, data), carrier, self.now, multicast=multicast
                )
            relayed = carrier != header.sender
            self.inbox.handle(header, payload, self.now, multicast=multicast, relayed=relayed)

    def _on_control(self, member: int, content: bytes | memoryview) -> None:
        try:
            frame = wire.decode(content)
        except wire.MalformedError:
            self._network.streams.rejected += 1
            return
        now = self.now
        match frame:
            case Tally(origin=self._id):
                self.outbox.on_tally(member, frame, now)
            case Tally():
                self._relay.on_tally(member, frame, now)
            case wire.Assignment(header, role):
                self._on_poll(header, role)
            case Header(kind=Kind.POLL | Kind.ABORT):
                self._on_poll(frame, None)
            case wire.Complaint():
                self.outbox.on_complaint(member, frame, now)
            case wire.Survey():
                self._surveys.on_survey(member, frame, now)
            case wire.Report():
                self._peers.routes.report(member, frame, now)

    def _on_poll(self, header: Header, role: wire.Role | None) -> None:
        if header.sender in self._peers.known:
            self._relay.on_poll(header, role, self.now)
            self.inbox.handle(header, memoryview(b""), self.now, multicast=False)

    def _on_version_1(self, content: bytes) -> None:
        try:
            frame = wire.decode(content)
        except wire.MalformedError:
            self._network.streams.rejected += 1
            return
        if isinstance(frame, Credit) and self._peers.hear(frame.member, self.now):
            self.outbox.on_tally(frame.member, Tally(self._id, 0, frame), self.now)
        elif isinstance(frame, Header) and self._peers.hear(frame.sender, self.now):
            payload = memoryview(content)[wire.HEADER_SIZE :]
            self.inbox.handle(frame, payload, self.now, multicast=False, eager=True)

    def _send_credit(self, sender: int, credit: Credit) -> None:
        number, source = self._bursts.get(sender, (0, 0))
        done = credit.state == State.DONE
        if done and number == credit.number:
            del self._bursts[sender]
            self._network.direct.confirm(sender, number, source)
        elif self._relay.send_credit(sender, credit, self.now) or not done:
            return
        self._unsure[sender] = time.monotonic()

    def _tick(self, now: float) -> None:
        if forgotten := self._peers.forget_silent(now):
            for peer in forgotten:
                id = peer.member.id
                self.outbox.forget(peer)
                self.inbox.drop(id)
                self._relay.forget(id)
                self._network.forget(id)
                self._surveys.listener.forget(id)
                self._bursts.pop(id, None)
                self._unsure.pop(id, None)
            self._share_members()
        self._network.streams.tick(now)
        self._relay.tick(now)
        self._surveys.answer(now)
        if self.outbox.busy or self._surveyed_number != self.outbox.number:
            self._surveyed_number = self.outbox.number
            self._surveys.surveyor.doubt(self.outbox.doubted)
            self.outbox.doubted.clear()
            self._surveys.ask(now)

    def _report_missed(self, sender: int, count: int) -> None:
        level = logging.WARNING if self.now >= self._warn_at else logging.DEBUG
        self._warn_at = self.now + _QUIET_AFTER_WARNING
        text = "group %s: member %d gave up on %d message(s) before they were whole here"
        log.log(level, text, self._name, sender, count)

    def _share_members(self) -> None:
        self._network.set_members([peer.member for peer in self._peers.known.values()])
