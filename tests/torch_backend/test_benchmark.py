"""The benchmark's quick runs."""

import json
import subprocess
import sys

import pytest

from tests.conftest import require, require_lab


@pytest.mark.parametrize(
    ("flags", "peer"),
    [(["--sizes", "1MiB"], "gloo"), (["--weights"], "tcp")],
    ids=["calls", "weights"],
)
def test_a_quick_run_times_both_contenders_and_checks_the_values(
    tmp_path, monkeypatch, flags, peer
):
    require_lab()
    require(modules=["torch"])
    monkeypatch.setenv("SHUFFLECAST_TORCH_THRESHOLD", "1MiB")
    command = [sys.executable, "-m", "shufflecast_bench", "torch", "--quick", "--hosts=2", *flags]
    subprocess.run([*command, f"--json={tmp_path}/result.json"], check=True, timeout=200)
    (row,) = json.loads((tmp_path / "result.json").read_text())["rows"]
    assert (row["way"], row["correct"]) == ("shufflecast", True)
    assert list(row["seconds"]) == ["shufflecast", peer]
    # No contender can beat the link, beyond its burst.
    assert all(each["min"] > row["size"] * 4 / 500e6 for each in row["seconds"].values())
