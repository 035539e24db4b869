"""A short soak, and proof that its checker catches each kind of fault."""

import collections
import dataclasses
import json
import subprocess
import sys

import pytest

from shufflecast_bench.soak import checker, plan
from shufflecast_bench.soak.history import Call, History, Pause, Received, Sent, Usage
from tests.conftest import require_lab


def test_resident_memory_counts_what_a_thread_keeps_and_not_what_it_freed():
    code = """
import threading
from shufflecast_bench.soak import usage
kept = []
def churn(keep):
    for _ in range(3):
        bytearray(b"x") * (24 << 20)
    kept.append(bytearray(b"x") * keep)
usage.prepare()
for keep in (0, 20 << 20):
    before = usage.read()["memory"]
    thread = threading.Thread(target=churn, args=[keep])
    thread.start(); thread.join()
    print(usage.read()["memory"] - before)
"""
    freed, kept = map(int, subprocess.check_output([sys.executable, "-c", code]).split())
    assert freed < 4 << 20
    assert kept > checker.GROWTH_ALLOWED["memory"]


def test_a_short_soak_breaks_no_promise(tmp_path):
    require_lab()
    command = [sys.executable, "-m", "shufflecast_bench", "soak", "--quick"]
    command += ["--json", tmp_path / "soak.json", "--logs", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stdout + done.stderr
    result = json.loads((tmp_path / "soak.json").read_text())
    assert result["transfers"] == 150
    assert set(result["faults"]) == set(plan.FAULTS)
    assert all(result["ways"][way] for way in checker.WAYS)
    assert result["packets_struck"]["loss"] > 0
    assert result["received"] > 2 * result["transfers"]
    assert result["traffic_bytes"]["multicast"] > result["payload_bytes"] / 4


def test_the_seed_fixes_the_plan():
    rounds = plan.draw(1, hosts=5, transfers=2000, rounds=3)
    assert rounds == plan.draw(1, hosts=5, transfers=2000, rounds=3)
    assert rounds != plan.draw(2, hosts=5, transfers=2000, rounds=3)
    sizes = [transfer.size for each in rounds for transfer in each.transfers]
    assert len(sizes) == 2000
    assert plan.SMALLEST <= min(sizes) < max(sizes) <= plan.LARGEST
    faults = [fault for each in rounds for fault in each.faults]
    assert {fault.kind for fault in faults} == set(plan.FAULTS)
    assert min(fault.host for fault in faults if fault.kind == "kill") == plan.SURVIVORS


@pytest.fixture
def history():
    """Member 1 sends three messages, and member 2 gets them."""
    return History(
        calls=[Call("a", "send", start=0.0, timeout=5.0, end=5.5)],
        sent={n: Sent(n, sender=1, size=8, digest=f"d{n}", confirmed=[2]) for n in range(3)},
        received=[Received(2, sender=1, number=n, digest=f"d{n}", missed=0) for n in range(3)],
        usage=[
            Usage("a", n, memory=10**8, heap=0, objects=10**5, threads=5, descriptors=20)
            for n in (1, 2)
        ],
        joined=[1, 2],
        ends={"a": 100.0},
        ways=collections.Counter(checker.WAYS),
    )


def broken(history):
    return {name for name, found in checker.check(history).items() if found}


def test_a_sound_history_passes(history):
    assert broken(history) == set()


@pytest.mark.parametrize(
    "change", [{"digest": "other"}, {"sender": 3}, {"number": 99}, {"member": 1}]
)
def test_a_wrong_message_is_caught(history, change):
    history.sent[2].confirmed = []
    history.received[2] = dataclasses.replace(history.received[2], **change)
    assert broken(history) == {"wrong"}


def test_a_duplicate_is_caught(history):
    history.received.append(history.received[-1])
    assert broken(history) == {"duplicate"}


def test_an_id_given_out_twice_is_caught(history):
    history.joined.append(2)
    assert broken(history) == {"duplicate"}


def test_a_swap_is_caught(history):
    history.received[:2] = reversed(history.received[:2])
    assert broken(history) == {"out of order"}


@pytest.mark.parametrize("lost", range(3))
def test_a_confirmed_message_that_never_came_is_caught(history, lost):
    del history.received[lost]
    assert broken(history) == {"silently missing"}


def test_a_loss_that_the_sender_was_told_of_is_not_silent(history):
    del history.received[1]
    history.received[1].missed = 1
    history.sent[1].confirmed, history.sent[1].failed = [], {2: "no progress"}
    assert broken(history) == set()


@pytest.mark.parametrize(("lost", "expected"), [(2, set()), (1, {"silently missing"})])
def test_a_killed_member_is_excused_only_its_last_messages(history, lost, expected):
    history.departed.add(2)
    del history.received[lost]
    assert broken(history) == expected


def test_a_report_of_a_loss_that_did_not_happen_is_caught(history):
    history.received[1].missed = 1
    assert broken(history) == {"false alarm"}


@pytest.mark.parametrize("end", [6.1, None])
def test_a_call_that_is_late_or_never_returns_is_caught(history, end):
    history.calls[0].end = end
    assert broken(history) == {"past its deadline"}


@pytest.mark.parametrize(
    ("pause", "excused"),
    [(Pause("a", 4, 9), True), (Pause("a", 0, 5), False), (Pause("b", 4, 9), False)],
)
def test_only_its_own_pause_past_the_deadline_excuses_a_call(history, pause, excused):
    history.calls[0].end = 9.5
    history.pauses.append(pause)
    assert broken(history) == (set() if excused else {"past its deadline"})


@pytest.mark.parametrize(
    "gain",
    [
        {"memory": 10**8 + (17 << 20)},
        {"heap": 5 << 20},
        {"objects": 103_000},
        {"threads": 6},
        {"descriptors": 23},
    ],
)
def test_growth_is_caught(history, gain):
    history.usage[1] = dataclasses.replace(history.usage[1], **gain)
    assert broken(history) == {"growth"}


def test_a_run_in_which_nothing_happened_does_not_pass():
    assert broken(History()) == {"growth", "standstill", "untried"}


def test_a_transport_that_gives_up_on_most_messages_does_not_pass(history):
    for number in (0, 1):
        history.sent[number].confirmed, history.sent[number].failed = [], {2: "no progress"}
    assert broken(history) == {"standstill"}


@pytest.mark.parametrize("way", checker.WAYS)
def test_a_run_that_never_took_a_way_does_not_pass(history, way):
    del history.ways[way]
    assert broken(history) == {"untried"}


def test_a_crash_is_caught(history):
    history.mishaps.append("a ended with status -11")
    assert broken(history) == {"crash or no recovery"}
