"""A private Open vSwitch, with its userspace datapath, inside one namespace."""

from __future__ import annotations

import os
import subprocess
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from shufflecast_bench.lab import LabError, Namespace
from shufflecast_bench.lab.namespaces import tool


def wait_until(condition: Callable[[], object], what: str, timeout: float = 30) -> None:
    """Poll `condition`, and raise `LabError` if it stays false for `timeout` seconds."""
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise LabError(f"waited {timeout:g} s in vain for {what}")
        time.sleep(0.02)


class OpenVSwitch:
    """Its database, sockets and log are in `folder`, apart from any that the machine runs."""

    def __init__(self, namespace: Namespace, folder: Path) -> None:
        try:
            tool("ovs-vswitchd")
        except LabError:
            raise LabError(
                "the fabric needs Open vSwitch: apt install openvswitch-switch"
            ) from None
        self._namespace = namespace
        self._folder = folder
        places = ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR")
        self._environment = os.environ | dict.fromkeys(places, str(folder))
        self._run("ovsdb-tool", "create")
        self._start("ovsdb-server", f"--remote=punix:{folder / 'db.sock'}")
        wait_until((folder / "db.sock").exists, "Open vSwitch's database")
        self._run("ovs-vsctl", "--retry", "--no-wait", "init")
        self.daemon = self._start("ovs-vswitchd", "--disable-system")

    def configure(self, commands: Iterable[str]) -> str:
        """Run `ovs-vsctl` commands as one transaction, and wait until they are in force."""
        words = [word for command in commands for word in ("--", *command.split())]
        return self._run("ovs-vsctl", "--timeout=50", *words)

    def ofctl(self, *arguments: str) -> str:
        """Run `ovs-ofctl`, which reaches a bridge behind its controller's back."""
        return self._run("ovs-ofctl", "-O", "OpenFlow13", *arguments)

    def _run(self, program: str, *arguments: str) -> str:
        return self._namespace.run([tool(program), *arguments], env=self._environment).stdout

    def _start(self, program: str, *arguments: str) -> subprocess.Popen[bytes]:
        with (self._folder / f"{program}.log").open("ab") as log:
            # In a session of its own, Ctrl-C does not stop the network before those who use it.
            return self._namespace.popen(
                [tool(program), "-vsyslog:off", *arguments],
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
