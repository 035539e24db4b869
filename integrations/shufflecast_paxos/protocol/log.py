"""What a replica must remember: its promise, its votes and how far they are decided.

Every change is also noted as a record in `unsynced`. Replaying the records that reached the
disk, in order, rebuilds the log.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from shufflecast_paxos.protocol.messages import Snapshot, Value

CHOSEN = 1 << 62
"""The ballot of a value learnt to be decided. It outranks every vote, in phase 1 too."""

Record = tuple[Any, ...]
# These numbers are stored: add at the end only.
_PROMISE, _VOTE, _DECIDED, _SNAPSHOT, _ADMISSION = range(5)


class Log:
    """The state of one acceptor and learner."""

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.promised = 0
        self.votes: dict[int, tuple[int, Value]] = {}
        self.decided = 0  # every slot up to here is decided, and `votes` holds the decided value
        self.truncated = 0  # slots up to here are only in the snapshot
        self.snapshot: Snapshot | None = None
        self.voter = False
        self.stores: tuple[int, ...] = ()  # each replica's store id, 0 if not met
        self.unsynced: list[Record] = []
        for kind, *fields in records:
            self._replay(kind, fields)

    def _replay(self, kind: int, fields: list[Any]) -> None:
        if kind == _VOTE:
            self.votes[fields[0]] = (fields[1], fields[2])
        elif kind == _DECIDED:
            self.decided = fields[0]
        elif kind == _PROMISE:
            self.promised = fields[0]
        elif kind == _SNAPSHOT:
            self.snapshot = Snapshot(*fields)
            self.truncated = self.decided = self.snapshot.slot
        else:
            self.voter, self.stores = fields

    def promise(self, ballot: int) -> None:
        """Refuse lower ballots from now on."""
        if ballot > self.promised:
            self.promised = ballot
            self.unsynced.append((_PROMISE, ballot))

    def vote(self, slot: int, ballot: int, value: Value) -> None:
        """Hold `value` for `slot`, unless the slot is settled or this is a repeat."""
        held = self.votes.get(slot)
        if slot > self.decided and (held is None or held[0] < ballot):
            self.votes[slot] = (ballot, value)
            self.unsynced.append((_VOTE, slot, ballot, value))

    def learn(self, ballot: int, decided: int) -> None:
        """Take in that the leader of `ballot` has decided every slot up to `decided`.

        A vote from another ballot may be for a value that lost, so it stops the advance.
        """
        while held := self.votes.get(self.decided + 1):
            if held[0] != CHOSEN and (held[0] != ballot or self.decided >= decided):
                break
            self.decided += 1

    def admit(self, voter: bool, stores: tuple[int, ...]) -> None:
        """Remember whether this replica may vote, and the stores that it has met."""
        self.voter, self.stores = voter, stores
        self.unsynced.append((_ADMISSION, voter, stores))

    def votes_from(self, start: int) -> Iterator[tuple[int, int, Value]]:
        """The slot, ballot and value of each vote from `start` on, in order."""
        for slot in sorted(slot for slot in self.votes if slot >= start):
            yield slot, *self.votes[slot]

    def take_unsynced(self) -> list[Record]:
        """The records to append. `decided` can be learnt again, so it only rides along."""
        records, self.unsynced = self.unsynced, []
        records.append((_DECIDED, self.decided))
        return records

    def compact(self, snapshot: Snapshot, truncate: int) -> list[Record]:
        """Forget the slots up to `truncate`. Return the records that replace all earlier ones."""
        self.snapshot = snapshot
        self.truncated = truncate
        self.decided = max(self.decided, snapshot.slot)
        self.votes = {slot: held for slot, held in self.votes.items() if slot > truncate}
        self.unsynced = []
        return [
            (_ADMISSION, self.voter, self.stores),
            (_PROMISE, self.promised),
            (_SNAPSHOT, *snapshot),
            *((_VOTE, *vote) for vote in self.votes_from(snapshot.slot + 1)),
            (_DECIDED, self.decided),
        ]
