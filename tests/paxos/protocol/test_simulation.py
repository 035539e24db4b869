"""The protocol holds under the simulator, and the simulator notices when it does not."""

import inspect
import sys
import textwrap

import pytest

from shufflecast_paxos.protocol.admission import Admission
from shufflecast_paxos.protocol.core import Core
from shufflecast_paxos.protocol.log import Log
from shufflecast_paxos.protocol.machine import Machine
from shufflecast_paxos.protocol.node import Node
from shufflecast_paxos.protocol.proposer import Candidate, Leader
from tests.paxos.protocol.oracle import ViolationError
from tests.paxos.protocol.simulator import WITNESSES, World, simulate


def test_agreement_durability_and_linearizability_hold_over_600_schedules():
    counts = simulate(range(600))
    for fault in ("duels", "partitions", "pauses", "power cuts in mid-sync", "wiped disks"):
        assert counts[fault] > 100
    assert counts["late first starts"] > 100
    assert counts["snapshots sent"] > 100
    assert counts["commands applied"] > 5000


def test_a_seed_always_gives_the_same_schedule():
    first, second = World(7), World(7)
    first.run()
    second.run()
    assert first.oracle.history
    assert (first.oracle.history, first.step) == (second.oracle.history, second.step)


# Each is a method, a piece of its source, and what replaces that piece.
BUGS = {
    "an acceptor ignores its promise": (
        Core._promise_or_nack,
        "ballot < self.log.promised",
        "False",
    ),
    "a promise is not stored": (Log.promise, "self.unsynced.append((_PROMISE, ballot))", "pass"),
    "a vote is answered before it is synced": (
        Node.flush,
        "if log.unsynced:",
        "self._send(core.outbox)\n        if log.unsynced:",
    ),
    "a snapshot drops the votes after it": (
        Log.compact,
        "snapshot.slot + 1)),\n        (_DECIDED, self.decided),",
        "1 << 60)),",
    ),
    "phase 1 takes the first vote, not the highest": (
        Candidate.on_promise,
        " or voted > self._highest[slot][0]",
        "",
    ),
    "phase 1 reads only the first page": (Candidate.on_promise, "if promise.resume:", "if False:"),
    "phase 1 counts an old ballot's promise": (
        Candidate.on_promise,
        "promise.ballot != self.ballot or ",
        "",
    ),
    "truncated slots pass for empty": (Core._on_prepare, " or prepare.start <= log.truncated", ""),
    "a minority decides": (Leader.on_accepted, "< self._majority", "< self._majority - 1"),
    "an old ballot's vote counts": (Core._on_accepted, "==", "<="),
    "a learner trusts an old ballot's value": (Log.learn, "held[0] != ballot or ", ""),
    "a deposed leader answers reads": (
        Leader.confirmed_reads,
        "self._of_majority(self._beats)",
        "self._beat",
    ),
    "a new leader reads before catching up": (Leader.read, "self._last_adopted", "0"),
    "a retry is applied again": (Machine.apply, "number in answers or ", ""),
    "a forgotten session is applied again": (Machine.apply, "since < session.forgotten", "False"),
    "a command overtakes its predecessor": (Machine.apply, "after not in answers", "False"),
    "a snapshot forgets the sessions": (Machine.restore, "in sessions", "in ()"),
    "a majority that has never met an emptied replica admits it": (
        Admission._may_found,
        "self.cluster_exists or ",
        "self.existing or ",
    ),
    "joining asks only a majority": (
        Admission._may_join,
        "not self.silent",
        "len(self._answers) >= self._size // 2",
    ),
    "founding ignores the controller": (
        Admission._may_found,
        " or self.expected & self.silent",
        "",
    ),
    "a wiped replica votes at once": (
        Admission._has_recovered,
        "if self.silent:",
        "return True\n    if self.silent:",
    ),
}


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, monkeypatch):
    method, right, wrong = BUGS[bug]
    source = textwrap.dedent(inspect.getsource(method))
    assert source.count(right) == 1
    module = sys.modules[method.__module__]
    planted = {}
    exec(
        "from __future__ import annotations\n" + source.replace(right, wrong), vars(module), planted
    )
    owner, name = method.__qualname__.split(".")
    monkeypatch.setattr(getattr(module, owner), name, planted[name])
    # Schedules in shifts are the longer ones, and are what finds a bug of admission.
    worlds = (w for w in map(World, range(2000)) if bool(w.shift_length) == (owner == "Admission"))
    assert any(map(breaks_safety, worlds))


def test_with_no_witness_an_emptied_founder_and_new_replicas_can_found_a_second_cluster():
    """The one gap that the manual admits. The schedules that hold differ only in a witness."""
    seed = next(seed for seed in range(2000) if breaks_safety(World(seed, witnesses=(None,))))
    for witness in WITNESSES:
        World(seed, witnesses=(witness,)).run()


def breaks_safety(world):
    try:
        world.run()
    except ViolationError as violation:
        return "liveness" not in str(violation)
    except KeyError:
        pass  # a planted bug may also crash a replica, which is not what is looked for
    return False
