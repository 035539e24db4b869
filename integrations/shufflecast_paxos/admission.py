"""Decides whether this replica may vote, and whose messages it may believe.

Paxos is safe only if an acceptor never forgets. One that starts empty is either new or has lost
its disk (or had none), and only its peers can tell which. So each store has a random id, and each
replica remembers the first id that it met at every index.

- An empty replica that a majority meets for the first time is new, and votes.
- One that any peer knows by another id has forgotten. It only learns, until every peer has told
  it its promise and it holds all that the leader had proposed by then. That covers whatever it
  may have promised or voted before, as each ballot's owner is among those asked.
- Having asked everyone, a recovered replica knows its peers' present ids. So two voters of which
  neither knows the other's id, while one knows a different id, belong to different clusters.
"""

from __future__ import annotations

from shufflecast_paxos.log import Log
from shufflecast_paxos.messages import Hello, Outbox
from shufflecast_paxos.tuning import Tuning

NEW, RECOVERING, VOTER = range(3)


class Admission:
    """One replica's side of the introductions."""

    def __init__(
        self, index: int, size: int, log: Log, outbox: Outbox, tuning: Tuning, fresh_id: int
    ) -> None:
        self._index, self._size = index, size
        self._log, self._outbox, self._tuning = log, outbox, tuning
        if not log.stores:
            log.admit(size == 1, tuple(fresh_id if i == index else 0 for i in range(size)))
        self._store = log.stores[index]
        self._peers = [peer for peer in range(size) if peer != index]
        self._answers: dict[int, Hello] = {}
        self._ticks = 0
        self._catch_up = (0, 0)  # a leader's ballot, and the slot to reach before voting
        self.standing = VOTER if log.voter else NEW
        self.trusted: set[int] = set()
        self.foreign: set[int] = set()

    def meet(self, peer: int) -> None:
        """Another process now has the index `peer`, so it has to introduce itself."""
        self.trusted.discard(peer)
        self.foreign.discard(peer)
        self._answers.pop(peer, None)
        self._greet(peer)

    def tick(self) -> None:
        """Ask again those whose answer is missing or, for a replica without a vote, stale."""
        if self.standing == VOTER and len(self._answers) == len(self._peers):
            return
        if self._ticks % self._tuning.retry == 0:
            for peer in self._peers:
                if self.standing != VOTER or peer not in self._answers:
                    self._greet(peer)
        self._ticks += 1
        self._review()

    def on_hello(self, peer: int, hello: Hello, last_proposed: int) -> None:
        """Take in a question or an answer. `last_proposed` is -1 unless this replica leads."""
        is_answer = hello.echo == self._store
        if self._is_foreign(peer, hello):
            self.foreign.add(peer)
            self.trusted.discard(peer)
        else:
            self.foreign.discard(peer)
            self.trusted.add(peer)
            if self.standing == NEW and hello.yours not in (0, self._store):
                self.standing = RECOVERING
            stores = list(self._log.stores)
            if not stores[peer] or (is_answer and self.standing == RECOVERING):
                stores[peer] = hello.store
            if tuple(stores) != self._log.stores:
                self._log.admit(self._log.voter, tuple(stores))
        if not hello.echo:
            self._greet(peer, hello.store, last_proposed)
        elif is_answer:
            self._answers[peer] = hello
            self._review()

    def _greet(self, peer: int, echo: int = 0, last_proposed: int = -1) -> None:
        log = self._log
        hello = Hello(
            self._store, log.stores[peer], self.standing, echo, log.promised, last_proposed
        )
        self._outbox.append((peer, hello))

    def _is_foreign(self, peer: int, hello: Hello) -> bool:
        known = self._log.stores[peer]
        return (
            self.standing == hello.standing == VOTER
            and known != hello.store
            and hello.yours != self._store
            and bool(known or hello.yours)
        )

    def _review(self) -> None:
        if (self.standing == NEW and self._is_new()) or (
            self.standing == RECOVERING and self._has_recovered()
        ):
            self.standing = VOTER
            self._log.admit(True, self._log.stores)

    def _is_new(self) -> bool:
        witnesses = sum(hello.standing != RECOVERING for hello in self._answers.values())
        # The slowest peer may be the one that knows better, so give it a moment.
        waited = len(self._answers) == len(self._peers) or self._ticks > self._tuning.election // 2
        return waited and witnesses >= self._size // 2

    def _has_recovered(self) -> bool:
        if len(self._answers) < len(self._peers):
            return False
        ballot = max(hello.promised for hello in self._answers.values())
        owner = self._answers.get(ballot % self._size)
        leads = owner is not None and owner.promised == ballot and owner.last_proposed >= 0
        if owner and leads and ballot > self._catch_up[0]:
            self._log.promise(ballot)
            self._catch_up = (ballot, owner.last_proposed)
        return self._catch_up[0] > 0 and self._log.decided >= self._catch_up[1]
