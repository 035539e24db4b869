"""Firewalls, narrow routes, stepped clocks and head nodes. Each checks which way the bytes went."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import shufflecast
from shufflecast.meeting import Venue
from shufflecast_bench.lab import MULTICAST
from tests.conftest import require
from tests.sdk.conftest import KIB, MIB, TOKEN, digest, noise
from tests.sdk.test_network import DATA_PACKETS


def all_by_multicast(sender, receivers, size):
    members = sender.stats().members.values()
    assert [(member.fallbacks, member.stalls) for member in members] == [(0, 0)] * len(members)
    assert [each.stats().received_multicast_bytes for each in receivers] == [size] * len(receivers)


def test_with_pinned_ports_a_firewall_stops_nothing_on_any_way(make_lab, make_cluster, monkeypatch):
    monkeypatch.setenv("SHUFFLECAST_PORTS", "7600-7699")
    lab = make_lab(3)
    walls = [node.firewall(7600, 7699) for node in (lab.switch, *lab.hosts)]
    cluster = make_cluster(lab)
    sender, *receivers = cluster.group()
    cluster.broadcast(sender, receivers, noise(KIB))
    lost = lab.hosts[1].drop(5, skip=50, match=DATA_PACKETS)
    cluster.broadcast(sender, receivers, noise(MIB))
    all_by_multicast(sender, receivers, KIB + MIB)
    assert lost.packets == 5
    assert sender.stats().repair_bytes
    heard = receivers[0].datagrams
    sender.datagrams.send(b"direct", to=receivers[0].member_id)
    assert heard.recv(10).data == b"direct"
    for host in lab.hosts:
        host.block_multicast()
    cluster.broadcast(sender, receivers, noise(MIB, 1))
    assert receivers[0].stats().relayed_bytes >= MIB
    assert [wall.packets for wall in walls] == [0] * 4


@pytest.mark.parametrize("walled", ["receiver", "sender"])
def test_without_them_the_error_names_the_port_and_the_setting(lab_cluster, walled):
    cluster = lab_cluster(2)
    index = ["sender", "receiver"].index(walled)
    cluster.hosts[index].firewall(7600, 7699, reject=bool(index))
    cluster.hosts[1].block_multicast()
    sender, _ = cluster.group()
    whose, port = ["this member's", "its"][index], sender.members[index].direct_port
    with pytest.raises(shufflecast.DeliveryError, match=f"{whose} TCP port {port}.*CAST_PORTS"):
        sender.send(noise(MIB), timeout=0.5)


def test_a_member_takes_four_ports_and_a_used_up_range_is_an_error(cluster):
    members = cluster.group(3, ports=range(7610, 7622))
    with pytest.raises(shufflecast.NetworkError, match="7610-7621 of SHUFFLECAST_PORTS are used"):
        cluster.join(ports="7610-7621")
    assert len(members[0].members) == 3
    members.pop().close()
    cluster.broadcast(cluster.join(ports="7610-7621"), members, noise(MIB))


def test_embedded_controllers_keep_to_the_ports():
    venue = Venue()
    try:
        assert venue.invite("job", "127.0.0.1", ports="7630").controller.endswith(":7630")
        with pytest.raises(shufflecast.ControllerError, match="SHUFFLECAST_PORTS are used up"):
            shufflecast.Controller(ports="7630")
    finally:
        venue.close()


def test_one_subnet_serves_all_hosts_and_ttl_marks_all_multicast(lab_cluster):
    cluster = lab_cluster(2, second_network=True)
    sender, receiver = cluster.group(interface="10.77.1.0/24", ttl=3)
    others = cluster.hosts[1].second.block(f"{MULTICAST} meta l4proto udp ip ttl != 3")
    heard = receiver.datagrams
    for size in (KIB, MIB):
        cluster.broadcast(sender, [receiver], noise(size))
    sender.datagrams.send(b"to all")
    assert heard.recv(10).data == b"to all"
    all_by_multicast(sender, [receiver], KIB + MIB)
    assert others.packets == 0
    assert cluster.hosts[0].counters().tx_bytes < 20 * KIB
    with pytest.raises(shufflecast.InvalidArgumentError, match=r"in 10.9.0.0/16; .* eth1 \(10.77"):
        cluster.join(cluster.hosts[0], interface="10.9.0.0/16")


@pytest.mark.parametrize("told_by", ["route", "setting"])
def test_a_narrow_path_that_is_known_costs_nothing(lab_cluster, told_by):
    cluster = lab_cluster(2)
    if told_by == "route":
        cluster.hosts[0].namespace.ip(["route replace 239.192.0.0/14 dev eth0 mtu 1400"])
    sender = cluster.join(cluster.hosts[0], mtu=1400 if told_by == "setting" else None)
    receiver = cluster.join(cluster.hosts[1])
    sender.wait_for(2, timeout=30)
    too_large = cluster.hosts[1].lose_over(1400, MULTICAST)
    full = cluster.hosts[1].rule(f"{MULTICAST} ip length 1400", "")
    fragments = cluster.hosts[1].rule("ip frag-off & 0x3fff != 0", "")
    heard = receiver.datagrams
    for size in (30 * KIB, MIB):
        cluster.broadcast(sender, [receiver], noise(size))
    sender.datagrams.send(largest := noise(sender.datagrams.max_size))
    assert heard.recv(10).data == largest
    all_by_multicast(sender, [receiver], 30 * KIB + MIB)
    assert (too_large.packets, fragments.packets) == (0, 0)
    assert full.packets > MIB // 1400


def test_mtu_caps_the_streams_both_ways(lab_cluster):
    cluster = lab_cluster(2)
    members = [cluster.join(cluster.hosts[0], mtu=1200), cluster.join(cluster.hosts[1])]
    members[0].wait_for(2, timeout=30)
    too_large = [host.lose_over(1200) for host in cluster.hosts]
    for host in cluster.hosts:
        host.block_multicast()
    for sender, receiver in (members, members[::-1]):
        cluster.broadcast(sender, [receiver], noise(MIB), timeout=10)
        assert receiver.stats().received_unicast_bytes == MIB
    assert [fault.packets for fault in too_large] == [0, 0]


STEPPED = """
import ctypes, random, threading
data, steps = random.Random(0).randbytes(2**21), [0, -3600, 7200, -3600]
def step(seconds):
    before = time.time()
    ctypes.CDLL(None).step_clock(seconds)
    assert abs(time.time() - before - seconds) < 60
group = join(size=2, rate="200Mbit")
for seconds in steps:
    # Midway, while the pacing and repair timers run.
    timer = threading.Timer(0.03, step, [seconds])
    timer.start()
    group.send(data, 20) if SENDS else print(group.recv(20).data == data)
    timer.join()
stats = group.stats()
print(stats.unicast_bytes + stats.received_unicast_bytes, stats.rate)
"""


def test_a_wall_clock_that_is_stepped_changes_nothing(lab_cluster, tmp_path):
    require("cc")
    shim, source = tmp_path / "step_clock.so", Path(__file__).with_name("step_clock.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-Werror", source, "-o", shim], check=True)
    cluster = lab_cluster(2)
    loss = cluster.hosts[1].lose(0.005, DATA_PACKETS)
    env = os.environ | {"LD_PRELOAD": str(shim)}
    sender, receiver = (
        cluster.process(f"SENDS = {not index}{STEPPED}", host, env=env, stderr=subprocess.PIPE)
        for index, host in enumerate(cluster.hosts)
    )
    (sent, complaints), (received, more) = sender.communicate(timeout=90), receiver.communicate()
    assert (complaints, more, received.split()[:5]) == ("", "", ["True"] * 4 + ["0"])
    assert sent.split()[0] == "0"
    assert float(sent.split()[1]) > 20e6
    assert loss.packets


HEAD = f"""
import random, shufflecast, sys
listen, controller, token = sys.argv[1:]
with shufflecast.Controller(listen, token=token or None) as own:
    join = lambda: shufflecast.join("g", controller=controller, token=token or None)
    with join() as first:
        print(first.members[0].address, flush=True)
        if input() == "alone":
            second = join()
        first.wait_for(2, timeout=30)
        first.send(random.Random(0).randbytes({MIB}), 30)
        print(first.stats().unicast_bytes)
"""


@pytest.fixture
def on_head(tmp_path):
    """Starts a controller and a member on a host whose name, head, is 127.0.1.1 there."""
    require("unshare", "mount")
    (hosts := tmp_path / "hosts").write_text("127.0.0.1 localhost\n127.0.1.1 head\n")
    own_hosts = ["unshare", "-m", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', hosts]

    def start(node, *arguments):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        process = node.popen([*own_hosts, sys.executable, "-c", HEAD, *arguments], **pipes)
        return process, process.stdout.readline().strip()

    return start


@pytest.mark.parametrize(
    ("listen", "network"), [("head:7600", None), ("0.0.0.0:7600", 0), ("0.0.0.0:7600", 1)]
)
def test_other_hosts_hear_a_head_node_that_joins_first(make_lab, on_head, listen, network):
    lab = make_lab(2, second_network=network is not None)
    head, worker = (host.second if network else host for host in lab.hosts)
    # What a launcher's ssh leaves behind.
    knock = f"import socket; socket.socket().connect_ex(({worker.address!r}, 22))"
    lab.hosts[0].run([sys.executable, "-S", "-c", knock])
    process, address = on_head(lab.hosts[0], listen, "head", TOKEN)
    assert address == head.address
    with lab.hosts[1].enter(), shufflecast.join("g", controller=address, token=TOKEN) as group:
        assert process.communicate("\n", timeout=60)[0] == "0\n"
        assert digest(group.recv(10).data) == digest(noise(MIB))
        assert group.stats().received_multicast_bytes == MIB


@pytest.mark.parametrize(
    "arguments", [("0.0.0.0:7600", "localhost", TOKEN), ("head:7600", "head", "")], ids=str
)
def test_a_program_for_one_host_stays_on_loopback(make_lab, on_head, arguments):
    (host,) = make_lab(1).hosts
    process, address = on_head(host, *arguments)
    assert (address, process.communicate("alone\n", timeout=60)[0]) == ("127.0.0.1", "0\n")
    assert host.counters().tx_bytes < KIB


def test_a_head_node_follows_the_members_that_are_there(make_lab, monkeypatch):
    lab = make_lab(2, second_network=True)
    # Here 127.0.1.1 stands in for a name that resolves to it.
    monkeypatch.setattr("shufflecast.headnode.means_loopback", lambda host: False)
    with lab.hosts[0].enter(), shufflecast.Controller("0.0.0.0:7600", token=TOKEN):
        with lab.hosts[1].enter():
            other = shufflecast.join("other", controller=lab.hosts[0].second.address, token=TOKEN)
        with other, shufflecast.join("g", controller="127.0.1.1", token=TOKEN) as group:
            assert group.members[0].address == lab.hosts[0].second.address
