"""What is sent in each scenario, and one measured turn of one tool."""

from __future__ import annotations

import contextlib
import os
import random
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.files.tools import TURN_SECONDS, Process, Tool, family, kill, wait_until
from shufflecast_bench.lab import Lab

CHANGE = 100_000
CUT_AT = 0.7
_FILES_A_FOLDER = 1000
_PIECE = 1 << 20
_MEMORY_SECONDS = 0.2


@dataclass(frozen=True)
class Scenario:
    """``count`` files of ``size`` random bytes, and what has happened before the measured run."""

    count: int
    size: int
    before: Literal["nothing", "change", "sender killed", "receiver killed"] = "nothing"

    def write(self, source: Path) -> None:
        """Make the folder to send, unless an earlier run has."""
        last = _file(source, self.count - 1)
        if last.exists() and last.stat().st_size == self.size:
            return
        generator = random.Random(1)
        for number in range(self.count):
            path = _file(source, number)
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                for offset in range(0, self.size, _PIECE):
                    file.write(generator.randbytes(min(_PIECE, self.size - offset)))


def _file(source: Path, number: int) -> Path:
    return source / f"{number // _FILES_A_FOLDER:04}" / f"{number:07}.bin"


def measure(lab: Lab, tool: Tool, scenario: Scenario, source: Path) -> dict[str, float]:
    """Bring the receivers into the scenario's state, and time one transfer."""
    scratch = Path(tempfile.mkdtemp(prefix="copies-", dir=source.parent))
    folders = [scratch / host.name for host in lab.hosts[1:]]
    for folder in folders:
        folder.mkdir()
    if scenario.before == "change":
        _change(source, folders, scenario)
    elif scenario.before != "nothing":
        _cut(lab, tool, scenario, source, folders)
    os.sync()
    figures = _transfer(lab, tool, source, folders)
    _compare(source, folders)
    # ext4 is slow to make files where many have just been deleted, which the next turn would pay.
    if scenario.count < _FILES_A_FOLDER:
        shutil.rmtree(scratch)
    figures["wire_percent"] = 100 * figures["wire_bytes"] / (scenario.count * scenario.size)
    return figures


def _change(source: Path, folders: Sequence[Path], scenario: Scenario) -> None:
    for folder in folders:
        shutil.copytree(source, folder / source.name)
    path = _file(source, scenario.count // 2)
    # rsync compares whole seconds.
    later = path.stat().st_mtime + 2
    with path.open("r+b") as file:
        file.seek(scenario.size // 3)
        file.write(os.urandom(CHANGE))
    os.utime(path, (later, later))


def _cut(lab: Lab, tool: Tool, scenario: Scenario, source: Path, folders: Sequence[Path]) -> None:
    """Kill once the first receiver's link has carried its share. The others may then finish."""
    first = lab.hosts[1]
    goal = first.counters().rx_bytes + CUT_AT * scenario.count * scenario.size
    with _running(tool, source, folders) as (receivers, senders):
        wait_until(lambda: first.counters().rx_bytes >= goal, "the transfer to get under way")
        for victim in senders if scenario.before == "sender killed" else receivers[:1]:
            kill(victim)
        statuses = [sender.wait(TURN_SECONDS) for sender in senders]
        if not any(statuses):
            raise BenchmarkError("the transfer ended before it could be cut: send more bytes")
        # rsync's receivers rename their partial files when they notice.
        time.sleep(0.3)


@contextlib.contextmanager
def _running(
    tool: Tool, source: Path, folders: Sequence[Path]
) -> Iterator[tuple[list[Process], list[Process]]]:
    with contextlib.ExitStack() as stack:

        def held(processes: list[Process]) -> list[Process]:
            for process in processes:
                stack.enter_context(process)
                stack.callback(kill, process)
            return processes

        receivers = held(tool.receive(folders))
        yield receivers, held(tool.send(source, folders))


def _transfer(lab: Lab, tool: Tool, source: Path, folders: Sequence[Path]) -> dict[str, float]:
    before = lab.hosts[0].counters()
    with _running(tool, source, folders) as (receivers, senders):
        start, sampled = time.monotonic(), 0.0
        peaks = {"sender_mib": 0.0, "receiver_mib": 0.0}

        def ended() -> bool:
            nonlocal sampled
            if time.monotonic() - sampled > _MEMORY_SECONDS:
                sampled = time.monotonic()
                for name, processes in zip(peaks, (senders, receivers[:1]), strict=True):
                    peaks[name] = max(peaks[name], _peak_mib(processes))
            return all(sender.poll() is not None for sender in senders)

        wait_until(ended, "the transfer")
        seconds = time.monotonic() - start
        for sender in senders:
            if sender.returncode:
                errors = sender.communicate()[1].decode(errors="replace").strip()
                raise BenchmarkError(f"a transfer failed: {errors}")
    wire = lab.hosts[0].counters() - before
    return {"seconds": seconds, "wire_bytes": wire.tx_bytes + wire.rx_bytes, **peaks}


def _peak_mib(processes: Sequence[Process]) -> float:
    """The sum of the peak resident memory of these processes and their descendants."""
    total = 0
    for each in (each for process in processes for each in family(process)):
        with contextlib.suppress(OSError, IndexError):
            status = Path(f"/proc/{each.pid}/status").read_text()
            total += int(status.partition("VmHWM:")[2].split()[0])
    return total / 1024


def _compare(source: Path, folders: Sequence[Path]) -> None:
    # A killed rsync leaves a hidden file behind.
    command = ["diff", "--recursive", "--brief", "--exclude=.*", str(source)]
    checks = [subprocess.Popen([*command, folder / source.name]) for folder in folders]
    statuses = [check.wait(TURN_SECONDS) for check in checks]
    if any(statuses):
        raise BenchmarkError("a copy differs from what was sent")
