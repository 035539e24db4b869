"""``shufflecast-bench report`` runs and plots the published cases."""

import argparse
import json
from pathlib import Path

import pytest

from shufflecast_bench import catalogue
from tests.bench.commands import bench
from tests.conftest import require_lab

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
