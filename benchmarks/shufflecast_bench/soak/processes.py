"""The soak's processes, as its driver sees them: the controller and the workers."""

from __future__ import annotations

import collections
import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from shufflecast_bench.lab import Node
from shufflecast_bench.soak import plan
from shufflecast_bench.soak.history import Call, History, Pause, Received, Sent, Usage

PORT = 7600
_EXIT_SECONDS = 30.0
_LOG_TAIL = 1500


class Process:
    """A process on a lab node whose standard error goes to a log."""

    def __init__(
        self, name: str, node: Node, arguments: list[str], folder: Path, **options: Any
    ) -> None:
        self.name = name
        self._log = folder / f"{name}.log"
        with self._log.open("wb") as log:
            command = [sys.executable, "-X", "faulthandler", "-m", *arguments]
            self.popen = node.popen(command, stderr=log, **options)

    def finish(self, history: History, expected_status: int) -> None:
        """Wait for the end of the process, and note if it was not a clean one."""
        try:
            status = self.popen.wait(_EXIT_SECONDS)
        except subprocess.TimeoutExpired:
            # On this signal, faulthandler logs where each thread is stuck.
            self.popen.send_signal(signal.SIGABRT)
            status = self.popen.wait()
        history.ends[self.name] = time.monotonic()
        log = self._log.read_text(errors="replace")
        if status != expected_status or "Traceback" in log:
            history.mishaps.append(f"{self.name} ended with status {status}: {log[-_LOG_TAIL:]}")


def start_controller(name: str, node: Node, folder: Path, environment: dict[str, str]) -> Process:
    """Start a controller on the state that the one before it left."""
    arguments = ["shufflecast", "controller", "--listen", f"{node.address}:{PORT}"]
    arguments += ["--state", str(folder / "controller.sqlite"), "--lease", str(plan.LEASE)]
    return Process(name, node, arguments, folder, env=environment, stdout=subprocess.DEVNULL)


class Worker(Process):
    """A worker, whose events go into the history. They pass through a file, which never blocks."""

    def __init__(
        self, name: str, node: Node, folder: Path, environment: dict[str, str], history: History
    ) -> None:
        path = folder / f"{name}.events"
        path.write_bytes(b"")
        with path.open("ab") as events:
            super().__init__(
                name,
                node,
                ["shufflecast_bench.soak.worker"],
                folder,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=events,
                bufsize=0,
            )
        self.idle = False
        self.member = 0
        #: Whether the events last read showed it passing a message on.
        self.relaying = False
        self.traffic: collections.Counter[str] = collections.Counter()
        self._history = history
        self._events = os.open(path, os.O_RDONLY)
        self._partial = b""
        self._calls: dict[int, Call] = {}
        self._paused_at = 0.0

    def command(self, action: str, **fields: object) -> None:
        """Give an idle worker its next command."""
        assert self.popen.stdin is not None
        self.idle = False
        with contextlib.suppress(BrokenPipeError):
            self.popen.stdin.write(json.dumps({"action": action, **fields}).encode() + b"\n")

    def read_events(self) -> None:
        """Take in what the worker has written."""
        self.relaying = False
        while block := os.read(self._events, 1 << 20):
            *lines, self._partial = (self._partial + block).split(b"\n")
            for line in lines:
                self._record(**json.loads(line))

    def pause(self) -> None:
        """Stop the process."""
        self._paused_at = time.monotonic()
        self.popen.send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        """Let it go on."""
        self.popen.send_signal(signal.SIGCONT)
        self._history.pauses.append(Pause(self.name, self._paused_at, time.monotonic()))

    def kill(self) -> None:
        """End the process without warning."""
        self.popen.kill()
        self.dismiss()
        self.reap(-signal.SIGKILL)
        self._history.departed.add(self.member)

    def dismiss(self) -> None:
        """Tell the worker to read what it still holds, and to leave."""
        assert self.popen.stdin is not None
        self.popen.stdin.close()

    def reap(self, expected_status: int = 0) -> None:
        """Wait for the end of the process, and take in its last events."""
        self.finish(self._history, expected_status)
        self.read_events()
        os.close(self._events)

    def _record(self, event: str, **fields: Any) -> None:
        history = self._history
        match event:
            case "call":
                number = fields.pop("call")
                self._calls[number] = Call(self.name, **fields)
                history.calls.append(self._calls[number])
            case "return":
                self._calls.pop(fields["call"]).end = fields["end"]
            case "joined":
                self.member = fields["member"]
                history.joined.append(self.member)
            case "leaving":
                history.departed.add(self.member)
            case "sending":
                history.sent[fields["number"]] = Sent(sender=self.member, **fields)
            case "sent":
                sent = history.sent[fields["number"]]
                sent.confirmed = fields["confirmed"]
                sent.failed = {int(member): why for member, why in fields["failed"].items()}
            case "received":
                history.received.append(Received(**fields))
            case "usage":
                history.usage.append(Usage(self.name, **fields))
            case "traffic":
                self.traffic.update(fields)
            case "ways":
                history.ways.update(fields)
            case "relaying":
                self.relaying = True
            case "idle":
                self.idle = True
