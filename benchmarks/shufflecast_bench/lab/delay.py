"""Delay on a link. Not every kernel has netem, so frames take a detour through VDE's wirefilter.

port - a bridge - near tap - vde_switch - wirefilter - far tap - the port's own bridge
"""

import contextlib
import json
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from shufflecast_bench.errors import LabError
from shufflecast_bench.lab.faults import Fault
from shufflecast_bench.lab.namespaces import Namespace, tool

_LARGEST_MTU = 1500
_START_SECONDS, _POLL_SECONDS = 10, 0.01
# A batch is cut into packets at a tap, and they wait there while VDE waits for a core.
_TAP_QUEUE = 10_000


def _describe(switch: Namespace, device: str) -> Any:
    return json.loads(switch.run([tool("ip"), "-j", "link", "show", device]).stdout)[0]


def delay_port(switch: Namespace, port: str, seconds: float) -> Fault:
    """Make all that crosses a bridge's ``port``, either way, ``seconds`` late."""
    link = _describe(switch, port)
    detour, near, far = f"{port}-via", f"{port}-near", f"{port}-far"
    if not 0.001 <= seconds <= 10:
        raise LabError(f"a delay of {seconds} s is outside 1 ms to 10 s")
    if link["mtu"] > _LARGEST_MTU:
        raise LabError(f"a link with delay has an MTU of at most {_LARGEST_MTU}")
    if link["master"] == detour:
        raise LabError("this link has a delay already")

    with contextlib.ExitStack() as undo, tempfile.TemporaryDirectory() as folder:

        def start(command: list[str], is_ready: Callable[[], bool]) -> None:
            # Either program ends with its input, so that stays open.
            log = Path(folder, "log")
            with log.open("w") as output:
                process = switch.popen(command, stdin=subprocess.PIPE, stdout=output, stderr=output)
            undo.enter_context(process)
            undo.callback(process.kill)
            deadline = time.monotonic() + _START_SECONDS
            while not is_ready():
                if process.poll() is not None or time.monotonic() > deadline:
                    raise LabError(f"{command[0]} did not start: {log.read_text().strip()}")
                time.sleep(_POLL_SECONDS)

        def add(device: str, *commands: str) -> None:
            switch.ip([*commands, f"link set {device} up"])
            undo.callback(switch.ip, [f"link delete {device}"])

        for tap in (near, far):
            add(tap, f"tuntap add {tap} mode tap", f"link set {tap} txqueuelen {_TAP_QUEUE}")
        hub = Path(folder, "hub")
        start(
            [tool("vde_switch"), "--hub", "--tap", near, "--sock", str(hub)], (hub / "ctl").exists
        )
        start(
            [tool("wirefilter"), "-v", f"{hub}:tap://{far}", "-d", f"{seconds * 1000:g}"],
            lambda: all(_describe(switch, tap)["operstate"] == "UP" for tap in (near, far)),
        )
        add(detour, f"link add {detour} type bridge mcast_snooping 0")
        undo.callback(switch.ip, [f"link set {port} master {link['master']}"])
        masters = {near: detour, port: detour, far: link["master"]}
        switch.ip(f"link set {device} master {master}" for device, master in masters.items())
        return Fault(switch, undo.pop_all().close)
