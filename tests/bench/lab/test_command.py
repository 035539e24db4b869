"""``shufflecast-bench lab`` runs a user's command on the hosts."""

import subprocess
import sys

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
