"""The SDK, MPI and Paxos, unchanged, on one testbed with a primary and a backup controller."""

import contextlib
import json
import os
import random
import sys

import pytest

from shufflecast import DeadlineError
from shufflecast.fabric import Routing
from shufflecast.membership.client import Client
from shufflecast.membership.lease import Membership
from shufflecast.roster import Contact
from shufflecast_bench.fabric import trials
from shufflecast_bench.fabric.testbed import FabricLab
from shufflecast_bench.fabric.traffic import Party, Tap
from shufflecast_bench.fabric.vswitch import wait_until
from shufflecast_bench.mpi.launch import mpirun
from shufflecast_paxos import Replica
from tests.conftest import require, require_lab

PAYLOAD = random.Random(1).randbytes(150_000)
BROADCAST = """
import random
from mpi4py import MPI

data = random.Random(2).randbytes(300_000)
buffer = bytearray(data if MPI.COMM_WORLD.rank == 0 else len(data))
MPI.COMM_WORLD.Bcast(buffer)
assert buffer == data
"""


@pytest.fixture(scope="module")
def lab():
    require_lab()
    require("ovs-vswitchd", "etcd", modules=["os_ken"])
    # Slow enough for a busy machine to carry without loss.
    with FabricLab(rate="4Mbit", controllers=2) as lab:
        yield lab


@pytest.fixture(scope="module")
def everyone(lab):
    with Party(lab, trials.EVERYONE) as party:
        yield party


@contextlib.contextmanager
def splitter_bytes(lab):
    """Afterwards, holds the bytes that each ToR transmitted during the block."""
    counts = []
    before = lab.transmitted()
    yield counts
    counts += [now - then for now, then in zip(lab.transmitted(), before, strict=True)]


def carriers(counts, size):
    return {tor for tor, count in enumerate(counts) if count >= size}


def relay(lab, *arguments):
    command = [sys.executable, "-m", "shufflecast", "relay", *arguments]
    return lab.hosts[3].run(command, env=os.environ | lab.environment, check=False)


@pytest.mark.parametrize("tor", range(8))
def test_1_to_15_arrives_by_multicast_alone_and_no_packet_loops(lab, everyone, tor):
    sender = lab.hosts[2 * tor]
    before = sender.counters()
    with splitter_bytes(lab) as counts:
        transfer = everyone.transfer(2 * tor, PAYLOAD)
    assert (transfer.multicast_bytes, transfer.unicast_bytes) == (len(PAYLOAD), 0)
    assert carriers(counts, len(PAYLOAD)) == Routing(lab.fabric.topology).relays(tor)
    assert max(counts) < 1.5 * (sender.counters() - before).tx_bytes


def test_a_non_members_port_sees_nothing(lab):
    with Party(lab, [0, 8, 15]) as party, contextlib.ExitStack() as stack:
        party.leave(8)
        taps = {host: stack.enter_context(Tap(lab.hosts[host])) for host in (1, 8, 9, 14, 15)}
        party.transfer(0, PAYLOAD)
        group = party.members[0].address
        assert {host for host, tap in taps.items() if group in tap.destinations()} == {15}


def test_a_relay_cut_in_mid_transfer_loses_no_byte(lab, everyone):
    with splitter_bytes(lab) as counts:
        transfer = trials.cut_relay(lab, everyone, seconds=3).transfer
    # Relay 4 carried the beginning, and its mirror the rest.
    assert counts[4] < transfer.size / 2 < counts[6]


def test_servers_under_a_relay_failed_by_command_send_by_unicast_until_it_is_restored(lab):
    with Party(lab, [8, 0, 15]) as party:
        member = party.members[8]

        def is_source():
            return {m.id: m.multicast_source for m in member.members}[member.member_id]

        shown = relay(lab, "fail", "4").stdout
        assert "Failed relays: 4\nHosts that send by unicast: 10.77.0.10, 10.77.0.9\n" in shown
        wait_until(lambda: not is_source(), "the roster to change")
        assert party.transfer(8, PAYLOAD).unicast_bytes == 2 * len(PAYLOAD)
        assert party.transfer(0, PAYLOAD).unicast_bytes == 0
        assert json.loads(relay(lab, "restore", "4", "--json").stdout)["failed_relays"] == []
        wait_until(is_source, "the roster to change back")
        wait_until(lambda: party.transfer(8, PAYLOAD).unicast_bytes == 0, "multicast to return")
    refused = relay(lab, "fail", "8")
    assert (refused.returncode, "no ToR 8" in refused.stderr) == (2, True)


def test_senders_take_turns_only_where_they_share_a_relay(lab):
    def membership(host):
        client = stack.enter_context(Client(lab.urls, lab.token))
        contact = Contact(f"host{host}", lab.hosts[host].address, 1, 1, 1500)
        member = Membership(client, f"turns-{host}", contact, None, 30)
        stack.callback(member.leave)
        return member

    with lab.switch.enter(), contextlib.ExitStack() as stack:
        tor_0, tor_1, tor_3 = map(membership, (0, 2, 6))
        with tor_0.turn(10), tor_3.turn(10), pytest.raises(DeadlineError), tor_1.turn(0.3):
            pass
        with tor_1.turn(10):
            pass
        # Once its mirror stands in for relay 4, ToRs 0 and 3 share that one.
        lab.ask("fail_relay", 4)
        stack.callback(lab.ask, "restore_relay", 4)
        with tor_0.turn(10), pytest.raises(DeadlineError), tor_3.turn(0.3):
            pass


def test_an_mpi_broadcast_runs_unchanged(lab, tmp_path):
    require("mpirun", modules=["mpi4py"])
    job = tmp_path / "job.py"
    job.write_text(BROADCAST)
    command = [*mpirun(lab, lab.hosts[::5]), sys.executable, "-m", "shufflecast_mpi", job]
    # The testbed's links are slow, so the message is smaller than the default threshold.
    settings = {"SHUFFLECAST_MPI_STATS": "1", "SHUFFLECAST_MPI_THRESHOLD": "256KiB"}
    with splitter_bytes(lab) as counts:
        done = lab.switch.run(command, env=os.environ | lab.environment | settings, timeout=120)
    reports = [line for line in done.stderr.splitlines() if line.startswith("shufflecast_mpi: {")]
    stats = [json.loads(line.partition(" ")[2]) for line in reports]
    assert [rank["multicast_bytes"] for rank in stats] == [300_000] * 4
    assert carriers(counts, 300_000) == {0, 1, 4, 5}


def test_paxos_runs_unchanged(lab):
    logs = {host: [] for host in (0, 6, 13)}
    commands = [b"%d" % number * 400 for number in range(10, 30)]
    settings = {"size": 3, "memory_only": True, "controller": lab.urls, "token": lab.token}
    with contextlib.ExitStack() as stack, splitter_bytes(lab) as counts:
        for index, (host, log) in enumerate(logs.items()):
            with lab.hosts[host].enter():
                replica = Replica("ledger", index=index, apply=log.append, **settings)
                stack.enter_context(replica)
        for command in commands:
            replica.propose(command, timeout=60)
        wait_until(lambda: all(log == commands for log in logs.values()), "all to apply them")
    assert len(carriers(counts, sum(map(len, commands)))) >= 4


def test_with_the_primary_killed_transfers_go_on_and_the_backup_takes_the_switches(lab, everyone):
    first = lab.wait_for_primary()
    lab.ask("fail_relay", 7)
    with splitter_bytes(lab) as counts:
        transfer = trials.kill_primary(lab, everyone, seconds=2).transfer
    assert carriers(counts, transfer.size) == {0, 1, 4, 5}
    assert lab.wait_for_primary() != first
    assert lab.ask("fabric")["failed_relays"] == [7]
    lab.ask("restore_relay", 7)
