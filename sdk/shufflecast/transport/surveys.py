"""Runs surveys of who hears whose multicast, answers those of others, and logs what they show."""

from __future__ import annotations

import logging
import math

from shufflecast.transport.carriers.network import Network
from shufflecast.transport.keys import PROOF_SIZE
from shufflecast.transport.protocol.peers import Peers
from shufflecast.transport.protocol.route import ANY_SIZE
from shufflecast.transport.protocol.survey import Listener, Surveyor, beacon_sizes
from shufflecast.transport.protocol.wire import HEADER_SIZE, Header, Kind, Survey
from shufflecast_norm.lane import PACKET_OVERHEAD

log = logging.getLogger("shufflecast")

_SETTLING = 1.0
_NAMED = 4


class Surveys:
    def __init__(self, name: str, member_id: int, peers: Peers, network: Network) -> None:
        self.listener = Listener()
        self.surveyor = Surveyor(peers.routes)
        self._name, self._id, self._peers, self._network = name, member_id, peers, network
        self._serial = 0
        self._version = -1
        self._changed_at = math.inf
        self._logged = (False, ANY_SIZE)
        self._warned: set[int] = set()

    def ask(self, now: float) -> None:
        """Call now and then while this member is sending."""
        self._peers.routes.expire(now)
        if asked := self.surveyor.due(now):
            self._send_beacons()
            for member, speak in asked.items():
                survey = Survey(self._serial, speak)
                self._network.tell(self._peers.known[member].member, survey, now)

    def on_survey(self, asker: int, survey: Survey, now: float) -> None:
        self.listener.ask(asker, survey, now)
        if survey.speak:
            self._send_beacons()

    def answer(self, now: float) -> None:
        for asker, report in self.listener.due(now):
            if peer := self._peers.known.get(asker):
                self._network.tell(peer.member, report, now)

    def log_changes(self, now: float, *, settled: bool) -> None:
        """Members fall out of reach one by one, so wait a moment and speak of them together."""
        routes = self._peers.routes
        if self._version != routes.version:
            self._version, self._changed_at = routes.version, min(self._changed_at, now)
        if self._changed_at > now - (0 if settled else _SETTLING):
            return
        self._changed_at = math.inf
        peers = self._peers.listed()
        deaf = [peer for peer in peers if not peer.route.multicast]
        size = min((peer.route.packet_size for peer in peers), default=ANY_SIZE)
        state = (bool(deaf), size)
        # Where most others hear it, a host that hears nobody is probably set up wrongly.
        heard = {speaker for peer in deaf for speaker in peer.route.hears}
        odd = [p for p in deaf if not p.route.hears and p.member.id not in heard | self._warned]
        hearing = sum(peer.route.multicast and peer.route.chunks > 0 for peer in peers)
        if odd and len(deaf) <= hearing:
            self._warned.update(peer.member.id for peer in odd)
            names = ", ".join(str(peer.member) for peer in odd[:_NAMED])
            log.warning(
                "group %s: multicast is not reaching %s%s, so the data goes there by unicast; "
                "`shufflecast doctor` looks for the cause",
                self._name,
                names,
                f" and {len(odd) - _NAMED} more" * (len(odd) > _NAMED),
            )
        elif state[0] != self._logged[0] and deaf:
            text = "group %s: multicast reaches %d of %d members; the others are served by unicast"
            log.info(text, self._name, len(peers) - len(deaf), len(peers))
        elif state[0] != self._logged[0]:
            log.info("group %s: multicast reaches every member again", self._name)
        if size < self._logged[1]:
            text = "group %s: the path carries no larger packets, so multicast uses %d bytes"
            log.info(text, self._name, size)
        self._logged = state

    def _send_beacons(self) -> None:
        self._serial += 1
        direct = self._network.direct
        for size in beacon_sizes(self._peers.routes.packet_size):
            padding = memoryview(bytes(size - PACKET_OVERHEAD - HEADER_SIZE - PROOF_SIZE))
            header = Header(Kind.BEACON, self._id, 0, self._serial, size)
            direct.send(*self._network.sealer.close(header, padding), size, [direct.everyone])
