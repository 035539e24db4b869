"""What a member does for one sender: pass its chunks on, and gather credits for it.

A chunk's header names the plan that it travels by, and the sender tells each member its role in
that plan. The two come by different ways, so a chunk may have to wait for its role.
"""

from __future__ import annotations

from typing import NamedTuple

from shufflecast.transport.protocol.transfer import LARGEST_WINDOW
from shufflecast.transport.protocol.wire import MAX_CHUNK, Credit, Header, Role, State, Tally

MOST_HELD = LARGEST_WINDOW + MAX_CHUNK
"""The sender's window keeps what a relay holds under this. Anything beyond it is dropped."""

_ROLES_KEPT = 8


class Chunk(NamedTuple):
    """A sealed chunk as it travels: `head` is the encoded header and the proof."""

    header: Header
    head: bytes
    data: bytes | memoryview

    @property
    def end(self) -> int:
        """Where it ends in its parcel, or a few bytes later if it is encrypted."""
        return self.header.offset + len(self.data)


class Duty:
    def __init__(self, member_id: int, origin: int) -> None:
        self.role: Role | None = None
        self.number = self.lap = self.plan = 0
        self.heard_at = 0.0
        self._id, self._origin = member_id, origin
        self._roles = {0: Role(origin, True, origin)}
        self._waiting: list[tuple[Chunk, int, bool]] = []
        self._waiting_bytes = 0
        self._tallies: dict[int, Tally] = {}
        self._reported = (-1, 0, 0)

    def assign(self, plan: int, role: Role) -> None:
        self._roles.pop(plan, None)
        self._roles[plan] = role
        if len(self._roles) > _ROLES_KEPT + 1:
            del self._roles[next(id for id in self._roles if id)]

    def follow(self, header: Header, now: float) -> bool:
        """Take the header of a chunk or a poll. True if it makes all earlier chunks useless."""
        place = (header.number, header.lap)
        if place < (self.number, self.lap):
            return False
        newer = place > (self.number, self.lap)
        if newer:
            self._waiting, self._waiting_bytes = [], 0
            tallies = self._tallies.items()
            self._tallies = {id: it for id, it in tallies if it.credit.number >= header.number}
        if newer or header.plan != self.plan:
            self._reported = (-1, 0, 0)
        self.number, self.lap, self.plan = header.number, header.lap, header.plan
        self.role, self.heard_at = self._roles.get(header.plan), now
        return newer

    def offer(self, chunk: Chunk, carrier: int, *, multicast: bool) -> None:
        """Take a chunk, after its header, from the member `carrier`."""
        current = (chunk.header.number, chunk.header.lap) == (self.number, self.lap)
        if current and self._waiting_bytes + len(chunk.data) <= MOST_HELD:
            self._waiting.append((chunk, carrier, multicast))
            self._waiting_bytes += len(chunk.data)

    def due(self) -> list[Chunk]:
        """The chunks to pass on. Those that were only overheard are not, so none can loop."""
        role = self.role
        if role is None:
            return []
        waiting, self._waiting, self._waiting_bytes = self._waiting, [], 0
        way = (role.feeder, role.listens)
        return [entry[0] for entry in waiting if entry[1:] == way]

    def count(self, member: int, tally: Tally) -> None:
        """Take the credit of a member of the squad, or this member's own."""
        self._tallies[member] = tally

    def least(self, members: tuple[int, ...]) -> Credit | None:
        """A credit that holds for all `members`, in the name of the slowest, if all gave one."""
        credits = []
        for member in members:
            tally = self._tallies.get(member)
            if tally is None or (tally.plan, tally.credit.number) != (self.plan, self.number):
                return None
            credits.append(tally.credit)
        busy = [credit for credit in credits if credit.state != State.DONE]
        if not busy:
            return credits[-1]
        slowest = min(busy, key=lambda credit: (credit.have, -credit.meter.arrival))
        limit = min(credit.limit for credit in busy)
        return slowest._replace(state=State.RECEIVING, received=slowest.have, limit=limit)

    def report(self) -> Tally | None:
        """What to tell this member's own gatherer, if the squad as a whole has got further."""
        if self.role is None or (credit := self.least((self._id, *self.role.squad))) is None:
            return None
        news = (credit.have, credit.limit, credit.state)
        if news == self._reported:
            return None
        self._reported = news
        return Tally(self._origin, self.plan, credit)
