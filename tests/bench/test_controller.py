import json
import subprocess
import sys

from tests.conftest import require


def test_a_quick_run_holds_every_member_and_times_both_failovers(tmp_path):
    require("etcd")
    saved = tmp_path / "controller.json"
    command = [sys.executable, "-m", "shufflecast_bench", "controller", "--quick", "--members=20"]
    done = subprocess.run([*command, "--json", saved], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    result = json.loads(saved.read_text())
    loads = [(load["held"], load["group_size"], load["expired"]) for load in result["loads"]]
    assert loads == [(8, 8, 0), (20, 20, 0)]
    assert set(result["failover_seconds"]) == {"killed", "frozen"}
    assert "one more join, ms" in done.stdout
