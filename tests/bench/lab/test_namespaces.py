"""A lab keeps what runs in it, and leaves nothing behind."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from shufflecast_bench.lab import Lab, LabError
from tests.bench.lab.packets import eventually
from tests.conftest import require_lab


def is_running(pid):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def test_a_thread_started_on_a_host_stays_there(make_lab):
    (host,) = make_lab(1).hosts
    left, seen = threading.Event(), []
    thread = threading.Thread(target=lambda: left.wait(10) and seen.extend(socket.if_nameindex()))
    with host.enter():
        thread.start()
    left.set()
    thread.join()
    assert "eth0" in dict(seen).values()
    assert "eth0" not in dict(socket.if_nameindex()).values()


def test_closing_ends_even_detached_processes_and_frees_descriptors():
    require_lab()
    descriptors = len(os.listdir("/proc/self/fd"))
    with Lab(1) as lab:
        (host,) = lab.hosts
        child = host.popen(["sleep", "60"])
        script = "setsid sleep 60 >/dev/null 2>&1 & echo $!"
        detached = int(subprocess.check_output([*host.prefix, "sh", "-c", script]))
        assert is_running(detached)
    assert child.returncode == -signal.SIGKILL
    assert not is_running(detached)
    assert len(os.listdir("/proc/self/fd")) == descriptors
    with pytest.raises(LabError, match="closed"):
        host.run(["true"])


def test_killing_the_owner_ends_the_processes_on_its_hosts():
    require_lab()
    script = (
        "import time; from shufflecast_bench.lab import Lab; lab = Lab(1); "
        "print(lab.hosts[0].popen(['sleep', '60']).pid, flush=True); time.sleep(60)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as owner:
        resident = int(owner.stdout.readline())
        assert is_running(resident)
        owner.kill()
    assert eventually(lambda: not is_running(resident))
