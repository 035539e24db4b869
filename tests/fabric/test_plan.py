"""`shufflecast plan`, through the command line's entry point."""

import json
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from shufflecast.fabric import Topology, budget, load_fabric


def plan(*arguments, status=0):
    command = [sys.executable, "-m", "shufflecast", "plan", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == status, done.stderr
    return done.stderr if status else done.stdout


def test_the_papers_testbed_with_prices():
    prices = "--port-price 100 --transceiver-price 20 --splitter-price 5 --fibre-price 1"
    watts = "--port-watts 2 --transceiver-watts 1"
    result = json.loads(plan(2, 2, "--json", *prices.split(), *watts.split()))
    assert (result["tors"], result["max_hops"], result["rules_per_switch"]) == (8, 3, 4)
    assert (result["relays"]["0"], result["relays"]["3"]) == ([0, 1, 4, 5], [2, 3, 6, 7])
    assert result["active_ports"] == {"shufflecast": 12, "overlay": 16, "ip_multicast": 22}
    assert result["watts"] == {"shufflecast": 36, "overlay": 48, "ip_multicast": 66}
    assert result["cost"]["shufflecast"] == 12 * 120 + 4 * 5 + 8
    assert result["installed"]["cost"] == 8 * (2 * 120 + 5 + 2)


def test_the_papers_largest_example():
    result = json.loads(plan(4, 4, "--json"))
    assert (result["tors"], result["max_hops"], result["rules_per_switch"]) == (1024, 7, 256)


def test_the_papers_loss_and_port_figures():
    assert budget.splitter_loss(1024) == pytest.approx(34.8)
    assert round(budget.ip_multicast_tree(192, 32).ports / 192 - 1, 2) == 1.07
    ours = budget.shufflecast_tree(Topology(8, 2)).ports
    assert round(budget.ip_multicast_tree(128, 32).ports / ours, 2) == 1.85


def test_a_failure_is_explained_and_a_second_one_says_who_is_cut_off():
    text = plan(2, 3, "--fail", 8)
    assert "ToR 12 takes over from ToR 8" in text
    assert "ToR 6 takes over from ToR 2 for source ToR 0, 16" in text
    assert "ToR 0, 1: cut off from source ToR 2, 3, 5, 7" in plan(2, 2, "--fail", 4, "--fail", 6)


def test_it_writes_a_fabric_file_once_and_draws_the_tree(tmp_path):
    file, picture = tmp_path / "fabric.toml", tmp_path / "tree.svg"
    plan(2, 2, "--write", file, "--servers", 3, "--draw", picture, "--source", 3)
    assert [len(switch.servers) for switch in load_fabric(file).switches] == [3] * 8
    assert "source ToR 3: 4 transmitters" in ElementTree.parse(picture).findtext("{*}title")
    assert "2,2 Shufflecast: 8 ToRs" in plan("--fabric", file)
    assert "exists" in plan(2, 3, "--write", file, status=2)
    assert load_fabric(file).topology == Topology(2, 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [("2", "P and K"), ("2 2 --fail 8", "no ToR 8"), ("2 2 --port-watts nan", "not an amount")],
)
def test_bad_arguments_name_the_cause(arguments, cause):
    assert cause in plan(*arguments.split(), status=2)
