import json
import subprocess
import sys

import pytest

from tests.conftest import require, require_lab


def bench(tmp_path, *flags):
    require_lab()
    path = tmp_path / "result.json"
    command = [sys.executable, "-m", "shufflecast_bench", "paxos", "--json", str(path), *flags]
    subprocess.run(command, check=True, timeout=240)
    return json.loads(path.read_text())


def test_every_contender_runs_and_its_packets_are_counted(tmp_path):
    require("etcd", modules=["grpc", "pysyncobj"])
    result = bench(tmp_path, "--quick", "--rounds", "20", "--storage", "memory")
    rows = {row["system"]: row for row in result["rows"]}
    for system in ("multicast", "unicast", "pysyncobj", "etcd"):
        assert 0 < rows[system]["p50"]["median"] <= rows[system]["p99"]["median"]
        assert rows[system]["throughput"]["median"] > 0
    # A proposal and the client's answer, against one proposal for each of two followers. Retries
    # and heartbeats on a slow machine only add to either.
    assert rows["multicast"]["leader_packets"]["median"] >= 2
    assert rows["unicast"]["leader_packets"]["median"] >= 3


def test_each_size_of_command_gets_its_rows(tmp_path):
    require("etcd", modules=["grpc"])
    flags = "--quick --rounds 9 --storage disk --sizes 8KiB --rate 100Mbit --systems multicast etcd"
    ours, etcd = bench(tmp_path, *flags.split())["rows"]
    assert (ours["size"], etcd["size"]) == (8192, 8192)
    assert ours["leader_bytes"]["median"] > 8192
    assert etcd["leader_bytes"]["median"] > 1.5 * 8192


@pytest.mark.parametrize("flags", [("--acceptors", "16"), ("--rounds", "1"), ("--sizes", "0")])
def test_flags_beyond_the_limits_are_refused(tmp_path, flags, capfd):
    with pytest.raises(subprocess.CalledProcessError):
        bench(tmp_path, *flags)
    assert "at most 15 acceptors" in capfd.readouterr().err
