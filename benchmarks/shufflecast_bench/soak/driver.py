"""Carries a plan out in a lab. One thread does all, so faults and commands never race."""

from __future__ import annotations

import collections
import functools
import itertools
import os
import sched
import secrets
import signal
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import MULTICAST, Fault, Lab, Rule
from shufflecast_bench.soak import checker, plan
from shufflecast_bench.soak.history import History
from shufflecast_bench.soak.processes import PORT, Worker, start_controller

_TICK = 0.005
# How long the backlog of a round, or the group's recovery from it, may take.
_PATIENCE = 90.0
_LINGER_SECONDS = 15
_CALM_SIZE = 1 << 20
_MOST_LOSS = 0.10
_DRILL_SIZE = 6 << 20
# A packet on the lane that confirms a burst.
_CONFIRMATION = "udp length 34 @th,64,16 0x0202"


class _StuckError(BenchmarkError):
    """The soak cannot go on. What has happened so far is still checked."""


class Driver:
    """Runs a controller on the lab's switch and a worker on each host. Logs go to `folder`."""

    def __init__(self, lab: Lab, folder: Path) -> None:
        self.history = History(hosts=len(lab.hosts))
        #: How often each kind of fault was applied, and how many packets it struck.
        self.faults: collections.Counter[str] = collections.Counter()
        self.packets_struck: collections.Counter[str] = collections.Counter()
        self.transfers = 0
        #: The seconds for which the last measurement waited for growth to go away.
        self.lingered = 0
        self._lab = lab
        self._folder = folder
        self._environment = {
            **{key: text for key, text in os.environ.items() if not key.startswith("SHUFFLECAST_")},
            "SHUFFLECAST_CONTROLLER": f"http://{lab.switch.address}:{PORT}",
            "SHUFFLECAST_TOKEN": secrets.token_hex(16),
        }
        self._serials = itertools.count(1)
        self._numbers = itertools.count()
        self._schedule = sched.scheduler()
        # What each host is to do next. None stands for leaving the group and joining it again.
        self._queues: list[collections.deque[plan.Transfer | None]] = [
            collections.deque() for _ in lab.hosts
        ]
        self._workers: dict[int, Worker] = {}
        self._all_workers: list[Worker] = []
        self._hunting = False
        self._confirmations = [Rule(host.namespace, _CONFIRMATION, "") for host in lab.hosts]
        self._start_controller()
        for host in range(len(lab.hosts)):
            self._start_worker(host)

    def run(self, rounds: list[plan.Round], on_round: Callable[[int], None]) -> None:
        """Play the rounds, and stop every process."""
        try:
            self._settle()
            for number, round_ in enumerate(rounds, 1):
                self._play(round_)
                self._drill()
                self._settle()
                self._measure(number, last=number == len(rounds))
                on_round(number)
        except _StuckError as error:
            self.history.mishaps.append(str(error))
            for worker in self._workers.values():
                worker.popen.send_signal(signal.SIGCONT)
        for worker in self._workers.values():
            worker.dismiss()
        for worker in self._workers.values():
            worker.reap()
        self._stop_controller(signal.SIGTERM)

    def traffic(self) -> collections.Counter[str]:
        """The bytes sent in each way by the members that left cleanly."""
        return sum((worker.traffic for worker in self._all_workers), collections.Counter())

    def _play(self, round_: plan.Round) -> None:
        start = time.monotonic()
        for transfer in round_.transfers:
            self._schedule.enter(transfer.at, 0, self._queues[transfer.host].append, (transfer,))
        for fault in round_.faults:
            self._schedule.enterabs(start + fault.at, 0, self._strike, (fault, start))
        while not self._schedule.empty():
            self._tick()
        self._hunting = False
        self._wait("the round's transfers did not end")

    def _drill(self) -> None:
        """Split the network and send until each way has been seen, if chance has left one out."""
        self.history.ways["burst"] = sum(rule.packets for rule in self._confirmations)
        if not any(checker.untried(self.history)):
            return
        self._settle()
        hosts, deadline = range(len(self._lab.hosts)), time.monotonic() + _PATIENCE / 3
        with self._confine([hosts[: plan.SURVIVORS], hosts[plan.SURVIVORS :]]):
            while any(checker.untried(self.history)) and time.monotonic() < deadline:
                self._hunting = list(checker.untried(self.history)) == ["relay killed"]
                self._send(self._workers[0], _DRILL_SIZE, plan.SEND_TIMEOUT, submitted=30)
                self._wait("a send between islands did not return")
        self._hunting = False

    def _kill_relay(self) -> None:
        for host, worker in self._workers.items():
            if worker.relaying and host >= plan.SURVIVORS:
                self._hunting = False
                self.history.ways["relay killed"] += 1
                worker.kill()
                self._start_worker(host)
                return

    def _tick(self) -> None:
        self._schedule.run(blocking=False)
        for host, worker in self._workers.items():
            worker.read_events()
            if worker.popen.poll() is not None:
                raise _StuckError(f"{worker.name} ended by itself")
            if worker.idle and self._queues[host]:
                transfer = self._queues[host].popleft()
                if transfer is None:
                    worker.command("rejoin")
                else:
                    self._send(worker, transfer.size, transfer.timeout, transfer.submitted)
                    self.transfers += 1
        if self._hunting:
            self._kill_relay()
        time.sleep(_TICK)

    def _send(self, worker: Worker, size: int, timeout: float, submitted: int) -> int:
        *_, number = itertools.islice(self._numbers, submitted + 1)
        worker.command("send", number=number, size=size, timeout=timeout, submitted=submitted)
        return number

    def _wait(self, complaint: str) -> None:
        deadline = time.monotonic() + _PATIENCE
        while any(self._queues) or not all(worker.idle for worker in self._workers.values()):
            if time.monotonic() > deadline:
                raise _StuckError(f"{complaint} within {_PATIENCE:g} s")
            self._tick()

    def _settle(self) -> None:
        """Wait until each worker reaches all the others and nobody else, as it must in a calm."""
        self._wait("the workers did not join")
        deadline = time.monotonic() + _PATIENCE / 3
        while time.monotonic() < deadline:
            workers = self._workers.values()
            # One is submitted, so that each is measured with the thread that ends futures.
            numbers = [self._send(worker, _CALM_SIZE, plan.SEND_TIMEOUT, 1) for worker in workers]
            self._wait("a send in the calm did not return")
            members = {worker.member for worker in workers}
            messages = [self.history.sent[number] for number in numbers]
            if all({sent.sender, *sent.confirmed} == members for sent in messages) and not any(
                sent.failed for sent in messages
            ):
                return
            time.sleep(0.2)
        raise _StuckError(f"the group did not recover once the faults had ended: {messages}")

    def _measure(self, number: int, *, last: bool) -> None:
        """Record what the survivors hold.

        After the last round, sockets to dead peers get time to expire. That hides no leak, which
        would stay however long this waited.
        """
        earlier = list(self.history.usage)
        for seconds in range(_LINGER_SECONDS + 1):
            self.history.usage = list(earlier)
            for host in range(plan.SURVIVORS):
                self._workers[host].command("measure", round=number)
            self._wait("the workers did not measure themselves")
            self.lingered = seconds
            if not last or not any(checker.excess_growth(self.history)):
                return
            time.sleep(1)

    def _strike(self, fault: plan.Fault, round_start: float) -> None:
        self.faults[fault.kind] += 1
        with (self._folder / "faults.log").open("a") as log:
            print(time.strftime("%X"), f"{time.monotonic():.2f}", fault, file=log)
        # It ends as planned even if it began late, and so before the next fault on its process.
        self._schedule.enterabs(round_start + fault.at + fault.seconds, 0, self._begin(fault))

    def _begin(self, fault: plan.Fault) -> Callable[[], object]:
        """Apply a fault, and return what ends it."""
        match fault.kind:
            case "pause":
                worker = self._workers[fault.host]
                worker.pause()
                return worker.resume
            case "kill":
                self._workers.pop(fault.host).kill()
                return functools.partial(self._start_worker, fault.host)
            case "rejoin":
                self._queues[fault.host].appendleft(None)
                return lambda: None
            case "controller restart":
                self._stop_controller(signal.SIGKILL)
                return self._start_controller
        return functools.partial(self._lift, fault.kind, self._network_fault(fault))

    def _network_fault(self, fault: plan.Fault) -> Fault:
        host, count = self._lab.hosts[fault.host], len(self._lab.hosts)
        match fault.kind:
            case "loss":
                return host.lose(max(fault.severity, 0.1) * _MOST_LOSS)
            case "reordering":
                return host.reorder()
            case "no multicast":
                return host.block_multicast()
            case "islands" | "cloud":
                self._hunting = fault.severity < 0.5
                order = [(fault.host + step) % count for step in range(count)]
                halves = [order[: count // 2], order[count // 2 :]]
                return self._confine(halves if fault.kind == "islands" else [[i] for i in order])
        if fault.severity < 0.5:
            return self._lab.partition([host])
        # Both sides still reach the controller, so no lease runs out.
        return self._lab.partition([host], [each for each in self._lab.hosts if each is not host])

    def _confine(self, sides: Sequence[Sequence[int]]) -> Fault:
        """Let each host hear multicast from its own side only."""
        hosts, rules = self._lab.hosts, []
        for side in sides:
            own = ", ".join(hosts[index].address for index in side)
            rules += [hosts[index].block(f"ip saddr != {{ {own} }} {MULTICAST}") for index in side]
        return Fault(self._lab.switch.namespace, *(rule.clear for rule in rules))

    def _lift(self, kind: str, fault: Fault) -> None:
        fault.clear()
        if isinstance(fault, Rule):
            self.packets_struck[kind] += fault.packets

    def _start_worker(self, host: int) -> None:
        name = f"host{host}-process{next(self._serials)}"
        worker = Worker(name, self._lab.hosts[host], self._folder, self._environment, self.history)
        self._workers[host] = worker
        self._all_workers.append(worker)

    def _start_controller(self) -> None:
        name = f"controller-process{next(self._serials)}"
        self._controller = start_controller(name, self._lab.switch, self._folder, self._environment)

    def _stop_controller(self, number: signal.Signals) -> None:
        self._controller.popen.send_signal(number)
        self._controller.finish(self.history, 0 if number == signal.SIGTERM else -number)
