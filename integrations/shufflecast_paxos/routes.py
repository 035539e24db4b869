"""Which member of the group is which replica, and which of them multicast reaches. No I/O."""

from __future__ import annotations

import logging
import os
import re
import socket
from collections.abc import Iterable

from shufflecast import Member

SENT_BY_MULTICAST, HEARD_MULTICAST = 1, 2
"""The flags of a packet. The second tells the recipient that its multicast reaches the sender."""
MAY_REST = 4
"""This flag, shifted left by an index, says that the leader can do without that replica for now."""

_LABEL = re.compile(r"paxos replica (\d{1,3}) of (\d{1,3}) ", re.ASCII)
_TRUSTED_TICKS = 12  # over two heartbeats, and well short of an election
_TICKS_TO_WARN = 10

logger = logging.getLogger("shufflecast.paxos")


def replica_label(index: int, size: int) -> str:
    """A restarted replica gets a new member id, so its label carries its index."""
    return f"paxos replica {index} of {size} on {socket.gethostname()}:{os.getpid()}"


def index_and_size(member: Member) -> tuple[int, int] | None:
    """The index and the cluster's size, if the member is a replica."""
    match = _LABEL.match(member.label)
    return (int(match[1]), int(match[2])) if match else None


class Routes:
    """One replica's view of its peers."""

    def __init__(self, index: int, size: int) -> None:
        self._index, self._size = index, size
        self.member_of: dict[int, int] = {}
        self.index_of: dict[int, int] = {}
        self.unreached = {peer for peer in range(size) if peer != index}  # these get copies
        self._newest = dict.fromkeys(self.unreached, 0)  # the latest member that has spoken
        self._heard: set[int] = set()
        self._reached_at: dict[int, int] = {}
        self._spoke_at: dict[int, int] = {}
        self._now = 0
        self._has_multicast = False  # in this tick
        self._unconfirmed: set[int] = set()  # spoke in this tick, but had heard no multicast
        self._doubts = dict.fromkeys(self.unreached, 0)
        self._warned: set[int] = set()

    def update(self, members: Iterable[Member]) -> list[int]:
        """Take in the roster. Return the indexes that another process now holds."""
        latest: dict[int, int] = {}
        for member in members:
            index, size = index_and_size(member) or (-1, 0)
            # A process that was replaced while it was paused must not come back: it missed votes.
            if size == self._size and index in self._newest and member.id >= self._newest[index]:
                latest[index] = max(member.id, latest.get(index, 0))
        changed = [index for index in latest if latest[index] != self.member_of.get(index)]
        self.member_of.update(latest)
        self.index_of = {member: index for index, member in self.member_of.items()}
        self.unreached.update(changed)
        return changed

    def replaced(self, members: Iterable[Member], own_id: int) -> dict[int, int]:
        """The members whose index a later one has taken up, each with the id of that one."""
        holders = {**self._newest, self._index: own_id}
        replaced = {}
        for member in members:
            index, size = index_and_size(member) or (-1, 0)
            if size == self._size and member.id < holders.get(index, 0):
                replaced[member.id] = holders[index]
        return replaced

    def on_packet(self, peer: int, flags: int) -> None:
        """Note what a packet from `peer` tells about the network."""
        self._newest[peer] = self.member_of[peer]
        self._spoke_at[peer] = self._now
        if flags & SENT_BY_MULTICAST:
            self._heard.add(peer)
        elif flags & HEARD_MULTICAST:
            self._reached_at[peer] = self._now
            self._doubts[peer] = 0
            self.unreached.discard(peer)
        elif peer in self.unreached:
            self._unconfirmed.add(peer)

    def unicast_flags(self, peer: int) -> int:
        """The flags for a packet that is about to go to `peer`."""
        if peer in self._heard:
            self._heard.discard(peer)
            return HEARD_MULTICAST
        return 0

    def on_multicast(self) -> None:
        """Note that a packet has gone by multicast."""
        self._has_multicast = True

    def copies(self, peers: Iterable[int], *, of_value: bool) -> list[int]:
        """The members to send a copy to. A silent one may be dead, so it gets no values."""
        members = self.member_of
        if not of_value:
            return [members[peer] for peer in peers if peer in members]
        stale, spoke_at = self._now - _TRUSTED_TICKS, self._spoke_at
        return [members[peer] for peer in peers if spoke_at.get(peer, stale) > stale]

    def tick(self) -> None:
        """Stop relying on multicast for peers that have not lately confirmed it."""
        self._now += 1
        stale = self._now - _TRUSTED_TICKS
        self.unreached.update(peer for peer, at in self._reached_at.items() if at < stale)
        for peer in self._unconfirmed if self._has_multicast else ():
            self._doubts[peer] += 1
            if self._doubts[peer] >= _TICKS_TO_WARN and peer not in self._warned:
                self._warned.add(peer)
                logger.warning(
                    "multicast from replica %d does not reach replica %d: using unicast",
                    self._index,
                    peer,
                )
        self._has_multicast = False
        self._unconfirmed.clear()
