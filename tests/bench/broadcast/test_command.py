"""The broadcast benchmark moves real bytes by each contender, and accounts for them."""

import shlex
import sys

import pytest
from matplotlib.figure import Figure

from shufflecast_bench import broadcast
from tests.bench.commands import bench, measured
from tests.conftest import require, require_lab

SMALL = ("broadcast", "--repeats", 1, "--timeout", 60)


def medians(result, figure):
    (case,) = result["sizes"]
    entries = case["contenders"].items()
    return {name: entry[figure]["median"] for name, entry in entries if figure in entry}


def test_every_contender_delivers_and_only_unicast_sends_copies(tmp_path):
    require_lab()
    require("cc", "udp-sender")
    arguments = ("--hosts", 3, "--rate", "100Mbit", "--sizes", 1_000_001, "--idle", 1)
    result, output = measured(tmp_path, *SMALL, *arguments)
    copies = medians(result, "wire_per_payload")
    assert {name: int(wire) for name, wire in copies.items()} == {
        **dict.fromkeys(["sdk", "unbatched", "chain", "tcp", "udpcast", "udp"], 1),
        "unicast": 2,
    }
    # 680 packets with 42 bytes of headers each, and perhaps an ARP exchange.
    assert copies["udp"] == pytest.approx(1 + 680 * 42 / 1_000_001, abs=0.001)
    # Only the first burst may beat the link.
    assert max(medians(result, "mbit_s").values()) < 100 / (1 - 2**18 / 10**6)
    assert set(medians(result, "first_over_warm")) == {"sdk", "unbatched"}
    assert len(result["idle_cpu_percent"]["samples"]) == 3
    assert "repeated TCP unicast" in output
    assert str(tmp_path) not in result["run"]["command"]
    axes = Figure().subplots()
    broadcast.plot(result, axes)
    assert [bar.get_height() for bar in axes.patches] == list(medians(result, "mbit_s").values())


def test_a_sweep_times_series_on_lasting_channels(tmp_path):
    require_lab()
    sweep = ("--warm", "--sizes", "64,64KiB,5MiB", "--contenders", "sdk,chain")
    result, _ = measured(tmp_path, *SMALL, "--hosts", 3, *sweep)
    for case in result["sizes"][1:]:
        assert case["contenders"]["sdk"]["multicast_per_payload"]["median"] >= 1
        for entry in case["contenders"].values():
            assert 1 < entry["wire_per_payload"]["median"] < 2
            assert entry["mbit_s"]["median"] > 0
    axes = Figure().subplots()
    broadcast.plot(result, axes)
    for name, lines in zip(["sdk", "chain"], axes.containers, strict=True):
        times = [case["contenders"][name]["ms"]["median"] for case in result["sizes"]]
        assert list(lines[0].get_ydata()) == times


def test_a_submitted_series_is_timed_as_a_whole(tmp_path):
    require_lab()
    series = ("--warm", "--submit", "--series", 1000, "--contenders", "sdk,chain")
    result, _ = measured(
        tmp_path, *SMALL, "--hosts", 3, "--rate", "50Mbit", *series, "--sizes", 1000
    )
    # Only the first burst may beat the link.
    assert [
        0 < share < 1 / (1 - 2**18 / 10**6) for share in medians(result, "share_of_link").values()
    ] == [True, True]
    assert medians(result, "multicast_per_payload")["sdk"] >= 1


def test_loss_and_blocking_strike_the_receivers_and_contenders_they_should(tmp_path):
    require_lab()
    faults = ("--loss", "5%", "--blocked", 1, "--contenders", "sdk,lossless")
    result, _ = measured(tmp_path, *SMALL, "--hosts", 3, "--sizes", "1MB", *faults)
    repairs = medians(result, "repair_per_payload")
    assert repairs["sdk"] > 0.02
    assert min(medians(result, "unicast_per_payload").values()) >= 1
    assert result["setting"]["loss"] == 0.05


def test_the_uplink_counts_each_crossing_of_a_chain(tmp_path):
    require_lab()
    network = ("--hosts", 4, "--racks", 2, "--segments", "--cut", "--shuffle")
    field = ("--warm", "--series", 2, "--contenders", "sdk,chain,scattered")
    result, _ = measured(tmp_path, *SMALL, *network, *field, "--sizes", "1MB")
    copies = medians(result, "uplink_per_payload")
    assert (int(copies["chain"]), int(copies["scattered"])) == (1, 3)
    assert copies["sdk"] >= 1
    assert medians(result, "relayed_per_payload")["sdk"] >= 1
    assert medians(result, "feedback_per_chunk")["sdk"] > 0
    assert medians(result, "unicast_per_payload")["sdk"] > 0


def test_the_survivors_of_a_kill_are_timed_round_after_round(tmp_path):
    require_lab()
    deaths = ("--hosts", 3, "--kill", 1, "--repeats", 2, "--contenders", "sdk,tcp")
    result, _ = measured(tmp_path, *SMALL, *deaths, "--rate", "100Mbit", "--sizes", "2MB")
    ours, one_copy = result["sizes"][0]["contenders"].values()
    times = zip(ours["seconds"]["samples"], one_copy["seconds"]["samples"], strict=True)
    assert ours["over_one_copy"]["samples"] == pytest.approx([a / b for a, b in times])
    assert ours["killed"]["samples"] == [1, 1]


def test_a_chain_pays_the_delay_of_every_link(tmp_path):
    require_lab()
    require("vde_switch", "wirefilter")
    field = ("--warm", "--series", 3, "--contenders", "chain")
    result, _ = measured(tmp_path, *SMALL, "--hosts", 3, "--delay", 5, *field, "--sizes", 64)
    assert medians(result, "ms")["chain"] >= 3 * 2 * 5


def test_own_hosts_are_reached_through_the_remote_shell(make_lab, tmp_path):
    lab = make_lab(3, rate="100Mbit")
    shell = tmp_path / "remote shell"
    routes = (f'{host.name}) exec {shlex.join(host.prefix)} sh -c "$2";;' for host in lab.hosts)
    shell.write_text(f"case $1 in {' '.join(routes)} esac")
    hosts = ("--ssh", "host2,host0,host1", "--remote-shell", shlex.join(["sh", str(shell)]))
    result, _ = measured(tmp_path, *SMALL, *hosts, "--sizes", "1MB", "--contenders", "sdk")
    assert (result["setting"]["lab"], result["setting"]["hosts"]) == (False, 3)
    assert 1 <= medians(result, "wire_per_payload")["sdk"] < 4
    # The first message and the timed one, once each from the host that was named first.
    assert [host.counters().tx_bytes // 2_000_000 for host in lab.hosts] == [0, 0, 1]


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["--sizes", "big"], 2, "not a size"),
        (["--contenders", "sdk,pigeon"], 2, "'pigeon' is not a contender"),
        (["--hosts", "1"], 1, "2 hosts or more"),
        (["--warm", "--hosts", "2", "--contenders", "udp"], 1, "cannot stay open"),
        (["--kill", "7"], 1, "leaves none to time"),
        (["--segments"], 1, "without --racks"),
        (["--blocked", "8"], 1, "there are 7"),
        (["--ssh", "a,b", "--loss", "1%"], 1, "--loss does not apply with --ssh"),
        (["--ssh=a,-oops"], 1, "not a host name"),
        (["--ssh", "a,b", "--remote-shell", "false"], 1, "worker on a ended with status 1"),
        (["--ssh", "a,b", "--remote-shell", "echo"], 1, "must start without output"),
        (["--json", f"{sys.executable}/result.json"], 1, sys.executable),
    ],
)
def test_bad_input_gets_one_line_that_names_the_cause(arguments, status, cause):
    require_lab()
    assert cause in bench("broadcast", *arguments, status=status).stderr.splitlines()[-1]
