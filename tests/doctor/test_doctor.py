"""`doctor` against real faults in the lab. Where it can, a test runs the fix and looks again."""

import json
import re
import shlex
from pathlib import Path

import pytest

import shufflecast
from shufflecast import cli
from shufflecast.doctor import facts, host
from shufflecast.doctor.paths import Path as State
from shufflecast.doctor.paths import classify, judge
from shufflecast.doctor.survey import ROUNDS, Heard, Report, Survey
from shufflecast.doctor.ways import hops
from shufflecast_bench.lab import MULTICAST
from tests.cli.commands import Command
from tests.conftest import require


@pytest.fixture
def cluster(make_lab, monkeypatch):
    """Builds a lab with a controller, which the environment names."""
    controllers = []

    def build(*arguments, **options):
        lab = make_lab(*arguments, **options)
        with lab.switch.enter():
            controllers.append(shufflecast.Controller(f"{lab.switch.address}:0", token="t"))
        monkeypatch.setenv("SHUFFLECAST_CONTROLLER", controllers[0].url)
        monkeypatch.setenv("SHUFFLECAST_TOKEN", "t")
        return lab

    yield build
    for controller in controllers:
        controller.close()


@pytest.fixture
def examine(capsys):
    """Runs the doctor on a node, and returns its findings by check."""

    def run(node, *words):
        with node.enter():
            status = cli.main(["doctor", "--json", *words])
        findings = json.loads(capsys.readouterr().out)["findings"]
        assert status == any(finding["level"] == "fail" for finding in findings)
        assert all((finding["fix"] is None) == (finding["level"] == "ok") for finding in findings)
        return {finding["check"]: finding for finding in findings}

    return run


def mend(node, fix):
    sudo, *words = shlex.split(fix, comments=True)
    require(words[0])
    assert sudo == "sudo"
    # Only settings that belong to the node's own namespace may be changed.
    assert words[0] == "ip" or words[2].startswith("net.ipv4.")
    node.run(words)


def test_a_sound_host_passes(cluster, examine):
    findings = examine(cluster(1).hosts[0], "--socket-buffer", "64KiB")
    checks = "interface mtu ports rp_filter memberships rmem_max wmem_max batching controller"
    assert {name: each["level"] for name, each in findings.items()} == dict.fromkeys(
        checks.split(), "ok"
    )
    assert "eth0 (10.77.0.1)" in findings["interface"]["detail"]


@pytest.mark.parametrize(
    ("fault", "check", "level"),
    [
        ("ip link set eth0 multicast off", "interface", "fail"),
        ("ip link set eth0 down", "interface", "fail"),
        ("ip link set eth0 mtu 1280", "mtu", "warn"),
        ("sysctl -w net.ipv4.conf.all.rp_filter=1", "rp_filter", "warn"),
        ("sysctl -w net.ipv4.igmp_max_memberships=0", "memberships", "fail"),
    ],
)
def test_a_fault_of_the_host_is_found_and_its_fix_works(cluster, examine, fault, check, level):
    node = cluster(1, second_network=True).hosts[0]
    mend(node, f"sudo {fault}")
    finding = examine(node, "--interface", "eth0")[check]
    assert finding["level"] == level
    mend(node, finding["fix"])
    assert examine(node, "--interface", "eth0")[check]["level"] == "ok"


def test_a_small_buffer_limit_is_named_with_the_size_to_set(cluster, examine):
    wanted = max(facts.buffer_limits()) + 4096
    findings = examine(cluster(1).hosts[0], "--socket-buffer", str(wanted))
    for name in ("rmem_max", "wmem_max"):
        assert findings[name]["fix"] == f"sudo sysctl -w net.core.{name}={wanted}"
        if (shown := Path("/proc/sys/net/core", name)).exists():
            assert f"{int(shown.read_text()):,} bytes" in findings[name]["detail"]


@pytest.mark.parametrize(
    ("words", "check", "fix"),
    [
        ("--interface absent0", "interface", "export SHUFFLECAST_INTERFACE=eth0"),
        ("--ports 7610-7612", "ports", "ss -tuanp"),
        ("--no-batching", "batching", "export SHUFFLECAST_BATCHING=1"),
        ("--token wrong", "controller", "export SHUFFLECAST_TOKEN"),
        ("--controller http://10.77.0.254:1", "controller", "controller --listen 10.77.0.254:1"),
    ],
)
def test_a_wrong_setting_is_found(cluster, examine, words, check, fix):
    assert examine(cluster(1).hosts[0], *words.split())[check]["fix"].endswith(fix)


def test_a_host_that_is_not_set_up_yet_is_no_failure(make_lab, examine):
    assert examine(make_lab(1).hosts[0])["controller"]["level"] == "warn"


def test_a_missing_part_of_batching_is_named():
    assert "libnorm-dev" in host.judge_batching(True, False, True).fix
    assert "kernel" in host.judge_batching(True, True, False).detail


def test_an_interface_name_stays_one_word_in_a_fix():
    link = facts.Link("a;b.7", "10.0.0.1", up=True, carrier=True, loopback=False, multicast=True)
    other = facts.Link("c", "10.0.1.1", up=True, carrier=True, loopback=False, multicast=True)
    fix = host.judge_rp_filter(link, 1, {"c": other}).fix
    assert fix == "sudo sysctl -w 'net.ipv4.conf.a;b/7.rp_filter=2'"


def survey(nodes, *words):
    """Run the doctor on all nodes at once. The first prints text, and the others JSON."""
    words = ["doctor", "--group", "check", "--members", len(nodes), *words]
    commands = [
        Command(*words, *(["--json"] if index else []), prefix=node.prefix)
        for index, node in enumerate(nodes)
    ]
    first, second, *_ = [command.finish(None) for command in commands]
    assert len({command.status for command in commands}) == 1
    fixes = {}
    for finding in json.loads(second.out)["findings"]:
        fix, _, address = (finding["fix"] or "").partition("  # on ")
        if address:
            fixes[address, finding["check"]] = fix
    return first, fixes


def test_each_member_is_told_its_own_fault(cluster):
    nodes = cluster(5).hosts
    _, deaf, narrow, lossy, mute = nodes
    deaf.block_multicast()
    narrow.rule("meta l4proto udp ip length > 1400")
    lossy.drop(ROUNDS, match=f"ip saddr {nodes[0].address} {MULTICAST} udp dport 7602 @th,64,8 1")
    for node in nodes:
        node.block(f"ip saddr {mute.address} {MULTICAST}")
    first, fixes = survey(nodes)
    assert first.status == 0
    assert fixes == {
        (deaf.address, "multicast"): "sudo iptables -I INPUT -i eth0 -d 239.192.0.0/14 -j ACCEPT",
        (narrow.address, "path mtu"): "sudo ip link set dev eth0 mtu 1400",
        (lossy.address, "loss"): "ip -s -s link show dev eth0",
        (mute.address, "multicast"): "sudo iptables -I OUTPUT -o eth0 -d 239.192.0.0/14 -j ACCEPT",
    }
    rows = {
        line.split(")")[0].split()[-1]: line
        for line in first.out.splitlines()
        if line[:7] == "member "
    }
    assert rows[deaf.address].split(")")[1].split().count("no") == 4
    assert rows[narrow.address].count("small only") == 3
    assert rows[nodes[0].address].count("yes") == 3


def test_the_fixes_of_a_group_work(cluster):
    nodes = cluster(3, second_network=True).hosts
    sender, narrow, strict = nodes
    narrow.rule("meta l4proto udp ip length > 1450")
    # Its route back to the sender leads over the second network.
    strict.namespace.ip([f"route add {sender.address} via {sender.second.address}"])
    strict.namespace.sysctl("net.ipv4.conf.eth0.rp_filter", 1)
    sender.namespace.ip([f"route add {strict.address} via {strict.second.address}"])
    for node, name in [(sender, "all"), (strict, "eth1")]:
        node.namespace.sysctl(f"net.ipv4.conf.{name}.rp_filter", 2)

    _, fixes = survey(nodes)
    mend(narrow, fixes[narrow.address, "path mtu"])
    mend(strict, fixes[strict.address, "rp_filter"])
    first, fixes = survey(nodes)
    assert first.status == 0
    assert "all 3 members hear each other, in packets of up to 1450 bytes" in first.out
    assert list(fixes) == [(narrow.address, "mtu")]


def test_a_network_without_multicast_is_information_and_the_chain_is_shown(cluster):
    nodes = cluster(3).hosts
    for node in nodes:
        node.block_multicast()
    first, fixes = survey(nodes)
    assert (first.status, fixes) == (0, {})
    assert "info  multicast    this network carries none" in first.out
    (_, relay), (feeder, _) = re.findall(r"member (\d) streams to member (\d)", first.out)
    assert relay == feeder


def test_segments_are_shown_as_islands_that_one_stream_joins():
    def report(id):
        counts = {other: ROUNDS * (other % 2 == id % 2) for other in range(1, 6) if other != id}
        return Report("eth0", {by: Heard(ROUNDS, n, n, 1500, False) for by, n in counts.items()})

    members = tuple(shufflecast.Member(id, "", f"10.0.0.{id}", 1, 1, 1500) for id in range(1, 6))
    result = Survey(members, {member.id: report(member.id) for member in members}, 1500)
    (finding,) = judge(result)
    assert finding.level == "info"
    assert "2 islands (members 1, 3, 5; members 2, 4)" in finding.detail
    assert list(map(str, hops(result, 1))) == [
        "member 1 multicasts to members 3, 5",
        "member 3 streams to member 2",
        "member 2 multicasts to member 4",
    ]


def test_a_member_that_is_walled_in_or_runs_no_doctor_is_named_with_its_port(cluster):
    nodes = cluster(2).hosts
    with nodes[1].enter(), shufflecast.join("check", label="a job") as job:
        nodes[1].firewall(7600, 7699)
        words = ["doctor", "--group", "check", "--members", 2, "--timeout", 2]
        out = Command(*words, prefix=nodes[0].prefix).finish(1).out
    assert "('a job' at 10.77.0.2) sent no report" in out
    assert f"port {job.members[0].direct_port}; behind a firewall, set SHUFFLECAST_PORTS" in out


@pytest.mark.parametrize(
    ("unicast", "small", "full", "state"),
    [
        (ROUNDS, ROUNDS, ROUNDS - 1, State.CLEAR),
        (ROUNDS, ROUNDS - 1, ROUNDS - 1, State.LOSSY),
        (0, ROUNDS, ROUNDS, State.NO_UNICAST),
        (0, 0, 0, State.NO_UDP),
    ],
)
def test_counts_are_classified(unicast, small, full, state):
    assert classify(Heard(unicast, small, full, 1500, filtered=False)) is state


@pytest.mark.parametrize("data", [b"\xff", b"[]", b'{"doctor": 2}', b'{"doctor": 1, "heard": 3}'])
def test_a_strange_message_is_no_report(data):
    assert Report.decode(data) is None
