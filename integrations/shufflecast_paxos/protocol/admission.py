"""Decides whether this replica may vote, and whose messages it may believe.

Paxos is safe only if an acceptor never forgets. One that starts empty is either new or has lost
its disk (or had none), and only others can tell which. So each store has a random id, and each
replica stores the first id that it meets at every index before it answers. It also stores the first
ballot that it hears of, voter or not, as proof that the cluster exists. An empty replica gets its
vote in one of three ways.

- It *founds* the cluster with a majority, if there is no sign that the cluster exists: no ballot
  here or in any answer, no word from an operator, and no silent peer that the controller vouches
  for.
- It *joins* once every peer has answered, and none knows it by another id.
- If one does, it has forgotten, and *recovers*. It only learns, until every peer has told it its
  promise and it holds all that the leader had proposed by then.

Why this is safe while fewer than a majority have lost their disks, counted from the last time that
all were voters and had met:

1. Each way takes answers from a majority, so a majority, itself included, holds every voter's id.
2. Not all of those have lost their disks, and joining asks everyone. So a replica that has voted
   never joins. Asking a majority would not do: the two may share only the emptied replica.
3. Recovery covers whatever it promised or voted before. Each ballot's owner is among those asked,
   and a ballot that got as far as phase 2 has a majority's promises, of which one is left.
4. A replica that has voted founds only with a majority that holds no ballot, while each peer that
   holds one is silent and missing from the roster, and the controller and the operator know
   nothing. Every input is then the same as at a first start with that majority, so no rule that
   allows such a start can refuse this one. That is the one gap, and `existing` closes it. It
   cannot arise once every replica has heard of a ballot.

Having asked everyone, a recovered replica knows its peers' present ids. So two voters of which
neither knows the other's id, while one knows a different id, come from different foundings.
"""

from __future__ import annotations

from shufflecast_paxos.protocol.log import Log
from shufflecast_paxos.protocol.messages import Hello, Outbox
from shufflecast_paxos.protocol.tuning import Tuning

NEW, RECOVERING, VOTER = range(3)
_DECLARED_EXISTING = 1  # sent in place of a ballot, and below every real one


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
        self.state = VOTER if log.voter else NEW
        self.trusted: set[int] = set()
        self.foreign: set[int] = set()
        self.existing = False  # the operator says that the cluster exists
        self.expected: set[int] = set()  # peers that may hold data, to judge by the controller

    @property
    def silent(self) -> set[int]:
        """The peers whose present process has not answered."""
        return set(self._peers) - self._answers.keys()

    @property
    def cluster_exists(self) -> bool:
        """Whether a ballot or an operator says so, here or at a peer."""
        answers = list(self._answers.values())
        return bool(self.existing or self._log.promised or any(a.promised for a in answers))

    def meet(self, peer: int) -> None:
        """Another process now has the index `peer`, so it has to introduce itself."""
        self.trusted.discard(peer)
        self.foreign.discard(peer)
        self._answers.pop(peer, None)
        self._ticks = 0  # so that replicas which start together found the cluster together
        self._greet(peer)

    def tick(self) -> None:
        """Ask again those whose answer is missing or, for a replica without a vote, stale."""
        if self.state == VOTER and len(self._answers) == len(self._peers):
            return
        if self._ticks % self._tuning.retry == 0:
            for peer in self._peers:
                if self.state != VOTER or peer not in self._answers:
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
            if self.state == NEW and hello.yours not in (0, self._store):
                self.state = RECOVERING
            if not self._log.promised and hello.promised > _DECLARED_EXISTING:
                self._log.promise(hello.promised)
            stores = list(self._log.stores)
            if not stores[peer] or (is_answer and self.state == RECOVERING):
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
        promised = log.promised or (_DECLARED_EXISTING if self.existing else 0)
        hello = Hello(self._store, log.stores[peer], self.state, echo, promised, last_proposed)
        self._outbox.append((peer, hello))

    def _is_foreign(self, peer: int, hello: Hello) -> bool:
        known = self._log.stores[peer]
        return (
            self.state == hello.state == VOTER
            and known != hello.store
            and hello.yours != self._store
            and bool(known or hello.yours)
        )

    def _review(self) -> None:
        if (self.state == NEW and (self._may_found() or self._may_join())) or (
            self.state == RECOVERING and self._has_recovered()
        ):
            self.state = VOTER
            self._log.admit(True, self._log.stores)

    def _may_found(self) -> bool:
        if self.cluster_exists or self.expected & self.silent:
            return False
        witnesses = sum(hello.state != RECOVERING for hello in self._answers.values())
        # A peer that is only now starting may be the one that knows better, so give it a moment.
        waited = not self.silent or self._ticks > self._tuning.election // 2
        return waited and witnesses >= self._size // 2

    def _may_join(self) -> bool:
        # If no voter is left then a majority has lost its disks, and joining would be founding.
        return not self.silent and any(
            hello.state == VOTER and hello.promised > _DECLARED_EXISTING
            for hello in self._answers.values()
        )

    def _has_recovered(self) -> bool:
        if self.silent:
            return False
        ballot = max(hello.promised for hello in self._answers.values())
        owner = self._answers.get(ballot % self._size)
        leads = owner is not None and owner.promised == ballot and owner.last_proposed >= 0
        if owner and leads and ballot > self._catch_up[0]:
            self._log.promise(ballot)
            self._catch_up = (ballot, owner.last_proposed)
        return self._catch_up[0] > 0 and self._log.decided >= self._catch_up[1]
