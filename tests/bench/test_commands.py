"""``shufflecast-bench lab`` and ``report``, and what all the benchmarks share."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from shufflecast_bench import catalogue, figures, units
from tests.bench.commands import bench
from tests.conftest import require, require_lab

MEMBER = """
import os, shufflecast
with shufflecast.join("hello", size=2) as group:
    if os.environ["LAB_HOST"] == "0":
        group.send(bytes(100_000))
        stats = group.stats()
        print("multicast:", stats.multicast_bytes >= 100_000 and stats.unicast_bytes == 0)
    else:
        print(len(group.recv(timeout=60).data))
"""

FORMAT_1 = {
    "setting": {"lab": True, "hosts": 2, "rate": 10**9, "mtu": 1500, "sdk": {}},
    "sizes": [
        {
            "size": size,
            "contenders": {"sdk": {"mbit_s": {"median": 2, "min": 1, "max": 3, "samples": []}}},
        }
        for size in (1000, 2000)
    ],
    "run": {"format": 1, "benchmark": "broadcast"},
}


def test_lab_runs_a_program_on_each_host_with_a_controller_ready():
    require_lab()
    done = bench("lab", "--hosts", 2, "--", sys.executable, "-c", MEMBER)
    assert sorted(done.stdout.splitlines()) == ["[host0] multicast: True", "[host1] 100000"]


def test_lab_passes_on_a_failure_and_needs_no_privileges():
    require_lab()
    require("setpriv", present=subprocess.run(["unshare", "-Ur", "true"]).returncode == 0)
    powerless = ["setpriv", "--inh-caps=-all", "--bounding-set=-sys_admin,-net_admin"]
    script = "$LAB_ON_1 ip -brief address show eth0; exit 7"
    done = bench("lab", "--hosts", 2, "--once", "sh", "-c", script, prefix=powerless, status=7)
    assert "10.77.0.2/24" in done.stdout


def test_the_suite_refuses_a_namespace_with_a_way_out(make_lab):
    (host,) = make_lab(1).hosts
    done = host.run([sys.executable, "-m", "pytest", "--collect-only", __file__], check=False)
    assert done.returncode == pytest.ExitCode.USAGE_ERROR
    assert "could leave by eth0" in done.stderr


@pytest.mark.parametrize(("ci", "outcome"), [("true", pytest.fail), ("", pytest.skip)])
def test_a_missing_component_fails_only_in_ci(monkeypatch, ci, outcome):
    monkeypatch.setitem(os.environ, "CI", ci)
    with pytest.raises((pytest.fail.Exception, pytest.skip.Exception)) as raised:
        require("no-such-program")
    assert raised.type is outcome.Exception


@pytest.mark.parametrize("name", catalogue.BENCHMARKS)
def test_each_published_case_is_a_valid_command(name):
    module = catalogue.load(name)
    parser = argparse.ArgumentParser()
    module.add_arguments(parser)
    assert callable(module.plot)
    for case, flags in getattr(module, "CASES", {name: []}).items():
        assert case.partition("-")[0] == name
        assert parser.parse_known_args(flags)[1] == []


def test_report_adds_a_case_to_a_folder_and_replots_what_was_saved(tmp_path):
    require_lab()
    (tmp_path / "older.json").write_text(json.dumps(FORMAT_1))
    bench("report", "--quick", "broadcast", "--out", tmp_path)
    assert {path.name for path in tmp_path.glob("*.png")} == {"broadcast-quick.png"}
    (tmp_path / "newer.json").write_text(json.dumps({"run": {"format": 2}}))
    done = bench("report", "--replot", "--out", tmp_path, status=1)
    assert "newer.json has format 2" in done.stderr
    assert Path(tmp_path, "older.png").read_bytes().startswith(b"\x89PNG")


def test_report_selects_cases_by_name():
    assert bench("report", "--list", "broadcast-64").stdout.count("| broadcast-") == 1
    assert bench("report", "--list", "concurrent:").stdout.count("| concurrent-") == 3
    assert "no case 'broadcast-65'" in bench("report", "broadcast-65", status=1).stderr


def test_contenders_take_turns_at_going_first():
    assert "".join(figures.interleave("abc", 4)) == "abcbcacababc"


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (units.size, "200MB", 200_000_000),
        (units.size, "64KiB", 65536),
        (units.size, "1.4GB", 1_400_000_000),
        (units.rate, "1Gbit", 10**9),
        (units.rate, "unshaped", None),
        (units.share, "1%", 0.01),
    ],
)
def test_units(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize("parse", [units.size, units.rate, units.share, units.count])
@pytest.mark.parametrize("text", ["", "-1", "nan", "1 parsec"])
def test_bad_units_are_refused(parse, text):
    with pytest.raises(units.UnitError, match="is not a"):
        parse(text)
